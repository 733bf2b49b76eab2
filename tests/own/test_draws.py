"""The draws of compiled models, each against its law."""

import inspect
import math
import re
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import pis
from pis.own.compiled.subset.draws import Draws
from tests.helpers import assert_mean
from tests.own.comparison import model_of, stepped

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LEAST_P_VALUE = 1e-4  # some eighty laws are tested
SINGULAR = [[4.0, 2.0, -1.0], [2.0, 1.0, -0.5], [-1.0, -0.5, 3.0]]


def _finite(values, chances):
    return stats.rv_discrete(values=(values, chances))


# Each is the source of one number, so that a compiled model can hold it too.
LAWS = {
    "rng.standard_normal()": stats.norm(),
    "rng.normal(1, 3)": stats.norm(1, 3),
    "rng.normal([0, 5], [1, 2], size=(2, 2))[1, 1]": stats.norm(5, 2),
    "rng.lognormal(0.5, 2)": stats.lognorm(2, scale=math.exp(0.5)),
    "rng.random()": stats.uniform(),
    "rng.uniform(-1, 3)": stats.uniform(-1, 4),
    "rng.standard_exponential()": stats.expon(),
    "rng.exponential(3)": stats.expon(scale=3),
    "rng.standard_gamma(0.3)": stats.gamma(0.3),
    "rng.gamma(2.5, 3)": stats.gamma(2.5, scale=3),
    "rng.beta(2, 0.7)": stats.beta(2, 0.7),
    "int(rng.beta(1e-5, 3e-5) > 0.5)": stats.bernoulli(stats.beta(1e-5, 3e-5).sf(0.5)),
    "rng.chisquare(3)": stats.chi2(3),
    "rng.standard_t(2.5)": stats.t(2.5),
    "rng.laplace(1, 2)": stats.laplace(1, 2),
    "rng.logistic(1, 2)": stats.logistic(1, 2),
    "rng.gumbel(1, 2)": stats.gumbel_r(1, 2),
    "rng.standard_cauchy()": stats.cauchy(),
    "rng.weibull(1.7)": stats.weibull_min(1.7),
    "rng.pareto(2.5)": stats.lomax(2.5),
    "rng.rayleigh(2)": stats.rayleigh(scale=2),
    "rng.triangular(-1, 0, 3)": stats.triang(0.25, -1, 4),
    "rng.wald(2, 3)": stats.invgauss(2 / 3, scale=3),
    "rng.wald(1e9, 1)": stats.levy(),
    "rng.poisson(3.5)": stats.poisson(3.5),
    "rng.binomial(12, 0.7)": stats.binom(12, 0.7),
    "rng.negative_binomial(2.5, 0.3)": stats.nbinom(2.5, 0.3),
    "rng.geometric(0.3)": stats.geom(0.3),
    "rng.integers(4)": stats.randint(0, 4),
    "rng.integers(-3, 2, endpoint=True)": stats.randint(-3, 3),
    "rng.choice(3)": stats.randint(0, 3),
    "rng.choice([2, 5, 7], size=2)[1]": _finite([2, 5, 7], [1 / 3] * 3),
    "rng.choice([2, 5, 7, 9], p=[0.2, 0, 0.8, 0])": _finite([2, 7], [0.2, 0.8]),
    "rng.multinomial(9, [0.2, 0.5, 0.3])[1]": stats.binom(9, 0.5),
    "rng.multinomial(9, [0.2, 0.5, 0.1])[2]": stats.binom(9, 0.3),
    "sum(rng.multinomial(9, [0.2, 0.5, 0.3])[:2])": stats.binom(9, 0.7),
    "rng.multinomial([3, 9], [[0.5, 0.5], [0.2, 0.8]])[1, 0]": stats.binom(9, 0.2),
    "rng.dirichlet([0.5, 0, 2, 3])[2]": stats.beta(2, 3.5),
    "int(rng.dirichlet([1e-5, 3e-5])[0] > 0.5)": stats.bernoulli(stats.beta(1e-5, 3e-5).sf(0.5)),
    f"sum(rng.multivariate_normal([1, 2, 3], {SINGULAR}))": stats.norm(6, math.sqrt(np.sum(SINGULAR))),
}
CERTAIN = {
    "rng.normal(2, 0)": 2,
    "rng.uniform(2, 2)": 2,
    "rng.gamma(0)": 0,
    "rng.gamma(-0.0)": 0,
    "rng.weibull(0)": 0,
    "rng.poisson(0)": 0,
    "rng.binomial(7, 0)": 0,
    "rng.binomial(7, 1)": 7,
    "rng.negative_binomial(2, 1)": 0,
    "rng.geometric(1)": 1,
    "rng.multinomial(7, [0, 1 + 1e-12, 0, -1e-12])[1]": 7,
    "rng.multivariate_normal([2, 3], [[0, 0], [0, 1]])[0]": 2,
}
# For each draw, each parameter's valid value and then its invalid ones. NaN is tried as well.
PARAMETERS = {
    "standard_normal": {},
    "random": {},
    "standard_exponential": {},
    "standard_cauchy": {},
    "normal": {"loc": [0], "scale": [1, -1]},
    "lognormal": {"mean": [0], "sigma": [1, -1]},
    "uniform": {"low": [0, 2, -math.inf], "high": [1, -1, math.inf]},
    "exponential": {"scale": [1, -1]},
    "standard_gamma": {"shape": [1, -1, math.inf]},
    "gamma": {"shape": [1, -1, math.inf], "scale": [1, -1]},
    "beta": {"a": [1, 0, math.inf], "b": [1, 0, math.inf]},
    "chisquare": {"df": [1, 0, math.inf]},
    "standard_t": {"df": [1, 0, math.inf]},
    "poisson": {"lam": [1, -1, 1e18]},
    "binomial": {"n": [3, -1, 2.5, 1e18], "p": [0.5, -0.1, 1.1]},
    "negative_binomial": {"n": [3, 0, 1e18, math.inf], "p": [0.5, 0, 1e-30, 1.1]},
    "geometric": {"p": [0.5, 0, 1.1]},
    "laplace": {"loc": [0], "scale": [1, -1]},
    "logistic": {"loc": [0], "scale": [1, -1]},
    "gumbel": {"loc": [0], "scale": [1, -1]},
    "weibull": {"a": [1, -1]},
    "pareto": {"a": [1, 0]},
    "rayleigh": {"scale": [1, -1]},
    "triangular": {"left": [0, 1, -math.inf], "mode": [0, -1, 3], "right": [2, 0, math.inf]},
    "wald": {"mean": [1, 0, math.inf], "scale": [1, 0]},
    "integers": {"low": [0, 3], "high": [3, 0, math.inf]},
    "choice": {"a": [2, 0, 2.5, []], "p": [[0.5, 0.5], [1.5, -0.5], [0.5, 0.4], [1.0], [math.nan, 1]]},
    "multinomial": {
        "n": [3, -1, 2.5],
        "pvals": [[0.5, 0.5], [], [-0.1, 1], [0.6, 0.6, 0], [0.5, -0.5], [0.5, 2], [0.5, math.nan]],
    },
    "dirichlet": {"alpha": [[1, 2], [-1, 2], [0, 0], [math.nan, 1], [math.inf, 1]]},
    "multivariate_normal": {
        "mean": [[0, 0], [0], [0, math.nan]],
        "cov": [np.eye(2), [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 1], [1, 0]], -np.eye(2), [[1, 0]]],
    },
}


