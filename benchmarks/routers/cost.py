"""What a router costs to run: CPU, added latency and memory."""

import asyncio
import os
import statistics
from collections.abc import Awaitable, Callable, Iterable, Mapping
from random import Random

from benchmarks.routers import driver
from benchmarks.routers.canned import canned_servers
from benchmarks.routers.contenders import Router, all_running, running

NAMES = (
    "dlb route",
    "dlb root+leaf",
    "vllm-router round_robin",
    "vllm-router",
    "sglang-router",
    "haproxy leastconn",
)
_IDLE_S = 20
_WARM_UP_CPU_S = 7  # For each process.
_STREAMS = 2000

Measure = Callable[[Router], Awaitable[float]]


async def compare(
    title: str, routers: Mapping[str, Router], measure: Measure, against: str, rounds: int
) -> None:
    """Each round takes every router in a new order. A ratio is within a round, so slow drift cancels."""
    rng, results = Random(0), []
    for _ in range(rounds):
        results.append(
            {name: await measure(routers[name]) for name in rng.sample(list(routers), len(routers))}
        )
    print(f"\n{title}\n| Router | Median | Median ratio to {against} | Range |")
    for name in routers:
        ratios = [result[name] / result[against] for result in results]
        median = statistics.median(result[name] for result in results)
        print(
            f"| {name} | {median:.1f} | {statistics.median(ratios):.2f} "
            f"| {min(ratios):.2f} to {max(ratios):.2f} |",
            flush=True,
        )


async def cpu(rounds: int) -> None:
    with canned_servers(4) as servers, all_running(NAMES, servers) as routers:

        async def added_us(router: Router) -> float:
            return await driver.median_latency_us(router.url) - await driver.median_latency_us(servers[0])

        peer = "vllm-router round_robin"
        await compare(
            "CPU for a 1 KB request, µs", routers, lambda r: driver.request_cpu_us(r, 1000), peer, rounds
        )
        await compare("CPU for a streamed chunk, µs", routers, driver.chunk_cpu_us, peer, rounds)
        await compare("Added median latency, µs", routers, added_us, "sglang-router", rounds)
        await compare(
            "CPU for a 100 KB request, µs", routers, lambda r: driver.request_cpu_us(r, 100_000), peer, rounds
        )


async def change(revision: str, rounds: int) -> None:
    with canned_servers(4) as servers:
        for name in "dlb route", "dlb root+leaf":
            with all_running([earlier := f"{name} at {revision}", name], servers) as routers:
                for router in routers.values():  # Until its tables are full, it also pays for new memory.
                    await driver.request_cpu_us(router, 1000, _WARM_UP_CPU_S * len(name.split("+")))
                await compare(
                    "CPU for a 1 KB request, µs",
                    routers,
                    lambda r: driver.request_cpu_us(r, 1000),
                    earlier,
                    rounds,
                )
                await compare("CPU for a streamed chunk, µs", routers, driver.chunk_cpu_us, earlier, rounds)


async def workers(counts: Iterable[int], rounds: int) -> None:
    names = [one := "dlb route", *(f"dlb route --workers {count}" for count in counts)]
    print(f"The routers share {os.cpu_count()} cores with one client process and one server process.")
    with canned_servers(4) as servers, all_running(names, servers) as routers:
        for router in routers.values():
            await driver.requests_per_s(router, duration_s=_WARM_UP_CPU_S)
        await compare("Requests of 1 KB a second", routers, driver.requests_per_s, one, rounds)
        await compare(
            "CPU for a 1 KB request, µs", routers, lambda r: driver.request_cpu_us(r, 1000, 2), one, rounds
        )


async def footprint() -> None:
    print(f"\n| Router, newly started | Idle, % of a core | Idle, MB | With {_STREAMS} streams, MB |")
    with canned_servers(4) as servers:
        for name in NAMES:
            with running(name, servers) as router:
                await asyncio.sleep(3)
                before, idle_mb = router.cpu_s(), router.memory_mb()
                await asyncio.sleep(_IDLE_S)
                idle = (router.cpu_s() - before) / _IDLE_S
                async with driver.open_streams(router.url, _STREAMS, b'"user":"idle",'):
                    print(
                        f"| {name} | {100 * idle:.2f} | {idle_mb:.0f} | {router.memory_mb():.0f} |",
                        flush=True,
                    )
