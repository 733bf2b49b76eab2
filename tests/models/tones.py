"""Small signals for the tests of sinusoids."""

import numpy as np

from pis.models.sinusoids.signal import Signal


def wave(frequencies, amplitudes, times):
    return np.exp(2j * np.pi * np.outer(times, frequencies)) @ np.array(amplitudes, complex)


def columns_of(series, real):
    return np.column_stack([series.real] if real else [series.real, series.imag]).astype(float)


def signal_of(series, times=None, real=False, step=1.0, offset=False, **others):
    times = step * np.arange(1.0, len(series) + 1) if times is None else times
    return Signal(columns_of(series, real), times, step, offset, **others)


def noise_of(rows, real=False, **others):
    first, second = np.random.default_rng(0).standard_normal((2, rows))
    return signal_of(first + 1j * second, real=real, **others)
