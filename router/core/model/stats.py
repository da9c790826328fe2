"""All that a leaf has learned about one model."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from typing import Protocol

from router.core.model import step_fit
from router.core.model.estimator import Estimator, History
from router.core.model.forecast import USUAL_OUTPUT, Forecast
from router.core.model.saturation import PrefillRatio
from router.core.model.step_fit import Fit, Observation
from router.core.model.steps import StepCosts

_MAX_UNFITTED = 32  # For each server. More would tell nothing new.
_FIT_INTERVAL_S = 1.0
_EAGER_SAMPLES = 100  # The first are fitted as soon as they come.


class Running(Protocol):
    load: float

    def sample_s(self, now: float) -> float | None: ...


class Steps:
    """Each server's step costs, and the samples that await the next fit."""

    def __init__(self, now: float) -> None:
        self.fit = step_fit.unlearned(USUAL_OUTPUT)
        self.pool = self.fit.pool
        self.samples = 0  # That have been fitted.
        self.prefill_ratio = PrefillRatio()
        self._unfitted: defaultdict[str, list[Observation]] = defaultdict(list)
        self._fitted_at = now

    def costs(self, server: str) -> StepCosts:
        return self.fit.servers.get(server) or self.pool

    def wants(self, server: str) -> bool:
        return len(self._unfitted.get(server, ())) < _MAX_UNFITTED

    def add(self, observation: Observation) -> None:
        if self.wants(observation.server):
            self._unfitted[observation.server].append(observation)
            if observation.is_whole:
                self.prefill_ratio.add(observation, self.pool)

    def due_fit(self, now: float, servers: Collection[str], usual_steps: float) -> Callable[[], Fit] | None:
        if not self._unfitted or (self.samples >= _EAGER_SAMPLES and now - self._fitted_at < _FIT_INTERVAL_S):
            return None
        new = {name: self._unfitted.get(name, []) for name in servers}
        self._unfitted, self._fitted_at = defaultdict(list), now
        return partial(step_fit.fit, now, self.fit, new, usual_steps) if any(new.values()) else None

    def on_fit(self, fit: Fit) -> None:
        self.fit, self.pool, self.samples = fit, fit.pool, fit.samples


class ModelStats:
    """What is learned about one set of weights, under whichever names it is served."""

    def __init__(self, now: float, name: str) -> None:
        self.name = name
        self.estimator = Estimator(now)
        self.steps = Steps(now)
        self.forecast = Forecast()
        self.running: dict[Running, None] = {}  # This leaf's timed requests.

    def history(self, now: float, leaves: int) -> History:
        """Each leaf knows only its own requests, so those stand for the others' too."""
        running = ((each.load, so_far_s) for each in self.running if (so_far_s := each.sample_s(now)))
        return self.estimator.history(running, leaves)
