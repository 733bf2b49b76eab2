"""Quadratics fitted to a noisy likelihood: their points, their next axes, and their moves."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pis.samplers.learning.maximum import noisy_errors, quadratics
from pis.samplers.learning.maximum.quadratics import Quadratic
from pis.samplers.learning.maximum.search import Peak
from tests.samplers.surfaces import FREE, LOG, Surface, bowl, level, spy

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def quadratic_of(seen, **fields):
    """`seen` has the drops, in wanted ones. By default the axes are units about the origin, and have no slope."""
    drops = 3 * np.array(seen, float)
    size = len(drops)
    usual = Quadratic(
        u=np.zeros(size),
        axes=np.eye(size),
        limits=np.full(size, 100.0),
        value=0.0,
        noise=0.0,
        repeats=1,
        wanted_drop=3.0,
        slope=np.zeros(size),
        drops=drops,
        lesser_drops=np.diag(drops),
    )
    return replace(usual, **fields)


def ellipsoid(axes):
    return axes @ axes.T


@pytest.mark.parametrize(("seen", "is_turned"), [(29, True), (31, False)])
def test_axes_turn_to_the_ridge_unless_one_swamps_the_cross_terms(seen, is_turned):
    drops = np.array([[seen, 2], [2, 1]])
    expected = np.linalg.inv(drops if is_turned else np.diag(np.diag(drops)))
    np.testing.assert_allclose(ellipsoid(quadratic_of(drops).next_axes), expected)


@pytest.mark.parametrize(("tie", "least"), [(0.8, 0.2), (0.95, 0.1), (7, 0.1), (-7, 0.1)])
def test_a_ridge_is_lengthened_by_at_most_the_root_of_ten(tie, least):
    lengths = np.linalg.svd(quadratic_of([[1, tie], [tie, 1]]).next_axes, compute_uv=False)
    np.testing.assert_allclose(lengths**-2, [least, 1 + min(abs(tie), 1)])


@pytest.mark.parametrize(("seen", "trusted"), [(2, 2), (0.26, 0.26), (0.1, 0.25), (-2, 2)])
def test_newtons_move_trusts_no_curvature_under_a_quarter_of_the_wanted_one(seen, trusted):
    quadratic = quadratic_of([[seen]], slope=np.array([6.0]))
    assert quadratic.newton_move == pytest.approx([1 / trusted])


def test_newtons_move_along_a_level_ridge_is_bounded():
    quadratic = quadratic_of([[1, 1], [1, 1]], slope=np.array([6.0, -6]))
    assert quadratic.newton_move == pytest.approx([4, -4])


@pytest.mark.parametrize(
    ("growth", "limit", "is_in_scale"),
    [
        (3.8, 100, True),
        (4, 15.7, False),
        (4, 15.5, True),
        (1.6, 330, False),
        (1.6, 310, True),
        (1.4, 1e9, True),
        (0.11, 100, True),
        (0.09, 100, False),
    ],
)
def test_an_axis_is_out_of_scale_if_it_shrinks_tenfold_or_has_far_to_grow(growth, limit, is_in_scale):
    quadratic = quadratic_of(np.diag([growth**-2, 1]), axes=7 * np.eye(2), limits=np.full(2, 7.0 * limit))
    assert quadratic.is_in_scale == is_in_scale


@pytest.mark.parametrize(("seen", "fits"), [(1, True), (9, False)])
def test_axes_fit_or_not_in_any_units_and_beside_a_held_coordinate(seen, fits):
    axes = np.array([[1e-18, 0], [0, 0], [0, 0.5]])
    quadratic = quadratic_of(np.diag([seen, 1]), axes=axes, limits=np.array([1e-17, 2, 5]))
    assert quadratic.fits == fits
    assert quadratic.is_in_scale


def test_the_error_is_that_of_the_curvature_whatever_drop_was_wanted():
    # The log-likelihood falls by 3 z², so z has a variance of a sixth.
    assert ellipsoid(quadratic_of([[1]]).error_root).item() == pytest.approx(1 / 6)


def measured(formula, size=1, repeats=1):
    surface = Surface(formula, *[LOG] * size)
    return quadratics.measured(surface, np.zeros(size), np.eye(size), np.ones(size), repeats), surface


@pytest.mark.parametrize(("survivors", "is_measured"), [(0, False), (1, False), (2, True)])
def test_a_centre_needs_two_runs_that_kept_every_term(survivors, is_measured):
    quadratic, _ = measured(lambda v: [v + 1, np.where(np.arange(len(v)) < survivors, 2, -np.inf)])
    assert (quadratic and quadratic.value) == (3 if is_measured else None)


@pytest.mark.parametrize(("sign", "variances"), [(1, 4), (-1, 2)])
def test_the_noise_is_that_of_the_sums_or_of_independent_terms_if_that_is_more(sign, variances):
    def terms(v):
        runs = np.arange(len(v))
        return [runs, sign * runs]

    quadratic, _ = measured(terms)
    assert quadratic.noise**2 == pytest.approx(variances * np.arange(6).var(ddof=1))


def test_a_refused_end_counts_as_25_wanted_drops():
    quadratic, _ = measured(lambda v: np.where(v > 0, -np.inf, 7), repeats=3)
    assert quadratic.wanted_drop == 0.5
    assert (quadratic.drops.item(), quadratic.slope.item(), quadratic.lesser_drops.item()) == (6.25, -6.25, 0)


@pytest.mark.parametrize(
    ("size", "terms", "points"), [(1, 99, 2), (5, 99, 50), (6, 23, 72), (6, 24, 12), (7, 99, 14)]
)
def test_corners_are_left_out_beyond_five_coordinates_if_the_terms_are_many(size, terms, points):
    _, surface = measured(lambda *u: [bowl(*u) - 1] * terms + [level(*u)] * 9, size, repeats=2)
    assert [call.shape[1] for call in surface.calls] == [7, 2 * points]


def test_without_corners_a_regressions_cross_terms_come_from_its_rows_scores():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((40, 6)) * np.arange(1, 7)
    y = rng.standard_normal((40, 1))
    quadratic, _ = measured(lambda *u: -((y - design @ np.array(u)) ** 2) / 2, 6)
    lengths = np.linalg.norm(design, axis=0)
    correlations = 0.9 * np.corrcoef((design * y).T) + 0.1 * np.eye(6)
    np.testing.assert_allclose(quadratic.drops, correlations * np.outer(lengths, lengths) / 2)


def test_an_idle_or_refused_axis_has_no_correlation_with_another():
    ahead = [[1, 2, 4], [5, 5, 5], [-np.inf] * 3, [0.1, 0.2, 0.4]]
    correlations = quadratics._score_correlations(np.vstack([ahead, np.zeros((4, 3))]))
    np.testing.assert_allclose(correlations[0], [0.9, 0, 0, 0.9])


@pytest.mark.parametrize(
    ("slope", "limit"), [(2.1, 30), (1.9, 300), (-0.021, 3000), (2.1e-12, 3e13), (1.9e-12, 3), (0, 3)]
)
def test_a_free_coordinates_limit_is_ten_times_the_first_length_that_shows_two_drops(slope, limit):
    surface = Surface(lambda v, a, held: 5 + slope * np.maximum(7 - a, 0), LOG, FREE, FREE)
    limits = quadratics._limits(surface, np.array([0, 7.0, 0]), np.array([1, 3.0, 0]), 5.0, 3.0)
    np.testing.assert_allclose(limits[:2], [2, limit])
    assert not surface.asked[:, [0, 2]].any()


def test_a_wall_shows_a_free_coordinates_limit_too():
    surface = Surface(lambda a: np.where(a > 5, -np.inf, 0), FREE)
    assert quadratics._limits(surface, np.zeros(1), np.array([0.6]), 0.0, 1.0) == pytest.approx([60])
    assert surface.asked.ravel() == pytest.approx([0.6, -0.6, 6, -6])


def test_axes_are_cut_to_their_limits_and_a_held_coordinate_is_never_moved():
    surface = Surface(bowl, LOG, FREE, FREE)
    axes = np.array([[8.0, 0], [0, 0], [0, 1]])
    quadratic = quadratics.measured(surface, np.zeros(3), axes, np.full(3, 3.0))
    np.testing.assert_allclose(quadratic.axes, [[2, 0], [0, 0], [0, 1]])
    assert quadratic.limits[2] == pytest.approx(30)
    assert not surface.asked[:, 1].any()


def test_mean_values_put_the_floor_in_place_of_each_lost_run():
    surface = Surface(lambda a: [a, np.array([0, 1, -np.inf, 2, 2, 2])], FREE)
    assert quadratics.mean_values(surface, np.array([[1.0, 5]]), 3, -9.0).tolist() == [-2, 7]


@pytest.mark.parametrize(("sd", "fits"), [(1, 1), (3, 1), (50, 3), (1e-3, 3), (2e11, 19)])
def test_a_fit_is_repeated_until_its_axes_are_of_the_right_order(sd, fits, monkeypatch):
    calls = spy(monkeypatch, quadratics, "measured")
    quadratic = quadratics.fitted(Surface(lambda a: bowl(a / sd), FREE), np.zeros(1), np.eye(1), np.ones(1))
    assert abs(quadratic.next_axes.item()) == pytest.approx(sd)
    assert len(calls) == fits


def test_a_climb_from_an_impossible_point_stays_there_after_one_look():
    surface = Surface(lambda a: a - np.inf, FREE)
    end, last = quadratics.climbed(surface, np.ones(1), np.eye(1), np.ones(1), rounds=5)
    assert (end.item(), last, len(surface.calls)) == (1, None, 1)


@pytest.mark.parametrize(
    ("start", "length", "rounds", "fits"), [(0.1, 1, 9, 1), (5, 1, 9, 2), (5, 1, 1, 1), (0.1, 5, 9, 2)]
)
def test_a_climb_ends_once_a_fit_promises_nothing_and_its_axes_suit(start, length, rounds, fits, monkeypatch):
    calls = spy(monkeypatch, quadratics, "fitted")
    end, _ = quadratics.climbed(
        Surface(bowl, FREE), np.array([start]), length * np.eye(1), np.ones(1), rounds
    )
    assert end == pytest.approx([0], abs=1e-9)
    assert len(calls) == fits


def move_towards(top, seen=1, prior=FREE, formula=None, **fields):
    """The end of a move from 5, where Newton's is to 5 + top, and the places tried as shares of that."""
    formula = formula or (lambda x: top**2 - (x - top) ** 2)
    surface = Surface(lambda a: formula(a - 5), prior)
    quadratic = quadratic_of([[seen]], u=np.array([5.0]), slope=np.array([6.0 * seen * top]), **fields)
    end = quadratics.moved(surface, quadratic).item() - 5
    return end, (surface.asked.ravel() - 5) / top if surface.calls else np.empty(0)


