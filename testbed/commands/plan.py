"""`dlb plan`: find the fewest servers that meet some objectives."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import joblib
import typer
from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from loadgen.files import pretty_json
from loadgen.plan import MAX_RATE_RPS
from router.config.document import ConfigError
from testbed.errors import UserError, user_errors, writing_to
from testbed.fleet.describe import describe_events, describe_load
from testbed.fleet.launch import Choices, choose_testbed, read_testbed, say
from testbed.fleet.machine import this_machine
from testbed.fleet.options import HardwareOption, check_duration
from testbed.fleet.spec import TestbedSpec
from testbed.hardware.profile import resolved
from testbed.plan.answer import Answer, fleet_of
from testbed.plan.figure import draw
from testbed.plan.planner import plan
from testbed.plan.question import MARGIN, Question, ask, resized
from testbed.plan.run import Routing
from testbed.plan.search import Trial
from testbed.plan.table import print_answer, result, size
from testbed.plan.testbed_file import as_yaml
from testbed.slo import SloOption, parse_objectives

_STAGES = {
    Routing.ESTIMATE: "Estimate",
    Routing.DLB: "DLB",
    Routing.RUST: "Rust routers' rule",
    Routing.RUST_IN_EACH_CELL: "Rust routers' rule, in each cell",
}


def command(
    testbed: Annotated[
        Path, typer.Argument(metavar="TESTBED.yaml", help="The cells, their hardware, and the load.")
    ],
    slo: SloOption = None,
    survive_cell_loss: Annotated[
        bool, typer.Option("--survive-cell-loss", help="The objectives must hold with any one cell lost.")
    ] = False,
    hardware: HardwareOption = None,
    rate: Annotated[
        float | None, typer.Option(metavar="RPS", help="Requests a second, in place of the file's.")
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds of the load or the trace, in place of the file's."),
    ] = None,
    margin: Annotated[
        float, typer.Option(metavar="SHARE", help="Simulate every server as this much slower.")
    ] = MARGIN,
    sustain: Annotated[
        bool, typer.Option(help="The fleet must also keep up if the load goes on after its duration.")
    ] = True,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=64, metavar="N", help="Runs at a time (one for each core).")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the JSON, the drawing, and the resized testbed file.")
    ] = Path("runs/plans"),
) -> None:
    """Find the fewest servers in each cell that meet the objectives, by simulating fleets of several sizes.

    The file's own counts of servers matter only if its load is a share of their capacity. A plan has up to
    256 servers, and 100,000 requests in a run. The exit status is 1 if no fleet meets the objectives.

    For a first look: dlb plan examples/documents.yaml --slo ttft_p90=0.5 --slo tpot_p90=0.03
    """
    if not (objectives := parse_objectives(slo)):
        raise UserError("say what the fleet must meet, as in --slo ttft_p90=1")
    if not 0 <= margin <= 1:
        raise UserError(f"--margin is a share, from 0 to 1: for 5%, write 0.05, not {margin:g}")
    check_duration(duration)
    written = _at_rate(_read(Choices(testbed, duration_s=duration, hardware=hardware)), rate)
    question = ask(written, objectives, margin, survives_cell_loss=survive_cell_loss)
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    for line in _preamble(written, question.spec):
        say(line)
    with _progress(question) as show:
        answer = plan(question, sustain=sustain, jobs=jobs or joblib.cpu_count(), show=show)
    if json:
        sys.stdout.buffer.write(pretty_json(answer))
    else:
        print_answer(answer)
    sys.stdout.flush()
    with writing_to(out):
        _keep(answer, question.spec, out, f"{testbed.stem}-plan")
    if not answer.met:
        raise typer.Exit(1)


def _read(choices: Choices) -> TestbedSpec:
    with user_errors(ConfigError):
        if choices.hardware is None:
            return read_testbed(choices)
        spec, _ = choose_testbed(choices, this_machine())
        hardware = (resolved(choices.hardware),)
    # Servers that already run are only counted, so they too can be planned on any hardware.
    running = {name: replace(cell, hardware=hardware) for name, cell in spec.cells.items() if cell.urls}
    return replace(spec, cells=spec.cells | running)


def _at_rate(spec: TestbedSpec, rate_rps: float | None) -> TestbedSpec:
    if rate_rps is None:
        return spec
    if not 0 < rate_rps <= MAX_RATE_RPS:
        raise UserError(
            f"--rate takes requests a second, above 0 and up to {MAX_RATE_RPS:,}, not {rate_rps:g}"
        )
    if trace := spec.load.trace:
        return replace(spec, load=replace(spec.load, trace=replace(trace, rate_rps=rate_rps, speed=1.0)))
    return replace(spec, load=replace(spec.load, rate_rps=rate_rps, utilization=None))


def _preamble(written: TestbedSpec, fixed: TestbedSpec) -> Iterator[str]:
    yield describe_load(fixed)
    if written.load != fixed.load:
        yield "That rate is a share of what the file's own servers can do. --rate sets another."
    yield from describe_events(fixed)
    if unnamed := [name for name in fixed.loaded_cells() if not fixed.cells[name].hardware]:
        yield (
            f"Warning: no `hardware` is named for {', '.join(unnamed)}, so the plan there is for the "
            "emulated engine's own rates, whose error is unknown. See `dlb hardware` and `dlb calibrate`."
        )


@contextmanager
def _progress(question: Question) -> Iterator[Callable[[Trial], None]]:
    """A line for each fleet that is tried. A terminal also shows that the next is under way."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("Simulating"), TimeElapsedColumn()

    def show(trial: Trial) -> None:
        fleet = fleet_of(question, trial)
        say(f"{_STAGES[trial.routing]}, {size(fleet)}: {result(fleet)}")

    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as spinner:
        spinner.add_task("")
        yield show


def _keep(answer: Answer, spec: TestbedSpec, out: Path, name: str) -> None:
    figure, testbed = out / f"{name}.svg", out / f"{name}.yaml"
    (out / f"{name}.json").write_bytes(pretty_json(answer))
    if not answer.met:
        for stale in figure, testbed:
            stale.unlink(missing_ok=True)
        return
    draw(figure, answer)
    planned = resized(spec, {name: cell.servers for name, cell in answer.cells.items()})
    testbed.write_text(as_yaml(planned), encoding="utf-8")
    say(f"Drawing: {figure}")
    say(f"The planned fleet, for `dlb demo`: {testbed}")
