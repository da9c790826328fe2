"""The report's charts, as SVG.

Names from users and servers never reach matplotlib, which would read `$x$` as a formula and lack the glyphs
of most scripts. A chart returns its legend as data, and the page sets that as text.
"""

import base64
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter
from msgspec import Struct

from testbed.run.columns import Requests, Values
from testbed.run.readings import Curve

# Okabe and Ito's colours, which stay distinct under colour blindness. Red is kept for failures.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#332288")
WORKLOAD_PALETTE = ("#332288", "#cc79a7", "#56b4e9", "#7a5c00")  # Unlike those of the first three cells.
INK = "#1b2430"
NEUTRAL = "#8a94a0"
FAILED = "#c62828"

# However long the run, a chart has at most this much in it.
CURVE_POINTS = 400
SCATTER_POINTS = 1_500

THIRD = (3.5, 2.5)
WIDE = (10.5, 1.7)
NARROW_WIDTH = 4.4  # Of the same chart on a phone, where the wide one would be too small to read.
WIDE_MARGINS = {"left": 0.06, "right": 0.98}
NARROW_MARGINS = {"left": 0.13, "right": 0.95}
STYLE: dict[Any, object] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "dlb",  # The same run gives the same page.
    "font.family": ["DejaVu Sans", "sans-serif"],
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#b8c0c9",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebef",
    "axes.labelcolor": "#55606c",
    "xtick.color": "#55606c",
    "ytick.color": "#55606c",
    "ytick.left": False,
}

Series = Mapping[str, Values]


class Span(Struct):
    """The time axis that a run's charts share."""

    end_s: float
    events: list[tuple[float, float]]  # When each starts and ends.


class Chart(Struct):
    title: str
    url: str  # A data: URL.
    legend: dict[str, str]  # Name to colour.
    narrow_url: str = ""  # Of a wide chart.


def colours(names: Iterable[str], palette: Sequence[str] = PALETTE) -> dict[str, str]:
    return {name: palette[index % len(palette)] for index, name in enumerate(names)}


