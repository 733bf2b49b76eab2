"""The arrays that the filters' loop works in, and those that it records into."""

from typing import NamedTuple

import numpy as np

from pis.core.random import STATE_WORDS, seed_lanes
from pis.core.types import Array, Rng
from pis.machine.packs import WIDTH
from pis.machine.types import Block, Cube, Flags, Indices, Line, Words

_CACHE_LINE = 8  # floats
_STOCK_OF_NORMALS = 512  # a twisted filter draws these at once: its steps need too few to fill a pipeline


class Cloud(NamedTuple):
    state: Block  # (rows, particles)
    spare: Block  # each step reads one of these two and fills the other
    noise: Block  # (noises, particles)
    log_weights: Line
    weights: Line  # not normalised
    ancestors: Indices
    uniforms: Line  # for resampling
    normals: Line  # a twisted filter's stock
    lanes: Words  # the state of the random generators


class Trace(NamedTuple):
    """All but the levels have a row for each step."""

    levels: Line  # of the quantiles
    mean: Block
    variance: Block
    quantiles: Cube
    ess: Line
    look_ahead_ess: Line  # of the weights times the look-ahead's scores, where there is one
    resampled: Flags  # whether the step began with resampling
    log_increments: Line  # log p(y_t | y_1 ... y_{t-1})


class Past(NamedTuple):
    """What came before the loop's first row."""

    rows: int  # that were filtered
    step: int  # the model's number for the last of them
    total: float  # of the cloud's weights
    ess: float


def no_past(count: int) -> Past:
    return Past(rows=0, step=0, total=float(count), ess=float(count))


def _aligned_lines(sizes: list[int]) -> list[Array]:
    """Empty arrays that each start a cache line, which saves an eighth of a filter's time."""
    store = np.empty(sum(sizes) + _CACHE_LINE * len(sizes))
    start = -store.ctypes.data // store.itemsize % _CACHE_LINE
    lines = []
    for size in sizes:
        lines.append(store[start : start + size])
        start += size + -size % _CACHE_LINE
    return lines


def new_cloud(rows: int, noises: int, count: int, twisted: bool, rng: Rng) -> Cloud:
    stock = max(_STOCK_OF_NORMALS, noises * (count // 2 + WIDTH)) if twisted else 0
    state, spare, noise, log_weights, weights, ancestors, uniforms, normals, lanes = _aligned_lines(
        [rows * count, rows * count, noises * count, count, count, count, count + 1, stock, STATE_WORDS]
    )
    lanes = lanes.view(np.uint64)
    lanes[:] = seed_lanes(rng)
    return Cloud(
        state=state.reshape(rows, count),
        spare=spare.reshape(rows, count),
        noise=noise.reshape(noises, count),
        log_weights=log_weights,
        weights=weights,
        ancestors=ancestors.view(np.int64),
        uniforms=uniforms,
        normals=normals,
        lanes=lanes,
    )


def new_trace(steps: int, reported: int, levels: Array) -> Trace:
    return Trace(
        levels=np.array(levels, dtype=float),
        mean=np.empty((steps, reported)),
        variance=np.empty((steps, reported)),
        quantiles=np.empty((steps, reported, len(levels))),
        ess=np.empty(steps),
        look_ahead_ess=np.full(steps, np.nan),
        resampled=np.empty(steps, bool),
        log_increments=np.empty(steps),
    )
