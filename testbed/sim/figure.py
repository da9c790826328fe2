"""Figures like the paper's: mean latency, p90 and errors, as bars for an experiment or lines for a sweep."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from testbed.run.plots import FAILED, NEUTRAL, PALETTE, new_figure
from testbed.sim.study import Comparison

_PANELS = {"mean": "Mean latency, relative to {}", "p90": "p90, relative to {}", "errors": "Errors"}
# A colour for each cost and a line for each mechanism, so that nine policies stay legible.
_COLOURS = {
    "rif": PALETTE[1],
    "latency": PALETTE[2],
    "gradient": PALETTE[0],
    "mnlb": PALETTE[3],
    "auto": "black",
}
_LOG_ABOVE = 20  # The ratio of a sweep's ends.


def draw_bars(path: Path, title: str, comparison: Comparison) -> None:
    names, scores = list(comparison.policies), comparison.policies.values()
    with _panels(path, title, comparison.reference, share_y=True) as panels:
        for measure, axes in panels.items():
            axes.barh(
                names,
                [getattr(score, measure) for score in scores],
                xerr=[getattr(score, f"{measure}_ci") or 0 for score in scores],
                color=[_colour(name) for name in names],
                ecolor=NEUTRAL,
            )
            axes.set_xlim(left=0)
        panels["mean"].invert_yaxis()
        panels["errors"].xaxis.set_major_formatter(PercentFormatter(1))
        if comparison.floor is not None:
            panels["mean"].axvline(comparison.floor, color=FAILED, linestyle=":", label="floor")
            panels["mean"].figure.legend(loc="outside right upper", frameon=False)


def draw_lines(path: Path, title: str, argument: str, points: Mapping[float, Comparison]) -> None:
    values = list(points)
    with _panels(path, title, points[values[0]].reference, share_y=False) as panels:
        for measure, axes in panels.items():
            for name in points[values[0]].policies:
                axes.plot(
                    values,
                    [getattr(point.policies[name], measure) for point in points.values()],
                    "o--" if name.startswith("flow-") else "o-",
                    color=_colour(name),
                    markersize=3,
                    label=name if measure == "mean" else None,
                )
            if 0 < _LOG_ABOVE * min(values) < max(values):
                axes.set_xscale("log")
                axes.xaxis.set_minor_locator(NullLocator())
            axes.set_xticks(values, [f"{value:g}" for value in values])
            axes.set_xlabel(argument)
        floors = {value: point.floor for value, point in points.items() if point.floor is not None}
        panels["mean"].plot(list(floors), list(floors.values()), ":", color=FAILED, label="floor")
        panels["errors"].yaxis.set_major_formatter(PercentFormatter(1))
        panels["mean"].figure.legend(loc="outside right upper", frameon=False)


@contextmanager
def _panels(path: Path, title: str, reference: str, *, share_y: bool) -> Iterator[dict[str, Axes]]:
    with new_figure((11, 3.2), layout="constrained") as figure:
        figure.suptitle(f"{title} (simulated)", parse_math=False)
        panels = dict(zip(_PANELS, figure.subplots(1, len(_PANELS), sharey=share_y), strict=True))
        for measure, axes in panels.items():
            axes.set_title(_PANELS[measure].format(reference))
        yield panels
        figure.savefig(path, metadata={"Date": None})


def _colour(policy: str) -> str:
    return next((_COLOURS[word] for word in policy.split("-") if word in _COLOURS), NEUTRAL)