@pytest.mark.parametrize(
    ("top", "seen", "is_tried"), [(0.24, 9, False), (0.26, 9, True), (0.99, 1, False), (1.01, 1, True)]
)
def test_a_move_is_taken_on_trust_only_if_it_is_short_or_within_axes_that_fit(top, seen, is_tried):
    end, tried = move_towards(top, seen)
    assert end == pytest.approx(top)
    assert bool(tried.size) == is_tried


def test_no_move_is_made_for_a_gain_that_noise_explains_or_for_none():
    assert move_towards(0.2, noise=9.0)[0] == 0
    assert move_towards(0.0)[0] == 0


@pytest.mark.parametrize(
    ("top", "prior", "shortest", "longest", "has_newtons"),
    [
        (8, FREE, 1 / 32, 4, True),
        (0.5, LOG, 1 / 2, 4, True),
        (-2, LOG, 1 / 8, 2, True),
        (3, LOG, 1 / 12, 4 / 3, True),
        (8, LOG, 1 / 32, 1 / 2, False),
    ],
)
def test_a_long_move_is_tried_from_a_quarter_of_an_axis_to_four_moves_or_four_logs(
    top, prior, shortest, longest, has_newtons
):
    _, tried = move_towards(top, 9, prior)
    shares = [*np.geomspace(shortest, longest, 6), *([1] if has_newtons else [])]
    np.testing.assert_allclose(tried, np.repeat(shares, 2))


