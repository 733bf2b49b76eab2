"""What a learner asks of a likelihood: its values at many points, its noise, and the states at a point.

It hides the filter that gives those, the workers that run it, and the record from which a run resumes.
A point u is in the priors' free coordinates. Several points are the columns of an array (coordinates, n).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from pis.contract.model import Model
from pis.core.errors import ZeroWeightError
from pis.core.resampling import NEVER
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.evaluation import Chunk, log_likelihood_terms, log_likelihoods
from pis.samplers.scheduler import Result, Task

_WORK_A_CHUNK = 1_000_000  # so that the workers share even a few dear points
_MOST_PARTICLES = 8192
_NOISE_REPEATS = 4  # at each point
_LOST_RUN_SHORTFALL = 5.0  # a run that lost every particle counts as this far below the best at its point
_HOPELESS_NOISE = 10.0  # where every run did; above any limit, so that learners add particles or warn


@dataclass
class Counter:
    points: int = 0
    work: int = 0  # in steps of one particle


@dataclass(frozen=True)
class Likelihood:
    """Its values are logs of unbiased estimates; -inf where the model refuses a point or loses every particle.

    It never changes. A method that improves it returns another, which may be of another kind.
    """

    family: Family[Model]
    sampler: Sampler[Any]  # whose evidence it is; for this package alone
    data: Dataset
    context: Context
    common_seed: int | None = None  # if set, every point gets the same random numbers
    asked: Counter = field(default_factory=Counter)  # shared with those that are made from it

    is_noisy: ClassVar[bool] = True
    can_be_smoothed: ClassVar[bool] = False  # whether `smoothed` gives a surface that an optimiser can climb
    first_particles: ClassVar[int] = 128  # from which to double them, until the noise is low enough
    has_independent_terms: ClassVar[bool] = False  # whether each of `terms_at` is an unbiased estimate's log
    must_follow: ClassVar[bool] = False  # whether it is of use only near the points that it was `tuned_among`

    @property
    def particles(self) -> int:
        return self.context.particles

    @property
    def is_smooth(self) -> bool:
        return not self.is_noisy or self.common_seed is not None

    @property
    def description(self) -> str:
        if self.is_noisy:
            return f"{self.sampler.in_words} with {self.particles} particles"
        return self.sampler.in_words

    # Values

    def at(self, points: Array, label: str = "") -> Array:
        """The log-likelihood at each point. The label is for the progress bar."""
        chunks = self._chunks(points)
        self.count(points.shape[1])
        scheduler = self.context.scheduler
        scores: list[float] = []
        with scheduler.bar(points.shape[1], "draw", label) as bar:
            for chunk_scores in scheduler.remembered(_evaluate, self._for_chunks, chunks):
                scores.extend(chunk_scores)
                bar.update(len(chunk_scores))
        return np.array(scores)

    def at_seeds(self, points: Array, seeds: list[int]) -> Array:
        """Each point with random numbers of its own, so that another likelihood's noise there can be nearly the same."""
        steady = self.smoothed() if self.can_be_smoothed else self
        values = self.family.values(points).T
        chunks = [Chunk(points.T[[k]], values[[k]], seed) for k, seed in enumerate(seeds)]
        self.count(len(chunks))
        return np.concatenate(list(self.context.scheduler.remembered(_evaluate, steady.detached(), chunks)))

    def terms_at(self, points: Array, label: str = "") -> Array:
        """(points, terms), which add up to `at`. Each is of some consecutive rows, given those before."""
        size = min(max(_WORK_A_CHUNK // self.work, 1), self._chunk_size)
        self.count(points.shape[1])
        scheduler = self.context.scheduler
        terms: list[Array] = []
        with scheduler.bar(points.shape[1], "draw", label) as bar:
            for chunk_terms in scheduler.remembered(_terms, self.detached(), self._chunks(points, size)):
                terms.extend(chunk_terms)
                bar.update(len(chunk_terms))
        return np.array(terms)

    @property
    def work(self) -> int:
        """Of one value, in steps of one particle."""
        return self.particles * max(len(self.data.values), 1)

    def count(self, passes: int) -> None:
        """Of its filter, towards `asked`."""
        self.asked.points += passes
        self.asked.work += passes * self.work

    def at_one(self, u: Array, rng: Rng) -> float:
        """For a chain, which has a random stream of its own, and cannot wait for a worker at each step."""
        chunk = Chunk(u[None], self.family.values(u)[None], int(rng.integers(2**63)))
        return float(_evaluate(self, chunk)[0])

    def at_with_seed(self, points: Array, seed: int) -> Array:
        """For a task, which brings its own seed and has no workers."""
        if self.common_seed is not None:
            return np.concatenate([_evaluate(self, chunk) for chunk in self._chunks(points)])
        return _evaluate(self, Chunk(points.T, self.family.values(points).T, seed))

    def value_and_gradient(self, u: Array, steps: Array) -> tuple[float, Array]:
        """The log-likelihood at u, and its slope in each coordinate. A noisy one must be `smoothed` first.

        `steps` has a small positive step for each coordinate. The differences are central, or one-sided where the
        model refuses a side. A slope is NaN if it refuses both. If it refuses u, the value is -inf and all are NaN.
        """
        moves = np.diag(steps)
        scores = self.at(u[:, None] + np.hstack([np.zeros((len(u), 1)), moves, -moves]))
        value = float(scores[0])
        if value == -math.inf:
            return value, np.full(len(u), np.nan)
        ahead, behind = np.split(scores[1:], 2)
        return value, slopes(ahead - value, behind - value, steps)

    def noise(self, points: Array) -> float:
        """The standard deviation of the log-likelihood's estimate, pooled over these points."""
        repeated = np.repeat(points, _NOISE_REPEATS, axis=1)
        scores = self.at(repeated, "Measuring the noise").reshape(-1, _NOISE_REPEATS)
        scores = scores[np.isfinite(scores.max(axis=1))]
        if not len(scores):
            return _HOPELESS_NOISE
        best = scores.max(axis=1, keepdims=True)
        scores = np.where(np.isfinite(scores), scores, best - _LOST_RUN_SHORTFALL)
        return math.sqrt(scores.var(axis=1, ddof=1).mean())

    def _here(self, points: Array, values: Array) -> Array:
        """For a few points of an exact likelihood, which are not worth a worker. `values` has a row for each."""
        self.asked.points += len(values)
        return _evaluate(self, Chunk(points.T, values, seed=0))

    def _scores(self, chunk: Chunk) -> Array:
        return log_likelihoods(self.family, self.sampler, self.data, self.context, chunk)

    @cached_property
    def _for_chunks(self) -> Self:
        """One serves every call, since a chunk brings its own stream and changes nothing."""
        return self.detached()

    @property
    def _chunk_size(self) -> int:
        """Enough points to outweigh the making of their random stream and of the filter's arrays."""
        return 25

    def _chunks(self, points: Array, size: int | None = None) -> list[Chunk]:
        positions = points.T
        values = self.family.values(points).T
        if self.common_seed is not None and self.is_noisy:
            return [Chunk(positions[[k]], values[[k]], self.common_seed) for k in range(len(values))]
        size = size or self._chunk_size
        rows = [slice(first, first + size) for first in range(0, len(values), size)]
        if self.common_seed is not None:  # it draws nothing, so its points may travel together
            return [Chunk(positions[row], values[row], self.common_seed) for row in rows]
        seeds = self.context.rng.integers(2**63, size=len(rows)).tolist()
        return [Chunk(positions[row], values[row], seed) for row, seed in zip(rows, seeds, strict=True)]

    # States

    @property
    def has_states(self) -> bool:
        return True

    def states_at(self, u: Array, context: Context) -> Estimate:
        """The context says which summaries are wanted, and from how many particles."""
        values = self.family.values(u).tolist()
        model = self.family.with_values(values)
        if model is None:
            raise ZeroWeightError(f"The model refuses the parameters {self.family.named(values)}.")
        with self.family.naming(values):
            return self.sampler.run(model, self.data, context)

    def for_states(self) -> "Likelihood":
        """The one to ask where the states are wanted at many points, and its values at none."""
        return self

    def learnt(self, points: Array) -> tuple[Sampler[Any], list[Model]]:
        """For `Estimate.learnt`, from which predictions and forecasts are made."""
        models = [self.family.at(u) for u in points.T]
        return self.sampler, [model for model in models if model is not None]

    # Others made from it

    def with_particles(self, particles: int) -> Self:
        return replace(self, context=replace(self.context, particles=particles))

    def quieter(self, points: Array) -> Self | None:
        """One with about half the variance at these points. None at the limit, or if the user chose the particles."""
        if self.context.automatic and self.particles < _MOST_PARTICLES:
            return self.with_particles(2 * self.particles)
        return None

    def smoothed(self) -> Self:
        """With common random numbers and no resampling, so that near points have near values."""
        return replace(self, common_seed=0, context=replace(self.context, policy=NEVER))

    def tuned_at(self, u: Array) -> "Likelihood":
        """The best for points near u. Itself, if it is as good everywhere."""
        return self

    def tuned_among(self, points: Array) -> "Likelihood":
        """One that is quicker among points like these, which lie about where it was tuned."""
        return self

    def detached(self) -> Self:
        """For a task, which must act alike here and on a worker: it shares no stream, count or workers."""
        spare_rng = np.random.default_rng(0)
        scheduler = self.context.scheduler.for_a_task()
        context = replace(self.context, scheduler=scheduler, rng=spare_rng, summary_rng=spare_rng)
        return replace(self, context=context, asked=Counter())

    # A learner's own tasks, each of which needs the likelihood many times

    def map(self, function: Callable[[Self, Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """function(likelihood, task) for each task, on the workers. A task that draws brings its own seed."""
        return self.context.scheduler.map(function, self.detached(), tasks)

    def search(
        self, function: Callable[[Self, Any], Array], tasks: Sequence[tuple[Any, ...]], label: str
    ) -> list[Array]:
        """Like `map`, for tasks of numbers that each end at a point. A resumed run skips those that had ended."""
        scheduler = self.context.scheduler
        ends = []
        with scheduler.bar(len(tasks), "start", label) as bar:
            for end in scheduler.remembered(function, self.detached(), tasks):
                ends.append(end)
                bar.update()
        return ends


def slopes(ahead: Array, behind: Array, steps: Array) -> Array:
    """From the rises over a step each way, of which those that are not finite were refused."""
    one_sided = np.array([ahead, -behind]) / steps
    is_known = np.isfinite(one_sided)
    with np.errstate(invalid="ignore"):
        return np.where(is_known, one_sided, 0.0).sum(axis=0) / is_known.sum(axis=0)


def _terms(likelihood: Likelihood, chunk: Chunk) -> Array:
    return log_likelihood_terms(
        likelihood.family, likelihood.sampler, likelihood.data, likelihood.context, chunk
    )


def _evaluate(likelihood: Likelihood, chunk: Chunk) -> Array:
    """Every whole value of every likelihood comes through here."""
    return likelihood._scores(chunk)
