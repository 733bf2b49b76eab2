"""Whether there is a posterior at all. A sampler would chase one that does not exist for as long as it was let.

Rays lead from a point towards the edges of the parameters' ranges, and the posterior should fall along each.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.learning.family import Family
from pis.samplers.learning.heights import heights_at
from pis.samplers.learning.resolution import RESOLUTION_WAY_OUT
from pis.samplers.likelihood.base import Likelihood

_LABEL = "Checking the priors"
_DISTANCES = (8.0, 16.0, 32.0, 64.0, 128.0, 256.0)  # in logs; the last is beyond any choice of units
_CLEAR_FALL = 12.0  # a level stretch this far down holds a thousandth of the mass, out to the last distance
_SLIGHT_FALL = 4.0  # and one this far down holds most of it
_CLEAR_RISE = 20.0  # over the last stretch, where the least power of a parameter gives 64
_LEVEL = 5.0  # heights within this are equal, but for noise
_NUDGE = 1e-13  # of each observation: some hundreds of roundings
_LEAST_LOSS = 1.0  # of log-likelihood by that
_EXACT_FIT_WAY_OUT = (
    "Check the data: a constant or a straight line leaves no noise to learn. If they are right, fix the noise, or "
    "give it a prior that rules out zero, such as [inverse_gamma,2,1]."
)


class _Ray(NamedTuple):
    direction: Array
    heights: Array  # at each distance


def check_posterior_exists(likelihood: Likelihood, u: Array, is_top: bool) -> Finding | None:
    """Raises if it does not, and warns if it barely seems to. Only the top can tell whether a level stretch matters."""
    family = likelihood.family
    (height,) = heights_at(likelihood, u[:, None], _LABEL)
    if height == -np.inf:
        return None
    rays = _unfallen_rays(likelihood, u, height)
    for direction, heights in rays:
        if heights[-1] > heights[-2] + _CLEAR_RISE and heights[-2] > heights[-3]:
            raise NumericalError(_unbounded_message(family, direction))
    if _fits_to_rounding(likelihood, u, height):
        raise NumericalError(
            "There is no posterior to find: the model fits the data exactly, to rounding, at "
            f"{family.named(family.values(u).tolist())}. {_EXACT_FIT_WAY_OUT} "
            f"Or do the data differ only in their last digits? {RESOLUTION_WAY_OUT}"
        )
    level_rays = [ray for ray in rays if _is_level_and_improper(family, ray)]
    if not is_top or not level_rays:
        return None
    direction, heights = max(level_rays, key=lambda ray: ray.heights[-1])
    message = f"The posterior is improper: the data do not rule out {_limit(family, direction)}, nor does the prior."
    if heights[-1] > height - _SLIGHT_FALL:
        raise NumericalError(f"{message} {_proper_prior_advice(family, direction)}")
    return Finding(
        "improper",
        About.PARAMETERS,
        Gravity.GRAVE,
        message=message,
        way_out=_proper_prior_advice(family, direction),
    )


def _directions(family: Family[Any]) -> Array:
    """Each coordinate whose range has an edge, and all the positive ones together; both ways."""
    lows = np.array([prior.low for prior in family.priors])
    one_way = [*np.eye(len(lows))[np.isfinite(lows)]]
    for together in (family.improper, lows == 0):
        if together.sum() > 1 and not any((together == other).all() for other in one_way):
            one_way.append(together.astype(float))
    both_ways = [sign * direction for direction in one_way for sign in (-1, 1)]
    return np.reshape(both_ways, (-1, len(lows)))


def _unfallen_rays(likelihood: Likelihood, u: Array, height: float) -> list[_Ray]:
    """A ray is left as soon as it has fallen, so an ordinary posterior costs one likelihood for each."""
    directions = _directions(likelihood.family)
    heights = np.full((len(directions), 1), height)
    for distance in _DISTANCES:
        further = heights_at(likelihood, (u + distance * directions).T, _LABEL)
        unfallen = further > heights.max(axis=1) - _CLEAR_FALL
        directions = directions[unfallen]
        heights = np.column_stack([heights, further])[unfallen]
    return [_Ray(*ray) for ray in zip(directions, heights, strict=True)]


def _is_level_and_improper(family: Family[Any], ray: _Ray) -> bool:
    return bool(family.improper[ray.direction != 0].all() and ray.heights[-1] > ray.heights[-2] - _LEVEL)


def _fits_to_rounding(likelihood: Likelihood, u: Array, height: float) -> bool:
    """Rounding gives an exact fit a false peak, which shows by vanishing when the data's last digits change.

    A model of counts may lose by any change at all, but no more by a larger one.
    """
    if likelihood.is_noisy:
        return False
    loss = height - _nudged_height(likelihood, u, _NUDGE)
    if not _LEAST_LOSS + _NUDGE**0.5 * abs(height) < loss < np.inf:
        return False
    return height - _nudged_height(likelihood, u, 100 * _NUDGE) > 10 * loss


def _nudged_height(likelihood: Likelihood, u: Array, nudge: float) -> float:
    values = likelihood.data.values
    signs = np.random.default_rng(0).choice([-1.0, 1.0], values.shape)
    nudged = replace(likelihood, data=replace(likelihood.data, values=values * (1 + nudge * signs)))
    return float(heights_at(nudged, u[:, None], _LABEL)[0])


def _names(family: Family[Any], direction: Array) -> list[str]:
    keys = np.array([block.key for block in family.blocks for _ in block.priors])
    return list(dict.fromkeys(keys[direction != 0].tolist()))


def _limit(family: Family[Any], direction: Array) -> str:
    prior = family.priors[np.flatnonzero(direction)[0]]
    edge = prior.low if direction.sum() < 0 else prior.high
    return f"{', '.join(_names(family, direction))} going to {'infinity' if edge == np.inf else f'{edge:g}'}"


def _proper_prior_advice(family: Family[Any], direction: Array) -> str:
    return f"Use a proper prior, such as model.priors.{_names(family, direction)[0]}=[lognormal,0,3], or more data."


def _unbounded_message(family: Family[Any], direction: Array) -> str:
    opening = (
        f"There is no posterior to find: its density grows without bound with {_limit(family, direction)}."
    )
    if direction.sum() < 0:
        return f"{opening} The model then fits the data exactly. {_EXACT_FIT_WAY_OUT}"
    return f"{opening} {_proper_prior_advice(family, direction)}"
