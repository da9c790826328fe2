"""A soak: steady load, clients that hang up and a fault every few seconds, on emulated servers.

    python -m benchmarks.soak

Two cells each have two roots, two leaves and two servers, as real processes with default settings. Routers
numbered 0 are never killed, and the table shows whether their memory and file descriptors stay flat. The
exit status is 1 if either grows, if a request is lost, or if a count does not return to 0. Routers take
nine minutes to fill their history of requests, so a run much shorter than the default shows growth.
"""

import argparse
import itertools
import statistics
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from msgspec.structs import replace

from testbed.fleet.local import local_fleet
from tests.support.replicated import SPEC, counts, routers, traffic_to, wait_reunited
from tests.support.traffic import CUT_SHORT
from tests.support.waiting import wait_until

RATE_RPS = 40
SLOTS = 20  # On each of four servers, and a request takes about a second.
CAPACITY_RPS = 4 * SLOTS
LEAVING = 0.2
CONVERSATIONS = 2_000  # New ones without end would grow the affinity map to its bound, and hide a leak.
SILENT_FOR_S = 13  # Long enough for the routers to give up.
DEAD_FOR_S = 3
CALM_S = 5
IDLE_S = 6  # Routers close their idle connections sooner than this.
MAX_GROWTH_MIB = 1
MAX_NEW_DESCRIPTORS = 2

BURST_S = 4
WAVES = 4  # Of adapters.

IMPAIRMENTS = {
    "hang": {"hung": True},
    "slow health": {"health_delay_s": 4},
    "wrong key": {"refuses_key": True},
}
FAULTS = [
    ("kill", ["east-server-0"]),
    ("freeze", ["west-leaf-0"]),
    ("hang", ["west-server-0"]),
    ("kill", ["east-leaf-1"]),
    ("burst", []),
    ("cut", ["east", "west"]),
    ("kill", ["west-root-1"]),
    ("wrong key", ["east-server-0"]),
    ("freeze", ["east-server-1"]),
    ("adapters", ["west-server-1"]),
    ("terminate", ["west-leaf-1"]),
    ("kill", ["west-server-0", "west-server-1"]),
    ("slow health", ["east-server-0", "east-server-1"]),
    ("freeze", ["east-root-0"]),
    ("terminate", ["east-root-1"]),
    ("freeze", ["east-leaf-0", "east-leaf-1", "east-server-0", "east-server-1"]),
]


class Sample(NamedTuple):
    memory_mib: float
    descriptors: int


def sample(pid):
    process = psutil.Process(pid)
    return Sample(process.memory_info().rss / 2**20, process.num_fds())


@contextmanager
def sampling(pids):
    """Yields a list for each name, which grows by a sample a second."""
    samples, stop = {name: [] for name in pids}, threading.Event()

    def run():
        while not stop.wait(1):
            for name, pid in pids.items():
                samples[name].append(sample(pid))

    (thread := threading.Thread(target=run)).start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()


def inflict(fleet, traffic, kind, names):
    """One fault, and its repair. Returns the ids of the requests that were on a root when it was killed."""
    processes, excused = fleet.processes, set()
    if kind == "cut":
        fleet.cut(*names)
        time.sleep(SILENT_FOR_S)
        fleet.restore(*names)
    elif kind in IMPAIRMENTS:
        for name in names:
            fleet.impair(name, **IMPAIRMENTS[kind])
        time.sleep(SILENT_FOR_S)
        for name in names:
            fleet.impair(name)
    elif kind == "burst":
        traffic.rate_rps = 3 * CAPACITY_RPS
        time.sleep(BURST_S)
        traffic.rate_rps = RATE_RPS
        time.sleep(SILENT_FOR_S)
    elif kind == "adapters":
        for _ in range(WAVES):
            adapters = tuple(f"adapter-{uuid.uuid4().hex[:8]}" for _ in range(20))
            fleet.impair(*names, adapters=adapters)
            traffic.models = [*adapters, *180 * [None]]
            time.sleep(2)
            traffic.models = [None]
            wait_until(lambda: all(record.ended for record in traffic.records if record.model))
            fleet.impair(*names)
    elif kind == "freeze":
        for name in names:
            processes.freeze(name)
        time.sleep(SILENT_FOR_S)
        for name in names:
            processes.thaw(name)
    else:
        traffic.open_roots = [root for root in fleet.topology.roots if root not in names]
        if kind == "kill":
            excused = {record.id for record in traffic.records if record.root in names and not record.ended}
        for name in names:
            getattr(processes, kind)(name)
        time.sleep(DEAD_FOR_S)
        wait_until(lambda: not any(map(processes.is_running, names)), f"the end of {names}")
        for name in names:
            processes.restart(name)
        fleet.wait_ready(*names)
        traffic.open_roots = fleet.topology.roots
    return excused


