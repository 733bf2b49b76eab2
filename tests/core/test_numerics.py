import numba
import numpy as np
import pytest
from scipy import special, stats

from pis.core.errors import NumericalError, PisError
from pis.core.linalg import root
from pis.core.matrices import as_covariance
from pis.core.newton import find_modes
from pis.core.random import LANES, Purpose, fill_normal, fill_uniform, seed_lanes, stream
from pis.core.summaries import describe
from pis.core.weights import coefficient_of_variation, entropy, normalise
from pis.machine import vector_math
from tests.helpers import assert_mean


@numba.njit
def _elementary(x):
    out = np.empty((5, x.size))
    for i in range(x.size):
        out[0, i], out[1, i] = vector_math.exp(x[i]), vector_math.log(abs(x[i]))
        out[2, i], out[3, i] = vector_math.cos_sin(x[i])
        out[4, i] = vector_math.half_mass(x[i])
    return out


def test_elementary_functions_match_numpy():
    x = np.random.default_rng(0).normal(size=20_000) * np.repeat([1e-200, 1e-3, 1, 150], 5000)
    exp, log, cos, sin, mass = _elementary(x)
    np.testing.assert_allclose(mass, special.ndtr(x) - 0.5, atol=1e-13, rtol=0)
    np.testing.assert_allclose(exp, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(log, np.log(abs(x)), rtol=1e-15)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(2j * np.pi * (x - np.round(x))), atol=1e-15, rtol=0)
    edges = _elementary(np.array([-np.inf, -800, 800, np.inf, np.nan]))[0]
    np.testing.assert_array_equal(edges, [0, 0, np.inf, np.inf, np.nan])


def test_each_lane_is_numpys_sfc64():
    lanes = seed_lanes(stream(0, 0, Purpose.SAMPLER))
    reference = np.random.SFC64()
    reference.state = reference.state | {"state": {"state": lanes[5::LANES].copy()}}
    out = np.empty(100 * LANES)
    fill_uniform(lanes, out)
    np.testing.assert_allclose(out[5::LANES], np.random.Generator(reference).random(100), atol=2**-52, rtol=0)


@pytest.mark.parametrize("size", [1, 2, 7, 130])
def test_normals_are_normal_and_independent_at_every_size(size):
    lanes, draws = seed_lanes(stream(1, 0, Purpose.SAMPLER)), np.empty((20_000, size))
    for row in draws:
        fill_normal(lanes, row)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    assert np.abs(draws.T @ draws / len(draws) - np.eye(size)).max() < 5 * np.sqrt(2 / len(draws))
    assert_mean(draws[:, -1] ** 4, 3.0)


def test_streams_differ_by_seed_replication_and_purpose():
    keys = [(seed, number, purpose) for seed in (0, 1) for number in (0, 1) for purpose in Purpose]
    assert len({stream(*key).random() for key in keys}) == len(keys)
    assert stream(0, 3, Purpose.DATA).random() == stream(0, 3, Purpose.DATA).random()


@pytest.mark.parametrize("offset", [0.0, -1e5, 1e5])
def test_weights_and_their_measures(offset):
    log_weights = np.append(3 * np.random.default_rng(0).normal(size=99), -np.inf) + offset
    weights, log_mean, ess = normalise(log_weights)
    expected = special.softmax(log_weights)
    np.testing.assert_allclose(weights, expected, rtol=1e-9)
    assert log_mean == pytest.approx(special.logsumexp(log_weights) - np.log(100))
    assert ess == pytest.approx(1 / np.sum(expected**2))
    assert coefficient_of_variation(ess, 100) == pytest.approx(stats.variation(expected))
    assert entropy(3 * weights, 3.0) == pytest.approx(stats.entropy(expected, base=2))


@pytest.mark.parametrize(
    ("log_weights", "words"),
    [([0, np.nan], "NaN"), ([0, -np.nan], "NaN"), ([0, np.inf], "NaN"), ([-np.inf] * 2, "zero weight")],
)
def test_bad_weights_are_never_silently_zero(log_weights, words):
    with pytest.raises(NumericalError, match=words):
        normalise(np.array(log_weights))


@pytest.mark.parametrize("seed", range(30))
def test_summaries_match_numpy(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 2, 10, 3000])
    x = np.column_stack([rng.standard_cauchy(count), rng.integers(3, size=count), 1e8 + rng.random(count)])
    weights, levels = rng.dirichlet(np.full(count, rng.choice([0.01, 1]))), np.array([0.001, 0.05, 0.5, 0.95])
    mean, variance, quantiles = describe(x, weights, levels)
    np.testing.assert_allclose(mean, weights @ x)
    np.testing.assert_allclose(variance, weights @ (x - mean) ** 2, atol=1e-12)
    np.testing.assert_array_equal(
        quantiles.T, np.quantile(x, levels, axis=0, weights=weights, method="inverted_cdf")
    )


def test_means_on_a_circle():
    mean, variance, _ = describe(np.array([[0.99], [0.03]]), np.array([0.5, 0.5]), np.empty(0), np.ones(1))
    assert (mean[0], variance[0]) == pytest.approx((0.01, 0.02**2))


def test_covariances_may_be_singular_or_badly_scaled_but_not_indefinite():
    singular = as_covariance([[1e10, 1.0], [1.0, 1e-10]], 2, "Q")
    assert root(singular).shape == (2, 1)
    np.testing.assert_allclose(root(singular) @ root(singular).T, singular)
    with pytest.raises(PisError, match="not positive semi-definite"):
        as_covariance([[1e10, 2.0], [2.0, 1e-10]], 2, "Q")


def test_mode_search_descends_from_where_the_hessian_is_indefinite():
    tilts = np.random.default_rng(0).normal(size=(200, 2))
    visited = {row: [] for row in range(200)}

    def energy(z, rows):
        return (20 * np.cos(3 * z) + tilts[rows] * z).sum(axis=1)

    def derivatives(z, rows):
        for row, cost in zip(rows, energy(z, rows) + 0.5 * (z**2).sum(axis=1), strict=True):
            visited[row].append(cost)
        return tilts[rows] - 60 * np.sin(3 * z), -180 * np.cos(3 * z)[:, :, None] * np.eye(2)

    modes, factors = find_modes(energy, derivatives, np.zeros((200, 2)))
    assert all((np.diff(costs) < 0).all() for costs in visited.values())
    gradient, hessian = derivatives(modes, np.arange(200))
    assert np.abs(gradient + modes).max() < 1e-3
    np.testing.assert_allclose(factors @ factors.transpose(0, 2, 1), hessian + np.eye(2), atol=1e-9)
