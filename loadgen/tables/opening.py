"""A user's file as text, however it was encoded and compressed."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from loadgen.text import printable

CHUNK_CHARS = 1 << 16

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_STRANGERS = {
    b"PK\x03\x04": "this is a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"PAR1": "this is a Parquet file: save it as CSV or JSON lines",
    b"\x28\xb5\x2f\xfd": "this is compressed with zstd: unpack it, or use gzip",
    b"version https://git-lfs": "this is a Git LFS pointer, not the data: run git lfs pull",
}


class Broken(Exception):
    """What is wrong with a file, and on which line, if on any one."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line

    def within(self, file: str) -> str:
        place = f", line {self.line}" if self.line else ""
        return f"{file}{place}: {printable(str(self))}"


@contextlib.contextmanager
def text_of(path: Path) -> Iterator[IO[str]]:
    """Raises Broken if the file cannot be opened, or cannot be read on."""
    try:
        with _text(path) as text:
            yield text
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"its compression is damaged or cut short ({error})"
        raise Broken(f"cannot read it: {cause}") from error


@contextlib.contextmanager
def _text(path: Path) -> Iterator[IO[str]]:
    if path.exists() and not path.is_file():
        raise Broken("expected a file, not a folder or a pipe: it may be read more than once")
    with contextlib.ExitStack() as stack:
        data = stack.enter_context(path.open("rb"))
        for magic, codec in _COMPRESSIONS.items():
            if data.peek(8).startswith(magic):
                data = stack.enter_context(codec.open(data))
        head = data.peek(64)[:64]
        for magic, cause in _STRANGERS.items():
            if head.startswith(magic):
                raise Broken(cause)
        # Digits and known names decide everything, so text in some other encoding does no harm.
        yield stack.enter_context(io.TextIOWrapper(data, _encoding(head), errors="replace"))


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"
