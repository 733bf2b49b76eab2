"""The population Monte Carlo family (Shen 2011, chapters 2 to 6) as one loop.

The variants differ in the target (full or marginalised), the partition (one block or several, each with its own
population) and the proposal (about the parent, or alternating conditionals).
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import Conditional, Static
from pis.contract.targets import OwnTarget, Target, target_of
from pis.core.errors import PisError
from pis.core.resampling import draw_ancestors
from pis.core.settings import Count, Positive, Share, suggest
from pis.core.summaries import by_variable
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.diagnostics import pareto_k
from pis.samplers.static.importance import Posterior, TargetSampler, idle_when_always_resampling, reported
from pis.samplers.static.kernels import KernelProposal

_USUAL_FLOOR = 0.25  # of an equal share
_LEAST_PAIRED_DRAWS = 1000  # enough for the quantiles of multiple PMC
_CONDITIONED = (
    "Multiple PMC conditions each block on point estimates of the others, so it understates the posterior's "
    "spread and gives no evidence. Use sampler=tempered for those."
)


class _Population:
    """One block's particles, and the weighted samples of all its iterations."""

    def __init__(self, block: list[int], count: int, pool_all: bool) -> None:
        self.block = np.array(block)
        self.count = count
        self.pool_all = pool_all
        self.parents: Array | None = None
        self.points: list[Array] = []
        self.weights: list[Array] = []
        self.means: list[Array] = []
        self.log_means: list[float] = []
        self.ess: list[float] = []

    def add(self, points: Array, log_weights: Array) -> Array:
        weights, log_mean, ess = normalise(log_weights, f" in iteration {len(self.points) + 1}")
        self.points.append(points[self.block])
        self.weights.append(weights)
        self.means.append(self.points[-1] @ weights)
        self.log_means.append(log_mean)
        self.ess.append(ess)
        return weights

    def shares(self) -> Array:
        """Of each iteration in the pool: equal (chapter 2), or by its raw weights (chapter 6)."""
        return normalise(self._log_shares())[0]

    def _log_shares(self) -> Array:
        return np.array(self.log_means) if self.pool_all else np.zeros(len(self.log_means))

    def running_means(self) -> Array:
        """The pooled estimate after each iteration."""
        log_shares = self._log_shares()
        means = np.array(self.means)
        latest = np.exp(log_shares - np.logaddexp.accumulate(log_shares))
        for j in range(1, len(means)):
            means[j] = means[j - 1] + latest[j] * (means[j] - means[j - 1])
        return means

    def pooled(self) -> tuple[Array, Array]:
        return np.hstack(self.points), (self.shares()[:, None] * self.weights).ravel()


