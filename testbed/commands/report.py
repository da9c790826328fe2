"""`dlb report`: rebuild what is derived from a run's records."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from loadgen.records import REPORT_FILE
from testbed.compare import objectives as comparison_objectives
from testbed.compare.folder import is_comparison, rebuild
from testbed.compare.table import print_comparison
from testbed.errors import UserError
from testbed.evaluate import folder as evaluations
from testbed.evaluate.summary import print_evaluation
from testbed.run.folder import write_report
from testbed.run.table import print_json, print_summary, require_objectives
from testbed.slo import SloOption, parse_objectives


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run's folder, from dlb or from plain Locust.")
    ],
    slo: SloOption = None,
    json: Annotated[bool, typer.Option("--json", help="Print summary.json in place of the table.")] = False,
) -> None:
    """Rebuild summary.json and report.html from the requests.csv and run.json in a run's folder.

    The run is judged by its own objectives, or by those of --slo. The exit status is 1 if one is missed.

    In the folder of a comparison, it rebuilds comparison.json and every report. In that of an evaluation, it
    draws the report from evaluation.json, which is all that it needs.
    """
    objectives = parse_objectives(slo)
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder: give the one that holds requests.csv")
    if objectives and (is_comparison(folder) or evaluations.is_evaluation(folder)):
        raise UserError(f"{folder} holds a comparison: give --slo the folder of one of its runs")
    if evaluations.is_evaluation(folder):
        print_evaluation(evaluations.rebuild(folder), as_json=json)
        print(f"Report: {folder / REPORT_FILE}", file=sys.stderr)
        return
    if is_comparison(folder):
        print_comparison(comparison := rebuild(folder), as_json=json)
        print(f"Report: {folder / REPORT_FILE}", file=sys.stderr)
        comparison_objectives.require_objectives(comparison)
        return
    summary = write_report(folder, objectives=objectives)
    (print_json if json else print_summary)(summary)
    print(f"Report: {folder / REPORT_FILE}", file=sys.stderr)
    require_objectives(summary)
