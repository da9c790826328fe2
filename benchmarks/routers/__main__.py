import resource
from typing import Annotated

import typer
import uvloop

from benchmarks.routers import cost, quality, scale

app = typer.Typer(add_completion=False, no_args_is_help=True)


@app.callback()
def prepare() -> None:
    """DLB beside vllm-router, sglang-router and HAProxy. All traffic stays on loopback."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536), most))


@app.command()
def cpu(rounds: int = 7) -> None:
    """CPU for each request and each chunk, and added latency."""
    uvloop.run(cost.cpu(rounds))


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


if __name__ == "__main__":
    app()
