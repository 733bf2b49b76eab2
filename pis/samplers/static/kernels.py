"""PMC's proposal: for each coordinate, a mixture of truncated Gaussian kernels about a parent.

The kernels' shares adapt to the weight that each earns (Shen 2011, section 3.3).
"""

import math

import numpy as np

from pis.contract.targets import Target
from pis.core.random import fill_normal, fill_uniform, seed_lanes
from pis.core.types import Array, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI, exp, half_mass, log

_NEWTON_STEPS = 40  # a bound; only the far tails need more than a few
_NEWTON_TOLERANCE = 1e-6  # of the last step, after which the error is about its square
_TINY = 1e-300
_LEAST_MASS = 1e-200  # of a kernel within its bounds; leaves room to divide a narrow kernel's density by it


@kernel
def _invert_half_mass(masses: Array) -> Array:
    """Newton's method from zero, which cannot overshoot on a function that is concave outwards."""
    z = np.zeros(masses.size)
    for _ in range(_NEWTON_STEPS):
        unsettled = 0
        for n in range(z.size):
            step = (masses[n] - half_mass(z[n])) * exp(0.5 * (z[n] ** 2 + LOG_2PI))
            z[n] += step
            unsettled += abs(step) > _NEWTON_TOLERANCE
        if not unsettled:
            break
    return z


@kernel
def _choose_kernels(sds: Array, shares: Array, uniforms: Array, chosen: Array) -> Array:
    """Fills `chosen`, and returns those kernels' sds."""
    widths = np.full(chosen.size, sds[0])
    chosen[:] = 0
    edge = 0.0
    for d in range(1, shares.size):
        edge += shares[d - 1]
        sd = sds[d]
        for n in range(chosen.size):
            chosen[n] += uniforms[n] > edge
            widths[n] = sd if uniforms[n] > edge else widths[n]
    return widths


@kernel
def _truncate(
    centres: Array, widths: Array, low: Array, high: Array, uniforms: Array, normals: Array
) -> Array:
    """Replace each normal that falls outside its bounds by the inverse CDF, which leaves the law exact.

    Returns each kernel's mass within its bounds.
    """
    count = centres.size
    starts = np.empty(count)
    masses = np.empty(count)
    for n in range(count):
        starts[n] = half_mass((low[n] - centres[n]) / widths[n])
    for n in range(count):
        masses[n] = half_mass((high[n] - centres[n]) / widths[n]) - starts[n]
    outside = np.empty(count + 1, np.int64)
    strays = 0
    for n in range(count):  # without a branch, which could not be predicted
        point = centres[n] + widths[n] * normals[n]
        outside[strays] = n
        strays += (point < low[n]) | (point > high[n])
    for j in range(strays):
        uniforms[j] = starts[outside[j]] + masses[outside[j]] * uniforms[j]
    redrawn = _invert_half_mass(uniforms[:strays])
    for j in range(strays):
        normals[outside[j]] = redrawn[j]
    return masses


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
    """Draw a kernel and a point for each centre, and add the log-density of that kernel alone."""
    count = centres.size
    normals = np.empty(count)
    uniforms = np.empty(2 * count)  # to choose the kernels, and to draw again
    fill_normal(lanes, normals)
    fill_uniform(lanes, uniforms)
    widths = _choose_kernels(sds, shares, uniforms, chosen)
    masses = np.ones(count)
    if low[0] > -math.inf:
        masses = _truncate(centres, widths, low, high, uniforms[count:], normals)
    for n in range(count):
        out[n] = min(max(centres[n] + widths[n] * normals[n], low[n]), high[n])
    for n in range(count):
        log_q[n] -= 0.5 * (normals[n] ** 2 + LOG_2PI) + log(max(masses[n] * widths[n], _TINY))


