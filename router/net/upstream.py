"""A small pooled HTTP/1.1 client, for requests and for the checks on servers.

aiohttp's own client doubles a proxy's CPU, mostly by passing each chunk through a queue and a task. Here
a reply's bytes go from the socket's callback straight to a sink, which writes them to the client. There is
no limit on connections and no time-out on a reply.
"""

import asyncio
import re
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import cast

import httptools

from router.config.address import Address
from router.net.pressure import is_own_shortage, patient_timeout

CONNECT_TIMEOUT_S = 3.0
HELD_BYTES = 256 * 1024  # Of a reply that nobody is reading yet.

_IDLE_S = 4.0  # vLLM closes an idle connection after five.
_STALE_WITHIN_S = 1.0
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class Unreachable(Exception):
    """No connection could be made, so nothing was sent."""


class Exhausted(Exception):
    """Nor could one be to anywhere else."""


class Reply:
    """A response as it arrives. Its body collects in `chunks` until a sink is attached."""

    def __init__(self, connection: "_Connection") -> None:
        self.status = 0
        self.headers: list[tuple[bytes, bytes]] = []  # With names in lower case.
        self.fields: dict[bytes, bytes] = {}
        self.chunks: list[bytes] = []
        self.received = 0
        self.complete = False
        self.paused = False
        self.dropped = False  # By this end.
        self.sink: Callable[[bytes], None] | None = None
        self._connection: _Connection | None = connection
        self._waiter: asyncio.Future[None] | None = None
        self._loop = connection.loop

    @property
    def ended(self) -> bool:
        """Whether nothing more will come, because it is complete or because it broke."""
        return self._connection is None

    @property
    def length(self) -> int | None:
        length = self.fields.get(b"content-length")
        return int(length) if length else None

    @property
    def framed(self) -> bool:
        """Whether it marks its own end. If not, a cut looks just like one."""
        return b"content-length" in self.fields or b"transfer-encoding" in self.fields

    def take(self) -> bytes:
        data = b"".join(self.chunks)
        self.chunks.clear()
        return data

    async def head(self) -> None:
        while not self.status and not self.ended:
            await self.progress()

    def progress(self) -> "asyncio.Future[None]":
        """Done when more has come. With a sink, only when the reply ends or is paused."""
        self._waiter = self._loop.create_future()
        return self._waiter

    def pause(self) -> None:
        if self._connection and not self.paused:
            self.paused = True
            self._connection.transport.pause_reading()
            self.wake()

    def resume(self) -> None:
        if self._connection and self.paused:
            self._connection.transport.resume_reading()
        self.paused = False

    def close(self) -> None:
        """Drops the connection unless the reply is complete, which tells the server to stop working."""
        if self._connection:
            self.dropped, self._connection.reply = True, None
            self._connection.transport.abort()
            self.detach()

    def detach(self) -> None:
        self._connection = None
        self.wake()

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, upstream: "Upstream") -> None:
        self.reply: Reply | None = None
        self.loop = asyncio.get_running_loop()  # Asking for it is a system call.
        self._upstream = upstream
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._reusable = False

    def send(self, head: bytes, body: bytes) -> Reply:
        self.reply = reply = Reply(self)
        self.transport.writelines((head, body))
        return reply

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # A host that vanishes sends no reset, and nothing else would ever end its streams.
        connected = transport.get_extra_info("socket")
        with suppress(OSError, AttributeError):
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE.items():
                connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def data_received(self, data: bytes) -> None:
        reply = self.reply
        if reply is None or self._parser is None:
            self.transport.abort()
            return
        reply.received += len(data)
        try:
            self._parser.feed_data(data)
            sound = bool(reply.status) or reply.received <= HELD_BYTES
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            sound = False
        if reply.sink is None:
            if reply.received > 2 * HELD_BYTES:
                reply.pause()
            reply.wake()
        elif reply.chunks:
            reply.sink(reply.take())
        if not sound:
            reply.close()
        elif reply.complete and not reply.ended:
            self._finish(reply)

    def connection_lost(self, error: Exception | None) -> None:
        self._upstream.idle.pop(self, None)
        self._parser = None  # It refers back to us.
        if reply := self.reply:
            self.reply = None
            reply.complete = error is None and bool(reply.status) and not reply.framed
            reply.detach()

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.reply and not self.reply.status:  # Trailers are dropped.
            name = name.lower()
            self.reply.headers.append(
                (name, self._upstream.relative(value) if name == b"location" else value)
            )

    def on_headers_complete(self) -> None:
        assert self.reply and self._parser
        status = self._parser.get_status_code()
        self._reusable = self._parser.should_keep_alive() and not self.reply.status
        if status < 200:
            self.reply.headers.clear()
        elif not self.reply.status:
            self.reply.status, self.reply.fields = status, dict(self.reply.headers)

    def on_body(self, data: bytes) -> None:
        if self.reply and not self.reply.complete:
            self.reply.chunks.append(data)

    def on_message_complete(self) -> None:
        if self.reply and self.reply.status:
            self.reply.complete = True

    def _finish(self, reply: Reply) -> None:
        reply.resume()
        reply.detach()
        self.reply = None
        # A server may answer before it has read the whole request, and the rest would start the next.
        if self._reusable and not self.transport.get_write_buffer_size() and not self._upstream.retired:
            self._upstream.idle[self] = monotonic()
        else:
            self.transport.abort()


