"""The core's kernels at their limits and in their rare branches, run as plain Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core import draws, linalg, newton, resampling, square_root, summaries, weights
from tests.helpers import assert_mean
from tests.plain_kernels import uncompile

COV = np.array([[4.0, 1.2, -0.6], [1.2, 1.0, 0.2], [-0.6, 0.2, 0.9]])


@pytest.fixture(autouse=True)
def _in_python(monkeypatch):
    uncompile(monkeypatch, draws, linalg, newton, resampling, square_root, summaries, weights)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_cholesky_and_its_solvers_are_numpys_with_a_shift():
    factor = np.zeros((3, 3))
    assert linalg.cholesky(COV, 0.7, factor)
    assert_allclose(factor, np.linalg.cholesky(COV + 0.7 * np.eye(3)))
    vector = np.array([1.0, -2.0, 0.5])
    linalg.solve_lower(factor, vector)
    linalg.solve_upper(factor, vector)
    assert_allclose((COV + 0.7 * np.eye(3)) @ vector, [1, -2, 0.5])


@pytest.mark.parametrize(("pivot", "is_definite"), [(1.3e-14, True), (0.7e-14, False), (-1, False)])
def test_a_pivot_within_rounding_of_its_diagonal_is_none(pivot, is_definite):
    matrix = 2.0**40 * np.array([[1, 1], [1, 1 + pivot]])
    assert linalg.cholesky(matrix, 0.0, np.zeros((2, 2))) == is_definite


@pytest.mark.parametrize(("eigenvalue", "rank"), [(1.3e-12, 2), (0.7e-12, 1)])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e6), (0.3, 0.3)])
def test_a_direction_has_variance_by_the_correlations_whatever_the_units(eigenvalue, rank, units):
    correlations = np.array([[1, 1 - eigenvalue], [1 - eigenvalue, 1]])
    assert linalg.root(correlations * np.outer(units, units)).shape == (2, rank)


def test_a_variance_of_zero_or_a_rounding_below_it_has_no_direction():
    assert linalg.root(np.zeros((1, 1))).shape == (1, 0)
    assert_allclose(np.abs(linalg.root(np.diag([-1e-30, 0.25]))), [[0], [0.5]])


def test_a_stack_of_roots_is_as_wide_as_its_highest_rank():
    covs = np.array([np.outer([1, 2, 3], [1, 2, 3]), np.diag([1.0, 0, 4])])
    roots = linalg.root(covs)
    assert_allclose(roots @ roots.swapaxes(1, 2), covs, atol=1e-12)
    assert roots.any(axis=1).tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize(
    ("roots", "is_full"),
    [
        (np.eye(2), True),
        (np.ones((2, 1)), False),
        ([[1, 0], [1, 0]], False),
        ([np.eye(2)] * 3, True),
        ([np.eye(2), [[1, 0], [1, 0]], np.eye(2)], False),
    ],
)
def test_roots_have_full_rank_if_they_are_square_and_use_every_column(roots, is_full):
    assert linalg.has_full_rank(np.array(roots)) == is_full


@pytest.mark.parametrize("factors", [1, 3])
def test_draws_are_spread_by_one_precision_or_each_by_its_own(factors, rng):
    lower = np.linalg.cholesky(np.multiply.outer([1.0, 2.0, 5.0], COV))[:factors]
    z = rng.standard_normal((3, 3))
    offsets, log_determinants = linalg.spread_by_precision(lower, z)
    assert_allclose((offsets[:, None] @ lower)[:, 0], z)
    assert_allclose(log_determinants, np.broadcast_to(np.linalg.slogdet(lower)[1], 3))


@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1]])
def test_a_gaussian_score_is_that_of_the_cells_that_are_present(seen, rng):
    y = np.full(3, np.nan)
    y[seen] = rng.standard_normal(len(seen))
    predicted = rng.standard_normal((3, 4))
    expected = stats.multivariate_normal.logpdf(predicted[seen].T, y[seen], COV[np.ix_(seen, seen)])
    log_weights = np.ones(4)
    linalg.add_gaussian_score(y, predicted, COV, log_weights)
    assert_allclose(log_weights, 1 + expected)


def test_a_recursion_carries_its_start_and_each_shock():
    states = linalg.run_recursion(
        np.array([[1.0, 2], [0, 3]]), np.array([1.0, -1]), np.array([[5.0, 4], [0, 1]])
    )
    assert states.tolist() == [[4, 1], [6, 4]]


@pytest.mark.parametrize(("rest", "kept"), [(1.3e-14, 1.3e-14), (0.7e-14, 0)])
def test_a_row_within_rounding_of_those_before_it_adds_no_direction(rest, kept):
    lower = np.full((3, 3), np.nan)
    square_root.triangularise(np.array([[2.0, 0, 0], [8, 8 * rest, 0], [1, 3, 4]]), lower)
    assert_allclose(lower, [[2, 0, 0], [8, 8 * kept, 0], [1, 3, 4] if kept else [1, 0, 5]])


def test_noise_is_factored_over_the_columns_that_are_seen():
    stored = np.zeros((3, 3))
    order = np.array([2, 0, 1])
    square_root.factor_noise(COV, order, stored)
    lower = np.tril(stored, -1) + np.eye(3)
    assert_allclose(lower * np.diag(stored) @ lower.T, COV[np.ix_(order, order)])


@pytest.mark.parametrize(("own", "kept"), [(1.3e-12, 1.3e-12), (0.7e-12, 0)])
def test_a_noise_that_the_others_explain_to_twelve_digits_is_none(own, kept):
    stored = np.full((3, 3), np.nan)
    square_root.factor_noise(64 * np.array([[1, 1, 0], [1, 1 + own, 0], [0, 0, 1]]), np.arange(3), stored)
    assert_allclose(np.diag(stored), [64, 64 * kept, 64], rtol=1e-3)
    assert stored[2, 1] == 0


@pytest.mark.parametrize("noise", [COV[:2, :2], np.ones((2, 2)), np.zeros((2, 2))])
def test_conditioning_a_root_gives_the_conditional_gaussian_even_without_noise(noise, rng):
    mean = rng.standard_normal(4)
    root = rng.standard_normal((4, 3))
    cov = root @ root.T
    of_seen = cov[:2, :2] + noise
    gain = cov[2:, :2] @ np.linalg.inv(of_seen)
    expected_mean = mean[2:] - gain @ mean[:2]
    expected_density = stats.multivariate_normal.logpdf(mean[:2], cov=of_seen)

    factor = np.zeros((2, 2))
    square_root.factor_noise(noise, np.arange(2), factor)
    assert square_root.condition(mean, root, 2, factor, np.empty((2, 3))) == pytest.approx(expected_density)
    assert_allclose(mean[2:], expected_mean)
    assert_allclose(root[2:] @ root[2:].T, cov[2:, 2:] - gain @ cov[:2, 2:])


@pytest.mark.parametrize("noise", [np.zeros((2, 2)), np.array([[1, 3], [3, 9.0]])])
@pytest.mark.parametrize("units", [1e-8, 1, 1e8])
def test_a_reading_that_repeats_another_to_rounding_has_no_density(noise, units):
    root = units * np.array([[0.1, 0.7], [0.3, 2.1]])
    factor = np.zeros((2, 2))
    square_root.factor_noise(noise, np.arange(2), factor)
    assert np.isnan(square_root.condition(np.zeros(2), root, 2, factor, np.empty((2, 2))))


def searched(energy, slope, curvature, starts):
    """The modes of one coordinate, their factors, and the points at which the energy was asked."""
    asked = []

    def energies(z, rows):
        asked.append(z[:, 0].copy())
        return energy(z[:, 0])

    modes, factors = newton.find_modes(
        energies, lambda z, _: (slope(z), curvature + 0 * z[..., None]), np.array(starts, float)[:, None]
    )
    return modes[:, 0], factors[:, 0, 0], asked


def test_a_quadratic_takes_one_newton_step_and_a_point_at_its_mode_takes_none():
    modes, factors, asked = searched(lambda z: 1.5 * (z - 4) ** 2, lambda z: 3 * (z - 4), 3, [3, -7, 20])
    assert_allclose(modes, 3)
    assert_allclose(factors, 2)
    assert [len(points) for points in asked] == [3, 2]


@pytest.mark.parametrize(("decrement", "moves"), [(0.9e-9, False), (1.1e-9, True)])
def test_a_search_ends_when_next_to_nothing_is_left_to_gain(decrement, moves):
    modes, _, _ = searched(np.zeros_like, np.zeros_like, 0, [decrement**0.5])
    assert modes[0] == (0 if moves else decrement**0.5)


def test_a_step_that_overshoots_is_halved_until_it_descends():
    # The cost is 8 z² / 2, and its curvature is given as 1.6: a full step is five times too long.
    _, _, asked = searched(lambda z: 3.5 * z**2, lambda z: 7 * z, 0.6, [1])
    assert_allclose(np.concatenate(asked[:4]), [1, -4, -1.5, -0.25])


@pytest.mark.parametrize("halvings", [0, 1, 3])
@pytest.mark.parametrize(("delivered", "is_taken"), [(1.1e-4, True), (0.9e-4, False)])
def test_a_step_must_deliver_a_ten_thousandth_of_the_descent_that_it_promises(halvings, delivered, is_taken):
    # From 0 the slope promises 9 over a full step of 3. Longer steps than the one on trial meet a wall.
    length = 3 / 2**halvings

    def energy(z):
        return np.where(z > length, np.inf, -3 * delivered * z - z**2 / 2)

    modes, _, _ = searched(energy, lambda z: np.where(z == 0, -3.0, -z), 0, [0])
    assert modes[0] == (length if is_taken else 0)


def test_a_point_that_cannot_descend_stays_while_the_others_go_on():
    def energy(z):
        return np.where((z > 0) & (z != 9), np.nan, 0.0)

    modes, _, asked = searched(energy, lambda z: np.where(z > 0, -18.0, 0.0), 1, [9, -8])
    assert_allclose(modes, [9, 0], atol=1e-4)
    assert 30 < sum(points[0] > 0 for points in asked) < 50


def test_a_search_in_which_no_point_can_descend_asks_for_no_more_slopes():
    slopes = []
    modes, _, _ = searched(lambda z: np.where(z == 5, 0, np.inf), lambda z: slopes.append(z) or 0 * z, 0, [5])
    assert (modes[0], len(slopes)) == (5, 1)


@pytest.mark.parametrize(("curvature", "shifted"), [(-0.5, 0.5), (-1.5, 0.5), (-3, 2), (-9, 8), (-20, 45)])
def test_an_indefinite_hessian_is_shifted_by_the_least_power_of_four_that_serves(curvature, shifted):
    _, factors, _ = searched(np.zeros_like, np.zeros_like, curvature, [0])
    assert factors[0] ** 2 == pytest.approx(shifted)


def test_a_hessian_that_is_not_a_number_ends_the_search_where_it_is():
    with np.errstate(all="ignore"):
        modes, _, _ = searched(np.zeros_like, np.zeros_like, np.nan, [2])
    assert modes[0] == 2


@pytest.mark.parametrize("points", [0, 1, 3, 4, 5, 8, 9, 40])
def test_sorted_points_find_their_particles_in_fours_and_singly(points, rng):
    for _ in range(10):
        masses = rng.random(6) ** 4 * [1, 0, 1, 1, 1, 0]
        places = np.sort(rng.random(points))
        ancestors = np.full(points, -1)
        resampling.invert_cdf(masses, 1 / masses.sum(), places, ancestors)
        assert_array_equal(ancestors, np.searchsorted(masses.cumsum() / masses.sum(), places))


def test_residual_resampling_keeps_whole_copies_and_draws_the_rest_by_what_is_left():
    ancestors = np.empty(8, np.int64)
    # Equal spacings put the two points at 1/3 and 2/3 of the remainders 0.5, 0.1, 0.6 and 0.8.
    resampling._residual(3 * np.array([2.5, 0.1, 1.6, 3.8]), 24.0, np.full(9, 0.5), ancestors)
    assert np.bincount(ancestors).tolist() == [2, 0, 2, 4]


def test_few_children_all_stay_and_those_without_weight_go(rng):
    chosen, kept = resampling.select_without_duplicates(np.array([0.2, 0, 0.5, 0.3]), 3, rng)
    assert dict(zip(chosen, kept, strict=True)) == {0: 0.2, 2: 0.5, 3: 0.3}


@pytest.mark.parametrize(
    ("count", "expected"), [(1, [1]), (2, [0.5, 0.5]), (3, [0.45, 0.3, 0.25]), (4, [0.45, 0.3, 0.125, 0.125])]
)
def test_heavy_children_keep_their_weights_and_light_ones_share_a_level_without_bias(count, expected, rng):
    masses = np.array([0.1, 0.45, 0.07, 0.3, 0.08])
    carried = np.zeros((150, 5))
    for row in carried:
        chosen, kept = resampling.select_without_duplicates(masses, count, rng)
        row[chosen] = kept
    assert_allclose(-np.sort(-carried)[:, :count], np.tile(expected, (150, 1)))
    assert_mean(carried, masses)


@pytest.mark.parametrize(("done", "is_due"), [(0, False), (1, True), (2, True)])
def test_resampling_at_every_step_waits_for_the_first(done, is_due):
    assert resampling.is_due(resampling.EVERY, 1.0, done, np.ones(2), 2.0, 2.0) == is_due


def test_the_named_policies_are_the_resamplers_defaults():
    assert resampling.Resampler(scheme="systematic", trigger="ess", threshold=None).policy == resampling.USUAL
    never = resampling.Resampler(scheme="none", trigger="every", threshold=None).policy
    assert not resampling.is_due(never.trigger, never.threshold, 1, np.array([1.0, 0]), 1.0, 1.0)


def test_a_category_is_drawn_by_its_share_of_its_column_and_never_without_one():
    probabilities = np.tile([[0.0], [2.0], [0.0], [6.0]], 4)
    chosen = resampling.draw_categories(probabilities, np.array([0, 0.24, 0.26, 0.999]))
    assert chosen.tolist() == [1, 1, 3, 3]


def test_equal_weights_have_no_variation_even_if_their_ess_is_rounded_up():
    assert weights.coefficient_of_variation(10 + 1e-14, 10) == 0


@pytest.mark.parametrize("centre", [-170, -100, 0, 50, 170])
def test_angles_are_unwrapped_about_their_weighted_circular_mean(centre):
    offsets = np.array([-175.0, -20, 20, 175])
    x = np.column_stack([(centre + offsets) % 360, 1000 * offsets])
    unwrapped = summaries._unwrapped(x, np.array([0.1, 0.4, 0.4, 0.1]), np.array([360.0, 0]))
    assert_allclose(unwrapped, [centre + offsets, 1000 * offsets])


def test_quantiles_are_sought_from_the_mean_sd_and_skewness(monkeypatch, rng):
    told = []
    monkeypatch.setattr(summaries, "fill_quantiles", lambda *given: told.extend(given[2:5]))
    values = rng.exponential(3, 20)
    summaries.describe(values[:, None], np.full(20, 0.3), np.array([0.5]))
    assert_allclose(told, [values.mean(), values.std(), stats.skew(values) * values.std()])


@pytest.mark.parametrize(("last", "is_finite"), [(2.0, True), (np.nan, False), (1e200, False)])
def test_a_summary_says_whether_it_is_finite(last, is_finite):
    outputs = (np.empty(1), np.empty(1), np.empty((1, 0)))
    with np.errstate(all="ignore"):
        assert summaries.summarise(np.array([[1, last]]), np.ones(2), 2.0, np.empty(0), *outputs) == is_finite


def counts_at(uniforms, sizes, chances, monkeypatch):
    def fill_uniform(lanes, out):
        out[:] = np.resize(uniforms, out.size)

    monkeypatch.setattr(draws, "fill_uniform", fill_uniform)
    out = np.empty(len(sizes))
    with np.errstate(all="ignore"):
        if chances is None:
            draws.fill_poisson(None, np.array(sizes, float), out)
        else:
            draws.fill_binomial(None, np.array(sizes, float), np.array(chances, float), out)
    return out


LEVELS = np.array([1e-9, 0.01, 0.3, 0.55, 0.9, 1 - 1e-9])


@pytest.mark.parametrize("mean", [0.0, 0.4, 7.5, 30.0])
def test_a_small_poisson_count_is_the_quantile_of_its_uniform(mean, monkeypatch):
    assert_array_equal(counts_at(LEVELS, [mean] * 6, None, monkeypatch), stats.poisson.ppf(LEVELS, mean))


@pytest.mark.parametrize(
    ("n", "p"), [(0, 0.3), (1, 0.4), (9, 0.5), (9.7, 0.2), (60, 0.45), (12, 0.8), (5, 1)]
)
def test_a_small_binomial_count_is_the_quantile_of_its_rarer_outcome(n, p, monkeypatch):
    rarer = stats.binom.ppf(LEVELS, int(n), min(p, 1 - p))
    assert_array_equal(counts_at(LEVELS, [n] * 6, [p] * 6, monkeypatch), n - rarer if p > 0.5 else rarer)


def test_counts_of_invalid_laws_are_nan_beside_valid_ones(monkeypatch):
    counts = counts_at(
        [0.5], [-0.5, 1.1e18, np.nan, 4, 4, 4, 4], [0, 0, 0, -0.1, 1.1, np.nan, 0.5], monkeypatch
    )
    assert_array_equal(counts, [np.nan] * 6 + [2])
    assert counts_at([0.5], [0.9e18], [0], monkeypatch) == 0


@pytest.mark.parametrize(("n", "p"), [(31.0, None), (4000.0, None), (70.0, 0.45), (900.0, 0.05)])
def test_points_are_transformed_and_squeezed_as_hormann_has_it(n, p, monkeypatch):
    u, v = (axis.ravel() for axis in np.meshgrid(np.linspace(0.003, 0.997, 16), np.linspace(0.4, 0.96, 15)))
    u = np.clip(u + np.resize([0, 0.006, -0.006], len(u)), 0.02, 0.98)
    batches = iter([u, v])

    def fill_uniform(lanes, out):
        out[:] = next(batches, np.nan)
        if np.isnan(out[0]):
            raise StopIteration(out.size)

    monkeypatch.setattr(draws, "fill_uniform", fill_uniform)
    monkeypatch.setattr(draws, "_binomial_accepts" if p else "_poisson_accepts", lambda *_: False)
    places = np.arange(len(u), dtype=float)
    counts = np.empty(len(u))
    with pytest.raises(StopIteration) as stop:
        draws._reject(None, np.full(len(u), n), np.full(len(u), p or 1.0), places, len(u), not p, counts)
    squeezed = ~np.isin(np.arange(len(u)), places[: stop.value.value])

    _, a, b, centre = draws._hat(n, p or 1.0, not p)
    edges = np.minimum(u, 1 - u)
    assert_array_equal(counts, np.floor((2 * a / edges + b) * (u - 0.5) + centre))
    assert_array_equal(
        squeezed, (edges >= 0.07) & (v <= (0.92 - 4.2 / b if p else 0.9277 - 3.6224 / (b - 2)))
    )


@pytest.mark.parametrize("shape", [0.3, 1.0, 1.5, 40.0])
@pytest.mark.parametrize("z", [-1.5, 0.8, 2.5])
def test_a_gamma_draw_is_accepted_by_the_ratio_of_its_density_to_the_normals(shape, z, monkeypatch):
    raised = shape + 1 if shape < 1 else shape
    d = raised - 1 / 3

    def cube(z):
        return d * (1 + z / (3 * d**0.5)) ** 3

    def ratio(z):
        return stats.gamma.pdf(cube(z), raised) * cube(z) ** (2 / 3) / stats.norm.pdf(z)

    chance = ratio(z) / ratio(0)
    normals = iter([[z, z, -30], 0.0])
    uniforms = iter([[chance * (1 - 1e-6), chance * (1 + 1e-6), 0.5], 0.5, 0.25])
    monkeypatch.setattr(draws, "fill_normal", lambda _, out: np.copyto(out, next(normals)))
    monkeypatch.setattr(draws, "fill_uniform", lambda _, out: np.copyto(out, next(uniforms)))
    out = np.empty(3)
    with np.errstate(all="ignore"):
        draws.fill_gamma(None, np.full(3, shape), out)
    assert_allclose(out, np.array([cube(z), d, d]) * (0.25 ** (1 / shape) if shape < 1 else 1))
