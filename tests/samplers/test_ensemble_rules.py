"""How the ensemble filters read a row, loosen their members, and choose, refuse and repeat their settings."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from scipy import stats

from pis.core.errors import NumericalError, PisError
from pis.machine.jit import interpreted
from pis.samplers.ensemble import loop, readings, sampler, summaries, tuning, updates, watch
from pis.samplers.ensemble.enkf import EnsembleKalman
from pis.samplers.ensemble.local import LocalParticles
from pis.samplers.ensemble.readings import Comparison, GaussianReadings
from pis.samplers.ensemble.sampler import Choice
from pis.samplers.ensemble.tuning import Ladder, Trial
from tests.stand_ins import BAND, Keys, context_of, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], print)
LOCATED = {"variable_positions": [0, 1], "observation_positions": [0, 1], "position_periods": 0}
CORRELATED = np.array([[4.0, 1], [1, 2]])
KALMAN = EnsembleKalman(radius="auto", inflation="auto")
LOCAL = LocalParticles(radius="auto", jitter="auto")
CHOICE = Choice(5, 3.0, 1.25, 7, ())


def directly_read(**members):
    return Keys(**SERIES, variables=["a", "b"], observation_mean=lambda x, t: x, **members)


@pytest.mark.parametrize(
    ("members", "is_correlated"),
    [
        ({"observation_cov": CORRELATED}, True),
        ({"observation_cov": np.array([np.eye(2), CORRELATED])}, True),
        ({"observation_cov": np.array([np.eye(2)] * 3)}, False),
        ({"observation_cov": CORRELATED, "reading_sd": 1.0}, False),
        ({}, False),
    ],
)
def test_noise_is_correlated_if_any_step_has_an_entry_off_the_diagonal(members, is_correlated):
    assert readings.has_correlated_noise(directly_read(**members)) is is_correlated


@pytest.mark.parametrize(("p_working", "may_fail"), [(1.0, False), ([1, 0.99], True)])
def test_readings_may_fail_if_any_sensor_may(p_working, may_fail):
    model = directly_read(reading_sd=1.0, p_working=p_working, failure_mean=0, failure_sd=1)
    assert GaussianReadings(model, 2).may_fail is may_fail


def test_members_are_scored_under_each_steps_own_noise():
    model = directly_read(observation_cov=np.array([np.eye(2), np.diag([4.0, 9])]))
    state = np.array([[0.0, 1, 5], [2, 2, 8]])
    y = np.array([[1.0], [3]])
    comparison, scores = GaussianReadings(model, 2).scored(y[:, 0], state, 2)
    assert_allclose(np.diff(scores), np.diff(stats.norm.logpdf(y, state, [[2], [3]])), atol=1e-12)
    assert_allclose(comparison.scores, stats.norm.logpdf([1, 3], [2, 4], np.sqrt([7 + 4, 12 + 9])))


@pytest.mark.parametrize("y", [[1.0, 3], [np.nan, 3]])
def test_correlated_readings_are_whitened_among_those_that_are_present(y):
    state = np.array([[0.0, 1, 5], [2, 2, 8]])
    y = np.array(y)
    seen = ~np.isnan(y)
    _, scores = GaussianReadings(directly_read(observation_cov=CORRELATED), 2).scored(y, state, 1)
    law = stats.multivariate_normal(y[seen], CORRELATED[np.ix_(seen, seen)])
    assert_allclose(np.diff(scores.sum(axis=0)), np.diff(law.logpdf(state[seen].T)), atol=1e-12)


def test_an_angles_readings_are_compared_the_short_way_round():
    model = directly_read(reading_sd=1.0, columns=["bearing", "range"], periods={"bearing": 360})
    y, expected = GaussianReadings(model, 2).of_members(
        np.array([2.0, 2]), np.tile([359.0, 1, 350], (2, 1)), 1
    )
    assert_array_equal(y, [362, 2])
    assert_array_equal(expected, [[359, 361, 350], [359, 1, 350]])


def test_the_other_readings_never_leave_one_vaguer_than_it_was_before_the_update():
    judge = GaussianReadings(directly_read(reading_sd=1.0), 1)
    judge._against = lambda y, means, variances: [(means, variances)]
    before = readings.Expected(None, np.array([4.0]), None, np.array([50.0]))
    others = judge.reconsidered(np.array([3.0]), before, np.array([[1.0, 2, 3]])).precisions
    assert_allclose(others, [[-1], [4]])  # the gap of 1 widens as the variance does


def compared(y, p_working):
    results = np.full((5, 1), np.nan)
    law = np.array([[0.5], [p_working], [0], [4]])
    interpreted(readings._compare)(np.array([y]), law, np.zeros(1), np.array([0.75]), results)
    return results[:, 0]


def test_a_missing_reading_counts_for_nothing_and_a_working_one_for_its_whole_precision():
    assert_array_equal(compared(np.nan, 0.5), 0)
    assert compared(2.0, 1.0)[4] == pytest.approx(4)


@pytest.mark.parametrize(("y", "p_working"), [(1000.0, 0.5), (1.0, 0.0)])
def test_a_reading_that_has_surely_failed_is_scored_as_a_failure_and_moves_nothing(y, p_working):
    score, _, _, _, precision = compared(y, p_working)
    assert score == pytest.approx(np.log1p(-p_working) + stats.norm.logpdf(y, 0, 4))
    assert precision == pytest.approx(0, abs=1e-100)


def test_a_sensor_that_never_works_tells_no_member_from_another():
    scores = np.ones((1, 2))
    law = np.array([[0.5], [0], [0], [4]])
    interpreted(readings._score_members)(np.ones(1), law, np.array([[1.0, 5]]), scores)
    assert_array_equal(scores, 0)


def test_members_without_spread_are_not_inflated_and_narrow_ones_are():
    state = np.array([[2.0, 2, 2], [-0.1, 0, 0.1]])
    with np.errstate(divide="raise"):
        interpreted(updates._inflate)(state, 1.5, np.ones(2), state.mean(axis=1), state.var(axis=1, ddof=1))
    assert_allclose(state, [[2, 2, 2], [-0.15, 0, 0.15]])


def loosened(jitter, narrowings, monkeypatch):
    """The variance that is added after each update, as a share of what that left."""
    added = []
    update = updates.ParticleUpdate(Stub(scored=lambda *_: (None, None)), jitter, 2, np.random.default_rng(0))
    update.localise("near")
    monkeypatch.setattr(updates, "_shake", lambda state, sds, noise: added.append(sds**2))
    after = np.array([[-0.5, 0, 0.5], [1, 1, 1]])
    monkeypatch.setattr(updates, "transported", lambda *_: (after, 2.5, 0.5))
    for narrowing in narrowings:
        update.apply(None, np.outer([narrowing**0.5, 1], after[0]), 1)
        update.loosen(after)
    assert (update.ess, update.flattened_shares) == ([2.5] * len(narrowings), [0.5] * len(narrowings))
    return np.reshape(added, (-1, 2)) * 4


@pytest.mark.parametrize(
    ("jitter", "narrowings", "shares"),
    [
        (0.0, [2], []),
        (0.5, [1.1, 1], [0.1, 0]),
        (0.5, [1.5, 1, 1], [0.25, 0.2, 0]),
        (0.5, [0.5, 2, 1.1], [0, 0, 0.1]),
        (1.0, [1e6, 1, 1, 1], [1, 1, np.e / 2 - 1, 0]),
    ],
)
def test_jitter_gives_back_what_updates_took_and_saves_up_a_factor_of_e(
    jitter, narrowings, shares, monkeypatch
):
    added = loosened(jitter, narrowings, monkeypatch)
    assert_allclose(added[:, 0], shares, atol=1e-12)
    assert not added[:, 1].any()


def test_jitter_is_normal_noise_of_the_size_that_is_due():
    update = updates.ParticleUpdate(None, 0.5, 1, np.random.default_rng(0))
    update.variances[:] = 4
    update.variances_before[:] = 99
    state = np.zeros((1, 2000))
    update.loosen(state)
    assert stats.kstest(state[0], "norm").pvalue > 1e-4
    assert (update.strain, update.rescue) == (0, updates.KalmanUpdate(None, 1, 1, 5).rescue)


def test_a_kalman_update_has_no_strain_and_no_sampling_loss():
    update = updates.KalmanUpdate(None, 1, 1, 5)
    assert (update.strain, update.sampling_losses()) == (0, 0)


def test_particles_are_summarised_by_their_own_quantiles():
    moments = LOCAL.moments(Stub(y=range(3), size=1), BAND)
    for t in (1, 2, 3):
        moments.record(t, t * np.repeat([[1.0, 5.0]], 50, axis=1), np.full(100, 0.01), None)
    estimate = estimate_of(0)
    moments.finish(estimate)
    assert_allclose([estimate.mean[:, 0], estimate.sd[:, 0]], [[3, 6, 9], [2, 4, 6]])
    assert_allclose(estimate.quantiles[:, 0], [[1, 5], [2, 10], [3, 15]])


def test_each_row_is_predicted_from_the_members_before_its_update():
    model = Keys(sample_observation=lambda x, t, _: x + t)
    predictions = summaries.Predictions(model, np.zeros((2, 1)), context_of(predictive_draws=100))
    for t in (1, 2):
        predictions.record(t, np.array([[0.0, 10 * t]]), None, None)
    estimate = estimate_of(0)
    predictions.finish(estimate)
    assert_allclose(estimate.predicted.mean, [[6], [12]])


@pytest.mark.parametrize(
    ("stepped", "updated", "is_slipping", "words"),
    [
        (np.nan, 0.0, False, "returned NaN"),
        (0.0, np.inf, False, "returned NaN"),
        (np.inf, 0.0, True, "lost the"),
    ],
)
def test_an_overflow_in_a_step_or_an_update_is_named_with_its_likely_cause(
    stepped, updated, is_slipping, words
):
    model = Keys(sample_initial=lambda *_: np.ones((3, 2)), sample_transition=lambda x, *_: x + stepped)
    update = Stub(apply=lambda *_: (np.full((2, 3), updated), None))
    watching = watch.Watch(None, 2)
    watching.is_slipping[0] = is_slipping
    with pytest.raises(NumericalError, match=f"Step 1: .*{words}"):
        loop.filter_rows(model, np.ones((1, 2)), 3, update, {}, watching, None)


def test_stages_count_updates_and_not_empty_rows_and_the_members_weigh_alike():
    events = []
    update = Stub(localise=events.append, loosen=len)
    update.apply = lambda y, state, t: events.append(t) or (state, Comparison(*np.zeros((3, 1))))
    model = Keys(sample_initial=lambda *_: np.ones((4, 1)), sample_transition=lambda x, *_: x)
    collector = Stub(record=lambda t, state, weights, _: assert_allclose(weights, 0.25))
    y = np.array([[1], [np.nan], [1], [1]])
    loop.filter_rows(model, y, 4, update, {0: "first", 2: "second"}, watch.Watch(None, 1), None, [collector])
    assert events == ["first", 1, 3, "second", 4]


def test_a_track_that_stays_lost_is_reported_with_its_worst_share_rounded_up():
    shares = np.zeros(200)
    shares[-2:] = [0.251, 0.1]
    message = watch.lost_track_warning(shares, "").message
    assert "by step 199, and has not found it again: at 2 step(s), for up to 26% " in message


def test_one_wild_reading_is_named_by_its_column_and_alone():
    message = watch.wild_reading_warning([(7, 1)], ["a", "b"]).message
    assert "of b at step 7 is far beyond all that the ensemble expected. " in message


@pytest.mark.parametrize(
    ("trial", "over", "gain"),
    [
        (Trial(0.25, np.zeros(6)), Trial(1.0, np.ones(6)), (0.75, 0)),
        (tuning._BROKEN, tuning._BROKEN, (0, 0)),
        (Trial(0, np.ones(1)), Trial(0, np.zeros(1)), (0, 0)),
        (Trial(0, np.ones(2)), Trial(0, np.zeros(2)), (0, 1)),
    ],
)
def test_trouble_comes_before_scores_and_one_row_shows_no_gain(trial, over, gain):
    assert tuning._gain(trial, over) == gain


@pytest.mark.parametrize("error", [NumericalError, np.linalg.LinAlgError])
def test_a_setting_that_breaks_is_left_for_even_the_worst_that_runs_and_none_is_tried_twice(error):
    def try_out(value):
        tried.append(value)
        if value != 30:
            raise error
        return Trial(2.0, np.zeros(3))

    tried = []
    assert tuning.best_settings([Ladder([10, 20, 30, 40, 50], 1)], try_out) == [30]
    assert sorted(tried) == [10, 20, 30, 40]


def test_the_steepest_of_several_gains_is_taken_and_fixed_settings_are_not_tried():
    scores = {(0, 0): 0, (1, 0): 1, (0, 1): 2, (1, 1): -5}
    ladders = [Ladder([0, 1]), Ladder([0, 1])]
    assert tuning.best_settings(ladders, lambda *place: Trial(0, np.full(6, scores[place]))) == [0, 1]
    assert tuning.best_settings([Ladder([4]), Ladder([5])], None) == [4, 5]


def test_data_without_readings_are_tried_on_one_row():
    assert len(tuning.trial_rows(np.full((5, 2), np.nan))) == 1


@pytest.mark.parametrize(
    ("ensemble", "members", "lacks"),
    [
        (KALMAN, {"reading_sd": 1}, None),
        (KALMAN, {"observation_cov": CORRELATED}, None),
        (KALMAN, {}, "additive Gaussian noise"),
        (KALMAN, {"reading_sd": 1, "discrete": ["a"]}, "neither discrete nor angles"),
        (KALMAN, {"reading_sd": 1, "periods": {"b": 360}}, "neither discrete nor angles"),
        (LOCAL, {"reading_sd": 1}, "positions"),
        (LOCAL, {"reading_sd": 1, **LOCATED}, None),
        (LOCAL, {"log_likelihood_by_column": print, **LOCATED}, None),
        (LOCAL, LOCATED, "independent given the state"),
        (LOCAL, {"observation_cov": CORRELATED, **LOCATED}, "independent given the state"),
    ],
)
def test_an_ensemble_says_what_a_model_lacks(ensemble, members, lacks):
    objection = ensemble.objection(directly_read(**members))
    assert lacks in objection if lacks else objection is None


@pytest.mark.parametrize("keys", [{"radius": 0, "inflation": 1}, {"radius": 0.5, "inflation": 0.99}])
def test_a_radius_is_positive_and_inflation_does_not_narrow(keys):
    EnsembleKalman(radius=0.5, inflation=1)
    with pytest.raises(ValidationError):
        EnsembleKalman(**keys)


def test_a_local_filter_needs_a_finite_radius_and_three_particles():
    LOCAL.check(None, context_of(3))
    with pytest.raises(PisError, match="too few"):
        LOCAL.check(None, context_of(2))
    with pytest.raises(PisError, match="would not be local"):
        LocalParticles(radius=np.inf, jitter=0).check(None, context_of())


def test_correlated_noise_is_not_localised():
    model = directly_read(observation_cov=CORRELATED, **LOCATED)
    with pytest.raises(PisError, match="a diagonal observation_cov"):
        EnsembleKalman(radius=2, inflation=1).check(model, context_of())
    assert KALMAN._radii(Stub(model=model, members=3, size=99)).rungs == [np.inf]


def test_the_kalman_search_may_leap_to_no_localising_and_given_settings_are_the_only_ones():
    model = directly_read(reading_sd=1, **LOCATED)
    problem = Stub(model=model, members=5, size=99, radii=lambda count: Ladder([count, 20, 30, 40]))
    radii = KALMAN._radii(problem)
    assert [radii.rungs[rung] for rung in (0, *radii.neighbours(0))] == [10, 20, np.inf]
    for given in (EnsembleKalman(radius=2, inflation=1.5), LocalParticles(radius=2, jitter=1.5)):
        assert given.ladders(problem) == (Ladder([2]), Ladder([1.5]))


@pytest.mark.parametrize(("columns", "reached"), [(99, 21), (10, 10)])
def test_the_first_local_radius_reaches_three_readings_for_each_doubling_of_the_particles(columns, reached):
    radii, jitters = LOCAL.ladders(Stub(members=128, columns=columns, radii=int))
    assert radii == reached
    assert jitters.rungs[0] == 0 < jitters.rungs[jitters.first] < 0.3
    assert jitters.rungs[-1] < 1


def test_a_local_filter_without_readings_has_no_diagnostics():
    estimate = estimate_of(0)
    LOCAL.add_diagnostics(estimate, Stub(ess=[]))
    assert estimate.metrics == {}


def test_memory_follows_the_larger_of_the_state_and_the_row():
    def held(variables, columns):
        return KALMAN.floats_a_particle(Stub(variables=range(variables), columns=range(columns)), 1)

    assert 500 < held(100, 0) == held(100, 3) == held(3, 100) < 2000


@pytest.mark.parametrize(
    ("lost", "columns", "second", "repeats", "final"),
    [
        ([100], 1, CHOICE._replace(radius=1), None, 1),
        ([100], 1, CHOICE, None, 3),
        ([], 1, None, None, 3),
        ([100], 1, None, CHOICE, 3),
        ([100, 150], 5000, CHOICE._replace(radius=1), None, 1),
        ([100, 151], 5000, None, None, 3),
    ],
)
def test_a_later_loss_is_filtered_again_if_other_settings_are_found_on_a_million_readings_at_most(
    lost, columns, second, repeats, final, monkeypatch
):
    def estimate(_, problem, data, choice, context):
        radii.append(choice.radius)
        return choice.radius, Stub(lost_shares=np.isin(np.arange(300), lost))

    radii = []
    choices = iter([CHOICE, second])
    monkeypatch.setattr(sampler, "trial_rows", lambda y: y[:90])
    monkeypatch.setattr(EnsembleKalman, "_best_on", lambda *_: next(choices))
    monkeypatch.setattr(EnsembleKalman, "_estimate", estimate)
    data = Stub(values=np.broadcast_to(0.0, (300, columns)))
    assert KALMAN.model_copy(update={"repeats": repeats}).run(Keys(), data, context_of()) == final
    assert radii == ([3] if final == 3 else [3, 1])


@pytest.mark.parametrize("repeats", [None, CHOICE])
def test_last_states_come_from_the_run_that_was_chosen(repeats, monkeypatch):
    def filtered(_, problem, y, choice):
        return Stub(last_state=np.array([[choice.radius, problem.members]])), None

    monkeypatch.setattr(LocalParticles, "run", lambda *_: Stub(extra={"choice": CHOICE._replace(radius=9)}))
    monkeypatch.setattr(LocalParticles, "_filter", filtered)
    draws, _ = LOCAL.model_copy(update={"repeats": repeats}).last_states(
        Keys(), dataset([0]), context_of(8), 2
    )
    assert draws[:, 0].tolist() == ([3, 5] if repeats else [9, 8])


def test_a_run_adds_its_predictions_its_local_ess_and_a_warning_of_stray_readings():
    model = directly_read(reading_sd=1.0, **LOCATED | {"observation_positions": [50, 60]})
    model.sample_initial = lambda count, _: np.tile(np.arange(count)[:, None], 2) * 1.0
    model.sample_transition = lambda x, *_: x
    model.sample_observation = lambda x, *_: x + 1
    context = context_of(5, predictive_draws=100)
    estimate = LocalParticles(radius=1, jitter=0).run(model, dataset([[3, np.nan]]), context)
    assert_allclose([estimate.mean, estimate.predicted.mean], [[[2, 2]], [[3, 3]]])
    assert estimate.metrics["local_ess"] == pytest.approx(5)
    assert estimate.metrics["reading_score"] == pytest.approx(stats.norm.logpdf(3, 2, 3.5**0.5))
    assert estimate.warnings.kinds == ["stray_readings"]
