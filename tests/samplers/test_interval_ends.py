"""Where the search for an interval's end looks next, and how intervals reach the parameters' own units."""

from types import SimpleNamespace

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.samplers.learning.maximum import errors, intervals, profiles
from pis.samplers.learning.maximum.edges import Edges
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.interval_end import EndSearch, EndSearchFromEdge, Trial
from pis.samplers.learning.maximum.search import Maximum, Peak, Shape
from pis.samplers.learning.maximum.terrain import Point, Terrain
from tests.samplers.surfaces import FREE, LOG, Surface, bowl
from tests.stand_ins import family_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 100]
POSITIVE = ["flat_log"]


def search_of(distance=2.0, farthest=1e3, is_wary=False, origin=5.0, **state):
    search = EndSearch(0, np.array([origin]), -np.ones(1), distance, farthest, is_wary)
    vars(search).update(state)
    return search


def after(search, *shares):
    """Each share is the root of a fall, where one is at the cut."""
    for share in shares:
        search.record(Point(search.next_starts[0], 3 - (share * Z_90) ** 2 / 2), Point(search.origin, 3.0))
    return search


@pytest.mark.parametrize(
    ("share", "is_done"), [(0.9979, False), (0.9981, True), (1.0019, True), (1.0021, False)]
)
def test_a_wary_search_ends_only_within_two_thousandths_of_the_cut(share, is_done):
    assert after(search_of(is_wary=True), share).is_done == is_done


@pytest.mark.parametrize(("share", "is_done"), [(1.09, True), (1.11, False), (0.95, False)])
def test_a_bracketed_end_within_a_tenth_of_the_cut_is_placed_by_a_secant(share, is_done):
    search = after(search_of(), share)
    assert search.is_done == is_done
    assert search.distance == pytest.approx(2 / share * (1 if share > 1 else 1.05))


@pytest.mark.parametrize(("slope", "is_done"), [(0.59, False), (0.61, True), (2.9, True), (3.1, False)])
def test_a_secant_is_trusted_only_where_the_profile_is_about_straight(slope, is_done):
    inside = Trial(3.2, 1.09 * Z_90 * (1 - 0.2 * slope))  # a fifth nearer than the trial
    assert after(search_of(4.0, inside=inside), 1.09).is_done == is_done


@pytest.mark.parametrize(
    ("share", "is_wary", "farthest", "distance"),
    [
        (0.5, False, 99, 4.2),
        (0.1, False, 99, 8),
        (0, False, 99, 8),
        (0, False, 7, 7),
        (0.8, False, 99, 2.625),
        (0.8, True, 99, 3),
    ],
)
def test_an_open_search_aims_just_beyond_the_cut_within_its_limits(share, is_wary, farthest, distance):
    assert after(search_of(2.0, farthest, is_wary), share).distance == pytest.approx(distance)


def test_a_later_aim_follows_the_last_two_points_inside():
    # From 0.5 at 2 to 0.6 at 4.2, the cut is four such steps further on.
    assert after(search_of(), 0.5, 0.6).distance == pytest.approx(1.05 * 13)


def test_a_profile_that_is_level_at_the_farthest_place_has_no_end():
    search = after(search_of(2.0, farthest=7.0), 0, 0)
    assert (search.is_done, search.end) == (True, -np.inf)


def test_a_search_turns_wary_after_six_tries_and_gives_up_after_eighty():
    search = search_of(farthest=np.inf)
    assert not after(search, *[0] * 5).is_wary
    assert after(search, 0).is_wary
    assert not after(search, *[0] * 73).is_done
    assert after(search, 0).end == -np.inf


@pytest.mark.parametrize(
    ("inside", "outside", "is_wary", "tries", "distance"),
    [
        (Z_90 - 1, Z_90 + 3, False, 2, 3),
        (Z_90 - 1, Z_90 + 99, False, 2, 2.2),
        (Z_90 - 1, Z_90 + 0.01, False, 2, 5.8),
        (Z_90 - 1, np.inf, False, 1, 4),
        (Z_90 - 1, Z_90 + 3, True, 3, 3),
        (Z_90 - 1, Z_90 + 3, True, 4, 4),
        (0.19, 999, True, 3, 4),
        (0.21, 999, True, 3, 2.2),
    ],
)
def test_a_bracket_is_cut_by_a_secant_off_its_ends_or_halved(inside, outside, is_wary, tries, distance):
    search = search_of(is_wary=is_wary, inside=Trial(2.0, inside), outside=Trial(6.0, outside), tries=tries)
    assert search._between(search.outside) == pytest.approx(distance)


