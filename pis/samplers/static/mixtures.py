"""Mixtures of Student-t laws, and their fit to weighted points by EM (Cappé et al. 2008). Points are (size, n)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Rng

TINY = 1e-300  # keeps a divisor, or a logarithm's argument, above zero

_ITERATIONS = 6  # of EM; a proposal need not be the best fit, since the weights correct it
_FITTING_FREEDOM = 10.0  # the degrees of freedom during EM
_FREEDOMS = (4.0, _FITTING_FREEDOM, 40.0)  # tried afterwards: heavy, moderate and nearly normal tails
_LEAST_VARIANCE = 1e-8  # of a component, as a share of all the points'; keeps its scale matrix invertible
_ROUNDING = 1e-14  # of a coordinate, relative to its value
_MOST_COLLINEARITY = 20.0  # a coordinate's variance over that given the others; more marks a ridge
_MOST_SCARCITY = 0.5  # coordinates over the ESS; points that are scarcer may form a ridge by chance

_NEIGHBOURS_A_COORDINATE = 5  # enough for a rough scale matrix that is still local
# Of the way from the neighbours' mean to the centre; under 1, so that it still covers them.
_OUTWARD_SHIFT = 0.7


@dataclass(frozen=True)
class Mixture:
    shares: Array
    means: Array  # (components, size, 1)
    roots: Array  # lower Cholesky factors of the scale matrices
    freedoms: Array

    def draw(self, count: int, rng: Rng) -> Array:
        chosen = rng.permutation(draw_ancestors(self.shares, rng, count))
        freedoms = self.freedoms[chosen]
        normals = rng.standard_normal((self.means.shape[1], count))
        points = normals * np.sqrt(freedoms / rng.chisquare(freedoms))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[:, chosen == k] = mean + root @ points[:, chosen == k]
        return points

    @cached_property
    def _whiteners(self) -> Array:
        return _inverses(self.roots)

    def distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances, (components, n)."""
        white = self._whiteners @ (points - self.means)
        return np.einsum("kin,kin->kn", white, white)

    def log_components(self, distances: Array) -> Array:
        """Each component's log of share times density, (components, n)."""
        size = self.means.shape[1]
        constants = [_log_student_constant(freedom, size) for freedom in self.freedoms]
        log_volumes = np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        log_peaks = np.log(self.shares) - log_volumes + constants
        freedoms = self.freedoms[:, None]
        return log_peaks[:, None] - (freedoms + size) / 2 * np.log1p(distances / freedoms)

    def log_density(self, points: Array) -> Array:
        return log_sum(self.log_components(self.distances(points)))

    def with_freedom(self, freedom: float) -> "Mixture":
        return replace(self, freedoms=np.full(len(self.shares), freedom))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """The other gets this share of the whole."""
        return Mixture(
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.roots, other.roots]),
            np.concatenate([self.freedoms, other.freedoms]),
        )


def _log_student_constant(freedom: float, size: int) -> float:
    return (
        math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    )


def log_sum(logs: Array) -> Array:
    """SciPy's logsumexp over the first axis, without its import and its overhead on each call."""
    peak = np.maximum(logs.max(axis=0), -1 / TINY)
    return peak + np.log(np.exp(logs - peak).sum(axis=0))


def fit_mixture(points: Array, weights: Array, count: int, rng: Rng) -> Mixture:
    """Of at most `count` components; one that too few points support is dropped.

    A point's *membership* of a component is the part of its weight that belongs there. Its *pull* on that component is
    less the further off it lies, which is what makes the fit a Student-t's and not a normal's.
    """
    size = len(points)
    least_variances = _least_variances(points, weights)
    memberships = weights * _clusters(points, weights, count, rng)
    pulls = np.ones_like(memberships)
    for _ in range(_ITERATIONS):
        ess = memberships.sum(axis=1) ** 2 / ((memberships**2).sum(axis=1) + TINY)
        kept = ess >= min(size + 2, ess.max())
        mixture = _maximised(points, memberships[kept], pulls[kept], least_variances)
        distances = mixture.distances(points)
        logs = mixture.log_components(distances)
        memberships = weights * np.exp(logs - log_sum(logs))
        pulls = (_FITTING_FREEDOM + size) / (_FITTING_FREEDOM + distances)
    candidates = [mixture.with_freedom(freedom) for freedom in _FREEDOMS]
    return max(candidates, key=lambda candidate: weights @ log_sum(candidate.log_components(distances)))


