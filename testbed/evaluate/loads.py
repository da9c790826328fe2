"""Sizes a workload to calibrated servers, by simulation.

Routers differ only when servers are busy, and how busy a rate makes them depends on their caches and their
memory. So the rate is the one at which requests take twice as long as on idle servers. The simulated router
is the default policy of vllm-router, on arrivals that the real runs do not use: DLB has no say in the load.
"""

import math
from collections.abc import Sequence

from loadgen.workloads import mean_lengths
from loadgen.workloads.production import LONGEST_PROMPT
from servers.timing import Timing
from testbed.evaluate.record import Load
from testbed.fleet.emulation import emulated_capacity_rps, timings_of
from testbed.fleet.setups import WARMUP
from testbed.fleet.sizing import DEFAULT_MAX_RATE_RPS
from testbed.fleet.spec import CellSpec, Engine, LoadSpec, TestbedSpec
from testbed.sim.baselines import Baseline
from testbed.sim.from_file import scenario_of
from testbed.sim.run import simulate

BUSY = 2.0  # Mean latency, over that on idle servers.

_SCALES = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_REQUESTS_IN_A_ROW = 15  # A run is long enough for this many mean requests, one after another.
_LONG_TOKENS = 32_768  # Few requests are longer, and those are shrunk to fit.
_LONGEST_TOKENS = 1.25 * LONGEST_PROMPT  # With its reply and its template.
_IDLE_UTILIZATION, _IDLE_REQUESTS = 0.002, 600
_MOST_UTILIZATION = 20  # Of the capacity with cold caches, which warm ones multiply.
_SEEDS = (1_001, 1_002, 1_003)
_PRECISION = 1.04


def size_load(workload: str, servers: CellSpec, run_s: float) -> Load:
    """`servers` emulates the real ones."""
    scale = _scale(workload, timings_of(servers), run_s)
    capacity_rps = emulated_capacity_rps(servers, mean_lengths(workload, scale))

    def mean_s(rate_rps: float, duration_s: float = run_s, seeds: Sequence[int] = _SEEDS) -> float:
        load = LoadSpec(workload=workload, rate_rps=rate_rps, duration_s=duration_s, scale=scale)
        scenario = scenario_of(TestbedSpec(engine=Engine.EMULATED, cells={"all": servers}, load=load), WARMUP)
        results = [simulate(scenario, Baseline.RUST_DEFAULT, seed) for seed in seeds]
        return sum(r.requests * r.mean_s for r in results) / (sum(r.requests for r in results) or 1)

    low_rps = min(_IDLE_UTILIZATION * capacity_rps, 1)
    idle_s = mean_s(low_rps, _IDLE_REQUESTS / low_rps, _SEEDS[:1])
    high_rps = min(_MOST_UTILIZATION * capacity_rps, DEFAULT_MAX_RATE_RPS)
    while high_rps / low_rps > _PRECISION:
        middle_rps = math.sqrt(low_rps * high_rps)
        low_rps, high_rps = (
            (middle_rps, high_rps) if mean_s(middle_rps) < BUSY * idle_s else (low_rps, middle_rps)
        )
    capped = high_rps == DEFAULT_MAX_RATE_RPS
    rate_rps = high_rps if capped else float(f"{low_rps:.3g}")
    return Load(
        scale=scale,
        rate_rps=rate_rps,
        capped=capped,
        idle_mean_s=round(idle_s, 6),
        predicted_mean_s=round(mean_s(rate_rps), 6),
    )


def _scale(workload: str, timings: Sequence[Timing], run_s: float) -> float:
    """Where contexts differ every request must fit the shortest, since only DLB would know which that is."""
    contexts = {timing.max_model_len for timing in timings}
    long_tokens = _LONGEST_TOKENS if len(contexts) > 1 else _LONG_TOKENS

    def suits(scale: float) -> bool:
        slowest_s = max(timing.alone_s(*mean_lengths(workload, scale)) for timing in timings)
        return scale * long_tokens <= min(contexts) and _REQUESTS_IN_A_ROW * slowest_s <= run_s

    return next(filter(suits, _SCALES), _SCALES[-1])
