"""Steady states: the one to which a cost leads, and the best of all (paper, appendix C).

At an equilibrium no origin has a cheaper cell than those that it uses. With a cost f_j(load) + g_ij, that is
where the flows minimize the potential

    Ψ = Σ_j ∫ f_j dμ_j + Σ_ij flow_ij·g_ij,    each integral from no load up to the cell's inflow.

A cell far past its knee is within rounding of its capacity, where a smooth solver loses its way. So each
integral is cut into steps, which makes a linear program, and the steps are refined around its answer.
"""

import math

import numpy as np
from scipy.optimize import LinearConstraint, brentq, linprog, minimize

from testbed.theory.network import Array, Cell, CostFunction, Network, State

# The edges of the first steps, as multiples of the knee.
_KNEES = np.union1d(np.linspace(0, 3, 25), np.geomspace(1e-4, 1e4, 70))
_WINDOWS = (0.4, 0.08, 0.016, 0.003, 6e-4)  # Around the last answer, as parts of it.
_EDGES_PER_WINDOW = 21
_NARROWEST = 1e-9  # Of a cell's capacity. The solver cannot tell a narrower step from none.
_USABLE = 1 - 1e-6
_NUDGE = 1e-5  # Of a load, to find a slope.


def equilibrium(network: Network, cost: CostFunction) -> State:
    """The loads are unique, and the shares need not be. Raises ValueError if the demand cannot be served."""
    if not (network.demand_rps > 0).all() or math.isinf(network.floor_s(_USABLE)):
        raise ValueError("every origin needs some demand, and less than the capacity that it may use")
    edges = [cell.model.knee * _KNEES for cell in network.cells]
    state = _least_potential(network, cost, edges)
    for window in _WINDOWS:
        finer = np.outer(state.loads, 1 + np.linspace(-window, window, _EDGES_PER_WINDOW))
        edges = [np.union1d(old, new) for old, new in zip(edges, finer, strict=True)]
        state = _least_potential(network, cost, edges)
    return state


def optimum(network: Network) -> State:
    """OPT: the least mean latency of any state in which each cell finishes what it is sent.

    It uses no cost function but to find a start, so it is an independent check on the gradient cost.
    """
    start = equilibrium(network, lambda model, load, rtt_s: load)
    origins, targets = np.nonzero(network.allowed)
    count, total_rps = len(network.cells), network.demand_rps.sum()
    # The unknowns are the loads, and then the shares. Only the cells' rates are not linear in them.
    first = np.concatenate([start.loads, start.shares[origins, targets]])
    arcs_rps = network.demand_rps[origins]
    in_flight = np.concatenate(
        [[c.servers for c in network.cells], arcs_rps * network.rtt_s[origins, targets]]
    )
    objective = in_flight / (in_flight @ first)
    inflow = np.eye(count)[:, targets] * arcs_rps / total_rps
    sums = np.pad(np.eye(len(network.demand_rps))[:, origins], ((0, 0), (count, 0)))

    def imbalance(point: Array) -> Array:
        return np.asarray(inflow @ point[count:] - network.rates_rps(point[:count]) / total_rps)

    def imbalance_slopes(point: Array) -> Array:
        rise_rps = network.rates_rps(point[:count] + _NUDGE) - network.rates_rps(point[:count] - _NUDGE)
        return np.hstack([np.diag(-rise_rps / (2 * _NUDGE) / total_rps), inflow])

    solution = minimize(
        lambda point: (objective @ point, objective),
        first,
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(first),
        constraints=[{"type": "eq", "fun": imbalance, "jac": imbalance_slopes}, LinearConstraint(sums, 1, 1)],
        options={"ftol": 1e-11, "maxiter": 2000},
    )
    if not solution.success:
        raise ArithmeticError(f"the optimum was not found: {solution.message}")
    shares = np.zeros(network.rtt_s.shape)
    shares[origins, targets] = solution.x[count:]
    return State(solution.x[:count], shares)


def _least_potential(network: Network, cost: CostFunction, edges: list[Array]) -> State:
    """The unknowns are the flow on each arc and through each step, as parts of the whole demand."""
    cells, total_rps = network.cells, network.demand_rps.sum()
    origins, targets = np.nonzero(network.allowed)
    trips = [
        cost(cells[j].model, 0, network.rtt_s[i, j]) - cost(cells[j].model, 0, 0)
        for i, j in zip(origins.tolist(), targets.tolist(), strict=True)
    ]
    steps = [(j, *step) for j, cell in enumerate(cells) for step in _steps(cell, cost, edges[j])]
    owners, widths_rps, heights = map(np.array, zip(*steps, strict=True))
    by_origin, by_cell = np.eye(len(network.demand_rps)), np.eye(len(cells))
    solution = linprog(
        np.concatenate([trips, heights]),
        A_eq=np.block(
            [
                [by_cell[:, targets], -by_cell[:, owners]],
                [by_origin[:, origins], np.zeros((len(by_origin), len(steps)))],
            ]
        ),
        b_eq=np.concatenate([np.zeros(len(cells)), network.demand_rps / total_rps]),
        bounds=[(0, None)] * len(trips) + [(0, width_rps / total_rps) for width_rps in widths_rps],
        options={"presolve": False, "primal_feasibility_tolerance": 1e-10},
    )
    if not solution.success:
        raise ArithmeticError(f"the equilibrium was not found: {solution.message}")
    flows_rps = np.zeros(network.rtt_s.shape)
    flows_rps[origins, targets] = total_rps * solution.x[: len(trips)]
    prices = -solution.eqlin.marginals[: len(cells)]
    loads = [_load(cell, cost, *at) for cell, *at in zip(cells, flows_rps.sum(axis=0), prices, strict=True)]
    return State(np.array(loads), flows_rps / network.demand_rps[:, None])


def _steps(cell: Cell, cost: CostFunction, edges: Array) -> list[tuple[float, float]]:
    """For each step, how much more the cell finishes across it, and the cost in its middle."""
    widths_rps = np.diff([cell.rate_rps(load) for load in edges])
    return [
        (width_rps, cost(cell.model, load, 0))
        for width_rps, load in zip(widths_rps, (edges[:-1] + edges[1:]) / 2, strict=True)
        if width_rps > _NARROWEST * cell.capacity_rps
    ]


def _load(cell: Cell, cost: CostFunction, inflow_rps: float, price: float) -> float:
    """The load at which the cell finishes its inflow, and costs its price.

    Either would do but for rounding: the cost is flat below the knee and the rate is flat above it. Their
    sum is flat nowhere.
    """
    model = cell.model
    unit = cost(model, model.knee, 0)

    def excess(load: float) -> float:
        return (cell.rate_rps(load) - inflow_rps) / cell.capacity_rps + (cost(model, load, 0) - price) / unit

    return 0.0 if excess(0) >= 0 else float(brentq(excess, 0, model.knee * _KNEES[-1]))
