from pathlib import Path
from typing import Annotated

import typer
import uvloop

from benchmarks.routers import cost, quality, scale, workloads
from router.config.descriptors import raise_descriptor_limit
from router.config.document import unknown
from testbed.errors import UserError
from testbed.fleet.setups import SETUPS

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def prepare() -> None:
    """DLB beside vllm-router, sglang-router and HAProxy. All traffic stays on loopback."""
    raise_descriptor_limit()


@app.command()
def cpu(rounds: int = 7) -> None:
    """CPU for each request and each chunk, and added latency."""
    uvloop.run(cost.cpu(rounds))


@app.command()
def change(revision: str, rounds: int = 15) -> None:
    """CPU for each request and each chunk, beside DLB's own at a git revision."""
    uvloop.run(cost.change(revision, rounds))


@app.command()
def footprint() -> None:
    """CPU when idle, and memory with 2,000 open streams."""
    uvloop.run(cost.footprint())


@app.command()
def growth(rounds: int = 5) -> None:
    """Cost with 100 cells, 1,000 servers and 1,000 models."""
    uvloop.run(scale.growth(rounds))


@app.command()
def latency(
    scenario: Annotated[list[str], typer.Option()] = list(quality.SCENARIOS),  # noqa: B006
    load: Annotated[list[float], typer.Option()] = [0.6, 0.85],  # noqa: B006
    router: Annotated[list[str], typer.Option()] = list(quality.NAMES),  # noqa: B006
    duration: float = 90,
    seeds: int = 1,
) -> None:
    """Mean and p90 latency on unequal servers, and on multi-turn chat."""
    quality.latency(scenario, load, router, duration, range(seeds))


@app.command("workloads")
def standard_workloads(
    workload: Annotated[list[str], typer.Option()] = list(SETUPS),  # noqa: B006
    router: Annotated[list[str], typer.Option()] = list(workloads.NAMES),  # noqa: B006
    seed: Annotated[list[int], typer.Option()] = [0],  # noqa: B006
    duration: Annotated[float | None, typer.Option(min=1, help="By default each workload's own.")] = None,
    mooncake: Annotated[Path | None, typer.Option(exists=True, help="Its conversation trace.")] = None,
    azure: Annotated[Path | None, typer.Option(exists=True, help="Its 2023 conversation trace.")] = None,
) -> None:
    """The standard workloads before emulated H100s. The status is 1 if the machine fell behind in any run."""
    for name in set(workload) - SETUPS.keys():
        raise typer.BadParameter(unknown("workload", name, SETUPS))
    try:
        sound = workloads.run_all(workload, router, {"mooncake": mooncake, "azure": azure}, seed, duration)
    except UserError as error:
        raise typer.BadParameter(str(error)) from None
    raise typer.Exit(0 if sound else 1)


if __name__ == "__main__":
    app()
