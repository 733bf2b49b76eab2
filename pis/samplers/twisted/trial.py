"""Whether the twisted filter does better than an ordinary one, judged by a few runs of each.

*Pilots* are runs of the ordinary filter. *Trial runs* are twisted, and have far fewer particles. A twist knows one mode
of the path. If there are others, that shows as a last state that is too sure, or as too little evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.summaries import describe
from pis.core.types import Array, Estimate

PILOT_PARTICLES = 500
PILOT_RUNS = 4
# Before a twist is ruled out: four can be lucky, and learning is ten times as slow without it.
FURTHER_PILOT_RUNS = 12
TRIAL_PARTICLES = 32
TRIAL_RUNS = 8

_PILOT_COST = 8  # against a trial run, whose Newton steps cost as much as its particles
_QUIET_VARIANCE = 0.3  # of a log-evidence: small enough to learn with, whatever the pilots' is
_MOST_VARIANCE_CREDITED = 1.0  # beyond it, log-evidences are too far from normal to correct their mean
_HARMLESS_SHORTFALL = 0.1  # of the log-evidence
_STANDARD_ERRORS = 3  # by which the shortfall may exceed that by chance
_TOO_NARROW = 2.5  # times narrower than every pilot, which is more than chance explains
_UNSTEADY = 0.15  # sds by which pilots' means typically differ; independent draws would give 0.045
_LOST = 5.0  # a pilot whose log-evidence is so far below the trial runs' has not found the path
_NO_LEVELS = np.empty(0)


class Runs(NamedTuple):
    log_evidences: Array
    last_states: list[Array]
    last_weights: list[Array]


def are_unsteady(pilots: list[Estimate]) -> bool:
    """Whether they disagree about some variable, as when its start is vague, or no noise renews its particles."""
    between = np.var([pilot.mean for pilot in pilots], axis=0, ddof=1)
    within = np.mean([pilot.sd**2 for pilot in pilots], axis=0)
    ratios = between / np.where(between > 0, within, 1.0)
    return bool(ratios.mean(axis=0).max() > _UNSTEADY**2)


def beats_unsteady_pilots(runs: Runs, pilots: list[Estimate]) -> bool:
    evidences = np.array([pilot.log_evidence for pilot in pilots])
    if not pilots or evidences.max() < runs.log_evidences.mean() - _LOST:
        return True
    return not is_too_sure(runs, pilots, periods=None) and evidence_is_as_good(runs.log_evidences, evidences)


def is_too_sure(runs: Runs, pilots: list[Estimate], periods: Array | None) -> bool:
    """Whether the trial runs' last particles, taken together, spread far less in some variable than any pilot's."""
    particles = np.hstack(runs.last_states).T
    weights = np.hstack([weights / weights.sum() for weights in runs.last_weights])
    _, variance, _ = describe(particles, weights, _NO_LEVELS, periods)
    narrowest_pilot = np.min([pilot.sd[-1] for pilot in pilots], axis=0)
    return bool((_TOO_NARROW * np.sqrt(variance) < narrowest_pilot).any())


def evidence_is_as_good(twisted: Array, pilots: Array) -> bool:
    """Whether the twisted log-evidences are quiet enough for their cost, and no lower than the pilots'."""
    variance = twisted.var(ddof=1)
    pilot_variance = pilots.var(ddof=1)
    is_quiet = variance < max(_PILOT_COST * pilot_variance, _QUIET_VARIANCE)
    # The log of an unbiased estimate is too low by half its variance.
    shortfall = pilots.mean() - twisted.mean() - min(variance, _MOST_VARIANCE_CREDITED) / 2
    standard_error = math.sqrt(variance / len(twisted) + pilot_variance / len(pilots))
    return bool(is_quiet and shortfall <= _HARMLESS_SHORTFALL + _STANDARD_ERRORS * standard_error)
