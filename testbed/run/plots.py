"""The report's charts, as SVG.

Names from users and servers never reach matplotlib, which would read `$x$` as a formula and lack the glyphs
of most scripts. A chart returns its legend as data, and the page sets that as text.
"""

import base64
import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter
from msgspec import Struct
from numpy.typing import NDArray

from loadgen.records import Record

# Okabe and Ito's colours, which stay distinct under colour blindness. Red is kept for failures.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#332288")
NEUTRAL = "#8a94a0"
FAILED = "#c62828"

# However long the run, a chart has at most this much in it.
CURVE_POINTS = 400
SCATTER_POINTS = 1_500
TIME_STEPS = 240
RATE_BINS = 60

THIRD = (3.5, 2.5)
WIDE = (10.5, 1.9)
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
    "xtick.color": "#55606c",
    "ytick.color": "#55606c",
    "ytick.left": False,
}

Groups = Mapping[str, Sequence[Record]]


class Chart(Struct):
    title: str
    url: str  # A data: URL.
    legend: dict[str, str]  # Name to colour.


def colours(names: Sequence[str] | Groups) -> dict[str, str]:
    return {name: PALETTE[index % len(PALETTE)] for index, name in enumerate(names)}


def distribution(title: str, groups: Groups, measure: Callable[[Record], float | None]) -> Chart | None:
    """For each group, the share of its successes that took at most a given time."""
    known = {
        name: np.array([value for record in records if not record.error and (value := measure(record))])
        for name, records in groups.items()
    }
    legend = {name: colour for name, colour in colours(groups).items() if known[name].size}
    if not legend:
        return None
    shares = np.linspace(0, 1, CURVE_POINTS)
    with _axes(THIRD) as axes:
        for name, colour in legend.items():
            times_s = np.quantile(known[name], shares, method="inverted_cdf")
            axes.plot(times_s, shares, color=colour, linewidth=1.8, drawstyle="steps-post")
        _time_axis(axes, "x", np.concatenate(list(known.values())))
        axes.set(ylim=(0, 1.02), yticks=[0, 0.25, 0.5, 0.75, 0.9, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        return Chart(title, _data_url(axes, left=0.13, bottom=0.11, right=0.94), legend)


def arrivals(records: Sequence[Record], duration_s: float, elapsed_s: float) -> Chart:
    bins = min(RATE_BINS, max(10, len(records) // 4))
    edges = np.linspace(0, duration_s or elapsed_s or 1, bins + 1)
    failures = [record for record in records if record.error]
    legend = {"sent": NEUTRAL} | ({"of which failed": FAILED} if failures else {})
    with _axes(WIDE) as axes:
        for some, colour in zip((records, failures), legend.values(), strict=False):
            counts, _ = np.histogram([record.scheduled_s for record in some], edges)
            axes.bar(edges[:-1], counts / edges[1], edges[1], align="edge", color=colour, edgecolor="white")
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        return _timeline("Requests a second", axes, elapsed_s, legend)


def in_flight(title: str, groups: Groups, elapsed_s: float) -> Chart:
    times_s = np.linspace(0, elapsed_s, TIME_STEPS)
    legend = colours(groups)
    counts = [
        np.searchsorted(sorted(r.scheduled_s for r in records), times_s, side="right")
        - np.searchsorted(sorted(r.scheduled_s + r.latency_s for r in records), times_s, side="right")
        for records in groups.values()
    ]
    with _axes(WIDE) as axes:
        axes.stackplot(times_s, counts, colors=list(legend.values()), step="post", alpha=0.85, linewidth=0)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        return _timeline(title, axes, elapsed_s, legend)


def latencies(groups: Groups, elapsed_s: float) -> Chart | None:
    served = {name: [r for r in records if not r.error and r.latency_s] for name, records in groups.items()}
    legend = {name: colour for name, colour in colours(groups).items() if served[name]}
    if not legend:
        return None
    step = math.ceil(sum(map(len, served.values())) / SCATTER_POINTS)
    with _axes(WIDE) as axes:
        for name, colour in legend.items():
            points = np.array([(record.scheduled_s, record.latency_s) for record in served[name][::step]])
            axes.plot(*points.T, ".", color=colour, alpha=0.7, markersize=7, markeredgewidth=0)
        _time_axis(axes, "y", np.array([r.latency_s for records in served.values() for r in records]))
        title = "End-to-end latency, by time of arrival" + (f" (one request in {step})" if step > 1 else "")
        return _timeline(title, axes, elapsed_s, legend)


@contextmanager
def _axes(size: tuple[float, float]) -> Iterator[Axes]:
    with mpl.rc_context():
        mpl.rcdefaults()  # A user's matplotlibrc may ask for LaTeX, or a dark background.
        mpl.rcParams.update(STYLE)
        yield Figure(figsize=size).add_subplot()


def _time_axis(axes: Axes, which: str, times_s: NDArray[np.float64]) -> None:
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


def _timeline(title: str, axes: Axes, elapsed_s: float, legend: dict[str, str]) -> Chart:
    axes.set_xlim(0, elapsed_s or 1)
    axes.xaxis.set_major_formatter("{x:,g} s")
    axes.xaxis.grid(False)
    return Chart(title, _data_url(axes, left=0.06, bottom=0.14, right=0.98), legend)


def _data_url(axes: Axes, **margins: float) -> str:
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.subplots_adjust(top=0.95, **margins)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
