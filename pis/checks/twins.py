"""Compares an ensemble's answer with that of another, which differs only in its random numbers.

Chance correlations with the readings move each variable a little at every row, and narrow it. Lively dynamics forget
that, but a parameter or a slow field keeps it, and ends up sure of a wrong value that no reading contradicts. Two
ensembles then end at different values, as they do if each follows one of several modes.
"""

from collections.abc import Sequence

import numpy as np

from pis.checks.agreement import in_sds
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Estimate
from pis.samplers.diagnostics import listed

# Gaps are in the sds of a difference between two draws, so 1 means that the runs' errors equal their spreads.
_WIDE_GAP = 1.0  # twenty members that track well give 0.2 to 0.4
_MANY = 0.1  # of the variables
_HOPELESS_GAP = 3.0  # which chance does not give even one of many thousands


def gaps_between(one: Estimate, other: Estimate) -> Array:
    """For each variable, the root mean square over the later half of the steps."""
    later = slice(len(one.mean) // 2, None)
    spreads = np.hypot(one.sd[later], other.sd[later])
    gaps = in_sds(one.mean[later] - other.mean[later], spreads, one.mean[later])
    return np.sqrt(np.mean(gaps**2, axis=0))


def twins_warning(gaps: Array, variables: Sequence[str]) -> Finding | None:
    is_wide = gaps > _WIDE_GAP
    if is_wide.mean() <= _MANY and gaps.max() <= _HOPELESS_GAP:
        return None
    widest_first = np.argsort(-gaps)[: is_wide.sum()]
    return Finding(
        "twins_differ",
        About.STATES,
        Gravity.GRAVE,
        message=f"A second ensemble with other random numbers finds other values for {is_wide.sum()} of "
        f"{len(gaps)} variable(s), by up to {gaps.max():.1f} times their spreads: "
        f"{listed([variables[k] for k in widest_first])}. Their estimates are too sure. That befalls parameters and "
        "slow variables that the readings say little about, and states with several modes.",
        way_out="Use many more particles, or give such variables some noise at each step.",
        once=True,
    )
