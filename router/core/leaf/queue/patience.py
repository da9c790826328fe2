"""Whether some clients are giving up, and after how long.

A queue that is longer than its clients' patience serves, in order, only requests that are about to be
abandoned. It should then serve the newest, which can still be finished.

The usual order returns after twice their patience in which nobody has left. A job that is cancelled all at
once, or a user's stop button, does not count as a time-out.
"""

import statistics
from collections import deque
from typing import NamedTuple

_KEPT = 32
_LEAST_LEAVERS = 3
_LEAST_MEMORY_S = 5.0
_MARGIN = 1.1
_TOGETHER = 0.05  # Of their wait. Those who leave so close together count as one: a job was cancelled.

_LEAST_CUT_OFF = 6
_SAME_DEADLINE = 4


class Deadline(NamedTuple):
    usual_s: float
    longest_s: float  # A client that is still there after this is not one that gives up.


class Patience:
    """Of one tenant's clients, at one priority."""

    def __init__(self) -> None:
        self.left_at = 0.0
        self._waits: deque[tuple[float, float]] = deque(maxlen=_KEPT)  # When each left, and after how long.
        self._streams: deque[tuple[float, float]] = deque(maxlen=_LEAST_CUT_OFF)
        self._deadline: Deadline | None = None
        self._until = 0.0

    def deadline(self, now: float) -> Deadline | None:
        return self._deadline if now < self._until else None

    def on_left(self, now: float, after_s: float, heard_s: float | None) -> None:
        """`heard_s` is how long the client had been getting tokens, if it had."""
        self.left_at = now
        if heard_s is not None and not self._is_time_out(after_s, heard_s):
            return
        if self._waits and now - self._waits[-1][0] < _TOGETHER * after_s:
            return
        self._waits.append((now, after_s))
        waits_s = [wait_s for at, wait_s in self._waits if now - at < _memory_s(wait_s)]
        if len(waits_s) >= _LEAST_LEAVERS:
            self._deadline = Deadline(statistics.median(waits_s), _MARGIN * max(waits_s))
            self._until = now + _memory_s(self._deadline.usual_s)

    def _is_time_out(self, after_s: float, heard_s: float) -> bool:
        """A stop button is pressed for what was heard. A time-out comes at one age, whatever was."""
        self._streams.append((after_s, heard_s))
        ages_s, heards_s = zip(*self._streams, strict=True)
        spread_s, heard_spread_s = max(ages_s) - min(ages_s), max(heards_s) - min(heards_s)
        return len(ages_s) == _LEAST_CUT_OFF and _SAME_DEADLINE * spread_s < heard_spread_s


def _memory_s(wait_s: float) -> float:
    return max(_LEAST_MEMORY_S, 2 * wait_s)
