"""Each formula on the way to mle's table, on surfaces whose answer is known, and each of its warnings' limits."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

from pis.samplers.learning.maximum import (
    climbing,
    curvature,
    evidence,
    intervals,
    noisy,
    noisy_errors,
    profiles,
    quadratics,
    result,
    stages,
    terrain,
)
from pis.samplers.learning.maximum.budget import Budget
from pis.samplers.learning.maximum.errors import errors_and_intervals
from pis.samplers.learning.maximum.interval_end import EndSearch, EndSearchFromEdge, Trial
from pis.samplers.learning.maximum.iterated import end_of
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Maximum, Peak, Shape, Survey, _reach
from pis.samplers.learning.maximum.terrain import Point, Terrain
from tests.stand_ins import estimate_of, family_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

Z = stats.norm.ppf(0.95)
WIDE = ["normal", 0, 100]
TOP = np.array([1.0, -2.0, 0.5])
COV = np.array([[1, 0.5, 0.2], [0.5, 4, -1], [0.2, -1, 1]]) / 9
INFORMATION = np.linalg.inv(COV)


def hill(*values):
    gaps = np.array(values).T - TOP
    return -3 - np.einsum("ni,ij,nj->n", gaps, INFORMATION, gaps) / 2


def gaussian(**keys):
    return likelihood_of(hill, dict.fromkeys("abc", WIDE), **keys)


def test_errors_go_by_the_delta_method_and_intervals_hold_nine_tenths():
    family = family_of(mean=WIDE, variance=["flat_log"], share=["uniform", 0, 1])
    errors, ends = errors_and_intervals(family, Maximum(Peak(TOP, 0.0), COV))
    sds = np.sqrt(np.diag(COV))
    np.testing.assert_allclose(
        errors, sds * [1, np.exp(-2), special.expit(0.5) * special.expit(-0.5)], rtol=1e-6
    )
    low, middle, high = stats.norm.ppf([[0.05, 0.95]], TOP[:, None], sds[:, None])
    np.testing.assert_allclose(ends, [low, np.exp(middle), special.expit(high)], rtol=3e-4)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_either_search_reports_a_gaussians_top_errors_intervals_and_profile(spread):
    likelihood = gaussian(spread=spread)
    search = noisy.NoisySearch(likelihood, stages.Schedule()) if spread else SmoothSearch(likelihood)
    survey = search.survey(likelihood.family.start, 2)
    maximum = search.settle(survey.best)
    estimate = estimate_of(0, log_evidence=1.0)
    result.add_fit(
        estimate, evidence.Fit(search, survey, maximum, [profiles.profile_of("b", search, maximum)])
    )
    assert not estimate.warnings and estimate.log_evidence is None and len(estimate.agreements) == 2
    sds = np.sqrt(np.diag(COV))
    tolerance = 0.2 if spread else 2e-3
    table = estimate.tables["parameters"]
    for name, expected in (("mean", TOP), ("sd", sds), ("q05", TOP - Z * sds), ("q95", TOP + Z * sds)):
        np.testing.assert_allclose((table[name] - expected) / sds, 0, atol=tolerance, err_msg=name)
    assert estimate.metrics["log_likelihood"] == pytest.approx(-3, abs=tolerance)
    profile = estimate.tables["profile"]
    z = (np.array(profile["value"]) + 2) / sds[1]
    np.testing.assert_allclose(profile["log_likelihood"], -3 - z**2 / 2, atol=1.5 * tolerance)
    assert (np.abs(z[[0, -1]]) ** 2 / 2 > 4).all() and (np.abs(z[[1, -2]]) ** 2 / 2 < 4).all()
    assert 3 <= np.sum(np.abs(z) < Z) <= 7
    assert np.mean(profile["std_error"]) == pytest.approx(0.1 * spread / 6**0.5, rel=0.4)


def test_a_noisy_profile_rules_a_point_out_only_beyond_its_error():
    def ends(error, places):
        return profiles.interval([Peak(np.array([x]), -(x**2) / 2, error * (x != 0)) for x in places], 0)

    places = np.linspace(-4, 4, 801).round(2)
    np.testing.assert_allclose(ends(0.0, places), [-Z, Z], rtol=1e-3)
    np.testing.assert_allclose(ends(0.5, places), np.array([-1, 1]) * np.sqrt(Z**2 + Z), rtol=1e-3)
    np.testing.assert_allclose(ends(0.0, [-1, 0, 2]), [-np.inf, Z], rtol=1e-3)
    np.testing.assert_allclose(ends(0.0, [-2, 0, 1]), [-Z, np.inf], rtol=1e-3)


def test_a_noisy_value_is_the_log_of_the_mean_with_its_relative_error():
    estimates = np.array([1.0, 1.2, 0.9, 2.0])
    peak = noisy._peak_of_factor(TOP, np.log(estimates))
    assert (peak.value, peak.error) == pytest.approx((np.log(1.275), stats.sem(estimates) / 1.275))
    assert noisy._peak_of_factor(TOP, np.array([0, -40, -np.inf])).error == pytest.approx(20 / 2**0.5)
    search = SmoothSearch(gaussian())
    search.likelihood = SimpleNamespace(
        is_noisy=True,
        has_independent_terms=False,
        at=lambda points, _: np.log(1 + np.arange(points.shape[1])),
    )
    peak = search.valued(TOP)
    assert (peak.value, peak.error) == pytest.approx((np.log(5.5), stats.sem(np.arange(10)) / 5.5))


def fit_of(ends, shortfall=0.0, error=0.0, profile=(), cov=COV, intervals=None):
    """Each end is a distance from the top in the first coordinate's sds, and a height."""
    peaks = [Peak(TOP + np.array([distance / 3, 0, 0]), height) for distance, height in ends]
    intervals = TOP[:, None] + [-0.1, 0.1] if intervals is None else intervals
    shape = Shape(shortfall, intervals, np.zeros(3, bool), np.zeros(3, bool), None)
    search = SimpleNamespace(family=gaussian().family, reach=np.ones(3))
    walks = [profiles.Profile("a", [Peak(TOP, height)], [], None, False) for height in profile]
    return evidence.Fit(
        search, Survey(peaks, 0.02, 2, True), Maximum(Peak(TOP, 0.0, error), cov, shape), walks
    )


