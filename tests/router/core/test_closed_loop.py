"""Routing decides what the estimator sees (paper, section 6). tests/testbed/sim has these in whole fleets."""

from random import Random

import pytest

from router.core.model.estimator import Estimator, fit
from router.core.policy import Policy
from tests.support.cores import abandon, finish, leaf_with, report, root_with, start


def base_s(leaf, now):
    return fit(leaf.members.pools["m"].stats.history(now, leaves=1)).model.base_s


def leaf_that_has_served_in_a_second():
    leaf = leaf_with(100)
    for now in range(20):
        finish(start(leaf, now)[0], now + 1)
    stats = leaf.members.pools["m"].stats
    leaf.on_fit(stats, fit(stats.history(20, leaves=1)))
    return leaf


def cell_for(root, now):
    return abandon(start(root, now)[0], now).cell


def test_overdue_requests_count_before_they_end_and_young_ones_do_not():
    leaf = leaf_that_has_served_in_a_second()
    for _ in range(20):
        start(leaf, 20)
    assert base_s(leaf, 20.5) == pytest.approx(1, abs=0.02)
    assert base_s(leaf, 22.5) == pytest.approx(1.75, abs=0.1)


def test_one_request_that_hangs_moves_the_model_little():
    leaf = leaf_that_has_served_in_a_second()
    start(leaf, 20)
    assert 1 < base_s(leaf, 10_000) < 1.15


@pytest.mark.parametrize(("patience_s", "expected_s"), [(0.1, 1), (2, 1.5)])
def test_a_client_that_times_out_leaves_a_lower_bound(patience_s, expected_s):
    leaf = leaf_that_has_served_in_a_second()
    for _ in range(20):
        abandon(start(leaf, 20)[0], 20 + patience_s)
    assert base_s(leaf, 22) == pytest.approx(expected_s, abs=0.1)


def test_a_few_samples_that_contradict_a_long_history_replace_it():
    estimator, rng = Estimator(0), Random(0)
    slow = [(count / 100, 4) for count in range(6000)]
    trickle = [(60 + count / 2, 1) for count in range(120)]
    for count, (now, mean_s) in enumerate(slow + trickle):
        estimator.add(now, 1, mean_s * (0.1 + rng.gammavariate(2, 0.45)))
        if count % 200 == 20:
            estimator.estimate = fit(estimator.history())
    assert fit(estimator.history()).model.base_s < 1.5


@pytest.mark.parametrize(("rif", "expected"), [(0, 10), (3, 0)])
def test_a_cell_that_looks_slow_gets_a_trickle_unless_others_feed_it(rif, expected):
    root = root_with(["home", "slow"])
    report(root, 1, "home", base_s=1)
    report(root, 1, "slow", base_s=5, rif=rif)
    assert [cell_for(root, 1) for _ in range(1000)].count("slow") == expected


def test_roots_with_the_same_news_spill_at_slightly_different_loads():
    def spills_at(seed):
        root = root_with(["home", "away"], seed, policy=Policy.DISCRETE_GRADIENT)
        for rif in range(150, 400, 2):
            report(root, 1, "home", base_s=1, rif=rif, servers=100)
            report(root, 1, "away", base_s=1, servers=100, rtt_s=0.2)
            if cell_for(root, 1) == "away":
                return rif
        return None

    loads = {spills_at(seed) for seed in range(8)}
    assert len(loads) > 2 and max(loads) < 1.1 * min(loads)
