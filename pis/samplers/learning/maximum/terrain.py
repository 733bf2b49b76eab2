"""A smooth likelihood as a search feels its way over it: its own scales, its lines, and its plateaus.

Nothing here takes a scale from the start or from a prior. A scale is the distance over which the likelihood bends.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.faults import CodeError
from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.likelihood.base import Likelihood

FARTHEST = 230.0  # of a log or a logit: 1e100, whose square is still a number
LONGEST_LOG_SCALE = 2.0  # a log or a logit that bends less than this may be on a plateau
PROBE = 0.2  # scales: far above rounding, and still where the likelihood is quadratic
PROBE_DROP = PROBE**2 / 2

_LONGEST_SCALE = 1e40  # of an unbounded coordinate; only an idle one gets there
_LEAST_SPACINGS = 4  # of floating-point numbers, in any step
_ROUNDING_SHARE = 1e-9  # of the log-likelihood's size: a smaller bend may be rounding
_BEND_LATITUDE = 4  # a probe whose bend is within this factor of the wanted one gives the scale
_MOST_RESCALING = 100  # of a probe in one round
_SCALE_ROUNDS = 40
_GRADIENT_STEP = 1e-3  # scales
_SMOOTHED_GRADIENT_STEP = 2e-2  # a likelihood that was made smooth keeps some jitter
_LINE_GROWTH = 4
_LINE_STEPS = 60
_WORTHWHILE_SHARE = 1e-2  # of the log-likelihood; once gains dwindle below it, other coordinates matter more
_LINE_REFINEMENTS = 24
_LINE_PRECISION = 0.3  # of log-likelihood; the quasi-Newton steps do the rest
_PLATEAU_SHIFTS = 2.0 ** np.arange(9)
_RIM_DROPS = (0.02, 0.3)  # a plateau's rim is where the likelihood has fallen by so much
_RIM_HALVINGS = 14
_NUDGE = 1e-3  # of a log, over which a true likelihood is straight
_NOTICEABLE = 1e-5  # a change of log-likelihood
_JITTER_SHARE = 0.02  # of a change; with more jitter than this it is put down to rounding


class Point(NamedTuple):
    u: Array
    value: float


class Terrain:
    """It keeps the highest point that it was asked about, so that every probe also tests a supposed top."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.is_log = np.array([math.isfinite(prior.low) for prior in likelihood.family.priors])  # or a logit
        self.longest_scales = np.where(self.is_log, LONGEST_LOG_SCALE, _LONGEST_SCALE)
        self.highest = Point(likelihood.family.start, -math.inf)
        self.refusals = 0  # calls of `at` that met a refused point

    def at(self, points: Array) -> Array:
        """A search tries values that nobody meant the model for, so failing arithmetic counts as a refusal."""
        scores = np.full(points.shape[1], -np.inf)
        is_within = (np.abs(points[self.is_log]) <= FARTHEST).all(axis=0) & np.isfinite(points).all(axis=0)
        if not is_within.any():
            self.refusals += 1
            return scores
        try:
            scores[is_within] = self.likelihood.at(points[:, is_within])
        except PisError as error:
            if type(error) is CodeError:
                raise
            if len(scores) > 1:
                scores = np.array([self.point(u).value for u in points.T])
        if scores.min() == -np.inf:
            self.refusals += 1
        best = scores.argmax()
        if scores[best] > self.highest.value:
            self.highest = Point(points[:, best].copy(), float(scores[best]))
        return scores

    def point(self, u: Array) -> Point:
        return Point(u, float(self.at(u[:, None])[0]))

    def either_side(self, u: Array, moves: Array) -> tuple[Array, Array]:
        """The values at u plus and minus each column."""
        ahead, behind = np.split(self.at(u[:, None] + np.hstack([moves, -moves])), 2)
        return ahead, behind

    def gradient(self, u: Array, scales: Array) -> Array:
        """NaN where it cannot be had."""
        share = _SMOOTHED_GRADIENT_STEP if self.likelihood.is_noisy else _GRADIENT_STEP
        steps = np.maximum(share * scales, least_steps(u))
        steps = (u + steps) - u  # as the machine will take them
        try:
            return self.likelihood.value_and_gradient(u, steps)[1]
        except PisError as error:
            if type(error) is CodeError:
                raise
            ahead, behind = self.either_side(u, np.diag(steps))
            return np.where(np.isfinite(ahead + behind), ahead - behind, np.nan) / (2 * steps)

    def fault_at(self, points: Array) -> str | None:
        """What `at` passes over."""
        try:
            self.likelihood.at(points)
        except PisError as error:
            return str(error)
        return None


def least_steps(u: Array) -> Array:
    return _LEAST_SPACINGS * np.spacing(np.abs(u))


def wanted_bend(value: float) -> float:
    return max(PROBE_DROP, _ROUNDING_SHARE * abs(value))


class Scales(NamedTuple):
    lengths: Array  # at a maximum, the standard errors if all else were known
    rises: Array  # of the likelihood, over a probe to its better side


def axis_scales(terrain: Terrain, point: Point, guesses: Array) -> Scales:
    shortest = least_steps(point.u) / PROBE
    axes = np.eye(len(guesses))
    return scales_along(terrain, point, axes, guesses, shortest, terrain.longest_scales)


