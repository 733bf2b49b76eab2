"""A local particle filter's update, by optimal transport in each variable (Reich 2013; Farchi and Bocquet 2018).

Each variable weighs the particles by the tapered log-likelihoods of the readings near it. Its values then move, keeping
their order, to equal slices of that weighted law. So a particle stays smooth from one variable to the next, as it
would not if each variable resampled.
"""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.packs import WIDTH
from pis.machine.vector_math import exp
from pis.samplers.ensemble.neighbourhoods import Neighbourhoods

# Weights that would leave fewer particles than this are flattened, since a spread cannot be told from so few.
_LEAST_ESS = 5.0
_MOST_SHARE = 0.5  # of the particles, that a small filter is held to
_FLATTENING = 0.7  # of the log-weights, at each try
_LEAST_SCORE = -1e9  # stands for a zero likelihood, which no flattening would lift


@lean_kernel
def _weigh(log_weights: Array, weights: Array) -> tuple[float, bool]:
    """Fills weights that sum to 1. Returns their ESS, and whether they were flattened."""
    least_ess = min(_LEAST_ESS, _MOST_SHARE * len(weights))
    peak = log_weights[0]
    for n in range(len(weights)):
        peak = max(peak, log_weights[n])
    power = 1.0
    while True:
        total = squares = 0.0
        for n in range(len(weights)):
            weight = exp(power * (log_weights[n] - peak))
            weights[n] = weight
            total += weight
            squares += weight * weight
        if not total * total < least_ess * squares:
            break
        power *= _FLATTENING
    for n in range(len(weights)):
        weights[n] *= 1 / total
    return total * total / squares, power < 1.0


@lean_kernel
def _transport(values: Array, order: Array, weights: Array, ess: float, sums: Array, moved: Array) -> None:
    """The k-th smallest value moves to the mean of the k-th slice. `sums` is room for one more than the values."""
    count = len(values)
    mean = variance = 0.0
    for n in range(count):
        mean += weights[n] * values[n]
    for n in range(count):
        variance += weights[n] * (values[n] - mean) ** 2

    # sums[k] integrates the centred quantile function over the first k slices.
    sums[0] = mass = integral = 0.0
    k = 1
    for n in order:
        value = values[n] - mean
        mass += count * weights[n]
        integral += count * weights[n] * value
        while k < count and k <= mass:
            sums[k] = integral - (mass - k) * value
            k += 1
    sums[count] = 0.0

    # Slices hide the spread within them, and uneven weights understate it.
    kept = 0.0
    for k in range(count):
        kept += (sums[k + 1] - sums[k]) ** 2
    wanted = (count - 1) * variance / (1 - 1 / ess)
    stretch = math.sqrt(wanted / kept) if kept > 0.0 and ess > 1.0 else 1.0
    for k in range(count):
        moved[order[k]] = mean + stretch * (sums[k + 1] - sums[k])


@lean_kernel
def _transport_groups(
    variables: Array,
    starts: Array,
    readings: Array,
    tapers: Array,
    scores: Array,
    state: Array,
    orders: Array,
    work: Array,
    updated: Array,
) -> tuple[float, int]:
    count = state.shape[1]
    log_weights = work[0, :count]
    weights = work[1, :count]
    summed_ess = 0.0
    flattened = 0
    for group in range(len(variables)):
        for lane in range(WIDTH):
            i = variables[group, lane]
            if lane and i == variables[group, lane - 1]:
                break
            for n in range(count):
                log_weights[n] = 0.0
            for entry in range(starts[group], starts[group + 1]):
                taper = tapers[entry, lane]
                if taper > 0.0:
                    row = scores[readings[entry]]
                    for n in range(count):
                        log_weights[n] += taper * row[n]
            ess, is_flattened = _weigh(log_weights, weights)
            _transport(state[i], orders[i], weights, ess, work[2], updated[i])
            summed_ess += ess
            flattened += is_flattened
    return summed_ess, flattened


def transported(near: Neighbourhoods, state: Array, scores: Array) -> tuple[Array, float, float]:
    """From each reading's log-likelihoods (columns, particles), which are zero for a missing one.

    Returns the new state, the variables' mean ESS, and the share of them whose weights were flattened.
    """
    updated = np.empty_like(state)
    work = np.empty((3, state.shape[1] + 1))
    finite = np.maximum(scores, _LEAST_SCORE)
    summed_ess, flattened = _transport_groups(*near, finite, state, state.argsort(axis=1), work, updated)
    return updated, summed_ess / len(state), flattened / len(state)
