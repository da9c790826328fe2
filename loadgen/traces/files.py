"""The files that make up a trace: one, or a folder of sessions."""

import hashlib
import os
from pathlib import Path

from loadgen.plan import LoadError, Trace
from loadgen.text import printable


def trace_files(path: Path) -> list[Path]:
    """In order of name. In a folder, what is hidden or is not JSON is no part of the trace."""
    if not os.path.isdir(path):  # noqa: PTH112 (never raises)
        return [path]
    files = sorted(file for file in path.glob("[!.]*") if ".json" in map(str.lower, file.suffixes))
    if not files:
        raise LoadError(f"{printable(str(path))}: the folder has no session in it: expected .json files")
    return files


def trace_sha256(trace: Trace) -> str:
    """Of its files, one after another."""
    digest = hashlib.sha256()
    for path in trace_files(Path(trace.path)):
        try:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        except OSError as error:
            raise LoadError(f"cannot read {printable(str(path))}: {error.strerror}") from error
    return digest.hexdigest()
