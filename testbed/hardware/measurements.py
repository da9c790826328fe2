"""Reads a table of vLLM's latencies on real GPUs, each at a fixed concurrency and fixed lengths."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from loadgen.tables.opening import Broken
from loadgen.tables.rows import Columns, Row, key, rows
from loadgen.tables.spelling import Spelling
from testbed.errors import UserError
from testbed.hardware.fitting import ClosedLoop
from testbed.hardware.shapes import Deployment

ROUNDS = 5  # Requests for each client. The tables do not say, and it matters only where requests queue.
MAX_COUNT = 100_000

_NAMES = ("model", "precision", "gpu")
_COUNTS = ("gpus", "concurrency", "input_tokens", "output_tokens")
_TIMES = ("ttft_ms", "tpot_ms")


class Measurement(NamedTuple):
    loop: ClosedLoop
    latency_s: float
    decoding_s: float  # Its part after the first token.


def read_measurements(path: Path) -> dict[Deployment, list[Measurement]]:
    """Sorted, so that the order of the rows does not matter. Raises UserError.

    Releases of vLLM differ in speed. Of several for one deployment, that with the most rows counts.
    """
    found: dict[Deployment, dict[str, list[Measurement]]] = defaultdict(lambda: defaultdict(list))
    try:
        spelling = None
        for row in _rows(path):
            spelling = spelling or Spelling(row.delimiter, lambda: _numbers_as_text(path))
            deployment, measurement = _read(row, spelling)
            found[deployment][str(row.cells.get("vllm") or "").strip()].append(measurement)
    except Broken as error:
        raise UserError(error.within(str(path))) from error
    if not found:
        raise UserError(f"{path}: it has no measurements")
    return {
        deployment: max(sorted(map(sorted, found[deployment].values())), key=len)
        for deployment in sorted(found)
    }


def _read(row: Row, spelling: Spelling) -> tuple[Deployment, Measurement]:
    def positive(value: Any) -> float:
        number = spelling.number(str(value))
        if number is None or not 0 < number < 1e9:
            raise ValueError("is not a number above 0")
        return number

    def count(value: Any) -> int:
        if (number := positive(value)) % 1 or number > MAX_COUNT:
            raise ValueError(f"is not a whole number up to {MAX_COUNT:,}")
        return int(number)

    model, precision, gpu = (row.read(name, str).lower() for name in _NAMES)
    gpus, clients, prompt_tokens, output_tokens = (row.read(name, count) for name in _COUNTS)
    ttft_ms, tpot_ms = (row.read(name, positive) for name in _TIMES)
    loop = ClosedLoop(clients, prompt_tokens, output_tokens, ROUNDS)
    decoding_s = (output_tokens - 1) * tpot_ms / 1000
    return Deployment(model, precision, gpu, gpus), Measurement(loop, ttft_ms / 1000 + decoding_s, decoding_s)


def _rows(path: Path) -> Iterator[Row]:
    names = (*_NAMES, *_COUNTS, *_TIMES)

    def missing(keys: Collection[str]) -> str:
        absent = [name for name in names if key(name) not in keys]
        return f"expected a column called {absent[0]}" if absent else ""

    return rows(path, Columns(frozenset(map(key, names)), lambda keys: not missing(keys), missing), Counter())


def _numbers_as_text(path: Path) -> Iterator[tuple[str, ...]]:
    for row in _rows(path):
        for time in _TIMES:
            yield tuple(str(row.cells.get(key(name), "")).strip() for name in (time, *_COUNTS))
