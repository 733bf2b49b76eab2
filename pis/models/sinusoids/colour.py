"""Autoregressive noise. Its filter makes the noise white, and leaves each tone a tone with a known gain.

The coefficients are estimated once and then held fixed, so their own uncertainty is left out.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pis.core.errors import PisError
from pis.core.types import Array
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE
from pis.models.sinusoids.estimators import fit_quality, relax
from pis.models.sinusoids.signal import Signal

_MOST_TONES = 6
_VALUES_A_TONE = 12  # four for each of its parameters
_ALTERNATIONS = 2  # between finding the tones and fitting the filter
_PENALTY = 5  # Djuric's, in logs of the size: three for a frequency, and one each for amplitude and phase


def filtered(values: Array, slots: Array, taps: Array) -> Array:
    """Along the first axis; NaN for a row that lacks one of those before it."""
    even = np.full((slots[-1] + len(taps), *values.shape[1:]), np.nan)
    even[slots + len(taps) - 1] = values
    return (sliding_window_view(even, len(taps), axis=0) @ taps[::-1])[slots]


def gain(taps: Array, frequencies: Array) -> Array:
    return np.polyval(taps[::-1], np.exp(-2j * np.pi * frequencies))


def _fit(signal: Signal, tones: Array, order: int) -> tuple[Array, float, int]:
    """The taps that whiten what these tones leave, the variance after them, and the number of values."""
    residual = signal.residual(tones, LEAST_SQUARES_RIDGE)
    parts = np.where(signal.present, [residual.real, residual.imag], np.nan).T
    lagged = np.column_stack([filtered(parts, signal.slots, shift).ravel() for shift in np.eye(order + 1)])
    lagged = lagged[~np.isnan(lagged).any(axis=1)]
    if len(lagged) < 5 * order + 5:
        raise PisError(f"The series has too few consecutive samples for model.ar_order={order}.")
    taps = np.append(1.0, -np.linalg.lstsq(lagged[:, 1:], lagged[:, 0], rcond=None)[0])
    return taps, float(np.mean((lagged @ taps) ** 2)) + 1e-300, len(lagged)


def whitening_taps(signal_of: Callable[[Array], Signal], order: int) -> Array:
    """Fitted beside the number of tones that Djuric's (1996) rule picks: too few or too many would pass for colour."""
    raw = signal_of(np.ones(1))
    if not raw.on_lattice:
        raise PisError("model.ar_order needs evenly spaced samples (gaps are fine).")
    best_taps, least_cost = np.ones(1), math.inf
    for count in range(min(_MOST_TONES, raw.observed // _VALUES_A_TONE) + 1):
        starts = [raw, signal_of(best_taps)] if count else [raw]
        for signal in starts:
            for _ in range(_ALTERNATIONS):
                tones = relax(signal, count, fit_quality(signal), LEAST_SQUARES_RIDGE, sweeps=1)
                taps, variance, size = _fit(raw, tones, order)
                signal = signal_of(taps)
            cost = size * math.log(variance) + _PENALTY * count * math.log(size)
            if cost < least_cost:
                best_taps, least_cost = taps, cost
    return best_taps
