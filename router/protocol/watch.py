"""Watches a reply go by, for the few things that routing needs: a failure, the usage, a response's id.

A stream is passed on in whole lines. No client can use part of one, and so if the stream breaks, an error
event can follow at once and still be read. Few lines are decoded: only those that contain a telling word,
and then it is the structure that counts, so the word "error" in a model's text means nothing.
"""

import msgspec
from msgspec import Raw, Struct

from router.protocol.bounds import Count

_MAX_LINE_BYTES = 2**20  # A longer line is passed on in parts, unread.
_LAST_EVENTS = frozenset({"message_stop", "response.completed", "response.incomplete"})
_BAD_FINISHES = frozenset({"abort", "error"})


class _Details(Struct):
    cached_tokens: Count | None = None


class _Usage(Struct):
    """In the words of chat and completions, of `/v1/responses`, and of `/v1/messages`."""

    prompt_tokens: Count | None = None
    prompt_tokens_details: _Details | None = None
    input_tokens: Count | None = None
    input_tokens_details: _Details | None = None
    cache_read_input_tokens: Count | None = None
    cache_creation_input_tokens: Count | None = None
    completion_tokens: Count | None = None
    output_tokens: Count | None = None


class _Choice(Struct):
    finish_reason: str | None = None


class _Error(Struct):
    code: int | str | None = None


class _Event(Struct):
    id: str | int | None = None
    type: str | None = None
    error: _Error | str | None = None
    choices: list[_Choice] | None = None
    usage: Raw = Raw()
    response: "_Event | str | None" = None
    message: "_Event | str | None" = None


_decode_event = msgspec.json.Decoder(_Event).decode
_decode_usage = msgspec.json.Decoder(_Usage).decode
_UNREADABLE = (ValueError, RecursionError)


class Watcher:
    def __init__(self, *, id_wanted: bool = False) -> None:
        self.error_status = 0  # The HTTP status that a failure inside the reply stands for.
        self.finished = False  # The stream's last event has gone by.
        self.prompt_tokens: int | None = None
        self.cached_tokens: int | None = None
        self.output_tokens: int | None = None
        self.id = ""
        self._id_wanted = id_wanted
        self._tail = b""

    def feed(self, data: bytes) -> bytes:
        """Takes the next bytes of an event stream, and returns those to pass on now."""
        if self._tail:
            data, self._tail = self._tail + data, b""
        if not data.endswith(b"\n"):
            cut = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
            if len(data) - cut <= _MAX_LINE_BYTES:
                data, self._tail = data[:cut], data[cut:]
        if self._id_wanted or _is_telling(data):
            self._read_lines(data)
        return data

    def flush(self) -> bytes:
        """The stream has ended well. Returns a last line that had no line break."""
        data, self._tail = self._tail, b""
        self._read_lines(data)
        return data

    def read(self, document: bytes) -> None:
        """Takes one event's data, or the whole of a reply that is not a stream."""
        try:
            self._note(_decode_event(document))
        except _UNREADABLE:
            return

    def _read_lines(self, data: bytes) -> None:
        for line in data.splitlines():
            if line.startswith(b"data:") and (self._id_wanted or _is_telling(line)):
                if line[5:].strip() == b"[DONE]":
                    self.finished = True
                else:
                    self.read(line[5:])

    def _note(self, event: _Event) -> None:
        if event.error or event.type in ("error", "response.failed"):
            code = event.error.code if isinstance(event.error, _Error) else None
            self.error_status = code if isinstance(code, int) and 400 <= code < 600 else 500
        for choice in event.choices or ():
            if choice.finish_reason in _BAD_FINISHES:
                self.error_status = self.error_status or 500
        self.finished = self.finished or event.type in _LAST_EVENTS
        if self._id_wanted and event.id:
            self.id, self._id_wanted = str(event.id), False
        for inner in (event.response, event.message):
            if isinstance(inner, _Event):
                self._note(inner)
        if event.usage:  # Last, since a server with odd counts must not hide the rest.
            self._count(_decode_usage(event.usage))

    def _count(self, usage: _Usage) -> None:
        self.output_tokens = usage.completion_tokens or usage.output_tokens or self.output_tokens
        tokens = usage.prompt_tokens or usage.input_tokens
        if tokens is None:
            return
        # Anthropic's count of the input leaves out what was cached.
        cached = usage.cache_read_input_tokens
        self.prompt_tokens = tokens + (cached or 0) + (usage.cache_creation_input_tokens or 0)
        details = usage.prompt_tokens_details or usage.input_tokens_details
        self.cached_tokens = details.cached_tokens if details else cached


def _is_telling(data: bytes) -> bool:
    text = data.decode("latin-1")  # Searching a string takes half as long, and this runs for every chunk.
    return (
        '_tokens"' in text
        or '"error"' in text
        or '"abort"' in text
        or "[DONE]" in text
        or '"message_stop"' in text
        or '"response.' in text
    )
