"""`dlb` in the test's own process, which saves a second or two of imports."""

import io
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from testbed import cli


def dlb(*args, encoding="utf-8"):
    """Returns the exit status, the output and the log."""
    on_sigterm = signal.getsignal(signal.SIGTERM)
    with (
        patch.object(sys, "argv", ["dlb", *map(str, args)]),
        redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as output,
        redirect_stderr(io.StringIO()) as log,
        pytest.raises(SystemExit) as ending,
    ):
        cli.main()
    signal.signal(signal.SIGTERM, on_sigterm)
    return ending.value.code or 0, output.buffer.getvalue().decode(), log.getvalue()
