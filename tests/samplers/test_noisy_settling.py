"""How a noisy search spends its effort, from the starts to the settled top, and how a swarm walks."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pis.samplers.learning.maximum import iterated, noisy, stages
from pis.samplers.learning.maximum.budget import Budget
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.maximum.stages import Path, Schedule
from tests.samplers.surfaces import FREE, LOG, Surface, bowl
from tests.stand_ins import dataset, family_of, likelihood_of

WIDE = ["normal", 0, 100]
ORIGIN = np.zeros(3)
QUADRATIC = 12  # passes, for three parameters


def search_of(passes_left=None, names="abc", **settings):
    likelihood = likelihood_of(bowl, dict.fromkeys(names, WIDE), spread=1e-8, **settings)
    search = noisy.NoisySearch(likelihood, Schedule(), may_iterate=False)
    if passes_left is not None:
        search.budget = SimpleNamespace(passes_left=lambda _: passes_left)
    return search


@pytest.fixture
def climbs(monkeypatch):
    """The rounds and repeats of each climb by quadratics. Each stays where it starts, and doubles the axes."""
    efforts = []

    def climbed(likelihood, u, axes, reach, rounds, repeats=1):
        efforts.append((rounds, repeats))
        return u, SimpleNamespace(u=u, next_axes=2 * axes, is_at_top=True, gain=0.0)

    monkeypatch.setattr(noisy, "climbed", climbed)
    monkeypatch.setattr(noisy, "covariance_of", lambda *_: np.eye(3))
    return efforts


def test_a_cheap_likelihoods_budget_is_a_fixed_amount_of_work():
    likelihood = search_of(particles=500).likelihood
    assert Budget(likelihood, 10).passes_left(likelihood) == 250_000  # of 500 particles over two rows


@pytest.mark.parametrize(
    ("may_iterate", "can_iterate", "iterates"),
    [(True, True, True), (True, False, False), (False, True, False)],
)
def test_iterated_filtering_needs_both_leave_and_a_model_that_suits(
    may_iterate, can_iterate, iterates, monkeypatch
):
    monkeypatch.setattr(noisy, "can_iterate", lambda _: can_iterate)
    likelihood = likelihood_of(bowl, {"a": WIDE}, spread=1.0)
    likelihood.family.start[0] = 10
    search = noisy.NoisySearch(likelihood, Schedule(), may_iterate)
    assert (search.method == "iterated filtering") == iterates
    assert search.axes.item() == pytest.approx(3)
    assert search.traces() is None


@pytest.mark.parametrize("build", [None, "arrays"])
@pytest.mark.parametrize("has_states", [False, True])
def test_only_a_state_space_model_that_takes_arrays_can_be_iterated(build, has_states, monkeypatch):
    monkeypatch.setattr(iterated, "offers", lambda *_: has_states)
    monkeypatch.setattr(iterated, "vectorised", lambda *_: build)
    assert iterated.can_iterate(search_of().likelihood) == bool(has_states and build)


@pytest.mark.parametrize(
    ("particles", "passes_left", "efforts"),
    [
        (100, np.inf, [(6, 1), (3, 32)]),
        (50_000, np.inf, [(6, 1), (3, 11)]),  # 2e7 steps pay for 11 times 18 points of two rows
        (10**6, np.inf, [(6, 1), (3, 4)]),
        (100, 7 * QUADRATIC, [(5, 1), (1, 7)]),
        (100, 0, [(1, 1), (1, 2)]),
    ],
)
def test_the_last_quadratics_are_repeated_as_far_as_their_cost_and_the_budget_allow(
    particles, passes_left, efforts, climbs
):
    search = search_of(passes_left, particles=particles)
    first_axes = search.axes
    search.settle(Peak(ORIGIN, 0.0))
    assert climbs == efforts
    np.testing.assert_allclose(search.axes, 4 * first_axes)


@pytest.mark.parametrize(
    ("noise", "passes_left", "particles", "repeats"),
    [
        (0.9, np.inf, 100, 32),
        (1.3, np.inf, 200, 16),
        (1.5, np.inf, 400, 8),
        (9, np.inf, 400, 8),
        (9, 0, 200, 1),
    ],
)
def test_added_particles_take_the_place_of_repeats(
    noise, passes_left, particles, repeats, climbs, monkeypatch
):
    search = search_of(passes_left, automatic=True)
    monkeypatch.setattr(type(search.likelihood), "noise", lambda *_: noise)
    search.settle(Peak(ORIGIN, 0.0))
    assert (search.likelihood.particles, climbs[-1][1]) == (particles, repeats)


@pytest.mark.parametrize(("effort", "kept"), [(4, 0.3), (5, 0.1)])
def test_with_effort_to_spare_the_last_move_must_beat_the_point_that_it_left(effort, kept, climbs):
    search = search_of(effort * QUADRATIC)
    last = SimpleNamespace(u=ORIGIN + 0.1, is_at_top=True, gain=7.0)
    search._moved_on = lambda *_, **__: (ORIGIN + 0.3, last)
    finished = []
    search._finish = finished.append
    maximum = search.settle(Peak(ORIGIN + 0.2, 0.0))
    np.testing.assert_allclose([maximum.peak.u, *finished], np.full((2, 3), kept))
    assert "rose by only 7.00" in maximum.agreement


def test_a_top_without_a_quadratic_has_no_errors_and_no_intervals():
    search = search_of()
    search._moved_on = lambda *_, **__: (ORIGIN, None)
    maximum = search.settle(Peak(ORIGIN, 0.0))
    np.testing.assert_array_equal(maximum.shape.intervals, np.full((3, 2), np.nan))
    assert np.isnan(maximum.cov).all()


def test_iterated_starts_and_their_settling_each_get_a_budget_by_the_parameters(climbs):
    search = search_of(particles=10**7, names="abcdefghijkl")
    search.iterates = True
    search.paths = [SimpleNamespace(is_dropped=is_dropped) for is_dropped in (True, False, True)]
    search._first_starts = lambda first, count: [first] * count
    search.from_starts = lambda starts: [Peak(start, 0.0) for start in starts]
    survey = search.survey(np.zeros(12), 5)
    assert survey.dropped == 2
    assert search.budget.passes_left(search.likelihood) == 6 * 5 * 12

    search._moved_on = lambda u, *_, **__: (u, None)
    search._finely_valued = lambda u, _: Peak(u, 0.0)
    search.settle(survey.best)
    assert search.budget.passes_left(search.likelihood) == 22 * 12


def test_without_iterated_filtering_each_start_is_climbed_the_whole_way_and_its_end_kept(climbs):
    search = search_of()
    ends = search.from_starts([ORIGIN]) + search.from_starts([ORIGIN + 2])
    assert (
        [end.value for end in search.ends] == [end.value for end in ends] == pytest.approx([0, -6], abs=1e-4)
    )
    assert climbs == [(15, 1)] * 2


def test_an_iterated_end_catches_up_with_the_best_of_all_rounds(climbs):
    search = search_of()
    search.iterates = True
    search._iterated = lambda starts: [Peak(start, bowl(*start)) for start in starts]
    search.from_starts([ORIGIN])
    assert not climbs
    search.from_starts([ORIGIN + 2])
    assert climbs == [(3, 1)]


def test_a_profile_climbs_the_other_coordinates_and_needs_no_climb_if_there_are_none(climbs):
    assert search_of(names="a").holding(0, np.array([2.0]), None).value == pytest.approx(-2, abs=1e-4)
    assert not climbs
    search_of(names="ab").holding(0, np.ones(2), None)
    assert climbs == [(3, 1)]


def test_measuring_the_leaders_place_keeps_its_axes_unless_it_is_impossible(monkeypatch):
    search = search_of()
    quadratics = iter([SimpleNamespace(next_axes="measured"), None])
    monkeypatch.setattr(noisy, "fitted", lambda *_: next(quadratics))
    assert search._measured_at(ORIGIN).next_axes == "measured"
    assert search._measured_at(ORIGIN) is None
    assert search.axes == "measured"


@pytest.mark.parametrize(
    ("gain", "passes_left", "measures"), [(2.0, np.inf, 4), (2.0, 20, 2), (0.5, np.inf, 1)]
)
def test_steps_are_shaped_anew_after_a_gain_but_only_twice_on_a_short_budget(
    gain, passes_left, measures, monkeypatch
):
    seeds = []

    def one_further(_, stage):
        seeds.append(stage.seed)
        return np.tile([0.0, *stage.u + 1], (stage.passes, 1))

    monkeypatch.setattr(noisy, "passes_of", one_further)
    search = search_of(passes_left)
    search.schedule = Schedule(passes=40)
    search.valued = lambda u: Peak(u, gain * u[0])
    measured_at = []
    search._measured_at = measured_at.append
    search._iterated([ORIGIN])
    assert [u[0] for u in measured_at] == list(range(measures))
    assert len(set(seeds)) == 4 and max(seeds) > 2**32


def test_candidates_are_valued_with_at_least_one_particle():
    search = search_of(particles=3)
    search._best_of(np.zeros((3, 5)), 1)
    assert search.likelihood.asked.work == 5 * 2  # points and rows


def test_an_end_that_is_alone_at_the_top_is_not_valued_again():
    search = search_of()
    best = Peak(ORIGIN + 1, 0.0)
    search.ends = [best, Peak(ORIGIN - 1, -1.1)]
    assert search._pooled(best) is best


@pytest.mark.parametrize(("error", "runs"), [(0.039, 16), (0.041, 80), (0.39, 80), (0.41, 160)])
def test_a_tops_runs_are_doubled_up_to_a_limit_that_its_error_sets(error, runs, monkeypatch):
    search = search_of()
    search.likelihood = Surface(bowl, FREE)
    search.likelihood.has_independent_terms = False
    monkeypatch.setattr(noisy, "_peak_of", lambda u, _: Peak(u, 0.0, error))
    search._finely_valued(np.zeros(1), repeats=5)
    totals = np.cumsum([call.size for call in search.likelihood.calls])
    assert totals.tolist() == [total for total in (16, 32, 64, 80, 160) if total <= runs]


@pytest.mark.parametrize(("is_independent", "estimate"), [(True, 4), (False, 3)])
def test_independent_terms_have_a_mean_each_and_others_only_their_product(is_independent, estimate):
    surface = Surface(lambda v: np.log([[1, 3] * 3, [3, 1] * 3]), LOG)
    surface.has_independent_terms = is_independent
    assert noisy.roughly_valued(surface, np.zeros(1)).value == pytest.approx(np.log(estimate))


def test_a_point_at_which_every_run_is_lost_is_impossible():
    assert noisy._peak_of_factor(ORIGIN, np.full(3, -np.inf)).value == -np.inf


@pytest.mark.parametrize(
    ("schedule", "gain", "steps"),
    [
        (Schedule(), 0, [4, 2, 1]),
        (Schedule(), 2, [4] * 10),
        (Schedule(step=3), 0, [3, 1.5, 0.75]),
        (Schedule(passes=45), 0, [4, 2, 1, 1, 1]),
        (Schedule(cooling=0.3), 0, [4, 1.2, 0.36]),
        (Schedule(cooling=1), 0, [4]),
        (Schedule(passes=30, cooling=0.1), 2, [4, 0.4, 0.04]),
    ],
)
def test_a_path_cools_until_it_rests_or_has_had_its_passes(schedule, gain, steps):
    path = Path(Peak(ORIGIN, 0.0), schedule)
    taken = []
    while not path.is_done and len(taken) < 99:
        stage = path.next_stage(np.eye(1), 0)
        taken.append(stage.walk_root.item())
        path.extend(np.zeros((stage.passes, 4)), Peak(ORIGIN, path.peak.value + gain))
    assert taken == pytest.approx(steps)
    assert len(path.passes) == (schedule.passes or 10 * len(steps))


def test_every_row_of_the_table_of_searches_has_its_start_pass_and_step():
    paths = [Path(Peak(ORIGIN, 0.0), Schedule(step=step)) for step in (3, 5)]
    paths[0].extend(np.array([[-9, 1.0], [-8, 2]]), Peak(ORIGIN, 0.0))
    paths[1].extend(np.array([[-7, 4.0]]), Peak(ORIGIN, 0.0))
    table = stages.table_of(paths, family_of(a=WIDE))
    assert list(zip(*table.values(), strict=True)) == [
        (1, 1, 3, "log_likelihood", -9),
        (1, 1, 3, "a", 1),
        (1, 2, 3, "log_likelihood", -8),
        (1, 2, 3, "a", 2),
        (2, 1, 5, "log_likelihood", -7),
        (2, 1, 5, "a", 4),
    ]


# The swarm. Its second coordinate only sets the initial state, and each of its normal draws is one.


@pytest.fixture
def walking(monkeypatch):
    monkeypatch.setattr("pis.samplers.learning.carried.vectorised", lambda *_: None)
    monkeypatch.setattr(iterated, "initial_values", lambda *_: np.array([False, True]))
    monkeypatch.setattr(iterated, "seed_lanes", lambda _: None)
    monkeypatch.setattr(iterated, "fill_normal", lambda _, normals: normals.fill(1))
    family = family_of(variance=["flat_log"], first=["flat_log"])
    family.model.variables = ["x"]
    return family


def walk_of(family, rows=16, sds=(0.2, 0.4), particles=3):
    stage = iterated.Stage(np.zeros(2), np.diag(sds), 1, 0)
    walk = iterated._RandomWalk(family, dataset(np.zeros(rows)), stage, np.random.default_rng(0))
    walk.swarm = np.tile(np.arange(float(particles)), (2, 1))
    return walk


def test_a_rows_step_is_the_passes_over_the_root_of_the_rows_and_an_initial_value_takes_half_at_once(walking):
    walk = walk_of(walking)
    walk.haste = np.array([2.0, 3])
    first = walk.first_parameters(3)
    np.testing.assert_allclose((first - walk.swarm).T, [[0.1, 0.6]] * 3)
    np.testing.assert_allclose((walk.perturbed(first, None) - first).T, [[0.1, 0]] * 3)


@pytest.mark.parametrize(
    ("build", "models"),
    [(None, 50), (SimpleNamespace(serves_start=False), 50), (SimpleNamespace(serves_start=True), 200)],
)
def test_a_pass_starts_from_fifty_sets_of_parameters_where_each_needs_a_model(build, models, walking):
    walk = walk_of(walking, particles=200)
    walk.build = build
    first = walk.first_parameters(200)[0]
    assert np.unique(first, return_counts=True)[1].tolist() == [200 // models] * models
    assert (np.diff(first) >= 0).all()


@pytest.mark.parametrize(("rows", "every"), [(7, 1), (20, 1), (21, 2), (100, 5)])
def test_the_swarms_median_is_noted_up_to_twenty_times_in_each_pass(rows, every, walking):
    walk = walk_of(walking, rows)
    for _ in range(2):
        walk.first_parameters(3)
        for row in range(1, rows + 1):
            walk.perturbed(np.array([[0.0, row, 999], [5, 5, 5]]), None)
    np.testing.assert_array_equal(walk.centres, [[row, 5] for row in range(every, rows + 1, every)])


def test_a_log_whose_walk_is_long_already_is_not_hastened_and_one_without_a_walk_is_no_trouble(walking):
    walk = walk_of(walking, sds=(3.0, 0.0))
    walk.hasten(np.array([99.0, 0]))
    assert walk.haste.tolist() == [1, 1]


def test_a_stage_runs_its_passes_from_a_swarm_at_its_start(walking, monkeypatch):
    def one_pass(walk, loop):
        walk.swarm = walk.swarm + 1
        return np.append(walk.swarm.shape[1], walk.swarm[:, -1])

    monkeypatch.setattr(iterated, "_one_pass", one_pass)
    monkeypatch.setattr(iterated, "Loop", lambda *_: None)
    likelihood = replace(search_of(particles=7).likelihood, family=walking)
    rows = iterated.passes_of(likelihood, iterated.Stage(np.array([10.0, 20]), np.eye(2), 2, 0))
    assert rows.tolist() == [[7, 11, 21], [7, 12, 22]]
