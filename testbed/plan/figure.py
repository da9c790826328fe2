"""Each objective's time against the size of the fleet."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from testbed.plan.answer import Answer, Fleet
from testbed.plan.table import LABELS
from testbed.run.formatting import counted
from testbed.run.plots import FAILED, NEUTRAL, PALETTE, new_figure

_COLOURS = {"dlb": PALETTE[0], "rust_routers": PALETTE[1]}
_PANEL = (6.5, 2.4)
_MOST_TIMES_THE_LIMIT = 4  # An overloaded fleet's times would flatten all the rest.


def draw(path: Path, answer: Answer) -> None:
    rows = len(answer.objectives)
    with new_figure((_PANEL[0], 1 + rows * _PANEL[1]), layout="constrained") as figure:
        figure.suptitle(f"{counted(answer.servers or 0, 'server')} for these objectives (simulated)")
        panels = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
        for (name, attainment), axes in zip(answer.objectives.items(), panels, strict=True):
            for key, fleets in answer.tried.items():
                _curve(axes, name, fleets, _COLOURS[key])
            axes.axhline(attainment.limit_s, color=FAILED, linestyle=":")
            axes.axvline(answer.servers, color=_COLOURS["dlb"], alpha=0.15, linewidth=8)
            axes.set_ylim(0, min(1.05 * axes.get_ylim()[1], _MOST_TIMES_THE_LIMIT * attainment.limit_s))
            axes.set_ylabel(f"{name}, s")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[-1].set_xlabel("Servers")
        legend = [
            *(Line2D([], [], color=_COLOURS[key], marker="o", label=LABELS[key]) for key in answer.tried),
            Line2D([], [], color=FAILED, linestyle=":", label="Limit"),
            Line2D([], [], color=NEUTRAL, marker="o", mfc="white", ls="", label="Too small"),
        ]
        figure.legend(handles=legend, loc="outside lower center", ncols=len(legend), frameon=False)
        figure.savefig(path, metadata={"Date": None})


def _curve(axes: Axes, name: str, fleets: list[Fleet], colour: str) -> None:
    points = [
        (fleet.servers or 0, reached_s, colour if fleet.met else "white")
        for fleet in fleets
        if (reached_s := fleet.objectives[name].reached_s) is not None
    ]
    if points:
        sizes, times_s, fills = zip(*points, strict=True)
        axes.plot(sizes, times_s, color=colour)
        axes.scatter(sizes, times_s, s=24, c=fills, edgecolors=colour, zorder=3)
