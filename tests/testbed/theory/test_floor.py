import math

import pytest

from testbed.theory.floor import floor

RTT_S = [[0, 0.1], [0.1, 0]]


def test_demand_that_fits_at_home_pays_no_round_trip():
    assert floor([1, 3], [5, 5], [1, 1], RTT_S) == pytest.approx(1)


def test_only_the_overflow_travels():
    assert floor([8, 0], [6, 6], [1, 1], RTT_S) == pytest.approx(1 + 0.1 * 2 / 8)


def test_a_faster_cell_is_filled_first_if_it_is_worth_the_trip():
    assert floor([4, 0], [10, 3], [1, 0.5], RTT_S) == pytest.approx((3 * 0.6 + 1) / 4)
    assert floor([4, 0], [10, 3], [1, 0.95], RTT_S) == pytest.approx(1)


def test_residency_keeps_demand_from_a_faster_cell():
    assert floor([4, 0], [10, 10], [1, 0.5], RTT_S, [[True, False], [True, True]]) == pytest.approx(1)


def test_a_fleet_that_is_exactly_full_has_a_floor():
    assert floor([0.3, 0], [0.1, 0.2], [1, 1], RTT_S) == pytest.approx(1 + 0.1 * 2 / 3)


def test_a_cell_without_servers_is_left_out():
    assert floor([1, 1], [5, 0], [1, math.inf], RTT_S) == pytest.approx(1.05)


@pytest.mark.parametrize(
    ("demand_rps", "allowed"),
    [([6, 5], None), ([6, 0], [[True, False], [True, True]]), ([1, 1], [[False, False], [False, False]])],
)
def test_demand_beyond_the_capacity_that_it_may_use_has_no_finite_floor(demand_rps, allowed):
    assert floor(demand_rps, [5, 5], [1, 1], RTT_S, allowed) == math.inf


def test_no_demand_has_no_mean():
    with pytest.raises(ValueError, match="demand"):
        floor([0, 0], [5, 5], [1, 1], RTT_S)
