"""Passes open sockets from the supervisor to a worker."""

import asyncio
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress

from router.net.admin.logs import log

_SHORTAGE_PAUSE_S = 0.1


class SocketQueue:
    """The supervisor's side. It keeps the worker's end too, so that it can take back what was never taken."""

    def __init__(self) -> None:
        self._near, self.far = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._near.setblocking(False)
        self.far.setblocking(False)

    def put(self, label: int, passed: socket.socket) -> bool:
        """False if the queue is full. Otherwise the socket is no longer the caller's."""
        try:
            socket.send_fds(self._near, [bytes([label])], [passed.fileno()])
        except OSError:
            return False
        passed.close()
        return True

    def take_back(self) -> list[tuple[int, socket.socket]]:
        untaken: list[tuple[int, socket.socket]] = []
        with suppress(OSError):
            untaken.extend(_waiting(self.far))
        return untaken

    def close(self) -> None:
        self._near.close()
        self.far.close()


def receive(end: socket.socket, take: Callable[[int, socket.socket], None]) -> None:
    """The worker's side. From now on `take` is given each socket, with its label."""
    loop = asyncio.get_running_loop()

    def take_all() -> None:
        try:
            for label, passed in _waiting(end):
                take(label, passed)
        except OSError as error:  # The rest stay in the queue until there are descriptors again.
            log.warning("cannot accept", cause=error.strerror)
            loop.remove_reader(end)
            loop.call_later(_SHORTAGE_PAUSE_S, loop.add_reader, end, take_all)

    end.setblocking(False)
    loop.add_reader(end, take_all)


def _waiting(end: socket.socket) -> Iterator[tuple[int, socket.socket]]:
    with suppress(BlockingIOError):
        while True:
            os.close(os.dup(end.fileno()))  # With no descriptor to spare, the kernel would drop the socket.
            label, descriptors, _, _ = socket.recv_fds(end, 1, 1)
            for descriptor in descriptors:
                yield label[0], socket.socket(fileno=descriptor)
