"""Learns a cell's latency model from the requests that it completes (paper, section 3.3).

A sample is a request's latency against the load that it met on arrival. Samples are summed into bins by
load, and the bins decay, so memory is fixed and old hardware is forgotten.

The noise in a latency is proportional to its size, so the fit is least squares weighted by 1/ℓ², which is
the Gamma likelihood. Write ℓ = a·g(u). For a given knee and softness, the best a is the mean of
latency/g(u), so only those two are searched, on a grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from router.core.bounds import Amount, Count
from router.core.latency import PRIOR, Estimate, LatencyModel

_MAX_VALUE = 1e5  # For a load and for a latency in seconds alike.

_MAX_SAMPLES = 2**48
_BINS_PER_DOUBLING = 6
_HALF_LIFE_LATENCIES = 45
_MIN_HALF_LIFE_S = 10.0
_MIN_WEIGHT = 20.0  # Decay stops here, or a quiet endpoint would never learn.
_NEGLIGIBLE_WEIGHT = 0.02
_MIN_FIT_INTERVAL_S = 0.5

# With no data past the knee the curve would be flat, and attract everything. So a weak prior puts the
# knee above the highest load seen. One at that load would confirm itself.
_KNEE_HEADROOM = 1.5
_SOFTNESS = np.array([0.06, 0.12, 0.25, 0.5])  # As a part of the knee.
_PRIOR_SPREAD = 0.5  # The squared coefficient of variation that two imagined samples have.


class Bin(Struct, frozen=True, array_like=True):
    """Decayed sums over the samples in one range of load."""

    weight: Amount = 0.0
    load: Amount = 0.0
    latency: Amount = 0.0
    squares: Amount = 0.0

    @property
    def is_plausible(self) -> bool:
        """Whether real samples could have made it. A fit to one that is not could exceed every bound."""
        means = (self.load, self.latency, math.sqrt(self.squares * self.weight))
        return _NEGLIGIBLE_WEIGHT <= self.weight <= 1e7 and max(means) <= _MAX_VALUE * self.weight


class History(Struct, frozen=True):
    """All that a fit needs. It never changes, so it can go to another thread or another leaf."""

    bins: tuple[Bin, ...]
    samples: Count


class Estimator:
    def __init__(self, now: float) -> None:
        self.estimate: Estimate | None = None
        self.samples = 0
        self._bins: dict[int, Bin] = {}
        self._decayed_at = now

    @property
    def model(self) -> LatencyModel:
        return self.estimate.model if self.estimate else PRIOR

    @property
    def stale(self) -> bool:
        """Whether samples have come since the last fit."""
        return self.samples > (self.estimate.samples if self.estimate else 0)

    @property
    def fit_interval_s(self) -> float:
        return max(_MIN_FIT_INTERVAL_S, 2 * self.model.base_s if self.estimate else 0)

    def add(self, now: float, load: float, latency_s: float) -> None:
        if now - self._decayed_at >= _MIN_FIT_INTERVAL_S:
            self._decay(now)
        load, latency_s = min(load, _MAX_VALUE), min(latency_s, _MAX_VALUE)
        index = _bin_index(load)
        old = self._bins.get(index) or Bin()
        self._bins[index] = Bin(
            old.weight + 1, old.load + load, old.latency + latency_s, old.squares + latency_s**2
        )
        self.samples += 1

    def history(self) -> History:
        return History(tuple(self._bins.values()), self.samples)

    def adopt(self, history: History) -> None:
        """Take over a peer's history if it is the longer one, as it is after a restart."""
        if self.samples < history.samples < _MAX_SAMPLES and all(b.is_plausible for b in history.bins):
            self._bins = {_bin_index(b.load / b.weight): b for b in history.bins}
            self.samples = history.samples

    def _decay(self, now: float) -> None:
        half_life_s = max(_MIN_HALF_LIFE_S, _HALF_LIFE_LATENCIES * self.model.base_s)
        weight = sum(b.weight for b in self._bins.values())
        keep = max(0.5 ** ((now - self._decayed_at) / half_life_s), _MIN_WEIGHT / max(weight, _MIN_WEIGHT))
        self._decayed_at = now
        self._bins = {
            index: Bin(b.weight * keep, b.load * keep, b.latency * keep, b.squares * keep)
            for index, b in self._bins.items()
            if b.weight * keep >= _NEGLIGIBLE_WEIGHT
        }


def _bin_index(load: float) -> int:
    return round(_BINS_PER_DOUBLING * math.log2(1 + load))


def fit(history: History) -> Estimate | None:
    """The most probable model, or None without samples. It takes some hundreds of microseconds."""
    if not history.bins:
        return None
    highest = max(b.load / b.weight for b in history.bins)
    expected_knee = max(_KNEE_HEADROOM * highest, PRIOR.knee)
    coarse, _ = _search(history.bins, np.geomspace(0.25, 4 * expected_knee, 40), expected_knee)
    model, spread = _search(history.bins, coarse.knee * np.geomspace(0.8, 1.25, 21), expected_knee)
    weight = sum(b.weight for b in history.bins)
    return Estimate(model, model.base_s * math.sqrt(spread / weight), weight, history.samples)


def _search(
    bins: Sequence[Bin], knees: NDArray[np.float64], expected_knee: float
) -> tuple[LatencyModel, float]:
    """The best model with one of these knees, and the samples' relative variance about the curve."""
    weights, loads, sums, squares = np.array([(b.weight, b.load, b.latency, b.squares) for b in bins]).T
    total = weights.sum()
    knee, ratio = (grid.reshape(-1, 1) for grid in np.meshgrid(knees, _SOFTNESS))
    shape = 1 + ratio * np.logaddexp(0, (loads / weights / knee - 1) / ratio)
    base = np.clip((sums / shape).sum(axis=1) / total, 1e-6, 1e6)
    misfit = total * np.log(base) + np.log(shape) @ weights

    closest = misfit.argmin()
    scatter = max((squares / shape[closest] ** 2).sum() / base[closest] ** 2 - total, 0)
    spread = float((scatter + 2 * _PRIOR_SPREAD) / (total + 2))

    surprise = np.log(knee / expected_knee) ** 2 + np.log(ratio * PRIOR.knee / PRIOR.softness) ** 2
    best = (misfit / spread + surprise.ravel() / 2).argmin()
    model = LatencyModel(float(base[best]), float(knee[best, 0]), float(knee[best, 0] * ratio[best, 0]))
    return model, spread
