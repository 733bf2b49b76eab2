"""The Kalman filter's evidence for one long series, in covariance form, where the transition is sparse.

A step costs the transition's entries times the states, where the square-root form costs the states' cube. But it finds
variances by subtraction. So it stops before any row at which that would cost more than a few digits, as under a vague
start, and leaves those rows to kalman.py.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel, pasted
from pis.machine.packs import WIDTH, load, store
from pis.machine.vector_math import LOG_2PI

_MOST_CANCELLED = 1e5  # the variances that make up a prediction, over the least that it can have
_MIRRORING = 8  # rows between symmetrisings, since nothing else would damp an asymmetry
_SETTLED = 1e-14  # a change this small in a gain, in sds, is rounding


class SparseSystem(NamedTuple):
    """Of one observed column. A, b, C, d and R have a leading axis of all the steps, or of one."""

    A: Array  # (steps, entries): row by row, those that are not always zero
    row_starts: Array  # in the entries
    columns: Array  # of each entry
    b: Array
    Q: Array  # padded
    C: Array  # (steps, states)
    d: Array
    R: Array
    floors: Array  # the prediction's variance if the last state were known


def _padded(matrix: Array) -> Array:
    """Its rows become whole packs."""
    size = len(matrix)
    padded = np.zeros((size, WIDTH * math.ceil(size / WIDTH)))
    padded[:, :size] = matrix
    return padded


def sparse_system(A: Array, b: Array, noise: Array, C: Array, d: Array, R: Array) -> SparseSystem:
    """From stacks of matrices. The noise's root is one for all steps."""
    rows, columns = np.nonzero(A.any(axis=0))
    return SparseSystem(
        A=np.ascontiguousarray(A[:, rows, columns]),
        row_starts=np.searchsorted(rows, np.arange(A.shape[1] + 1)).astype(np.uint32),
        columns=columns.astype(np.uint32),  # unsigned indices need no test for a wrap
        b=b,
        Q=_padded(noise[0] @ noise[0].T),
        C=np.ascontiguousarray(C[:, 0]),
        d=np.ascontiguousarray(d[:, 0]),
        R=np.ascontiguousarray(R[:, 0, 0]),
        floors=((C[:, 0] @ noise[0]) ** 2).sum(axis=1) + R[:, 0, 0],
    )


@pasted
def _multiply(entries: Array, starts: Array, columns: Array, right: Array, added: Array, out: Array) -> None:
    """out = A @ right + added."""
    size, stride = right.shape
    for i in range(size):
        for first in range(0, stride, WIDTH):
            place = i * stride + first
            total = load(added, place, place + WIDTH)
            for entry in range(starts[i], starts[i + 1]):
                source = columns[entry] * stride + first
                total += load(right, source, source + WIDTH) * entries[entry]
            store(out, place, place + WIDTH, total)


@pasted
def _add_multiple(out: Array, weight: float, row: Array) -> None:
    for first in range(0, row.size, WIDTH):
        end = first + WIDTH
        store(out, first, end, load(out, first, end) + load(row, first, end) * weight)


@pasted
def _subtract_square(cov: Array, gain: Array, out: Array) -> None:
    size, stride = cov.shape
    for first in range(0, stride, WIDTH):
        pack = load(gain, first, first + WIDTH)
        for i in range(size):
            place = i * stride + first
            store(out, place, place + WIDTH, load(cov, place, place + WIDTH) - pack * gain[i])


@kernel
def _filter(
    system: SparseSystem, y: Array, first: int, alike_from: int, state: Array, cov: Array, increments: Array
) -> int:
    """Returns the row at which it stopped, and leaves the state and its covariance as they are before that row."""
    size = state.size
    starts = system.row_starts
    columns = system.columns
    zeros = np.zeros_like(cov)
    turned = np.zeros_like(cov)
    predicted_cov = np.zeros_like(cov)
    predicted = np.empty(size)
    with_y = np.zeros(cov.shape[1])  # the states' covariances with the observation
    gain = np.zeros(cov.shape[1])  # in the prediction's sds
    sd = 1.0
    log_sd = 0.0
    steady_rows = 0  # once the gain has stood for as many rows as there are states, it stands for good

    for t in range(first, len(y)):
        A = system.A[min(t, len(system.A) - 1)]
        C = system.C[min(t, len(system.C) - 1)]
        is_seen = not math.isnan(y[t])

        if steady_rows <= size:
            _multiply(A, starts, columns, cov, zeros, predicted_cov)
            for i in range(size):
                for j in range(size):
                    turned[j, i] = predicted_cov[i, j]
            _multiply(A, starts, columns, turned, system.Q, predicted_cov)

            with_y.fill(0.0)
            terms = 0.0
            for i in range(size):
                if C[i] != 0.0:
                    terms += C[i] ** 2 * predicted_cov[i, i]
                    _add_multiple(with_y, C[i], predicted_cov[i])
            if not terms < _MOST_CANCELLED * system.floors[min(t, len(system.floors) - 1)]:
                return t
            variance = system.R[min(t, len(system.R) - 1)]
            for i in range(size):
                variance += C[i] * with_y[i]
            sd = math.sqrt(variance)
            log_sd = math.log(sd)

            is_steady = t >= alike_from
            share = 1.0 / sd if is_seen else 0.0
            for i in range(size):
                is_steady &= (with_y[i] * share - gain[i]) ** 2 <= _SETTLED**2 * predicted_cov[i, i]
                gain[i] = with_y[i] * share
            _subtract_square(predicted_cov, gain, cov)
            if t % _MIRRORING == 0:
                for i in range(size):
                    for j in range(i):
                        cov[j, i] = cov[i, j]
            steady_rows = steady_rows + 1 if is_steady else 0

        gap = y[t] - system.d[min(t, len(system.d) - 1)]
        for i in range(size):
            total = system.b[min(t, len(system.b) - 1), i]
            for entry in range(starts[i], starts[i + 1]):
                total += A[entry] * state[columns[entry]]
            predicted[i] = total
            gap -= C[i] * total
        white = gap / sd if is_seen else 0.0
        increments[t] = -0.5 * (LOG_2PI + white * white) - log_sd if is_seen else 0.0
        for i in range(size):
            state[i] = predicted[i] + gain[i] * white
    return len(y)


def filter_while_safe(
    system: SparseSystem, y: Array, first: int, alike_from: int, mean: Array, cov: Array, increments: Array
) -> tuple[int, Array, Array]:
    """Fill the log-increments of y (rows) from `first` on. From `alike_from` on, all steps treat the covariance alike.

    Returns the row at which it stopped, and the filtered mean and covariance before that row.
    """
    state = mean.copy()
    padded = _padded(cov)
    row = _filter(system, y, first, alike_from, state, padded, increments)
    return row, state, padded[:, : len(cov)]