TWICE = [(0, 0), (0, -0.01)]
WITHOUT_A = np.where(np.outer([0, 1, 1], [0, 1, 1]), COV, np.nan)
OPEN = np.array([[0, np.inf], [0, 1], [0, 1]])


@pytest.mark.parametrize(
    ("fit", "kinds"),
    [
        (fit_of(TWICE, shortfall=0.019, error=0.49), []),
        (fit_of(TWICE, shortfall=0.021), ["not_a_maximum"]),
        (fit_of(TWICE, error=0.51), ["noisy"]),
        (fit_of(TWICE[:1]), ["one_start"]),
        (fit_of([(0, 0), (0, -0.03)]), ["unconfirmed"]),
        (fit_of([(0, -0.49)] * 2), []),
        (fit_of([(0, -0.51)] * 2), ["unconfirmed"]),
        (fit_of(TWICE, error=0.1, profile=[0.79]), []),
        (fit_of(TWICE, error=0.1, profile=[0.81]), ["not_the_top"]),
        (fit_of([*TWICE, (4.1, -1.34)]), ["several_modes"]),
        (fit_of([*TWICE, (-4.1, -1.34)]), ["several_modes"]),
        (fit_of([*TWICE, (4.1, -1.36)]), []),
        (fit_of([*TWICE, (3.9, -1.34)]), []),
        (fit_of([*TWICE, (4.1, -1.34)], intervals=np.tile([-9, 9], (3, 1))), []),
        (fit_of(TWICE, cov=WITHOUT_A), ["no_curvature"]),
        (fit_of(TWICE, cov=WITHOUT_A, intervals=OPEN), ["unidentified"]),
        (fit_of(TWICE, intervals=OPEN), ["unidentified"]),
    ],
)
def test_what_speaks_against_a_maximum(fit, kinds):
    assert [finding.kind for finding in evidence.findings(fit, fit.maximum.sds) if finding] == kinds


