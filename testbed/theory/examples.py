"""The networks on which the theory is tested and measured."""

import numpy as np

from router.core.model.latency import LatencyModel
from testbed.theory.network import Cell, Network


def three_cells(utilization: float = 0.8) -> Network:
    """Unequal cells, with half of the demand at the smallest."""
    cells = [Cell(LatencyModel(base_s, 4, 1), servers) for base_s, servers in ((0.5, 6), (0.8, 8), (0.6, 3))]
    rtt_s = np.array([[0, 0.08, 0.16], [0.08, 0, 0.24], [0.16, 0.24, 0]])
    total_rps = utilization * sum(cell.capacity_rps for cell in cells)
    return Network(cells, total_rps * np.array([0.25, 0.25, 0.5]), rtt_s)


def random_fleet(seed: int, utilization: float, base_s: float) -> Network:
    """2 to 10 cells of about ten servers and unequal speed, up to 0.25 s apart, under uneven demand."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 11))
    cells = [
        Cell(LatencyModel(base_s * float(rng.uniform(0.8, 1.2)), 8, 1), max(1, int(rng.poisson(10))))
        for _ in range(count)
    ]
    places = rng.uniform(0, 0.25 / np.sqrt(2), (count, 2))
    rtt_s = np.linalg.norm(places[:, None] - places, axis=2)
    total_rps = utilization * sum(cell.capacity_rps for cell in cells)
    return Network(cells, total_rps * rng.dirichlet(np.ones(count)), rtt_s)
