"""What the searches for a likelihood's maximum share: their starts, when those are enough, and the value of a point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pis.core.types import Array, Rng, Table
from pis.core.weights import normalise
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood

Surface = Callable[[Array], Array]  # the log-likelihoods of points (coordinates, n)

_CANDIDATES = 100  # draws from the priors, of which the best become starts
_CANDIDATE_GROWTH = 3  # from round to round, since a draw costs far less than a search from it
_SCATTER = 1.5  # reaches about the top, for starts where the priors' draws are too far off
_SAME_TOP_ERRORS = 3  # Monte Carlo errors by which two values of one top may differ
_REPEATS = 10  # of a noisy likelihood, to value one point
_SCALE_DRAWS = 200


@dataclass
class Peak:
    """Where a search ended."""

    u: Array
    value: float  # the log-likelihood
    error: float = 0.0  # of the value, from Monte Carlo


@dataclass
class Shape:
    """What a search that has gradients can show of its top. Each array has an entry or a row for each coordinate."""

    shortfall: float  # of log-likelihood: what might still be gained near by
    intervals: Array  # of 90%; an end is infinite if the likelihood stays high that way
    at_edge: Array  # of its prior's range
    at_wall: Array  # beside values that the model refuses
    fault: str | None  # if it refuses those by failing


@dataclass
class Maximum:
    peak: Peak
    cov: Array  # of the estimate; NaN in the row and column of a coordinate that the data do not determine
    shape: Shape | None = None
    agreement: str | None = None  # what a search without gradients can say for its top

    @property
    def sds(self) -> Array:
        return np.sqrt(np.diag(self.cov))


def highest(peaks: list[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.value)


@dataclass
class Survey:
    """Where independent starts ended, and what that shows."""

    ends: list[Peak]
    tolerance: float  # an end this near the best in log-likelihood, and some errors more, has reached the top
    confirmations: int  # how often it must be reached where other starts end lower
    is_searched_again: bool = False  # whether the last round of further starts found nothing higher
    dropped: int = 0  # starts that lagged, and were given up to save work; they have no end

    @property
    def best(self) -> Peak:
        return highest(self.ends)

    def is_level_with(self, end: Peak, top: Peak) -> bool:
        return end.value > top.value - self.tolerance - _SAME_TOP_ERRORS * math.hypot(end.error, top.error)

    @property
    def at_the_top(self) -> int:
        best = self.best
        return sum(self.is_level_with(end, best) for end in self.ends)

    @property
    def lower_ends(self) -> int:
        """A start that the model refuses tells nothing of the likelihood's shape."""
        return sum(end.value > -math.inf for end in self.ends) - self.at_the_top

    @property
    def is_convincing(self) -> bool:
        """Among several maxima, two starts may well share one that is not the highest."""
        if self.lower_ends:
            return self.is_searched_again and self.at_the_top >= self.confirmations
        return self.at_the_top >= 2


def restricted(surface: Surface, u: Array, free: Array) -> Surface:
    """As a function of the coordinates that `free` marks, with the others held at u."""

    def held(points: Array) -> Array:
        whole = np.repeat(u[:, None], points.shape[1], axis=1)
        whole[free] = points
        return surface(whole)

    return held


class Search(ABC):
    method: str  # in words

    # The budget, and what counts as agreement. These suit a search whose starts are dear and whose ends are rough.
    further_rounds: ClassVar[int] = 2  # of starts, while the survey does not convince
    starts_a_round: ClassVar[int] = 2
    confirmations: ClassVar[int] = 2
    same_top: ClassVar[float] = 1.0  # of log-likelihood; a move of one standard error costs a half
    most_candidates: ClassVar[int] = _CANDIDATES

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

    def traces(self) -> Table | None:
        """Of the ways from the starts, if this kind of search keeps them."""
        return None

    @property
    def can_afford_starts(self) -> bool:
        return True

    def survey(self, first: Array, count: int) -> Survey:
        """From this many starts, and from more until they convince. One start is taken as a wish for no more."""
        survey = Survey(self.from_starts(self._first_starts(first, count)), self.same_top, self.confirmations)
        if count == 1:
            return survey
        candidates = _CANDIDATES
        for _ in range(self.further_rounds):
            if survey.is_convincing or survey.best.value == -math.inf or not self.can_afford_starts:
                break
            candidates = min(_CANDIDATE_GROWTH * candidates, self.most_candidates)
            former_best = survey.best
            survey.ends += self.from_starts(self._further_starts(former_best.u, candidates))
            survey.is_searched_again = survey.is_level_with(former_best, survey.best)
        return survey

    def _first_starts(self, first: Array, count: int) -> list[Array]:
        """The given one, and the best of some draws."""
        if count == 1:
            return [first]
        return [first, *self._best_of(self.family.draw(_CANDIDATES, self.rng), count - 1)]

    def _further_starts(self, top: Array, candidates: int) -> list[Array]:
        """Half are draws from the priors. A vague prior's draws are all poor, so the rest take their scale from the top."""
        drawn = self.family.draw(candidates, self.rng)
        scattered = top[:, None] + _SCATTER * self.reach[:, None] * self.rng.standard_normal(drawn.shape)
        has_two_ends = np.array([math.isfinite(prior.high) for prior in self.family.priors])
        scattered[has_two_ends] = self.family.draw(candidates, self.rng)[has_two_ends]
        half = self.starts_a_round // 2
        return [*self._best_of(drawn, self.starts_a_round - half), *self._best_of(scattered, half)]

    def _best_of(self, candidates: Array, count: int) -> list[Array]:
        best_first = np.argsort(-self.likelihood.at(candidates, "Choosing starts"))
        return list(candidates.T[best_first[:count]])

    def valued(self, u: Array) -> Peak:
        return estimated(self.likelihood, u)


def estimated(likelihood: Likelihood, u: Array) -> Peak:
    """By the log of the mean of fresh estimates, since those that a search chose are flattered."""
    points = np.repeat(u[:, None], _REPEATS if likelihood.is_noisy else 1, axis=1)
    if likelihood.has_independent_terms:
        return product_of([_mean_of(u, scores) for scores in likelihood.terms_at(points, "Evaluating").T])
    return _mean_of(u, likelihood.at(points, "Evaluating"))


def product_of(factors: list[Peak]) -> Peak:
    """Of independent estimates at one point. A mean for each factor is far steadier than that of their products."""
    error = math.hypot(*(factor.error for factor in factors))
    return Peak(factors[0].u, sum(factor.value for factor in factors), error)


def _mean_of(u: Array, scores: Array) -> Peak:
    if not (scores > -np.inf).any():
        return Peak(u, -math.inf)
    weights, log_mean, _ = normalise(scores)
    if len(scores) == 1:
        return Peak(u, log_mean)
    return Peak(u, log_mean, error=math.sqrt(len(scores) * weights.var(ddof=1)))


def _reach(family: Family, rng: Rng) -> Array:
    """How far is a long way in each coordinate. Every step of a search is a share of this.

    It is 1 for a log or a logit. An unbounded parameter keeps its own units, so there it is the prior's spread, or
    the start's size if the prior is vague.
    """
    is_unbounded = np.array([math.isinf(prior.low) for prior in family.priors])
    prior_sds = family.draw(_SCALE_DRAWS, rng).std(axis=1)
    start_sizes = np.maximum(np.abs(family.start), 1)
    return np.where(is_unbounded, np.minimum(prior_sds, start_sizes), 1.0)
