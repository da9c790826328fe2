import dataclasses

import numpy as np
import pytest

from router.core.model.latency import LatencyModel
from router.core.policy import Cost
from testbed.theory.examples import random_fleet, three_cells
from testbed.theory.network import UNCAPPED, Cell, Network, State, gradient
from testbed.theory.steady import equilibrium, optimum


def resident():
    network = three_cells()
    rtt_s = network.rtt_s.copy()
    rtt_s[2, 0] = rtt_s[0, 1] = np.inf
    return dataclasses.replace(network, rtt_s=rtt_s)


def pair(demand_rps, rtt_s, softness=1):
    """One origin, and two like cells that finish up to 4 requests a second."""
    return Network(
        [Cell(LatencyModel(1, 4, softness), 1)] * 2, np.array([demand_rps]), np.array([[0, rtt_s]])
    )


NETWORKS = {
    "three cells": three_cells(),
    "nearly full": three_cells(0.99),
    "nearly idle": three_cells(0.01),
    "residency": resident(),
    "sand": random_fleet(1, 0.8, 0.1),
    "a sharp knee": pair(6, 0.2, softness=0.05),
    "a far cell": pair(6, 20),
}


@pytest.mark.parametrize("cost", Cost)
@pytest.mark.parametrize("name", NETWORKS)
def test_at_an_equilibrium_cells_finish_what_they_get_and_nobody_has_a_cheaper_one(name, cost):
    network = NETWORKS[name]
    loads, shares = equilibrium(network, cost.of)
    assert network.demand_rps @ shares == pytest.approx(network.rates_rps(loads), rel=1e-3, abs=1e-6)
    assert shares.sum(axis=1) == pytest.approx(1)
    assert not shares[~network.allowed].any()
    for row, rtts_s, allowed in zip(shares, network.rtt_s, network.allowed, strict=True):
        costs = np.array(list(map(cost.of, (cell.model for cell in network.cells), loads, rtts_s)))
        assert costs[row > 1e-6] == pytest.approx(costs[allowed].min(), rel=1e-3)


def test_selfish_routing_queues_at_home_for_as_long_as_the_trip_would_take():
    network = pair(6, 20, softness=0.05)
    state = equilibrium(network, Cost.LATENCY.of)
    assert state.loads == pytest.approx([4 * 21, 2], rel=1e-3)
    assert network.mean_latency_s(state) == pytest.approx(21, rel=1e-3)


def test_the_optimum_is_the_best_split_that_a_search_finds():
    network = pair(6, 0.5)
    loads = np.linspace(0, 12, 4001)
    rates_rps = [network.cells[0].rate_rps(load) for load in loads]
    searched_s = min(
        network.mean_latency_s(State(np.interp(6 * split, rates_rps, loads), split[None]))
        for split in np.linspace([0.5, 0.5], [0.66, 0.34], 400)
    )
    assert network.mean_latency_s(optimum(network)) == pytest.approx(searched_s, rel=1e-5)


@pytest.mark.parametrize("name", ["three cells", "nearly full", "residency", "sand"])
def test_the_uncapped_gradient_settles_at_the_optimum_which_no_cost_beats_nor_it_the_floor(name):
    network = NETWORKS[name]
    best, settled = optimum(network), equilibrium(network, gradient(UNCAPPED))
    best_s = network.mean_latency_s(best)
    assert settled.loads == pytest.approx(best.loads, rel=5e-3, abs=1e-3)
    assert network.mean_latency_s(settled) == pytest.approx(best_s, rel=2e-4)
    assert network.floor_s() < best_s
    for cost in (Cost.RIF, Cost.LATENCY):
        assert network.mean_latency_s(equilibrium(network, cost.of)) > 1.001 * best_s


def test_the_cap_costs_nothing_until_it_binds_and_then_less_than_having_no_gradient():
    def excess(network, cost):
        return (
            network.mean_latency_s(equilibrium(network, cost)) / network.mean_latency_s(optimum(network)) - 1
        )

    assert excess(three_cells(0.6), gradient(0.8)) == pytest.approx(0, abs=2e-4)
    busy = three_cells(0.97)
    assert 1e-3 < excess(busy, gradient(0.8)) < excess(busy, gradient(0.5)) < excess(busy, Cost.LATENCY.of)


@pytest.mark.parametrize("demand_rps", [0, 8, 9])
def test_no_demand_or_too_much_has_no_steady_state(demand_rps):
    with pytest.raises(ValueError, match="less than the capacity"):
        equilibrium(pair(demand_rps, 0.1), Cost.RIF.of)
