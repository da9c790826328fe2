"""Reads `requests.csv`, even after a spreadsheet has saved it again.

A long run has millions of rows, so they are taken a batch at a time, and each batch a column at a time.
"""

import contextlib
import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import msgspec

from loadgen.records import Record, unquoted
from loadgen.tables.opening import Broken
from loadgen.tables.rows import DELIMITERS
from testbed.run.columns import COLUMNS, Batch

if TYPE_CHECKING:
    from _csv import Reader

BATCH_LINES = 200  # More would not fit the processor's cache, and be slower.

_FIELDS = {field.name: field for field in msgspec.structs.fields(Record)}
# Without the errors, a failure would pass for a success.
_REQUIRED = [name for name, field in _FIELDS.items() if field.required] + ["error"]
# Any text is valid, so a column of it that no report needs is not looked at.
_READ = [name for name, field in _FIELDS.items() if name in COLUMNS or field.type is not str]
_HEADER = re.compile(r"\bscheduled[_ ]s\b", re.IGNORECASE)
# Times are written with decimals, so a lone comma is a decimal comma.
_TIME = re.compile(r"\d+([.,]\d*)?([eE][-+]?\d+)?")
_WHOLE = re.compile(r"(\d{1,15})([.,]00?)?")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}

_PLAIN_TIMES, _PLAIN_COUNTS = re.compile(r"[0-9.,eE-]*"), re.compile(r"[0-9]*")
_Seconds = Annotated[float, msgspec.Meta(ge=0)]
_Count = Annotated[int, msgspec.Meta(lt=10**15)]
_LISTS: dict[object, type[Sequence[float | None]]] = {
    float: list[_Seconds],
    float | None: list[_Seconds | None],
    int | None: list[_Count | None],
}


def batches(lines: Iterator[str]) -> Iterator[Batch]:
    """Raises Broken at the first row with a fault."""
    for number, line in enumerate(lines, start=1):
        if _HEADER.search(line):
            return _Table(line, number, lines).batches()
    raise Broken("there is no header row with the column scheduled_s")


class _Table:
    def __init__(self, header: str, number: int, lines: Iterator[str]) -> None:
        self._lines, self._lines_read = lines, number - 1
        self._delimiter = max(DELIMITERS, key=header.count)
        (titles,) = self._rows([header]).values()
        self._names = [title.strip().lower().replace(" ", "_") for title in titles]
        for name in _FIELDS:
            if self._names.count(name) > 1:
                raise Broken(f"the column {name} appears twice", number)
            if name in _REQUIRED and name not in self._names:
                raise Broken(f"the column {name} is missing", number)

    def batches(self) -> Iterator[Batch]:
        while lines := list(itertools.islice(self._lines, BATCH_LINES)):
            try:
                batch = self._values(self._a_row_each(lines))
                self._lines_read += len(lines)
            except (ValueError, csv.Error):
                batch = self._values_or_fault(self._rows(lines))
            yield batch

    def _a_row_each(self, lines: list[str]) -> list[list[str]]:
        """Twice as fast as `_rows`. An empty row, or a cell of several lines, ends in an error."""
        mark = self._delimiter
        return [
            next(self._reader([line], strict=True)) if '"' in line else line.rstrip("\n").split(mark)
            for line in lines
        ]

    def _rows(self, lines: list[str]) -> dict[int, list[str]]:
        """Those that start in these lines and are not empty, by the line on which each ends."""
        reader, rows = self._reader(itertools.chain(lines, self._lines)), {}
        try:
            while reader.line_num < len(lines):
                if any(map(str.strip, row := next(reader))):
                    rows[self._lines_read + reader.line_num] = row
        except csv.Error as error:
            raise Broken(str(error), self._lines_read + reader.line_num) from error
        self._lines_read += reader.line_num
        return rows

    def _reader(self, lines: Iterable[str], *, strict: bool = False) -> "Reader":
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=strict)

    def _values_or_fault(self, rows: dict[int, list[str]]) -> Batch:
        try:
            return self._values(rows.values())
        except ValueError:
            for line, row in rows.items():
                try:
                    self._values([row])
                except ValueError as error:
                    raise Broken(str(error), line) from error
            raise

    def _values(self, rows: Collection[list[str]]) -> Batch:
        width = len(self._names)
        for row in rows:
            if len(row) != width and (any(self._names[len(row) :]) or any(map(str.strip, row[width:]))):
                raise ValueError(f"expected {width} cells, and found {len(row)}")
        cells = dict(zip(self._names, zip(*rows, strict=False), strict=False))
        absent = ("",) * len(rows)
        return {name: _column(name, cells.get(name, absent)) for name in _READ}


def _column(name: str, cells: Sequence[str]) -> Sequence[Any]:
    """Times and counts that are plainly written are converted all at once. Elsewhere a few values repeat."""
    is_time = name.endswith("_s")
    if is_time or name.endswith("_tokens"):
        text = "".join(cells)
        if (_PLAIN_TIMES if is_time else _PLAIN_COUNTS).fullmatch(text):
            numbers = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            with contextlib.suppress(msgspec.ValidationError):
                return msgspec.convert([n or None for n in numbers], _LISTS[_FIELDS[name].type], strict=False)
    values = {cell: _value(name, cell.strip()) for cell in set(cells)}
    is_unchanged = all(cell == value for cell, value in values.items())
    return cells if is_unchanged else list(map(values.__getitem__, cells))


def _value(name: str, cell: str) -> Any:
    field = _FIELDS[name]
    if not cell:
        if field.required:
            raise ValueError(f"{name} is empty")
        return field.default
    if field.type is str:
        # No run writes a no-break space, so one that is here stands for a space.
        return unicodedata.normalize("NFC", unquoted(cell)).replace("\xa0", " ")
    if field.type is bool:
        if cell.lower() not in _TRUTHS:
            raise ValueError(f"{name} must be true or false, not {cell!r}")
        return _TRUTHS[cell.lower()]
    if name.endswith("_s"):
        if _TIME.fullmatch(cell) and math.isfinite(seconds := float(cell.replace(",", "."))):
            return seconds
        raise ValueError(f"{name} must be a number of seconds, not {cell!r}")
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    raise ValueError(f"{name} must be a whole number with no separators, not {cell!r}")
