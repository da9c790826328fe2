"""An explanation for a terminal. Ids and names are always `Text`, so none is read as markup."""

from collections.abc import Iterator

from msgspec.structs import asdict
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from router.core.explain.explanation import Alternative, Brief, Explanation, Slowest, Step, Timing
from router.core.formatting import duration
from router.core.record import Rule
from testbed.terminal import plain

_BAR_WIDTH = 30
_PARTS = {
    "network_s": "network",
    "queue_s": "queue",
    "retry_s": "failed attempts",
    "server_queue_s": "server's queue",
    "prefill_s": "prefill",
    "decode_s": "decoding",
    "upstream_s": "not known",
}
_RULES: dict[str, str] = {
    Rule.PRICE: "It had the lowest price",
    Rule.AFFINITY: "It had the prompt's cache",
    Rule.LOAD: "It had the least load",
    Rule.POLICY: "The policy in force chose it",
    Rule.EXPLORATION: "It was chosen to see whether it is still slow",
    Rule.ONLY: "No other could take it",
}


def render_explanation(told: Explanation) -> RenderableType:
    facts = told.model, told.tenant and f"tenant {told.tenant}", told.priority and f"{told.priority} priority"
    arrival = f"arrived at {told.origin} {told.age_s:.0f} s ago"
    return Group(
        plain(f"{told.id}: {', '.join([*filter(None, facts), arrival])}", "dim"),
        plain(told.summary, "bold"),
        *map(plain, told.findings),
        *_timing(told),
        *_tokens(told),
        *_attempts(told),
        *(plain(note, "yellow") for note in told.notes),
    )


def render_slowest(slowest: Slowest) -> RenderableType:
    window = f"the last {slowest.window_s / 60:g} minutes"
    if not slowest.by_latency:
        return plain(f"No request has ended here in {window}.")
    lists = {"latency": slowest.by_latency, "first token": slowest.by_first_token}
    return Group(*(_briefs(f"The slowest of {window}, by {by}", some) for by, some in lists.items() if some))


def _briefs(title: str, briefs: list[Brief]) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for column in "id", "model", "cell", "outcome", "latency", "first token", "mostly", "ago":
        table.add_column(column, overflow="fold")
    for each in briefs:
        first_token = "" if each.first_token_s is None else duration(each.first_token_s)
        mostly = max(parts := _parts(each.timing), key=parts.__getitem__, default="")
        if mostly == "prefill":  # It takes the leaf's record to tell these apart.
            mostly = "prefill, or waiting for it"
        cells = each.id, each.model, each.cell, each.outcome, duration(each.latency_s), first_token, mostly
        table.add_row(*map(plain, cells), f"{each.age_s:.0f} s")
    return table


def _parts(timing: Timing) -> dict[str, float]:
    return {_PARTS[name]: seconds for name, seconds in asdict(timing).items() if seconds}


def _timing(told: Explanation) -> Iterator[Table]:
    if not told.latency_s:
        return
    table = Table(box=box.SIMPLE, show_header=False, pad_edge=False)
    for justify in "left", "right", "right", "left":
        table.add_column(justify=justify)
    for name, seconds in _parts(told.timing).items():
        share = min(seconds / told.latency_s, 1)
        table.add_row(name, duration(seconds), f"{share:.0%}", "#" * round(_BAR_WIDTH * share))
    yield table


def _tokens(told: Explanation) -> Iterator[Text]:
    counts = {
        "in the prompt": told.prompt_tokens,
        "predicted to be cached": told.predicted_cached_tokens,
        "cached": told.cached_tokens,
        "written": told.output_tokens,
    }
    if known := [f"{count:,} {name}" for name, count in counts.items() if count is not None]:
        yield plain(
            f"Tokens: {', '.join(known)}." + (f" Affinity: {told.affinity}." if told.affinity else "")
        )


def _attempts(told: Explanation) -> Iterator[Tree]:
    if told.attempts:
        _add_steps(tree := Tree("Attempts"), told.attempts)
        yield tree


def _add_steps(tree: Tree, steps: list[Step]) -> None:
    for step in steps:
        place = f"Server {step.url}"
        if step.rtt_s is not None:
            place = f"Cell {step.cell} ({step.url}, a round trip of {duration(step.rtt_s)})"
        times = f"sent at {duration(step.start_s)}, for {duration(step.duration_s)}"
        lines: list[RenderableType] = [
            plain(f"{place} {step.result}: {times}", "red" if step.failed else "bold")
        ]
        if len(step.alternatives) > 1:
            lines += [plain(f"{_RULES.get(step.rule, step.rule)}:"), _alternatives(step.alternatives)]
        else:
            lines.append(plain(f"{_RULES[Rule.ONLY]}."))
        _add_steps(tree.add(Group(*lines)), step.attempts or [])


def _alternatives(alternatives: list[Alternative]) -> Table:
    table = Table("", "", "price", "in flight", "predicted hit", box=None, pad_edge=False, header_style="dim")
    for column in table.columns:
        column.overflow = "fold"
    for each in alternatives:
        price = "" if each.price_s is None else duration(each.price_s)
        cached = "" if each.cached_share is None else f"{each.cached_share:.0%}"
        table.add_row(">" if each.chosen else "", plain(each.name), price, f"{each.rif:g}", cached)
    return table
