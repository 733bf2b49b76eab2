"""Whether floating-point numbers are fine enough for a parameter's posterior, or for its standard error."""

from typing import Any

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Table
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood

_LEAST_STEPS = 50  # in an sd; the rounding of a mean alone comes to several
_SDS_A_BAND = 3.29  # from a normal law's 5% to its 95%; to `mle` rounding looks like steps, which give no sd
_FALL_AT_AN_SD = 0.5  # of a normal law's log-density
RESOLUTION_WAY_OUT = "Take a round value near the answer off the data, and learn the difference from it."


def _is_sharp(likelihood: Likelihood, u: Array, steps: Array) -> Array:
    """For each parameter, whether the likelihood falls by an sd's worth each way within the least steps."""
    slopes = np.abs(likelihood.family.slopes(u))
    moves = np.diag(_LEAST_STEPS / (slopes / steps[:, None]).max(axis=0))
    heights = likelihood.at(u[:, None] + np.column_stack([np.zeros(len(u)), moves, -moves]))
    falls = (heights[0] - heights[1:]).reshape(2, -1)
    is_steep = (np.isfinite(falls) & (falls > _FALL_AT_AN_SD)).all(axis=0)
    return np.asarray((slopes[:, is_steep] > 0).any(axis=1))


def resolution_warning(
    family: Family[Any], u: Array, table: Table, likelihood: Likelihood | None = None
) -> Finding | None:
    """u is a typical point. A value moves in steps of its own last digit, or of its free coordinates'.

    To a search, a peak within a few steps can look flat. An exact likelihood is asked about those that have no spread.
    """
    values = family.values(u)
    steps = np.spacing(np.abs(values)) + np.abs(family.slopes(u)) @ np.spacing(np.abs(u))
    sds = np.where(np.isnan(table["sd"]), (table["q95"] - table["q05"]) / _SDS_A_BAND, table["sd"])
    is_unresolved = sds < _LEAST_STEPS * steps
    if likelihood and not likelihood.is_noisy and np.isnan(sds).any():
        is_unresolved |= np.isnan(sds) & _is_sharp(likelihood, u, steps)
    if not is_unresolved.any():
        return None
    first = is_unresolved.argmax()
    names = ", ".join(np.array(family.names)[is_unresolved])
    return Finding(
        "unresolved",
        About.PARAMETERS,
        Gravity.GRAVE,
        message=f"The data fix {names} more finely than the arithmetic can follow, so rounding may rule the answer: "
        f"near {values[first]:.6g}, {family.names[first]} moves in steps of {steps[first]:.1g}.",
        way_out=RESOLUTION_WAY_OUT,
    )
