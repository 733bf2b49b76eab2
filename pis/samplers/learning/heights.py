"""The posterior's height, which is its log-density in free coordinates but for the evidence, at far-flung points.

A check goes where no sampler would, so a model that fails there is not blamed: such a point counts as impossible.
"""

import math

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Rng
from pis.samplers.likelihood.base import Likelihood

_HOPELESS_LOG_PRIOR = -1e6  # the model is spared such points, at which a simulator may never end


def heights_at(likelihood: Likelihood, points: Array, label: str = "Looking again") -> Array:
    log_priors = likelihood.family.log_prior(points)
    possible = log_priors > _HOPELESS_LOG_PRIOR
    heights = np.full(points.shape[1], -np.inf)
    if not possible.any():
        return heights
    try:
        heights[possible] = log_priors[possible] + likelihood.at(points[:, possible], label)
    except PisError:
        heights[possible] = [height_at(likelihood, u, likelihood.context.rng) for u in points.T[possible]]
    return heights


def height_at(likelihood: Likelihood, u: Array, rng: Rng) -> float:
    log_prior = float(likelihood.family.log_prior(u))
    if not log_prior > _HOPELESS_LOG_PRIOR:
        return -math.inf
    try:
        return log_prior + likelihood.at_one(u, rng)
    except PisError:
        return -math.inf
