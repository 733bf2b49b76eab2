"""Climbing a noisy log-likelihood by quadratics fitted to its values (after Box and Wilson 1951).

The values are taken at both ends of a set of axes about a point. Each fit gives the next its axes: they grow or
shrink until the likelihood falls along each by a few times its noise, and they turn to follow its ridges.

With a few coordinates, points between the axes give the cross terms. With more, those come from the outer product of
the rows' scores (Berndt, Hall, Hall and Hausman 1974), so that a fit takes two values for each coordinate.
"""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from pis.core.types import Array
from pis.samplers.likelihood.base import Likelihood

_CENTRE_RUNS = 5  # and one more for each repeat; they also measure the noise
_MOST_PAIRED = 5  # coordinates
_LEAST_TERMS = 4  # for each coordinate, or the outer product is too rough
_TRUSTED_CORRELATION = 0.9  # of the scores; the rest keeps their matrix invertible

_DROP_IN_NOISES = 4.0  # wanted at an axis's end
_FEW_REPEATS = 4
_LEAST_DROP = 0.5  # which is that at one standard error
LOST_DROP = 25  # wanted drops, for a run that was refused or lost every particle
_LEAST_SEEN = 1 / 16  # of the wanted drop; so an axis grows fourfold at most
_MOST_SEEN = 1000  # and shrinks thirtyfold
_SWAMPING = 30  # an axis with so many wanted drops hides the cross terms, so none is turned
_LEAST_TRUSTED = 1 / 4  # of the wanted drop; a lower curvature may be noise
_LEAST_EIGENVALUE = 0.1  # of the correlations between axes
_FITTING_CHANGE = 2.5  # of the ellipsoid's width in any direction, from one fit to the next
_GROWTHS_IN_SCALE = (0.1, 3.9)  # just short of the fourfold growth of an axis that showed nothing
_SLOW_GROWTH = 1.5
_FAR_BELOW_LIMIT = 0.005
_FITTING_ROUNDS = 20  # enough for axes that are 1e12 times too short

_LONGEST_LOG = 2.0  # an axis's extent in a log or a logit, beyond which no quadratic holds
_LADDER = 10.0 ** np.arange(13)  # lengths at which an unbounded coordinate is tried, in reaches
_LADDER_ROOM = 10  # a ridge may be this much longer than the first length that shows

_CHANCE_GAINS = 3
_IDLE_GAIN = 0.05  # a third of a standard error away
_SHORTEST_TRIAL = 0.25  # of a move, in axes
_TRIALS = 6
_TRIAL_RUNS = 2


@dataclass
class Quadratic:
    """At u + axes @ z, the log-likelihood is about value + slope @ z - z @ drops @ z."""

    u: Array
    axes: Array  # (coordinates, axes); a coordinate that is held has no axis
    limits: Array  # of an axis's extent in each coordinate
    value: float
    noise: float  # the sd of one run
    repeats: int  # of each point
    wanted_drop: float
    slope: Array
    drops: Array
    lesser_drops: Array  # for each axis, at its higher end

    @property
    def fits(self) -> bool:
        """Whether the axes were about as long as the likelihood asks, and about conjugate."""
        change = np.linalg.lstsq(self._in_units(self.axes), self._in_units(self.next_axes))[0]
        growths = np.linalg.svd(change, compute_uv=False)
        return bool(np.abs(np.log(growths)).max() < math.log(_FITTING_CHANGE))

    @property
    def is_in_scale(self) -> bool:
        """Whether the axes were at least of the right order in each coordinate."""
        free = self.axes.any(axis=1)
        extents = np.linalg.norm(self.next_axes[free], axis=1)
        growths = extents / np.linalg.norm(self.axes[free], axis=1)
        least, most = _GROWTHS_IN_SCALE
        has_far_to_grow = (growths > most) & (most * extents < self.limits[free])
        # An axis that other coordinates' noise has tilted grows more slowly.
        has_far_to_grow |= (growths > _SLOW_GROWTH) & (extents < _FAR_BELOW_LIMIT * self.limits[free])
        return bool(growths.min() > least and not has_far_to_grow.any())

    @property
    def next_axes(self) -> Array:
        seen = (np.abs(np.diag(self.drops)) / self.wanted_drop).clip(_LEAST_SEEN, _MOST_SEEN)
        if seen.max() > _SWAMPING:
            return within(self.axes / np.sqrt(seen), self.limits)
        trusted = seen.clip(_LEAST_TRUSTED)
        sizes, directions = np.linalg.eigh(self.correlations)
        turn = directions / np.sqrt(sizes.clip(_LEAST_EIGENVALUE))
        turned = triangular(self.axes / np.sqrt(trusted) @ turn, self.limits)
        return within(turned * np.sqrt(trusted / seen), self.limits)

    @property
    def error_root(self) -> Array:
        """A root of the estimate's covariance, roughly; no wider than the limits allow where the surface is flat."""
        return self.next_axes / math.sqrt(2 * self.wanted_drop)

    @property
    def newton_move(self) -> Array:
        """In axes."""
        scales = self._trusted_scales()
        sizes, directions = np.linalg.eigh(self.correlations)
        inverse = directions / sizes.clip(_LEAST_TRUSTED) @ directions.T
        return inverse @ (self.slope / scales) / scales / 2

    @property
    def gain(self) -> float:
        """That Newton's move promises."""
        return float(self.slope @ self.newton_move / 2)

    @property
    def chance_gain(self) -> float:
        """What noise alone would promise at the very top."""
        return float((self.noise**2 / self.repeats / 8 / self._trusted_scales() ** 2).sum())

    @property
    def is_at_top(self) -> bool:
        return self.gain < _CHANCE_GAINS * self.chance_gain + _IDLE_GAIN

    def _trusted_scales(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.drops)).clip(_LEAST_TRUSTED * self.wanted_drop))

    @property
    def correlations(self) -> Array:
        scales = self._trusted_scales()
        correlations = (self.drops / np.outer(scales, scales)).clip(-1, 1)
        np.fill_diagonal(correlations, 1)
        return correlations

    def _in_units(self, axes: Array) -> Array:
        extents = np.linalg.norm(self.axes, axis=1, keepdims=True)
        return axes / np.where(extents > 0, extents, 1)


