"""The start and the priors that suit a file, whatever its units."""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.model import SuitedPrior
from pis.core.types import Array

_DIFFUSE_FACTOR = 1e6  # times the data's variance: wide enough to say nothing, yet safe from rounding
_LOG_MARGIN = 2.0  # added to the range of the counts' logs. A run of zeros bounds its signal on one side only
_HALF_COUNT = 0.5  # stands in for a zero under a log

# The sds of half-normal priors on each noise's sd. A count's signal is a log, and so has no units.
_LOG_SDS = {"level_var": 0.5, "slope_var": 0.05, "season_var": 0.1, "noise_var": 1.0, "ar_var": 1.0}
_CHANGES = 2.0  # for other data, in sds of a change between rows, which no noise can exceed
_START = 0.2  # of a prior's sd, or of a usual change


class Start(NamedTuple):
    mean: float  # of the level
    variance: float  # of each state


def start_for_measurements(observed: Array) -> Start:
    return Start(observed[0], _DIFFUSE_FACTOR * (observed.var() or 1.0))


def start_for_counts(observed: Array) -> Start:
    mean = (observed.sum() + _HALF_COUNT) / len(observed)
    return Start(math.log(mean), (_LOG_MARGIN + np.ptp(np.log(observed + _HALF_COUNT))) ** 2)


def _half_normal_root(sd: float, starting_sd: float) -> SuitedPrior:
    """On a variance whose root is half-normal. Its numbers are short, since they are shown."""
    return SuitedPrior(["gamma", 0.5, float(f"{0.5 / sd**2:.1e}")], starting_sd**2)


def prior_for_counts(key: str) -> SuitedPrior:
    return _half_normal_root(_LOG_SDS[key], _START * _LOG_SDS[key])


def prior_for_measurements(key: str, observed: Array) -> SuitedPrior | None:
    """None if they never change. The start is by the median change, which outliers leave alone."""
    changes = np.abs(np.diff(observed))
    if not changes.any():
        return None
    usual_change = float(np.median(changes[changes > 0]))
    return _half_normal_root(_CHANGES * math.sqrt(np.mean(changes**2)), _LOG_SDS[key] * usual_change / 2)
