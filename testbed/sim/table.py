"""A comparison, for the terminal."""

from rich import box
from rich.table import Table

from testbed.run.formatting import duration
from testbed.sim.study import Comparison, WorkloadScore
from testbed.terminal import Terminal


def print_comparison(title: str, comparison: Comparison) -> None:
    scores = comparison.policies
    cached = any(score.cache_hit_rate for score in scores.values())
    table = Table("simulated", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in "Mean", "p90", "Errors", "Mean time", "TTFT p50", "TTFT p99", *["Cache hits"] * cached:
        table.add_column(heading, justify="right", no_wrap=True)
    best = min((score.mean for score in scores.values() if score.mean), default=None)  # 0 if all failed.
    for name, score in scores.items():
        relative = _within(score.mean, score.mean_ci), _within(score.p90, score.p90_ci)
        table.add_row(name, *relative, *_figures(score, cached), style="bold" if score.mean == best else "")
        for workload, part in score.workloads.items() if len(score.workloads) > 1 else ():
            table.add_row(f"  {workload}", "", "", *_figures(part, cached), style="dim")
    if comparison.floor is not None:
        table.add_row("floor", _within(comparison.floor, None), style="dim")
    terminal = Terminal()
    terminal.say(title, "bold")
    terminal.print(table)


def _figures(score: WorkloadScore, cached: bool) -> list[str]:
    times = (duration(time_s or None) for time_s in (score.mean_s, score.ttft_p50_s, score.ttft_p99_s))
    return [f"{score.errors:.2%}", *times, *[f"{score.cache_hit_rate:.0%}"] * cached]


def _within(value: float, half_interval: float | None) -> str:
    return f"{value:.3f}" + (" " * 10 if half_interval is None else f" +/- {half_interval:.3f}")
