"""A file as rows, whether it is CSV or JSON."""

import csv
import functools
import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from loadgen.tables.opening import CHUNK_CHARS, Broken, text_of

T = TypeVar("T")

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50
MAX_ROW_CHARS = 1 << 22
MAX_SHOWN_CHARS = 60

_OPENS_JSON = re.compile(r"\s*(\{|\[\s*(\{|\]|$))")
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]\ufeff]+|```|(?:#|//)[^\n]*\n)*")


class Columns(NamedTuple):
    """What a kind of table has, by which its header is told from the titles above it."""

    known: frozenset[str]  # The keys of those that are read.
    suffice: Callable[[Collection[str]], object]
    mismatch: Callable[[Collection[str]], str]  # Why they do not.


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]  # By the keys of their columns.
    delimiter: str | None  # None in JSON.

    def read(self, column: str, parse: Callable[[Any], T]) -> T:
        """`parse` raises ValueError with the end of a sentence on the value."""
        value = self.cells.get(key(column))
        if isinstance(value, str):
            value = value.strip()
        if value is None or value == "":
            raise Broken(f"{column} has no value", self.line)
        try:
            return parse(value)
        except ValueError as error:
            raise Broken(f"{column} {repr(value)[:MAX_SHOWN_CHARS]} {error}", self.line) from error


@functools.lru_cache(maxsize=1024)
def key(name: str) -> str:
    """What is left of a column's name, however it was typed."""
    return re.sub(r"[\W_]+", "", name.casefold())


def skipped_note(skipped: Counter[str]) -> str:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in skipped.most_common())
    return f"skipped {skipped.total():,} {'row' if skipped.total() == 1 else 'rows'}: {kinds}"


def rows(path: Path, columns: Columns, skipped: Counter[str]) -> Iterator[Row]:
    """Raises Broken. The rows that hold no data are counted in `skipped`, by their kind."""
    with text_of(path) as text:
        yield from _after_titles(text, columns, skipped)


def _after_titles(text: IO[str], columns: Columns, skipped: Counter[str]) -> Iterator[Row]:
    tried: list[tuple[int, list[str]]] = []
    for number in itertools.count(1):
        line = text.readline(CHUNK_CHARS)
        if not line or len(tried) > MAX_TITLE_LINES * len(DELIMITERS):
            break
        if _OPENS_JSON.match(line):
            yield from _objects(line, number, text, columns)
            return
        if not line.strip(DELIMITERS + ' \n"'):
            skipped["blank"] += 1
            continue
        for delimiter in DELIMITERS:
            keys = [
                key(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
            if columns.suffice(keys):
                _check_distinct(keys, columns, number)
                yield from _table(text, number, keys, delimiter, skipped)
                return
            tried.append((number, keys))
        skipped["title"] += 1
    if tried:
        number, keys = max(tried, key=lambda attempt: len(columns.known.intersection(attempt[1])))
        raise Broken(columns.mismatch(keys), number)


def _table(
    text: IO[str], header_line: int, keys: list[str], delimiter: str, skipped: Counter[str]
) -> Iterator[Row]:
    width = max(index for index, name in enumerate(keys, start=1) if name)
    lines = iter(lambda: text.readline(MAX_ROW_CHARS), "")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number, padding = header_line + 1, itertools.repeat("")
    try:
        for cells in reader:
            if kind := _without_data(cells, keys):
                skipped[kind] += 1
            elif number == header_line + 1 and not re.search(r"\d", "".join(cells)):
                skipped["units"] += 1
            elif "".join(cells[width:]).strip():
                cause = f"it has {len(cells)} cells and the header has {width}"
                raise Broken(f"{cause}: quote any value that has a {delimiter!r} in it", number)
            else:
                yield Row(number, dict(zip(keys, itertools.chain(cells, padding), strict=False)), delimiter)
            number = header_line + reader.line_num + 1
    except csv.Error as error:
        raise Broken(f"the row cannot be split ({error}): is a quote left open?", number) from error


def _without_data(cells: list[str], keys: list[str]) -> str | None:
    """The kind of a row that holds no data."""
    filled = [cell for cell in map(str.strip, cells) if cell]
    if not filled:
        return "blank"
    if filled[0][0].isdigit():
        return None
    if [key(cell) for cell in filled] == [name for name in keys if name]:
        return "repeated header"
    if re.fullmatch(r"(grand|sub)?totals?|sum", key(filled[0])):
        return "total"
    is_sentence = len(filled) == 1 and not re.search(r"^[-+.]?\d|\d:\d", filled[0])
    return "note" if is_sentence or filled[0].startswith("#") else None


def _objects(buffer: str, line: int, text: IO[str], columns: Columns) -> Iterator[Row]:
    """JSON objects, be they one on a line, spread over many, or in an array."""
    decoder = json.JSONDecoder(object_pairs_hook=list)
    at = 0
    while True:
        gap = _BETWEEN_OBJECTS.match(buffer, at)
        start = gap.end() if gap else at
        try:
            pairs, end = decoder.raw_decode(buffer, start)
        except (ValueError, RecursionError) as error:
            if len(buffer) - at < MAX_ROW_CHARS:
                if more := text.read(CHUNK_CHARS):
                    buffer, at = buffer[at:] + more, 0
                    continue
                if _BETWEEN_OBJECTS.fullmatch(buffer[start:] + "\n"):  # The last line may have no end.
                    return
            cause = error.msg.removesuffix(" at") if isinstance(error, json.JSONDecodeError) else "too large"
            line += buffer.count("\n", at, start)
            raise Broken(f"this object is not valid JSON, or is cut short ({cause})", line) from error
        line += buffer.count("\n", at, start)
        if buffer[start] != "{":
            raise Broken("expected a JSON object", line)
        cells = {key(name): value for name, value in pairs}
        if len(cells) < len(pairs):
            _check_distinct([key(name) for name, _ in pairs], columns, line)
        yield Row(line, cells, None)
        line += buffer.count("\n", start, end)
        at = end


def _check_distinct(keys: list[str], columns: Columns, line: int) -> None:
    for name in sorted(columns.known):
        if keys.count(name) > 1:
            raise Broken(f"two columns are called {name}: remove one", line)
