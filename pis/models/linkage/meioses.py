"""Meioses along the chromosome. Of each locus, a particle remembers only those that its data depend on.

A meiosis is kept as +1 or -1, or as 0 where either value would explain the locus equally well. Those are summed
over at the next locus. Drawing them too would be valid, but each would be a guess that costs weight later.
"""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel

_DECAY_LENGTH = 50  # centimorgans over which the correlation of a meiosis along the chromosome falls by e


def recombination(distance: Array | float) -> Array:
    """Haldane's map function, from centimorgans."""
    return 0.5 * (1 - np.exp(-np.abs(distance) / _DECAY_LENGTH))


@kernel
def informative(parents: Array, observed: Array, homozygous: Array, meioses: Array) -> Array:
    """Signs (meioses, n) for drawn meioses (n, meioses), where homozygous is (n, people).

    Each allele of an observed person is traced up to a founder or another observed person, and the meioses on the
    way are kept. The last is not if that ancestor is homozygous.
    """
    signs = np.zeros((meioses.shape[1], len(meioses)))
    for n in range(len(meioses)):
        for start in range(meioses.shape[1]):
            if not observed[start // 2] or parents[start] < 0:
                continue
            row = start
            ends = False
            while not ends:
                parent = parents[row]
                meiosis = int(meioses[n, row])
                is_founder = parents[2 * parent] < 0
                ends = observed[parent] or is_founder
                signs[row, n] = 0 if ends and homozygous[n, parent] else 2 * meiosis - 1
                row = 2 * parent + meiosis
    return signs


@kernel
def chances_at(position: float, places: Array, signs: Array) -> Array:
    """Each meiosis's probability of being 1, (n, meioses), given signs (loci, meioses, n) at those places.

    It is a Markov chain along the chromosome, so only the nearest locus each side that keeps it counts. By
    Haldane's map, the mean of its sign decays exponentially with the distance in centimorgans.
    """
    _, meioses, count = signs.shape
    ones = np.empty((count, meioses))
    sides = np.empty((2, count))  # the mean sign, by the evidence to the left and to the right
    for row in range(meioses):
        sides[:] = 0.0
        for locus in range(len(places)):
            decay = math.exp(-abs(places[locus] - position) / _DECAY_LENGTH)
            means = sides[int(places[locus] > position)]
            kept = signs[locus, row]
            for n in range(count):
                mean = decay * kept[n]
                is_nearer = abs(mean) > abs(means[n])
                means[n] = mean if is_nearer else means[n]
        for n in range(count):
            left, right = sides[0, n], sides[1, n]
            ones[n, row] = 0.5 + 0.5 * (left + right) / (1.0 + left * right)
    return ones
