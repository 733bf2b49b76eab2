"""What `learn` plans for its rounds, what it reports of its draws, and what all learners share."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.samplers.learning import learn, learner, parameter_target
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.parameter_target import LikelihoodTarget, ParameterTarget, typical_point
from pis.samplers.static.importance import Posterior
from tests.stand_ins import Keys, context_of, estimate_of, likelihood_of

NORMAL = ["normal", 0, 1]
PRIORS = {"a": NORMAL, "b": NORMAL}


def finding_of(kind):
    return Finding(kind, About.PARAMETERS, Gravity.GRAVE, "")


def target_of(size=1, spread=0.0, **settings):
    priors = {f"p{k}": NORMAL for k in range(size)}
    likelihood = likelihood_of(lambda *values: 0 * values[0], priors, spread, **settings)
    return ParameterTarget(likelihood, Mock(total=0, done=0))


def look_of(warning=None):
    return Mock(warning=lambda: warning, agreements=lambda: ["nothing was missed"])


# The report


@pytest.fixture
def reported(monkeypatch):
    """Of 201 draws. The last has no weight, and the others have more in the tails of b."""
    monkeypatch.setattr(learn, "states_over_draws", lambda *_: estimate_of([0]))

    def report(priors=PRIORS, spread=0.0, look=None, findings=(), **settings):
        normals = stats.norm.ppf((np.arange(200) + 0.5) / 200)
        x = np.column_stack([np.append(3 + np.roll(normals, 100), 99), np.append(normals, 99)])
        weights = np.append(1 + np.abs(normals), 0)
        posterior = Posterior(x, weights / weights.sum(), 190.0, -7.0, metrics={"stages": 4})
        posterior.extra["log_likelihood"] = -x[:, 0]
        posterior.tables["stages"] = {}
        posterior.warnings.add(*findings)
        likelihood = likelihood_of(np.add, priors, spread, **settings)
        likelihood.count(55)
        result = learn._Result(learn._Answer(posterior, "a method", look or look_of()), likelihood, 0.6, None)
        return Learn.model_construct(priors=priors)._reported(result, likelihood.context)

    return report


def test_the_metrics_have_the_means_the_least_ess_and_the_calls(reported):
    estimate, _, points, weights = reported()
    a_ess, b_ess = estimate.tables["parameters"]["ess"]
    assert b_ess < a_ess
    expected = {"mean_a": 3, "mean_b": 0, "ess": b_ess, "stages": 4, "likelihood_calls": 55}
    assert estimate.metrics == pytest.approx(expected, abs=1e-9)
    assert estimate.log_evidence == -7
    assert points.shape == (2, len(weights)) == (2, 200)
    assert estimate.notes == ["Likelihood: a formula. Method: a method."]
    assert list(estimate.tables) == ["parameters"]


def test_a_noisy_likelihood_adds_its_particles_and_its_noise(reported):
    estimate = reported(spread=1.0, particles=32).estimate
    assert (estimate.metrics["particles"], estimate.metrics["log_likelihood_sd"]) == (32, 0.6)
    assert "a formula with 32 particles" in estimate.notes[0]


def test_a_detailed_run_keeps_the_draws_that_have_weight(reported):
    tables = reported(detailed=True).estimate.tables
    assert list(tables) == ["parameters", "stages", "draws", "draws.json"]
    draws = tables["draws"]
    assert list(draws) == ["a", "b", "weight", "log_likelihood"]
    np.testing.assert_array_equal(draws["log_likelihood"], -draws["a"])


def test_every_check_of_the_draws_is_reported(reported, monkeypatch):
    checks = ["wall_warning_of_draws", "modes_warning", "resolution_warning"]
    for check in checks:
        monkeypatch.setattr(learn, check, Mock(return_value=finding_of(check)))
    warnings = reported(look=look_of(finding_of("look")), findings=[finding_of("tail")]).estimate.warnings
    assert set(warnings.kinds) == {*checks, "look", "tail"}
    assert learn.resolution_warning.call_args.args[1] == pytest.approx([3, 0], abs=0.02)


@pytest.mark.parametrize(("kind", "agreements"), [("funnel", []), ("other", ["nothing was missed"])])
def test_the_second_search_vouches_for_nothing_beside_a_funnel(kind, agreements, reported):
    assert reported(findings=[finding_of(kind)]).estimate.agreements == agreements


def test_one_improper_prior_among_others_is_named_in_a_note(reported):
    notes = reported({"a": NORMAL, "b": ["flat_log"]}).estimate.notes
    assert any(note.startswith("The prior of b is improper") for note in notes)


def test_a_chain_for_arviz_has_the_ess_rounded_up():
    chain = learn.as_one_chain(np.ones((2, 5)), np.full(5, 0.2), 2.1, np.random.default_rng(0))
    assert chain.shape == (2, 1, 3)


def test_the_ess_of_four_draws_by_hand():
    squares = stats.norm.ppf([0.2, 0.45, 0.55, 0.8]) ** 2  # at the middles of their shares
    weights = np.array([0.4, 0.1, 0.1, 0.4])
    (ess,) = learn.effective_draws(np.array([[1.0, 2, 3, 4]]), weights)
    assert ess == pytest.approx(weights @ squares / (weights**2 @ squares))


def test_a_lone_draw_beside_weightless_ones_has_a_finite_ess():
    (ess,) = learn.effective_draws(np.array([[1.0, 2, 3]]), np.array([0, 1.0, 0]))
    assert 0 <= ess <= 1


# The plan


@pytest.mark.parametrize(
    ("size", "spread", "draws", "least_ess"),
    [
        (1, 0, 400, 400 / 6),
        (6, 0, 600, 100),
        (1, 1, 300, 50),
        (6, 1, 360, 60),
        (20, 1, 1200, 230),  # 20 means and 210 covariances
    ],
)
def test_a_round_grows_with_the_parameters_and_keeps_enough_to_fit_a_gaussian(
    size, spread, draws, least_ess, monkeypatch
):
    monkeypatch.setattr(learn, "Adaptation", adaptation := Mock())
    monkeypatch.setattr(learn, "_settle_and_look_again", lambda *_: (0.0, None))
    monkeypatch.setattr(learn, "_start_near", start_near := Mock())
    for earlier in (None, Mock()):
        Learn.model_construct(earlier=earlier)._by_mixture(target_of(size, spread), context_of())
        assert start_near.called == bool(earlier)
    assert adaptation.call_args.args[1:3] == pytest.approx((draws, least_ess))


def test_a_mixtures_answer_has_its_doubts_its_tail_and_its_neck(monkeypatch):
    posterior = Posterior(None, None, 900.0, 0.0, metrics={"pareto_k": 0.9, "stages": 3})
    monkeypatch.setattr(learn, "Adaptation", lambda *_: Mock(answer=lambda *_, **__: posterior))
    monkeypatch.setattr(learn, "_settle_and_look_again", lambda *_: (0.5, finding_of("improper")))
    monkeypatch.setattr(learn, "known_from_answer", Mock())
    monkeypatch.setattr(learn, "learnt_tail_warning", lambda *_: finding_of("tail"))
    monkeypatch.setattr(learn, "neck_warning", lambda *_: finding_of("funnel"))
    answer = Learn.model_construct(draws=1000)._by_mixture(target_of(), context_of())
    assert set(answer.posterior.warnings.kinds) == {"improper", "tail", "funnel"}
    assert answer.method == "mixture PMC, with 1000 draws after 3 rounds"


@pytest.mark.parametrize(("efficiency", "is_top"), [(0.0, False), (0.01, True)])
def test_only_a_settled_mixture_is_taken_to_have_found_the_top(efficiency, is_top, monkeypatch):
    monkeypatch.setattr(learn, "known_from_adaptation", Mock())
    monkeypatch.setattr(learn, "check_posterior_exists", lambda *_, is_top: is_top)
    settled = learn._settle_and_look_again(Mock(settle=lambda: efficiency), Mock(), Mock(is_done=True))
    assert settled == (efficiency, is_top)


@pytest.mark.parametrize(("given", "draws"), [(None, 500), (70, 70)])
def test_tempering_has_a_limit_of_calls_and_all_the_checks(given, draws, monkeypatch):
    posterior = Posterior(None, None, 0.0, 0.0, tables={"weights": {}, "stages": {}})
    tempered = Mock()
    tempered.return_value.sample.return_value = posterior
    for name in ("known_from_draws", "SecondLook"):
        monkeypatch.setattr(learn, name, Mock())
    monkeypatch.setattr(learn, "Tempered", tempered)
    monkeypatch.setattr(learn, "check_posterior_exists", lambda *_, is_top: finding_of(f"top {is_top}"))
    monkeypatch.setattr(learn, "neck_warning", lambda *_: finding_of("funnel"))
    target = target_of(size=3)
    target.likelihood.count(7)
    answer = Learn.model_construct(draws=given)._by_tempering(target, context_of())
    assert tempered.call_args.kwargs == {"ess_share": 0.5, "moves": 30}
    assert tempered.return_value.sample.call_args.args[1].particles == draws
    assert (target.stage, target.most_calls) == ("Tempering", 7 + 40 * 30 * draws)
    assert list(posterior.tables) == ["stages"]
    assert posterior.warnings.kinds == ["top True", "funnel"]
    assert answer.look.without_adding.called


@pytest.mark.parametrize(
    ("warning", "of_the_look", "is_sound"),
    [(None, None, True), (finding_of("tail"), None, False), (None, finding_of("missed"), False)],
)
def test_draws_are_sound_for_a_later_update_only_without_any_warning(
    warning, of_the_look, is_sound, monkeypatch
):
    answer = learn._Answer(Mock(warnings=Findings([warning])), "", look_of(of_the_look))
    monkeypatch.setattr(Learn, "_by_mixture", lambda *_: None)
    monkeypatch.setattr(Learn, "_by_tempering", lambda *_: answer)
    monkeypatch.setattr(learn, "anchor_of", lambda _, likelihood, noise, is_sound, ess: is_sound)
    likelihood = likelihood_of(np.add, PRIORS)
    assert Learn.model_construct()._adapted(likelihood, is_anchored=True).anchor == is_sound
    assert Learn.model_construct()._adapted(likelihood, is_anchored=False).anchor is None


@pytest.mark.parametrize(
    ("earlier", "detailed", "updates"), [(1, True, True), (1, False, False), (0, True, False)]
)
def test_only_the_first_replication_updates_an_earlier_run(earlier, detailed, updates):
    sampler = Mock(earlier=earlier)
    sampler._reported.return_value.estimate = estimate_of([0])
    estimate = Learn.run(sampler, None, None, context_of(detailed=detailed))
    assert (sampler._updated.called, sampler._adapted.called) == (updates, not updates)
    result = (sampler._updated if updates else sampler._adapted).return_value
    assert list(estimate.tables.values()) == [result.anchor.arrays()]


# The target


def test_a_prior_that_is_nan_counts_as_zero():
    target = LikelihoodTarget(likelihood_of(np.negative, {"a": NORMAL}))
    log_priors = target.log_prior(np.array([[1.0], [np.nan], [np.inf]]))
    np.testing.assert_allclose(log_priors, [stats.norm.logpdf(1), -np.inf, -np.inf])


@pytest.mark.parametrize(("power", "rounds_ahead"), [(1.0, 2), (0.1, 4), (1e-4, 10)])
def test_the_bar_expects_two_rounds_for_each_decade_of_the_power(power, rounds_ahead):
    target = target_of()
    target.bar.done = 30
    target.likelihood.count(50)
    target.log_likelihood(np.zeros((100, 1)))
    target.bar.update.assert_called_once_with(120)
    target.tune(np.zeros((1, 1)), np.ones(1), power)
    assert target.bar.total == 30 + 100 * rounds_ahead + parameter_target.CLOSING_CALLS


def test_the_posteriors_existence_is_checked_at_the_heaviest_draw_as_no_top(monkeypatch):
    monkeypatch.setattr(parameter_target, "check_posterior_exists", check := Mock())
    target_of().tune(np.array([[4.0, 5, 6]]), np.array([0.2, 0.7, 0.1]), 0.5)
    assert check.call_args.args[1].tolist() == [5]
    assert check.call_args.kwargs == {"is_top": False}


def test_a_filter_is_shown_six_points_for_each_coefficient_and_its_noise_is_kept(monkeypatch):
    target = target_of(size=3, spread=1.0)
    assert target.noise == 0
    tuned = Mock(noise=Mock(return_value=0.3))
    monkeypatch.setattr(type(target.likelihood), "tuned_among", tuned_among := Mock(return_value=tuned))
    target.tune(np.eye(3), np.array([0, 1.0, 0]), 1.0)
    assert tuned_among.call_args.args[0].T.tolist() == [[0, 1, 0]] * 24
    assert tuned.noise.call_args.args[0].T.tolist() == [[0, 1, 0]] * 6
    assert (target.likelihood, target.noise) == (tuned, 0.3)


@pytest.mark.parametrize(("weight", "typical"), [(0.03, -1), (0.035, 0)])
def test_a_typical_point_has_a_tenth_of_the_mean_weight(weight, typical):
    points = np.array([[-1.0, 0, 1], [7, 7, 7]])
    assert typical_point(points, np.array([0.5, weight, 0.5 - weight])).tolist() == [typical, 7]


# Every learner


def test_an_earlier_runs_start_replaces_the_configured_one_until_the_learner_begins_afresh():
    sampler = learner.Learner(priors={"a": NORMAL}, start=np.array([9.0]), earlier="a run")
    model = Keys({"a": 0.5})
    assert sampler.family(model).start.tolist() == [9]
    assert sampler.afresh().family(model).start.tolist() == [0.5]
    assert sampler.afresh().earlier is None


def test_bad_priors_are_refused_before_any_work():
    with pytest.raises(PisError, match="no such parameter"):
        learner.Learner(priors={"b": NORMAL}).check(Keys({"a": 0.5}), context_of())


def test_a_likelihood_of_one_number_is_enough_for_a_learner():
    sampler = Learn.model_construct()
    assert sampler.objection(SimpleNamespace(whole_log_likelihood=np.sum)) is None
    assert "sample_transition" in sampler.objection(Keys())


def test_the_first_likelihood_is_tuned_after_its_start_has_moved_to_the_datas_scale(monkeypatch):
    likelihood = likelihood_of(lambda a: -50 * (np.log(2 * a) - 4) ** 2, {"a": ["flat_log"]})
    monkeypatch.setattr(learner, "likelihood_of", lambda *_: likelihood)
    monkeypatch.setattr(type(likelihood), "tuned_at", lambda _, u: u)
    tuned_at = Learn.model_construct(priors={"a": NORMAL}).starting_likelihood(Keys({"a": 0.5}), None, None)
    assert tuned_at == pytest.approx([np.log(0.5) + 4])


def test_a_learner_that_has_no_method_of_fitting_says_so():
    with pytest.raises(NotImplementedError):
        learner.LikelihoodLearner(likelihood=None).fit(None)


# Later updates


def test_a_fit_from_a_likelihood_alone_pays_for_no_anchor():
    sampler = Mock()
    Learn.fit(sampler, Mock())
    assert sampler._adapted.call_args.kwargs == {"is_anchored": False}


def test_an_update_that_had_to_adapt_again_can_be_updated_in_turn(monkeypatch):
    reweighting = Mock(update=lambda: None, obstacle="the weights ran out")
    reweighting.now.asked.points = 30
    monkeypatch.setattr(learn, "reweighting_of", lambda *_: reweighting)
    likelihood = likelihood_of(np.add, PRIORS)
    answer = learn._Answer(None, "mixture PMC", None)
    sampler = Mock(_adapted=lambda _, is_anchored: learn._Result(answer, likelihood, 0.0, is_anchored))
    result = Learn._updated(sampler, None, None, None)
    assert result.anchor
    assert result.answer.method == "mixture PMC, since the weights ran out"
    assert likelihood.asked.points == 30


def test_an_earlier_runs_draws_tune_the_likelihood_as_a_whole_posterior(monkeypatch):
    monkeypatch.setattr(learn, "pool_of", Mock())
    target = Mock()
    learn._start_near(Mock(log_likelihoods=np.zeros(3)), Mock(), target)
    assert target.tune.call_args.kwargs == {"power": 1}


# The rounds


def test_the_posteriors_existence_is_checked_in_the_first_round_and_every_fifth_after(monkeypatch):
    monkeypatch.setattr(parameter_target, "check_posterior_exists", check := Mock())
    target = target_of()
    for number in range(12):
        target.tune(np.array([[number]]), np.ones(1), 0.5)
    assert [call.args[1].item() for call in check.call_args_list] == [0, 5, 10]
    assert target.rounds == 12


def test_before_any_round_the_bar_expects_only_the_closing_calls():
    target = target_of()
    target.tune(np.zeros((1, 1)), np.ones(1), 1.0)
    assert target.bar.total == parameter_target.CLOSING_CALLS


def test_the_first_bar_allows_as_much_for_the_rounds_as_for_the_close(monkeypatch):
    monkeypatch.setattr(Learn, "_by_mixture", Mock())
    likelihood = likelihood_of(np.add, PRIORS)
    scheduler = likelihood.context.scheduler
    monkeypatch.setattr(scheduler, "bar", bar := Mock(wraps=scheduler.bar))
    Learn.model_construct()._adapted(likelihood, is_anchored=False)
    assert bar.call_args.args[0] == 2 * parameter_target.CLOSING_CALLS
