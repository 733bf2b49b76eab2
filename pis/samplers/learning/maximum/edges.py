"""Tops that are no hilltops: at an edge of a prior's range, against values that the model refuses, or at infinity."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.learning.maximum.curvature import STEP
from pis.samplers.learning.maximum.errors import dependence
from pis.samplers.learning.maximum.terrain import (
    FARTHEST,
    PROBE,
    Point,
    Terrain,
    least_steps,
    rim_of_plateau,
)
from pis.samplers.learning.resolution import RESOLUTION_WAY_OUT

LEVEL = 1e-3  # of log-likelihood: points that differ by less are equally good

_OUTWARD_SHIFT = 4.0  # of a log, which covers 98% of the way to the edge
_WALL_DISTANCE = 1.5 * STEP  # scales; the curvature needs this much room
_RETREAT = 4.0  # of a log
_RETREAT_COST = 1.0  # one observation whose variance vanishes gives twice this
_ROUNDING_STEPS = 4  # a probe of so few least steps measures the machine's precision, not the data's
_PARABOLA_LATITUDE = 0.1
_FILTER_ROUNDING = 1000  # of the data's least steps: what a filter's arithmetic may leave of an exact fit


class Edges(NamedTuple):
    rims: dict[int, Point]  # for each coordinate at an edge of its range, where the likelihood begins to fall
    is_idle: Array  # level both ways
    is_walled: Array  # beside values that the model refuses
    fault: str | None  # if it does so by failing

    @property
    def is_interior(self) -> Array:
        is_interior = ~(self.is_idle | self.is_walled)
        is_interior[list(self.rims)] = False
        return is_interior


def edges_at(terrain: Terrain, top: Point, scales: Array) -> Edges:
    """Of the priors' ranges. `with_walls` adds those of the model."""
    axes = np.eye(len(scales))
    is_level = scales >= terrain.longest_scales
    is_idle = is_level & ~terrain.is_log
    rims = {}
    for k in np.flatnonzero(is_level & terrain.is_log).tolist():
        sides = (rim_of_plateau(terrain, top, way) for way in (axes[k], -axes[k]))
        falls = [rim for rim in sides if rim is not None]
        is_idle[k] = not falls
        if len(falls) == 1:
            outward = terrain.point(top.u - _OUTWARD_SHIFT * np.sign(falls[0].u - top.u))
            if not -math.inf < outward.value < top.value - LEVEL:
                rims[k] = falls[0]
    return Edges(rims, is_idle, is_walled=np.zeros(len(scales), bool), fault=None)


def with_walls(edges: Edges, terrain: Terrain, top: Point, scales: Array) -> Edges:
    is_level = scales >= terrain.longest_scales
    moves = np.diag(_WALL_DISTANCE * scales)
    is_walled = ~is_level & np.isinf(np.minimum(*terrain.either_side(top.u, moves)))
    fault = None
    if is_walled.any():
        fault = terrain.fault_at(top.u[:, None] + np.hstack([moves[:, is_walled], -moves[:, is_walled]]))
    return edges._replace(is_walled=is_walled, fault=fault)


def refuse_if_unbounded(terrain: Terrain, end: Point, scales: Array) -> None:
    """A model that can fit the data exactly gains for ever as its noise shrinks, until the machine's numbers give out."""
    likelihood = terrain.likelihood
    family = likelihood.family
    is_too_fine = (PROBE * scales <= _ROUNDING_STEPS * least_steps(end.u)).any()
    values = likelihood.data.values
    is_constant = len(values) > 1 and bool((np.fmax.reduce(values) == np.fmin.reduce(values)).any())
    is_farthest = terrain.is_log & (np.abs(end.u) > FARTHEST - _RETREAT)
    if end.value < 0 or not (is_too_fine or is_constant or is_farthest.any()):
        return
    retreats = -np.diag(_RETREAT * np.sign(end.u))
    is_vanishing = terrain.is_log & (np.abs(end.u) > _RETREAT)
    is_vanishing &= terrain.at(end.u[:, None] + retreats) < end.value - _RETREAT_COST
    # Where a mean or the data have run out of digits, the last one leaves the noise a true top. Other rounding
    # leaves none.
    is_rounding_a_top = is_too_fine or (is_constant and _fits_to_the_last_digits(end, values))
    is_vanishing &= is_farthest | np.where(_is_parabola(terrain, end, scales), is_rounding_a_top, is_constant)
    if not is_vanishing.any():
        return
    names = np.array(family.names)[dependence(family)[:, is_vanishing].any(axis=1)]
    remark = ""
    if is_constant:
        remark = " The data never change."
    elif is_too_fine:
        remark = f" Or the noise is real, but too fine for the arithmetic. {RESOLUTION_WAY_OUT}"
    raise PisError(
        "The likelihood has no maximum: the model can fit some of the data exactly, so it grows without bound "
        f"as the noise vanishes ({', '.join(names)}).{remark} Check the data, or keep the noise above zero with "
        "a prior such as [uniform,low,high] or [fixed,value]."
    )


def _fits_to_the_last_digits(top: Point, values: Array) -> bool:
    width = _FILTER_ROUNDING * np.spacing(np.nanmax(np.abs(values)))
    return bool(top.value > -np.count_nonzero(~np.isnan(values).all(axis=1)) * math.log(width))


def _is_parabola(terrain: Terrain, top: Point, scales: Array) -> Array:
    """Along each axis: whether half the move makes a quarter of the bend, as it does not where rounding rules."""
    whole, half = (
        2 * top.value - np.add(*terrain.either_side(top.u, np.diag(share * scales)))
        for share in (PROBE, PROBE / 2)
    )
    return np.isfinite(whole) & np.isclose(4 * half, whole, rtol=_PARABOLA_LATITUDE)
