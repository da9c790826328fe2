import pytest

from router.core.root.flow import Arc, step


def arcs(*costs):
    return [
        Arc(cell, servers, cost, 0.1, 1.0)
        for cell, servers, cost in zip("abc", (1, 3, 4), costs, strict=False)
    ]


def test_shares_start_by_size_and_an_idle_fleet_does_not_move_them():
    assert step({}, arcs(0, 0), 0.02, 0.06) == {"a": 0.25, "b": 0.75}


def test_the_step_is_the_papers_and_ignores_the_costs_unit():
    moved = 0.06 * 0.02 / (0.1 + 0.02 + 1.0) * 0.5
    for unit in (1, 1000):
        shares = step({"a": 0.5, "b": 0.5}, arcs(unit, 3 * unit), 0.02, 0.06)
        assert shares == pytest.approx({"a": 0.5 + moved, "b": 0.5 - moved})


def test_one_enormous_cost_is_clipped():
    assert step({"a": 0.99, "b": 0.01}, arcs(1, 1e9), 0.02, 0.06)["b"] > 0.005


def test_a_lost_cells_share_goes_to_the_others_and_a_new_cell_gets_one():
    assert step({"a": 0.0, "b": 0.0, "c": 1.0}, arcs(0, 0), 0.02, 0.06) == {"a": 0.25, "b": 0.75}
    assert step({"a": 1.0, "b": 0.0}, arcs(0, 0, 0), 0.02, 0.06) == pytest.approx(
        {"a": 2 / 3, "b": 0, "c": 1 / 3}
    )