class PopulationMonteCarlo(TargetSampler):
    iterations: Count
    marginalize: bool
    multiple: bool
    gibbs: bool
    kernels: Annotated[list[Positive], Field(min_length=1)]
    floor: Share | None
    truncation: Literal["neighbours", "band"]
    weights: Literal["standard", "deterministic_mixture"]
    mixture_size: Count
    pooling: Literal["iteration", "all"]
    estimate: Literal["mmse", "map"]
    start: str  # "prior", or one of the target's starts
    relocate: Share

    def model_post_init(self, _: object) -> None:
        if self.relocate and self.multiple:
            raise PisError(
                "sampler.relocate moves a coordinate past the others, which blocks cannot do. Use sampler=mpmc."
            )
        if (self.floor or 0) * len(self.kernels) > 1:
            raise PisError(
                f"sampler.floor={self.floor} is more than an equal share of {len(self.kernels)} kernels. "
                "Lower it."
            )

    def objection(self, model: Model) -> str | None:
        return super().objection(model) or (unmet(model, OwnTarget) if self.marginalize else None)

    def _own_target(self, model: Static | OwnTarget) -> Target | None:
        """Only these have starts, or ordered coordinates."""
        return model.target(self.marginalize) if offers(model, OwnTarget) else None

    def check(self, model: Static | OwnTarget, context: Context) -> None:
        target = self._own_target(model)
        if target and target.starts and self.start not in (known := ["prior", *target.starts]):
            raise PisError(
                f"sampler.start={self.start}: this model has no such start. {suggest(self.start, known)}"
            )

    def idle_options(self, model: Static | OwnTarget, context: Context) -> dict[str, str]:
        reasons = idle_when_always_resampling(context)
        target = self._own_target(model)
        if self.start != "prior" and not (target and target.starts):
            reasons["sampler.start"] = "this model always starts from its prior"
        if not (target and target.ordered > 1):
            reasons["sampler.truncation"] = "no coordinate of this model is bounded by its neighbours"
            if not (target.conditional if target else offers(model, Conditional)):
                reasons["sampler.gibbs"] = "no coordinate of this model is drawn given the others"
        if self.weights != "deterministic_mixture":
            reasons["sampler.mixture_size"] = "it serves sampler.weights=deterministic_mixture alone"
        if len(self.kernels) == 1:
            reasons["sampler.floor"] = "a single kernel has the whole share"
        return reasons

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        return (3 * self.iterations + 4) * (len(model.variables) + 1)

    def _propose(
        self, target: Target, proposal: KernelProposal, population: _Population, current: Array, rng: Rng
    ) -> tuple[Array, Array]:
        """New points, and the log-density that they were drawn from."""
        order = rng.permutation(population.block)
        parents = population.parents
        if parents is None or len(parents) < len(current):
            parents = np.repeat(current[:, None], population.count, axis=1)
        if self.multiple and population.parents is not None:
            parents[population.block] = population.parents
            _keep_between_neighbours(parents[: target.ordered], population.block, current)
        if count := round(self.relocate * population.count):
            # The kernel is centred on the moved parent, so its density there is still the right divisor.
            moved = rng.permutation(population.count)[:count]
            parents = parents.copy()
            parents[:, moved] = target.relocate(parents[:, moved].T, rng).T
        points, log_q = proposal.draw(parents, order)
        if self.weights == "deterministic_mixture":
            log_q = proposal.log_mixture_density(points, parents, order, self.mixture_size)
        return points, log_q

    def _from_prior(self, target: Target, populations: list[_Population], context: Context) -> Array:
        """Iteration zero of chapter 6: weigh prior draws by the likelihood. Returns the best of them."""
        points = target.sample_prior(context.particles, context.rng)
        log_likelihood = target.log_likelihood(points)
        weights = normalise(log_likelihood, " among the prior's draws")[0]
        for population in populations:
            chosen = draw_ancestors(weights, context.rng, population.count)
            population.parents = by_variable(points[chosen])[population.block]
        return points[np.argmax(log_likelihood)]

    def _populations(self, target: Target, particles: int) -> list[_Population]:
        blocks = target.blocks if self.multiple else [list(range(target.size))]
        count = max(1, particles // len(blocks))
        return [_Population(block, count, self.pooling == "all") for block in blocks]

    def _proposal(self, target: Target, rng: Rng) -> KernelProposal:
        floor = _USUAL_FLOOR / len(self.kernels) if self.floor is None else self.floor
        return KernelProposal(target, self.kernels, floor, self.gibbs, rng, self.truncation == "neighbours")

    def _first_guess(self, target: Target, populations: list[_Population], context: Context) -> Array:
        guess = None if self.start == "prior" else target.start(self.start)
        return self._from_prior(target, populations, context) if guess is None else guess

    def _iterate(self, target: Target, populations: list[_Population], context: Context) -> Array:
        """Fills the populations. Returns the best point drawn up to each iteration."""
        rng = context.rng
        proposal = self._proposal(target, rng)
        current = self._first_guess(target, populations, context).copy()  # each block's latest estimate
        best, best_score = current.copy(), -np.inf
        best_so_far = np.empty((self.iterations, target.size))
        for iteration in range(self.iterations):
            turns = rng.permutation(len(populations)) if self.multiple else [0]
            for turn in turns:
                population = populations[turn]
                points, log_q = self._propose(target, proposal, population, current, rng)
                log_prior, log_likelihood = target.score(points.T)
                scores = log_prior + log_likelihood
                weights = population.add(points, scores - log_q)
                proposal.adapt(population.block, weights)
                population.parents = population.points[-1].take(context.resample(weights), axis=1)
                current[population.block] = population.means[-1]
                top = scores.argmax()
                if scores[top] > best_score:
                    best, best_score = points[:, top].copy(), scores[top]
            best_so_far[iteration] = best
        return best_so_far

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        target = target_of(model, y, self.marginalize)
        populations = self._populations(target, context.particles)
        estimates = self._iterate(target, populations, context)
        if self.estimate == "mmse":
            for population in populations:
                estimates[:, population.block] = population.running_means()
        if len(populations) == 1:
            posterior = _pooled_posterior(target, populations[0], context)
        else:
            posterior = _paired_posterior(target, populations, context)
        posterior.curves["ess_by_iteration"] = np.sum([population.ess for population in populations], axis=0)
        posterior.extra["by_iteration"] = target.report(estimates, None)
        if self.estimate == "map":
            posterior.point = posterior.extra["by_iteration"][-1]
        return posterior


def _pooled_posterior(target: Target, population: _Population, context: Context) -> Posterior:
    points, weights = population.pooled()
    _, log_evidence, _ = normalise(np.array(population.log_means))
    posterior = reported(target, points.T, weights, float(1 / (weights @ weights)), log_evidence, context)
    posterior.metrics["pareto_k"] = pareto_k(weights)
    return posterior


def _paired_posterior(target: Target, populations: list[_Population], context: Context) -> Posterior:
    """The blocks are independent, so any pairing of their draws will do."""
    count = max(_LEAST_PAIRED_DRAWS, 2 * context.particles)
    points = np.empty((target.size, count))
    ess = []
    for population in populations:
        values, weights = population.pooled()
        chosen = context.rng.permutation(draw_ancestors(weights, context.rng, count))
        points[population.block] = values[:, chosen]
        ess.append(1 / (weights @ weights))
    posterior = reported(target, points.T, np.full(count, 1 / count), float(np.mean(ess)), None, context)
    posterior.notes.append(_CONDITIONED)
    return posterior


def _keep_between_neighbours(ordered: Array, block: Array, current: Array) -> None:
    """The other blocks' estimates have moved since these parents were drawn."""
    for k in block[block < len(ordered)]:
        low = current[k - 1] if k > 0 else -np.inf
        high = current[k + 1] if k + 1 < len(ordered) else np.inf
        ordered[k] = np.minimum(np.maximum(ordered[k], low), high)
