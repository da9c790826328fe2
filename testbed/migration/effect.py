"""The paper's regression, by weighted least squares, with a fixed effect α for each endpoint:

    log(latency) = α + β₁·after + β₂·log(rps) + ε

The change multiplied latency by exp(β₁). Taking each endpoint's weighted mean from every column removes α
and leaves the same β, with no column for each endpoint.

The paper takes intervals as independent. But a slow hour spans many of them, and the interval for β₁ is then
far too narrow. So errors are clustered by endpoint, or with few endpoints, by runs of consecutive rows.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from statsmodels.regression.linear_model import WLS

from testbed.errors import UserError
from testbed.migration.panel import Interval

_MIN_ENDPOINTS = 10  # To cluster by.
_RUNS = 4  # Otherwise, in each period of each endpoint.
_MIN_ROWS = 3  # For each endpoint, beyond its own α.
_NO_VARIATION = 1e-9


class Effect(Struct, frozen=True):
    """`change` is the ratio of after to before, less 1, and `low` to `high` is its 95% interval."""

    change: float
    low: float
    high: float
    within_noise: bool
    demand_elasticity: float | None  # β₂, or None if demand never varied.


class Analysis(Struct, frozen=True, kw_only=True):
    version: int = 1
    endpoints: int
    rows: int
    clustered_by: str
    effects: dict[str, Effect]


def analyse(intervals: Sequence[Interval]) -> Analysis:
    names, units = np.unique([interval.endpoint for interval in intervals], return_inverse=True)
    if len(intervals) < len(names) + _MIN_ROWS:
        raise UserError(f"{len(intervals)} rows are too few to tell a change from noise")
    weights = np.array([interval.weight for interval in intervals], dtype=float)
    weights /= weights.max()

    def within(values: Sequence[float]) -> NDArray[np.float64]:
        means = np.bincount(units, weights * values) / np.bincount(units, weights)
        return np.array(values - means[units])

    after = within([interval.after for interval in intervals])
    demand = within([math.log(interval.rps) for interval in intervals])
    steady = np.abs(demand).max() < _NO_VARIATION
    if not steady and abs(np.corrcoef(after, demand)[0, 1]) > 1 - _NO_VARIATION:
        raise UserError("rps moves only when the period does, so their effects cannot be told apart")
    causes = np.column_stack([after] if steady else [after, demand])
    many = len(names) >= _MIN_ENDPOINTS

    def effect(statistic: str) -> Effect:
        latency = within([math.log(interval.latencies[statistic]) for interval in intervals])
        clusters = {"groups": units if many else _runs(intervals), "use_correction": True}
        fit = WLS(latency, causes, weights).fit(cov_type="cluster", cov_kwds=clusters, use_t=True)
        change, low, high = (round(math.expm1(value), 6) for value in (fit.params[0], *fit.conf_int()[0]))
        elasticity = None if steady else round(float(fit.params[1]), 6)
        return Effect(change, low, high, low <= 0 <= high, elasticity)

    return Analysis(
        endpoints=len(names),
        rows=len(intervals),
        clustered_by="endpoint" if many else "runs of rows",
        effects={statistic: effect(statistic) for statistic in intervals[0].latencies},
    )


def _runs(intervals: Sequence[Interval]) -> NDArray[np.intp]:
    """Numbers the runs, on the assumption that each endpoint's rows are in order of time."""
    periods = [(interval.endpoint, interval.after) for interval in intervals]
    lengths, passed = Counter(periods), Counter[tuple[str, bool]]()
    runs: dict[object, int] = {}
    numbers = []
    for period in periods:
        numbers.append(runs.setdefault((period, _RUNS * passed[period] // lengths[period]), len(runs)))
        passed[period] += 1
    return np.array(numbers)
