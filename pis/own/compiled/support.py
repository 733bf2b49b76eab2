"""What generated kernels call. Draws are reached by address, so that each is compiled once for all models."""

import math
from typing import Any

import numpy as np

from pis.core import draws
from pis.core.draws import BLOCK
from pis.core.random import fill_normal, fill_uniform
from pis.core.types import Array
from pis.machine import vector_math
from pis.machine.addresses import Declaration
from pis.machine.jit import COMPILING, inlined, lean_kernel
from pis.machine.types import Line
from pis.own.compiled import header
from pis.own.compiled.header import (
    ADDRESSES,
    METHODS,
    PRIMITIVES,
    RANDOM_WORDS,
    RECORD,
    TAPE_END,
    TAPE_STRIDE,
)

# Under the names that `math` gives them. These vectorise, so they serve values that differ between particles.
exp = vector_math.exp
expm1 = vector_math.expm1
log = vector_math.any_log
log1p = vector_math.any_log1p
lgamma = vector_math.log_gamma


def primitive_draw(parameters: Line, work: Line, first: int, start: int, stop: int, row: int) -> None:
    """The pattern of the draws below."""


_DRAW = Declaration(primitive_draw)
_call_draw = _DRAW.call


@inlined
def fetch(parameters: Array, place: float) -> float:
    """After a fault a place may be nonsense, and must still not lead outside the array."""
    if 0.0 <= place < parameters.size:
        return parameters[np.uint64(place)]
    return math.nan


@inlined
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


@inlined
def round_to(x: float, scale: float) -> float:
    """Python's `round`. A product that looks like a tie may have been rounded onto it, and its error tells."""
    scaled = x * scale
    error = vector_math.multiply_add(x, scale, -scaled)
    if abs(scaled) % 1.0 == 0.5 and error != 0.0:
        return (scaled + math.copysign(0.5, error)) / scale
    return np.rint(scaled) / scale if abs(scaled) < 2.0**53 else x


@inlined
def is_observed(y: Array) -> bool:
    found = False
    for value in y:
        found |= value == value
    return found


@inlined
def first_fault(earlier: int, holds: float, fault: int) -> int:
    return fault if (holds == 0.0) & (earlier == 0) else earlier


@inlined
def first_halt(earlier: int, worst: int) -> int:
    return worst if (worst >= BLOCK) & (earlier == 0) else earlier


_SCORE = METHODS.index("score")


@lean_kernel
def report(
    method: int,
    halt: int,
    first: int,
    parameters: Array,
    t: int,
    y: Array,
    previous: Array,
    noise: Array,
    x: Array,
    w: Array,
) -> None:
    """Note the fault and what its particle was given, and make the results NaN, which stops a filter."""
    if w.size and math.isnan(w[0]):
        return  # a filter may take several steps before it looks, and the first fault is the cause
    particle = first + halt % BLOCK
    parameters[header.FAULT] = halt // BLOCK
    parameters[header.FAULTY_METHOD] = method
    parameters[header.FAULTY_STEP] = t
    parameters[header.FAULTY_PARTICLE] = particle
    witness = parameters[int(parameters[header.WITNESS]) :]
    state = x if method == _SCORE else previous
    for k in range(len(state)):
        witness[k] = state[k, particle]
    if method == _SCORE:
        for k in range(len(y)):
            witness[len(state) + k] = y[k]
    else:
        for k in range(len(noise)):
            witness[len(state) + k] = noise[k, particle]
    for i in range(w.size):
        w[i] = math.nan
    if method != _SCORE:
        for k in range(x.shape[0]):
            for i in range(x.shape[1]):
                x[k, i] = math.nan


@lean_kernel
def _record(
    parameters: Array, work: Array, primitive: int, first: int, start: int, stop: int, row: int
) -> None:
    for i in range(start, stop):
        end = int(parameters[TAPE_END])
        if (first + i) % int(parameters[TAPE_STRIDE]) == 0 and end + RECORD <= parameters.size:
            parameters[end] = first + i
            parameters[end + 1] = primitive
            parameters[end + 2] = work[i]
            parameters[end + 3] = work[BLOCK + i]
            parameters[end + 4] = work[row * BLOCK + i]
            parameters[TAPE_END] = end + RECORD


# Each of these draws for the particles from start to stop of the block that begins at `first`. The parameters are
# in the first two rows of `work`, and the values go to the given row.


@lean_kernel
def _normal(parameters: Array, work: Array, first: int, start: int, stop: int, row: int) -> None:
    fill_normal(parameters[:RANDOM_WORDS].view(np.uint64), work[row * BLOCK :][start:stop])
    if parameters[TAPE_END]:
        _record(parameters, work, _NORMAL, first, start, stop, row)


@lean_kernel
def _uniform(parameters: Array, work: Array, first: int, start: int, stop: int, row: int) -> None:
    fill_uniform(parameters[:RANDOM_WORDS].view(np.uint64), work[row * BLOCK :][start:stop])
    if parameters[TAPE_END]:
        _record(parameters, work, _UNIFORM, first, start, stop, row)


@lean_kernel
def _gamma(parameters: Array, work: Array, first: int, start: int, stop: int, row: int) -> None:
    lanes = parameters[:RANDOM_WORDS].view(np.uint64)
    draws.fill_gamma(lanes, work[start:stop], work[row * BLOCK :][start:stop])
    if parameters[TAPE_END]:
        _record(parameters, work, _GAMMA, first, start, stop, row)


@lean_kernel
def _poisson(parameters: Array, work: Array, first: int, start: int, stop: int, row: int) -> None:
    lanes = parameters[:RANDOM_WORDS].view(np.uint64)
    draws.fill_poisson(lanes, work[start:stop], work[row * BLOCK :][start:stop])
    if parameters[TAPE_END]:
        _record(parameters, work, _POISSON, first, start, stop, row)


@lean_kernel
def _binomial(parameters: Array, work: Array, first: int, start: int, stop: int, row: int) -> None:
    lanes = parameters[:RANDOM_WORDS].view(np.uint64)
    draws.fill_binomial(lanes, work[start:stop], work[BLOCK:][start:stop], work[row * BLOCK :][start:stop])
    if parameters[TAPE_END]:
        _record(parameters, work, _BINOMIAL, first, start, stop, row)


_NORMAL, _UNIFORM, _GAMMA, _POISSON, _BINOMIAL = range(len(PRIMITIVES))
_KERNELS: tuple[Any, ...] = (_normal, _uniform, _gamma, _poisson, _binomial)


def address_of_draw(primitive: str) -> int:
    if not COMPILING:
        return 0
    return _DRAW.address_of(_KERNELS[PRIMITIVES.index(primitive)])


def _draw_by_address(
    primitive: int, parameters: Array, work: Array, first: int, start: int, stop: int, row: int
) -> None:
    address = int(parameters[ADDRESSES + primitive])
    _call_draw(address, parameters=parameters[:], work=work, first=first, start=start, stop=stop, row=row)


def _draw_in_python(primitive: int, *arguments: Any) -> None:
    _KERNELS[primitive](*arguments)


draw = inlined(_draw_by_address) if COMPILING else _draw_in_python
