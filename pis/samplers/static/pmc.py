"""The population Monte Carlo family (Shen 2011, chapters 2 to 6) as one loop.

The variants differ in the target (full or marginalised), the partition (one block or several, each with its own
population) and the proposal (about the parent, or alternating conditionals).
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import Conditional, OwnTarget, Static
from pis.contract.targets import Target, target_of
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

_CONDITIONED = (
    "Multiple PMC conditions each block on point estimates of the others, so it understates the posterior's "
    "spread and gives no evidence. Use sampler=tempered for those."
)


class _Population:
    """One block's particles, and the weighted samples of all its iterations."""

    def __init__(self, block: list[int], count: int, pool_all: bool) -> None:
        self.block, self.count, self.pool_all = np.array(block), count, pool_all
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
        return np.array(self.log_means) * self.pool_all

    def running_means(self) -> Array:
        """The pooled estimate after each iteration."""
        log_shares, means = self._log_shares(), np.array(self.means)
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
        order, parents = rng.permutation(population.block), population.parents
        if parents is None or len(parents) < len(current):
            parents = np.repeat(current[:, None], population.count, axis=1)
        if self.multiple and population.parents is not None:
            parents[population.block] = population.parents
            _keep_between_neighbours(parents[: target.ordered], population.block, current)
        if count := round(self.relocate * population.count):
            # The kernel is centred on the moved parent, so its density there is still the right divisor.
            moved, parents = rng.permutation(population.count)[:count], parents.copy()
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

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        target, rng = target_of(model, y, self.marginalize), context.rng
        blocks = target.blocks if self.multiple else [list(range(target.size))]
        count = max(1, context.particles // len(blocks))
        populations = [_Population(block, count, self.pooling == "all") for block in blocks]
        floor = 1 / (4 * len(self.kernels)) if self.floor is None else self.floor
        proposal = KernelProposal(
            target, self.kernels, floor, self.gibbs, rng, self.truncation == "neighbours"
        )
        guess = None if self.start == "prior" else target.start(self.start)
        current = (self._from_prior(target, populations, context) if guess is None else guess).copy()
        best, best_score, history = current.copy(), -np.inf, np.empty((self.iterations, target.size))
        for iteration in range(self.iterations):
            for index in rng.permutation(len(populations)) if self.multiple else [0]:
                population = populations[index]
                points, log_q = self._propose(target, proposal, population, current, rng)
                scores = np.add(*target.score(points.T))
                weights = population.add(points, scores - log_q)
                proposal.adapt(population.block, weights)
                chosen = context.resample(weights)
                population.parents = population.points[-1].take(chosen, axis=1)
                current[population.block] = population.means[-1]
                if scores[top := scores.argmax()] > best_score:
                    best, best_score = points[:, top].copy(), scores[top]
            history[iteration] = best
        for population in populations if self.estimate == "mmse" else []:
            history[:, population.block] = population.running_means()
        found = self._conclude(target, populations, context)
        found.extra["by_iteration"] = target.report(history, None)
        if self.estimate == "map":
            found.point = found.extra["by_iteration"][-1]
        return found

    def _conclude(self, target: Target, populations: list[_Population], context: Context) -> Posterior:
        pools = [population.pooled() for population in populations]
        ess = float(np.mean([1 / (weights @ weights) for _, weights in pools]))
        if len(populations) == 1:
            (points, weights), (only,) = pools[0], populations
            found = reported(target, points.T, weights, ess, normalise(np.array(only.log_means))[1], context)
            found.metrics["pareto_k"] = pareto_k(weights)
        else:  # the blocks are independent, so any pairing of their draws will do
            count = max(1000, 2 * context.particles)
            points = np.empty((target.size, count))
            for population, (values, weights) in zip(populations, pools, strict=True):
                points[population.block] = values[
                    :, context.rng.permutation(draw_ancestors(weights, context.rng, count))
                ]
            found = reported(target, points.T, np.full(count, 1 / count), ess, None, context)
            found.notes.append(_CONDITIONED)
        found.curves["ess_by_iteration"] = np.sum([population.ess for population in populations], axis=0)
        return found


def _keep_between_neighbours(ordered: Array, block: Array, current: Array) -> None:
    """The other blocks' estimates have moved since these parents were drawn."""
    for k in block[block < len(ordered)]:
        low, high = current[k - 1] if k else -np.inf, current[k + 1] if k + 1 < len(ordered) else np.inf
        ordered[k] = np.minimum(np.maximum(ordered[k], low), high)
