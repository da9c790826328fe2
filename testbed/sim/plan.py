"""What one `dlb simulate` runs: an experiment, a sweep or a testbed file, as samples to compare."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from router.config.document import unknown
from testbed.errors import UserError
from testbed.fleet.spec import TestbedSpec
from testbed.sim.experiments import EXPERIMENTS, REFERENCE, Experiment, Profile, Sweep
from testbed.sim.from_file import case_of
from testbed.sim.study import Sample

_FILE_TRIALS = 5


class Plan(Struct, frozen=True):
    name: str
    title: str
    basis: str  # What the intervals are over.
    points: dict[float, list[Sample]]  # By the value of a sweep's argument. Anything else has one point.
    argument: str = ""

    def only(self, names: Sequence[str]) -> "Plan":
        def narrowed(sample: Sample) -> Sample:
            known = sample.case.contenders
            for name in names:
                if name not in known:
                    raise UserError(unknown("policy", name, known))
            kept = {name: settings for name, settings in known.items() if name in (REFERENCE, *names)}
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


def for_testbed(
    name: str, spec: TestbedSpec, trials: int | None, first_seed: int | None, duration_s: float | None
) -> Plan:
    """A file is one scenario, so each trial is a sample."""
    case = case_of(replace(spec, load=replace(spec.load, duration_s=duration_s or spec.load.duration_s)))
    first, trials = spec.load.seed if first_seed is None else first_seed, trials or _FILE_TRIALS
    rate = f"{case.scenario.demand_rps:.3g} requests a second of the {spec.load.workload} workload"
    title = f"{name}: {'a trace' if spec.load.trace else rate}"
    return Plan(
        name, title, f"{trials} trials", {0: [Sample(case, (seed,)) for seed in range(first, first + trials)]}
    )