@pytest.mark.parametrize(
    ("origin", "distance", "root", "width"),
    [
        (500.0, 30.0, np.inf, 2e-3),  # of the first distance
        (500.0, 30.0, 9, 30e-3),  # of the distance
        (35.0, 30.0, 9, 5e-3),  # of the end's own size
        (30.0, 30.0, 9, 30e-9),
        (0.5, 0.5, 9, 2e-9),
    ],
)
def test_a_wary_bracket_holds_a_jump_once_it_is_narrow_enough(origin, distance, root, width):
    def is_at_cliff(share, is_wary=True):
        bracket = {"inside": Trial(distance - share * width, 0.0), "outside": Trial(distance, root)}
        return search_of(origin=origin, is_wary=is_wary, **bracket)._is_at_cliff()

    assert is_at_cliff(0.9)
    assert not is_at_cliff(1.1)
    assert not is_at_cliff(0.9, is_wary=False)


@pytest.mark.parametrize(("share", "is_done"), [(3, True), (0, False)])
def test_a_jump_is_an_end_only_if_it_is_met_again(share, is_done):
    search = after(search_of(is_wary=True, inside=Trial(1.9999, 0.0)), 3)
    assert (search.is_done, search.distance) == (False, 2)
    assert after(search, share).is_done == is_done
    assert search.distance == (2 if is_done else 8)


@pytest.mark.parametrize(("is_wary", "starts"), [(False, [[9, 14]]), (True, [[9, 14], [9, 5]])])
def test_the_next_climb_follows_the_ridge_and_a_wary_one_also_starts_abreast(is_wary, starts):
    search = EndSearch(0, np.array([1.0, 2]), np.array([1.0, 0]), 2.0, 99.0, is_wary)
    assert np.array(search.next_starts).tolist() == [[3, 2]]
    search.record(Point(np.array([3.0, 5]), 1.0), Point(search.origin, 0.0))
    assert np.array(search.next_starts).tolist() == starts


def test_from_an_edge_a_secant_is_taken_in_the_log_of_the_root():
    search = EndSearchFromEdge(0, np.zeros(1), np.ones(1), 1.0, 9.0)
    assert search._crossing(Trial(1.0, Z_90 / 64), Trial(3.0, Z_90 / 4)) == pytest.approx(4)
    assert search._crossing(Trial(1.0, 0.5), Trial(3.0, 0.5)) == np.inf


def doubtful(formula, sds, *priors):
    land = Terrain(Surface(formula, *priors))
    nowhere = np.zeros(len(sds), bool)
    top = land.point(np.zeros(len(sds)))
    return intervals.doubtful_ends(land, top, sds, np.diag(sds**2), Edges({}, nowhere, nowhere, None))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("prior", "sd", "first"), [(FREE, 3, 3 * Z_90), (LOG, 0.5, Z_90 / 2), (LOG, 3, 2)])
def test_a_misplaced_end_is_first_tried_where_the_curvature_puts_it(side, prior, sd, first):
    (search,) = doubtful(lambda a: 4 + bowl(a / sd) * np.where(side * a > 0, 2, 1), np.array([sd]), prior)
    assert search.end == pytest.approx(side * first)
    assert not search.is_wary


@pytest.mark.parametrize(("regained", "searches"), [(0.14, 0), (0.16, 2)])
def test_both_ends_are_sought_where_a_bent_ridge_lets_the_other_regain_enough(regained, searches):
    bend = (2 * regained) ** 0.5 / Z_90**2
    ends = doubtful(lambda a, b: 4 + bowl(a, b - bend * a**2), np.ones(2), FREE, FREE)
    assert [search.k for search in ends] == [0] * searches


@pytest.mark.parametrize(("size", "bent"), [(3, 1), (3, 2), (5, 4)])
def test_each_other_coordinates_bend_counts_in_full(size, bent):
    def formula(*u):
        straightened = np.array(u)
        straightened[bent] -= 0.2 * u[0] ** 2
        return 4 + bowl(*straightened)

    land = Terrain(Surface(formula, *[FREE] * size))
    top = land.point(np.zeros(size))
    moves = Z_90 * np.eye(size)
    regained = intervals._regained(land, top, np.eye(size), moves, np.array(land.either_side(top.u, moves)))
    np.testing.assert_allclose(regained, np.eye(size)[0] * (0.2 * Z_90**2) ** 2 / 2, atol=1e-3)


