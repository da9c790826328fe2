"""A comparison's folder: `comparison.json`, `report.html`, and a run's folder for each run."""

from collections.abc import Iterator
from pathlib import Path

from loadgen.files import write_json, write_whole
from loadgen.records import REPORT_FILE
from testbed.compare.analysis import analyse, counted_runs
from testbed.compare.figures import after_warmup, measure
from testbed.compare.objectives import verdict_on
from testbed.compare.page import render_page
from testbed.compare.record import COMPARISON_FILE, Comparison, Trial, read_comparison
from testbed.errors import UserError
from testbed.run.columns import Requests
from testbed.run.folder import write_report
from testbed.run.reader import read_requests, read_run
from testbed.run.summary import summarize
from testbed.slo import Verdict


def is_comparison(folder: Path) -> bool:
    return (folder / COMPARISON_FILE).exists()


def add_figures(folder: Path, comparison: Comparison, trial: Trial) -> None:
    """Fills in what a run's own records say."""
    run, requests = read_run(folder / trial.folder), read_requests(folder / trial.folder)
    summary = summarize(run, requests)
    trial.figures, trial.warnings = measure(run, requests, comparison.settings), summary.warnings
    comparison.emulated |= summary.emulated
    comparison.versions, comparison.hardware = run.versions, run.hardware
    comparison.settings.facts = {"model": run.model} | comparison.settings.facts


def save(folder: Path, comparison: Comparison, *, judged: bool = False) -> None:
    """Judging the objectives reads every run again, so it is left until the end."""
    comparison.results = analyse(comparison)
    if judged and comparison.settings.slo:
        comparison.results.slo = dict(_verdicts(folder, comparison))
    try:
        write_json(folder / COMPARISON_FILE, comparison)
    except OSError as error:
        raise UserError(f"cannot write in {folder}: {error.strerror}") from error


def write_comparison(folder: Path, comparison: Comparison) -> Path:
    """Returns the page's path."""
    save(folder, comparison, judged=True)
    try:
        write_whole(folder / REPORT_FILE, render_page(folder, comparison).encode())
    except OSError as error:
        raise UserError(f"cannot write the report in {folder}: {error.strerror}") from error
    return folder / REPORT_FILE


def rebuild(folder: Path) -> Comparison:
    """Works everything out again from the runs' records, and draws each run's report too."""
    comparison = read_comparison(folder)
    for trial in comparison.runs:
        write_report(folder / trial.folder)
        add_figures(folder, comparison, trial)
    write_comparison(folder, comparison)
    return comparison


def _verdicts(folder: Path, comparison: Comparison) -> Iterator[tuple[str, Verdict]]:
    settings = comparison.settings
    for policy, repeats in counted_runs(comparison).items():
        runs = (after_warmup(read_requests(folder / trial.folder), settings) for trial, *_ in repeats)
        yield policy, verdict_on(Requests.pooled(runs), settings)