def test_a_survey_convinces_by_two_like_ends_or_among_lower_ones_by_more():
    def survey(heights, again=False):
        return Survey([Peak(TOP, height, 0.1) for height in heights], 0.5, 3, again)

    level = -0.5 - 0.3 * 2**0.5
    assert survey([0, level + 0.01, -np.inf]).is_convincing
    assert not survey([0, level - 0.01]).is_convincing
    cases = [
        survey([0, 0, 0, -9], True),
        survey([0, 0, 0, -9]),
        survey([0, 0, -9], True),
        survey([0, -np.inf]),
    ]
    assert [case.is_convincing for case in cases] == [True, False, False, False]


def test_a_reach_is_one_in_logs_and_else_the_lesser_of_prior_and_start():
    family = family_of(log=["lognormal", 0, 9], narrow=["normal", 0, 0.01], vague=WIDE, large=WIDE)
    family.start[3] = -30
    np.testing.assert_allclose(_reach(family, np.random.default_rng(0)), [1, 0.01, 1, 30], rtol=0.2)


def test_scales_are_the_errors_given_the_others_and_the_gradient_is_exact():
    ground = Terrain(gaussian())
    point = ground.point(TOP + 0.3)
    scales, rises = terrain.axis_scales(ground, point, np.array([1e-5, 1, 1e5]))
    np.testing.assert_allclose(scales, np.diag(INFORMATION) ** -0.5, rtol=1e-5)
    slope = -INFORMATION @ np.full(3, 0.3)
    np.testing.assert_allclose(ground.gradient(point.u, scales), slope, rtol=1e-6)
    _, rises = terrain.axis_scales(ground, point, scales)
    np.testing.assert_allclose(rises, 0.2 * scales * np.abs(slope) - 0.02, rtol=1e-4)
    assert ground.highest.value > point.value and not ground.refusals
    assert ground.point(np.full(3, np.nan)).value == -np.inf and ground.refusals == 1


def test_a_parabolas_vertex_and_the_top_of_a_line():
    assert terrain._vertex(-1, 4, 5, 10) == pytest.approx((7 / 6, 49 / 24))  # 3.5 x - 1.5 x²
    ground = Terrain(likelihood_of(lambda a: -np.cosh(a + 12.3), {"a": WIDE}))
    end = terrain.top_of_line(ground, ground.point(np.zeros(1)), np.array([0.9]))
    assert end.value > -1.3 and end.value == ground.highest.value
    parabola = Terrain(likelihood_of(lambda a: -((a - 50) ** 2), {"a": WIDE}))
    assert terrain.top_of_line(parabola, parabola.point(np.zeros(1)), np.ones(1)).u == pytest.approx([50])
    assert parabola.likelihood.asked.points == 7  # 0, 1, 4, 16, 64, 256 and the vertex


@pytest.mark.parametrize("start", [-7.0, -40.0, -100.0])
def test_a_plateaus_rim_is_where_the_fall_begins(start):
    ground = Terrain(likelihood_of(lambda v: -v, {"v": ["flat_log"]}))
    point = ground.point(np.array([start]))
    assert -0.3 < terrain.rim_of_plateau(ground, point, np.ones(1)).value < -0.02
    assert terrain.rim_of_plateau(ground, point, -np.ones(1)) is None


def test_the_update_of_the_curvature_is_scipys_bfgs():
    step = np.array([0.3, -1.0, 0.2])
    peer = optimize.BFGS(init_scale=2.0)
    peer.initialize(3, "inv_hess")
    peer.update(step, INFORMATION @ step)
    np.testing.assert_allclose(climbing._updated(2 * np.eye(3), step, INFORMATION @ step), peer.get_matrix())
    assert climbing._updated(COV, step, -step) is COV


