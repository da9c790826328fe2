"""Tests wait for conditions, never for durations."""

import asyncio
import inspect
import itertools
import os
import socket
import time
from contextlib import suppress

PATIENCE_S = 30


# Below the range that the kernel gives to outgoing connections, so none takes a port before its server does.
# Each of pytest's workers has a part of its own.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 8
_PORTS = range(10_000 + 2500 * _WORKER, 12_500 + 2500 * _WORKER)
_next_port = itertools.count(os.getpid() * 997)


def free_port():
    for _ in _PORTS:
        port = _PORTS[next(_next_port) % len(_PORTS)]
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


async def eventually(condition, what="the condition", timeout_s=PATIENCE_S):
    """`wait_until` for the event loop. The condition may be a coroutine function."""
    deadline = time.monotonic() + timeout_s
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.01)
