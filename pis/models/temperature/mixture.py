"""The exact posterior of a Gaussian field under failing sensors: a mixture of 2^K Gaussians."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pis.core.types import Array, Estimate
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI

if TYPE_CHECKING:
    from pis.models.temperature.model import SensorField

MOST_SENSORS = 18


@kernel
def _enumerate(
    y: Array, log_failed: Array, log_working: float, gain: float, variance: float, mean: Array, cov: Array
) -> tuple[Array, float]:
    """Count through the sets of working sensors in binary, so that each costs one rank-one update.

    Level j holds the Gaussian after the first j working sensors of the set. Returns the sums over sets of
    the weight times: the offset from the prior mean, its second moment, and the indicator of working.
    """
    size = y.size
    seen = np.flatnonzero(~np.isnan(y))
    means, covs = np.zeros((size + 1, size)), np.empty((size + 1, size, size))
    scores, sensors = np.zeros(size + 1), np.zeros(size + 1, np.int64)
    for i in range(size):
        for j in range(size):
            covs[0, i, j] = cov[i, j]
    sums, total, peak = np.zeros((3, size)), 0.0, -math.inf
    level = 0
    for code in range(1 << seen.size):
        if code:
            bit = 0
            while not (code >> bit) & 1:
                bit += 1
            level -= bit
            k, before, after = seen[bit], covs[level], covs[level + 1]
            spread = gain * gain * before[k, k] + variance
            innovation = y[k] - gain * (mean[k] + means[level, k])
            for i in range(size):
                means[level + 1, i] = means[level, i] + gain * before[k, i] * innovation / spread
                factor = gain * gain * before[k, i] / spread
                for j in range(size):
                    after[i, j] = before[i, j] - factor * before[k, j]
            scores[level + 1] = (
                scores[level] + log_working - 0.5 * (LOG_2PI + math.log(spread) + innovation**2 / spread)
            )
            level += 1
            sensors[level] = k
        score = scores[level]
        for bit in range(seen.size):
            if not (code >> bit) & 1:
                score += log_failed[seen[bit]]
        if score > peak:
            sums *= math.exp(peak - score)
            total, peak = total * math.exp(peak - score), score
        if score > -math.inf:
            weight = math.exp(score - peak)
            total += weight
            for i in range(size):
                sums[0, i] += weight * means[level, i]
                sums[1, i] += weight * (means[level, i] ** 2 + covs[level, i, i])
            for j in range(1, level + 1):
                sums[2, sensors[j]] += weight
    return sums / total, peak + math.log(total)


def exact_mixture(model: "SensorField", y: Array) -> Estimate:
    """Each row of y is one snapshot; the log-evidence is summed over them."""
    cov = model.prior_root @ model.prior_root.T
    log_working = math.log(model.p_working) if model.p_working else -math.inf
    constants = log_working, model.gain, model.noise_sd**2, model.prior_mean, cov
    rows = [_enumerate(row, model.log_failed(row), *constants) for row in y]
    offset, second, working = np.stack([sums for sums, _ in rows], axis=1)
    return Estimate(
        model.prior_mean + offset,
        np.sqrt(np.maximum(second - offset**2, 0.0)),
        log_evidence=sum(log_evidence for _, log_evidence in rows),
        extra={"p_failed": np.where(np.isnan(y), np.nan, 1 - working)},
    )
