"""Reads what routing needs from a request's body, and no more.

Validation is the engine's job, so anything that an engine might accept gets through: a field of a shape
not known here is taken as plain text. Nothing is copied or unescaped. The pieces of a prompt point into
the body, whose original bytes are what is forwarded.
"""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

import msgspec
from msgspec import Raw, Struct

from router.protocol.keys import Piece

BYTES_PER_TOKEN = 4
_MEDIA_TOKENS = 500
_MEDIA_FIELDS = frozenset(
    {"image_url", "image_embeds", "source", "input_audio", "audio_url", "video_url", "file", "file_data"}
)
# Clients move cache markers from turn to turn, and they are no part of the prompt.
_UNSPOKEN_FIELDS = frozenset({"type", "cache_control"})
# Some Anthropic clients open their system prompt with a block that differs on every request. vLLM drops it.
_BILLING_BLOCK = b'"x-anthropic-billing-header'
# A body with more values than this is not taken apart, since each would become an object in memory.
_MAX_VALUES = 200_000
_MAX_PART_DEPTH = 3
_MAX_DIGITS = 12
_BATCH = re.compile(rb'\[\s*["\[]')  # Of texts, or of lists of token ids.
FORM_MODEL = re.compile(rb';[ \t]*(?i:name)="?model"?\r\n(?:[^\r\n]+\r\n){0,4}\r\n([^\r\n]{0,1024})\r\n--')

# What Python's parser takes and a strict one does not, each with a stand-in of the same length.
_MENDS = (
    (
        re.compile(rb"\\u[dD](?:[89abAB]..(?!\\u[dD][c-fC-F])|[c-fC-F]..(?<!\\u[dD][89abAB].{8}))"),
        rb"\\ufffd",
    ),
    (re.compile(rb"NaN(?=\s*[,}\]])"), b"0  "),
    (re.compile(rb"Infinity(?=\s*[,}\]])"), b"0       "),
)

_ABSENT = Raw()
_LIST = ord("[")


class BadBody(ValueError):
    """No engine could read this body."""


class Body(Struct, frozen=True):
    model: str = ""
    salt: str = ""
    session: str = ""
    previous_response: str = ""
    prompt: tuple[Piece, ...] = ()
    max_tokens: int = 0
    background: bool = False  # It is answered at once, and run later.
    stream: bool = False
    choices: int = 1  # The replies that are written side by side: `n` for each prompt of a batch.
    service_tier: str = ""
    names_its_reply: bool = False  # vLLM lets a client choose its response's id.

    @property
    def tokens(self) -> int:
        return int(sum([piece.tokens for piece in self.prompt]))


class _Message(Struct, gc=False):
    role: Raw = _ABSENT
    content: Raw = _ABSENT
    tool_calls: Raw = _ABSENT
    arguments: Raw = _ABSENT
    output: Raw = _ABSENT


class _Fields(Struct, gc=False):
    model: Raw = _ABSENT
    cache_salt: Raw = _ABSENT
    prompt_cache_key: Raw = _ABSENT
    session_id: Raw = _ABSENT
    previous_response_id: Raw = _ABSENT
    max_tokens: Raw = _ABSENT
    max_completion_tokens: Raw = _ABSENT
    max_output_tokens: Raw = _ABSENT
    background: Raw = _ABSENT
    stream: Raw = _ABSENT
    n: Raw = _ABSENT
    service_tier: Raw = _ABSENT
    request_id: Raw = _ABSENT
    tools: Raw = _ABSENT
    system: Raw = _ABSENT
    instructions: Raw = _ABSENT
    prompt: Raw = _ABSENT
    input: Raw = _ABSENT
    query: Raw = _ABSENT
    documents: Raw = _ABSENT
    texts: Raw = _ABSENT
    text_1: Raw = _ABSENT
    text_2: Raw = _ABSENT


class _Usual(_Fields, gc=False):
    messages: list[_Message] = []


class _Unusual(_Fields, gc=False):
    messages: Raw = _ABSENT


_decode_usual = msgspec.json.Decoder(_Usual).decode
_decode_unusual = msgspec.json.Decoder(_Unusual).decode
_decode_messages = msgspec.json.Decoder(list[_Message]).decode
_decode_parts = msgspec.json.Decoder(list[dict[str, Raw]]).decode
_decode_list = msgspec.json.Decoder(list[Raw]).decode
_decode_string = msgspec.json.Decoder(str).decode
UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError)


def read_json(data: bytes) -> Body:
    try:
        if len(data) > 2 * _MAX_VALUES and data.count(b",") > _MAX_VALUES:
            return _body(_decode(data, _decode_unusual), (_text(data),))
        fields = _decode(data, _decode_either)
        return _body(fields, tuple(_prompt(fields)), _batch_size(fields.prompt))
    except RecursionError:
        raise BadBody("The body's JSON is nested too deeply.") from None


def read_form(data: bytes) -> Body:
    """A multipart upload, as the audio routes take. Only its model matters."""
    found = FORM_MODEL.search(data)
    model = found[1].decode(errors="replace") if found else ""
    return Body(model, prompt=(Piece(data, _MEDIA_TOKENS, divisible=False),))


