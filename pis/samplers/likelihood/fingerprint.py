"""A few numbers that change whenever a model's code, constants or rows do: its likelihood under fixed random numbers."""

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError
from pis.core.resampling import NEVER
from pis.core.types import Array
from pis.samplers.base import Context
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.evaluation import Chunk, log_likelihoods
from pis.samplers.twisted.base import TwistedFilter
from pis.samplers.twisted.sampler import ordinary_filter

_PARTICLES = 16


def fingerprint(likelihood: Likelihood, points: Array) -> Array:
    """It depends on no tuning, and on no resampling, which rounding could tip. NaN if so poor a filter fails."""
    family = likelihood.family
    sampler = likelihood.sampler
    if isinstance(sampler, TwistedFilter) and offers(family.model, StateSpace):
        sampler = ordinary_filter(family.model)
    rng = np.random.default_rng(0)
    context = Context(_PARTICLES, NEVER, levels=np.empty(0), rng=rng, summary_rng=rng)
    chunk = Chunk(points.T, family.values(points).T, seed=0)
    try:
        with np.errstate(all="ignore"):
            return log_likelihoods(family, sampler, likelihood.data, context, chunk)
    except PisError:
        return np.full(points.shape[1], np.nan)
