"""Log-densities for own models. Each takes the value, then the parameters of the `rng` method that draws it."""

from pis.core.densities import (
    binomial,
    exponential,
    gamma,
    multinomial,
    negative_binomial,
    normal,
    poisson,
    student_t,
    uniform,
)

__all__ = [
    "binomial",
    "exponential",
    "gamma",
    "multinomial",
    "negative_binomial",
    "normal",
    "poisson",
    "student_t",
    "uniform",
]