def test_a_wall_at_one_end_casts_no_doubt_on_the_other():
    ends = doubtful(lambda a, b: np.where(a > 1, -np.inf, bowl(a, b)), np.ones(2), FREE, FREE)
    assert [search.end for search in ends] == [Z_90]


def test_the_root_of_a_covariance_is_symmetric_in_sds_and_bears_rounding_beyond_a_perfect_tie():
    sds = np.array([1e-6, 1e3])
    root = intervals._root(np.array([[1, 0.96], [0.96, 1]]) * np.outer(sds, sds))
    np.testing.assert_allclose(root / sds[:, None], [[0.8, 0.6], [0.6, 0.8]])
    for tie in (-1.5, 1.5):
        root = intervals._root(np.array([[1, tie], [tie, 1]]))
        np.testing.assert_allclose(root @ root.T, [[1, np.sign(tie)], [np.sign(tie), 1]])


def test_an_upper_end_that_was_sought_replaces_the_upper_one():
    search = EndSearch(0, np.ones(1), np.ones(1), 5.0, 99.0)
    ends = intervals.coordinate_intervals(Point(np.ones(1), 0.0), np.array([[4.0]]), [search])
    np.testing.assert_allclose(ends, [[1 - 2 * Z_90, 6]])


def linear_family(*rows):
    matrix = np.array(rows, float)
    return SimpleNamespace(
        names=list("pqr")[: len(rows)],
        start=np.zeros(2),
        values=lambda u: matrix @ u,
        slopes=lambda _: matrix,
    )


def maximum_of(variances, ends=None, at_edge=(False, False), u=(0.0, 0.0)):
    shape = None if ends is None else Shape(0.0, np.array(ends, float), np.array(at_edge), None, None)
    return Maximum(Peak(np.array(u), 0.0), np.diag(variances), shape)


def test_a_parameter_of_two_coordinates_keeps_a_symmetric_interval_and_one_of_its_own_takes_the_profiles():
    family = linear_family([1, 1], [0, -2])
    sds, ends = errors.errors_and_intervals(family, maximum_of([9, 16], [[-1, 2], [-3, 7]]))
    np.testing.assert_allclose(sds, [5, 8])
    np.testing.assert_allclose(ends, [[-5 * Z_90, 5 * Z_90], [-14, 6]])


def test_a_parameter_that_moves_with_an_undetermined_coordinate_has_neither_error_nor_interval():
    sds, ends = errors.errors_and_intervals(linear_family([1, 1], [0, 1]), maximum_of([np.nan, 4]))
    np.testing.assert_allclose(sds, [np.nan, 2])
    np.testing.assert_allclose(ends, [[np.nan, np.nan], [-2 * Z_90, 2 * Z_90]])


@pytest.mark.parametrize(
    ("variance", "at_edge", "ends", "sd", "interval"),
    [
        (np.nan, True, [-np.inf, 1], np.nan, [0, np.e]),
        (np.nan, False, [-1, 1], np.nan, [1 / np.e, np.e]),
        (np.nan, False, [-np.inf, np.inf], np.nan, [np.nan, np.nan]),
        (4.0, False, [-np.inf, np.inf], 2, [0, np.inf]),
    ],
)
def test_an_interval_is_given_if_it_has_an_end_or_the_parameter_an_error(
    variance, at_edge, ends, sd, interval
):
    family = family_of(a=WIDE, v=POSITIVE)
    maximum = maximum_of([1, variance], [[-2, 3], ends], (False, at_edge))
    sds, given = errors.errors_and_intervals(family, maximum)
    np.testing.assert_allclose(sds, [1, sd])
    np.testing.assert_allclose(given, [[-2, 3], interval])


def test_a_parameter_that_an_edge_hardly_moves_keeps_its_error():
    maximum = maximum_of([np.nan, 4], [[-1, 1], [-1, 1]], (True, False))
    sds, _ = errors.errors_and_intervals(linear_family([0.09, 1], [0.11, 1]), maximum)
    np.testing.assert_allclose(sds, [2, np.nan])  # the edge is weighed against a move of one at most


def test_any_one_edge_pins_its_own_parameter():
    maximum = maximum_of([np.nan] * 2, [[-1, 1]] * 2, (True, True), u=(5.0, 7.0))
    assert errors.pinned_to_edge(linear_family([1, 0], [0, 1], [0, 0]), maximum).tolist() == [
        True,
        True,
        False,
    ]


