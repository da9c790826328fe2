import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from router.core.latency import ELASTICITY_CAP, Estimate, LatencyModel, believed, pooled

models = st.builds(
    lambda base_s, knee, ratio: LatencyModel(base_s, knee, knee * ratio),
    st.floats(0.01, 100),
    st.floats(0.5, 200),
    st.floats(0.06, 0.5),
)


def rate(model, load):
    return load / model.latency_s(load)


@given(models, st.floats(0.01, 3))
def test_the_slope_and_the_gradient_cost_match_finite_differences(model, part):
    load, step = part * model.knee, 1e-5 * model.knee
    slope = (model.latency_s(load + step) - model.latency_s(load - step)) / (2 * step)
    assert model.slope_s(load) == pytest.approx(slope, abs=1e-6 * model.base_s / model.knee)
    assume(load * slope / model.latency_s(load) < 0.999)
    marginal_rate = (rate(model, load + step) - rate(model, load - step)) / (2 * step)
    assert model.marginal_s(load, cap=1) == pytest.approx(1 / marginal_rate, rel=1e-3)


@given(models, st.floats(0, 1e6), st.floats(0, 1e3))
def test_the_gradient_cost_rises_with_load_and_stays_within_its_cap(model, load, more):
    latency_s = model.latency_s(load)
    assert latency_s <= model.marginal_s(load) <= 1.000001 * latency_s / (1 - ELASTICITY_CAP)
    assert model.marginal_s(load + more) >= 0.999999 * model.marginal_s(load)


def test_a_cells_own_model_is_believed_only_beyond_two_standard_errors():
    def estimate(base_s, error_s):
        return Estimate(LatencyModel(base_s, 4, 1), error_s, weight=20, samples=20)

    noisy, certain = estimate(1.5, 0.3), estimate(0.5, 0.1)
    fleet = pooled([noisy, certain])
    assert fleet.base_s == 1
    assert [believed(own, fleet) for own in (noisy, certain, None)] == [fleet, certain.model, fleet]
