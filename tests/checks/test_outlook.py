"""Forecasts in the file's own units, against answers found without any filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pis
from tests.helpers import answer, named

_A, _Q, _R = 0.8, 1.0, 0.5
_AUTOREGRESSION = named("linear_gaussian", A=_A, Q=_Q, C=1.0, R=_R, P0=_Q / (1 - _A**2))
_SUMMARIES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_RETURNS = ["log_returns_percent", "demean"]


def _prices(rows=30):
    returns = 0.7 + np.random.default_rng(1).normal(size=rows) * 1.5
    returns[-3:] += 3  # so that the last state matters
    dates = pd.bdate_range("2024-01-01", periods=rows, name="day")
    return pd.Series(50 * np.exp(returns.cumsum() / 100), dates, name="price")


def _future_given(y, steps):
    """The autoregression's next observations, by conditioning their joint Gaussian."""
    rows = np.arange(len(y) + steps)
    cov = _Q / (1 - _A**2) * _A ** np.abs(rows[:, None] - rows) + _R * np.eye(len(rows))
    past, future = slice(len(y)), slice(len(y), None)
    gain = np.linalg.solve(cov[past, past], cov[past, future]).T
    return gain @ y, cov[future, future] - gain @ cov[past, future]


def _law_of_prices(prices, steps):
    returns = 100 * np.diff(np.log(prices))
    mean, cov = _future_given(returns - returns.mean(), steps)
    sums = np.tri(steps) / 100
    sds = np.sqrt(np.diag(sums @ cov @ sums.T))
    return stats.lognorm(sds, scale=prices.iloc[-1] * np.exp(sums @ (mean + returns.mean())))


def _outcome(model, sampler, table, transform, steps, **keys):
    data = {"table": table, "transform": transform}
    return answer(model, sampler, data, forecast=steps, reference=False, replications=1, **keys)


def _outlook(*arguments, **keys):
    return pd.DataFrame(_outcome(*arguments, **keys).tables["outlook"])


def _worst_error(outlook, law):
    """In the law's sds."""
    errors = [outlook[name] - law.ppf(level) for name, level in _SUMMARIES.items()]
    return np.abs(np.array([*errors, outlook["mean"] - law.mean()]) / law.std()).max()


@pytest.mark.parametrize("quantiles", [[], [0.01, 0.5]])
def test_logs_give_the_lognormal_whatever_the_quantiles(quantiles):
    sales = _prices() ** 8 / 1e12
    outcome = _outcome(_AUTOREGRESSION, "kalman", sales, ["log", "demean"], 4, quantiles=quantiles)
    logs = np.log(sales.to_numpy())
    mean, cov = _future_given(logs - logs.mean(), 4)
    law = stats.lognorm(np.sqrt(np.diag(cov)), scale=np.exp(mean + logs.mean()))
    outlook = pd.DataFrame(outcome.tables["outlook"])
    assert list(outlook) == ["step", "label", "column", "median", "mean", "q05", "q95"]
    for name, level in _SUMMARIES.items():
        np.testing.assert_allclose(outlook[name], law.ppf(level), rtol=1e-9)
    assert _worst_error(outlook, law) < 0.02  # four errors of a mean of 45,000 draws
    assert outlook["label"].tolist() == ["2024-02-12", "2024-02-13", "2024-02-14", "2024-02-15"]
    assert list(outcome.tables["forecast"])[4:] == [*(["q01", "q50"] if quantiles else []), "label"]
    assert list(outcome.tables["predictions"])[-2:] == ["pit", "label"]


@pytest.mark.parametrize(
    "sampler", ["kalman", "ekf", "ukf", "bootstrap", "twisted", pytest.param("eis", marks=pytest.mark.slow)]
)
def test_a_price_is_the_sum_of_joint_paths_of_its_returns(sampler):
    outlook = _outlook(_AUTOREGRESSION, sampler, _prices(), _RETURNS, 6, particles=4000)
    within = 0.04 if sampler in ("kalman", "ekf", "ukf") else 0.1  # four errors of a far quantile
    assert _worst_error(outlook, _law_of_prices(_prices(), 6)) < within


@pytest.mark.parametrize("sampler", ["imm", "rbpf", "rbpf_lookahead"])
@pytest.mark.slow
def test_paths_go_on_from_the_last_mode(sampler):
    """Returns that show their mode all but exactly, so that their sum is a mixture over its later sequences."""
    keys = {"names": ["drift"], "A": 0.0, "B": [[-4], [4]], "Q": 0.25, "R": 0.25, "transitions": 0.8}
    prices = pd.Series(50 * np.exp(np.cumsum([0, -4, -4, -4, 4, 4]) / 100))
    outlook = _outlook(named("maneuvering_target", **keys), sampler, prices, _RETURNS[:1], 2, particles=2000)
    sums = 100 * np.log(outlook.iloc[-1][list(_SUMMARIES)].to_numpy(float) / prices.iloc[-1])
    shares = stats.norm.cdf(sums[:, None], [8, 0, -8]) @ [0.8 * 0.8, 0.8 * 0.2 + 0.2 * 0.2, 0.2 * 0.8]
    np.testing.assert_allclose(shares, list(_SUMMARIES.values()), atol=0.01)


