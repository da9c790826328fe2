"""What a root's status says of cells in trouble."""

import pytest

from router.core.describing import describe
from router.core.exchange import Send
from router.core.messages import Probe
from router.core.policy import Policy
from router.core.record import Outcome
from router.core.tally import Outcomes
from router.protocol.unfit import Unfit
from tests.support.cores import exchange_at, finish, leaf_with, report, root_with, start


def two_cells():
    root = root_with(["home", "far"], policy=Policy.LOCAL)
    for cell in root.cells:
        report(root, 1, cell)
    return root


def serve(root, from_s, until_s, rate_rps, fails):
    """Requests that end at once. `fails` is given each attempt's cell and the request's number."""
    for index in range(int((until_s - from_s) * rate_rps)):
        now = from_s + index / rate_rps
        root.endpoints["m"].refresh(now)
        exchange = exchange_at(root, now)
        action = exchange.start(now)
        while isinstance(action, Send) and fails(action.lease.cell, index):
            action = exchange.failed(now, 500)
        finish(exchange, now, Outcome.OK if isinstance(action, Send) else Outcome.FAILED)
    return describe(until_s, root).endpoints["m"]


def never(cell, index):
    return False


def at_home(cell, index):
    return cell == "home"


@pytest.mark.parametrize("rate_rps", [0.5, 5, 100])
def test_a_cell_that_fails_every_request_stays_failing_at_100_percent_while_it_is_avoided(rate_rps):
    root = two_cells()
    serve(root, 1, 20, rate_rps, never)
    serve(root, 20, 36, rate_rps, at_home)
    for now in range(36, 60, 2):
        home, far = serve(root, now, now + 2, rate_rps, at_home).cells.values()
        assert (home.pool.condition, home.pool.outcomes.failed_share) == ("failing", 1)
        assert (far.pool.condition, far.pool.outcomes.failed_share) == ("ready", 0)
        assert "errors" in home.why or "fails" in home.why


def test_it_says_where_the_traffic_went_and_nothing_once_the_cell_is_mended():
    root = two_cells()
    endpoint = serve(root, 1, 20, 50, at_home)
    (problem,) = endpoint.problems
    assert problem.startswith("home is failing: 100% of recent requests failed")
    assert problem.endswith("moved traffic to far.")
    assert endpoint.rate_rps == endpoint.cells["far"].rate_rps == 50  # A retry is no new request.
    assert endpoint.cells["home"].rate_rps < 5
    assert serve(root, 20, 35, 50, never).problems == []


def test_a_failing_cell_that_gets_no_more_requests_is_not_taken_to_be_well():
    root = two_cells()
    serve(root, 1, 10, 20, at_home)
    (problem,) = describe(100, root).endpoints["m"].problems
    assert problem.startswith("home was failing when last tried: 100% of recent requests failed")
    assert serve(root, 100, 101, 1, never).problems == []


def test_when_every_cell_fails_none_is_avoided_but_all_are_failing():
    endpoint = serve(two_cells(), 1, 20, 20, lambda cell, index: True)
    assert {(route.pool.condition, route.why) for route in endpoint.cells.values()} == {
        ("failing", "it fails, but no cell does better")
    }
    assert endpoint.problems[0].startswith("Every cell is failing")
    assert endpoint.problems[1].startswith("Clients got errors: 100% of recent requests failed")


@pytest.mark.parametrize(("why", "condition"), [(Unfit.MODEL, "failing"), (Unfit.CONTEXT, "ready")])
def test_a_cell_that_lacks_a_model_it_lists_is_failing_but_not_one_given_too_long_a_prompt(why, condition):
    root = two_cells()
    for _ in range(3):
        exchange, _ = start(root, 2)
        exchange.unfit(2, 404, why)
        finish(exchange, 2)
    assert describe(2, root).endpoints["m"].cells["home"].pool.condition == condition


@pytest.mark.parametrize(("one_in", "condition"), [(10, "degraded"), (50, "ready")])
def test_a_cell_that_fails_some_requests_shows_their_true_share(one_in, condition):
    home = serve(two_cells(), 1, 21, 100, lambda cell, index: index % one_in == 0).cells["home"].pool
    assert (home.condition, home.outcomes.failed_share) == (condition, pytest.approx(1 / one_in, rel=0.3))


def test_one_request_that_fails_everywhere_makes_no_cell_failing():
    endpoint = serve(two_cells(), 1, 2, 1, lambda cell, index: True)
    assert {route.pool.condition for route in endpoint.cells.values()} == {"degraded"}


def test_a_cell_that_fails_only_other_origins_requests_is_failing_until_that_news_is_old():
    root = two_cells()
    report(root, 2, "far", outcomes=Outcomes(30, 29, age_s=0))
    report(root, 3, "far")  # From a leaf that has had no request.
    conditions = [describe(now, root).endpoints["m"].cells["far"].pool.condition for now in (3, 40, 700)]
    assert conditions == ["failing", "was failing", "ready"]


def test_missing_servers_and_cells_that_are_not_ready_are_named():
    root = two_cells()
    report(root, 2, "home", servers=1, listed_servers=3)
    report(root, 2, "far", servers=0, listed_servers=2)
    assert describe(2, root).endpoints["m"].problems == [
        "home is degraded: 1 of 3 servers is ready.",
        "far is not ready: it has no server that is ready.",
    ]


def test_a_leaf_reports_its_outcomes_and_the_servers_that_died_or_never_answered():
    leaf = leaf_with(2)
    leaf.configure(1, leaf.settings, ["s0", "s1", "new"])
    leaf.members.on_down(1, leaf.members.servers["s1"])
    finish(start(leaf, 2)[0], 2)
    (pool,) = leaf.report(3, Probe(id=1, full=True)).pools
    assert (pool.servers, pool.listed_servers, pool.outcomes) == (1, 3, Outcomes(1, 0, age_s=1))
