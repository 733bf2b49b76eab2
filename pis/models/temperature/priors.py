"""Gaussian priors for a field, each as a root with orthogonal columns: from a basis, a kernel or past readings."""

import math
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.types import Array

_PAPER_SD = [3.0, 5.0, 2.0, 2.0, 1.0, 1.0, 1.0]  # Das and Vaswani (2009, section 5)
_HALF_SD_FREQUENCY = 3  # where the default spectrum has fallen to half, about as the paper's has

# The directions that are kept unless model.rank is given.
SMOOTH_RANK = 32  # of a basis
LEARNT_RANK = 64  # of a kernel or a history
_NEGLIGIBLE_VARIANCE = 1e-8  # of the largest

_LENGTH_SCALES_ACROSS = 3  # between the two furthest sensors, unless model.length_scale is given
_LEAST_HISTORY = 3  # readings of each sensor
_ROUNDING = 1e-12  # relative; keeps a difference that should be zero positive

# Of the distance, in length scales.
_CORRELATIONS = {
    "squared_exponential": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "exponential": lambda r: np.exp(-r),
}


def dct_basis(size: int, columns: int | None = None) -> Array:
    """The orthonormal DCT-II, one column a frequency, the constant first."""
    frequencies = np.arange(min(size, columns or size))
    basis = np.cos(np.pi * np.outer(np.arange(size) + 0.5, frequencies) / size)
    return basis / np.linalg.norm(basis, axis=0)


def _default_sd(sensors: int, rank: int) -> Array:
    """The paper's for 7 sensors; else a spectrum that falls as 1 / k^2, with the same variance a sensor."""
    if sensors == len(_PAPER_SD):
        return np.array(_PAPER_SD[:rank])
    frequencies = np.arange(min(sensors, rank))
    shape = 1 / (1 + (frequencies / _HALF_SD_FREQUENCY) ** 2)
    total_variance = np.mean(np.square(_PAPER_SD)) * sensors
    return shape * math.sqrt(total_variance / np.sum(shape**2))


def from_basis(sensors: int, basis: Any, prior_sd: Any, rank: int | None) -> Array:
    width = sensors if isinstance(basis, str) else as_array(basis, "model.basis").shape[-1]
    if prior_sd is None:
        sd = _default_sd(sensors, min(width, rank or SMOOTH_RANK))
    elif isinstance(prior_sd, list):
        sd = np.array(prior_sd)[:rank]
    else:
        sd = np.full(width, prior_sd)[:rank]
    if len(sd) > width or not sd.any():
        raise PisError(f"model.prior_sd needs 1 to {width} entries, not all zero: one a basis vector.")
    if basis == "dct":
        columns = dct_basis(sensors, len(sd))
    elif basis == "identity":
        columns = np.eye(sensors, len(sd))
    else:
        columns = np.array(basis)[:, : len(sd)]
    if len(columns) != sensors:
        raise PisError(f"model.basis has {len(columns)} rows, but model.sensors={sensors}.")
    return np.ascontiguousarray((columns * sd)[:, sd > 0])


def _leading_root(cov: Array, rank: int | None) -> Array:
    values, vectors = np.linalg.eigh(cov)
    largest_first = np.flatnonzero(values > _NEGLIGIBLE_VARIANCE * values[-1])[::-1]
    kept = largest_first[: rank or LEARNT_RANK]
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))


def from_kernel(
    positions: Array, kernel: str, length_scale: float | None, sd: float, rank: int | None
) -> Array:
    # By hand, since importing scipy.spatial takes longer than this.
    distances = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in positions.T))
    if length_scale is None:
        length_scale = np.max(distances) / _LENGTH_SCALES_ACROSS or 1.0
    return _leading_root(sd**2 * _CORRELATIONS[kernel](distances / length_scale), rank)


def _shrunk(cov: Array, count: int) -> Array:
    """A short history understates the weak directions, so its covariance is shrunk towards a multiple of the
    identity, by the oracle approximation of Chen, Wiesel, Eldar and Hero (2010)."""
    size = len(cov)
    trace = np.trace(cov)
    squares = np.sum(cov**2)
    distance_from_target = max(squares - trace**2 / size, _ROUNDING * squares)
    shrinkage = min(1.0, (squares + trace**2) / ((count + 1) * distance_from_target))
    return (1 - shrinkage) * cov + shrinkage * trace / size * np.eye(size)


def from_history(fields: Array, rank: int | None) -> tuple[Array, Array]:
    """The mean and root of past fields (snapshots, sensors), in which missing cells count as the mean."""
    seen = (~np.isnan(fields)).sum(axis=0)
    if seen.min() < _LEAST_HISTORY:
        raise PisError(
            f"model.history needs at least {_LEAST_HISTORY} readings of each sensor; "
            f"sensor {seen.argmin() + 1} has {seen.min()}."
        )
    mean = np.nanmean(fields, axis=0)
    centred = np.nan_to_num(fields - mean) / np.sqrt(seen - 1)
    cov = centred.T @ centred
    if np.trace(cov) == 0:
        raise PisError(
            "The readings in model.history never change, so they give no prior. Use a longer history."
        )
    return mean, _leading_root(_shrunk(cov, len(fields)), rank)
