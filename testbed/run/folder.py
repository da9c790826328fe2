"""Makes a run's folder, and completes it with the files that are derived from its records."""

import os
from collections.abc import Sequence
from pathlib import Path

from loadgen.files import make_folder, write_json, write_whole
from loadgen.plan import LoadError
from loadgen.records import REPORT_FILE, REQUESTS_FILE, RUN_FILE, SUMMARY_FILE
from testbed.errors import UserError, user_errors
from testbed.run.reader import read_requests, read_run, read_timeline
from testbed.run.readings import TIMELINE_FILE
from testbed.run.summary import Summary, summarize
from testbed.slo import Objective

RUNS = Path("runs")

_FILES = (REQUESTS_FILE, RUN_FILE, TIMELINE_FILE, SUMMARY_FILE, REPORT_FILE)


def new_folder(out: Path | None) -> Path:
    """`out`, or a new folder under `runs/`. An earlier run is never overwritten."""
    if out is None:
        with user_errors(LoadError):
            return make_folder(RUNS)
    try:
        out.mkdir(parents=True, exist_ok=True)
        taken = [name for name in _FILES if (out / name).exists()]
    except OSError as error:
        raise UserError(f"cannot make the folder {out}: {error.strerror}") from error
    if taken:
        raise UserError(f"{out} already holds a run ({taken[0]}): choose another folder")
    if not os.access(out, os.W_OK | os.X_OK):
        raise UserError(f"cannot write in the folder {out}")
    return out


def write_report(
    folder: Path, *, stopped_by: str | None = None, objectives: Sequence[Objective] = ()
) -> Summary:
    """Writes `summary.json` and `report.html`, and notes in `run.json` why a run was cut short.

    Any `objectives` stand in for the run's own, which stay in `run.json`.
    """
    from testbed.run.page import render_page  # Loading matplotlib would double every command's start.

    run = read_run(folder)
    run.stopped_by = stopped_by or run.stopped_by
    requests = read_requests(folder, unfinished=run.duration_s is None)
    summary = summarize(run, requests, objectives)
    page = render_page(run, summary, requests, read_timeline(folder))
    try:
        if stopped_by:
            write_json(folder / RUN_FILE, run)
        write_json(folder / SUMMARY_FILE, summary)
        write_whole(folder / REPORT_FILE, page.encode())
    except OSError as error:
        raise UserError(f"cannot write the report in {folder}: {error.strerror}") from error
    return summary
