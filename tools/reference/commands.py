"""Every command and flag, in the words of `--help`."""

import re
from collections import defaultdict
from collections.abc import Iterator

import typer

from testbed.cli import COMMANDS, application
from tools.reference.markdown import listed

_NOISE = re.compile(r"\s*\[default: \]|\s*\[[\d.<=]*x[\d.<>=]*\]|; [\d.<=]*x[\d.<>=]*(?=\])")

# A guide explains each of these tools, so the page only names its flags.
_GUIDES = {
    "server": "guides/servers.md#start-a-server-with-dlb",
    "trace": "reference/workloads.md#traces",
    "compare": "guides/comparing.md",
    "evaluate": "guides/gpus.md#evaluate-dlb-on-your-servers",
    "hardware": "guides/gpus.md#emulate-gpus",
    "calibrate": "guides/gpus.md#calibrate-a-profile",
    "simulate": "how/simulator.md",
    "plan": "guides/sizing.md",
    "migration": "guides/servers.md#measure-what-changed",
    "report": "reference/reports.md",
}


def sections() -> Iterator[str]:
    described_under: dict[tuple[str, str], str] = {}
    for name, summary in COMMANDS.items():
        yield from ("", f"## dlb {name}", "")
        if guide := _GUIDES.get(name):
            flags = listed(usage.split()[0].rstrip(",") for usage, _ in _parameters(name))
            yield f"[{summary.removesuffix('.')}](../{guide}): {flags}."
        else:
            yield from (summary, "", *_described(name, described_under))


def _described(name: str, described_under: dict[tuple[str, str], str]) -> Iterator[str]:
    """A flag that several commands share is described under the first."""
    shared = defaultdict(list)
    for usage, text in _parameters(name):
        if (first := described_under.setdefault((usage, text), name)) == name:
            yield f"- `{usage}` {text}"
        else:
            shared[first].append(usage.split()[0])
    for first, flags in shared.items():
        yield f"- As in [{first}](#dlb-{first}): {listed(flags)}."


def _parameters(name: str) -> Iterator[tuple[str, str]]:
    command = typer.main.get_command(application(name)).commands[name]
    for parameter in command.params:
        if record := parameter.get_help_record(typer.Context(command)):
            usage, text = record
            if parameter.param_type_name == "argument":
                usage = usage.partition(" <")[0]  # Its Python type says nothing to a user.
            yield usage, " ".join(_NOISE.sub("", text).split())
