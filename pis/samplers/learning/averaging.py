"""The mixture of several estimates, one for each draw of the parameters."""

from collections import Counter

import numpy as np

from pis.core.findings import Findings
from pis.core.summaries import mixed_quantiles, near
from pis.core.types import Array, Estimate


def mix_estimates(parts: list[Estimate], levels: Array, periods: Array) -> Estimate:
    raw, sds = np.array([part.mean for part in parts]), np.array([part.sd for part in parts])
    means = near(raw, raw[0], periods if periods.any() else None)
    mixed = Estimate(means.mean(axis=0), np.sqrt((sds**2).mean(axis=0) + means.var(axis=0)))
    if parts[0].quantiles is not None:
        quantiles = np.array([part.quantiles for part in parts]) + (means - raw)[..., None]
        mixed.quantiles = mixed_quantiles(quantiles, sds, levels, 1 / len(parts), 10)
        counts = ~(quantiles % 1).any(axis=(0, 1, 3))
        mixed.quantiles[:, counts] = np.round(mixed.quantiles[:, counts])
    if parts[0].smoothed:
        mixed.smoothed = mix_estimates([part.smoothed for part in parts if part.smoothed], levels, periods)
    if parts[0].predicted:
        mixed.predicted = mix_estimates(
            [part.predicted for part in parts if part.predicted], levels, np.zeros(1)
        )
    mixed.extra = {
        name: np.mean([part.extra[name] for part in parts], axis=0)
        for name in parts[0].extra
        if all(name in part.extra for part in parts)
    }
    kinds = Counter(kind for part in parts for kind in part.warnings.kinds)
    mixed.warnings = Findings(
        finding for part in parts for finding in part.warnings if 2 * kinds[finding.kind] > len(parts)
    )
    return mixed
