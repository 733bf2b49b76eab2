"""Mass in the neck of a funnel (Neal 2003): as one parameter shrinks, others narrow and the density rises.

No mixture follows a neck far, and it has no peak of any mass for a climb to find. Its sign is that the highest draw
lies in a coordinate's tail. That tail is then weighed slice by slice, each slice by importance sampling from its own
Laplace approximation, and compared with the weight that the draws gave it.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.learning.heights import heights_at
from pis.samplers.learning.second_look.known import Known
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.static.mixtures import Mixture

_SUSPECT_SHARE = 0.1  # of the weight; a hill's highest draw has more than this on each side
_MOST_SUSPECTS = 3
_TAIL_SHARE = 0.02  # of the weight lies in the tail that is weighed again
_INNER_SHARE = 0.05  # the first slice is as thick as the way from this quantile to the tail
_SLICES = 8
_THICKENING = 1.4  # from one slice to the next
_NEGLIGIBLE_SHARE = 1e-3  # of the evidence, in a slice
_NOTABLE_SHARE = 0.03  # that is missed; chance and the slices' thickness explain less

_NEWTON_STEPS = 5
_LONGEST_MOVE = 5.0  # in sds
_BENDS = (0.1, 1e6)  # over an sd, where 1 is right; clipped, since a slice need not be concave
_RETREAT = 4.0  # divides the sds, where the model refuses a point
_SLICE_DRAWS = 100
_SLICE_FREEDOM = 10.0


class _Slice(NamedTuple):
    centre: Array
    root: Array  # (coordinates, coordinates - 1); the row of the coordinate that is held is zero


def neck_warning(likelihood: Likelihood, known: Known) -> Finding | None:
    """A noisy likelihood has no curvature to go by, and is not checked."""
    if likelihood.is_noisy or len(known.top) == 1:
        return None
    for axis, way in _suspects(known):
        missed = _tail_mass(likelihood, known, axis, way) - _TAIL_SHARE
        if missed > _NOTABLE_SHARE:
            family = likelihood.family
            moved = known.top + np.eye(len(known.top))[axis]
            name = family.names[np.argmax(family.values(moved) != family.values(known.top))]
            return _finding(name, way, missed / (1 + missed))
    return None


def _finding(name: str, way: int, share: float) -> Finding:
    return Finding(
        "funnel",
        About.PARAMETERS,
        Gravity.GRAVE,
        message=f"The draws miss about {share:.0%} of the posterior and of the evidence, or more, at "
        f"{'low' if way < 0 else 'high'} values of {name}, where it narrows like the neck of a funnel.",
        way_out="If that sets the spread of other parameters, write the model non-centred: learn z under "
        "[normal,0,1], and compute each of them as mean + sd * z.",
    )


def _suspects(known: Known) -> list[tuple[int, int]]:
    """Each is a coordinate and a sign: the tails in which the highest draw lies, the furthest out first."""
    below = np.average(known.points < known.top[:, None], axis=1, weights=known.weights)
    beyond = np.minimum(below, 1 - below)
    axes = np.argsort(beyond)[:_MOST_SUSPECTS].tolist()
    return [(axis, -1 if below[axis] < 0.5 else 1) for axis in axes if beyond[axis] < _SUSPECT_SHARE]


def _tail_mass(likelihood: Likelihood, known: Known, axis: int, way: int) -> float:
    """As a share of the evidence that the draws gave."""
    levels = [1 - _INNER_SHARE, 1 - _TAIL_SHARE]
    inner, edge = np.quantile(way * known.points[axis], levels, weights=known.weights, method="inverted_cdf")
    thickness = edge - inner
    if not thickness:  # one heavy draw holds both quantiles
        thickness = known.widths[axis] / _SLICES
    section = _Slice(known.top, np.delete(np.diag(known.widths), axis, axis=1))
    total = 0.0
    for _ in range(_SLICES):
        centre = section.centre.copy()
        centre[axis] = way * (edge + thickness / 2)
        section = _fitted(likelihood, _Slice(centre, section.root))
        mass = thickness * np.exp(_log_mass(likelihood, section, axis) - known.log_evidence)
        total += mass
        if mass < _NEGLIGIBLE_SHARE:
            break
        edge += thickness
        thickness *= _THICKENING
    return total


def _fitted(likelihood: Likelihood, section: _Slice) -> _Slice:
    """By Newton's method, with differences over one sd."""
    for _ in range(_NEWTON_STEPS):
        slope, curvature = _differences(likelihood, section)
        if not np.isfinite(curvature).all():
            section = _Slice(section.centre, section.root / _RETREAT)
            continue
        bends, directions = np.linalg.eigh(curvature)
        rescaling = directions / np.sqrt(np.abs(bends).clip(*_BENDS))
        root = section.root @ rescaling
        move = rescaling.T @ slope
        length = float(np.linalg.norm(move))
        section = _Slice(section.centre + root @ move / max(1, length / _LONGEST_MOVE), root)
        if length < 1 and bends.min() > 1 / 4 and bends.max() < 4:
            break
    return section


def _differences(likelihood: Likelihood, section: _Slice) -> tuple[Array, Array]:
    """The height's slope and downward curvature, along the root's columns."""
    size = section.root.shape[1]
    first, second = np.triu_indices(size, 1)
    moves = np.hstack([section.root, section.root[:, first] + section.root[:, second]])
    offsets = np.column_stack([np.zeros(size + 1), moves, -moves])
    heights = heights_at(likelihood, section.centre[:, None] + offsets)
    ahead, behind = np.split(heights[1:], 2)
    with np.errstate(invalid="ignore"):
        bends = 2 * heights[0] - ahead - behind
        curvature = np.diag(bends[:size])
        curvature[first, second] = (bends[size:] - bends[first] - bends[second]) / 2
        curvature[second, first] = curvature[first, second]
        return (ahead - behind)[:size] / 2, curvature


def _log_mass(likelihood: Likelihood, section: _Slice, axis: int) -> float:
    """For each unit of thickness. The mass is unbiased, so a poor fit seldom overstates it."""
    size = section.root.shape[1]
    standard = Mixture(np.ones(1), np.zeros((1, size, 1)), np.eye(size)[None], np.array([_SLICE_FREEDOM]))
    draws = standard.draw(_SLICE_DRAWS, likelihood.context.rng)
    heights = heights_at(likelihood, section.centre[:, None] + section.root @ draws)
    _, log_volume = np.linalg.slogdet(np.delete(section.root, axis, axis=0))
    return np.logaddexp.reduce(heights - standard.log_density(draws)) + log_volume - math.log(_SLICE_DRAWS)
