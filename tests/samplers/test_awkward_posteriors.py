"""Posteriors that are tiny, thin, funnel-shaped or ruled by a tail: the answer is right, or a warning says why not."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from pis.samplers.learning.moments import steady_moments
from pis.samplers.learning.priors import prior_of
from pis.samplers.static.mixtures import fit_mixture
from tests.helpers import named
from tests.samplers.test_second_look import assert_evidence, outcome

NOISE = np.random.default_rng(0).standard_normal(20)


def log_normal(x, mean, sd):
    return np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - math.log(2 * math.pi) / 2)


def with_priors(model, **priors):
    return named(model, priors=priors)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-1e9, 1e9), (-3, 1e9), (0, 1e9), (-1, 0)])
def test_a_value_near_zero_keeps_its_digits_and_a_start_maps_back_to_itself(low, high):
    prior = prior_of("uniform", low, high)
    values = np.outer([-1, 1], [1.6e-19, 5e-9, 0.3, 0.99999]).ravel()
    values = values[(low < values) & (values < high)]
    np.testing.assert_allclose(prior.value(prior.free(values)), values, rtol=1e-13)
    edges = prior.value(prior.free(np.array([low, high])))
    np.testing.assert_allclose(edges, [low, high] + 1e-4 * (high - low) * np.array([1, -1]), rtol=1e-9)


def test_draws_of_a_shifted_logit_follow_the_prior():
    prior = prior_of("beta", 0.3, 2, -1, 5)
    values = prior.value(prior.draw_free(np.random.default_rng(0), 2000))
    assert stats.kstest(values, stats.beta(0.3, 2, -1, 6).cdf).pvalue > 1e-3


@dataclass
class Mean:
    m: float
    s: float
    origin: float = 0.0

    def log_likelihood(self, y):
        return log_normal(y[:, 0], self.m - self.origin, self.s)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["learn", "mle"])
def test_a_tiny_value_is_learnt_under_a_range_that_holds_zero(sampler):
    y = 1.6e-19 + 5e-21 * NOISE
    found = outcome(with_priors(Mean(1e-19, 5e-21), m=["uniform", -1, 1]), y, sampler)
    table = found.tables["parameters"]
    error = 5e-21 / math.sqrt(len(y))
    assert abs(table["mean"][0] - y.mean()) < 0.1 * error
    assert abs(table["sd"][0] - error) < 0.1 * error
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["learn", "mle"])
def test_a_posterior_finer_than_the_arithmetic_is_warned_of(sampler):
    found = outcome(with_priors(Mean(1e9, 2e-6, origin=1e9), m=["normal", 1e9, 1]), 2e-6 * NOISE, sampler)
    assert found.warnings["unresolved"].is_grave
    assert not outcome(with_priors(Mean(0.0, 2e-6), m=["normal", 0, 1]), 2e-6 * NOISE, sampler).warnings


def test_a_fitted_mixture_is_as_thin_as_the_ridge_that_it_fits():
    rng = np.random.default_rng(0)
    along, across = rng.standard_normal((2, 200))
    mixture = fit_mixture(np.array([along, along + 1e-10 * across]), np.full(200, 1 / 200), 3, rng)
    first, second = mixture.draw(2000, rng)
    assert 0.5e-10 < np.std(second - first) < 2e-10


YEARS = np.vander(np.arange(2001.0, 2021), 3)


@dataclass
class Quadratic:
    b: list
    priors = {"b": ["normal", 0, 1e6]}

    def log_likelihood(self, y):
        return log_normal(y[:, 0], YEARS @ self.b, 1.0)


@pytest.mark.slow
def test_a_quadratic_in_the_calendar_year():
    y = 0.01 * (YEARS[:, 1] - 2005) ** 2 + NOISE
    rotation, root = np.linalg.qr(np.vstack([YEARS, 1e-6 * np.eye(3)]))
    mean = np.linalg.solve(root, rotation[: len(y)].T @ y)
    sd = np.linalg.norm(np.linalg.inv(root), axis=1)
    height = log_normal(y, YEARS @ mean, 1.0) + log_normal(mean, 0, 1e6)
    found = outcome(Quadratic([0.0] * 3), y)
    assert_evidence(found, height + 1.5 * math.log(2 * math.pi) - np.linalg.slogdet(root)[1])
    table = found.tables["parameters"]
    assert (np.abs(table["mean"] - mean) < 4 * sd / np.sqrt(table["ess"])).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)
    assert not found.warnings and found.metrics["likelihood_calls"] < 50_000


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # of coaching in eight schools (Rubin 1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass
class Centred:
    mu: float
    tau: float
    theta: list
    priors = {"mu": ["normal", 0, 5], "tau": ["lognormal", 1, 2], "theta": ["normal", 0, 30]}

    def log_likelihood(self, y):
        theta = np.array(self.theta)
        return (
            log_normal(y[:, 0], theta, ERRORS)
            + log_normal(theta, self.mu, self.tau)
            - log_normal(theta, 0, 30)
        )


@dataclass
class NonCentred:
    mu: float
    tau: float
    z: list
    priors = {"mu": ["normal", 0, 5], "tau": ["lognormal", 1, 2], "z": ["normal", 0, 1]}

    def log_likelihood(self, y):
        return log_normal(y[:, 0], self.mu + self.tau * np.array(self.z), ERRORS)


@pytest.mark.slow
def test_the_neck_of_a_funnel_is_not_missed_in_silence():
    found = outcome(Centred(0.0, 1.0, [0.0] * 8), EFFECTS)
    warning = found.warnings["funnel"]
    assert warning.is_grave and "low values of tau" in warning.message and "non-centred" in warning.way_out
    assert not found.agreements


@pytest.mark.slow
def test_the_non_centred_form_is_right_and_raises_no_alarm():
    logs = np.arange(-10, 6, 0.05)
    covs = [np.diag(ERRORS**2 + math.exp(2 * log)) + 25 for log in logs]
    heights = [stats.multivariate_normal.logpdf(EFFECTS, cov=cov) for cov in covs] + stats.norm.logpdf(
        logs, 1, 2
    )
    found = outcome(NonCentred(0.0, 1.0, [0.0] * 8), EFFECTS)
    assert_evidence(found, special.logsumexp(heights) + math.log(0.05))
    assert not found.warnings


@dataclass
class Rate:
    rate: float = 1.0

    def log_likelihood(self, y):
        return float(y.sum() * math.log(self.rate) - len(y) * self.rate)


@pytest.mark.slow
def test_moments_that_a_few_draws_rule_are_warned_of_and_the_way_out_works():
    vague = outcome(with_priors(Rate(), rate=["gamma", 0.001, 0.001]), np.zeros(20))
    assert vague.warnings["ruled_moments"].is_grave
    found = outcome(with_priors(Rate(), rate=["gamma", 1, 1]), np.zeros(20))
    assert not found.warnings and found.metrics["mean_rate"] == pytest.approx(1 / 21, rel=0.1)


def test_a_rough_sd_is_noted_and_a_precise_one_is_not():
    values = np.random.default_rng(0).standard_normal((2, 4000))
    values[1, 0] = 55.0
    moments = steady_moments(["precise", "rough"], values, np.full(4000, 1 / 4000))
    (note,) = moments.notes
    assert "for rough" in note and "precise" not in note and not moments.warning
