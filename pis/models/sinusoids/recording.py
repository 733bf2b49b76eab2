"""The model with one series: its times, its noise, and priors on its scale."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pis.contract.model import WithData
from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.data.times import sample_times, usual_gap
from pis.models.sinusoids.colour import filtered, whitening_taps
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.prior import Prior, narrowing, noise_floor
from pis.models.sinusoids.sampling import on_lattice, rhythm, time_step
from pis.models.sinusoids.signal import Signal, baseline

_THESIS_AMPLITUDE_VAR = 5.0  # for amplitudes from 1 to 2
_MOST_SPAN = 2e6
_ROUNDING = 1e-13  # of the values; what varies less about its baseline is constant
_MOST_SPECTRUM_ROWS = 4096
_LEAST_RIDGE = 1e-12  # for each observation


class Recording(WithData):
    settings: SinusoidKeys

    def __init__(self, settings: SinusoidKeys, data: Dataset) -> None:
        super().__init__(settings, data)
        self.simulated = "noise" in data.extra
        times = sample_times(data)
        if (np.diff(times) == 1).all():  # an index that counts the rows, so phases are those at row zero
            times = np.arange(1.0, len(times) + 1)
        self.times, self.unit = on_lattice(times, settings.time_step or time_step(times))
        if np.ptp(times) / self.unit > _MOST_SPAN:
            raise PisError(
                f"The series spans more than {_MOST_SPAN:.0f} time steps. Split it, or raise model.time_step."
            )
        if settings.ar_order and data.errors is not None:
            raise PisError("model.ar_order and data.errors cannot be combined. Leave one out.")
        self.signal = self._checked(self._signal_through(np.ones(1)))
        if settings.ar_order:
            self.signal = self._checked(
                self._signal_through(whitening_taps(self._signal_through, settings.ar_order))
            )
        self.count = self.slots()
        self.prior = self._prior()

    def slots(self) -> int:
        return self.settings.fitted

    def _whitened(self, values: Array, taps: Array) -> Array:
        if len(taps) == 1:
            return values
        slots = np.round((self.times - self.times[0]) / self.unit).astype(int)
        return filtered(values, slots, taps)

    def _signal_through(self, taps: Array) -> Signal:
        settings = self.settings
        usual = settings.real and not self.simulated and not settings.known_amplitudes
        offset = usual if settings.offset is None else settings.offset
        signal = Signal(
            self._whitened(self.data.values, taps),
            self.times,
            self.unit,
            offset,
            self.data.errors,
            settings.trend,
        )
        signal.taps = taps
        return signal

    def _checked(self, signal: Signal) -> Signal:
        varies = signal.energy > _ROUNDING**2 * np.nansum(self.data.values**2)
        if signal.observed <= 2 * (max(self.settings.fitted, 1) + len(signal.fixed)) or not varies:
            raise PisError(
                f"The series is constant, or too short for "
                f"model.count={self.settings.fitted or 'auto'}. Use more samples or fewer sinusoids."
            )
        return signal

    def _prior(self) -> Prior:
        settings = self.settings
        signal = self.signal
        parts = len(settings.columns)  # real numbers in a sample
        if self.simulated:
            largest = float(np.max(settings.amplitudes))
            amplitude_var = _THESIS_AMPLITUDE_VAR * (largest / np.clip(largest, 1, 2)) ** 2
            noise_var = settings.simulated_noise_var if settings.known_noise else None
        else:
            amplitude_var = 2 * signal.energy / len(signal.times)
            noise_var = settings.noise_var
            if noise_var and self.data.errors is not None:  # it then scales the stated variances
                noise_var *= parts * signal.error_scale
        noise = noise_var / parts if noise_var else noise_floor(signal)
        ridge = max(noise * parts / (settings.amplitude_var or amplitude_var), _LEAST_RIDGE * signal.observed)
        known = settings.complex_amplitudes if settings.known_amplitudes else None
        varying = not (self.simulated or settings.amplitude_var or settings.known_amplitudes)
        levels = narrowing(signal, max(noise, _LEAST_RIDGE * signal.energy)) if varying else None
        return Prior(self.count, ridge, noise, noise_var is not None, known, levels)

    @cached_property
    def _scales(self) -> Array:
        errors = self.data.errors
        return (
            np.ones(self.data.values.shape) if errors is None else errors / np.sqrt(self.signal.error_scale)
        )

    def _explained(self, draw: Array, times: Array) -> tuple[Array, Array, Array, float]:
        """At `times`, which begin with the data's: a draw's tones, and the whitened baseline. Then the innovations
        and their sd."""
        y = self.data.values
        rows = len(self.times)
        frequencies, amplitudes, phases = np.nan_to_num(draw[len(draw) % 3 :]).reshape(3, -1)
        waves = np.exp(1j * (2 * np.pi * np.outer(times, frequencies) + phases)) @ amplitudes
        tones = np.column_stack([waves.real, waves.imag])[:, : y.shape[1]]
        left = self._whitened(y - tones[:rows], self.signal.taps)
        level = np.zeros_like(tones)
        if self.signal.offset:
            for k in range(y.shape[1]):
                level[:, k] = baseline(
                    self.times, left[:, k], self._scales[:, k] ** -2, self.settings.trend, times
                )
        left = left - level[:rows]
        variance = self.prior.noise if self.prior.noise_known else np.nanmean((left / self._scales) ** 2)
        return tones, level, left, np.sqrt(variance)

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array:
        """A row that lacks those before it, under autoregressive noise, is predicted from the series' mean and sd alone."""
        y = data.values
        drawn = rng.standard_normal((len(x), *y.shape))
        for row, draw in zip(drawn, x, strict=True):
            tones, level, left, sd = self._explained(draw, self.times)
            if self.settings.ar_order:
                blind = np.nanmean(y, axis=0) + np.nanstd(y) * row
                row[:] = np.where(np.isnan(left), blind, y - left + sd * row)
            else:
                row[:] = tones + level + sd * self._scales * row
        return drawn

    def continued(self, x: Array, steps: int, rng: Rng) -> Array:
        y = self.data.values
        taps = self.signal.taps
        order = len(taps) - 1
        rows = len(self.times)
        times = np.append(self.times, self.times[-1] + usual_gap(self.times) * np.arange(1, steps + 1))
        if order and (
            np.isnan(y[-order:]).any() or np.ptp(times[rows - order : rows + 1]) > 1.001 * order * self.unit
        ):
            raise PisError(
                f"A forecast with model.ar_order={order} needs the last {order} sample(s), without gaps."
            )
        tones, level, _, sds = map(np.array, zip(*(self._explained(draw, times) for draw in x), strict=True))
        rest = np.zeros_like(tones)
        rest[:, :rows] = y - tones[:, :rows]
        for t in range(rows, rows + steps):
            fresh = sds[:, None] * np.median(self._scales, axis=0) * rng.standard_normal(rest[:, t].shape)
            rest[:, t] = level[:, t] + fresh - taps[:0:-1] @ rest[:, t - order : t]
        return (tones + rest)[:, rows:]

    @cached_property
    def _rhythm(self) -> float | None:
        return rhythm(self.signal)

    def _notes(self, tones: Table | None) -> Iterator[str]:
        plain_unit = "sample" if self.data.times is None else "unit of time"
        unit = f"cycles a {self.data.time_unit.removesuffix('s') or plain_unit}"
        searched = f"Frequencies from 0 to {self.signal.band / self.unit:.4g} {unit} were searched."
        yield searched if self.signal.regular else f"{searched} model.time_step sets that band."
        if self.settings.ar_order:
            yield f"The noise's autoregressive coefficients are {', '.join(f'{-tap:.3g}' for tap in self.signal.taps[1:])}."
        if tones and len(tones["frequency"]) and self._rhythm:
            aliases = np.sort(np.abs(tones["frequency"][0] + self._rhythm * np.array([-2, -1, 1])))
            yield (
                f"The sampling repeats at {self._rhythm:.4g} {unit}, so the strongest tone has "
                f"aliases at {', '.join(f'{f:.4g}' for f in aliases)}. Those in the band are weighed against it."
            )

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        if not self.simulated:
            answers[0].notes = list(
                dict.fromkeys([*answers[0].notes, *self._notes(answers[0].tables.get("tones"))])
            )

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        power = self.signal.periodogram()
        cells = power.reshape(
            min(len(power), _MOST_SPECTRUM_ROWS), -1
        )  # the highest of each run keeps every peak
        highest = cells.argmax(axis=1) + cells.shape[1] * np.arange(len(cells))
        return {"spectrum": {"frequency": self.signal.grid[highest] / self.unit, "power": power[highest]}}
