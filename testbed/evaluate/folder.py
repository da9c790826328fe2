"""An evaluation's folder: `evaluation.json`, `report.html`, and a comparison's folder for each workload.

Only those two files are for sending. The rest names the servers.
"""

from pathlib import Path

from msgspec.structs import replace

from loadgen.files import write_json, write_whole
from loadgen.records import REPORT_FILE
from testbed.compare.analysis import analyse
from testbed.compare.folder import is_comparison
from testbed.compare.record import Comparison, read_comparison
from testbed.errors import writing_to
from testbed.evaluate.page import render_page
from testbed.evaluate.record import EVALUATION_FILE, Evaluation, read_evaluation

_QUOTE_NOTHING = ("The generator", "Requests still running")  # How such warnings of a run's begin.
_WITHHELD = "The run's own report has a warning."


def is_evaluation(folder: Path) -> bool:
    return (folder / EVALUATION_FILE).exists()


def gather(folder: Path, evaluation: Evaluation) -> Evaluation:
    """Takes in each comparison as far as it has come. One whose folder is not here stays as it was."""
    for workload in evaluation.workloads:
        if is_comparison(folder / workload.name):
            comparison = read_comparison(folder / workload.name)
            evaluation.versions |= comparison.versions
            evaluation.hardware |= comparison.hardware
            workload.comparison = _for_strangers(comparison)
    return evaluation


def write_evaluation(folder: Path, evaluation: Evaluation) -> None:
    with writing_to(folder):
        write_json(folder / EVALUATION_FILE, evaluation)
        write_whole(folder / REPORT_FILE, render_page(evaluation).encode())


def rebuild(folder: Path) -> Evaluation:
    write_evaluation(folder, evaluation := gather(folder, read_evaluation(folder)))
    return evaluation


def _for_strangers(comparison: Comparison) -> Comparison:
    """Its facts have the model's name as it is served, which may be a path, and a run's warnings may quote
    an error. So the results are worked out again without them."""
    settings = replace(comparison.settings, facts={})
    runs = [replace(trial, warnings=[*map(_sendable, trial.warnings)]) for trial in comparison.runs]
    bare = replace(comparison, settings=settings, runs=runs, versions={}, hardware={})
    return replace(bare, results=analyse(bare))


def _sendable(warning: str) -> str:
    return warning if warning.startswith(_QUOTE_NOTHING) else _WITHHELD
