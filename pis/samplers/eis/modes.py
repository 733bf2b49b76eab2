"""The modes of a posterior, from many starts, and the split that they suggest."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.newton import find_modes
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.conditional import Likelihood, LinearMap
from pis.samplers.eis.split import Split

_STARTS = 32
_MOST_MODES = 8
_CANDIDATES = 4  # coordinates, of the largest prior variance, that X_s may be made of


class Modes(NamedTuple):
    """In order of their Laplace approximation's mass."""

    z: Array
    covs: Array
    masses: Array


def _same_mode(gaps: Array, factors: Array) -> Array:
    """Within a tenth of a posterior standard deviation."""
    return np.sum((gaps[..., None, :] @ factors) ** 2, axis=(-1, -2)) < 0.01


def search_modes(
    likelihood: Likelihood, centre: Array, root: Array, rng: Rng, starts: int = _STARTS
) -> Modes:
    """From the prior's mean, and from draws of the prior."""
    points = np.vstack([np.zeros(root.shape[1]), rng.standard_normal((starts - 1, root.shape[1]))])
    space = LinearMap(likelihood, np.broadcast_to(centre, (starts, len(centre))), root)
    z, factors = find_modes(space.energy, space.derivatives, points)
    scores = (
        likelihood(space.point(z))
        - 0.5 * (z**2).sum(axis=1)
        - np.log(np.einsum("nii->ni", factors)).sum(axis=1)
    )
    order, kept = np.argsort(-scores), []
    while len(order):
        kept.append(order[0])
        order = order[1:][~_same_mode(z[order[1:]] - z[order[0]], factors[order[0]])]
    inverse = np.linalg.inv(factors[kept])
    return Modes(z[kept], inverse.transpose(0, 2, 1) @ inverse, normalise(scores[kept])[0])


def _predicted_error(
    likelihood: Likelihood, centre: Array, root: Array, modes: Modes, prior: list[int], particles: int
) -> float:
    """The square bias from modes that the search misses with this X_s, plus the variance at its likely ESS."""
    rest = [k for k in range(root.shape[1]) if k not in prior]
    space = LinearMap(likelihood, centre + modes.z[:, prior] @ root[:, prior].T, root[:, rest])
    found, factors = find_modes(space.energy, space.derivatives, np.zeros((len(modes.z), len(rest))))
    reached = _same_mode(found - modes.z[:, rest], factors)
    points = centre + modes.z @ root.T
    mean = modes.masses @ points
    if not (masses := modes.masses * reached).any():
        return float(modes.masses @ np.sum((space.point(found) - mean) ** 2, axis=1))
    masses /= masses.sum()
    # The weights' second moment, E[p / q] under p, for a Gaussian p drawn from a standard normal q.
    variances = np.minimum(np.einsum("nii->ni", modes.covs)[:, prior], 1.0)
    costs = np.exp(modes.z[:, prior] ** 2 / (2 - variances)) / np.sqrt(variances * (2 - variances))
    ess = particles / max(1.0, masses**2 @ costs.prod(axis=1))
    explained = modes.covs[:, :, prior] @ np.linalg.solve(
        modes.covs[:, prior][:, :, prior], modes.covs[:, prior]
    )
    spread = np.sum((points - masses @ points) ** 2, axis=1) + np.einsum(
        "nij,ij->n", explained, root.T @ root
    )
    return float(np.sum((masses @ points - mean) ** 2) + masses @ spread / ess)


def automatic_split(likelihood: Likelihood, centre: Array, root: Array, particles: int, rng: Rng) -> Split:
    """X_s is the candidate with the least predicted error. X_rs takes the coordinates of the largest posterior
    variance, one more each time the particles quadruple, and the rest are tracked."""
    modes = search_modes(likelihood, centre, root, rng)
    count = min(_MOST_MODES, int(np.sum(modes.masses > 1e-3)))
    modes = Modes(modes.z[:count], modes.covs[:count], modes.masses[:count] / modes.masses[:count].sum())
    variances = (root**2).sum(axis=0)
    widest = np.argsort(-variances, kind="stable")[:_CANDIDATES].tolist()
    candidates = [[], *([k] for k in widest), *(widest[:size] for size in range(2, len(widest) + 1))]
    errors = [_predicted_error(likelihood, centre, root, modes, [], particles)]
    if errors[0] > 1e-12:
        errors += [
            _predicted_error(likelihood, centre, root, modes, prior, particles) for prior in candidates[1:]
        ]
    prior = candidates[int(np.argmin(errors))]
    rest = [k for k in np.argsort(-variances * np.diag(modes.covs[0])).tolist() if k not in prior]
    drawn = int(math.log(particles, 4))
    return Split(prior, rest[:drawn], rest[drawn:])
