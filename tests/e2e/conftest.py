"""Runs `dlb` as a user does, and keeps track of every process that it starts."""

import os
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.support.family import descendants, wait_until_gone
from tests.support.waiting import wait_until

START_TIMEOUT_S = 280  # A real engine may have a model to download.


class Command:
    def __init__(self, folder, arguments, environment):
        self._out, self._err = folder / "stdout", folder / "stderr"
        self.family = set()
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "testbed", *map(str, arguments)],
                cwd=folder,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def wait_for(self, text):
        wait_until(lambda: self._has_ended() or text in self.stdout + self.stderr, text, START_TIMEOUT_S)
        assert text in self.stdout + self.stderr, self.stderr

    def child(self, word):
        """The process that has `word` among its arguments."""
        self.family.update(descendants(self.process.pid))
        return next((p for p in descendants(self.process.pid) if word in p.cmdline()), None)

    def finish(self):
        """The exit status, once the command and all that it started have gone."""
        wait_until(self._has_ended, "the command to end", START_TIMEOUT_S)
        if self.family:
            wait_until_gone(self.family)
        assert "Traceback" not in self.stderr
        return self.process.returncode

    def _has_ended(self):
        if self.process.poll() is not None:
            return True
        with suppress(psutil.NoSuchProcess):
            self.family.update(descendants(self.process.pid))
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0.1)  # Listing processes is too dear to do any more often.
        return False


@pytest.fixture
def dlb(tmp_path):
    commands = []

    def dlb(*arguments, **environment):
        commands.append(Command(tmp_path, arguments, environment))
        return commands[-1]

    yield dlb
    for command in commands:
        command.process.kill()
        command.process.wait()
        print(command.stdout, command.stderr)  # Shown if the test failed.
