"""Quantiles of any cloud: a histogram finds the bin of each, and an exact selection looks at that bin alone."""

import numpy as np

from pis.core.quantiles.selection import by_partition
from pis.core.types import Array
from pis.machine.jit import kernel, pasted

_BINS = 128  # a bin's number must fit a byte
_SPAN = (
    6.0  # standard deviations that the bins cover, about the mean. The outer two take all that lies beyond
)
_TINY = 1e-300  # keeps a division by an sd of zero finite
_BYTES_A_WORD = 8
_ONE_IN_EACH_BYTE = np.uint64(0x0101010101010101)
_TOP_BIT_OF_EACH_BYTE = np.uint64(0x8080808080808080)


@pasted
def _has_zero_byte(word: np.uint64) -> bool:
    """Taking one from each byte sets a top bit that was clear only if some byte is zero."""
    return (word - _ONE_IN_EACH_BYTE) & ~word & _TOP_BIT_OF_EACH_BYTE != 0


@kernel
def by_histogram(
    values: Array, weights: Array, mean: float, sd: float, levels: Array, total: float, out: Array
) -> None:
    # Each particle's bin is a byte, so that one word tells whether any of eight particles is in a given bin.
    words = np.zeros((values.size + _BYTES_A_WORD - 1) // _BYTES_A_WORD, np.uint64)
    bins = words.view(np.uint8)
    scale = _BINS / (_SPAN * sd + _TINY)
    for i in range(values.size):
        position = (values[i] - mean) * scale + _BINS / 2
        position = position if position > 0.0 else 0.0
        bins[i] = np.int32(position if position < _BINS - 1.0 else _BINS - 1.0)
    histogram = np.zeros(_BINS)
    for i in range(values.size):
        histogram[bins[i]] += weights[i]
    last_bin = _BINS - 1  # with any weight: rounding must not lead past it
    while last_bin > 0 and histogram[last_bin] == 0.0:
        last_bin -= 1

    inside = np.empty((2, values.size + 1))  # the values and the weights in one bin
    for level in range(levels.size):
        chosen = 0
        mass = levels[level] * total
        while chosen < last_bin and histogram[chosen] < mass:
            mass -= histogram[chosen]
            chosen += 1
        chosen_in_each_byte = np.uint64(chosen) * _ONE_IN_EACH_BYTE
        count = 0
        for w in range(words.size):
            if _has_zero_byte(words[w] ^ chosen_in_each_byte):
                for i in range(_BYTES_A_WORD * w, min(_BYTES_A_WORD * (w + 1), values.size)):
                    inside[0, count] = values[i]
                    inside[1, count] = weights[i]
                    count += bins[i] == chosen  # or else the next overwrites it, which needs no branch
        out[level] = by_partition(inside[0, :count], inside[1, :count], mass)
