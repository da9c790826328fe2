import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from router.core.root.simplex import project

points = st.lists(st.floats(-5, 5), min_size=1, max_size=8)


@given(points)
def test_the_projection_is_the_nearest_point_that_a_general_solver_finds(point):
    pool = np.array(point)
    solved = minimize(
        lambda x: ((x - pool) ** 2).sum() / 2,
        np.full(len(point), 1 / len(point)),
        jac=lambda x: x - pool,
        bounds=[(0, 1)] * len(point),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        method="SLSQP",
        options={"ftol": 1e-13},
    )
    assert project(point) == pytest.approx(solved.x, abs=1e-5)


@given(points, st.floats(-100, 100))
def test_the_projection_is_a_distribution_that_ignores_a_common_shift(point, shift):
    shares = project(point)
    assert min(shares) >= 0 and sum(shares) == pytest.approx(1)
    assert project([value + shift for value in point]) == pytest.approx(shares, abs=1e-9)
    assert project(shares) == pytest.approx(shares, abs=1e-9)
