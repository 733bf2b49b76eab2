"""Which check, smoother or way of forecasting serves a run, and with what effort."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.checks import (
    agreement,
    components,
    dimension,
    forecasts,
    outlook,
    pooled_fit,
    predictions,
    row_terms,
)
from pis.checks.fit import Fit
from pis.checks.reruns import Reruns
from pis.core.errors import ZeroWeightError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.samplers.effort import Attempt, Effort, costs_of
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.twisted.linear.sampler import LinearTwisted
from pis.samplers.twisted.sampler import Twisted
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of

SERIES = "sample_initial sample_transition log_likelihood"
GAUSSIAN = "observation_cov observation_mean"
LOCATED = "variable_positions observation_positions position_periods"
LINEAR = """initial_mean initial_cov noise_size propagate transition_cov transition_root transition_mean
transition_matrix transition_offset observation_matrix observation_offset"""


def offering(*names, **members):
    return Keys(**dict.fromkeys(" ".join(names).split(), True) | members)


def reruns_of(sampler, rows=10, varies=False, **members):
    learnt = Stub(middling=int, models_at=lambda _: (sampler, []), is_one_point=False)
    vars(learnt).update(particles=0, keeps_alive=False)
    data = Stub(values=np.broadcast_to(0.0, (rows, 1)))
    return Reruns(sampler, Keys(variables="ab", **members), learnt if varies else None, data, context_of())


def unrefined(attempt, first, costs, tolerance, adds_runs):
    estimate = estimate_of(0, predicted="predicted")
    return Stub(
        attempt=attempt, first=first, costs=costs, adds_runs=adds_runs, estimate=estimate, error=first
    )


@pytest.mark.parametrize(
    ("sampler", "rows", "varies", "first"),
    [
        (Kalman(), 7_500_000, True, Effort(24, 0)),
        (Kalman(), 7_500_001, True, None),
        (Kalman(), 10, False, Effort(1, 0)),
        (Twisted(), 60_000, False, Effort(8, 250)),
        (Twisted(), 60_001, False, None),
        (plain_bootstrap(), 10, True, Effort(24, 250)),
        (plain_bootstrap(), 10, False, None),
    ],
)
def test_components_are_smoothed_unasked_only_by_a_cheap_smoother_that_fits_in_memory(
    sampler, rows, varies, first, monkeypatch
):
    monkeypatch.setattr(components, "refined", unrefined)
    monkeypatch.setattr(Twisted, "objection", lambda *_: None)
    monkeypatch.setattr(Twisted, "prepared", lambda self, *_: self)
    plan = components.smoothed_components(reruns_of(sampler, rows, varies), None)
    assert (plan and plan.first) == first
    if plan:
        assert plan.adds_runs == varies
    if plan and first.particles:
        assert plan.costs.most_particles * rows * 2 == pytest.approx(3e7)


def test_a_learners_own_twist_smooths_and_no_other_serves_a_model_that_refuses_it(monkeypatch):
    own = LinearTwisted.model_construct()
    assert components._twisted_filter(reruns_of(own, varies=True), Keys()) is own
    assert components._twisted_filter(reruns_of(Twisted()), Keys()) is None
    monkeypatch.setattr(Twisted, "objection", lambda *_: None)
    monkeypatch.setattr(Twisted, "prepared", lambda *_: plain_bootstrap())
    assert components._twisted_filter(reruns_of(Twisted()), Keys()) is None


@pytest.mark.parametrize(("gravity", "smoothed"), [(Gravity.CAUTION, "paths"), (Gravity.GRAVE, None)])
def test_a_gravely_doubted_smoothing_is_dropped(gravity, smoothed):
    estimate = estimate_of(0, smoothed="paths", warnings=Findings([Finding("", About.STATES, gravity, "")]))
    assert components._by_twist(Stub(smooth=lambda *_: estimate), Stub(data=None), None, None) == smoothed


def test_one_failed_smoothing_voids_the_mixture():
    reruns = Stub(context=context_of(), model=Keys(), each=lambda *_: [estimate_of(0), None])
    assert components._mixed(reruns, None, Effort(2, 1)).estimate.mean.size == 0


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (offering(SERIES, GAUSSIAN, LINEAR), "Use sampler=kalman"),
        (offering(SERIES, GAUSSIAN, LOCATED), "Use sampler=enkf or sampler=local,"),
        (offering(SERIES, LOCATED), "Use sampler=local,"),
        (offering(SERIES, "reading_sd observation_mean"), "Use sampler=enkf,"),
        (offering(SERIES, "is_own"), "Give the model positions"),
        (offering(SERIES), ""),
    ],
)
def test_a_large_model_is_pointed_to_the_samplers_that_it_can_use(model, advice):
    way_out = dimension._way_out(model)
    assert way_out.startswith(advice) and bool(way_out) == bool(advice)


@pytest.mark.parametrize(("typical", "kind"), [(0.69, None), (0.71, "disagreement")])
def test_ensembles_disagree_by_their_typical_spread_and_not_their_worst(typical, kind):
    assert kind_of(agreement.scattered_ensembles_warning(np.array([2 * typical, 0, 0, 0]))) == kind


@pytest.mark.parametrize(
    ("sampler", "members", "way"),
    [
        (plain_bootstrap(), {}, forecasts._from_paths),
        (plain_bootstrap(), {"expectations": print}, forecasts._from_laws),
        (Kalman(), {}, forecasts._from_laws),
    ],
)
def test_only_a_plain_particle_filter_forecasts_by_paths(sampler, members, way, monkeypatch):
    monkeypatch.setattr(forecasts, "refined", unrefined)
    reruns = reruns_of(sampler, rows=2007, **members)
    plan = forecasts.forecast_series(reruns, 7)
    assert (plan.attempt.func, plan.adds_runs) == (way, False)
    # Each step has three names, and each of those a mean, an sd and two quantiles.
    assert plan.costs.most_runs == costs_of(reruns.model, 1, 2000 * 3 * 4, True).most_runs


@pytest.mark.parametrize("reacts", [False, True])
def test_paths_go_on_from_the_past_rows_alone_and_can_be_walked_again(reacts):
    def in_place(x, t, _):
        x += t
        return x

    model = Keys(sample_transition=in_place, sample_observation=lambda x, t, _: x * t)
    model.sample_transition_after = (lambda x, y, t, _: x + y) if reacts else None
    sampler = Stub(draws_last_states=True)
    sampler.last_states = lambda model, data, _, count: (np.full((count, 1), data.values.sum()), Findings())
    reruns = Reruns(sampler, model, None, dataset([1, 4, 50, 60]), context_of())
    paths = forecasts.Paths(reruns, 2, Effort(2, 10), 3)
    for walked, count in [(paths, 3), (paths, 3), (paths.at_least(13), 9)]:
        first, second = walked
        assert_array_equal(first.observations, np.full((2, count, 1), 24.0), strict=True)
        assert_array_equal(second.states, 32 if reacts else 12)


@pytest.mark.parametrize(("asked", "given"), [((1, 0), (8, 250)), ((9, 300), (9, 300))])
def test_a_filter_without_last_states_hands_over_to_enough_bootstrap_runs(asked, given):
    efforts = []
    reruns = Stub(data=dataset([1, 2]), sampler=Stub(draws_last_states=False), draw_weights=None)
    reruns.context = context_of()
    reruns.each = lambda effort, _: efforts.append(effort) or [(None, None, Findings())]
    forecasts.Paths(reruns, 1, Effort(*asked, True), 1)
    assert efforts == [Effort(*given, True)]


def test_reruns_keep_the_learners_particles_and_the_weights_of_the_runs_that_survive():
    def run(model, context):
        if model == 2:
            raise ZeroWeightError("lost")
        return model, context.particles, context.keeps_alive

    learnt = Stub(middling=lambda: np.ones((1, 1)), particles=50, keeps_alive=True, is_one_point=False)
    learnt.models_at = lambda x: (plain_bootstrap(), [Stub(given=lambda _: x.item())] if x.item() else [])
    learnt.evenly_chosen = lambda *_: (np.array([[0, 1, 2, 3]]), [0.1, 0.2, 0.3, 0.4])
    reruns = Reruns(None, None, learnt, None, context_of())
    assert reruns.effort(4, 60).particles == 60
    assert reruns.each(reruns.effort(4, 20), run) == [(1, 50, True), (3, 50, True)]
    assert_array_equal(reruns.draw_weights, [0.2, 0.4])


@pytest.mark.parametrize(("sampler", "first"), [(Kalman(), Effort(48, 0)), (Twisted(), Effort(8, 100))])
def test_predictions_over_parameters_start_with_more_runs_where_those_are_exact(sampler, first, monkeypatch):
    monkeypatch.setattr(predictions, "refined", unrefined)
    assert predictions.predict_series(reruns_of(sampler, varies=True)) == ("predicted", first)


def test_rough_predictions_over_parameters_get_more_runs(monkeypatch):
    monkeypatch.setattr(
        predictions, "refined", lambda *_, adds_runs: Stub(estimate=estimate_of(0), error=adds_runs)
    )
    assert predictions.predict_series(reruns_of(Kalman(), varies=True))[1] is True


def test_given_parameters_add_no_error_of_a_posterior():
    reruns = reruns_of(Kalman())
    assert reruns.each(Effort(2, 0), lambda *_: "run") == ["run", "run"]
    assert_array_equal(reruns.draw_weights, [0, 0])


def test_later_predictions_only_add_runs_and_begin_where_the_earlier_end():
    reruns = Stub(data=dataset([1]), context=context_of())

    def each(effort, _):
        reruns.draw_weights = np.arange(effort.runs) / 10
        return range(effort.runs)  # of which the first predicts nothing

    reruns.each = each
    gathered = predictions._Predictions(reruns)
    gathered._add_runs(Effort(3, 0))
    gathered._add_runs(Effort(7, 0))
    assert gathered.runs == [2, 1, 1, 2, 3]
    assert_allclose(gathered.draw_weights, [0.2, 0.1, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(("cells", "count"), [(1, 20_000), (1000, 500), (10_000, 100)])
def test_draws_that_are_held_at_once_fit_in_their_cells(cells, count):
    assert predictions._held_draw_count(dataset([1]), context_of(10**6), 500_000, cells) == count


def test_an_outlooks_mean_comes_from_draws_that_are_centred_on_the_forecast():
    quantiles = np.array([[[0.0, 1.0, 2.0]]])
    units = Stub(needs_paths=False, undoing=lambda _: np.exp)
    draws = np.array([[[6.0], [8.0]]])
    made = outlook._from_draws(estimate_of(1, quantiles=quantiles), [draws], units, np.exp, 0, None)
    assert_allclose(made.quantiles, np.exp(quantiles))
    assert_allclose(made.mean, (1 + np.e**2) / 2)


@pytest.mark.parametrize("runs", [1, 4])
def test_a_prices_quantiles_are_its_paths_with_the_error_of_so_many_draws(runs):
    draws = np.random.default_rng(0).normal(size=(runs, 2000 // runs, 1))
    draws += 0.3 * np.arange(runs)[:, None, None]
    made = outlook._from_draws(
        estimate_of(0), [draws], Stub(needs_paths=True), np.negative, 0, np.zeros(runs)
    )
    assert_array_equal(made.quantiles.ravel(), np.sort(-draws.ravel())[[99, 999, 1899]])
    assert_allclose(made.mean, -draws.mean())
    independent = (0.05 * 0.95 / 2000) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.05))
    if runs == 1:
        assert made.error.total == pytest.approx(independent, rel=1e-3)
    else:  # the runs disagree
        assert made.error.total > independent


def test_an_outlook_reuses_the_forecasts_paths_only_from_the_same_origin(monkeypatch):
    monkeypatch.setattr(outlook, "Paths", lambda *_: "new")
    paths = Stub(steps=range(8, 11), at_least=lambda _: "reused")
    forecast = forecasts.PathsAttempt(Effort(8, 1), None, None, paths)
    reruns = reruns_of(Kalman())
    assert [outlook._paths(reruns, past, forecast) for past in (6, 7, 8)] == ["new", "reused", "new"]
    assert outlook._paths(reruns, 7, Attempt(Effort(8, 1), None, None)) == "new"


def test_pooled_scores_leave_out_steps_and_a_prediction_without_spread_has_no_error():
    table = {"step": [1, 1, 2, 2], "column": "abab", "pit": np.array([0.1, 0.2, 0.3, 0.4])}
    table |= {"observed": np.full(4, 5.0), "mean": np.ones(4), "sd": np.array([1, 1, 0.5, 0])}
    assert_array_equal(pooled_fit.scores_of(table, [1]), [[[0.3, 0.4]], [[8, 0]]])
    assert pooled_fit.fit_of_all([], ["a"], False) is None
    assert pooled_fit.fit_of_all([(np.full((2, 1), np.nan),) * 2], ["a"], False) is None
    warnings = [pooled_fit.joint_misfit_warning(Fit({}, level, ""), "") for level in ("remark", "bad")]
    assert list(map(kind_of, warnings)) == [None, "joint_misfit"]


@pytest.mark.parametrize(("middling", "best"), [(2.9, 2.9), (9.0, 4.0)])
def test_running_totals_are_at_the_medians_unless_a_middling_draw_fits_better(middling, best):
    sampler = Stub(log_evidence=lambda model, *_: -abs(model - 3))
    learnt = Stub(points=np.array([[1.0, 2, 4, 8]]), weights=np.array([0.1, 0.1, 0.5, 0.3]))
    vars(learnt).update(middling=lambda: [middling], models_at=lambda points: (sampler, points[0]))
    assert row_terms._at_the_centre(learnt, None, None) == (sampler, best)
