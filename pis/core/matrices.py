"""Vectors and matrices from a config, checked."""

from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array

# On the scale of correlations: what typed decimals and rounding can explain.
_ASYMMETRY = 1e-8
_NEGATIVE_EIGENVALUE = -1e-9
_ZERO_EIGENVALUE = 1e-12


def as_array(value: Any, key: str) -> Array:
    try:
        return np.array(value, dtype=float)
    except (ValueError, TypeError):
        raise PisError(f"{key} must hold numbers, in rows of equal length.") from None


def as_vector(value: Any, size: int, key: str) -> Array:
    """A number stands for every entry."""
    vector = as_array(value, key)
    if vector.ndim and vector.shape != (size,):
        raise PisError(f"{key} has {vector.size} entries; give one number, or a list of {size}.")
    return np.full(size, vector)


def as_square(value: Any, size: int, key: str) -> Array:
    """A number stands for that multiple of the identity, and a flat list for a diagonal.

    Here and below, a list of full matrices has one for each step.
    """
    matrix = as_array(value, key)
    if matrix.ndim < 2:
        return np.diag(as_vector(matrix, size, key))
    if matrix.shape[-2:] != (size, size) or matrix.ndim > 3:
        shape = " x ".join(map(str, matrix.shape))
        raise PisError(f"{key} is {shape}, but the rest of the model needs {size} x {size}.")
    return matrix


def as_rows(value: Any, size: int, key: str) -> Array:
    """A number stands for a multiple of the identity, and a flat list for one row."""
    matrix = as_array(value, key)
    matrix = matrix * np.eye(size) if matrix.ndim == 0 else np.atleast_2d(matrix)
    if matrix.ndim > 3 or matrix.shape[-1] != size:
        raise PisError(f"{key} has {matrix.shape[-1]} columns, but the state has {size} variables.")
    return matrix


def as_covariance(value: Any, size: int, key: str, definite: bool = False) -> Array:
    matrix = as_square(value, size, key)
    # Judge on the scale of correlations, so that variables in very different units are fine.
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / (scale[..., None] * scale[..., None, :])
    if np.abs(scaled - scaled.swapaxes(-1, -2)).max() > _ASYMMETRY:
        raise PisError(f"{key} is a covariance, so it must be symmetric.")
    least = np.linalg.eigvalsh(scaled).min()
    if least < _NEGATIVE_EIGENVALUE:
        raise PisError(
            f"{key} is a covariance but is not positive semi-definite: it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix).min():.3g}. Give variances of at least 0 and correlations within +-1."
        )
    if definite and least < _ZERO_EIGENVALUE:
        raise PisError(f"{key} is singular, so the data would have no density. Add a small variance to it.")
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def check_steps(matrix: Array, steps: int, key: str) -> Array:
    if matrix.ndim == 3 and len(matrix) < steps:
        raise PisError(f"{key} lists {len(matrix)} matrices, one for each step, but there are {steps} steps.")
    return matrix[:steps] if matrix.ndim == 3 else matrix
