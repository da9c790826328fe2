"""From a connection's bytes to an HTTP response, with no I/O. httptools calls the `on_` methods."""

import zlib
from collections.abc import Callable

import httptools

MAX_HEAD_BYTES = 1 << 17

_GZIP_OR_DEFLATE = zlib.MAX_WBITS | 32


class Response:
    def __init__(self) -> None:
        self.status: int | None = None  # Until the whole head has come.
        self.is_complete = False
        self.keeps_alive = False
        self._headers: dict[bytes, bytes] = {}
        self._head_bytes = 0
        self._parts: list[bytes] = []
        self._decompress: Callable[[bytes], bytes] | None = None
        self.on_body = self._parts.append
        self._parser = httptools.HttpResponseParser(self)

    def header(self, name: bytes) -> str:
        return self._headers.get(name, b"").decode(errors="replace").strip()

    def feed(self, data: bytes) -> bytes:
        """Returns what these bytes add to the body. Raises ConnectionError if it is broken or cut short."""
        if not data:
            self._end()
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.keeps_alive = False
            if not self.is_complete:
                raise ConnectionError(f"the reply is not valid HTTP: {error}") from error
        if self.status is None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                raise ConnectionError("the reply's headers are over 128 KiB long")
        part = b"".join(self._parts)
        self._parts.clear()
        try:
            return self._decompress(part) if self._decompress else part
        except zlib.error as error:
            raise ConnectionError(f"the reply's compression is damaged: {error}") from error

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:  # The real reply is yet to come.
            self._headers.clear()
            return
        self.status = status
        if self.header(b"content-encoding").lower() in ("gzip", "deflate"):
            self._decompress = zlib.decompressobj(_GZIP_OR_DEFLATE).decompress

    def on_message_complete(self) -> None:
        self.is_complete = self.status is not None
        self.keeps_alive = self.is_complete and self._parser.should_keep_alive()

    def _end(self) -> None:
        if self.status is None:
            raise ConnectionError("the server closed the connection without a reply")
        if b"content-length" in self._headers or b"transfer-encoding" in self._headers:
            raise ConnectionError("the server closed the connection before the end of its reply")
        self.is_complete = True
