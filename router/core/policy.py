"""The routing policies: a mechanism and a cost each, `auto`, and the baselines.

Until an endpoint has 20 samples there is no model to trust, and the rif cost stands in for the latency and
gradient costs.
"""

from enum import StrEnum

from router.core.model.latency import LatencyModel


class Policy(StrEnum):
    AUTO = "auto"
    DISCRETE_RIF = "discrete-rif"
    DISCRETE_LATENCY = "discrete-latency"
    DISCRETE_GRADIENT = "discrete-gradient"
    FLOW_RIF = "flow-rif"
    FLOW_LATENCY = "flow-latency"
    FLOW_GRADIENT = "flow-gradient"
    RANDOM = "random"
    MNLB = "mnlb"
    LOCAL = "local"


class Cost(StrEnum):
    RIF = "rif"
    LATENCY = "latency"
    GRADIENT = "gradient"

    @property
    def is_modelled(self) -> bool:
        return self is not Cost.RIF

    def of(self, model: LatencyModel, load: float, rtt_s: float) -> float:
        """The cost of one more request to a cell with `load` requests in flight for each server."""
        if self is Cost.RIF:
            return load
        return (model.latency_s(load) if self is Cost.LATENCY else model.marginal_s(load)) + rtt_s


class CostCache(dict[float, float]):
    """One cell's cost at each load, less the round trip. Each is worked out when it is first asked for."""

    def __init__(self, cost: Cost, model: LatencyModel) -> None:
        self._cost, self._model = cost, model

    def __missing__(self, load: float) -> float:
        cost = self[load] = self._cost.of(self._model, load, 0)
        return cost

    def cost(self, load: float, rtt_s: float) -> float:
        return self[load] + rtt_s if self._cost.is_modelled else load


FLOW_POLICIES = frozenset({Policy.FLOW_RIF, Policy.FLOW_LATENCY, Policy.FLOW_GRADIENT})

COSTS = dict.fromkeys(Policy, Cost.RIF) | {
    Policy.DISCRETE_LATENCY: Cost.LATENCY,
    Policy.FLOW_LATENCY: Cost.LATENCY,
    Policy.DISCRETE_GRADIENT: Cost.GRADIENT,
    Policy.FLOW_GRADIENT: Cost.GRADIENT,
}

# Round trips as a part of the base latency. The gap between the two keeps `auto` from flapping.
_FLOW_ABOVE = 0.9
_DISCRETE_BELOW = 0.7


def in_force(chosen: Policy, current: Policy, *, trusted: bool, rtt_s: float, base_s: float) -> Policy:
    """What a chosen policy comes to just now.

    Until the latency models are trusted every cell is costed by RIF, since costs in different units
    cannot be compared. After that `auto` takes the gradient cost, and flow routing where news of a cell
    is old enough, beside a request's length, that discrete routing would herd.
    """
    if not trusted and (chosen is Policy.AUTO or COSTS[chosen].is_modelled):
        return Policy.FLOW_RIF if chosen in FLOW_POLICIES else Policy.DISCRETE_RIF
    if chosen is not Policy.AUTO:
        return chosen
    threshold = _DISCRETE_BELOW if current is Policy.FLOW_GRADIENT else _FLOW_ABOVE
    return Policy.FLOW_GRADIENT if rtt_s > threshold * base_s else Policy.DISCRETE_GRADIENT
