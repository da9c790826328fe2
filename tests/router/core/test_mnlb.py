import pytest

from router.core import messages
from router.core.demand import Board, Demand, Option
from router.core.messages import Probe, Report
from router.core.root.mnlb import Program, solve
from tests.support.cores import leaf_with

RTT_S = {"a": {"a": 0, "b": 0.01, "c": 0.2}, "b": {"a": 0.01, "b": 0, "c": 0.25}}


def demand(origin, rate_rps, cells="abc", root=None, serial=1):
    options = tuple(Option(cell, RTT_S[origin][cell], 100) for cell in cells)
    return Demand(root or origin, "m", serial, origin, rate_rps, options)


@pytest.mark.parametrize(
    ("own", "others", "flows_rps"),
    [
        (demand("a", 80), [], [80, 0, 0]),
        (demand("a", 150), [demand("b", 50)], [85, 35, 30]),
        (demand("a", 240), [demand("b", 60)], [100, 40, 100]),
        (demand("a", 75), [demand("a", 75, root="twin"), demand("b", 50)], [42.5, 17.5, 15]),
        (demand("a", 100), [demand("b", 120, cells="b")], [85, 0, 15]),
    ],
    ids=["home first", "85% then nearest", "fleet's utilization", "replicas", "residency"],
)
def test_traffic_goes_as_near_as_capacity_allows(own, others, flows_rps):
    shares = solve(Program(own, tuple(others)))
    assert [own.rate_rps * shares[cell] for cell in "abc"] == pytest.approx(flows_rps, abs=1e-4)


def test_no_demand_gives_no_plan():
    assert solve(Program(demand("a", 0), ())) == {}


def test_a_leaf_returns_every_roots_demand_but_only_to_those_that_post():
    leaf = leaf_with(1)
    leaf.report(1, Probe(id=1, demands=(demand("a", 5),)))
    answer = messages.decode(messages.encode(leaf.report(1, Probe(id=1, demands=(demand("b", 7),)))), Report)
    assert answer.demands == (demand("a", 5), demand("b", 7))
    assert not leaf.report(1, Probe(id=2)).demands


def test_a_demand_expires_however_often_it_is_repeated():
    board = Board()
    board.post(0, [demand("a", 5, serial=2)])
    board.post(10, [demand("a", 5, serial=2), demand("a", 9, serial=1)])
    assert [post.rate_rps for post in board.read(10)] == [5]
    assert not board.read(20)


def test_a_stated_capacity_falls_with_the_healthy_servers():
    leaf = leaf_with(4)
    leaf.configure(1, leaf.settings, list(leaf.members.servers), capacity_rps=100)
    leaf.members.on_down(1, leaf.members.servers["s0"])
    assert leaf.report(1, Probe(id=1)).pools[0].capacity_rps == 75
