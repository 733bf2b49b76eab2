"""The learners' audit: its exact answers against closed forms, and its judge against planted faults."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.learner_audit.__main__ import planned, records_of
from experiments.learner_audit.alarms import Fact
from experiments.learner_audit.answers import Answer
from experiments.learner_audit.draw import Kind
from experiments.learner_audit.families import problem_of
from experiments.learner_audit.filters import grid_filter, kalman
from experiments.learner_audit.grids import Unsettled, log_likelihood_at, values_at
from experiments.learner_audit.judge import Comparison, Run, compare_maximum, compare_posterior, judge, ruling
from experiments.learner_audit.maximum import exact_maximum
from experiments.learner_audit.misses import MEAN, Miss, of_forecast, of_modes, of_states
from experiments.learner_audit.posterior import exact_posterior
from experiments.learner_audit.problem import HORIZON, bounded_axis
from experiments.learner_audit.states import FORECAST_LEVELS, exact_states
from experiments.learner_audit.table import table


def finding(kind, about, gravity="grave"):
    return {"kind": kind, "about": about, "gravity": gravity}


def regression_posterior(problem):
    """The conjugate mean, covariance and log-evidence."""
    y, x = problem.data.T
    design = np.column_stack([np.ones_like(x), x])
    variance = problem.model["name"].sd ** 2
    prior = np.diag([parameter.prior[2] ** 2 for parameter in problem.parameters])
    cov = np.linalg.inv(design.T @ design / variance + np.linalg.inv(prior))
    mean = cov @ design.T @ y / variance
    # Bayes' rule, at the mean.
    log_joint = stats.norm.logpdf(y, design @ mean, np.sqrt(variance)).sum()
    log_joint += stats.multivariate_normal.logpdf(mean, cov=prior)
    return mean, cov, log_joint - stats.multivariate_normal.logpdf(mean, mean, cov)


def normal_maximum(problem):
    y = problem.data
    errors = y.std() / np.sqrt([len(y), 2 * len(y)])
    parameters = pd.DataFrame({"parameter": ["mean", "sd"], "mean": [y.mean(), y.std()], "sd": errors})
    top = stats.norm.logpdf(y, y.mean(), y.std()).sum()
    return Answer({"log_likelihood": top}, {"parameters": parameters}, [], [])


@pytest.mark.parametrize("kind", [Kind.ORDINARY, Kind.FAR, Kind.UNITS, Kind.VAGUE, Kind.UNIDENTIFIED])
def test_quadrature_gives_the_conjugate_posterior(kind):
    problem = problem_of("regression", kind, 0)
    mean, cov, log_evidence = regression_posterior(problem)
    exact = exact_posterior(problem)
    assert exact.log_evidence == pytest.approx(log_evidence, abs=0.005)
    for marginal, centre, sd in zip(exact.marginals, mean, np.sqrt(np.diag(cov)), strict=True):
        assert marginal.mean == pytest.approx(centre, abs=0.01 * sd)
        assert marginal.sd / sd == pytest.approx(1, abs=0.01)
        assert marginal.quantile(0.95) == pytest.approx(centre + 1.645 * sd, abs=0.025 * sd)


def test_quadrature_gives_the_inverse_wishart_posterior():
    problem = problem_of("covariance", Kind.ORDINARY, 0)
    _, freedom, scale = problem.parameters[0].prior
    y = problem.data
    law = stats.invwishart(freedom + len(y), scale * np.eye(2) + y.T @ y)
    point = law.mean()
    log_joint = stats.multivariate_normal.logpdf(y, cov=point).sum()
    log_joint += stats.invwishart.logpdf(point, freedom, scale * np.eye(2))
    exact = exact_posterior(problem)
    assert exact.log_evidence == pytest.approx(log_joint - law.logpdf(point), abs=0.005)
    assert [marginal.mean for marginal in exact.marginals] == pytest.approx(
        point[np.triu_indices(2)], abs=0.002
    )


def test_a_grid_that_cuts_the_posterior_short_gives_no_answer():
    problem = problem_of("regression", Kind.ORDINARY, 0)
    intercept, slope = problem.parameters
    axis = replace(bounded_axis(intercept.truth, intercept.truth + 5, points=40), closed=(False, False))
    with pytest.raises(Unsettled):
        exact_posterior(replace(problem, parameters=[intercept._replace(axis=axis), slope]))


def test_the_kalman_filter_matches_the_joint_normal():
    y = np.random.default_rng(0).normal(size=6)
    t = np.arange(1, 7 + HORIZON)
    # A level is its start, t times the first slope, and (t - s) times the slope's step at s.
    loads = np.maximum(t[:, None] - t, 0)
    cov = 2.0 * (1 + np.outer(t, t)) + 0.3 * loads @ loads.T + 0.5 * np.eye(len(t))
    trend = np.array([[1.0, 1.0], [0.0, 1.0]])
    filtered = kalman(y, trend, np.array([[0.0, 0.3]]), np.array([0.5]), 2.0, np.zeros((1, len(t))))
    gain = np.linalg.solve(cov[:6, :6], cov[:6, -1])
    assert filtered.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(y, cov=cov[:6, :6]))
    assert filtered.forecast_mean.item() == pytest.approx(gain @ y)
    assert filtered.forecast_sd.item() ** 2 == pytest.approx(cov[-1, -1] - gain @ cov[:6, -1])


def test_the_grid_filter_matches_the_kalman_filter():
    y = np.random.default_rng(0).normal(size=20)
    one = np.ones(1)
    grid = grid_filter(y, stats.norm.logpdf, 0.5 * one, 2 * one, 0.8, fineness=1.0)
    exact = kalman(y, np.array([[0.8]]), np.array([[4 * 0.36]]), one, 4.0, np.full((1, 20 + HORIZON), 0.5))
    assert grid.log_likelihood == pytest.approx(exact.log_likelihood)
    assert grid.mean == pytest.approx(exact.mean + 0.5)
    assert grid.variance == pytest.approx(exact.variance)
    assert np.vdot(grid.forecast_weight, grid.forecast_mean) == pytest.approx(exact.forecast_mean.item())


@pytest.mark.parametrize("kind", [Kind.ORDINARY, Kind.FAR, Kind.UNITS, Kind.SHORT])
def test_the_maximum_and_its_curvature_are_the_normal_sample_s(kind):
    problem = problem_of("normal", kind, 0)
    right = normal_maximum(problem)
    exact = exact_maximum(problem)
    shapes = exact.shapes_near(right.tables["parameters"]["mean"].to_numpy())
    assert exact.top == pytest.approx(right.metrics["log_likelihood"], abs=1e-3)
    by_curvature = [shape.errors[-1] for shape in shapes]
    assert by_curvature == pytest.approx(list(right.tables["parameters"]["sd"]), rel=0.02, abs=0)
    assert not exact.has_rival()
    assert not any(shape.at_edge for shape in shapes)


def test_the_exact_answer_knows_an_edge_and_a_second_mode():
    mean, between = exact_maximum(problem_of("studies", Kind.CONSTANT, 0)).shapes_near(np.zeros(2))
    assert between.at_edge
    assert not mean.at_edge
    assert exact_maximum(problem_of("tone", Kind.EQUAL_MODES, 0)).has_rival()


@pytest.mark.parametrize("family", ["regression", "two_noises"])
@pytest.mark.parametrize("seed", range(3))
def test_a_level_ridge_supports_no_error(family, seed):
    exact = exact_maximum(problem_of(family, Kind.UNIDENTIFIED, seed))
    assert [shape.errors for shape in exact.shapes_near(np.ones(2))] == [[], []]


def test_a_lesser_peak_has_errors_of_its_own():
    problem = problem_of("tone", Kind.UNEQUAL_MODES, 0)
    exact = exact_maximum(problem)
    lesser = exact.modes()[1]
    assert log_likelihood_at(problem, lesser, 1.0) < exact.top - 1
    _, amplitude = exact.shapes_near(np.array(values_at(problem, lesser)))
    assert amplitude.errors == pytest.approx([np.sqrt(2 / len(problem.data))] * 3, rel=0.1)


def test_planted_faults_of_a_maximum_are_wrong():
    problem = problem_of("normal", Kind.ORDINARY, 0)
    right = normal_maximum(problem)
    moved, overconfident, boastful, reticent = (deepcopy(right) for _ in range(4))
    moved.tables["parameters"].loc[0, "mean"] += 2 * right.tables["parameters"].loc[0, "sd"]
    moved.metrics["log_likelihood"] -= 2  # its true height
    overconfident.tables["parameters"]["sd"] /= 3
    boastful.metrics["log_likelihood"] += 0.7
    reticent.tables["parameters"]["sd"] = np.nan
    for answer in (right, reticent):
        assert ruling(compare_maximum(problem, answer), [])["outcome"] == "accurate"
    for answer in (moved, overconfident, boastful):
        assert ruling(compare_maximum(problem, answer), [])["outcome"] == "wrong and silent"


def test_an_unidentified_parameter_may_have_no_standard_error():
    problem = problem_of("regression", Kind.UNIDENTIFIED, 0)
    y = problem.data[:, 0]
    metrics = {"log_likelihood": stats.norm.logpdf(y, y.mean(), problem.model["name"].sd).sum()}
    for error, outcome in ((np.nan, "truly warned"), (1.0, "wrong and silent")):
        parameters = pd.DataFrame({"parameter": ["intercept", "slope"], "mean": [y.mean(), 0], "sd": error})
        comparison = compare_maximum(problem, Answer(metrics, {"parameters": parameters}, [], []))
        assert ruling(comparison, [finding("flat", "parameters", "caution")])["outcome"] == outcome


@pytest.mark.parametrize("column", [None, "mean", "sd", "q05", "q95"])
def test_planted_faults_of_a_posterior_are_wrong(column):
    problem = problem_of("regression", Kind.ORDINARY, 0)
    mean, cov, log_evidence = regression_posterior(problem)
    sd = np.sqrt(np.diag(cov))
    names = ["intercept", "slope"]
    parameters = pd.DataFrame(
        {"parameter": names, "mean": mean, "sd": sd, "q05": mean - 1.645 * sd, "q95": mean + 1.645 * sd}
    )
    if column:
        parameters[column] += 1.2 * sd
    draws = pd.DataFrame(np.random.default_rng(0).multivariate_normal(mean, cov, 100), columns=names)
    answer = Answer({"log_evidence": log_evidence}, {"parameters": parameters, "draws": draws}, [], [])
    outcome = ruling(compare_posterior(problem, answer), [])["outcome"]
    assert outcome == ("wrong and silent" if column else "accurate")


def test_a_missing_mode_is_wrong():
    problem = problem_of("tone", Kind.EQUAL_MODES, 0)
    marginal = exact_posterior(problem).marginals[0]
    f = problem.parameters[0].truth
    assert [mass for *_, mass in marginal.modes()] == pytest.approx([0.5, 0.5], abs=0.01)
    assert all(miss.is_accurate for miss in of_modes("f", pd.DataFrame({"f": [f, 1 - f]}), marginal))
    assert any(miss.is_wrong for miss in of_modes("f", pd.DataFrame({"f": [f, f]}), marginal))


def test_collapsed_states_and_a_narrow_forecast_are_wrong():
    problem = problem_of("reverting", Kind.ORDINARY, 0)
    values = [np.array([parameter.truth]) for parameter in problem.parameters]
    exact = exact_states(problem, values, np.ones(1), fineness=1.0)
    filtered = problem.filter(values, 1.0)
    for share in (1.0, 0.4):
        sds = share * np.sqrt(filtered.variance.ravel())
        estimates = pd.DataFrame({"variable": "x", "mean": filtered.mean.ravel(), "sd": sds})
        quantiles = stats.norm.ppf(FORECAST_LEVELS, filtered.forecast_mean, share * filtered.forecast_sd)
        forecast = pd.DataFrame(quantiles, columns=["q01", "q05", "q95", "q99"])
        answer = Answer({}, {"estimates": estimates, "forecast": forecast}, [], [])
        for compare in (of_states, of_forecast):
            assert any(miss.is_wrong for miss in compare(problem, answer, exact)) == (share < 1)


@pytest.mark.parametrize(
    ("size", "warning", "outcome"),
    [
        (2.0, finding("noisy", "parameters"), "wrong and loud"),
        (2.0, finding("misfit", "model"), "wrong and silent"),
        (2.0, finding("collapse", "states"), "wrong and silent"),
        (2.0, finding("flat", "parameters", "caution"), "wrong and silent"),
        (np.nan, finding("misfit", "model"), "wrong and silent"),
        (0.5, finding("noisy", "parameters"), "between"),
        (0.1, finding("flat", "parameters", "caution"), "truly warned"),
        (0.1, finding("misfit", "model"), "falsely warned"),
    ],
)
def test_a_warning_counts_only_if_it_is_about_the_right_thing(size, warning, outcome):
    comparison = Comparison([Miss("parameters", "a mean", size, MEAN)], {Fact.EDGE})
    assert ruling(comparison, [warning])["outcome"] == outcome


def test_the_reported_set_is_large_and_apart_from_the_tuning_set():
    tuning = planned(tuning=True)
    reported = planned(tuning=False)
    assert len(reported) >= 400
    assert not {run.seed for run in tuning} & {run.seed for run in reported}
    assert {run.family for run in tuning} < {run.family for run in reported}
    assert {run.kind for run in tuning} == set(Kind)


def test_a_cut_off_audit_resumes(tmp_path):
    done, left = (Run("regression", Kind.ORDINARY, seed, "mle") for seed in (0, 1))
    path = tmp_path / "records.jsonl"
    path.write_text(json.dumps(done._asdict() | {"outcome": "wrong and silent"}) + '\n{"family": "regr')
    records = records_of([done, left], path, workers=1, limit=600)
    assert [json.loads(line) for line in path.read_text().splitlines()] == records
    assert table(records)[-1] == ["all", "both", "2", "0", "0", "1", "1 (50.0%)", "1", "0", "0 (0.0%)"]


@pytest.mark.slow
def test_a_run_stops_at_its_time_limit():
    assert judge(Run("counts", Kind.ORDINARY, 0, "learn"), seconds=0.01)["outcome"] == "out of time"
