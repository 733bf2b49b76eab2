"""The one place where a sampler's class decides the kind of likelihood."""

from typing import Any

from pis.core.types import Dataset
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.kalman import KalmanLikelihood
from pis.samplers.likelihood.kinds import (
    ExactLikelihood,
    ImportanceLikelihood,
    NoisyLikelihood,
    StatelessLikelihood,
)
from pis.samplers.likelihood.twisted import untuned_likelihood
from pis.samplers.likelihood.whole import Exact
from pis.samplers.static.importance import StaticSampler
from pis.samplers.twisted.sampler import Twisted


def likelihood_of(family: Family[Any], sampler: Sampler[Any], data: Dataset, context: Context) -> Likelihood:
    """The sampler's evidence. It serves at any point, and may serve better once it is `tuned_at` one."""
    if isinstance(sampler, Twisted):
        return untuned_likelihood(family, sampler, data, context)
    if isinstance(sampler, Exact):
        return StatelessLikelihood(family, sampler, data, context)
    if type(sampler) is Kalman:  # a plug-in that inherits from it may have another evidence
        return KalmanLikelihood(family, sampler, data, context)
    if not sampler.uses_particles:
        return ExactLikelihood(family, sampler, data, context)
    if isinstance(sampler, StaticSampler):
        return ImportanceLikelihood(family, sampler, data, context)
    return NoisyLikelihood(family, sampler, data, context)
