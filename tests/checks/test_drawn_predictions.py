"""How many draws and runs predictions get, and from which law, on stand-ins for models and filters."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pis.checks import forecasts, outlook, predictions, row_terms
from pis.checks.backtest import ensemble, naive
from pis.checks.backtest.held_out import held_out
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.data.units import units_of
from pis.samplers.diagnostics import NOISELESS
from pis.samplers.effort import Effort
from pis.samplers.monte_carlo_error import Error
from tests.stand_ins import Keys, context_of, dataset, estimate_of


def learnt_as(*models):
    return Stub(middling=int, models_at=lambda _: (None, models))


@pytest.mark.parametrize(
    ("learnt", "typical"), [(None, "given"), (learnt_as(), "given"), (learnt_as("a"), "a")]
)
def test_the_typical_model_is_the_given_one_unless_another_was_learnt(learnt, typical):
    assert predictions.typical_model("given", estimate_of(0, learnt=learnt)) == typical


def test_independent_rows_are_each_placed_among_draws_from_the_prior():
    model = Keys(row_by_row=True, log_likelihood=True)
    model.sample_prior = lambda count, _: np.linspace(0, 1, count)[:, None]
    model.sample_observation = lambda x, t, _: x * t
    predicted = predictions.predict_static(model, estimate_of(9), dataset([0.2, 0.7]), context_of())
    assert_allclose(predicted.mean, [[0.5], [0.5]])
    assert_allclose(predicted.extra["below"], [[0.2], [0.7]], atol=0.002)


@pytest.mark.parametrize(("rows", "count"), [(2, 400), (20_000, 250), (10**5, 100)])
def test_a_table_is_replicated_as_often_as_fits_in_memory(rows, count):
    counts = []
    model = Keys(replicates=lambda data, x, _: counts.append(len(x)))
    assert predictions.predict_static(model, estimate_of(0), dataset(np.zeros(rows)), context_of()) is None
    assert counts == [count]


def test_a_table_is_replicated_from_the_posterior_unless_its_parameters_were_learnt():
    model = Keys(replicates=lambda _, x, __: x[:, None] + np.arange(6).reshape(3, 2))
    data = dataset(np.zeros((3, 2)))
    predicted = predictions.predict_static(model, estimate_of(10), data, context_of())
    assert predicted.mean.tolist() == [[10, 11], [12, 13], [14, 15]]
    assert predictions.predict_static(model, estimate_of(10, learnt="learnt"), data, context_of()) is None
    assert predictions.predict_static(Keys(), estimate_of(10), data, context_of()) is None


def test_a_continuations_draws_fit_in_memory_with_the_data():
    model = Keys(continued=lambda x, steps, _: (len(x), steps))
    data = dataset(np.zeros(4000))
    assert predictions.continue_static(model, estimate_of(0), data, 2000, context_of()) == (500, 2000)


def test_predictions_get_fewer_draws_on_a_vast_table():
    assert predictions.draw_count(Stub(values=Stub(size=200_000)), context_of()) == 500


@pytest.mark.parametrize(("rows", "start"), [(5, 20), (2, 10)])
def test_imitations_of_a_gaussian_start_begin_at_the_first_settled_state(rows, start):
    model = Keys(variables="abc", initial_mean=True, initial_cov=True, log_likelihood=True)
    model.sample_initial = lambda count, _: np.full((count, 3), 1e9)
    model.sample_transition = lambda x, *_: x
    model.sample_observation = lambda x, *_: x[:, :1]
    estimate = estimate_of(10.0 * np.arange(rows)[:, None])
    assert set(predictions.imitations(model, estimate, dataset(np.zeros(rows)), None)["value"]) == {start}


def test_a_model_that_imitates_itself_does_so_for_two_thousand_rows_at_most():
    model = Keys(imitate=lambda rows, _: np.arange(1, rows + 1)[:, None])
    table = predictions.imitations(model, None, dataset(np.zeros(2001)), None)
    assert table["value"].tolist() == table["step"].tolist() == np.repeat(np.arange(1, 2001), 3).tolist()


def filter_reruns(means, **members):
    """Run k has the states means[k] +- 1 and predicts ten times as much. It notes the draws that it is asked for."""
    reruns = Stub(data=dataset([0, 0]), context=context_of(1, levels=[], tolerance=1.0), draws=[], **members)
    reruns.model = Keys(variables="x")
    reruns.draw_weights = np.zeros(len(means))

    def run(mean, _, context):
        reruns.draws.append(context.predictive_draws)
        return estimate_of([[99], [mean]], predicted=estimate_of([[99], [10 * mean]]))

    reruns.sampler = Stub(run=run)
    reruns.each = lambda effort, run: [run(mean, reruns.context) for mean in means]
    return reruns


@pytest.mark.parametrize(("runs", "draws"), [(1, 1000), (2, 500), (9, 200)])
def test_predictions_are_mixed_over_runs_of_which_five_at_most_share_the_draws(runs, draws):
    reruns = filter_reruns(range(runs))
    attempt = predictions._Predictions(reruns).mixture(Effort(runs, 0))
    predicted = attempt.estimate.predicted
    assert reruns.draws == [draws] * runs
    assert_allclose(
        [predicted.mean[1, 0], predicted.sd[1, 0] ** 2], [5 * (runs - 1), 1 + 100 * (runs**2 - 1) / 12]
    )
    assert (attempt.error.total > 0) == (runs > 1)


def test_given_parameters_are_predicted_by_one_run():
    reruns = filter_reruns([1], parameters_vary=False, effort=Effort)
    predicted, error = predictions.predict_series(reruns)
    assert (predicted.mean[1, 0], error, reruns.draws) == (10, Error(), [1000])


def test_a_forecast_from_laws_mixes_the_future_rows_and_has_its_worst_error():
    attempt = forecasts._from_laws(filter_reruns([0, 2]), 1, Effort(2, 0))
    assert (attempt.estimate.mean, attempt.estimate.predicted.mean) == (1, 10)
    # The two runs' predictions, 0 and 20, leave an error of 10 in a law of variance 101.
    assert attempt.error.total == pytest.approx(10 / 101**0.5)


class StillPaths(list):
    warnings = Findings(Finding(kind, About.STATES, Gravity.GRAVE, "") for kind in ("collapse", NOISELESS))


def forecast_by(monkeypatch, states, effort):
    """The attempt, and the paths that each run was asked for."""
    counts = []
    paths = StillPaths(forecasts.PathStep(np.full((1, 2, 3), x), np.full((1, 2, 1), -x)) for x in states)
    monkeypatch.setattr(forecasts, "Paths", lambda *arguments: counts.append(arguments[-1]) or paths)
    reruns = Stub(model=Keys(variables="ab"), data=dataset([0]), context=context_of())
    reruns.sampler = Stub(is_approximate=True)
    return forecasts._from_paths(reruns, 5, effort), counts[0]


@pytest.mark.parametrize(
    ("effort", "count"), [(Effort(10, 99), 99), (Effort(10, 10**7), 10**6), (Effort(10**8, 9), 1)]
)
def test_a_forecast_holds_as_many_paths_as_fit_and_keeps_only_lasting_warnings(effort, count, monkeypatch):
    attempt, asked = forecast_by(monkeypatch, [1.0, 2.0], effort)
    assert asked == count
    assert attempt.estimate.mean.tolist() == [[1, 1], [2, 2]]
    assert attempt.estimate.predicted.mean.tolist() == [[-1], [-2]]
    assert (attempt.estimate.warnings.kinds, attempt.error.total) == ([NOISELESS], 0)


def test_a_forecast_names_the_step_at_which_its_paths_fail(monkeypatch):
    with pytest.raises(NumericalError, match=r"^Step 7:"):
        forecast_by(monkeypatch, [1.0, np.nan], Effort(1, 1))


def test_an_ensemble_forecasts_once_by_thousands_of_paths(monkeypatch):
    monkeypatch.setattr(forecasts, "_from_paths", lambda *arguments: arguments[-1])
    assert forecasts.forecast_series(Stub(sampler=Stub(is_approximate=True)), 0) == Effort(1, 4000)


@pytest.mark.parametrize(
    ("is_linear", "is_gaussian", "notes"), [(False, False, 1), (True, False, 0), (False, True, 0)]
)
def test_only_a_mean_from_draws_that_may_have_heavy_tails_gets_a_note(is_linear, is_gaussian, notes):
    made = outlook.Outlook(None, np.array([1.0, np.nan]))
    outlook._with_remarks(made, Stub(is_linear=is_linear), 1, is_gaussian)
    assert len(made.notes) == notes
    assert {finding.kind: finding.once for finding in made.warnings} == {
        "outlook_mean": True,
        "stale_price": True,
    }


def test_a_static_outlook_leaves_out_a_mean_that_its_tail_decides():
    ahead = estimate_of([[1], [1]], [[1], [99]], quantiles=np.tile([0.5, 1.0, 3.5], (2, 1, 1)))
    made = outlook.static_outlook(ahead, None, units_of(dataset([0.5])))
    assert_allclose(made.mean, [[1], [np.nan]])
    assert (made.warnings.kinds, made.notes) == (["outlook_mean"], [])


@pytest.mark.parametrize(
    ("asked", "uses_particles", "runs"),
    [(100, True, [2000] * 4), (3000, True, [3000] * 4), (100, False, [2000])],
)
def test_a_rankings_totals_take_four_runs_of_enough_particles_from_the_first_row(
    asked, uses_particles, runs, monkeypatch
):
    made = []

    def follow(sampler, model, data, first, context, visit):
        made.append(context.particles)
        return Stub(log_increments=np.ones(3)[first:])

    monkeypatch.setattr(row_terms, "followable", lambda sampler, *_: sampler)
    monkeypatch.setattr(row_terms, "follow", follow)
    totals = row_terms.running_totals(
        Stub(uses_particles=uses_particles), None, None, None, context_of(asked)
    )
    assert made == runs
    assert_allclose(totals.log_likelihoods, [1, 2, 3])


def test_beginnings_end_at_the_files_rows_and_need_every_run_to_succeed(monkeypatch):
    def evidences(_, data, __):
        return [0, 0, 0, -np.inf if len(data.values) == 3 else 0]

    monkeypatch.setattr(row_terms, "_twisted_evidences", evidences)
    data = dataset(np.zeros(4), inserted=np.arange(4) == 1)
    assert row_terms._of_beginnings(None, data, None).rows.tolist() == [1, 4]


def test_a_beginning_without_a_twist_has_no_evidence(monkeypatch):
    monkeypatch.setattr(
        row_terms, "linear_twisted", lambda model, _: model and Stub(log_evidence=lambda *_: -2)
    )
    assert row_terms._twisted_evidences("twists", None, None) == [-2] * 4
    assert np.isnan(row_terms._twisted_evidences(None, None, None)).all()


@pytest.mark.parametrize(("origin", "first"), [(100, 50), (1000, 800)])
def test_trials_take_the_last_known_rows_and_one_failure_makes_their_variance_infinite(
    origin, first, monkeypatch
):
    trials = []

    def run(plan, task):
        trials.append((plan.origin, plan.held.end, plan.context.particles, task.paths))
        return Stub(followed=Stub(log_increments=[-np.inf if len(trials) == 3 else 0.0]))

    monkeypatch.setattr(ensemble, "_run", run)
    held = held_out(dataset(np.ones(origin + 5)), 5, 1)
    assert ensemble._variance_a_row(ensemble.Plan(held, Stub(middling=int), origin, context_of())) == np.inf
    assert set(trials) == {(first, origin, 250, 0)}


@pytest.mark.parametrize(
    ("seasons", "known", "lag"), [([], 99, 1), ([12, 6.8], 99, 7), ([7], 10, 7), ([7], 9, 1)]
)
def test_the_naive_season_is_the_shortest_once_three_changes_over_it_are_known(seasons, known, lag):
    assert naive._lag(Keys({"seasons": seasons}), known) == lag


def test_a_backtest_may_make_half_a_million_predictions():
    data = dataset(np.ones((510, 2)))
    assert held_out(data, 500, 9999).horizons == 500
    with pytest.raises(PisError, match="would make 501000 predictions"):
        held_out(data, 501, 500)
