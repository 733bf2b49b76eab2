"""What generated kernels call."""

from pis.core import densities, draws, vector_math
from pis.core.errors import PisError
from pis.core.jit import inlined, kernel, scratch
from pis.core.types import Array

__all__ = ["densities", "draws", "inlined", "kernel", "scratch", "vector_math"]


@inlined
def index(place: float, length: int, message: str) -> int:
    if not -length <= place < length:
        raise PisError(message)
    return int(place)


@inlined
def one_standard_normal(lanes: Array) -> float:
    out = scratch(1)
    draws.fill_normal(lanes, out)
    return out[0]


@inlined
def one_random(lanes: Array) -> float:
    out = scratch(1)
    draws.fill_uniform(lanes, out)
    return out[0]


@inlined
def one_standard_gamma(lanes: Array, shape: float) -> float:
    work = scratch(2)
    work[0] = shape
    draws.fill_gamma(lanes, work[:1], work[1:])
    return work[1]


@inlined
def one_poisson(lanes: Array, mean: float) -> float:
    work = scratch(2)
    work[0] = mean
    draws.fill_poisson(lanes, work[:1], work[1:])
    return work[1]


@inlined
def one_binomial(lanes: Array, n: float, p: float) -> float:
    work = scratch(3)
    work[0], work[1] = n, p
    draws.fill_binomial(lanes, work[:1], work[1:2], work[2:])
    return work[2]