def test_leverage_skews_a_price():
    keys = {"nu": 0.0, "phi": 0.95, "sigma": 0.4, "beta": 1.0, "leverage": -0.9}
    prices = _prices()
    outcome = _outcome(named("stochastic_volatility", **keys), "bootstrap", prices, _RETURNS[:1], 20)
    last = pd.DataFrame(outcome.tables["outlook"]).iloc[-1]
    fall, rise = np.abs(np.log(last[["q05", "q95"]].to_numpy(float) / last["median"]))
    assert fall > 1.3 * rise
    assert any("prefer the median" in note for note in outcome.notes)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["learn", "mle", "pmmh"])
def test_a_price_is_mixed_over_the_learnt_parameters(sampler):
    """Independent returns whose sd has a flat prior sum to a Student-t."""
    priors = {"A": None, "Q": None, "R": ["flat_root"]}
    model = named("linear_gaussian", A=0.0, Q=1e-8, C=1.0, P0=1e-8, priors=priors)
    prices = _prices(9)
    returns = 100 * np.diff(np.log(prices))
    freedom = len(returns) - 1
    law = stats.t(freedom, scale=np.sqrt(4 * (returns @ returns) / freedom))
    if sampler == "mle":
        law = stats.norm(scale=np.sqrt(4 * np.mean(returns**2)))
    last = _outlook(model, sampler, prices, _RETURNS[:1], 4).iloc[-1]
    sums = 100 * np.log(last[list(_SUMMARIES)].to_numpy(float) / prices.iloc[-1])
    np.testing.assert_allclose(sums, law.ppf(list(_SUMMARIES.values())), atol=0.1 * law.std())


@pytest.mark.slow
def test_a_twist_from_the_model_alone_starts_paths_too():
    """With so many degrees of freedom, the Kalman filter has the answer."""
    keys = {"seasons": 4, "level_var": 0.1, "season_var": 0.01}
    exact = _outlook(named("structural", **keys), "kalman", _prices(), _RETURNS, 5)
    model = named("structural", family="student_t", degrees_of_freedom=1e4, **keys)
    ours = _outlook(model, "twisted", _prices(), _RETURNS, 5, particles=4000)
    sds = (exact["q95"] - exact["q05"]) / 3.29
    assert (ours[list(_SUMMARIES)] - exact[list(_SUMMARIES)]).div(sds, axis=0).abs().max(axis=None) < 0.15


def test_a_mean_that_a_few_draws_decide_is_left_empty():
    model = named("structural", level_var=1.0, noise_var=0.01)
    outcome = _outcome(model, "kalman", _prices(), ["log"], 12)
    outlook = pd.DataFrame(outcome.tables["outlook"])
    assert outlook["mean"].notna().iloc[[0, -1]].tolist() == [True, False]
    assert np.isfinite(outlook[list(_SUMMARIES)]).all(axis=None)
    assert "Use the median" in outcome.warnings["outlook_mean"].text


def test_counts_get_whole_quantiles_and_keep_a_small_mean():
    model = named("structural", family="poisson", level_var=1e-4, m0=-4.0, P0=0.01)
    outlook = _outlook(model, "bootstrap", np.r_[np.zeros(29), 1], [], 2)
    assert not outlook[list(_SUMMARIES)].any(axis=None)
    np.testing.assert_allclose(outlook["mean"], np.exp(-4), rtol=0.5)


@pytest.mark.parametrize("sampler", ["kalman", "bootstrap"])
def test_a_price_moves_on_through_the_files_empty_last_rows(sampler):
    prices = _prices()
    law = _law_of_prices(prices.iloc[:-3], 5)
    prices.iloc[-3:] = np.nan
    outcome = _outcome(_AUTOREGRESSION, sampler, prices, _RETURNS, 2)
    for name, level in _SUMMARIES.items():
        errors = (outcome.tables["outlook"][name] - law.ppf(level)[3:]) / law.std()[3:]
        assert np.abs(errors).max() < 0.1
    assert "stale_price" not in outcome.warnings


def test_a_price_that_is_older_than_the_others_is_told():
    prices = pd.DataFrame({"a": _prices(), "b": 2 * _prices()})
    prices.iloc[-2:, 1] = np.nan
    model = named("linear_gaussian", A=np.zeros((2, 2)).tolist())
    assert "2 row(s) old" in _outcome(model, "kalman", prices, _RETURNS, 1).warnings["stale_price"].message


