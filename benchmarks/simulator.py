"""Measures the simulator itself: its speed, its memory, and its error against M/M/c.

    python -m benchmarks.simulator
    python -m benchmarks.simulator documents     # an hour of that workload on 100 emulated H100 pairs

Speeds are for each second of CPU time, so that they depend less on what else the machine is doing.
"""

import math
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from random import Random

from msgspec.structs import replace

from loadgen.arrivals import poisson
from loadgen.sessions import Session, Turn
from router.core.policy import Policy
from router.core.settings import Settings, Tuning
from testbed.fleet.spec import CellSpec, LoadSpec, TestbedSpec
from testbed.sim.engines import Disaggregated
from testbed.sim.experiments import EXPERIMENTS, QUICK
from testbed.sim.from_file import case_of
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


def large_fleet(workload, duration_s):
    """The mean latency at 80% of capacity, the CPU seconds that simulating it took, and the peak memory."""
    load = LoadSpec(workload=workload, utilization=0.8, duration_s=duration_s)
    case = case_of(TestbedSpec(cells={"a": CellSpec(servers=100, hardware=("qwen3-32b-2xh100",))}, load=load))
    started_s = time.process_time()
    result = simulate(case.scenario, case.contenders["auto"])
    return (
        f"{duration_s} s of {workload} at {case.scenario.demand_rps:g} requests a second: a mean of "
        f"{result.mean_s:.2f} s, {result.errors} errors, {time.process_time() - started_s:.0f} s of CPU, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB at the peak"
    )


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
    for name in sys.argv[1:]:
        for length_s in 1_200, 3_600:
            print(in_a_new_process(large_fleet, name, length_s), flush=True)
    if not sys.argv[1:]:
        main()
