"""One worker's process, as its supervisor sees it.

When a worker dies, the counters lose only what it counted in its last 50 ms.
"""

import asyncio
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import IO, Any

from router.core.replicas import EXPIRY_S
from router.net.workers.link import Dialogue
from router.net.workers.messages import Beat, Setup
from router.net.workers.passing import SocketQueue

SIGNALS = signal.SIGHUP, signal.SIGINT, signal.SIGTERM

_EXIT_GRACE_S = 10.0
_EXIT_POLL_S = 0.01


class State(IntEnum):
    """From the best place for a new connection to the worst."""

    READY = 0
    NOT_READY = 1
    DRAINING = 2
    SILENT = 3
    STARTING = 4
    DOWN = 5


class Child:
    def __init__(
        self, number: int, heard: Callable[[Beat], None], answer: Callable[[Any], Awaitable[object]]
    ) -> None:
        self.number = number
        self.beat: Beat | None = None  # The latest.
        self.silent_s = 0.0
        self.age_s = 0.0
        self.open_connections = 0  # At the last beat, and dealt since.
        self.connections, self.siblings = SocketQueue(), SocketQueue()
        self._heard, self._gone = heard, asyncio.Event()
        self.link = Dialogue(self._hear, answer, self._gone.set)
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process and self._process.returncode is None else None

    @property
    def state(self) -> State:
        if self._gone.is_set():
            return State.DOWN
        if not self.beat:
            return State.STARTING
        if self.silent_s > EXPIRY_S:
            return State.SILENT
        if self.beat.is_draining:
            return State.DRAINING
        return State.READY if self.beat.is_ready else State.NOT_READY

    async def start(self, setup_with: Callable[[int, int, int], Setup]) -> None:
        """`setup_with` takes the worker's ends of the link and of the two queues. Raises OSError."""
        near, far = socket.socketpair()
        await self.link.open(near)  # First, so that nothing that is said after the setup is lost.
        with far:
            setup = setup_with(far.fileno(), self.connections.far.fileno(), self.siblings.far.fileno())
            self._process = _spawn(setup)

    async def ask(self, question: object) -> Any:
        """None unless it answers before it falls silent."""
        return await self.link.ask(question) if self.state < State.SILENT else None

    def kill(self) -> None:
        if self._process:
            self._process.kill()

    async def gone(self) -> None:
        await self._gone.wait()

    async def close(self) -> int | None:
        """A worker stops at once when its link closes. Returns its exit status, if it ever started."""
        self.link.close()
        self.connections.close()
        self.siblings.close()
        waited_s = 0.0
        while self._process and self._process.poll() is None:
            if self.silent_s > EXPIRY_S or (waited_s := waited_s + _EXIT_POLL_S) > _EXIT_GRACE_S:
                self.kill()
            await asyncio.sleep(_EXIT_POLL_S)
        return self._process.returncode if self._process else None

    def _hear(self, beat: Beat) -> None:
        self.beat, self.silent_s, self.open_connections = beat, 0.0, beat.connections
        self._heard(beat)


def unnamed_file() -> IO[bytes]:
    """In memory where the system allows, since a container may have no folder to write in."""
    return (
        os.fdopen(os.memfd_create("dlb"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile()
    )


def _spawn(setup: Setup) -> subprocess.Popen[bytes]:
    """A new interpreter, since a fork would copy a running loop. It unblocks signals once it handles them."""
    with unnamed_file() as file:
        pickle.dump(setup, file)
        file.seek(0)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            return subprocess.Popen(
                [sys.executable, "-P", "-m", "router.net.workers.worker"],
                stdin=file,
                pass_fds=(setup.link, setup.connections, setup.siblings, setup.ledger),
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
