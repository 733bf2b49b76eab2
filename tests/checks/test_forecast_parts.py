"""The rows that a forecast adds, the outlook's formulas, and the other figures that come from running a filter again."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pis.checks import forecasts, outlook, predictions
from pis.checks.file_cells import FileCells
from pis.checks.reruns import Reruns
from pis.checks.row_terms import Totals, running_totals
from pis.core.errors import PisError, ZeroWeightError
from pis.core.findings import Gravity
from pis.runner import scoring
from pis.runner.forecasting import _file_rows_after, forecast_table
from pis.samplers.effort import Effort
from tests.helpers import answer, make_job, named
from tests.stand_ins import Keys, context_of, dataset, estimate_of


def test_future_rows_lie_a_usual_gap_apart_and_have_the_usual_errors():
    data = dataset([1, 2, 3, 4], times=np.array([0, 2, 4, 9.0]), errors=np.array([[1], [2], [4], [9.0]]))
    longer, past = predictions.with_future(data, 3)
    assert past == 4 and len(data.values) == 4
    np.testing.assert_array_equal(longer.times, [0, 2, 4, 9, 11, 13, 15])
    np.testing.assert_array_equal(longer.errors[4:, 0], [3, 3, 3])
    np.testing.assert_array_equal(longer.values[:, 0], [1, 2, 3, 4, np.nan, np.nan, np.nan])


def test_future_rows_with_inputs_are_the_files_own():
    data = dataset([1, np.nan, 2, np.nan, np.nan, np.nan], inputs=np.arange(6.0)[:, None])
    data.inserted = np.arange(6) == 3
    for steps, rows in ((1, 5), (2, 6)):
        longer, past = predictions.with_future(data, steps)
        assert (len(longer.values), past) == (rows, 3)
    assert _file_rows_after(data, 3) == 2
    with pytest.raises(PisError, match="Add 1 more row"):
        predictions.with_future(data, 3)


def test_a_forecast_over_real_gaps_decays_as_ornstein_and_uhlenbecks_process():
    table = pd.DataFrame({"time": [0, 2, 4, 6, 11.0], "y": [0.3, 1.0, 2.0, 1.5, 2.5]})
    model = named("linear_gaussian", drift=-0.2, diffusion=0.5, C=1, R=0.1)
    outcome = answer(model, "kalman", {"table": table, "index": "time"}, forecast=3)
    last = outcome.last.iloc[0]
    decay = np.exp(-0.2 * np.array([2, 4, 6]))
    sd = np.sqrt(last["sd"] ** 2 * decay**2 + 0.5 / 0.4 * (1 - decay**2) + 0.1)
    ahead = outcome.tables["outlook"]
    assert list(ahead["step"]) == [6, 7, 8] and list(map(float, ahead["label"])) == [13, 15, 17]
    for name, level in (("q05", 0.05), ("median", 0.5), ("mean", 0.5), ("q95", 0.95)):
        np.testing.assert_allclose(ahead[name], stats.norm.ppf(level, last["mean"] * decay, sd), rtol=1e-6)


def test_the_forecast_table_goes_step_by_step_and_tells_namesakes_apart():
    ahead = estimate_of([[1], [2]], predicted=estimate_of([[3], [4]], 5))
    table = forecast_table(Keys(variables=["y1"]), dataset([0.0]), ahead, 7, np.array([0.5]))
    assert list(table["variable"]) == ["y1", "y1 (observed)"] * 2
    assert [list(table[key]) for key in ("step", "mean", "sd")] == [[8, 8, 9, 9], [1, 3, 2, 4], [1, 5, 1, 5]]


def test_paths_are_summarised_over_all_runs_and_their_error_is_the_runs_spread():
    draws = np.random.default_rng(0).normal([1, 50], [1, 3], (6, 400, 2))
    reruns = SimpleNamespace(
        context=context_of(), draw_weights=np.zeros(6), sampler=SimpleNamespace(is_approximate=False)
    )
    estimate, errors = forecasts._summarised(draws, None, reruns)
    pooled = draws.reshape(-1, 2)
    np.testing.assert_allclose([estimate.mean[0], estimate.sd[0]], [pooled.mean(axis=0), pooled.std(axis=0)])
    np.testing.assert_allclose(estimate.quantiles[0].T, np.quantile(pooled, [0.05, 0.95], axis=0), atol=0.03)
    von_neumann = np.mean(np.diff(draws.mean(axis=1), axis=0) ** 2, axis=0) / 2
    np.testing.assert_allclose(errors[0, 0, :, 0], np.sqrt(von_neumann / 6) / pooled.std(axis=0))
    of_a_quantile = np.sqrt(0.05 * 0.95 / 2400) / stats.norm.pdf(1.645)
    assert np.sqrt(np.mean(errors[0, 0, :, 1:] ** 2)) == pytest.approx(of_a_quantile, rel=0.5)


def test_only_what_goes_by_row_is_cut_to_the_future():
    extra = {"by_row": np.arange(3), "other": np.arange(2)}
    whole = estimate_of(
        [[1], [2], [3]], [[4], [5], [6]], quantiles=np.arange(3.0).reshape(3, 1, 1), extra=extra
    )
    rest = forecasts._rows_after(replace(whole, predicted=whole), 2)
    for part in (rest, rest.predicted):
        assert (part.mean, part.sd, part.quantiles, part.extra) == (3, 6, 2, {"by_row": 2})


def test_a_band_suggests_an_sd_and_a_count_is_a_unit_wide():
    quantiles = np.array([stats.norm(4.2, 3).ppf(outlook.LEVELS), [2, 2, 2]])
    np.testing.assert_allclose(outlook._band_sd(quantiles), [3, 0.5 / stats.norm.ppf(0.95)], rtol=1e-3)
    means = outlook._steady(np.ones(3), np.array([14.9, 15.1, np.nan]), quantiles[0])
    np.testing.assert_array_equal(means, [1, np.nan, np.nan])
    assert "2 of its 3" in outlook._unsteady_mean_warning(means).message


def test_a_price_is_gravely_stale_once_it_is_older_than_any_holiday():
    assert outlook._stale_price_warning(0) is None
    assert outlook._stale_price_warning(outlook.LONGEST_HOLIDAY).gravity is Gravity.CAUTION
    assert outlook._stale_price_warning(outlook.LONGEST_HOLIDAY + 1).gravity is Gravity.GRAVE
    data = dataset(np.ones(6), inserted=np.arange(6) == 3)
    assert [outlook._rows_to_last_quote(data, 6, age) for age in range(3)] == [6, 5, 3]


def test_predictions_get_the_draws_that_the_tolerance_asks_for():
    data = dataset(np.ones(10))
    for_a_quantile = 0.05 * 0.95 / stats.norm.pdf(stats.norm.ppf(0.05)) ** 2 / 0.05**2
    assert predictions.draw_count(data, context_of()) == int(for_a_quantile)
    assert predictions.draw_count(data, context_of(), 4) == int(for_a_quantile / 4)
    assert predictions.draw_count(data, context_of(30_000)) == 30_000
    assert predictions.draw_count(data, context_of(tolerance=1e-3)) == 20_000
    assert predictions.draw_count(data, context_of(tolerance=1.0), 2) == 500
    assert predictions.draw_count(data, context_of(1, tolerance=1.0), 50) == 100


def test_a_static_posterior_is_redrawn_by_its_weights():
    draws = {"a": np.array([1.0, 2.0]), "weight": np.array([0.25, 0.75]), "b": np.array([3.0, 4.0])}
    rng = np.random.default_rng(0)
    redrawn = predictions._resampled(estimate_of([[0, 0]], tables={"draws": draws}), rng, 400)
    np.testing.assert_allclose(redrawn.mean(axis=0), [1.75, 3.75], atol=0.01)
    assert predictions._resampled(estimate_of([[5, 6]]), rng, 2).tolist() == [[5, 6], [5, 6]]


def test_simulations_are_numbered_from_one_and_follow_the_models_steps():
    model = SimpleNamespace(
        sample_initial=lambda count, rng: 100.0 * np.arange(count)[:, None],
        sample_transition=lambda x, t, rng: x + t,
        sample_observation=lambda x, t, rng: np.hstack([x, np.full_like(x, -t)]),
    )
    table = pd.DataFrame(predictions.imitations(model, None, dataset(np.ones((3, 2))), None))
    second = table[table["simulation"] == 2].pivot(index="step", columns="column", values="value")
    assert second.to_dict() == {"y1": {1: 101, 2: 103, 3: 106}, "y2": {1: -1, 2: -2, 3: -3}}
    assert set(table["simulation"]) == {1, 2, 3}


def test_a_rerun_that_loses_every_particle_is_left_out_unless_all_do():
    reruns = Reruns(SimpleNamespace(uses_particles=True), Keys(), None, dataset([1.0]), context_of())
    fates = iter([True, False, True, False])

    def run(model, context):
        if not next(fates):
            raise ZeroWeightError("lost")
        return context.particles

    assert reruns.each(reruns.effort(3, 7), run) == [7, 7]
    assert reruns.draw_weights.tolist() == [0, 0]
    with pytest.raises(ZeroWeightError, match="lost"):
        reruns.each(Effort(1, 7), run)


def test_running_totals_are_the_likelihoods_of_each_beginning():
    y = np.array([0.5, -1.0, 2.0, 0.1])
    job = make_job(named("linear_gaussian", A=0, Q=1, C=1, R=3), "kalman")
    totals = running_totals(job.sampler, job.model.given(dataset(y)), None, dataset(y), job.context(0))
    assert (totals.rows.tolist(), totals.error) == ([1, 2, 3, 4], 0)
    np.testing.assert_allclose(totals.log_likelihoods, np.cumsum(stats.norm.logpdf(y, 0, 2)))


def test_running_totals_pool_a_particle_filters_evidences(monkeypatch):
    increments = np.log([[1, 2], [2, 3], [4, 1], [1, 8.0]])
    runs = (SimpleNamespace(log_increments=row) for row in increments)
    monkeypatch.setattr("pis.checks.row_terms.follow", lambda *_: next(runs))
    job = make_job("linear_gaussian", "bootstrap")
    totals = running_totals(job.sampler, job.model, None, dataset([1, 2]), job.context(0))
    np.testing.assert_allclose(totals.log_likelihoods, np.log([2, 5]))
    assert totals.error == pytest.approx(stats.sem(increments.sum(axis=1)))


def test_a_rankings_totals_are_at_the_files_rows():
    data = dataset([[1, 1], [np.nan] * 2, [1, np.nan], [1, 1]], inserted=np.arange(4) == 1)
    totals = Totals(np.arange(1, 5), np.array([-1.0, -1, -3, -7]), 0.2)
    stored = scoring._likelihood(totals, FileCells(data), np.array([2, 2, 3, 4]))
    assert stored == {
        "steps": [1, 2, 3, 4],
        "cells": [0, 2, 3, 5],
        "log_likelihoods": [0, -1, -3, -7],
        "log_likelihood_error": 0.2,
    }
    of_draws = estimate_of(0, tables={"draws": {"log_likelihood": [-5.0, -2.0]}})
    assert scoring._static_total(data, of_draws) == (4, -2, 0)
    assert scoring._static_total(data, estimate_of(0)) is None
