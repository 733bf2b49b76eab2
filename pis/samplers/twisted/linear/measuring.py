"""How far the filtered states of filtering.py are from the truth, at a few rows.

A twisted filter on the rows up to t ends with weighted draws of exactly that row's filtered state. It costs a pass
over those rows, so it can judge a few of them, but not give them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import describe
from pis.core.types import Array, Estimate
from pis.samplers.twisted.linear.signals import observed_rows

PARTICLES = 512
_RUNS = 8
_STANDARD_ERRORS = 3  # by which a gap may exceed its limit by chance
_TOLERANCES = 3  # the limit of the worst gap, since the run's tolerance is for a typical error
_LOOSEST_JUDGE = 0.2  # a standard error, in sds, beyond which the twisted filter shows nothing
_ROWS_TO_SETTLE = 2  # for each variable: until then a vague start leaves tails that no filter here follows
_NO_LEVELS = np.empty(0)


class Gap(NamedTuple):
    """Of a mean or an sd, in sds."""

    size: float
    standard_error: float
    row: int
    variable: str

    @property
    def at_least(self) -> float:
        return self.size - _STANDARD_ERRORS * self.standard_error


def rows_to_judge(y: Array, misfits: Array, variables: int) -> list[int]:
    """The first once the start has settled, the middle, the last, and the one after the site that fitted worst."""
    observed = observed_rows(y)
    rows = observed[min(_ROWS_TO_SETTLE * variables, len(observed) - 1) :]
    after_worst = min(int(np.argmax(misfits[rows])) + 1, len(rows) - 1)
    return np.unique(rows[[0, len(rows) // 2, -1, after_worst]]).tolist()


def gaps_at(
    row: int, filtered: Estimate, names: list[str], run: Callable[[], tuple[Array, Array]]
) -> list[Gap]:
    """`run` gives the last states (d, n) and weights of a new twisted filter on the rows up to that one."""
    sd = filtered.sd[row]
    by_run = []
    for _ in range(_RUNS):
        state, weights = run()
        mean, variance, _ = describe(
            (state.T - filtered.mean[row]) / np.where(sd > 0, sd, 1), weights, _NO_LEVELS
        )
        by_run.append([mean, variance + mean**2])
    mean, square = np.mean(by_run, axis=0)
    mean_error, square_error = np.std(by_run, axis=0, ddof=1) / np.sqrt(_RUNS)
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    gaps = []
    for k in np.flatnonzero(sd > 0):
        gaps.append(Gap(abs(mean[k]), mean_error[k], row, names[k]))
        gaps.append(Gap(abs(spread[k] - 1), square_error[k] / (1 + spread[k]), row, names[k]))
    return gaps


class Measurement(NamedTuple):
    error: float  # the root mean square of the gaps, with the judge's own noise
    warning: Finding | None
    rival: Finding | None = None  # another mode of the whole path, which rivals.py looks for at the same time


def measurement_of(gaps: list[Gap], tolerance: float) -> Measurement:
    if not gaps:
        return Measurement(0.0, None)
    error = float(np.sqrt(np.mean([gap.size**2 for gap in gaps])))
    worst = max(gaps, key=lambda gap: gap.at_least)
    if worst.at_least > _TOLERANCES * tolerance:
        fault = f"at step {worst.row + 1}, {worst.variable} is off by {worst.size:.2g} sd"
        return Measurement(error, _doubt(fault, Gravity.GRAVE))
    loosest = max(gaps, key=lambda gap: gap.standard_error)
    if not loosest.standard_error < _LOOSEST_JUDGE:
        return Measurement(error, unmeasured(loosest.row).warning)
    return Measurement(error, None)


def unmeasured(row: int) -> Measurement:
    return Measurement(np.nan, _doubt(f"at step {row + 1} its error could not be measured", Gravity.CAUTION))


def _doubt(fault: str, gravity: Gravity) -> Finding:
    return Finding(
        "rough_sites",
        About.STATES,
        gravity,
        message="The filtered states and predictions take earlier rows in through a Gaussian approximation, and "
        f"{fault}. The likelihood and the smoothed states do not rest on that.",
        way_out="Use smoother=twisted, or sampler=bootstrap with a narrow start and many particles.",
        once=True,
    )
