import sys
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from benchmarks.routers import cost, gossip, quality, scale
from router.config.descriptors import raise_descriptor_limit
from router.config.document import unknown
from testbed.fleet.setups import SETUPS
from testbed.run.folder import new_folder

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
def workers(count: Annotated[list[int], typer.Option(min=2)] = [2], rounds: int = 7) -> None:  # noqa: B006
    """Throughput and CPU with several workers, beside one process's. The supervisor's CPU is counted."""
    uvloop.run(cost.workers(count, rounds))


@app.command()
def footprint() -> None:
    """CPU when idle, and memory with 2,000 open streams."""
    uvloop.run(cost.footprint())


@app.command()
def growth(rounds: int = 5) -> None:
    """Cost with 100 cells, 1,000 servers and 1,000 models."""
    uvloop.run(scale.growth(rounds))


@app.command()
def replicas(
    tier: Annotated[list[str], typer.Option()] = list(gossip.TIERS),  # noqa: B006
    count: Annotated[list[int], typer.Option(min=1)] = [2, 8, 16, 32],  # noqa: B006
    rate: Annotated[list[float], typer.Option(min=0)] = [0, 50, 200],  # noqa: B006
    duration: float = 15,
    revision: Annotated[str, typer.Option(help="Measure DLB as it was at this git revision.")] = "",
) -> None:
    """CPU of all of a cell's leaves, or all of its roots, as they grow in number."""
    _check_names("tier", tier, gossip.TIERS)
    uvloop.run(gossip.cost(tier, count, rate, duration, revision))


@app.command()
def latency(
    scenario: Annotated[list[str], typer.Option()] = list(quality.SMALL_FLEETS),  # noqa: B006
    load: Annotated[list[float], typer.Option()] = [0.6, 0.85],  # noqa: B006
    against: Annotated[list[str], typer.Option()] = list(quality.EVERY_PEER),  # noqa: B006
    duration: float = 90,
    seed: int = 0,
    repeats: int = 1,
) -> None:
    """Mean and p90 latency on unequal servers, and on multi-turn chat. The cases run side by side."""
    _check_names("scenario", scenario, quality.SMALL_FLEETS)
    cases = [quality.small_case(name, share, duration) for name in scenario for share in load]
    folder = new_folder(None)
    with ThreadPoolExecutor(len(cases)) as threads:
        print(
            *threads.map(lambda case: quality.compared(case, against, seed, repeats, folder), cases), sep="\n"
        )


@app.command()
def workloads(
    workload: Annotated[list[str], typer.Option()] = list(SETUPS),  # noqa: B006
    against: Annotated[list[str], typer.Option()] = list(quality.RUST_DEFAULTS),  # noqa: B006
    cells: Annotated[int, typer.Option(min=1, help="DLB's root has the servers in so many cells.")] = 1,
    duration: Annotated[float | None, typer.Option(min=1, help="By default each workload's own.")] = None,
    seed: int = 0,
    repeats: int = 1,
    mooncake: Annotated[Path | None, typer.Option(exists=True, help="Its conversation trace.")] = None,
    azure: Annotated[Path | None, typer.Option(exists=True, help="Its 2023 conversation trace.")] = None,
) -> None:
    """The standard workloads before emulated H100s."""
    _check_names("workload", workload, SETUPS)
    traces, folder = {"mooncake": mooncake, "azure": azure}, new_folder(None)
    for name in workload:
        if SETUPS[name].traced and not traces[name]:
            print(f"Leaving out {name}: name its trace with --{name}", file=sys.stderr)
            continue
        case = quality.gpu_case(name, traces.get(name), cells, duration)
        print(quality.compared(case, against, seed, repeats, folder), flush=True)


def _check_names(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise typer.BadParameter(unknown(kind, name, known))


if __name__ == "__main__":
    app()
