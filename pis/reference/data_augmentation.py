"""An approximate yardstick for a normal sample with missing cells: Tanner and Wong's Gibbs sampler."""

import numpy as np

from pis.core.types import Array, Estimate, Rng
from pis.models.missing_normal import as_parameters, draw_parameters

_CHAINS, _WARM_UP, _KEPT = 20, 60, 100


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
