"""`dlb hardware`: list what the emulated engine can stand in for."""

import sys
from typing import Annotated

import msgspec
import typer
from rich import box
from rich.table import Table

from router.config.document import ConfigError
from testbed.errors import user_errors
from testbed.hardware.profile import Profile, load_profile, shipped_names
from testbed.terminal import Terminal

_HEADINGS = ("KV tokens", "Step, ms", "Prefill, tokens/s", "Mean error", "Worst")


def command(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="Print this one as a hardware file. It may be a path."),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON: each profile, by its name.")] = False,
) -> None:
    """List the models and GPUs that `--hardware` can emulate, each with its error.

    An error is that of mean latency, on published measurements that were left out of the fit.
    """
    with user_errors(ConfigError):
        profiles = {each: load_profile(each) for each in (shipped_names() if name is None else [name])}
    if json:
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(profiles)) + b"\n")
    elif name is not None:
        print(profiles[name].as_yaml(), end="")
    else:
        _print_table(profiles)


def _print_table(profiles: dict[str, Profile]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Name", no_wrap=True)
    for heading in _HEADINGS:
        table.add_column(heading, justify="right")
    for name, profile in profiles.items():
        timing, error = profile.timing(), profile.error
        figures = (
            f"{timing.cache_tokens:,}",
            f"{profile.step.base_ms:.1f}",
            f"{round(1 / timing.prompt_token_s, -2):,.0f}",
        )
        table.add_row(name, *figures, *((f"{error.mean:.1%}", f"{error.worst:.1%}") if error else ()))
    terminal = Terminal()
    terminal.print(table)
    for source in dict.fromkeys(profile.source for profile in profiles.values()):
        terminal.say(source)
