"""Four resampling schemes in O(N), and the rules that trigger them.

Each scheme is a deterministic map from weights and uniform draws to ancestors, in increasing order. Douc, Cappé and
Moulines (2005) define and compare them.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.random import fill_uniform
from pis.core.settings import NonNegative, Settings
from pis.core.types import Array, Rng
from pis.core.weights import coefficient_of_variation, entropy
from pis.machine.jit import inlined, interpreted, kernel, lean_kernel
from pis.machine.types import Indices, Line, Words
from pis.machine.vector_math import log

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL, NONE = range(5)
ESS, CV, ENTROPY, EVERY = range(4)
SCHEMES = ("systematic", "stratified", "residual", "multinomial", "none")
TRIGGERS = ("ess", "cv", "entropy", "every")
_DEFAULT_THRESHOLDS = {"ess": 0.5, "cv": 1.0, "entropy": 0.5, "every": 1.0}

_TINY = 1e-300  # keeps the log of a uniform draw of zero finite
_ROUNDING = 1e-12  # of an expected count: equal weights must give one copy each despite it
_LEAST_TOTAL = 1e-200  # of weights; the reciprocal of less, scaled, could overflow


@lean_kernel
def _last_positive(weights: Array) -> int:
    last = weights.size - 1
    while last > 0 and weights[last] <= 0.0:
        last -= 1
    return last


@lean_kernel
def _accumulate(counts: Array) -> None:
    passed = 0
    for j in range(counts.size):
        passed += counts[j]
        counts[j] = passed


@lean_kernel
def _place(firsts: Array, ancestors: Array) -> None:
    """firsts[i] is the slot of particle i + 1's first child, so a slot's ancestor is the number of firsts up to it.

    Sums keep the weights out of every branch; a running maximum compiles to one, and takes four times as long.
    """
    ancestors[:] = 0
    used = firsts.size
    while used and firsts[used - 1] >= ancestors.size:
        used -= 1
    for i in range(used):
        ancestors[np.uint64(firsts[i])] += 1
    _accumulate(ancestors)


@lean_kernel
def one_point_a_stratum(weights: Line, total: float, offsets: Line, ancestors: Indices) -> None:
    """Point j lies at j + offsets[j]; a single offset serves all points.

    As _place, with lengths in fixed point, since a running sum of integers is the faster.
    """
    count = ancestors.size
    bits = 40 if count < 2**22 else 30  # after the point; the whole length must fit a signed word
    unit = 1 << bits
    last = _last_positive(weights)
    scale = unit * (count / total)
    end = count << bits
    ancestors[:] = 0
    if offsets.size == 1:
        below = unit - 1 - int(offsets[0] * unit)
        for i in range(last):
            below += int(weights[i] * scale + 0.5)
            if np.uint64(below) >= np.uint64(end):  # unsigned, so that no NaN leads outside the array
                break
            ancestors[np.uint64(below >> bits)] += 1
    else:
        below = 0
        for i in range(last):
            below += int(weights[i] * scale + 0.5)
            whole = min(max(below >> bits, 0), count)
            first = whole + (offsets[np.uint64(whole)] * unit < below & (unit - 1))
            if first >= count:
                break
            ancestors[np.uint64(first)] += 1
    _accumulate(ancestors)


@kernel
def _count_points(weights: Array, scale: float, points: Array, firsts: Array) -> None:
    """How many of the sorted points lie before each particle's end, where its length is weight * scale."""
    last = _last_positive(weights)
    edge = 0.0
    j = 0
    for i in range(last):
        edge += weights[i] * scale
        while j + 4 <= points.size:  # four at a time, so that this loop nearly always runs once
            passed = 0
            for k in range(4):  # onto an integer: without the compiler, a sum of booleans is their `or`
                passed += points[j + k] < edge
            j += passed
            if passed < 4:
                break
        while j + 4 > points.size > j and points[j] < edge:
            j += 1
        firsts[i] = j
    firsts[last:] = points.size


@kernel
def invert_cdf(weights: Array, scale: float, points: Array, ancestors: Array) -> None:
    """The particle under each of the sorted points."""
    firsts = np.empty(weights.size, np.int64)
    _count_points(weights, scale, points, firsts)
    _place(firsts, ancestors)


@kernel
def _sort_by_spacings(uniforms: Array) -> float:
    """Sums of N + 1 exponential draws are N sorted uniform points, and the length that they lie in."""
    for j in range(uniforms.size):
        uniforms[j] = -log(uniforms[j] + _TINY)
    length = 0.0
    for j in range(uniforms.size):
        length += uniforms[j]
        uniforms[j] = length
    return length


@inlined
def _whole_copies(expected: float) -> int:
    return int(expected + _ROUNDING)


@kernel
def _residual(weights: Array, total: float, uniforms: Array, ancestors: Array) -> None:
    scale = ancestors.size / total
    left = ancestors.size
    mass = 0.0
    remainders = np.empty(weights.size)
    firsts = np.empty(weights.size, np.int64)
    for i in range(weights.size):
        copies = _whole_copies(weights[i] * scale)
        remainders[i] = max(weights[i] * scale - copies, 0.0)
        left -= copies
        mass += remainders[i]
    left = max(left, 0)
    _count_points(remainders, _sort_by_spacings(uniforms[: left + 1]) / mass, uniforms[:left], firsts)
    copies = 0
    for i in range(weights.size):
        copies += _whole_copies(weights[i] * scale)
        firsts[i] += copies
    _place(firsts, ancestors)


