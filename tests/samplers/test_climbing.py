"""The climb from one start: which of its moves it takes, when it ends, and at what cost."""

import numpy as np
import pytest
from scipy import optimize

from pis.samplers.learning.maximum import climbing
from pis.samplers.learning.maximum.climbing import PRECISE, ROUGH, Climb, climb
from pis.samplers.learning.maximum.terrain import Point, Scales, Terrain
from tests.samplers.surfaces import FREE, LOG, Surface, bowl, level, spy

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def task_of(start, scales=1.0, free=True, cov=(), tolerance=PRECISE):
    size = len(start)
    return Climb(np.array(start, float), np.full(size, scales), np.full(size, free), np.array(cov), tolerance)


@pytest.mark.parametrize(("start", "free"), [([1, 1], False), ([9, 1], True)])
def test_a_start_that_is_held_or_refused_costs_one_value(start, free):
    surface = Surface(lambda a, b: np.where(a > 5, -np.inf, bowl(a, b)), FREE, FREE)
    end, _ = climb(Terrain(surface), task_of(start, free=free))
    assert end.u.tolist() == start
    assert len(surface.asked) == 1


@pytest.mark.parametrize("height", [-70.0, 70.0, -1e9])
def test_independent_coordinates_take_one_step_whatever_their_units_and_the_height(height, monkeypatch):
    sds = np.array([0.01, 300])
    steps = spy(monkeypatch, climbing, "_step")
    surface = Surface(lambda a, b: height + bowl(a / sds[0], b / sds[1]), FREE, FREE)
    end, _ = climb(Terrain(surface), task_of(2 * sds, tolerance=ROUGH))
    np.testing.assert_allclose(end.u / sds, 0, atol=1e-3)
    assert len(steps) == 1


def test_a_plain_hill_costs_two_looks_at_the_scales_and_two_gradients():
    surface = Surface(bowl, FREE, FREE)
    climb(Terrain(surface), task_of([2, -3]))
    assert len(surface.asked) == 2 * (1 + 4 + 5)


@pytest.mark.parametrize(("size", "most_values"), [(2, 400), (5, 900)])
def test_rosenbrocks_valley_is_followed_to_its_end(size, most_values):
    surface = Surface(lambda *u: -optimize.rosen(np.array(u)), *[FREE] * size)
    end, scales = climb(Terrain(surface), task_of([-0.5] * size))
    np.testing.assert_allclose(end.u, 1, atol=2e-3)
    np.testing.assert_allclose(scales, np.diag(optimize.rosen_hess(np.ones(size))) ** -0.5, rtol=0.01)
    assert len(surface.asked) < most_values


@pytest.mark.parametrize(("mean", "sd"), [(3, 2), (1e6, 1e-3), (-1e-6, 1e-9), (0, 1e12)])
def test_a_normal_samples_mean_and_variance_are_found_across_powers_of_ten(mean, sd):
    def sample_of_50(centre, log_variance):
        return -25 * (log_variance + (sd**2 + (centre - mean) ** 2) * np.exp(-log_variance))

    surface = Surface(sample_of_50, FREE, LOG)
    end, _ = climb(Terrain(surface), task_of([1, 0]))
    np.testing.assert_allclose([(end.u[0] - mean) / sd, end.u[1]], [0, np.log(sd**2)], atol=1e-3)
    assert len(surface.asked) < 400


@pytest.mark.parametrize(
    ("distance", "free", "searched"),
    [
        (20.0, True, []),
        (20.2, True, [True, True, False]),
        (199, True, [True, True, False]),
        (201, True, [True, True, True]),
        (201, [False, True, True], []),
    ],
)
def test_axes_are_searched_from_twenty_scales_away_and_all_of_them_from_200(
    distance, free, searched, monkeypatch
):
    searches = spy(monkeypatch, climbing, "_along_each_axis")
    climb(Terrain(Surface(bowl, FREE, FREE, FREE)), task_of([distance, 5.2, 5.0], free=free))
    assert [marked for search in searches for marked in search[3]] == searched
    assert all(search[4] == pytest.approx(0.2 * distance - 0.02) for search in searches)