class NumpyDraws(Draws):
    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.taken = Counter()

    def _take(self, name, *parameters):
        self.taken[name] += 1
        return getattr(self.rng, name)(*parameters)

    def _normal(self):
        return self._take("standard_normal")

    def _uniform(self):
        return self._take("random")

    def _gamma(self, shape):
        return self._take("standard_gamma", shape)

    def _poisson(self, lam):
        return self._take("poisson", lam)

    def _binomial(self, n, p):
        return self._take("binomial", int(n), p)


def plain_samples(sources):
    """Draws of each source. Every one of them takes the same primitive draws."""
    samples = {}
    for seed, source in enumerate(sources):
        draw = eval(f"lambda rng: {source}")
        rng = NumpyDraws(seed)
        samples[source] = []
        taken = set()
        for _ in range(2000):
            rng.taken.clear()
            samples[source].append(draw(rng))
            taken.add(tuple(rng.taken.items()))
        assert len(taken) == 1, source
    return samples


@pytest.fixture(scope="module", params=["plain", pytest.param("compiled", marks=pytest.mark.slow)])
def samples(request, tmp_path_factory):
    sources = [*LAWS, *CERTAIN]
    if request.param == "plain":
        return plain_samples(sources)
    model = model_of(sources, tmp_path_factory.mktemp("draws"))
    return dict(zip(sources, stepped(model, np.zeros((20_000, len(sources)))).T, strict=True))