def _least_variances(points: Array, weights: Array) -> Array:
    mean = points @ weights
    spread = (points - mean[:, None]) * np.sqrt(weights)
    rounding = _ROUNDING**2 * (points**2 @ weights) + TINY
    distinct = min(len(np.unique(points[0])), 1 / (weights @ weights))
    scarcity = np.array(len(points) / distinct)
    return _LEAST_VARIANCE * _blurs(_roots(spread, rounding), scarcity) + rounding


def _roots(spreads: Array, variances: Array) -> Array:
    """Lower Cholesky factors of spread @ spread.T + diag(variances). Forming that product would lose a thin ridge."""
    diagonals = np.sqrt(variances)[..., None] * np.eye(spreads.shape[-2])
    diagonals = np.broadcast_to(diagonals, (*spreads.shape[:-1], spreads.shape[-2]))
    uppers = np.linalg.qr(np.concatenate([spreads, diagonals], axis=-1).swapaxes(-1, -2), mode="r")
    signs = np.sign(np.einsum("...ii->...i", uppers))
    return (signs[..., None] * uppers).swapaxes(-1, -2)


def _inverses(roots: Array) -> Array:
    """By way of the upper factors, whose rows are never exchanged, so that the coordinates' units do not matter."""
    return np.linalg.inv(roots.swapaxes(-1, -2)).swapaxes(-1, -2)


def _blurs(roots: Array, scarcity: Array) -> Array:
    """The variances of which a share may be added to a scale matrix: its own, or less where they would blur a ridge."""
    variances = (roots**2).sum(axis=-1)
    collinearity = (_inverses(roots / np.sqrt(variances)[..., None]) ** 2).sum(axis=-2)
    is_ridge = (collinearity > _MOST_COLLINEARITY) & (scarcity[..., None] < _MOST_SCARCITY)
    return np.where(is_ridge, _MOST_COLLINEARITY / collinearity, 1.0) * variances


def _clusters(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """Whether each point is in each cluster, (count, n). The centres are drawn far apart, as k-means++ starts."""
    centred = points - (points @ weights)[:, None]
    scaled = centred / np.sqrt(centred**2 @ weights + TINY)[:, None]
    gaps = np.empty((count, len(weights)))
    odds = weights
    for k in range(count):
        centre = scaled[:, draw_ancestors(odds, rng, 1)]
        gaps[k] = ((scaled - centre) ** 2).sum(axis=0)
        odds = weights * (gaps[: k + 1].min(axis=0) + TINY)
    return gaps.argmin(axis=0) == np.arange(count)[:, None]


def _maximised(points: Array, memberships: Array, pulls: Array, least_variances: Array) -> Mixture:
    """EM's maximisation, from memberships and pulls (components, n). Correlations that rest on few points are shrunk."""
    size = len(points)
    totals = memberships.sum(axis=1)
    pulled = memberships * pulls
    means = (pulled @ points.T / pulled.sum(axis=1)[:, None])[..., None]
    spreads = (points - means) * np.sqrt(pulled / pulled.sum(axis=1)[:, None])[:, None]
    fitted = _roots(spreads, least_variances)
    scarcity = np.minimum(size * (memberships**2).sum(axis=1) / totals**2, 1.0)  # coordinates over the ESS
    roots = _roots(fitted, scarcity[:, None] ** 2 * _blurs(fitted, scarcity))
    return Mixture(totals / totals.sum(), means, roots, np.full(len(totals), _FITTING_FREEDOM))


def about_neighbours(centres: Array, points: Array) -> Mixture:
    """A component for each centre, with the spread about it of the nearest points, which is long along a ridge.

    It is moved away from those points, towards what is unexplored.
    """
    size, count = centres.shape
    sds = points.std(axis=1, keepdims=True) + TINY
    offsets = points - centres.T[..., None]  # (centres, size, n)
    by_distance = np.argsort(((offsets / sds) ** 2).sum(axis=1), axis=1)
    nearest = by_distance[:, None, : _NEIGHBOURS_A_COORDINATE * (size + 1)]
    near = np.take_along_axis(offsets, nearest, axis=2)
    even_weights = np.full(points.shape[1], 1 / points.shape[1])
    roots = _roots(near / math.sqrt(near.shape[2]), _least_variances(points, even_weights))
    means = centres.T[..., None] - _OUTWARD_SHIFT * near.mean(axis=2, keepdims=True)
    return Mixture(np.full(count, 1 / count), means, roots, np.full(count, min(_FREEDOMS)))
