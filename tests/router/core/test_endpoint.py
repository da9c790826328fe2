"""A root's choice of cell."""

import itertools
from collections import Counter

import pytest

from router.core.catalog import Card
from router.core.messages import PoolReport, Report, Sent
from router.core.policy import Policy
from router.core.request import Request
from router.core.settings import Tuning
from router.protocol.keys import Keys
from tests.support.cores import abandon, poll, report, root_with, start


def send(root, now=1.0, request=None):
    return start(root, now, request)[0]


def spread(root, count=400, now=1.0):
    """Where requests go if each ends before the next."""
    cells = Counter()
    for _ in range(count):
        exchange = send(root, now)
        cells[exchange.cell] += 1
        abandon(exchange, now)
    return cells


@pytest.mark.parametrize(
    ("policy", "cell"),
    [
        ("discrete-rif", "idle"),
        ("discrete-latency", "fast"),
        ("discrete-gradient", "home"),
        ("local", "home"),
    ],
)
def test_each_cost_prefers_its_own_cell(policy, cell):
    root = root_with(["home", "idle", "fast"], policy=Policy(policy))
    report(root, 1, "home", base_s=1.0, rif=2, servers=2)
    report(root, 1, "idle", base_s=3.0, rif=0)
    report(root, 1, "fast", base_s=0.5, rif=6, rtt_s=0.05)  # Quick for this request, and past its knee.
    assert spread(root, 90).keys() == {cell}


def test_random_is_in_proportion_to_servers():
    root = root_with(["home", "big"], policy=Policy.RANDOM)
    report(root, 1, "home")
    report(root, 1, "big", servers=3, rif=100)
    assert spread(root, 2000)["big"] == pytest.approx(1500, abs=80)


def test_local_leaves_home_only_when_it_has_no_server():
    root = root_with(["home", "away"], policy=Policy.LOCAL)
    report(root, 1, "home", servers=0)
    report(root, 1, "away", rif=50)
    assert spread(root).keys() == {"away"}


@pytest.mark.parametrize(("count_unseen", "expected"), [(True, {"a": 6, "b": 4}), (False, {"a": 10})])
def test_requests_that_no_probe_has_seen_are_added_to_the_load(count_unseen, expected):
    root = root_with("ab", tuning=Tuning(count_unseen=count_unseen))
    report(root, 1, "a")
    report(root, 1, "b", rif=4)
    assert Counter(send(root).cell for _ in range(10)) == expected


def test_a_request_is_no_longer_added_once_a_later_probe_is_answered():
    root = root_with("a")
    report(root, 1, "a")
    send(root, 2.0), send(root, 2.15)
    report(root, 2.2, "a", rtt_s=0.1, rif=1)
    assert root.cells["a"].pools["m"].load == 1 + 1.5  # One unseen, and half again for other roots.


def test_a_probed_request_that_has_since_ended_is_taken_off_the_load():
    root = root_with("a")
    report(root, 1, "a")
    exchange = send(root, 2.0)
    report(root, 2.2, "a", rtt_s=0.1, rif=5)
    abandon(exchange, 2.3)
    pool = root.cells["a"].pools["m"]
    assert (pool.probed_load, pool.load) == (5, 5 - 1.5)


def test_near_equal_costs_are_ties_but_a_real_round_trip_is_not():
    root = root_with(["home", "twin", "far"], policy=Policy.DISCRETE_LATENCY)
    report(root, 1, "home", base_s=1.0, rif=2, servers=4)
    report(root, 1, "twin", base_s=1.05, rif=1, servers=4, rtt_s=0.002)
    report(root, 1, "far", base_s=1.0, rif=0, rtt_s=0.06)
    assert spread(root).keys() == {"twin"}


def test_auto_learns_then_picks_its_mechanism_by_the_round_trip_with_hysteresis():
    root, seen = root_with(["home", "far"]), []
    for now, base_s in enumerate([None, 10, 0.125, 0.1, 0.125, 0.2], start=1):
        report(root, now, "home", base_s=base_s)
        report(root, now, "far", base_s=base_s, rtt_s=0.2)
        seen.append(root.endpoints["m"].policy)
    discrete, flow = Policy.DISCRETE_GRADIENT, Policy.FLOW_GRADIENT
    assert seen == [Policy.DISCRETE_RIF, discrete, discrete, flow, flow, discrete]


def test_a_new_cell_gets_the_fleets_model_and_does_not_undo_the_trust():
    root = root_with(["home", "new"])
    report(root, 1, "home", base_s=7)
    report(root, 1, "new")
    endpoint = root.endpoints["m"]
    assert (endpoint.policy, endpoint.models["new"].base_s) == (Policy.DISCRETE_GRADIENT, 7)


def test_flow_routing_settles_where_the_costs_are_equal():
    root, rif = root_with(["home", "away"], policy=Policy.FLOW_RIF), {"home": 0.0, "away": 0.0}
    for tick in range(1, 12_000):
        now = tick * 0.02
        for cell, latency_s in (("home", 1), ("away", 3)):  # A fluid model, at 100 requests a second.
            report(root, now, cell, rif=round(rif[cell]))
            rif[cell] += 0.02 * (100 * root.use(now, "m").flow.get(cell, 0.5) - rif[cell] / latency_s)
        poll(root, now)
    assert spread(root, 2000, now)["home"] == pytest.approx(1500, abs=80)


@pytest.mark.parametrize("policy", list(Policy))
def test_a_conversation_stays_only_while_that_is_faster_in_seconds(policy):
    root = root_with(["home", "warm"], policy=policy)
    conversations = itertools.count(1)

    def stays(rif, elsewhere=0, **pool):
        report(root, 1, "home", base_s=1, rif=elsewhere)
        report(root, 1, "warm", base_s=1, rif=rif, rtt_s=0.1, **pool)
        results = set()
        for _ in range(30):
            request = Request("m", 5000, Keys([(next(conversations), 5000)]))  # Half a second of prefill.
            root.note_sent(1, Sent(request.keys, "warm", "m"))
            results.add((exchange := send(root, 1, request)).cell)
            abandon(exchange, 1)
        return results == {"warm"}

    assert stays(rif=4)
    assert not stays(rif=8)
    assert stays(rif=8, elsewhere=3)  # No slower there for this request, but its prefill delays three more.
    assert not stays(rif=0, servers=0)


def test_a_large_fleets_cells_take_turns_to_be_probed():
    root = root_with([f"c{index}" for index in range(40)])
    for name in root.cells:
        report(root, 1, name)
    ticks = [poll(root, 1 + 0.02 * tick) for tick in range(5)]
    assert {len(urls) for urls in ticks} == {16}
    assert Counter(url for urls in ticks for url in urls) == dict.fromkeys(root.cells, 2)


def test_a_model_that_was_looked_up_outlasts_the_reports_of_a_leaf_that_has_yet_to_list_it():
    root = root_with(["home"])
    report(root, 1, "home")
    pools = (PoolReport("m", servers=1, cards=(Card("m"), Card("adapter", parent="m"))),)
    root.on_listing(2.1, root.cells["home"], Report(probe=0, cell="home", pools=pools, full=True), asked_at=2)
    report(root, 2.2, "home")
    assert "adapter" in root.cards
    report(root, 4, "home")
    assert "adapter" not in root.cards
