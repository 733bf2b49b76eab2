"""A stationary autoregression, by its partial autocorrelations (Barndorff-Nielsen and Schou 1973).

Any values between -1 and 1 give a stationary process, so a learner meets no wall. Durbin and Levinson's recursion gives
the coefficients, and on its way the stationary law of the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from pis.models.structural.components import Component


def autoregression(partials: Sequence[float], variance: float) -> Component:
    """`variance` is that of a step's noise."""
    order = len(partials)
    coefficients = np.empty(0)
    unexplained = variance / math.prod(1 - partial**2 for partial in partials)
    start_root = np.zeros((order, order))
    for lag, partial in enumerate(partials):
        # The process looks the same backwards, so each lag is predicted from the later ones.
        start_root[lag] = coefficients[::-1] @ start_root[:lag]
        start_root[lag, lag] = math.sqrt(unexplained)
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        unexplained *= 1 - partial**2
    matrix = np.eye(order, k=-1)
    matrix[0] = coefficients
    names = ["ar"] + [f"ar_lag{lag}" for lag in range(1, order)]
    noise_root = math.sqrt(variance) * np.eye(order, 1)
    return Component(names, names[:1], matrix, noise_root, start_root @ start_root.T)
