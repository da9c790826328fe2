"""`dlb compare`: run a testbed under several policies, and say which is best."""

import math
from pathlib import Path
from typing import Annotated

import typer

from testbed.compare.contender import parse_contenders
from testbed.compare.folder import is_comparison
from testbed.compare.runner import run_comparison
from testbed.compare.table import print_comparison
from testbed.compare.target import deployed_target, local_target
from testbed.errors import RunError, UserError
from testbed.fleet.launch import Choices
from testbed.fleet.options import EngineOption, HardwareOption, ModelOption, TestbedArgument, check_duration

MAX_WARMUP_S = 3600


def command(
    testbed: TestbedArgument = None,
    policies: Annotated[
        str,
        typer.Option(
            metavar="A,B",
            help="The policies. One may end in :affinity or :no-affinity, as in auto:no-affinity.",
        ),
    ] = "auto,mnlb,random",
    repeats: Annotated[
        int, typer.Option(min=1, max=1000, metavar="N", help="Of each policy. Intervals need two or more.")
    ] = 3,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds that are measured in each run.  [default: 60]")
    ] = None,
    warmup: Annotated[float, typer.Option(metavar="S", help="Seconds of load before those.")] = 30,
    hold_p90: Annotated[
        float | None,
        typer.Option(metavar="S", help="Search for the highest load at which each policy holds this p90."),
    ] = None,
    root: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CELL=URL", help="Use a deployed fleet, and start none. Repeat it for each cell."
        ),
    ] = None,
    admin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CELL=URL", help="The --admin-listen port of that cell's roots, if they have one."
        ),
    ] = None,
    engine: EngineOption = None,
    hardware: HardwareOption = None,
    model: ModelOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder. By default a new one under runs/.")
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print comparison.json in place of the table.")
    ] = False,
) -> None:
    """Run a testbed file under several policies, on live processes, and report which is best.

    The policies take turns and meet the same arrivals. Each figure has a 95% confidence interval, and a
    difference that is within noise is called so. Ctrl-C keeps the runs that had finished.

    With --root, the policy of ALL traffic through those cells' roots is overridden while the comparison
    lasts. That takes the key in DLB_ADMIN_KEY.

    For a first look: dlb compare examples/mixed.yaml
    """
    contenders = parse_contenders(policies)
    check_duration(duration)
    if not 0 <= warmup <= MAX_WARMUP_S:
        raise UserError(f"--warmup takes seconds, from 0 to {MAX_WARMUP_S:,}, not {warmup:g}")
    if hold_p90 is not None and not 0 < hold_p90 < math.inf:
        raise UserError(f"--hold-p90 takes seconds, above 0, not {hold_p90:g}")
    if admin and not root:
        raise UserError("--admin goes with --root, which says where requests enter a deployed fleet")
    if out and is_comparison(out):
        raise UserError(f"{out} already holds a comparison: choose another folder")
    choices = Choices(testbed, engine, model, duration_s=duration, hardware=hardware)
    opened = (
        deployed_target(choices, root, admin or [], out) if root else local_target(choices, contenders, out)
    )
    with opened as target:
        comparison = run_comparison(target, contenders, repeats, warmup, hold_p90)
    print_comparison(comparison, as_json=json)
    if comparison.results.best is None:
        raise RunError("no policy has a result: see the warnings, and the reports of the runs")
