"""Picking out the particles in a narrow window of values (low, high], and finding a quantile among them.

Particles are read a pack at a time. Each of a pack's lanes keeps a 64-bit word of *marks*, into which every pack shifts
one bit: whether its value in that lane is in the window. After a block of 64 packs, the set bits give the places.
"""

import math
from typing import Any

import numpy as np

from pis.core.quantiles.selection import by_all_pairs, by_partition
from pis.core.types import Array
from pis.machine.jit import inlined, pasted, scratch
from pis.machine.packs import WIDTH, count_bits, load, marked, spread, store, trailing_zeros, where

_BLOCK = 64 * WIDTH  # particles whose marks fill a pack
_STAGGER = 72  # arrays a multiple of 4096 bytes apart would stall one another
ROOM = 2 * _BLOCK + _STAGGER  # for a window's particles
_CROWDED = ROOM - _BLOCK - 2 * WIDTH  # more would leave no room for another block, and for padding
_PLACES_A_TURN = 4  # a lane seldom has more marks, so the loop over turns nearly always runs once
_MOST_FOR_ALL_PAIRS = 96  # particles; with more, partitioning is the faster
_WITHIN_ROUNDING = 1 - 1e-13  # of a sum of weights: a share that is reached in whatever order they are added
_ONES = np.ones(WIDTH)

Window = tuple[float, float]  # low, high


@pasted
def _mark(marks: Any, window: Window, pack: Any) -> Any:
    """In each lane, marks = 2 * marks + (low < value <= high). The signs of differences cost less than comparisons."""
    return marked(marks, window[0] - pack, window[1] - pack)


@inlined
def _append_places(marks: Any, last_pack: int, places: Array, count: int) -> int:
    """Write the marked particles' places after the `count` found before, and return the new count.

    A lane's lowest bit belongs to the pack that starts at `last_pack`, and each higher bit to one pack earlier.
    """
    words = scratch(WIDTH)
    store(words, 0, WIDTH, marks)
    for lane, word in enumerate(words.view(np.int64)):
        count_after_lane = count + count_bits(word)
        while True:
            for k in range(_PLACES_A_TURN):  # once the bits run out, this writes junk beyond the count
                places[np.uint64(count + k)] = last_pack + lane - WIDTH * trailing_zeros(word)
                word &= word - 1  # clears the lowest bit that is set
            count += _PLACES_A_TURN
            if not word:
                break
        count = count_after_lane
    return count


@inlined
def find_places(
    values: Array, window_a: Window, window_b: Window, places_a: Array, places_b: Array
) -> tuple[int, int]:
    """Fill in the places of the values in each of two windows, and return their counts; -1 if either is too crowded."""
    count_a = count_b = 0
    for start in range(0, values.size, _BLOCK):
        end = min(start + _BLOCK, values.size)
        last_pack = (end - 1) & -WIDTH  # rounded down to a multiple of WIDTH
        marks_a = marks_b = spread(0.0)
        for i in range(start, last_pack, WIDTH):
            pack = load(values, i, i + WIDTH)
            marks_a = _mark(marks_a, window_a, pack)
            marks_b = _mark(marks_b, window_b, pack)
        before_end = load(_ONES, 0, end - last_pack) > 0.0
        pack = where(before_end, load(values, last_pack, end), math.inf)  # infinity is in no window
        count_a = _append_places(_mark(marks_a, window_a, pack), last_pack, places_a, count_a)
        count_b = _append_places(_mark(marks_b, window_b, pack), last_pack, places_b, count_b)
        if max(count_a, count_b) > _CROWDED:
            return -1, -1
    return count_a, count_b


@inlined
def quantile_in_window(
    values: Array, weights: Array, places: Array, count: int, gap: float
) -> tuple[float, float]:
    """The quantile that lies `gap` of weight above the window's low end or, unless gap > 0, below its high end.

        gap > 0:   low |--- gap --->q          | high
        gap <= 0:  low |            q<-- -gap -| high

    If it lies beyond the window, returns infinity and the gap that is left from the window's far end.
    """
    their_values = scratch(ROOM)
    their_weights = scratch(ROOM)
    inside = 0.0
    k = 0
    while k < count and places[k] >= 0:  # always so, but the test keeps the compiler from slow vector gathers
        their_values[k] = values[np.uint64(places[k])]
        their_weights[k] = weights[np.uint64(places[k])]
        inside += their_weights[k]
        k += 1
    mass = gap if gap > 0.0 else gap + inside  # counted from the low end
    if not 0.0 < mass <= inside:
        return math.inf, gap - inside if gap > 0.0 else mass
    if count > _MOST_FOR_ALL_PAIRS:
        return by_partition(their_values[:count], their_weights[:count], mass), gap
    for start in range(count, count + 2 * WIDTH, WIDTH):
        store(their_values, start, start + WIDTH, spread(math.inf))
    return by_all_pairs(their_values, their_weights, count, min(mass, inside * _WITHIN_ROUNDING)), gap
