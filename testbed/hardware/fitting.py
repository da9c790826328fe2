"""Step costs from measured latencies.

Where requests are sent all at once, or each as another ends, what happens in each step does not depend on
how long steps take. Mean latency is then a sum of the costs, each times an amount of work that one run of the
scheduler can count. So a fit runs the scheduler a few times for each measurement, and is linear from there.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

from loadgen.sessions import Lengths
from servers.scheduler import Job, Scheduler
from servers.timing import COSTS, Timing

FREE_OF_COST = Timing().with_rates(1e9, 1e9, 1e9)  # Where a fit starts. Each cost still has a rate.

_OUTLIER = 0.05  # An error beyond this pulls on the fit no harder for being larger.


class ClosedLoop(NamedTuple):
    """So many clients, which each send equal requests that miss the cache, one after another."""

    clients: int
    prompt_tokens: int
    output_tokens: int
    rounds: int = 1

    @property
    def lengths(self) -> Lengths:
        return Lengths(self.prompt_tokens, self.output_tokens)

    def mean_times_s(self, timing: Timing) -> tuple[float, float]:
        """Of a whole request, and of its part after the first token."""
        scheduler, sent_s = Scheduler(timing), dict[Job, float]()
        now_s = whole_s = decoding_s = 0.0
        free, unsent = self.clients, self.clients * self.rounds
        while sent_s or unsent:
            for _ in range(min(free, unsent)):
                sent_s[job := Job(self.prompt_tokens, self.output_tokens)] = now_s
                scheduler.submit(job, now_s)
                unsent -= 1
            finished = scheduler.advance(now_s := scheduler.next_event_s)
            whole_s += sum(now_s - sent_s.pop(job) for job in finished)
            decoding_s += sum(now_s - (job.first_token_s or 0) for job in finished)
            free = len(finished)
        return whole_s / (self.clients * self.rounds), decoding_s / (self.clients * self.rounds)

    def work(self, sizes: Timing) -> "Work":
        def times_s(*charged: str) -> NDArray[np.float64]:
            costs: dict[str, Any] = {cost: float(cost in charged) for cost in COSTS}
            return np.array([*self.mean_times_s(replace(sizes, **costs))])

        steps = times_s("base_s")
        return Work(*np.array([steps, *(times_s("base_s", cost) - steps for cost in COSTS[1:])]).T)


class Work(NamedTuple):
    """What a second more of each cost would add to each of the mean times."""

    whole: NDArray[np.float64]
    decoding: NDArray[np.float64]


class Fit(NamedTuple):
    timing: Timing
    errors: NDArray[np.float64]  # For each measurement, the logarithm of predicted over measured.

    @property
    def typical_error(self) -> float:
        return math.expm1(math.sqrt(np.mean(self.errors**2)))

    @property
    def mean_error(self) -> float:
        return float(np.mean(np.abs(self.errors)))


def fit_costs(
    work: Sequence[NDArray[np.float64]], measured_s: Sequence[float], given: Timing, free: Sequence[str]
) -> Fit:
    """`given`, with the costs named in `free` raised to where the relative error is least."""
    shares = np.array(work) / np.array(measured_s)[:, None]
    costs = np.array([getattr(given, cost) for cost in COSTS])
    columns = [COSTS.index(cost) for cost in free]
    units = 1 / np.maximum(shares[:, columns].max(axis=0), 1e-30)  # The costs differ by many powers of ten.
    scaled, fixed = shares[:, columns] * units, shares @ costs

    def errors(amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.log(fixed + scaled @ amounts)  # type: ignore[no-any-return]

    guess = nnls(scaled, 1 - fixed)[0]
    found = least_squares(errors, guess, bounds=(0, np.inf), loss="soft_l1", f_scale=_OUTLIER)
    costs[columns] += found.x * units
    return Fit(replace(given, **dict(zip(COSTS, costs.tolist(), strict=True))), found.fun)
