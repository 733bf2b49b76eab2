"""How a search measures a smooth likelihood's scales, lines and plateaus."""

import numpy as np
import pytest

from pis.core.errors import NumericalError
from pis.samplers.learning.maximum import terrain
from pis.samplers.learning.maximum.terrain import Point, Terrain, axis_scales, rim_of_plateau, top_of_line
from tests.samplers.surfaces import FREE, LOG, Surface, bowl, level

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def test_points_that_are_out_of_bounds_in_any_coordinate_are_refused_and_the_rest_valued():
    surface = Surface(lambda v, w, a: v + w, LOG, LOG, FREE)
    land = Terrain(surface)
    points = np.array([[1, 2, 1e9], [231, 0, 0], [0, -231, 0], [0, 0, np.inf], [229, 0, 0]], float)
    assert land.at(points.T).tolist() == [3, -np.inf, -np.inf, -np.inf, 229]
    assert len(surface.asked) == 2
    assert land.refusals == 1


def test_the_highest_point_is_kept_even_if_the_callers_array_changes():
    land = Terrain(Surface(bowl, FREE))
    points = np.array([[3.0, 1, 2]])
    land.at(points)
    points[:] = 9
    land.at(points)
    assert (land.highest.u.item(), land.highest.value) == (1, -0.5)


def test_one_failing_point_of_two_spares_the_other():
    def formula(a):
        if (a > 1).any():
            raise NumericalError("It overflowed.")
        return a

    assert Terrain(Surface(formula, FREE)).at(np.array([[0.5, 2]])).tolist() == [0.5, -np.inf]


@pytest.mark.parametrize(("is_noisy", "share"), [(False, 0.001), (True, 0.02)])
def test_a_gradients_steps_are_a_share_of_each_scale_and_longer_over_jitter(is_noisy, share):
    surface = Surface(bowl, FREE, FREE)
    surface.is_noisy = is_noisy
    Terrain(surface).gradient(np.array([5.0, -7]), np.array([3.0, 0.1]))
    np.testing.assert_allclose(surface.asked.max(axis=0) - [5, -7], [3 * share, 0.1 * share])


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 0.7])
def test_a_slope_is_exact_where_the_coordinate_has_few_digits_to_spare(scale):
    land = Terrain(Surface(lambda a: 3 * (a - 1e12), FREE))
    assert land.gradient(np.array([1e12]), np.array([scale])) == pytest.approx([3], rel=1e-9)


def scale_of(formula, guess=1.0, prior=FREE, place=0.0):
    """Also the rounds that it took."""
    surface = Surface(formula, prior)
    land = Terrain(surface)
    lengths, _ = axis_scales(land, land.point(np.array([place])), np.array([guess]))
    return lengths.item(), len(surface.calls) - 1


@pytest.mark.parametrize(
    ("guess", "rounds"),
    [(0.51, 1), (1.99, 1), (0.49, 2), (2.01, 2), (190, 2), (210, 3), (1 / 190, 2), (1 / 210, 3), (1e20, 11)],
)
def test_a_guess_within_a_factor_of_two_gives_the_scale_and_others_move_a_hundredfold(guess, rounds):
    assert scale_of(lambda a: bowl(a / 3), 3 * guess) == (pytest.approx(3), rounds)


def test_a_scale_is_that_of_the_bend_even_on_a_slope_or_in_a_hollow():
    assert scale_of(lambda a: 7 + 5 * a - bowl(a / 3))[0] == pytest.approx(3)


@pytest.mark.parametrize(("prior", "scale", "rounds"), [(LOG, 2, 2), (FREE, 1e40, 21)])
def test_a_level_coordinate_has_the_longest_scale(prior, scale, rounds):
    assert scale_of(level, 1.5, prior) == (scale, rounds)


def test_a_scale_is_never_so_short_that_a_probe_is_lost_in_rounding():
    scale, _ = scale_of(lambda a: bowl((a - 1) / 1e-20), place=1.0)
    assert 0.2 * scale / np.spacing(1.0) == pytest.approx(4)


def test_a_huge_log_likelihood_must_bend_by_a_billionth_of_itself():
    scale, _ = scale_of(lambda a: bowl(a) - 2e9, 10.0)
    assert (0.2 * scale) ** 2 / 2 == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_against_a_wall_the_fall_to_the_open_side_gives_the_scale(side):
    scale, _ = scale_of(lambda a: np.where(side * a > 0, -np.inf, 4 + bowl(a / 3)))
    assert scale == pytest.approx(3)


@pytest.mark.parametrize("depth", [9.0, np.inf])
def test_the_scale_of_a_level_top_is_found_by_halving_towards_its_edge(depth):
    scale, rounds = scale_of(lambda a: np.where(abs(a) < 1.5, 0, -depth))
    assert 1.5 / 1.42 < 0.2 * scale < 1.5 * 1.42
    assert rounds == 5  # at 1 and 100, whose ratio has to be rooted three times to fall below two


def test_a_bracketed_length_is_halved_in_logs_and_another_takes_the_proposal():
    low = np.array([0, 0.04, 2])
    high = np.array([5, 0.25, np.inf])
    np.testing.assert_allclose(terrain._within(np.full(3, 7.0), low, high), [7, 0.1, 7])


def line_of(formula, move=1.0, start=5.0):
    """The formula takes the number of moves. Returns that of the end, and those that were tried."""
    surface = Surface(lambda a: formula((a - start) / move), FREE)
    land = Terrain(surface)
    end = top_of_line(land, land.point(np.array([start])), np.array([move]))
    moves = (end.u.item() - start) / move
    assert end.value == pytest.approx(formula(moves))
    return moves, (surface.asked[1:, 0] - start) / move


