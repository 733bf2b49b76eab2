"""Profile likelihoods, and intervals from them that allow for Monte Carlo error.

A parameter's profile is the likelihood maximised over all the others. Its 90% interval holds the values at which
that lies within half of chi-square's 90% point of the top (Wilks 1938).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array
from pis.samplers.learning.family import Family
from pis.samplers.learning.maximum.errors import Z_90, dependence, values_along
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, highest

_CUT = 1.353  # half of chi-square's 90% point
_DEPTH = 4.0  # a walk ends this far below the top, safely past the cut
_MOST_POINTS = 8  # on each side
_STEP_SDS = 0.7  # puts two or three points on each side within the interval
_LONGEST_STEP = 0.5  # of a reach
_BLIND_STEP = 3.0  # reaches, where the likelihood is flat and there is no standard error to go by
_SMALL_FALL = 0.3  # after a step that fell less, the next is longer
_STEP_GROWTH = 1.4
_STEEPEST_HEADING = 2.0  # of another coordinate against the held one; beyond it, noise is the likelier cause


@dataclass
class Profile:
    name: str
    peaks: list[Peak]  # in the order of the held coordinate
    values: list[float]  # of the parameter, at each peak
    interval: Array  # of the parameter
    is_open: bool  # whether it stays high on a side, so that the interval runs to the edge of the range


def coordinate_of(family: Family[Any], name: str) -> int:
    """The one free coordinate that sets this parameter."""
    coordinates = {
        parameter: int(row.argmax())
        for parameter, row in zip(family.names, dependence(family), strict=True)
        if row.sum() == 1
    }
    if name not in coordinates:
        raise PisError(
            f"sampler.profile names {name}, which has no prior of its own. "
            f"{suggest(name, list(coordinates), 'Parameters')}"
        )
    return coordinates[name]


def profile_of(name: str, search: Search, maximum: Maximum) -> Profile:
    family = search.family
    k = coordinate_of(family, name)

    def value_at(place: float) -> float:
        return values_along(family, maximum.peak.u, k, np.array([place]))[family.names.index(name), 0]

    step = _first_step(maximum.sds[k], search.reach[k])
    peaks = profile(maximum.peak, k, step, partial(search.holding, k, cov=maximum.cov))
    ends = interval(peaks, k)
    return Profile(
        name,
        peaks,
        values=[value_at(peak.u[k]) for peak in peaks],
        interval=np.sort([value_at(end) for end in ends]),
        is_open=bool(np.isinf(ends).any()),
    )


def _first_step(sd: float, reach: float) -> float:
    if math.isnan(sd):
        return _BLIND_STEP * reach
    return min(_STEP_SDS * sd, _LONGEST_STEP * reach)


def profile(
    best: Peak, k: int, step: float, maximise: Callable[[Array], Peak], depth: float = _DEPTH
) -> list[Peak]:
    """Walk outwards both ways along coordinate k, maximising over the others. Returns the peaks in order of k."""
    peaks = [best]
    axis = np.eye(len(best.u))[k]
    for length in (-step, step):
        last = best
        heading = axis
        for _ in range(_MOST_POINTS):
            peak = maximise(last.u + length * heading)
            if not math.isfinite(peak.value):
                break
            peaks.append(peak)
            if peak.value < highest(peaks).value - depth:
                break
            heading = _heading(last, peak, k, length) if peak.error else axis
            if last.value - peak.value < _SMALL_FALL:
                length *= _STEP_GROWTH
            last = peak
    return sorted(peaks, key=lambda peak: peak.u[k])


def _heading(last: Peak, peak: Peak, k: int, length: float) -> Array:
    """A noisy search moves little, so it starts on the line through the two peaks before."""
    heading = ((peak.u - last.u) / length).clip(-_STEEPEST_HEADING, _STEEPEST_HEADING)
    heading[k] = 1.0
    return heading


def interval(peaks: list[Peak], k: int) -> Array:
    """Of 90%, in coordinate k; infinite on a side where the profile stays high.

    A point is ruled out only if it lies below the cut by more than its error and the top's explain.
    """
    top = highest(peaks)
    places = np.array([peak.u[k] for peak in peaks])
    drops = np.array([top.value - peak.value - Z_90 * math.hypot(peak.error, top.error) for peak in peaks])
    root_drops = np.sqrt(drops.clip(0))  # nearly linear in the place
    root_cut = math.sqrt(_CUT)

    def crossing(within: int, beyond: int) -> float:
        return float(np.interp(root_cut, root_drops[[within, beyond]], places[[within, beyond]]))

    first, last = np.flatnonzero(root_drops <= root_cut)[[0, -1]]
    low = crossing(first, first - 1) if first > 0 else -math.inf
    high = crossing(last, last + 1) if last < len(peaks) - 1 else math.inf
    return np.array([low, high])