class Upstream:
    """The connections to one address."""

    def __init__(self, address: Address, tls: ssl.SSLContext) -> None:
        self.address = address
        self.idle: dict[_Connection, float] = {}
        self.retired = False
        self._made = 0  # Connections.
        self._tls = tls if address.scheme == "https" else None
        self._prefix = address.prefix.encode()
        self._host = address.host_header.encode()

    def head(self, method: bytes, target: bytes, headers: bytes, length: int) -> bytes:
        return b"%b %b%b HTTP/1.1\r\nhost: %b\r\ncontent-length: %d\r\n%b\r\n" % (
            method,
            self._prefix,
            target,
            self._host,
            length,
            headers,
        )

    def relative(self, location: bytes) -> bytes:
        """A redirect to the upstream itself would show its address, and lead the client around the router."""
        return re.sub(rb"^https?://%b(?=/\w)" % re.escape(self._host + self._prefix), b"", location)

    async def send(
        self, head: bytes, body: bytes, sent: Callable[[Reply], None], *, harmless: bool = False
    ) -> Reply:
        """Returns once its head has come back, or the connection has broken. `sent` may close the reply.

        A `harmless` request is sent again however late a reused connection is found to have been closed.
        """
        while self.idle:
            connection, _ = self.idle.popitem()
            if connection.transport.is_closing():
                continue
            sent_at = monotonic()
            sent(reply := connection.send(head, body))
            await reply.head()
            # A connection that the server closed just as it was reused is nobody's failure.
            if reply.received or reply.dropped or (monotonic() - sent_at > _STALE_WITHIN_S and not harmless):
                return reply
            break
        sent(reply := (await self._connect()).send(head, body))
        await reply.head()
        return reply

    def close_idle(self) -> None:
        now = monotonic()
        for connection in [c for c, since in self.idle.items() if self.retired or now - since >= _IDLE_S]:
            del self.idle[connection]
            connection.transport.close()

    def retire(self) -> None:
        """Closes the idle connections now, and the others as their replies end."""
        self.retired = True
        self.close_idle()

    async def _connect(self) -> _Connection:
        """A time-out while other connections are being made is only the backlog of our own burst."""
        while True:
            made = self._made
            try:
                return await self._try_to_connect()
            except OSError as error:
                if is_own_shortage(error):
                    raise Exhausted from error
                if not isinstance(error, TimeoutError) or self._made == made:
                    raise Unreachable(str(error) or "timed out") from error

    async def _try_to_connect(self) -> _Connection:
        address = self.address
        async with patient_timeout(CONNECT_TIMEOUT_S):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: _Connection(self),
                address.host,
                address.port,
                ssl=self._tls,
                server_hostname=(address.tls_name or address.host) if self._tls else None,
            )
        if connection.transport.is_closing():
            raise Unreachable("closed at once")
        self._made += 1
        return connection
