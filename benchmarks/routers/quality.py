"""How well each router routes: `dlb compare --against` on the standard fleets, as tables for the docs.

The command's own reports are kept. This adds a row for each part of a workload, and the simulator's mean.
"""

import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import yaml

from benchmarks.routers.contenders import DLB
from loadgen.workloads import mean_lengths
from loadgen.workloads.synthetic import CHAT_TURN
from servers.timing import Timing
from testbed.compare.figures import after_warmup
from testbed.compare.record import Settings, Trial, read_comparison
from testbed.fleet.demand import with_warmup
from testbed.fleet.setups import WARMUP, testbed_of
from testbed.fleet.spec import TestbedSpec, load_testbed
from testbed.run.reader import read_requests, read_run
from testbed.run.summary import summarize
from testbed.sim.baselines import Baseline
from testbed.sim.from_file import case_of
from testbed.sim.run import simulate

RUST_DEFAULTS = ("vllm-router", "sglang-router")
EVERY_PEER = (
    *(
        "vllm-router",
        "vllm-router:power_of_two",
        "vllm-router:round_robin",
        "vllm-router:sticky_least_loaded",
    ),
    *("sglang-router", "sglang-router:power_of_two", "haproxy", "haproxy:leastconn"),
)
SMALL_FLEETS = {
    "unequal": ("mixed", (1, 1, 0.5, 0.5)),
    "chat": ("chat", (1, 1, 1, 1)),
}  # Workload and speeds.

_SIMULATED = {"auto": "auto", "haproxy:leastconn": Baseline.LEAST_REQUESTS}
_SIMULATED |= dict.fromkeys(RUST_DEFAULTS, Baseline.RUST_DEFAULT)
_SLOTS = 8
_SCALE = 0.25  # Of lengths and speeds alike, which keeps the latencies and spares the machine's CPU.
_DRAIN_S = 600
_COLUMNS = (
    *("Requests of", "Repeat", "Router", "Requests", "Errors", "Mean, s", "p90, s", "p99, s"),
    *("First token p50, s", "First token p99, s", "Cache hits", "Done in the run", "Simulated mean, s"),
)


class Case(NamedTuple):
    name: str
    cells: dict[str, Any]  # These two are as a testbed file has them.
    load: dict[str, Any]
    warmup_s: float
    flags: Sequence[str] = ()


def gpu_case(name: str, trace: Path | None, cells: int, duration_s: float | None) -> Case:
    spec = testbed_of(name, trace and trace.absolute(), cells)
    total_s, load = duration_s or spec.load.duration_s, spec.load
    demand = {"trace": load.trace} if load.trace else {"workload": load.workload, "rate_rps": load.rate_rps}
    layout = {
        cell: {"hardware": own.hardware, "roots": int(index == 0)}
        for index, (cell, own) in enumerate(spec.cells.items())
    }
    return Case(name, layout, {**demand, "duration_s": (1 - WARMUP) * total_s}, WARMUP * total_s)


def small_case(name: str, load: float, duration_s: float) -> Case:
    """`load` is a part of the capacity with every slot full, and for chat with earlier turns cached."""
    workload, speeds = SMALL_FLEETS[name]
    lengths = CHAT_TURN if workload == "chat" else mean_lengths(workload)
    rate_rps = load * sum(speeds) * Timing(max_num_seqs=_SLOTS).capacity_rps(*lengths)
    layout = {
        f"speed-{speed:g}": {
            "servers": count,
            "speed": speed * _SCALE,
            "max_num_seqs": _SLOTS,
            "roots": int(speed == 1),
        }
        for speed, count in Counter(speeds).items()
    }
    demand = {"workload": workload, "rate_rps": rate_rps, "scale": _SCALE, "duration_s": duration_s}
    return Case(f"{name}-{100 * load:g}", layout, demand, warmup_s=0, flags=["--session-header"])


def compared(case: Case, peers: Sequence[str], seed: int, repeats: int, parent: Path) -> str:
    """Runs the command, with its folder under `parent`, and returns its answer and a table."""
    file, folder = parent / f"{case.name}.yaml", parent / case.name
    testbed = {"version": 1, "engine": "emulated", "cells": case.cells, "load": {**case.load, "seed": seed}}
    file.write_text(yaml.safe_dump(msgspec.json.decode(msgspec.json.encode(testbed)), sort_keys=False))
    command = [*DLB, "compare", str(file), *(f"--against={peer}" for peer in peers), *case.flags]
    command += [f"--repeats={repeats}", f"--warmup={case.warmup_s}", f"--drain={_DRAIN_S}", f"--out={folder}"]
    if status := subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode:
        raise SystemExit(status)
    comparison = read_comparison(folder)
    spec = with_warmup(load_testbed(file), case.warmup_s)
    rows = [row for trial in comparison.runs for row in _rows(folder, spec, comparison.settings, trial)]
    table = (f"| {' | '.join(map(str, row))} |" for row in [_COLUMNS, ["---"] * len(_COLUMNS), *rows])
    return "\n".join([f"{case.name}: {comparison.results.answer}", *comparison.results.warnings, *table, ""])


def _rows(folder: Path, spec: TestbedSpec, settings: Settings, trial: Trial) -> Iterator[Sequence[object]]:
    requests = read_requests(folder / trial.folder)
    live = summarize(read_run(folder / trial.folder), after_warmup(requests, settings))
    end_s = spec.load.duration_s
    done = Counter(
        requests.workload[~requests.failed & (requests.scheduled_s + requests.latency_s <= end_s)].tolist()
    )
    simulated_s = _simulated_means_s(spec, settings, trial)
    for part, group in ({"all": live.overall} | (live.workloads if len(live.workloads) > 1 else {})).items():
        times_s = group.mean_s, group.p90_s, group.p99_s, group.ttft.p50_s, group.ttft.p99_s
        mean_s = simulated_s.get(part)
        yield [
            *(part, trial.repeat, trial.policy, group.requests, group.errors),
            *("" if time_s is None else f"{time_s:.2f}" for time_s in times_s),
            f"{group.cache_hit_rate or 0:.0%}",
            done.total() if part == "all" else done[part],
            f"{mean_s:.2f} ({mean_s / group.mean_s - 1:+.1%})" if mean_s and group.mean_s else "",
        ]


def _simulated_means_s(spec: TestbedSpec, settings: Settings, trial: Trial) -> dict[str, float]:
    """For the same arrivals."""
    if trial.policy not in _SIMULATED:
        return {}
    case = case_of(spec, settings.warmup_s / spec.load.duration_s)
    result = simulate(
        case.scenario, case.contenders[_SIMULATED[trial.policy]], spec.load.seed + trial.repeat - 1
    )
    return {"all": result.mean_s} | {name: part.mean_s for name, part in result.workloads.items()}