@pytest.mark.parametrize(("length", "share"), [(1, 1), (1 / 9, 9), (9, 1 / 9), (1.5, 1)])
def test_a_step_grows_or_shrinks_threefold_towards_the_top(length, share):
    ground = Terrain(likelihood_of(lambda a: -((a - 1) ** 2), {"a": WIDE}))
    reached = climbing._step(ground, ground.point(np.zeros(1)), np.array([length]), 2.0 * length)
    assert reached.u == pytest.approx([length * share])
    assert ground.likelihood.asked.points == (2 if share == 1 else 4)


def test_a_climb_that_knows_the_curvature_takes_one_step():
    ground = Terrain(gaussian())
    free = np.array([True, False, True])
    task = climbing.Climb(TOP + 1, np.ones(3), free, intervals.cov_given(COV, 1), climbing.PRECISE)
    end, _ = climbing.climb(ground, task)
    np.testing.assert_allclose(end.u, TOP + COV[1] / COV[1, 1])
    assert ground.likelihood.asked.points == 2 * (1 + 7)  # a value and a gradient at each end


def test_both_measures_of_the_curvature_give_the_information_and_the_gain_that_is_left():
    ground = Terrain(gaussian())
    near = ground.point(TOP + 0.1)
    scales = np.diag(INFORMATION) ** -0.5
    measures = [
        curvature.information_along(ground, near, np.diag(scales)),
        curvature._from_gradients(ground, near, scales, np.ones(3, bool)),
    ]
    for information, slope in measures:
        np.testing.assert_allclose(information, INFORMATION * np.outer(scales, scales), atol=1e-6)
        np.testing.assert_allclose(slope, -0.1 * INFORMATION.sum(axis=1) * scales, atol=1e-6)
    found = curvature.curvature_at(ground, near, scales, np.ones(3, bool))
    np.testing.assert_allclose([found.cov, found.guide], [COV, COV], atol=1e-6)
    assert found.shortfall == pytest.approx(-3 - near.value, rel=1e-5)
    for factor, is_confirmed in ((1.035, True), (1.045, False)):
        assert curvature._is_confirmed(ground, near, np.eye(3), INFORMATION / factor) == is_confirmed


@pytest.mark.parametrize(
    ("bend", "variance"), [(0.09, np.nan), (0.11, 1 / 0.11), (1.9, 1 / 1.9), (2.1, np.nan)]
)
def test_a_bend_that_is_far_from_the_probes_gives_no_variance(bend, variance):
    found = curvature._curvature(np.eye(2), np.diag([1, bend]), np.zeros(2), np.ones(2, bool))
    np.testing.assert_allclose(np.diag(found.cov), [1, variance])


@pytest.mark.parametrize(("steepening", "misplaced"), [(1.14, []), (1.16, [1]), (0.86, []), (0.84, [1])])
def test_a_wald_end_stands_within_fifteen_percent(steepening, misplaced):
    ground = Terrain(likelihood_of(lambda a: -((a * np.where(a > 0, steepening, 1)) ** 2) / 8, {"a": WIDE}))
    found = intervals._misplaced(ground, ground.point(np.zeros(1)), np.array([[4.0]]))
    assert [heading.item() for _, heading in found] == misplaced


def test_what_the_others_regain_on_a_bent_ridge():
    ground = Terrain(
        likelihood_of(lambda a, b: -(a**2 + (b / 3 - 0.2 * a**2) ** 2) / 2, {"a": WIDE, "b": WIDE})
    )
    top = ground.point(np.zeros(2))
    moves = np.diag([Z, 3 * Z])
    regained = intervals._regained(
        ground, top, np.diag([1.0, 9]), moves, np.array(ground.either_side(top.u, moves))
    )
    np.testing.assert_allclose(regained, [(0.2 * Z**2) ** 2 / 2, 0], atol=1e-3)
    root = intervals._root(COV)
    np.testing.assert_allclose(root @ root.T, COV)
    np.testing.assert_allclose(intervals.cov_given(COV, 1), np.linalg.inv(INFORMATION[::2, ::2]))


