"""Virtual time: a queue of things to do, and when."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

Action = Callable[[float], object]  # It is told the time.


class Clock:
    def __init__(self) -> None:
        self._queue: list[tuple[float, int, Action]] = []
        self._order = count()  # Things due at one instant happen in the order in which they were set.

    def at(self, when: float, action: Action) -> None:
        heappush(self._queue, (when, next(self._order), action))

    def run_until(self, end: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= end:
            now, _, action = heappop(queue)
            action(now)
