"""The shared tones, and each unit's amplitudes, phases, mean and noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pis.core.summaries import wrap
from pis.core.types import Array, Rng, Table
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.groups.unit import Unit, UnitFit
from pis.models.sinusoids.tones import tone_members, tone_row, tone_table, weakness

_AMPLITUDE_KEYS = ("tone", "amplitude", "amplitude_sd", "phase", "phase_sd", "lead", "lead_sd", "group")
Row = dict[str, Any]


def _sd(draws: Array) -> float:
    """A point estimate has none."""
    return float(draws.std()) if len(draws) > 1 else np.nan


def _summary(name: str, draws: Array) -> Row:
    return {name: float(draws.mean()), f"{name}_sd": _sd(draws)}


def _angle_summary(name: str, angles: Array) -> Row:
    centre = float(np.angle(np.exp(1j * angles).sum()))
    return {name: centre, f"{name}_sd": _sd(wrap(angles - centre, 2 * np.pi))}


def _amplitude_rows(
    units: dict[str, Unit], fits: dict[str, UnitFit], frequencies: Array, tone: Array
) -> Iterator[Row]:
    """`lead` is the phase less the first unit's. It stays sharp where t = 0 is so far off that no phase is."""
    first = None
    for name, unit in units.items():
        amplitudes = unit.amplitudes(fits[name], frequencies)[tone]
        phases = np.angle(amplitudes)
        first = phases if first is None else first
        yield {
            "amplitude": float(np.median(np.abs(amplitudes))),
            "amplitude_sd": _sd(np.abs(amplitudes)),
            **_angle_summary("phase", phases),
            **_angle_summary("lead", phases - first),
            "group": name,
        }


def _mean_rows(name: str, unit: Unit, fit: UnitFit) -> Iterator[Row]:
    levels, slopes = unit.level_and_slope(fit)
    data = unit.series.data
    for k, column in enumerate(data.columns):
        row: Row = {"column": column}
        if unit.signal.offset:
            row |= _summary("mean", levels[:, k])
        if unit.series.settings.trend:
            row |= _summary("slope", slopes[:, k])
        noise_sd = float(np.median(fit.noise_sd))
        if data.errors is None:
            row["noise"] = noise_sd
        else:
            row["error_factor"] = noise_sd / np.sqrt(unit.signal.error_scale)
        row |= {f"ar{lag}": -tap for lag, tap in enumerate(unit.signal.taps[1:].tolist(), 1)}
        yield row | {"group": name}


def _by_unit(
    signal: JointSignal,
    units: dict[str, Unit],
    fits: dict[str, UnitFit],
    frequencies: Array,
    tones: list[Array],
) -> dict[str, Table]:
    amplitudes = []
    for number, tone in enumerate(tones, 1):
        # Phases go with the frequency that is reported, not with one that is a whole turn from it.
        turns = np.floor(frequencies[tone].mean()) if signal.circular else 0.0
        in_band = np.nan_to_num(frequencies) - turns
        amplitudes += [{"tone": number} | row for row in _amplitude_rows(units, fits, in_band, tone)]
    means = [row for name, unit in units.items() for row in _mean_rows(name, unit, fits[name])]
    return {
        "amplitudes": {key: [row[key] for row in amplitudes] for key in _AMPLITUDE_KEYS},
        "means": {key: [row[key] for row in means] for key in means[0]},
    }


def _typical_amplitudes(units: dict[str, Unit], fits: dict[str, UnitFit], frequencies: Array) -> Array:
    """The root mean square over the units."""
    filled = np.nan_to_num(frequencies)
    total = sum(np.abs(unit.amplitudes(fits[name], filled)) ** 2 for name, unit in units.items())
    return np.sqrt(total / len(units))


def posterior_tables(
    signal: JointSignal, units: dict[str, Unit], frequencies: Array, rng: Rng
) -> dict[str, Table]:
    """From draws (n, K) of equal weight."""
    fits = {name: unit.draw(frequencies, rng) for name, unit in units.items()}
    amplitudes = _typical_amplitudes(units, fits, frequencies)
    in_time = frequencies / signal.unit
    tones = sorted(
        tone_members(in_time, amplitudes, 1 / (signal.span * signal.unit)),
        key=lambda tone: weakness(tone_row(in_time, amplitudes, tone)),
    )
    table = tone_table([tone_row(in_time, amplitudes, tone) for tone in tones], signal.circular / signal.unit)
    return {"tones": table} | _by_unit(signal, units, fits, frequencies, tones)


def point_tables(signal: JointSignal, units: dict[str, Unit], frequencies: Array) -> dict[str, Table]:
    """By least squares, at one set of frequencies (1, K)."""
    count = frequencies.shape[1]
    fits = {
        name: unit.least_squares(frequencies, freedom)
        for (name, unit), freedom in zip(units.items(), signal.freedom(count), strict=True)
    }
    amplitudes = _typical_amplitudes(units, fits, frequencies)[0]
    order = np.argsort(-amplitudes, kind="stable")
    rows = [(frequencies[0, k] / signal.unit, np.nan, amplitudes[k], np.nan) for k in order]
    tones = [np.arange(count)[None] == k for k in order]
    return {"tones": tone_table(rows, 0.0)} | _by_unit(signal, units, fits, frequencies, tones)
