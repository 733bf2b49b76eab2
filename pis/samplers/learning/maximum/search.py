"""What the searches for a likelihood's maximum share: their starts, their scale, and the value of a point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood

Surface = Callable[[Array], Array]  # the log-likelihoods of points (coordinates, n)

_CANDIDATES = 100  # draws from the priors, of which the best become starts
_REPEATS = 10  # of a noisy likelihood, to value one point
_SCALE_DRAWS = 200


@dataclass
class Peak:
    """Where a search ended."""

    u: Array
    value: float  # the log-likelihood
    error: float = 0.0  # of the value, from Monte Carlo


@dataclass
class Maximum:
    peak: Peak
    cov: Array  # of the estimate; NaN in the row and column of a coordinate that the data do not determine

    @property
    def sds(self) -> Array:
        return np.sqrt(np.diag(self.cov))


def highest(peaks: list[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.value)


def restricted(surface: Surface, u: Array, free: Array) -> Surface:
    """As a function of the coordinates that `free` marks, with the others held at u."""

    def held(points: Array) -> Array:
        whole = np.repeat(u[:, None], points.shape[1], axis=1)
        whole[free] = points
        return surface(whole)

    return held


class Search(ABC):
    method: str  # in words

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.family = likelihood.family
        self.rng = likelihood.context.rng
        self.reach = _reach(self.family, self.rng)

    @abstractmethod
    def from_starts(self, starts: list[Array]) -> list[Peak]:
        """Where independent searches from these points end."""

    @abstractmethod
    def settle(self, best: Peak) -> Maximum:
        """Refine the best of those, and measure how well the data determine it."""

    @abstractmethod
    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        """The highest point near u that has u's coordinate k. cov is that of the overall maximum."""

    def starts(self, count: int) -> list[Array]:
        """The configured one, and the best of some draws."""
        candidates = self.family.draw(_CANDIDATES, self.rng)
        best_first = np.argsort(-self.likelihood.at(candidates, "Choosing starts"))
        return [self.family.start, *candidates.T[best_first[: count - 1]]]

    def valued(self, u: Array) -> Peak:
        """By the log of the mean of fresh estimates, since those that a search chose are flattered."""
        repeats = _REPEATS if self.likelihood.is_noisy else 1
        scores = self.likelihood.at(np.repeat(u[:, None], repeats, axis=1), "Evaluating")
        if not (scores > -np.inf).any():
            return Peak(u, -math.inf)
        weights, log_mean, _ = normalise(scores)
        if repeats == 1:
            return Peak(u, log_mean)
        return Peak(u, log_mean, error=math.sqrt(repeats * weights.var(ddof=1)))


def _reach(family: Family, rng: Rng) -> Array:
    """How far is a long way in each coordinate. Every step of a search is a share of this.

    It is 1 for a log or a logit. An unbounded parameter keeps its own units, so there it is the prior's spread, or
    the start's size if the prior is vague.
    """
    is_unbounded = np.array([math.isinf(prior.low) for prior in family.priors])
    prior_sds = family.draw(_SCALE_DRAWS, rng).std(axis=1)
    start_sizes = np.maximum(np.abs(family.start), 1)
    return np.where(is_unbounded, np.minimum(prior_sds, start_sizes), 1.0)