def test_with_inputs_the_future_is_the_files_last_rows():
    table = pd.DataFrame({"sales": [5, 6, 5.5, np.nan, np.nan], "u": [0, 0, 0, 1, 2.0]}, list("abcde"))
    model = named("linear_gaussian", A=0.0, Q=1e-9, D=[[1.0]], R=1e-4, P0=1e-9)
    data = {"table": table, "inputs": ["u"], "transform": ["log_returns_percent"]}
    outlook = answer(model, "kalman", data, forecast=2).tables["outlook"]
    assert list(outlook["label"]) == ["d", "e"]
    np.testing.assert_allclose(outlook["median"], 5.5 * np.exp([0.01, 0.03]), rtol=1e-5)


def test_absent_rows_count_under_a_transform():
    whole = _prices().asfreq("B")
    whole.iloc[[10, 27]] = np.nan
    model = named("structural", seasons=5)
    ours, exact = (_outcome(model, "kalman", table, ["log"], 2).tables for table in (whole.dropna(), whole))
    np.testing.assert_allclose(ours["outlook"]["median"], exact["outlook"]["median"])
    assert list(ours["outlook"]["step"]) == [29, 30]
    assert list(ours["untransformed"]["step"]) == list(range(1, 29))
    np.testing.assert_array_equal(ours["untransformed"]["value"], whole.dropna())


def test_a_track_is_forecast_in_degrees():
    fixes = pd.DataFrame({"t": np.arange(30), "lon": 10 + 1e-4 * np.arange(30), "lat": 50.0})
    outlook = _outlook(named("gps_track", P0=100), "imm", fixes, ["latlon_to_metres"], 1)
    medians = dict(zip(outlook["column"], outlook["median"], strict=True))
    assert medians == pytest.approx({"lon": 10.003, "lat": 50}, abs=2e-5)


@pytest.mark.slow
def test_a_static_models_continuation_is_undone():
    logs = np.cos(2 * np.pi * 0.1 * np.arange(1, 66))
    noisy = np.exp(logs[:60] + 0.02 * np.random.default_rng(0).normal(size=60))
    outlook = _outlook(named("sinusoids", real=True, count=1), None, noisy, ["log"], 5)
    np.testing.assert_allclose(outlook[["median", "mean"]].T, [np.exp(logs[60:])] * 2, rtol=0.04)


def test_components_are_smoothed_unasked():
    model = named("structural", seasons=5)
    unasked, asked = (answer(model, "kalman", _prices(), **keys) for keys in ({}, {"smoother": "ffbs"}))
    for column in ("mean", "sd", "q95"):
        np.testing.assert_allclose(unasked.tables["smoothed"][column], asked.tables["smoothed"][column])


@pytest.mark.slow
def test_the_twisted_filter_smooths_components_unasked():
    keys = {"seasons": 5, "level_var": 1.0, "season_var": 0.01}
    exact = answer(named("structural", **keys), "kalman", _prices()).tables["smoothed"]
    model = named("structural", family="student_t", degrees_of_freedom=1e4, **keys)
    ours = answer(model, "twisted", _prices(), reference=False).tables["smoothed"]
    assert np.abs((ours["mean"] - exact["mean"]) / exact["sd"]).max() < 0.2


def test_the_report_leads_with_a_dated_outlook_and_text_stays_text():
    name = "=<b>$x^$"
    data = {"table": _prices().rename(name), "transform": ["log"]}
    model = named("structural", level_var=1e-3, noise_var=1e-4)
    results = pis.run(model, "kalman", data=data, forecast=3, out="run", plots=False)
    text = repr(results)
    assert text.index("Outlook") < text.index("2024-02-14") < text.index("At the last row")
    assert f"log({name})" in text
    assert f",'{name}," in (results.folder / "outlook.csv").read_text()
    assert set(pis.load("run").table("outlook")["column"]) == {name}
    page = (results.folder / "report.html").read_text()
    assert name not in page
    assert page.index("<h2>") == page.index("<h2>Outlook")

    plots = results.plots()
    axis = plots["forecast"].axes[0]
    np.testing.assert_allclose(axis.lines[0].get_ydata(), _prices())
    ticks = dict(zip((tick.get_text() for tick in axis.get_xticklabels()), axis.get_xticks(), strict=True))
    assert ticks["Feb"] == 24  # the first of February is that weekday of the year
    assert [axis.get_ylabel() for axis in plots["components"].axes] == [f"log({name})", "level"]


def test_a_volatility_model_shows_the_sd_of_its_returns():
    model = named("stochastic_volatility", nu=0.0, sigma=1e-3, beta=3.0)
    data = {"table": _prices(), "transform": _RETURNS}
    results = pis.run(model, "bootstrap", data=data, forecast=2, reference=False, replications=1)
    assert "sd of a return" in repr(results)
    _, past, ahead = results.plots()["volatility"].axes[0].lines
    np.testing.assert_allclose(np.append(past.get_ydata(), ahead.get_ydata()), 3, rtol=0.1)
