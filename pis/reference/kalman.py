"""The Kalman (1960) filter and its smoother in square-root form: exact for linear Gaussian models.

The model is x_t = A x_{t-1} + b + N(0, Q) and y_t = C x_t + d + N(0, R). The state is held as mean + spread @ z,
with z standard normal, and is updated as by Carlson (1973).

The smoother works on each step's standard normal coordinates, which the filter carries along as further rows. It
therefore inverts nothing, and cannot amplify rounding errors.

Where only the evidence is wanted and the spread has stopped changing, the remaining rows move the mean alone. For
the evidence of one long series with many states, kalman_sparse.py takes the rows that it safely can.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.asking import members_of, observed_periods
from pis.contract.protocols import LinearGaussian
from pis.contract.steps import stacked
from pis.core.errors import ZeroWeightError
from pis.core.findings import About, Finding, Gravity
from pis.core.linalg import root
from pis.core.square_root import condition, factor_noise, multiply, triangularise
from pis.core.types import Array, Estimate
from pis.machine.jit import kernel, lean_kernel
from pis.machine.types import Block, Cube, Line
from pis.machine.vector_math import LOG_2PI
from pis.reference.kalman_sparse import filter_while_safe, sparse_system

_CANCELLED = 1e-14  # a sum this far below its terms is rounding error, and is taken as zero
_SETTLED = 1e-14  # a change this small in an entry of the spread is rounding
_WORTH_SETTLING = 200  # cells times states; with fewer, finding where to settle takes what it saves
_SDS_IN_A_TURN = 8  # with fewer, an observed angle may belong to another turn than the nearest
# With fewer rows or states, the covariance form saves less than its setting up costs.
_LONG_SERIES = 256
_MANY_STATES = 6
_FIRST_ROWS = 32  # in square-root form, before the other is tried
_PATIENCE = 1.5  # the growth of that number after each try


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

    mean: Block
    sd: Block
    log_increments: Line
    predicted: Cube  # (steps, 2, columns): the mean and sd of y_t given the past
    roots: Cube  # the spreads
    links: Cube  # (steps, d, 1 + 2 d): the last step's coordinates, from one, this step's, and fresh noise


@lean_kernel
def _length(row: Array) -> float:
    squares = 0.0
    for j in range(row.size):
        squares += row[j] * row[j]
    return math.sqrt(squares)


@lean_kernel
def _terms(row: Array, spread: Array, column: int) -> float:
    """The sum of the sizes of the terms in (row @ spread)[column]."""
    total = 0.0
    for k in range(row.size):
        total += abs(row[k] * spread[k, column])
    return total


@lean_kernel
def _has_settled(lower: Array, former: Array) -> bool:
    """Whether a triangular root is as it was. It then takes the former's place."""
    is_same = True
    for i in range(len(lower)):
        for j in range(i + 1):
            is_same &= abs(lower[i, j] - former[i, j]) <= _SETTLED * (abs(lower[i, j]) + lower[i, i])
            former[i, j] = lower[i, j]
    return is_same


