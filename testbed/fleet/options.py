"""The arguments that every command which starts a fleet takes."""

from pathlib import Path
from typing import Annotated

import typer

from router.core.policy import Policy
from servers.settings import DEFAULT_MODEL
from testbed.errors import UserError
from testbed.fleet.spec import MAX_DURATION_S, Engine

TestbedArgument = Annotated[
    Path | None,
    typer.Argument(metavar="TESTBED.yaml", help="By default, two unequal cells 85 ms apart."),
]
EngineOption = Annotated[
    Engine | None,
    typer.Option(
        case_sensitive=False,
        help="For every server. By default vllm, if it is installed and there is a GPU, and otherwise torch.",
    ),
]
HardwareOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Emulate every server as this one of `dlb hardware`, or as this file."),
]
ModelOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help=f"A Hugging Face name or a folder.  [default: {DEFAULT_MODEL}]"),
]
PolicyOption = Annotated[
    Policy | None,
    typer.Option(case_sensitive=False, metavar="NAME", help=f"One of {', '.join(Policy)}.  [default: auto]"),
]


def check_duration(duration_s: float | None) -> None:
    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise UserError(f"--duration takes seconds, above 0 and up to {MAX_DURATION_S:,}, not {duration_s:g}")
