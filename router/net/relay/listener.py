"""A listening port, on aiohttp's low-level server, without the defaults that would break a proxy."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from time import monotonic

from aiohttp import web
from aiohttp.http_exceptions import ContentEncodingError

from router.config.address import Address
from router.net.relay.accepting import Acceptor
from router.net.relay.downstream import refusal_response
from router.protocol.refusal import Refusal, unknown_coding

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_IDLE_S = 650.0  # Longer than the balancers of the large clouds keep a connection.
_MAX_HEADER_BYTES = 32 * 1024
_TOO_SLOW = Refusal(408, "request_timeout", "The headers took too long to send.").body()


class _Connection(web.RequestHandler):
    """Knows since when it has been receiving a request's headers, which aiohttp does not time."""

    __slots__ = ("handling", "receiving_since", "stuck_s", "unsent")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.handling = False
        self.receiving_since: float | None = None
        self.unsent, self.stuck_s = 0, 0.0
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if data and not self.handling and self.receiving_since is None:
            self.receiving_since = monotonic()
        super().data_received(data)

    def resume_writing(self) -> None:
        self.stuck_s = 0.0
        super().resume_writing()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp refuses a coding for which it has no library before any handler sees the request."""
        if isinstance(exc, ContentEncodingError):
            return refusal_response(request, unknown_coding(), [], closes=True)
        return super().handle_error(request, status, exc, message)


class Listener:
    def __init__(self, handler: Handler, tls: ssl.SSLContext | None) -> None:
        self._handler, self._tls, self._loop = handler, tls, asyncio.get_running_loop()
        self._server = web.Server(self._handle, handler_cancellation=True)
        self._acceptor = Acceptor(self.adopt)
        self._adopting: set[asyncio.Task[None]] = set()

    @property
    def connections(self) -> int:
        return len(self._server.connections) + len(self._adopting)

    @property
    def sending(self) -> bool:
        """Whether the end of some reply has yet to leave this process."""
        transports = (connection.transport for connection in self._server.connections)
        return any(transport and transport.get_write_buffer_size() for transport in transports)

    async def open(self, address: Address) -> None:
        await self._acceptor.listen(address)
        self._acceptor.set_accepting(True)

    def adopt(self, accepted: socket.socket) -> None:
        """Serves a connection, whichever process accepted it."""
        self._adopting.add(task := self._loop.create_task(self._adopt(accepted)))
        task.add_done_callback(self._adopting.discard)

    async def close(self, grace_s: float) -> None:
        self._acceptor.close()
        for task in self._adopting:
            task.cancel()
        self._server.pre_shutdown()
        await self._server.shutdown(grace_s)

    def drop_slow_senders(self, now: float, timeout_s: float) -> None:
        for connection in self._server.connections:
            assert isinstance(connection, _Connection)
            since = connection.receiving_since
            if since is not None and now - since > timeout_s and connection.transport:
                connection.transport.write(
                    b"HTTP/1.1 408 Request Timeout\r\nContent-Type: application/json\r\nConnection: close\r\n"
                    b"Content-Length: %d\r\n\r\n%b" % (len(_TOO_SLOW), _TOO_SLOW)
                )
                connection.force_close()

    def drop_stuck_readers(self, elapsed_s: float, timeout_s: float) -> None:
        """A client that reads nothing would hold its stream, and its server's memory, for ever."""
        for connection in self._server.connections:
            assert isinstance(connection, _Connection)
            if transport := connection.transport:
                before, connection.unsent = connection.unsent, transport.get_write_buffer_size()
                connection.stuck_s = (
                    connection.stuck_s + elapsed_s if 0 < before <= connection.unsent else 0.0
                )
                if connection.stuck_s > timeout_s:
                    transport.abort()

    async def _adopt(self, accepted: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(self._new_connection, accepted, ssl=self._tls)
        except OSError:  # As when a handshake fails.
            accepted.close()

    def _new_connection(self) -> _Connection:
        return _Connection(
            self._server,
            loop=self._loop,
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=_IDLE_S,
            max_field_size=_MAX_HEADER_BYTES,
        )

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, _Connection)
        connection.handling, connection.receiving_since = True, None
        try:
            return await self._handler(request)
        except ConnectionError:
            if connection.transport and not connection.transport.is_closing():
                raise
            return web.Response()  # The caller has gone, which aiohttp would log as our own crash.
        finally:
            connection.handling = not request.content.is_eof()  # aiohttp reads the rest, and then closes.