@kernel
def _filter(
    system: _System, y: Array, periods: Array, start: Array, start_root: Array, path: _Path, alike_from: int
) -> tuple[int, Array, Array]:
    """The stages stand in one kernel, since calls to them would add a quarter to a small model's time.

    From the row `alike_from` on, it stops once the predicted spread has settled. Returns the row at which it stopped,
    the filtered mean before that row, and that spread; or at the end, the filtered one.
    """
    size = start.size
    width = y.shape[1]
    carried = 2 * size if len(path.links) else size
    # Rows of the joint Gaussian: the observations, the state, and the last step's coordinates if smoothing.
    mean = np.zeros(width + carried)
    joint = np.zeros((width + carried, size))
    state = mean[width : width + size]
    spread = joint[width : width + size]
    # Room to work in.
    old = start.copy()
    wide = np.zeros((carried, size + system.noise.shape[2]))
    narrow = np.zeros((carried, carried))
    slopes = np.empty((width, size))
    seen = np.full(width, -1)  # the columns that noise_factor is for
    noise_factor = np.zeros((width, width))
    turns = np.empty((2, size))
    former = np.zeros((size, size))

    for i in range(size):
        for j in range(start_root.shape[1]):
            spread[i, j] = start_root[i, j]
    for t in range(len(y)):
        A = system.A[t % len(system.A)]
        b = system.b[t % len(system.b)]
        noise = system.noise[t % len(system.noise)]
        C = system.C[t % len(system.C)]
        d = system.d[t % len(system.d)]
        R = system.R[t % len(system.R)]

        # Predict. narrow becomes the triangular form of [A spread, noise], with [I, 0] below if smoothing.
        multiply(A, spread, wide)
        for i in range(size):
            total = b[i]
            for j in range(size):
                total += A[i, j] * old[j]
            state[i] = total
            for j in range(noise.shape[1]):
                wide[i, size + j] = noise[i, j]
        for i in range(size, carried):
            mean[width + i] = 0.0
            wide[i] = 0.0
            wide[i, i - size] = 1.0
        triangularise(wide, narrow)
        if t >= alike_from and _has_settled(narrow, former) and t > alike_from:
            return t, old, narrow
        for i in range(carried):
            for j in range(size):
                joint[width + i, j] = narrow[i, j]

        # Factor R for the columns that are present, unless the last step's factor serves.
        count = 0
        changed = len(system.R) > 1
        for i in range(width):
            if not math.isnan(y[t, i]):
                changed = changed or seen[count] != i
                seen[count] = i
                count += 1
        if changed:
            seen[count:] = -1
            factor_noise(R, seen[:count], noise_factor)

        # Update. The observations that are present take the rows just above the state's.
        multiply(C, spread, slopes)
        first = width - count
        slot = first
        for i in range(width):
            expected = d[i]
            for j in range(size):
                expected += C[i, j] * state[j]
            if len(path.predicted):
                path.predicted[t, 0, i] = expected
                path.predicted[t, 1, i] = math.sqrt(_length(slopes[i]) ** 2 + R[i, i])
            if math.isnan(y[t, i]):
                continue
            gap = expected - y[t, i]
            if periods[i]:
                gap -= periods[i] * np.floor(gap / periods[i] + 0.5)
            mean[slot] = gap
            for j in range(size):
                is_real = abs(slopes[i, j]) > _CANCELLED * _terms(C[i], spread, j)
                joint[slot, j] = slopes[i, j] if is_real else 0.0
            slot += 1
        path.log_increments[t] = condition(mean[first:], joint[first:], count, noise_factor, turns)
        for i in range(size):
            old[i] = state[i]

        # Record.
        if len(path.mean):
            for i in range(size):
                path.mean[t, i] = state[i]
                path.sd[t, i] = _length(spread[i])
        if len(path.roots):
            for i in range(size):
                for j in range(size):
                    path.roots[t, i, j] = spread[i, j]
        if len(path.links):
            for i in range(size):
                path.links[t, i, 0] = mean[width + size + i]
                for j in range(size):
                    path.links[t, i, 1 + j] = joint[width + size + i, j]
                    path.links[t, i, 1 + size + j] = narrow[size + i, size + j]
    return len(y), old, spread


@kernel
def _filter_settled(system: _System, y: Array, first: int, state: Array, spread: Array, path: _Path) -> None:
    """The rows from `first` on, which are complete, with one predicted spread for all. Uses up the state."""
    size = state.size
    width = y.shape[1]
    A = system.A[0]
    C = system.C[0]

    # A triangular root of the observations and the state together holds their spread and, below it, the gain.
    noise_factor = np.zeros((width, width))
    factor_noise(system.R[0], np.arange(width), noise_factor)
    wide = np.zeros((width + size, size + width))
    multiply(C, spread, wide)
    for i in range(width):
        for j in range(i + 1):
            wide[i, size + j] = math.sqrt(noise_factor[j, j]) * (noise_factor[i, j] if j < i else 1.0)
    for i in range(size):
        for j in range(size):
            wide[width + i, j] = spread[i, j]
    joint = np.zeros((width + size, width + size))
    triangularise(wide, joint)
    constant = 0.0
    for i in range(width):
        constant -= 0.5 * LOG_2PI + math.log(joint[i, i])

    predicted = np.empty(size)
    white = np.empty(width)
    for t in range(first, len(y)):
        for i in range(size):
            total = system.b[t % len(system.b), i]
            for j in range(size):
                total += A[i, j] * state[j]
            predicted[i] = total
        path.log_increments[t] = constant
        for i in range(width):
            gap = y[t, i] - system.d[t % len(system.d), i]
            for j in range(size):
                gap -= C[i, j] * predicted[j]
            for j in range(i):
                gap -= joint[i, j] * white[j]
            white[i] = gap / joint[i, i]
            path.log_increments[t] -= 0.5 * white[i] ** 2
        for i in range(size):
            total = predicted[i]
            for j in range(width):
                total += joint[width + i, j] * white[j]
            state[i] = total


