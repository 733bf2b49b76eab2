"""Two exact ways to the least value whose weight, with that of all smaller values, reaches a given mass."""

import math

from pis.core.types import Array
from pis.machine.jit import inlined, kernel, pasted
from pis.machine.packs import WIDTH, least_of, load, spread, where


@pasted
def _swap(values: Array, weights: Array, i: int, j: int) -> None:
    values[i], values[j] = values[j], values[i]
    weights[i], weights[j] = weights[j], weights[i]


@kernel
def by_partition(values: Array, weights: Array, mass: float) -> float:
    """Hoare's (1961) selection, with weights and a three-way partition for ties. Reorders its inputs."""
    low, high = 0, values.size
    while True:
        # Put the values under the pivot before equal_start, and those over it from equal_end on.
        pivot = values[(low + high) // 2]
        equal_start, equal_end = low, high
        weight_below = weight_equal = 0.0
        i = low
        while i < equal_end:
            if values[i] > pivot:
                equal_end -= 1
                _swap(values, weights, i, equal_end)
            elif values[i] < pivot:
                weight_below += weights[i]
                _swap(values, weights, i, equal_start)
                equal_start += 1
                i += 1
            else:
                weight_equal += weights[i]
                i += 1
        if mass <= weight_below and equal_start > low:
            high = equal_start
        elif mass > weight_below + weight_equal and equal_end < high:
            mass -= weight_below + weight_equal
            low = equal_end
        else:
            return pivot


@inlined
def by_all_pairs(values: Array, weights: Array, count: int, mass: float) -> float:
    """Sums the weight up to each of the first `count` values, two packs of them at a time.

    That has no branch to mispredict, and so is the faster for a few. Two packs of infinities must follow the values.
    """
    least = spread(math.inf)
    for start in range(0, count, 2 * WIDTH):
        first = load(values, start, start + WIDTH)
        second = load(values, start + WIDTH, start + 2 * WIDTH)
        up_to_first = up_to_second = spread(0.0)
        for j in range(count):
            up_to_first = where(values[j] <= first, up_to_first + weights[j], up_to_first)
            up_to_second = where(values[j] <= second, up_to_second + weights[j], up_to_second)
        least = where((mass <= up_to_first) & (first < least), first, least)
        least = where((mass <= up_to_second) & (second < least), second, least)
    return least_of(least)
