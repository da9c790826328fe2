"""All that a leaf has learned about one model."""

from typing import Protocol

from router.core.model.estimator import Estimator, History
from router.core.model.prefill import Prefill


class Running(Protocol):
    load: float

    def sample_s(self, now: float) -> float | None: ...


class ModelStats:
    """What is learned about one set of weights, under whichever names it is served."""

    def __init__(self, now: float, name: str) -> None:
        self.name = name
        self.estimator = Estimator(now)
        self.prefill = Prefill()
        self.running: dict[Running, None] = {}  # This leaf's timed requests.

    def history(self, now: float, leaves: int) -> History:
        """Each leaf knows only its own requests, so those stand for the others' too."""
        running = ((each.load, so_far_s) for each in self.running if (so_far_s := each.sample_s(now)))
        return self.estimator.history(running, leaves)
