"""The options that shape a trace of sessions, for the commands that describe it and replay it."""

from typing import Annotated

import typer

MaxPause = Annotated[
    float | None,
    typer.Option(
        metavar="S",
        help="WEKA: the most seconds from one of a session's requests to its next.",
    ),
]
Stagger = Annotated[
    float,
    typer.Option(metavar="S", help="WEKA: seconds from one session's start to the next's."),
]
