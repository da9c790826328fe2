"""A run's progress on standard error: a live line in a terminal, and a line now and then in a log."""

import contextlib
import math
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from loadgen.messages import Progress
from loadgen.records import Run
from loadgen.text import printable
from testbed.run.formatting import rate

LOG_INTERVAL_S = 10.0


@contextlib.contextmanager
def progress_line(run: Run) -> Iterator[Callable[[Progress], None]]:
    plan = run.plan
    console = Console(stderr=True, soft_wrap=True)
    heading = f"Sending {plan.workload} load, {rate(plan.rate_rps)} requests/s, to {printable(run.model)}"
    console.print(Text(heading + (" (emulated)" if run.emulated else "")))
    logged_s, error_shown = 0.0, False

    def show(progress: Progress) -> None:
        nonlocal logged_s, error_shown
        if progress.first_error and not error_shown:
            error_shown = True
            console.print(Text(f"The first error: {printable(progress.first_error)}", "red"))
        line = Text(_describe(progress, plan.duration_s or math.inf))
        if live:
            live.update(line, refresh=True)
        elif progress.elapsed_s >= logged_s + LOG_INTERVAL_S:
            logged_s += LOG_INTERVAL_S
            console.print(line)

    live = Live(console=console, auto_refresh=False, transient=True) if console.is_interactive else None
    with live or contextlib.nullcontext():
        yield show


def _describe(progress: Progress, duration_s: float) -> str:
    stage = f"{progress.elapsed_s:.0f} of {duration_s:g} s"
    if progress.elapsed_s >= duration_s:
        stage = "Waiting for the last replies"
    answered = progress.finished - progress.errors
    return f"{stage}: {answered:,} answered, {progress.in_flight:,} in flight, {progress.errors:,} failed"
