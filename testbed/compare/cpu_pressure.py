"""Notices processes that are short of CPU.

Cells that wait for the same cores slow each other, as real ones would not, and a generator that waits adds
to every latency. Linux counts, for each thread, the time it ran and the time it was ready but had no core.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from testbed.compare.record import CpuPressure, Trial

MOST_WAITING = 0.05
MOST_RUNNING = 0.9  # An event loop has one core at most, however many are idle.
_INTERVAL_S = 2.0
_SHORTEST_S = 1.0

_Reading = tuple[float, float, float]  # When, and the seconds so far of running and of waiting.


class CpuWatch:
    """Watches all that this process started. Call `sample` often, since some of them end before the run."""

    def __init__(self, names: Callable[[], Mapping[int, str]]) -> None:
        """`names` gives the name of each child by its id. One that it leaves out is part of the generator."""
        self._names = names
        self._threads: dict[tuple[str, Path], tuple[_Reading, _Reading]] = {}
        self._due_s = 0.0

    def sample(self) -> None:
        if (now_s := time.monotonic()) < self._due_s:
            return
        self._due_s = now_s + _INTERVAL_S
        names = self._names()
        for child in psutil.Process().children():
            with suppress(psutil.Error, OSError, ValueError):
                for process in child, *(child.children(recursive=True) if child.pid in names else ()):
                    self._read(names.get(child.pid, "the generator"), process.pid, now_s)

    def worst(self) -> CpuPressure | None:
        """None where the system does not say."""
        pressures = [
            CpuPressure(name, round((ran_s - first[1]) / span_s, 4), round((waited_s - first[2]) / span_s, 4))
            for (name, _), (first, (at_s, ran_s, waited_s)) in self._threads.items()
            if (span_s := at_s - first[0]) >= _SHORTEST_S
        ]
        return max(pressures, key=_severity, default=None)

    def _read(self, name: str, pid: int, now_s: float) -> None:
        for path in Path(f"/proc/{pid}/task").glob("*/schedstat"):
            ran_ns, waited_ns = map(int, path.read_text().split()[:2])
            reading = now_s, ran_ns / 1e9, waited_ns / 1e9
            self._threads[name, path] = self._threads.get((name, path), [reading])[0], reading


def pressure_warning(trials: Sequence[Trial]) -> str | None:
    short = [
        trial.cpu_pressure for trial in trials if trial.cpu_pressure and _severity(trial.cpu_pressure) > 1
    ]
    if not short:
        return None
    worst = max(short, key=_severity)
    if worst.waiting > MOST_WAITING:
        evidence = f"waited for a core {worst.waiting:.0%} of the time"
    else:
        evidence = f"kept a core busy {worst.running:.0%} of the time"
    return (
        f"The machine was short of CPU in {len(short)} of {len(trials)} runs: at worst, {worst.process} "
        f"{evidence}. That couples the cells and adds to latency. Use more cores, or fewer tokens a second."
    )


def _severity(pressure: CpuPressure) -> float:
    return max(pressure.waiting / MOST_WAITING, pressure.running / MOST_RUNNING)
