"""Numbers and dates, as spreadsheets and people write them.

Most values can be read in only one way. For 1,234 or 03/04/2024, the rest of the file is searched for a
value that shows which way is meant. Without one the value is refused, since a guess would be silent.
"""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta

DAY_US = 86_400_000_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_SPACED = re.compile(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    ".": re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(,\d\d\d?)*,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?"),
    ",": re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d{1,2})?"),
}
_MOMENT = re.compile(
    r"(?P<day>.+?)(?:T|,?\s+(?:at\s+)?)(?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<zone_h>[-+]\d\d):?(?P<zone_m>\d\d)?)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
_DAY_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")


class Spelling:
    """How one file writes its values. The methods raise ValueError with the end of a sentence on a value."""

    def __init__(self, delimiter: str | None, values: Callable[[], Iterator[tuple[str, ...]]]) -> None:
        """`values` reads the file anew, for one value of each row, such as its time, and then its counts."""
        self._delimiter = delimiter
        self._values = values

    def number(self, text: str) -> float | None:
        """None if it is no number at all."""
        text = _SPACED.sub("", unicodedata.normalize("NFKC", text))
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if not marks:
            return None
        decimal_mark = self._decimal_mark if _EITHER_WAY.fullmatch(text) else marks[0]
        if decimal_mark is None:
            raise ValueError("may have decimals or thousands: save the file with no thousands separator")
        return float(text.replace("," if decimal_mark == "." else ".", "").replace(",", "."))

    def moment_us(self, text: str) -> tuple[int, bool]:
        """A date with a time of day as microseconds since 1970, and whether it has a zone."""
        if ":" in text:
            with contextlib.suppress(ValueError):
                moment = datetime.fromisoformat(text)
                zoned = moment.tzinfo is not None
                return ((moment if zoned else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND, zoned
        if not (parts := _MOMENT.fullmatch(text)):
            raise ValueError("is not a number, or a date with a time such as 2023-11-16 18:15:46.68")
        day_first = _DAY_AND_MONTH.fullmatch(parts["day"]) is None or self._day_first
        if day_first is None:
            raise ValueError("may be in more than one order: write dates as in 2023-11-16")
        at_us = _days(parts["day"], day_first) * DAY_US + _time_of_day_us(parts)
        return at_us, bool(parts["utc"] or parts["zone_h"])

    @functools.cached_property
    def _decimal_mark(self) -> str | None:
        for time, *counts in self._values():
            for text in (_SPACED.sub("", value) for value in (time, *counts)):
                marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
                if len(marks) == 1:
                    return marks[0]
            # A count is whole, so in 1.234 the mark groups thousands.
            for text in counts:
                if _EITHER_WAY.fullmatch(text) and not text.endswith("000") and not self._has_points(text):
                    return "," if "." in text else "."
        return "." if self._delimiter in (",", None) else None

    def _has_points(self, text: str) -> bool:
        """Where a comma is the decimal mark, cells are not split by commas."""
        return "." in text and self._delimiter in (",", None)

    @functools.cached_property
    def _day_first(self) -> bool | None:
        matches = (_DAY_AND_MONTH.match(time) for time, *_ in self._values() if time)
        days = {parts and (int(parts[1]), parts[2], int(parts[3]), parts[4]) for parts in matches}
        if len(days) == 1:
            # Only the times between requests matter, and within one day every reading agrees on those.
            return all(day and day[2] <= 12 for day in days)
        if len({day[3] for day in days if day and len(day[3]) == 2}) > 1:
            return None  # 23-11-16 and 23-11-17 may be a day apart, or a year.
        if any(day and (day[0] > 12 or day[1] == ".") for day in days):
            return True
        return False if any(day and day[2] > 12 for day in days) else None


@functools.lru_cache(maxsize=64)
def _days(text: str, day_first: bool) -> int:
    formats: tuple[str, ...] = _DAY_FORMATS
    if _DAY_AND_MONTH.fullmatch(text):
        formats = ("%d %m %Y", "%d %m %y") if day_first else ("%m %d %Y", "%m %d %y")
    words = " ".join(re.findall(r"\d+|[a-zA-Z]+", _WEEKDAY.sub("", text)))
    for format in formats:
        with contextlib.suppress(ValueError):
            return (datetime.strptime(words, format).date() - date(1970, 1, 1)).days
    raise ValueError("has no such date, or spells it unlike the other rows: write dates as in 2023-11-16")


def _time_of_day_us(parts: re.Match[str]) -> int:
    hours = int(parts["h"])
    if hours > (12 if parts["half"] else 23):
        raise ValueError("has no such hour")
    if parts["half"]:
        hours = hours % 12 + (12 if parts["half"].lower() == "p" else 0)
    minutes = 60 * hours + int(parts["m"])
    if zone_h := parts["zone_h"]:
        minutes -= 60 * int(zone_h) + int(zone_h[0] + (parts["zone_m"] or "0"))
    seconds, _, fraction = (parts["s"] or "0").replace(",", ".").partition(".")
    return (60 * minutes + int(seconds)) * 1_000_000 + int(fraction[:6].ljust(6, "0"))
