"""A run's summary, for the terminal."""

import sys

from rich import box
from rich.table import Table
from rich.text import Text

from loadgen.files import pretty_json
from loadgen.text import printable
from testbed.errors import RunError
from testbed.run.formatting import duration, percent
from testbed.run.sentences import EMULATED, answer, cells, reached, subject, verdict
from testbed.run.summary import Group, Summary
from testbed.terminal import Terminal

HEADINGS = ("Requests", "Errors", "Mean", "p50", "p90", "p99", "TTFT\np50", "Token\np50")


def print_summary(summary: Summary) -> None:
    terminal = Terminal()
    say = terminal.say
    say(answer(summary), "bold")
    say(subject(summary), "dim")
    if summary.requests:
        terminal.print(_table(summary))
    if summary.overall.cache_hit_rate is not None:
        say(f"Cache hit rate: {percent(summary.overall.cache_hit_rate)} of prompt tokens")
    if len(summary.tenants) > 1 and (tokens := summary.overall.tokens):
        shares = (f"{name} {percent(group.tokens / tokens)}" for name, group in summary.tenants.items())
        say(f"Tokens by tenant: {', '.join(shares)}")
    if summary.affinity:
        say(
            "Affinity: " + ", ".join(f"{group.requests:,} {kind}" for kind, group in summary.affinity.items())
        )
    for name, cause in summary.error_causes.items():
        say(f"{cause.requests:,} × {name}: {cause.example}", "red")
    if summary.slo:
        say(verdict(summary), "bold")
    for name, attainment in summary.slo.items():
        outcome, style = ("met", "green") if attainment.met else ("missed", "red")
        say(
            f"  {name} at most {duration(attainment.limit_s)}: {outcome} ({reached(attainment, summary)})",
            style,
        )
    for warning in summary.warnings:
        say(f"Warning: {warning}", "yellow")
    if summary.emulated:
        say(EMULATED, "yellow")


def print_json(summary: Summary) -> None:
    sys.stdout.buffer.write(pretty_json(summary))


def require_objectives(summary: Summary) -> None:
    """Ends a command with status 1 if the run missed any."""
    if missed := [name for name, attainment in summary.slo.items() if not attainment.met]:
        raise RunError(f"the run missed {', '.join(missed)}")


def _table(summary: Summary) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("emulated" if summary.emulated else "", overflow="fold")
    for heading in HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    sections = [
        ("", summary.workloads),
        ("", {"all": summary.overall} if len(summary.workloads) > 1 else {}),
        ("priority ", summary.priorities if len(summary.priorities) > 1 else {}),
        ("tenant ", summary.tenants if len(summary.tenants) > 1 else {}),
        ("from ", summary.origins if len(summary.origins) > 1 else {}),
        ("in ", cells(summary)),
    ]
    for label, groups in sections:
        if label:
            table.add_section()
        for name, group in groups.items():
            table.add_row(Text(printable(label + name)), *_figures(group))
    return table


def _figures(group: Group) -> list[str]:
    times_s = (
        group.mean_s,
        group.p50_s,
        group.p90_s,
        group.p99_s,
        group.ttft.p50_s,
        group.time_per_token.p50_s,
    )
    return [f"{group.requests:,}", f"{group.errors:,}", *map(duration, times_s)]
