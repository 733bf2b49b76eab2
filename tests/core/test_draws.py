"""Each draw against its exact law, and each density against SciPy's."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

from pis import densities
from pis.machine import vector_math
from pis.own.generator import FastGenerator

_DRAWS = 400_000
_TAILS = [1e-4, 1e-3, 0.01]
_LAWS = [
    ("normal", (2.0, 3.0), stats.norm(2, 3)),
    ("uniform", (-1.0, 4.0), stats.uniform(-1, 5)),
    ("exponential", (2.5,), stats.expon(scale=2.5)),
    *(("gamma", (shape, 2.0), stats.gamma(shape, scale=2)) for shape in (0.02, 0.7, 1.0, 3.5, 1e12)),
    *(("standard_t", (df,), stats.t(df)) for df in (0.5, 4.0, 1e6)),
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (1e-3, 0.8, 29.9, 30.1, 500.0, 1e10)),
    *(
        ("binomial", each, stats.binom(*each))
        for each in [
            (1, 0.5),
            (7, 0.9),
            (60, 0.5),
            (61, 0.5),
            (400, 0.9),
            (10**12, 1e-12),
            (10**12, 4e-11),
            (3_000_000, 0.3),
            (10**13, 0.5),
        ]
    ),
    *(("negative_binomial", each, stats.nbinom(*each)) for each in [(0.3, 0.01), (10.0, 0.6), (1e4, 0.1)]),
]


def _rng(seed=0):
    return FastGenerator(np.random.SFC64(seed))


def _assert_law(draws, law):
    edges = np.unique(law.ppf([*_TAILS, *np.linspace(0.02, 0.98, 49), *(1 - np.array(_TAILS))]))
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(draws)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "parameters", "law"), _LAWS, ids=lambda value: str(value)[:24] * (not hasattr(value, "cdf"))
)
def test_draws_follow_their_laws(name, parameters, law):
    draws, theirs = (
        getattr(rng, name)(*parameters, size=_DRAWS)
        for rng in (_rng(), np.random.Generator(np.random.SFC64(0)))
    )
    assert draws.dtype == theirs.dtype and not np.array_equal(draws, theirs)
    _assert_law(draws, law)


def test_small_draws_are_independent_within_a_call_and_between_calls():
    rng, calls = _rng(), 4000
    draws = np.array([rng.standard_normal(256) for _ in range(calls)])
    _assert_law(draws.ravel(), stats.norm())
    for values in draws, draws**2:
        correlations = np.corrcoef(np.hstack([values[:-1], values[1:]]).T)[np.triu_indices(512, 1)]
        assert np.abs(correlations).max() < 5.5 / np.sqrt(calls)


def test_neighbours_may_have_different_laws():
    n, p = np.array([0, 5, 1000, 1000, 90, 12]), np.array([0.3, 1.0, 0.002, 0.4, 0.97, 0.0])
    draws = _rng().binomial(np.tile(n, 50_001), np.tile(p, 50_001)).reshape(-1, 6)
    assert (draws[:, [0, 1, 5]] == [0, 5, 0]).all()
    for k in (2, 3, 4):
        _assert_law(draws[:, k], stats.binom(n[k], p[k]))
    assert abs(np.corrcoef(draws[:, 2], draws[:, 3])[0, 1]) < 4 / np.sqrt(len(draws))


def test_multinomial_counts():
    draws = _rng().multinomial(np.full(100_000, 50), [0.1, 0.0, 0.6, 0.3])
    assert (draws.sum(axis=1) == 50).all() and not draws[:, 1].any()
    for counts, p in ((draws[:, 2], 0.6), (draws[:, 0] + draws[:, 3], 0.4), (draws[:, 3], 0.3)):
        _assert_law(counts, stats.binom(50, p))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("binomial", (-1, 0.5)),
        ("binomial", (5, 1.5)),
        ("binomial", (5, np.nan)),
        ("poisson", (-1.0,)),
        ("gamma", (-1.0,)),
        ("normal", (0, -1)),
        ("multinomial", (3, [0.9, 0.9, 0.1])),
    ],
)
def test_invalid_parameters_raise_as_in_numpy(name, parameters):
    with pytest.raises(ValueError):
        getattr(_rng(), name)(*parameters, size=1000)


def test_it_is_still_a_numpy_generator():
    rng = _rng()
    state, copy = rng.bit_generator.state, pickle.loads(pickle.dumps(rng))
    first = rng.normal(size=(300, 2))
    rng.bit_generator.state = state
    assert (rng.normal(size=(300, 2)) == first).all() and (copy.normal(size=(300, 2)) == first).all()
    assert rng.normal(np.zeros((300, 1)), np.ones(3)).shape == (300, 3)
    assert rng.standard_normal(500, dtype=np.float32).dtype == np.float32
    assert stats.beta(2, 3).rvs(5, random_state=rng.spawn(1)[0]).shape == (5,)


@pytest.mark.parametrize(
    ("name", "parameters", "exact"),
    [
        ("normal", (2, 3), stats.norm(2, 3).logpdf),
        ("uniform", (-1, 4), stats.uniform(-1, 5).logpdf),
        ("exponential", (2.5,), stats.expon(scale=2.5).logpdf),
        ("gamma", (3.5, 2), stats.gamma(3.5, scale=2).logpdf),
        ("student_t", (4, 1, 2), stats.t(4, 1, 2).logpdf),
        ("poisson", (3.0,), stats.poisson(3).logpmf),
        ("poisson", (0.0,), stats.poisson(0).logpmf),
        ("binomial", (7, 0.3), stats.binom(7, 0.3).logpmf),
        ("binomial", (7, 1.0), stats.binom(7, 1).logpmf),
        ("negative_binomial", (0.4, 0.2), stats.nbinom(0.4, 0.2).logpmf),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_densities(name, parameters, exact):
    x = np.array([-2, 0, 0.5, 1, 7, 8, 1000.0])
    np.testing.assert_allclose(getattr(densities, name)(x, *parameters), exact(x))


def test_the_multinomial_density():
    assert densities.multinomial((2, 0, 3), (0.2, 0.1, 0.7)) == pytest.approx(
        stats.multinomial(5, [0.2, 0.1, 0.7]).logpmf([2, 0, 3])
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("log_gamma", special.gammaln), ("any_log", np.log), ("any_log1p", np.log1p), ("expm1", np.expm1)],
)
def test_vectorised_functions(ours, theirs):
    x = np.concatenate(
        [
            [0, 1e-310, 1e-20],
            np.geomspace(1e-8, 700, 200),
            -np.geomspace(1e-12, 1, 20)[: 20 * (ours != "log_gamma")],
        ]
    )[ours == "log_gamma" and 2 :]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            [getattr(vector_math, ours)(each) for each in x],
            theirs(x),
            rtol=1e-13,
            atol=1e-13 * (ours == "log_gamma"),
        )
