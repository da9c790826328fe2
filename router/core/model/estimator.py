"""Learns a cell's latency model from the requests that it completes (paper, section 3.3).

A sample is a request's latency against the load that it met on arrival. Samples are summed into bins by
load, and the bins decay, so memory is fixed and old hardware is forgotten.

The noise in a latency is proportional to its size, so the fit is least squares weighted by 1/ℓ², which is
the Gamma likelihood. Write ℓ = a·g(u). For a given knee and softness, the best a is the mean of
latency/g(u), so only those two are searched, on a grid.

Routing decides which samples there are (paper, section 6), and two rules here allow for that. Completions
favour short requests, so one that is overdue counts too, at the time that it has taken so far. And a cell
that looks slow gets few samples, which would take long to outweigh its past, so when new samples plainly
contradict the model the past is dropped.

A cell with few samples has the fleet's model.
"""

import math
from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from router.core.model.latency import PRIOR, Estimate, LatencyModel
from router.protocol.bounds import Amount, Count

_Array = NDArray[np.float64]

_MAX_VALUE = 1e5  # For a load and for a latency in seconds alike.

_MAX_SAMPLES = 2**48
_BINS_PER_DOUBLING = 6
_HALF_LIFE_LATENCIES = 45
_MIN_HALF_LIFE_S = 10.0
_MIN_WEIGHT = 20.0  # Decay stops here, or a quiet endpoint would never learn.
_NEGLIGIBLE_WEIGHT = 0.02
_MIN_FIT_INTERVAL_S = 0.5

_MAX_OVERDUE = 3  # Times the expected latency. One request may only hang, or have a client that stalls.

# The model is checked over spans long enough for slow requests to end in them too.
_CHECK_LATENCIES = 4
_CHECK_SAMPLES = 20
_CONTRADICTION = 0.25  # In the logarithm of the latency, on top of three standard errors.
_WEIGHT_KEPT = 5.0

# With no data past the knee the curve would be flat, and attract everything. So a weak prior puts the
# knee above the highest load seen. One at that load would confirm itself.
_KNEE_HEADROOM = 1.5
_SOFTNESS = np.array([0.06, 0.12, 0.25, 0.5])  # As a part of the knee.
_COARSE = np.linspace(0, 1, 40)
_FINE = np.geomspace(0.8, 1.25, 21)
_PRIOR_SPREAD = 0.5  # The squared coefficient of variation that two imagined samples have.


class Bin(Struct, frozen=True, array_like=True):
    """Decayed sums over the samples in one range of load."""

    weight: Amount = 0.0
    load: Amount = 0.0
    latency: Amount = 0.0
    squares: Amount = 0.0

    def plus(self, load: float, latency_s: float, weight: float = 1.0) -> "Bin":
        return Bin(
            self.weight + weight,
            self.load + weight * load,
            self.latency + weight * latency_s,
            self.squares + weight * latency_s * latency_s,
        )

    @property
    def is_plausible(self) -> bool:
        """Whether real samples could have made it. A fit to one that is not could exceed every bound."""
        means = (self.load, self.latency, math.sqrt(self.squares * self.weight))
        return _NEGLIGIBLE_WEIGHT <= self.weight <= 1e7 and max(means) <= _MAX_VALUE * self.weight


_EMPTY = Bin()


class History(Struct, frozen=True):
    """All that a fit needs. It never changes, so it can go to another thread or another leaf."""

    bins: tuple[Bin, ...]
    samples: Count


