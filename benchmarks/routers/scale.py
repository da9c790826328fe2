"""How a router's cost grows with the cells, the servers and the models."""

import asyncio
import multiprocessing
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import uvloop
import yaml

from benchmarks.routers import driver
from benchmarks.routers.canned import canned_servers
from benchmarks.routers.contenders import Router, running, tier_command, wait_for_answer, workspace
from benchmarks.routers.cost import compare
from router.config.fleet import load_fleet
from router.config.secrets import Secrets
from router.net.service import Options, Role, Service
from tests.support.waiting import free_port

_SETTLE_S = 5
_IDLE_S = 10


def _run_leaves(config: Path) -> None:
    """Every cell's leaf in one process, since only the root is measured."""

    async def serve() -> None:
        fleet = load_fleet(config)
        for name, cell in fleet.cells.items():
            await Service(Options(Role.LEAF, name, cell.leaves[0]), fleet, Secrets.read({})).start()
        await asyncio.Event().wait()

    uvloop.run(serve())


@contextmanager
def _root(cells: int, models: int) -> Iterator[Router]:
    with canned_servers(1, models) as servers, workspace() as (processes, folder):
        fleet = {f"c{n}": {"leaves": [f"127.0.0.1:{free_port()}"], "servers": servers} for n in range(cells)}
        (config := folder / "fleet.yaml").write_text(yaml.safe_dump({"version": 1, "cells": fleet}))
        leaves = multiprocessing.get_context("spawn").Process(target=_run_leaves, args=(config,), daemon=True)
        leaves.start()
        try:
            processes.start("root", tier_command("root", config, "c0", port := free_port()))
            root = Router(port, [psutil.Process(processes.pid("root"))])
            wait_for_answer(root.url, "m", processes)
            yield root
        finally:
            leaves.kill()


@contextmanager
def _leaf(servers: int, models: int) -> Iterator[Router]:
    with canned_servers(servers, models) as urls, running("dlb route", urls) as router:
        yield router


async def growth(rounds: int) -> None:
    """Each large case runs alone beside its small one. The CPU includes probing and health checks."""
    cases = [
        ("a root", _root, (2, 1), {"100 cells": (100, 1), "1,000 models": (2, 1000)}),
        ("a leaf", _leaf, (4, 1), {"1,000 servers": (1000, 1), "1,000 models": (4, 1000)}),
    ]
    for role, start, small, larges in cases:
        for name, large in larges.items():
            with ExitStack() as stack:
                routers = {
                    "small": stack.enter_context(start(*small)),
                    name: stack.enter_context(start(*large)),
                }
                await asyncio.sleep(_SETTLE_S)
                before = routers[name].cpu_s()
                await asyncio.sleep(_IDLE_S)
                idle = (routers[name].cpu_s() - before) / _IDLE_S
                title = f"CPU for a 1 KB request at {role}, µs. Idle with {name}: {idle:.1%} of a core"
                await compare(title, routers, lambda r: driver.request_cpu_us(r, 1000, 1), "small", rounds)
