"""An approximate yardstick for many sensors: Gibbs sampling of the failure indicators, the field integrated out."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import rms
from pis.core.types import Array, Estimate, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI

if TYPE_CHECKING:
    from pis.models.temperature.model import SensorField

_CHAINS = 4
_SITE_VISITS, _LEAST_SWEEPS = 10_000, 50  # of each chain


@kernel
def _chain(
    offsets: Array, log_odds: Array, root: Array, gain: float, variance: float, order: Array, uniforms: Array
) -> Array:
    """offsets are the readings less their prior means; log_odds is log P(working) - log P(failed, reading).

    The chain starts with every sensor failed and drops the first fifth of its sweeps. At each visit it records
    the sensor's exact conditional moments, which is less noisy than recording the draw. Returns the means of:
    the field's offset, its square, and the probability of failure.
    """
    size, rank = root.shape
    mean, cov, cross = np.zeros(rank), np.eye(rank), np.empty(rank)
    working, sums, first = np.zeros(size), np.zeros((3, size)), len(uniforms) // 5
    for sweep in range(len(uniforms)):
        for k in order:
            row, centre, spread = root[k], 0.0, 0.0
            for i in range(rank):
                total, line = 0.0, cov[i]
                for j in range(rank):
                    total += line[j] * row[j]
                cross[i] = total
                centre, spread = centre + row[i] * mean[i], spread + row[i] * total
            missing = math.isnan(offsets[k])
            innovation = 0.0 if missing else offsets[k] - gain * centre
            # The field here given all the other sensors: take this reading out again if it is in.
            inflation = variance / (variance - working[k] * gain * gain * spread)
            alone, surprise = spread * inflation, innovation * inflation
            without = centre - working[k] * gain * spread * surprise / variance
            total = variance + gain * gain * alone
            score = log_odds[k] - 0.5 * (LOG_2PI + math.log(total) + surprise**2 / total)
            share = 0.0 if missing else 1.0 / (1.0 + math.exp(-score))
            if sweep >= first:
                with_it = without + gain * alone * surprise / total
                sums[0, k] += share * with_it + (1 - share) * without
                sums[1, k] += share * (with_it**2 + alone * variance / total) + (1 - share) * (
                    without**2 + alone
                )
                sums[2, k] += 1 - share
            change = (uniforms[sweep, k] < share) - working[k]
            if change:
                working[k] += change
                factor = change * gain / (variance + change * gain * gain * spread)
                for i in range(rank):
                    mean[i] += factor * cross[i] * innovation
                    for j in range(rank):
                        cov[i, j] -= factor * gain * cross[i] * cross[j]
    return sums / (len(uniforms) - first)


def gibbs_sampler(model: "SensorField", y: Array, rng: Rng) -> Estimate:
    size = y.shape[1]
    sweeps, sums = max(_LEAST_SWEEPS, _SITE_VISITS // size), np.empty((3, _CHAINS, *y.shape))
    for row, readings in enumerate(y):
        offsets = readings - model.gain * model.prior_mean
        log_odds = np.log(model.p_working) - model.log_failed(readings)
        for chain in range(_CHAINS):
            draws = rng.permutation(size), rng.random((sweeps, size))
            sums[:, chain, row] = _chain(
                offsets, log_odds, model.prior_root, model.gain, model.noise_sd**2, *draws
            )
    offset, second, failed = sums.mean(axis=1)
    sd = np.sqrt(np.maximum(second - offset**2, 0.0))
    estimate = Estimate(
        model.prior_mean + offset, sd, extra={"p_failed": np.where(np.isnan(y), np.nan, failed)}
    )
    if rms(sums[0] - offset) > 0.3 * rms(sd):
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
