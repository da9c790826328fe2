"""Messages between two routers, over a WebSocket."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Self, TypeVar

import aiohttp
from aiohttp import web

from router.core import messages
from router.net.admin.logs import log
from router.net.control.client import MAX_MESSAGE_BYTES

T = TypeVar("T")

PROBES_PATH = "/dlb/probes"
PEERS_PATH = "/dlb/peers"
REDIAL_S = 0.25

_MAX_QUEUED = 64
_HEARTBEAT_S = 20.0


class Channel:
    """Sending never waits. If the other end stops reading, the oldest messages are dropped."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse | web.WebSocketResponse) -> None:
        self._socket = socket
        self._queue: deque[bytes] = deque(maxlen=_MAX_QUEUED)
        self._queued = asyncio.Event()

    def __enter__(self) -> Self:
        self._writer = asyncio.create_task(self._write())
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.cancel()

    def send(self, data: bytes) -> None:
        self._queue.append(data)
        self._queued.set()

    async def frames(self) -> AsyncIterator[bytes]:
        """Every message, unread, until the connection ends."""
        async for frame in self._socket:
            if frame.type is aiohttp.WSMsgType.BINARY:
                yield frame.data

    async def receive(self, kind: type[T]) -> AsyncIterator[T]:
        """Every sound message until the connection ends."""
        async for data in self.frames():
            if message := if_sound(data, kind):
                yield message

    async def _write(self) -> None:
        with suppress(ConnectionError):  # The reader sees it too.
            while await self._queued.wait():
                self._queued.clear()
                while self._queue:
                    await self._socket.send_bytes(self._queue.popleft())


def if_sound(data: bytes, kind: type[T]) -> T | None:
    """Any other message is logged, and does no harm."""
    try:
        return messages.decode(data, kind)
    except messages.BadMessage as error:
        log.warning("bad message ignored", cause=str(error))
        return None


async def accept(request: web.BaseRequest) -> web.WebSocketResponse:
    socket = web.WebSocketResponse(max_msg_size=MAX_MESSAGE_BYTES, compress=False, heartbeat=_HEARTBEAT_S)
    await socket.prepare(request)
    return socket
