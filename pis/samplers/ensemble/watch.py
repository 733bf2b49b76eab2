"""Tells from the readings alone where a filter is losing the track, by Page's (1954) cumulative sums.

Each variable adds up the log-odds for a lost track that the readings near it give, and never goes below zero.
"""

import math
from collections.abc import Sequence

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.packs import WIDTH
from pis.samplers.ensemble.neighbourhoods import Neighbourhoods, sum_nearby
from pis.samplers.ensemble.readings import Comparison

WATCHED_READINGS = 24  # about a variable: few enough that a loss is seen before it spreads

_MOST_A_ROW = 3.0  # nats, either way, so that no one wild row raises an alarm
_SLIPPING = 4.0  # from here on the ensemble is widened, at each row that adds to the sum
_LOST = 24.0  # eight rows on end of the strongest evidence, which widening did not cure
_MOST = 30.0  # so that a filter that finds the track again is soon cleared
_MOST_URGENCY = 2.5  # more would overshoot, and could throw members out of the model's range
_WILD = 25.0  # nats from one reading: ten sds, if it is Gaussian and cannot have failed
_BRIEF = 0.01  # of all steps and variables


@lean_kernel
def _add_row(doubts: Array, overlaps: Array, sums: Array, is_slipping: Array) -> int:
    """Returns how many variables are lost. Readings that share one error count as one."""
    lost = 0
    for i in range(len(sums)):
        evidence = min(max(doubts[i] / max(overlaps[i], 1.0), -_MOST_A_ROW), _MOST_A_ROW)
        sums[i] = min(max(sums[i] + evidence, 0.0), _MOST)
        is_slipping[i] = evidence > 0.0 and sums[i] > _SLIPPING
        lost += sums[i] > _LOST
    return lost


class Watch:
    """Without neighbourhoods, all readings bear on all variables."""

    def __init__(self, near: Neighbourhoods | None, size: int) -> None:
        self.near = near
        self.sums = np.zeros(size)
        self.is_slipping = np.zeros(size, bool)
        self.doubts = np.empty(size)
        self.overlaps = np.empty(size)
        self.pack = np.empty(WIDTH)
        self.wild: list[
            tuple[int, int]
        ] = []  # the steps that have a wild reading, each with its worst column

    def add(self, t: int, comparison: Comparison) -> float:
        """Returns the share of the variables that are lost."""
        worst = int(comparison.doubts.argmax())
        if comparison.doubts[worst] > _WILD:
            self.wild.append((t, worst))
        if self.near is None:
            self.doubts.fill(comparison.doubts.sum())
            self.overlaps.fill(comparison.overlaps.sum())
        else:
            sum_nearby(*self.near, comparison.doubts, self.pack, self.doubts)
            sum_nearby(*self.near, comparison.overlaps, self.pack, self.overlaps)
        return _add_row(self.doubts, self.overlaps, self.sums, self.is_slipping) / len(self.sums)

    def urgencies(self) -> Array:
        """For each slipping variable, from 1 upwards."""
        return np.minimum(self.sums[self.is_slipping] / _SLIPPING, _MOST_URGENCY)


def lost_track_warning(lost_shares: Array, way_out: str) -> Finding | None:
    """From the share of the variables that were lost at each step."""
    steps = np.flatnonzero(lost_shares) + 1
    if not len(steps):
        return None
    is_brief = lost_shares.mean() < _BRIEF and not lost_shares[-1]
    ending = "has not found it again" if lost_shares[-1] else f"had found it again after step {steps[-1]}"
    return Finding(
        "briefly_lost" if is_brief else "lost_track",
        About.SAMPLING,
        Gravity.CAUTION if is_brief else Gravity.GRAVE,
        message=f"The filter had lost the track by step {steps[0]}, and {ending}: at {len(steps)} step(s), for up "
        f"to {math.ceil(100 * lost_shares.max())}% of the variables, the readings stayed far from what it expected. "
        "Its estimates and spreads are wrong there.",
        way_out=way_out,
    )


def wild_reading_warning(wild: Sequence[tuple[int, int]], columns: Sequence[str]) -> Finding | None:
    """One such reading can throw the members far off, and they may be back before the sums can show it."""
    if not wild:
        return None
    step, column = wild[0]
    name = columns[column] if columns else f"column {column + 1}"
    others = f", as are readings at {len(wild) - 1} later step(s)" if len(wild) > 1 else ""
    return Finding(
        "wild_reading",
        About.STATES,
        Gravity.GRAVE,
        message=f"The reading of {name} at step {step} is far beyond all that the ensemble expected{others}. "
        "The estimates there and just after can be far off.",
        way_out="Check that cell (an empty one is skipped), or let the model's sensors fail.",
    )
