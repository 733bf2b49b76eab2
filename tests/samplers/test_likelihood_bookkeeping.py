"""How a likelihood chunks and counts its points, measures its noise, and differences the Kalman filter's matrices."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import MagicMock, Mock

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.core.resampling import NEVER
from pis.reference.kalman_score import Matrices
from pis.samplers.likelihood import by_unit, fingerprint, kalman
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.panel import PanelLikelihood, Points, points_a_task
from pis.samplers.scheduler import Scheduler
from pis.samplers.twisted.sampler import Twisted
from tests.stand_ins import Keys, context_of, dataset, family_of, likelihood_of

WIDE = ["normal", 0, 100]
PRIOR = {"a": WIDE}


class Recording(Scheduler):
    """It keeps the tasks that it is given, and its one bar."""

    def __init__(self):
        super().__init__(MagicMock())
        self.tasks = []

    def remembered(self, function, shared, tasks):
        self.tasks += tasks
        return super().remembered(function, shared, tasks)

    @property
    def shown(self):
        """The bar's total, and how far it came."""
        updates = self.progress.bar.return_value.__enter__.return_value.update.call_args_list
        return self.progress.bar.call_args.args[0], sum(sum(call.args) or 1 for call in updates)


def filtered(rows, particles=100):
    """Each row's term is the parameter."""
    sampler = Mock(log_evidence_terms=lambda model, data, _: np.full(max(rows, 1), model.values["a"]))
    data = replace(dataset([0]), values=np.zeros((rows, 1)))
    return Likelihood(family_of(**PRIOR), sampler, data, context_of(particles, scheduler=Recording()))


@pytest.mark.parametrize(
    ("particles", "sizes"), [(100, [25, 5]), (10_000, [10, 10, 10]), (1_000_000, [1] * 30)]
)
def test_dear_terms_travel_in_chunks_of_a_million_steps(particles, sizes):
    likelihood = filtered(10, particles)
    terms = likelihood.terms_at(np.arange(30.0)[None])
    scheduler = likelihood.context.scheduler
    assert [len(chunk.values) for chunk in scheduler.tasks] == sizes
    assert terms.tolist() == [[k] * 10 for k in range(30)]
    assert scheduler.shown == (30, 30)


def test_a_model_that_holds_its_own_data_counts_as_one_row():
    likelihood = filtered(0)
    assert likelihood.terms_at(np.array([[3.0]])).tolist() == [[3]]
    assert (likelihood.asked.points, likelihood.asked.work) == (1, 100)


def test_an_exact_likelihoods_points_travel_together_under_a_common_seed():
    likelihood = likelihood_of(np.negative, PRIOR, scheduler=Recording()).smoothed()
    assert likelihood.at(np.arange(60.0)[None]).tolist() == list(range(0, -60, -1))
    scheduler = likelihood.context.scheduler
    assert [(len(chunk.values), chunk.seed) for chunk in scheduler.tasks] == [(25, 0), (25, 0), (10, 0)]
    assert scheduler.shown == (60, 60)
    assert likelihood.context.policy is NEVER


def test_a_search_returns_its_ends_in_order_and_counts_them_on_its_bar():
    likelihood = likelihood_of(np.negative, PRIOR, scheduler=Recording())
    ends = likelihood.search(lambda its, task: its.at_with_seed(np.array([task]), 0), [(1.0,), (2.0,)], "")
    assert np.ravel(ends).tolist() == [-1, -2]
    assert likelihood.context.scheduler.shown == (2, 2)


def test_the_noise_is_pooled_and_a_lost_run_counts_as_five_nats_down(monkeypatch):
    scores = [[1, 2, 3, 6], [7, -np.inf, 7, 6], [-np.inf] * 4]
    monkeypatch.setattr(Likelihood, "at", lambda *_: np.ravel(scores))
    variances = np.var([scores[0], [7, 2, 7, 6]], axis=1, ddof=1)
    assert filtered(1).noise(np.zeros((1, 3))) == pytest.approx(variances.mean() ** 0.5)


