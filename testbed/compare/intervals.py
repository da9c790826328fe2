"""Confidence intervals over repeats.

The unit is a whole run, because requests in one run queue behind each other and are far from independent.
Times and rates are averaged as logarithms, so the ratio of two estimates is the estimate of their ratio. Two
policies meet the same arrivals in each repeat, so they are compared pair by pair (Student's paired t), which
cancels the luck of the arrivals. Their own intervals may therefore overlap though their difference is clear.
"""

import math
import statistics
from collections.abc import Callable, Sequence

from testbed.compare.record import Change, Estimate
from testbed.confidence import margin_of


def estimate(values: Sequence[float], *, is_share: bool = False) -> Estimate:
    if is_share or not all(values):
        return _interval(values, lambda value: min(max(value, 0), 1 if is_share else math.inf))
    return _interval([math.log(value) for value in values], math.exp)


def change(values: Sequence[float], others: Sequence[float]) -> Change:
    """Both are above 0, and in order of repeat."""
    found = _interval([math.log(a / b) for a, b in zip(values, others, strict=True)], math.expm1)
    within_noise = found.low is None or found.high is None or found.low <= 0 <= found.high
    return Change(found.value, found.low, found.high, within_noise)


def _interval(values: Sequence[float], undo: Callable[[float], float]) -> Estimate:
    mean, margin = statistics.fmean(values), margin_of(values)
    if margin is None:
        return Estimate(round(undo(mean), 6))
    return Estimate(*(round(undo(value), 6) for value in (mean, mean - margin, mean + margin)))
