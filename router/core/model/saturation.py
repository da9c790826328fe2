"""How much of its servers' capacity a load takes. Operators and autoscalers read this, and routing does not.

The knee of the latency model cannot say, because it is only a guess until the cell has queued. The step costs
can, since they are learned at any load. A step takes a fixed time, and then some for each request in it:

    step = base + n × each,    each = request + context × its context + stall × prefill ratio

A server with n requests makes n/step tokens a second, and is at its limit when they fill its slots or its
memory. With `fullness` for n over that limit, its throughput as a share of the most is:

    (n × each + fullness × base) / step

That is in proportion to the rate of arrivals, as a count of requests is not. So it stays the same, times the
number of servers, when servers are added, and an autoscaler can solve for the number that it needs.
"""

from router.core.load import Load
from router.core.model.step_fit import Observation
from router.core.model.steps import StepCosts

_MEMORY = 1 - 1 / 500  # For each reply. One long prompt in a hundred can be most of the work.
_ASSUMED_SLOTS = 256  # vLLM's default on all but the largest GPUs.
_MOST_ASSUMED_FULLNESS = 0.5  # A server that has shown no limit is not at it.
_MOMENT_S = 0.5  # A leaf lets a request wait so long inside a server.


class PrefillRatio:
    """The prompt tokens that are computed for each token of reply, in recent traffic."""

    def __init__(self) -> None:
        self._work = self._steps = 0.0

    @property
    def value(self) -> float:
        return self._work / max(self._steps, 1)

    def add(self, observation: Observation, costs: StepCosts) -> None:
        self._work = _MEMORY * self._work + costs.work(observation.prompt, observation.hit)
        self._steps = _MEMORY * self._steps + observation.steps


def saturation(
    costs: StepCosts, prefill_ratio: float, slots: float, memory_tokens: float, load: Load, queued: float
) -> float:
    """Of one server. `slots` is 0 if unknown, and `queued` is its share of what waits at the leaves.

    A request that waits, there or inside the server, adds as much as one that runs.
    """
    if not load.rif:
        return queued
    running = load.rif - _waiting_inside(costs, load)
    share = running / load.rif
    of_slots = running / slots if slots else min(running / _ASSUMED_SLOTS, _MOST_ASSUMED_FULLNESS)
    fullness = max(of_slots, share * load.memory / memory_tokens)
    each_s = costs.request_s + costs.context_s * load.held / load.rif + costs.stall_s * prefill_ratio
    in_use = (running * each_s + fullness * costs.base_s) / (running * each_s + costs.base_s)
    return max(in_use, fullness) * (load.rif + queued) / running


def _waiting_inside(costs: StepCosts, load: Load) -> float:
    """The prompts that are more than a moment from their turn. The first is having it."""
    backlog_s = costs.prefill_s * load.backlog
    behind = min(load.starting, load.rif) - 1
    return behind * (1 - _MOMENT_S / backlog_s) if behind > 0 and backlog_s > _MOMENT_S else 0.0
