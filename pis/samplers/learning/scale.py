"""An improper prior says nothing of a file's units, so its parameter starts at the scale that the data suggest."""

import numpy as np

from pis.core.types import Array
from pis.samplers.likelihood.base import Likelihood

# Shifts of a parameter's log. The far ones span the units that files come in, and are tried only if needed.
_NEAR_SHIFTS = np.arange(-6.0, 7.0, 2.0)
_FAR_SHIFTS = np.arange(-40.0, 41.0, 2.0)
_CLEAR_PEAK = 100  # of log-likelihood above both ends, which neither noise nor a plateau explains
_NEARLY_AS_GOOD = 10  # of log-likelihood: the user's start moves only as far as must be


def move_start_to_scale(likelihood: Likelihood) -> None:
    """Shift the family's start along all its improper coordinates together, and then along each."""
    family = likelihood.family
    if family.improper.any():
        family.start = _best_along(likelihood, family.improper)
    if family.improper.sum() > 1:
        for axis in np.eye(len(family.start))[family.improper]:
            family.start = _best_along(likelihood, axis)


def _best_along(likelihood: Likelihood, direction: Array) -> Array:
    start = likelihood.family.start
    for shifts in _NEAR_SHIFTS, _FAR_SHIFTS:
        points = start[:, None] + direction[:, None] * shifts
        scores = likelihood.at(points, "Finding the scale")
        higher_end = max(scores[0], scores[-1])
        if -np.inf < higher_end < scores.max() - _CLEAR_PEAK:
            break
    good = np.flatnonzero(scores > scores.max() - _NEARLY_AS_GOOD)
    if not len(good):
        return start
    least_shifted = good[np.argmin(np.abs(shifts[good]))]
    return points[:, least_shifted]
