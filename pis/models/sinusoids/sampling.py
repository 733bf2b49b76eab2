"""What the sampling times allow: the band worth searching, and the aliases within it."""

import numpy as np

from pis.core.types import Array
from pis.data.times import usual_gap
from pis.models.sinusoids.likelihood import direct_periodogram
from pis.models.sinusoids.signal import Signal

_CYCLES_A_SAMPLE = 50
_MOST_WORK = 5e6  # cycles searched times samples


def _fits_lattice(times: Array, unit: float) -> bool:
    steps = np.diff(times) / unit
    return bool(np.abs(steps - np.round(steps)).max(initial=0) < 1e-3)


def time_step(times: Array) -> float:
    """Half its reciprocal is the highest real frequency that is searched.

    Even times, with gaps or a little jitter, cannot tell a frequency from its aliases above that. Other times can, and
    are searched up to 50 cycles over the record for each sample; less beyond 300 samples, for the cost.
    """
    usual = usual_gap(times)
    gaps = np.diff(times)
    if _fits_lattice(times, usual) or np.mean(np.abs(gaps / usual - 1) < 0.1) > 0.75:
        return usual
    finest = min(usual, np.ptp(times) / (2 * min(_CYCLES_A_SAMPLE * len(times), _MOST_WORK / len(times))))
    candidates = gaps[gaps > 0].min() / np.arange(1, 11)
    return float(next((unit for unit in candidates if unit >= finest and _fits_lattice(times, unit)), finest))


def on_lattice(times: Array, unit: float) -> tuple[Array, float]:
    """Times that are even but for rounding are made exactly so."""
    slots = np.round((times - times[0]) / unit)
    if not slots[-1] or not _fits_lattice(times, unit):
        return times, unit
    unit = float(np.ptp(times) / slots[-1])
    return times[0] + unit * slots, unit


def rhythm(signal: Signal) -> float | None:
    """The lowest frequency at which the sampling nearly repeats, in cycles a time unit. Aliases lie that far apart."""
    grid = np.arange(2 * len(signal.grid)) * signal.grid[1] if not signal.on_lattice else signal.grid
    ones = np.ones(len(signal.times))
    if signal.regular or len(grid) * len(ones) > 2e9:
        return None
    window = direct_periodogram(signal.times, ones, 0 * ones, grid) / len(ones) ** 2
    window[(grid < 2 / signal.span) | (signal.on_lattice & (grid > 0.5))] = 0
    if window.max() < max(0.4, 12 / len(ones)):
        return None
    first = int(np.argmax(window > 0.8 * window.max()))
    return float(grid[first + np.argmax(window[first : first + 16])]) / signal.unit