def test_the_trials_along_a_long_axis_span_at_least_a_factor_of_four():
    _, tried = move_towards(1, 9, LOG, axes=16 * np.eye(1))
    np.testing.assert_allclose([tried.min(), tried.max()], [1, 4])


@pytest.mark.parametrize(("formula", "end"), [(bowl, 0), (lambda x: np.where(x < 9, x, -np.inf), 8)])
def test_a_trial_is_taken_only_if_it_is_possible_and_higher(formula, end):
    assert move_towards(8, formula=formula)[0] == pytest.approx(end)


# The covariance that a quadratic gives


def variances_of(quadratic, formula=None):
    surface = Surface(formula, *[FREE] * len(quadratic.u))
    cov = noisy_errors.covariance_of(surface, quadratic)
    is_known = np.isfinite(np.diag(cov))
    np.testing.assert_array_equal(np.isfinite(cov), np.outer(is_known, is_known))
    return np.diag(cov)


@pytest.mark.parametrize(("seen", "variance"), [(0.39, np.nan), (0.41, 1 / (6 * 0.41))])
def test_an_axis_that_cannot_be_lengthened_needs_four_tenths_of_the_wanted_drop(seen, variance):
    quadratic = quadratic_of(np.diag([1, seen]), limits=np.ones(2))
    np.testing.assert_allclose(variances_of(quadratic), [1 / 6, variance])


@pytest.mark.parametrize(("lesser", "variance"), [(0.29, np.nan), (0.31, 1 / 6)])
def test_an_axis_must_fall_at_its_higher_end_by_a_tenth_of_its_drop(lesser, variance):
    quadratic = quadratic_of(np.eye(2), lesser_drops=np.array([3, lesser]))
    np.testing.assert_allclose(variances_of(quadratic), [1 / 6, variance])


