from dataclasses import dataclass
from functools import cache
from math import inf, nan

import mpmath
import numpy as np
import pandas as pd
import pytest
from mpmath import log, loggamma, mpf
from scipy import stats

import pis
from pis import densities
from pis.machine.jit import inlined


def _normal(x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - log(scale) - log(2 * mpmath.pi) / 2


def _student_t(x, df, loc, scale):
    constant = loggamma((df + 1) / 2) - loggamma(df / 2) - log(df * mpmath.pi) / 2 - log(scale)
    return constant - (df + 1) / 2 * log(1 + ((x - loc) / scale) ** 2 / df)


def _negative_binomial(k, n, p, q):
    return loggamma(k + n) - loggamma(n) - loggamma(k + 1) + n * log(p) + k * log(q)


def _multinomial(counts, pvals):
    terms = (k * log(p / sum(pvals)) - loggamma(k + 1) for k, p in zip(counts, pvals, strict=True))
    return loggamma(sum(counts) + 1) + sum(terms)


EXACT = {
    "normal": _normal,
    "lognormal": lambda x, mean, sigma: _normal(log(x), mean, sigma) - log(x),
    "uniform": lambda x, low, high: -log(high - low),
    "exponential": lambda x, scale: -x / scale - log(scale),
    "gamma": lambda x, a, scale: (a - 1) * log(x) - x / scale - a * log(scale) - loggamma(a),
    "beta": lambda x, a, b: (
        (a - 1) * log(x) + (b - 1) * log(1 - x) + loggamma(a + b) - loggamma(a) - loggamma(b)
    ),
    "student_t": _student_t,
    "poisson": lambda k, lam: k * log(lam) - lam - loggamma(k + 1),
    "binomial": lambda k, n, p: _multinomial((k, n - k), (p, 1 - p)),
    "negative_binomial": lambda k, n, p: _negative_binomial(k, n, p, 1 - p),
    "negative_binomial_mean": lambda k, n, m: _negative_binomial(k, n, n / (n + m), m / (n + m)),
    "multinomial": lambda *row: _multinomial(row[:3], row[3:]),
}


def _arguments(name, size):
    """Ordinary, large and extreme parameters. Most values lie near the mean, where large terms cancel."""
    rng = np.random.default_rng(0)
    decades = rng.choice([2, 8, 20, 40, 300], size)

    def positive():
        return 10 ** (decades * rng.uniform(-1, 1, size))

    def inside_unit(x):
        return np.clip(x, 1e-300, 1 - 2**-53)

    def near(mean, sd):
        close = np.abs(mean + sd * rng.normal(size=size))
        loose = mean * np.exp(0.2 * rng.normal(size=size))
        x = np.choose(rng.choice(3, size, p=[0.5, 0.25, 0.25]), [close, loose, positive()])
        return np.clip(np.nan_to_num(x), 1e-300, 1e300)

    a, b, c = positive(), positive(), positive()
    p = inside_unit(1 / (1 + c))
    n = np.floor(np.maximum(a, 1 / a))
    sigma = np.maximum(b, 1e-3)  # below this, one rounding of log x is more than the tolerance
    mean = a * (1 - p) / p
    share = a / (a + b)
    total = np.minimum(n, 1e18)
    pvals = [p / 4, 3 * p / 4, inside_unit(1 - p)]
    return {
        "normal": (near(a, b), a, b),
        "lognormal": (near(a, a * sigma), np.log(a), sigma),
        "uniform": (a * p, -b, a),
        "exponential": (near(a, a), a),
        "gamma": (near(a * b, a**0.5 * b), a, b),
        "beta": (inside_unit(near(share, np.sqrt(share * (1 - share) / (a + b + 1)))), a, b),
        "student_t": (near(a, b), c, a, b),
        "poisson": (np.floor(near(a, a**0.5)), a),
        "binomial": (np.minimum(np.floor(near(n * p, np.sqrt(n * p * (1 - p)))), n), n, p),
        "negative_binomial": (np.floor(near(mean, np.sqrt(mean / p))), a, p),
        "negative_binomial_mean": (np.floor(near(b, np.sqrt(b + b * b / a))), a, b),
        "multinomial": (*(np.floor(near(total * q, np.sqrt(total * q))) for q in pvals), *pvals),
    }[name]


@cache
def _sweep(name, size):
    with np.errstate(all="ignore"):
        rows = np.column_stack(_arguments(name, size))
    with mpmath.workdps(650):
        return rows, np.array([float(EXACT[name](*map(mpf, row))) for row in rows])


def _plain(name, rows):
    if name == "multinomial":
        return densities.multinomial(rows.T[:3], rows.T[3:])
    return getattr(densities, name)(*rows.T)


def _compiled(name, rows):
    items = [f"rows[i, {k}]" for k in range(rows.shape[1])]
    if name == "multinomial":
        items = [f"({', '.join(part)})" for part in (items[:3], items[3:])]
    scope = {"density": getattr(densities, name)}
    exec(f"def fill(rows, out):\n for i in range(out.size): out[i] = density({', '.join(items)})", scope)
    out = np.empty(len(rows))
    inlined(scope["fill"])(rows, out)
    return out


def test_the_sweep_covers_every_density():
    assert sorted(EXACT) == densities.__all__


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize(
    ("path", "size"),
    [
        (_plain, 100),
        pytest.param(_plain, 1000, marks=pytest.mark.slow),
        pytest.param(_compiled, 1000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_densities_agree_with_mpmath(name, path, size):
    rows, exact = _sweep(name, size)
    np.testing.assert_allclose(path(name, rows), exact, rtol=1e-9, atol=1e-9, equal_nan=False)


EDGES = {
    "normal": {nan: [(1, 0, 0), (1, 0, -1)], -inf: [(inf, 0, 1), (1, 0, inf)]},
    "lognormal": {nan: [(1, 0, 0), (-1, 0, -1)], -inf: [(0, 0, 1), (-1, 0, 1), (inf, 0, 1)]},
    "uniform": {nan: [(1, 2, 0)], -inf: [(3, 0, 1), (1, 0, inf), (1, 0, 0)], 0: [(0, 0, 1), (1, 0, 1)]},
    "exponential": {nan: [(1, 0), (-1, -1)], -inf: [(-1, 1), (inf, 1), (1, inf)], 0: [(0, 1)]},
    "gamma": {
        nan: [(1, -0.5, 1), (1, 1, 0), (-1, 1, -1), (1, inf, 1)],
        -inf: [(-1, 1, 1), (0, 2, 1), (1, 0, 1), (inf, 2, 1), (1, 2, inf)],
        0: [(0, 1, 1)],
        inf: [(0, 0.5, 1)],
    },
    "beta": {
        nan: [(0.5, 0, 1), (0.5, 1, -0.5), (0.5, inf, 1)],
        -inf: [(-1, 1, 1), (2, 1, 1), (0, 2, 1), (1, 1, 2)],
        np.log(3): [(0, 1, 3), (1, 3, 1)],
        inf: [(0, 0.5, 1), (1, 1, 0.5)],
    },
    "student_t": {
        nan: [(1, 0, 0, 1), (1, -3, 0, 1), (1, 3, 0, -1), (1, 3, 0, 0)],
        -inf: [(inf, 3, 0, 1), (1, 3, 0, inf)],
        stats.norm.logpdf(1): [(1, inf, 0, 1), (1, 1e16, 0, 1)],
    },
    "poisson": {nan: [(0, -1)], -inf: [(1, 0), (-1, 1), (0.5, 1), (inf, 1), (1, inf)], 0: [(0, 0)]},
    "binomial": {
        nan: [(5, 5, 1.2), (0, 5, -0.2), (1, 2.5, 0.5), (1, inf, 0.5)],
        -inf: [(1, 5, 0), (4, 5, 1), (6, 5, 0.5), (1, 0, 0.5), (0, -1, 0.5), (0.5, 5, 0.5)],
        0: [(0, 5, 0), (5, 5, 1), (0, 0, 0.3), (0, 0, 0), (0, 0, 1)],
        stats.poisson.logpmf(3, 1): [(3, 1e15, 1e-15)],
    },
    "negative_binomial": {
        nan: [(0, 2, 1.2), (0, 2, -0.2), (1, -0.5, 0.5), (1, inf, 1)],
        -inf: [(1, 2, 1), (0, 2, 0), (3, 2, 0), (1, 0, 0.5), (-1, 2, 0.5), (0.5, 2, 0.5)],
        0: [(0, 2, 1), (0, 0, 0.5)],
        stats.poisson.logpmf(3, 3): [(3, 3 * 2.0**e, 1 - 2.0**-e) for e in (43, 50, 53)],
    },
    "negative_binomial_mean": {
        nan: [(0, 2, -1), (1, -0.5, 1)],
        -inf: [(1, 2, 0), (1, inf, 0), (1, 2, inf), (1, 0, 2), (0.5, 2, 1)],
        0: [(0, 2, 0), (0, inf, 0), (0, 0, 0)],
        stats.poisson.logpmf(3, 3): [(3, n, 3) for n in (1e13, 1e15, 3.6e16, 1e300, inf)],
    },
    "multinomial": {
        nan: [(1, 1, 1, 0.5, 0.5, 0.5), (1, 1, 1, 0.2, 0.2, 0.2), (1, 1, 0, 0.6, 0.6, -0.2)],
        -inf: [(1, 1, 1, 0.5, 0.5, 0), (-5, 1, 1, 0.2, 0.3, 0.5), (0.5, 0.5, 1, 0.2, 0.3, 0.5)],
        0: [(0, 0, 0, 0.2, 0.3, 0.5), (0, 4, 0, 0, 1, 0)],
    },
}


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("path", [_plain, pytest.param(_compiled, marks=pytest.mark.slow)])
def test_edges_and_invalid_parameters(name, path):
    cases = [(row, right) for right, rows in EDGES[name].items() for row in rows]
    cases += [((*row[:k], nan, *row[k + 1 :]), nan) for row, _ in cases for k in range(len(row))]
    rows, right = zip(*cases, strict=True)
    np.testing.assert_allclose(path(name, np.array(rows, float)), right, rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("holder", [np.array, pd.Series, np.ndarray.tolist])
def test_any_dtype_is_worked_in_float64(dtype, holder):
    small, large = np.array([0, 100], dtype), np.array([200, 255], dtype)
    for name, arguments in {
        "normal": (small, large, large),
        "student_t": (small, large, large, large),
        "poisson": (large, large),
        "negative_binomial_mean": (large, large, large),
    }.items():
        exact = [float(EXACT[name](*map(mpf, row))) for row in np.array(arguments, float).T]
        np.testing.assert_allclose(getattr(densities, name)(*map(holder, arguments)), exact, rtol=1e-10)


def test_arguments_broadcast_and_may_be_named():
    k, lam = np.arange(6)[::2, None], np.array([0.5, 250])
    np.testing.assert_allclose(densities.poisson(k, lam=lam), stats.poisson.logpmf(k, lam))
    assert isinstance(densities.poisson(3, 2), float)
    assert densities.poisson(10**30, 10**30) == pytest.approx(-0.5 * np.log(2e30 * np.pi))
    assert densities.poisson([], []).shape == (0,)
    with pytest.raises(ValueError, match="each category"):
        densities.multinomial((1, 2), (0.2, 0.3, 0.5))


@dataclass
class Counts:
    rate: float = 5.0
    k: float = 10.0
    compiled: bool = True

    variables, columns = ("x",), ("y",)

    def start(self):
        return (0.0,)

    def step(self, x, rng):
        return (rng.normal(),)

    def score(self, y):
        return densities.negative_binomial(y, self.k, self.k / (self.k + self.rate))


@pytest.mark.slow
def test_learning_a_dispersion_that_the_counts_lack():
    y = np.random.default_rng(2).poisson(6, 60)
    model = {"name": Counts(), "priors": {"rate": ["half_normal", 10], "k": ["lognormal", 0, 10]}}
    result = pis.run(model, "learn", data=y, seed=1, plots=False, workers=1)
    by_quadrature = -141.09
    assert result.summary.value["log_evidence"] == pytest.approx(by_quadrature, abs=0.1)
