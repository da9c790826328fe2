"""What a run leaves on disk as it goes: `run.json` for its settings, and `requests.csv`, a row per request.

Users keep these, so fields may be added but never renamed or given another meaning. The version in
`run.json` covers both files.
"""

import csv
from collections.abc import Iterable
from pathlib import Path

import msgspec
from msgspec import Struct

from loadgen.plan import LoadPlan
from loadgen.text import printable

VERSION = 1
RUN_FILE = "run.json"
REQUESTS_FILE = "requests.csv"
SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"

# A spreadsheet runs a cell that opens with one of these, unless a quote comes first. Quoting a quote too
# lets a reader undo it.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


class Record(Struct, kw_only=True, gc=False):
    """One request. Durations count from the time for which it was scheduled, and None means unknown."""

    scheduled_s: float
    workload: str
    origin: str
    cell: str = ""
    session: str = ""
    turn: int = 1
    latency_s: float
    ttft_s: float | None = None
    time_per_token_s: float | None = None
    lag_s: float = 0.0  # How late it was sent.
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None
    affinity: str = ""
    emulated: bool = False
    status: int | None = None
    error: str = ""  # The cause, from a short list. Empty for a success.
    error_detail: str = ""
    request_id: str = ""
    streamed: bool = True
    priority: str = ""  # These two are as the reply gave them.
    tenant: str = ""


class Run(Struct, kw_only=True):
    version: int = VERSION
    started: str
    plan: LoadPlan
    model: str
    max_model_len: int | None = None
    engine: str | None = None
    policy: str | None = None
    salt: str
    trace_sha256: str | None = None
    slo: dict[str, float] = {}  # Each objective's limit in seconds, by its name.
    workers: int = 1
    duration_s: float | None = None  # For how long requests arrived. None until the run has ended.
    stopped_by: str | None = None  # Why it was cut short.
    warnings: list[str] = []
    facts: dict[str, str] = {}
    versions: dict[str, str] = {}
    hardware: dict[str, str] = {}

    @property
    def emulated(self) -> bool:
        return "emulated" in (self.engine or "")


class Recorder:
    """Writes each record as it comes, so that a run that is killed keeps what had finished."""

    def __init__(self, folder: Path) -> None:
        self._file = (folder / REQUESTS_FILE).open("x", encoding="utf-8", newline="")
        self._rows = csv.writer(self._file, lineterminator="\n")
        self._rows.writerow(Record.__struct_fields__)
        self._file.flush()

    def add(self, records: Iterable[Record]) -> None:
        self._rows.writerows(map(_cell, msgspec.structs.astuple(record)) for record in records)
        self._file.flush()

    def close(self) -> None:
        self._file.close()


def unquoted(cell: str) -> str:
    """The text that a cell was written from."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_FORMULA_STARTS) else cell


def _cell(value: object) -> object:
    if type(value) is float:
        return f"{value:.6f}"
    if type(value) is bool:
        return "true" if value else "false"
    if type(value) is str and value:
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
    return value
