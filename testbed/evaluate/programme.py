"""What an evaluation will do, and how long that takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from loadgen.plan import DRAIN_S
from testbed.compare.contender import Contender
from testbed.compare.runner import Method
from testbed.fleet.setups import SETUPS, WARMUP
from testbed.hardware import calibration
from testbed.hardware.procedure import Effort
from testbed.run.formatting import counted

# The standard tests that need no trace, less `flood`, which is about priorities and not about routers.
WORKLOADS = ("documents", "long-short", "agent")
RIVALS = ("vllm-router", "sglang-router", "vllm-router:round_robin")

_FULL_S = 120.0  # Runs that are shorter than this get a hastier calibration.
_STARTING_S = 12.0  # For a router and Locust to start, and a run's report to be drawn.
_USUAL_DRAIN = 0.25  # Of a run's length.
_ROUND_IN_LONG_S = 20  # A round of batches takes about so many times `long_s`.


@dataclass(frozen=True)
class Programme:
    workloads: Sequence[str]
    contenders: Sequence[Contender]
    repeats: int
    duration_s: float | None  # Of each run with its warm-up. None: each workload's own.

    def run_s(self, workload: str) -> float:
        return self.duration_s or SETUPS[workload].duration_s

    def method(self, workload: str) -> Method:
        return Method(self.repeats, WARMUP * self.run_s(workload), DRAIN_S, False, None, ())

    @property
    def effort(self) -> Effort:
        share = min((self.duration_s or _FULL_S) / _FULL_S, 1)
        return Effort(math.ceil(share * calibration.ROUNDS), share * calibration.LONG_S, share * _FULL_S / 2)

    @property
    def calibration_s(self) -> float:
        rounds, long_s, test_s = self.effort
        return _STARTING_S + rounds * _ROUND_IN_LONG_S * long_s + 2 * test_s

    def comparing_s(self, workloads: Sequence[str], *, at_worst: bool = False) -> float:
        """At worst, every run waits out its drain for a router that has fallen behind."""
        each_s = (
            _STARTING_S + run_s + (DRAIN_S if at_worst else _USUAL_DRAIN * run_s)
            for run_s in map(self.run_s, workloads)
        )
        return self.repeats * len(self.contenders) * sum(each_s)

    def outlook(self) -> str:
        usual_s, worst_s = (
            self.calibration_s + self.comparing_s(self.workloads, at_worst=worst) for worst in (False, True)
        )
        runs = counted(len(self.workloads) * len(self.contenders) * self.repeats, "run")
        return (
            f"A calibration and {runs} will take about {roughly(usual_s)}, or up to {roughly(worst_s)} "
            "if routers fall behind. Ctrl-C keeps what has finished."
        )


def roughly(seconds: float) -> str:
    minutes = math.ceil(seconds / 60)
    if minutes < 60:
        return counted(minutes, "minute")
    hours, minutes = divmod(5 * math.ceil(minutes / 5), 60)
    return counted(hours, "hour") + (f" {minutes} minutes" if minutes else "")
