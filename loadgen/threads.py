"""Long work inside Locust, where it would otherwise hold up the heartbeats between master and workers."""

from collections.abc import Callable
from typing import TypeVar

import gevent
from gevent.event import Event

from loadgen.plan import LoadError

T = TypeVar("T")


def in_thread(work: Callable[[], T], unless: Event | None = None) -> T | None:
    """The work's result, or None if `unless` is set first."""

    def attempt() -> T | LoadError:
        try:
            return work()
        except LoadError as error:
            return error  # gevent would print the traceback of one that was raised.

    pending = gevent.get_hub().threadpool.spawn(attempt)
    gevent.wait([pending, unless or Event()], count=1)
    outcome: T | LoadError | None = pending.get() if pending.ready() else None
    if isinstance(outcome, LoadError):
        raise outcome
    return outcome
