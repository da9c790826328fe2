"""The user's table: a row for each endpoint and interval, with its period, its demand and its latencies."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from loadgen.tables.opening import Broken
from loadgen.tables.rows import Columns, Row, key, rows
from loadgen.tables.spelling import Spelling
from loadgen.text import printable
from testbed.errors import UserError

_REQUIRED = ("endpoint", "period", "rps")
_WEIGHT = "weight"
_STATISTICS = ("mean", "p50", "p90", "p95", "p99", "latency")
_LATENCY = re.compile(rf"(latency)?({'|'.join(_STATISTICS)})(latency)?(m?s|sec|seconds)?")
_PERIODS = {"before": False, "0": False, "false": False, "after": True, "1": True, "true": True}
_ROLLOUT = "during"
_GAPS = ("", "na", "n/a", "nan", "null", "none", "-")


class Interval(NamedTuple):
    endpoint: str
    after: bool
    rps: float
    weight: float
    latencies: dict[str, float]  # By statistic, in any one unit.


class Panel(NamedTuple):
    intervals: list[Interval]  # Only of endpoints that have both periods.
    skipped: Counter[str]


def read_panel(path: Path) -> Panel:
    skipped: Counter[str] = Counter()
    try:
        intervals = list(_intervals(path, skipped))
    except Broken as error:
        raise UserError(error.within(printable(str(path)))) from error
    seen = {(interval.endpoint, interval.after) for interval in intervals}
    paired = [interval for interval in intervals if (interval.endpoint, not interval.after) in seen]
    skipped["of an endpoint with only one period"] = len(intervals) - len(paired)
    if not paired:
        raise UserError(f"{printable(str(path))}: no endpoint has figures both before and after the change")
    return Panel(paired, +skipped)


def _intervals(path: Path, skipped: Counter[str]) -> Iterator[Interval]:
    numbers: list[str] = []
    for row in rows(path, _COLUMNS, skipped):
        if not numbers:
            latencies = _latency_columns(row)
            numbers = ["rps", _WEIGHT if _WEIGHT in row.cells else "rps", *latencies.values()]
            amount = partial(_amount, Spelling(row.delimiter, partial(_texts, path, numbers)))
        if _text(row.cells.get("period")) == _ROLLOUT:
            skipped["during the change"] += 1
            continue
        endpoint, after = row.read("endpoint", str), row.read("period", _is_after)
        values = [
            0 if _text(row.cells.get(key(name))) in _GAPS else row.read(name, amount) for name in numbers
        ]
        if all(values):
            yield Interval(
                endpoint, after, values[0], values[1], dict(zip(latencies, values[2:], strict=True))
            )
        else:
            skipped["with a gap or no traffic"] += 1


def _latency_columns(row: Row) -> dict[str, str]:
    if not _suffice(row.cells):
        raise Broken(_mismatch(row.cells), row.line)
    columns: dict[str, str] = {}
    for match in filter(None, map(_LATENCY.fullmatch, row.cells)):
        if match[2] in columns:
            raise Broken(f"two columns give {match[2]}: remove one")
        columns[match[2]] = "_".join(filter(None, match.groups()))
    return {statistic: columns[statistic] for statistic in _STATISTICS if statistic in columns}


def _is_after(value: Any) -> bool:
    if _text(value) not in _PERIODS:
        raise ValueError(f"is not before, {_ROLLOUT} or after")
    return _PERIODS[_text(value)]


def _amount(spelling: Spelling, value: Any) -> float:
    number = spelling.number(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 <= number < math.inf:
        raise ValueError("is not a plain number of 0 or more")
    return float(number)


def _text(value: Any) -> str:
    return str(value).strip().casefold()


def _texts(path: Path, columns: list[str]) -> Iterator[tuple[str]]:
    for row in rows(path, _COLUMNS, Counter()):
        yield from ((cell.strip(),) for name in columns if isinstance(cell := row.cells.get(key(name)), str))


def _missing(keys: Collection[str]) -> list[str]:
    latency = [] if any(map(_LATENCY.fullmatch, keys)) else ["a latency such as mean_s or p90_ms"]
    return [name for name in _REQUIRED if name not in keys] + latency


def _suffice(keys: Collection[str]) -> bool:
    return not _missing(keys)


def _mismatch(keys: Collection[str]) -> str:
    return f"these columns are missing: {', '.join(_missing(keys))}"


_NAMES = [*_REQUIRED, _WEIGHT, *(name + unit for name in _STATISTICS for unit in ("", "s", "ms"))]
_COLUMNS = Columns(frozenset(map(key, _NAMES)), _suffice, _mismatch)
