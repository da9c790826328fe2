"""Starts each router before the same servers, on loopback, at its defaults apart from the policy."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import httpx
import psutil
import yaml

from testbed.fleet.processes import Processes
from tests.support.releases import export
from tests.support.waiting import free_port

DLB = (sys.executable, "-m", "testbed")
_START_PATIENCE_S = 120
_HAPROXY = """\
global
  maxconn 8000
defaults
  mode http
  timeout connect 5s
  timeout client 1h
  timeout server 1h
listen llm
  bind 127.0.0.1:{port}
  balance {policy}
  http-reuse always
"""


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

    DLB's may end with a revision, as in `dlb route at v1`.
    """
    with workspace() as (processes, folder):
        port = free_port()
        commands = _commands(name, port, servers, folder)
        for index, command in enumerate(commands):
            processes.start(str(index), command)
        router = Router(port, [psutil.Process(processes.pid(str(index))) for index in range(len(commands))])
        wait_for_answer(router.url, model, processes)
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
    body = {"model": model, "messages": [{"role": "user", "content": "Ready?"}], "max_tokens": 1}
    deadline = time.monotonic() + _START_PATIENCE_S
    with httpx.Client(trust_env=False, verify=False) as http:
        while time.monotonic() < deadline:
            if deaths := processes.new_deaths():
                raise SystemExit(deaths[0])
            with suppress(httpx.TransportError):
                if http.post(f"{url}/v1/chat/completions", json=body).is_success:
                    return
            time.sleep(0.2)
    raise SystemExit(f"{url} did not serve within {_START_PATIENCE_S} s")


def tier_command(role: str, config: Path, cell: str, port: int) -> list[str]:
    return [*DLB, role, f"--config={config}", f"--cell={cell}", f"--listen=127.0.0.1:{port}"]


def _commands(name: str, port: int, servers: Sequence[str], folder: Path) -> list[list[str]]:
    program, _, policy = name.partition(" ")
    today, _, revision = name.partition(" at ")
    if revision:
        if not (earlier := export(revision, folder)):
            raise SystemExit(f"this clone does not have {revision}")
        return [[*earlier, *command[len(DLB) :]] for command in _commands(today, port, servers, folder)]
    if name == "dlb route":
        return [[*DLB, "route", f"--listen=127.0.0.1:{port}", *servers]]
    if name == "dlb root+leaf":
        return _tiers({"a": servers}, port, folder)
    if name == "dlb two cells":
        return _tiers({"a": servers[: len(servers) // 2], "b": servers[len(servers) // 2 :]}, port, folder)
    if program == "haproxy":
        lines = (f"  server s{index} {url.removeprefix('http://')}\n" for index, url in enumerate(servers))
        (config := folder / "haproxy.cfg").write_text(
            _HAPROXY.format(port=port, policy=policy) + "".join(lines)
        )
        return [[_find("haproxy"), "-db", "-f", str(config)]]
    # Their default level logs every request, which ours does not, so it is lowered to be fair to them.
    start = [_find(program), "--log-level", "error"] if program == "vllm-router" else _sglang()
    listen = ["--host", "127.0.0.1", "--port", str(port)]
    metrics = ["--prometheus-host", "127.0.0.1", "--prometheus-port", str(free_port())]
    return [[*start, *listen, *metrics, *(["--policy", policy] if policy else []), "--worker-urls", *servers]]


def _tiers(servers: dict[str, Sequence[str]], port: int, folder: Path) -> list[list[str]]:
    """A root in cell `a`, and a leaf in each cell."""
    leaves, config = {cell: free_port() for cell in servers}, folder / "fleet.yaml"
    cells = {
        cell: {"leaves": [f"127.0.0.1:{leaves[cell]}"], "servers": [*urls]} for cell, urls in servers.items()
    }
    config.write_text(yaml.safe_dump({"version": 1, "cells": cells}))
    return [
        tier_command("root", config, "a", port),
        *(tier_command("leaf", config, *leaf) for leaf in leaves.items()),
    ]


def _sglang() -> list[str]:
    python = Path(_find("sglang-router")).with_name("python")
    return [str(python), "-m", "sglang_router.launch_router", "--log-level", "error"]


def _find(program: str) -> str:
    found = shutil.which(program, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if not found:
        raise SystemExit(f"{program} is not on PATH: run this through `make bench`")
    return found
