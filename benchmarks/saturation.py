"""Whether `saturation` follows the load, in a simulated cell of two servers.

python -m benchmarks.saturation
"""

from statistics import fmean
from typing import Any, NamedTuple

import typer

from loadgen.workloads import mean_lengths
from router.core.describing import describe
from router.core.settings import QueueSettings, Settings, Tuning
from router.core.status import PoolStatus
from testbed.hardware.flags import timing_from_flags
from testbed.sim.engines import Batched
from testbed.sim.fleet import MODEL
from testbed.sim.run import Simulation
from testbed.sim.scenario import Cell, Scenario
from testbed.sim.traffic import arrivals

LOADS = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)
_READINGS = 60


class Case(NamedTuple):
    """No workload here has cache hits, so the servers' capacity follows from their timing."""

    hardware: str | None
    workload: str
    max_num_seqs: int | None = None
    has_agent: bool = True


CASES = (
    Case("qwen3-32b-2xh100", "boulder"),
    Case("qwen3-32b-2xh100", "long-short"),
    Case("qwen3-32b-2xh100", "long-short", has_agent=False),
    Case("llama3-70b-fp8-1xh200", "boulder"),
    Case("gpt-oss-120b-4xh200", "boulder"),
    Case(None, "mixed"),
    Case(None, "mixed", has_agent=False),
    Case(None, "mixed", max_num_seqs=8),
    Case(None, "mixed", max_num_seqs=8, has_agent=False),
)


def readings(
    case: Case, load: float, duration_s: float, seed: int, servers: int = 2, hold: bool = True, **rest: Any
) -> list[PoolStatus]:
    """What a root shows in the second half of a run. `load` is a share of the servers' capacity."""
    sizes = {"max_num_seqs": case.max_num_seqs} if case.max_num_seqs else {}
    hardware = Batched(timing_from_flags(case.hardware, None, {}, sizes), limit=10**6)
    demand_rps = load * servers * hardware.capacity_rps(mean_lengths(case.workload, 1))
    scenario = Scenario(
        cells=(Cell(name="a", servers=servers, hardware=hardware, demand_rps=demand_rps),),
        rtt_s=((0,),),
        duration_s=duration_s,
        workload=case.workload,
        publishes_slots=case.has_agent,
        **rest,
    )
    settings = Settings(queue=QueueSettings(hold=hold), tuning=Tuning(probe_interval_s=0.2))
    simulation = Simulation(scenario, settings, seed, arrivals(scenario, seed, None))
    (root,), pools = simulation.fleet.links, []
    for index in range(_READINGS):
        simulation.run_until(now := duration_s / 2 * (1 + index / _READINGS))
        pools.append(describe(now, root).endpoints[MODEL].cells["a"].pool)
    return pools


def main(duration_s: float = 120, seed: int = 2) -> None:
    """Prints the mean saturation at each load, and in brackets the share of requests that wait."""
    print("load", *LOADS, sep="\t")
    for case in CASES:
        print(
            case, *(_summary(readings(case, load, duration_s, seed)) for load in LOADS), sep="\t", flush=True
        )


def waiting_share(pools: list[PoolStatus]) -> float:
    waiting = sum(queue.requests for pool in pools for queue in pool.queued.values())
    return waiting / sum(pool.rif for pool in pools)


def _summary(pools: list[PoolStatus]) -> str:
    return f"{fmean(pool.saturation for pool in pools):.2f} ({waiting_share(pools):.0%})"


if __name__ == "__main__":
    typer.run(main)