def test_an_interval_is_walds_but_for_the_ends_that_were_sought():
    search = EndSearch(1, TOP, np.array([0.3, -1, 0]), 5.0, 99.0)
    ends = intervals.coordinate_intervals(Point(TOP, 0.0), WITHOUT_A, [search])
    np.testing.assert_allclose(
        ends, [[-np.inf, np.inf], [-7, -2 + 2 * Z / 3], [0.5 - Z / 3, 0.5 + Z / 3]], atol=1e-3
    )


@pytest.mark.parametrize(("first", "tries"), [(2 * Z, 1), (2.1 * Z, 1), (Z, 2), (Z / 4, 3), (20 * Z, 2)])
def test_the_end_on_a_parabola_takes_one_secant_step(first, tries):
    search = EndSearch(0, np.ones(1), -np.ones(1), first, 999.0)
    while not search.is_done:
        (u,) = search.next_starts
        search.record(Point(u, 5 - (u.item() - 1) ** 2 / 8), Point(np.ones(1), 5.0))
    assert (search.end, search.tries) == (pytest.approx(1 - 2 * Z, abs=1e-3), tries)


def test_from_an_edge_the_fall_is_in_proportion_to_the_parameter():
    search = EndSearchFromEdge(0, np.zeros(1), np.ones(1), 1.0, 9.0)
    for near in (Trial(0.0, 0.0), Trial(0.5, np.exp(0.25) / 4)):
        assert search._crossing(near, Trial(2.0, np.e / 4)) == pytest.approx(2 * np.log(4 * Z), abs=1e-3)


def exact_quadratic(axes, offset=0.0, **fields):
    likelihood = SimpleNamespace(family=gaussian().family, terms_at=lambda points, _: hill(*points)[:, None])
    return likelihood, replace(
        quadratics.measured(likelihood, TOP + offset, axes, np.full(3, 99.0)), **fields
    )


CONJUGATE = np.linalg.cholesky(COV)


def test_a_quadratic_of_exact_values_has_the_slope_the_drops_and_the_way_to_the_top():
    axes = CONJUGATE @ np.array([[1, 0.2, 0], [0, 1.2, 0], [0.1, 0, 0.9]])
    likelihood, quadratic = exact_quadratic(axes, 0.1)
    np.testing.assert_allclose(quadratic.drops, axes.T @ INFORMATION @ axes / 2, atol=1e-12)
    np.testing.assert_allclose(quadratic.slope, -0.1 * axes.T @ INFORMATION.sum(axis=1))
    np.testing.assert_allclose(quadratic.lesser_drops, np.diag(quadratic.drops) - np.abs(quadratic.slope))
    assert quadratic.gain == pytest.approx(-3 - quadratic.value) and quadratic.fits and quadratic.is_in_scale
    np.testing.assert_allclose(quadratics.moved(likelihood, quadratic), TOP)
    np.testing.assert_allclose(quadratic.error_root @ quadratic.error_root.T, COV)
    np.testing.assert_allclose(noisy_errors.covariance_of(likelihood, exact_quadratic(axes)[1]), COV)
    halved = replace(quadratic, noise=(quadratic.gain / 2 / replace(quadratic, noise=1).chance_gain) ** 0.5)
    np.testing.assert_allclose(quadratics.moved(likelihood, halved), TOP + 0.05)


def test_the_gain_that_chance_promises_is_its_mean_over_noisy_fits():
    _, quadratic = exact_quadratic(CONJUGATE, noise=0.6, repeats=4)
    ahead, behind = np.random.default_rng(0).normal(0, 0.3, (2, 400, 3))
    gains = [replace(quadratic, slope=slope).gain for slope in (ahead - behind) / 2]
    assert np.mean(gains) == pytest.approx(quadratic.chance_gain, abs=4 * stats.sem(gains))
    limit = 3 * quadratic.chance_gain + 0.05
    slopes = [np.array([(2 * share * limit) ** 0.5, 0, 0]) for share in (0.98, 1.02)]
    assert [replace(quadratic, slope=slope).is_at_top for slope in slopes] == [True, False]


