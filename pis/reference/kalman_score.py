"""The slope of the Kalman log-likelihood in every entry of a linear Gaussian model, by one pass each way.

The backward pass is the disturbance smoother's (de Jong 1989; Koopman and Shephard 1992; Durbin and Koopman 2012,
sections 4.4, 4.5 and 7.3). It carries r and N: the later rows' log-likelihood has the slope r in the state's mean,
and (r r' - N) / 2 in its covariance. Only the predictions' covariance is inverted, so any noise may be singular.

Unlike the filter it works with covariances, not roots. A start 1e12 times as wide as the noise may leave four digits.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.asking import observed_periods
from pis.contract.protocols import LinearGaussian
from pis.core.summaries import wrap
from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.reference.kalman import filtered_path

_STATIONARY = 1e-9  # how far a solver may leave the start from its next step, as a share of its largest entry
_MOST_DOUBLINGS = 60  # of the steps summed: enough for any root that a float can tell from one
_DIED_OUT = 1e-17


class Matrices(NamedTuple):
    """Each is (steps or 1, rows, columns). A vector is a column."""

    transition_matrix: Array
    transition_offset: Array
    transition_cov: Array
    observation_matrix: Array
    observation_offset: Array
    observation_cov: Array
    initial_mean: Array
    initial_cov: Array


def as_matrices(arrays: dict[str, Array]) -> Matrices:
    """From arrays in the shapes that a model has them in."""
    stacks = []
    for name in Matrices._fields:
        array = arrays[name][..., None] if name.endswith(("mean", "offset")) else arrays[name]
        stacks.append(np.ascontiguousarray(array if array.ndim == 3 else array[None]))
    return Matrices(*stacks)


@lean_kernel
def _add(out: Array, weight: float, left: Array, right: Array) -> None:
    """out += weight * left @ right, where left is often sparse."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            entry = weight * left[i, k]
            if entry != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += entry * right[k, j]


@lean_kernel
def _add_to(out: Array, weight: float, matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i, j] += weight * matrix[i, j]


