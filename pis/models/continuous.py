"""Linear dynamics over steps of any length.

`discretise` integrates a stochastic differential equation, by the block exponential of Van Loan (1978). `stretch`
and `stretch_chain` take a model that was written for one length of step to others.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.steps import Steps, merged_if_alike
from pis.core.types import Array

_TAYLOR_TERMS = 22  # enough for a matrix whose norm is one
_SAME_LENGTH = 1e-9  # steps whose lengths differ by a smaller share differ by rounding alone


class Dynamics(NamedTuple):
    """x_t = matrix x_{t-1} + gain u_t + N(0, cov). Each may have a leading axis of steps."""

    matrix: Array
    gain: Array
    cov: Array

    def merged(self) -> "Dynamics":
        """With one matrix, or one covariance, where all steps have the same."""
        return Dynamics(merged_if_alike(self.matrix), self.gain, merged_if_alike(self.cov))


def discretise(drift: Array, diffusion: Array, lengths: Array) -> Dynamics:
    """The steps of dx = (drift x + u) dt + N(0, diffusion dt), one for each length.

    Van Loan's exponential overflows on long steps, so it is taken of a short one, which is then doubled.
    """
    distinct_lengths, length_of_step = np.unique(lengths, return_inverse=True)
    largest_norm = distinct_lengths[-1] * np.abs(drift).sum(axis=1).max()
    doublings = math.ceil(math.log2(max(largest_norm, 1.0)))
    matrix, gain, cov = _short_steps(drift, diffusion, distinct_lengths / 2**doublings)
    for _ in range(doublings):
        gain = gain + matrix @ gain
        cov = cov + matrix @ cov @ matrix.swapaxes(1, 2)
        matrix = matrix @ matrix
    cov = (cov + cov.swapaxes(1, 2)) / 2
    return Dynamics(matrix[length_of_step], gain[length_of_step], cov[length_of_step])


def _short_steps(drift: Array, diffusion: Array, lengths: Array) -> Dynamics:
    """The top blocks of Van Loan's exponential, for lengths over which the drift's norm is at most one.

    All lengths share one Taylor series, where scipy.linalg.expm would start anew for each of a file's gaps.
    """
    size = len(drift)
    zero = np.zeros((size, size))
    noise_scale = np.abs(diffusion).max() or 1.0
    block = np.block(
        [
            [drift, diffusion / noise_scale, np.eye(size)],
            [zero, -drift.T, zero],
            [zero, zero, zero],
        ]
    )
    longest = lengths.max() or 1.0
    terms = [np.eye(size, 3 * size)]
    for order in range(1, _TAYLOR_TERMS):
        terms.append(terms[-1] @ block * (longest / order))
    powers = np.vander(lengths / longest, _TAYLOR_TERMS, increasing=True)
    matrix, spread, gain = np.split(np.tensordot(powers, terms, 1), 3, axis=2)
    return Dynamics(matrix, gain, noise_scale * spread @ matrix.swapaxes(1, 2))


def velocity_step(matrix: Array) -> float | None:
    """h, if the matrix adds h times a velocity to each position and does nothing else."""
    if matrix.ndim != 2:
        return None
    moves = matrix - np.eye(len(matrix))
    entries = np.unique(moves[moves != 0])
    accelerates = (moves @ moves).any()
    if len(entries) != 1 or entries[0] <= 0 or accelerates:
        return None
    return float(entries[0])


def step_ratios(matrix: Array, schedule: Steps | None) -> Array | None:
    """Each step's length, in steps of the matrix; None if all are one.

    A matrix whose h is 1 describes one unit of time. Any other describes the file's usual gap.
    """
    if schedule is None:
        return None
    usual_gap = schedule.dt[0]
    matrix_length = 1.0 if velocity_step(matrix) == 1 else usual_gap
    ratios = schedule.dt / matrix_length
    if np.abs(ratios - 1).max() < _SAME_LENGTH:
        return None
    return ratios


def stretch(matrix: Array, cov: Array, ratios: Array) -> Dynamics:
    """A constant-velocity step at these multiples of its length.

    At a whole multiple r it is exactly that many steps. Below one that polynomial need not be a covariance, so
    the noise shrinks as white acceleration does.
    """
    identity = np.eye(len(matrix))
    moves = matrix - identity  # k steps are identity + k moves
    r = ratios[:, None, None]
    sum_of_k = r * (r - 1) / 2  # over k from 0 to r - 1
    sum_of_k_squared = r * (r - 1) * (2 * r - 1) / 6
    summed_cov = (
        r * cov + sum_of_k * (moves @ cov + cov @ moves.T) + sum_of_k_squared * (moves @ cov @ moves.T)
    )

    is_position = moves.any(axis=1)
    sd_factors = np.sqrt(r) * np.where(is_position, r, 1.0)
    shrunk_cov = sd_factors * cov * sd_factors.swapaxes(1, 2)

    is_covariance = (ratios >= 1) | (np.linalg.eigvalsh(summed_cov)[:, 0] > 0)
    return Dynamics(
        matrix=identity + r * moves,
        gain=r * identity + sum_of_k * moves,
        cov=np.where(is_covariance[:, None, None], summed_cov, shrunk_cov),
    )


def stretch_chain(transitions: Array, ratios: Array) -> Array:
    """Powers of a Markov chain's matrix, joined by straight lines."""
    exponents, exponent_of_step = np.unique(ratios.astype(int), return_inverse=True)
    powers = np.array([np.linalg.matrix_power(transitions, exponent) for exponent in exponents])
    below = powers[exponent_of_step]
    above = below @ transitions
    fractions = (ratios % 1)[:, None, None]
    return below + fractions * (above - below)