@pytest.mark.parametrize(
    ("length", "growth", "fits", "is_in_scale"),
    [
        (0.01, 4, False, False),
        (0.3, 1 / 0.3, False, True),
        (0.5, 2, True, True),
        (2.4, 1 / 2.4, True, True),
        (2.6, 1 / 2.6, False, True),
        (9, 1 / 9, False, True),
        (11, 1 / 11, False, False),
        (40, 1000**-0.5, False, False),
    ],
)
def test_axes_grow_fourfold_or_shrink_thirtyfold_towards_one_standard_error(
    length, growth, fits, is_in_scale
):
    _, quadratic = exact_quadratic(length * CONJUGATE, limits=np.full(3, 30.0))
    np.testing.assert_allclose(
        quadratic.next_axes @ quadratic.next_axes.T, (length * growth) ** 2 * COV, atol=1e-12
    )
    assert (quadratic.fits, quadratic.is_in_scale) == (fits, is_in_scale)


@pytest.mark.parametrize(("repeats", "nearness"), [(1, 1), (4, 1), (64, 0.5)])
def test_an_axis_should_fall_by_four_noises_or_less_with_many_repeats(repeats, nearness):
    def terms_at(points, _):
        return hill(*points)[:, None] + np.resize([[3.0], [-3.0]], (points.shape[1], 1))

    likelihood = SimpleNamespace(family=gaussian().family, terms_at=terms_at)
    quadratic = quadratics.measured(likelihood, TOP, CONJUGATE, np.ones(3), repeats)
    assert quadratic.noise == pytest.approx(np.resize([3, -3], 5 + repeats).std(ddof=1))
    assert quadratic.wanted_drop == pytest.approx(4 * nearness * quadratic.noise)


def test_sections_triangles_and_limits_of_an_ellipsoid():
    held = quadratics.section(CONJUGATE, 1)
    np.testing.assert_allclose((held @ held.T)[::2, ::2], np.linalg.inv(INFORMATION[::2, ::2]))
    axes = quadratics.triangular(CONJUGATE, np.array([1, 1, 0.1]))
    np.testing.assert_allclose(axes @ axes.T, COV)
    assert (axes != 0).sum(axis=0).tolist() == [1, 2, 3]
    np.testing.assert_allclose(
        quadratics.within(np.array([[4.0, 1], [-9, 1]]), np.array([2, 3])), [[4 / 3, 1], [-3, 1]]
    )
    np.testing.assert_allclose(stages._widths_with_others_held(CONJUGATE), np.diag(INFORMATION) ** -0.5)
    terms = np.random.default_rng(0).standard_normal((4, 30))
    np.testing.assert_allclose(
        quadratics._score_correlations(terms), 0.9 * np.corrcoef(terms[:2] - terms[2:])
    )


def test_a_short_axis_is_tried_twice_as_long_and_a_quartic_fall_is_no_curvature():
    likelihood, quadratic = exact_quadratic(CONJUGATE * [0.3, 0.7, 0.9], 0.02)
    longer = noisy_errors._lengthened(likelihood, quadratic)
    _, expected = exact_quadratic(CONJUGATE * [0.6, 1, 0.9], 0.02)
    for name in ("axes", "slope", "drops", "lesser_drops"):
        np.testing.assert_allclose(getattr(longer, name), getattr(expected, name), atol=1e-12)
    likelihood.terms_at = lambda points, _: -3 - ((points[:1].T - 1) ** 2 + 3 * (points[:1].T - 1) ** 4)
    bent = replace(quadratic, u=TOP, value=-3, axes=np.eye(3), drops=4 * np.eye(3))
    assert noisy_errors._square_shares(likelihood, bent, np.arange(3) == 0) == pytest.approx([0.25])


