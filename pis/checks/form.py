"""Signs that a series wants another form than additive Gaussian noise: it is counts, or its spread grows with it."""

import math

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array

KINDS = ("counts", "growing_spread")

_LEAST_ROWS = 20
# Times the usual predictive sd: such a row is still predicted from the start, or across a long gap.
_VAGUE = 5
_SMALL_COUNT = 20  # a Poisson law with a larger mean is all but Gaussian
_MANY_ZEROS = 0.05
# The noise's variance over the mean, which is 1 for a Poisson law. Rounded measurements mostly have far less.
_LEAST_DISPERSION = 0.6
_OVERDISPERSION = 1.6
_LEAST_Z = 3.0  # of the rank correlation between the errors' size and the level: one in 700 by chance
_LEAST_GAIN = 0.01  # nats an observation, from a spread in proportion to the level


def _ranks(values: Array) -> Array:
    """Ties share their mean rank."""
    ordered = np.sort(values)
    return np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")


def _spread_grows(errors: Array, level: Array) -> bool:
    """Ranks rule chance out and a Laplace likelihood measures the gain, so that no outlier decides either."""
    size = np.abs(errors[level > 0])
    level = level[level > 0]
    if len(level) < _LEAST_ROWS or not np.ptp(level) or not np.ptp(size):
        return False
    z = np.corrcoef(_ranks(size), _ranks(level))[0, 1] * math.sqrt(len(level) - 1)
    gain = np.log(size.mean() / (size / level).mean()) - np.log(level).mean()
    return bool(z > _LEAST_Z and gain > _LEAST_GAIN)


def _count_family(y: Array, errors: Array) -> str | None:
    if (y < 0).any() or (y % 1).any() or not y.any():
        return None
    # Both overstate the noise: differences hold the seasons, and errors hold the model's faults.
    variance = min(np.mean(np.diff(y) ** 2) / 2, np.mean(errors**2))
    dispersion = variance / y.mean()
    is_near_zero = y.mean() <= _SMALL_COUNT or np.mean(y == 0) >= _MANY_ZEROS
    if not is_near_zero or dispersion < _LEAST_DISPERSION:
        return None
    return "negative_binomial" if dispersion > _OVERDISPERSION else "poisson"


def form_warning(name: str, y: Array, mean: Array, sd: Array, has_families: bool) -> Finding | None:
    """For one column in the file's own units, with each row's prediction from those before."""
    is_known = ~np.isnan(y + mean + sd)
    if is_known.sum() < _LEAST_ROWS:
        return None
    is_settled = is_known & (sd <= _VAGUE * np.median(sd[is_known]))
    errors = (y - mean)[is_settled]
    if has_families and (family := _count_family(y[is_known], errors)):
        return Finding(
            "counts",
            About.MODEL,
            Gravity.CAUTION,
            message=f"{name} looks like small counts, but this model can predict fractions and negative values.",
            way_out=f"If {name} holds counts, add model.family={family}.",
            once=True,
        )
    if (y[is_known] > 0).all() and _spread_grows(errors, mean[is_settled]):
        return Finding(
            "growing_spread",
            About.MODEL,
            Gravity.CAUTION,
            message=f"The spread of {name} grows with its level, but this model's stays the same.",
            way_out="Add data.transform=[log], under which noise and seasons multiply the level.",
            once=True,
        )
    return None