def _decode(data: bytes, decode: Callable[[bytes], _Usual | _Unusual]) -> _Usual | _Unusual:
    try:
        return decode(data)
    except UNREADABLE:
        return _decode_leniently(data, decode)


def _decode_leniently(data: bytes, decode: Callable[[bytes], _Usual | _Unusual]) -> _Usual | _Unusual:
    if not (encoding := json.detect_encoding(data)).startswith("utf-8"):
        data = data.decode(encoding, errors="replace").encode()
    try:
        return decode(mended(data))
    except msgspec.ValidationError:
        raise BadBody("The body must be a JSON object.") from None
    except UNREADABLE:
        raise BadBody("The body is not valid JSON." if data else "The body is empty.") from None


def _decode_either(data: bytes) -> _Usual | _Unusual:
    try:
        return _decode_usual(data)
    except msgspec.ValidationError:
        return _decode_unusual(data)


def mended(data: bytes) -> bytes:
    """Engines use Python's parser, which also takes NaN, a byte-order mark and half a surrogate pair.

    Every value stays at its offset.
    """
    if data.startswith(codecs.BOM_UTF8):
        data = data.replace(codecs.BOM_UTF8, b"   ", 1)
    for pattern, stand_in in _MENDS:
        data = pattern.sub(stand_in, data, count=_MAX_VALUES)
    return data


def _body(fields: _Fields, prompt: tuple[Piece, ...], batch_size: int = 1) -> Body:
    session = _string(fields.prompt_cache_key) or _string(fields.session_id)
    previous = _string(fields.previous_response_id)
    limit = (
        _count(fields.max_completion_tokens) or _count(fields.max_tokens) or _count(fields.max_output_tokens)
    )
    modes = _is_true(fields.background), _is_true(fields.stream), batch_size * (_count(fields.n) or 1)
    model, salt, tier = _string(fields.model), _string(fields.cache_salt), _string(fields.service_tier)
    return Body(model, salt, session, previous, prompt, limit, *modes, tier, bool(_string(fields.request_id)))


def _batch_size(prompt: Raw) -> int:
    return len(_decode_list(prompt)) if prompt and _BATCH.match(prompt) else 1


def _is_true(raw: Raw) -> bool:
    return len(raw) == len("true") and bytes(raw) == b"true"


def _count(raw: Raw) -> int:
    return int(digits) if 0 < len(raw) <= _MAX_DIGITS and (digits := bytes(raw)).isdigit() else 0


def _string(raw: Raw) -> str:
    try:
        return _decode_string(raw) if raw else ""
    except UNREADABLE:
        return ""


def _prompt(fields: _Usual | _Unusual) -> Iterator[Piece]:
    """The prompt in the order in which chat templates lay it out."""
    if fields.tools:
        yield _text(fields.tools, ends_message=True)
    for preamble in (fields.system, fields.instructions):
        if preamble:
            yield from _content(preamble)
            yield _text(b"", ends_message=True)
    if isinstance(fields.messages, list):
        yield from _conversation(fields.messages)
    elif fields.messages:
        yield _text(fields.messages)
    for rest in (
        fields.prompt,
        fields.input,
        fields.query,
        fields.documents,
        fields.texts,
        fields.text_1,
        fields.text_2,
    ):
        if rest:
            yield from _input(rest)


def _conversation(messages: list[_Message]) -> Iterator[Piece]:
    for message in messages:
        content = message.content
        if content and memoryview(content)[0] == _LIST:
            yield from _content(content)
        elif content:
            yield Piece(content, len(content) / BYTES_PER_TOKEN)
        if call := message.tool_calls or message.arguments or message.output:
            yield from _content(call) if message.output else (_text(call),)
        yield Piece(message.role, len(message.role) / BYTES_PER_TOKEN, True)


def _input(raw: Raw) -> Iterator[Piece]:
    """Text, token ids, a batch of either, or the items of `/v1/responses`."""
    opening = bytes(memoryview(raw)[:64]).lstrip(b"[ \t\r\n")[:1]
    if opening == b"{":
        with suppress(*UNREADABLE):
            yield from _conversation(_decode_messages(raw))
            return
    if opening.isdigit():
        # An id and its comma take about six bytes. A count of commas would be exact, but would move
        # every checkpoint as the prompt grew.
        yield Piece(raw, len(raw) / 6)
    else:
        yield _text(raw)


def _content(raw: Raw, depth: int = 0) -> Iterator[Piece]:
    """A string, or a list of parts. One text part gives the same pieces as the same text alone."""
    parts = None
    if memoryview(raw)[0] == _LIST and depth < _MAX_PART_DEPTH:
        with suppress(*UNREADABLE):
            parts = _decode_parts(raw)
    if parts is None:
        yield _text(raw)
        return
    for part in parts:
        if memoryview(part.get("text", b""))[: len(_BILLING_BLOCK)] == _BILLING_BLOCK:
            continue
        for name, value in part.items():
            if name in _MEDIA_FIELDS:
                yield Piece(value, _MEDIA_TOKENS, divisible=False)
            elif name == "content":
                yield from _content(value, depth + 1)
            elif name not in _UNSPOKEN_FIELDS:
                yield _text(value)


def _text(data: Raw | bytes, *, ends_message: bool = False) -> Piece:
    return Piece(data, len(data) / BYTES_PER_TOKEN, ends_message)