@pytest.mark.parametrize(("tie", "count"), [(0.89, 2), (0.9, 1)])
def test_an_axis_is_curved_only_if_it_falls_once_the_others_have_made_up_for_it(tie, count):
    assert noisy_errors._curved_beyond(np.array([[1, tie], [tie, 1]]), np.ones(2, bool), 0.2).sum() == count


@pytest.mark.parametrize(
    ("sd", "tie", "share", "is_lost"),
    [
        (0.71, 0.51, 0.14, True),
        (0.69, 0.51, 0.14, False),
        (0.71, 0.49, 0.14, False),
        (0.71, 0.51, 0.16, False),
    ],
)
def test_wide_tied_errors_in_logs_go_if_the_profile_stays_level(sd, tie, share, is_lost):
    def profile(k, u):
        assert abs(u[k] - 1) == pytest.approx(Z * sd, rel=1e-3)
        return Peak(u, 2 - share * Z**2 / 2)

    likelihood = SimpleNamespace(family=family_of(a=["flat_log"], b=["flat_log"]))
    cov = np.array([[1, tie], [tie, 1]]) * np.outer([sd, 0.1], [sd, 0.1])
    found = noisy_errors.without_bent_ridge(likelihood, cov, Peak(np.ones(2), 2.0), profile)
    assert np.isnan(found).all() == is_lost


@pytest.mark.parametrize(
    ("gain", "has_gained", "is_kept"),
    [(2.1, True, True), (1.9, False, True), (-0.9, False, True), (-1.1, False, False)],
)
def test_a_stage_gains_by_a_nat_and_two_errors_and_is_kept_unless_it_lost_two(gain, has_gained, is_kept):
    path = stages.Path(Peak(TOP, -5.0, 0.3), stages.Schedule(passes=14))
    path.extend(np.zeros((10, 4)), Peak(TOP + 1, gain - 5, 0.4))
    assert (path.has_gained, path.peak.value != -5, path.stages, path.is_done) == (
        has_gained,
        is_kept,
        1,
        False,
    )
    stage = path.next_stage(np.eye(3), 0)
    assert (stage.walk_root[0, 0], stage.passes) == (4 if has_gained else 2, 4)


def test_the_table_of_searches_has_each_pass_in_the_parameters_units():
    paths = [stages.Path(Peak(TOP, 0.0), stages.Schedule(step=step)) for step in (3, 5)]
    paths[0].extend(np.array([[-9, 0.0]]), Peak(TOP, 0.0))
    paths[1].extend(np.array([[-8, 1.0], [-7, 2.0]]), Peak(TOP, 0.0))
    table = stages.table_of(paths, family_of(v=["flat_log"]))
    assert [column[-1] for column in table.values()] == [2, 2, 5, "v", pytest.approx(np.exp(2))]
    assert [column[0] for column in table.values()] == [1, 1, 3, "log_likelihood", -9]
    assert end_of(np.arange(12.0).reshape(6, 2)) == 8


def test_a_budget_counts_passes_from_now_on():
    likelihood = gaussian(particles=10**7)
    likelihood.count(70)
    budgets = [Budget(likelihood, passes) for passes in (400, 10)]
    likelihood.count(100)
    assert [budget.passes_left(likelihood) for budget in budgets] == [300, 150]
    assert budgets[0].passes_left(likelihood.with_particles(2 * 10**7)) == 150


@pytest.mark.parametrize(("noise", "most", "factor"), [(0.9, 4, 1), (1.1, 4, 2), (1.5, 4, 4), (9, 3, 2)])
def test_a_noisy_top_gets_particles_until_its_noise_is_one(noise, most, factor, monkeypatch):
    search = noisy.NoisySearch(gaussian(spread=1.0, automatic=True), stages.Schedule())
    monkeypatch.setattr(type(search.likelihood), "noise", lambda *_: noise)
    assert (search._add_particles(TOP, most), search.likelihood.particles) == (factor, 100 * factor)
