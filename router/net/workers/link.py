"""Messages between two processes of one router, over a socket pair."""

import asyncio
import pickle
import socket
import struct
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any, NamedTuple, cast

from router.net.admin.logs import log

_LENGTH = struct.Struct("!I")


class Link(asyncio.Protocol):
    """Delivers in order, in the very callback that reads. Only our own code is at the other end."""

    def __init__(self, hear: Callable[[Any], None], closed: Callable[[], None]) -> None:
        self._hear, self._closed = hear, closed
        self._transport: asyncio.Transport | None = None
        self._unread = bytearray()

    @property
    def unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    async def open(self, end: socket.socket) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=end)

    def send(self, message: object) -> None:
        if self._transport and not self._transport.is_closing():
            data = pickle.dumps(message)
            self._transport.write(_LENGTH.pack(len(data)) + data)

    def close(self) -> None:
        if self._transport:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._closed()

    def data_received(self, data: bytes) -> None:
        unread = self._unread
        unread += data
        while len(unread) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(unread)[0]
            if len(unread) < end:
                return
            message = unread[_LENGTH.size : end]
            del unread[:end]
            try:
                self._hear(pickle.loads(message))
            except Exception:  # The loop would close the link, and so end a worker.
                log.exception("message not handled")


class _Question(NamedTuple):
    serial: int
    content: object


class _Reply(NamedTuple):
    serial: int
    content: object


class Dialogue(Link):
    """A link on which either end may also ask, and wait for the answer."""

    def __init__(
        self,
        hear: Callable[[Any], None],
        answer: Callable[[Any], Awaitable[object]],
        closed: Callable[[], None],
    ) -> None:
        super().__init__(self._sort, closed)
        self._hear_news, self._answer = hear, answer
        self._serials = count()
        self._awaited: dict[int, asyncio.Future[Any]] = {}
        self._answering: set[asyncio.Task[None]] = set()

    async def ask(self, question: object) -> Any:
        """None if the other end has gone, or has been given up on."""
        if not self._transport:
            return None
        serial = next(self._serials)
        self._awaited[serial] = reply = asyncio.get_running_loop().create_future()
        self.send(_Question(serial, question))
        try:
            return await reply
        finally:
            del self._awaited[serial]

    def give_up(self) -> None:
        """On every question that is open."""
        for serial in self._awaited:
            self._settle(serial, None)

    def connection_lost(self, exc: Exception | None) -> None:
        self.give_up()
        super().connection_lost(exc)

    def _sort(self, message: object) -> None:
        if isinstance(message, _Reply):
            self._settle(*message)
        elif isinstance(message, _Question):
            self._answering.add(task := asyncio.create_task(self._reply_to(message)))
            task.add_done_callback(self._answering.discard)
        else:
            self._hear_news(message)

    def _settle(self, serial: int, content: object) -> None:
        if (reply := self._awaited.get(serial)) and not reply.done():
            reply.set_result(content)

    async def _reply_to(self, question: _Question) -> None:
        try:
            content = await self._answer(question.content)
        except Exception:
            log.exception("message not handled")
            content = None
        self.send(_Reply(question.serial, content))
