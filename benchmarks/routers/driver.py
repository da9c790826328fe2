"""A client that is lighter than the routers it drives. Every prompt is new, as real ones are."""

import asyncio
import itertools
import ssl
import statistics
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from random import Random

from benchmarks.routers.contenders import Router
from loadgen.prompts import words
from router.config.address import Address
from router.net.upstream import Reply, Upstream

_HEADERS = (
    b"content-type: application/json\r\naccept: */*\r\nuser-agent: bench\r\nauthorization: Bearer none\r\n"
)
_TEXT = words(30_000, "", "").encode()
_CONCURRENCY = 16
_serial = itertools.count()


async def _ask(upstream: Upstream, size: int, fields: bytes = b"") -> Reply:
    prompt = b"%b %b" % (str(next(_serial))[::-1].encode(), _TEXT[:size])
    body = b'{%b"model":"m","max_tokens":50,"messages":[{"role":"user","content":"%b"}]}' % (fields, prompt)
    reply = await upstream.send(
        upstream.head(b"POST", b"/v1/chat/completions", _HEADERS, len(body)), body, id
    )
    while not reply.ended and not (fields and reply.chunks):
        await reply.progress()
    if reply.status != 200:
        raise SystemExit(f"{upstream.address.url} answered {reply.status}: {reply.take()[:200]!r}")
    return reply


@asynccontextmanager
async def _connected(url: str) -> AsyncIterator[Upstream]:
    upstream = Upstream(Address.parse(url), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    try:
        yield upstream
    finally:
        upstream.retire()


async def request_cpu_us(router: Router, size: int, cpu_s: float = 0.6) -> float:
    """Sixteen clients in a closed loop, until the router has used `cpu_s`, which its clock can resolve."""
    async with _connected(router.url) as upstream:

        async def client(requests: int) -> None:
            for _ in range(requests):
                await _ask(upstream, size)

        await asyncio.gather(*(client(2) for _ in range(_CONCURRENCY)))
        before, count = router.cpu_s(), 0
        while (used_s := router.cpu_s() - before) < cpu_s:
            await asyncio.gather(*(client(20) for _ in range(_CONCURRENCY)))
            count += 20 * _CONCURRENCY
        return used_s / count * 1e6


async def send_brief_streams(urls: Sequence[str], rate_rps: float, duration_s: float) -> None:
    """Poisson arrivals, to each URL in turn."""

    async def read(upstream: Upstream) -> None:
        reply = await _ask(upstream, 1000, b'"stream":true,"user":"brief",')
        reply.sink = id
        while not reply.ended:
            await reply.progress()

    async with AsyncExitStack() as stack, asyncio.TaskGroup() as requests:
        upstreams = itertools.cycle([await stack.enter_async_context(_connected(url)) for url in urls])
        rng, due_at = Random(0), time.monotonic()
        for _ in range(round(rate_rps * duration_s)):
            due_at += rng.expovariate(rate_rps)
            await asyncio.sleep(due_at - time.monotonic())
            requests.create_task(read(next(upstreams)))


async def requests_per_s(router: Router, clients: int = 64, duration_s: float = 3) -> float:
    """Of 1 KB, from clients in a closed loop, which keep their connections."""
    async with _connected(router.url) as upstream:

        async def client(until: float) -> int:
            answered = 0
            while time.perf_counter() < until:
                await _ask(upstream, 1000)
                answered += 1
            return answered

        started_at = time.perf_counter()
        answered = await asyncio.gather(*(client(started_at + duration_s) for _ in range(clients)))
        return sum(answered) / (time.perf_counter() - started_at)


async def median_latency_us(url: str, requests: int = 300) -> float:
    """One client, with one request at a time."""
    async with _connected(url) as upstream:
        times_s = []
        for _ in range(requests):
            started_at = time.perf_counter()
            await _ask(upstream, 1000)
            times_s.append(time.perf_counter() - started_at)
        return statistics.median(times_s) * 1e6


@asynccontextmanager
async def open_streams(url: str, count: int, fields: bytes = b"") -> AsyncIterator[list[Reply]]:
    replies: list[Reply] = []
    async with _connected(url) as upstream:
        try:
            while len(replies) < count:
                replies += await asyncio.gather(
                    *(_ask(upstream, 1000, b'"stream":true,' + fields) for _ in range(50))
                )
            yield replies
        finally:
            for reply in replies:
                reply.close()


async def chunk_cpu_us(router: Router, streams: int = 200, duration_s: float = 3) -> float:
    chunks = 0

    def count(data: bytes) -> None:
        nonlocal chunks
        chunks += data.count(b"data:")

    async with open_streams(router.url, streams) as replies:
        for reply in replies:
            reply.take()
            reply.sink = count
        before = router.cpu_s()
        await asyncio.sleep(duration_s)
        return (router.cpu_s() - before) / chunks * 1e6
