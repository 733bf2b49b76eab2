"""The structural model's Gaussian components, against statsmodels' UnobservedComponents."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pis
from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.reference.kalman import kalman_filter
from tests.helpers import CASES, answer, make_job, make_model, named, nile

ROWS = 150
AHEAD = 6
SETTLED = 20  # rows, before which statsmodels' smoothed variances are rounding error
EVERYTHING = {"slope": True, "seasons": [5, 17.5], "harmonics": [None, 2], "ar_order": 2}
VALUES = {"level_var": 0.2, "slope_var": 0.002, "season_var": [0.03, 0.02], "ar_var": 2.0, "noise_var": 0.5}
PARTIALS = [0.6, -0.75]
COEFFICIENTS = [0.6 * 1.75, -0.75]  # by Durbin and Levinson


def _dataset(y, **inputs):
    columns = np.column_stack(list(inputs.values())).astype(float) if inputs else None
    return Dataset(np.array(y, float)[:, None], ["y"], inputs=columns, input_names=list(inputs))


def _smoothed(data, **keys):
    model = make_model("structural", **keys).given(data)
    smoothed = kalman_filter(model, data.values, smooth=True).smoothed
    return (pd.DataFrame(array, columns=model.variables) for array in (smoothed.mean, smoothed.sd))


@pytest.fixture(scope="module")
def series():
    """Its last rows have inputs alone."""
    rng = np.random.default_rng(0)
    model = make_model("structural", **EVERYTHING, **VALUES, ar_partials=PARTIALS, steps=ROWS + AHEAD)
    table = pd.DataFrame({"price": rng.normal(9, 2, ROWS + AHEAD), "sale": rng.random(ROWS + AHEAD) < 0.3})
    table = table.astype(float)
    table.insert(0, "y", model.simulate(rng).values[:, 0] + table @ [-3, 5])
    table.loc[[20, 21, *range(ROWS, ROWS + AHEAD)], "y"] = np.nan
    return table


def _rival(series):
    return UnobservedComponents(
        series["y"].to_numpy()[:ROWS],
        "lltrend",
        freq_seasonal=[{"period": 5}, {"period": 17.5, "harmonics": 2}],
        autoregressive=2,
        exog=series[["price", "sale"]].to_numpy()[:ROWS],
        mle_regression=False,
        use_exact_diffuse=True,
    )


def _rival_at(series):
    return _rival(series).smooth([0.5, 0.2, 0.002, 0.03, 0.02, 2.0, *COEFFICIENTS])


def test_smoothed_components_and_their_sds_match_statsmodels(series):
    past = series[:ROWS]
    data = _dataset(past["y"], price=past["price"], sale=past["sale"])
    mean, sd = _smoothed(data, **EVERYTHING, **VALUES, ar_partials=PARTIALS)
    theirs = _rival_at(series)
    # Their states: level, slope, four of each season, two lags and two coefficients.
    picks = {"level": [0], "slope": [1], "season_5": [2, 4], "season_17.5": [6, 8], "ar": [10], "price": [12]}
    loadings = {name: np.tile(np.eye(14)[places].sum(axis=0), (ROWS, 1)) for name, places in picks.items()}
    loadings["regression"] = np.column_stack([np.zeros((ROWS, 12)), data.inputs])
    for name, rows in loadings.items():
        their_mean = np.einsum("ti,it->t", rows, theirs.smoothed_state)
        their_sd = np.sqrt(np.einsum("ti,ijt,tj->t", rows, theirs.smoothed_state_cov, rows)[SETTLED:])
        assert (np.abs(mean[name] - their_mean) < 1e-3 * sd[name]).all(), name
        np.testing.assert_allclose(sd[name][SETTLED:], their_sd, rtol=1e-3, err_msg=name)


def test_the_forecast_matches_statsmodels(series):
    model = named("structural", **EVERYTHING, **VALUES, ar_partials=PARTIALS)
    data = {"table": series, "inputs": ["price", "sale"]}
    outcome = answer(model, "kalman", data, forecast=AHEAD)
    ours = pd.DataFrame(outcome.tables["forecast"]).query("variable == 'y'")
    theirs = _rival_at(series).get_forecast(AHEAD, exog=series[["price", "sale"]].to_numpy()[ROWS:])
    tolerance = 4 * outcome.job.settings.tolerance  # it is made of draws
    assert (np.abs(ours["mean"] - theirs.predicted_mean) < tolerance * theirs.se_mean).all()
    np.testing.assert_allclose(ours["sd"], theirs.se_mean, rtol=tolerance)
    totals = ["level", "slope", "season_5", "season_17.5", "ar", "regression", "price", "sale"]
    assert outcome.job.model.scored == totals


@pytest.mark.slow
def test_the_maximum_matches_statsmodels(series):
    data = {"table": series, "inputs": ["price", "sale"]}
    table = answer(named("structural", **EVERYTHING), "mle", data).tables["parameters"]
    best = dict(zip(table["parameter"], table["mean"], strict=True))
    names = ["noise_var", "level_var", "slope_var", "season_var_0", "season_var_1", "ar_var"]
    first = best["ar_partials_0"]
    second = best["ar_partials_1"]
    ours = [*(best[name] for name in names), first * (1 - second), second]
    rival = _rival(series)
    theirs = rival.fit(_rival_at(series).params, disp=False, maxiter=200)
    assert rival.loglike(ours) > theirs.llf - 1e-3
    np.testing.assert_allclose(ours, theirs.params, rtol=0.05, atol=2e-3)


@pytest.mark.parametrize("order", range(1, 6))
def test_any_partials_start_from_their_stationary_law(order):
    partials = np.random.default_rng(order).uniform(-0.95, 0.95, order).tolist()
    model = make_model("structural", ar_order=order, ar_partials=partials, ar_var=2.0)
    matrix = model.transition_matrix[1:, 1:]
    cov = solve_discrete_lyapunov(matrix, model.transition_cov[1:, 1:])
    np.testing.assert_allclose(model.initial_cov[1:, 1:], cov, rtol=1e-7)
    assert np.abs(np.linalg.eigvals(matrix)).max() < 1
    assert matrix[0, -1] == partials[-1]


@pytest.mark.parametrize("period", [2, 6, 7])
def test_without_noise_all_the_harmonics_are_the_same_season_as_the_effects(period):
    data = _dataset(np.random.default_rng(0).random(40))
    effects = _smoothed(data, seasons=period, season_var=0)
    harmonics = _smoothed(data, seasons=period, season_var=0, harmonics=99)
    for ours, expected in zip(harmonics, effects, strict=True):
        np.testing.assert_allclose(ours["season"], expected["season"], atol=1e-5)


def test_a_whole_period_keeps_its_effects_and_a_shared_harmonic_goes_to_the_shorter_period():
    lags = ["level", "season", "season_lag1", "season_lag2"]
    assert make_model("structural", seasons=4).variables == lags
    assert make_model("structural", seasons=[4.0]).variables == lags
    model = make_model("structural", seasons=[168, 24], harmonics=[8, 2])
    assert model.scored == ["level", "season_168", "season_24"]
    assert "season_168_sin8" in model.variables and "season_168_sin7" not in model.variables


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"seasons": 1.5}, "model.seasons"),
        ({"seasons": [7, 7]}, "repeats"),
        ({"harmonics": 2}, "needs a period"),
        ({"seasons": [7, 30.5], "harmonics": [1]}, "one for each period"),
        ({"seasons": 7, "season_var": [1, 2]}, "one for each period"),
        ({"seasons": 8766, "harmonics": 1000}, "too many"),
        ({"ar_order": 2, "ar_partials": 0.5}, "each lag"),
        ({"ar_order": 1, "ar_partials": 1.0}, "less than 1"),
        ({"family": "binomial"}, "poisson"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, words):
    with pytest.raises(PisError, match=words):
        make_model("structural", **keys)


def test_a_price_has_its_coefficient():
    outcome = answer("structural", "mle", {"path": "regressor.csv", "inputs": ["price"]})
    assert outcome.last.loc["price", "mean"] == pytest.approx(-2.94, abs=0.005)
    assert not outcome.warnings


@pytest.mark.parametrize(
    ("y_offset", "x_unit", "x_offset"),
    [(0, 1e-9, 0), (0, 1e9, 0), (0, 1, 2020), (0, 1, -1e9), (1e9, 1, 0), (1e9, 1, 1e9)],
)
def test_a_coefficient_does_not_depend_on_units_or_offsets(y_offset, x_unit, x_offset):
    table = pd.read_csv(CASES / "regressor.csv")
    keys = {"slope": True, "seasons": 5.5}
    plain_mean, plain_sd = _smoothed(_dataset(table["sales"], x=table["price"]), **keys)
    mean, sd = _smoothed(_dataset(table["sales"] + y_offset, x=table["price"] * x_unit + x_offset), **keys)
    np.testing.assert_allclose(mean["x"] * x_unit, plain_mean["x"], rtol=1e-5)
    np.testing.assert_allclose(sd["x"] * x_unit, plain_sd["x"], rtol=1e-5)


def test_columns_keep_their_names_unless_a_state_has_them():
    names = ["level", "regression", "flag", "=1+1, <b>", "level (coefficient)"]
    inputs = np.random.default_rng(0).random((len(names), 20))
    model = make_model("structural").given(_dataset(np.arange(20), **dict(zip(names, inputs, strict=True))))
    renamed = ["level (coefficient)", "regression (coefficient)", "flag", "=1+1, <b>"]
    assert model.scored == ["level", "regression", *renamed, "level (coefficient) (coefficient)"]


@pytest.mark.parametrize(
    ("keys", "second", "words"),
    [
        ({}, lambda x, t: 0 * t, "b is constant"),
        ({}, lambda x, t: 0 * t + 0.1, "b is constant"),
        ({"slope": True}, lambda x, t: 2020 + t / 12, "b is a straight line"),
        ({"seasons": 4}, lambda x, t: t % 4 == 1, "b repeats with the seasons"),
        ({}, lambda x, t: 32 + 1.8 * x, "b follows from the inputs before it"),
        ({"seasons": 4}, lambda x, t: 2020 + t / 12, None),
    ],
)
def test_a_regressor_that_others_imitate_is_named(keys, second, words):
    y, x = np.random.default_rng(0).random((2, 40))
    data = _dataset(y, a=x, b=second(x, np.arange(40)))
    make_model("structural", **keys).given(data)
    assert [words in finding.text for finding in data.warnings] == ([True] if words else [])


def test_an_input_may_be_missing_only_where_the_observation_is():
    y, x = np.random.default_rng(0).random((2, 30))
    y[[0, 7]] = np.nan
    expected, _ = _smoothed(_dataset(y, x=x))
    x[[0, 7]] = np.nan
    mean, _ = _smoothed(_dataset(y, x=x))
    np.testing.assert_allclose(mean[["level", "x"]], expected[["level", "x"]], rtol=1e-9)
    assert np.isfinite(mean["regression"]).all()
    x[9] = np.nan
    with pytest.raises(PisError, match="x is missing at row 10"):
        _smoothed(_dataset(y, x=x))


@pytest.mark.parametrize(
    ("model", "vague"),
    [
        (named("structural", slope=True, ar_order=1), ["level", "slope"]),
        (named("structural", m0=1000, P0=1e4), []),
        (named("linear_gaussian", A=1, C=1, Q=1469, R=15099, P0=1e7), ["x1"]),
    ],
)
def test_a_vague_start_is_stored_and_stated(model, vague):
    results = pis.run(model, "kalman", data=nile(), replications=1, plots=False, out="run")
    assert json.loads((results.folder / "run.json").read_text())["vague_states"] == vague
    assert ("cannot compare models with different states" in str(results.info["notes"])) == bool(vague)


def test_a_widened_start_is_vague_and_a_simulations_is_not():
    assert make_job("linear_gaussian", "mle", data={"table": nile()}).vague_states == ["x1"]
    assert make_job("structural").vague_states == []


def test_each_season_learns_its_own_variance_unless_the_user_gives_them_one_prior():
    def learnt(**priors):
        job = make_job(named("structural", seasons=[4, 9.5], priors=priors), "learn", data={"table": nile()})
        return job.sampler.family(job.model).names

    assert learnt() == ["level_var", "noise_var", "season_var_0", "season_var_1"]
    assert learnt(season_var=["lognormal", 0, 1]) == ["level_var", "season_var", "noise_var"]
    assert learnt(season_var=None) == ["level_var", "noise_var"]


@pytest.mark.slow
def test_a_very_short_file_has_a_posterior_in_any_units():
    y = np.array([3.0, 5.0, 4.0, 6.5, 3.5, 5.0])
    model = named("structural", seasons=4)
    plain, small = (answer(model, "learn", y * unit).tables["parameters"] for unit in (1, 1e-9))
    assert (np.abs(small["mean"] * 1e18 - plain["mean"]) < 0.15 * plain["sd"]).all()
