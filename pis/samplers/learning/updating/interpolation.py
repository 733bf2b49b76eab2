"""A log-ratio of two posteriors at all the draws, from its values at some of them.

Polynomials of several degrees, in several systems of coordinates, are fitted by least squares. Each value is then
predicted from the others (Allen's PRESS), and the fit with the least such error is kept.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.core.weights import normalise

_HIGHEST_DEGREE = 5
_VALUES_A_TERM = 3
_ONE_SD_LEVELS = (0.16, 0.84)
_FURTHEST = 10.0  # sds: draws beyond it have next to no weight, and their powers would overflow
_OVERSHOOT = 0.5  # of the known values' range, by which a polynomial may leave it
_LEAST_FREEDOM = 1e-9  # one less a point's leverage


class Interpolation(NamedTuple):
    values: Array  # at every draw
    misfit: float  # the root mean square error at a draw that the fit had not seen
    error: float  # that this leaves in a posterior mean, in sds, and in the log-evidence
    reaches: Array  # for each draw, the factor by which its value magnifies errors in the known ones


class Known(NamedTuple):
    places: Array  # among the draws
    values: Array
    log_weights: Array  # that make them a sample of the earlier posterior


def interpolated(systems: list[Array], weights: Array, known: Known) -> Interpolation:
    """Each system has all the draws, as (coordinates, n). The weights are those of the earlier posterior."""
    fits = [
        _fitted(terms, known)
        for points in systems
        for terms in _polynomials(standardised(points, weights), len(known.places) // _VALUES_A_TERM)
    ]
    return min(fits, key=lambda fit: fit.misfit)


def standardised(points: Array, weights: Array) -> Array:
    low, high = np.quantile(points, _ONE_SD_LEVELS, axis=1, weights=weights, method="inverted_cdf")[..., None]
    sds = np.where(high > low, (high - low) / 2, 1.0)
    return np.clip((points - (low + high) / 2) / sds, -_FURTHEST, _FURTHEST)


def _polynomials(points: Array, most_terms: int) -> Iterator[Array]:
    """The terms (n, terms) up to each degree in turn, from the constant on."""
    size = len(points)
    terms = []
    for degree in range(_HIGHEST_DEGREE + 1):
        if math.comb(size + degree, degree) > most_terms:
            return
        for factors in combinations_with_replacement(range(size), degree):
            terms.append(points[list(factors)].prod(axis=0))
        yield np.array(terms).T


def _fitted(terms: Array, known: Known) -> Interpolation:
    """Errors count where the later posterior lies, or where the fit would put it."""
    weights, _, _ = normalise(known.log_weights + known.values)
    roots = np.sqrt(weights)
    design = terms[known.places]
    inverse = np.linalg.pinv(roots[:, None] * design) * roots
    coefficients = inverse @ known.values
    freedoms = np.maximum(1 - np.einsum("ij,ji->i", design, inverse), _LEAST_FREEDOM)
    unseen = known.values - (known.values - design @ coefficients) / freedoms

    margin = _OVERSHOOT * np.ptp(known.values)
    bounds = (known.values.min() - margin, known.values.max() + margin)
    unseen = np.clip(unseen, *bounds)
    weights, _, ess = normalise(known.log_weights + np.maximum(known.values, unseen))
    misfit = math.sqrt(weights @ (unseen - known.values) ** 2)
    reaches = np.sqrt(((terms @ (inverse @ inverse.T)) * terms).sum(axis=1).clip(0))
    return Interpolation(np.clip(terms @ coefficients, *bounds), misfit, misfit / math.sqrt(ess), reaches)
