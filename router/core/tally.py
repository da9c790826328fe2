"""Exact counts of recent requests, for operators.

Routing goes by moving averages, which fade so that a place gets another chance. The error rate of a cell that
fails every request falls to about 0.1 once it is avoided. These counts say what happened, and steer nothing.
"""

import math
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from router.protocol.bounds import Amount, Count

WINDOW_S = 5
MEMORY_S = 30
FAILING_MEMORY_S = 600  # A cell that nobody has tried since it was failing is not known to be well.
_ENOUGH = 3  # A share of fewer requests says little, so its window reaches back for more.


class Outcomes(Struct, frozen=True):
    """How some recent requests ended. One that was at fault itself, or whose client left, is not counted."""

    requests: Annotated[int, Meta(ge=1, le=2**48)]
    failed: Count
    age_s: Amount  # Since the last of them.

    @property
    def failed_share(self) -> float:
        return self.failed / self.requests

    @property
    def are_failing(self) -> bool:
        """One bad request fails everywhere, and must not turn the whole fleet red."""
        return self.failed >= _ENOUGH and self.failed_share >= 0.5

    @property
    def are_recent(self) -> bool:
        return self.age_s <= MEMORY_S

    @property
    def still_matter(self) -> bool:
        return self.are_recent or (self.are_failing and self.age_s <= FAILING_MEMORY_S)


class _Second(Struct, gc=False):
    start: int
    requests: int = 0
    failed: int = 0


class Tally:
    __slots__ = ("_seconds", "last_at")

    def __init__(self) -> None:
        self.last_at = -math.inf
        self._seconds: list[_Second] = []  # Newest first, and only those in which something happened.

    def add(self, now: float, failed: bool = False) -> None:
        if not self._seconds or now >= self._seconds[0].start + 1:
            self._seconds = [_Second(math.floor(now)), *self._seconds[:MEMORY_S]]
        second, self.last_at = self._seconds[0], now
        second.requests += 1
        second.failed += failed

    def rate_rps(self, now: float) -> float:
        since = math.floor(now) - WINDOW_S
        return sum(second.requests for second in self._seconds if second.start >= since) / (now - since)

    def outcomes(self, now: float) -> Outcomes | None:
        """Those of the last few seconds in which there were any."""
        requests = failed = 0
        for second in self._seconds:
            before_s = self._seconds[0].start - second.start
            if before_s > (WINDOW_S if requests >= _ENOUGH else MEMORY_S):
                break
            requests, failed = requests + second.requests, failed + second.failed
        outcomes = Outcomes(requests, failed, max(now - self.last_at, 0))
        return outcomes if requests and outcomes.still_matter else None


def together(*views: Outcomes | None) -> Outcomes | None:
    """Of several observers that each saw different requests."""
    if not (current := _current(views)):
        return None
    requests, failed = sum(view.requests for view in current), sum(view.failed for view in current)
    return Outcomes(requests, failed, min(view.age_s for view in current))


def worst(*views: Outcomes | None) -> Outcomes | None:
    """Of several observers' views of one place."""
    return max(_current(views), key=lambda view: (view.failed_share, view.requests), default=None)


def _current(views: Iterable[Outcomes | None]) -> list[Outcomes]:
    """Leaves out any that a much newer one has outdated."""
    known = [view for view in views if view and view.still_matter]
    newest_s = min((view.age_s for view in known), default=0)
    return [view for view in known if view.age_s <= newest_s + WINDOW_S]