def moves_of(monkeypatch, looks, outcomes, line_gain=1.0, plateau_gains=()):
    """A climb from a height of -10, whose moves have set results.

    Each look is a scale and a rise. Each outcome is the gain of some quasi-Newton steps, and whether they arrived.
    """
    moves = []
    looks = iter(looks)
    outcomes = iter(outcomes)
    plateau_gains = iter(plateau_gains)

    def axis_scales(*_):
        scale, rise = next(looks)
        moves.append("look")
        return Scales(np.full(2, scale), np.array([rise, -1]))

    def quasi_newton(_, point, *__):
        gain, has_arrived = next(outcomes)
        moves.append("steps")
        return Point(point.u, point.value + gain), has_arrived

    def along_each_axis(_, point, *__):
        moves.append("lines")
        return Point(point.u, point.value + line_gain)

    def across_plateaus(_, point, *__):
        gain = next(plateau_gains, 0)
        moves.append("plateaus")
        return Point(point.u, point.value + gain) if gain else point

    monkeypatch.setattr(climbing, "axis_scales", axis_scales)
    monkeypatch.setattr(climbing, "_quasi_newton", quasi_newton)
    monkeypatch.setattr(climbing, "_along_each_axis", along_each_axis)
    monkeypatch.setattr(climbing, "_across_plateaus", across_plateaus)
    climb(Terrain(Surface(lambda a, b: a - 10, FREE, FREE)), task_of([0, 0], tolerance=1e-3))
    return " ".join(moves)


STEADY = (3.0, 0)
ARRIVED = (1, True)
ONE_ROUND = "look steps look plateaus"
TWO_ROUNDS = "look steps look steps look plateaus"


@pytest.mark.parametrize(("growth", "moves"), [(2.7, ONE_ROUND), (2.8, TWO_ROUNDS), (1 / 2.8, TWO_ROUNDS)])
def test_an_arrival_counts_only_in_scales_that_were_right_within_a_factor_of_e(growth, moves, monkeypatch):
    assert moves_of(monkeypatch, [STEADY, (3 * growth, 0), (3 * growth, 0)], [ARRIVED] * 2) == moves


@pytest.mark.parametrize(("gain", "moves"), [(0.09, ONE_ROUND), (0.11, TWO_ROUNDS)])
def test_a_round_that_gains_under_a_hundred_tolerances_has_arrived(gain, moves, monkeypatch):
    assert moves_of(monkeypatch, [STEADY] * 3, [(gain, False), ARRIVED]) == moves


@pytest.mark.parametrize(
    ("rise", "moves"), [(9e-4, ONE_ROUND), (11e-4, "look steps look lines look steps look plateaus")]
)
def test_a_probe_that_rises_after_an_arrival_has_the_axes_searched(rise, moves, monkeypatch):
    assert moves_of(monkeypatch, [(3.0, 1), (3.0, rise), STEADY, STEADY], [ARRIVED] * 2) == moves


@pytest.mark.parametrize(
    ("gain", "moves"),
    [(4.9, "look lines look steps"), (5.1, "look lines look lines")],
)
def test_axes_are_searched_again_while_that_halves_the_depth(gain, moves, monkeypatch):
    looks = [(3.0, 9), (3.0, 9), STEADY, STEADY, STEADY]
    assert moves_of(monkeypatch, looks, [ARRIVED], gain).startswith(moves)


def test_a_higher_point_across_a_plateau_starts_the_climb_afresh(monkeypatch):
    moves = moves_of(monkeypatch, [STEADY] * 4, [ARRIVED] * 2, plateau_gains=[1])
    assert moves == f"{ONE_ROUND} {ONE_ROUND}"


