"""Problems for models of keys alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import multigammaln
from scipy.stats import weibull_min

from experiments.learner_audit import models
from experiments.learner_audit.draw import Draw, Kind, own_model
from experiments.learner_audit.problem import Parameter, Problem, bounded_axis, positive_axis, real_axis
from pis.core.types import Array

_WISHART_FREEDOM = 8  # enough for the entries to have a posterior sd on four rows


def _log_normal(error: Array, variance: Array | float) -> Array:
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)


def normal(draw: Draw) -> Problem:
    mean = draw.location("mean", draw.unit)
    sd = draw.spread("sd", draw.unit, power=1)
    y = draw.observed(mean.truth + draw.noise(sd.truth))

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        means, sds = values
        return _log_normal(y[:, None] - means, sds**2).sum(axis=0)

    return Problem(own_model(models.Normal, [mean, sd]), y, [mean, sd], log_likelihood)


def regression(draw: Draw) -> Problem:
    """A regressor that never changes cannot be told from the intercept."""
    intercept = draw.location("intercept", draw.unit)
    slope = draw.location("slope", draw.unit)
    x = 1 + draw.noise(0.0 if draw.kind is Kind.UNIDENTIFIED else 1.0)
    sd = 2 * draw.unit
    y = intercept.truth + slope.truth * x + draw.noise(sd)

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        intercepts, slopes = values
        return _log_normal(y[:, None] - intercepts - slopes * x[:, None], sd**2).sum(axis=0)

    model = own_model(models.Regression, [intercept, slope], sd=sd)
    return Problem(model, np.column_stack([y, x]), [intercept, slope], log_likelihood)


def studies(draw: Draw) -> Problem:
    mean = draw.location("mean", draw.unit)
    between = draw.spread("between", draw.unit, power=2, can_vanish=True)
    errors = draw.unit * draw.rng.uniform(0.5, 1.5, draw.rows)
    y = draw.observed(mean.truth + draw.noise(np.sqrt(between.truth + errors**2)))

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        means, variances = values
        return _log_normal(y[:, None] - means, variances + errors[:, None] ** 2).sum(axis=0)

    model = own_model(models.Studies, [mean, between])
    return Problem(model, np.column_stack([y, errors]), [mean, between], log_likelihood)


def lifetimes(draw: Draw) -> Problem:
    shape = draw.spread("shape", 2.0, power=1)
    if (
        draw.kind is Kind.FAR
    ):  # it is an exponent, so a thousand times the truth is no start that anyone makes
        shape = shape._replace(start=min(shape.start, 20.0))
    scale = draw.spread("scale", draw.unit, power=1)
    y = scale.truth * draw.rng.weibull(shape.truth, draw.rows)

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        return weibull_min.logpdf(y[:, None], values[0], scale=values[1]).sum(axis=0)

    return Problem(own_model(models.Lifetimes, [shape, scale]), y, [shape, scale], log_likelihood)


def tone(draw: Draw) -> Problem:
    frequency, amplitude = parameters = draw.wave()
    angles = 2 * np.pi * np.arange(1, draw.rows + 1)
    y = amplitude.truth * np.cos(frequency.truth * angles) + draw.noise(1.0)

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        frequencies, amplitudes = values
        return _log_normal(y[:, None] - amplitudes * np.cos(frequencies * angles[:, None]), 1.0).sum(axis=0)

    return Problem(own_model(models.Tone, parameters), y, parameters, log_likelihood)


def mixture(draw: Draw) -> Problem:
    """Swapping the two means gives a second mode, an equal one if the shares are equal."""
    share = 0.5 if draw.kind is Kind.EQUAL_MODES else draw.rng.uniform(0.42, 0.48)
    centres = draw.rng.normal() + draw.rng.uniform(1.5, 3) * np.array([-1, 1])
    y = np.where(draw.rng.random(draw.rows) < share, *centres) + draw.noise(1.0)
    parameters = [
        Parameter(name, centre, draw.rng.normal(), ["normal", 0, 5], bounded_axis(-12, 12, points=120))
        for name, centre in zip(("first", "second"), centres, strict=True)
    ]

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        of_first, of_second = (_log_normal(y[:, None] - means, 1.0) for means in values)
        return np.logaddexp(np.log(share) + of_first, np.log(1 - share) + of_second).sum(axis=0)

    return Problem(own_model(models.Mixture, parameters, share=share), y, parameters, log_likelihood)


def _log_wishart_kernel(entries: Sequence[Array], power: float, scatter: Array) -> Array:
    """The log of |C|^(-power / 2) exp(-trace(scatter C^-1) / 2), from the three entries of each C."""
    first, cross, second = entries
    determinant = first * second - cross**2
    trace = (scatter[0, 0] * second - 2 * scatter[0, 1] * cross + scatter[1, 1] * first) / determinant
    return -0.5 * (power * np.log(determinant) + trace)


def covariance(draw: Draw) -> Problem:
    variance = draw.unit**2
    correlation = draw.rng.uniform(-0.6, 0.6)
    truth = np.array([[1, correlation], [correlation, 1]])
    y = draw.unit * draw.rng.multivariate_normal([0, 0], truth, draw.rows)
    start = draw.power_of_ten(2, 5) ** draw.sign() if draw.kind is Kind.FAR else 1.0
    scale = _WISHART_FREEDOM * variance
    prior = ["inverse_wishart", _WISHART_FREEDOM, scale]
    parameters = [
        Parameter("cov_0_0", variance, start, prior, positive_axis(draw.unit / 10, power=2)),
        Parameter("cov_0_1", correlation * variance, 0.0, prior, real_axis(0.0, variance / 2)),
        Parameter("cov_1_1", variance, start, prior, positive_axis(draw.unit / 10, power=2)),
    ]

    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        return _log_wishart_kernel(values, len(y), y.T @ y) - len(y) * np.log(2 * np.pi)

    def log_prior(values: Sequence[Array]) -> Array:
        constant = _WISHART_FREEDOM * np.log(scale / 2) - multigammaln(_WISHART_FREEDOM / 2, 2)
        return constant + _log_wishart_kernel(values, _WISHART_FREEDOM + 3, scale * np.eye(2))

    model = {"name": models.Covariance(start * np.eye(2)), "priors": {"cov": prior}}
    return Problem(model, y, parameters, log_likelihood, joint_log_prior=log_prior)
