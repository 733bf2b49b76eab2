"""Metropolis-Hastings moves of a whole population, fitted to it, and run until it forgets where it started."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pis.contract.targets import Target
from pis.core.random import fill_normal, seed_lanes
from pis.core.types import Array, Rng
from pis.samplers.static.mixtures import Mixture, fit_mixture
from pis.samplers.static.transport import Transport

MOST_KEPT = 8
_FORGOTTEN = 0.1  # correlation with the start; three times that where a model's own jumps cross between modes
_ROUND = 6  # moves between two looks at that
_LAST_ROUNDS = 3  # at least, for the answer
_LEAST_SHARE = 0.06
_MOST_FITTED = 2000


@dataclass
class Chains:
    """The points kept along the way: (size, kept * n), with the n chains side by side in each block."""

    points: Array
    scores: Array
    moves: int
    moved: float
    memory: float
    settled: bool  # whether it ran for long enough to tell that it had stopped drifting


class _Memory:
    """Bounded functions of each coordinate and of the likelihood, which are compared with those at the start."""

    def __init__(self, points: Array, scores: Array) -> None:
        values = np.vstack([points, scores[1]])
        some = np.sort(values[:, :: 1 + values.shape[1] // 200], axis=1)
        low, self.centre, high = (some[:, [int(share * some.shape[1])]] for share in (0.16, 0.5, 0.84))
        self.width = (high - low) / 2 + 1e-3 * (some[:, -1:] - some[:, :1]) + 1e-300
        self.start, self.means, self.sds = self._features(points, scores)

    def _features(self, points: Array, scores: Array) -> tuple[Array, Array, Array]:
        u = np.vstack([points, scores[1]]) - self.centre
        u /= np.abs(u) + 2 * self.width
        both = np.vstack([u, u * u])
        both -= (means := both.mean(axis=1))[:, None]
        return both, means, np.sqrt(np.einsum("ij,ij->i", both, both) / both.shape[1]) + 1e-9

    def compare(self, points: Array, scores: Array) -> tuple[Array, float]:
        """Each function's correlation with the start, and the largest shift of a mean, in standard deviations."""
        now, means, sds = self._features(points, scores)
        return np.einsum("ij,ij->i", self.start, now) / (now.shape[1] * sds * self.sds), np.abs(
            (means - self.means) / np.hypot(sds, self.sds)
        ).max()