@pytest.mark.parametrize("formula", [bowl, level])
def test_a_line_that_rises_neither_way_ends_at_its_start(formula):
    end, tried = line_of(formula)
    assert end == 0
    assert tried.tolist() == [1, -1]


@pytest.mark.parametrize(("depth", "end"), [(240, 1), (237, 4)])
def test_a_line_is_left_once_its_gains_dwindle_below_a_hundredth_of_the_depth(depth, end):
    # The gain from one move to four is 2.4, to a height of -depth - 1.6.
    assert line_of(lambda x: -depth - 8 / (1 + x), move=-2.0)[0] == end


def test_small_gains_are_followed_as_long_as_they_grow():
    assert line_of(lambda x: -1e6 - (x - 60) ** 2, move=0.5)[0] == pytest.approx(60)


def test_an_endless_line_is_left_after_sixty_growths():
    _, tried = line_of(lambda x: x)
    assert 4.0**60 <= tried.max() <= 4.0**62


@pytest.mark.parametrize(("bend", "end"), [(0.049, 1), (0.051, 1.5)])
def test_a_bracket_is_refined_only_if_an_end_lies_three_tenths_lower(bend, end):
    # Four moves end six bends lower than one.
    assert line_of(lambda x: -bend * (x - 1.5) ** 2)[0] == pytest.approx(end)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_line_that_rises_to_a_wall_is_halved_up_to_it(side):
    end, tried = line_of(lambda x: np.where(side * x < 9.9, side * x, -np.inf))
    assert 9.9 - 1e-5 < side * end < 9.9
    assert len(tried[abs(tried) > 1]) == 2 + 24


def vertex_through(formula, places):
    square, slope, _ = np.polyfit(places, formula(np.array(places)), 2)
    return -slope / (2 * square)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_kink_is_bracketed_by_a_vertex_and_two_halvings_of_the_lower_side_in_turn(side):
    def kink(x):
        return -abs(x - 7)

    _, tried = line_of(lambda x: kink(side * x))
    first = vertex_through(kink, [1, 4, 16])
    expected = [4, 16, first, 11.75, 9.625, vertex_through(kink, [4, first, 9.625])]
    np.testing.assert_allclose(side * tried[abs(tried) > 1][:6], expected)


@pytest.mark.parametrize("top", [2.2, 3, 5, 9, 13, 30, 45, -3, -9, -30])
@pytest.mark.parametrize("steepness", [0.2, 5])
def test_a_lopsided_kink_is_found_in_few_values(top, steepness):
    def kink(x):
        return 9 - np.where(x > top, steepness, 1) * abs(x - top)

    end, tried = line_of(kink)
    assert kink(end) == pytest.approx(kink(tried).max())
    assert kink(end) >= kink(np.sign(top) * 4.0 ** np.arange(4)).max()
    assert len(tried) < 22


def test_three_level_points_have_no_vertex():
    assert terrain._vertex(-1, 2, 0, 0) == (0, 0)
    assert terrain._vertex(-1, 2, 0.1, 0.1) == pytest.approx((0.5, 0.0125))  # (x - x²) / 20


def rim_of(formula, start=0.0):
    surface = Surface(formula, LOG)
    land = Terrain(surface)
    return rim_of_plateau(land, land.point(np.array([start])), np.ones(1)), surface


@pytest.mark.parametrize(("drop", "is_rim"), [(0.019, False), (0.021, True)])
def test_a_plateau_ends_where_it_has_fallen_by_a_fiftieth(drop, is_rim):
    rim, _ = rim_of(lambda v: 3 - drop * (v > 10.5))
    assert (rim and rim.u.item()) == (11 if is_rim else None)


@pytest.mark.parametrize(("drop", "place"), [(0.29, 11), (0.31, 10.5)])
def test_a_rim_is_closed_in_on_until_it_is_under_three_tenths_down(drop, place):
    rim, _ = rim_of(lambda v: 3 - drop * np.maximum(v - 10, 0))
    assert rim.u.item() == place


def test_a_plateau_that_ends_in_a_refusal_has_no_rim_and_is_not_searched_closely():
    rim, surface = rim_of(lambda v: np.where(v > 10.3, -np.inf, 3))
    assert rim is None
    assert surface.asked.ravel().tolist() == [0, 1, 2, 4, 8, 16, 12, 10, 11]


@pytest.mark.parametrize(("distance", "is_found"), [(0.5, True), (255.5, True), (256.5, False)])
def test_a_rim_is_sought_up_to_256_logs_away(distance, is_found):
    rim, _ = rim_of(lambda v: -0.1 * (v > distance - 225), start=-225.0)
    assert (rim and rim.u.item() + 225) == (distance + 0.5 if is_found else None)


@pytest.mark.parametrize(("change", "is_checked"), [(0.9e-5, False), (1.1e-5, True), (-np.inf, False)])
def test_only_a_noticeable_change_is_checked_for_jitter(change, is_checked):
    surface = Surface(lambda v: np.full(len(v), 3 + change), LOG)
    terrain._sound_probe(Terrain(surface), Point(np.ones(1), 3.0), 4.0, -np.ones(1))
    np.testing.assert_allclose(surface.asked.ravel(), [-3, -3.001, -2.999] if is_checked else [-3])


def test_a_fall_that_begins_within_the_first_log_is_closed_in_on_too():
    rim, _ = rim_of(lambda v: 3 - v)
    assert rim.u.item() == 0.25


def test_a_plateau_that_ends_in_jitter_has_no_rim_and_is_searched_no_further():
    rim, surface = rim_of(lambda v: 3 + 1.0 * (v == 4) - np.maximum(v - 20, 0))
    assert rim is None
    assert surface.asked.max() < 5
