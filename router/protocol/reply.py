"""Follows a reply's bytes, however they are cut or compressed, and says what to pass on.

A stream opens with events that hold no token: a role, `response.created`, `message_start`. The parser holds
them back, since a client that has not seen them can be given another server's reply instead. Comments, which
keep the connection alive, go ahead. From the first token on, the stream is passed on in whole lines, so that
if it breaks an error event can follow and still be read. Few of those lines are decoded: only ones with a
telling word.
"""

import zlib

from router.protocol.events import Event, Usage, read_event

MAX_READ_BYTES = 16 << 20  # A longer line or document is passed on unread.
MAX_HELD_BYTES = 1 << 20  # A longer opening is let go.
CODINGS = (b"gzip", b"x-gzip", b"deflate")
ANY_ZLIB_HEADER = 32 + zlib.MAX_WBITS

_NO_USAGE = Usage()
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class ReplyParser:
    """What is known of a reply so far. `Document` and `Stream` find it."""

    def __init__(self, *, compressed: bool) -> None:
        self._inflater = zlib.decompressobj(ANY_ZLIB_HEADER) if compressed else None
        self._parts: list[bytes] = []  # Of the line, or the document, that has yet to end.
        self._size = 0
        self._held = bytearray()
        self.id = ""
        self.usage = _NO_USAGE
        self.error_status = 0  # The HTTP status that a failure inside the reply stands for.
        self.error_message = ""
        self.tokens = 0  # The events that had one, which is an estimate of the reply's length.
        self.finished = False  # The stream's last event has gone by.
        self.holding = False  # What `feed` returns is no part of the reply, and can be followed by another's.
        self.damaged = False  # It cannot be decompressed.

    def let_go(self) -> bytes:
        """Stops holding, and returns what was held."""
        self.holding, held = False, bytes(self._held)
        self._held.clear()
        return held

    def _note(self, event: Event) -> None:
        if not self.id and isinstance(event.id, str):
            self.id = event.id
        if event.usage:
            self.usage = event.counted(self.usage)
        if isinstance(inner := event.response or event.message, Event):
            self._note(inner)
        if not self.error_status and (status := event.error_status()):
            self.error_status, self.error_message = status, event.error_message()

    def _inflate(self, data: bytes) -> bytes:
        """A server may make a gzip member of each event."""
        parts, room = [], MAX_READ_BYTES
        while data and self._inflater and not self.damaged:
            if self._inflater.eof:
                self._inflater = zlib.decompressobj(ANY_ZLIB_HEADER)
            try:
                parts.append(self._inflater.decompress(data, room + 1))
            except zlib.error:
                room = -1
            else:
                data, room = self._inflater.unused_data, room - len(parts[-1])
            self.damaged = room < 0
        return b"".join(parts)


class Document(ReplyParser):
    """Any reply but a stream. It is passed on as it came, and a copy is read if it is a JSON object."""

    def __init__(self, *, compressed: bool, limit: int = MAX_READ_BYTES) -> None:
        super().__init__(compressed=compressed)
        self._limit = limit

    def feed(self, data: bytes) -> bytes:
        if self._size <= self._limit:
            text = self._inflate(data) if self._inflater else data
            self._parts.append(text)
            is_audio_or_the_like = not self._size and text.lstrip()[:1] not in b"{"
            self._size += self._limit + 1 if is_audio_or_the_like else len(text)
            if self._size > self._limit:
                self._parts.clear()
        return data

    def end(self) -> bytes:
        if event := read_event(b"".join(self._parts)):
            self._note(event)
        self._parts.clear()
        return b""


