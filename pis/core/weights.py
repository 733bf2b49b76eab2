"""Log-domain weights and the measures of their unevenness."""

import math

import numpy as np

from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.types import Array
from pis.machine.jit import inlined, lean_kernel
from pis.machine.types import Line
from pis.machine.vector_math import bits_of, exp, float_from, log

_TINY = 1e-300  # keeps the log of a weight of zero finite


@inlined
def _ordered(bits: int) -> int:
    """Map a float's bits to an integer of the same order, and back. An integer maximum vectorises."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@lean_kernel
def exponentiate(log_weights: Line, weights: Line) -> tuple[float, float, float]:
    """Subtract the peak from log_weights, fill weights, and return the peak, their sum and the ESS.

    The sum is NaN if a log-weight is NaN or +inf, and zero if all are -inf.
    """
    top = _ordered(bits_of(-math.inf))
    for i in range(log_weights.size):
        top = max(top, _ordered(bits_of(log_weights[i])))
    peak = float_from(_ordered(top))
    if peak == -math.inf:
        peak = 0.0
    total = squares = 0.0
    for i in range(log_weights.size):
        shifted = log_weights[i] - peak
        weight = exp(shifted)
        log_weights[i] = shifted
        weights[i] = weight
        total += weight
        squares += weight * weight
    return peak, total, total * total / squares


@lean_kernel
def entropy(weights: Array, total: float) -> float:
    """In bits: log2 N for equal weights, 0 for one."""
    nats = 0.0
    for i in range(weights.size):
        share = weights[i] / total
        nats -= share * log(share + _TINY)
    return nats / math.log(2)


@lean_kernel
def coefficient_of_variation(ess: float, count: int) -> float:
    return math.sqrt(max(count / ess - 1.0, 0.0))


def normalise(log_weights: Array, where: str = "") -> tuple[Array, float, float]:
    """Return weights that sum to one, the log of the mean raw weight, and the ESS."""
    weights = np.empty(len(log_weights))
    peak, total, ess = exponentiate(np.array(log_weights, dtype=float), weights)
    if math.isnan(total):
        raise NumericalError(f"log_likelihood returned NaN or +inf{where}. Check the model and the data.")
    if total == 0:
        raise ZeroWeightError(
            f"Every particle has zero weight{where}. Check the data against the model, or use more particles."
        )
    weights /= total
    return weights, peak + math.log(total / len(weights)), ess
