"""The floor: the mean latency that no policy can beat, because it has no queueing at all.

It is a transport problem over f, the requests a second that go from each origin i to each cell j:

    minimize Σ f_ij·(service_j + rtt_ij) / Σ demand,    with Σ_j f_ij = demand_i and Σ_i f_ij ≤ capacity_j
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

_INFEASIBLE = 2  # A status of linprog.


def floor(
    demand_rps: ArrayLike,
    capacity_rps: ArrayLike,
    service_s: ArrayLike,
    rtt_s: ArrayLike,
    allowed: ArrayLike | None = None,
) -> float:
    """The least mean of unloaded service time plus round trip, in seconds, within the cells' capacities.

    `rtt_s` and `allowed` have a row for each origin and a column for each cell. The result is `math.inf`
    when some demand exceeds the capacity that it may use, since a queue then grows under any policy.
    """
    demand = np.asarray(demand_rps, dtype=float)
    if not demand.sum() > 0:
        raise ValueError("a mean latency needs some demand")
    latency_s = np.asarray(rtt_s, dtype=float) + np.asarray(service_s, dtype=float)
    capacity = np.minimum(np.asarray(capacity_rps, dtype=float), demand.sum())
    usable = np.isfinite(latency_s) & (True if allowed is None else np.asarray(allowed, dtype=bool))
    origins, cells = np.nonzero(usable)
    if not len(origins):
        return math.inf
    # Flows are parts of the whole demand, so that the solver's tolerances suit any rate.
    solution = linprog(
        latency_s[origins, cells],
        A_ub=np.eye(len(capacity))[:, cells],
        b_ub=capacity / demand.sum(),
        A_eq=np.eye(len(demand))[:, origins],
        b_eq=demand / demand.sum(),
    )
    if solution.status == _INFEASIBLE:
        return math.inf
    if not solution.success:
        raise ArithmeticError(f"the floor was not found: {solution.message}")
    return float(solution.fun)
