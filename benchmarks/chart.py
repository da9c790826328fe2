"""Draws the README's chart: the mean latency behind DLB and behind other routers, on each workload.

    python -m benchmarks.chart docs/images/latency.svg runs/simulations/{agent,long-short,documents}.json
    python -m benchmarks.chart docs/images/latency.svg runs/NAME/{agent,long-short}

A workload is the JSON of `dlb simulate`, or the folder of `dlb compare`.
"""

from pathlib import Path
from typing import Annotated, NamedTuple

import matplotlib as mpl
import msgspec
import typer
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.compare.record import read_comparison
from testbed.errors import UserError
from testbed.sim.study import Comparison as Simulation

# The chart has no background, so these are half-way between a white page and a black one.
_TEXT, _OURS, _THEIRS = "#747d87", "#2f81f7", "#8a94a0"
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dlb", "font.size": 10, "text.color": _TEXT}
_ROUTERS = {
    "auto": "DLB",
    "rust-default": "vllm-router's rule",
    "least-requests": "Fewest requests",
    "product": "Tokens \N{MULTIPLICATION SIGN} requests",
}
_TITLES = {
    "agent": "Coding\nagents",
    "long-short": "Short and long\nprompts",
    "mooncake": "Mooncake's\ntrace",
    "azure": "Azure's\ntrace",
    "documents": "Shared\ndocuments",
}


class Workload(NamedTuple):
    name: str
    servers: str  # Simulated, emulated or real.
    means_s: dict[str, float]  # By router.


def read(path: Path) -> Workload:
    if path.is_dir():
        comparison = read_comparison(path)
        means_s = {name: it["mean_s"].value for name, it in comparison.results.policies.items()}
        return Workload(path.name, "emulated" if comparison.emulated else "real", means_s)
    try:
        scores = msgspec.json.decode(path.read_bytes(), type=Simulation).policies
    except msgspec.DecodeError as error:
        raise UserError(f"{path} is not what `dlb simulate` writes for one experiment: {error}") from error
    return Workload(path.stem, "simulated", {name: score.mean_s for name, score in scores.items()})


def draw(path: Path, workloads: list[Workload]) -> None:
    found = dict.fromkeys(name for workload in workloads for name in workload.means_s)
    routers = sorted(found, key=lambda name: name != "auto")
    servers = " and ".join(dict.fromkeys(workload.servers for workload in workloads))
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(8.5, 1 + 0.32 * len(routers)), layout="constrained")
        figure.suptitle(f"Mean latency on the same {servers} servers (shorter is better)", weight="bold")
        (panels,) = figure.subplots(1, len(workloads), sharey=True, squeeze=False)
        for axes, workload in zip(panels, workloads, strict=True):
            _draw_bars(axes, workload, routers)
        panels[0].set_yticks(range(len(routers)), [_ROUTERS.get(name, name) for name in routers])
        panels[0].invert_yaxis()
        figure.savefig(path, transparent=True, metadata={"Date": None})


def _draw_bars(axes: Axes, workload: Workload, routers: list[str]) -> None:
    """Each workload has its own scale, from zero."""
    for name, mean_s in workload.means_s.items():
        bar = axes.barh(routers.index(name), mean_s, height=0.7, color=_OURS if name == "auto" else _THEIRS)
        axes.bar_label(bar, fmt="%.1f s", padding=3)
    axes.set_title(_TITLES.get(workload.name, workload.name), loc="left", size=10)
    axes.set(xticks=[], xmargin=0.5, frame_on=False)
    axes.tick_params(length=0, labelcolor=_TEXT)


def main(svg: Path, workloads: Annotated[list[Path], typer.Argument(exists=True)]) -> None:
    if svg.suffix != ".svg":
        raise typer.BadParameter(f"name the chart first, ending in .svg, and not {svg}")
    try:
        draw(svg, [*map(read, workloads)])
    except (UserError, OSError) as error:
        raise typer.BadParameter(str(error)) from error


if __name__ == "__main__":
    typer.run(main)
