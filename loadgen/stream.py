"""Reads a chat completion, streamed or whole: its text, its timing, and whether it really succeeded."""

from typing import Any

import msgspec
from msgspec import Struct

from loadgen.text import printable

MAX_LINE_BYTES = 1 << 20
MAX_DETAIL_CHARS = 300
MAX_COUNT = 10**12

_UNREADABLE = msgspec.DecodeError, UnicodeError, RecursionError


class Failure(Exception):
    """A request that failed. Requests are grouped by `cause`, and `detail` is what was said."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(cause)
        self.cause = cause
        self.detail = printable(detail[:MAX_DETAIL_CHARS]).strip()


class _Message(Struct):
    content: str | None = None


class _Choice(Struct):
    delta: dict[str, Any] | None = None
    message: _Message | None = None
    finish_reason: str | None = None


class _PromptDetails(Struct):
    cached_tokens: int | None = None

    def __post_init__(self) -> None:
        self.cached_tokens = _count(self.cached_tokens)


class Usage(Struct):
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    prompt_tokens_details: _PromptDetails | None = None

    def __post_init__(self) -> None:
        self.prompt_tokens = _count(self.prompt_tokens)
        self.completion_tokens = _count(self.completion_tokens)


class _Chunk(Struct):
    choices: list[_Choice] | None = None
    usage: Usage | None = None
    system_fingerprint: str | None = None
    error: Any = None


_decode_chunk = msgspec.json.Decoder(_Chunk).decode


class Reply:
    """Takes the body's bytes, split anywhere, with the time at which they came."""

    def __init__(self) -> None:
        self.usage = Usage()
        self.emulated = False
        self.first_token_s: float | None = None
        self.done = False
        self._last_token_s = 0.0
        self._chunks_with_text = 0
        self._finished = False
        self._parts: list[str] = []
        self._pending = b""

    @property
    def text(self) -> str:
        return "".join(self._parts)

    @property
    def time_per_token_s(self) -> float | None:
        tokens = self.usage.completion_tokens or self._chunks_with_text
        if self.first_token_s is None or tokens < 2:
            return None
        return (self._last_token_s - self.first_token_s) / (tokens - 1)

    def feed(self, data: bytes, now_s: float) -> None:
        lines = (self._pending + data).splitlines()  # Bytes, as text has more line ends than a stream has.
        self._pending = lines.pop() if lines and not data.endswith((b"\n", b"\r")) else b""
        for line in lines:
            if line.startswith(b"data:") and (payload := line[5:].strip()):
                self._read_event(payload, now_s)
        if len(self._pending) > MAX_LINE_BYTES:
            raise Failure("bad reply", "a line of the stream is over 1 MiB long")

    def take_whole(self, body: bytes) -> None:
        """It does not show when its tokens were made."""
        choices = self._read_chunk(body)
        if not choices:
            raise Failure("bad reply", "the reply has no choices")
        self._parts = [choice.message.content or "" for choice in choices if choice.message]
        self.done = True

    def end(self) -> None:
        """The body has ended. Some servers send no `[DONE]`, so a finish reason is enough."""
        if not (self.done or self._finished):
            raise Failure("cut stream", "the stream ended with neither a finish reason nor [DONE]")

    def _read_event(self, payload: bytes, now_s: float) -> None:
        if payload == b"[DONE]":
            self.done = True
            return
        for choice in self._read_chunk(payload):
            content = choice.delta.get("content") if choice.delta else None
            if content or _has_token(choice.delta or {}):
                if self.first_token_s is None:
                    self.first_token_s = now_s
                self._chunks_with_text += 1
                if isinstance(content, str):
                    self._parts.append(content)
            self._last_token_s = now_s

    def _read_chunk(self, payload: bytes) -> list[_Choice]:
        try:
            chunk = _decode_chunk(payload)
        except _UNREADABLE as error:
            raise Failure("bad reply", str(error)) from error
        self.emulated |= chunk.system_fingerprint == "emulated"
        self.usage = chunk.usage or self.usage
        if chunk.error is not None:
            raise Failure("stream error", error_message(payload))
        for choice in chunk.choices or ():
            if choice.finish_reason in ("abort", "error"):
                raise Failure(
                    "aborted", f"the server ended the reply with finish_reason {choice.finish_reason}"
                )
            self._finished |= bool(choice.finish_reason)
        return chunk.choices or []


def _has_token(delta: dict[str, Any]) -> bool:
    """Content, reasoning or a tool call, as the routers and the agent have it."""
    return any(value for name, value in delta.items() if name not in ("role", "type"))


def _count(tokens: int | None) -> int | None:
    """One that cannot be, such as -1, is unknown. In `requests.csv` it would stop the whole report."""
    return tokens if tokens is None or 0 <= tokens <= MAX_COUNT else None


def error_message(body: bytes) -> str:
    """The message in an error's body, or the whole of a body that has another shape."""
    try:
        match msgspec.json.decode(body):
            case {"error": {"message": str(message)}} | {"error": str(message)} | {"message": str(message)}:
                return message
    except _UNREADABLE:
        pass
    return body.decode(errors="replace")
