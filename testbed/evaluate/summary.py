"""An evaluation, for the terminal."""

import sys

from loadgen.records import pretty_json
from loadgen.text import printable
from testbed.evaluate.findings import answer_of, caveats, headline
from testbed.evaluate.record import Evaluation


def print_evaluation(evaluation: Evaluation, *, as_json: bool = False) -> None:
    if as_json:
        sys.stdout.buffer.write(pretty_json(evaluation))
        return
    lines = [headline(evaluation), *caveats(evaluation)]
    for workload in evaluation.workloads:
        lines += ["", f"{workload.name}: {answer_of(workload)}"]
        lines += [f"Warning: {line}" for line in workload.results.warnings]
    print(*map(printable, lines), sep="\n")
