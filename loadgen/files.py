"""Makes the folders and the files in which results are kept."""

import itertools
import time
from pathlib import Path

import msgspec
from msgspec import Struct

from loadgen.plan import LoadError


def make_folder(parent: Path) -> Path:
    """A new folder, named for the time."""
    stamp = time.strftime("%Y-%m-%d-%H%M%S")
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = parent / (stamp if attempt == 1 else f"{stamp}-{attempt}")
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise LoadError(f"cannot make a folder in {parent}: {error.strerror}") from error
    return folder


def pretty_json(value: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def write_json(path: Path, value: Struct) -> None:
    write_whole(path, pretty_json(value))


def write_whole(path: Path, content: bytes) -> None:
    """Leaves the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.part")
    draft.write_bytes(content)
    draft.replace(path)
