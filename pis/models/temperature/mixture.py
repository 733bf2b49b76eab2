"""The exact posterior of a Gaussian field under failing sensors: a mixture of 2^K Gaussians.

Given the set of working sensors, the model is linear and Gaussian. The sets are counted through in binary, so
that each costs one Kalman update of a set that came before.
"""

import math

import numpy as np

from pis.core.types import Array, Estimate
from pis.machine.jit import inlined, kernel
from pis.machine.vector_math import LOG_2PI
from pis.models.temperature.field import SensorField

MOST_SENSORS = 18  # each one more doubles the time

# Rows of the sums over sets: the field's offset from its prior mean, that offset's square, and whether a sensor works.
_OFFSET, _SQUARE, _WORKING = range(3)


@inlined
def _trailing_zeros(code: int) -> int:
    count = 0
    while not (code >> count) & 1:
        count += 1
    return count


@inlined
def _add_sensor(
    means: Array, covs: Array, level: int, sensor: int, offset: float, gain: float, variance: float
) -> float:
    """Fill the next level by a Kalman update. Returns the log-density of the reading's offset from its prior mean."""
    before = covs[level]
    after = covs[level + 1]
    spread = gain * gain * before[sensor, sensor] + variance
    innovation = offset - gain * means[level, sensor]
    for i in range(len(before)):
        means[level + 1, i] = means[level, i] + gain * before[sensor, i] * innovation / spread
        factor = gain * gain * before[sensor, i] / spread
        for j in range(len(before)):
            after[i, j] = before[i, j] - factor * before[sensor, j]
    return -0.5 * (LOG_2PI + math.log(spread) + innovation**2 / spread)


@kernel
def _enumerate(
    offsets: Array, log_failed: Array, log_working: float, gain: float, variance: float, cov: Array
) -> tuple[Array, float]:
    """The weighted means over all sets, and the log-evidence. offsets are the readings less their prior means."""
    size = offsets.size
    seen = np.flatnonzero(~np.isnan(offsets))

    # A stack: level j holds the Gaussian after the set's first j working sensors, its score, and the last of them.
    means = np.zeros((size + 1, size))
    covs = np.empty((size + 1, size, size))
    scores = np.zeros(size + 1)
    sensors = np.zeros(size + 1, np.int64)
    for i in range(size):
        for j in range(size):
            covs[0, i, j] = cov[i, j]
    level = 0

    sums = np.zeros((3, size))
    total = 0.0
    peak = -math.inf  # the highest score so far: weights are relative to it
    for code in range(1 << seen.size):
        if code:  # counting up clears the bits below the one that it sets
            bit = _trailing_zeros(code)
            level -= bit
            sensor = seen[bit]
            log_density = _add_sensor(means, covs, level, sensor, offsets[sensor], gain, variance)
            level += 1
            scores[level] = scores[level - 1] + log_working + log_density
            sensors[level] = sensor
        score = scores[level]
        for bit in range(seen.size):
            if not (code >> bit) & 1:
                score += log_failed[seen[bit]]
        if score > peak:
            sums *= math.exp(peak - score)
            total *= math.exp(peak - score)
            peak = score
        if score > -math.inf:
            weight = math.exp(score - peak)
            total += weight
            for i in range(size):
                sums[_OFFSET, i] += weight * means[level, i]
                sums[_SQUARE, i] += weight * (means[level, i] ** 2 + covs[level, i, i])
            for j in range(1, level + 1):
                sums[_WORKING, sensors[j]] += weight
    return sums / total, peak + math.log(total)


def exact_mixture(model: SensorField, y: Array) -> Estimate:
    """Each row of y is one snapshot; the log-evidence is summed over them."""
    cov = model.prior_root @ model.prior_root.T
    moments = np.empty((3, *y.shape))
    log_evidence = 0.0
    for row, readings in enumerate(y):
        offsets = readings - model.gain * model.prior_mean
        moments[:, row], row_log_evidence = _enumerate(
            offsets, model.log_failed(readings), model.log_p_working, model.gain, model.noise_sd**2, cov
        )
        log_evidence += row_log_evidence
    offset, square, p_working = moments
    return Estimate(
        model.prior_mean + offset,
        np.sqrt(np.maximum(square - offset**2, 0.0)),
        log_evidence=log_evidence,
        extra={"p_failed": np.where(np.isnan(y), np.nan, 1 - p_working)},
    )
