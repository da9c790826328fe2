"""A fleet as the theory sees it: demand and service are continuous, and every cell's latency is known.

A cell with N requests in flight on k servers finishes μ(N) = N/ℓ(N/k) of them a second, by Little's law.
ℓ is the routers' own latency model, so μ rises towards a capacity of k·knee/a.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from router.core.model.latency import LatencyModel
from testbed.theory.floor import floor

Array = NDArray[np.float64]

# Of a model, a load for each server and a round trip, as `Cost.of` is. It must be a part that rises with
# the load plus a part for the round trip (the paper's Assumption 3).
CostFunction = Callable[[LatencyModel, float, float], float]

UNCAPPED = 1 - 1e-9  # Far past the knee, the elasticity rounds to 1.


class Cell(NamedTuple):
    model: LatencyModel
    servers: int

    @property
    def capacity_rps(self) -> float:
        return self.servers * self.model.knee / self.model.base_s

    def rate_rps(self, load: float) -> float:
        return self.servers * load / self.model.latency_s(load)


class State(NamedTuple):
    loads: Array  # Requests in flight for each server, by cell.
    shares: Array  # By origin, and then by cell.


@dataclass(frozen=True)
class Network:
    cells: Sequence[Cell]
    demand_rps: Array  # By origin.
    rtt_s: Array  # By origin, and then by cell. Infinite where residency forbids the trip.

    @property
    def allowed(self) -> NDArray[np.bool_]:
        return np.isfinite(self.rtt_s)

    def rates_rps(self, loads: Array) -> Array:
        return np.array([cell.rate_rps(load) for cell, load in zip(self.cells, loads, strict=True)])

    def mean_latency_s(self, state: State) -> float:
        """Of a steady state: all that is in flight, at servers and on the way, over the demand."""
        serving = np.dot([cell.servers for cell in self.cells], state.loads)
        travelling = self.demand_rps @ (state.shares * np.where(self.allowed, self.rtt_s, 0)).sum(axis=1)
        return float((serving + travelling) / self.demand_rps.sum())

    def floor_s(self, usable: float = 1.0) -> float:
        """With this part of each cell's capacity."""
        capacity_rps = [usable * cell.capacity_rps for cell in self.cells]
        return floor(self.demand_rps, capacity_rps, [cell.model.base_s for cell in self.cells], self.rtt_s)


def gradient(cap: float) -> CostFunction:
    """The gradient cost, with another cap on the elasticity than the routers have."""
    return lambda model, load, rtt_s: model.marginal_s(load, cap) + rtt_s
