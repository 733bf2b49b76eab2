"""A backtest where cells are empty, runs are lost or draws overflow, on cases small enough to work by hand."""

from contextlib import nullcontext
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.checks.backtest import ahead, ensemble, filters, naive, scores, sequence
from pis.checks.backtest.held_out import HeldOut, held_out
from pis.checks.file_cells import FileCells
from pis.core.errors import NumericalError, PisError
from pis.data.units import Demeaned, Log, Returns, take_step
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.learning.learnt import Learnt
from tests.stand_ins import Keys, context_of, dataset

NAN = np.nan


def transformed(values, *steps, **fields):
    data = dataset(values, **fields)
    for step in steps:
        take_step(data, step(data.values))
    return data


@pytest.mark.parametrize(
    ("log_likelihoods", "expected"),
    [([-np.inf, -np.inf], -np.inf), ([-np.inf, 0.0], -np.log(2)), ([-2000.0, -1000.0], -1000 - np.log(2))],
)
def test_a_half_empty_row_is_scored_even_where_paths_miss_it(log_likelihoods, expected):
    model = Keys(sample_transition=lambda x, *_: x, log_likelihood=lambda *_: np.array(log_likelihoods))
    held = HeldOut(dataset([[1, 1], [2, 2], [3, NAN]]), 1, 3, 2)
    drawer = ahead.PathDrawer(model, held, 1, 2, None)
    drawer.visit(1, lambda *_: np.zeros((2, 1)))
    assert drawer.ahead.log_densities[0, 1] == pytest.approx(expected)
    assert np.isfinite(drawer.ahead.relative_variances).all()


def scored(data, weights, draws):
    """From the origin after one row. Each run has a weight, and two paths that stay at its draws."""
    held = HeldOut(data, 1, 3, 2)
    aheads = [ahead.Ahead(held, 1, 2) for _ in weights]
    for run, predicted in enumerate(aheads):
        predicted.draws[:] = np.reshape(draws[run], (2, -1))
        predicted.log_densities[:] = np.log(run + 1)
    runs = Stub(plan=Stub(held=held, origin=1), predicting=np.arange(len(weights)), aheads=aheads)
    table = scores.Scores(held)
    with np.errstate(divide="ignore"):
        runs.log_weights = np.log(np.array(weights, float))[:, None]
    scores.add_predictions(table, runs, 2, None)
    return table


def test_predictions_pool_the_runs_that_are_alive_by_their_weights():
    table = scored(dataset([0, 0, 0]), [1, 0, 3], [[0, 4], [99, 99], [8, 12]])
    values = np.array([0, 4] + 3 * [8, 12])
    assert_allclose(table.mean[0], values.mean())
    assert_allclose(table.crps[0], values.mean() - np.abs(values[:, None] - values).mean() / 2)
    assert_allclose(np.exp(table.log_scores[0]), [NAN, 1 / 4 * 1 + 3 / 4 * 3])


def test_nothing_is_predicted_once_every_run_is_lost():
    assert np.isnan(scored(dataset([0, 0, 0]), [0, 0], [[1, 2], [3, 4]]).mean).all()


def test_only_cells_that_were_seen_and_whose_draws_are_all_finite_are_predicted():
    data = dataset([[0, 0, 0], [0, NAN, 0], [0, 0, 0]])
    table = scored(data, [1], [[[1, 5, 1], [3, 7, np.inf]]])
    assert_allclose(table.mean[0], [[2, NAN, NAN], [2, 6, NAN]])


def test_a_price_after_a_holiday_makes_one_move_and_has_no_log_score():
    data = transformed([8, 10, NAN, 20], Returns)
    doubling = 100 * np.log(2)
    table = scored(data, [1], [[doubling, doubling]])
    assert_allclose(table.mean[0, :, 0], [NAN, 20])
    assert np.isnan(table.log_scores).all()


def test_a_band_is_not_rounded_for_the_sake_of_a_few_whole_draws():
    _, band, _ = scores.summarised(np.array([0.25, 1.0, 1.75]), np.full(3, 1 / 3), 0.0)
    assert_allclose(band, [0.25, 1.75])


def test_the_variances_of_all_runs_add_up_at_each_horizon_apart():
    # Two equal runs have half the variance of one; the limit is 0.3.
    pooled = scores._pooled_log_densities(np.zeros((2, 3)), np.array([[0.0, 0.5, 0.7]] * 2))
    assert_allclose(np.exp(pooled), [2, 2, NAN])


@pytest.mark.parametrize(("seasons", "name"), [([], "the latest value"), ([2], "the value 2 steps before")])
def test_the_naive_forecast_says_which_value_it_repeats(seasons, name):
    model = Stub(season_lengths=seasons, observes_returns=False)
    held = HeldOut(transformed([1, 4, 2, 8, 5, 7], Demeaned), 5, 6, 1)
    with np.errstate(all="ignore"):
        assert naive.naive_scores(model, held, np.array([False])).name == name


