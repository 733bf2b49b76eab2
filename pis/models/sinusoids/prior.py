"""The prior of amplitudes and noise, and how a file sets its scale.

Each real coefficient is N(0, s / ridge), where s is the noise variance of one real observation: known, or inverse
gamma with shape 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array, Dataset, Rng
from pis.machine.vector_math import LOG_2PI
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE, Ridge
from pis.models.sinusoids.estimators import fit_quality, relax
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.signal import Signal

_LEVEL_RATIO = 10.0
_MOST_LEVELS = 6
_THESIS_AMPLITUDE_VAR = 5.0  # for amplitudes from 1 to 2
LEAST_RIDGE = 1e-12  # for each observation


@dataclass(frozen=True)
class Prior:
    count: int
    ridge: float  # where the strongest tones are
    noise: float  # s, or if it is unknown, the scale of its prior
    noise_known: bool
    amplitudes: Array | None = None  # complex, at t = 0, if they are known
    narrowing: Array | None = None  # a factor on the ridge for each cell of the signal's grid
    zones: Array | None = None  # or else for each zone, where these give each cell's

    def ridges(self, signal: Signal, columns: Array) -> Array:
        """For frequencies (K, n), the baseline's included."""
        ridges = np.full((len(columns), 1 if self.narrowing is None else columns.shape[1]), self.ridge)
        tones = len(columns) - len(signal.fixed)
        if self.narrowing is not None:
            cells = signal.cells(columns[:tones])
            ridges[:tones] *= self.narrowing.take(cells if self.zones is None else self.zones.take(cells))
        if len(signal.fixed) and signal.fixed[0]:  # a trend is a minute part of its slow sinusoid
            ridges[tones:] *= (np.pi * signal.fixed[0] * signal.span) ** 2
        return ridges

    def log_noise_integral(self, signal: Signal, squares: Array) -> Array:
        half = signal.observed / 2
        if self.noise_known:
            constant = half * (LOG_2PI + math.log(self.noise)) - signal.log_jacobian
            return squares * (-0.5 / self.noise) - constant
        return (
            signal.log_jacobian
            + math.lgamma(1 + half)
            + math.log(self.noise)
            - half * LOG_2PI
            - (1 + half) * np.log(self.noise + squares / 2)
        )

    def draw_noise(self, signal: Signal, frequencies: Array, ridge: Ridge, rng: Rng) -> Array:
        """s from its posterior, given each set of frequencies (n, K)."""
        variance = np.full(len(frequencies), self.noise)
        if not self.noise_known:
            variance += signal.explain(frequencies, ridge)[0] / 2
            variance /= rng.standard_gamma(1 + signal.observed / 2, len(frequencies))
        return variance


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
    while left > least and len(tones) < min(_MOST_LEVELS, signal.observed // 6):
        power = signal.periodogram_after(tones, LEAST_SQUARES_RIDGE)
        levels = np.maximum(levels, left * signal.within_a_bin(power > power.max() / _LEVEL_RATIO))
        tones = relax(signal, len(tones) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, tones, sweeps=2)
        left = float(signal.explain(tones[None], LEAST_SQUARES_RIDGE)[0][0])
    return signal.energy / np.maximum(levels, min(left, signal.energy))


def stated_noise(settings: SinusoidKeys, data: Dataset, signal: Signal) -> float | None:
    """A file's s, from model.noise_var."""
    if settings.noise_var is None:
        return None
    if data.errors is not None:  # it then scales the stated variances
        return settings.noise_var * signal.error_scale
    return settings.noise_var / len(settings.columns)


def widest_ridge(
    settings: SinusoidKeys, signal: Signal, noise: float, usual_var: float | None = None
) -> float:
    """Unless told otherwise, an amplitude's variance is twice the signal's power."""
    amplitude_var = settings.amplitude_var or usual_var or 2 * signal.energy / len(signal.times)
    return max(noise * len(settings.columns) / amplitude_var, LEAST_RIDGE * signal.observed)


def simulation_prior(settings: SinusoidKeys, signal: Signal, count: int) -> Prior:
    largest = float(np.max(settings.amplitudes))
    amplitude_var = _THESIS_AMPLITUDE_VAR * (largest / np.clip(largest, 1, 2)) ** 2
    is_known = settings.known_noise
    noise = settings.simulated_noise_var / len(settings.columns) if is_known else noise_floor(signal)
    amplitudes = settings.complex_amplitudes if settings.known_amplitudes else None
    return Prior(count, widest_ridge(settings, signal, noise, amplitude_var), noise, is_known, amplitudes)


def file_prior(settings: SinusoidKeys, data: Dataset, signal: Signal, count: int) -> Prior:
    stated = stated_noise(settings, data, signal)
    noise = stated or noise_floor(signal)
    amplitudes = settings.complex_amplitudes if settings.known_amplitudes else None
    levels = None
    if not (settings.amplitude_var or settings.known_amplitudes):
        levels = narrowing(signal, max(noise, LEAST_RIDGE * signal.energy))
    return Prior(count, widest_ridge(settings, signal, noise), noise, stated is not None, amplitudes, levels)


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
