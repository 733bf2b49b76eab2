"""When a search for the maximum adds, drops and ends its starts, how long its steps are, and what it may spend."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pis.core.errors import NumericalError, ZeroWeightError
from pis.samplers.learning import mle
from pis.samplers.learning.maximum import iterated, noisy, noisy_errors, profiles, search, stages
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.maximum.stages import Path, Schedule
from tests.stand_ins import dataset, family_of, likelihood_of

WIDE = ["normal", 0, 100]
PLANE = {"a": WIDE, "b": WIDE}
ORIGIN = np.zeros(2)


def bowl(a, b):
    return -((a - 1) ** 2 + (b + 2) ** 2) / 2


class Scripted(search.Search):
    """Its starts end where they began, at the values that it is given."""

    holding = None
    can_afford_starts = True

    def __init__(self, values, likelihood=None):
        super().__init__(likelihood or likelihood_of(bowl, PLANE))
        self.values = iter(values)

    def from_starts(self, starts):
        return [Peak(start, next(self.values)) for start in starts]

    def settle(self, best):
        return best


@pytest.mark.parametrize(
    ("count", "values", "is_convincing"),
    [
        (1, [0], False),
        (2, [0, -0.9], True),
        (2, [0, -5, 0, -5], True),
        (2, [0, -5, 3, 3, -5, -5], True),
        (2, [0, -5, 3, 3, 6, 6], False),
        (2, [0, -5, -5, -5, -5, -5], False),
        (2, [-np.inf, -np.inf], False),
    ],
)
def test_starts_are_added_until_a_round_finds_nothing_higher(count, values, is_convincing):
    survey = Scripted(values).survey(ORIGIN, count)
    assert [end.value for end in survey.ends] == values
    assert survey.is_convincing == is_convincing
    assert survey.ends[0].u is ORIGIN


def test_no_starts_are_added_that_cannot_be_afforded():
    poor = Scripted([0, -5])
    poor.can_afford_starts = False
    assert len(poor.survey(ORIGIN, 2).ends) == 2


def test_each_round_draws_three_times_the_candidates_up_to_its_limit():
    surveyor = Scripted([0, -5, -5, -5, -5, -5])
    surveyor.most_candidates = 500
    surveyor.survey(ORIGIN, 2)
    assert surveyor.likelihood.asked.points == 100 + 2 * 300 + 2 * 500


def test_further_starts_come_from_the_priors_and_from_about_the_top():
    surveyor = Scripted([], likelihood_of(bowl, {"a": WIDE, "b": ["uniform", 0, 1]}))
    surveyor.reach = np.array([2.0, 1])
    surveyor.starts_a_round = 5
    surveyor._best_of = lambda candidates, count: [candidates] * count
    starts = surveyor._further_starts(np.array([40.0, 9]), 2000)
    assert [start is starts[0] for start in starts] == [True, True, True, False, False]
    for start, mean, sd in ((starts[0], 0, 100), (starts[-1], 40, 3)):
        assert stats.kstest(start[0], stats.norm(mean, sd).cdf).pvalue > 1e-3
        assert stats.kstest(special.expit(start[1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_highest_candidates_become_starts(is_noisy):
    surveyor = noisy_search() if is_noisy else Scripted([])
    candidates = np.array([[9.0, 1, 5, 3], [-2, -2, -2, -2]])
    np.testing.assert_array_equal(surveyor._best_of(candidates, 2), [[1, -2], [3, -2]])
    if is_noisy:
        assert surveyor.likelihood.asked.work == 4 * surveyor.likelihood.work / 4


def test_a_restricted_surface_holds_the_other_coordinates():
    held = search.restricted(lambda u: bowl(*u), np.array([3.0, 99]), np.array([False, True]))
    np.testing.assert_allclose(held(np.array([[-2.0, 0]])), [-2, -4])


def test_independent_terms_are_averaged_before_they_are_multiplied():
    terms = np.random.default_rng(0).normal(size=(10, 3))
    likelihood = SimpleNamespace(
        is_noisy=True, has_independent_terms=True, terms_at=lambda points, _: terms[: points.shape[1]]
    )
    peak = search.estimated(likelihood, ORIGIN)
    means = np.exp(terms).mean(axis=0)
    assert peak.value == pytest.approx(np.log(means.prod()))
    assert peak.error == pytest.approx(np.linalg.norm(stats.sem(np.exp(terms)) / means))
    assert search._mean_of(ORIGIN, np.full(3, -np.inf)).value == -np.inf


# A noisy search and its budget. A stage costs a start 5 passes and 6 values; a quadratic 4 passes a parameter.


def noisy_search(passes_left=np.inf, formula=bowl, spread=1e-8, passes=None):
    surveyor = noisy.NoisySearch(likelihood_of(formula, PLANE, spread), Schedule(passes), may_iterate=False)
    surveyor.budget = SimpleNamespace(passes_left=lambda _: passes_left)
    return surveyor


STAGE = stages.PASSES_A_STAGE + 6
QUADRATIC = 8


def paths_at(values, stages_done):
    passes = [None] * (stages.PASSES_A_STAGE * stages_done)
    return [Path(Peak(ORIGIN, value), Schedule(), passes=passes) for value in values]


@pytest.mark.parametrize(
    ("stages_done", "passes_left", "going"),
    [
        (0, 0, [1, 6, 3, 5, 2, 4]),
        (2, 4 * (6 * STAGE + QUADRATIC), [1, 6, 3, 5, 2, 4]),
        (2, 4 * (6 * STAGE + QUADRATIC) - 1, [6, 5, 4]),
        (2, 3 * STAGE, [6, 5, 4]),
        (2, 3 * STAGE - 1, []),
    ],
)
def test_a_budget_too_short_for_six_stages_goes_to_the_higher_half(stages_done, passes_left, going):
    paths = paths_at([1, 6, 3, 5, 2, 4], stages_done)
    assert [path.peak.value for path in noisy_search(passes_left)._still_going(paths)] == going


def test_two_starts_are_always_kept_and_one_that_has_ended_is_not_dropped():
    paths = paths_at([3, 2, 1], 1)
    paths[2].is_done = True
    assert len(noisy_search(2 * STAGE)._still_going(paths)) == 2
    assert not paths[2].is_dropped
    paths = paths_at([3, 2, 1], 1)
    noisy_search(2 * STAGE)._still_going(paths)
    assert [path.is_dropped for path in paths] == [False, False, True]


def test_what_a_budget_affords():
    assert [noisy_search(12 * STAGE - short).can_afford_starts for short in (0, 1)] == [True, False]
    rounds = [noisy_search(left)._affordable_rounds(5, repeats=2) for left in (-50, 15, 16, 79, 999)]
    assert rounds == [0, 0, 1, 4, 5]


@pytest.mark.parametrize(("passes", "left"), [(None, 600), (7, np.inf)])
def test_the_budget_grows_with_the_parameters_unless_the_user_sets_the_passes(passes, left):
    surveyor = noisy_search(passes=passes)
    surveyor.likelihood = surveyor.likelihood.with_particles(10**7)
    assert surveyor._budget_of(300).passes_left(surveyor.likelihood) == left


@pytest.mark.parametrize(
    ("gap", "passes_left", "goes_on"), [(0.9, 99, False), (1.1, 99, True), (9, 7, False)]
)
def test_a_lower_end_climbs_on_if_the_budget_allows(gap, passes_left, goes_on):
    end = noisy_search(passes_left)._caught_up(Peak(ORIGIN, -2.5), Peak(ORIGIN, -2.5 + gap))
    np.testing.assert_allclose(end.u, [1, -2] if goes_on else ORIGIN, atol=0.05)


@pytest.mark.parametrize(("sign", "pooled"), [(1, [1, -2]), (-1, [0, -2])])
def test_level_ends_are_pooled_unless_a_valley_parts_them(sign, pooled):
    surveyor = noisy_search(formula=lambda a, b: sign * bowl(a, b))
    surveyor.ends = [Peak(np.array([a, -2.0]), value) for a, value in ((0, 0), (2, -0.1), (50, -9))]
    np.testing.assert_allclose(surveyor._pooled(surveyor.ends[0]).u, pooled)


def test_iterated_filtering_goes_on_from_each_stages_end_and_its_passes_are_counted(monkeypatch):
    def passes_to_the_top(_, stage):
        return np.tile([0.0, 1, -2], (stage.passes, 1))

    monkeypatch.setattr(noisy, "passes_of", passes_to_the_top)
    surveyor = noisy_search(passes=stages.PASSES_A_STAGE + 2)
    measured_at = []
    surveyor._measured_at = measured_at.append
    ends = surveyor._iterated([np.array([9.0, 9]), ORIGIN])
    np.testing.assert_allclose([[*end.u, end.value] for end in ends], [[1, -2, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(measured_at, [ORIGIN, [1, -2]])
    assert surveyor.likelihood.asked.points == 2 * (stages.PASSES_A_STAGE + 2 + 3 * 6)
    assert len(surveyor.paths) == 2


@pytest.mark.parametrize(("noise", "runs"), [(0.01, 16), (0.6, 48), (9, 96)])
def test_a_top_is_valued_by_more_runs_the_noisier_it_is(noise, runs):
    surveyor = noisy_search(spread=100 * noise**2)
    surveyor._finely_valued(ORIGIN, repeats=3)
    assert surveyor.likelihood.asked.points == runs


@pytest.mark.parametrize(
    ("claimed", "gain", "is_top"), [(0.9, 0.9, True), (1.1, 0.0, False), (0.0, 1.1, False)]
)
def test_a_top_is_refuted_by_a_higher_end_or_by_a_promised_nat(claimed, gain, is_top, monkeypatch):
    surveyor = noisy_search()
    top = np.array([1.0, -2])
    surveyor._moved_on = lambda *_, **__: (top, SimpleNamespace(u=top, gain=gain, is_at_top=False))
    monkeypatch.setattr(noisy, "covariance_of", lambda *_: np.eye(2))
    maximum = surveyor.settle(Peak(top, claimed))
    assert np.isfinite(maximum.sds).all() == is_top
    assert is_top or maximum.shape.shortfall == np.inf


@pytest.mark.parametrize(("square", "fourth"), [(1.0, 0.0), (0.3, 0.6), (0.0, 1.0), (1.0, -0.2), (-0.2, 1.0)])
def test_the_square_is_told_from_the_fourth_power_whatever_the_slope(square, fourth):
    likelihood = likelihood_of(lambda a: 0.4 * a - square * a**2 - fourth * a**4, {"a": WIDE}, spread=1e-12)
    drops = np.array([[square + fourth]])
    quadratic = SimpleNamespace(u=np.zeros(1), axes=np.eye(1), drops=drops, value=0, wanted_drop=1, repeats=1)
    shares = noisy_errors._square_shares(likelihood, quadratic, np.array([True]))
    assert shares == pytest.approx([np.clip(square / (square + fourth), 0, 1)], abs=1e-5)


# Steps


@pytest.mark.parametrize("noise", [1.9, 2.1])
def test_a_step_follows_a_ridge_only_while_the_filter_is_quiet(noise):
    cov = np.array([[4, 1.2], [1.2, 1]])
    quadratic = SimpleNamespace(error_root=np.linalg.cholesky(cov), noise=noise, limits=np.full(2, 1e3))
    root = stages.unit_step(quadratic, None)
    np.testing.assert_allclose(root @ root.T, cov if noise < 2 else np.diag(1 / np.diag(np.linalg.inv(cov))))


def test_a_first_walk_is_one_reach_or_at_most_three_tenths_of_a_quadratics_limits():
    (path,) = paths_at([0], 0)
    blind = stages.unit_step(None, np.array([2.0, 5]))
    np.testing.assert_allclose(path.next_stage(blind, 0).walk_root, np.diag([2, 5]))
    flat = SimpleNamespace(error_root=99 * np.eye(2), noise=0, limits=np.array([2.0, 5]))
    np.testing.assert_allclose(
        path.next_stage(stages.unit_step(flat, None), 0).walk_root, np.diag([0.6, 1.5])
    )


def walk_of(monkeypatch):
    monkeypatch.setattr("pis.samplers.learning.carried.vectorised", lambda *_: None)
    monkeypatch.setattr(iterated, "initial_values", lambda *_: np.zeros(2, bool))
    family = family_of(mean=WIDE, variance=["flat_log"])
    family.model.variables = ["x"]
    stage = iterated.Stage(ORIGIN, np.diag([0.2, 0.2]), 1, 0)
    monkeypatch.setattr(iterated, "seed_lanes", lambda _: None)
    return iterated._RandomWalk(family, dataset(np.zeros(4)), stage, np.random.default_rng(0))


def test_a_driven_coordinate_doubles_its_steps_but_a_log_never_walks_beyond_one(monkeypatch):
    walk = walk_of(monkeypatch)
    hastes = []
    for move in (0.49, -0.51, 1.01, 9, 9, 0, 3.9):
        walk.hasten(np.full(2, move))
        hastes.append(walk.haste)
    np.testing.assert_allclose(np.transpose(hastes), [[1, 2, 4, 8, 16, 8, 4], [1, 2, 4, 5, 5, 2.5, 5]])


def test_a_pass_reports_its_evidence_and_the_survivors_mean_place():
    state = np.array([[0.0, 0, 0], [5, 7, 9]])
    moves = []
    walk = SimpleNamespace(
        swarm=np.array([[1.0, 2, 9]]), size=1, centres=[np.array([3.0])], hasten=moves.append
    )
    walk.rng = np.random.default_rng(0)
    trace = SimpleNamespace(log_increments=np.array([-1.0, -2]))
    loop = SimpleNamespace(run=lambda _: (trace, state, np.array([0.0, 0, 1])))
    assert iterated._one_pass(walk, loop).tolist() == [-3, 6]
    assert walk.swarm.tolist() == [[9, 9, 9]] and moves == [7]

    def lose_all(_):
        raise ZeroWeightError("All were lost.")

    assert iterated._one_pass(walk, SimpleNamespace(run=lose_all)).tolist() == [-np.inf, 9]


def test_a_profiles_first_step_goes_by_the_error_and_else_by_the_reach():
    assert [profiles._first_step(sd, 4.0) for sd in (1.0, 10.0, np.nan)] == pytest.approx([0.7, 2, 12])


def test_a_level_profile_is_walked_in_growing_steps_until_a_wall():
    peaks = profiles.profile(Peak(np.zeros(1), 0), 0, 1.0, lambda u: Peak(u, 0 if u[0] > -3 else -np.inf))
    np.testing.assert_allclose([peak.u[0] for peak in peaks], [-2.4, -1, 0, *np.cumsum(1.4 ** np.arange(8))])


@pytest.mark.parametrize(("slope", "followed"), [(-1.5, -1.5), (3, 2)])
def test_a_noisy_profile_starts_on_the_line_of_its_last_peaks(slope, followed):
    starts = []

    def maximise(u):
        starts.append(u)
        return Peak(np.array([u[0], slope * u[0]]), -(u[0] ** 2) * 5, error=0.1)

    profiles.profile(Peak(ORIGIN, 0), 0, 0.5, maximise)
    np.testing.assert_allclose(starts[2:], [[0.5, 0], [1, (slope + followed) / 2]])


# The learner's own steps


@pytest.mark.parametrize(
    ("automatic", "can_be_smoothed", "particles"),
    [(False, True, None), (True, True, 200), (True, False, 1000)],
)
def test_the_particles_are_the_users_or_suit_the_search(automatic, can_be_smoothed, particles):
    likelihood = SimpleNamespace(
        context=SimpleNamespace(automatic=automatic), can_be_smoothed=can_be_smoothed, with_particles=int
    )
    assert mle._with_enough_particles(likelihood) == (particles or likelihood)


@pytest.mark.parametrize(("first_values", "best"), [([0, 0], 0), ([0, -5, -5, -5, -5, -5], 7)])
def test_a_doubtful_survey_is_repeated_once_the_likelihood_is_tuned(first_values, best, monkeypatch):
    likelihood = likelihood_of(bowl, PLANE)
    monkeypatch.setattr(type(likelihood), "tuned_at", lambda self, _: replace(self))
    monkeypatch.setattr(type(likelihood), "can_be_smoothed", True)
    scripts = iter([first_values, [7, 7]])
    learner = mle.MaximumLikelihood.model_construct(starts=2)
    fit = learner.maximised(likelihood, lambda likelihood, _: Scripted(next(scripts), likelihood))
    assert fit.maximum.value == best and fit.search.likelihood is not likelihood


def test_a_search_that_finds_nothing_possible_is_an_error():
    learner = mle.MaximumLikelihood.model_construct(starts=1)
    with pytest.raises(NumericalError, match="No start can explain"):
        learner.maximised(likelihood_of(bowl, PLANE), lambda *_: Scripted([-np.inf]))


@pytest.mark.parametrize(("traces", "step"), [(None, None), (None, 2.0), ({"pass": [1]}, 2.0)])
def test_options_of_iterated_filtering_are_called_idle_if_none_ran(traces, step, monkeypatch):
    estimate = SimpleNamespace(warnings=set(), tables={"parameters": {}}, notes=[])
    monkeypatch.setattr(mle, "states_at_point", lambda *_: estimate)
    monkeypatch.setattr(mle, "add_fit", lambda *_: None)
    monkeypatch.setattr(mle, "resolution_warning", lambda *_: "too fine")
    fit = mle.Fit(Scripted([]), None, search.Maximum(Peak(ORIGIN, 0), None), [], traces)
    mle.MaximumLikelihood.model_construct(profile=[], step=step).reported(fit)
    assert estimate.tables.get("searches") == traces and estimate.warnings == {"too fine"}
    assert len(estimate.notes) == (1 if step and not traces else 0)