@kernel
def smooth_path(path: _Path, means: Block, sds: Block) -> None:
    """Backwards. Given all the data, step t's coordinates are centre + spread @ (standard normals)."""
    size = means.shape[1]
    centre = np.zeros((size, 1))
    spread = np.zeros((size, size))
    shift = np.zeros((size, 1))
    product = np.zeros((size, size))
    link = np.zeros((size, size))
    wide = np.zeros((size, 2 * size))
    for i in range(size):
        spread[i, i] = 1.0
    for t in range(len(means) - 1, -1, -1):
        multiply(path.roots[t], centre, shift)
        multiply(path.roots[t], spread, product)
        for i in range(size):
            means[t, i] = path.mean[t, i] + shift[i, 0]
            sds[t, i] = _length(product[i])
            for j in range(size):
                link[i, j] = path.links[t, i, 1 + j]
        multiply(link, centre, shift)
        multiply(link, spread, wide)
        for i in range(size):
            centre[i, 0] = path.links[t, i, 0] + shift[i, 0]
            for j in range(size):
                wide[i, size + j] = path.links[t, i, 1 + size + j]
        triangularise(wide, spread)


def _system_of(model: LinearGaussian) -> _System:
    return _System(
        A=stacked(model.transition_matrix),
        b=stacked(model.transition_offset, 1),
        noise=stacked(model.transition_root),
        C=stacked(model.observation_matrix),
        d=stacked(model.observation_offset, 1),
        R=stacked(model.observation_cov),
    )


def _empty_path(steps: int, width: int, size: int, recorded: bool, smooth: bool, roots: bool) -> _Path:
    kept = steps if recorded else 0
    linked = steps if smooth else 0
    return _Path(
        mean=np.empty((kept, size)),
        sd=np.empty((kept, size)),
        log_increments=np.empty(steps),
        predicted=np.empty((kept, 2, width)),
        roots=np.empty((steps if roots else linked, size, size)),
        links=np.empty((linked, size, 1 + 2 * size)),
    )


def _start_root(model: LinearGaussian) -> Array:
    known = members_of(model, ["initial_root"])
    return known["initial_root"] if known else root(model.initial_cov)


def _alike_from(system: _System, y: Array) -> int:
    """The row from which every step treats the spread alike."""
    if max(len(system.A), len(system.noise), len(system.C), len(system.R)) > 1:
        return len(y)
    missing = np.isnan(y)
    return int(np.flatnonzero(missing.any(axis=1))[-1]) + 1 if missing.any() else 0


def _run(model: LinearGaussian, y: Array, recorded: bool, smooth: bool, roots: bool = False) -> _Path:
    steps, width = y.shape
    path = _empty_path(steps, width, len(model.initial_mean), recorded, smooth, roots)
    periods = observed_periods(model)
    system = _system_of(model)
    y = np.ascontiguousarray(y)
    may_settle = not recorded and periods is None and y.size * len(model.initial_mean) >= _WORTH_SETTLING
    alike_from = _alike_from(system, y) if may_settle else steps
    if periods is None:
        periods = np.zeros(width)
    row, state, spread = _filter(system, y, periods, model.initial_mean, _start_root(model), path, alike_from)
    if row < steps:
        _filter_settled(system, y, row, state, spread, path)
    _check_density(path.log_increments)
    return path


def _check_density(log_increments: Array) -> None:
    failed = np.isnan(log_increments)
    if failed.any():
        raise no_density(int(np.argmax(failed)) + 1)


def suits_covariance_form(model: LinearGaussian, y: Array) -> bool:
    rows, width = y.shape
    is_large = rows >= _LONG_SERIES and len(model.initial_mean) >= _MANY_STATES
    return is_large and width == 1 and model.transition_root.ndim == 2 and not model.periods


