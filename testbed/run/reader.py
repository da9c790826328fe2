"""Reads a run's folder back, even after a spreadsheet or an editor has saved its files again."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import msgspec

from loadgen.records import REQUESTS_FILE, RUN_FILE, SUMMARY_FILE, VERSION, Run
from loadgen.tables.opening import CHUNK_CHARS, Broken
from testbed.errors import UserError
from testbed.run.columns import Requests
from testbed.run.objectives import objectives_of
from testbed.run.readings import TIMELINE_FILE, TIMELINE_VERSION, Timeline
from testbed.run.requests_csv import batches


def read_run(folder: Path) -> Run:
    """From `run.json`, or failing that from the copy of it in `summary.json`."""
    from_summary = not (folder / RUN_FILE).exists() and (folder / SUMMARY_FILE).exists()
    path = folder / (SUMMARY_FILE if from_summary else RUN_FILE)
    with _versioned(path, VERSION) as document:
        run = msgspec.convert(document.get("run") if from_summary else document, Run)
    try:
        objectives_of(run.slo)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    return run


def read_timeline(folder: Path) -> Timeline:
    """An empty one where no router was sampled."""
    if not (folder / TIMELINE_FILE).exists():
        return Timeline()
    with _versioned(folder / TIMELINE_FILE, TIMELINE_VERSION) as document:
        return msgspec.convert(document, Timeline)


def read_requests(folder: Path, *, unfinished: bool = False) -> Requests:
    """A run that was killed may end in part of a row, which is dropped if the run is `unfinished`."""
    path = folder / REQUESTS_FILE
    with _text(path) as text:
        lines = (line for line in text if line.endswith("\n")) if unfinished else text
        try:
            return Requests.joined(batches(lines))
        except Broken as error:
            raise UserError(error.within(str(path))) from error


@contextmanager
def _versioned(path: Path, expected: int) -> Iterator[dict[str, object]]:
    """Yields a JSON file's object. A fault in it, found here or by the caller, is told with its path."""
    try:
        with _text(path) as text:
            document = msgspec.json.decode(text.read())
        version = document.get("version") if isinstance(document, dict) else None
        if version != expected:
            raise UserError(f"{path}: this release reads version {expected}, and the file's is {version!r}")
        yield document
    except msgspec.DecodeError as error:
        raise UserError(f"{path}: {error}") from error


@contextmanager
def _text(path: Path) -> Iterator[IO[str]]:
    try:
        with path.open(encoding=_encoding(path), errors="replace") as text:
            yield text
    except FileNotFoundError as error:
        raise UserError(f"{path.parent} is not a run's folder: it has no {path.name}") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return "utf-16"
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(CHUNK_CHARS), b""), "utf-8"):
                pass
        except UnicodeError:
            return "cp1252"  # What Excel's plain CSV is, in most of the West.
    return "utf-8-sig"
