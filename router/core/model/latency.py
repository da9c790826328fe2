"""A cell's latency as a function of its load (paper, section 3.3).

Load is u = N/k, requests in flight for each healthy server, so a model stays true as servers come and go:

    ℓ(u) = a + b·s·softplus((u − knee)/s),    b = a/knee

It is flat at `a` while servers have room, and a line once requests queue. b is no free parameter: a/knee
is the steepest slope at which the processing rate μ(u) = u/ℓ(u) still rises everywhere, and past it the
gradient cost would turn negative.
"""

import math
from collections.abc import Sequence

from msgspec import Struct

from router.protocol.bounds import Amount, Count, Positive

# Uncapped, 1/μ′ grows exponentially past the knee, and a small error in the knee moves all the traffic.
ELASTICITY_CAP = 0.8

_LINEAR_FROM = 36  # Past this, softplus(z) and z are the same float.
_KNEE_SPREAD = 0.1  # However sure a cell is of its knee, it is only this good a guide to another's.


class LatencyModel(Struct, frozen=True):
    base_s: Positive
    knee: Positive
    softness: Positive

    def latency_s(self, load: float) -> float:
        z = (load - self.knee) / self.softness
        softplus = math.log1p(math.exp(z)) if z < _LINEAR_FROM else z
        return self.base_s * (1 + self.softness * softplus / self.knee)

    def slope_s(self, load: float) -> float:
        """ℓ′(u)."""
        sigmoid = (1 + math.tanh((load - self.knee) / self.softness / 2)) / 2
        return self.base_s / self.knee * sigmoid

    def marginal_s(self, load: float, cap: float = ELASTICITY_CAP) -> float:
        """1/μ′(u) = ℓ/(1 − e), where e = u·ℓ′/ℓ: a request's latency, plus the delay that it causes."""
        latency_s = self.latency_s(load)
        return latency_s / (1 - min(load * self.slope_s(load) / latency_s, cap))

    def stretched(self, factor: float) -> "LatencyModel":
        """The model of a server with `factor` times as much room."""
        return LatencyModel(self.base_s, factor * self.knee, factor * self.softness)


# Stands in until the first fit. It must rise with load, or a hot session would never spill.
PRIOR = LatencyModel(base_s=1.0, knee=4.0, softness=1.0)


class Estimate(Struct, frozen=True):
    model: LatencyModel
    error_s: Amount  # The standard error of `base_s`.
    weight: Positive  # How many samples stand behind it, after decay.
    samples: Count  # How many there have ever been.
    knee_error: Amount = 0.0  # The standard error of the knee's logarithm.


def pooled(estimates: Sequence[Estimate]) -> LatencyModel:
    """The fleet-wide model: the cells' parameters, weighted by their evidence."""
    if not estimates:
        return PRIOR
    base_s = sum(e.weight * e.model.base_s for e in estimates) / sum(e.weight for e in estimates)
    knees = [(1 / (e.knee_error**2 + _KNEE_SPREAD**2), e.model) for e in estimates]
    total = sum(weight for weight, _ in knees)
    knee = sum(weight * model.knee for weight, model in knees) / total
    return LatencyModel(base_s, knee, sum(weight * model.softness for weight, model in knees) / total)


def believed(own: Estimate | None, fleet: LatencyModel) -> LatencyModel:
    """A cell's model, shrunk toward the fleet's (paper, section 6).

    With requests of mixed sizes, identical cells fit very different curves, and routing on that difference
    is worse than having no model. Speed and knee are judged apart, since either may differ alone.
    """
    if own is None:
        return fleet
    model = own.model
    speed = _credit(model.base_s - fleet.base_s, own.error_s)
    room = _credit(math.log(model.knee / fleet.knee), own.knee_error)
    return LatencyModel(
        base_s=fleet.base_s + speed * (model.base_s - fleet.base_s),
        knee=fleet.knee + room * (model.knee - fleet.knee),
        softness=fleet.softness + room * (model.softness - fleet.softness),
    )


def _credit(difference: float, error: float) -> float:
    """How much of a difference to believe: none within two standard errors, and three quarters at four."""
    return 1 - (2 * error / difference) ** 2 if abs(difference) > 2 * error else 0.0