class Moves:
    """Each proposal takes points (size, n), and returns new ones and log q(old | new) - log q(new | old)."""

    def __init__(self, target: Target, rng: Rng) -> None:
        self.target, self.rng, self.lanes = target, rng, seed_lanes(rng)
        self.steps = {"walk": 2.38 / math.sqrt(target.size), "contract": 1.0}
        self.kinds: list[Callable[[Array], tuple[Array, Any]]] = [
            self.contract,
            self.walk,
            self.one_coordinate,
            self.along_leader,
            self.jump if target.jump else self.from_mixture,
        ]
        self.gains = np.zeros(len(self.kinds))

    def fit(self, points: Array, least_sd: Array) -> None:
        self.least_sd = least_sd
        self.fitted = points[:, :: 1 + points.shape[1] // (4 * _MOST_FITTED)].copy()
        self.map = Transport(
            self.fitted, least_sd, not self.target.ordered
        )  # order statistics only look bent
        self.mixture: Mixture | None = None

    def _normals(self, *shape: int) -> Array:
        fill_normal(self.lanes, flat := np.empty(math.prod(shape)))
        return flat.reshape(shape)

    def contract(self, points: Array) -> tuple[Array, Array]:
        """Crank-Nicolson in the normal scores. At a step of one it is an independent draw."""
        (old, old_volume), step = self.map.forward(points), self.steps["contract"]
        new = math.sqrt(1 - step * step) * old + step * self._normals(*points.shape)
        moved, volume = self.map.backward(new)
        return moved, volume - old_volume + 0.5 * (
            np.einsum("ij,ij->j", new, new) - np.einsum("ij,ij->j", old, old)
        )

    def walk(self, points: Array) -> tuple[Array, Any]:
        old, old_volume = self.map.forward(points)
        moved, volume = self.map.backward(old + self.steps["walk"] * self._normals(*points.shape))
        return moved, volume - old_volume

    def along_leader(self, points: Array) -> tuple[Array, Any]:
        """A long step up or down a funnel, or along a bend, which the other coordinates follow."""
        if not self.map.leaders:
            return self.walk(points)
        z, old_volume = self.map.forward(points)
        z[self.rng.choice(self.map.leaders)] += 2 * self._normals(points.shape[1])
        moved, volume = self.map.backward(z)
        return moved, volume - old_volume

    def one_coordinate(self, points: Array) -> tuple[Array, float]:
        """A step as long as the gap between two particles, which suits each mode of a population that has several."""
        k, moved, count = self.rng.integers(len(points)), points.copy(), points.shape[1]
        first, second = self.fitted[k].take(self.rng.integers(self.fitted.shape[1], size=(2, count)))
        moved[k] += self.map.narrowing[k] * (first - second) * self._normals(count)
        return moved, 0.0

    def from_mixture(self, points: Array) -> tuple[Array, Any]:
        """An independent draw, which crosses between the modes that the population has found."""
        some, size = self.fitted[:, :: 1 + self.fitted.shape[1] // _MOST_FITTED], len(points)
        components = min(6, some.shape[1] // (size * (size + 3) + 30))
        if components < 2 or not np.ptp(some, axis=1).all():
            return self.contract(points)
        self.mixture = self.mixture or fit_mixture(
            some, np.full(some.shape[1], 1 / some.shape[1]), components, self.rng
        )
        moved = self.rng.permutation(self.mixture.draw(points.shape[1], self.rng), axis=1)
        return moved, self.mixture.log_density(points) - self.mixture.log_density(moved)

    def jump(self, points: Array) -> tuple[Array, Array]:
        moved, log_ratios = self.target.jump(points.T, self.rng)  # type: ignore[misc]
        return moved.T, log_ratios

    def _step(
        self, kind: int, points: Array, scores: Array, power: float, watched: int, width: float
    ) -> Array:
        """Move points and scores in place, and return which moved. A kind earns by how far it takes the slowest row."""
        propose, count = self.kinds[kind], points.shape[1]
        offered, log_ratios = propose(points)
        new = self.target.tempered_scores(offered)
        gain = new[0] - scores[0] + power * (new[1] - scores[1]) + log_ratios
        taken = gain > -self.rng.standard_exponential(count)
        gaps = (new[1] - scores[1] if watched == len(points) else offered[watched] - points[watched])[
            taken
        ] / width
        self.gains[kind] = 0.7 * self.gains[kind] + 0.3 * np.minimum(gaps * gaps, 4).sum() / count
        np.copyto(points, offered, where=taken)
        np.copyto(scores, new, where=taken)
        if (name := propose.__name__) in self.steps:
            self.steps[name] = min(
                self.steps[name] * math.exp(np.count_nonzero(taken) / count - 0.3),
                1.0 if name == "contract" else 10.0,
            )
        return taken

    def _choose(self, step: int) -> Array:
        """The kinds of one round. A stage opens with the cheap ones, and tries the mixture only if they do not suffice."""
        if not step:
            return np.array([0, 1, 4, 2, 0, 4] if self.target.jump else [0, 3, 0, 2, 3, 0])
        shares = self.gains / (self.gains.sum() + 1e-300) + _LEAST_SHARE
        shares[3] += bool(self.map.leaders)  # the only kind that explores a funnel's tails
        return np.searchsorted(
            np.cumsum(shares / shares.sum())[:-1], (self.rng.permutation(_ROUND) + self.rng.random()) / _ROUND
        )

    def run(self, points: Array, scores: Array, power: float, fixed: int | None) -> Chains:
        """A population that drifts was not yet at its target, so the moves are fitted again and the count starts anew."""
        size, count = points.shape
        memory, moved, kept, every, began = _Memory(points, scores), np.zeros(count, bool), [], 2, 0
        noise = math.sqrt(
            2 * math.log(2 * size + 2) / count
        )  # about the largest of that many chance correlations
        watched, left, least = size, 1.0, (_LAST_ROUNDS if power == 1 else 1) * _ROUND
        for step in range(1, (most := fixed or min(120 + 36 * size, 1200)) + 1):
            if step % _ROUND == 1:
                kinds = self._choose(step - 1)
            moved |= self._step(
                kinds[(step - 1) % _ROUND], points, scores, power, watched, memory.width[watched, 0]
            )
            if (step - began) % every == 0:
                kept.append((points.copy(), scores.copy()))
                if len(kept) > MOST_KEPT:
                    kept, every = kept[1::2], 2 * every
            if step % _ROUND and step < most:
                continue
            correlations, drift = memory.compare(points, scores)
            left, watched = correlations.max() - noise, int(correlations.argmax()) % (size + 1)
            drifts = drift > noise + 2 / math.sqrt(count)
            settled = not drifts and step - began >= (least * 3 if self.map.leaders else min(least, _ROUND))
            if drifts and step <= 0.7 * most:
                self.fit(points, self.least_sd)
                memory, kept, every, began = _Memory(points, scores), [], 2, step
            elif (
                not fixed
                and left < _FORGOTTEN * (1 + 2 * bool(self.target.jump))
                and step - began >= least * (1 + 2 * bool(self.map.leaders))
            ):
                break
        if (step - began) % every or not kept:
            kept = [*kept[1:], (points, scores)]
        return Chains(
            np.hstack([each[0] for each in kept]),
            np.hstack([each[1] for each in kept]),
            step,
            float(moved.mean()),
            max(left, 0.0),
            settled,
        )
