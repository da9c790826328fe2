"""A server's life: take the port, load the engine, serve, and drain."""

import asyncio
import logging
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import closing

import uvloop
from aiohttp import web

from servers.engine import Engine
from servers.front.routes import Front
from servers.port import bind, cannot_listen
from servers.settings import Settings

_KEEP_ALIVE_S = 5  # vLLM's, so that clients meet the same idle closes.
_SIGNALS = (signal.SIGTERM, signal.SIGINT)

log = logging.getLogger("dlb.server")


def serve(load_engine: Callable[[], Engine], settings: Settings) -> None:
    """Returns once a signal has stopped the server. Connections are refused until the engine is ready."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with bind(settings) as listener, closing(load_engine()) as engine:
        uvloop.run(_serve(engine, settings, listener))


async def _serve(engine: Engine, settings: Settings, listener: socket.socket) -> None:
    signals = asyncio.Semaphore(0)
    for number in _SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, signals.release)
    front = Front(engine, settings)
    runner = web.AppRunner(
        front.application(),
        access_log=None,
        handler_cancellation=True,
        keepalive_timeout=_KEEP_ALIVE_S,
        shutdown_timeout=1,
    )
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=2_048).start()
    except OSError as error:  # Another process took the port while the model loaded.
        raise cannot_listen(settings, error) from None
    log.info("The %s engine serves %s at http://%s", engine.name, settings.names[0], settings.authority)

    await signals.acquire()
    front.ledger.draining = True
    log.info("The %s engine is draining %d requests", engine.name, len(front.generations))
    deadline_s = time.monotonic() + settings.shutdown_timeout_s
    while (
        front.generations and time.monotonic() < deadline_s and signals.locked()
    ):  # A second signal ends it.
        await asyncio.sleep(0.02)
    for generation in front.generations:
        generation.fail("The server shut down before the request finished.")
    await runner.cleanup()
