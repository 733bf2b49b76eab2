"""PMC's proposal: for each coordinate, a mixture of truncated Gaussian kernels about a parent."""

import math

import numpy as np

from pis.contract.targets import Target
from pis.core.random import fill_normal, fill_uniform, seed_lanes
from pis.core.types import Array, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI, exp, half_mass, log


@kernel
def _invert_half_mass(masses: Array) -> Array:
    """Newton's method from zero, which cannot overshoot on a function that is concave outwards."""
    z = np.zeros(masses.size)
    for _ in range(40):
        unsettled = 0
        for n in range(z.size):
            step = (masses[n] - half_mass(z[n])) * exp(0.5 * (z[n] ** 2 + LOG_2PI))
            z[n] += step
            unsettled += abs(step) > 1e-6
        if not unsettled:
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
    normals, uniforms = np.empty(count), np.empty(2 * count)
    widths, starts, masses = np.full(count, sds[0]), np.empty(count), np.ones(count)
    fill_normal(lanes, normals)
    fill_uniform(lanes, uniforms)
    chosen[:] = 0
    edge = 0.0
    for d in range(1, shares.size):
        edge, sd = edge + shares[d - 1], sds[d]
        for n in range(count):
            chosen[n] += uniforms[n] > edge
            widths[n] = sd if uniforms[n] > edge else widths[n]
    if low[0] > -math.inf:
        for n in range(count):
            starts[n] = half_mass((low[n] - centres[n]) / widths[n])
        for n in range(count):
            masses[n] = half_mass((high[n] - centres[n]) / widths[n]) - starts[n]
        outside, found = np.empty(count + 1, np.int64), 0
        for n in range(count):
            point = centres[n] + widths[n] * normals[n]
            outside[found] = n
            found += (point < low[n]) | (point > high[n])
        for j in range(found):
            uniforms[j] = starts[outside[j]] + masses[outside[j]] * uniforms[count + j]
        redrawn = _invert_half_mass(uniforms[:found])
        for j in range(found):
            normals[outside[j]] = redrawn[j]
    for n in range(count):
        out[n] = min(max(centres[n] + widths[n] * normals[n], low[n]), high[n])
    for n in range(count):
        log_q[n] -= 0.5 * (normals[n] ** 2 + LOG_2PI) + log(max(masses[n] * widths[n], 1e-300))


@kernel
def _add_mixture_density(
    x: Array, centres: Array, low: Array, high: Array, sds: Array, shares: Array, log_q: Array
) -> None:
    densities = np.zeros(x.size)
    for d in range(sds.size):
        inverse, share = 1.0 / sds[d], shares[d]
        for n in range(x.size):
            mass = half_mass((high[n] - centres[n]) * inverse) - half_mass((low[n] - centres[n]) * inverse)
            density = exp(-0.5 * (((x[n] - centres[n]) * inverse) ** 2 + LOG_2PI))
            densities[n] += share * inverse * density / max(mass, 1e-200)
    for n in range(x.size):
        log_q[n] += math.log(densities[n]) if low[n] <= x[n] <= high[n] else -math.inf


@kernel
def adapt_shares(chosen: Array, weights: Array, floor: float, shares: Array) -> None:
    """Each kernel's share becomes the weight of the points that it drew (equation 8.14), rescaled so that none
    is below the floor and all add up to one (section 3.3)."""
    for d in range(shares.size):
        earned = 0.0
        for n in range(weights.size):
            earned += weights[n] if chosen[n] == d else 0.0
        shares[d] = earned
    for _ in range(shares.size):
        room, free = 1.0, 1e-300
        for d in range(shares.size):
            room -= floor if shares[d] <= floor else 0.0
            free += 0.0 if shares[d] <= floor else shares[d]
        for d in range(shares.size):
            shares[d] = floor if shares[d] <= floor else max(shares[d] * room / free, floor)


class KernelProposal:
    """Points are (coordinates, n). With `gibbs`, each draw is conditioned on those already made."""

    def __init__(
        self,
        target: Target,
        multipliers: list[float],
        floor: float,
        gibbs: bool,
        rng: Rng,
        by_neighbours: bool = True,
    ) -> None:
        self.target, self.floor, self.gibbs, self.lanes = target, floor, gibbs, seed_lanes(rng)
        self.sds = np.outer(target.scales(rng), multipliers)
        self.by_neighbours = by_neighbours
        self._limits = np.empty((4, 0))
        self.shares = np.full(self.sds.shape, 1 / len(multipliers))

    def _bounds(self, given: Array, k: int) -> tuple[Array, Array]:
        target, count = self.target, given.shape[1]
        if self._limits.shape[1] != count:
            self._limits = np.repeat(
                [[-np.inf], [np.inf], *np.reshape(target.interval, (2, 1))], count, axis=1
            )
        if k >= target.ordered:
            return self._limits[0], self._limits[1]
        if not self.by_neighbours:
            return self._limits[2], self._limits[3]
        return given[k - 1] if k else self._limits[2], given[
            k + 1
        ] if k + 1 < target.ordered else self._limits[3]

    def _conditional(self, given: Array, k: int) -> tuple[Array, Array] | None:
        return self.target.conditional(given.T, k) if self.gibbs and self.target.conditional else None

    def draw(self, parents: Array, order: Array) -> tuple[Array, Array]:
        """New points that differ from their parents in the coordinates of `order`, and their log-densities."""
        points, log_q = parents.copy(), np.zeros(parents.shape[1])
        self.chosen = np.zeros(parents.shape, np.int64)
        for k in order.tolist():
            given = points if self.gibbs else parents
            if conditional := self._conditional(given, k):
                fill_normal(self.lanes, normals := np.empty(len(log_q)))
                points[k] = conditional[0] + conditional[1] * normals
                log_q -= 0.5 * (normals**2 + LOG_2PI) + np.log(conditional[1])
            else:
                law = *self._bounds(given, k), self.sds[k], self.shares[k]
                _draw(parents[k], *law, self.lanes, points[k], self.chosen[k], log_q)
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

    def adapt(self, coordinates: Array, weights: Array) -> None:
        for k in coordinates:
            adapt_shares(self.chosen[k], weights, self.floor, self.shares[k])
