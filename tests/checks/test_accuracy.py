"""States, predictions and forecasts are as accurate as is claimed, and the verdict names what it doubts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pis
from pis.checks.fit import judge_fit
from pis.checks.forecasts import Paths
from pis.checks.predictions import with_future
from pis.checks.reruns import Reruns
from pis.checks.verdict import Record, verdict
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Estimate
from pis.runner.replication import replicate
from pis.runner.stored_tally import from_stored, to_stored
from pis.runner.tally import Tally
from pis.samplers import effort
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.learning.learnt import Learnt
from pis.samplers.learning.states import states_over_draws
from pis.samplers.monte_carlo_error import Error, mixture_errors
from tests.helpers import answer, assert_mean, estimates, make_job, named

_WALK = named("linear_gaussian", A=1, C=1, Q=1, R=0.25, P0=1)


def _run(model, sampler, **keys):
    return pis.run(model, sampler, **{"plots": False, "out": False, "workers": 1} | keys)


def _walk(rows):
    return np.cumsum(np.random.default_rng(4).normal(0.3, 1, rows))


@dataclass
class Drift:
    drift: float = 0.0
    q: float = 1.0
    variables = ("x",)
    columns = ("y",)
    initial_mean = (0.0,)
    initial_cov = observation_matrix = transition_matrix = ((1.0,),)
    observation_cov = ((0.25,),)

    @property
    def transition_cov(self):
        return [[self.q]]

    @property
    def transition_offset(self):
        return [self.drift]


def _exact_drift_quantile(y, ahead, level):
    """Given q all is Gaussian, with the drift integrated out. q is summed over a grid that is even in its root."""
    steps = np.append(np.arange(len(y)) + 1, len(y) + ahead)
    laws = []
    for root in np.linspace(0.01, 5, 300):
        cov = 1 + np.outer(steps, steps) + root**2 * np.minimum.outer(steps, steps)
        of_data = cov[:-1, :-1] + 0.25 * np.eye(len(y))
        gain = np.linalg.solve(of_data, cov[-1, :-1])
        density = stats.multivariate_normal(cov=of_data).pdf(y)
        laws.append((density, gain @ y, np.sqrt(cov[-1, -1] - gain @ cov[-1, :-1])))
    weights, means, sds = np.array(laws).T
    return optimize.brentq(
        lambda x: np.average(stats.norm.cdf(x, means, sds), weights=weights) - level, -500, 500
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 8])
def test_far_quantiles_of_a_forecast_after_learning(seed):
    y = _walk(15)
    model = {"name": Drift(), "priors": {"drift": ["normal", 0, 1], "q": ["flat_root"]}}
    results = _run(model, "learn", data=y, forecast=60, seed=seed, quantiles=[0.01, 0.99])
    last = results.table("forecast").iloc[-2]
    for column, level in (("q01", 0.01), ("q99", 0.99)):
        assert abs(last[column] - _exact_drift_quantile(y, 60, level)) < 3 * 0.07 * last["sd"]
    assert "the Monte Carlo error of the forecast" in results.info["verdict"][0]


def test_the_measured_error_of_a_mixture_is_its_spread_over_repeats():
    rng = np.random.default_rng(0)
    levels = np.array([0.9])
    no_periods = np.zeros(1)
    # Each of the 400 steps is a repeat, with 50 runs of its own.
    means = rng.normal(size=(50, 400, 1))
    runs = [Estimate(mean, np.ones_like(mean), mean[..., None] + stats.norm.ppf(levels)) for mean in means]
    mixed = mix_estimates(runs, levels, no_periods)
    measured = np.sqrt(
        (mixture_errors(runs, mixed, levels, no_periods, np.zeros(50))[0] ** 2).mean(axis=(0, 1))
    )
    actual = np.array([mixed.mean.std(), mixed.quantiles.std()]) / np.sqrt(2)
    np.testing.assert_allclose(measured, actual, rtol=4 / np.sqrt(2 * 400))


@pytest.mark.slow
def test_the_error_that_weighted_draws_leave_is_their_spread_over_repeats():
    """The proposal is wider than the posterior, so the ESS would overstate the far quantile's error threefold."""
    rng = np.random.default_rng(0)
    levels = np.array([0.99])
    no_periods = np.zeros(1)
    measured = []
    quantiles = []
    for _ in range(60):
        points = rng.normal(0, 2, 400)
        weights = stats.norm.pdf(points) / stats.norm.pdf(points, 0, 2)
        chosen = Learnt(None, points[None], weights).evenly_chosen(1000, rng)
        sd = np.full((1, 1), 0.3)
        runs = [
            Estimate(x + 0 * sd, sd, x + sd[..., None] * stats.norm.ppf(levels)) for x in chosen.points[0]
        ]
        mixed = mix_estimates(runs, levels, no_periods)
        measured.append(mixture_errors(runs, mixed, levels, no_periods, chosen.draw_weights)[1, 0, 0, 1])
        quantiles.append(mixed.quantiles.item())
    assert np.mean(measured) == pytest.approx(np.std(quantiles) / np.hypot(1, 0.3), rel=4 / np.sqrt(2 * 60))


