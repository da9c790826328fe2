"""Virtual time: a queue of things to do, and when."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

Action = Callable[[float], object]  # It is told the time.


class Clock:
    def __init__(self) -> None:
        self._queue: list[tuple[float, int, Action]] = []
        self._now = 0.0
        self._order = count()  # Things due at one instant happen in the order in which they were set.

    def at(self, when: float, action: Action) -> None:
        heappush(self._queue, (when, next(self._order), action))

    def soon(self, action: Action) -> None:
        """At this same instant, once what is being done now has returned."""
        self.at(self._now, action)

    def run_until(self, end: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= end:
            self._now, _, action = heappop(queue)
            action(self._now)
        self._now = end
