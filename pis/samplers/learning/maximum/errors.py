"""The parameters' standard errors and Wald intervals, from the covariance of their free coordinates."""

from typing import Any

import numpy as np

from pis.core.differences import jacobian
from pis.core.types import Array
from pis.samplers.learning.family import Family
from pis.samplers.learning.maximum.search import Maximum

Z_90 = 1.645  # 90% of a normal law lies within this many sds


def dependence(family: Family[Any]) -> Array:
    """(parameters, coordinates): whether the parameter moves with the coordinate."""
    start = family.start[:, None]
    return family.values(start + np.eye(len(start))) != family.values(start)


def errors_and_intervals(family: Family[Any], maximum: Maximum) -> tuple[Array, Array]:
    """Standard errors by the delta method, and 90% intervals that are symmetric in the free coordinates.

    Both are NaN for a parameter that moves with a coordinate which the data do not determine.
    """
    u = maximum.peak.u
    slopes = jacobian(lambda points: family.values(points.T).T, u[None])[0]  # (parameters, coordinates)
    known_cov = np.nan_to_num(maximum.cov)
    errors = np.sqrt(np.einsum("ni,ij,nj->n", slopes, known_cov, slopes))

    # Column n is the likeliest move of the coordinates that takes parameter n to its interval's end.
    moves = Z_90 * known_cov @ slopes.T / (errors + 1e-300)
    ends = [np.diag(family.values(u[:, None] + sign * moves)) for sign in (-1, 1)]
    intervals = np.sort(ends, axis=0).T

    moves_with = dependence(family) | (slopes != 0)  # at the very edge of a range, a slope rounds to zero
    is_unknown = moves_with[:, np.isnan(maximum.sds)].any(axis=1)
    errors[is_unknown] = np.nan
    intervals[is_unknown] = np.nan
    return errors, intervals
