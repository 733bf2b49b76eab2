"""The modes of a posterior, from many starts, and the split that they suggest.

Das and Vaswani (2009) choose X_s so that one mode is left. Here a few candidates are compared by the error that
each would give if the posterior were the mixture of its modes' Laplace approximations.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.newton import find_modes
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.conditional import Likelihood, LinearMap
from pis.samplers.eis.split import Split

_STARTS = 32
_SAME_MODE = 0.01  # a square distance: a tenth of a posterior standard deviation
_MOST_MODES = 8  # that a split is judged on, since each costs a search for each candidate
_LEAST_MASS = 1e-3  # of a mode that is worth judging on
_CANDIDATES = 4  # coordinates, of the largest prior variance, that X_s may be made of
_NO_ERROR = 1e-12  # an empty X_s that does this well cannot be bettered


class Modes(NamedTuple):
    """In order of their Laplace approximation's mass."""

    z: Array
    covs: Array
    masses: Array

    def heaviest(self) -> "Modes":
        count = min(_MOST_MODES, int(np.sum(self.masses > _LEAST_MASS)))
        masses = self.masses[:count]
        return Modes(self.z[:count], self.covs[:count], masses / masses.sum())


def _diagonals(matrices: Array) -> Array:
    return np.einsum("nii->ni", matrices)


def _same_mode(gaps: Array, factors: Array) -> Array:
    return np.sum((gaps[..., None, :] @ factors) ** 2, axis=(-1, -2)) < _SAME_MODE


def _distinct(z: Array, factors: Array, log_masses: Array) -> list[int]:
    """One search for each mode, from the heaviest down."""
    waiting = np.argsort(-log_masses)
    kept = []
    while len(waiting):
        best = waiting[0]
        others = waiting[1:]
        kept.append(best)
        waiting = others[~_same_mode(z[others] - z[best], factors[best])]
    return kept


def search_modes(
    likelihood: Likelihood, centre: Array, root: Array, rng: Rng, starts: int = _STARTS
) -> Modes:
    """From the prior's mean, and from draws of the prior."""
    rank = root.shape[1]
    points = np.vstack([np.zeros(rank), rng.standard_normal((starts - 1, rank))])
    space = LinearMap(likelihood, np.broadcast_to(centre, (starts, len(centre))), root)
    z, factors = find_modes(space.energy, space.derivatives, points)
    log_heights = likelihood(space.point(z)) - 0.5 * (z**2).sum(axis=1)
    log_masses = log_heights - np.log(_diagonals(factors)).sum(axis=1)
    kept = _distinct(z, factors, log_masses)
    inverse = np.linalg.inv(factors[kept])
    masses, _, _ = normalise(log_masses[kept])
    return Modes(z[kept], inverse.transpose(0, 2, 1) @ inverse, masses)


def _likely_ess(modes: Modes, masses: Array, prior: list[int], particles: int) -> float:
    """From the weights' second moment, E[p / q] under p, for a Gaussian p drawn from a standard normal q."""
    variances = np.minimum(_diagonals(modes.covs)[:, prior], 1.0)
    second_moments = np.exp(modes.z[:, prior] ** 2 / (2 - variances)) / np.sqrt(variances * (2 - variances))
    return particles / max(1.0, masses**2 @ second_moments.prod(axis=1))


def _variance_from(prior: list[int], modes: Modes, root: Array) -> Array:
    """The total variance of x in each mode that those coordinates explain."""
    of_prior = modes.covs[:, prior]
    explained = modes.covs[:, :, prior] @ np.linalg.solve(of_prior[:, :, prior], of_prior)
    return np.einsum("nij,ij->n", explained, root.T @ root)


def _predicted_error(
    likelihood: Likelihood, centre: Array, root: Array, modes: Modes, prior: list[int], particles: int
) -> float:
    """The square bias from modes that the search misses with this X_s, plus the variance at its likely ESS."""
    rest = [k for k in range(root.shape[1]) if k not in prior]
    space = LinearMap(likelihood, centre + modes.z[:, prior] @ root[:, prior].T, root[:, rest])
    ends, factors = find_modes(space.energy, space.derivatives, np.zeros((len(modes.z), len(rest))))
    reached = _same_mode(ends - modes.z[:, rest], factors)
    points = centre + modes.z @ root.T
    mean = modes.masses @ points
    masses = modes.masses * reached
    if not masses.any():
        return float(modes.masses @ np.sum((space.point(ends) - mean) ** 2, axis=1))
    masses /= masses.sum()
    reached_mean = masses @ points
    square_bias = np.sum((reached_mean - mean) ** 2)
    spread = np.sum((points - reached_mean) ** 2, axis=1) + _variance_from(prior, modes, root)
    return float(square_bias + masses @ spread / _likely_ess(modes, masses, prior, particles))


def _candidates(variances: Array) -> list[list[int]]:
    """For X_s: each of the widest coordinates alone, then the widest two, three and so on."""
    widest = np.argsort(-variances, kind="stable")[:_CANDIDATES].tolist()
    alone = [[k] for k in widest]
    together = [widest[:size] for size in range(2, len(widest) + 1)]
    return alone + together


def automatic_split(likelihood: Likelihood, centre: Array, root: Array, particles: int, rng: Rng) -> Split:
    """X_s is the candidate with the least predicted error. X_rs takes the coordinates of the largest posterior
    variance, one more each time the particles quadruple, and the rest are tracked."""
    modes = search_modes(likelihood, centre, root, rng).heaviest()
    prior_variances = (root**2).sum(axis=0)

    def error_of(prior: list[int]) -> float:
        return _predicted_error(likelihood, centre, root, modes, prior, particles)

    candidates: list[list[int]] = [[]]
    errors = [error_of([])]
    if errors[0] > _NO_ERROR:
        for candidate in _candidates(prior_variances):
            candidates.append(candidate)
            errors.append(error_of(candidate))
    prior = candidates[int(np.argmin(errors))]
    posterior_variances = prior_variances * np.diag(modes.covs[0])
    rest = [k for k in np.argsort(-posterior_variances).tolist() if k not in prior]
    drawn = int(math.log(particles, 4))
    return Split(prior, rest[:drawn], rest[drawn:])