@kernel
def _add_mixture_density(
    x: Array, centres: Array, low: Array, high: Array, sds: Array, shares: Array, log_q: Array
) -> None:
    densities = np.zeros(x.size)
    for d in range(sds.size):
        inverse = 1.0 / sds[d]
        share = shares[d]
        for n in range(x.size):
            mass = half_mass((high[n] - centres[n]) * inverse) - half_mass((low[n] - centres[n]) * inverse)
            density = exp(-0.5 * (((x[n] - centres[n]) * inverse) ** 2 + LOG_2PI))
            densities[n] += share * inverse * density / max(mass, _LEAST_MASS)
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
        room = 1.0  # that those at the floor leave
        free = _TINY  # the total of the others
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
        self.target = target
        self.floor = floor
        self.gibbs = gibbs
        self.by_neighbours = by_neighbours
        self.lanes = seed_lanes(rng)
        self.sds = np.outer(target.scales(rng), multipliers)
        self.shares = np.full(self.sds.shape, 1 / len(multipliers))
        self._limits = np.empty((4, 0))  # constant bounds, kept so that each draw need not fill them anew

    def _bounds(self, given: Array, k: int) -> tuple[Array, Array]:
        """Of coordinate k, for each point."""
        count = given.shape[1]
        if self._limits.shape[1] != count:
            self._limits = np.repeat(
                [[-np.inf], [np.inf], *np.reshape(self.target.interval, (2, 1))], count, axis=1
            )
        if k >= self.target.ordered:
            return self._limits[0], self._limits[1]
        low, high = self._limits[2], self._limits[3]
        if self.by_neighbours and k > 0:
            low = given[k - 1]
        if self.by_neighbours and k + 1 < self.target.ordered:
            high = given[k + 1]
        return low, high

    def _conditional(self, given: Array, k: int) -> tuple[Array, Array] | None:
        return self.target.conditional(given.T, k) if self.gibbs and self.target.conditional else None

    def draw(self, parents: Array, order: Array) -> tuple[Array, Array]:
        """New points that differ from their parents in the coordinates of `order`, and their log-densities."""
        points = parents.copy()
        log_q = np.zeros(parents.shape[1])
        self.chosen = np.zeros(parents.shape, np.int64)  # the kernel that drew each entry, for `adapt`
        given = points if self.gibbs else parents
        for k in order.tolist():
            if conditional := self._conditional(given, k):
                mean, sd = conditional
                normals = np.empty(len(log_q))
                fill_normal(self.lanes, normals)
                points[k] = mean + sd * normals
                log_q -= 0.5 * (normals**2 + LOG_2PI) + np.log(sd)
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
        """Of each point about its parent, over all kernels."""
        given = parents.copy()
        log_q = np.zeros(parents.shape[1])
        for k in order:
            if conditional := self._conditional(given, k):
                mean, sd = conditional
                log_q -= 0.5 * (((points[k] - mean) / sd) ** 2 + LOG_2PI) + np.log(sd)
            else:
                low, high = self._bounds(given, k)
                _add_mixture_density(points[k], parents[k], low, high, self.sds[k], self.shares[k], log_q)
            if self.gibbs:
                given[k] = points[k]
        return log_q

    def log_mixture_density(self, points: Array, parents: Array, order: Array, group: int) -> Array:
        """Deterministic-mixture weights (Elvira et al. 2017): average over all kernels and a group of parents.

        Groups interleave, since resampling puts copies of a parent side by side.
        """
        count = points.shape[1]
        stride = math.ceil(count / group)
        total = np.full(count, -np.inf)
        members = np.zeros(count)
        for first in range(0, count, stride):
            partners = first + np.arange(count) % stride
            log_q = self._log_density(points, parents.take(partners, axis=1, mode="clip"), order)
            total = np.logaddexp(total, np.where(partners < count, log_q, -np.inf))
            members += partners < count
        return total - np.log(members)

    def adapt(self, coordinates: Array, weights: Array) -> None:
        for k in coordinates:
            adapt_shares(self.chosen[k], weights, self.floor, self.shares[k])