def test_a_chain_and_a_task_get_their_noise_from_their_own_streams():
    likelihood = likelihood_of(np.negative, PRIOR, spread=1)
    rng = np.random.default_rng(0)
    first, second = (likelihood.at_one(np.ones(1), rng) for _ in range(2))
    assert likelihood.at_one(np.ones(1), np.random.default_rng(0)) == first != second
    by_seed = [likelihood.at_with_seed(np.ones((1, 1)), seed).item() for seed in (4, 4, 5)]
    assert by_seed[0] == by_seed[1] != by_seed[2]
    assert likelihood.at_seeds(np.ones((1, 3)), [4, 4, 5]).tolist() == by_seed


def test_a_fingerprint_uses_few_particles_no_resampling_and_no_twisted_filter(monkeypatch):
    plain = Mock(log_evidences=Mock(return_value=[-3.0]))
    monkeypatch.setattr(fingerprint, "ordinary_filter", lambda _: plain)
    monkeypatch.setattr(fingerprint, "offers", lambda *_: True)
    likelihood = replace(filtered(1), sampler=Twisted.model_construct())
    assert fingerprint.fingerprint(likelihood, np.ones((1, 1))).tolist() == [-3]
    context = plain.log_evidences.call_args.args[-1]
    # Stored runs are compared by it, so neither its particles nor its stream may change.
    assert (context.particles, context.policy) == (16, NEVER)
    assert context.rng.random() == np.random.Generator(np.random.SFC64(0)).random()
    other = Mock(log_evidences=lambda *_: [-8.0])
    assert fingerprint.fingerprint(replace(likelihood, sampler=other), np.ones((1, 1))).tolist() == [-8]


def test_a_failure_of_a_batch_is_raised_though_no_point_repeats_it_alone():
    def log_evidences(models, *_):
        if len(models) > 1:
            raise PisError("They failed together.")
        return [0.0]

    with pytest.raises(PisError, match="failed together"):
        replace(filtered(1), sampler=Mock(log_evidences=log_evidences)).at(np.ones((1, 2)))


# Panels


def panel_of(*units, **settings):
    first = likelihood_of(None, PRIOR, **settings)
    numbers = tuple(range(10, 10 + len(units)))
    return PanelLikelihood(first.family, None, first.data, first.context, units=units, numbers=numbers)


def test_a_panel_has_an_independent_term_for_each_unit_and_names_each_filter_once():
    exact = likelihood_of(np.negative, PRIOR)
    panel = panel_of(exact, likelihood_of(np.square, PRIOR, spread=1e-20), exact, scheduler=Recording())
    np.testing.assert_allclose(panel.terms_at(np.array([[2.0, 3]])), [[-2, 4, -2], [-3, 9, -3]])
    assert panel.has_independent_terms
    assert panel.asked.points == 2
    assert panel.context.scheduler.shown == (3, 3)
    assert panel.description == "a formula or a formula with 100 particles, for each of 3 units"


def test_an_exact_panels_tasks_are_long_and_repeat_alike():
    unit = replace(likelihood_of(np.negative, PRIOR), data=replace(dataset([0]), values=np.empty((0, 1))))
    panel = panel_of(unit)
    assert points_a_task(unit) == 400
    assert panel.seed() == panel.seed()
    assert panel.work == 1


def test_a_panel_is_tuned_unit_by_unit_and_blames_the_one_that_fails():
    steady = Mock()
    steady.tuned_among.return_value = steady
    changing = Mock(tuned_at=Mock(side_effect=PisError("It broke.")))
    panel = panel_of(steady, changing)
    assert panel.tuned_among(np.ones((1, 2))).units == (steady, changing.tuned_among.return_value)
    with pytest.raises(PisError) as caught:
        panel.tuned_at(np.array([4.0]))
    assert by_unit.culprits(caught.value) == {11: "It broke."}
    assert steady.tuned_at.call_args.args[0].tolist() == [4]


def test_a_failure_that_does_not_recur_is_still_a_failure():
    function = Mock(side_effect=[PisError("Once."), "all is well"])
    tasks = [by_unit.UnitTask(0, Points(None, 0))]
    with pytest.raises(PisError, match="failed once, and then did not"):
        list(by_unit.results_by_unit(function, [None], [0], tasks, Scheduler().map))


# The Kalman gradient


def matrices_of(**given):
    return Matrices(*(np.reshape(given.get(name, 1.0), (-1, 1, 1)) for name in Matrices._fields))


