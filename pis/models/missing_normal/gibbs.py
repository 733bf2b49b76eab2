"""An approximate yardstick for a normal sample with missing cells: Tanner and Wong's Gibbs sampler."""

import math

import numpy as np

from pis.core.types import Array, Estimate, Rng

_CHAINS, _WARM_UP, _KEPT = 20, 60, 100


def as_parameters(means: Array, covs: Array) -> Array:
    """From (n, p) and (n, p, p), in the order of parameter_names."""
    sds, (rows, columns) = np.sqrt(np.einsum("nii->ni", covs)), np.triu_indices(means.shape[1], 1)
    return np.hstack([means, sds, covs[:, rows, columns] / (sds[:, rows] * sds[:, columns])])


def draw_parameters(means: Array, scatters: Array, rows: int, rng: Rng) -> tuple[Array, Array]:
    """For each completed sample: Sigma from its inverse Wishart, by Bartlett's factor, and the mean given Sigma."""
    count, size = means.shape
    factors = np.tril(rng.standard_normal((count, size, size)), -1)
    factors[:, range(size), range(size)] = np.sqrt(rng.chisquare(rows - 1 - np.arange(size), (count, size)))
    roots = np.linalg.cholesky(scatters) @ np.linalg.inv(factors).transpose(0, 2, 1)
    return means + (roots @ rng.standard_normal((count, size, 1)))[..., 0] / math.sqrt(
        rows
    ), roots @ roots.transpose(0, 2, 1)


def data_augmentation(y: Array, rng: Rng) -> Estimate:
    """Chains run side by side: fill the cells given the parameters, then draw the parameters given the table."""
    missing = np.isnan(y)
    filled = np.tile(np.where(missing, np.nanmean(y, axis=0), y), (_CHAINS, 1, 1))
    draws = []
    for _ in range(_WARM_UP + _KEPT):
        centres = filled.mean(axis=1)
        offsets = filled - centres[:, None]
        means, covs = draw_parameters(centres, offsets.transpose(0, 2, 1) @ offsets, len(y), rng)
        draws.append(as_parameters(means, covs))
        precisions = np.linalg.inv(covs)
        for column in np.flatnonzero(missing.any(axis=0)):
            rows, own = missing[:, column], precisions[:, column, column, None]
            pull = ((filled[:, rows] - means[:, None]) @ precisions[:, :, column, None])[..., 0]
            filled[:, rows, column] += rng.standard_normal(pull.shape) / np.sqrt(own) - pull / own
    kept = np.concatenate(draws[_WARM_UP:])
    return Estimate(kept.mean(axis=0)[None], kept.std(axis=0)[None])