@kernel
def _times(left: Array, right: Array) -> Array:
    product = np.empty((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            product[i, j] = 0.0
    _add(product, 1.0, left, right)
    return product


@kernel
def _turned(matrix: Array) -> Array:
    """The transpose, in the layout that the other kernels are compiled for."""
    turned = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            turned[j, i] = matrix[i, j]
    return turned


@lean_kernel
def _invert_where_seen(cov: Array, y: Array) -> None:
    """In place, by Gauss and Jordan. The rows and columns of missing cells become zero."""
    for k in range(len(cov)):
        inverse = 0.0 if math.isnan(y[k]) else 1.0 / cov[k, k]
        cov[k, k] = 1.0
        for j in range(len(cov)):
            cov[k, j] *= inverse
        for i in range(len(cov)):
            if i != k:
                share = cov[i, k]
                cov[i, k] = 0.0
                for j in range(len(cov)):
                    cov[i, j] -= share * cov[k, j]


@kernel
def _backwards(model: Matrices, y: Array, errors: Array, means: Array, covs: Array, score: Matrices) -> None:
    """Add to the score. The filtered means and covariances begin with the start's."""
    N = _turned(score.initial_cov[0])  # zeros
    r = _times(N, means[0])
    for t in range(len(y) - 1, -1, -1):
        A = model.transition_matrix[t % len(model.transition_matrix)]
        C = model.observation_matrix[t % len(model.observation_matrix)]

        # The filter's gain K, again.
        AV = _times(A, covs[t])
        P = _times(A, _turned(AV))
        _add_to(P, 1.0, model.transition_cov[t % len(model.transition_cov)])
        CP = _times(C, P)
        precision = _times(C, _turned(CP))
        _add_to(precision, 1.0, model.observation_cov[t % len(model.observation_cov)])
        _invert_where_seen(precision, y[t])
        gain = _times(precision, CP)  # K'

        # Back through the update. u and D are to the observation's noise what r and N are to the state.
        u = _times(precision, errors[t])
        _add(u, -1.0, gain, r)
        KN = _times(gain, N)
        D = _times(KN, _turned(gain))
        _add_to(D, 1.0, precision)
        smoothed = _times(covs[t + 1], r)
        _add_to(smoothed, 1.0, means[t + 1])
        _add_to(score.observation_offset[t % len(score.observation_offset)], 1.0, u)
        of_R = score.observation_cov[t % len(score.observation_cov)]
        _add(of_R, 0.5, u, _turned(u))
        _add_to(of_R, -0.5, D)
        of_C = score.observation_matrix[t % len(score.observation_matrix)]
        _add(of_C, 1.0, u, _turned(smoothed))
        _add(of_C, 1.0, KN, covs[t + 1])
        _add_to(of_C, -1.0, gain)

        # N becomes N - C'K'N - N K C + C'D C: half of it and that half's transpose, so that it stays symmetric.
        C_turned = _turned(C)
        _add(r, 1.0, C_turned, u)
        half = _times(C_turned, _turned(_times(C_turned, D)))
        _add_to(half, 1.0, N)
        _add(half, -2.0, C_turned, KN)
        N = _turned(half)
        _add_to(N, 1.0, half)
        _add_to(N, -0.5, N)

        # Back through the prediction.
        excess = _times(r, _turned(r))
        _add_to(excess, -1.0, N)
        _add_to(score.transition_offset[t % len(score.transition_offset)], 1.0, r)
        _add_to(score.transition_cov[t % len(score.transition_cov)], 0.5, excess)
        of_A = score.transition_matrix[t % len(score.transition_matrix)]
        _add(of_A, 1.0, r, _turned(means[t]))
        _add(of_A, 1.0, excess, AV)
        A_turned = _turned(A)
        r = _times(A_turned, r)
        N = _times(A_turned, _turned(_times(A_turned, N)))

    _add_to(score.initial_mean[0], 1.0, r)
    _add(score.initial_cov[0], 0.5, r, _turned(r))
    _add_to(score.initial_cov[0], -0.5, N)


def matrices_of(model: LinearGaussian) -> Matrices:
    return as_matrices(
        {
            "transition_matrix": model.transition_matrix,
            "transition_offset": model.transition_offset,
            "transition_cov": model.transition_cov,
            "observation_matrix": model.observation_matrix,
            "observation_offset": model.observation_offset,
            "observation_cov": model.observation_cov,
            "initial_mean": model.initial_mean,
            "initial_cov": model.initial_cov,
        }
    )


def kalman_score(model: LinearGaussian, y: Array, by_step: list[bool]) -> tuple[float, Matrices]:
    """The log-likelihood and its slopes. Each matrix has those of each step if it is marked, or else their sum."""
    matrices = matrices_of(model)
    path = filtered_path(model, y)
    errors = y - path.predicted[:, 0]
    periods = observed_periods(model)
    if periods is not None:
        errors = wrap(errors, periods)
    errors = np.where(np.isnan(y), 0.0, errors)
    means = np.concatenate([matrices.initial_mean, path.mean[..., None]])
    covs = np.concatenate([matrices.initial_cov, path.roots @ path.roots.swapaxes(1, 2)])
    lengths = [len(y) if is_by_step else 1 for is_by_step in by_step]
    score = Matrices(*(np.zeros((n, *stack.shape[1:])) for n, stack in zip(lengths, matrices, strict=True)))
    _backwards(matrices, np.ascontiguousarray(y), np.ascontiguousarray(errors[..., None]), means, covs, score)
    return float(path.log_increments.sum()), score


def starts_stationary(matrices: Matrices) -> bool:
    """Whether the dynamics never change, forget their start, and leave the start's law as it is."""
    if len(matrices.transition_matrix) + len(matrices.transition_offset) + len(matrices.transition_cov) > 3:
        return False
    A = matrices.transition_matrix[0]
    mean = matrices.initial_mean[0]
    cov = matrices.initial_cov[0]
    pairs = (
        (mean, A @ mean + matrices.transition_offset[0]),
        (cov, A @ cov @ A.T + matrices.transition_cov[0]),
    )
    stays = all(np.abs(after - before).max() <= _STATIONARY * np.abs(before).max() for before, after in pairs)
    return stays and bool(np.abs(np.linalg.eigvals(A)).max() < 1)


def through_stationary_start(matrices: Matrices, score: Matrices) -> Matrices:
    """The score of a model whose start follows its dynamics, and so has no slopes of its own.

    It is as if the state had run for ever before the first row. Those steps are summed by doubling (Smith 1968).
    """
    A = matrices.transition_matrix[0]
    of_mean = score.initial_mean[0]
    of_cov = score.initial_cov[0]
    power = A
    for _ in range(_MOST_DOUBLINGS):
        of_mean = of_mean + power.T @ of_mean
        of_cov = of_cov + power.T @ of_cov @ power
        power = power @ power
        if np.abs(power).max() < _DIED_OUT:
            break
    of_A = of_mean @ matrices.initial_mean[0].T + 2 * of_cov @ A @ matrices.initial_cov[0]
    return score._replace(
        transition_matrix=score.transition_matrix + of_A,
        transition_offset=score.transition_offset + of_mean,
        transition_cov=score.transition_cov + of_cov,
        initial_mean=np.zeros_like(score.initial_mean),
        initial_cov=np.zeros_like(score.initial_cov),
    )