def cumulative(title: str, groups: Series, palette: Sequence[str] = PALETTE) -> Chart | None:
    """For each group, the share of its known times that are at most a given one."""
    known = {name: times_s[times_s > 0] for name, times_s in groups.items()}
    legend = {name: colour for name, colour in colours(groups, palette).items() if known[name].size}
    if not legend:
        return None
    shares = np.linspace(0, 1, CURVE_POINTS)
    with new_axes(THIRD) as axes:
        for name, colour in legend.items():
            times_s = np.quantile(known[name], shares, method="inverted_cdf")
            axes.plot(times_s, shares, color=colour, linewidth=1.8, drawstyle="steps-post")
        time_axis(axes, "x", np.concatenate(list(known.values())))
        axes.set(ylim=(0, 1.02), yticks=[0, 0.25, 0.5, 0.75, 0.9, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        return Chart(title, data_url(axes, left=0.13, bottom=0.11, right=0.94), legend)


def stacked(
    title: str, span: Span, edges_s: Values, series: Series, legend: dict[str, str], *, shares: bool = False
) -> Chart:
    """Each series has a value for every gap between two edges."""
    with new_axes(WIDE) as axes:
        floor = np.zeros(len(edges_s) - 1)
        for name, colour in legend.items():
            axes.stairs(
                floor + series[name], edges_s, baseline=floor, fill=True, color=colour, alpha=0.8, linewidth=0
            )
            floor = floor + series[name]
        _value_axis(axes, shares=shares, top=1)
        return _timeline(title, axes, span, legend)


def lines(
    title: str, span: Span, times_s: Values, series: Series, legend: dict[str, str], *, shares: bool = False
) -> Chart:
    """A value that is NaN leaves a gap."""
    with new_axes(WIDE) as axes:
        for name, colour in legend.items():
            axes.plot(times_s, series[name], color=colour, linewidth=1.5, zorder=3)
        _value_axis(axes, shares=shares, top=1.03)
        return _timeline(title, axes, span, legend)


def latencies(requests: Requests, span: Span) -> Chart | None:
    shown = ~requests.failed & (requests.latency_s > 0)
    served = {name: rows[shown[rows]] for name, rows in requests.workload.groups().items()}
    legend = {name: colour for name, colour in colours(served, WORKLOAD_PALETTE).items() if served[name].size}
    if not legend:
        return None
    step = math.ceil(shown.sum() / SCATTER_POINTS)
    with new_axes(WIDE) as axes:
        for name, colour in legend.items():
            rows = served[name][::step]
            points = requests.scheduled_s[rows], requests.latency_s[rows]
            axes.plot(*points, ".", color=colour, alpha=0.7, markersize=7, markeredgewidth=0)
        time_axis(axes, "y", requests.latency_s[shown])
        title = "End-to-end latency, by time of arrival" + (f", one request in {step}" if step > 1 else "")
        return _timeline(title, axes, span, legend)


def latency_curves(curves: Mapping[str, Curve], legend: dict[str, str]) -> list[Chart]:
    """Each cell's model over its samples, all on the same axes so that cells can be compared."""
    points = [point for curve in curves.values() for point in curve.measured]
    widest = max(
        [*(1.5 * curve.model.knee for curve in curves.values()), *(p.load for p in points)], default=1
    )
    loads = np.linspace(0, 1.05 * widest, CURVE_POINTS // 4)
    fitted_s = {name: [*map(curve.model.latency_s, loads)] for name, curve in curves.items()}
    slowest_s = max([*(times_s[-1] for times_s in fitted_s.values()), *(p.mean_s for p in points)], default=1)
    heaviest = max((point.weight for point in points), default=1)
    charts = []
    for name, curve in curves.items():
        with new_axes(THIRD) as axes:
            for point in curve.measured:
                at, size = (point.load, point.mean_s), 2.5 + 7 * math.sqrt(point.weight / heaviest)
                axes.errorbar(*at, point.deviation_s, color=legend[name], alpha=0.25, linewidth=1.5)
                axes.plot(*at, "o", color=legend[name], alpha=0.8, markersize=size, markeredgewidth=0)
            axes.plot(loads, fitted_s[name], color=INK, linewidth=1.5)
            axes.axvline(curve.model.knee, color=NEUTRAL, linewidth=1, linestyle=":")
            time_axis(axes, "y", np.array([slowest_s]))
            axes.set(xlim=(-0.03 * widest, loads[-1]), xlabel="requests in flight for each server")
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            url = data_url(axes, left=0.16, bottom=0.18, right=0.96)
            charts.append(Chart(name, url, {name: legend[name]}))
    return charts


@contextmanager
def new_figure(size: tuple[float, float], **options: Any) -> Iterator[Figure]:
    with mpl.rc_context():
        mpl.rcdefaults()  # A user's matplotlibrc may ask for LaTeX, or a dark background.
        mpl.rcParams.update(STYLE)
        yield Figure(figsize=size, **options)


@contextmanager
def new_axes(size: tuple[float, float]) -> Iterator[Axes]:
    with new_figure(size) as figure:
        yield figure.add_subplot()


def time_axis(axes: Axes, which: str, times_s: Values) -> None:
    """Logarithmic only if the times span so much that a plain scale would hide the short ones."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    span = times_s.max() / times_s.min()
    if span > 20:
        axes.set(**{f"{which}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 3) if span < 200 else (1,), numticks=12))
        axis.set_minor_locator(NullLocator())
    else:
        axes.set(**{f"{which}lim": (0, 1.08 * times_s.max())})
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda s, _: f"{1000 * s:g} ms" if 0 < s < 1 else f"{s:g} s" if s else "0")


def _value_axis(axes: Axes, *, shares: bool, top: float) -> None:
    if shares:
        axes.set(ylim=(0, top), yticks=[0, 0.25, 0.5, 0.75, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _timeline(title: str, axes: Axes, span: Span, legend: dict[str, str]) -> Chart:
    for start_s, end_s in span.events:
        axes.axvspan(start_s, end_s, color=INK, alpha=0.06, linewidth=0, zorder=2)
        for edge_s in {start_s, end_s}:
            axes.axvline(edge_s, color=INK, linewidth=0.8, linestyle=(0, (3, 2)), zorder=4)
    axes.set_xlim(0, span.end_s)
    axes.xaxis.set_major_formatter("{x:,g} s")
    axes.xaxis.grid(False)
    return wide_chart(title, axes, legend)


def wide_chart(title: str, axes: Axes, legend: dict[str, str], bottom: float = 0.14) -> Chart:
    """Draws it as wide as the page, and again for a phone."""
    url = data_url(axes, bottom=bottom, **WIDE_MARGINS)
    _figure(axes).set_figwidth(NARROW_WIDTH)
    axes.locator_params("x", nbins=5)
    return Chart(title, url, legend, data_url(axes, bottom=bottom, **NARROW_MARGINS))


def _figure(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def data_url(axes: Axes, **margins: float) -> str:
    figure = _figure(axes)
    figure.subplots_adjust(top=0.95, **margins)
    for axis in axes.xaxis, axes.yaxis:
        if not axis.get_label_text():
            axis.set_label_coords(0, 0)  # Or a sixth of the drawing's time goes on finding a place for it.
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
