"""The minimum network latency balancer: the legacy baseline that DLB replaced (paper, section 1.1).

Every ten seconds a linear program finds the flows f, from each origin i to each cell j, that

    minimize Σ f_ij·rtt_ij,    with Σ_j f_ij = demand_i and Σ_i f_ij ≤ limit·capacity_j

The limit is 85%, or the fleet's utilization if that is higher. Traffic then follows f, whatever happens,
until the next solution. There is no central solver here: each root posts its demand with its probes, leaves
return the demands of all, and so every root solves the same program.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from router.core.demand import Demand, Option

POST_INTERVAL_S = 1.0

_SOLVE_INTERVAL_S = 10.0
_LIMIT = 0.85
_OVERFLOW_S = 1000.0  # The price of passing the limit, which residency may force.


class Program(NamedTuple):
    own: Demand
    others: tuple[Demand, ...]


class Planner:
    """One endpoint's plan, and when to make the next."""

    def __init__(self, now: float) -> None:
        self.shares: dict[str, float] = {}
        self._due_at, self._interval_s = now, POST_INTERVAL_S

    def is_due(self, now: float) -> bool:
        """The first plans rest on little, so they follow each other faster."""
        if now < self._due_at:
            return False
        self._due_at = now + self._interval_s
        self._interval_s = min(2 * self._interval_s, _SOLVE_INTERVAL_S)
        return True

    def forget(self) -> None:
        self.shares, self._interval_s = {}, POST_INTERVAL_S


def solve(program: Program) -> dict[str, float]:
    """The share of its traffic that the root should send to each cell. It takes some milliseconds."""
    # Imported here, since it would add a second and 40 MB to the start of every router.
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack

    rates_rps: dict[str, float] = defaultdict(float)
    options: dict[str, tuple[Option, ...]] = {}
    for demand in sorted((program.own, *program.others), key=lambda demand: (demand.origin, demand.root)):
        rates_rps[demand.origin] += demand.rate_rps
        options.setdefault(demand.origin, demand.options)
    capacities_rps = {option.cell: option.capacity_rps for row in options.values() for option in row}
    total_rps, all_capacity_rps = sum(rates_rps.values()), sum(capacities_rps.values())
    if not (program.own.rate_rps and all_capacity_rps):
        return {}

    # The variables are the flows, as parts of the whole demand, and then each cell's overflow.
    arcs = [(origin, option) for origin, row in options.items() for option in row]
    rows = {cell: row for row, cell in enumerate(capacities_rps)}
    origins = {origin: row for row, origin in enumerate(rates_rps)}
    ones, columns = np.ones(len(arcs)), np.arange(len(arcs))
    into = csr_array((ones, ([rows[option.cell] for _, option in arcs], columns)))
    out_of = csr_array(
        (ones, ([origins[origin] for origin, _ in arcs], columns)),
        shape=(len(origins), len(arcs) + len(rows)),
    )
    limit = max(_LIMIT, total_rps / all_capacity_rps)
    solution = linprog(
        [option.rtt_s for _, option in arcs] + [_OVERFLOW_S] * len(rows),
        A_ub=hstack([into, -eye_array(len(rows))]),
        b_ub=[limit * capacity_rps / total_rps for capacity_rps in capacities_rps.values()],
        A_eq=out_of,
        b_eq=[rate_rps / total_rps for rate_rps in rates_rps.values()],
    )
    if not solution.success:
        return {}
    part = rates_rps[program.own.origin] / total_rps
    return {
        option.cell: max(float(flow), 0.0) / part
        for (origin, option), flow in zip(arcs, solution.x, strict=False)
        if origin == program.own.origin
    }
