"""Sends one chat request, and fills in its record."""

import errno
from collections.abc import Callable
from urllib.parse import quote, urlsplit

from loadgen.access import usual_headers
from loadgen.connection import Pool
from loadgen.messages import CUT_OFF, NOT_SENT
from loadgen.plan import base_url
from loadgen.records import Record
from loadgen.response import Response
from loadgen.stream import Failure, Reply, error_message
from loadgen.text import printable

MAX_ERROR_BYTES = 1 << 16
MAX_WHOLE_BYTES = 1 << 24
MAX_HEADER_CHARS = 200
OUTLASTED = CUT_OFF, "still running when the run ended"

_NOTED_HEADERS = b"x-dlb-cell", b"x-request-id", b"x-dlb-affinity", b"x-dlb-priority", b"x-dlb-tenant"


class ChatClient:
    """Requests to one origin, any number at once."""

    def __init__(
        self, url: str, clock: Callable[[], float], is_over: Callable[[], bool] = lambda: False
    ) -> None:
        parts = urlsplit(base_url(url))
        path = quote(parts.path, safe="/%:;=+&$!*'()")
        self._request_line = f"POST {path}/v1/chat/completions HTTP/1.1\r\n"
        host = parts.netloc if parts.netloc.isascii() else parts.netloc.encode("idna").decode()
        self._headers = {"host": host, "content-type": "application/json", **usual_headers()}
        self._clock = clock
        self._is_over = is_over
        self._pool = Pool(parts)

    def send(self, body: bytes, headers: dict[str, str], record: Record) -> str:
        """Returns the reply's text, or raises Failure. The record keeps what was learned either way."""
        lines = "".join([f"{name}: {value}\r\n" for name, value in (self._headers | headers).items()])
        head = f"{self._request_line}{lines}content-length: {len(body)}\r\n\r\n"
        reading = _Reading(record, self._clock, self._is_over)
        try:
            self._ask(head.encode() + body, reading)
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):  # No fault of the server's.
                raise Failure(
                    NOT_SENT, "the generator may open no more connections: see ulimit -n"
                ) from error
            return reading.text(broken_by=str(error) or type(error).__name__)
        else:
            return reading.text()
        finally:
            _note_reply(reading.reply, record)

    def close(self) -> None:
        self._pool.close()

    def _ask(self, request: bytes, reading: "_Reading") -> None:
        connection = self._pool.take()
        try:
            connection.ask(request, reading.take)
        finally:
            if reading.response.keeps_alive:
                self._pool.keep(connection)
            else:
                connection.close()


class _Reading:
    """Of one response. A stream is timed as it comes, and any other body is gathered."""

    def __init__(self, record: Record, clock: Callable[[], float], is_over: Callable[[], bool]) -> None:
        self.response, self.reply = Response(), Reply()
        self._record, self._clock, self._is_over = record, clock, is_over
        self._gathered = bytearray()

    def take(self, data: bytes) -> bool:
        """True once no more is wanted."""
        response, record = self.response, self._record
        part = response.feed(data)
        if record.status is None and response.status is not None:
            self._note_head()
        if record.status == 200 and record.streamed:
            # A turn of the loop is long when thousands of streams are behind, so a timer would come too late.
            if self._is_over() and not self.reply.done:
                raise Failure(*OUTLASTED)
            if part:
                self.reply.feed(part, self._clock())
            return response.is_complete
        self._gathered += part
        limit = MAX_WHOLE_BYTES if record.status == 200 else MAX_ERROR_BYTES
        return response.is_complete or len(self._gathered) > limit

    def text(self, broken_by: str | None = None) -> str:
        """Of a reply that has ended. Raises Failure unless it is a success."""
        status, reply = self._record.status, self.reply
        if status not in (None, 200):
            raise Failure(f"http {status}", error_message(bytes(self._gathered)))
        if broken_by and not reply.done:
            raise Failure("cut stream" if status else "connection", broken_by)
        if len(self._gathered) > MAX_WHOLE_BYTES:
            raise Failure("bad reply", "the reply is over 16 MiB long")
        if not self._record.streamed:
            reply.take_whole(bytes(self._gathered))
        reply.end()
        return reply.text

    def _note_head(self) -> None:
        response, record = self.response, self._record
        record.status = response.status
        record.cell, record.request_id, record.affinity, record.priority, record.tenant = [
            printable(response.header(name)[:MAX_HEADER_CHARS]) for name in _NOTED_HEADERS
        ]
        kind = response.header(b"content-type").lower()
        if record.status == 200 and record.streamed and ("json" in kind or "html" in kind):
            raise Failure("bad reply", f"expected an event stream, and got {kind}")


def _note_reply(reply: Reply, record: Record) -> None:
    if reply.first_token_s is not None:
        record.ttft_s = reply.first_token_s - record.scheduled_s
    record.time_per_token_s = reply.time_per_token_s
    record.prompt_tokens = reply.usage.prompt_tokens
    record.output_tokens = reply.usage.completion_tokens
    if details := reply.usage.prompt_tokens_details:
        record.cached_tokens = details.cached_tokens
    record.emulated = reply.emulated
