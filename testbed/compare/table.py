"""A comparison, for the terminal."""

import sys

from rich import box
from rich.table import Table
from rich.text import Text

from loadgen.files import pretty_json
from testbed.compare import formatting
from testbed.compare.answer import tail
from testbed.compare.figures import metrics_of
from testbed.compare.objectives import reached
from testbed.compare.record import Comparison
from testbed.terminal import Terminal, plain


def print_comparison(comparison: Comparison, *, as_json: bool = False) -> None:
    if as_json:
        sys.stdout.buffer.write(pretty_json(comparison))
        return
    terminal, results = Terminal(), comparison.results
    terminal.say(f"{results.answer} {tail(results)}".strip(), "bold")
    terminal.say(formatting.subject(comparison), "dim")
    if results.policies:
        terminal.print(_estimates(comparison))
    if results.best and len(results.policies) > 1:
        terminal.print(_changes(comparison, results.best))
    notes = [f"Warning: {warning}" for warning in results.warnings]
    for note in notes + [formatting.EMULATED] * comparison.emulated:
        terminal.say(note, "yellow")


def _estimates(comparison: Comparison) -> Table:
    policies = comparison.results.policies
    table = _table("emulated" if comparison.emulated else "", [*policies])
    for metric in metrics_of(comparison.settings):
        found = [own.get(metric.name) for own in policies.values()]
        table.add_row(
            metric.label, *(_cell(formatting.value(metric, f), formatting.interval(metric, f)) for f in found)
        )
    for name, limit_s in comparison.settings.slo.items():
        attainments = [verdict.objectives[name] for verdict in comparison.results.slo.values()]
        cells = [_cell(reached(a), "met" if a.met else "", "" if a.met else " missed") for a in attainments]
        table.add_row(f"{name}={limit_s:g}", *cells)
    return table


def _changes(comparison: Comparison, best: str) -> Table:
    rivals = comparison.results.changes[best]
    table = _table(f"{best} against", [*rivals])
    for metric in metrics_of(comparison.settings):
        if not metric.is_share:
            cells = [
                _cell(
                    formatting.signed(c.value),
                    formatting.change_interval(c),
                    " within noise" * c.within_noise,
                )
                if (c := changes.get(metric.name))
                else Text()
                for changes in rivals.values()
            ]
            table.add_row(metric.label, *cells)
    return table


def _table(corner: str, policies: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in corner, *policies:
        table.add_column(plain(heading), overflow="fold")
    return table


def _cell(value: str, interval: str, verdict: str = "") -> Text:
    return Text.assemble(value, (f" ({interval})" if interval else "", "dim"), (verdict, "yellow"))
