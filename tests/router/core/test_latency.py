import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from router.core.model.latency import ELASTICITY_CAP, Estimate, LatencyModel, believed, pooled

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
    assert believed(noisy, fleet) == believed(None, fleet) == fleet
    assert 0.5 < believed(certain, fleet).base_s < 0.6


def test_belief_grows_with_the_evidence():
    fleet, own = LatencyModel(1, 4, 1), LatencyModel(2, 4, 1)
    bases_s = [believed(Estimate(own, error_s, 20, 20), fleet).base_s for error_s in (0.5, 0.4, 0.2, 0.01)]
    assert bases_s == sorted(set(bases_s)) and (bases_s[0], round(bases_s[-1], 2)) == (1, 2)


def test_a_cell_of_the_fleets_speed_keeps_its_own_knee_if_it_has_seen_it():
    fleet, own = LatencyModel(1, 16, 4), LatencyModel(1.01, 4, 1)
    assert believed(Estimate(own, 0.1, 99, 99, knee_error=0.05), fleet).knee == pytest.approx(4, abs=0.1)
    assert believed(Estimate(own, 0.1, 99, 99, knee_error=1), fleet) == fleet
