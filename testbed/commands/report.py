"""`dlb report`: rebuild what is derived from a run's records."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from loadgen.records import REPORT_FILE
from testbed.compare.folder import is_comparison, rebuild
from testbed.compare.table import print_comparison
from testbed.errors import UserError
from testbed.run.folder import write_report
from testbed.run.table import print_json, print_summary


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run's folder, from dlb or from plain Locust.")
    ],
    json: Annotated[bool, typer.Option("--json", help="Print summary.json in place of the table.")] = False,
) -> None:
    """Rebuild summary.json and report.html from the requests.csv and run.json in a run's folder.

    In the folder of a comparison, it rebuilds comparison.json and every report.
    """
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder: give the one that holds requests.csv")
    if is_comparison(folder):
        print_comparison(rebuild(folder), as_json=json)
    else:
        (print_json if json else print_summary)(write_report(folder))
    print(f"Report: {folder / REPORT_FILE}", file=sys.stderr)
