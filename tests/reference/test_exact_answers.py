import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from pis.models.temperature.mixture import exact_mixture
from pis.reference.grid import grid_filter
from pis.reference.kalman import kalman_filter
from tests.helpers import make_model, shared_file


def statsmodels_smoother(model, y):
    A, Q = model.transition_matrix, model.transition_cov
    peer = KalmanSmoother(
        y.shape[1], len(A), tolerance=0, design=model.observation_matrix, obs_cov=model.observation_cov
    )
    peer.transition, peer.selection, peer.state_cov = A, np.eye(len(A)), Q
    peer.bind(y.copy())
    peer.initialize_known(A @ model.initial_mean, A @ model.initial_cov @ A.T + Q)
    return peer.smooth()


@pytest.mark.parametrize("seed", range(8))
def test_kalman_and_rts_agree_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    d, k = rng.integers(1, 5, size=2)
    noise, errors = rng.normal(size=(d, rng.integers(1, d + 1))), rng.normal(size=(k, k + 2))
    matrices = {"A": 0.4 * rng.normal(size=(d, d)), "C": rng.normal(size=(k, d)), "m0": rng.normal(size=d)}
    matrices |= {"Q": noise @ noise.T, "R": errors @ errors.T}
    model = make_model(
        "linear_gaussian", steps=40, **{key: value.tolist() for key, value in matrices.items()}
    )
    y = model.simulate(rng).values
    y[rng.random(y.shape) < 0.25] = np.nan
    ours, theirs = kalman_filter(model, y, smooth=True), statsmodels_smoother(model, y)
    assert ours.log_evidence == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(ours.mean, theirs.filtered_state.T, atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.sd**2, np.einsum("iit->ti", theirs.filtered_state_cov), atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.smoothed.mean, theirs.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(
        ours.smoothed.sd**2, np.einsum("iit->ti", theirs.smoothed_state_cov), atol=1e-7
    )


@pytest.mark.parametrize("keys", [{}, {"P0": 0.0, "m0": 3.0}, {"R": 0.01}, {"A": 1.0}])
def test_grid_filter_and_smoother_agree_with_kalman(keys):
    rng, model = np.random.default_rng(0), make_model("linear_gaussian", steps=30, **keys)
    y = model.simulate(rng).values
    y[[0, 7, 29]] = np.nan
    y[15] += 4 * np.sqrt(model.R)
    grid, kalman = grid_filter(model, y, rng, smooth=True), kalman_filter(model, y, smooth=True)
    assert grid.log_evidence == pytest.approx(kalman.log_evidence, abs=1e-6)
    for ours, exact in ((grid, kalman), (grid.smoothed, kalman.smoothed)):
        np.testing.assert_allclose([ours.mean, ours.sd], [exact.mean, exact.sd], atol=1e-6)


def test_grid_widens_for_data_far_outside_the_prior():
    rng, model = np.random.default_rng(0), make_model("linear_gaussian")
    y = np.array([[0.0], [20.0], [0.0]])
    assert grid_filter(model, y, rng).log_evidence == pytest.approx(
        kalman_filter(model, y).log_evidence, abs=1e-5
    )


def test_known_evidence_of_the_pound_dollar_series():
    y = pd.read_csv(shared_file("SvData.csv")).to_numpy()
    model = make_model("stochastic_volatility", nu=0, phi=0.97779, sigma=0.1585, beta=0.64733)
    assert grid_filter(model, y - y.mean(), np.random.default_rng(0)).log_evidence == pytest.approx(
        -918.7325, abs=1e-4
    )


@pytest.mark.parametrize("keys", [{"mean": 0.0}, {}, {"p_working": 1.0}, {"prior_sd": [2, 1], "mean": 1.0}])
def test_mixture_agrees_with_dense_enumeration(keys):
    model = make_model("temperature", sensors=5, **keys)
    y = model.simulate(np.random.default_rng(3)).values[0]
    y[1] = np.nan
    cov, p = model.prior_root @ model.prior_root.T, model.p_working
    scores, means, squares = [], [], []
    for working in map(np.array, itertools.product([False, True], repeat=4)):
        seen, slopes = ~np.isnan(y), 0.9 * np.eye(5)[~np.isnan(y)] * working[:, None]
        spread = slopes @ cov @ slopes.T + np.diag(np.where(working, 0.25, 2.5))
        gain = cov @ slopes.T @ np.linalg.inv(spread)
        score = stats.multivariate_normal(slopes @ model.prior_mean, spread).logpdf(y[seen])
        scores.append(score + stats.bernoulli(p).logpmf(working).sum())
        means.append(model.prior_mean + gain @ (y[seen] - slopes @ model.prior_mean))
        squares.append(np.diag(cov - gain @ slopes @ cov) + means[-1] ** 2)
    exact, weights = exact_mixture(model, y[None]), special.softmax(scores)
    assert exact.log_evidence == pytest.approx(special.logsumexp(scores))
    np.testing.assert_allclose(exact.mean[0], weights @ means)
    np.testing.assert_allclose(exact.sd[0] ** 2, weights @ squares - (weights @ means) ** 2)
    failed = 1 - weights @ list(itertools.product([0, 1], repeat=4))
    np.testing.assert_allclose(exact.extra["p_failed"][0], np.insert(failed, 1, np.nan), atol=1e-12)
