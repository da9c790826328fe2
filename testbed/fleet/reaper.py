"""Kills a fleet's process groups once the process that started them is gone, however it went.

Standard input is a pipe from that process, with a line `+ID` for each group that starts and `-ID` for each
that has ended. The kernel closes the pipe even after `kill -9`. This file runs as a script, on the standard
library alone, so that it starts at once and holds little memory.
"""

import os
import signal
import sys
from contextlib import suppress


def main() -> None:
    groups: set[int] = set()
    for line in sys.stdin:
        (groups.add if line.startswith("+") else groups.discard)(int(line[1:]))
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)


if __name__ == "__main__":
    main()
