"""Standard output, for results that people read."""

import io
import sys

from rich.console import Console
from rich.text import Text

from loadgen.text import printable

_PIPE_WIDTH = 200  # So that a file or a pipe gets whole names.


def plain(line: str, style: str = "") -> Text:
    """Whatever is in it stays text, on one line."""
    return Text(printable(line), style)


class Terminal(Console):
    def __init__(self) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # A locale that lacks a character is no reason to fail.
        super().__init__()
        if not self.is_terminal:
            self.width = _PIPE_WIDTH

    def say(self, line: str, style: str = "") -> None:
        self.print(plain(line, style), soft_wrap=True)
