"""PMC's proposal: for each coordinate, a mixture of truncated Gaussian kernels about a parent."""

import math

import numpy as np

from pis.core.jit import inlined, kernel
from pis.core.random import fill_normal, fill_uniform, seed_lanes
from pis.core.types import Array, Rng
from pis.core.vector_math import LOG_2PI, exp, log
from pis.models.targets import Target

_FAR = 8.5  # standard deviations beyond which a bound cuts off nothing


@inlined
def _half_mass(z: float) -> float:
    """The standard normal's mass between 0 and z."""
    return math.copysign(0.5, z) if abs(z) > _FAR else 0.5 * math.erf(z / math.sqrt(2.0))


@inlined
def _invert_half_mass(mass: float) -> float:
    """Newton's method from zero, which cannot overshoot on a function that is concave outwards."""
    z = 0.0
    for _ in range(60):
        step = (mass - _half_mass(z)) * math.exp(0.5 * (z * z + LOG_2PI))
        z += step
        if abs(step) < 1e-7:
            break
    return z


@kernel
def _draw(
    centres: Array,
    low: Array,
    high: Array,
    sds: Array,
    shares: Array,
    lanes: Array,
    out: Array,
    chosen: Array,
    log_q: Array,
) -> None:
    """Draw a kernel and a point for each centre, and add the log-density of that kernel alone.

    A normal draw that falls outside its bounds is replaced by the inverse CDF, which leaves the law exact.
    """
    count = centres.size
    normals, uniforms, masses = np.empty(count), np.empty(2 * count), np.empty(count)
    fill_normal(lanes, normals)
    fill_uniform(lanes, uniforms)
    chosen[:] = 0
    edge = 0.0
    for d in range(shares.size - 1):
        edge += shares[d]
        for n in range(count):
            chosen[n] += uniforms[n] > edge
    for n in range(count):
        sd = sds[np.uint64(chosen[n])]
        below, above = (low[n] - centres[n]) / sd, (high[n] - centres[n]) / sd
        start = _half_mass(below)
        mass = _half_mass(above) - start
        if not below < normals[n] < above:
            normals[n] = _invert_half_mass(start + mass * uniforms[count + n])
        out[n] = min(max(centres[n] + sd * normals[n], low[n]), high[n])
        masses[n] = mass * sd + 1e-300
    for n in range(count):
        log_q[n] -= 0.5 * (normals[n] ** 2 + LOG_2PI) + log(masses[n])


@kernel
def _add_mixture_density(
    x: Array, centres: Array, low: Array, high: Array, sds: Array, shares: Array, log_q: Array
) -> None:
    for n in range(x.size):
        density = 0.0
        if low[n] <= x[n] <= high[n]:
            for d in range(sds.size):
                z = (x[n] - centres[n]) / sds[d]
                if abs(z) < 37.0:
                    mass = _half_mass((high[n] - centres[n]) / sds[d]) - _half_mass(
                        (low[n] - centres[n]) / sds[d]
                    )
                    density += shares[d] * exp(-0.5 * (z * z + LOG_2PI)) / (mass * sds[d] + 1e-300)
        log_q[n] += math.log(density)


def floored(shares: Array, floor: float) -> Array:
    """Rescale so that none is below the floor and all add up to one (section 3.3)."""
    lifted = np.zeros(shares.shape, bool)
    for _ in range(shares.shape[1]):
        free = np.where(lifted, 0.0, shares)
        room = 1 - floor * lifted.sum(axis=1, keepdims=True)
        result = np.where(lifted, floor, free * room / np.maximum(free.sum(axis=1, keepdims=True), 1e-300))
        if not (low := result < floor).any():
            break
        lifted |= low
    return result


class KernelProposal:
    """Points are (coordinates, n). With `gibbs`, each draw is conditioned on those already made."""

    def __init__(self, target: Target, multipliers: list[float], floor: float, gibbs: bool, rng: Rng) -> None:
        self.target, self.floor, self.gibbs, self.lanes = target, floor, gibbs, seed_lanes(rng)
        self.sds = np.outer(target.scales(rng), multipliers)
        self.shares = np.full(self.sds.shape, 1 / len(multipliers))

    def _bounds(self, given: Array, k: int) -> tuple[Array, Array]:
        target, count = self.target, given.shape[1]
        if k >= target.ordered:
            return np.full(count, -np.inf), np.full(count, np.inf)
        low = given[k - 1] if k else np.full(count, target.interval[0])
        return low, given[k + 1] if k + 1 < target.ordered else np.full(count, target.interval[1])

    def _conditional(self, given: Array, k: int) -> tuple[Array, Array] | None:
        return self.target.conditional(given.T, k) if self.gibbs and self.target.conditional else None

    def draw(self, parents: Array, order: Array) -> tuple[Array, Array]:
        """New points that differ from their parents in the coordinates of `order`, and their log-densities."""
        points, log_q = parents.copy(), np.zeros(parents.shape[1])
        self.chosen = np.zeros(parents.shape, np.int64)
        for k in order:
            given = points if self.gibbs else parents
            if conditional := self._conditional(given, k):
                fill_normal(self.lanes, normals := np.empty(len(log_q)))
                points[k] = conditional[0] + conditional[1] * normals
                log_q -= 0.5 * (normals**2 + LOG_2PI) + np.log(conditional[1])
            else:
                low, high = self._bounds(given, k)
                _draw(
                    parents[k],
                    low,
                    high,
                    self.sds[k],
                    self.shares[k],
                    self.lanes,
                    points[k],
                    self.chosen[k],
                    log_q,
                )
        return points, log_q

    def _log_density(self, points: Array, parents: Array, order: Array) -> Array:
        given, log_q = parents.copy(), np.zeros(parents.shape[1])
        for k in order:
            if conditional := self._conditional(given, k):
                log_q -= 0.5 * (((points[k] - conditional[0]) / conditional[1]) ** 2 + LOG_2PI) + np.log(
                    conditional[1]
                )
            else:
                _add_mixture_density(
                    points[k], parents[k], *self._bounds(given, k), self.sds[k], self.shares[k], log_q
                )
            if self.gibbs:
                given[k] = points[k]
        return log_q

    def log_mixture_density(self, points: Array, parents: Array, order: Array, group: int) -> Array:
        """Deterministic-mixture weights (Elvira et al. 2017): average over all kernels and a group of parents.

        Groups interleave, since resampling puts copies of a parent side by side.
        """
        count = points.shape[1]
        stride = -(-count // group)
        total, members = np.full(count, -np.inf), np.zeros(count)
        for first in range(0, count, stride):
            partners = first + np.arange(count) % stride
            log_q = self._log_density(points, parents.take(partners, axis=1, mode="clip"), order)
            total = np.logaddexp(total, np.where(partners < count, log_q, -np.inf))
            members += partners < count
        return total - np.log(members)

    def adapt(self, order: Array, weights: Array) -> None:
        """Each kernel's share becomes the weight of the points that it drew (equation 8.14)."""
        earned = [np.bincount(self.chosen[k], weights, self.sds.shape[1]) for k in order]
        self.shares[order] = floored(np.array(earned), self.floor)