def test_only_a_parameter_with_one_coordinate_can_be_profiled():
    family = linear_family([1, 1], [0, 1], [0, 0])
    assert profiles.coordinate_of(family, "q") == 1
    for name in ("p", "r", "absent"):
        with pytest.raises(PisError, match=f"names {name}, which has no prior of its own"):
            profiles.coordinate_of(family, name)


@pytest.mark.parametrize(("falls_below", "low"), [(True, np.exp(-Z_90)), (False, 0)])
def test_a_profile_is_in_its_parameters_units_and_open_if_one_side_stays_high(falls_below, low):
    def holding(k, u, cov):
        return Peak(u, bowl(u[k]) if falls_below or u[k] > 0 else 0.0)

    search = SimpleNamespace(family=family_of(a=WIDE, v=POSITIVE), reach=np.array([99, 1]), holding=holding)
    profile = profiles.profile_of("v", search, maximum_of([1, 1], u=(7.0, 0.0)))
    assert profile.is_open != falls_below
    np.testing.assert_allclose(profile.interval, [low, np.exp(Z_90)], rtol=1e-3)
    np.testing.assert_allclose(np.log(profile.values), [peak.u[1] for peak in profile.peaks])


@pytest.mark.parametrize(("fall", "second"), [(0.29, 2.4), (0.31, 2)])
def test_a_profiles_step_grows_after_a_fall_of_under_three_tenths(fall, second):
    peaks = profiles.profile(Peak(np.zeros(1), 5.0), 0, 1.0, lambda u: Peak(u, 5 - fall * abs(u[0])))
    assert [peak.u[0] for peak in peaks if peak.u[0] > 0][:2] == pytest.approx([1, second])


@pytest.mark.parametrize(("fall", "points"), [(3.9, 5), (4.1, 3)])
def test_a_profile_ends_four_below_the_top(fall, points):
    assert (
        len(profiles.profile(Peak(np.zeros(1), 5.0), 0, 1.0, lambda u: Peak(u, 5 - fall * abs(u[0]))))
        == points
    )


def test_a_walk_ends_at_its_first_impossible_point():
    tried = []
    profiles.profile(Peak(np.zeros(1), 0.0), 0, 1.0, lambda u: tried.append(u[0]) or Peak(u, -np.inf))
    assert tried == [-1, 1]


def test_an_interval_spans_a_dip_between_two_high_parts_of_a_profile():
    roots = {-2: 2, -1: 0.5, 0: 3, 1: 0, 2: 4}  # in those of the cut
    peaks = [Peak(np.array([9.0, place]), 7 - (root * Z_90) ** 2 / 2) for place, root in roots.items()]
    np.testing.assert_allclose(profiles.interval(peaks, 1), [-4 / 3, 1.25], atol=1e-3)


def test_a_parameter_whose_slope_rounds_to_zero_at_its_edge_still_takes_the_profiles_interval():
    family = linear_family([1, 0], [0, 1])
    family.slopes = lambda _: np.diag([1.0, 0])
    _, ends = errors.errors_and_intervals(family, maximum_of([1, np.nan], [[-1, 1], [2, 7]], (False, True)))
    assert ends[1].tolist() == [2, 7]


def test_an_edge_is_weighed_by_how_far_it_moves_a_parameter_and_not_by_its_size():
    maximum = maximum_of([np.nan, 1], [[-1, 1]] * 2, (True, False), u=(0.0, 50.0))
    assert errors.pinned_to_edge(linear_family([0.09, 1], [0.11, 1]), maximum).tolist() == [False, True]


def test_a_misplaced_end_is_sought_along_the_regression_of_the_other_coordinates():
    land = Terrain(Surface(bowl, FREE, FREE))
    misplaced = intervals._misplaced(land, land.point(np.zeros(2)), np.array([[4.0, 1], [1, 9]]))
    headings = [heading for k, heading in misplaced if k == 0]
    np.testing.assert_allclose(headings, [[1, 0.25], [-1, -0.25]])


def test_a_noisy_profile_follows_a_ridge_that_lies_away_from_the_origin():
    starts = []

    def maximise(u):
        starts.append(u)
        return Peak(np.array([u[0] + 0.01, 9 + u[0] / 2]), -2 * u[0] ** 2, error=0.1)

    profiles.profile(Peak(np.array([0.0, 9]), 0.0), 0, 1.0, maximise)
    np.testing.assert_allclose(starts[2:], [[1, 9], [2.01, 10]])
