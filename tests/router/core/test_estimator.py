import itertools
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from router.core.model.estimator import Estimator, fit
from router.core.model.latency import LatencyModel


def observe(estimator, truth, loads, rng, start=0.0, every_s=0.0):
    for count, load in enumerate(loads):
        noise = 0.1 + rng.gammavariate(2, 0.45)
        estimator.add(start + count * every_s, load, truth.latency_s(load) * noise)
    estimator.estimate = fit(estimator.history())
    return estimator.estimate


@pytest.mark.parametrize("seed", range(30))
def test_the_fit_recovers_a_known_curve_from_noisy_samples(seed):
    rng = Random(seed)
    knee = 2 ** rng.uniform(0, 7)
    truth = LatencyModel(10 ** rng.uniform(-2, 2), knee, knee * rng.uniform(0.08, 0.4))
    fitted = observe(Estimator(0), truth, [rng.uniform(0, 3 * knee) for _ in range(6000)], rng).model
    assert fitted.base_s == pytest.approx(truth.base_s, rel=0.12)
    assert fitted.knee == pytest.approx(knee, rel=0.15)
    for part in (0.2, 1, 2, 3):
        assert fitted.latency_s(part * knee) == pytest.approx(truth.latency_s(part * knee), rel=0.1)


@given(st.lists(st.tuples(st.floats(0, 1e4), st.floats(1e-6, 1e4)), min_size=1, max_size=40))
def test_whatever_the_samples_the_fitted_rate_rises_with_load(samples):
    estimator = Estimator(0)
    for load, latency_s in samples:
        estimator.add(0, load, latency_s)
    model = fit(estimator.history()).model
    rates = [
        part * model.knee / model.latency_s(part * model.knee) for part in (0, 0.1, 0.5, 0.9, 1, 1.2, 2, 9)
    ]
    assert all(low < high for low, high in itertools.pairwise(rates[:-1]))
    assert rates[-1] >= 0.999999 * rates[-2]


def test_with_no_sample_past_the_knee_it_is_put_above_the_load_seen():
    rng = Random(0)
    model = observe(
        Estimator(0), LatencyModel(1, 500, 30), [rng.uniform(0, 20) for _ in range(500)], rng
    ).model
    assert 25 < model.knee < 80


def test_the_standard_error_matches_the_scatter_between_runs():
    truth = LatencyModel(2, 50, 3)
    estimates = [observe(Estimator(0), truth, [1] * 100, Random(seed)) for seed in range(100)]
    assert 88 <= sum(abs(e.model.base_s - 2) <= 2 * e.error_s for e in estimates) < 100


def test_a_change_of_speed_is_followed():
    estimator, rng = Estimator(0), Random(0)
    observe(estimator, LatencyModel(1, 8, 1), [1] * 2000, rng, every_s=0.05)
    after = observe(estimator, LatencyModel(0.2, 8, 1), [1] * 8000, rng, start=100, every_s=0.05)
    assert after.model.base_s == pytest.approx(0.2, rel=0.15)


def test_a_quiet_endpoint_keeps_enough_weight_to_learn():
    estimate = observe(Estimator(0), LatencyModel(1, 8, 1), [0] * 50, Random(0), every_s=3600)
    assert estimate.weight == pytest.approx(21)
