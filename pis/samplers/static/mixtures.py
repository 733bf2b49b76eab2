"""Mixtures of Student-t laws, and their fit to weighted points by EM (Cappé et al. 2008). Points are (size, n)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Rng

_ITERATIONS = 6
_FREEDOMS = (4.0, 10.0, 40.0)


@dataclass(frozen=True)
class Mixture:
    shares: Array
    means: Array  # (components, size, 1)
    roots: Array  # lower Cholesky factors of the scale matrices
    freedoms: Array

    def draw(self, count: int, rng: Rng) -> Array:
        chosen = rng.permutation(draw_ancestors(self.shares, rng, count))
        freedoms = self.freedoms[chosen]
        points = rng.standard_normal((self.means.shape[1], count)) * np.sqrt(
            freedoms / rng.chisquare(freedoms)
        )
        for k, (mean, spread) in enumerate(zip(self.means, self.roots, strict=True)):
            points[:, chosen == k] = mean + spread @ points[:, chosen == k]
        return points

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.roots)

    def distances(self, points: Array) -> Array:
        white = self._whiteners @ (points - self.means)
        return np.einsum("kin,kin->kn", white, white)

    def log_parts(self, distances: Array) -> Array:
        """Each component's log of share times density."""
        size, freedoms = self.means.shape[1], self.freedoms[:, None]
        constants = [
            math.lgamma((each + size) / 2) - math.lgamma(each / 2) - size / 2 * math.log(each * math.pi)
            for each in self.freedoms
        ]
        scales = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1) + constants
        return scales[:, None] - (freedoms + size) / 2 * np.log1p(distances / freedoms)

    def log_density(self, points: Array) -> Array:
        return log_sum(self.log_parts(self.distances(points)))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        pairs = (self.means, other.means), (self.roots, other.roots), (self.freedoms, other.freedoms)
        return Mixture(
            np.append((1 - share) * self.shares, share * other.shares), *map(np.concatenate, pairs)
        )


def log_sum(logs: Array) -> Array:
    peak = np.maximum(logs.max(axis=0), -1e300)
    return peak + np.log(np.exp(logs - peak).sum(axis=0))


def _refitted(points: Array, weights: Array, pulls: Array, freedom: float, floor: Array) -> Mixture:
    """weights and pulls are (components, n). Correlations that rest on few points are shrunk."""
    pulled, totals = weights * pulls, weights.sum(axis=1)
    means = (pulled @ points.T / pulled.sum(axis=1)[:, None])[..., None]
    offsets = points - means
    covs = (offsets * pulled[:, None]) @ offsets.swapaxes(1, 2) / pulled.sum(axis=1)[:, None, None]
    scarcity = np.minimum(len(points) * (weights**2).sum(axis=1) / totals**2, 1.0)[:, None]
    extra = scarcity**2 * np.einsum("kii->ki", covs) + floor
    return Mixture(
        totals / totals.sum(),
        means,
        np.linalg.cholesky(covs + extra[..., None] * np.eye(len(points))),
        np.full(len(totals), freedom),
    )


def _clusters(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """About centres that are drawn far apart, as k-means++ starts."""
    centred = points - (points @ weights)[:, None]
    scaled = centred / np.sqrt(centred**2 @ weights + 1e-300)[:, None]
    gaps, odds = np.empty((count, len(weights))), weights
    for k in range(count):
        gaps[k] = ((scaled - scaled[:, draw_ancestors(odds, rng, 1)]) ** 2).sum(axis=0)
        odds = weights * (gaps[: k + 1].min(axis=0) + 1e-300)
    return gaps.argmin(axis=0) == np.arange(count)[:, None]


def fit_mixture(points: Array, weights: Array, count: int, rng: Rng) -> Mixture:
    """Of at most `count` components; one that too few points support is dropped."""
    size, middle = len(points), points @ weights
    floor = 1e-8 * (points - middle[:, None]) ** 2 @ weights + (1e-14 * middle) ** 2 + 1e-300
    parts, freedom = weights * _clusters(points, weights, count, rng), _FREEDOMS[1]
    pulls = np.ones_like(parts)
    for _ in range(_ITERATIONS):
        support = parts.sum(axis=1) ** 2 / ((parts**2).sum(axis=1) + 1e-300)
        kept = support >= min(size + 2, support.max())
        mixture = _refitted(points, parts[kept], pulls[kept], freedom, floor)
        distances = mixture.distances(points)
        logs = mixture.log_parts(distances)
        parts, pulls = weights * np.exp(logs - log_sum(logs)), (freedom + size) / (freedom + distances)
    # The tails that fit best.
    options = [replace(mixture, freedoms=np.full(len(mixture.shares), each)) for each in _FREEDOMS]
    return max(options, key=lambda option: weights @ log_sum(option.log_parts(distances)))


def about_neighbours(centres: Array, points: Array) -> Mixture:
    """A component for each centre, with the spread about it of the nearest points, which is long along a ridge.

    It is moved away from those points, towards what is unexplored.
    """
    size, scales = len(points), points.std(axis=1, keepdims=True) + 1e-300
    offsets = points - centres.T[..., None]
    nearest = np.argsort(((offsets / scales) ** 2).sum(axis=1), axis=1)[:, None, : 5 * size + 5]
    near = np.take_along_axis(offsets, nearest, axis=2)
    covs = near @ near.swapaxes(1, 2) / near.shape[2] + np.diag(1e-8 * scales[:, 0] ** 2 + 1e-300)
    return Mixture(
        np.full(len(covs), 1 / len(covs)),
        centres.T[..., None] - 0.7 * near.mean(axis=2, keepdims=True),
        np.linalg.cholesky(covs),
        np.full(len(covs), 4.0),
    )
