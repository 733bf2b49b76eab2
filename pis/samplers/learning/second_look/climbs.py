"""Climbs of the posterior by Nelder and Mead's (1965) simplex, which needs no gradient and bears some noise."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.heights import height_at, heights_at
from pis.samplers.learning.second_look.simplex import Simplex
from pis.samplers.learning.second_look.starts import Start
from pis.samplers.likelihood.base import Likelihood

_LEVEL = 0.02  # a simplex whose heights differ by less has stopped
_REPEATS = 4  # of a noisy height
_WAYPOINTS = np.linspace(0, 1, 9)[1:-1]
_LEAST_VALLEY = 0.5  # in height, beyond the noise
_WANTED_DROP = 2.0  # in height, over a step that measures a width: two sds of a Gaussian
_WIDTH_TRIALS = 10
_MOST_RESCALING = 10.0  # of a step, in one trial


class End(NamedTuple):
    u: Array
    height: float  # estimated afresh, since a climb keeps its lucky estimates
    noise: float  # of one estimate there
    has_stopped: bool  # rather than run out of likelihoods, or reached its goal


class _Climb(NamedTuple):
    start: Array
    steps: Array
    goal: float
    most_calls: int
    seed: int


def climb_from(likelihood: Likelihood, starts: list[Start], goal: float, most_calls: int) -> list[End]:
    """Each climb ends at a peak, at the height `goal`, or when its calls of the likelihood are spent."""
    seeds = likelihood.context.rng.integers(2**63, size=len(starts)).tolist()
    climbs = [_Climb(*start, goal, most_calls, seed) for start, seed in zip(starts, seeds, strict=True)]
    ends = []
    for *u, has_stopped, calls in likelihood.search(_simplex_climb, climbs, "Looking again"):
        likelihood.asked.points += int(calls)
        ends.append(_valued(likelihood, np.array(u), bool(has_stopped)))
    return ends


def _simplex_climb(likelihood: Likelihood, climb: _Climb) -> Array:
    """The end, then whether it stopped, then the calls that it took."""
    rng = np.random.default_rng(climb.seed)
    corners = climb.start + np.vstack([np.zeros(len(climb.start)), np.diag(climb.steps)])
    with likelihood.context.scheduler.bar(climb.most_calls, "step") as bar:

        def height(u: Array) -> float:
            bar.update()
            return height_at(likelihood, u, rng)

        simplex = Simplex(height, corners, climb.most_calls)
        has_stopped = simplex.climb(climb.goal, _LEVEL)
    return np.append(simplex.corners[0], [has_stopped, simplex.calls])


def _valued(likelihood: Likelihood, u: Array, has_stopped: bool) -> End:
    repeats = _REPEATS if likelihood.is_noisy else 1
    heights = heights_at(likelihood, np.repeat(u[:, None], repeats, axis=1))
    heights = heights[heights > -np.inf]
    if not len(heights):
        return End(u, -math.inf, 0.0, has_stopped)
    return End(u, heights.mean(), heights.std(), has_stopped)


def has_valley(likelihood: Likelihood, end: End, goal: Array) -> bool:
    """Whether the straight way from there to a higher point dips (Ursem 1999)."""
    way = end.u[:, None] + np.outer(goal - end.u, _WAYPOINTS)
    return bool(heights_at(likelihood, way).min() < end.height - _LEAST_VALLEY - 4 * end.noise)


def widths_at(likelihood: Likelihood, end: End, guess: Array) -> Array:
    """Along each axis, the sd of a Gaussian that falls as the posterior does on its gentler side."""
    wanted = _WANTED_DROP + 2 * end.noise
    steps = 2 * guess
    for _ in range(_WIDTH_TRIALS):
        points = end.u[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
        drops = end.height - heights_at(likelihood, points).reshape(2, -1).max(axis=0)
        factors = np.sqrt(wanted / drops.clip(wanted / _MOST_RESCALING**2, wanted * _MOST_RESCALING**2))
        is_near = (np.abs(np.log(factors)) < math.log(2)).all()
        steps = steps * factors
        if is_near:
            break
    return steps / math.sqrt(2 * wanted)
