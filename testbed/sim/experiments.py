"""The experiments: which scenarios each draws, and which routers it compares on them."""

from collections.abc import Callable, Mapping
from random import Random
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from router.core.policy import Policy
from router.core.settings import Settings, Tuning
from testbed.sim import generate
from testbed.sim.baselines import Baseline
from testbed.sim.scenario import Scenario

REFERENCE = Policy.RANDOM.value
POLICIES = (
    Policy.RANDOM,
    Policy.MNLB,
    *(policy for policy in Policy if policy.startswith(("discrete-", "flow-"))),
    Policy.AUTO,
)

_PAPER_CHOICES = 2
_QUICK_PROBES = 10  # In the time of one request. Probes would otherwise cost more than the requests do.
_MIN_QUICK_S = 15.0  # Flow routing settles in so many round trips, however short requests are.


class Profile(Struct, frozen=True):
    scenarios: int
    trials: int
    duration_s: float  # For requests of about a second.
    warmup: float  # As a part of the run.
    exact: bool  # Whether runs are this long, and probes as frequent as in a live fleet, at every speed.


QUICK = Profile(scenarios=10, trials=1, duration_s=60, warmup=0.3, exact=False)
FULL = Profile(scenarios=10, trials=5, duration_s=600, warmup=0.1, exact=True)


class Case(Struct, frozen=True):
    """One scenario, and what to compare on it, by name."""

    scenario: Scenario
    contenders: Mapping[str, Settings | Baseline]
    reference: str = REFERENCE  # The contender that figures are relative to.


class Experiment(Struct, frozen=True):
    about: str
    draws: Mapping[str, Any] = {}  # Arguments of `generate.draw`.
    disturb: Callable[[Scenario, Random], Scenario] | None = None
    length: float = 1.0  # Of a quick run, beside the baseline's.
    as_paper: bool = True  # With two choices at the leaf and no retries. If not, the routers' defaults.
    affinity: bool = False

    def case(self, seed: int, profile: Profile, duration_s: float | None = None) -> Case:
        tuning, usual_s = Tuning(), profile.duration_s
        if not profile.exact:
            speed = self.draws.get("speed", 1.0)
            usual_s = max(self.length * usual_s / speed, _MIN_QUICK_S)
            tuning = replace(tuning, probe_interval_s=max(1 / speed / _QUICK_PROBES, tuning.probe_interval_s))
        duration_s = duration_s or usual_s
        if self.as_paper:
            tuning = replace(tuning, choices=_PAPER_CHOICES)
        scenario = generate.draw(seed, duration_s, **self.draws)
        if self.disturb:
            scenario = self.disturb(scenario, Random(f"events {seed}"))
        scenario = replace(scenario, warmup_s=profile.warmup * duration_s, retries=not self.as_paper)
        contenders = each_policy(Settings(affinity=self.affinity, tuning=tuning))
        if self.affinity:
            contenders[REFERENCE] = replace(contenders[REFERENCE], affinity=False)
            contenders["auto-no-affinity"] = Settings(affinity=False, tuning=tuning)
            contenders["auto-always-sticky"] = Settings(tuning=replace(tuning, always_sticky=True))
        return Case(scenario, contenders)


class Sweep(Struct, frozen=True):
    about: str
    argument: str  # Of `generate.draw`.
    values: tuple[float, ...]

    def at(self, value: float) -> Experiment:
        return Experiment(f"{self.argument} {value:g}", {self.argument: value})


def each_policy(settings: Settings, policies: tuple[Policy, ...] = POLICIES) -> dict[str, Settings]:
    return {policy.value: replace(settings, policy=policy) for policy in policies}


_EMULATED = {"hardware": generate.batched, "servers": 3}

EXPERIMENTS: dict[str, Experiment | Sweep] = {
    "baseline": Experiment("requests of about a second, at 80% of capacity"),
    "sand": Experiment("requests ten times as quick", {"speed": 10}),
    "boulder": Experiment("requests ten times as slow", {"speed": 0.1}),
    "homogeneous": Experiment("the same hardware in every cell", {"spread": 0}),
    "burst": Experiment("one cell's demand takes the fleet to 95% for a while", {}, generate.with_burst),
    "outage": Experiment("lost servers take the fleet past 95% for a while", {}, generate.with_outage),
    "synchronized": Experiment(
        "a spike every 15 s, over 40% load", {"utilization": 0.4}, generate.with_spikes
    ),
    "mixed": Experiment("nine of sand to each boulder, on one endpoint", {"workload": "mixed"}, length=2),
    "batched": Experiment(
        "the emulated engine's continuous batching", {**_EMULATED, "workload": "mixed"}, as_paper=False
    ),
    "replicated": Experiment("four roots in each cell", {"roots": 4}),
    "affinity": Experiment(
        "conversations on bounded prefix caches",
        {**_EMULATED, "workload": "chat", "scale": 2, "utilization": 0.9},
        length=1.5,
        as_paper=False,
        affinity=True,
    ),
    "utilization": Sweep("from light load to 95%", "utilization", (0.5, 0.65, 0.8, 0.9, 0.95)),
    "speed": Sweep("from boulders to sand", "speed", (0.1, 0.25, 0.5, 1, 2, 4, 10)),
    "noise": Sweep("errors in the latency models, of up to 50%", "noise", (0, 0.1, 0.25, 0.5)),
}
