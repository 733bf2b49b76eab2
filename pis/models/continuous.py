"""Linear dynamics over steps of any length."""

import math

import numpy as np

from pis.contract.steps import Steps
from pis.core.types import Array

_TERMS = 22  # enough for a matrix whose norm is one


def discretise(drift: Array, diffusion: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """For dx = (drift x + u) dt + N(0, diffusion dt): each step's matrix, the gain of u, and the noise's covariance.

    Van Loan's exponential overflows on long steps, so it is taken of a short one, which is then doubled.
    """

    size, (distinct, which) = len(drift), np.unique(lengths, return_inverse=True)
    doublings = max(0, math.ceil(math.log2(distinct[-1] * np.abs(drift).sum(axis=1).max() + 1e-300)))
    zero, scale = np.zeros((size, size)), np.abs(diffusion).max() or 1.0
    block = np.block([[drift, diffusion / scale, np.eye(size)], [zero, -drift.T, zero], [zero, zero, zero]])
    # The steps share one series, in their length over the longest's.
    terms, longest = [np.eye(3 * size)[:size]], distinct[-1] or 1.0
    for k in range(1, _TERMS):
        terms.append(terms[-1] @ block * (longest / 2**doublings / k))
    matrix, spread, gain = np.split(
        np.tensordot(np.vander(distinct / longest, _TERMS, increasing=True), terms, 1), 3, axis=2
    )
    cov = scale * spread @ matrix.swapaxes(1, 2)
    for _ in range(doublings):
        matrix, gain, cov = matrix @ matrix, gain + matrix @ gain, cov + matrix @ cov @ matrix.swapaxes(1, 2)
    return matrix[which], gain[which], (cov + cov.swapaxes(1, 2))[which] / 2


def velocity_step(matrix: Array) -> float | None:
    """h, if the matrix adds h times a velocity to each position and does nothing else."""
    moves = matrix - np.eye(matrix.shape[-1])
    entries = np.unique(moves[moves != 0])
    return (
        float(entries[0])
        if matrix.ndim == 2 and len(entries) == 1 and entries[0] > 0 and not (moves @ moves).any()
        else None
    )


def step_ratios(matrix: Array, schedule: Steps | None) -> Array | None:
    """Each step's length, in steps of the matrix; None if all are one. Unless its h is 1, it describes the usual gap."""
    if schedule is None:
        return None
    ratios = schedule.dt / (1.0 if velocity_step(matrix) == 1 else schedule.dt[0])
    return None if np.abs(ratios - 1).max() < 1e-9 else ratios


def stretch(matrix: Array, cov: Array, ratios: Array) -> tuple[Array, Array, Array]:
    """A constant-velocity step's matrix, the gain of its offset, and its covariance, at these multiples of its length.

    At a whole multiple they are exactly those of that many steps. Below one that polynomial need not be a
    covariance, so the noise shrinks as white acceleration does.
    """
    unit, r = np.eye(len(matrix)), ratios[:, None, None]
    moves = matrix - unit
    first, second = r * (r - 1) / 2, r * (r - 1) * (2 * r - 1) / 6
    summed = r * cov + first * (moves @ cov + cov @ moves.T) + second * (moves @ cov @ moves.T)
    scales = np.sqrt(r) * np.where(moves.any(axis=1), r, 1.0)
    valid = (ratios >= 1) | (np.linalg.eigvalsh(summed)[:, 0] > 0)
    covs = np.where(valid[:, None, None], summed, scales * cov * scales.swapaxes(1, 2))
    return unit + r * moves, r * unit + first * moves, covs


def stretch_chain(transitions: Array, ratios: Array) -> Array:
    """Powers of a Markov chain's matrix, joined by straight lines."""
    whole, which = np.unique(ratios.astype(int), return_inverse=True)
    powers = np.array([np.linalg.matrix_power(transitions, power) for power in whole])[which]
    return powers + (ratios % 1)[:, None, None] * (powers @ transitions - powers)
