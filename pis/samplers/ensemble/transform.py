"""The ensemble transform Kalman filter's update (Bishop, Etherton and Majumdar 2001), and its localised form (Hunt,
Kostelich and Szunyogh 2007).

Y holds the members' departures from the mean of each expected reading, d the readings' own, and W their precisions.
With A = I + Y' W Y / (members - 1), a variable's departures x become A^(-1/2) x, and its mean moves by
(A^(-1) x)' Y' W d / (members - 1).

Localised, each variable has its own W, and so its own A, which it needs only as applied to its own x. So A is never
formed: both powers are Chebyshev series in it, whose terms cost two products with Y, for a pack of variables at once.
"""

from functools import cache

import numpy as np

from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.packs import WIDTH, least_of, load, spread, store
from pis.samplers.ensemble.neighbourhoods import READINGS_AT_ONCE, Neighbourhoods

_SERIES_ERROR = 1e-5  # of a variable's spread after the update
# There is a series for each bound on the eigenvalues of A - I. Beyond the last, a decomposition is quicker.
_BOUNDS = 2.0 ** np.arange(-4, 12.5, 0.5)
# Rows of the kernel's work, each with a pack for each member.
_EARLIER, _LATEST, _PRODUCT, _ROOT, _INVERSE, _PULL = range(6)


def transform_together(state: Array, departures: Array, innovations: Array, precisions: Array) -> None:
    """In place, for variables (variables, members) that share their precisions."""
    scales = np.sqrt(precisions / (state.shape[1] - 1))
    left, singular, right = np.linalg.svd(scales[:, None] * departures, full_matrices=False)
    eigenvalues = 1 + singular**2
    loadings = (state - state.mean(axis=1, keepdims=True)) @ right.T
    shifts = singular / eigenvalues * ((scales * innovations) @ left)
    state += loadings @ ((eigenvalues**-0.5 - 1)[:, None] * right + shifts[:, None])


@cache
def _series() -> tuple[Array, Array]:
    """For each bound, the coefficients (terms, 2) of A^(-1/2) and A^(-1), and how many terms are needed."""
    roots = np.sqrt(1 + _BOUNDS)
    decay = np.log((roots + 1) / (roots - 1))
    lengths = np.ceil(np.log((1 + _BOUNDS) / _SERIES_ERROR) / decay).astype(np.intp)
    nodes = 4 * lengths.max()
    eigenvalues = 1 + _BOUNDS[:, None] * (1 + np.cos(2 * np.pi * np.arange(nodes) / nodes)) / 2
    powers = np.stack([eigenvalues**-0.5, 1 / eigenvalues], axis=2)
    coefficients = 2 * np.fft.rfft(powers, axis=1).real[:, : lengths.max()] / nodes
    coefficients[:, 0] /= 2
    return np.ascontiguousarray(coefficients), lengths


@lean_kernel
def _add_product(departures: Array, readings: Array, weights: Array, vectors: Array, product: Array) -> None:
    """product += Y' W Y vectors, with a W and a vector in each lane."""
    for entry in range(0, len(readings), READINGS_AT_ONCE):
        first = departures[readings[entry]]
        second = departures[readings[entry + 1]]
        third = departures[readings[entry + 2]]
        fourth = departures[readings[entry + 3]]
        a = b = c = d = spread(0.0)
        for n in range(len(first)):
            vector = load(vectors, WIDTH * n, WIDTH * n + WIDTH)
            a = a + vector * first[n]  # not +=, since without the compiler the four start as one array
            b = b + vector * second[n]
            c = c + vector * third[n]
            d = d + vector * fourth[n]
        at = WIDTH * entry
        a *= load(weights, at, at + WIDTH)
        b *= load(weights, at + WIDTH, at + 2 * WIDTH)
        c *= load(weights, at + 2 * WIDTH, at + 3 * WIDTH)
        d *= load(weights, at + 3 * WIDTH, at + 4 * WIDTH)
        for n in range(len(first)):
            at = WIDTH * n
            total = (
                load(product, at, at + WIDTH) + a * first[n] + b * second[n] + c * third[n] + d * fourth[n]
            )
            store(product, at, at + WIDTH, total)


