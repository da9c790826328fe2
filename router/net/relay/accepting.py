"""Accepts every connection that waits, at each turn of the loop.

uvloop's own servers take one a turn, so on a busy loop a new client would wait far longer than an old one.
"""

import asyncio
import socket
from collections.abc import Callable

from router.config.address import Address
from router.config.document import ConfigError
from router.net.admin.logs import log

_BACKLOG = 4096
_SHORTAGE_PAUSE_S = 0.1


class Acceptor:
    def __init__(self, take: Callable[[socket.socket], None]) -> None:
        self._take, self._loop = take, asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._is_accepting = False

    async def listen(self, address: Address) -> None:
        """Connections wait in the backlog until it is set accepting. Raises ConfigError."""
        try:
            bound = await self._loop.create_server(
                asyncio.Protocol, address.host, address.port, start_serving=False
            )
            self._sockets = [each.dup() for each in bound.sockets]
            bound.close()
            for each in self._sockets:
                each.setblocking(False)
                each.listen(_BACKLOG)
        except OSError as error:
            cause = (error.strerror or str(error)).rpartition(": ")[2]
            raise ConfigError(f"cannot listen on {address.authority}: {cause}") from None

    def set_accepting(self, is_accepting: bool) -> None:
        if is_accepting == self._is_accepting:
            return
        self._is_accepting = is_accepting
        for each in self._sockets:
            if is_accepting:
                self._loop.add_reader(each, self._accept, each)
            else:
                self._loop.remove_reader(each)

    def close(self) -> None:
        self.set_accepting(False)
        while self._sockets:
            self._sockets.pop().close()

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(_BACKLOG):
            try:
                connection, _ = listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:  # The rest stay in the backlog until there are descriptors again.
                log.warning("cannot accept", cause=error.strerror)
                self.set_accepting(False)
                self._loop.call_later(_SHORTAGE_PAUSE_S, self.set_accepting, True)
                return
            self._take(connection)
            if not self._is_accepting:
                return
