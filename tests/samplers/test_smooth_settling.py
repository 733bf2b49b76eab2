"""How a smooth search shows that it is at a top: the curvature there, and what makes it climb on."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pis.core.errors import NumericalError, PisError
from pis.samplers.learning.maximum import curvature, edges, optimiser
from pis.samplers.learning.maximum.curvature import Curvature, curvature_at
from pis.samplers.learning.maximum.edges import Edges
from pis.samplers.learning.maximum.interval_end import EndSearch
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.maximum.terrain import Point, Terrain
from tests.samplers.surfaces import FREE, LOG, Surface, bowl, level, spy
from tests.stand_ins import dataset, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 100]
POSITIVE = ["flat_log"]
ORIGIN = np.zeros(2)
BOTH = np.ones(2, bool)
INTERIOR = Edges({}, ~BOTH, ~BOTH, None)


def at_origin(formula, *priors):
    land = Terrain(Surface(formula, *(priors or (FREE, FREE))))
    return land, land.point(ORIGIN)


def ridge(least):
    """Its curvature is `least` along a = -b, and all but two across that."""
    return lambda a, b: 5 - ((2 - least) * (a + b) ** 2 + least * (a - b) ** 2) / 4


def test_with_every_coordinate_held_there_is_no_curvature_to_measure():
    land, top = at_origin(bowl)
    measured = curvature_at(land, top, np.ones(2), ~BOTH)
    assert np.isnan(measured.cov).all() and measured.shortfall == 0
    assert len(land.likelihood.asked) == 1


@pytest.mark.parametrize(("least", "passes"), [(1.1e-3, 0), (0.9e-3, 1), (1e-9, 1), (0, 2)])
def test_a_long_ridge_is_measured_anew_along_its_own_axes(least, passes, monkeypatch):
    calls = spy(monkeypatch, curvature, "information_along")
    cov = curvature_at(*at_origin(ridge(least)), np.ones(2), BOTH).cov
    np.testing.assert_allclose(cov[0, 0], (1 / least + 1 / (2 - least)) / 2 if least else np.nan, rtol=1e-3)
    assert len(calls) == passes


@pytest.mark.parametrize(("least", "passes"), [(0.21, 1), (0.19, 2)])
def test_a_second_pass_is_made_only_if_the_first_found_an_axis_nearly_flat(least, passes, monkeypatch):
    monkeypatch.setattr(curvature, "information_along", lambda *_: (np.diag([1, least]), ORIGIN))
    calls = spy(monkeypatch, curvature, "information_along")
    curvature_at(*at_origin(ridge(0)), np.ones(2), BOTH)
    assert len(calls) == passes


@pytest.mark.parametrize(("asymmetry", "is_confirmed"), [(0.039, True), (0.041, False)])
def test_differences_of_the_gradient_must_be_symmetric_within_four_percent(asymmetry, is_confirmed):
    land, top = at_origin(lambda a, b: 5 + bowl(2 * a, 3 * b))
    information = np.array([[4, 6 * asymmetry], [-6 * asymmetry, 9]])
    assert curvature._is_confirmed(land, top, np.eye(2), information) == is_confirmed


def test_at_a_saddle_the_way_up_is_probed_and_there_are_no_errors():
    land, top = at_origin(lambda a, b: bowl(a, b) + 2 * a * b)
    assert np.isnan(curvature_at(land, top, np.ones(2), BOTH).cov).all()
    last_probe = land.likelihood.calls[-1]
    np.testing.assert_allclose(land.likelihood.at(last_probe), [0.02, 0.02])


def test_a_kink_is_five_times_as_sharp_over_a_step_as_over_its_probe():
    land, top = at_origin(lambda a, b: 3 - 0.1 * abs(a) - b**2 / 2)
    information, _ = curvature.information_along(land, top, np.eye(2))
    np.testing.assert_allclose(information, np.diag([5, 1]), atol=1e-9)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_direction_that_is_refused_on_either_side_has_no_curvature_and_no_slope(side):
    land, top = at_origin(lambda a, b: np.where(side * a > 0, -np.inf, 3 + a + b + bowl(a, b)))
    information, slope = curvature.information_along(land, top, np.eye(2))
    np.testing.assert_allclose([np.diag(information), slope], [[0, 1], [0, 1]])


@pytest.mark.parametrize("broken", [np.nan, np.inf, -np.inf])
def test_a_gradient_that_fails_beside_the_top_gives_no_information(broken):
    land, top = at_origin(bowl)
    land.gradient = lambda u, _: np.full(2, broken) if u[0] else -u
    information, _ = curvature._from_gradients(land, top, np.ones(2), BOTH)
    np.testing.assert_allclose(information, np.diag([0, 1]))


def test_the_gradient_is_moved_so_little_that_a_skew_hardly_shows():
    land, top = at_origin(lambda a, b: a / 9 - np.exp(a / 9) + bowl(b))
    information, _ = curvature._from_gradients(land, top, np.array([9.0, 1]), BOTH)
    assert information[0, 0] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("priors", "lengths"), [((FREE, FREE), [3e6, 5e6]), ((LOG, FREE), [30, 5e6])])
def test_a_level_axis_ends_at_a_million_scales_or_thirty_logs(priors, lengths):
    scales = np.array([3.0, 5])
    axes = curvature._principal_axes(*at_origin(level, *priors), np.diag(scales), np.diag([2.0, 1]), scales)
    np.testing.assert_allclose(np.abs(axes).sum(axis=1), lengths)


def test_axes_whose_curvatures_were_right_take_one_probe():
    land, top = at_origin(lambda a, b: bowl(a / 20, 3 * b))
    axes = curvature._principal_axes(land, top, np.eye(2), np.diag([1 / 400, 9]), np.ones(2))
    np.testing.assert_allclose(np.abs(axes), np.diag([20, 1 / 3]))
    np.testing.assert_allclose(land.likelihood.asked.max(axis=0), [4, 0.2 / 3])


def test_an_axis_that_was_taken_for_far_too_long_shrinks_a_millionfold_at_most():
    land, top = at_origin(lambda a, b: bowl(1e5 * a, 1e9 * b))
    axes = curvature._principal_axes(land, top, np.eye(2), np.diag([1.0, 4]), np.ones(2))
    np.testing.assert_allclose(np.abs(axes), np.diag([1e-5, 5e-7]))


@pytest.mark.parametrize(("share", "variance"), [(0.049, 9), (0.051, np.nan)])
def test_a_flat_direction_takes_the_error_of_a_coordinate_that_it_moves_by_a_twentieth(share, variance):
    basis = np.array([[3, 3 * share**0.5], [0, 1]])
    measured = curvature._curvature(basis, np.diag([1.0, 0]), np.array([0, 0.2]), BOTH)
    np.testing.assert_allclose(measured.cov, [[variance, np.nan], [np.nan, np.nan]])
    # The flat direction counts as having a curvature of a tenth.
    assert (measured.guide[1, 1], measured.shortfall) == pytest.approx((10, 0.2))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("distance", "is_edge"), [(3.9, False), (4.1, True)])
def test_the_way_out_to_an_edge_is_checked_for_four_logs(side, distance, is_edge):
    def formula(v):
        return 3 - 0.1 * (side * v > -9.5) - 0.01 * (side * v < -15 - distance)

    land = Terrain(Surface(formula, LOG))
    assert bool(edges.edges_at(land, land.point(np.array([-15.0 * side])), np.array([2.0])).rims) == is_edge


@pytest.mark.parametrize("side", [-1, 1])
def test_a_wall_on_either_side_is_found_with_its_fault_but_not_on_a_level_coordinate(side):
    def formula(a, v):
        if (side * (a - 1) > 0).any() or (v > 0).any():
            raise NumericalError("It overflowed.")
        return a

    land = Terrain(Surface(formula, FREE, LOG))
    walls = edges.with_walls(INTERIOR, land, Point(np.array([1.0, 0]), 1.0), np.array([1.0, 2]))
    assert (walls.is_walled.tolist(), walls.fault) == ([True, False], "It overflowed.")


@pytest.mark.parametrize(("power", "is_parabola"), [(1.9, True), (2.1, True), (1.8, False), (2.2, False)])
def test_a_bend_is_a_parabolas_within_a_tenth(power, is_parabola):
    land, top = at_origin(lambda a, b: 5 - abs(a) ** power - b**2 * np.where(abs(b) < 0.7, 1, np.inf))
    assert edges._is_parabola(land, top, np.array([1.0, 3])).tolist() == [is_parabola, True]


@pytest.mark.parametrize(("height", "is_refused"), [(0.5, True), (-0.5, False)])
def test_one_constant_column_is_enough_and_each_vanishing_noise_is_named(height, is_refused):
    priors = {"mean": WIDE, "v": POSITIVE, "w": POSITIVE, "fine": POSITIVE}
    likelihood = likelihood_of(lambda mean, v, w, fine: height - abs(np.log(v * w) + 18), priors)
    land = Terrain(replace(likelihood, data=dataset([[1, 3], [2, 3]])))
    end = land.point(np.array([0, -9.0, -9, -9]))
    if is_refused:
        with pytest.raises(PisError, match=r"\(v, w\)\. The data never change"):
            edges.refuse_if_unbounded(land, end, np.ones(4))
    else:
        edges.refuse_if_unbounded(land, end, np.ones(4))
        assert likelihood.asked.points == 1


def test_a_row_with_one_value_missing_counts_towards_an_exact_fit():
    values = np.array([[3, np.nan], [3, 3], [np.nan, np.nan]])
    a_row = -np.log(1000 * np.spacing(3.0))
    fits = [edges._fits_to_the_last_digits(Point(ORIGIN, rows * a_row), values) for rows in (1.9, 2.1)]
    assert fits == [False, True]


# The search itself


def search_of(formula=bowl, spread=0.0, **priors):
    return SmoothSearch(likelihood_of(formula, priors or {"a": WIDE, "b": WIDE}, spread))


def test_the_top_is_the_highest_end_of_all_rounds_and_its_scales_set_the_reach():
    def hills(a, v, idle):
        return np.maximum(bowl((a - 40) / 3), bowl(a + 40) - 2) + bowl(2 * np.log(v))

    search = search_of(hills, a=WIDE, v=POSITIVE, idle=WIDE)
    starts = [np.array([place, 0, 0]) for place in (-41.0, 41.0)]
    assert [end.value for end in search.from_starts(starts)] == pytest.approx([-2, 0], abs=1e-6)
    search.from_starts(starts[:1])
    np.testing.assert_allclose(search.top.u, [40, 0, 0], atol=1e-3)
    np.testing.assert_allclose(search.reach, [30, 1, 1], rtol=1e-3)


def test_a_likelihood_that_gains_for_ever_is_refused_as_soon_as_a_climb_ends():
    with pytest.raises(PisError, match="has no maximum"):
        search_of(lambda v: -np.log(v), v=POSITIVE).from_starts([np.zeros(1)])


@pytest.mark.parametrize(("start", "end"), [(0.09, 0.09), (0.11, 0)])
def test_an_approach_ends_within_a_tenth_of_a_standard_error(start, end):
    assert search_of().approach(np.array([start, 0])) == pytest.approx([end, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("spread", "claimed", "value", "runs"), [(0, 7.0, 7, 0), (1e-8, 7.0, 0, 10), (1e-8, -np.inf, -np.inf, 0)]
)
def test_only_a_possible_end_on_a_smoothed_likelihood_is_valued_afresh(spread, claimed, value, runs):
    search = search_of(spread=spread)
    assert search._peak(Point(ORIGIN, claimed)).value == pytest.approx(value, abs=1e-4)
    assert search.likelihood.asked.points == runs


def test_a_best_end_that_is_not_the_searchs_own_top_is_climbed_from():
    maximum = search_of().settle(Peak(np.array([2.0, 3]), -9.0))
    np.testing.assert_allclose([maximum.peak.u, maximum.sds], [[0, 0], [1, 1]], atol=1e-5)


@pytest.mark.parametrize(
    ("climbs_on", "leaves", "steps"),
    [
        ([], [], "look intervals"),
        ([True], [], "look look intervals"),
        ([], [True], "look look intervals"),
        ([False, True], [], "look intervals look intervals"),
        ([True] * 9, [], "look look look look intervals"),
        ([False, True] * 9, [], " ".join(["look intervals"] * 4)),
    ],
)
def test_a_top_is_looked_at_again_after_each_move_up_to_four_times(climbs_on, leaves, steps):
    taken = []
    climbs_on = iter(climbs_on)
    leaves = iter(leaves)

    def look():
        taken.append("look")
        return INTERIOR, Curvature(np.eye(2), np.eye(2), 0.0)

    search = search_of()
    search.top = Point(ORIGIN, -3.0)
    search.terrain.highest = Point(ORIGIN, 9.0)  # under an earlier top
    search._edges_and_curvature = look
    search._intervals = lambda *_: taken.append("intervals")
    search._has_climbed_on = lambda *_: next(climbs_on, False)
    search._has_left_edge = lambda _: next(leaves, False)
    assert search.settle(Peak(ORIGIN, -3.0)).shape.shortfall == 0
    assert " ".join(taken) == steps


@pytest.mark.parametrize(
    ("promised", "met", "start", "has_moved"),
    [(9e-4, 9e-4, 1.0, False), (11e-4, 0, 1.0, True), (0, 11e-4, 1.0, True), (1, 0, 0.0, False)],
)
def test_it_climbs_on_for_a_thousandth_that_is_promised_or_was_met(promised, met, start, has_moved):
    search = search_of(lambda a, b: 4 + bowl(a, b / 3))
    search.top = search.terrain.point(np.array([start, 0]))
    search.terrain.highest = Point(search.top.u, search.top.value + met)
    assert search._has_climbed_on(Curvature(None, np.eye(2), promised), INTERIOR) == has_moved
    assert search.top.u[0] == pytest.approx(0 if has_moved else start, abs=1e-6)
    assert search.scales[1] == pytest.approx(3 if has_moved else 1)


def test_one_coordinate_against_a_wall_leaves_the_other_its_error_given_that():
    search = search_of(lambda a, b: np.where(a > 0, -np.inf, a + bowl(a, b - a)))
    search.top = search.terrain.point(ORIGIN)
    walls, measured = search._edges_and_curvature()
    assert walls.is_walled.tolist() == [True, False]
    np.testing.assert_allclose(np.diag(measured.cov), [np.nan, 1], rtol=1e-6)


def test_a_coordinate_without_a_curvature_is_guided_by_its_scale():
    search = search_of()
    search.scales = np.array([5.0, 3])
    idle = INTERIOR._replace(is_idle=np.array([False, True]))
    np.testing.assert_allclose(search._guide(Curvature(None, np.diag([2.0, 0]), 0), idle), np.diag([2, 9]))


@pytest.mark.parametrize("is_wary", [False, True])
def test_a_wary_profile_climbs_more_precisely_and_without_the_tops_curvature(is_wary):
    end_search = EndSearch(0, ORIGIN, np.array([1.0, 0]), 2.0, 99.0, is_wary)
    (task,) = search_of()._profile_climbs(end_search, np.array([[1.0, 1], [1, 4]]))
    assert task.free.tolist() == [False, True]
    assert task.cov.tolist() == ([] if is_wary else [[3]])
    assert (task.tolerance < 1e-3) == is_wary


def test_a_profile_takes_the_higher_of_its_climbs_and_reports_a_point_above_the_top(monkeypatch):
    search = search_of(lambda a, b: np.maximum(bowl(a, b), 2 + bowl(a, b - 50)))
    search.top = search.terrain.point(ORIGIN)
    starts = [np.array([1.0, 0]), np.array([1.0, 50])]
    end_search = SimpleNamespace(k=0, next_starts=starts, is_wary=False, is_done=False)
    end_search.record = lambda reached, top: vars(end_search).update(is_done=True, reached=reached)
    monkeypatch.setattr(optimiser, "doubtful_ends", lambda *_: [end_search])
    monkeypatch.setattr(optimiser, "coordinate_intervals", lambda *_: None)
    search._intervals(Curvature(np.eye(2), np.eye(2), 0.0), INTERIOR)
    assert end_search.reached.value == search.terrain.highest.value == pytest.approx(1.5)


@pytest.mark.parametrize(("cost", "has_left"), [(0.9e-4, True), (1.1e-4, False)])
def test_leaving_an_edge_may_cost_a_ten_thousandth(cost, has_left):
    search = search_of(lambda a, b: 3 - cost * a + bowl(b))
    search.top = search.terrain.point(ORIGIN)
    assert search._has_left_edge(INTERIOR._replace(rims={0: Point(np.array([1.0, 0]), 0.0)})) == has_left


@pytest.mark.parametrize(("at_the_top", "ends"), [(4, 6), (3, 22)])
def test_among_lower_ends_a_smooth_top_needs_four_starts_and_gets_five_rounds_of_four(at_the_top, ends):
    values = iter([-0.021, 0] + [-0.019] * (at_the_top - 1) + [-0.021] * 99)
    search = search_of()
    search.from_starts = lambda starts: [Peak(start, next(values)) for start in starts]
    drawn = []
    search._best_of = lambda candidates, count: drawn.append(candidates.shape[1]) or [ORIGIN] * count
    assert len(search.survey(ORIGIN, 2).ends) == ends
    assert max(drawn) == (300 if at_the_top == 4 else 1000)


def test_a_curvature_is_right_far_from_the_origin():
    land = Terrain(Surface(lambda a, b: np.exp(1) * (a - 1000) - np.exp(a - 999) + bowl(b), FREE, FREE))
    information, _ = curvature._from_gradients(land, land.point(np.array([1000.0, 0])), np.ones(2), BOTH)
    np.testing.assert_allclose(information, np.diag([np.e, 1]), atol=0.01)


def test_only_a_level_coordinate_is_searched_for_an_edge_and_one_at_an_edge_is_not_interior():
    surface = Surface(lambda v, w, a: bowl(w) - np.exp(v), LOG, LOG, FREE)
    land = Terrain(surface)
    ends = edges.edges_at(land, land.point(np.array([-15.0, 0, 0])), np.array([2, 1, 1e40]))
    assert ends.is_idle.tolist() == [False, False, True]
    assert ends.is_interior.tolist() == [False, True, False]
    assert not surface.asked[:, 1:].any()