@pytest.mark.parametrize("source", LAWS)
def test_a_draw_has_its_law(samples, source):
    law = LAWS[source]
    drawn = np.array(samples[source])
    levels = law.cdf(drawn)
    if hasattr(law, "pmf"):
        assert law.pmf(drawn).all()
        levels -= law.pmf(drawn) * np.random.default_rng(0).random(len(drawn))  # uniform under the law
    assert stats.kstest(levels, "uniform").pvalue > LEAST_P_VALUE
    assert_mean((levels - 0.5) ** 2, 1 / 12)  # sees a wrong spread sooner


@pytest.mark.parametrize("source", CERTAIN)
def test_a_draw_at_the_edge_of_its_parameters_is_certain(samples, source):
    assert set(samples[source]) == {CERTAIN[source]}


def test_every_draw_is_tested():
    names = {name for name in vars(Draws) if not name.startswith("_")}
    assert names == set(PARAMETERS)
    assert all(any(f"rng.{name}(" in source for source in LAWS) for name in names)


def _valid(name):
    return {key: values[0] for key, values in PARAMETERS[name].items()}


@pytest.mark.parametrize("name", PARAMETERS)
def test_an_invalid_parameter_is_named(name):
    for key, (_, *invalid) in PARAMETERS[name].items():
        for value in [*invalid, math.nan]:
            with pytest.raises(ValueError, match=rf"rng\.{name}\b.*\b{key}\b"):
                getattr(NumpyDraws(), name)(**_valid(name) | {key: value})


@pytest.mark.slow
def test_an_invalid_parameter_is_an_error_whatever_is_done_with_the_draw(tmp_path):
    uses = {
        "normal": "[rng.normal(0, 1 - x0), 0.0][1]",
        "binomial": "min(10, rng.binomial(10, x1))",
        "poisson": "rng.poisson(1 - x2) > 3",
        "gamma": "0 * rng.gamma(2, 1 - x3) if x3 > 0 else 0",
        "beta": "np.fmax(0, rng.beta(1, 1 - x4))",
    }
    model = model_of(list(uses.values()), tmp_path)
    assert np.isfinite(stepped(model, np.zeros((600, len(uses))))).all()
    for place, name in enumerate(uses):
        previous = np.zeros((600, len(uses)))
        previous[555, place] = 1.5
        with pytest.raises(pis.PisError, match=rf"rng\.{name} needs") as raised:
            stepped(model, previous)
        assert re.search(r"line \d+", str(raised.value))


@pytest.mark.parametrize("name", PARAMETERS)
def test_arguments_shapes_and_types_are_those_of_numpy(name):
    ours = getattr(NumpyDraws(), name)
    theirs = getattr(np.random.default_rng(0), name)
    calls = [_valid(name) | {"size": size} for size in (None, 1, 3, (2, 3))]
    if name not in ("choice", "dirichlet", "multivariate_normal"):
        for key, value in _valid(name).items():
            calls += [_valid(name) | {key: [value] * 3, "size": size} for size in (None, (2, 3))]
            for size in (1, 2):
                with pytest.raises(ValueError):
                    ours(**_valid(name) | {key: [value] * 3, "size": size})
    for keywords in calls:
        found = ours(**keywords)
        expected = theirs(**keywords)
        assert isinstance(found, np.ndarray) == isinstance(expected, np.ndarray)
        assert np.shape(found) == np.shape(expected)
        assert np.asarray(found).dtype == np.asarray(expected).dtype
    positional = [key for key in inspect.signature(ours).parameters if key != "endpoint"]
    assert positional == list(inspect.signature(theirs).parameters)[: len(positional)]


def test_a_singular_covariance_is_kept():
    drawn = NumpyDraws().multivariate_normal([0, 0, 0], SINGULAR, size=3000)
    assert_mean(drawn[:, :, None] * drawn[:, None, :], SINGULAR)
    assert drawn[:, 0] == pytest.approx(2 * drawn[:, 1])
    rng = np.random.default_rng(0)
    for _ in range(100):
        factor = rng.normal(size=(4, 2)) * 10.0 ** rng.integers(-6, 6, (4, 1))
        assert np.isfinite(NumpyDraws().multivariate_normal(np.zeros(4), factor @ factor.T)).all()
