"""`dlb migration`: estimate what a change did to latency."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from loadgen.files import pretty_json
from loadgen.tables.rows import skipped_note
from testbed.migration.effect import Analysis, analyse
from testbed.migration.panel import read_panel
from testbed.run.formatting import counted


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV file with a row for each endpoint and interval.")
    ],
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Estimate what a change did to latency, allowing for demand and for differences between endpoints.

    The columns are endpoint, period (before, during or after), rps, and any of mean_s, p50_s, p90_s, p95_s
    and p99_s. Rows are weighted by an optional weight column, such as GPU-seconds, or else by rps.
    A latency may also end in _ms. Other columns are ignored, and rows with an empty figure are skipped.
    """
    panel = read_panel(file)
    if panel.skipped:
        print(skipped_note(panel.skipped), file=sys.stderr)
    analysis = analyse(panel.intervals)
    print(pretty_json(analysis).decode().rstrip() if json else _described(analysis))


def _described(analysis: Analysis) -> str:
    lines = [f"{'':8}{'Change':>8}   {'95% interval':21}Elasticity to demand"]
    for statistic, effect in analysis.effects.items():
        interval = f"{effect.low:+.1%} to {effect.high:+.1%}"
        elasticity = "unknown" if effect.demand_elasticity is None else f"{effect.demand_elasticity:.3f}"
        verdict = "   the change is within noise" if effect.within_noise else ""
        lines.append(f"{statistic:8}{effect.change:>+8.1%}   {interval:21}{elasticity}{verdict}")
    endpoints = counted(analysis.endpoints, "endpoint")
    lines.append(f"{analysis.rows:,} rows of {endpoints}. Errors are clustered by {analysis.clustered_by}.")
    return "\n".join(lines)
