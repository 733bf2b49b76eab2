"""What the sampling times allow: the band worth searching, and the aliases within it.

Each unit of a group has phases of its own, so only the gaps within a unit tell frequencies apart.
"""

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.data.times import sample_times, usual_gap
from pis.models.sinusoids.band import Band
from pis.models.sinusoids.likelihood import direct_periodogram
from pis.models.sinusoids.signal import Signal

_CYCLES_A_SAMPLE = 50
_MOST_WORK = 5e6  # cycles searched times samples
_MOST_SPAN = 2e6
_LEAST_EVEN_ROWS = 8  # fewer may be even by chance
_OFF_THE_LATTICE = 5e-3  # of a step, which turns a phase by a degree or two


def _fits_lattice(gaps: Array, unit: float) -> bool:
    steps = gaps / unit
    return bool(np.abs(steps - np.round(steps)).max(initial=0) < 1e-3)


def _are_even(gaps: Array, usual: float) -> bool:
    return _fits_lattice(gaps, usual) or bool(np.mean(np.abs(gaps / usual - 1) < 0.1) > 0.75)


def _cycles_searched(rows: int) -> float:
    return min(_CYCLES_A_SAMPLE * rows, _MOST_WORK / rows)


def _joint_step(units: list[Array]) -> float:
    gaps = np.concatenate([np.diff(times) for times in units])
    usual = float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if gaps.any() else 1.0
    if _are_even(gaps, usual):
        return usual
    longest = max(units, key=lambda times: (np.ptp(times), len(times)))
    cycles = max(_cycles_searched(len(longest)), _cycles_searched(sum(map(len, units))))
    finest = min(usual, np.ptp(longest) / (2 * cycles))
    candidates = gaps[gaps > 0].min() / np.arange(1, 11)
    return float(next((unit for unit in candidates if unit >= finest and _fits_lattice(gaps, unit)), finest))


def time_step(units: list[Array]) -> float:
    """Half its reciprocal is the highest real frequency that is searched.

    Even times, with gaps or a little jitter, cannot tell a frequency from its aliases above that. Other times can, and
    are searched up to 50 cycles over the record for each sample; less beyond 300 samples, for the cost. An even unit
    that is clearly faster than the rest is searched as far as it would be alone.
    """
    step = _joint_step(units)
    rates = [(usual_gap(times), np.diff(times)) for times in units if len(times) >= _LEAST_EVEN_ROWS]
    return min([step, *(usual for usual, gaps in rates if usual < 0.9 * step and _are_even(gaps, usual))])


def _slots(times: Array, unit: float) -> Array:
    return np.round((times - times[0]) / unit)


def _snapped(times: Array, unit: float) -> Array:
    return times[0] + unit * _slots(times, unit)


def on_lattice(units: list[Array], unit: float) -> tuple[list[Array], float]:
    """Times that are even but for rounding are made exactly so. The longest unit measures the step."""
    longest = max(units, key=np.ptp)
    slots = _slots(longest, unit)
    if not slots[-1] or not _fits_lattice(np.diff(longest), unit):
        return units, unit
    unit = float(np.ptp(longest) / slots[-1])

    def tidied(times: Array) -> Array:
        if times is longest:
            return times[0] + unit * slots
        even = _snapped(times, unit)
        return even if np.abs(even - times).max() < _OFF_THE_LATTICE * unit else times

    return [tidied(times) for times in units], unit


def common_times(units: list[Dataset], stated_step: float | None) -> tuple[list[Array], float]:
    """Each unit's times, and the step that they are counted in."""
    times = [sample_times(unit) for unit in units]
    if all((np.diff(of_unit) == 1).all() for of_unit in times):
        # The index counts the rows, so phases are those at row zero.
        first = min(of_unit[0] for of_unit in times)
        times = [of_unit[0] - first + np.arange(1.0, len(of_unit) + 1) for of_unit in times]
    times, step = on_lattice(times, stated_step or time_step(times))
    if max(map(np.ptp, times)) / step > _MOST_SPAN:
        raise PisError(
            f"The series spans more than {_MOST_SPAN:.0f} time steps. Split it, or raise model.time_step."
        )
    return times, step


def rhythm(band: Band, units: list[Signal]) -> float | None:
    """The lowest frequency at which the sampling nearly repeats, in cycles a time unit. Aliases lie that far apart."""
    grid = band.grid if band.on_lattice else np.arange(2 * len(band.grid)) * band.grid[1]
    rows = sum(len(unit.times) for unit in units)
    if band.regular or len(grid) * rows > 2e9:
        return None
    window = np.zeros(len(grid))
    for unit in units:
        ones = np.ones(len(unit.times))
        power = direct_periodogram(unit.times, ones, 0 * ones, grid) / (len(ones) * rows)
        window += np.where(grid < 2 / unit.span, 0, power)
    window[band.on_lattice & (grid > 0.5)] = 0
    by_chance = (len(units) + 11 * np.sqrt(len(units))) / rows  # eleven sds above the mean
    if window.max() < max(0.4, by_chance):
        return None
    first = int(np.argmax(window > 0.8 * window.max()))
    return float(grid[first + np.argmax(window[first : first + 16])]) / band.unit