def scales_along(
    terrain: Terrain, point: Point, directions: Array, guesses: Array, shortest: Array, longest: Array
) -> Scales:
    """For each column, the multiple of it over which the likelihood bends by a half."""
    lengths = guesses.clip(shortest, longest)
    rises = np.zeros(len(lengths))
    too_short = np.zeros(len(lengths))
    too_long = np.full(len(lengths), np.inf)
    pending = np.arange(len(lengths))
    for _ in range(_SCALE_ROUNDS):
        if not len(pending):
            break
        tried = lengths[pending]
        ahead, behind = terrain.either_side(point.u, directions[:, pending] * PROBE * tried)
        rises[pending] = np.maximum(ahead, behind) - point.value
        excess = _bends(point.value, ahead, behind) / wanted_bend(point.value)
        too_short[pending] = np.where(excess < 1, tried, too_short[pending])
        too_long[pending] = np.where(excess < 1, too_long[pending], tried)
        is_measured = (excess > 1 / _BEND_LATITUDE) & (excess < _BEND_LATITUDE)
        proposed = tried / np.sqrt(excess).clip(1 / _MOST_RESCALING, _MOST_RESCALING)
        proposed = np.where(is_measured, proposed, _within(proposed, too_short[pending], too_long[pending]))
        lengths[pending] = proposed.clip(shortest[pending], longest[pending])
        is_at_a_jump = too_long[pending] < 2 * too_short[pending]
        pending = pending[~(is_measured | is_at_a_jump | (lengths[pending] == tried))]
    return Scales(lengths, rises)


def _bends(value: float, ahead: Array, behind: Array) -> Array:
    """Where the model refuses one side, the change to the other stands in."""
    middle = np.where(np.isfinite(ahead + behind), (ahead + behind) / 2, np.maximum(ahead, behind))
    return np.abs(value - middle)


def _within(proposed: Array, low: Array, high: Array) -> Array:
    """Once a length is bracketed the likelihood has proved far from quadratic, and halving is surer."""
    is_bracketed = (low > 0) & np.isfinite(high)
    return np.where(is_bracketed, np.sqrt(low * np.where(is_bracketed, high, 1)), proposed)


def top_of_line(terrain: Terrain, start: Point, move: Array) -> Point:
    """Roughly the first top along a line, however many of these moves away it lies."""
    values = {0.0: start.value}

    def value_at(place: float) -> float:
        if place not in values:
            values[place] = terrain.point(start.u + place * move).value
        return values[place]

    way = 1.0 if value_at(1.0) > start.value else -1.0
    if value_at(way) <= start.value:
        return start
    near, best, far = 0.0, way, _LINE_GROWTH * way
    for _ in range(_LINE_STEPS):
        if value_at(far) <= value_at(best):
            break
        gain = value_at(far) - value_at(best)
        if gain < min(value_at(best) - value_at(near), -_WORTHWHILE_SHARE * value_at(far)):
            return Point(start.u + best * move, value_at(best))
        near, best, far = best, far, _LINE_GROWTH * far

    for refinement in range(_LINE_REFINEMENTS):
        drops = value_at(best) - value_at(near), value_at(best) - value_at(far)
        if max(drops) < _LINE_PRECISION:
            break
        if refinement % 3 == 0 and math.isfinite(sum(drops)):
            place, promised = _vertex(near - best, far - best, *drops)
            place += best
            if abs(value_at(place) - value_at(best) - promised) < _LINE_PRECISION:
                break
        else:
            place = (best + (near if drops[0] > drops[1] else far)) / 2
        is_beyond = (place - best) * way > 0
        if value_at(place) > value_at(best):
            near, best, far = (best, place, far) if is_beyond else (near, place, best)
        elif place != best:
            near, far = (near, place) if is_beyond else (place, far)
    best = max(values, key=values.__getitem__)
    return Point(start.u + best * move, values[best])


def _vertex(left: float, right: float, left_drop: float, right_drop: float) -> tuple[float, float]:
    """The place and height of the top of a parabola through the origin and a lower point on each side."""
    curvature = (right_drop / right - left_drop / left) / (right - left)
    if not curvature > 0:
        return 0.0, 0.0
    slope = curvature * right - right_drop / right
    place = slope / (2 * curvature)
    return place, slope * place / 2


def rim_of_plateau(terrain: Terrain, point: Point, way: Array) -> Point | None:
    """Where the likelihood begins to fall along a log or a logit. None if it stays level as far as the model goes.

    A variance near zero has no slope in its log, even if a larger one is far better. Any such rise comes just
    before the fall, so closing in on the rim passes over it, and leaves it in `terrain.highest`.
    """
    least_drop, most_drop = _RIM_DROPS
    level = 0.0
    for shift in _PLATEAU_SHIFTS:
        rim = _sound_probe(terrain, point, shift, way)
        if rim.value < point.value - least_drop:
            break
        level = shift
    else:
        return None
    for _ in range(_RIM_HALVINGS):
        is_close = shift - level <= 1
        if is_close and (rim.value > point.value - most_drop or rim.value == -math.inf):
            break
        middle = (level + shift) / 2
        probe = _sound_probe(terrain, point, middle, way)
        if probe.value < point.value - least_drop:
            shift, rim = middle, probe
        else:
            level = middle
    return rim if rim.value > -math.inf else None


def _sound_probe(terrain: Terrain, origin: Point, shift: float, way: Array) -> Point:
    """At a variance of 1e-20 a filter may return rounding errors, high or low. Those count as a refusal."""
    highest = terrain.highest
    probe = terrain.point(origin.u + shift * way)
    change = abs(probe.value - origin.value)
    if not _NOTICEABLE < change < math.inf:
        return probe
    ahead, behind = terrain.either_side(probe.u, _NUDGE * way[:, None])
    if abs(ahead[0] + behind[0] - 2 * probe.value) < _JITTER_SHARE * change:
        return probe
    terrain.highest = highest
    return Point(probe.u, -math.inf)