def kalman_of(monkeypatch, matrices_at, is_stationary=False, **priors):
    monkeypatch.setattr(kalman.KalmanLikelihood, "_matrices_at", lambda _, values: matrices_at(*values))
    monkeypatch.setattr(kalman, "starts_stationary", is_stationary or (lambda _: False))
    return kalman.KalmanLikelihood(family_of(**priors), None, dataset([0]), context_of())


def test_a_matrix_that_only_some_parameters_vary_by_step_is_differenced_at_every_step():
    others = [matrices_of(initial_cov=3.0), matrices_of(initial_cov=[1.0, 5])]
    differences = Matrices(*kalman._differences(matrices_of(), others))
    assert differences.initial_cov[..., 0, 0].tolist() == [[2, 2], [0, 4]]
    assert differences.initial_mean.shape == (2, 1, 1, 1)


@pytest.mark.parametrize(
    ("stationary_answers", "groups"), [([True] * 3, [0, 0]), ([True, True, False], [0, 1])]
)
def test_parameters_that_meet_only_in_a_stationary_start_are_moved_together(
    stationary_answers, groups, monkeypatch
):
    def matrices_at(a, b):
        return matrices_of(initial_mean=a * b, initial_cov=a + b, transition_cov=a, observation_cov=b)

    pattern = kalman_of(
        monkeypatch, matrices_at, Mock(side_effect=stationary_answers), a=WIDE, b=WIDE
    )._pattern
    assert pattern.groups.tolist() == groups
    assert pattern.is_stationary == all(stationary_answers)


def test_the_pattern_is_sought_beside_the_start_where_no_zero_hides_an_entry(monkeypatch):
    asked = []

    def matrices_at(a, b):
        asked.append([a, b])
        return matrices_of(initial_cov=(a - 0.5) * (b - 0.5))

    likelihood = kalman_of(monkeypatch, matrices_at, a=WIDE, b=["normal", 0.5, 1e-6])
    assert likelihood._pattern.groups.tolist() == [0, 1]
    offsets = np.array(asked) - 0.5
    assert ((offsets > [0.005, 0]) & (offsets < [0.02, 1e-7])).all()
    np.testing.assert_allclose(offsets[1:] / offsets[0], [[2, 1], [1, 2]], rtol=1e-6)


def test_without_a_pattern_each_parameter_is_moved_alone(monkeypatch):
    pattern = kalman_of(monkeypatch, Mock(side_effect=ValueError), a=WIDE, b=WIDE, c=WIDE)._pattern
    assert pattern.groups.tolist() == [0, 1, 2]
    assert pattern.entries.all()
    assert not pattern.is_stationary


@pytest.mark.parametrize(
    ("value", "step", "nudge"), [(1.0, 1.0, 0.01), (-1e6, 0.1, 0.01), (1e6, 1e-3, 1e-3), (1.0, 0.0, 0.0)]
)
def test_matrices_are_nudged_by_a_hundredth_of_a_step_or_as_rounding_needs(value, step, nudge, monkeypatch):
    asked = []

    def matrices_at(a):
        asked.append(a)
        return matrices_of(initial_cov=3 * a)

    score = Mock(return_value=(-7.0, matrices_of(initial_cov=5.0)))
    monkeypatch.setattr(kalman, "kalman_score", score)
    monkeypatch.setattr(kalman, "matrices_of", matrices_at)
    likelihood = kalman_of(monkeypatch, matrices_at, a=WIDE)
    _, slopes = likelihood._slopes(value, np.array([value]), np.array([step]))
    assert asked[-1] - value == pytest.approx(nudge, rel=1e-6)
    assert slopes == pytest.approx([15 if nudge else 0], rel=1e-6)
    assert not any(score.call_args.args[2])


def test_a_score_is_asked_for_by_step_only_for_a_matrix_that_varies_by_step(monkeypatch):
    def matrices_at(a):
        return matrices_of(transition_cov=[a, 2 * a])

    score = Mock(return_value=(0.0, matrices_of(transition_cov=[3.0, 5])))
    monkeypatch.setattr(kalman, "kalman_score", score)
    monkeypatch.setattr(kalman, "matrices_of", matrices_at)
    _, slopes = kalman_of(monkeypatch, matrices_at, a=WIDE)._slopes(1.0, np.ones(1), np.ones(1))
    assert slopes == pytest.approx([13])
    assert score.call_args.args[2] == [name == "transition_cov" for name in Matrices._fields]


