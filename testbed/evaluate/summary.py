"""An evaluation, for the terminal."""

import sys

from loadgen.files import pretty_json
from testbed.evaluate.findings import answer_of, caveats, headline
from testbed.evaluate.record import Evaluation
from testbed.terminal import Terminal


def print_evaluation(evaluation: Evaluation, *, as_json: bool = False) -> None:
    if as_json:
        sys.stdout.buffer.write(pretty_json(evaluation))
        return
    terminal = Terminal()
    terminal.say(headline(evaluation), "bold")
    for caveat in caveats(evaluation):
        terminal.say(caveat, "yellow")
    for workload in evaluation.workloads:
        terminal.line()
        terminal.say(f"{workload.name}: {answer_of(workload)}")
        for warning in workload.results.warnings:
            terminal.say(f"Warning: {warning}", "yellow")
