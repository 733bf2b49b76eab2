"""The covariance of a noisy likelihood's maximum, from those axes of a quadratic whose curvature is real."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.quadratics import LOST_DROP, Quadratic, is_unbounded, mean_values
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.likelihood.base import Likelihood

_LEAST_DROP = 0.4  # of the wanted one: about three errors of its measurement
_SHORT = 0.65  # of the wanted drop; an axis with less gets a second, longer try
_MOST_LENGTHENING = 2.0
_LEAST_SIDE = 0.1  # of an axis's mean drop, at its higher end; with less the top is at an edge
_NO_CURVATURE = 1e-9
_MOST_FLAT_VARIANCE = 1.0  # that flat directions may add to a coordinate, as a multiple of what it has
_OBLIQUE = 1.5  # a ridge's axis moves another coordinate by more than so many of that one's own widths
_WIDE_LOG_SD = 0.7  # a 90% interval then spans a factor of ten
_TIED = 0.5  # a correlation
_LEVEL_SHARE = 0.15  # of the fall that the curvature promises at an interval's end


def covariance_of(likelihood: Likelihood, quadratic: Quadratic) -> Array:
    """NaN in the row and column of each coordinate that the likelihood does not determine."""
    quadratic = _lengthened(likelihood, quadratic)
    drops = quadratic.drops.copy()
    least_drop = _LEAST_DROP * quadratic.wanted_drop
    falls_both_ways = quadratic.lesser_drops > _LEAST_SIDE * np.diag(drops)
    is_curved = _curved_beyond(drops, falls_both_ways, least_drop)
    ridges = is_curved & _is_oblique(quadratic.axes)
    if ridges.any():
        drops[ridges, ridges] *= _square_shares(likelihood, quadratic, ridges)
        is_curved = _curved_beyond(drops, is_curved, least_drop)

    curved_axes = quadratic.axes[:, is_curved]
    inverse = np.linalg.inv(drops[np.ix_(is_curved, is_curved)])
    cov = curved_axes @ inverse @ curved_axes.T / 2

    # A flat axis still holds a little of the curved ones, which is no part of the flat direction.
    flat_axes = quadratic.axes[:, ~is_curved] - curved_axes @ inverse @ drops[np.ix_(is_curved, ~is_curved)]
    flat_variances = (flat_axes**2).sum(axis=1) / (2 * least_drop)
    is_undetermined = ~is_curved | (flat_variances > _MOST_FLAT_VARIANCE * np.diag(cov))
    cov[is_undetermined, :] = np.nan
    cov[:, is_undetermined] = np.nan
    return cov


def _lengthened(likelihood: Likelihood, quadratic: Quadratic) -> Quadratic:
    """An axis may show little only because noise made it short."""
    seen = np.diag(quadratic.drops) / quadratic.wanted_drop
    room = 1 / np.abs(quadratic.axes / quadratic.limits[:, None]).max(axis=0)
    factors = np.minimum(seen.clip(_MOST_LENGTHENING**-2) ** -0.5, room)
    is_short = factors > _SHORT**-0.5
    if not is_short.any():
        return quadratic
    factors[~is_short] = 1
    axes = quadratic.axes * factors
    ahead, behind = _falls_along(likelihood, quadratic, axes[:, is_short])
    drops = quadratic.drops * np.outer(factors, factors)
    drops[is_short, is_short] = (ahead + behind) / 2
    lesser_drops = quadratic.lesser_drops.copy()
    lesser_drops[is_short] = np.minimum(ahead, behind)
    return replace(
        quadratic, axes=axes, slope=quadratic.slope * factors, drops=drops, lesser_drops=lesser_drops
    )


def _falls_along(likelihood: Likelihood, quadratic: Quadratic, axes: Array) -> list[Array]:
    """To the axes' ends ahead, and to those behind."""
    ends = quadratic.u[:, None] + np.hstack([axes, -axes])
    lost = quadratic.value - LOST_DROP * quadratic.wanted_drop
    return np.split(quadratic.value - mean_values(likelihood, ends, quadratic.repeats, lost), 2)


def _curved_beyond(drops: Array, candidates: Array, least_drop: float) -> Array:
    """Those axes along which the likelihood falls by so much, even where the others make up for it."""
    is_curved = candidates & (np.diag(drops) > least_drop)
    while is_curved.any():
        sizes, directions = np.linalg.eigh(drops[np.ix_(is_curved, is_curved)] / least_drop)
        inverse_diagonal = (directions**2 / sizes.clip(_NO_CURVATURE)).sum(axis=1)
        if inverse_diagonal.max() < 1:
            break
        is_curved[np.flatnonzero(is_curved)[inverse_diagonal.argmax()]] = False
    return is_curved


def _is_oblique(axes: Array) -> Array:
    """Each coordinate has its own axis, so the diagonal holds its width while wider ones stay."""
    followers = np.abs(axes / np.diag(axes)[:, None])
    np.fill_diagonal(followers, 0)
    return followers.max(axis=0) > _OBLIQUE


def _square_shares(likelihood: Likelihood, quadratic: Quadratic, chosen: Array) -> Array:
    """A straight axis leaves a level ridge that bends, and then falls as the fourth power of the distance.

    The drop twice as far out tells that from true curvature (Richardson's extrapolation).
    """
    ahead, behind = _falls_along(likelihood, quadratic, 2 * quadratic.axes[:, chosen])
    far_drops = (ahead + behind) / 2
    near_drops = np.diag(quadratic.drops)[chosen]
    return ((16 - far_drops / near_drops) / 12).clip(0, 1)


def without_bent_ridge(
    likelihood: Likelihood, cov: Array, top: Peak, profile: Callable[[int, Array], Peak]
) -> Array:
    """Far out in logs, a level ridge that bends can still pass for a parabola. There the profile itself decides.

    profile(k, u) is the highest point near u that has u's coordinate k.
    """
    sds = np.sqrt(np.diag(cov))
    is_log = ~is_unbounded(likelihood)
    is_tied = np.abs(cov / np.outer(sds, sds)) > _TIED
    is_suspect = is_log & (sds > _WIDE_LOG_SD) & (is_tied.sum(axis=1) > 1)
    if not is_suspect.any():
        return cov
    k = int(np.where(is_suspect, sds, 0).argmax())
    move = np.nan_to_num(cov[k]) / sds[k] * Z_90
    for end in (top.u - move, top.u + move):  # either will do: a known sum bounds its terms on one side only
        if top.value - profile(k, end).value < _LEVEL_SHARE * Z_90**2 / 2:
            return np.where(is_tied[k][:, None] | is_tied[k], np.nan, cov)
    return cov
