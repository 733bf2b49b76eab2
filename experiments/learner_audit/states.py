"""The exact filtered states and forecast, averaged over weighted sets of parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from experiments.learner_audit.grids import batches
from experiments.learner_audit.problem import Filtered, Problem
from pis.core.types import Array

FORECAST_LEVELS = (0.01, 0.05, 0.95, 0.99)
_NEGLIGIBLE = 1e-5  # of the mass, in all, is left out
_LEAST_SD = 1e-3  # in the problem's units: below it a state is known, and rounding would be judged


class States(NamedTuple):
    mean: Array  # (steps, states)
    sd: Array
    forecast_quantiles: Array
    forecast_sd: float
    least_sd: float


def _heaviest(mass: Array) -> Array:
    order = np.argsort(mass)
    return order[mass[order].cumsum() > _NEGLIGIBLE]


def _forecast(mass: Array, filtered: Filtered, least_sd: float) -> tuple[Array, float]:
    """The quantiles and sd of the mixture of all components."""
    weights = (mass[:, None] * filtered.forecast_weight).ravel()
    kept = _heaviest(weights)
    weights = weights[kept] / weights[kept].sum()
    means = filtered.forecast_mean.ravel()[kept]
    sds = filtered.forecast_sd.ravel()[kept].clip(least_sd / 100)
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))

    def excess(z: float, level: float) -> float:
        return weights @ ndtr((mean + sd * z - means) / sds) - level

    # By Chebyshev's inequality, no quantile from 1% to 99% is over ten sds out.
    scores = [brentq(excess, -10, 10, args=(level,), xtol=1e-4) for level in FORECAST_LEVELS]
    return mean + sd * np.array(scores), max(sd, least_sd)


def exact_states(problem: Problem, values: Sequence[Array], mass: Array, fineness: float) -> States:
    assert problem.filter is not None
    kept = _heaviest(mass)
    mass = mass[kept] / mass[kept].sum()
    runs = [problem.filter([value[kept[rows]] for value in values], fineness) for rows in batches(len(kept))]
    filtered = Filtered(*(np.concatenate(field) for field in zip(*runs, strict=True)))
    mean = np.tensordot(mass, filtered.mean, axes=1)
    variance = np.tensordot(mass, filtered.variance + (filtered.mean - mean) ** 2, axes=1)
    least_sd = _LEAST_SD * problem.unit
    return States(mean, np.sqrt(variance.clip(least_sd**2)), *_forecast(mass, filtered, least_sd), least_sd)
