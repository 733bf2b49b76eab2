"""A static posterior in the coordinates that a sampler moves in, which need not be the reported variables."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Conditional, GaussianPrior, Jumping, PriorDensity, Static
from pis.core.types import Array, Rng, Table
from pis.machine.vector_math import LOG_2PI

_SCALE_DRAWS = 500  # from the prior, which give its width to about 5%
_ONE_SD_LEVELS = [0.16, 0.84]  # a Gaussian's quantiles at one sd either side of its mean
_LEAST_SCALE = 1e-12  # for a coordinate that the prior fixes
_WHOLENESS_DRAWS = 20  # from the prior, to see whether discrete variables are whole numbers


class Target:
    """By default the coordinates are a model's variables. Points are (n, size)."""

    ordered = 0  # this many leading coordinates increase, within `interval`
    interval = (-np.inf, np.inf)
    starts: tuple[str, ...] = ()  # the methods that `start` knows
    stage = ""  # what the sampler is doing, for a slow target's progress bar
    jump: Callable[[Array, Rng], tuple[Array, Array]] | None = None
    """A far-reaching proposal: the new points, and log q(old | new) - log q(new | old)."""
    conditional: Callable[[Array, int], tuple[Array, Array]] | None = None
    """A Gaussian's mean and sd for one coordinate given the others."""

    def __init__(self, model: Static, y: Array) -> None:
        self.model = model
        self.y = y
        self.size = len(model.variables)
        if offers(model, Conditional):
            self.conditional = partial(model.conditional, y)
        if offers(model, Jumping):
            self.jump = partial(model.jump, y)

    def sample_prior(self, n: int, rng: Rng) -> Array:
        return self.model.sample_prior(n, rng)

    def log_prior(self, points: Array) -> Array:
        return cast(PriorDensity, self.model).log_prior(points)

    def log_likelihood(self, points: Array) -> Array:
        return self.model.log_likelihood(self.y, points)

    def sample_base(self, n: int, rng: Rng) -> Array:
        """Where tempering starts: the prior, unless the data suggest something nearer the posterior."""
        return self.sample_prior(n, rng)

    def log_base_ratio(self, points: Array) -> Array | float:
        """log base - log prior."""
        return 0.0

    def score(self, points: Array) -> tuple[Array, Array]:
        """The log-prior and log-likelihood. The likelihood is not asked about points outside the prior."""
        log_prior = self.log_prior(points)
        inside = log_prior > -np.inf
        if inside.all():
            return log_prior, self.log_likelihood(points)
        log_likelihood = np.full(len(points), -np.inf)
        if inside.any():
            log_likelihood[inside] = self.log_likelihood(points.T.compress(inside, axis=1).T)
        return log_prior, log_likelihood

    def tempered_scores(self, points: Array) -> Array:
        """For points (size, n): the two rows of log pi = log base + power * log(prior * likelihood / base)."""
        scores = np.array(self.score(points.T))
        ratios = self.log_base_ratio(points.T)
        scores[0] += ratios
        scores[1] -= ratios
        return scores

    def tune(self, points: Array, weights: Array, power: float) -> None:
        """A noisy likelihood may improve itself for weighted points (size, n) that the sampler has reached."""

    def report(self, points: Array, rng: Rng | None) -> Array:
        """The model's variables. Those that were integrated out are drawn, or without rng set to their mean."""
        return points

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        """What the reported variables alone cannot show. Stored for the first replication."""
        return {}

    def relocate(self, points: Array, rng: Rng) -> Array:
        """Each point with one coordinate drawn anew, knowing no good fit."""
        chosen = np.arange(self.size) == rng.integers(self.size, size=(len(points), 1))
        return np.where(chosen, self.sample_prior(len(points), rng), points)

    @property
    def blocks(self) -> list[list[int]]:
        """The partition of multiple PMC."""
        return [[k] for k in range(self.size)]

    def scales(self, rng: Rng) -> Array:
        """The sd of each coordinate's widest kernel. Quantiles serve priors that have no variance."""
        low, high = np.quantile(self.sample_prior(_SCALE_DRAWS, rng), _ONE_SD_LEVELS, axis=0)
        return np.maximum((high - low) / 2, _LEAST_SCALE)

    def start(self, method: str) -> Array | None:
        """A first guess; None to start from the prior."""
        return None


class OwnTarget(Model, Protocol):
    """conditionally linear parameters that it can integrate out"""

    def target(self, marginal: bool) -> Target: ...


class WhitenedTarget(Target):
    """A Gaussian prior's standard normal coordinates, which have a density even when the prior is singular."""

    model: GaussianPrior

    def __init__(self, model: GaussianPrior, y: Array) -> None:
        self.model = model
        self.y = y
        self.size = model.prior_root.shape[1]

    def sample_prior(self, n: int, rng: Rng) -> Array:
        return rng.standard_normal((n, self.size))

    def log_prior(self, points: Array) -> Array:
        return -0.5 * (np.einsum("ij,ij->i", points, points) + self.size * LOG_2PI)

    def log_likelihood(self, points: Array) -> Array:
        return self.model.log_likelihood(self.y, self.report(points, None))

    def report(self, points: Array, rng: Rng | None) -> Array:
        return self.model.prior_mean + points @ self.model.prior_root.T


class RoundedTarget(Target):
    """A discrete variable's mass is spread evenly over the unit interval about each value. Continuous moves then
    apply, and the evidence is unchanged."""

    def __init__(self, model: Static, y: Array, whole: Array) -> None:
        super().__init__(model, y)
        self.whole = whole
        self.conditional = None
        if offers(model, Jumping):
            self.jump = partial(self._jump, model)

    def _jump(self, model: Jumping, points: Array, rng: Rng) -> tuple[Array, Array]:
        rounded = self.report(points, None)
        moved, log_ratios = model.jump(self.y, rounded.copy(), rng)
        return moved + points - rounded, log_ratios

    def sample_prior(self, n: int, rng: Rng) -> Array:
        return super().sample_prior(n, rng) + self.whole * (rng.random((n, self.size)) - 0.5)

    def log_prior(self, points: Array) -> Array:
        return super().log_prior(self.report(points, None))

    def log_likelihood(self, points: Array) -> Array:
        return super().log_likelihood(self.report(points, None))

    def report(self, points: Array, rng: Rng | None) -> Array:
        return np.where(self.whole, np.round(points), points)


def _draws_whole_numbers(model: Static, variables: Array) -> bool:
    draws = model.sample_prior(_WHOLENESS_DRAWS, np.random.default_rng(0))
    return not (draws[:, variables] % 1).any()


def target_of(model: Static | OwnTarget, y: Array, marginal: bool) -> Target:
    """With `marginal`, conditionally linear parameters are integrated out if the model can do that."""
    if offers(model, OwnTarget):
        return model.target(marginal)
    if offers(model, GaussianPrior) and not offers(model, PriorDensity):
        return WhitenedTarget(model, y)
    whole = np.array([name in model.discrete for name in model.variables])
    if whole.any() and _draws_whole_numbers(model, whole):
        return RoundedTarget(model, y, whole)
    return Target(model, y)
