"""Predictions and forecasts against statsmodels, and their ranks on data from the model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pis
from pis.checks.fit import judge_fit
from pis.runner.replication import replicate
from tests.helpers import answer, assert_mean, make_job, named, nile

_A, _C, _Q, _R = (
    np.array([[0.9, 0.2], [0, 0.5]]),
    np.array([[1, 0], [1, 2.0]]),
    np.diag([0.5, 1]),
    np.diag([1, 0.3]),
)
_LINEAR = named("linear_gaussian", A=_A.tolist(), C=_C.tolist(), Q=_Q.tolist(), R=_R.tolist(), P0=1, m0=0)


def _statsmodels(y, ahead):
    peer = KalmanFilter(2, 2, design=_C, obs_cov=_R, transition=_A, selection=np.eye(2), state_cov=_Q)
    peer.initialize_known(np.zeros(2), _A @ _A.T + _Q)
    peer.bind(np.vstack([y, np.full((ahead, 2), np.nan)]))
    found = peer.filter()
    covs = found.predicted_state_cov[..., :-1].T
    sds = np.sqrt(np.einsum("tii->ti", _C @ covs @ _C.T + _R))
    return found, (_C @ found.predicted_state[:, :-1]).T, sds, np.sqrt(np.einsum("tii->ti", covs))


def _series():
    y = make_job(_LINEAR | {"steps": 25}).dataset(0).values
    y[3], y[7, 0] = np.nan, np.nan
    return y


def test_linear_predictions_residuals_and_forecasts_equal_statsmodels():
    y = _series()
    peer, means, sds, state_sds = _statsmodels(y, 4)
    tables = answer(_LINEAR, "kalman", y, forecast=4, quantiles=[0.01]).tables
    ours, forecast = pd.DataFrame(tables["predictions"]), pd.DataFrame(tables["forecast"])
    np.testing.assert_allclose(ours["mean"], means[:25].ravel(), atol=1e-9)
    np.testing.assert_allclose(ours["sd"], sds[:25].ravel())
    np.testing.assert_allclose(ours["q01"], stats.norm.ppf(0.01, means, sds)[:25].ravel())
    np.testing.assert_allclose(
        ours["pit"], stats.norm.cdf(peer.forecasts_error.T / sds)[:25].ravel(), atol=1e-9
    )
    np.testing.assert_allclose(
        forecast["mean"], np.hstack([peer.predicted_state.T[25:-1], means[25:]]).ravel()
    )
    np.testing.assert_allclose(forecast["sd"], np.hstack([state_sds, sds])[25:].ravel())


@pytest.mark.parametrize("sampler", ["bootstrap", "optimal", "auxiliary", "twisted", "ukf"])
def test_every_kind_of_filter_predicts_as_the_kalman_filter_does(sampler):
    y = _series()
    _, means, sds, _ = _statsmodels(y, 2)
    tables = answer(_LINEAR, sampler, y, forecast=2, particles=5000, reference=False).tables
    ahead = {key: np.reshape(tables["forecast"][key], (2, 4))[:, 2:].ravel() for key in ("mean", "sd")}
    ours = {key: np.append(tables["predictions"][key], ahead[key]) for key in ahead}
    errors = (ours["mean"] - means.ravel()) / sds.ravel()
    assert np.abs(errors).max() < 5 * np.sqrt(2 / 1000)  # 1000 draws, and as much again from the particles
    assert_mean(ours["sd"] / sds.ravel(), 1.0)


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        ("stochastic_volatility", None),
        ("maneuvering_target", "rbpf_lookahead"),
        ("maneuvering_target", "imm"),
        ("counts", None),
    ],
)
@pytest.mark.slow
def test_ranks_are_uniform_on_data_from_the_model(model, sampler):
    own = pis.__path__[0] + "/../experiments/own_model/population.yaml"
    tables = [
        replicate(
            make_job(
                named(own if model == "counts" else model, steps=60),
                sampler,
                seed=seed,
                particles=500,
                reference=False,
            ),
            0,
        ).tables
        for seed in range(12)
    ]
    pits = np.concatenate(
        [
            each["predictions"]["pit"][
                np.array(each["predictions"]["column"]) == each["predictions"]["column"][0]
            ]
            for each in tables
        ]
    )
    assert stats.kstest(pits, "uniform").pvalue > 0.001


@pytest.mark.parametrize("rows", [5, 30, 100, 1000])
def test_false_alarms_are_rare(rows):
    z = np.random.default_rng(rows).standard_normal((500, rows, 1))
    assert np.mean([judge_fit(stats.norm.cdf(each), each, ["y"], False).level == "bad" for each in z]) <= 0.02


def test_a_misfit_is_judged_by_its_size():
    z = np.random.default_rng(0).standard_normal((5001, 1))
    cases = {
        "remark": 1.1 * z,
        "too narrow": 1.5 * z,
        "too wide": 0.5 * z,
        "not white": (z[1:] + z[:-1]) / 2**0.5,
        "too low": z + 0.5,
    }
    for name, errors in cases.items():
        fit = judge_fit(stats.norm.cdf(errors), errors, ["y"], False)
        assert fit.level == "remark" if name == "remark" else (fit.level, name in fit.fault) == ("bad", True)


def test_a_forecast_takes_its_inputs_from_the_last_rows():
    table = pd.DataFrame({"y": [1.0, 2, np.nan, np.nan], "u": [0.0, 0, 10, 100]})
    model, data = named("linear_gaussian", A=0, B=1, C=1), {"table": table, "inputs": ["u"]}
    assert answer(model, "kalman", data, forecast=2).tables["forecast"]["mean"].tolist() == [10, 10, 100, 100]
    with pytest.raises(pis.PisError, match="Add 1 more row"):
        answer(model, "kalman", data, forecast=3)


@pytest.mark.slow
def test_a_forecast_after_learning_allows_for_the_parameters():
    model = named(
        "linear_gaussian", A=1, C=1, Q=1e-9, P0=1e8, priors={"A": None, "Q": None, "R": ["flat_root"]}
    )
    y = nile()[:8]
    forecast = answer(model, "learn", y, forecast=1).tables["forecast"]
    # A flat prior on the sd of n values: the variance's posterior mean is their sum of squares over n - 4.
    exact = np.sqrt(8 * y.var() / 4 * (1 + 1 / 8))
    assert forecast["sd"][1] == pytest.approx(exact, rel=0.1)
    assert forecast["sd"][1] > 1.15 * y.std(ddof=1) * np.sqrt(1 + 1 / 8)
