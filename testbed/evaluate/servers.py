"""What the user's servers say of themselves, and which of them are alike."""

import asyncio
import math
import re
import socket
import statistics
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import NamedTuple

import aiohttp

from loadgen.models import ENGINES
from loadgen.text import printable
from loadgen.workloads import mean_lengths
from router.config.address import Address
from router.core.catalog import Card
from servers.agent import PROBE_PATH
from servers.gpus import visible_gpus
from testbed.errors import RunError, UserError
from testbed.evaluate.record import Server
from testbed.fleet.measure import (
    Ask,
    MeasuredServer,
    asking,
    fetch,
    list_models,
    published_cache,
    server_client,
)
from testbed.fleet.occupancy import count_seats, read_occupancy, wait_idle
from testbed.hardware.calibration import measured_mean_s

IDLE_PATIENCE_S = 5.0

_SETTLING_S = 60.0  # For a server to drop the requests that we cancelled.
_TIMED_BATCH, _TIMINGS = 4, 3
_SAME_CACHE, _SAME_SPEED = 0.05, 0.3  # Servers that differ by less are of one kind.


@dataclass(frozen=True)
class Found:
    url: str
    card: Card
    facts: Server
    cache_tokens: int


class Timed(NamedTuple):
    seats: int
    alone_s: float  # A small batch's latency, while the other servers are idle,
    together_s: float  # and while each has one too.


async def find_servers(urls: Sequence[str], model: str | None) -> list[Found]:
    """Sends no request for inference. Raises UserError unless each is an idle server of the model."""
    found: list[Found] = []
    async with server_client() as client:
        for url in urls:
            try:
                cards = {card.id: card for card in await list_models(url)}
            except RunError as error:
                raise UserError(str(error)) from None
            if (model := model or next(iter(cards), "")) not in cards:
                raise UserError(
                    f"{url} serves {printable(', '.join([*cards][:10])) or 'no model'}, not {model!r}"
                )
            if not await read_occupancy(client, url):
                raise UserError(
                    f"{url}/metrics does not have vLLM's gauges: give each server's own URL and not a "
                    "router's, and start it without --disable-log-stats"
                )
            facts, (cache_tokens, _) = await _facts(client, url, cards[model]), await published_cache(url)
            found.append(Found(url, cards[model], facts, cache_tokens or 0))
    if busy := await wait_idle(urls, IDLE_PATIENCE_S):
        raise UserError(
            f"{busy[0]} is serving other requests, which would spoil the figures: take it out of service"
        )
    return found


async def time_servers(servers: Sequence[Found], scale: float) -> list[Timed]:
    """Servers that share a GPU or cores are slower together, which a calibration of one cannot show."""

    async def batch_s(ask: Ask) -> float:
        batch = _TIMED_BATCH * [(0.0, mean_lengths("sand", scale))]
        return statistics.median([await measured_mean_s(ask, batch) for _ in range(_TIMINGS)])

    async with AsyncExitStack() as stack:
        askers = [await stack.enter_async_context(asking(measured(server))) for server in servers]
        alone_s = [await batch_s(ask) for ask in askers]
        together_s = await asyncio.gather(*map(batch_s, askers))
        seats = []
        for server, ask in zip(servers, askers, strict=True):
            seats.append(await count_seats(server.url, ask))
            await wait_idle([server.url], _SETTLING_S)
    return [*map(Timed, seats, alone_s, together_s)]


def measured(server: Found, seats: int = 1) -> MeasuredServer:
    return MeasuredServer(server.url, server.card.id, seats)


def kinds_of(servers: Sequence[Found], timings: Sequence[Timed]) -> list[int]:
    """For each server, the first that is like it."""

    def are_alike(one: int, other: int) -> bool:
        return (
            timings[one].seats == timings[other].seats
            and math.isclose(servers[one].cache_tokens, servers[other].cache_tokens, rel_tol=_SAME_CACHE)
            and math.isclose(timings[one].alone_s, timings[other].alone_s, rel_tol=_SAME_SPEED)
        )

    firsts: list[int] = []
    for index in range(len(servers)):
        firsts.append(next((first for first in firsts if are_alike(first, index)), index))
    return firsts


def public_name(card: Card) -> str:
    """The name of the weights. Of a path or a bucket's URL, only the last part."""
    name = (card.root or card.id).partition("?")[0]  # A signed URL's query is a secret.
    is_on_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)
    return printable(name if is_on_hub else PurePosixPath(name.replace("\\", "/")).name)[:200]


def local_gpus(servers: Sequence[Found]) -> str | None:
    """This machine's, if the servers are on it. vLLM does not say what it runs on."""
    gpus = visible_gpus() if all(_is_local(Address.parse(server.url).host) for server in servers) else []
    kinds = Counter(gpu.name for gpu in gpus if gpu.name)
    names = " and ".join(f"{count} × {name}" for name, count in kinds.items())
    return f"{names}, driver {gpus[0].driver}, on the servers' machine" if kinds else None


async def _facts(client: aiohttp.ClientSession, url: str, card: Card) -> Server:
    version, probe, metrics = [
        await _page(client, url + path) for path in ("/version", PROBE_PATH, "/metrics")
    ]
    # A build's own suffix may name its maker, so it is left off.
    release = re.search(r'"version":\s*"(\d+\.\d+(\.\d+)?(rc\d+)?)', version)
    caching = re.search(r'^vllm:cache_config_info\{.*\benable_prefix_caching="(\w+)"', metrics, re.MULTILINE)
    return Server(
        engine=card.owned_by if card.owned_by in ENGINES else "other",
        version=release and release[1],
        agent='"boot"' in probe,
        prefix_caching=caching and caching[1] == "True",
    )


async def _page(client: aiohttp.ClientSession, url: str) -> str:
    with suppress(RunError):
        return (await fetch(client, url)).decode(errors="replace")
    return ""


def _is_local(host: str) -> bool:
    """Only an address of this machine's can be bound."""
    with suppress(OSError), socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.bind((host, 0))
        return True
    return False
