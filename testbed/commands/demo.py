"""`dlb demo`: start a local fleet, load it, and write a report."""

from pathlib import Path
from typing import Annotated

import typer

from loadgen.records import REPORT_FILE
from testbed.errors import RunError, UserError
from testbed.fleet.describe import testbed_facts
from testbed.fleet.launch import Choices, launch, say
from testbed.fleet.local import LocalFleet
from testbed.fleet.options import EngineOption, ModelOption, PolicyOption, TestbedArgument
from testbed.fleet.sizing import size_load
from testbed.fleet.spec import MAX_DURATION_S
from testbed.load import run_load
from testbed.run.table import print_summary


def command(
    testbed: TestbedArgument = None,
    engine: EngineOption = None,
    model: ModelOption = None,
    policy: PolicyOption = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds for which requests arrive.  [default: 60]")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run's folder. By default a new one under runs/.")
    ] = None,
) -> None:
    """Start a local fleet, send it sand and boulders from Locust, print a table and write a report.

    The load is sized by measuring the servers. Options override the testbed file. The exit status is 1 if a
    request failed or a process died.

    For a first look with no download: dlb demo --engine emulated --duration 10
    """
    if duration is not None and not 0 < duration <= MAX_DURATION_S:
        raise UserError(f"--duration takes seconds, above 0 and up to {MAX_DURATION_S:,}, not {duration:g}")
    with launch(Choices(testbed, engine, model, policy, duration), out) as (fleet, folder):
        sized = size_load(fleet, say)
        facts = testbed_facts(fleet.spec)
        if sized.basis:
            say(f"Measured: {sized.basis}")
            facts["load sizing"] = sized.basis
        summary = run_load(
            sized.plan,
            folder,
            engine=_engines(fleet),
            policy=fleet.spec.policy.value,
            facts=facts,
            check=fleet.check,
        )
    print_summary(summary)
    say(f"Report: {folder / REPORT_FILE}")
    if summary.errors:
        raise RunError(f"{summary.errors:,} of {summary.requests:,} requests failed: see {folder / 'logs'}")
    if not summary.requests:
        raise RunError("no request arrived in so short a run: raise --duration")


def _engines(fleet: LocalFleet) -> str | None:
    """None leaves the question to the servers' own answers, where some of them are not ours."""
    if any(cell.urls for cell in fleet.spec.cells.values()):
        return None
    return "+".join(dict.fromkeys(server.engine for server in fleet.servers))
