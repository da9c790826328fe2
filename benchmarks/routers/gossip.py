"""What a tier's replicas cost together. Each hears from every other, and a leaf watches every server."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import psutil
import yaml

from benchmarks.routers import driver
from benchmarks.routers.canned import BRIEF_CHUNKS, canned_servers
from benchmarks.routers.contenders import Router, dlb_at, tier_command, wait_for_answer, workspace
from tests.support.waiting import free_port

TIERS = ("leaf", "root")
_SERVERS = 8
_SETTLE_S = 5


@contextmanager
def _cell(tier: str, count: int, revision: str) -> Iterator[tuple[list[str], Router]]:
    """So many of one tier, and one of the other. Yields the roots' URLs, and the many as one router."""
    ports = {role: [free_port() for _ in range(count if role == tier else 1)] for role in TIERS}
    admin_ports = {port: free_port() for port in ports["root"]}
    with canned_servers(_SERVERS, has_agent=True) as servers, workspace() as (processes, folder):
        cell = {
            "roots": [f"127.0.0.1:{port}" for port in admin_ports.values()],
            "leaves": [f"127.0.0.1:{port}" for port in ports["leaf"]],
            "servers": servers,
        }
        (config := folder / "fleet.yaml").write_text(yaml.safe_dump({"version": 1, "cells": {"a": cell}}))
        dlb = dlb_at(revision, folder)
        for role in TIERS:
            for port in ports[role]:
                admin = [f"--admin-listen=127.0.0.1:{admin_ports[port]}"] if role == "root" else []
                processes.start(str(port), tier_command(role, config, "a", port, dlb) + admin)
                wait_for_answer(f"http://127.0.0.1:{port}", "m", processes)
        many = Router(0, [psutil.Process(processes.pid(str(port))) for port in ports[tier]])
        yield [f"http://127.0.0.1:{port}" for port in ports["root"]], many


async def _cores(urls: Sequence[str], many: Router, rate_rps: float, duration_s: float) -> float:
    traffic = asyncio.create_task(driver.send_brief_streams(urls, rate_rps, _SETTLE_S + duration_s + 1))
    await asyncio.sleep(_SETTLE_S)
    before_s, since = many.cpu_s(), time.monotonic()
    await asyncio.sleep(duration_s)
    cores = (many.cpu_s() - before_s) / (time.monotonic() - since)
    await traffic
    return cores


async def cost(
    tiers: Sequence[str], counts: Sequence[int], rates_rps: Sequence[float], duration_s: float, revision: str
) -> None:
    print(
        f"\nCPU, of a core, before {_SERVERS} servers with agents. A request streams {BRIEF_CHUNKS} chunks."
    )
    print("| Replicas |", *(f"{rate:g} requests a second |" for rate in rates_rps))
    for tier in tiers:
        for count in counts:
            with _cell(tier, count, revision) as (urls, many):
                cores = [await _cores(urls, many, rate, duration_s) for rate in rates_rps]
            print(f"| {tier} x {count} |", *(f"{each:.1%} |" for each in cores), flush=True)
