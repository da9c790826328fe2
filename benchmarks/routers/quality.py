"""How well each router routes, on emulated servers, with the same seeded arrivals for all."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.routers.contenders import DLB, running, wait_for_answer, workspace
from loadgen.workloads import CHAT_TURN, mean_lengths
from servers.timing import Timing
from testbed.load import LoadPlan, Origin, run_load
from tests.support.waiting import free_port

NAMES = (
    "dlb route",
    "vllm-router",
    "vllm-router power_of_two",
    "vllm-router round_robin",
    "sglang-router",
    "sglang-router power_of_two",
    "haproxy leastconn",
)
_SLOTS = 8
# Lengths and speeds are both scaled by this, which keeps the latencies and spares the machine's CPU.
_SCALE = 0.25


class Scenario(NamedTuple):
    workload: str
    speeds: tuple[float, ...]

    @property
    def capacity_rps(self) -> float:
        """With every slot full, and for chat with every earlier turn found in the cache."""
        prompt, output = CHAT_TURN if self.workload == "chat" else mean_lengths(self.workload)
        timing = Timing()
        return sum(self.speeds) / (output * timing.step_s(_SLOTS) / _SLOTS + prompt / timing.prefill_rate)


SCENARIOS = {"unequal": Scenario("mixed", (1, 1, 0.5, 0.5)), "chat": Scenario("chat", (1, 1, 1, 1))}


def latency(scenario: str, loads: list[float], duration_s: float, seed: int) -> None:
    workload, speeds = SCENARIOS[scenario]
    with workspace() as (processes, _):
        urls = [f"http://127.0.0.1:{free_port()}" for _ in speeds]
        for url, speed in zip(urls, speeds, strict=True):
            flags = (
                f"--listen={url.removeprefix('http://')}",
                f"--speed={speed * _SCALE}",
                f"--max-num-seqs={_SLOTS}",
            )
            processes.start(url.rpartition(":")[2], [*DLB, "server", "--engine=emulated", *flags])
        for url in urls:
            wait_for_answer(url, "emulated", processes)
        for load in loads:
            rate = load * SCENARIOS[scenario].capacity_rps
            print(f"\nEmulated, {scenario}, {load:.0%} load ({rate:.1f} requests a second)")
            print("| Router | Mean, s | p90, s | Errors | Cache hits |")
            for name in NAMES:
                with running(name, urls, "emulated") as router, tempfile.TemporaryDirectory() as folder:
                    plan = LoadPlan(
                        [Origin("a", router.url)], workload, rate, duration_s, "emulated", _SCALE, seed
                    )
                    result = run_load(plan, Path(folder)).overall
                figures = f"{result.mean_s:.2f} | {result.p90_s:.2f} | {result.errors} of {result.requests}"
                print(f"| {name} | {figures} | {result.cache_hit_rate or 0:.0%} |", flush=True)