@pytest.mark.parametrize(("first_error", "is_pushed"), [(0.15, True), (0.09, False), (3.0, False)])
def test_work_goes_beyond_its_limit_only_to_spare_a_warning(first_error, is_pushed):
    first = effort.Effort(100, 0)
    costs = effort.Costs(effort._MOST_WORK / 100, 0, most_runs=1e6, most_particles=0)

    def attempt(tried):
        error = Error(first_error * np.sqrt(first.runs / tried.runs))
        return effort.Attempt(tried, Estimate(np.zeros((1, 1)), np.ones((1, 1))), error)

    final = effort.refined(attempt, first, costs, 0.05, adds_runs=True)
    assert (final.effort.runs > first.runs) == is_pushed
    assert (final.error.total <= 0.1) == (first_error < 1)


def test_evenly_chosen_points_are_unbiased_and_steadier_in_every_coordinate():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2, 3000)) * [[1e9], [1e-9]]
    weights = rng.exponential(size=3000)
    learnt = Learnt(None, points, weights)
    means = np.array([learnt.evenly_chosen(64, rng).points.mean(axis=1) for _ in range(200)])
    assert_mean(means, np.average(points, axis=1, weights=weights), slack=0)
    assert (means.std(axis=0) < 0.5 * points.std(axis=1) / np.sqrt(64)).all()


def test_more_particles_buy_better_predictions_and_forecasts():
    y = make_job(named("linear_gaussian", steps=40)).dataset(0).values
    exact = answer("linear_gaussian", "kalman", y, forecast=5).tables
    ours = answer("linear_gaussian", "bootstrap", y, forecast=5, particles=50_000, reference=False).tables
    assert np.abs(ours["predictions"]["pit"] - exact["predictions"]["pit"]).max() < 0.02
    for column in ("mean", "q05", "q95"):
        errors = (ours["forecast"][column] - exact["forecast"][column]) / exact["forecast"]["sd"]
        assert np.abs(errors).max() < 0.04


def test_a_forecast_of_few_particles_is_refined_to_the_tolerance():
    keys = {"forecast": 3, "quantiles": [0.01], "reference": False}
    exact = answer(_WALK, "kalman", _walk(10), **keys).tables["forecast"]
    ours = answer(_WALK, "bootstrap", _walk(10), particles=100, tolerance=0.01, **keys).tables["forecast"]
    assert np.abs((ours["q01"] - exact["q01"]) / exact["sd"]).max() < 4 * 0.01


