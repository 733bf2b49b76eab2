"""Profile likelihoods, and intervals from them that allow for Monte Carlo error."""

import math
from collections.abc import Callable

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.search import Peak

_DROP = 1.353  # half of chi-square's 90% point
_MOST_POINTS = 8  # on each side


def profile(
    best: Peak, k: int, step: float, maximise: Callable[[Array], Peak], deepest: float = 4.0
) -> list[Peak]:
    """Outwards along coordinate k, each search starting on the line through the two before. In order of k."""
    peaks = [best]
    for length in (-step, step):
        last, heading = best, np.eye(len(best.u))[k]
        for _ in range(_MOST_POINTS):
            peak = maximise(last.u + length * heading)
            if not math.isfinite(peak.value):
                break
            peaks.append(peak)
            if peak.value < max(each.value for each in peaks) - deepest:
                break
            heading = ((peak.u - last.u) / length).clip(-2, 2) if peak.error else np.eye(len(best.u))[k]
            heading[k] = 1.0
            length, last = length * (1.4 if last.value - peak.value < 0.3 else 1.0), peak
    return sorted(peaks, key=lambda peak: peak.u[k])


def interval(peaks: list[Peak], k: int) -> Array:
    """Of 90%, in coordinate k; infinite on a side where the profile stays high.

    A point is ruled out only if it lies below the cut by more than its error and the top's explain.
    """
    places, values, errors = np.array([(peak.u[k], peak.value, peak.error) for peak in peaks]).T
    top = values.argmax()
    depths = np.sqrt(
        (values[top] - values - 1.645 * np.hypot(errors, errors[top])).clip(0)
    )  # nearly linear in the place
    inside, ends = np.flatnonzero(depths <= math.sqrt(_DROP)), np.array([-np.inf, np.inf])
    for side, (last, beyond) in enumerate([(inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)]):
        if 0 <= beyond < len(places):
            ends[side] = np.interp(math.sqrt(_DROP), depths[[last, beyond]], places[[last, beyond]])
    return ends