@pytest.mark.parametrize(
    ("follows", "tie", "is_known"), [(0.62, 0, True), (0.64, 0, False), (0.9, 0.3, True), (0.9, 0.2, False)]
)
def test_a_coordinate_that_follows_a_flat_direction_far_has_no_variance(follows, tie, is_known):
    # It follows by `follows - tie`. With the least drop of 0.4, the root of that doubles its variance.
    axes = np.array([[1, follows], [0, 1]])
    quadratic = quadratic_of([[1, tie], [tie, 0.1]], axes=axes, limits=np.ones(2))
    np.testing.assert_allclose(variances_of(quadratic), [1 / 6 if is_known else np.nan, np.nan])


@pytest.mark.parametrize(
    ("follows", "square", "variance"), [(1.4, 0.5, 1 / 6), (1.6, 0.5, 1 / 3), (1.6, 0.3, np.nan)]
)
def test_only_the_square_counts_in_the_fall_along_an_oblique_ridge(follows, square, variance):
    quadratic = quadratic_of(np.eye(2), axes=np.array([[4, 4 * follows], [0, 1]]))
    variances = variances_of(quadratic, lambda a, b: -3 * (square * b**2 + (1 - square) * b**4))
    np.testing.assert_allclose(variances[1], variance)


@pytest.mark.parametrize(
    ("seen", "limit", "length"), [(0.66, 99, 2), (0.64, 99, 2.5), (0.01, 99, 4), (0.01, 3, 3), (0.01, 2.4, 2)]
)
def test_a_short_axis_is_measured_anew_up_to_twice_as_long_within_its_limit(seen, limit, length):
    quadratic = quadratic_of(np.diag([seen, 1]), axes=np.diag([2.0, 1]), limits=np.array([limit, 50]))
    longer = noisy_errors._lengthened(Surface(lambda a, b: a - a**2, FREE, FREE), quadratic)
    np.testing.assert_allclose(longer.axes, np.diag([length, 1]))
    is_measured = length > 2
    assert longer.drops[0, 0] == pytest.approx(length**2 if is_measured else 3 * seen)
    assert longer.lesser_drops[0] == pytest.approx(length**2 - length if is_measured else 3 * seen)


def test_a_refused_end_of_a_lengthened_axis_falls_by_25_wanted_drops():
    surface = Surface(lambda a: np.where(a > 0, -np.inf, 4), FREE)
    ahead, behind = noisy_errors._falls_along(surface, quadratic_of([[1]], value=5.0), np.eye(1))
    assert (ahead.item(), behind.item()) == (75, 1)


def test_of_two_axes_that_make_up_for_each_other_the_weaker_is_given_up():
    drops = np.array([[9.0, 0, 0, 0], [0, 4, 2, 0], [0, 2, 1, 0], [0, 0, 0, 9]])
    is_curved = noisy_errors._curved_beyond(drops, np.array([True, True, True, False]), 0.5)
    assert is_curved.tolist() == [True, True, False, False]


@pytest.mark.parametrize("side", [-1, 1])
def test_the_widest_tied_log_is_profiled_on_both_sides_and_takes_only_its_partners_errors(side):
    sds = np.array([9, 0.8, 0.9, 5])
    correlations = np.array([[1, 0, 0.6, 0], [0, 1, -0.6, 0], [0.6, -0.6, 1, 0], [0, 0, 0, 1]])
    top = Peak(np.zeros(4), 2.0)

    def profile(k, u):
        assert k == 2
        np.testing.assert_allclose(np.sign(u[2]) * u, 1.645 * correlations[2] * sds)
        return Peak(u, 2.0 if side * u[2] > 0 else 0.0)

    likelihood = SimpleNamespace(family=SimpleNamespace(priors=[FREE, LOG, LOG, LOG]))
    cov = noisy_errors.without_bent_ridge(likelihood, correlations * np.outer(sds, sds), top, profile)
    assert cov[np.isfinite(cov)].tolist() == [25]


def test_a_lengthened_axis_keeps_within_every_limit_and_its_cross_terms_grow_with_it():
    axes = np.array([[1, 0], [2, 0.5]])
    quadratic = quadratic_of([[0.1, 0.2], [0.2, 1]], axes=axes, limits=np.array([9.0, 3]))
    longer = noisy_errors._lengthened(Surface(bowl, FREE, FREE), quadratic)
    np.testing.assert_allclose(longer.axes, axes * [1.5, 1])
    assert longer.drops[0, 1] == pytest.approx(1.5 * quadratic.drops[0, 1])


def test_chance_promises_the_gain_of_a_slope_of_one_standard_error():
    quadratic = quadratic_of([[2]], noise=3.0, repeats=4)
    slope_error = np.hypot(1.5, 1.5) / 2  # of half the difference between the means at two ends
    assert quadratic.chance_gain == pytest.approx(replace(quadratic, slope=np.array([slope_error])).gain)


def test_a_section_holds_its_coordinate_exactly():
    assert not quadratics.section(np.random.default_rng(0).normal(size=(6, 6)), 2)[2].any()
