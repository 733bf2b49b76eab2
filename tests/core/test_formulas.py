"""The small formulas of the core, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import stats

from pis import densities
from pis.core import differences, draws, linalg, matrices, resampling, sobol, summaries, unscented
from pis.core.errors import PisError
from pis.core.random import LANES, fill_seeded, fill_uniform
from pis.machine.jit import interpreted

POINTS = np.array([-2, 0, 0.25, 0.5, 1, 7, 8, 1000, np.nan])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("name", "parameters", "exact"),
    [
        ("lognormal", (0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3)).logpdf),
        *(("beta", each, stats.beta(*each).logpdf) for each in [(2.5, 4), (1, 3), (0.5, 1), (0.7, 0.4)]),
        *(("gamma", (shape, 0.5), stats.gamma(shape, scale=0.5).logpdf) for shape in (0.5, 1, 1.5, 15)),
        ("exponential", (0.5,), stats.expon(scale=0.5).logpdf),
        ("uniform", (0.25, 7), stats.uniform(0.25, 6.75).logpdf),
        ("student_t", (0.5, 1, 0.5), stats.t(0.5, 1, 0.5).logpdf),
        ("student_t", (np.inf, 1, 0.5), stats.norm(1, 0.5).logpdf),
        ("poisson", (7.5,), stats.poisson(7.5).logpmf),
        ("binomial", (7, 0.0), stats.binom(7, 0).logpmf),
        ("negative_binomial", (3, 1.0), stats.nbinom(3, 1).logpmf),
        ("negative_binomial", (0, 0.5), stats.poisson(0).logpmf),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_densities_inside_outside_and_at_the_edges(name, parameters, exact):
    np.testing.assert_allclose(getattr(densities, name)(POINTS, *parameters), exact(POINTS), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "invalid"),
    [
        ("lognormal", [(0, 0), (np.nan, 1)]),
        ("uniform", [(3, 2)]),
        ("exponential", [(0,), (-1,)]),
        ("gamma", [(-1, 1), (1, 0), (np.inf, 1)]),
        ("beta", [(0, 1), (1, 0), (np.inf, 1)]),
        ("student_t", [(0, 0, 1), (1, 0, 0)]),
        ("poisson", [(-0.5,)]),
        ("binomial", [(2.5, 0.5), (2, -0.5), (2, 1.5)]),
        ("negative_binomial", [(-1, 0.5), (np.inf, 0.5), (1, -0.5), (1, 1.5)]),
    ],
)
def test_an_invalid_parameter_gives_nan_even_outside_the_support(name, invalid):
    for parameters in invalid:
        assert np.isnan(getattr(densities, name)(np.array([-1.0, 1]), *parameters)).all()


@pytest.mark.parametrize(("n", "p"), [(31.0, None), (4000.0, None), (70.0, 0.45), (900.0, 0.05)])
def test_hormanns_rejection_accepts_each_count_by_its_mass(n, p):
    """Draws could not show an error of a thousandth. The hat must also cover the mass, and the squeeze lie below it."""
    law = stats.binom(n, p) if p else stats.poisson(n)
    sd, a, b, centre = interpreted(draws._hat)(n, p or 1.0, not p)
    assert sd == pytest.approx(law.std())
    u = np.linspace(-0.49, 0.49, 197)
    edges = 0.5 - np.abs(u)
    counts = np.floor((2 * a / edges + b) * u + centre)
    scale = (
        1 / (law.pmf(np.floor((n + 1) * p)) * (2.83 + 5.1 / b) * sd)
        if p
        else 1 / (1.1239 + 1.1328 / (b - 3.4))
    )
    chances = law.pmf(counts) * (a / edges**2 + b) * scale
    squeeze = 0.92 - 4.2 / b if p else 0.9277 - 3.6224 / (b - 2)
    assert chances.max() <= 1 and chances[edges >= 0.07].min() > squeeze
    accepts = interpreted(draws._binomial_accepts if p else draws._poisson_accepts)
    for k, edge, chance in zip(counts[20:-20], edges[20:-20], chances[20:-20], strict=True):
        verdicts = [accepts(k, *([n, p] if p else [n]), edge, chance * (1 + by)) for by in (-1e-6, 1e-6)]
        assert verdicts == [True, False]


def test_seeds_are_spread_over_the_lanes_by_splitmix64():
    def mixed(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    assert mixed(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the published first output from a seed of zero
    words = [mixed((seed + k * 0x9E3779B97F4A7C15) % 2**64) for seed in (1, 2, 3, 4) for k in range(LANES)]
    found, expected = np.empty((2, 3 * LANES))
    fill_seeded(np.array([1, 2, 3, 4], np.uint64), False, found)
    fill_uniform(np.array(words, np.uint64), expected)
    assert (found == expected).all()


def test_differences_give_derivatives_even_of_large_values_and_of_angles():
    x = np.array([[0.3, -1.2], [2.0, 0.5]])
    gradient, hessian = differences.gradient_and_hessian(lambda x: np.exp(x[:, 0] * x[:, 1]), x)
    heights = np.exp(x.prod(axis=1))
    np.testing.assert_allclose(gradient, heights[:, None] * x[:, ::-1], rtol=1e-9)
    np.testing.assert_allclose(hessian[:, 0, 1], heights * (1 + x.prod(axis=1)), rtol=1e-5)
    assert differences.jacobian(np.square, np.array([[-1e12]])) == pytest.approx(-2e12, rel=1e-8)
    assert differences.jacobian(lambda x: 3 * x % 1, np.zeros((1, 1)), periods=np.ones(1)) == pytest.approx(3)
    assert differences.jacobian(lambda x: np.ones((2, 3)), np.zeros((2, 0))).shape == (2, 3, 0)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_sigma_points_have_a_normals_moments(size):
    points, weights = unscented.sigma_points(size)
    np.testing.assert_allclose(
        [weights @ points**power for power in (0, 1, 2, 4)],
        np.outer([1, 0, 1, max(3, size)], np.ones(size)),
        atol=1e-12,
    )
    values = 2 + 3 * points[:, 0] + points[:, 0] ** 2
    mean, slope, *rest = unscented.sigma_maps(size)[1] @ values
    assert (mean, slope, np.sum(np.square(rest))) == pytest.approx((3, 3, max(3, size) - 1))


def test_sobol_points_fill_every_stratum_and_move_with_the_seed(rng):
    first, second = (sobol.sobol_uniforms(16, 3, rng) for _ in range(2))
    assert (np.sort(np.floor(16 * first)) == np.arange(16)).all() and not (first == second).any()
    assert (
        np.sort(np.floor(8 * stats.norm.cdf(sobol.standard_normals(8, 2, rng, True).T))) == np.arange(8)
    ).all()
    assert sobol.sobol_uniforms(17, 1, rng).shape == (1, 17)


@pytest.mark.parametrize(
    ("density", "places"),
    [
        ([4, 1, 4], [1]),
        ([4, 1, 3], []),
        ([3, 1, 4], []),
        ([1, 9, 2, 1, 2, 9, 4, 5, 1, 7, 0], [3, 8]),
        ([9, 2, 3, 1, 4], [3]),
    ],
)
def test_a_valley_lies_between_peaks_that_are_both_high_enough(density, places):
    assert summaries.valleys(np.array(density), 3.0) == places


def test_summaries_by_sorting_and_of_mixtures(rng):
    x, weights, levels = rng.standard_normal((99, 2)), rng.random(99), np.array([0.05, 0.6])
    mean, variance, quantiles = summaries.describe_once(x, weights, levels)
    np.testing.assert_allclose(
        [mean, variance], [np.average(x, 0, weights), np.diag(np.cov(x.T, aweights=weights, bias=True))]
    )
    assert (np.quantile(x, levels, 0, weights=weights, method="inverted_cdf") == quantiles.T).all()
    means, sds, shares = np.array([[0.0, 3], [1, 2], [0.3, 0.7]])
    mixed = summaries.mixed_quantiles(
        summaries.normal_quantiles(means, sds, levels), sds, levels, shares[:, None], 40
    )
    np.testing.assert_allclose(stats.norm.cdf(mixed[:, None], means, sds) @ shares, levels)
    assert summaries.rms(np.array([1, np.nan, 7])) == 5
    assert summaries.near(np.array([9.0, 9, 9]), np.array([2, 2, np.nan]), np.array([4, 0, 4])).tolist() == [
        1,
        9,
        9,
    ]
    np.testing.assert_allclose(summaries.MARGINAL_LEVELS + summaries.MARGINAL_LEVELS[::-1], 1)


@pytest.mark.parametrize("cov", [[[0.3]], [[4, 1.2], [1.2, 1]], [[1, 2], [2, 4]], [[0, 0], [0, 0.5]]])
def test_roots_and_normal_densities(cov, rng):
    cov = np.array(cov, float)
    lower = linalg.lower_root(cov)
    np.testing.assert_allclose(lower @ lower.T, cov, atol=1e-12)
    assert lower.shape == cov.shape and linalg.root(cov).shape[1] == np.linalg.matrix_rank(cov)
    if np.linalg.det(cov) > 0.01:
        x = rng.standard_normal((3, len(cov)))
        np.testing.assert_allclose(linalg.log_normal(x, cov), stats.multivariate_normal(cov=cov).logpdf(x))


@pytest.mark.parametrize(
    ("reader", "value"),
    [
        (matrices.as_vector, [1, 2, 3]),
        (matrices.as_vector, [[1], [2, 3]]),
        (matrices.as_square, np.ones((2, 3))),
        (matrices.as_square, np.ones((1, 1, 2, 2))),
        (matrices.as_rows, [1, 2, 3]),
        (matrices.as_rows, np.ones((1, 1, 2, 2))),
        (matrices.as_covariance, [[1e-6, 1e-12], [0, 1e-6]]),
        (matrices.as_covariance, [1, -1e-20]),
        (matrices.check_steps, np.ones((1, 2, 2))),
    ],
)
def test_a_matrix_of_the_wrong_shape_or_kind_is_refused(reader, value):
    with pytest.raises(PisError, match=r"^Q "):
        reader(value, 2, "Q")


def test_a_covariance_may_be_a_list_of_steps_and_is_definite_only_on_demand():
    assert matrices.check_steps(matrices.as_covariance([np.eye(2)] * 3, 2, "Q", True), 2, "Q").shape == (
        2,
        2,
        2,
    )
    assert matrices.as_covariance([4, 0], 2, "Q").tolist() == [[4, 0], [0, 0]]
    assert matrices.as_rows(3, 2, "C").tolist() == [[3, 0], [0, 3]]
    with pytest.raises(PisError, match="singular"):
        matrices.as_covariance([4, 0], 2, "Q", definite=True)


@pytest.mark.parametrize(
    ("trigger", "usual", "allowed", "refused"),
    [
        ("ess", 0.5, [1], [1.1]),
        ("entropy", 0.5, [1], [1.1]),
        ("cv", 1, [9], []),
        ("every", 1, [1, 3], [0, 1.5]),
    ],
)
def test_each_trigger_has_its_default_and_its_range(trigger, usual, allowed, refused):
    def policy(threshold):
        return resampling.Resampler(scheme="residual", trigger=trigger, threshold=threshold).policy

    assert [policy(threshold).threshold for threshold in (None, *allowed)] == [usual, *allowed]
    for threshold in refused:
        with pytest.raises(PisError):
            policy(threshold)


def test_stratified_and_systematic_points_lie_where_their_draws_say(rng):
    weights, uniforms = rng.random(50), rng.random(38)
    for scheme, offsets in ((resampling.STRATIFIED, uniforms[:-1]), (resampling.SYSTEMATIC, uniforms[0])):
        ancestors = np.empty(37, np.int64)
        resampling.choose_ancestors(scheme, weights, weights.sum(), uniforms.copy(), ancestors)
        assert (
            ancestors == np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(37) + offsets) / 37)
        ).all()
