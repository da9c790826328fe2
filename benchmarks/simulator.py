"""Measures the simulator itself, for docs/simulation.md: its speed, its memory, and its error against M/M/c.

    python -m benchmarks.simulator

Speeds are for each second of CPU time, so that they depend less on what else the machine is doing.
"""

import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from random import Random

from msgspec.structs import replace

from loadgen.arrivals import poisson
from loadgen.workloads import Session, Turn
from router.core.policy import Policy
from router.core.settings import Settings, Tuning
from testbed.sim.engines import Disaggregated
from testbed.sim.experiments import EXPERIMENTS, QUICK
from testbed.sim.run import simulate
from testbed.sim.scenario import Cell, Scenario

SEED = 107  # Five cells, and 354 requests a second.


def speed(experiment, policy, duration_s, probe_interval_s):
    case = EXPERIMENTS[experiment].case(SEED, QUICK, duration_s)
    settings = case.contenders[policy]
    settings = replace(settings, tuning=replace(settings.tuning, probe_interval_s=probe_interval_s))
    started_s = time.process_time()
    result = simulate(replace(case.scenario, warmup_s=0), settings)
    return result.requests / (time.process_time() - started_s)


def peak_mib(duration_s):
    speed("baseline", "auto", duration_s, 0.1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_a_new_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def against_m_m_c(slots, utilization, requests):
    """The mean latency, simulated and by Erlang's C formula, in service times."""
    service_s, offered, rng = 0.01, slots * utilization, Random(0)
    rate_rps = offered / service_s
    hardware = Disaggregated(0, 1e-6, decoders=1, slots=slots, limit=10**6)
    scenario = Scenario(
        cells=(Cell(name="a", servers=1, hardware=hardware),), rtt_s=((0,),), duration_s=requests / rate_rps
    )
    sessions = (
        Session(at_s, 0, "exponential", (Turn(1, round(1e6 * rng.expovariate(1 / service_s))),))
        for at_s, _ in poisson(rate_rps, [1], rng)
    )
    result = simulate(scenario, Settings(policy=Policy.LOCAL, tuning=Tuning(1)), sessions=sessions)
    full = offered**slots / math.factorial(slots) / (1 - utilization)
    waits = full / (full + sum(offered**n / math.factorial(n) for n in range(slots)))
    return result.mean_s / service_s, 1 + waits / (slots - offered)


def main():
    print("| Experiment | Policy | Probes every | Requests a CPU second |\n| --- | --- | --- | --- |")
    for experiment, policy, duration_s, interval_s in [
        ("baseline", "auto", 30, 0.1),
        ("baseline", "auto", 30, 0.02),
        ("sand", "flow-gradient", 5, 0.02),
    ]:
        rate = speed(experiment, policy, duration_s, interval_s)
        print(f"| {experiment} | {policy} | {1000 * interval_s:g} ms | {rate:,.0f} |", flush=True)
    for duration_s in 20, 200:
        print(
            f"Peak memory over {duration_s} s: {in_a_new_process(peak_mib, duration_s):.1f} MiB", flush=True
        )
    simulated, exact = against_m_m_c(slots=4, utilization=0.7, requests=100_000)
    print(f"M/M/4 at 70%: {simulated:.3f} service times, against {exact:.3f} in theory")


if __name__ == "__main__":
    main()
