"""The equal mixture of several estimates, one for each draw of the parameters."""

from collections import Counter
from typing import Any

import numpy as np

from pis.core.findings import Findings
from pis.core.summaries import mixed_quantiles, near
from pis.core.types import Array, Estimate

_HALVINGS = 10  # find a quantile to a thousandth of its range over the draws
_NO_PERIODS = np.zeros(1)


def mix_estimates(estimates: list[Estimate], levels: Array, periods: Array) -> Estimate:
    first = estimates[0]
    stated_means = np.array([estimate.mean for estimate in estimates])
    sds = np.array([estimate.sd for estimate in estimates])
    # An angle is averaged on the turn that is nearest to the first estimate's.
    means = near(stated_means, first.mean, periods if periods.any() else None)
    variance = (sds**2).mean(axis=0) + means.var(axis=0)  # within the draws, and between them
    mixed = Estimate(means.mean(axis=0), np.sqrt(variance))
    if first.quantiles is not None:
        turns = (means - stated_means)[..., None]
        quantiles = np.array([estimate.quantiles for estimate in estimates]) + turns
        mixed.quantiles = _mix_quantiles(quantiles, sds, levels)
    if first.smoothed:
        smoothed = [estimate.smoothed for estimate in estimates if estimate.smoothed]
        mixed.smoothed = mix_estimates(smoothed, levels, periods)
    if first.predicted:
        predicted = [estimate.predicted for estimate in estimates if estimate.predicted]
        mixed.predicted = mix_estimates(predicted, levels, _NO_PERIODS)
    mixed.extra = _mean_extras(estimates)
    mixed.warnings = findings_of_most([estimate.warnings for estimate in estimates])
    return mixed


def _mix_quantiles(quantiles: Array, sds: Array, levels: Array) -> Array:
    """quantiles is (draws, steps, variables, levels). A variable that counts keeps whole ones."""
    mixed = mixed_quantiles(quantiles, sds, levels, 1 / len(quantiles), _HALVINGS)
    is_count = ~(quantiles % 1).any(axis=(0, 1, 3))
    mixed[:, is_count] = np.round(mixed[:, is_count])
    return mixed


def _mean_extras(estimates: list[Estimate]) -> dict[str, Any]:
    return {
        name: np.mean([estimate.extra[name] for estimate in estimates], axis=0)
        for name in estimates[0].extra
        if all(name in estimate.extra for estimate in estimates)
    }


def findings_of_most(by_run: list[Findings]) -> Findings:
    """A draw from the posterior's tail may well trouble the filter, and matters little."""
    findings = [finding for of_a_run in by_run for finding in of_a_run]
    counts = Counter(finding.kind for finding in findings)
    return Findings(finding for finding in findings if counts[finding.kind] > len(by_run) / 2)
