"""An approximate yardstick for a normal sample with missing cells: data augmentation (Tanner and Wong 1987)."""

import numpy as np

from pis.core.types import Array, Estimate, Rng
from pis.models.missing_normal.parameters import as_parameters, draw_parameters

# Many short chains, since NumPy runs them side by side for little more than the cost of one.
_CHAINS = 20
_WARM_UP = 60  # sweeps of each
_KEPT = 100


def _redraw_missing(filled: Array, missing: Array, means: Array, covs: Array, rng: Rng) -> None:
    """In each chain's table (chains, rows, columns): one column after another, given the rest of the row."""
    precisions = np.linalg.inv(covs)
    for column in np.flatnonzero(missing.any(axis=0)):
        rows = missing[:, column]
        precision = precisions[:, column, column, None]
        pull = ((filled[:, rows] - means[:, None]) @ precisions[:, :, column, None])[..., 0]
        filled[:, rows, column] += rng.standard_normal(pull.shape) / np.sqrt(precision) - pull / precision


def data_augmentation(y: Array, rng: Rng) -> Estimate:
    """In turn, draw the parameters given the table, and fill the cells given the parameters."""
    missing = np.isnan(y)
    filled = np.tile(np.where(missing, np.nanmean(y, axis=0), y), (_CHAINS, 1, 1))
    draws = []
    for _ in range(_WARM_UP + _KEPT):
        centres = filled.mean(axis=1)
        offsets = filled - centres[:, None]
        scatters = offsets.transpose(0, 2, 1) @ offsets
        means, covs = draw_parameters(centres, scatters, len(y), rng)
        draws.append(as_parameters(means, covs))
        _redraw_missing(filled, missing, means, covs, rng)
    kept = np.concatenate(draws[_WARM_UP:])
    return Estimate(kept.mean(axis=0)[None], kept.std(axis=0)[None])
