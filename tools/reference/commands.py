"""Every command and flag, as `--help` gives them."""

import re
from collections import defaultdict
from collections.abc import Iterator

import typer

from testbed.cli import COMMANDS, application
from tools.reference.markdown import listed

_NOISE = re.compile(r"\s*\[default: \]|\s*\[[\d.<=]*x[\d.<>=]*\]|; [\d.<=]*x[\d.<>=]*(?=\])")


def sections() -> Iterator[str]:
    """A flag that several commands share is described under the first."""
    described_under: dict[tuple[str, str], str] = {}
    for name, summary in COMMANDS.items():
        own, shared = [], defaultdict(list)
        for usage, text in _parameters(name):
            if (first := described_under.setdefault((usage, text), name)) == name:
                own.append(f"- `{usage}` {text}")
            else:
                shared[first].append(usage.split()[0])
        borrowed = [f"- As in [{first}](#dlb-{first}): {listed(flags)}." for first, flags in shared.items()]
        yield from ("", f"## dlb {name}", "", summary, "", *own, *borrowed)


def _parameters(name: str) -> Iterator[tuple[str, str]]:
    command = typer.main.get_command(application(name)).commands[name]
    for parameter in command.params:
        if record := parameter.get_help_record(typer.Context(command)):
            usage, text = record
            if parameter.param_type_name == "argument":
                usage = usage.partition(" <")[0]  # Its Python type says nothing to a user.
            yield usage, " ".join(_NOISE.sub("", text).split())
