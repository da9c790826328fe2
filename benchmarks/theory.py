"""The tables behind docs/how/theory.md. They are computed from the fluid model, with no server or request.

python -m benchmarks.theory
"""

import functools

import numpy as np

from router.core.model.latency import ELASTICITY_CAP
from router.core.policy import Cost
from router.core.root import flow
from testbed.theory.examples import random_fleet, three_cells
from testbed.theory.fluid import evolve, fixed_step, mean_distance
from testbed.theory.network import UNCAPPED, gradient
from testbed.theory.steady import equilibrium, optimum

FLEETS = 10
UTILIZATIONS = (0.5, 0.8, 0.95, 0.99)
TICK_S = 0.02
COSTS = {
    "uncapped": gradient(UNCAPPED),
    f"gradient (cap {ELASTICITY_CAP:g})": Cost.GRADIENT.of,
    "cap 0.5": gradient(0.5),
    "latency": Cost.LATENCY.of,
    "rif": Cost.RIF.of,
}


def table(title, headings, rows):
    print(f"\n{title}\n")
    for cells in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)


def over_the_optimum(base_s, utilization):
    excess, floors = [], []
    for seed in range(FLEETS):
        network = random_fleet(seed, utilization, base_s)
        best_s = network.mean_latency_s(optimum(network))
        excess.append([network.mean_latency_s(equilibrium(network, c)) / best_s - 1 for c in COSTS.values()])
        floors.append(network.floor_s() / best_s)
    figures = (f"{abs(np.mean(each)):.2%} ({abs(max(each)):.2%})" for each in np.transpose(excess))
    return [f"{base_s:g} s", f"{utilization:.0%}", f"{np.mean(floors):.2f}", *figures]


def over_a_horizon(horizon_s):
    network, cost = three_cells(), Cost.GRADIENT.of
    path = evolve(network, cost, fixed_step(horizon_s**-0.5), horizon_s, TICK_S)
    distance = mean_distance(network, cost, path.loads, equilibrium(network, cost))
    return [f"{horizon_s:,}", f"{horizon_s**-0.5:.3f}", f"{distance:.3g}", f"{distance * horizon_s**0.5:.3g}"]


def with_a_gain(gain):
    network, cost = three_cells(), Cost.GRADIENT.of
    target = equilibrium(network, cost).loads
    loads = evolve(network, cost, functools.partial(flow.step, gain=gain), 200, TICK_S).loads
    off = np.abs(loads / target - 1).max(axis=1)
    settled_s = TICK_S * np.nonzero(off > 0.05)[0][-1]
    swing = (np.ptp(loads[-len(loads) // 4 :], axis=0) / target).max()
    return [f"{gain:g}", f"{settled_s:.1f} s" if settled_s < 150 else "never", f"{swing:.1%}"]


def main():
    table(
        f"Mean latency at equilibrium above OPT: the mean of {FLEETS} fleets, and the worst",
        ["Request", "Utilization", "Floor / OPT", *COSTS],
        [over_the_optimum(base_s, utilization) for base_s in (1, 0.1) for utilization in UTILIZATIONS],
    )
    table(
        "Theorem 1",
        ["T, s", "Step", "Mean distance", "Times √T"],
        [over_a_horizon(horizon_s) for horizon_s in (4, 16, 64, 256, 1024)],
    )
    table(
        "The routers' step rule",
        ["Gain", "Within 5% after", "Swing at the end"],
        [with_a_gain(gain) for gain in (0.02, 0.06, 0.2, 0.5, 1, 2)],
    )


if __name__ == "__main__":
    main()
