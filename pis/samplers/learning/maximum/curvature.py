"""The covariance of a maximum's place: the inverse of the observed information, where that has one."""

from itertools import product

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.search import Surface

_FIRST_STEP = 0.01  # of a reach
_LONGEST_STEP = 0.5  # of a reach
_STEP_ROUNDS = 3
_WANTED_DROP = 0.02  # of log-likelihood in a step: far above rounding, and still where it is quadratic
_LEAST_DROP = _WANTED_DROP / 100  # so a step grows tenfold at most in a round
_REFUSED_DROP = _WANTED_DROP * 100  # and shrinks tenfold if the model refuses its end
_FLAT_COORDINATE = 1e-3  # information over one reach, below which a coordinate has run to its edge
_FLAT_DIRECTION = 1e-4  # an eigenvalue of the scaled information that finite differences cannot tell from 0


def covariance_at(surface: Surface, u: Array, reach: Array) -> Array:
    """NaN in the row and column of each coordinate that the likelihood does not determine."""
    information = np.nan_to_num(observed_information(surface, u, reach), posinf=0, neginf=0)
    # A coordinate that is flat by itself is left out, since it would spoil the others' errors.
    curved = np.flatnonzero(np.diag(information) * reach**2 > _FLAT_COORDINATE)
    cov = np.full_like(information, np.nan)
    cov[np.ix_(curved, curved)] = _inverse_where_determined(information[np.ix_(curved, curved)])
    return cov


def _inverse_where_determined(information: Array) -> Array:
    """Coordinates that can make up for each other form a flat direction. The rest keep their errors."""
    scales = np.sqrt(np.diag(information))
    units = np.outer(scales, scales)
    curvatures, directions = np.linalg.eigh(information / units)
    is_flat = curvatures <= _FLAT_DIRECTION
    curved = directions[:, ~is_flat]
    cov = (curved / curvatures[~is_flat]) @ curved.T / units
    # With a greater share in the flat directions, those would add more to its variance than it has by itself.
    is_undetermined = (directions[:, is_flat] ** 2).sum(axis=1) > _FLAT_DIRECTION
    cov[is_undetermined, :] = np.nan
    cov[:, is_undetermined] = np.nan
    return cov


def observed_information(surface: Surface, u: Array, reach: Array) -> Array:
    """Minus the Hessian, from the four corners about u in each pair of coordinates."""
    steps = _measurable_steps(surface, u, reach)
    half_steps = np.diag(steps) / 2
    rows, columns = np.tril_indices(len(u))
    signs = list(product((1, -1), repeat=2))
    corners = [
        u + (a * half_steps[i] + b * half_steps[j])
        for i, j in zip(rows, columns, strict=True)
        for a, b in signs
    ]
    both_up, first_up, second_up, both_down = surface(np.array(corners).T).reshape(-1, len(signs)).T
    entries = (first_up + second_up - both_up - both_down) / (steps[rows] * steps[columns])
    information = np.empty((len(u), len(u)))
    information[rows, columns] = entries
    information[columns, rows] = entries
    return information


def _measurable_steps(surface: Surface, u: Array, reach: Array) -> Array:
    """For each coordinate, a step that lowers the value by about the wanted drop."""
    top = surface(u[:, None])[0]
    steps = _FIRST_STEP * reach
    for _ in range(_STEP_ROUNDS):
        ahead = surface(u[:, None] + np.diag(steps))
        behind = surface(u[:, None] - np.diag(steps))
        drops = np.nan_to_num(top - (ahead + behind) / 2, posinf=_REFUSED_DROP).clip(_LEAST_DROP)
        steps = np.minimum(steps * np.sqrt(_WANTED_DROP / drops), _LONGEST_STEP * reach)
    return steps
