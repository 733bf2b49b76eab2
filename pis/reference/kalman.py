"""The Kalman filter and smoother in square-root form: exact for linear Gaussian models.

The smoother works on each step's standard normal coordinates, which the filter carries along as further rows. It
therefore inverts nothing, and cannot amplify rounding errors.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.asking import observed_periods
from pis.contract.protocols import LinearGaussian
from pis.contract.steps import stacked
from pis.core.errors import ZeroWeightError
from pis.core.findings import About, Finding, Gravity
from pis.core.linalg import root
from pis.core.square_root import condition, factor_noise, multiply, triangularise
from pis.core.types import Array, Estimate
from pis.machine.jit import kernel, lean_kernel


class _System(NamedTuple):
    """Each has a leading axis of all the steps, or of one."""

    A: Array
    b: Array
    noise: Array  # the root of Q
    C: Array
    d: Array
    R: Array


class _Path(NamedTuple):
    """What is recorded at each step. Arrays without steps are skipped."""

    mean: Array
    sd: Array
    log_increments: Array
    predicted: Array  # (steps, 2, columns): the mean and sd of y_t given the past
    roots: Array
    links: Array  # (steps, d, 1 + 2 d): the last step's coordinates, from one, this step's, and fresh noise


@lean_kernel
def _length(row: Array) -> float:
    squares = 0.0
    for j in range(row.size):
        squares += row[j] * row[j]
    return math.sqrt(squares)


@kernel
def _filter(system: _System, y: Array, periods: Array, start: Array, start_root: Array, path: _Path) -> None:
    size, width = start.size, y.shape[1]
    rows = 2 * size if len(path.links) else size
    # Rows of the joint Gaussian: the observations, the state, and the last step's coordinates if smoothing.
    mean, joint = np.zeros(width + rows), np.zeros((width + rows, size))
    wide, narrow = np.zeros((rows, size + system.noise.shape[2])), np.zeros((rows, rows))
    state, spread, old = mean[width : width + size], joint[width : width + size], start.copy()
    seen, lower, turns, slopes = (
        np.full(width, -1),
        np.zeros((width, width)),
        np.empty((2, size)),
        np.empty((width, size)),
    )
    for i in range(size):
        for j in range(start_root.shape[1]):
            spread[i, j] = start_root[i, j]
    for t in range(len(y)):
        A, b, noise = (
            system.A[t % len(system.A)],
            system.b[t % len(system.b)],
            system.noise[t % len(system.noise)],
        )
        C, d, R = system.C[t % len(system.C)], system.d[t % len(system.d)], system.R[t % len(system.R)]
        multiply(A, spread, wide)
        for i in range(size):
            total = b[i]
            for j in range(size):
                total += A[i, j] * old[j]
            state[i] = total
            for j in range(noise.shape[1]):
                wide[i, size + j] = noise[i, j]
        for i in range(size, rows):
            wide[i], mean[width + i] = 0.0, 0.0
            wide[i, i - size] = 1.0
        triangularise(wide, narrow)
        for i in range(rows):
            for j in range(size):
                joint[width + i, j] = narrow[i, j]
        multiply(C, spread, slopes)
        count, changed = 0, len(system.R) > 1
        for i in range(width):
            if not math.isnan(y[t, i]):
                changed, seen[count] = changed or seen[count] != i, i
                count += 1
        if changed:
            seen[count:] = -1
            factor_noise(R, seen[:count], lower)
        slot = width - count
        for i in range(width):
            expected = d[i]
            for j in range(size):
                expected += C[i, j] * state[j]
            if len(path.predicted):
                path.predicted[t, 0, i], path.predicted[t, 1, i] = (
                    expected,
                    math.sqrt(_length(slopes[i]) ** 2 + R[i, i]),
                )
            gap = expected - y[t, i]
            if not math.isnan(y[t, i]):
                mean[slot] = gap - periods[i] * np.floor(gap / periods[i] + 0.5) if periods[i] else gap
                for j in range(size):
                    joint[slot, j] = (
                        slopes[i, j] if abs(slopes[i, j]) > 1e-14 * _terms(C[i], spread, j) else 0.0
                    )
                slot += 1
        path.log_increments[t] = condition(mean[width - count :], joint[width - count :], count, lower, turns)
        for i in range(size):
            old[i] = state[i]
        for i in range(size if len(path.mean) else 0):
            path.mean[t, i], path.sd[t, i] = state[i], _length(spread[i])
        for i in range(rows - size):
            path.links[t, i, 0] = mean[width + size + i]
            for j in range(size):
                path.roots[t, i, j], path.links[t, i, 1 + j] = spread[i, j], joint[width + size + i, j]
                path.links[t, i, 1 + size + j] = narrow[size + i, size + j]


@lean_kernel
def _terms(row: Array, root: Array, column: int) -> float:
    total = 0.0
    for k in range(row.size):
        total += abs(row[k] * root[k, column])
    return total


@kernel
def _smooth(path: _Path, means: Array, sds: Array) -> None:
    size = means.shape[1]
    centre, spread = np.zeros((size, 1)), np.eye(size)
    shift, product, wide = np.empty((size, 1)), np.empty((size, size)), np.empty((size, 2 * size))
    for t in range(len(means) - 1, -1, -1):
        multiply(path.roots[t], centre, shift)
        multiply(path.roots[t], spread, product)
        for i in range(size):
            means[t, i], sds[t, i] = path.mean[t, i] + shift[i, 0], _length(product[i])
        link = path.links[t, :, 1 : 1 + size].copy()
        multiply(link, centre, shift)
        multiply(link, spread, wide)
        for i in range(size):
            centre[i, 0] = path.links[t, i, 0] + shift[i, 0]
            for j in range(size):
                wide[i, size + j] = path.links[t, i, 1 + size + j]
        triangularise(wide, spread)


def _run(model: LinearGaussian, y: Array, recorded: bool, smooth: bool) -> _Path:
    size, (steps, width) = len(model.initial_mean), y.shape
    system = _System(
        *(
            stacked(model.transition_matrix),
            stacked(model.transition_offset, 1),
            stacked(model.transition_root),
        ),
        *(
            stacked(model.observation_matrix),
            stacked(model.observation_offset, 1),
            stacked(model.observation_cov),
        ),
    )
    kept, linked, periods = steps * recorded, steps * smooth, observed_periods(model)
    shapes = (
        (kept, size),
        (kept, size),
        steps,
        (kept, 2, width),
        (linked, size, size),
        (linked, size, 1 + 2 * size),
    )
    path = _Path(*map(np.empty, shapes))
    start = model.initial_mean, root(model.initial_cov)
    _filter(system, np.ascontiguousarray(y), np.zeros(width) if periods is None else periods, *start, path)
    if np.isnan(path.log_increments).any():
        raise no_density(int(np.argmax(np.isnan(path.log_increments))) + 1)
    return path


def no_density(t: int) -> ZeroWeightError:
    return ZeroWeightError(
        f"Step {t}: the model overflows, or predicts the observation with no variance at all, so the data have no "
        "density. Add a small variance to the observation's noise."
    )


def kalman_log_evidence(model: LinearGaussian, y: Array) -> float:
    return float(_run(model, y, False, False).log_increments.sum())


def kalman_filter(model: LinearGaussian, y: Array, smooth: bool = False) -> Estimate:
    path = _run(model, y, True, smooth)
    estimate = Estimate(path.mean, path.sd, None, float(path.log_increments.sum()))
    estimate.extra = {"log_increments": path.log_increments, "predicted": path.predicted}
    if smooth:
        estimate.smoothed = Estimate(np.empty_like(path.mean), np.empty_like(path.sd))
        _smooth(path, estimate.smoothed.mean, estimate.smoothed.sd)
    periods = observed_periods(model)
    if (
        periods is not None
        and (vague := (8 * path.predicted[:, 1] > periods) & (periods > 0) & ~np.isnan(y)).any()
    ):
        estimate.warnings.add(
            Finding(
                "vague_angle",
                About.SAMPLING,
                Gravity.GRAVE,
                message=f"At step {np.argmax(vague.any(axis=1)) + 1} an angle is predicted to no "
                "better than an eighth of a turn. The Kalman filter takes the nearest turn "
                "alone, so its evidence and estimates there are approximate.",
            )
        )
    return estimate