def test_a_climb_that_never_arrives_gives_up_after_twenty_rounds(monkeypatch):
    assert moves_of(monkeypatch, [STEADY] * 99, [(1, False)] * 99) == "look steps " * 20 + "look"


@pytest.mark.parametrize(
    ("priors", "scale", "free", "has_arrived", "looks_again"),
    [
        ((LOG, FREE), 1.9, True, True, False),
        ((LOG, FREE), 1.9, True, False, True),
        ((LOG, FREE), 2.0, True, True, True),
        ((LOG, FREE), 2.0, [False, True], True, False),
        ((FREE, FREE), 1e40, True, True, False),
    ],
)
def test_a_known_curvature_is_enough_unless_it_fails_or_a_free_log_is_level(
    priors, scale, free, has_arrived, looks_again, monkeypatch
):
    monkeypatch.setattr(climbing, "_quasi_newton", lambda _, point, *__: (point, has_arrived))
    looks = spy(monkeypatch, climbing, "axis_scales")
    climb(Terrain(Surface(bowl, *priors)), task_of([0, 0], scale, free, cov=[[1.0]]))
    assert bool(looks) == looks_again


@pytest.mark.parametrize(
    ("priors", "rise", "lines"),
    [
        ((LOG, FREE, LOG), 39, [[0, 3, 0], [2, 0, 0]]),
        ((LOG, FREE, LOG), 41, [[1, 0, 0], [0, 3, 0], [2, 0, 0], [2, 0, 0], [0, 3, 0]]),
        ((LOG, LOG, LOG), 41, [[2, 0, 0], [0, 3, 0]]),
        ((FREE, FREE, FREE), 41, [[2, 0, 0], [0, 3, 0]]),
    ],
)
def test_unbounded_axes_come_first_and_from_very_far_also_last(priors, rise, lines, monkeypatch):
    calls = spy(monkeypatch, climbing, "top_of_line")
    terrain = Terrain(Surface(bowl, *priors))
    free = np.array([True, True, False])
    climbing._along_each_axis(terrain, terrain.point(np.ones(3)), np.array([2.0, 3, 4]), free, rise)
    np.testing.assert_allclose([move for *_, move in calls], 0.2 * np.array(lines))


@pytest.mark.parametrize(("gain", "height"), [(1, 3), (-1, -2)])
def test_the_higher_of_two_routes_is_taken(gain, height, monkeypatch):
    monkeypatch.setattr(climbing, "top_of_line", lambda _, point, __: Point(point.u, point.value + gain))
    terrain = Terrain(Surface(bowl, LOG, FREE))
    end = climbing._along_each_axis(terrain, Point(np.ones(2), 0.0), np.ones(2), np.ones(2, bool), 99)
    assert end.value == height  # one route has two lines, and the other three


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("height", "is_taken"), [(0.09, False), (0.11, True)])
def test_a_hill_on_either_side_of_a_plateau_counts_from_a_hundred_tolerances(side, height, is_taken):
    terrain = Terrain(Surface(lambda v: np.where(abs(v - 8 * side) < 1, height, 0) - 3, LOG))
    terrain.highest = Point(np.array([99.0]), 7.0)  # of an earlier climb
    point = Point(np.zeros(1), -3.0)
    end = climbing._across_plateaus(terrain, point, np.array([2.0]), task_of([0], tolerance=1e-3))
    assert end.u == pytest.approx([8 * side if is_taken else 0], abs=0.01)


def quasi_newton(formula, start, scales, tolerance):
    terrain = Terrain(Surface(formula, FREE, FREE))
    task = task_of([start, 0], scales, tolerance=tolerance)
    return climbing._quasi_newton(terrain, terrain.point(task.start), task.scales, np.eye(2), task)


@pytest.mark.parametrize(
    ("start", "tolerance", "moves"),
    [(0.099, ROUGH, False), (0.101, ROUGH, True), (4.9e-5, PRECISE, False), (5.1e-5, PRECISE, True)],
)
def test_steps_end_once_both_the_gain_and_the_slope_are_small(start, tolerance, moves):
    end, has_arrived = quasi_newton(bowl, start, 2.0, tolerance)
    assert has_arrived
    assert end.u[0] == pytest.approx(0 if moves else start, abs=1e-9)


