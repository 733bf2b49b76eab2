"""The states under learnt parameters: the draws that are chosen, the effort at each, and the mixing of their runs."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import optimize, stats

from pis.core.findings import About, Finding, Findings, Gravity
from pis.samplers.effort import Attempt, Effort
from pis.samplers.learning import states
from pis.samplers.learning.averaging import findings_of_most, mix_estimates
from pis.samplers.learning.learnt import Learnt
from pis.samplers.learning.panel import informed
from pis.samplers.likelihood.kinds import ExactLikelihood, NoisyLikelihood, StatelessLikelihood
from pis.samplers.monte_carlo_error import Error
from tests.stand_ins import BAND, context_of, dataset, estimate_of, family_of

NO_PERIODS = np.zeros(1)
COLLAPSE = Finding("collapse", About.SAMPLING, Gravity.GRAVE, "It collapsed.")
POINTS = np.linspace(-1, 1, 96)[None]
WEIGHTS = np.full(96, 1 / 96)


def normal_estimate(mean, sd=1.0, **fields):
    estimate = estimate_of(mean, sd, **fields)
    estimate.quantiles = stats.norm.ppf(BAND, estimate.mean[..., None], estimate.sd[..., None])
    return estimate


# Mixing


def test_a_mixtures_quantiles_are_found_to_a_thousandth_of_their_range():
    law = stats.norm([0, 3, 10], [1, 4, 2])
    mixed = mix_estimates(list(map(normal_estimate, law.mean(), law.std())), BAND, NO_PERIODS)
    exact = [optimize.brentq(lambda x, level=level: law.cdf(x).mean() - level, -50, 50) for level in BAND]
    np.testing.assert_allclose(mixed.quantiles[0, 0], exact, atol=0.01)
    assert mixed.mean.item() == pytest.approx(13 / 3)
    assert mixed.sd.item() ** 2 == pytest.approx(law.moment(2).mean() - (13 / 3) ** 2)


def test_smoothed_angles_are_mixed_on_one_turn_and_predictions_as_they_are():
    estimates = [
        normal_estimate(
            [angle, angle], smoothed=normal_estimate([angle, angle]), predicted=estimate_of([angle])
        )
        for angle in (359.0, 3.0)
    ]
    mixed = mix_estimates(estimates, BAND, np.array([360.0, 0]))
    np.testing.assert_allclose([mixed.mean[0], mixed.smoothed.mean[0]], [[361, 181]] * 2)
    # The other run lies four sds away, so each end is the nearer run's 10% point.
    reach = 2 + stats.norm.ppf(0.9)
    np.testing.assert_allclose(mixed.quantiles[0, 0], [361 - reach, 361 + reach], atol=0.005)
    assert mixed.predicted.mean.item() == 181
    assert mixed.predicted.quantiles is None


def test_a_variable_is_a_count_only_if_every_quantile_of_every_run_is_whole():
    estimates = [normal_estimate([[mean] * 2] * 2) for mean in (3.0, 4.0)]
    for estimate in estimates:
        estimate.quantiles = np.round(estimate.quantiles)
    estimates[1].quantiles[1, 1, 0] += 0.5
    fractions = mix_estimates(estimates, BAND, np.zeros(2)).quantiles % 1
    assert not fractions[:, 0].any()
    assert fractions[:, 1].all()


def test_extras_are_averaged_if_every_run_has_them_and_most_runs_warnings_stand():
    estimates = [
        estimate_of([0], extra={"all": np.array([1.0, 2]), "some": 1}, warnings=Findings([COLLAPSE])),
        estimate_of([0], extra={"all": np.array([2.0, 4]), "some": 1}, warnings=Findings([COLLAPSE])),
        estimate_of([0], extra={"all": np.array([6.0, 0])}),
    ]
    mixed = mix_estimates(estimates, BAND, NO_PERIODS)
    assert {name: value.tolist() for name, value in mixed.extra.items()} == {"all": [3, 2]}
    assert mixed.warnings.kinds == ["collapse"]


@pytest.mark.parametrize(("having", "stands"), [(4, False), (5, True)])
def test_half_of_the_runs_are_not_most(having, stands):
    assert bool(findings_of_most([Findings([COLLAPSE] if k < having else []) for k in range(8)])) == stands


# Choosing draws


def test_chosen_points_lie_one_in_each_cell_of_a_grid_with_neighbours_in_turn():
    rng = np.random.default_rng(0)
    grid = rng.permutation(np.indices((16, 16)).reshape(2, -1), axis=1).astype(float)
    points, _ = Learnt(None, grid, np.full(256, 7.0)).evenly_chosen(16, rng)
    assert len({tuple(cell) for cell in points.T // 4}) == 16
    halves = Learnt(None, grid, np.full(256, 7.0)).evenly_chosen(4, rng).points.T // 8
    assert halves.tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]


def test_cells_are_halved_by_weight():
    points = np.array([[0.0, 1, 2, 3], [9, 6, 7, 8]])
    order = Learnt(None, points, np.array([5.0, 1, 1, 3]))._order
    assert order.tolist() == [0, 3, 2, 1]  # the first fills one half, and the other half runs backwards


def test_a_lone_point_has_no_error_of_draws():
    points, weights = Learnt(None, np.array([[3.0]]), np.ones(1)).evenly_chosen(2, np.random.default_rng(0))
    assert points.tolist() == [[3, 3]]
    assert weights.tolist() == [0, 0]


def test_the_middling_point_follows_the_weights_and_ignores_a_constant_coordinate():
    learnt = Learnt(None, np.array([[4.0] * 4, [1, 2, 3, 9]]), np.array([0.1, 0.1, 0.4, 0.4]))
    assert learnt.middling().tolist() == [[4], [3]]


# The effort


class Filter:
    """Its state is the parameter, with a wide sd, so that no more effort is wanted."""

    def __init__(self):
        self.contexts = []

    def run(self, model, data, context):
        self.contexts.append(context)
        return normal_estimate([model.values["a"]], 100.0, log_evidence=-3.0, metrics={"ess": 9})


def likelihood_of(kind, rows=3, **settings):
    family = family_of(a=["normal", 0, 1])
    family.model.variables = ["x"]
    return kind(family, Filter(), dataset(np.zeros(rows)), context_of(**settings))


@pytest.mark.parametrize(
    ("kind", "settings", "runs", "particles"),
    [
        (ExactLikelihood, {}, 48, 0),
        (ExactLikelihood, {"smoother": "one"}, 48, 0),
        (NoisyLikelihood, {"particles": 16}, 48, 250),
        (NoisyLikelihood, {"particles": 300}, 48, 300),
        (NoisyLikelihood, {"particles": 16, "smoother": "one"}, 12, 250),
    ],
)
def test_states_over_draws_begin_with_48_runs_or_12_smoothed_ones(kind, settings, runs, particles):
    likelihood = likelihood_of(kind, detailed=True, **settings)
    estimate = states.states_over_draws(likelihood, 5 + POINTS, WEIGHTS)
    contexts = likelihood.sampler.contexts
    assert [context.particles for context in contexts] == [particles] * runs
    assert len({context.rng.random() for context in contexts}) == runs
    assert estimate.mean.item() == pytest.approx(5, abs=1 / runs)
    assert estimate.learnt.particles == particles
    assert "Monte Carlo error of the states" in estimate.agreements[0]


@pytest.mark.parametrize(
    ("kind", "given", "particles"),
    [(ExactLikelihood, 7, [7]), (NoisyLikelihood, 16, [1000] * 5), (NoisyLikelihood, 3000, [3000] * 5)],
)
def test_states_at_a_point_have_four_trials_of_a_thousand_particles_if_they_are_noisy(kind, given, particles):
    likelihood = likelihood_of(kind, particles=given)
    estimate = states.states_at_point(likelihood, np.array([5.0]))
    assert [context.particles for context in likelihood.sampler.contexts] == particles
    assert estimate.mean.item() == 5
    assert estimate.learnt.weights.tolist() == [1]
    assert estimate.learnt.particles == (particles[0] if likelihood.is_noisy else 0)


def test_draws_get_more_runs_and_a_point_more_particles(monkeypatch):
    refined = Mock(side_effect=lambda attempt, first, *_, **__: Attempt(first, estimate_of([0]), Error()))
    monkeypatch.setattr(states, "refined", refined)
    states.states_over_draws(likelihood_of(NoisyLikelihood), POINTS, WEIGHTS)
    states.states_at_point(likelihood_of(NoisyLikelihood), np.zeros(1))
    assert [call.kwargs["adds_runs"] for call in refined.call_args_list] == [True, False]


def test_a_model_without_states_runs_no_filter():
    likelihood = likelihood_of(StatelessLikelihood)
    assert states.states_at_point(likelihood, np.zeros(1)).mean.size == 0
    assert states.states_over_draws(likelihood, POINTS, WEIGHTS).mean.size == 0
    assert not likelihood.sampler.contexts


@pytest.mark.parametrize(("smoother", "passes"), [(None, 1), ("one", 8)])
def test_a_runs_cost_counts_its_summaries_and_its_smoother(smoother, passes, monkeypatch):
    monkeypatch.setattr(states, "costs_of", lambda _, *figures: figures)
    likelihood = likelihood_of(NoisyLikelihood, rows=7, levels=[0.1, 0.5, 0.9], smoother=smoother)
    likelihood.family.model.variables = ["x", "v"]
    assert states._costs(likelihood) == (7, 70, True, passes)  # a mean, an sd and three quantiles of each


def test_forecasts_are_made_by_the_filter_that_suits_a_run_without_a_smoother():
    class Smoothing(ExactLikelihood):
        def for_states(self):
            return self if self.context.smoother else replace(self, sampler="the quick filter")

    estimate = states.states_over_draws(
        likelihood_of(Smoothing, smoother="one", detailed=True), POINTS, WEIGHTS
    )
    assert estimate.learnt.models_at(POINTS[:, :1])[0] == "the quick filter"


@pytest.mark.parametrize("keeps_alive", [False, True])
@pytest.mark.parametrize(
    ("detailed", "points", "is_kept"), [(True, 2, True), (False, 1, True), (False, 2, False)]
)
def test_the_draws_are_left_for_forecasts_with_the_effort_that_served(detailed, points, is_kept, keeps_alive):
    learnt = Learnt(None, np.zeros((1, points)), np.ones(points))
    assert (learnt.particles, learnt.keeps_alive) == (0, False)
    final = Attempt(Effort(4, 70, keeps_alive), estimate_of([0]), Error(0.5))
    estimate = states._concluded(likelihood_of(NoisyLikelihood, detailed=detailed), learnt, final)
    assert (learnt.particles, learnt.keeps_alive) == (70, keeps_alive)
    assert (estimate.learnt is learnt) == is_kept
    assert ["jitter" in note for note in estimate.notes] == ([True] if keeps_alive else [])
    assert estimate.warnings.kinds == ["rough_states"]


def mixed_runs(estimates):
    runs = [states._Run(estimate, 0.0) for estimate in estimates]
    return states._mixed(likelihood_of(NoisyLikelihood, levels=[]), Effort(len(runs), 1000), runs)


@pytest.mark.parametrize(("filtered", "smoothed"), [(1.0, 0.0), (0.0, 1.0)])
def test_the_error_is_the_filtered_or_the_smoothed_states_whichever_is_larger(filtered, smoothed):
    attempt = mixed_runs(
        estimate_of([sign * filtered], smoothed=estimate_of([sign * smoothed])) for sign in (-1, 1)
    )
    # Means of -1 and 1 have a standard error of 1, in a mixture whose variance is 2.
    assert attempt.error == pytest.approx((0.5**0.5, 0))


@pytest.mark.parametrize(
    ("has_collapsed", "has_curve", "words"),
    [(True, True, "at step 2 are"), (True, False, "It collapsed."), (False, True, None)],
)
def test_a_collapse_is_placed_by_the_runs_median_ess(has_collapsed, has_curve, words):
    estimates = [estimate_of([0], warnings=Findings([COLLAPSE if has_collapsed else None])) for _ in range(3)]
    for estimate, ess in zip(estimates, ([1, 2], [900, 3], [900, 900]), strict=True):
        estimate.curves = {"ess_by_step": np.array(ess)} if has_curve else {}
    final = mixed_runs(estimates)
    warnings = states._concluded(likelihood_of(NoisyLikelihood), Mock(), final).warnings
    assert bool(final.estimate.curves) == (has_collapsed and has_curve)
    assert words in warnings["states_collapse"].message if words else not warnings


def test_a_collapse_at_one_step_does_not_reword_other_findings():
    estimate = estimate_of([0], curves={"ess_by_step": np.ones(1)})
    estimate.warnings.add(replace(COLLAPSE, kind="outlier", message="An outlier."))
    states._confine_to_states(likelihood_of(NoisyLikelihood), Attempt(Effort(1, 1000), estimate, Error()))
    assert estimate.warnings["outlier"].message == "An outlier."


# A unit that its panel has informed


def informed_run(monkeypatch, points, weights, **settings):
    """Also the likelihood, which notes where it is tuned."""

    class Tuned(NoisyLikelihood):
        first_particles = 2000

        def tuned_at(self, u):
            self.sampler.tuned_at = u.tolist()
            return self

    likelihood = likelihood_of(Tuned, **settings)
    monkeypatch.setattr(informed, "likelihood_of", lambda *_: likelihood)
    learner = Mock(likelihood=None, inner=None, priors={"a": ["normal", 0, 1]}, covariances=[])
    sampler = informed.informed(learner, np.array([points]), np.array(weights))
    assert sampler.chooses_particles
    return sampler.run(likelihood.family.model, likelihood.data, likelihood.context), likelihood


def test_an_informed_unit_mixes_its_states_by_the_panels_weights_and_claims_no_evidence(monkeypatch):
    estimate, likelihood = informed_run(monkeypatch, [0.0, 4, 8], [10.0, 10, 60])
    assert estimate.mean.item() == pytest.approx(6.5)
    assert likelihood.sampler.tuned_at == [8]
    assert estimate.log_evidence is None


@pytest.mark.parametrize(("automatic", "particles"), [(True, 2000), (False, 1500)])
def test_an_informed_unit_at_one_point_has_its_filters_particles_unless_they_are_given(
    automatic, particles, monkeypatch
):
    estimate, likelihood = informed_run(monkeypatch, [4.0], [1.0], particles=1500, automatic=automatic)
    assert estimate.mean.item() == 4
    assert [context.particles for context in likelihood.sampler.contexts] == [particles] * 5
    assert estimate.log_evidence is None
    assert estimate.metrics == {}


def test_an_informed_units_weights_add_up_to_one():
    learner = Mock(likelihood=None, inner=None, priors={}, covariances=[])
    assert informed.informed(learner, np.zeros((1, 2)), np.array([1.0, 3])).weights.tolist() == [0.25, 0.75]


# The order of draws


def test_a_draw_belongs_to_the_half_that_holds_most_of_its_weight():
    points = np.array([[0.0, 1, 2], [5, 3, 4]])
    # The second spans 0.4 to 0.64 of the weight, so it joins the third, and their half runs backwards.
    assert Learnt(None, points, np.array([0.4, 0.24, 0.36]))._order.tolist() == [0, 2, 1]
