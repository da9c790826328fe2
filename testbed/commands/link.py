"""`dlb link`: delay between cells that share a cluster."""

import asyncio
import signal
from contextlib import suppress
from typing import Annotated, NamedTuple

import typer
import uvloop

from router.config.address import Address
from router.config.descriptors import raise_descriptor_limit
from testbed.errors import UserError
from testbed.fleet.wire import Wire

_MAX_RTT_MS = 60_000


class _Link(NamedTuple):
    port: int
    far: Address
    rtt_s: float


def command(
    links: Annotated[
        list[str],
        typer.Argument(
            metavar="PORT,HOST:PORT,RTT_MS...",
            help="A port on 127.0.0.1, where it leads, and the round trip to add in milliseconds.",
        ),
    ],
) -> None:
    """Relay TCP connections as a long wire would, as in: dlb link 7001,leaf.example:8100,85"""
    parsed = [_parse(text) for text in links]
    raise_descriptor_limit()
    uvloop.run(_serve(parsed))


def _parse(text: str) -> _Link:
    with suppress(ValueError):
        port, far, rtt_ms = text.split(",")
        if 0 < int(port) < 2**16 and 0 <= float(rtt_ms) <= _MAX_RTT_MS and "/" not in far:
            return _Link(int(port), Address.parse(far), float(rtt_ms) / 1000)
    raise UserError(f"expected PORT,HOST:PORT,RTT_MS, as in 7001,leaf.example:8100,85; found {text!r}")


async def _serve(links: list[_Link]) -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)  # PID 1 has no default handler.
    for link in links:
        try:
            await Wire(link.rtt_s).listen(link.port, link.far.port, link.far.host)
        except OSError as error:
            cause = (error.strerror or str(error)).rpartition(": ")[2]
            raise UserError(f"cannot listen on port {link.port}: {cause}") from None
    await stop.wait()
