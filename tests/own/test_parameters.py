"""How learners hand parameters to a user's model, and what they make of its failures."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_discrete_lyapunov

import pis
from pis.core.errors import PisError
from pis.samplers.learning.arrays import vectorised
from tests.helpers import CASES, make_job, named, shared_file

Y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 60)
EYE = [[1, 0], [0, 1]]


def family_of(model, priors, data=Y, sampler="mle"):
    job = make_job({"name": model, "priors": priors}, sampler, data={"table": data})
    return job.sampler.family(job.model), job


@dataclass
class Mvn:
    Sigma: list

    def log_likelihood(self, y):
        return stats.multivariate_normal(np.zeros(y.shape[1]), self.Sigma).logpdf(y).sum()


class DeclaredMvn(Mvn):
    covariances = ("Sigma",)


@dataclass
class Var:
    A: list
    Q: list
    factored: bool = False

    def __post_init__(self):
        size, width = np.shape(self.A)
        root = np.linalg.cholesky(self.Q)
        self.transition_matrix = np.vstack([self.A, np.eye(width - size, width)])
        self.transition_cov = np.pad(root @ root.T if self.factored else np.array(self.Q), (0, width - size))
        self.observation_matrix = np.eye(size, width)
        self.observation_cov = np.zeros((size, size))
        self.initial_mean = np.zeros(width)
        self.initial_cov = solve_discrete_lyapunov(self.transition_matrix, self.transition_cov)


@pytest.mark.parametrize(
    ("model", "priors"),
    [
        (Mvn(EYE), {"Sigma": ["lkj", 2, 1]}),
        (Mvn(EYE), {"Sigma": ["inverse_wishart", 4, 1]}),
        (DeclaredMvn(EYE), {"Sigma": ["uniform", 0, 2]}),
        (DeclaredMvn(EYE), {"Sigma": ["uniform", 0, 2], "Sigma_1_0": ["uniform", -1, 1]}),
    ],
)
def test_the_maximum_is_the_sample_covariance(model, priors):
    results = pis.run({"name": model, "priors": priors}, named("mle", starts=2), data=Y)
    found = results.table("parameters").sort_values("parameter")["mean"]
    np.testing.assert_allclose(found, (Y.T @ Y / len(Y))[np.triu_indices(2)], atol=1e-3)
    assert not results.warnings


class MvnWithVariable(Mvn):
    def sample_prior(self, n, rng):
        return rng.standard_normal((n, 1))

    def log_likelihood(self, y, x):
        return np.full(len(x), super().log_likelihood(y))


def _lkj_posterior_of_covariance(y):
    """Its mean and sd by quadrature, for a shape of 2 and half-normal sds of scale 1."""
    sds = np.linspace(0.5, 2, 60)
    first, second, rho = np.meshgrid(sds, sds, np.linspace(-0.99, 0.99, 100))
    scatter = y.T @ y
    squares = (
        scatter[0, 0] / first**2 + scatter[1, 1] / second**2 - 2 * rho * scatter[0, 1] / (first * second)
    )
    log_likelihood = -len(y) * np.log(first * second * np.sqrt(1 - rho**2)) - squares / (2 * (1 - rho**2))
    log_prior = np.log(1 - rho**2) - (first**2 + second**2) / 2
    weights = np.exp(log_likelihood + log_prior)
    covariance = rho * first * second
    mean = np.average(covariance, weights=weights)
    return mean, np.sqrt(np.average((covariance - mean) ** 2, weights=weights))


@pytest.mark.slow
def test_learn_finds_the_posterior_of_a_covariance():
    model = {"name": MvnWithVariable(EYE), "priors": {"Sigma": ["lkj", 2, 1]}}
    results = pis.run(model, "learn", data=Y, plots=False, workers=1)
    found = results.table("parameters").set_index("parameter").loc["Sigma_0_1"]
    mean, sd = _lkj_posterior_of_covariance(Y)
    error = sd / np.sqrt(found["ess"])
    assert found["mean"] == pytest.approx(mean, abs=4 * error)
    assert found["sd"] == pytest.approx(sd, abs=4 * error)


@pytest.mark.parametrize("sampler", ["learn", "mle", "pmmh"])
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("name", ["Q_0_1", "Q_1_0"])
def test_a_key_that_becomes_a_covariance_is_mirrored_and_a_transition_matrix_is_not(name, factored, sampler):
    priors = {"A_0_1": ["normal", 0, 1], name: ["uniform", -1, 1]}
    model = Var([[0.5, 0], [0, 0.5]], EYE, factored)
    if sampler == "pmmh":
        sampler = named("pmmh", likelihood="kalman")
    family, job = family_of(model, priors, sampler=sampler)
    built = family.with_values([0.2, 0.3]).inner
    assert built.A == [[0.5, 0.2], [0, 0.5]] and built.Q == [[1, 0.3], [0.3, 1]]
    assert not job.warnings


@pytest.mark.parametrize("priors", [{"Q": ["lkj", 2, 1]}, {"Q_1_0": ["uniform", -2, 2]}])
def test_particles_that_carry_a_covariance_get_it_whole(priors):
    seen = []

    @dataclass
    class Walk:
        Q: list
        covariances = ("Q",)

        def sample_initial(self, n, rng):
            return np.zeros((n, 2))

        def sample_transition(self, x, t, rng):
            seen.append(self.Q)
            return x + rng.standard_normal(x.shape) @ np.linalg.cholesky(self.Q).T

        def log_likelihood(self, y, x, t):
            return -0.5 * ((y - x) ** 2).sum(axis=1)

    keys = {"particles": 20, "replications": 1, "plots": False, "workers": 1}
    pis.run({"name": Walk(EYE), "priors": priors}, "liu_west", data=Y[:2], **keys)
    matrices = np.array(seen)
    assert matrices[:, 0, 1].std() > 0
    np.testing.assert_array_equal(matrices, matrices.swapaxes(1, 2))


def test_a_matrix_that_may_be_a_covariance_brings_a_warning():
    results = pis.run({"name": Mvn(EYE), "priors": {"Sigma_1_0": ["uniform", -0.9, 0.9]}}, "mle", data=Y)
    assert "covariances = ['Sigma']" in results.warnings[0]
    assert "Use the answer" not in results.info["verdict"][2]


def test_two_priors_for_one_entry_are_refused():
    with pytest.raises(PisError, match="one number"):
        family_of(DeclaredMvn(EYE), {"Sigma_0_1": ["normal", 0, 1], "Sigma_1_0": ["normal", 0, 1]})


@pytest.mark.parametrize("factored", [False, True])
def test_a_vector_autoregression_reaches_the_maximum_of_white_noise(factored):
    """With A held at zero, the maximum is at the sample covariance."""
    model = {"name": Var([[0, 0], [0, 0]], EYE, factored), "priors": {"Q": ["inverse_wishart", 4, 1]}}
    results = pis.run(model, named("mle", starts=1), data=Y, plots=False, workers=1)
    highest = stats.multivariate_normal(cov=Y.T @ Y / len(Y)).logpdf(Y).sum()
    assert results.summary.loc["log_likelihood", "value"] == pytest.approx(highest, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("factored", [False, True])
def test_a_vector_autoregression_reaches_the_maximum_of_statsmodels(factored):
    priors = {"A": ["normal", 0, 0.5], "Q": ["inverse_wishart", 4, 1]}
    model = {"name": Var(np.zeros((3, 6)).tolist(), np.eye(3).tolist(), factored), "priors": priors}
    results = pis.run(
        model, named("mle", starts=1), data=shared_file("us_growth.csv"), plots=False, workers=1
    )
    assert results.summary.loc["log_likelihood", "value"] == pytest.approx(-598.534, abs=2e-3)


class Counts:
    """Its draws use the stream unevenly."""

    priors = {"rate": ["uniform", 20, 90]}

    def __init__(self, rate, use):
        self.rate = rate
        self.use = use

    def sample_initial(self, n, rng):
        return np.full((n, 1), 30.0)

    def sample_transition(self, x, t, rng):
        return rng.poisson(self.use(self.rate, t) + 0.1 * x[:, 0]) + rng.binomial(200, 0.3, len(x))

    def log_likelihood(self, y, x, t):
        return -0.5 * ((y[0] - x[:, 0]) / 30) ** 2


@pytest.mark.parametrize(
    ("use", "is_fast"),
    [
        (lambda rate, t: rate, True),
        (lambda rate, t: np.mean(rate), False),
        (lambda rate, t: np.max(rate), False),
        (lambda rate, t: np.ravel(rate)[0], False),
        (lambda rate, t: np.ravel(rate)[-1], False),
        (lambda rate, t: np.mean(rate) if t > 15 else rate, False),
        (lambda rate, t: math.sqrt(rate), False),
    ],
)
def test_arrays_serve_only_where_each_particle_meets_its_own_value(use, is_fast):
    family, job = family_of(Counts(50.0, use), {}, np.full(20, 100.0))
    assert (vectorised(family, job.data) is not None) == is_fast


def test_the_epidemic_keeps_its_arrays():
    job = make_job(str(CASES / "sir.yaml"), "mle", data={"table": np.arange(20.0)})
    assert vectorised(job.sampler.family(job.model), job.data)


@dataclass
class Level:
    sd: float
    priors = {"sd": ["half_normal", 1]}
    transition_matrix = np.eye(2)
    initial_mean = (0, 0)
    initial_cov = 1

    @property
    def transition_cov(self):
        return np.diag([self.sd**2, 0.0])

    def log_likelihood(self, y, x, t):
        return -0.5 * (y[0] - x[:, 0]) ** 2


@pytest.mark.parametrize("sampler", ["liu_west", named("mle", likelihood="bootstrap", starts=1)])
def test_a_property_that_cannot_take_arrays_only_costs_speed(sampler):
    keys = {"particles": 20, "replications": 1, "plots": False, "workers": 1}
    assert pis.run(Level(0.5), sampler, data=Y[:3, 0], **keys).has("parameters")


def test_a_misspelling_in_a_property_is_reported():
    class Misspelt(Level):
        transition_cov = property(lambda self: self.ds)

    with pytest.raises(PisError, match="transition_cov raised AttributeError"):
        make_job(Misspelt(0.5), data={"table": Y[:, 0]})


def _refuse():
    raise TypeError("too large")


def _building(above_one):
    class Built(Level):
        def __init__(self, sd):
            self.sd = sd
            if sd > 1:
                above_one()

    return family_of(Built(0.5), {}, Y[:, 0])[1]


def test_a_constructors_bug_is_told_from_its_refusal():
    with pytest.raises(PisError, match=r"(?s)IndexError.*The parameters were sd=[1-9]"):
        _building(lambda: [][0])
    assert "math domain error" in _building(lambda: math.log(-1)).warnings["unbuilt"].text
    refusing = _building(_refuse)
    assert not refusing.warnings and "refuses about" in refusing.notes[0]


@dataclass
class Walled:
    """Building it fails beyond a wall that the prior seldom reaches."""

    mean: float
    wall: float
    priors = {"mean": ["normal", 0, 1]}

    def __post_init__(self):
        math.sqrt(self.wall - self.mean)

    def log_likelihood(self, y):
        return -0.5 * np.sum((y - self.mean) ** 2)


@pytest.mark.parametrize("sampler", ["learn", "mle", named("pmmh", iterations=500)])
@pytest.mark.parametrize("wall", [3.0, 9.0])
@pytest.mark.slow
def test_an_answer_that_a_failing_constructor_cuts_short_brings_a_warning(sampler, wall):
    results = pis.run(Walled(0.0, wall), sampler, data=np.full(20, 3.5), plots=False, workers=1)
    assert any("close to the answer" in warning for warning in results.warnings) == (wall < 3.5)


@pytest.mark.parametrize("sampler", ["learn", "mle", "pmmh", "liu_west"])
@pytest.mark.parametrize("raises", [False, True])
def test_a_fault_is_reported_with_its_parameters(sampler, raises):
    def use(rate, t):
        return rate

    class Faulty(Counts):
        def log_likelihood(self, y, x, t):
            if raises and np.any(self.rate > 55):
                raise KeyError("here")
            return np.where(self.rate > 55, np.nan, 0 * x[:, 0])

    with pytest.raises(PisError, match="KeyError" if raises else "NaN") as caught:
        pis.run(Faulty(50.0, use), sampler, data=np.ones(3), particles=30, replications=1, workers=1)
    assert float(re.search(r"parameters were rate=([\d.]+)\.$", str(caught.value))[1]) > 55
