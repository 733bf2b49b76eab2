"""Exact quantiles of weighted particles, in O(N).

A few vectorised probes of the weight below a threshold lead close to a quantile, and only the particles in a window
there are ranked. Where that fails, as between modes or among ties, a scalar histogram finds the window.
"""

import math
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.machine.jit import inlined, kernel, lean_kernel, scratch
from pis.machine.packs import (
    WIDTH,
    copysign,
    count_bits,
    least_of,
    load,
    marked,
    spread,
    store,
    total_of,
    trailing_zeros,
    where,
)

_BINS = 128
_MOST_PROBED = 4  # levels; a histogram serves any number at one cost
_MARGIN = 3.0  # particles by which a window reaches past where the quantile should be
_BLOCK = 64 * WIDTH  # particles whose marks fill a pack
_ROOM = (
    2 * _BLOCK + 72
)  # for a window's particles. Arrays a multiple of 4096 bytes apart would stall one another
_FULL = np.ones(WIDTH)
_ONES, _HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


@kernel
def _select(values: Array, weights: Array, mass: float) -> float:
    """The least value whose weight, with that of all smaller ones, reaches mass. Reorders its inputs."""
    low, high = 0, values.size
    while True:
        pivot = values[(low + high) // 2]
        less, i, more = low, low, high
        below = equal = 0.0
        while i < more:
            value, weight = values[i], weights[i]
            if value > pivot:
                more -= 1
                values[i] = values[more]
                weights[i] = weights[more]
                values[more] = value
                weights[more] = weight
                continue
            if value < pivot:
                values[i] = values[less]
                weights[i] = weights[less]
                values[less] = value
                weights[less] = weight
                below += weight
                less += 1
            else:
                equal += weight
            i += 1
        if mass <= below and less > low:
            high = less
        elif mass > below + equal and more < high:
            mass -= below + equal
            low = more
        else:
            return pivot


@kernel
def _by_histogram(
    values: Array, weights: Array, mean: float, sd: float, levels: Array, total: float, out: Array
) -> None:
    """A histogram finds the bin of each quantile; an exact selection then looks at that bin alone."""
    scale = _BINS / (6.0 * sd + 1e-300)
    words = np.zeros((values.size + 7) // 8, np.uint64)
    bins = words.view(np.uint8)
    for i in range(values.size):
        position = (values[i] - mean) * scale + _BINS / 2
        position = position if position > 0.0 else 0.0
        bins[i] = np.int32(position if position < _BINS - 1.0 else _BINS - 1.0)
    histogram = np.zeros(_BINS)
    for i in range(values.size):
        histogram[bins[i]] += weights[i]
    top = _BINS - 1
    while top > 0 and histogram[top] == 0.0:
        top -= 1
    inside = np.empty((2, values.size + 1))
    for level in range(levels.size):
        chosen, mass = 0, levels[level] * total
        while chosen < top and histogram[chosen] < mass:
            mass -= histogram[chosen]
            chosen += 1
        count, pattern = 0, np.uint64(chosen) * _ONES
        for w in range(words.size):  # eight bins at a time: a zero byte marks a match
            same = words[w] ^ pattern
            if (same - _ONES) & ~same & _HIGH_BITS:
                for i in range(8 * w, min(8 * w + 8, values.size)):
                    inside[0, count], inside[1, count] = values[i], weights[i]
                    count += bins[i] == chosen
        out[level] = _select(inside[0, :count], inside[1, :count], mass)


@inlined
def _ranked(values: Array, weights: Array, count: int, mass: float) -> float:
    """As _select, by comparing all pairs, which has no branch to mispredict. The values end in two packs of infinities."""
    best = spread(math.inf)
    for start in range(0, count, 2 * WIDTH):
        first, second = load(values, start, start + WIDTH), load(values, start + WIDTH, start + 2 * WIDTH)
        up_to_first = up_to_second = spread(0.0)
        for j in range(count):
            up_to_first = where(values[j] <= first, up_to_first + weights[j], up_to_first)
            up_to_second = where(values[j] <= second, up_to_second + weights[j], up_to_second)
        best = where((mass <= up_to_first) & (first < best), first, best)
        best = where((mass <= up_to_second) & (second < best), second, best)
    return least_of(best)


@inlined
def _add_places(marks: Any, last: int, places: Array, count: int) -> int:
    """Of the marked particles, after the `count` found before. Each lane's lowest bit is that of the pack at `last`."""
    words = scratch(WIDTH)
    store(words, 0, WIDTH, marks)
    for lane, word in enumerate(words.view(np.int64)):
        after = count + count_bits(word)
        while True:  # four at a time, so that this nearly always runs once
            for k in range(4):
                places[np.uint64(count + k)] = last + lane - WIDTH * trailing_zeros(word)
                word &= word - 1
            count += 4
            if not word:
                break
        count = after
    return count


@inlined
def _find(values: Array, a: Any, b: Any, places_a: Array, places_b: Array) -> tuple[int, int]:
    """The places of the values in each window (low, high], and their counts; -1 if either is too crowded.

    Signs cost less than comparisons.
    """
    count_a = count_b = 0
    for start in range(0, values.size, _BLOCK):
        end, marks_a, marks_b = min(start + _BLOCK, values.size), spread(0.0), spread(0.0)
        last = (end - 1) & -WIDTH
        for i in range(start, last, WIDTH):
            pack = load(values, i, i + WIDTH)
            marks_a = marked(marks_a, a[0] - pack, a[1] - pack)
            marks_b = marked(marks_b, b[0] - pack, b[1] - pack)
        pack = where(load(_FULL, 0, end - last) > 0.0, load(values, last, end), math.inf)
        count_a = _add_places(marked(marks_a, a[0] - pack, a[1] - pack), last, places_a, count_a)
        count_b = _add_places(marked(marks_b, b[0] - pack, b[1] - pack), last, places_b, count_b)
        if max(count_a, count_b) > _ROOM - _BLOCK - 2 * WIDTH:
            return -1, -1
    return count_a, count_b


@inlined
def _among(values: Array, weights: Array, places: Array, count: int, gap: float) -> tuple[float, float]:
    """The quantile that lies `gap` of weight above a window's low end or, if that is not positive, below its high end.

    Infinite if it is beyond the window. Also returns the gap that is left.
    """
    near, masses, inside, k = scratch(_ROOM), scratch(_ROOM), 0.0, 0
    while k < count and places[k] >= 0:  # the second test keeps the compiler from slow vector gathers
        near[k], masses[k] = values[np.uint64(places[k])], weights[np.uint64(places[k])]
        inside, k = inside + masses[k], k + 1
    mass = gap if gap > 0.0 else gap + inside
    if not 0.0 < mass <= inside:
        return math.inf, gap - inside if gap > 0.0 else mass
    if count > 96:
        return _select(near[:count], masses[:count], mass), gap
    for start in range(count, count + 2 * WIDTH, WIDTH):
        store(near, start, start + WIDTH, spread(math.inf))
    return _ranked(near, masses, count, min(mass, inside * (1 - 1e-13))), gap  # within reach despite rounding


@inlined
def _weights_below(
    values: Array, weights: Array, total: float, first: float, second: float
) -> tuple[float, float]:
    """Up to each of two thresholds, from the weight below less that above. Four sums, so that none waits."""
    a = b = c = d = spread(0.0)
    whole = values.size & -(2 * WIDTH)
    for i in range(0, whole, 2 * WIDTH):
        pack, mass = load(values, i, i + WIDTH), load(weights, i, i + WIDTH)
        a, b = a + copysign(mass, first - pack), b + copysign(mass, second - pack)
        pack, mass = load(values, i + WIDTH, i + 2 * WIDTH), load(weights, i + WIDTH, i + 2 * WIDTH)
        c, d = c + copysign(mass, first - pack), d + copysign(mass, second - pack)
    for i in range(whole, values.size, WIDTH):
        pack, mass = load(values, i, values.size), load(weights, i, values.size)
        a, b = a + copysign(mass, first - pack), b + copysign(mass, second - pack)
    return 0.5 * (total + total_of(a + c)), 0.5 * (total + total_of(b + d))


@inlined
def _score(share: float) -> float:
    """The normal quantile, with its slope, at 0.05 and 0.95; roughly so elsewhere. It only guides the search."""
    return 0.894 * (share - 0.5) / (0.447 - (share - 0.5) ** 2)


@inlined
def _reach(level: float, gap: float, count: int) -> float:
    """In normal scores: somewhat further than a quantile that is this share of the weight away."""
    square = (level - 0.5) ** 2
    slope = 0.894 * (0.447 + square) / (0.447 - square) ** 2  # of _score
    return (1.3 * gap + math.copysign(_MARGIN / count, gap - 1e-300)) * slope


@inlined
def _secant(move: float, gain: float, slope: float) -> float:
    return min(max(move / gain, 0.3 * slope), 3.0 * slope) if move * gain > 0.0 else slope


@lean_kernel
def _by_probes(
    values: Array,
    weights: Array,
    mean: float,
    sd: float,
    lean: float,
    total: float,
    first: float,
    second: float,
) -> tuple[float, float]:
    """Two levels' quantiles; infinite if not found. Each slope is that of the value against the normal score."""
    inverse = 1.0 / total
    aim_a, aim_b, slope_a, slope_b = _score(first), _score(second), sd, sd
    lean = (min(lean, sd) if lean > -sd else -sd) * (1 / 6)
    a = mean + sd * aim_a + lean * (aim_a**2 - 1)  # Cornish and Fisher's first term
    b = mean + sd * aim_b + lean * (aim_b**2 - 1)
    below_a, below_b = _weights_below(values, weights, total, a, b)
    # This close, a window costs less than another probe.
    near = total * min(14.0 + values.size * 0.003, 100.0) / values.size
    for _ in range(4):
        if max(abs(below_a - first * total), abs(below_b - second * total)) < near:
            break
        score_a, score_b = _score(below_a / total), _score(below_b / total)
        move_a, move_b = slope_a * (aim_a - score_a), slope_b * (aim_b - score_b)
        a, b = a + move_a, b + move_b
        below_a, below_b = _weights_below(values, weights, total, a, b)
        slope_a = _secant(move_a, _score(below_a / total) - score_a, slope_a)
        slope_b = _secant(move_b, _score(below_b / total) - score_b, slope_b)
    places_a, places_b = scratch(_ROOM).view(np.int64), scratch(_ROOM).view(np.int64)
    gap_a, gap_b, found_a, found_b = first * total - below_a, second * total - below_b, math.inf, math.inf
    for _ in range(3):
        end_a = a + slope_a * _reach(first, gap_a * inverse, values.size)
        end_b = b + slope_b * _reach(second, gap_b * inverse, values.size)
        count_a, count_b = _find(
            values, (min(a, end_a), max(a, end_a)), (min(b, end_b), max(b, end_b)), places_a, places_b
        )
        if count_a < 0:
            break
        if found_a == math.inf:
            found_a, gap_a = _among(values, weights, places_a, count_a, gap_a)
        if found_b == math.inf:
            found_b, gap_b = _among(values, weights, places_b, count_b, gap_b)
        if max(found_a, found_b) < math.inf:
            break
        a, b = end_a, end_b
    return found_a, found_b


@lean_kernel
def fill_quantiles(
    values: Array,
    weights: Array,
    mean: float,
    sd: float,
    lean: float,
    levels: Array,
    total: float,
    out: Array,
) -> None:
    """At each level, the least value whose weight, with that of all smaller ones, reaches that share of the total.

    `lean` is the skewness times the sd. The moments only guide the search.
    """
    found = levels.size <= _MOST_PROBED and sd > 0.0
    for k in range(0, levels.size if found else 0, 2):
        other = min(k + 1, levels.size - 1)
        out[k], out[other] = _by_probes(values, weights, mean, sd, lean, total, levels[k], levels[other])
        found = found and max(out[k], out[other]) < math.inf
    if not found:
        _by_histogram(values, weights, mean, sd, levels, total, out)
