"""`dlb demo`: start a local fleet, load it, and write a report."""

from pathlib import Path
from typing import Annotated

import typer

from loadgen.records import REPORT_FILE
from testbed.errors import RunError
from testbed.fleet.demand import load_plan, marks
from testbed.fleet.describe import testbed_facts
from testbed.fleet.fault_injector import injecting_faults
from testbed.fleet.faults import conditions
from testbed.fleet.launch import Choices, launch, rehearse, say
from testbed.fleet.options import (
    EngineOption,
    HardwareOption,
    ModelOption,
    PolicyOption,
    TestbedArgument,
    check_duration,
)
from testbed.fleet.sizing import size_load
from testbed.load import run_load
from testbed.run.table import print_summary, require_objectives
from testbed.run.timeline import recording
from testbed.slo import SloOption, parse_objectives


def command(
    testbed: TestbedArgument = None,
    engine: EngineOption = None,
    hardware: HardwareOption = None,
    model: ModelOption = None,
    policy: PolicyOption = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds for which requests arrive.  [default: 60]")
    ] = None,
    slo: SloOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run's folder. By default a new one under runs/.")
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Check the GPUs, the disk and the model, describe the fleet, and start nothing."
        ),
    ] = False,
) -> None:
    """Start a local fleet, send it sand and boulders from Locust, print a table and write a report.

    The load is sized by measuring the servers. Options override the testbed file. The exit status is 1 if a
    process died, if an objective was missed, or if a request failed though no event broke the fleet.

    For a first look with no download: dlb demo --engine emulated --duration 10
    """
    check_duration(duration)
    objectives = parse_objectives(slo)
    choices = Choices(testbed, engine, model, policy, duration, hardware)
    if dry_run:
        rehearse(choices)
        return
    with launch(choices, out) as (fleet, folder):
        spec, sized = fleet.spec, size_load(fleet, say)
        with (
            recording(folder, fleet.router_urls, marks(spec)),
            injecting_faults(fleet, spec, folder) as check,
        ):
            summary = run_load(
                load_plan(spec, fleet.roots, sized.rate_rps, sized.scale),
                folder,
                engine=fleet.engines,
                policy=spec.policy.value,
                facts=testbed_facts(spec) | sized.facts,
                objectives=objectives,
                check=check,
            )
    print_summary(summary)
    say(f"Report: {folder / REPORT_FILE}")
    if summary.errors and not conditions(spec):
        raise RunError(f"{summary.errors:,} of {summary.requests:,} requests failed: see {folder / 'logs'}")
    if not summary.requests:
        raise RunError("no request arrived in so short a run: raise --duration")
    require_objectives(summary)
