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
        ridges = np.full((len(columns), 1 if self.narrowing is None else columns.shape[1]), self.ridge)
        tones = len(columns) - len(signal.fixed)
        if self.narrowing is not None:
            ridges[:tones] *= self.narrowing.take(signal.cells(columns[:tones]))
        if len(signal.fixed) and signal.fixed[0]:  # a trend is a minute part of its slow sinusoid
            ridges[tones:] *= (np.pi * signal.fixed[0] * signal.span) ** 2
        return ridges


def noise_floor(signal: Signal) -> float:
    """From a rough fit that does not depend on the count, so that evidences for different counts compare."""
    count = min(6, max(1, signal.observed // 12))
    tones = relax(signal, count, fit_quality(signal), LEAST_SQUARES_RIDGE, sweeps=2)
    return float(signal.explain(tones[None], LEAST_SQUARES_RIDGE)[0][0]) / max(signal.observed - 3 * count, 1)


def narrowing(signal: Signal, noise: float) -> Array | None:
    """Lets each frequency's prior follow the power that stronger tones leave, so that they do not penalise a weak one.

    Tones are taken out one by one. Wherever what is left has a tenth of its highest peak, aliases included, the
    prior's variance is twice the power that is left. Elsewhere that power counts as ten times the noise's.
    """
    least = _LEVEL_RATIO * noise * signal.observed
    left = signal.energy
    tones = np.empty(0)
    if left < _LEVEL_RATIO * least:
        return None
    levels = np.full(len(signal.grid), least)
    reach = int(1 / (signal.span * signal.grid[1]))  # cells in a Fourier bin
    while left > least and len(tones) < min(_MOST_LEVELS, signal.observed // 6):
        power = signal.periodogram(signal.residual(tones, LEAST_SQUARES_RIDGE))
        high = np.pad(power > power.max() / _LEVEL_RATIO, reach, "wrap" if signal.circular else "edge")
        levels = np.maximum(levels, left * (np.convolve(high, np.ones(2 * reach + 1), "valid") > 0))
        tones = relax(signal, len(tones) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, tones, sweeps=2)
        left = float(signal.explain(tones[None], LEAST_SQUARES_RIDGE)[0][0])
    return signal.energy / np.maximum(levels, min(left, signal.energy))


def evident_count(signal: Signal, most: int) -> int:
    """Tones added greedily while they pass Djuric's (1996) rule, with a lower penalty."""
    tones = np.empty(0)
    squares = [signal.energy]
    while len(tones) < most:
        more = relax(signal, len(tones) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, tones, sweeps=1)
        squares.append(float(signal.explain(more[None], LEAST_SQUARES_RIDGE)[0][0]))
        if signal.observed * math.log(squares[-2] / squares[-1]) < 3 * math.log(signal.observed):
            break
        tones = more
    return len(tones)
