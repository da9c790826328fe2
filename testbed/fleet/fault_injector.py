"""Does to a live fleet what its testbed's events say, on the clock of a run."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from loadgen.records import RUN_FILE
from testbed.fleet.faults import Condition, Harm, conditions
from testbed.fleet.local import LocalFleet
from testbed.fleet.spec import TestbedSpec

_POLL_S = 0.01


@contextmanager
def injecting_faults(fleet: LocalFleet, spec: TestbedSpec, folder: Path) -> Iterator[Callable[[], None]]:
    """Plays the events of `spec` once a run starts in `folder`, and yields a check for `run_load`.

    Unless the run fails, whatever is still broken at its end is mended, though not waited for.
    """
    injector = _FaultInjector(fleet)
    thread = threading.Thread(target=injector.play, args=(conditions(spec), folder))
    thread.start()
    try:
        yield injector.check
    finally:
        injector.stopped.set()
        thread.join()
    injector.check()
    injector.impose(Condition())


class _FaultInjector:
    def __init__(self, fleet: LocalFleet) -> None:
        self.stopped = threading.Event()
        self._fleet = fleet
        self._servers = {
            (cell, index): name
            for cell, processes in fleet.cells.items()
            for index, name in enumerate(processes.servers)
        }
        self._imposed = Condition()
        self._untold: dict[str, Harm] = {}  # A server that is starting again cannot be told until it is up.
        self._failure: Exception | None = None
        self._lock = threading.Lock()  # Or the check could take a restart for a death.

    def play(self, changes: list[tuple[float, Condition]], folder: Path) -> None:
        while not (folder / RUN_FILE).exists():  # Locust writes it as its clock starts.
            if self.stopped.wait(_POLL_S):
                return
        zero_s = time.monotonic()
        try:
            while (changes or self._untold) and not self.stopped.wait(_POLL_S):
                if changes and changes[0][0] <= time.monotonic() - zero_s:
                    self.impose(changes.pop(0)[1])
                self._tell_servers()
        except Exception as failure:
            self._failure = failure

    def check(self) -> None:
        with self._lock:
            self._fleet.check()
        if self._failure:
            raise self._failure

    def impose(self, wanted: Condition) -> None:
        for link in wanted.cuts - self._imposed.cuts:
            self._fleet.cut(*link)
        for link in self._imposed.cuts - wanted.cuts:
            self._fleet.restore(*link)
        for server, name in self._servers.items():
            if (before := self._imposed.of(server)) != (harm := wanted.of(server)):
                self._change(name, before, harm)
        self._imposed = wanted
        self._tell_servers()

    def _change(self, name: str, before: Harm, harm: Harm) -> None:
        self._untold.pop(name, None)
        with self._lock:
            if harm.down:
                self._fleet.processes.kill(name)
                return
            if before.down:
                self._fleet.processes.restart(name)
                before = Harm()
        if harm != before:
            self._untold[name] = harm

    def _tell_servers(self) -> None:
        self._untold = {
            name: harm
            for name, harm in self._untold.items()
            if not self._fleet.impair(name, harm.slowdown, harm.error_fraction)
        }
