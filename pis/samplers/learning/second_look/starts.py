"""Where to climb from: fresh points over the priors, and places where a known mode often has a twin."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Rng
from pis.samplers.learning.family import Family
from pis.samplers.learning.heights import heights_at
from pis.samplers.learning.second_look.known import Known
from pis.samplers.likelihood.base import Likelihood

_DRAWS_A_STRATUM = 30  # which space the strata evenly to a fifth
_IMPROPER_WIDENING = 3.0  # of the stand-in for an improper prior, which the first search began from
_CONTENDERS = 200  # the highest fresh points, among which neighbours are sought
_NEARBY = np.geomspace(4, 400, 6)  # in the posterior's widths; a vague prior's strata would step over these
_MOST_PAIRED = 12  # coordinates; their pairs grow with the square


class Start(NamedTuple):
    u: Array
    steps: Array  # the first, in each coordinate


def _strata(family: Family[Any], count: int, rng: Rng) -> Array:
    """Each row rises through its prior in steps of about equal probability."""
    draws = np.sort(family.draw(count * _DRAWS_A_STRATUM, rng), axis=1)
    strata = draws[:, rng.integers(_DRAWS_A_STRATUM) :: _DRAWS_A_STRATUM]
    centres = family.start[:, None]
    return np.where(family.improper[:, None], centres + _IMPROPER_WIDENING * (strata - centres), strata)


def fresh_starts(likelihood: Likelihood, points_tried: int, count: int) -> list[Start]:
    """The highest of a Latin hypercube. Those that top their neighbours come first (Törn and Viitanen 1992)."""
    rng = likelihood.context.rng
    strata = _strata(likelihood.family, points_tried, rng)
    size = len(strata)
    ranks = np.array([rng.permutation(points_tried) for _ in range(size)])
    points = np.take_along_axis(strata, ranks, axis=1)
    heights = heights_at(likelihood, points)
    highest = np.argsort(-heights)[:_CONTENDERS]
    highest = highest[heights[highest] > -np.inf]
    is_overtopped = [_is_overtopped(k, ranks, heights) for k in highest]
    chosen = highest[np.argsort(is_overtopped, kind="stable")[:count]]

    lower, upper = np.quantile(strata, [0.25, 0.75], axis=1)
    steps = (upper - lower) * points_tried ** (-1 / size)  # about half the way to a neighbour
    return [Start(points[:, k], steps) for k in chosen]


def _is_overtopped(k: int, ranks: Array, heights: Array) -> bool:
    distances = ((ranks.T - ranks[:, k]) ** 2).sum(axis=1)
    neighbours = np.argsort(distances)[: 2 * len(ranks) + 3]
    return bool(heights[neighbours].max() > heights[k])


def twin_starts(likelihood: Likelihood, known: Known, points_a_line: int, count: int) -> list[Start]:
    """The highest peaks along each axis through the known top, and the highest of its mirror images."""
    strata = _strata(likelihood.family, points_a_line, likelihood.context.rng)
    lines = [_peaks_along(likelihood, known, axis, row) for axis, row in enumerate(strata)]
    peaks = [peak for line in lines for peak in line]
    images = _mirror_images(likelihood.family, known.top)
    mirrored = list(zip(images.T, heights_at(likelihood, images), strict=True))
    chosen = _highest_unknown(peaks, known, count) + _highest_unknown(mirrored, known, 1)
    return [Start(u, known.widths) for u in chosen]


def _highest_unknown(candidates: list[tuple[Array, float]], known: Known, count: int) -> list[Array]:
    unknown = [(u, height) for u, height in candidates if height > -np.inf and not known.holds(u, height)]
    unknown.sort(key=lambda candidate: -candidate[1])
    return [u for u, _ in unknown[:count]]


def _peaks_along(likelihood: Likelihood, known: Known, axis: int, strata: Array) -> list[tuple[Array, float]]:
    nearby = known.top[axis] + known.widths[axis] * np.concatenate([-_NEARBY, [0], _NEARBY])
    places = np.sort(np.concatenate([strata, nearby]))
    points = np.repeat(known.top[:, None], len(places), axis=1)
    points[axis] = places
    heights = heights_at(likelihood, points)
    padded = np.pad(heights, 1, constant_values=-np.inf)
    is_peak = (heights > padded[:-2]) & (heights > padded[2:])
    return list(zip(points.T[is_peak], heights[is_peak], strict=True))


def _mirror_images(family: Family[Any], u: Array) -> Array:
    """With signs changed, as of a factor's loadings, or two values exchanged, as of two regimes."""
    size = len(u)
    axes = np.eye(size, dtype=bool)
    is_signed = np.array([prior.low < 0 for prior in family.priors])
    keys = np.array([block.key for block in family.blocks for _ in block.priors])
    flips = [*axes, is_signed, *(keys == key for key in dict.fromkeys(keys))]
    images = [np.where(flip, -u, u) for flip in flips]
    for first, second in combinations(range(min(size, _MOST_PAIRED)), 2):
        images.append(np.where(axes[first] | axes[second], -u, u))
        exchanged = u.copy()
        exchanged[[first, second]] = u[[second, first]]
        images.append(exchanged)
    return np.unique(images, axis=0).T
