"""Backtests, against answers found without any filter, and against later rows that must change nothing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pis
from pis.checks.backtest.scores import summarised
from tests.helpers import CASES, ROOT, answer, make_job, named

_A, _Q, _R = 0.8, 1.0, 0.5
_AUTOREGRESSION = named("linear_gaussian", A=_A, Q=_Q, C=1.0, R=_R, P0=_Q / (1 - _A**2))
_PREDICTED = ["mean", "q05", "q95"]


def _state_cov(rows):
    steps = np.arange(rows)
    return _Q / (1 - _A**2) * _A ** np.abs(steps[:, None] - steps)


def _series(rows=60, seed=0, noise_sds=_R**0.5):
    rng = np.random.default_rng(seed)
    return np.linalg.cholesky(_state_cov(rows)) @ rng.normal(size=rows) + noise_sds * rng.normal(size=rows)


def _law_given(y, origin, weights):
    """Of a weighted sum of the rows from the origin on, given the observed ones before it."""
    cov = _state_cov(origin + len(weights)) + _R * np.eye(origin + len(weights))
    past = np.flatnonzero(~np.isnan(y[:origin]))
    across = cov[past, origin:] @ weights
    gain = np.linalg.solve(cov[np.ix_(past, past)], across)
    return stats.norm(gain @ y[past], np.sqrt(weights @ cov[origin:, origin:] @ weights - gain @ across))


def _laws(y, table):
    lines = zip(table["step"], table["horizon"], strict=True)
    laws = [_law_given(y, step - horizon, np.eye(horizon)[-1]) for step, horizon in lines]
    return stats.norm([law.mean() for law in laws], [law.std() for law in laws])


def _normal_crps(law, y):
    z = (y - law.mean()) / law.std()
    return law.std() * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def _backtest(model, sampler, data, rows, **keys):
    outcome = answer(model, sampler, data, backtest=rows, reference=False, replications=1, **keys)
    return pd.DataFrame(outcome.tables["backtest"]), outcome


def _assert_follows(table, law, tolerance):
    expected = np.array([law.mean(), law.ppf(0.05), law.ppf(0.95)])
    assert np.abs((table[_PREDICTED].to_numpy().T - expected) / law.std()).max() < tolerance


def test_the_kalman_filter_is_exact_at_every_horizon():
    y = _series()
    y[52] = np.nan
    table, outcome = _backtest(_AUTOREGRESSION, "kalman", y, 12, forecast=3)
    assert ",".join(table) == "step,label,horizon,column,observed,mean,q05,q95,log_score,crps"
    assert table.query("horizon == 1")["step"].tolist() == [49, 50, 51, 52, *range(54, 61)]
    assert table.query("horizon == 3")["step"].min() == 51
    law = _laws(y, table)
    _assert_follows(table, law, 1e-4)
    np.testing.assert_allclose(table["log_score"], law.logpdf(table["observed"]))
    np.testing.assert_allclose(table["crps"], _normal_crps(law, table["observed"]), rtol=1e-3)
    first = table.query("horizon == 1")
    assert outcome.metrics["log_score"] == pytest.approx(first["log_score"].mean())
    assert outcome.metrics["crps"] == pytest.approx(first["crps"].mean())
    assert (
        outcome.metrics["backtest_coverage"] == first["observed"].between(first["q05"], first["q95"]).mean()
    )


@pytest.mark.parametrize("sampler", ["bootstrap", "auxiliary", "twisted", "ukf"])
@pytest.mark.slow
def test_other_filters_agree_with_the_exact_laws(sampler):
    y = _series(40)
    table, outcome = _backtest(_AUTOREGRESSION, sampler, y, 10, forecast=2)
    law = _laws(y, table)
    _assert_follows(table, law, 0.15)  # 4.5 standard errors of a 5% quantile of 4000 draws
    gaps = (table["log_score"] - law.logpdf(table["observed"])).groupby(table["horizon"]).sum()
    assert abs(gaps[1]) < 1e-9 + 4 * 10 * outcome.metrics.get("log_score_error", 0.0) < 0.6
    assert abs(gaps[2]) < 0.4


def test_a_rows_score_is_joint_and_shared_among_its_cells():
    model = _AUTOREGRESSION | {"C": [[1.0], [0.5]], "R": [[0.5, 0.2], [0.2, 1.0]]}
    y = np.column_stack([_series(20), _series(20, seed=1)])
    y[17, 0] = np.nan
    table, outcome = _backtest(model, "kalman", y, 5, forecast=2)
    cov = np.kron(_state_cov(20), [[1, 0.5], [0.5, 0.25]]) + np.kron(np.eye(20), model["R"])

    def log_density(rows):
        cells = [cell for row in rows for cell in (2 * row, 2 * row + 1) if cell != 34]
        return stats.multivariate_normal(cov=cov[np.ix_(cells, cells)]).logpdf(y.ravel()[cells])

    by_row = table.groupby(["horizon", "step"])["log_score"].sum()
    assert by_row[1].sum() == pytest.approx(log_density(range(20)) - log_density(range(15)))
    assert by_row[1].mean() == pytest.approx(outcome.metrics["log_score"])
    assert by_row[2][18] == pytest.approx(log_density([*range(16), 17]) - log_density(range(16)))


def test_logs_are_scored_in_the_files_units_about_the_earlier_mean():
    logs = 0.3 * _series() + 4
    data = {"table": np.exp(logs), "transform": ["log", "demean"]}
    table, _ = _backtest(_AUTOREGRESSION, "kalman", data, 10, forecast=2)
    of_logs = _laws(logs - logs[:50].mean(), table)
    law = stats.lognorm(of_logs.std(), scale=np.exp(of_logs.mean() + logs[:50].mean()))
    _assert_follows(table, law, 0.01)
    np.testing.assert_allclose(table["log_score"], law.logpdf(table["observed"]))


def test_prices_are_predicted_from_the_sum_of_their_returns():
    returns = _series(30)
    prices = 50 * np.exp(np.cumsum([0, *returns]) / 100)
    data = {"table": prices, "transform": ["log_returns_percent"]}
    table, _ = _backtest(_AUTOREGRESSION, "kalman", data, 6, forecast=3)
    origins = (table["step"] - table["horizon"]).to_numpy()
    sums = [
        _law_given(returns, origin, np.ones(h) / 100)
        for origin, h in zip(origins, table["horizon"], strict=True)
    ]
    law = stats.lognorm([s.std() for s in sums], scale=prices[origins] * np.exp([s.mean() for s in sums]))
    _assert_follows(table, law, 0.15)
    exact = np.where(table["horizon"] == 1, law.logpdf(table["observed"]), np.nan)
    np.testing.assert_allclose(table["log_score"], exact)


def _log_evidence_over_noise(y):
    """Under a lognormal prior on R, by quadrature."""
    log_noises = np.linspace(-8, 8, 2001)
    values, vectors = np.linalg.eigh(_state_cov(len(y)))
    variances = values + np.exp(log_noises)[:, None]
    log_likelihoods = stats.norm(0, np.sqrt(variances)).logpdf(y @ vectors).sum(axis=1)
    return logsumexp(log_likelihoods + stats.norm(0, 1.5).logpdf(log_noises))


def _learning_noise():
    priors = dict.fromkeys(make_job("linear_gaussian", "learn").config["model"]["priors"])
    return _AUTOREGRESSION | {"priors": priors | {"R": ["lognormal", 0, 1.5]}}


@pytest.mark.parametrize(
    "later_sd",
    [
        0.7,
        pytest.param(2.5, marks=pytest.mark.slow),
        pytest.param(10.0, marks=pytest.mark.slow),
        pytest.param(0.1, marks=pytest.mark.slow),
    ],
)
def test_the_total_score_is_the_difference_of_exact_evidences(later_sd):
    y = _series(120, noise_sds=np.repeat([0.7, later_sd], [80, 40]))
    table, outcome = _backtest(_learning_noise(), "learn", y, 80)
    gap = table["log_score"].sum() - (_log_evidence_over_noise(y) - _log_evidence_over_noise(y[:40]))
    assert abs(gap) < min(0.3, 4 * 80 * outcome.metrics["log_score_error"])
    assert later_sd < 1 or "learnt once" not in str(outcome.notes)


@pytest.mark.slow
def test_so_it_is_under_a_particle_filter():
    y = 0.7 * np.random.default_rng(0).normal(size=120) * np.repeat([1, 2], [80, 40])
    priors = {"phi": None, "sigma": None, "beta": ["lognormal", 0, 1]}
    model = named("stochastic_volatility", nu=0.0, phi=0.0, sigma=0.3, priors=priors)
    table, outcome = _backtest(model, "learn", y, 80)
    log_betas = np.linspace(-2, 2, 401)
    states, weights = np.polynomial.hermite_e.hermegauss(40)  # with phi at zero, the rows are independent
    sds = np.exp(log_betas[:, None, None] + 0.3 * states / 2)
    by_row = np.log(stats.norm(0, sds).pdf(y[:, None]) @ weights / weights.sum())
    log_evidences = logsumexp(by_row.cumsum(axis=1) + stats.norm.logpdf(log_betas)[:, None], axis=0)
    assert table["log_score"].sum() == pytest.approx(log_evidences[-1] - log_evidences[39], abs=0.3)
    assert "learnt once" not in str(outcome.notes)


@pytest.mark.slow
def test_learning_again_sees_no_later_row_and_needs_no_workers():
    y = _series(50, noise_sds=np.repeat([0.7, 4], [35, 15]))
    changed = np.append(y[:45], 3 * y[45:])
    here, there = (
        pis.run(_learning_noise(), "learn", data=rows, backtest=20, workers=workers)
        for rows, workers in ((y, 1), (changed, 2))
    )
    assert "learnt once" not in str(here.info["notes"])
    assert here.table("backtest")[:15].equals(there.table("backtest")[:15])


@dataclass
class _Bounded:
    """Seen in uniform noise, so that a far row rules out a narrow width altogether."""

    width: float

    def sample_initial(self, n, rng):
        return np.zeros((n, 1))

    def sample_transition(self, x, t, rng):
        return x

    def log_likelihood(self, y, x, t):
        return np.full(len(x), -np.log(2 * self.width) if abs(y[0]) < self.width else -np.inf)


@pytest.mark.slow
def test_draws_that_a_row_rules_out_still_serve_the_rows_before():
    y = np.array([0.5, -0.9, 0.2, 0.7, 0.1, 1.0, -0.3, 1.1])
    model = {"name": _Bounded(2.0), "priors": {"width": ["uniform", 0, 3]}}
    table, outcome = _backtest(model, "learn", y, 4, particles=4)
    rows = np.arange(4, 9)
    least_widths = np.maximum.accumulate(np.abs(y))[3:]
    evidences = (least_widths ** (1.0 - rows) - 3.0 ** (1.0 - rows)) / (rows - 1) / 2.0**rows
    np.testing.assert_allclose(table["log_score"], np.diff(np.log(evidences)), atol=0.1)
    assert table["crps"].isna().all()
    assert outcome.warnings["backtest_unpredicted"].way_out == "Give it sample_observation."


@pytest.mark.slow
def test_mle_is_fitted_anew_at_the_stated_spacing():
    y = _series(50)
    table, outcome = _backtest(_learning_noise(), named("mle", starts=1), y, 20)
    assert "fitted anew every 2 step(s)" in str(outcome.notes)
    noise = answer(_learning_noise(), named("mle", starts=1), y[:44]).metrics["mean_R"]
    at_that_noise, _ = _backtest(_AUTOREGRESSION | {"R": noise}, "kalman", y, 20)
    is_same = np.isclose(table["log_score"], at_that_noise["log_score"], rtol=0, atol=1e-6)
    assert table["step"][is_same].tolist() == [45, 46]


def _sales(rows=40):
    rng = np.random.default_rng(2)
    price = rng.normal(size=rows)
    signal = 2.5 + 0.1 * rng.normal(size=rows).cumsum() + 0.3 * price + 0.3 * (np.arange(rows) % 4 == 0)
    return pd.DataFrame({"sales": 1.0 + rng.poisson(np.exp(signal)), "price": price})


def _slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


_RETURNS = {"columns": ["sales"], "transform": ["log_returns_percent", "demean"]}
_WITH_PRICE = {"inputs": ["price"]}
_COUNTS = named("structural", family="poisson", level_var=0.01)


@pytest.mark.parametrize(
    ("model", "sampler", "reading", "keys"),
    [
        (named("structural", seasons=4), "kalman", _WITH_PRICE | {"transform": ["log", "demean"]}, {}),
        (
            named("stochastic_volatility", beta=30, leverage=-0.5),
            "bootstrap",
            _RETURNS,
            {"particles": "auto"},
        ),
        _slow("structural", "learn", _WITH_PRICE, {}),
        _slow("linear_gaussian", "mle", {"columns": ["sales"]}, {}),
        _slow("stochastic_volatility", "learn", _RETURNS, {}),
        _slow(_COUNTS | {"seasons": 4}, "twisted", _WITH_PRICE, {}),
        _slow(_COUNTS, named("mle", starts=1), {"columns": ["sales"]}, {}),
    ],
)
def test_a_later_row_changes_no_earlier_prediction(model, sampler, reading, keys):
    changed = _sales()
    changed.loc[35, "sales"] *= 2
    changed.loc[37] = [np.nan, 0.0]
    changed.loc[38, "price"] = 4.0
    keys = keys if "inputs" in reading else keys | {"forecast": 2}
    before, after = (
        _backtest(model, sampler, reading | {"table": table}, 10, **keys)[0] for table in (_sales(), changed)
    )
    step = 35 if reading is _RETURNS else 36
    pd.testing.assert_frame_equal(
        before.query(f"step < {step}"), after.query(f"step < {step}"), check_exact=True
    )
    made_earlier = f"step - horizon < {step}"
    assert before.query(made_earlier)[_PREDICTED].equals(after.query(made_earlier)[_PREDICTED])
    assert before["mean"].iloc[-1] != after["mean"].iloc[-1]


def test_paths_carry_their_own_returns_into_the_leverage():
    y = np.array([0.1, -0.2, 0.1, 0.3, -6.0, 0.2])
    model = named("stochastic_volatility", nu=0.0, sigma=0.5, leverage=-0.9)
    seen, unseen = (_backtest(model, "bootstrap", rows, 2, forecast=2)[0] for rows in (y, y.clip(-1)))
    assert seen["horizon"].tolist() == [1, 1, 2]
    assert seen["q95"][1] > 1.5 * unseen["q95"][1]
    assert seen["q95"][2] == unseen["q95"][2]


def test_the_naive_forecast_is_seasonal_and_absent_rows_are_not_counted():
    days = pd.date_range("2024-01-01", periods=50, name="day")
    y = pd.Series(_series(50) + 3 * (days.day_of_week == 5), days, name="y")
    table, outcome = _backtest(named("structural", seasons=7), "kalman", y.drop(days[45]), 6)
    assert table["step"].tolist() == [44, 45, 46, 47, 48, 49]
    assert table["label"].tolist() == [f"{day:%Y-%m-%d}" for day in days[[43, 44, 46, 47, 48, 49]]]
    changes = y.mask(days == days[45]).diff(7)
    law = stats.norm(0, np.sqrt((changes**2).expanding().mean().shift()[43:]))
    assert outcome.metrics["naive_log_score"] == pytest.approx(np.nanmean(law.logpdf(changes[43:])))
    assert outcome.metrics["naive_crps"] == pytest.approx(np.nanmean(_normal_crps(law, changes[43:])))


def _grid_log_increments(counts, level_var, start_var):
    levels = np.linspace(-6, 8, 1401)
    moves = stats.norm(levels, level_var**0.5).pdf(levels[:, None]) * (levels[1] - levels[0])
    law = stats.norm(2, start_var**0.5).pdf(levels)
    law /= law.sum()
    increments = []
    for count in counts:
        law = moves @ law * stats.poisson(np.exp(levels)).pmf(count)
        increments.append(np.log(law.sum()))
        law /= law.sum()
    return np.array(increments)


@pytest.mark.slow
def test_counts_under_a_vague_start_are_scored_without_looking_ahead():
    counts = _sales()["sales"].to_numpy()
    table, outcome = _backtest(_COUNTS | {"m0": 2.0, "P0": 1e4}, "twisted", counts, 15)
    assert "by the twisted filter" in str(outcome.notes)
    np.testing.assert_allclose(table["log_score"], _grid_log_increments(counts, 0.01, 1e4)[25:], atol=0.15)
    assert not (table[["q05", "q95"]] % 1).any(axis=None)
    sds = np.sqrt(np.cumsum(np.diff(counts) ** 2) / np.arange(1, 40))[23:-1]
    naive = stats.norm(counts[24:-1], sds)
    expected = np.log(naive.cdf(counts[25:] + 0.5) - naive.cdf(counts[25:] - 0.5)).mean()
    assert outcome.metrics["naive_log_score"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["imm", "rbpf", "rbpf_lookahead"])
def test_switching_models_score_as_their_own_evidence(sampler):
    y = make_job("maneuvering_target").dataset(0).values[:40]
    table, outcome = _backtest("maneuvering_target", sampler, y, 10)
    earlier, whole = (answer("maneuvering_target", "imm", rows, reference=False) for rows in (y[:30], y))
    expected = whole.metrics["log_evidence"] - earlier.metrics["log_evidence"]
    assert table["log_score"].sum() == pytest.approx(expected, abs=1e-6 if sampler == "imm" else 1)
    assert outcome.metrics["backtest_coverage"] > 0.7


@pytest.mark.slow
def test_an_own_model_is_calibrated_on_its_simulated_data():
    model = named(str(ROOT / "experiments/own_model/population.yaml"), steps=30)
    summary = pis.run(model, backtest=15, replications=12, reference=False, out=False, workers=1).summary
    coverage, error = summary.loc["backtest_coverage"]
    assert abs(coverage - 0.9) < 0.03 + 3 * error  # a band of counts holds a little more
    assert summary.loc["crps", "value"] < summary.loc["naive_crps", "value"]


def test_a_row_that_the_particles_cannot_follow_is_warned_of():
    y = _series(30)
    y[25] += 12
    _, outcome = _backtest(_AUTOREGRESSION, "bootstrap", y, 8)
    assert "step 26" in outcome.warnings["backtest_collapse"].message
    assert "backtest_rough" in outcome.warnings


def test_an_input_that_first_changes_in_the_backtest_is_warned_of():
    table = pd.DataFrame({"y": _series(30), "law": np.arange(30) >= 26}, dtype=float)
    _, outcome = _backtest("structural", "kalman", {"table": table, "inputs": ["law"]}, 8)
    assert "predictions of step 27 rest on the vague start" in outcome.warnings["backtest_vague"].message


def test_the_crps_of_weighted_draws_is_its_definition():
    rng = np.random.default_rng(0)
    draws = rng.poisson(3, 50).astype(float)
    weights = rng.dirichlet(np.ones(50))
    expected = weights @ np.abs(draws - 4) - weights @ np.abs(draws[:, None] - draws) @ weights / 2
    assert summarised(draws, weights, 4.0)[2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "data", "rows", "message"),
    [
        ("structural", {"table": _series(20)}, 19, "Use backtest=18 at most"),
        ("structural", {"table": np.append(_series(20), [np.nan] * 3)}, 2, "Use backtest=4 or more"),
        ("structural", {"table": _series(20)}, -1, "backtest"),
        ("sinusoids", {}, 5, "backtest needs a series"),
        (
            "structural",
            {"table": _sales().abs(), "errors": ["price"], "transform": ["log"]},
            5,
            "would have seen",
        ),
    ],
)
def test_what_cannot_be_backtested_is_refused(model, data, rows, message):
    with pytest.raises(pis.PisError, match=message):
        make_job(model, data=data, backtest=rows)


@pytest.mark.slow
def test_the_command_shows_the_scores_and_draws_them(cli):
    path = CASES / "seasonal_or_not.csv"
    status, out, _ = cli(f"model=structural model.seasons=12 data.path={path} backtest=12 forecast=3 out=run")
    assert status == 0 and "naive_crps" in out and "the value 12 steps before" in out
    assert 'alt="backtest"' in (pis.load("run").folder / "report.html").read_text()


def test_the_units_of_a_regressor_that_starts_late_change_nothing():
    is_on = np.arange(30) >= 22
    tables = []
    for unit in (1.0, 1e-4, 1e9):
        table = pd.DataFrame({"y": _series(30) + 20 * is_on, "law": unit * is_on})
        outcome = answer("structural", "kalman", {"table": table, "inputs": ["law"]}, backtest=12)
        assert "backtest_vague" in outcome.warnings
        tables.append(outcome.tables["backtest"]["log_score"])
    np.testing.assert_allclose(tables[1:], [tables[0]] * 2, atol=1e-6)
