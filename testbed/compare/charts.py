"""The comparison's charts. As in a run's report, the page and not matplotlib sets the names."""

from collections.abc import Mapping, Sequence

import numpy as np

from testbed.compare.record import Settings, Trial
from testbed.compare.search import offered_rps
from testbed.run.columns import Requests
from testbed.run.plots import FAILED, WIDE, Chart, Span, colours, lines, new_axes, time_axis, wide_chart

_TIME_BINS = 30
_LEAST_IN_BIN = 40


def over_time(served: Mapping[str, Requests], settings: Settings) -> Chart | None:
    """The p90 of the successes that arrived at each moment of a run, with the repeats pooled."""
    legend = {name: colour for name, colour in colours(served).items() if served[name]}
    bins = min([_TIME_BINS, *(len(served[name]) // _LEAST_IN_BIN for name in legend)])
    if not legend or bins < 2:
        return None
    edges_s = np.linspace(0, settings.duration_s, bins + 1)
    p90s_s = {}
    for name in legend:
        places = np.digitize(served[name].scheduled_s - settings.warmup_s, edges_s) - 1
        parts = (served[name].latency_s[places == place] for place in range(bins))
        p90s_s[name] = np.array([np.percentile(part, 90) if part.size else np.nan for part in parts])
    span = Span(settings.duration_s, [(mark.at_s, mark.at_s + (mark.for_s or 0)) for mark in settings.events])
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    return lines("p90 latency in seconds, by time of arrival", span, middles_s, p90s_s, legend)


def load_curve(trials: Sequence[Trial], settings: Settings) -> Chart | None:
    """A dot for each run of a search, and a line at the p90 that was to be held."""
    points = {
        policy: np.array(
            [
                (offered_rps(trial, settings), p90_s)
                for trial in trials
                if trial.policy == policy and (p90_s := trial.figures.get("p90_s"))
            ]
        )
        for policy in settings.policies
    }
    legend = {name: colour for name, colour in colours(settings.policies).items() if points[name].size}
    if not (legend and settings.hold_p90_s):
        return None
    with new_axes((WIDE[0], 3.2)) as axes:
        for name, colour in legend.items():
            axes.plot(*points[name].T, "o", color=colour, alpha=0.8, markeredgewidth=0)
        axes.axhline(settings.hold_p90_s, color=FAILED, linewidth=1, linestyle="--")
        time_axis(
            axes, "y", np.concatenate([[settings.hold_p90_s], *(points[name][:, 1] for name in legend)])
        )
        axes.xaxis.set_major_formatter("{x:,g}/s")
        return wide_chart("p90 latency, by load", axes, legend | {"the limit": FAILED}, bottom=0.09)