@lean_kernel
def choose_ancestors(scheme: int, weights: Array, total: float, uniforms: Array, ancestors: Array) -> None:
    """Fill ancestors. uniforms has one more entry than ancestors, each in [0, 1), and is used up."""
    if scheme == MULTINOMIAL:
        invert_cdf(weights, _sort_by_spacings(uniforms) / total, uniforms[:-1], ancestors)
    elif scheme == RESIDUAL:
        _residual(weights, total, uniforms, ancestors)
    else:
        one_point_a_stratum(weights, total, uniforms if scheme == STRATIFIED else uniforms[:1], ancestors)


@lean_kernel
def resample(scheme: int, weights: Line, total: float, lanes: Words, work: Line, ancestors: Indices) -> None:
    fill_uniform(lanes, work[:1] if scheme == SYSTEMATIC else work)
    choose_ancestors(scheme, weights, total, work, ancestors)


def draw_ancestors(weights: Array, rng: Rng, count: int | None = None, scheme: int = SYSTEMATIC) -> Array:
    ancestors = np.empty(count or len(weights), np.int64)
    total = float(weights.sum())
    if 0.0 < total < _LEAST_TOTAL:
        weights = weights / total
        total = 1.0
    uniforms = rng.random(len(ancestors) + 1)
    interpreted(choose_ancestors)(scheme, weights, total, uniforms, ancestors)  # compiles this scheme alone
    return ancestors


def select_without_duplicates(weights: Array, count: int, rng: Rng) -> tuple[Array, Array]:
    """Fearnhead and Clifford's (2003) choice of at most `count` distinct children, with unbiased weights.

    Children above a level keep their weight. The rest are resampled systematically, which takes none twice
    because each is lighter than the spacing, and are given the level as their weight.
    """
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(order) <= count:
        return order, weights[order]
    levels = np.cumsum(weights[order][::-1])[::-1][:count] / np.arange(count, 0, -1)
    kept = int(np.argmax(np.append(weights[order[: count - 1]] < levels[:-1], True)))
    light = np.sort(order[kept:])
    chosen = light[draw_ancestors(weights[light], rng, count - kept)]
    heavy = order[:kept]
    return np.append(heavy, chosen), np.append(weights[heavy], np.full(count - kept, levels[kept]))


@lean_kernel
def gather(source: Array, ancestors: Array, out: Array) -> None:
    """Copy the chosen particles; both arrays are (variables, particles)."""
    for row in range(source.shape[0]):
        values = source[row]
        chosen = out[row]
        for j in range(ancestors.size):
            chosen[j] = values[np.uint64(ancestors[j])]


@lean_kernel
def is_due(trigger: int, threshold: float, done: int, weights: Array, total: float, ess: float) -> bool:
    """Whether to resample after `done` steps."""
    if trigger == EVERY:
        return done > 0 and done % int(threshold) == 0
    if trigger == CV:
        return coefficient_of_variation(ess, weights.size) > threshold
    if trigger == ENTROPY:
        return math.pow(2.0, entropy(weights, total)) < threshold * weights.size
    return ess < threshold * weights.size


class Policy(NamedTuple):
    """A resampler in the form that kernels take."""

    scheme: int
    trigger: int
    threshold: float


NEVER = Policy(SYSTEMATIC, ESS, 0.0)
USUAL = Policy(SYSTEMATIC, ESS, 0.5)


class Resampler(Settings):
    scheme: Literal["systematic", "stratified", "residual", "multinomial", "none"]
    trigger: Literal["ess", "cv", "entropy", "every"]
    threshold: NonNegative | None

    def model_post_init(self, _: object) -> None:
        given = f"resampler.threshold={self.threshold}: with resampler.trigger={self.trigger} it is"
        if self.threshold is None:
            return
        if self.trigger == "every" and (self.threshold < 1 or self.threshold % 1):
            raise PisError(f"{given} the number of steps between resamplings: 1, 2, ...")
        if self.trigger in ("ess", "entropy") and self.threshold > 1:
            raise PisError(f"{given} a share of the particles, from 0 to 1.")

    @property
    def policy(self) -> Policy:
        if self.scheme == "none":
            return NEVER
        threshold = _DEFAULT_THRESHOLDS[self.trigger] if self.threshold is None else self.threshold
        return Policy(SCHEMES.index(self.scheme), TRIGGERS.index(self.trigger), float(threshold))


@kernel
def draw_categories(probabilities: Array, uniforms: Array) -> Array:
    """One category, from 0, for each column of probabilities (categories, n), which need not be normalised."""
    categories, count = probabilities.shape
    totals = np.zeros(count)
    edges = np.zeros(count)
    chosen = np.zeros(count, np.int64)
    for k in range(categories):
        for n in range(count):
            totals[n] += probabilities[k, n]
    for k in range(categories - 1):
        for n in range(count):
            edges[n] += probabilities[k, n]
            chosen[n] += edges[n] <= uniforms[n] * totals[n]
    return chosen
