"""Random streams, keyed by seed, replication and purpose, and bulk draws for kernels."""

import math
from enum import IntEnum

import numpy as np

from pis.core.types import Array, Rng
from pis.machine.jit import lean_kernel, scratch
from pis.machine.vector_math import cos_sin, float_from, log

LANES = 64
STATE_WORDS = 4 * LANES
# SplitMix64's constants
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIX = np.uint64(0x94D049BB133111EB)
_EXPONENT_OF_ONE = np.uint64(0x3FF << 52)  # with 52 random bits below it, a float from 1 to 2
_NEARLY_ONE = 1.0 - 2.0**-53  # taking this from such a float leaves neither 0 nor 1


class Purpose(IntEnum):
    DATA = 0
    SAMPLER = 1
    REFERENCE = 2
    SUMMARY = 3  # draws that only quantiles and smoothers use, so that asking for them changes nothing else


def stream(seed: int, replication: int, purpose: Purpose) -> Rng:
    sequence = np.random.SeedSequence(seed, spawn_key=(replication, int(purpose)))
    return np.random.Generator(np.random.SFC64(sequence))


def seed_lanes(rng: Rng) -> Array:
    """The state of LANES SFC64 generators that step together: all a, then b, c and the counters."""
    return rng.bit_generator.random_raw(STATE_WORDS)


@lean_kernel
def fill_uniform(lanes: Array, out: Array) -> None:
    """Uniform draws strictly between 0 and 1, by Doty-Humphrey's SFC64."""
    for start in range(0, out.size, LANES):
        block = out[start : start + LANES]
        for i in range(min(block.size, LANES)):
            a = lanes[i]
            b = lanes[LANES + i]
            c = lanes[2 * LANES + i]
            counter = lanes[3 * LANES + i]
            bits = a + b + counter
            lanes[i] = b ^ (b >> np.uint64(11))
            lanes[LANES + i] = c + (c << np.uint64(3))
            lanes[2 * LANES + i] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
            lanes[3 * LANES + i] = counter + np.uint64(1)
            block[i] = float_from((bits >> np.uint64(12)) | _EXPONENT_OF_ONE) - _NEARLY_ONE


@lean_kernel
def fill_normal(lanes: Array, out: Array) -> None:
    """Standard normal draws by Box and Muller's transform, which has no rejection and so vectorises."""
    pairs = out.size // 2
    first, second = out[:pairs], out[pairs : 2 * pairs]
    last = 0.0
    if out.size % 2:
        fill_uniform(lanes, out[-1:])
        last = math.sqrt(-2.0 * log(out[-1]))
    fill_uniform(lanes, out)
    for i in range(pairs):
        first[i] = math.sqrt(-2.0 * log(first[i]))
    for i in range(pairs):
        cosine, sine = cos_sin(second[i])
        second[i] = first[i] * sine
        first[i] *= cosine
    if out.size % 2:
        out[-1] = last * cos_sin(out[-1])[0]


@lean_kernel
def fill_seeded(seeds: Array, normal: bool, out: Array) -> None:
    """From four random words, which SplitMix64 spreads over the lanes: seed_lanes would cost more than 500 draws."""
    lanes = scratch(STATE_WORDS).view(np.uint64)
    for part in range(4):
        for i in range(LANES):
            word = seeds[part] + np.uint64(i) * _GOLDEN
            word = (word ^ (word >> np.uint64(30))) * _FIRST_MIX
            word = (word ^ (word >> np.uint64(27))) * _SECOND_MIX
            lanes[part * LANES + i] = word ^ (word >> np.uint64(31))
    if normal:
        fill_normal(lanes, out)
    else:
        fill_uniform(lanes, out)