class Estimator:
    def __init__(self, now: float) -> None:
        self.estimate: Estimate | None = None
        self.samples = 0
        self._bins: dict[int, Bin] = {}
        self._decayed_at = self._checked_at = now
        self._unchecked = 0
        self._ratios = 0.0  # Of the unchecked samples to the model, summed.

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
        if load > _MAX_VALUE or latency_s > _MAX_VALUE:
            load, latency_s = min(load, _MAX_VALUE), min(latency_s, _MAX_VALUE)
        index = _bin_index(load)
        self._bins[index] = self._bins.get(index, _EMPTY).plus(load, latency_s)
        self.samples += 1
        if self.estimate:
            self._unchecked += 1
            self._ratios += latency_s / self.estimate.model.latency_s(load)

    def bound_s(self, load: float, elapsed_s: float) -> float | None:
        """What to count for a request that has not ended after this long, if it is overdue."""
        expected_s = self.model.latency_s(load)
        overdue = self.estimate and elapsed_s > expected_s
        return min(elapsed_s, _MAX_OVERDUE * expected_s, _MAX_VALUE) if overdue else None

    def history(self, running: Iterable[tuple[float, float]] = (), weight: float = 1.0) -> History:
        """`running` has the load and the time so far of requests, each of which stands for `weight`."""
        bins = dict(self._bins)
        for load, elapsed_s in running:
            if bound_s := self.bound_s(load, elapsed_s):
                index = _bin_index(load)
                bins[index] = bins.get(index, _EMPTY).plus(load, bound_s, weight)
        return History(tuple(bins.values()), self.samples)

    def adopt(self, history: History) -> None:
        """Take over a peer's history if it is the longer one, as it is after a restart."""
        if self.samples < history.samples < _MAX_SAMPLES and all(b.is_plausible for b in history.bins):
            self._bins = {_bin_index(b.load / b.weight): b for b in history.bins}
            self.samples = history.samples

    def _decay(self, now: float) -> None:
        half_life_s = max(_MIN_HALF_LIFE_S, _HALF_LIFE_LATENCIES * self.model.base_s)
        weight = sum(b.weight for b in self._bins.values())
        keep = max(0.5 ** ((now - self._decayed_at) / half_life_s), _MIN_WEIGHT / max(weight, _MIN_WEIGHT))
        if self._contradicted(now):
            keep = _WEIGHT_KEPT / max(weight, _WEIGHT_KEPT)
        self._decayed_at = now
        self._bins = {
            index: Bin(b.weight * keep, b.load * keep, b.latency * keep, b.squares * keep)
            for index, b in self._bins.items()
            if b.weight * keep >= _NEGLIGIBLE_WEIGHT
        }

    def _contradicted(self, now: float) -> bool:
        estimate, count = self.estimate, self._unchecked
        span_s = max(_CHECK_LATENCIES * self.model.base_s, 2 * self.fit_interval_s)
        if not estimate or count < _CHECK_SAMPLES or now - self._checked_at < span_s:
            return False
        surprise = abs(math.log(self._ratios / count))
        self._checked_at, self._unchecked, self._ratios = now, 0, 0.0
        error = estimate.error_s / estimate.model.base_s * math.sqrt(estimate.weight / count)
        return surprise > _CONTRADICTION + 3 * error


def _bin_index(load: float) -> int:
    return round(_BINS_PER_DOUBLING * math.log2(1 + load))


def fit(history: History) -> Estimate | None:
    """The most probable model, or None without samples. It takes some hundreds of microseconds."""
    if not history.bins:
        return None
    highest = max(b.load / b.weight for b in history.bins)
    expected_knee = max(_KNEE_HEADROOM * highest, PRIOR.knee)
    sums = np.array([(b.weight, b.load, b.latency, b.squares) for b in history.bins]).T
    coarse, _, knee_error = _search(sums, 0.25 * (16 * expected_knee) ** _COARSE, expected_knee)
    model, spread, _ = _search(sums, coarse.knee * _FINE, expected_knee)
    weight = float(sums[0].sum())
    return Estimate(model, model.base_s * math.sqrt(spread / weight), weight, history.samples, knee_error)


def _search(bins: _Array, knees: _Array, expected_knee: float) -> tuple[LatencyModel, float, float]:
    """The best model with one of these knees, the samples' relative variance, and the knee's error."""
    weights, loads, sums, squares = bins
    total = weights.sum()
    knee, ratio = knees.repeat(len(_SOFTNESS))[:, None], np.tile(_SOFTNESS, len(knees))[:, None]
    shape = 1 + ratio * np.logaddexp(0, (loads / weights / knee - 1) / ratio)
    base = np.clip((sums / shape).sum(axis=1) / total, 1e-6, 1e6)
    misfit = total * np.log(base) + np.log(shape) @ weights

    closest = misfit.argmin()
    scatter = max((squares / shape[closest] ** 2).sum() / base[closest] ** 2 - total, 0)
    spread = float((scatter + 2 * _PRIOR_SPREAD) / (total + 2))

    surprise = np.log(knee / expected_knee) ** 2 + np.log(ratio * PRIOR.knee / PRIOR.softness) ** 2
    improbability = misfit / spread + surprise.ravel() / 2
    best = improbability.argmin()
    posterior = np.exp(improbability[best] - improbability)
    knee_error = math.sqrt(posterior @ np.log(knee.ravel() / knee[best]) ** 2 / posterior.sum())
    model = LatencyModel(float(base[best]), float(knee[best, 0]), float(knee[best, 0] * ratio[best, 0]))
    return model, spread, knee_error