def at_rest(fleet, pids):
    """Each router's descriptors, with no load."""
    wait_reunited(fleet)
    with suppress(AssertionError):  # Stuck counts are reported with the rest.
        wait_until(lambda: not counts(fleet))
    time.sleep(IDLE_S)
    looks = []
    for _ in range(10):  # A health check may hold one more for a moment.
        looks.append({name: sample(pid).descriptors for name, pid in pids.items()})
        time.sleep(0.1)
    return {name: min(look[name] for look in looks) for name in pids}


def soak(fleet, duration_s):
    """Returns what went wrong."""
    pids = {name: fleet.processes.pid(name) for name in routers(fleet) if name.endswith("-0")}
    before, excused, inflicted = at_rest(fleet, pids), set(), Counter()
    load = traffic_to(fleet, rate_rps=RATE_RPS, leaving=LEAVING, prompts=CONVERSATIONS)
    with sampling(pids) as samples, load:
        started_at, faults = time.monotonic(), itertools.cycle(FAULTS)
        while (elapsed_s := time.monotonic() - started_at) < duration_s:
            time.sleep(CALM_S)
            kind, names = next(faults)
            print(f"{elapsed_s + CALM_S:4.0f} s  {kind} {' '.join(names)}", file=sys.stderr)
            excused |= inflict(fleet, load, kind, names)
            inflicted[kind] += 1
            fleet.check()
    after = at_rest(fleet, pids)

    lost = [r for r in load.failures() if r.id not in excused and r.problem != CUT_SHORT]
    print(f"Emulated servers, {elapsed_s:.0f} s, {inflicted.total()} faults: {dict(inflicted)}")
    print(f"{len(load.records)} requests, of which {sum(r.left for r in load.records)} hung up")
    print(f"{sum(r.id in excused for r in load.failures())} failed on a killed root")
    print(
        f"{sum(r.problem == CUT_SHORT for r in load.records)} streams had begun, and ended in an error event"
    )
    print(f"{len(lost)} failed otherwise")
    problems = [f"lost: {record}" for record in lost[:20]]
    problems += [f"stuck at {count}: {key}" for key, count in counts(fleet).items()]
    return problems + tabulate(samples, before, after)


def tabulate(samples, before, after):
    """Prints medians over each fifth of the run. Growth is counted from the fourth, after the warm-up."""
    problems = []
    print(f"\n{'':12}{'memory, MiB':>35}{'descriptors under load':>27}{'at rest':>12}")
    for name, series in samples.items():
        fifths = [series[len(series) * i // 5 : len(series) * (i + 1) // 5] for i in range(5)]
        memory = [statistics.median(s.memory_mib for s in fifth) for fifth in fifths]
        descriptors = [statistics.median(s.descriptors for s in fifth) for fifth in fifths]
        columns = [*(f"{mib:7.1f}" for mib in memory), "  ", *(f"{count:5.0f}" for count in descriptors)]
        print(f"{name:12}{''.join(columns)}{f'{before[name]} to {after[name]}':>12}")
        if memory[-1] - memory[3] > MAX_GROWTH_MIB:
            problems.append(f"{name} grew by {memory[-1] - memory[3]:.1f} MiB")
        if after[name] - before[name] > MAX_NEW_DESCRIPTORS:
            problems.append(f"{name} kept {after[name] - before[name]} more descriptors")
    return problems


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--duration", type=float, default=900, metavar="S", help="default: 900")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep the processes' logs here")
    arguments = parser.parse_args()
    if not arguments.duration > 0:
        parser.error("--duration must be above 0")
    cells = {
        name: replace(cell, args=(*cell.args, f"--max-num-seqs={SLOTS}")) for name, cell in SPEC.cells.items()
    }
    spec, key = replace(SPEC, cells=cells), {"DLB_SERVER_API_KEY": uuid.uuid4().hex}
    with (
        tempfile.TemporaryDirectory() as folder,
        local_fleet(spec, arguments.out or Path(folder), environment=key) as fleet,
    ):
        problems = soak(fleet, arguments.duration)
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main()
