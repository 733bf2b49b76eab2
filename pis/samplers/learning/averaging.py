"""The mixture of several estimates, one for each draw of the parameters."""

from collections import Counter

import numpy as np

from pis.core.summaries import near
from pis.core.types import Array, Estimate


def _mixed_quantiles(quantiles: Array, sds: Array, levels: Array) -> Array:
    """Near each quantile a component is taken as normal, with its own sd and that quantile. By bisection."""
    from scipy.special import ndtr, ndtri

    sds = sds[..., None] + 1e-300
    centres, low, high = quantiles - sds * ndtri(levels), quantiles.min(axis=0), quantiles.max(axis=0)
    for _ in range(8):
        middle = (low + high) / 2
        below = ndtr((middle - centres) / sds).mean(axis=0) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def mix_estimates(parts: list[Estimate], levels: Array, periods: Array) -> Estimate:
    raw, sds = np.array([part.mean for part in parts]), np.array([part.sd for part in parts])
    means = near(raw, raw[0], periods if periods.any() else None)
    mixed = Estimate(means.mean(axis=0), np.sqrt((sds**2).mean(axis=0) + means.var(axis=0)))
    if parts[0].quantiles is not None:
        mixed.quantiles = _mixed_quantiles(
            np.array([part.quantiles for part in parts]) + (means - raw)[..., None], sds, levels
        )
    if parts[0].smoothed:
        mixed.smoothed = mix_estimates([part.smoothed for part in parts if part.smoothed], levels, periods)
    mixed.extra = {
        name: np.mean([part.extra[name] for part in parts], axis=0)
        for name in parts[0].extra
        if all(name in part.extra for part in parts)
    }
    kinds = Counter(kind for part in parts for kind in part.warnings)
    mixed.warnings = {
        kind: text for part in parts for kind, text in part.warnings.items() if 2 * kinds[kind] > len(parts)
    }
    return mixed