def triangular(root: Array, limits: Array) -> Array:
    """Axes of the same ellipsoid, one for each coordinate that moves, along which only narrower ones follow it.

    So a coordinate that is flat, or a ridge, keeps to one axis and does not spoil the others.
    """
    extents = np.linalg.norm(root, axis=1)
    widest_first = np.argsort(-extents / limits, kind="stable")[: root.shape[1]]
    axes = np.zeros_like(root)
    axes[widest_first] = np.linalg.qr(root[widest_first].T).R.T
    return axes[:, np.argsort(widest_first)]


def within(axes: Array, limits: Array) -> Array:
    return axes / np.abs(axes / limits[:, None]).max(axis=0).clip(1)


def mean_values(likelihood: Likelihood, points: Array, runs: int, floor: float) -> Array:
    terms = likelihood.terms_at(np.repeat(points, runs, axis=1), "Measuring the likelihood")
    return _floored(terms.sum(axis=1), floor).reshape(-1, runs).mean(axis=1)


def _floored(values: Array, floor: float) -> Array:
    return np.where(np.isfinite(values), values, floor)


def measured(
    likelihood: Likelihood, u: Array, axes: Array, reach: Array, repeats: int = 1
) -> Quadratic | None:
    """From so many runs at each point. None if the likelihood at u is zero."""
    centre = likelihood.terms_at(np.repeat(u[:, None], _CENTRE_RUNS + repeats, axis=1), "Measuring the noise")
    centre = centre[np.isfinite(centre).all(axis=1)]
    if len(centre) < 2:
        return None
    value = float(centre.sum(axis=1).mean())
    # So few sums may agree by chance. Their terms are many, though not quite independent.
    noise = math.sqrt(max(centre.sum(axis=1).var(ddof=1), centre.var(axis=0, ddof=1).sum()))
    nearness = min(_FEW_REPEATS / repeats, 1) ** 0.25  # more repeats buy precision and shorter axes alike
    wanted_drop = max(_DROP_IN_NOISES * noise * nearness, _LEAST_DROP)
    limits = _limits(likelihood, u, reach * axes.any(axis=1), value, wanted_drop)
    axes = within(axes, limits)

    size = axes.shape[1]
    is_paired = size <= _MOST_PAIRED or np.count_nonzero(centre[0]) < _LEAST_TERMS * size
    design = np.hstack([np.eye(size), -np.eye(size), _corners(size) if is_paired else np.empty((size, 0))])
    points = np.repeat(u[:, None] + axes @ design, repeats, axis=1)
    terms = likelihood.terms_at(points, "Measuring the likelihood").reshape(design.shape[1], repeats, -1)
    rises = _floored(terms.sum(axis=2) - value, -LOST_DROP * wanted_drop).mean(axis=1)

    ahead, behind, at_corners = np.split(rises, [size, 2 * size])
    axial_drops = -(ahead + behind) / 2
    if is_paired:
        drops = _cross_terms_of_corners(at_corners, size)
    else:
        drops = _score_correlations(terms.mean(axis=1)) * np.sqrt(np.abs(np.outer(axial_drops, axial_drops)))
    np.fill_diagonal(drops, axial_drops)
    slope = (ahead - behind) / 2
    return Quadratic(
        u, axes, limits, value, noise, repeats, wanted_drop, slope, drops, -np.maximum(ahead, behind)
    )


