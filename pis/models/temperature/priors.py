"""Gaussian priors for a field, each as a root with orthogonal columns: from a basis, a kernel or past readings."""

import math
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.types import Array

_PAPER_SD = [3.0, 5.0, 2.0, 2.0, 1.0, 1.0, 1.0]
SMOOTH_RANK, LEARNT_RANK = 32, 64


def dct_basis(size: int, columns: int | None = None) -> Array:
    """The orthonormal DCT-II, one column a frequency, the constant first."""
    basis = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(min(size, columns or size))) / size)
    return basis / np.linalg.norm(basis, axis=0)


def _default_sd(sensors: int, rank: int) -> Array:
    """The paper's for 7 sensors; else a spectrum that falls as 1 / k^2, with the same variance a sensor."""
    if sensors == len(_PAPER_SD):
        return np.array(_PAPER_SD[:rank])
    shape = 1 / (1 + (np.arange(min(sensors, rank)) / 3) ** 2)
    return shape * math.sqrt(np.mean(np.square(_PAPER_SD)) * sensors / np.sum(shape**2))


def from_basis(sensors: int, basis: Any, prior_sd: Any, rank: int | None) -> Array:
    width = sensors if isinstance(basis, str) else as_array(basis, "model.basis").shape[-1]
    if prior_sd is None:
        sd = _default_sd(sensors, min(width, rank or SMOOTH_RANK))
    else:
        sd = (np.array(prior_sd) if isinstance(prior_sd, list) else np.full(width, prior_sd))[:rank]
    if len(sd) > width or not sd.any():
        raise PisError(f"model.prior_sd needs 1 to {width} entries, not all zero: one a basis vector.")
    named: dict[str, Any] = {"dct": dct_basis, "identity": np.eye}
    columns = named[basis](sensors, len(sd)) if isinstance(basis, str) else np.array(basis)[:, : len(sd)]
    if len(columns) != sensors:
        raise PisError(f"model.basis has {len(columns)} rows, but model.sensors={sensors}.")
    return np.ascontiguousarray((columns * sd)[:, sd > 0])


def _leading_root(cov: Array, rank: int | None) -> Array:
    values, vectors = np.linalg.eigh(cov)
    kept = np.flatnonzero(values > 1e-8 * values[-1])[::-1][: rank or LEARNT_RANK]
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))


def from_kernel(
    positions: Array, kernel: str, length_scale: float | None, sd: float, rank: int | None
) -> Array:
    distances = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in positions.T))
    scaled = distances / (length_scale or np.max(distances) / 3 or 1.0)
    correlations = {
        "squared_exponential": lambda r: np.exp(-(r**2) / 2),
        "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
        "exponential": lambda r: np.exp(-r),
    }
    return _leading_root(sd**2 * correlations[kernel](scaled), rank)


def from_history(fields: Array, rank: int | None) -> tuple[Array, Array]:
    """The mean and root of past fields (snapshots, sensors), in which missing cells count as the mean.

    A short history understates the weak directions, so the covariance is shrunk towards a multiple of the
    identity, by the oracle approximation of Chen, Wiesel, Eldar and Hero (2010).
    """
    count, size = fields.shape
    if (seen := (~np.isnan(fields)).sum(axis=0)).min() < 3:
        raise PisError(
            "model.history needs at least 3 readings of each sensor; "
            f"sensor {seen.argmin() + 1} has {seen.min()}."
        )
    mean = np.nanmean(fields, axis=0)
    centred = np.nan_to_num(fields - mean) / np.sqrt(seen - 1)
    cov = centred.T @ centred
    trace, squares = np.trace(cov), np.sum(cov**2)
    if trace == 0:
        raise PisError(
            "The readings in model.history never change, so they give no prior. Use a longer history."
        )
    shrinkage = min(
        1.0, (squares + trace**2) / ((count + 1) * max(squares - trace**2 / size, 1e-12 * squares))
    )
    return mean, _leading_root((1 - shrinkage) * cov + shrinkage * trace / size * np.eye(size), rank)
