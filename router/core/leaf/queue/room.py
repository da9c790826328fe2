"""Whether a server has room for a request. An engine runs out of slots, KV memory or time to prefill.

While a quiet tenant or a higher priority has been seen in the last 30 s, busy tenants leave it a little
more room, including the cell's last slot.
"""

import math
from typing import NamedTuple

from router.core.leaf.server import Server
from router.core.load import Load
from router.core.model.steps import StepCosts

_BRIEF_WAIT_S = 0.5  # Inside a server. For less than this, a request that nobody would overtake is not held.
# Few first tokens are seen among unstreamed requests. The step costs are rougher, but not this far out.
_LEAST_DELAY = 0.4
# Waits for a slot look like a backlog that is slow to clear. They must not keep a slot empty, so where the
# server has been seen to run more, a backlog is taken to cost at most this many times its own prefill.
_MOST_DELAY = 2.0


class Headroom(NamedTuple):
    """What a request must leave free, for a more urgent one that may come next."""

    slots: int = -1
    memory_share: float = math.inf  # The most that may be in use.
    backlog_s: float | None = None  # The most prefill that may be outstanding, with its own.


NONE = Headroom()
BACKLOGGED = Headroom(backlog_s=0.3)  # Enough to fill an engine's steps, and little to wait behind.
CONSIDERATE = Headroom(0, 0.95, 0.1)  # For a busy tenant, while a quiet one is about.


def spare(memory_share: float) -> Headroom:
    return BACKLOGGED._replace(slots=0, memory_share=memory_share)


def has_room(server: Server, costs: StepCosts, load: Load, own: Load, headroom: Headroom) -> bool:
    """`load` is the server's, and `own` is what the request would add."""
    if not load.rif:
        return True
    fullness = (load.memory + own.memory) / server.memory_tokens
    if fullness > headroom.memory_share or not server.slots.has_one(load.rif, headroom.slots):
        return False
    memory_wait_s = costs.overflow_s * (fullness - 1) if fullness > 1 else 0.0
    if not load.backlog:
        return memory_wait_s <= _BRIEF_WAIT_S
    token_s = server.delay.token_s
    if load.rif + headroom.slots < server.slots.proven:
        token_s = min(token_s, _MOST_DELAY * max(costs.prefill_s, costs.queue_s))
    if headroom.backlog_s is None:
        return token_s * load.backlog + memory_wait_s <= _BRIEF_WAIT_S
    backlog, token_s = load.backlog + own.backlog, max(token_s, _LEAST_DELAY * costs.queue_s)
    return backlog <= server.delay.most_tokens and token_s * backlog + memory_wait_s <= headroom.backlog_s
