"""What a router's `poll` asks of its driver, which carries out each before it takes the next."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from router.core.messages import Gossip, Probe


class SendProbe(NamedTuple):
    """The report that answers it goes to `Root.on_report`."""

    url: str
    probe: Probe


class SendGossip(NamedTuple):
    """To every other replica's `on_gossip`."""

    gossip: Gossip


class Compute(NamedTuple):
    """A fit, or a program. `work` touches no state, so it can run on a thread. `done` takes the result."""

    key: Hashable  # While one with this key is running, another may be dropped.
    work: Callable[[], Any]
    done: Callable[[Any], None]


Effect = SendProbe | SendGossip | Compute
