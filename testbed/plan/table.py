"""A plan, for the terminal."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath

from rich import box
from rich.table import Table
from rich.text import Text

from testbed.plan.answer import Answer, Fleet, RunFigures, RustRouters
from testbed.plan.loads import Kind
from testbed.run.formatting import counted, duration, duration_beside, percent
from testbed.slo import Attainment
from testbed.terminal import Terminal

LABELS = {"dlb": "DLB", "rust_routers": "Rust routers' rule"}


def print_answer(answer: Answer) -> None:
    terminal = Terminal()
    terminal.say(answer.reason or _headline(answer), "bold")
    if answer.met:
        terminal.print(_runs_table(answer))
        terminal.print(_sizes_table(answer))
    for line in _notes(answer):
        terminal.say(line)


def _headline(answer: Answer) -> str:
    loss = ", with any one cell lost" if answer.survives_cell_loss else ""
    return f"{size(answer)} {'meets' if answer.servers == 1 else 'meet'} the objectives{loss}, in simulation."


def size(fleet: Fleet) -> str:
    cells = [f"{name} {cell.servers}" for name, cell in fleet.cells.items() if cell.servers]
    details = [
        *([counted(fleet.gpus, "GPU")] if fleet.gpus else []),
        *([", ".join(cells)] * (len(cells) > 1)),
    ]
    return counted(fleet.servers or 0, "server") + (f" ({'; '.join(details)})" if details else "")


def result(fleet: Fleet) -> str:
    run = fleet.runs[-1]
    if fleet.met:  # The run with no loss comes last, so one that ends on a loss has made only some.
        return f"meets without {run.lost_cell}" if run.lost_cell else "meets"
    missed = " and ".join(name for name, it in run.objectives.items() if not it.met)
    return f"{f'misses {missed}' if missed else 'falls behind'} in {_name(run)}"


def _name(run: RunFigures) -> str:
    name = "the file's run" if run.run is Kind.FILE else "the sustained run"
    return f"{name}, without {run.lost_cell}" if run.lost_cell else name


def _runs_table(answer: Answer) -> Table:
    table = _table([], [*answer.objectives, "Within every limit"], first="")
    table.add_row("limit", *(duration(it.limit_s) for it in answer.objectives.values()), style="dim")
    for run in sorted(answer.runs, key=lambda run: run.lost_cell or ""):
        table.add_row(Text(_name(run)), *map(_reached, run.objectives.values()), percent(run.slo_share))
    return table


def _sizes_table(answer: Answer) -> Table:
    table = _table(["Result"], ["Servers", *answer.objectives], first="Worst run")
    for key, fleets in answer.tried.items():
        for fleet in fleets:
            stopped = ", and was stopped" if fleet.runs[-1].cut_short else ""
            table.add_row(
                LABELS[key] if fleet is fleets[0] else "",
                str(fleet.servers),
                *map(_reached, fleet.objectives.values()),
                Text(result(fleet) + stopped),
                style="bold" if key == "dlb" and fleet.servers == answer.servers else "",
            )
    return table


def _table(words: Sequence[str], figures: Sequence[str], first: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in figures:
        table.add_column(heading, justify="right", no_wrap=True)
    for heading in words:
        table.add_column(heading)
    return table


def _reached(attainment: Attainment) -> str:
    if attainment.reached_s is None:
        return "failures"
    return duration_beside(attainment.reached_s, attainment.limit_s)


def _notes(answer: Answer) -> Iterator[str]:
    if answer.rust_routers:
        yield _rust(answer.rust_routers, answer)
    for name, hardware in answer.hardware.items():
        if error := hardware.error:
            yield (
                f"The profile {PurePath(name).name} is out by {percent(error.mean)} on average, and "
                f"{percent(error.worst)} at worst, "
                f"over {counted(error.measurements, 'measurement')} of mean latency."
            )
        else:
            yield f"The profile {PurePath(name).name} states no error."
    if answer.hardware and answer.met and any(name.startswith("ttft") for name in answer.objectives):
        yield "Its first tokens are less certain than that, so try the plan on real servers."
    if answer.margin and answer.met:
        yield f"As a margin, every server was simulated {100 * answer.margin:g}% slower."


def _rust(rust: RustRouters, answer: Answer) -> str:
    rule = "The rule of vllm-router and sglang-router"
    if not rust.met:
        return f"{rule} would miss them even with {counted(rust.most_tried, 'server')}."
    if sum(cell.servers > 0 for cell in answer.cells.values()) == 1:
        return f"{rule} would need {size(rust)}."
    deployment = "a router in each cell" if rust.router_in_each_cell else "one router for all cells"
    return f"{rule} would need {size(rust)}, with {deployment}."
