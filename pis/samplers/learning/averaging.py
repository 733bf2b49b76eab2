"""The equal mixture of several estimates, one for each draw of the parameters."""

from collections import Counter
from typing import Any, cast

import numpy as np

from pis.core.findings import Findings
from pis.core.summaries import mixed_quantiles, near
from pis.core.types import Array, Estimate
from pis.samplers.row_blocks import row_blocks

_HALVINGS = 10  # find a quantile to a thousandth of its range over the draws
_NO_PERIODS = np.zeros(1)


def mix_estimates(estimates: list[Estimate], levels: Array, periods: Array) -> Estimate:
    first = estimates[0]
    blocks = [_mix_rows(block, levels, periods) for block in row_blocks(estimates)]
    mixed = Estimate(np.vstack([block.mean for block in blocks]), np.vstack([block.sd for block in blocks]))
    if first.quantiles is not None:
        mixed.quantiles = np.vstack([cast(Array, block.quantiles) for block in blocks])
        is_count = _are_counts(estimates)
        mixed.quantiles[:, is_count] = np.round(mixed.quantiles[:, is_count])
    if first.smoothed:
        smoothed = [estimate.smoothed for estimate in estimates if estimate.smoothed]
        mixed.smoothed = mix_estimates(smoothed, levels, periods)
    if first.predicted:
        predicted = [estimate.predicted for estimate in estimates if estimate.predicted]
        mixed.predicted = mix_estimates(predicted, levels, _NO_PERIODS)
    mixed.extra = _mean_extras(estimates)
    mixed.warnings = findings_of_most([estimate.warnings for estimate in estimates])
    return mixed


def _mix_rows(estimates: list[Estimate], levels: Array, periods: Array) -> Estimate:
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
        mixed.quantiles = mixed_quantiles(quantiles, sds, levels, 1 / len(estimates), _HALVINGS)
    return mixed


def _are_counts(estimates: list[Estimate]) -> Array:
    """For each variable, whether all its quantiles are whole. The mixture's then stay so."""
    has_fractions = [(cast(Array, estimate.quantiles) % 1).any(axis=(0, 2)) for estimate in estimates]
    return ~np.any(has_fractions, axis=0)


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
