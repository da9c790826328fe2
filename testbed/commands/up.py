"""`dlb up`: start a local fleet, and leave it running."""

import json
import os
import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import RunError
from testbed.fleet.launch import Choices, launch, say
from testbed.fleet.local import LocalFleet
from testbed.fleet.options import EngineOption, HardwareOption, ModelOption, PolicyOption, TestbedArgument

_WATCH_INTERVAL_S = 0.25


def command(
    testbed: TestbedArgument = None,
    engine: EngineOption = None,
    hardware: HardwareOption = None,
    model: ModelOption = None,
    policy: PolicyOption = None,
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            show_default=False,
            help="The first root's port; other roots take the next ones. By default any that are free.",
        ),
    ] = 0,
) -> None:
    """Start a local fleet, print its URLs, and keep it up until Ctrl-C.

    Options override the testbed file. Logs go to a new folder under runs/. You may kill a process to watch
    the routers cope: the fleet stays up while it has a root and a server.
    """
    with launch(Choices(testbed, engine, model, policy, hardware=hardware), None, port) as (fleet, folder):
        with suppress(KeyboardInterrupt):
            print(_welcome(fleet, folder), flush=True)
            _watch(fleet)
        say("Stopping the fleet")


def _watch(fleet: LocalFleet) -> None:
    needed = {"root": fleet.topology.roots}
    if not any(cell.urls for cell in fleet.spec.cells.values()):
        needed["server"] = [server.name for server in fleet.servers]
    while True:
        lost = [role for role, names in needed.items() if not any(map(fleet.processes.is_running, names))]
        for report in fleet.processes.new_deaths():
            print(report, file=sys.stderr, flush=True)
        if lost:
            raise RunError(f"every {lost[0]} has ended, so the fleet was stopped")
        time.sleep(_WATCH_INTERVAL_S)


def _welcome(fleet: LocalFleet, folder: Path) -> str:
    names = [name for cell in fleet.cells.values() for name in cell.processes]
    width = max(map(len, names))
    rows = [f"  {name:<{width}}  {fleet.url(name)}  pid {fleet.processes.pid(name)}" for name in names]
    root = fleet.url(fleet.topology.roots[0])
    body = {"model": fleet.model, "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 32}
    key = ' -H "Authorization: Bearer ${DLB_API_KEYS%%,*}"' if os.environ.get("DLB_API_KEYS") else ""
    return "\n".join(
        [
            f"The fleet is up. OpenAI clients take any root's URL, as in {root}/v1",
            "",
            *rows,
            "",
            f"  curl {root}/v1/chat/completions -H 'Content-Type: application/json'{key} \\",
            f"    -d {shlex.quote(json.dumps(body))}",
            f"  dlb status {root}",
            "",
            f"The live page is at {root}/dlb/live",
            f"Logs are in {folder / 'logs'}. Ctrl-C stops the fleet.",
        ]
    )
