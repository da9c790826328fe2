"""How well each router routes, on emulated servers, with the same seeded arrivals for all."""

import sys
import tempfile
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from joblib import Parallel, delayed

from benchmarks.routers.contenders import emulated_servers, running
from loadgen.workloads import mean_lengths
from loadgen.workloads.synthetic import CHAT_TURN
from servers.timing import Timing
from testbed.load import LoadPlan, Origin, run_load
from testbed.run.summary import Group

NAMES = (
    "dlb route",
    "vllm-router",
    "vllm-router power_of_two",
    "vllm-router round_robin",
    "vllm-router sticky_least_loaded",
    "sglang-router",
    "sglang-router power_of_two",
    "haproxy roundrobin",
    "haproxy leastconn",
)
_MODEL = "emulated"
_SLOTS = 8
# Lengths and speeds are both scaled by this, which keeps the latencies and spares the machine's CPU.
_SCALE = 0.25


class Scenario(NamedTuple):
    workload: str
    speeds: tuple[float, ...]

    @property
    def capacity_rps(self) -> float:
        """With every slot full, and for chat with every earlier turn found in the cache."""
        lengths = CHAT_TURN if self.workload == "chat" else mean_lengths(self.workload)
        return sum(self.speeds) * Timing(max_num_seqs=_SLOTS).capacity_rps(*lengths)


SCENARIOS = {"unequal": Scenario("mixed", (1, 1, 0.5, 0.5)), "chat": Scenario("chat", (1, 1, 1, 1))}


def latency(
    scenarios: list[str], loads: list[float], routers: list[str], duration_s: float, seeds: range
) -> None:
    """The cases run side by side, each on servers of its own, since they mostly wait."""
    cases = [*product(scenarios, loads)]
    tables = Parallel(len(cases))(delayed(_table)(*case, routers, duration_s, seeds) for case in cases)
    print(*tables, sep="\n\n")


def _table(name: str, load: float, routers: list[str], duration_s: float, seeds: range) -> str:
    scenario = SCENARIOS[name]
    rate = load * scenario.capacity_rps
    lines = [
        f"Emulated, {name}, {load:.0%} load ({rate:.1f} requests a second)",
        "| Router | Mean, s | p90, s | Errors | Cache hits | Each seed's mean, s |",
    ]
    flags = [[f"--max-num-seqs={_SLOTS}", f"--speed={speed * _SCALE}"] for speed in scenario.speeds]
    with emulated_servers(flags) as urls:
        for contender in routers:
            runs = [_run(contender, urls, scenario.workload, rate, duration_s, seed) for seed in seeds]
            lines.append(
                f"| {contender} | {fmean(r.mean_s for r in runs):.2f} | {fmean(r.p90_s for r in runs):.2f} "
                f"| {sum(r.errors for r in runs)} of {sum(r.requests for r in runs)} "
                f"| {fmean(r.cache_hit_rate or 0 for r in runs):.0%} "
                f"| {', '.join(f'{r.mean_s:.2f}' for r in runs)} |"
            )
            print(name, load, lines[-1], file=sys.stderr)
    return "\n".join(lines)


def _run(contender: str, urls: list[str], workload: str, rate: float, duration_s: float, seed: int) -> Group:
    with running(contender, urls, _MODEL) as router, tempfile.TemporaryDirectory() as folder:
        origins = [Origin("a", router.url)]
        plan = LoadPlan(origins, workload, rate, duration_s, _MODEL, _SCALE, seed, session_header=True)
        return run_load(plan, Path(folder)).overall