class Stream(ReplyParser):
    """Server-sent events. They are passed on decompressed."""

    def __init__(self, *, compressed: bool, hold: bool) -> None:
        super().__init__(compressed=compressed)
        self.holding = hold
        self._data = bytearray()  # The lines so far of an event that spans several.
        self._named_error = False
        self._in_event = self._after_cr = self._was_aside = False
        self._skims = False  # A token has come, and the last line ended an event.

    def feed(self, data: bytes) -> bytes:
        """Takes the next bytes, and returns those to pass on now."""
        if self._inflater:
            data = self._inflate(data)
        if not data:
            return data
        if self._skims:
            text = data.decode("latin-1")  # A string is searched in half the time.
            is_one_line_of_data = text[0] == "d" and text[text.find("\n") :] == "\n\n"  # As most are.
            events = 1 if is_one_line_of_data else _plain_events(text)
            if events and not _is_telling(text):
                self.tokens += events
                return data
        cut = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        self._size = len(data) - cut if cut else self._size + len(data)
        if self._size > MAX_READ_BYTES:
            cut, self._size, self.holding = len(data), 0, False
        if not cut:
            self._parts.append(data)
            self._skims = False
            return b""
        lines, self._parts = b"".join([*self._parts, data[:cut]]), [data[cut:]]
        return self._read(lines)

    def end(self) -> bytes:
        """The connection has ended well. Returns what is left, such as a last line with no line break."""
        rest = self._read(b"".join(self._parts))
        self._parts.clear()
        return rest

    def _read(self, lines: bytes) -> bytes:
        asides: list[bytes] = []
        opening: list[bytes] = []
        for line in lines.splitlines(keepends=True):
            if not (self._after_cr and line == b"\n"):  # If so, it is the second half of a line's end.
                self._was_aside = self._read_line(line.rstrip(b"\r\n"))
            self._after_cr = line.endswith(b"\r")
            (asides if self._was_aside else opening).append(line)
        self._skims = bool(self.tokens) and not (self._in_event or self._after_cr or self._size)
        if self.holding and len(self._held) + len(lines) <= MAX_HELD_BYTES:
            self._held += b"".join(opening)
            return b"".join(asides)
        return self.let_go() + lines

    def _read_line(self, line: bytes) -> bool:
        """Returns whether it is an aside: a comment between two events, or an empty line after one."""
        name, _, value = line.removeprefix(_BYTE_ORDER_MARK).partition(b":")
        if not name and not self._in_event:
            return bool(line) or self._was_aside
        self._in_event = bool(line)
        if name == b"event":
            self._named_error = value.strip() == b"error"
        elif name == b"data" and (self._data or not self._take(value.strip(), is_whole=False)):
            self._data += value + b"\n"
        if self._data and (not line or len(self._data) > MAX_READ_BYTES):
            self._take(bytes(self._data).strip(), is_whole=True)
            self._data.clear()
        self._named_error &= bool(line)
        return False

    def _take(self, data: bytes, *, is_whole: bool) -> bool:
        """False if it may be only the first of an event's lines. Some servers put no empty line after one."""
        if data == b"[DONE]":
            self.finished, self.holding = True, False
            return True
        looks_whole = is_whole or data.endswith(b"}")
        if looks_whole and self.tokens and not self._named_error and not _is_telling(data.decode("latin-1")):
            self.tokens += 1
            return True
        event = read_event(data) if looks_whole else None
        if event is None and not (is_whole and data):
            return is_whole
        event = event or Event()
        if self._named_error and not event.error:
            event.error = {"type": event.type}
        self._note(event)
        self.tokens += event.is_token
        self.finished |= event.is_last
        ends_choice = any(choice.finish_reason for choice in event.choices or ())
        self.holding &= not (self.tokens or self.error_status or self.finished or ends_choice)
        return True


def _plain_events(text: str) -> int:
    """How many events it has, if it has whole ones and no comment."""
    ending = "\n\n" if text.endswith("\n\n") else "\r\n\r\n" if text.endswith("\r\n\r\n") else ""
    return text.count(ending) if ending and text[0] != ":" and "\n:" not in text else 0


def _is_telling(text: str) -> bool:
    """Whether it may hold something other than tokens."""
    return (
        '_tokens"' in text
        or "error" in text
        or 'stop"' in text
        or 'length"' in text
        or '"abort"' in text
        or "[DONE]" in text
        or ('"response.' in text and ('.done"' in text or "complete" in text or "failed" in text))
    )
