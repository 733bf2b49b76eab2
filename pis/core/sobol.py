"""Randomised quasi-Monte Carlo points."""

from functools import lru_cache

import numpy as np

from pis.core.types import Array, Rng

MODULES = ("scipy.stats",)  # slow to import, so that is left until a run asks for these points
_BITS = 52


@lru_cache(maxsize=4)
def _digits(count: int, size: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(size, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points.T * 2.0**_BITS).astype(np.int64, order="C")


def sobol_uniforms(count: int, size: int, rng: Rng) -> Array:
    """(size, count). A random digital shift makes each point uniform and keeps the set even, at far less cost than
    a new scrambling. Powers of two are the most even counts."""
    return ((_digits(count, size) ^ rng.integers(2**_BITS, size=(size, 1))) + 0.5) / 2.0**_BITS


def to_normals(uniforms: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(uniforms)


def standard_normals(count: int, size: int, rng: Rng, qmc: bool) -> Array:
    """(count, size)."""
    if qmc and size:
        return to_normals(sobol_uniforms(count, size, rng)).T
    return rng.standard_normal((count, size))