@lean_kernel
def _sum_series(
    departures: Array, readings: Array, weights: Array, bound: float, coefficients: Array, work: Array
) -> None:
    """Both powers of A, applied to work[_LATEST], by T(k+1) = 2 B T(k) - T(k-1) with B = 2 (A - I) / bound - I."""
    earlier = work[_EARLIER]
    latest = work[_LATEST]
    product = work[_PRODUCT]
    root = work[_ROOT]
    inverse = work[_INVERSE]
    for i in range(len(latest)):
        earlier[i] = product[i] = 0.0
        root[i] = coefficients[0, 0] * latest[i]
        inverse[i] = coefficients[0, 1] * latest[i]
    for k in range(1, len(coefficients)):
        _add_product(departures, readings, weights, latest, product)
        factor = 1.0 if k == 1 else 2.0
        of_root = coefficients[k, 0]
        of_inverse = coefficients[k, 1]
        for at in range(0, len(latest), WIDTH):
            end = at + WIDTH
            last = load(latest, at, end)
            term = factor * ((2 / bound) * load(product, at, end) - last) - load(earlier, at, end)
            store(earlier, at, end, last)
            store(latest, at, end, term)
            store(product, at, end, spread(0.0))
            store(root, at, end, load(root, at, end) + of_root * term)
            store(inverse, at, end, load(inverse, at, end) + of_inverse * term)


@lean_kernel
def _transform_groups(
    variables: Array,
    starts: Array,
    readings: Array,
    tapers: Array,
    departures: Array,
    variances: Array,
    innovations: Array,
    precisions: Array,
    coefficients: Array,
    lengths: Array,
    weights: Array,
    work: Array,
    state: Array,
    updated: Array,
    is_stiff: Array,
) -> int:
    """Fills `updated`, but for the groups that are too stiff for a series. Returns how many those are."""
    members = state.shape[1]
    latest = work[_LATEST]
    pull = work[_PULL]  # Y' W d / (members - 1)
    stiff_groups = 0
    for group in range(len(variables)):
        nearby = readings[starts[group] : starts[group + 1]]
        for i in range(len(pull)):
            pull[i] = 0.0
        trace = spread(0.0)
        for entry in range(len(nearby)):
            j = nearby[entry]
            at = WIDTH * (starts[group] + entry)
            precision = load(tapers, at, at + WIDTH) * precisions[j]
            trace += precision * variances[j]
            weight = precision * (1 / (members - 1))
            store(weights, WIDTH * entry, WIDTH * entry + WIDTH, weight)
            weight *= innovations[j]
            for n in range(members):
                at = WIDTH * n
                store(pull, at, at + WIDTH, load(pull, at, at + WIDTH) + weight * departures[j, n])

        largest_trace = -least_of(0.0 - trace)  # no eigenvalue exceeds it
        level = 0
        while level < len(_BOUNDS) and _BOUNDS[level] < largest_trace:
            level += 1
        is_stiff[group] = level == len(_BOUNDS)
        if is_stiff[group]:
            stiff_groups += 1
            continue

        for lane in range(WIDTH):
            values = state[variables[group, lane]]
            mean = 0.0
            for n in range(members):
                mean += values[n] / members
            for n in range(members):
                latest[WIDTH * n + lane] = values[n] - mean
                updated[variables[group, lane], n] = mean
        _sum_series(departures, nearby, weights, _BOUNDS[level], coefficients[level, : lengths[level]], work)
        for lane in range(WIDTH):
            if lane and variables[group, lane] == variables[group, lane - 1]:
                break
            shift = 0.0
            for n in range(members):
                shift += work[_INVERSE, WIDTH * n + lane] * pull[WIDTH * n + lane]
            for n in range(members):
                updated[variables[group, lane], n] += shift + work[_ROOT, WIDTH * n + lane]
    return stiff_groups


class Transform:
    """For ensembles of one size. Without neighbourhoods, every reading counts in full for every variable."""

    def __init__(self, neighbourhoods: Neighbourhoods | None, members: int) -> None:
        self.neighbourhoods = neighbourhoods
        if neighbourhoods is not None:
            self.weights = np.empty(WIDTH * np.diff(neighbourhoods.starts).max())
            self.work = np.empty((_PULL + 1, WIDTH * members))
            self.is_stiff = np.zeros(len(neighbourhoods.variables), bool)

    def updated(
        self, state: Array, departures: Array, variances: Array, innovations: Array, precisions: Array
    ) -> Array:
        """state and departures have a column for each member. A missing reading has a precision of zero."""
        updated = state.copy()
        if self.neighbourhoods is None:
            transform_together(updated, departures, innovations, precisions)
            return updated
        readings = departures, variances, innovations, precisions
        room = self.weights, self.work
        if _transform_groups(
            *self.neighbourhoods, *readings, *_series(), *room, state, updated, self.is_stiff
        ):
            for group in np.flatnonzero(self.is_stiff).tolist():
                _transform_singly(self.neighbourhoods, group, updated, departures, innovations, precisions)
        return updated


def _transform_singly(
    near: Neighbourhoods, group: int, state: Array, departures: Array, innovations: Array, precisions: Array
) -> None:
    entries = slice(near.starts[group], near.starts[group + 1])
    readings = near.readings[entries]
    for variable, lane in zip(*np.unique(near.variables[group], return_index=True), strict=True):
        tapered = near.tapers[entries, lane] * precisions[readings]
        transform_together(state[variable, None], departures[readings], innovations[readings], tapered)
