"""The fluid model with delays (paper, appendix C), by Euler's method:

    dN_j/dt = Σ_i λ_i·x_ij(t − τ_ij) − μ_j(N_j(t))

τ is half a round trip. Requests take that long to reach a cell, and news of its load takes as long to come
back. On each tick every origin moves its shares x by a rule, from the costs that this old news gives.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from router.core.root.flow import Arc
from router.core.root.simplex import project
from testbed.theory.network import Array, CostFunction, Network, State

# The next shares, from the last ones, the arcs and the time since: `flow.step`, once it has its gain.
Rule = Callable[[Mapping[str, float], Sequence[Arc], float], Mapping[str, float]]


class Trajectory(NamedTuple):
    loads: Array  # By tick, and then by cell.
    shares: Array  # By tick, origin and cell.

    @property
    def end(self) -> State:
        return State(self.loads[-1], self.shares[-1])


def fixed_step(size: float) -> Rule:
    """The paper's flow routing, x ← project(x − η·δt·c), with a constant η."""

    def rule(shares: Mapping[str, float], arcs: Sequence[Arc], elapsed_s: float) -> dict[str, float]:
        moved = project([shares[arc.cell] - size * elapsed_s * arc.cost for arc in arcs])
        return {arc.cell: share for arc, share in zip(arcs, moved, strict=True)}

    return rule


def evolve(network: Network, cost: CostFunction, rule: Rule, duration_s: float, tick_s: float) -> Trajectory:
    """From empty cells, and shares in proportion to servers. Delays are rounded to whole ticks."""
    cells, allowed = network.cells, network.allowed
    if tick_s >= min(cell.model.base_s for cell in cells):
        raise ValueError("a tick must be shorter than a request")
    lags = np.rint(np.where(allowed, network.rtt_s, 0) / 2 / tick_s).astype(int)
    past = int(lags.max())  # Ticks before time zero, in which nothing has changed yet.
    ticks = past + round(duration_s / tick_s)
    servers = np.array([cell.servers for cell in cells])
    loads, shares = np.zeros((ticks + 1, len(cells))), np.zeros((ticks + 1, *allowed.shape))
    shares[: past + 1] = allowed * servers / (allowed @ servers)[:, None]
    origins, targets = np.indices(allowed.shape)
    for now in range(past, ticks):
        inflow_rps = network.demand_rps @ shares[now - lags, origins, targets]
        loads[now + 1] = loads[now] + tick_s * (inflow_rps - network.rates_rps(loads[now])) / servers
        for origin, seen in enumerate(loads[now - lags, targets].tolist()):
            last = {str(j): share for j, share in enumerate(shares[now, origin].tolist())}
            for name, share in rule(last, _arcs(network, cost, origin, seen), tick_s).items():
                shares[now + 1, origin, int(name)] = share
    return Trajectory(loads[past:], shares[past:])


def mean_distance(network: Network, cost: CostFunction, loads: Array, target: State) -> float:
    """What Theorem 1 bounds: the mean over time of Σ_j (f_j(N_j) − f_j(N_j*))·(μ_j(N_j) − μ_j(N_j*))."""
    total = 0.0
    for cell, history, settled in zip(network.cells, loads.T.tolist(), target.loads.tolist(), strict=True):
        price, rate_rps = cost(cell.model, settled, 0), cell.rate_rps(settled)
        total += sum((cost(cell.model, u, 0) - price) * (cell.rate_rps(u) - rate_rps) for u in history)
    return total / len(loads)


def _arcs(network: Network, cost: CostFunction, origin: int, loads: list[float]) -> list[Arc]:
    trips = zip(network.cells, loads, network.rtt_s[origin].tolist(), strict=True)
    return [
        Arc(str(j), cell.servers, cost(cell.model, load, rtt_s), rtt_s, cell.model.base_s)
        for j, (cell, load, rtt_s) in enumerate(trips)
        if rtt_s < np.inf
    ]
