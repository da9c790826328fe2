"""Starts each router before the same servers, on loopback, at its defaults apart from the policy."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil
import yaml

from testbed.fleet import peers
from testbed.fleet.processes import Processes
from tests.support.releases import export
from tests.support.waiting import free_port

DLB = (sys.executable, "-m", "testbed")


class Router(NamedTuple):
    port: int
    processes: list[psutil.Process]

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cpu_s(self) -> float:
        """Of every thread, in user space and in the kernel."""
        return sum(sum(process.cpu_times()[:2]) for process in self.processes)

    def memory_mb(self) -> float:
        return sum(process.memory_info().rss for process in self.processes) / 1e6


@contextmanager
def workspace() -> Iterator[tuple[Processes, Path]]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes, Path(folder)


@contextmanager
def running(name: str, servers: Sequence[str], model: str = "m") -> Iterator[Router]:
    """`name` is a program, and then a policy if not its default: `dlb route`, `haproxy leastconn`.

    `dlb route` may have flags. DLB's may end with a revision, as in `dlb route at v1`.
    """
    program, _, policy = name.partition(" ")
    with workspace() as (processes, folder), ExitStack() as stack:
        if program in peers.PROGRAMS:
            port = peers.start_peer(processes, program, program, policy or None, servers, stack)
        else:
            for index, command in enumerate(_commands(name, port := free_port(), servers, folder)):
                processes.start(str(index), command)
        router = Router(port, [*map(psutil.Process, processes.names_by_pid())])
        wait_for_answer(router.url, model, processes)
        router.processes.extend([worker for process in router.processes for worker in process.children()])
        yield router


@contextmanager
def all_running(names: Sequence[str], servers: Sequence[str]) -> Iterator[dict[str, Router]]:
    with ExitStack() as stack:
        yield {name: stack.enter_context(running(name, servers)) for name in names}


@contextmanager
def emulated_servers(flags: Sequence[Sequence[str]]) -> Iterator[list[str]]:
    """One for each list of flags. Yields their URLs."""
    with workspace() as (processes, _):
        ports = [free_port() for _ in flags]
        for port, own in zip(ports, flags, strict=True):
            processes.start(
                str(port), [*DLB, "server", "--engine=emulated", f"--listen=127.0.0.1:{port}", *own]
            )
        urls = [f"http://127.0.0.1:{port}" for port in ports]
        for url in urls:
            wait_for_answer(url, "emulated", processes)
        yield urls


def wait_for_answer(url: str, model: str, processes: Processes) -> None:
    peers.wait_for_answer(url, model, processes.check)


def dlb_at(revision: str, folder: Path) -> Sequence[str]:
    """The `dlb` command of a git revision, or with none today's."""
    if not (command := export(revision, folder) if revision else DLB):
        raise SystemExit(f"this clone does not have {revision}")
    return command


def tier_command(role: str, config: Path, cell: str, port: int, dlb: Sequence[str] = DLB) -> list[str]:
    return [*dlb, role, f"--config={config}", f"--cell={cell}", f"--listen=127.0.0.1:{port}"]


def _commands(name: str, port: int, servers: Sequence[str], folder: Path) -> list[list[str]]:
    today, _, revision = name.partition(" at ")
    dlb = dlb_at(revision, folder)
    if today.startswith("dlb route"):
        return [[*dlb, *today.split()[1:], f"--listen=127.0.0.1:{port}", *servers]]
    leaf, config = free_port(), folder / "fleet.yaml"
    cell = {"leaves": [f"127.0.0.1:{leaf}"], "servers": [*servers]}
    config.write_text(yaml.safe_dump({"version": 1, "cells": {"a": cell}}))
    return [tier_command("root", config, "a", port, dlb), tier_command("leaf", config, "a", leaf, dlb)]
