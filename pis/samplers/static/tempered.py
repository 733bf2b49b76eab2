"""An SMC sampler that tempers from the prior to the posterior (Del Moral, Doucet and Jasra 2006).

Each stage raises the likelihood's power as far as the ESS allows, resamples, and moves every particle by
Metropolis-Hastings steps fitted to the population.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pis.contract.protocols import OwnTarget, Static
from pis.contract.targets import Target, target_of
from pis.core.errors import NumericalError
from pis.core.random import fill_normal, seed_lanes
from pis.core.settings import Count
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, TargetSampler, reported

_MOST_STAGES = 1000
_LEAST_DISTINCT = 0.5


def next_step(log_likelihood: Array, room: float, share: float) -> float:
    """The largest rise in power, up to `room`, that keeps this share of the ESS of the possible particles."""
    possible = log_likelihood[log_likelihood != -np.inf]
    if not len(possible) or normalise(room * possible)[2] >= share * len(possible):
        return room
    low, high = -700.0, math.log(room)  # on a log scale, since heavy tails can need a minute first step
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if normalise(math.exp(middle) * possible)[2] >= share * len(possible)
            else (low, middle)
        )
    return math.exp(low)


class _Moves:
    """Proposals for points (size, n). Each returns new points and log q(old | new) - log q(new | old)."""

    def __init__(self, target: Target, rng: Rng) -> None:
        self.target = target
        self.rng = rng
        self.lanes = seed_lanes(rng)
        self.scale = 2.38 / math.sqrt(target.size)
        self.cycle: list[Callable[[Array], tuple[Array, Any]]] = [
            self.walk,
            self.independent,
            self.one_coordinate,
        ]
        if target.jump:
            self.cycle += [self.jump, self.one_coordinate, self.jump]

    def fit(self, points: Array, weights: Array) -> None:
        """The ridge keeps the fit usable with fewer particles than dimensions, or one dominant weight."""
        self.mean = (points @ weights)[:, None]
        cov = ((points - self.mean) * weights) @ (points - self.mean).T
        ridge = 1e-6 * points.var(axis=1) + (1e-14 * self.mean[:, 0]) ** 2 + 1e-300
        self.root = np.linalg.cholesky(cov + np.diag(ridge + np.diag(cov) * (weights @ weights)))
        self.whitener = np.linalg.inv(self.root)
        self.fitted = points
        # Each coordinate's sd given the others, as a share of its own.
        self.narrowing = 1 / (np.linalg.norm(self.whitener, axis=0) * np.linalg.norm(self.root, axis=1))

    def _normals(self, *shape: int) -> Array:
        fill_normal(self.lanes, flat := np.empty(math.prod(shape)))
        return flat.reshape(shape)

    def walk(self, points: Array) -> tuple[Array, float]:
        return points + (self.scale * self.root) @ self._normals(*points.shape), 0.0

    def independent(self, points: Array) -> tuple[Array, Array]:
        old, new = self.whitener @ (points - self.mean), self._normals(*points.shape)
        return self.mean + self.root @ new, 0.5 * (
            np.einsum("ij,ij->j", new, new) - np.einsum("ij,ij->j", old, old)
        )

    def one_coordinate(self, points: Array) -> tuple[Array, float]:
        """A step as long as the gap between two particles, which suits each mode of a population that has several."""
        k, moved, count = self.rng.integers(len(points)), points.copy(), points.shape[1]
        first, second = self.fitted[k].take(self.rng.integers(count, size=(2, count)))
        moved[k] += self.narrowing[k] * (first - second) * self._normals(count)
        return moved, 0.0

    def jump(self, points: Array) -> tuple[Array, Array]:
        moved, log_ratios = self.target.jump(points.T, self.rng)  # type: ignore[misc]
        return moved.T, log_ratios


class Tempered(TargetSampler):
    ess_share: Annotated[float, Field(gt=0, lt=1)]
    moves: Count | None

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        return 10 * (len(model.variables) + 1)

    def _move(self, moves: _Moves, points: Array, scores: Array, power: float) -> float:
        """Move points and their scores in place; returns the share that moved."""
        target, count = moves.target, points.shape[1]
        moved = np.zeros(count, bool)
        least = self.moves or min(12 + 6 * target.size, 150)
        for step in range(self.moves or 5 * least):
            if step >= least and moved.mean() > 0.95:
                break
            propose = moves.cycle[step % len(moves.cycle)]
            offered, log_ratios = propose(points)
            new = target.tempered_scores(offered)
            gain = new[0] - scores[0] + power * (new[1] - scores[1]) + log_ratios
            accepted = np.flatnonzero(gain > -moves.rng.standard_exponential(count))
            points[:, accepted] = offered[:, accepted]
            scores[:, accepted] = new[:, accepted]
            moved[accepted] = True
            if propose == moves.walk:
                moves.scale *= math.exp(len(accepted) / count - 0.25)
        return float(moved.mean())

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        return self.sample(target_of(model, y, marginal=True), context)

    def sample(self, target: Target, context: Context) -> Posterior:
        rng, count = context.rng, context.particles
        points = np.array(target.sample_base(count, rng).T, order="C")
        scores, moves = target.tempered_scores(points), _Moves(target, rng)
        power = log_evidence = 0.0
        stages: list[tuple[float, ...]] = []
        while power < 1:
            if len(stages) == _MOST_STAGES:
                raise NumericalError(
                    f"Tempering reached only the power {power:.3g} in {_MOST_STAGES} stages. Narrow the prior."
                )
            step = next_step(scores[1], 1 - power, self.ess_share)
            power = 1.0 if step == 1 - power else power + step
            weights, log_mean, ess = normalise(step * scores[1], f" in stage {len(stages) + 1}")
            log_evidence += log_mean
            moves.fit(points, weights)
            chosen = context.resample(weights)
            points, scores = points.take(chosen, axis=1), scores.take(chosen, axis=1)
            stages.append((len(stages) + 1, power, ess, self._move(moves, points, scores, power)))
        table = dict(zip(("stage", "power", "ess", "moved"), np.array(stages).T, strict=True))
        found = reported(
            target, points.T, np.full(count, 1 / count), table["ess"].min(), log_evidence, context
        )
        found.metrics["stages"] = len(stages)
        found.tables["stages"] = table | {"stage": range(1, len(stages) + 1)}
        if table["moved"].min() < _LEAST_DISTINCT:
            found.warnings["unmixed"] = (
                f"In stage {table['moved'].argmin() + 1} only {table['moved'].min():.0%} of the particles "
                "moved, so "
                "many are copies and the spread and evidence are unreliable. Raise sampler.moves."
            )
        return found
