"""The requests of a trace that is a table."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from loadgen.plan import LoadError, Trace
from loadgen.tables.opening import Broken
from loadgen.tables.rows import Row, key, rows, skipped_note
from loadgen.tables.spelling import Spelling
from loadgen.text import printable
from loadgen.traces.formats import (
    BLOCKS,
    CHAT,
    COLUMNS,
    CONTEXT_MODE,
    DELAY,
    PARENT,
    SESSION,
    TIME,
    Format,
    format_of,
    mismatch,
)
from loadgen.traces.request import MAX_TIME_US, MAX_TOKENS, Request
from loadgen.traces.turns import WHOLE_PROMPTS, Entry, Joiner
from loadgen.traces.units import Units

_format_of = functools.lru_cache(maxsize=64)(format_of)  # Each object of JSON has names of its own.


class TableReader:
    """One pass over a file. Iterating raises LoadError, with the line and the cause."""

    format: Format  # Known from the first row on.

    def __init__(self, trace: Trace) -> None:
        self.name = printable(trace.path)
        self._trace = trace
        self._path = Path(trace.path)
        self._skipped: Counter[str] = Counter()
        self._resized = 0
        self._kind_of_time = ""
        self._joiner = Joiner(trace.max_pause_s, trace.stagger_s)
        self._doubts: list[str] = []

    def __iter__(self) -> Iterator[Request]:
        try:
            yield from self._requests()
        except Broken as error:
            raise LoadError(error.within(self.name)) from error

    @property
    def format_name(self) -> str:
        return self.format.name

    def notes(self) -> list[str]:
        """What the user should hear of, once the file is read."""
        notes = [skipped_note(self._skipped)] if self._skipped else []
        if self._resized:
            notes.append(
                f"{self._resized:,} of its prompts have too many {BLOCKS} for {self.format.name}'s blocks of "
                f"{self.format.block_tokens} tokens, so smaller blocks are assumed: is that the right format?"
            )
        return [*notes, *self._doubts]

    def _requests(self) -> Iterator[Request]:
        entries = self._entries()
        if not (first := next(entries, None)):
            raise Broken("; ".join(["it has no requests", *self.notes()]))
        entries = itertools.chain([first], entries)
        yield from self._joiner.joined(entries) if self.format.has_turns else (e.request for e in entries)
        if not self._joiner.untimed_rows and (self._trace.max_pause_s is not None or self._trace.stagger_s):
            raise Broken("only a trace of sessions has pauses to cap, or a stagger")
        if not self._trace.rate_rps:  # With one, the times only give the order.
            self._units.check()
        self._doubts = [*self._units.notes(), *self._joiner.notes()]

    def _entries(self) -> Iterator[Entry]:
        for index, row in enumerate(rows(self._path, COLUMNS, self._skipped)):
            if index == 0:
                self._begin(row)
            if entry := self._entry(row):
                yield entry

    def _begin(self, row: Row) -> None:
        if not (format := format_of(row.cells)):
            raise Broken(mismatch(row.cells), row.line)
        self.format = format
        self._spelling = Spelling(row.delimiter, functools.partial(_values, self._path, format))
        self._units = Units(self._trace.time_unit, format.time_unit, self._times())

    def _times(self) -> Iterator[float]:
        """Reads the file anew. A time that is no number gives 0, and is left for the main pass to judge."""
        for row in rows(self._path, COLUMNS, Counter()):
            if _name(row, TIME):
                yield row.read(TIME, self._number) or 0

    def _entry(self, row: Row) -> Entry | None:
        format = self.format
        if row.delimiter is None and (own := _format_of(tuple(row.cells))) and own is not format:
            raise Broken(f"this row is of {own.name}, and the first is of {format.name}", row.line)
        session = _name(row, SESSION)
        is_timed = not (format.has_turns and session) or _name(row, TIME)
        at_us = row.read(TIME, self._time_us) if is_timed else 0
        prompt_tokens = row.read(format.prompt, self._count)
        output_tokens = row.read(format.output, self._count)
        if format.zero_is_failure and not output_tokens:
            self._skipped["failed"] += 1
            return None
        hash_ids, block_tokens = [], format.block_tokens or 0
        if block_tokens and row.cells.get(key(BLOCKS)):
            hash_ids = row.read(BLOCKS, _ids)
            while block_tokens > 1 and (len(hash_ids) - 1) * block_tokens > prompt_tokens:
                block_tokens //= 2
            self._resized += block_tokens != format.block_tokens
        ids = printable(" ".join(hash_ids))
        chat, parent = session or _name(row, CHAT), session or _name(row, PARENT)
        request = Request(at_us, prompt_tokens, output_tokens, ids, block_tokens, chat, parent)
        if is_timed:
            return Entry(row.line, request)
        delay_us = row.read(DELAY, self._delay_us) if _name(row, DELAY) else 0
        return Entry(row.line, request, delay_us, key(_name(row, CONTEXT_MODE)) == key(WHOLE_PROMPTS))

    def _number(self, value: Any) -> float | None:
        if type(value) in (int, float):
            return value if abs(value) < 2**63 else None
        if not isinstance(value, str):
            return None
        return float(value) if value.isdecimal() else self._spelling.number(value)

    def _count(self, value: Any) -> int:
        number = self._number(value)
        if number is None or not 0 <= number <= MAX_TOKENS or number % 1:
            raise ValueError(f"is not a whole number from 0 to {MAX_TOKENS:,}")
        return int(number)

    def _time_us(self, value: Any) -> int:
        if ":" not in str(value) and (number := self._number(value)) is not None:
            at_us, kind = self._units.time_us(number), "a number"
        else:
            at_us, zoned = self._spelling.moment_us(str(value))
            kind = "a date with a zone" if zoned else "a date with no zone"
        self._kind_of_time = self._kind_of_time or kind
        if kind != self._kind_of_time:
            raise ValueError(f"is {kind}, and the first row has {self._kind_of_time}: write them all alike")
        if not abs(at_us) < MAX_TIME_US:
            raise ValueError(f"is too large for a time of {self.format.name}")
        return round(at_us)

    def _delay_us(self, value: Any) -> int:
        number = self._number(value)
        if number is None or not 0 <= (delay_us := self._units.delay_us(number)) < MAX_TIME_US:
            raise ValueError("is not a length of time: expected a number, 0 or more")
        return round(delay_us)


def _values(path: Path, format: Format) -> Iterator[tuple[str, str, str]]:
    """Only those that are text, as a number of JSON says nothing about how text is spelled."""
    for row in rows(path, COLUMNS, Counter()):
        cells = (row.cells.get(key(column)) for column in format.required)
        time, prompt, output = (cell.strip() if isinstance(cell, str) else "" for cell in cells)
        yield time, prompt, output


def _ids(value: Any) -> list[str]:
    if isinstance(value, str):
        return re.findall(r"[^\s,;\[\]'\"]+", value)
    if not isinstance(value, list) or not (kinds := set(map(type, value))) <= {int, str, float}:
        raise ValueError("is not a list of ids")
    if kinds == {int}:
        return list(map(str, value))
    return [str(item).removesuffix(".0") for item in value]


def _name(row: Row, column: str) -> str:
    value = row.cells.get(key(column))
    return "" if value is None else printable(str(value)).strip().removesuffix(".0")
