"""A smooth search where the likelihood is no plain hill: at edges, walls, plateaus, faults and exact fits."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from pis.contract.faults import CodeError, DomainError
from pis.core.errors import NumericalError, PisError
from pis.samplers.learning import propriety, walls
from pis.samplers.learning.maximum import climbing, edges, errors, intervals, terrain
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Maximum, Peak, Shape
from pis.samplers.learning.maximum.terrain import Point, Terrain
from tests.stand_ins import dataset, family_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 100]
POSITIVE = ["flat_log"]
Z = stats.norm.ppf(0.95)


def terrain_of(formula, **priors):
    return Terrain(likelihood_of(formula, priors))


def failing_beyond(wall, error):
    def formula(a, b):
        if (a > wall).any():
            raise error("It went too far.")
        return -(a**2 + b**2) / 2

    return terrain_of(formula, a=WIDE, b=WIDE)


def test_failing_arithmetic_refuses_only_its_own_points_and_slopes():
    land = failing_beyond(1, DomainError)
    assert land.at(np.array([[2.0, 1, 0, np.nan], [0, 0, 2, 0]])).tolist() == [-np.inf, -0.5, -2, -np.inf]
    assert land.refusals and land.highest.u.tolist() == [1, 0]
    np.testing.assert_allclose(land.gradient(np.array([1.0, 3]), np.ones(2)), [np.nan, -3])
    assert land.fault_at(np.array([[2.0], [0]])) == "It went too far."
    assert land.fault_at(np.zeros((2, 1))) is None


def test_a_bug_in_the_model_is_never_taken_for_a_refusal():
    land = failing_beyond(1, CodeError)
    with pytest.raises(CodeError):
        land.point(np.array([2.0, 0]))
    with pytest.raises(CodeError):
        land.gradient(np.array([1.0, 0]), np.ones(2))


def test_a_log_beyond_a_googol_is_refused_unasked():
    land = terrain_of(np.log, v=POSITIVE)
    assert land.point(np.log([1e-99])).value == pytest.approx(np.log(1e-99)) and land.refusals == 0
    assert land.point(np.log([1e-101])).value == -np.inf
    assert (land.refusals, land.likelihood.asked.points) == (1, 1)


@pytest.mark.parametrize(("wall", "is_walled"), [(0.11, True), (0.13, False)])
def test_a_wall_counts_within_the_room_that_the_curvature_needs(wall, is_walled):
    land = failing_beyond(wall, DomainError)
    top = land.point(np.zeros(2))
    scales = np.full(2, 2.0)
    found = edges.with_walls(edges.edges_at(land, top, scales), land, top, scales)
    assert found.is_walled.tolist() == [is_walled, False]
    assert found.is_interior.tolist() == [not is_walled, True]
    assert found.fault == ("It went too far." if is_walled else None)


def test_a_level_coordinate_is_at_an_edge_if_it_falls_one_way_and_idle_if_neither():
    priors = dict.fromkeys(["low", "high", "idle", "mesa"], POSITIVE) | {"free": WIDE, "curved": WIDE}

    def formula(low, high, idle, mesa, free, curved):
        return -low - 1 / high - 1e-6 * (mesa + 1 / mesa) - curved**2

    land = terrain_of(formula, **priors)
    top = land.point(np.array([-15.0, 15, 0, 0, 0, 0]))
    found = edges.edges_at(land, top, np.append(land.longest_scales[:5], 1))
    assert found.is_idle.tolist() == [False, False, True, False, True, False]
    assert found.is_interior.tolist() == [False, False, False, True, False, True]
    assert 0.02 < np.exp(found.rims[0].u[0]) < 0.3 and 0.02 < np.exp(-found.rims[1].u[1]) < 0.3


@pytest.mark.parametrize(("dip", "is_edge"), [(5e-4, True), (2e-3, False), (np.inf, True)])
def test_a_top_is_at_no_edge_if_the_likelihood_dips_on_the_way_out(dip, is_edge):
    land = terrain_of(lambda v: -v - np.where(np.log(v) < -18.5, dip, 0), v=POSITIVE)
    found = edges.edges_at(land, land.point(np.array([-15.0])), land.longest_scales)
    assert bool(found.rims) == is_edge


def refusal(formula, log_variance, data=(0.0, 1.0), mean_scale=1.0):
    likelihood = likelihood_of(lambda mean, v: formula(np.log(v)), {"mean": WIDE, "v": POSITIVE})
    land = Terrain(replace(likelihood, data=dataset(data)))
    try:
        edges.refuse_if_unbounded(land, land.point(np.array([1.0, log_variance])), np.array([mean_scale, 1]))
    except PisError as error:
        assert "(v)" in str(error)
        return str(error)
    return ""


@pytest.mark.parametrize(
    ("slope", "height", "place", "is_refused"),
    [
        (0.5, 0, -227, True),
        (0.5, 0, -225, False),
        (-0.5, 0, 227, True),
        (0.26, 0, -227, True),
        (0.24, 0, -227, False),
        (0.5, -114, -227, False),
    ],
)
def test_a_likelihood_that_still_gains_at_the_last_numbers_has_no_maximum(slope, height, place, is_refused):
    assert bool(refusal(lambda u: height - slope * u, place)) == is_refused


@pytest.mark.parametrize(
    ("place", "data", "is_refused"),
    [
        (-4.1, [3, 3], True),
        (-3.9, [3, 3], False),
        (-9, [3, np.nan, 3], True),
        (-9, [3], False),
        (-9, [3, 4], False),
    ],
)
def test_constant_data_have_no_maximum_where_the_noise_vanishes(place, data, is_refused):
    assert (
        "The data never change" in refusal(lambda u: np.abs(u - place) * -0.5 + 9, place, data)
    ) == is_refused


@pytest.mark.parametrize(("spacings", "is_refused"), [(79, True), (81, False)])
def test_a_true_top_is_refused_if_a_mean_has_run_out_of_digits(spacings, is_refused):
    message = refusal(lambda u: 9 - (u + 70) ** 2, -70, mean_scale=spacings * np.spacing(1.0))
    assert ("too fine for the arithmetic" in message) == is_refused


@pytest.mark.parametrize(("spacings", "is_refused"), [(900, True), (1100, False)])
def test_a_true_top_of_constant_data_is_refused_if_it_fits_their_last_digits(spacings, is_refused):
    height = 2 * stats.uniform.logpdf(0, 0, spacings * np.spacing(3.0))
    assert bool(refusal(lambda u: height - (u + 70) ** 2, -70, [-3, np.nan, -3])) == is_refused


def test_a_parabola_is_told_from_a_kink_a_quartic_and_a_wall():
    def formula(a, b, c, d):
        return 5 + a - a**2 - np.abs(b) - c**4 + np.where(d > 0, -np.inf, 0)

    land = terrain_of(formula, **dict.fromkeys("abcd", WIDE))
    assert edges._is_parabola(land, land.point(np.zeros(4)), np.ones(4)).tolist() == [
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(("jitter", "is_sound"), [(0.004, True), (0.006, False)])
def test_a_jittery_rise_is_put_down_to_rounding_and_forgotten(jitter, is_sound):
    land = terrain_of(lambda a: a / 2 + jitter * (a == 1), a=WIDE)
    probe = terrain._sound_probe(land, land.point(np.zeros(1)), 1.0, np.ones(1))
    assert np.isfinite(probe.value) == is_sound
    assert (land.highest.value > 0) == is_sound


@pytest.mark.parametrize("top", [-300.0, 0.2, 7.0])
def test_a_skewed_lines_top_is_found_within_a_third_of_a_nat(top):
    land = terrain_of(lambda a: -np.where(a > top, 9, 1) * (a - top) ** 2, a=WIDE)
    assert terrain.top_of_line(land, land.point(np.zeros(1)), np.ones(1)).value > -0.35


def test_a_very_far_top_is_placed_roughly_in_few_values():
    land = terrain_of(lambda a: -np.where(a > 5e4, 9, 1) * (a - 5e4) ** 2, a=WIDE)
    assert terrain.top_of_line(land, land.point(np.zeros(1)), np.ones(1)).u == pytest.approx([5e4], rel=1e-3)
    assert land.likelihood.asked.points < 40


def test_a_climb_crosses_a_plateau_to_the_hill_beyond():
    land = terrain_of(lambda v: v - v**2 / 2, v=POSITIVE)
    task = climbing.Climb(np.array([-60.0]), np.ones(1), np.array([True]), np.empty((0, 0)), 1e-6)
    end, scales = climbing.climb(land, task)
    np.testing.assert_allclose([*end.u, end.value, *scales], [0, 0.5, 1], atol=0.03)


def test_ends_without_a_curvature_are_sought_both_ways_or_inwards_from_an_edge():
    land = terrain_of(np.add, edge=POSITIVE, log=POSITIVE, free=WIDE, idle=WIDE)
    land.either_side = lambda *_: (np.empty(0), np.empty(0))
    top = Point(np.array([-20.0, 1, 5, 0]), 0.0)
    rims = {0: Point(np.array([-3.0, 1, 5, 0]), -0.05)}
    found = edges.Edges(rims, np.arange(4) == 3, np.zeros(4, bool), None)
    searches = intervals.doubtful_ends(land, top, np.array([2, 2, 0.5, 1]), np.full((4, 4), np.nan), found)
    tries = [(search.k, search.end, search.farthest, search.is_wary) for search in searches]
    assert tries == [
        (0, -2, 10, False),
        (1, 3, 10, True),
        (1, -1, 10, True),
        (2, 7, 2e3, True),
        (2, 3, 2e3, True),
    ]


def settled(formula, **priors):
    search = SmoothSearch(likelihood_of(formula, priors))
    return search.settle(search.survey(search.family.start, 1).best)


def test_an_interval_from_an_edge_ends_where_the_likelihood_has_fallen_to_the_cut():
    maximum = settled(lambda v, a: -3 * v - a**2 / 2, v=POSITIVE, a=WIDE)
    assert maximum.shape.at_edge.tolist() == [True, False]
    np.testing.assert_allclose(np.exp(maximum.shape.intervals[0]), [0, Z**2 / 6], rtol=0.02)
    np.testing.assert_allclose(maximum.sds, [np.nan, 1], rtol=1e-3)


def test_an_interval_against_a_wall_ends_at_the_wall_and_at_the_cut():
    maximum = settled(lambda a: np.where(a > 1, -np.inf, -((a - 2) ** 2) / 2), a=WIDE)
    assert maximum.shape.at_wall.all() and np.isnan(maximum.sds).all()
    np.testing.assert_allclose(maximum.shape.intervals, [[2 - np.hypot(1, Z), 1]], atol=0.01)


def test_a_skewed_interval_is_the_profiles():
    maximum = settled(lambda v: np.log(v) - v, v=POSITIVE)
    ends = [optimize.brentq(lambda u: u - np.exp(u) + 1 + Z**2 / 2, 0, far) for far in (-9, 9)]
    np.testing.assert_allclose(maximum.shape.intervals[0], ends, atol=0.02)


@pytest.mark.parametrize(("cost", "has_left"), [(5e-4, True), (2e-3, False)])
def test_the_top_leaves_an_edge_if_the_others_make_up_for_it(cost, has_left):
    search = SmoothSearch(likelihood_of(lambda v, a: -((v + a) ** 2) - cost * v, {"v": POSITIVE, "a": WIDE}))
    search.top = search.terrain.point(np.array([-30.0, 0]))
    rims = {0: search.terrain.point(np.array([np.log(0.1), 0]))}
    assert search._has_left_edge(edges.Edges(rims, None, None, None)) == has_left
    assert search.top.u[1] == pytest.approx(-0.1 if has_left else 0, abs=1e-3)


def test_a_search_cannot_settle_where_nothing_is_possible():
    search = SmoothSearch(likelihood_of(lambda a: np.full(len(a), -np.inf), {"a": WIDE}))
    with pytest.raises(NumericalError, match="fails at the best point"):
        search.settle(Peak(np.zeros(1), 0.0))


@pytest.mark.parametrize(("sd", "is_pinned"), [(0.09, True), (0.11, False)])
def test_an_edge_decides_a_parameter_that_it_moves_by_a_tenth_of_its_error(sd, is_pinned):
    family = SimpleNamespace(start=np.zeros(2), values=lambda u: np.array([[0.01, 1], [0, 1]]) @ u)
    shape = Shape(0, None, np.array([True, False]), None, None)
    maximum = Maximum(Peak(np.zeros(2), 0), np.diag([np.nan, sd**2]), shape)
    assert errors.pinned_to_edge(family, maximum).tolist() == [is_pinned, False]


@pytest.mark.parametrize(
    ("loss", "power", "is_exact"), [(1.1, 2, True), (0.9, 2, False), (5, 0.55, True), (5, 0.45, False)]
)
def test_a_fit_is_exact_if_it_loses_ever_more_as_the_last_digits_change(loss, power, is_exact, monkeypatch):
    monkeypatch.setattr(propriety, "_nudged_height", lambda _, u, nudge: 50 - loss * (nudge / 1e-13) ** power)
    assert propriety._fits_to_rounding(SimpleNamespace(is_noisy=False), None, 50.0) == is_exact
    assert not propriety._fits_to_rounding(SimpleNamespace(is_noisy=True), None, 50.0)


@pytest.mark.parametrize(("loss", "is_exact"), [(300, False), (330, True), (np.inf, False)])
def test_a_huge_log_likelihood_may_lose_more_by_rounding_alone(loss, is_exact, monkeypatch):
    monkeypatch.setattr(propriety, "_nudged_height", lambda _, u, nudge: -1e9 - loss * nudge / 1e-13)
    assert propriety._fits_to_rounding(SimpleNamespace(is_noisy=False), None, -1e9) == is_exact


@pytest.mark.parametrize(("wall", "is_warned"), [(6.9, True), (7.1, False), (-4.9, True), (-5.1, False)])
def test_a_failing_constructor_is_reported_within_three_sds_of_the_draws(wall, is_warned):
    family = family_of(a=WIDE)
    family.model = SimpleNamespace(is_own=True)
    family.built = lambda values: DomainError("No root.") if values[0] / wall > 1 else family.model
    draws = np.array([[0.0, 5]])  # weighted to a mean of 1 and an sd of 2
    assert bool(walls.wall_warning_of_draws(family, draws, np.array([4, 1]))) == is_warned
