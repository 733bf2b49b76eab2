"""The likelihood of readings from sensors that each work or fail (Das and Vaswani 2009, equation 23).

Fields x are (sensors, n). A missing reading adds nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI, exp, log


class ReadingLaw(NamedTuple):
    """A working sensor reads N(gain * field, variance), and a failed one N(0, failure_variance)."""

    gain: float
    variance: float
    failure_variance: float
    log_working_peak: float  # of the probability of working, times the density at its peak
    log_failed_peak: float


def log_peak(probability: float, variance: float) -> float:
    """The log of a probability times the peak of a normal density."""
    if probability == 0:
        return -math.inf
    return math.log(probability) - 0.5 * (LOG_2PI + math.log(variance))


@kernel
def score_readings(y: Array, x: Array, constants: tuple[float, ...]) -> Array:
    """Each field's log-likelihood. `constants` is a ReadingLaw as a plain tuple, which Numba takes in faster."""
    gain, variance, failure_variance, log_working_peak, log_failed_peak = constants
    scores = np.zeros(x.shape[1])
    for i in range(y.size):
        reading = y[i]
        if math.isnan(reading):
            continue
        field = x[i]
        failed = log_failed_peak - 0.5 * reading**2 / failure_variance
        for n in range(scores.size):
            working = log_working_peak - (0.5 / variance) * (reading - gain * field[n]) ** 2
            larger = working if working > failed else failed
            scores[n] += larger + log(1.0 + exp(-abs(working - failed)))
    return scores


@kernel
def reading_derivatives(y: Array, x: Array, constants: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """The score's gradient, its Hessian's diagonal, and each sensor's probability of working."""
    gain, variance, failure_variance, log_working_peak, log_failed_peak = constants
    gradients = np.zeros_like(x)
    curvatures = np.zeros_like(x)
    chances = np.zeros_like(x)
    for i in range(y.size):
        reading = y[i]
        if math.isnan(reading):
            continue
        field = x[i]
        gradient = gradients[i]
        curvature = curvatures[i]
        p_working = chances[i]
        least_log_odds = (
            log_failed_peak - 0.5 * reading**2 / failure_variance - log_working_peak
        )  # of failure
        for n in range(field.size):
            misfit = (0.5 / variance) * (reading - gain * field[n]) ** 2
            p_working[n] = 1.0 / (1.0 + exp(least_log_odds + misfit))
        for n in range(field.size):
            slope = (gain / variance) * (reading - gain * field[n])
            gradient[n] = p_working[n] * slope
            curvature[n] = p_working[n] * ((1.0 - p_working[n]) * slope**2 - gain**2 / variance)
    return gradients, curvatures, chances
