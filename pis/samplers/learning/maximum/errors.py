"""The parameters' standard errors and intervals, from the covariance of their free coordinates."""

from typing import Any

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.family import Family
from pis.samplers.learning.maximum.search import Maximum

Z_90 = 1.645  # 90% of a normal law lies within this many sds
_EDGE_SHARE = 0.1  # of a parameter's error; if its distance from an edge matters more, the edge decides it
_FLOORED = 1e-250  # a prior keeps a positive value above zero even at its edge; no search goes so low


def dependence(family: Family[Any]) -> Array:
    """(parameters, coordinates): whether the parameter moves with the coordinate."""
    start = family.start[:, None]
    return family.values(start + np.eye(len(start))) != family.values(start)


def errors_and_intervals(family: Family[Any], maximum: Maximum) -> tuple[Array, Array]:
    """Standard errors by the delta method, and 90% intervals. NaN stands for one that does not exist.

    A parameter with a coordinate of its own takes that one's interval, if the search found it. Other intervals are
    symmetric in the free coordinates.
    """
    u = maximum.peak.u
    slopes = family.slopes(u)
    known_cov = np.nan_to_num(maximum.cov)
    errors = np.sqrt(np.einsum("ni,ij,nj->n", slopes, known_cov, slopes))

    # Column n is the likeliest move of the coordinates that takes parameter n to its interval's end.
    moves = Z_90 * known_cov @ slopes.T / (errors + 1e-300)
    ends = [np.diag(family.values(u[:, None] + sign * moves)) for sign in (-1, 1)]
    intervals = np.sort(ends, axis=0).T

    moves_with = dependence(family) | (slopes != 0)  # at the very edge of a range, a slope rounds to zero
    is_unknown = moves_with[:, np.isnan(maximum.sds) & ~_at_edge(maximum)].any(axis=1)
    is_unknown |= pinned_to_edge(family, maximum)
    errors[is_unknown] = np.nan
    intervals[is_unknown] = np.nan
    if maximum.shape:
        for n in np.flatnonzero(moves_with.sum(axis=1) == 1):
            k = moves_with[n].argmax()
            if np.isfinite(maximum.shape.intervals[k]).any() or not is_unknown[n]:
                intervals[n] = np.sort(values_along(family, u, k, maximum.shape.intervals[k])[n])
    return errors, intervals


def _at_edge(maximum: Maximum) -> Array:
    return maximum.shape.at_edge if maximum.shape else np.zeros(len(maximum.cov), bool)


def values_along(family: Family[Any], u: Array, k: int, places: Array) -> Array:
    """(parameters, places). At an infinite place, those of other coordinates may be NaN."""
    points = np.repeat(u[:, None], len(places), axis=1)
    points[k] = places
    with np.errstate(all="ignore"):
        values = family.values(points)
    return np.where(np.abs(values) < _FLOORED, 0.0, values)


def pinned_to_edge(family: Family[Any], maximum: Maximum) -> Array:
    """Marks the parameters that an edge decides. One share of zero leaves the others in its row their errors."""
    u = maximum.peak.u[:, None]
    values = family.values(u)
    by_edges = np.abs(family.values(u + np.diag(_at_edge(maximum))) - values).sum(axis=1)
    by_errors = np.abs(family.values(u + np.diag(np.nan_to_num(maximum.sds).clip(max=1))) - values).sum(
        axis=1
    )
    return dependence(family)[:, _at_edge(maximum)].any(axis=1) & (by_edges >= _EDGE_SHARE * by_errors)
