"""A listening port, on aiohttp's low-level server, without the defaults that would break a proxy."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from time import monotonic

from aiohttp import web

from router.config.address import Address
from router.config.document import ConfigError
from router.protocol.refusal import Refusal

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_IDLE_S = 650.0  # Longer than the balancers of the large clouds keep a connection.
_BACKLOG = 4096
_MAX_HEADER_BYTES = 32 * 1024
_TOO_SLOW = Refusal(408, "request_timeout", "The headers took too long to send.").body()


class _Connection(web.RequestHandler):
    """Knows since when it has been receiving a request's headers, which aiohttp does not time."""

    __slots__ = ("handling", "receiving_since")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.handling = False
        self.receiving_since: float | None = None
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if data and not self.handling and self.receiving_since is None:
            self.receiving_since = monotonic()
        super().data_received(data)


class Listener:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._server = web.Server(self._handle, handler_cancellation=True)
        self._socket: asyncio.Server | None = None

    @property
    def sending(self) -> bool:
        """Whether the end of some reply has yet to leave this process."""
        transports = (connection.transport for connection in self._server.connections)
        return any(transport and transport.get_write_buffer_size() for transport in transports)

    async def open(self, address: Address, tls: ssl.SSLContext | None) -> None:
        loop = asyncio.get_running_loop()

        def connection() -> _Connection:
            return _Connection(
                self._server,
                loop=loop,
                access_log=None,  # type: ignore[arg-type]
                keepalive_timeout=_IDLE_S,
                max_field_size=_MAX_HEADER_BYTES,
            )

        try:
            self._socket = await loop.create_server(
                connection, address.host, address.port, ssl=tls, backlog=_BACKLOG
            )
        except OSError as error:
            cause = (error.strerror or str(error)).rpartition(": ")[2]
            raise ConfigError(f"cannot listen on {address.authority}: {cause}") from None

    async def close(self, grace_s: float) -> None:
        if self._socket:
            self._socket.close()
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
