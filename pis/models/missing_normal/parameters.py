"""A normal law's means, sds and correlations, and their posterior given a complete sample.

Under Jeffreys' prior, Sigma is inverse Wishart and the mean is normal given Sigma (Gelman et al. 2013, section 3.6).
"""

import math

import numpy as np

from pis.contract.derived import numbered
from pis.core.types import Array, Rng


def diagonals(matrices: Array) -> Array:
    """(n, p), from (n, p, p)."""
    return np.diagonal(matrices, axis1=1, axis2=2)


def parameter_names(size: int) -> list[str]:
    pairs = [f"corr{i + 1}_{j + 1}" for i, j in zip(*np.triu_indices(size, 1), strict=True)]
    return numbered("mean", size) + numbered("sd", size) + pairs


def as_parameters(means: Array, covs: Array) -> Array:
    """From (n, p) and (n, p, p), in the order of parameter_names."""
    sds = np.sqrt(diagonals(covs))
    rows, columns = np.triu_indices(means.shape[1], 1)
    correlations = covs[:, rows, columns] / (sds[:, rows] * sds[:, columns])
    return np.hstack([means, sds, correlations])


def draw_parameters(means: Array, scatters: Array, rows: int, rng: Rng) -> tuple[Array, Array]:
    """A mean and a Sigma for each completed sample of that many rows.

    Bartlett's factor draws them all at once; scipy.stats.invwishart takes one scatter at a time.
    """
    count, size = means.shape
    factors = np.tril(rng.standard_normal((count, size, size)), -1)
    freedoms = rows - 1 - np.arange(size)
    factors[:, range(size), range(size)] = np.sqrt(rng.chisquare(freedoms, (count, size)))
    roots = np.linalg.cholesky(scatters) @ np.linalg.inv(factors).transpose(0, 2, 1)
    errors = (roots @ rng.standard_normal((count, size, 1)))[..., 0] / math.sqrt(rows)
    return means + errors, roots @ roots.transpose(0, 2, 1)
