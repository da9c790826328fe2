"""`dlb simulate`: compare the policies on simulated fleets."""

import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer
from msgspec.structs import asdict, replace
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from router.config.document import ConfigError, unknown
from testbed.errors import UserError, user_errors, writing_to
from testbed.fleet.setups import SETUPS
from testbed.fleet.spec import MAX_DURATION_S, load_testbed
from testbed.shipped import or_example
from testbed.sim.experiments import EXPERIMENTS, FULL, QUICK
from testbed.sim.figure import draw_bars, draw_lines
from testbed.sim.plan import FLEET_EXPERIMENTS, Plan, for_experiment, for_setup, for_testbed
from testbed.sim.study import Comparison, compare, run_all
from testbed.sim.table import print_comparison

_LISTING = "\n".join(
    [
        "\b\nThe paper's experiments:",
        *(f"  {name:14}{it.about}" for name, it in EXPERIMENTS.items()),
        "\n\b\nOn emulated H100s, beside other routers' rules. Add -3-cells to a name for three cells:",
        *(f"  {name:14}{it.about}{' (needs --trace)' * it.traced}" for name, it in SETUPS.items()),
    ]
)
_LINES_WHEN_PIPED = 10


def command(
    experiment: Annotated[
        str, typer.Argument(metavar="EXPERIMENT", help="An experiment's name, or a testbed file.")
    ],
    full: Annotated[
        bool,
        typer.Option("--full", help="The paper's 10 scenarios, 5 trials and 10 minutes. It takes hours."),
    ] = False,
    json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this policy, beside the reference. May be repeated."),
    ] = None,
    scenarios: Annotated[
        int | None,
        typer.Option(min=1, max=1000, metavar="N", help="How many to draw (10); for one fleet, trials (5)."),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Simulated seconds in each run.", show_default=False)
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32, metavar="N", help="The first scenario's seed (0).")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Runs at a time (one for each core).")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The published trace, for mooncake and azure.")
    ] = None,
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="For the JSON, the figure, and finished runs, which are reused."),
    ] = Path("runs/simulations"),
) -> None:
    if duration is not None and not 0 < duration <= MAX_DURATION_S:
        raise UserError(f"--duration must be above 0 and at most {MAX_DURATION_S} seconds")
    profile = FULL if full else QUICK
    traced = tuple(name for name, setup in SETUPS.items() if setup.traced)
    if trace and not (experiment in FLEET_EXPERIMENTS and experiment.startswith(traced)):
        raise UserError("--trace is for the experiments that need one. A testbed file has `load.trace`")
    if experiment in FLEET_EXPERIMENTS:
        plan = for_setup(experiment, trace, scenarios, seed, duration)
    elif experiment in EXPERIMENTS:
        profile = replace(profile, scenarios=scenarios or profile.scenarios)
        plan = for_experiment(experiment, profile, seed or 0, duration)
    elif Path(experiment).suffix or "/" in experiment:
        with user_errors(ConfigError):
            plan = for_testbed(
                Path(experiment).stem, load_testbed(or_example(Path(experiment))), scenarios, seed, duration
            )
    else:
        raise UserError(unknown("experiment", experiment, [*EXPERIMENTS, *FLEET_EXPERIMENTS]))
    plan = plan.only(policy) if policy else plan

    with writing_to(out):
        (store := out / "finished").mkdir(parents=True, exist_ok=True)
        points = _run(plan, store, jobs or -1)
        document = _document(plan, points)
        (out / f"{plan.name}.json").write_bytes(document)
        figure = out / f"{plan.name}.svg"
        if plan.argument:
            draw_lines(figure, plan.title, plan.argument, points)
        else:
            draw_bars(figure, plan.title, *points.values())
    if json:
        sys.stdout.buffer.write(document)
    else:
        for value, comparison in points.items():
            print_comparison(f"{plan.argument} {value:g}" if plan.argument else plan.title, comparison)
        print(f"Mean and p90 are relative to {comparison.reference}, with 95% intervals over {plan.basis}.")
    print(f"Figure: {figure}", file=sys.stderr)


command.__doc__ = f"Compare the policies on simulated fleets, with the routers' own code.\n\n{_LISTING}"


def _run(plan: Plan, store: Path, jobs: int) -> dict[float, Comparison]:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating")

        def progress(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if bar.disable and (done == total or done % -(-total // _LINES_WHEN_PIPED) == 0):
                print(f"{done} of {total} runs", file=sys.stderr)

        results = run_all([s for samples in plan.points.values() for s in samples], store, jobs, progress)
    return {value: compare(samples, results) for value, samples in plan.points.items()}


def _document(plan: Plan, points: dict[float, Comparison]) -> bytes:
    documents = [
        {"version": 1, "experiment": plan.name, **({plan.argument: value} if plan.argument else {})}
        | asdict(point)
        for value, point in points.items()
    ]
    return msgspec.json.format(msgspec.json.encode(documents if plan.argument else documents[0])) + b"\n"