@pytest.mark.parametrize(("start", "has_arrived"), [(0.099, True), (0.101, False)])
def test_a_climb_that_is_stuck_has_arrived_only_if_little_was_promised(start, has_arrived, monkeypatch):
    monkeypatch.setattr(climbing, "_step", lambda *_: None)
    assert quasi_newton(bowl, start, 99.0, ROUGH)[1] == has_arrived


def test_an_endless_slope_is_left_after_forty_steps_and_three_for_each_coordinate(monkeypatch):
    monkeypatch.setattr(climbing, "_step", lambda terrain, point, move, _: terrain.point(point.u + move))
    end, has_arrived = quasi_newton(lambda a, b: a + a**2 / 1e6, 0, 1.0, ROUGH)
    assert not has_arrived
    assert end.u[0] == pytest.approx(46, abs=0.01)


@pytest.mark.parametrize("broken", [np.nan, np.inf, -np.inf])
def test_a_coordinate_without_a_slope_stays_while_the_others_climb(broken, monkeypatch):
    monkeypatch.setattr(Terrain, "gradient", lambda _, u, scales: np.array([-u[0], broken]))
    end, has_arrived = quasi_newton(bowl, 3, 1.0, PRECISE)
    assert has_arrived
    assert end.u.tolist() == [0, 0]


def test_a_second_step_has_learnt_the_curvature_from_the_first(monkeypatch):
    steps = spy(monkeypatch, climbing, "_step")
    end, _ = quasi_newton(lambda a, b: -0.8 * (a - 5) ** 2, 7, 1.0, PRECISE)
    assert end.u == pytest.approx([5, 0])
    assert len(steps) == 2


@pytest.mark.parametrize("promised", [0.0, -1.0, np.inf, np.nan])
def test_a_move_that_promises_no_real_gain_is_not_tried(promised):
    surface = Surface(bowl, FREE)
    assert climbing._step(Terrain(surface), Point(np.ones(1), -0.5), -np.ones(1), promised) is None
    assert not surface.calls


@pytest.mark.parametrize(("move", "first"), [([-8, 1, 40], [-2, 0.25, 10]), ([1, 0.5, 40], [1, 0.5, 40])])
def test_a_first_try_moves_no_log_by_more_than_two(move, first):
    surface = Surface(level, LOG, LOG, FREE)
    climbing._step(Terrain(surface), Point(np.zeros(3), 0.0), np.array(move, float), 1.0)
    np.testing.assert_allclose(surface.asked[0], first)


@pytest.mark.parametrize(
    ("share_gained", "end", "values"), [(0.9e-4, None, 12), (1.1e-4, 2, 1), (0.64, 2, 1), (0.66, 18, 4)]
)
def test_a_step_must_gain_a_little_of_its_promise_and_grows_if_it_gains_most(share_gained, end, values):
    surface = Surface(lambda v: 5 + share_gained * np.minimum(v, 18), LOG)
    reached = climbing._step(Terrain(surface), Point(np.zeros(1), 5.0), np.array([8.0]), 8.0)
    assert (reached and reached.u.item()) == end
    assert len(surface.asked) == values


def test_a_step_without_a_change_of_slope_teaches_nothing():
    cov = np.eye(2)
    for slope_lost in ([0.0, 1], [np.inf, 0]):
        assert climbing._updated(cov, np.array([1.0, 0]), np.array(slope_lost)) is cov


def test_the_updated_curvature_meets_the_secant_condition_even_for_a_short_step():
    step = np.array([0.01, 0.02])
    slope_lost = np.array([0.03, 0.01])
    np.testing.assert_allclose(climbing._updated(np.eye(2), step, slope_lost) @ slope_lost, step)
