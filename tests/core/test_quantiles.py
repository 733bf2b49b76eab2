import numba
import numpy as np
import pytest

from pis.core.quantiles.probes import by_probes
from pis.core.summaries import describe, describe_once
from pis.machine.packs import load, store

SHAPES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
    "heavy": lambda rng, n: rng.standard_cauchy(n),
    "two modes": lambda rng, n: rng.standard_normal(n) + 40 * (rng.random(n) < 0.06),
    "counts": lambda rng, n: rng.poisson(rng.choice([0.1, 3, 500]), n) * rng.choice([-1.0, 1.0]),
    "few floats apart": lambda rng, n: 1e9 + 1e-6 * rng.standard_normal(n),
    "tiny": lambda rng, n: 1e-170 * rng.standard_normal(n),
    "sorted": lambda rng, n: np.sort(rng.standard_normal(n)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_quantiles_are_exactly_numpys(shape):
    """Weights are whole numbers, so that sums are exact and a level can fall on a boundary."""
    rng = np.random.default_rng(0)
    for count in [*range(1, 20), 100, 500, 511, 512, 513, 520, 1024, 1031, 4000, 30_000] * 4:
        x = SHAPES[shape](rng, count)
        weights = [
            np.ones(count),
            np.floor(rng.lognormal(3, 2, count)),
            1e4 // (1 + 30 * ((x - x[0]) / (x.std() + 1e-300)).clip(-9, 9) ** 4),
        ][rng.integers(3)]
        weights[0] += not weights.any()
        levels = rng.choice([1 / 1024, 1 / 16, 0.25, 0.5, 15 / 16, 1023 / 1024], rng.integers(1, 7))
        expected = np.quantile(x, levels, weights=weights, method="inverted_cdf")
        np.testing.assert_array_equal(describe(x[:, None], weights, levels)[2][0], expected)


@pytest.mark.parametrize("count", [500, 10_000])
def test_probes_find_the_quantiles_of_a_smooth_cloud_without_the_histogram(count):
    rng = np.random.default_rng(1)
    for _ in range(20):
        x, weights = rng.gamma(20, 1, count), rng.exponential(1, count)
        found = by_probes(x, weights, 20.0, 20**0.5, 2.0, weights.sum(), 0.05, 0.95)
        assert list(found) == list(np.quantile(x, [0.05, 0.95], weights=weights, method="inverted_cdf"))


def test_a_pack_stops_at_the_end():
    @numba.njit
    def moved(line, end, out):
        store(out, 0, 8, load(line, 2, end) + 1.0)
        store(line, 2, end, -1.0 * load(line, 2, end))

    for end in 2, 5, 10, 12:
        line, out, reach = np.arange(12.0), np.empty(8), min(end, 10)
        moved(line, end, out)
        assert list(out) == [*range(3, reach + 1), *[1] * (10 - reach)]
        assert list(line) == [-k if 2 <= k < reach else k for k in range(12)]


def test_describing_once_by_sorting_agrees_with_the_kernels():
    rng = np.random.default_rng(0)
    levels = np.array([0.001, 0.05, 0.5, 0.95])
    periods = np.array([0.0, 0.0, 3.0])
    for count in 1, 2, 7, 2000:
        x = rng.standard_normal((count, 3))
        x[:, 1] = np.round(x[:, 1])  # ties
        some_zero = rng.random(count) * (np.arange(count) % 3 < 2)
        for weights in np.ones(count), some_zero:
            pairs = zip(
                describe_once(x, weights, levels, periods), describe(x, weights, levels, periods), strict=True
            )
            for by_sorting, by_kernels in pairs:
                np.testing.assert_allclose(by_sorting, by_kernels, rtol=1e-10, atol=1e-14)
    assert np.isnan(describe_once(np.array([[1.0], [np.inf]]), np.ones(2), levels)[2]).all()
