"""Figures as people read them, the same in the terminal and on a page."""

from router.core import formatting

UNKNOWN = "–"

_PLURALS = {"leaf": "leaves"}


def duration(seconds: float | None) -> str:
    return UNKNOWN if seconds is None else formatting.duration(seconds)


def duration_beside(seconds: float, limit_s: float) -> str:
    """A near miss must not read as the limit itself."""
    return f"{seconds:g} s" if duration(seconds) == duration(limit_s) else duration(seconds)


def percent(share: float | None) -> str:
    return UNKNOWN if share is None else formatting.percent(share, decimals=1)


def rate(per_s: float) -> str:
    return f"{per_s:,.0f}" if per_s >= 100 else f"{per_s:.3g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun if number == 1 else _PLURALS.get(noun, f'{noun}s')}"
