"""Holds the simulator against live runs, and searches for capacity in it, for docs/results.md.

python benchmarks/experiments.py predict examples/mixed.yaml DIR  # DIR is from dlb compare on that file
python benchmarks/experiments.py capacity examples/sand.yaml 3  # as dlb compare --hold-p90 3
"""

import sys
from pathlib import Path
from statistics import fmean

from msgspec.structs import replace

from testbed.compare.analysis import analyse, counted_runs
from testbed.compare.contender import parse_contenders
from testbed.compare.formatting import change_interval, signed
from testbed.compare.intervals import change, estimate
from testbed.compare.record import Comparison, Settings, Trial, read_comparison
from testbed.compare.runner import turns
from testbed.compare.table import print_comparison
from testbed.fleet.demand import with_warmup
from testbed.fleet.spec import TestbedSpec, load_testbed
from testbed.sim.from_file import case_of
from testbed.sim.run import simulate
from testbed.sim.tally import Result
from testbed.sim.traffic import arrivals

DRAWS = 3  # The routers' own luck cannot be copied from a live run, so it is averaged.
SEARCH = {"policies": ["auto", "mnlb", "random"], "repeats": 3, "warmup_s": 30, "duration_s": 60}


def simulated(spec: TestbedSpec, settings: Settings, trial: Trial, draw: int = 0) -> Result:
    """The run that `dlb compare` would make, with the same arrivals. `draw` seeds the routers."""
    load = replace(spec.load, rate_rps=trial.rate_rps, duration_s=settings.duration_s)
    case = case_of(with_warmup(replace(spec, load=load), settings.warmup_s))
    scenario = replace(case.scenario, warmup_s=settings.warmup_s)
    sessions = arrivals(scenario, load.seed + trial.repeat - 1)
    return simulate(scenario, case.contenders[trial.policy], DRAWS * trial.repeat + draw, sessions)


def predict(spec: TestbedSpec, folder: Path) -> None:
    comparison = read_comparison(folder)
    for policy, repeats in counted_runs(comparison).items():
        live_s = [trial.figures["mean_s"] for (trial,) in repeats]
        simulated_s = [
            fmean(simulated(spec, comparison.settings, trial, draw).mean_s for draw in range(DRAWS))
            for (trial,) in repeats
        ]
        error = change(simulated_s, live_s)
        print(
            f"{policy}: {estimate(live_s).value:.2f} s live, and {estimate(simulated_s).value:.2f} s "
            f"simulated: {signed(error.value)} ({change_interval(error)})"
        )


def capacity(spec: TestbedSpec, p90_s: float) -> None:
    settings = Settings(**SEARCH, hold_p90_s=p90_s)
    comparison = Comparison(started="", finished=True, settings=settings)
    rate_rps = case_of(spec).scenario.demand_rps
    for contender, repeat, load in turns(parse_contenders(",".join(settings.policies)), comparison):
        trial = Trial(
            policy=contender.name, repeat=repeat, load=load, rate_rps=load * rate_rps, folder="none"
        )
        result = simulated(spec, settings, trial)
        trial.figures = {"p90_s": result.p90_s, "error_rate": result.errors / result.requests}
        comparison.runs.append(trial)
    comparison.results = analyse(comparison)
    print("Simulated:")
    print_comparison(comparison)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["predict", file, folder]:
            predict(load_testbed(Path(file)), Path(folder))
        case ["capacity", file, p90_s]:
            capacity(load_testbed(Path(file)), float(p90_s))
        case _:
            sys.exit(__doc__)
