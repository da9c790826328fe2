"""A comparison, for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from loadgen.records import printable
from testbed.run.table import PIPE_WIDTH
from testbed.run.wording import duration
from testbed.sim.study import Comparison


def print_comparison(title: str, comparison: Comparison) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    scores = comparison.policies
    cached = any(score.cache_hit_rate for score in scores.values())
    table = Table("simulated", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in "Mean", "p90", "Errors", "Mean time", *["Cache hits"] * cached:
        table.add_column(heading, justify="right", no_wrap=True)
    best = min(score.mean for score in scores.values())
    for name, score in scores.items():
        table.add_row(
            name,
            _within(score.mean, score.mean_ci),
            _within(score.p90, score.p90_ci),
            f"{score.errors:.2%}",
            duration(score.mean_s),
            *[f"{score.cache_hit_rate:.0%}"] * cached,
            style="bold" if score.mean == best else "",
        )
    if comparison.floor is not None:
        table.add_row(
            "floor", f"{comparison.floor:.3f}" + " " * len(_within(0, 0).removeprefix("0.000")), style="dim"
        )
    console.print(Text(printable(title), "bold"), soft_wrap=True)
    console.print(table)


def _within(value: float, half_interval: float | None) -> str:
    return f"{value:.3f}" + (" " * 10 if half_interval is None else f" +/- {half_interval:.3f}")
