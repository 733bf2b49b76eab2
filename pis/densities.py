"""Log-densities for own models. Each takes the value, then the parameters of the `rng` method that draws it."""

from pis.core.densities import (
    beta,
    binomial,
    exponential,
    gamma,
    lognormal,
    multinomial,
    negative_binomial,
    negative_binomial_mean,
    normal,
    poisson,
    student_t,
    uniform,
)

__all__ = [
    "beta",
    "binomial",
    "exponential",
    "gamma",
    "lognormal",
    "multinomial",
    "negative_binomial",
    "negative_binomial_mean",
    "normal",
    "poisson",
    "student_t",
    "uniform",
]
