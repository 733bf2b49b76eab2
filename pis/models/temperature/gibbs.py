"""An approximate yardstick for many sensors: Gibbs sampling of the failure indicators.

The field is integrated out (Liu 1994). At each visit a chain records the sensor's exact conditional moments, which
is less noisy than recording the draw (Gelfand and Smith 1990).
"""

import math

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import rms
from pis.core.types import Array, Estimate, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI
from pis.models.temperature.field import SensorField

_CHAINS = 4
_SITE_VISITS = 10_000  # of each chain
_LEAST_SWEEPS = 50  # of each chain, however many sensors there are
_WARM_UP_DIVISOR = 5  # a chain drops the first fifth of its sweeps
_MOST_DISAGREEMENT = 0.3  # between the chains' means, in posterior sds: far above their Monte Carlo error

# Rows of a chain's sums: the field's offset from its prior mean, that offset's square, and whether a sensor failed.
_OFFSET, _SQUARE, _FAILED = range(3)


@kernel
def _chain(
    offsets: Array, log_odds: Array, root: Array, gain: float, variance: float, order: Array, uniforms: Array
) -> Array:
    """The means of the sums, along a chain that starts with every sensor failed.

    offsets are the readings less their prior means; log_odds is log P(working) - log P(failed, reading).
    """
    size, rank = root.shape
    working = np.zeros(size)
    mean = np.zeros(rank)  # of the prior's coordinates, given the working sensors
    cov = np.eye(rank)
    cross = np.empty(rank)  # their covariance with the field at one sensor
    sums = np.zeros((3, size))
    warm_up = len(uniforms) // _WARM_UP_DIVISOR
    for sweep in range(len(uniforms)):
        for k in order:
            # The field at sensor k, given the working sensors.
            loadings = root[k]
            centre = 0.0
            spread = 0.0
            for i in range(rank):
                cov_row = cov[i]
                total = 0.0
                for j in range(rank):
                    total += cov_row[j] * loadings[j]
                cross[i] = total
                centre += loadings[i] * mean[i]
                spread += loadings[i] * total
            missing = math.isnan(offsets[k])
            innovation = 0.0 if missing else offsets[k] - gain * centre

            # The same, given the others alone: take this reading out again if it is in.
            inflation = variance / (variance - working[k] * gain * gain * spread)
            surprise = innovation * inflation
            spread_without = spread * inflation
            centre_without = centre - working[k] * gain * spread * surprise / variance

            reading_variance = variance + gain * gain * spread_without
            score = log_odds[k] - 0.5 * (
                LOG_2PI + math.log(reading_variance) + surprise**2 / reading_variance
            )
            p_working = 0.0 if missing else 1.0 / (1.0 + math.exp(-score))

            if sweep >= warm_up:
                centre_with = centre_without + gain * spread_without * surprise / reading_variance
                square_with = centre_with**2 + spread_without * variance / reading_variance
                square_without = centre_without**2 + spread_without
                sums[_OFFSET, k] += p_working * centre_with + (1 - p_working) * centre_without
                sums[_SQUARE, k] += p_working * square_with + (1 - p_working) * square_without
                sums[_FAILED, k] += 1 - p_working

            change = (uniforms[sweep, k] < p_working) - working[k]
            if change:  # a Kalman update puts the reading in (+1) or takes it out (-1)
                working[k] += change
                factor = change * gain / (variance + change * gain * gain * spread)
                for i in range(rank):
                    mean[i] += factor * cross[i] * innovation
                    for j in range(rank):
                        cov[i, j] -= factor * gain * cross[i] * cross[j]
    return sums / (len(uniforms) - warm_up)


def gibbs_sampler(model: SensorField, y: Array, rng: Rng) -> Estimate:
    size = y.shape[1]
    sweeps = max(_LEAST_SWEEPS, _SITE_VISITS // size)
    moments = np.empty((3, _CHAINS, *y.shape))
    for row, readings in enumerate(y):
        offsets = readings - model.gain * model.prior_mean
        log_odds = model.log_p_working - model.log_failed(readings)
        for chain in range(_CHAINS):
            order = rng.permutation(size)
            uniforms = rng.random((sweeps, size))
            moments[:, chain, row] = _chain(
                offsets, log_odds, model.prior_root, model.gain, model.noise_sd**2, order, uniforms
            )
    offset, square, p_failed = moments.mean(axis=1)
    sd = np.sqrt(np.maximum(square - offset**2, 0.0))
    p_failed = np.where(np.isnan(y), np.nan, p_failed)
    estimate = Estimate(model.prior_mean + offset, sd, extra={"p_failed": p_failed})
    if rms(moments[_OFFSET] - offset) > _MOST_DISAGREEMENT * rms(sd):
        estimate.warnings.add(
            Finding(
                "reference_unmixed",
                About.CHECKS,
                Gravity.CAUTION,
                message="The yardstick's Gibbs chains disagree, so the posterior has modes that they "
                "cannot move between, and the exact_* metrics are only a rough guide.",
            )
        )
    return estimate
