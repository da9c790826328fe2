"""`dlb trace`: describe a trace of real requests."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from loadgen.plan import LoadError
from loadgen.records import pretty_json
from loadgen.traces.reader import Reader, Totals, totals
from testbed.errors import user_errors


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV or JSON lines, which may be compressed.")],
    json: Annotated[bool, typer.Option("--json", help="Print the totals as JSON.")] = False,
) -> None:
    """Check an Azure, Mooncake, BurstGPT or Bailian trace, and print its totals.

    The format is known by the names of the columns. To replay it: dlb load URL --trace FILE
    """
    reader = Reader(file)
    with user_errors(LoadError):
        trace = totals(reader)
    for note in reader.notes():
        print(f"{reader.name}: {note}", file=sys.stderr)
    print(pretty_json(trace).decode().rstrip() if json else _described(trace))


def _described(trace: Totals) -> str:
    rate = f", {trace.requests / trace.duration_s:,.2f} a second" if trace.duration_s else ""
    return (
        f"Format         {trace.format}\n"
        f"Requests       {trace.requests:,}{rate}\n"
        f"Duration       {trace.duration_s:,.1f} s\n"
        f"Prompt tokens  {trace.prompt_tokens:,}, {trace.prompt_tokens / trace.requests:,.0f} a request\n"
        f"Output tokens  {trace.output_tokens:,}, {trace.output_tokens / trace.requests:,.0f} a request"
    )
