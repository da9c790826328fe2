"""A TCP relay that behaves like a long wire.

Whatever one end does (sending, closing, resetting) the other end sees half a round trip later, in order.
While the wire is cut nothing gets through and neither end is told, and afterwards what was held arrives, as
TCP's retransmissions would bring it. Bandwidth, loss and the handshake's extra round trip are not modelled.
"""

import asyncio
import enum
import socket
import struct
import time
from collections import deque
from contextlib import suppress
from typing import cast

from testbed.fleet.ports import HOST

WINDOW_BYTES = 4 << 20  # The most under way in one direction of a connection, like TCP's window.
_TICK_S = 0.001  # Timers have this resolution. Rounding to the nearest tick keeps the mean delay true.
_LINGER_NEVER = struct.pack("ii", 1, 0)


class _Signal(enum.Enum):
    CLOSE = enum.auto()
    RESET = enum.auto()


class Wire:
    """The path between two cells, which all their connections share."""

    def __init__(self, rtt_s: float) -> None:
        self.one_way_s = rtt_s / 2
        self.is_cut = False
        self.stalled: set[_End] = set()

    async def listen(self, port: int, far_port: int, far_host: str = HOST) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        return await loop.create_server(lambda: _Caller(self, far_host, far_port), HOST, port, backlog=4096)

    def cut(self) -> None:
        self.is_cut = True

    def restore(self) -> None:
        self.is_cut = False
        while self.stalled:
            self.stalled.pop().resume()


class _End(asyncio.Protocol):
    """One socket of a relayed connection, with what is on its way to that socket."""

    other: "_End"

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._transport: asyncio.Transport | None = None
        self._inbound: deque[tuple[float, bytes | _Signal]] = deque()
        self._inbound_bytes = 0
        self._timer: asyncio.TimerHandle | None = None
        self._is_full = False
        self._is_lost = False
        self._has_closed = False
        self._was_told_of_close = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._deliver()

    def data_received(self, data: bytes) -> None:
        self.other._post(data)

    def eof_received(self) -> bool:
        self._has_closed = True
        self.other._post(_Signal.CLOSE)
        return not self._was_told_of_close  # Stay half open while the other end may still send.

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost = True
        self._inbound.clear()
        self._wire.stalled.discard(self)
        if not (self._has_closed and self._was_told_of_close):
            self.other._post(_Signal.RESET)

    def pause_writing(self) -> None:
        self._is_full = True
        self._throttle()

    def resume_writing(self) -> None:
        self._is_full = False
        self._throttle()

    def resume(self) -> None:
        self._schedule(self._wire.one_way_s)

    def _post(self, item: bytes | _Signal) -> None:
        if self._is_lost:
            return
        self._inbound.append((time.monotonic() + self._wire.one_way_s, item))
        if isinstance(item, bytes):
            self._inbound_bytes += len(item)
            self._throttle()
        if len(self._inbound) == 1:
            self._deliver()

    def _schedule(self, delay_s: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(max(delay_s, _TICK_S), self._deliver)

    def _deliver(self) -> None:
        if self._transport is None or self._transport.is_closing():
            return
        if self._wire.is_cut:
            self._wire.stalled.add(self)
            return
        now = time.monotonic()
        while self._inbound and self._inbound[0][0] <= now + _TICK_S / 2 and not self._transport.is_closing():
            self._apply(self._transport, self._inbound.popleft()[1])
        self._throttle()
        if self._inbound:
            self._schedule(self._inbound[0][0] - now)

    def _apply(self, transport: asyncio.Transport, item: bytes | _Signal) -> None:
        if isinstance(item, bytes):
            self._inbound_bytes -= len(item)
            transport.write(item)
        elif item is _Signal.RESET:
            with suppress(OSError):
                endpoint = transport.get_extra_info("socket")
                endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_NEVER)
            transport.abort()
        else:
            self._was_told_of_close = True
            if self._has_closed:
                transport.close()
            else:
                transport.write_eof()

    def _throttle(self) -> None:
        """Reads from the other end only while there is room on the way to this one."""
        source = self.other._transport
        if source is None or source.is_closing() or self.other._has_closed:
            return
        if self._is_full or self._inbound_bytes > WINDOW_BYTES:
            source.pause_reading()
        else:
            source.resume_reading()


class _Caller(_End):
    """The end that connected to the relay. It dials the far end as soon as the wire allows."""

    def __init__(self, wire: Wire, far_host: str, far_port: int) -> None:
        super().__init__(wire)
        self._far = far_host, far_port
        self._dialling: asyncio.Task[None] | None = None
        self.other = _End(wire)
        self.other.other = self

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if not self._wire.is_cut:
            self.resume()

    def eof_received(self) -> bool:
        # A caller that gives up during a cut never had a connection, so the far end must not hear of it.
        return self._dialling is not None and super().eof_received()

    def resume(self) -> None:
        if self._dialling is None:
            self._dialling = asyncio.create_task(self._dial())
        else:
            super().resume()

    async def _dial(self) -> None:
        try:
            await asyncio.get_running_loop().create_connection(lambda: self.other, *self._far)
        except OSError as error:
            self.other.connection_lost(error)
