import numpy as np
import pytest

from pis.reference import posterior_bound as bound
from pis.reference.kalman import kalman_filter
from tests.helpers import assert_less, make_model, metrics, named


@pytest.mark.parametrize("name", ["linear_gaussian", "linear_gaussian_weak", "radar_tracking"])
def test_the_bound_is_the_kalman_covariance_on_linear_models(name):
    model, rng = make_model(name, steps=25), np.random.default_rng(0)
    expected = kalman_filter(model, model.simulate(rng).values).sd ** 2
    np.testing.assert_allclose(bound.posterior_bound(model, rng), expected, rtol=1e-6)
    np.testing.assert_allclose(bound._whole_path(model, model.initial_cov, 25, rng), expected, rtol=1e-6)


def test_the_recursion_is_tichavskys_on_the_growth_model():
    model = make_model("nonlinear_growth", steps=4)
    rng, information, expected = np.random.default_rng(0), 1 / 5, []
    x = model.sample_initial(2000, rng)
    for t in range(1, 5):
        slope = 0.5 + 25 * (1 - x**2) / (1 + x**2) ** 2
        x = model.sample_transition(x, t, rng)
        information = (
            0.1 + np.mean(x**2) / 100 - (slope.mean() / 10) ** 2 / (information + np.mean(slope**2) / 10)
        )
        expected.append([1 / information])
    np.testing.assert_allclose(bound.posterior_bound(model, np.random.default_rng(0)), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["stochastic_volatility", "speed_heading"])
def test_no_filter_beats_the_bound(name):
    found = metrics(named(name, steps=40), "bootstrap", 80, particles=500)
    assert_less(found["pcrlb_mse"], found["mse"])
    assert found["mse"].mean() < 2 * found["pcrlb_mse"][0]