@pytest.mark.parametrize(
    ("values", "lag", "origin", "means"),
    [
        ([5, 6, NAN, 8, 9, 9], 2, 4, [5, 8]),
        ([5, NAN, NAN, NAN, 9, 9], 2, 4, [5, 5]),
        ([NAN, 6, NAN, 8, 9, 9], 2, 4, [8, 8]),
        ([NAN, NAN, 9, 9], 1, 2, [NAN, NAN]),
    ],
)
def test_the_naive_forecast_looks_back_as_far_as_the_first_row(values, lag, origin, means):
    with np.errstate(all="ignore"):
        predicted, _ = naive._like_the_latest(np.array(values)[:, None], np.array([origin]), 2, lag, None)
    assert_array_equal(predicted.ravel(), means)


def test_two_observations_allow_no_backtest_however_many_empty_rows_follow():
    with pytest.raises(PisError, match="Leave it out"):
        held_out(dataset([1, 2, NAN, NAN]), 1, 1)


def test_errors_are_refused_with_a_log_among_other_transforms():
    data = transformed([1, 2, 3, 4], Log, Demeaned, errors=np.ones((4, 1)))
    with pytest.raises(PisError, match="each error is divided"):
        held_out(data, 1, 1)


def test_a_row_that_a_calendar_put_in_has_no_value_and_no_jacobian():
    data = transformed([[2, 3], [4, 5]], Log)
    data.values = np.insert(data.values, 1, NAN, axis=0)
    data.inserted = np.array([False, True, False])
    cells = FileCells(data)
    assert_array_equal(cells.original, [[2, 3], [NAN, NAN], [4, 5]])
    assert_allclose(np.exp(-cells.log_jacobians), [6, 1, 20])


@pytest.mark.parametrize(
    ("sampler", "is_collapsed", "is_kept"),
    [(Kalman, False, True), (RaoBlackwell, False, True), (RaoBlackwell, True, False), (None, False, False)],
)
def test_a_filter_that_cannot_be_followed_gives_way_to_an_ordinary_one(
    sampler, is_collapsed, is_kept, monkeypatch
):
    monkeypatch.setattr(filters, "offers", lambda *_: is_collapsed)
    monkeypatch.setattr(filters, "ordinary_filter", lambda _: "ordinary")
    sampler = sampler.model_construct() if sampler else Stub()
    assert filters.followable(sampler, None, None, None) == (sampler if is_kept else "ordinary")


def test_a_particle_filter_is_visited_at_each_step_and_scored_from_the_first_origin(monkeypatch):
    def bare_trace(_, proposal, values, context):
        proposal.observe(1, np.array([[3.0, 7.0]]), np.array([0.0, 1.0]), None)
        return Stub(log_increments=np.array([-1.0, -2.0]), ess=np.array([5.0, 6.0]))

    sampler = plain_bootstrap()
    monkeypatch.setattr(type(sampler), "assemble", lambda *_: (Stub(), None))
    monkeypatch.setattr(type(sampler), "bare_trace", bare_trace)
    monkeypatch.setattr(filters, "draw_ancestors", lambda weights, *_: [weights.argmax()])
    visits = {}
    followed = filters.follow(sampler, None, dataset([0, 0]), 1, None, visits.__setitem__)
    assert_array_equal(followed, [[-2], [6]])
    assert list(visits) == [1]
    assert_array_equal(visits[1](1, None), [[7]])


def test_interacting_modes_are_visited_once_each_row_is_known(monkeypatch):
    monkeypatch.setattr(filters, "imm_steps", lambda *_: [("first", 0.1, -1.5), ("second", 0.2, -2.5)])
    monkeypatch.setattr(filters, "draw_from_mixture", lambda _, gaussians, modes, shares: (gaussians, shares))
    visits = {}
    increments = filters._mode_increments(Stub(model=Stub(modes="ab")), 2, visits.__setitem__)
    assert_array_equal(increments, [-1.5, -2.5])
    assert {origin: draw() for origin, draw in visits.items()} == {1: ("first", 0.1), 2: ("second", 0.2)}


def test_a_run_that_never_fails_is_made_once_even_for_a_single_row(monkeypatch):
    tried = []
    monkeypatch.setattr(ensemble, "_run_until", lambda rows, *_: tried.append(rows))
    ensemble._longest_run(None, None, Stub(origin=4, held=Stub(end=5)), None)
    assert tried == [5]


