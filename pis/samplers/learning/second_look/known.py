"""What the draws so far say of the posterior, against which a second search is judged."""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.resampling import draw_ancestors
from pis.core.types import Array
from pis.core.weights import normalise
from pis.samplers.learning.heights import heights_at
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.static.importance import Posterior
from pis.samplers.static.mixture_pmc import Adaptation
from pis.samplers.static.mixture_proposal import MOST_COMPONENTS
from pis.samplers.static.mixtures import Mixture, fit_mixture

_TYPICAL_LEVEL = 0.2  # this share of the posterior lies lower than a typical point
_MOST_LOG_WEIGHT = 2.0  # over the mean weight, at a point that the draws cover
_VALUED_DRAWS = 300


@dataclass(frozen=True)
class Known:
    points: Array  # (coordinates, n)
    weights: Array
    heights: Array
    log_evidence: float
    cover: Mixture  # the law that they are drawn from

    @property
    def top(self) -> Array:
        return self.points[:, np.argmax(self.heights)]

    @property
    def widths(self) -> Array:
        """Of the component that is densest at the top, since the whole may span several modes."""
        densities = self.cover.log_components(self.cover.distances(self.top[:, None]))
        return np.linalg.norm(self.cover.roots[np.argmax(densities)], axis=1)

    @property
    def typical_height(self) -> float:
        return float(np.quantile(self.heights, _TYPICAL_LEVEL, weights=self.weights, method="inverted_cdf"))

    def covers(self, u: Array, height: float) -> bool:
        """Whether a draw there would have an ordinary weight, so that the place is not short of draws."""
        log_weight = height - self.cover.log_density(u[:, None])[0]
        return bool(log_weight < self.log_evidence + _MOST_LOG_WEIGHT)

    def holds(self, u: Array, height: float) -> bool:
        """Whether it is a typical point of the posterior as drawn."""
        return height >= self.typical_height and self.covers(u, height)

    def nearest_typical(self, u: Array) -> Array:
        typical = self.points[:, self.heights >= self.typical_height]
        offsets = (typical.T - u) / self.widths
        return typical[:, np.argmin((offsets**2).sum(axis=1))]


def known_from_adaptation(adaptation: Adaptation) -> Known:
    pool = adaptation.pool
    weights, log_mean, _ = normalise(pool.log_weights(1.0))
    log_evidence = log_mean + math.log(len(weights))  # a pool's weights add up to it
    return Known(pool.points, weights, pool.log_tempered(1.0), log_evidence, adaptation.mixture)


def known_from_answer(likelihood: Likelihood, posterior: Posterior, cover: Mixture) -> Known:
    """Of the mixture's last draws, which keep their log-likelihoods."""
    assert posterior.log_evidence is not None
    has_weight = posterior.weights > 0
    points = posterior.x[has_weight].T
    heights = likelihood.family.log_prior(points) + posterior.extra["log_likelihood"][has_weight]
    return Known(points, posterior.weights[has_weight], heights, posterior.log_evidence, cover)


def known_from_draws(likelihood: Likelihood, posterior: Posterior) -> Known:
    """Of a sampler that has no proposal, and keeps no heights."""
    assert posterior.log_evidence is not None
    rng = likelihood.context.rng
    cover = fit_mixture(posterior.x.T, posterior.weights, MOST_COMPONENTS, rng)
    points = posterior.x[draw_ancestors(posterior.weights, rng, _VALUED_DRAWS)].T
    return Known(
        points, np.ones(_VALUED_DRAWS), heights_at(likelihood, points), posterior.log_evidence, cover
    )
