"""What one `dlb simulate` runs: an experiment, a sweep or a testbed file, as samples to compare."""

from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from router.config.document import unknown
from router.core.policy import Policy
from testbed.errors import UserError
from testbed.fleet.setups import SETUPS, WARMUP, testbed_of
from testbed.fleet.spec import TestbedSpec
from testbed.sim.baselines import Baseline
from testbed.sim.experiments import EXPERIMENTS, Case, Experiment, Profile, Sweep
from testbed.sim.from_file import case_of
from testbed.sim.study import Sample

_FILE_TRIALS = 5
_THREE_CELLS, _THREE_CELLS_RTT_MS = "-3-cells", 80

# The experiments on GPU fleets: each standard setup, in one cell and in three.
FLEET_EXPERIMENTS = [name + suffix for name in SETUPS for suffix in ("", _THREE_CELLS)]


class Plan(Struct, frozen=True):
    name: str
    title: str
    basis: str  # What the intervals are over.
    points: dict[float, list[Sample]]  # By the value of a sweep's argument. Anything else has one point.
    argument: str = ""

    def only(self, names: Sequence[str]) -> "Plan":
        """In any letter case, and perhaps several to a name, as `dlb compare --policies` takes them."""
        names = [name.strip().lower() for each in names for name in each.split(",")]

        def narrowed(sample: Sample) -> Sample:
            known = sample.case.contenders
            for name in names:
                if name not in known:
                    raise UserError(unknown("policy", name, known))
            kept = {
                name: settings for name, settings in known.items() if name in (sample.case.reference, *names)
            }
            return replace(sample, case=replace(sample.case, contenders=kept))

        return replace(self, points={at: [*map(narrowed, samples)] for at, samples in self.points.items()})


def for_experiment(name: str, profile: Profile, first_seed: int = 0, duration_s: float | None = None) -> Plan:
    def samples(experiment: Experiment) -> list[Sample]:
        return [
            Sample(
                experiment.case(seed, profile, duration_s),
                tuple(range(seed * profile.trials, (seed + 1) * profile.trials)),
            )
            for seed in range(first_seed, first_seed + profile.scenarios)
        ]

    chosen = EXPERIMENTS[name]
    title, basis = f"{name}: {chosen.about}", f"{profile.scenarios} scenarios"
    if isinstance(chosen, Sweep):
        points = {value: samples(chosen.at(value)) for value in chosen.values}
        return Plan(name, title, basis, points, chosen.argument)
    return Plan(name, title, basis, {0: samples(chosen)})


def for_setup(
    name: str, trace: Path | None, trials: int | None, first_seed: int | None, duration_s: float | None
) -> Plan:
    setup = name.removesuffix(_THREE_CELLS)
    spec = testbed_of(setup, trace, 1 if setup == name else 3, _THREE_CELLS_RTT_MS)
    case = case_of(_lasting(spec, duration_s), WARMUP)
    # Policies differ only in their choice of cell, so in one cell the default stands for them all.
    names = [*Baseline, Policy.AUTO] if setup == name else dict.fromkeys([*Baseline, *case.contenders])
    case = Case(case.scenario, {str(n): case.contenders[n] for n in names}, Baseline.LEAST_REQUESTS.value)
    return _trials(name, SETUPS[setup].about, case, first_seed or 0, trials)


def for_testbed(
    name: str, spec: TestbedSpec, trials: int | None, first_seed: int | None, duration_s: float | None
) -> Plan:
    case = case_of(_lasting(spec, duration_s))
    rate = f"{case.scenario.demand_rps:.3g} requests a second of the {spec.load.workload} workload"
    first_seed = spec.load.seed if first_seed is None else first_seed
    return _trials(name, "a trace" if spec.load.trace else rate, case, first_seed, trials)


def _lasting(spec: TestbedSpec, duration_s: float | None) -> TestbedSpec:
    return replace(spec, load=replace(spec.load, duration_s=duration_s or spec.load.duration_s))


def _trials(name: str, about: str, case: Case, first_seed: int, trials: int | None) -> Plan:
    """There is one scenario, so each trial is a sample."""
    seeds = range(first_seed, first_seed + (trials or _FILE_TRIALS))
    return Plan(name, f"{name}: {about}", f"{len(seeds)} trials", {0: [Sample(case, (s,)) for s in seeds]})