def _increments_in_both_forms(model: LinearGaussian, y: Array, may_settle: bool = True) -> Array:
    """The square-root form takes the first rows, and some more wherever the covariance form stops."""
    system = _system_of(model)
    sparse = sparse_system(*system)
    y = np.ascontiguousarray(y)
    alike_from = _alike_from(system, y) if may_settle else len(y)
    increments = np.empty(len(y))
    no_path = _empty_path(0, 1, len(model.initial_mean), recorded=False, smooth=False, roots=False)
    mean = model.initial_mean
    spread = _start_root(model)
    row = 0
    count = _FIRST_ROWS
    while row < len(y):
        rows = slice(row, min(row + count, len(y)))
        part = _System(*(stack if len(stack) == 1 else stack[rows] for stack in system))
        path = no_path._replace(log_increments=increments[rows])
        _, mean, spread = _filter(part, y[rows], np.zeros(1), mean, spread, path, len(y))
        row, mean, cov = filter_while_safe(
            sparse, y.ravel(), rows.stop, alike_from, mean, spread @ spread.T, increments
        )
        if rows.stop < row < len(y):
            spread = root(cov)
        count = int(_PATIENCE * count)
    _check_density(increments)
    return increments


def no_density(t: int) -> ZeroWeightError:
    return ZeroWeightError(
        f"Step {t}: the model overflows, or predicts the observation with no variance at all, so the data have no "
        "density. Add a small variance to the observation's noise."
    )


def _vague_angle_warning(y: Array, predicted_sds: Array, periods: Array | None) -> Finding | None:
    if periods is None:
        return None
    vague = (periods > 0) & ~np.isnan(y) & (_SDS_IN_A_TURN * predicted_sds > periods)
    if not vague.any():
        return None
    step = np.argmax(vague.any(axis=1)) + 1
    return Finding(
        "vague_angle",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"At step {step} an angle is predicted to no better than an eighth of a turn. The Kalman filter "
        "takes the nearest turn alone, so its evidence and estimates there are approximate.",
    )


def kalman_log_evidence(model: LinearGaussian, y: Array) -> float:
    if suits_covariance_form(model, y):
        return float(_increments_in_both_forms(model, y).sum())
    return float(_run(model, y, recorded=False, smooth=False).log_increments.sum())


def kalman_log_increments(model: LinearGaussian, y: Array) -> Array:
    """The spread never counts as settled, so that not even a row's rounding depends on which later rows are missing."""
    if suits_covariance_form(model, y):
        return _increments_in_both_forms(model, y, may_settle=False)
    return _run(model, y, recorded=True, smooth=False).log_increments


def filtered_path(model: LinearGaussian, y: Array) -> _Path:
    """With the root of each step's covariance."""
    return _run(model, y, recorded=True, smooth=False, roots=True)


class KalmanRows:
    """The filter one row at a time. `path` describes the latest row."""

    def __init__(self, model: LinearGaussian) -> None:
        self.model = model
        self.system = _system_of(model)
        self.varies = max(map(len, self.system)) > 1
        width = self.system.C.shape[1]
        periods = observed_periods(model)
        self.periods = np.zeros(width) if periods is None else periods
        self.path = _empty_path(1, width, len(model.initial_mean), recorded=True, smooth=False, roots=False)

    def start(self) -> tuple[Array, Array]:
        return self.model.initial_mean, _start_root(self.model)

    def step(self, t: int, y: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
        """The next mean and spread, as new arrays. y is (1, columns)."""
        system = self.system
        if self.varies:
            system = _System(*(stack if len(stack) == 1 else stack[t - 1 : t] for stack in system))
        _, mean, spread = _filter(system, y, self.periods, mean, spread, self.path, 1)
        if math.isnan(self.path.log_increments.item()):
            raise no_density(t)
        return mean, spread


def kalman_filter(model: LinearGaussian, y: Array, smooth: bool = False) -> Estimate:
    path = _run(model, y, recorded=True, smooth=smooth)
    estimate = Estimate(path.mean, path.sd, log_evidence=float(path.log_increments.sum()))
    estimate.extra = {"log_increments": path.log_increments, "predicted": path.predicted}
    if smooth:
        estimate.smoothed = Estimate(np.empty_like(path.mean), np.empty_like(path.sd))
        smooth_path(path, estimate.smoothed.mean, estimate.smoothed.sd)
    estimate.warnings.add(_vague_angle_warning(y, path.predicted[:, 1], observed_periods(model)))
    return estimate