def test_no_score_is_sought_where_a_parameter_overflows(monkeypatch):
    likelihood = kalman_of(monkeypatch, None, a=["flat_log"], b=WIDE)
    with np.errstate(over="ignore"):
        assert likelihood._by_score(np.array([709.0, 0]), np.ones(2)) is None
    assert likelihood.asked.points == 0


@pytest.mark.parametrize(
    ("members", "goes_bare"),
    [({"matrices_with": dict}, True), ({"matrices_with": dict, "periods": {"x": 360}}, False), ({}, False)],
)
def test_a_model_goes_bare_if_it_gives_its_matrices_and_has_no_angles(members, goes_bare, monkeypatch):
    monkeypatch.setattr(kalman, "bare_model", lambda *_: "bare")
    family = SimpleNamespace(model=Keys(**members), with_values=lambda _: "whole")
    model = kalman.KalmanLikelihood(family, None, None, None)._model_at([1.0])
    assert model == ("bare" if goes_bare else "whole")


@pytest.mark.parametrize(
    ("coordinates", "is_quick", "rows", "is_used"),
    [(15, True, 1, False), (16, True, 1, True), (4, False, 2000, True), (4, False, 2001, False)],
)
def test_the_score_is_used_where_it_saves_work_and_its_covariances_fit_in_twenty_million_floats(
    coordinates, is_quick, rows, is_used, monkeypatch
):
    monkeypatch.setattr(kalman, "suits_covariance_form", lambda *_: is_quick)
    monkeypatch.setattr(kalman.KalmanLikelihood, "_by_score", lambda *_: "by the score")
    monkeypatch.setattr(Likelihood, "value_and_gradient", lambda *_: "by differences")
    family = SimpleNamespace(model=Keys(variables=range(100)))
    likelihood = kalman.KalmanLikelihood(family, None, dataset(np.zeros(rows)), None)
    answer = likelihood.value_and_gradient(np.zeros(coordinates), None)
    assert answer == ("by the score" if is_used else "by differences")


def test_a_parameter_that_moves_a_matrix_at_one_step_answers_for_that_entry_alone(monkeypatch):
    def matrices_at(a, b):
        return matrices_of(transition_cov=[a, 1], observation_cov=b)

    assert kalman_of(monkeypatch, matrices_at, a=WIDE, b=WIDE)._pattern.groups.tolist() == [0, 0]


def test_a_gradient_is_tried_within_one_step_each_way_and_each_parameter_has_its_own_step(monkeypatch):
    kind = kalman.KalmanLikelihood
    monkeypatch.setattr(kind, "_model_at", lambda *_: "a model")
    monkeypatch.setattr(kind, "_slopes", slopes := Mock(return_value=(0.0, np.array([3.0, 5, 7]))))
    monkeypatch.setattr(kind, "_scores", scores := Mock(side_effect=lambda chunk: chunk.values @ [3, 5, 7]))
    steps = np.array([1, 0.1, 0.01])
    _, gradient = kalman_of(monkeypatch, None, a=WIDE, b=WIDE, c=WIDE)._by_score(np.zeros(3), steps)
    np.testing.assert_allclose(gradient, [3, 5, 7])
    np.testing.assert_allclose(slopes.call_args.args[2], steps)
    (chunk,) = scores.call_args.args
    np.testing.assert_array_equal(chunk.positions, chunk.values)
    shares = np.abs(chunk.values) / steps
    assert ((shares > 0.5) & (shares < 1)).all()


# Seeds


def test_no_two_of_hundreds_of_chunks_steps_or_tasks_share_a_seed():
    likelihood = likelihood_of(np.negative, PRIOR, spread=1)
    panel = panel_of(likelihood)
    rng = np.random.default_rng(0)
    assert len({chunk.seed for chunk in likelihood._chunks(np.ones((1, 200)), size=1)}) == 200
    assert len({likelihood.at_one(np.ones(1), rng) for _ in range(200)}) == 200
    assert len({panel.seed() for _ in range(200)}) == 200


def test_a_chunk_of_refused_points_is_impossible_and_runs_no_filter():
    likelihood = filtered(1)
    assert likelihood.at(np.full((1, 2), np.nan)).tolist() == [-np.inf] * 2
    assert not likelihood.sampler.log_evidences.called
