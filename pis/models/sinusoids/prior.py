"""The prior of amplitudes and noise, and how a file sets its scale.

Each real coefficient is N(0, s / ridge), where s is the noise variance of one real observation: known, or inverse
gamma with shape 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array
from pis.models.sinusoids.estimators import LEAST_SQUARES_RIDGE, fit_quality, relax
from pis.models.sinusoids.signal import Signal

_LEVEL_RATIO = 10.0
_MOST_LEVELS = 6


@dataclass(frozen=True)
class Prior:
    count: int
    ridge: float  # where the strongest tones are
    noise: float  # s, or if it is unknown, the scale of its prior
    noise_known: bool
    amplitudes: Array | None = None  # complex, at t = 0, if they are known
    narrowing: Array | None = None  # a factor on the ridge for each cell of the signal's grid

    def ridges(self, signal: Signal, columns: Array) -> Array:
        """For frequencies (K, n), the baseline's included."""
        found = np.full((len(columns), 1 if self.narrowing is None else columns.shape[1]), self.ridge)
        tones = len(columns) - len(signal.fixed)
        if self.narrowing is not None:
            found[:tones] *= self.narrowing.take(signal.cells(columns[:tones]))
        if len(signal.fixed) and signal.fixed[0]:  # a trend is a minute part of its slow sinusoid
            found[tones:] *= (np.pi * signal.fixed[0] * signal.span) ** 2
        return found


def noise_floor(signal: Signal) -> float:
    """From a rough fit that does not depend on the count, so that evidences for different counts compare."""
    count = min(6, max(1, signal.observed // 12))
    found = relax(signal, count, fit_quality(signal), LEAST_SQUARES_RIDGE, sweeps=2)
    return float(signal.explain(found[None], LEAST_SQUARES_RIDGE)[0][0]) / max(signal.observed - 3 * count, 1)


def narrowing(signal: Signal, noise: float) -> Array | None:
    """Lets each frequency's prior follow the power that stronger tones leave, so that they do not penalise a weak one.

    Tones are taken out one by one. Wherever what is left has a tenth of its highest peak, aliases included, the
    prior's variance is twice the power that is left. Elsewhere that power counts as ten times the noise's.
    """
    least, left, found = _LEVEL_RATIO * noise * signal.observed, signal.energy, np.empty(0)
    if left < _LEVEL_RATIO * least:
        return None
    levels, reach = np.full(len(signal.grid), least), int(1 / (signal.span * signal.grid[1]))
    while left > least and len(found) < min(_MOST_LEVELS, signal.observed // 6):
        power = signal.periodogram(signal.residual(found, LEAST_SQUARES_RIDGE))
        high = np.pad(power > power.max() / _LEVEL_RATIO, reach, "wrap" if signal.circular else "edge")
        levels = np.maximum(levels, left * (np.convolve(high, np.ones(2 * reach + 1), "valid") > 0))
        found = relax(signal, len(found) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, found, sweeps=2)
        left = float(signal.explain(found[None], LEAST_SQUARES_RIDGE)[0][0])
    return signal.energy / np.maximum(levels, min(left, signal.energy))


def evident_count(signal: Signal, most: int) -> int:
    """Tones added greedily while they pass Djuric's (1996) rule, with a lower penalty."""
    found, squares = np.empty(0), [signal.energy]
    while len(found) < most:
        more = relax(signal, len(found) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, found, sweeps=1)
        squares.append(float(signal.explain(more[None], LEAST_SQUARES_RIDGE)[0][0]))
        if signal.observed * math.log(squares[-2] / squares[-1]) < 3 * math.log(signal.observed):
            break
        found = more
    return len(found)
