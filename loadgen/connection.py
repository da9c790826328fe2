"""A connection that is read by a callback of the event loop.

A stream has a chunk for each token. Waking a greenlet for each costs four times as much as a callback does,
so the greenlet that sent a request sleeps until its reply has ended. Locust's own clients cannot do that.
"""

import contextlib
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from urllib.parse import SplitResult

import gevent
from gevent.hub import Waiter

from loadgen.access import CONNECT_TIMEOUT_S, tls_context

KEEPALIVE_S = 2.0  # Well under the 5 s after which vLLM closes an idle connection.
MAX_IDLE_CONNECTIONS = 256
READ_BYTES = 1 << 16  # More than a TLS record, so nothing is left where the loop cannot see it.

_READABLE = 1
_NOTHING_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError


class Connection:
    """Its methods raise OSError."""

    def __init__(self, url: SplitResult, tls: ssl.SSLContext | None) -> None:
        address = url.hostname, url.port or (443 if tls else 80)
        self._socket = socket.create_connection(address, CONNECT_TIMEOUT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self._socket = tls.wrap_socket(self._socket, server_hostname=url.hostname)
        self._watcher = gevent.get_hub().loop.io(self._socket.fileno(), _READABLE)

    def ask(self, request: bytes, take: Callable[[bytes], bool]) -> None:
        """Hands what arrives to `take`, until that returns True or raises. No bytes mean a hang-up."""
        self._socket.settimeout(None)
        with contextlib.suppress(OSError):  # A server may refuse a long request, and hang up, before its end.
            self._socket.sendall(request)
        self._socket.settimeout(0)
        ended = Waiter()
        self._watcher.start(self._read, take, ended)
        try:
            ended.get()
        finally:
            self._watcher.stop()

    def is_quiet(self) -> bool:
        """Between requests, anything that can be read is the server's goodbye."""
        try:
            self._socket.recv(1)
        except OSError as error:
            return isinstance(error, _NOTHING_YET)
        return False

    def close(self) -> None:
        self._watcher.close()
        self._socket.close()

    def _read(self, take: Callable[[bytes], bool], ended: Waiter) -> None:
        try:
            has_ended = take(self._socket.recv(READ_BYTES))
        except _NOTHING_YET:
            return
        except Exception as error:
            ended.throw(error)
        else:
            if has_ended:
                ended.switch(None)


class Pool:
    """The connections to one origin. There are as many as there are requests, so that none waits."""

    def __init__(self, url: SplitResult) -> None:
        self._url = url
        self._tls = tls_context() if url.scheme == "https" else None
        self._idle: deque[tuple[float, Connection]] = deque()  # With when each expires, the soonest first.

    def take(self) -> Connection:
        now_s = time.monotonic()
        while self._idle:
            expires_s, connection = self._idle.pop()
            if now_s < expires_s and connection.is_quiet():
                return connection
            connection.close()
        return Connection(self._url, self._tls)

    def keep(self, connection: Connection) -> None:
        self._idle.append((time.monotonic() + KEEPALIVE_S, connection))
        if len(self._idle) > MAX_IDLE_CONNECTIONS:
            self._idle.popleft()[1].close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].close()
