"""A comparison's report: one page that needs no other file, and links to the report of each run."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from testbed.compare import charts, formatting, search
from testbed.compare.analysis import counted_runs
from testbed.compare.answer import tail
from testbed.compare.bars import bars_of
from testbed.compare.figures import CAPACITY, MEAN, METRICS, P90, SLO_SHARE, after_warmup, metrics_of
from testbed.compare.objectives import reached
from testbed.compare.record import Comparison, Settings, Trial
from testbed.run import plots
from testbed.run.columns import Requests
from testbed.run.reader import read_requests
from testbed.run.templating import template

FOR_RESULTS = {"formatting": formatting, "bars_of": bars_of, "tail": tail}  # What any page of results calls.

_POOLED_REQUESTS = 200_000  # For each policy. The charts need no more.


def render_page(folder: Path, comparison: Comparison) -> str:
    settings = comparison.settings
    pooled = {} if settings.hold_p90_s else _pooled(folder, comparison)
    distributions = [
        plots.cumulative("End to end", {name: served.latency_s for name, served in pooled.items()}),
        plots.cumulative("Time to first token", {name: served.ttft_s for name, served in pooled.items()}),
        plots.cumulative(
            "Time per token", {name: served.time_per_token_s for name, served in pooled.items()}
        ),
    ]
    wide = charts.load_curve(comparison.runs, settings) or charts.over_time(pooled, settings)
    return template("comparison.html.jinja", "testbed.compare").render(
        FOR_RESULTS,
        comparison=comparison,
        settings=settings,
        results=comparison.results,
        search=search,
        reached=reached,
        colour=plots.colours(settings.policies),
        metrics=metrics_of(settings),
        headlines=[CAPACITY] if settings.hold_p90_s else [MEAN, P90, SLO_SHARE],
        run_metrics=[m for m in METRICS if m.name in ("mean_s", "p90_s", "error_rate", "cross_cell_share")],
        distributions=[chart for chart in distributions if chart],
        wide=wide,
    )


def _served(folder: Path, repeats: Sequence[Sequence[Trial]], settings: Settings) -> Iterator[Requests]:
    """The measured successes of each repeat."""
    for trial, *_ in repeats:
        measured = after_warmup(read_requests(folder / trial.folder), settings)
        rows = np.flatnonzero(~measured.failed)
        yield measured[rows[:: 1 + len(rows) * len(repeats) // _POOLED_REQUESTS]]


def _pooled(folder: Path, comparison: Comparison) -> dict[str, Requests]:
    """Of the repeats that count. All policies are here, to keep their colours."""
    counted, settings = counted_runs(comparison), comparison.settings
    return {
        policy: Requests.pooled(_served(folder, counted.get(policy, []), settings))
        for policy in settings.policies
    }
