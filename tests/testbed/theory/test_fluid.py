import dataclasses
import functools

import numpy as np
import pytest

from router.core.model.latency import LatencyModel
from router.core.policy import Cost
from router.core.root import flow
from testbed.theory.examples import three_cells
from testbed.theory.fluid import evolve, fixed_step, mean_distance
from testbed.theory.network import Cell, Network, gradient
from testbed.theory.steady import equilibrium

NETWORK = three_cells()
TICK_S = 0.04
GRADIENT = gradient(0.8)


def swing(loads):
    """How far the loads still move in the last quarter, as a part of their size."""
    last = loads[-len(loads) // 4 :]
    return (np.ptp(last, axis=0) / last.mean(axis=0)).max()


def test_below_its_knee_a_cell_fills_as_the_closed_form_says():
    network = Network([Cell(LatencyModel(2, 100, 1), 5)], np.array([10.0]), np.zeros((1, 1)))
    loads = evolve(network, Cost.RIF.of, fixed_step(1), 4, 0.01).loads[:, 0]
    assert 5 * loads == pytest.approx(10 * 2 * (1 - np.exp(-np.linspace(0, 4, 401) / 2)), rel=0.003)


def test_requests_and_news_each_take_half_a_round_trip():
    network = Network([Cell(LatencyModel(1, 100, 1), 1)] * 2, np.array([10.0]), np.array([[0, 2.0]]))
    seen = []

    def stay_home(shares, arcs, elapsed_s):
        seen.append(arcs[1].cost)
        return {"0": 1}

    far = evolve(network, Cost.RIF.of, stay_home, 4, 0.1).loads[:, 1]
    assert (far.argmax(), np.argmax(seen)) == (11, 21)  # The change is made during the first tick.


@pytest.mark.parametrize(
    "rule", [fixed_step(0.1), functools.partial(flow.step, gain=0.1)], ids=["paper", "routers"]
)
@pytest.mark.parametrize(
    ("cost", "duration_s"),
    [(Cost.RIF.of, 60), (Cost.LATENCY.of, 240), (GRADIENT, 140)],
    ids=["rif", "latency", "gradient"],
)
def test_flow_routing_reaches_the_equilibrium_of_its_cost(cost, duration_s, rule):
    end, target = evolve(NETWORK, cost, rule, duration_s, TICK_S).end, equilibrium(NETWORK, cost)
    assert end.loads == pytest.approx(target.loads, rel=0.005)
    assert NETWORK.demand_rps @ end.shares == pytest.approx(NETWORK.demand_rps @ target.shares, rel=0.005)


def test_flow_routing_never_takes_a_forbidden_arc():
    rtt_s = NETWORK.rtt_s.copy()
    rtt_s[2, 0] = np.inf
    network = dataclasses.replace(NETWORK, rtt_s=rtt_s)
    path = evolve(network, GRADIENT, fixed_step(0.1), 80, TICK_S)
    assert not path.shares[:, 2, 0].any()
    assert path.end.loads == pytest.approx(equilibrium(network, GRADIENT).loads, rel=0.005)


def test_with_a_step_of_one_over_root_t_the_mean_distance_at_least_halves_as_t_quadruples():
    target = equilibrium(NETWORK, GRADIENT)
    paths = (evolve(NETWORK, GRADIENT, fixed_step(t**-0.5), t, TICK_S) for t in (4, 16, 64, 256))
    distances = np.array([mean_distance(NETWORK, GRADIENT, path.loads, target) for path in paths])
    assert (distances[1:] > 0).all()
    assert (distances[1:] < distances[:-1] / 2).all()


@pytest.mark.parametrize(
    "rule", [fixed_step(2), functools.partial(flow.step, gain=3)], ids=["paper", "routers"]
)
def test_too_large_a_step_oscillates_and_the_delay_is_the_cause(rule):
    assert swing(evolve(NETWORK, GRADIENT, rule, 60, TICK_S).loads) > 0.2
    at_once = dataclasses.replace(NETWORK, rtt_s=0 * NETWORK.rtt_s)
    assert swing(evolve(at_once, GRADIENT, rule, 15, 0.005).loads) < 0.02