def _corners(size: int) -> Array:
    """(axes, points): four between each pair of axes, as far out as their ends."""
    unit = np.eye(size) / math.sqrt(2)
    signs = list(product((1, -1), repeat=2))
    corners = [a * unit[i] + b * unit[j] for i, j in combinations(range(size), 2) for a, b in signs]
    return np.reshape(corners, (-1, size)).T


def _cross_terms_of_corners(rises: Array, size: int) -> Array:
    both_up, first_up, second_up, both_down = rises.reshape(-1, 4).T
    upper = np.zeros((size, size))
    upper[np.triu_indices(size, 1)] = (first_up + second_up - both_up - both_down) / 4
    return upper + upper.T


def _score_correlations(terms: Array) -> Array:
    """`terms` are those of the log-likelihood, at the axes' ends ahead and then at those behind."""
    ahead, behind = np.split(_floored(terms, math.nan), 2)
    scores = np.nan_to_num(ahead - behind)
    scores -= scores.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    directions = scores / np.where(lengths > 0, lengths, 1)
    return _TRUSTED_CORRELATION * directions @ directions.T


def _limits(likelihood: Likelihood, u: Array, reach: Array, value: float, wanted_drop: float) -> Array:
    """An unbounded coordinate has no units of its own, so its limit is a length at which the likelihood changes."""
    limits = np.full(len(u), _LONGEST_LOG)
    for k in np.flatnonzero(is_unbounded(likelihood) & (reach > 0)):
        limits[k] = reach[k]
        for length in reach[k] * _LADDER:
            ends = u[:, None] + np.outer(np.eye(len(u))[k], [length, -length])
            if np.abs(mean_values(likelihood, ends, 1, -math.inf) - value).max() > 2 * wanted_drop:
                limits[k] = _LADDER_ROOM * length
                break
    return limits


def is_unbounded(likelihood: Likelihood) -> Array:
    return np.array([math.isinf(prior.low) for prior in likelihood.family.priors])


def fitted(likelihood: Likelihood, u: Array, axes: Array, reach: Array, repeats: int = 1) -> Quadratic | None:
    """Measured again and again at u, until no axis is far too long or too short."""
    for _ in range(_FITTING_ROUNDS):
        quadratic = measured(likelihood, u, axes, reach, repeats)
        if quadratic is None or quadratic.is_in_scale:
            break
        axes = quadratic.next_axes
    return quadratic


def moved(likelihood: Likelihood, quadratic: Quadratic) -> Array:
    """Newton's move. One that leaves the measured region is tried at several lengths."""
    length = float(np.linalg.norm(quadratic.newton_move))
    move = quadratic.axes @ quadratic.newton_move
    if length < _SHORTEST_TRIAL or (length < 1 and quadratic.fits):
        real_gain = max(quadratic.gain - quadratic.chance_gain, 0)  # shrinks as James and Stein do
        return quadratic.u + move * real_gain / (quadratic.gain or 1)
    log_extent = np.abs(move[~is_unbounded(likelihood)]).max(initial=0) / _LONGEST_LOG
    longest = 4 / max(1, 2 * log_extent)
    shares = np.geomspace(min(_SHORTEST_TRIAL / length, longest / 4), longest, _TRIALS)
    if shares[0] < 1 < longest:
        shares = np.append(shares, 1)
    points = quadratic.u[:, None] + np.outer(move, shares)
    values = mean_values(likelihood, points, _TRIAL_RUNS, -math.inf)
    return points[:, np.argmax(values)] if values.max() > quadratic.value else quadratic.u


def climbed(
    likelihood: Likelihood, u: Array, axes: Array, reach: Array, rounds: int, repeats: int = 1
) -> tuple[Array, Quadratic | None]:
    """Fit and move, until a fit promises nothing more. Returns the end, and the last fit."""
    quadratic = None
    for _ in range(rounds):
        quadratic = fitted(likelihood, u, axes, reach, repeats)
        if quadratic is None:
            break
        u = moved(likelihood, quadratic)
        axes = quadratic.next_axes
        if quadratic.is_at_top and quadratic.fits:
            break
    return u, quadratic


def section(axes: Array, k: int) -> Array:
    """Axes of the ellipsoid's section in which coordinate k is held."""
    _, _, directions = np.linalg.svd(axes[[k]])
    remaining = axes @ directions[1:].T
    remaining[k] = 0
    return remaining