@pytest.mark.slow
def test_a_forecast_beyond_the_limit_of_work_says_so_and_its_advice_helps(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_WORK", 2e6)
    keys = {"forecast": 3, "quantiles": [0.0005], "particles": 1000, "reference": False}
    monkeypatch.setattr(effort, "_BUILDING_A_MODEL", 200_000)
    finding = answer(_WALK, "bootstrap", _walk(10), **keys).warnings["rough_forecast"]
    assert (finding.about, finding.is_grave) == (About.FORECAST, True)
    assert "tolerance=0.01" in finding.way_out
    advised = answer(_WALK, "bootstrap", _walk(10), tolerance=0.01, **keys)
    assert not any(finding.doubts_sampling for finding in advised.warnings)


@pytest.mark.parametrize("sampler", ["kalman", "bootstrap"])
def test_paths_are_joint_over_the_steps(sampler):
    job = make_job(_WALK, sampler, data={"table": _walk(10)})
    longer, past = with_future(job.data, 4)
    reruns = Reruns(job.sampler, job.model, None, longer, job.context(0))
    first, *_, last = Paths(reruns, past, reruns.effort(1, 5000), 5000)
    changes = (last.observations - first.observations).ravel()
    assert_mean(changes**2, 3 * 1 + 2 * 0.25)


def _regression(rows=150):
    """A level, and a coefficient that has no noise."""
    rng = np.random.default_rng(0)
    regressor = rng.normal(size=rows)
    y = np.cumsum(rng.normal(size=rows)) + 0.5 * regressor + rng.normal(size=rows)
    rows_of_C = [[[1.0, value]] for value in regressor.tolist()]
    keys = {"A": [[1, 0], [0, 1]], "Q": [[1, 0], [0, 0]], "C": rows_of_C, "R": 1, "P0": 1, "steps": rows}
    return named("linear_gaussian", names=["level", "effect"], **keys), y


@pytest.mark.parametrize("sampler", ["bootstrap", "optimal", "auxiliary"])
def test_a_state_without_noise_that_collapses_is_named(sampler):
    model, y = _regression()
    finding = answer(model, sampler, y, particles=300, reference=False).warnings["noiseless"]
    assert finding.about is About.STATES
    assert "(effect)" in finding.message


def test_the_advised_jitter_keeps_such_a_state_alive():
    model, y = _regression()
    exact = answer(model, "kalman", y).last.loc["effect"]
    runs = estimates(make_job(model, named("bootstrap", regularize=1), particles=8000), y, 8)
    assert not any("noiseless" in run.warnings for run in runs)
    assert_mean([run.mean[-1, 1] for run in runs], exact["mean"])
    assert_mean([run.sd[-1, 1] for run in runs], exact["sd"])


@pytest.mark.parametrize(("rows", "start_variance"), [(20, 1e4), (150, 1)])
def test_jitter_among_too_few_particles_warns(rows, start_variance):
    model, y = _regression(rows)
    model |= {"P0": start_variance}
    ours = answer(model, named("bootstrap", regularize=1), y, particles=500, reference=False)
    assert "(effect)" in ours.warnings["noiseless"].message


def test_known_constants_and_noisy_states_are_not_called_noiseless():
    model, y = _regression()
    known = model | {"P0": [[1, 0], [0, 0]], "m0": [0, 0.5]}
    assert "noiseless" not in answer(known, "bootstrap", y, particles=10, reference=False).warnings


def _states_at_start(model, likelihood, y, **keys):
    """Over a posterior that lies at the configured values."""
    job = make_job(model, named("learn", likelihood=likelihood), data={"table": y}, **keys)
    likelihood = job.sampler.starting_likelihood(job.model.given(job.data), job.data, job.context(0))
    points = np.repeat(likelihood.family.start[:, None], 2000, axis=1)
    return states_over_draws(likelihood, points, np.ones(2000))


@pytest.mark.slow
def test_a_learner_keeps_a_state_without_noise_alive():
    model, y = _regression()
    exact = answer(model, "kalman", y).last.loc["effect"]
    priors = {"A": None, "Q": None, "R": ["lognormal", 0, 0.3]}
    ours = _states_at_start(model | {"priors": priors}, "bootstrap", y, particles=250)
    assert any("kept alive" in note for note in ours.notes)
    assert abs(ours.mean[-1, 1] - exact["mean"]) < 4 * 0.05 * exact["sd"]
    assert ours.sd[-1, 1] == pytest.approx(exact["sd"], rel=0.1)


@pytest.mark.slow
def test_a_crash_casts_doubt_on_that_day_s_states_alone(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_WORK", 1e7)
    y = make_job(named("volatility_persistent", steps=200)).dataset(0).values[:, 0]
    y[120] = 25 * y[100:120].std()
    priors = {"phi": None, "sigma": None}
    results = _run(named("volatility_persistent", priors=priors), "learn", data=pd.Series(y))
    assert "for the states, but no sign of trouble in the parameters" in results.info["verdict"][0]
    assert any("states at step 121" in line for line in results.warnings)


def _verdict(*doubted, fit_level="good", agreements=()):
    findings = [Finding(about, about, Gravity.GRAVE, "", f"Mend the {about}.") for about in doubted]
    parts = (About.PARAMETERS, About.STATES, About.FORECAST)
    return verdict(Record(findings, list(agreements), True, fit_level, "", "", "", False, parts))


def test_the_verdict_names_the_parts_that_it_doubts():
    sampling, _, step = _verdict(About.FORECAST)
    assert "trusted for the forecast, but no sign of trouble in the parameters and the states" in sampling
    assert step == "Next: Mend the forecast."
    sampling, _, step = _verdict(About.STATES, About.PARAMETERS)
    assert "for the parameters and the states, and so for the forecast" in sampling
    assert step == "Next: Mend the parameters."


def test_agreements_survive_a_resumption_and_may_be_absent():
    stored = to_stored(Tally(agreements=["two starts agree"]))
    assert _verdict(agreements=from_stored(stored).agreements)[0] == "Sampling: accurate: two starts agree."
    del stored["agreements"]
    assert from_stored(stored).agreements == []


def test_too_few_rows_are_not_said_to_fit():
    z = np.random.default_rng(0).standard_normal((15, 1))
    levels = [judge_fit(stats.norm.cdf(each), each, ["y"], False).level for each in (z, z[:14], 4 * z[:14])]
    assert levels == ["good", "untested", "bad"]
    assert "too few rows to tell" in _verdict(fit_level="untested")[1]


def test_a_forecast_that_overflows_says_where():
    job = make_job(_WALK | {"A": 1e20}, "bootstrap", data={"table": [0.0]}, forecast=30, reference=False)
    assert "the forecast overflowed" in replicate(job, 0).error


@pytest.mark.slow
def test_more_work_cures_the_states_after_a_crash(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_WORK", 1e6)
    model = named("volatility_persistent", priors={"phi": None, "sigma": None})
    y = np.resize([0.4, -0.4], 40)
    y[30] = 3.5
    assert (
        "step 31" in _states_at_start(model, "bootstrap", y, particles=250).warnings["states_collapse"].text
    )
    advised = _states_at_start(model, "bootstrap", y, particles=250, tolerance=0.01)
    assert not any(finding.doubts_sampling for finding in advised.warnings)
