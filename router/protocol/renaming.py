"""Changes the name of the model in a request's body, and no other byte."""

import json
import re
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec import Raw, Struct

from router.protocol.body import FORM_MODEL, UNREADABLE, mended

_DELIMITER = re.compile(rb"--[^\r\n]{1,70}?(?=[ \t]*\r\n)")
_OPENING = re.compile(rb"\{\s*(\})?")
_MAX_PART_HEAD = 1024
_MAX_FORM_MODELS = 64

_Edit = tuple[int, int, bytes]  # From, to, and what goes there.


class _Named(Struct, gc=False):
    model: Raw = Raw()


_decode = msgspec.json.Decoder(_Named).decode


def with_model(data: bytes, model: str) -> bytes:
    """For a body that has been read. It is copied once, or not at all if it names that model already."""
    if delimiter := _delimiter(data):
        return _edited(data, [*_form_edits(data, delimiter, model)])
    try:
        if (encoding := _encoding(data)) == "utf-8":
            return _edited(data, _json_edits(data, model))
        narrow = data.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
        narrow = _edited(narrow, _json_edits(narrow, model))
        return narrow.decode(errors="surrogatepass").encode(encoding, "surrogatepass")
    except (*UNREADABLE, RecursionError):  # It is empty, or was said to be a form, so it names no model.
        return data


def _edited(data: bytes, edits: list[_Edit]) -> bytes:
    view, done = memoryview(data), 0
    parts: list[bytes | memoryview] = []
    for start, end, new in edits:
        if view[start:end] != new:
            parts += view[done:start], new
            done = end
    return b"".join([*parts, view[done:]]) if parts else data


def _json_edits(data: bytes, model: str) -> list[_Edit]:
    """The decoder itself finds the name, so it is the one that was routed by: the last at the top level."""
    try:
        old = _decode(data).model
    except UNREADABLE:
        old = _decode(data := mended(data)).model
    new = msgspec.json.encode(model)
    if old:
        start = _address(old) - _address(data)  # A `Raw` is a view of what was decoded.
        return [(start, start + len(old), new)]
    opening = _OPENING.search(data)
    assert opening
    start = opening.start() + 1
    return [(start, start, b'"model":%b%b' % (new, b"" if opening[1] else b","))]


def _address(data: bytes | Raw) -> int:
    address: int = np.frombuffer(data, np.uint8).__array_interface__["data"][0]
    return address


def _encoding(data: bytes) -> str:
    """With its byte order, so that a byte-order mark stays as it is."""
    encoding = json.detect_encoding(data).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return f"{encoding}-{'le' if data[0] == 0xFF else 'be'}"
    return encoding


def _delimiter(data: bytes) -> bytes:
    """The line that parts a form's fields. No line of JSON begins with two hyphens."""
    start = 0 if data.startswith(b"--") else data.find(b"\r\n--") + 2
    found = _DELIMITER.match(data, start)
    return found[0] if found else b""


def _form_edits(data: bytes, delimiter: bytes, model: str) -> Iterator[_Edit]:
    """Servers differ on which of repeated fields they take. What only looks like one, in a file, is none."""
    for _, found in zip(range(_MAX_FORM_MODELS), FORM_MODEL.finditer(data), strict=False):
        part = data.rfind(delimiter, max(found.start() - _MAX_PART_HEAD, 0), found.start())
        if part >= 0 and b"\r\n\r\n" not in data[part : found.start()]:
            yield *found.span(1), model.encode()