def ensemble_of(learnt, monkeypatch, first=2, end=3, horizons=1):
    """The tasks that it gives out."""
    given = []

    def run_all(plan, tasks):
        given.extend(tasks)
        return [ensemble._Run(filters.Followed(np.zeros(1), np.ones(1)), None)] * len(tasks)

    monkeypatch.setattr(ensemble, "_run_all", run_all)
    monkeypatch.setattr(ensemble, "_particles", lambda *_: 250)
    held = HeldOut(dataset([0.0]), first, end, horizons)
    ensemble.Ensemble(ensemble.Plan(held, learnt, first, context_of()))
    return given


def learnt_with(sampler, points):
    return Learnt(lambda _: (sampler, []), np.arange(points, dtype=float)[None], np.ones(points))


@pytest.mark.parametrize("sampler", [Kalman, plain_bootstrap])
def test_at_one_point_every_run_predicts(sampler, monkeypatch):
    tasks = ensemble_of(learnt_with(sampler(), 1), monkeypatch)
    assert (len(tasks) > 1) == sampler().uses_particles
    assert {task.paths for task in tasks} == {4000 // len(tasks)}


@pytest.mark.parametrize("sampler", [Kalman, plain_bootstrap])
def test_runs_at_draws_have_their_own_seeds_and_no_fewer_paths_than_fit(sampler, monkeypatch):
    # 30 million numbers hold 3030 paths of 99 origins and 100 horizons, however many rows are known.
    tasks = ensemble_of(learnt_with(sampler(), 4), monkeypatch, first=10_000, end=10_099, horizons=100)
    paths = np.array([task.paths for task in tasks])
    assert len({task.seed for task in tasks}) == len(tasks)
    assert 3030 <= paths.sum() < 3030 + 2 * np.count_nonzero(paths)


@pytest.mark.parametrize(("sampler", "models"), [(Kalman, [Keys()]), (plain_bootstrap, [])])
def test_no_trials_are_run_without_particles_or_a_model(sampler, models):
    learnt = Learnt(lambda _: (sampler(), models), np.zeros((1, 1)), np.ones(1))
    assert ensemble._particles(ensemble.Plan(None, learnt, 2, context_of()), 16) == 250


def test_a_learners_failure_names_the_rows_that_it_had():
    def run(*_):
        raise NumericalError("No start works.")

    with pytest.raises(NumericalError, match=r"up to step 3\. No start works"):
        sequence._learnt_from(dataset([1, 2, 3]), Keys(), Stub(run=run), context_of())


def test_a_learners_filter_is_suited_to_its_middling_model(monkeypatch):
    monkeypatch.setattr(sequence, "followable", lambda sampler, model, *_: (sampler, model))
    learnt = Learnt(lambda _: ("filter", ["model"]), np.zeros((1, 1)), np.ones(1))
    assert sequence._filter_of(learnt, None, None) == ("filter", "model")


def test_the_bar_counts_each_held_out_row_once(monkeypatch):
    totals = []
    updates = []

    def bar(total, *_):
        totals.append(total)
        return nullcontext(Stub(update=updates.append))

    monkeypatch.setattr(sequence, "Ensemble", lambda plan: plan)
    monkeypatch.setattr(sequence, "_end_of_stretch", lambda plan, _: (min(plan.origin + 2, 5), False))
    for name in ("add_predictions", "_add_log_scores", "_note_the_filter"):
        monkeypatch.setattr(sequence, name, lambda *_: None)
    held = HeldOut(transformed([1, 2, 3, 4, 5], Demeaned), 2, 5, 1)
    backtest = sequence.run_backtest(Keys(), Kalman(), held, context_of(scheduler=Stub(bar=bar)))
    assert (totals, updates) == ([3], [2, 1])
    assert backtest.variance == 0
    assert all(fitted.learnt.points.shape == (1, 1) for fitted in backtest.fits)


def test_the_naive_score_is_of_the_gap_from_the_latest_value():
    held = HeldOut(transformed([10, 12, 10, 13], Demeaned), 3, 4, 1)
    with np.errstate(all="ignore"):
        forecast = naive.naive_scores(
            Stub(season_lengths=[], observes_returns=False), held, np.array([False])
        )
    assert_allclose(forecast.log_scores, [[stats.norm.logpdf(13, 10, 2)]])


def test_the_naive_score_of_an_angle_goes_the_short_way_round(monkeypatch):
    monkeypatch.setattr(naive, "observed_periods", lambda _: np.array([360.0]))
    model = Stub(season_lengths=[], observes_returns=False)
    with np.errstate(all="ignore"):
        forecast = naive.naive_scores(model, HeldOut(dataset([358, 0, 358, 1]), 3, 4, 1), np.array([False]))
    assert_allclose(forecast.log_scores, [[stats.norm.logpdf(3, 0, 2)]])
