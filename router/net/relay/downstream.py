"""The client's side of a relayed reply.

The reply is bytes already, so it is written straight to the socket: its head with its first chunk, and the
rest from the upstream's callback. aiohttp is handed a response that has nothing left to send.
"""

from collections.abc import Iterable
from http import HTTPStatus

import msgspec
from aiohttp import HttpVersion11, web

from router.net.relay.headers import REQUEST_ID
from router.protocol.refusal import Refusal

_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}
_BODILESS = (204, 304)


class Downstream(web.StreamResponse):
    def __init__(self, request: web.BaseRequest) -> None:
        super().__init__()
        self.path = request.path
        self.has_begun = self._in_chunks = False
        self._request, self._transport, self._client = request, request.transport, request.protocol
        self._modern = request.version >= HttpVersion11
        self.closes = not (self._modern and request.keep_alive)  # The connection, after this reply.

    @property
    def is_full(self) -> bool:
        return self._client.writing_paused

    def begin(self, status: int, lines: bytes, length: int | None, first: bytes) -> None:
        if status in _BODILESS:
            framing = b""
        elif length is not None:
            framing = b"content-length: %d\r\n" % length
        else:
            self._in_chunks = self._modern
            framing = b"transfer-encoding: chunked\r\n" if self._modern else b""
        opening = _STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status
        closing = b"Connection: close\r\n\r\n" if self.closes else b"\r\n"
        self.has_begun = True
        self._send(b"".join((opening, lines, framing, closing, self._framed(first))))

    def relay(self, data: bytes) -> None:
        if data:
            self._send(self._framed(data))

    def finish(self, last: bytes) -> None:
        if last or self._in_chunks:
            self._send(self._framed(last) + (b"0\r\n\r\n" if self._in_chunks else b""))

    def cut(self) -> None:
        """The only way left to say that a body is not whole."""
        if self._transport:
            self._transport.abort()

    async def wait_for_room(self) -> None:
        await self._request.writer.drain()

    def _framed(self, data: bytes) -> bytes:
        return b"%x\r\n%b\r\n" % (len(data), data) if data and self._in_chunks else data

    def _send(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)

    # What aiohttp asks of a response once the handler has returned it.

    @property
    def keep_alive(self) -> bool:
        return not self.closes

    async def prepare(self, request: web.BaseRequest) -> None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        if self.is_full:
            await self.wait_for_room()


def refusal_response(
    request: web.BaseRequest, refusal: Refusal, own: list[tuple[str, str]], *, closes: bool
) -> web.Response:
    """`own` is our own headers, with the request's id among them if it has one."""
    path, request_id = request.path, dict(own).get(REQUEST_ID, "")
    response = web.Response(
        status=refusal.status,
        headers=own + refusal.headers(path, request_id),
        body=refusal.body(path, request_id),
        content_type="application/json",
    )
    if closes or not request.content.is_eof():  # The rest of its body could be taken for the next request.
        response.force_close()
    return response


def json_response(value: object, own: Iterable[tuple[str, str]] = ()) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), headers=[*own], content_type="application/json")
