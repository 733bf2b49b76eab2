"""What the ensemble filters try, refuse, repeat and report."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core.errors import PisError
from pis.samplers.ensemble import sampler, summaries, updates
from pis.samplers.ensemble.enkf import EnsembleKalman
from pis.samplers.ensemble.loop import Track
from pis.samplers.ensemble.sampler import Choice, Problem
from pis.samplers.ensemble.tuning import Ladder
from tests.stand_ins import BAND, Keys, context_of, dataset, estimate_of

AUTOMATIC = EnsembleKalman(radius="auto", inflation="auto")
CHOICE = Choice(5, 3.0, 1.25, 7, (1.0, 4.0))
Y = np.array([[1.0, 1.0], [np.nan, np.nan], [1.0, np.nan]])


def track(lost=(0, 0, 0), wild=()):
    return Track(np.array([-4.0, 0, -5]), np.array(lost, float), np.array([0, 0, 0.5]), list(wild), None)


def test_a_large_model_runs_once_and_the_bootstrap_judges_up_to_ten_columns():
    assert [AUTOMATIC.sizes(Keys(variables="x" * size)) for size in (499, 500)] == [{}, {"replications": 1}]
    assert [bool(AUTOMATIC.second_opinion(Keys(columns="y" * size))) for size in (10, 11)] == [True, False]


def test_an_ensemble_needs_a_number_of_members_and_at_least_three():
    AUTOMATIC.check(Keys(), context_of(3))
    with pytest.raises(PisError, match="too few"):
        AUTOMATIC.check(Keys(), context_of(2))
    with pytest.raises(PisError, match="particles=auto"):
        AUTOMATIC.check(Keys(), context_of(automatic=True))


def test_a_twin_differs_from_a_repeat_by_its_seed_alone():
    estimate = estimate_of(0, extra={"choice": CHOICE})
    twin = AUTOMATIC.twin(estimate).repeats
    assert twin != CHOICE == twin._replace(seed=CHOICE.seed) == AUTOMATIC.as_run(estimate).repeats


def test_a_radius_is_refused_beyond_fifty_million_tapers_and_the_watch_is_local_beyond_24_readings():
    layout = Stub(readings_within=float, neighbourhoods=str, radius_that_reaches=lambda count: count / 2)
    problem = Stub(layout=layout, size=10_000, columns=24)
    assert [Problem._near(problem, radius) for radius in (4999, np.inf)] == ["4999", None]
    with pytest.raises(PisError, match="too many readings"):
        Problem._near(problem, 5001)
    assert Problem.watched.func(problem) is None
    problem.columns = 25
    assert Problem.watched.func(problem) == "12.0"


def test_the_first_stages_never_reach_further_than_the_chosen_radius(monkeypatch):
    monkeypatch.setattr(sampler, "filter_rows", lambda model, y, members, update, stages, *_: stages)
    monkeypatch.setattr(EnsembleKalman, "update", lambda *_: None)
    problem = Stub(model=None, members=5, size=1, watched=None, near=float)
    stages, _ = AUTOMATIC._filter(problem, Y, CHOICE)
    assert list(stages.values()) == [1, 3, 3] and next(iter(stages)) == 0


def test_a_trial_scores_each_row_by_reading_less_its_sampling_loss(monkeypatch):
    trials = []
    update = Stub(strain=0.25, sampling_losses=lambda: np.array([0.5, 1.0]))
    monkeypatch.setattr(EnsembleKalman, "_filter", lambda *_: (track([0, 0.5, 1]), update))
    monkeypatch.setattr(EnsembleKalman, "ladders", lambda *_: (Ladder([3.0]), Ladder([1.25])))
    monkeypatch.setattr(
        sampler, "best_settings", lambda _, try_out: trials.append(try_out(0, 0)) or (3.0, 1.25)
    )
    problem = Stub(members=5, columns=2)
    assert AUTOMATIC._best_on(Y, problem, 7) == CHOICE._replace(first_radii=())
    assert (trials[0].trouble, trials[0].scores.tolist()) == (0.75, [-2.5, -6])
    assert AUTOMATIC._first_score(problem, Y, CHOICE) == -np.inf
    monkeypatch.setattr(EnsembleKalman, "_filter", lambda *_: (track(), update))
    assert AUTOMATIC._first_score(problem, Y, CHOICE) == -9 - 2 * 1.5


@pytest.mark.parametrize(("lost", "kinds"), [((0, 0, 0), ["wild_reading"]), ((0, 0, 0.75), ["lost_track"])])
def test_an_estimate_scores_each_reading_and_tells_of_a_wild_one_unless_it_is_lost(lost, kinds, monkeypatch):
    def run(_, problem, y, choice, before, after):
        for t in (1, 2, 3):
            after[0].record(t, t * np.array([[0.0, 1, 2], [0, 7, 14]]), None, None)
        return track(lost, wild=[(3, 0)]), None

    monkeypatch.setattr(EnsembleKalman, "_filter", run)
    problem = Problem(Keys(variables="ab"), Y, 3)
    estimate, _ = AUTOMATIC._estimate(problem, dataset(Y), CHOICE, context_of(detailed=True))
    assert estimate.metrics == {
        "reading_score": -3,
        "lost_share": sum(lost) / 3,
        "radius": 3,
        "inflation": 1.25,
    }
    assert estimate.warnings.kinds == kinds
    assert_allclose(estimate.quantiles[1], stats.norm.ppf(BAND, [[2], [14]], [[2], [14]]))
    assert_allclose(
        list(estimate.tables["tracking"].values()),
        [[1, 2, 3], [5, 10, 15], [-2, np.nan, -5], [0, 0, 0.5], lost],
    )
    assert estimate.notes[0].endswith(": sampler.inflation=1.25.")


def test_only_settings_left_to_the_data_are_noted_and_only_the_others_are_blamed():
    fixed = EnsembleKalman(radius="auto", inflation=1.25)
    located = Stub(layout="layout")
    assert fixed._note(located, CHOICE).endswith(": sampler.radius=3.")
    assert "Chosen" not in fixed._note(Stub(layout=None), CHOICE)
    assert fixed._way_back(located).endswith("more particles, or sampler.inflation=auto.")
    assert AUTOMATIC._way_back(Stub(layout=None)).endswith("positions.")


@pytest.mark.parametrize(
    ("shape", "asked", "draws"),
    [((5, 2), 901, 901), ((5, 2), 1, 100), ((10, 1000), 901, 500), ((5000, 10), 901, 400)],
)
def test_each_member_is_observed_as_often_as_the_affordable_draws_need(shape, asked, draws, monkeypatch):
    monkeypatch.setattr(summaries, "from_draws", lambda drawn, y, *_: (drawn.shape, y.shape))
    model = Keys(sample_observation=lambda x, t, _: x)
    predictions = summaries.Predictions(model, np.zeros(shape), context_of(predictive_draws=asked))
    predictions.record(shape[0], np.zeros((1, 7)), None, None)
    assert predictions.rows == [((1, 1, 7 * np.ceil(draws / 7)), (1, shape[1]))]


@pytest.mark.parametrize(
    ("may_fail", "overlap", "changes", "updates_made"),
    [
        (False, 0.9, [], 1),
        (True, 0.24, [], 1),
        (True, 0.26, [0.04], 1),
        (True, 0.26, [0.06, 0.04], 2),
        (True, 0.26, [1, 1, 1], 4),
    ],
)
def test_fallible_readings_that_overlap_are_reconsidered_until_they_settle(
    may_fail, overlap, changes, updates_made
):
    class Expected(list):
        precisions = None

    left = list(changes)
    readings = Stub(
        may_fail=may_fail,
        of_members=lambda *_: (None, None),
        compare=lambda *_: (Stub(overlaps=np.full(2, overlap)), Expected([1])),
        reconsidered=lambda y, before, _: Expected([before[0] + 1]),
        most_change=lambda *_: left.pop(0),
    )
    update = updates.KalmanUpdate(readings, 1.5, 1, 3)
    update.transform = Stub(updated=lambda state, count: state / 2 + count)
    updated, _ = update.apply(None, np.array([[-4.0, 0, 4]]), 1)
    assert_array_equal(updated, np.array([[-3, 0, 3]]) + updates_made)
    assert not left


def test_a_radius_needs_positions():
    EnsembleKalman(radius=np.inf, inflation="auto").check(Keys(), context_of())
    with pytest.raises(PisError, match="Leave it out"):
        EnsembleKalman(radius=2.0, inflation="auto").check(Keys(), context_of())


@pytest.mark.parametrize("easing_gain", [-1, 1])
def test_the_radius_is_eased_in_only_if_that_scores_better_on_the_first_rows(easing_gain, monkeypatch):
    def first_score(_, problem, y, choice):
        assert len(y) == 60
        return easing_gain * len(choice.first_radii)

    monkeypatch.setattr(EnsembleKalman, "ladders", lambda *_: (Ladder([3.0, 10.0], 1), Ladder([1.25])))
    monkeypatch.setattr(EnsembleKalman, "_first_score", first_score)
    monkeypatch.setattr(sampler, "best_settings", lambda *_: (3.0, 1.25))
    choice = AUTOMATIC._best_on(np.ones((100, 1)), Stub(members=5), 7)
    assert choice.first_radii == ((2, 5) if easing_gain > 0 else ())
