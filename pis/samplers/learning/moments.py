"""The parameters' means and sds from weighted draws, and what must be said of them where a few draws rule."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import describe_once
from pis.core.types import Array

_BULK = (0.001, 0.999)
_CORE = (0.005, 0.995)
_MOST_WIDENING = 1.5  # of the bulk's sd by the draws outside it; a Gaussian's is 1.01
_MOST_CORE_WIDENING = 3.0  # of the core's sd likewise; even a Cauchy law's bulk has only 2.3
_MOST_ERROR = 0.15  # of an sd, relative to it: about ten draws then carry the variance


class Moments(NamedTuple):
    mean: Array
    sd: Array
    notes: list[str]
    warning: Finding | None


class _Figures(NamedTuple):
    mean: float
    sd: float
    error: float  # the sd's Monte Carlo error, relative to it


def _figures(row: Array, weights: Array) -> _Figures:
    mean, variance, _ = describe_once(row[:, None], weights, np.empty(0))
    sd = math.sqrt(variance[0])
    if not 0 < sd < math.inf:
        return _Figures(mean[0], sd, 0.0)
    influences = weights / weights.sum() * (((row - mean[0]) / sd) ** 2 - 1)
    return _Figures(mean[0], sd, float(np.linalg.norm(influences)) / 2)


def _figures_between(levels: tuple[float, float], row: Array, weights: Array) -> _Figures:
    low, high = np.quantile(row, levels, weights=weights, method="inverted_cdf")
    inside = (low <= row) & (row <= high)
    return _figures(row[inside], weights[inside])


def steady_moments(names: list[str], values: Array, weights: Array) -> Moments:
    """Of each row. Where the far tails would rule them, as when none exist, those of the rest."""
    mean = np.empty(len(names))
    sd = np.empty(len(names))
    heavy = []
    ruled = []
    rough = {}
    for k, (name, row) in enumerate(zip(names, values, strict=True)):
        whole = _figures(row, weights)
        bulk = _figures_between(_BULK, row, weights)
        is_heavy = np.ptp(row) > 0 and not whole.sd <= _MOST_WIDENING * bulk.sd  # an overflow counts too
        given = bulk if is_heavy else whole
        mean[k] = given.mean
        sd[k] = given.sd
        is_rough = given.error > _MOST_ERROR
        if is_heavy:
            heavy.append(name)
        if (is_heavy or is_rough) and not given.sd < _MOST_CORE_WIDENING * _figures_between(
            _CORE, row, weights
        ).sd:
            ruled.append(name)
        elif is_rough:
            rough[name] = given.error
    return Moments(mean, sd, _notes(heavy, rough), _warning(ruled))


def _notes(heavy: list[str], rough: dict[str, float]) -> list[str]:
    notes = []
    if heavy:
        notes.append(
            f"The posterior of {', '.join(heavy)} has so heavy a tail that a few draws would rule its mean and sd. "
            "Those given are of the central 99.8%; the quantiles are of all. A narrower prior avoids this."
        )
    if rough:
        errors = ", ".join(f"{error:.0%} for {name}" for name, error in rough.items())
        notes.append(
            f"An sd that rests on a few draws has a large Monte Carlo error: at least {errors}. "
            "Raise sampler.draws to lessen it."
        )
    return notes


def _warning(ruled: list[str]) -> Finding | None:
    if not ruled:
        return None
    return Finding(
        "ruled_moments",
        About.PARAMETERS,
        Gravity.GRAVE,
        message=f"The mean and sd of {', '.join(ruled)} may be wrong many times over: a few draws far out in the "
        "tail rule them.",
        way_out="Report the quantiles, which those draws do not rule, or use a prior that spans fewer orders of "
        "magnitude, such as [gamma,1,1] for [gamma,0.001,0.001].",
    )
