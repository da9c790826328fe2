"""The unit of a trace's times, where they are plain numbers.

Each format has its own, but tools borrow a format's columns and not its unit: GuideLLM writes Mooncake's in
seconds. A Unix time shows its unit by its size. Other times do not, so the pace that they give is checked.
"""

import math
from collections.abc import Iterable, Iterator

from loadgen.plan import TimeUnit
from loadgen.tables.opening import Broken

UNIX_TIMES_US = (10**15, 10**16)  # The years 2001 to 2286.
LIKELY_GAPS_US = (10_000, 60_000_000)  # From one request to the next, on average.
SHORTEST_LIKELY_DELAY_US = 50_000

FLAG = "--trace-time-unit"


def unix_unit(time: float) -> TimeUnit | None:
    return next((unit for unit in TimeUnit if UNIX_TIMES_US[0] <= time * unit.us < UNIX_TIMES_US[1]), None)


class Units:
    """Of one file. It turns numbers into microseconds, and remembers enough of them to doubt the result."""

    def __init__(self, given: TimeUnit | None, usual: TimeUnit | None, times: Iterable[float]) -> None:
        """`usual` is the format's. `times` are the file's, read only as far as they are Unix times."""
        self._given, self._usual = given, usual
        self._unix = not given and (not usual or _are_other_unix_times(times, usual))
        self._unit: TimeUnit | None = None
        self._times = self._delays = 0
        self._first_us, self._last_us, self._delays_us = math.inf, -math.inf, 0.0
        self._fractional = False

    def time_us(self, time: float) -> float:
        self._unit = unix_unit(time) if self._unix else self._given or self._usual
        if not self._unit:
            raise ValueError(
                "is a number of no known unit: write dates as in 2023-11-16 18:15:46.68, or Unix times, "
                f"or give {FLAG}"
            )
        at_us = time * self._unit.us
        self._times += 1
        self._first_us, self._last_us = min(self._first_us, at_us), max(self._last_us, at_us)
        self._fractional |= bool(time % 1)
        return at_us

    def delay_us(self, delay: float) -> float:
        delay_us = delay * (self._given or TimeUnit.MILLISECONDS).us
        self._delays += delay > 0
        self._delays_us += delay_us
        return delay_us

    def check(self) -> None:
        """Raises Broken for what is more likely seconds than milliseconds, but may be either."""
        if self._fractional and self._is_hurried():
            raise Broken(f"{self._pace()}, and their fractions suggest seconds: give {FLAG} s, or {FLAG} ms")

    def notes(self) -> Iterator[str]:
        if self._given:
            return
        if self._unix and self._usual and self._unit:
            yield (
                f"its times are read as Unix times in {self._unit.word}: if they are in {self._usual.word}, "
                f"as is usual with these columns, give {FLAG} {self._usual.value}"
            )
        elif self._is_hurried():
            yield f"{self._pace()}: if they are in seconds, give {FLAG} s"
        elif self._times > 2 and self._gap_us() > LIKELY_GAPS_US[1]:
            finer = TimeUnit.MILLISECONDS if self._unit is TimeUnit.SECONDS else TimeUnit.MICROSECONDS
            yield f"{self._pace()}: if they are in {finer.word}, give {FLAG} {finer.value}"
        if self._delays_us < self._delays * SHORTEST_LIKELY_DELAY_US:
            mean_ms = self._delays_us / self._delays / 1e3
            yield f"its delays average {mean_ms:.3g} milliseconds: if they are in seconds, give {FLAG} s"

    def _gap_us(self) -> float:
        """0 where there is nothing to doubt: the unit was given, or it makes dates of the times."""
        are_dates = UNIX_TIMES_US[0] <= self._first_us <= self._last_us < UNIX_TIMES_US[1]
        if self._given or self._times < 2 or are_dates:
            return 0
        return (self._last_us - self._first_us) / (self._times - 1)

    def _is_hurried(self) -> bool:
        return self._unit is TimeUnit.MILLISECONDS and 0 < self._gap_us() < LIKELY_GAPS_US[0]

    def _pace(self) -> str:
        assert self._unit
        span_s = (self._last_us - self._first_us) / 1e6
        return f"with its times in {self._unit.word}, {self._times:,} requests come in {span_s:,.6g} s"


def _are_other_unix_times(times: Iterable[float], usual: TimeUnit) -> bool:
    """All of them, since a trace that counts milliseconds from 0 gets as far as Unix seconds in 12 days."""
    return all(unix_unit(time) not in (None, usual) for time in times)
