import numpy as np
import pytest
from scipy import fft, stats

from pis.core.differences import gradient_and_hessian
from pis.models.temperature.priors import dct_basis
from tests.helpers import assert_mean, make_model


def test_basis_is_scipys_dct():
    np.testing.assert_allclose(dct_basis(7), fft.dct(np.eye(7), norm="ortho", axis=0).T, atol=1e-14)


def test_temperature_likelihood_is_equation_23():
    rng, model = np.random.default_rng(0), make_model("temperature", mean=1.0)
    y, x = model.simulate(rng).values[0], model.sample_prior(20, rng)
    y[2] = np.nan
    terms = 0.8 * stats.norm(0.9 * x, 0.5).pdf(y) + 0.2 * stats.norm(0, np.sqrt(2.5)).pdf(y)
    np.testing.assert_allclose(model.log_likelihood(y, x), np.nansum(np.log(terms), axis=1))


def test_simulated_sensors_fail_at_the_stated_rate():
    data = make_model("temperature", snapshots=2000).simulate(np.random.default_rng(0))
    failed = np.abs(data.values - 0.9 * data.truth) > 4
    assert_mean(failed.ravel(), 0.2)
    assert_mean(data.values[failed] ** 2, 2.5)


@pytest.mark.parametrize(("name", "keys"), [("temperature", {"mean": 0.0}), ("stochastic_volatility", {})])
def test_derivatives_match_differences(name, keys):
    rng, model = np.random.default_rng(1), make_model(name, **keys)
    y, x = model.simulate(rng).values[0], rng.normal(size=(10, len(model.variables)))
    gradient, hessian = gradient_and_hessian(lambda point: model.log_likelihood(y, point, 1), x)
    ours = model.likelihood_derivatives(y, x, 1)
    np.testing.assert_allclose(ours[0], gradient, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(ours[1], np.einsum("nii->ni", hessian), rtol=1e-3, atol=1e-3)


def test_volatility_starts_and_stays_stationary():
    model = make_model("stochastic_volatility", steps=5, beta=2.0)
    rng = np.random.default_rng(0)
    runs = [model.simulate(rng) for _ in range(4000)]
    x, y = np.array([run.truth for run in runs]), np.array([run.values for run in runs])
    assert_mean(x, 1.0)
    assert_mean((x - 1) ** 2, 1 / 0.19)
    assert_mean(y**2 / np.exp(x), 4.0)
