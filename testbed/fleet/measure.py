"""Asks servers directly, past the routers, what they serve and how fast."""

import asyncio
import os
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import msgspec
from prometheus_client.parser import text_string_to_metric_families

from loadgen.prompts import words
from loadgen.sessions import SHORTEST, Lengths, clipped_turn, rounded_turn
from loadgen.stream import Failure, Reply, error_message
from loadgen.text import printable
from loadgen.workloads import mean_lengths
from router.config.secrets import Secrets, Tls
from router.core.catalog import Card
from testbed.errors import RunError

_TRIAL_SCALE = 0.25
_AT_LEAST_S = 2.0
_TIMEOUT = aiohttp.ClientTimeout(total=300, sock_connect=10)
_LISTING_TIMEOUT = aiohttp.ClientTimeout(total=30, sock_connect=10)

Ask = Callable[[Lengths], Awaitable[bytes]]


@dataclass(frozen=True)
class MeasuredServer:
    url: str
    model: str
    batch: int  # Requests that keep it full.


class _Cards(msgspec.Struct):
    data: list[Card]


async def list_models(url: str) -> list[Card]:
    async with server_client() as client:
        return await _cards(client, url)


async def published_cache(url: str) -> tuple[int | None, int | None]:
    """The size of KV memory and of its blocks, in tokens, as far as the server's metrics give them."""
    with suppress(RunError, ValueError):
        async with server_client() as client:
            lines = (await fetch(client, f"{url}/metrics")).decode().splitlines()
        for line in lines:
            if line.startswith("vllm:cache_config_info{"):
                (family,) = text_string_to_metric_families(line)
                sizes = {
                    name: int(value) for name, value in family.samples[0].labels.items() if value.isdecimal()
                }
                block_tokens = sizes.get("block_size", 0)
                tokens = sizes.get("kv_cache_size_tokens") or sizes.get("num_gpu_blocks", 0) * block_tokens
                return tokens or None, block_tokens or None
    return None, None


async def template_tokens(ask: Ask) -> int:
    """What the chat template adds to the work of each prompt. 0 where replies do not say."""
    reply, lengths = Reply(), Lengths(SHORTEST.prompt_tokens, SHORTEST.output_tokens)
    with suppress(Failure):
        reply.take_whole(await ask(lengths))
    details = reply.usage.prompt_tokens_details
    computed = (reply.usage.prompt_tokens or 0) - ((details and details.cached_tokens) or 0)
    return max(computed - SHORTEST.prompt_tokens, 0)


@asynccontextmanager
async def asking(target: MeasuredServer) -> AsyncIterator[Ask]:
    """A way to send the server a request of given lengths, which misses its cache."""
    async with server_client() as client:
        yield await _warm_up(client, target)


async def measure_sand_s(targets: Sequence[MeasuredServer]) -> float:
    """How long a lone request of sand takes on the slowest server, judged from a shorter one."""

    async def time_one(ask: Ask) -> float:
        started_s = time.monotonic()
        await ask(mean_lengths("sand", _TRIAL_SCALE))
        return (time.monotonic() - started_s) / _TRIAL_SCALE

    async with server_client() as client:
        askers = await asyncio.gather(*(_warm_up(client, target) for target in targets))
        return max(await asyncio.gather(*map(time_one, askers)))


async def measure_capacities_rps(targets: Sequence[MeasuredServer], lengths: Lengths) -> list[float]:
    """Keeps every place in every batch busy until each has had a reply, and adds up each server's rates.

    A server that stopped early would leave its share of the cores to the others, and flatter them.
    """
    rates_rps: dict[tuple[int, int], float] = {}
    places = [(index, place) for index, target in enumerate(targets) for place in range(target.batch)]

    async def keep_busy(index: int, place: int) -> None:
        replies, elapsed_s = 0, 0.0
        while len(rates_rps) < len(places) or elapsed_s < _AT_LEAST_S:
            await askers[index](lengths)
            replies, elapsed_s = replies + 1, time.monotonic() - started_s
            rates_rps[index, place] = replies / elapsed_s

    async with server_client() as client:
        askers = await asyncio.gather(*(_warm_up(client, target) for target in targets))
        started_s = time.monotonic()
        tasks = [asyncio.create_task(keep_busy(*place)) for place in places]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
    return [sum(rates_rps[index, place] for place in range(t.batch)) for index, t in enumerate(targets)]


@asynccontextmanager
async def server_client() -> AsyncIterator[aiohttp.ClientSession]:
    key, ca = Secrets.read().server.first, os.environ.get("DLB_TLS_CA")
    tls = Tls(ca=Path(ca) if ca else None).for_upstreams()
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, force_close=True, ssl=tls),
        headers={"authorization": f"Bearer {key}"} if key else None,
    ) as client:
        yield client


async def _warm_up(client: aiohttp.ClientSession, target: MeasuredServer) -> Ask:
    """Sends a first request, which is always slow, and returns a way to send more."""
    cards = await _cards(client, target.url)
    context = next((card.max_model_len for card in cards if card.id == target.model), None)

    async def ask(lengths: Lengths) -> bytes:
        turn = clipped_turn(rounded_turn(*lengths), context)
        body = {
            "model": target.model,
            "messages": [{"role": "user", "content": words(turn.prompt_tokens, secrets.token_hex(8), "")}],
            "max_tokens": turn.output_tokens,
            "ignore_eos": True,
        }
        return await fetch(client, f"{target.url}/v1/chat/completions", body)

    await ask(Lengths(0, 0))
    return ask


async def _cards(client: aiohttp.ClientSession, url: str) -> list[Card]:
    try:
        return msgspec.json.decode(await fetch(client, f"{url}/v1/models"), type=_Cards, strict=False).data
    except (msgspec.DecodeError, UnicodeError):
        raise RunError(f"{url}/v1/models did not list models: is it OpenAI-compatible?") from None


async def fetch(client: aiohttp.ClientSession, url: str, body: object = None) -> bytes:
    method, timeout = ("POST", _TIMEOUT) if body else ("GET", _LISTING_TIMEOUT)
    try:
        async with client.request(method, url, json=body, timeout=timeout) as reply:
            content = await reply.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        cause = (
            os.strerror(error.errno) if type(error) is aiohttp.ClientConnectorError and error.errno else error
        )
        raise RunError(f"no answer from {url}: {printable(str(cause)) or 'it took too long'}") from None
    if reply.status in (401, 403):
        raise RunError(f"{url} answered {reply.status}: put its key in DLB_SERVER_API_KEY")
    if reply.status != 200:
        raise RunError(f"{url} answered {reply.status}: {printable(error_message(content))[:300]}")
    return content
