"""How full a running server is, from the metrics that vLLM publishes."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from loadgen.sessions import SHORTEST, Lengths
from testbed.errors import RunError
from testbed.fleet.measure import Ask, fetch, server_client

_METRICS = ("vllm:num_requests_running", "vllm:num_requests_waiting", "vllm:generation_tokens_total")
_POLL_S = 0.1
_CROWDS = (10, 40, 160, 320, 1_280)  # Each is a little more than a usual limit.
_LINGERING = Lengths(
    SHORTEST.prompt_tokens, 1_000
)  # It stays while a crowd is seated, and takes little memory.
_SETTLED_STEPS = 8
_COUNTING_PATIENCE_S = 240.0


class Occupancy(NamedTuple):
    running: int
    waiting: int
    generated_tokens: int


async def read_occupancy(client: aiohttp.ClientSession, url: str) -> Occupancy | None:
    """None if the server does not publish it."""
    sums = defaultdict[str, float](float)
    with suppress(RunError, ValueError, OverflowError):
        lines = (await fetch(client, f"{url}/metrics")).decode().splitlines()
        wanted = "\n".join(line for line in lines if line.startswith(_METRICS))  # The page is large.
        for family in text_string_to_metric_families(wanted):
            sums[family.name] += sum(sample.value for sample in family.samples)
        if sums.keys() >= {*_METRICS}:
            return Occupancy(*(int(sums[name]) for name in _METRICS))
    return None


async def wait_idle(urls: Sequence[str], patience_s: float) -> list[str]:
    """Returns those that are still busy. One that does not say counts as idle."""
    deadline_s, busy = time.monotonic() + patience_s, list(urls)
    async with server_client() as client:
        while busy and time.monotonic() < deadline_s:
            found = await asyncio.gather(*(read_occupancy(client, url) for url in busy))
            busy = [url for url, now in zip(busy, found, strict=True) if now and now.running + now.waiting]
            await asyncio.sleep(_POLL_S if busy else 0)
    return busy


async def count_seats(url: str, ask: Ask) -> int:
    """The most requests in a batch, which vLLM does not publish. Crowds grow until some have to wait."""
    sent: list[asyncio.Future[bytes]] = []
    try:
        async with server_client() as client, asyncio.timeout(_COUNTING_PATIENCE_S):
            for crowd in _CROWDS:
                seated = await _seated(client, url, ask, crowd, sent)
                if seated < crowd:
                    break
            return seated
    except TimeoutError:
        raise RunError(f"the metrics of {url} do not follow its load: is it one server?") from None
    finally:
        for request in sent:
            request.cancel()
        await asyncio.gather(*sent, return_exceptions=True)


async def _seated(
    client: aiohttp.ClientSession, url: str, ask: Ask, crowd: int, sent: list[asyncio.Future[bytes]]
) -> int:
    """A batch is full when it has not grown for some steps, though requests wait or were turned away."""
    most = tokens_then = 0
    while most < crowd:
        refusals = [error for request in sent if request.done() and (error := request.exception())]
        if len(refusals) == crowd:
            raise refusals[0]
        missing = crowd - len(refusals) - sum(not request.done() for request in sent)
        sent += [asyncio.ensure_future(ask(_LINGERING)) for _ in range(missing)]
        await asyncio.sleep(_POLL_S)
        if now := await read_occupancy(client, url):
            if now.running > most or not (now.waiting or refusals):
                most, tokens_then = max(most, now.running), now.generated_tokens
            elif most and now.generated_tokens - tokens_then >= _SETTLED_STEPS * most:
                break
    return most
