"""The model with one series: its times, its noise, and priors on its scale."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pis.contract.model import WithData
from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.data.times import sample_times
from pis.models.sinusoids.colour import filtered, whitening_taps
from pis.models.sinusoids.prior import Prior, narrowing, noise_floor
from pis.models.sinusoids.sampling import on_lattice, rhythm, time_step
from pis.models.sinusoids.signal import Signal, baseline

if TYPE_CHECKING:
    from pis.models.sinusoids.model import Sinusoids

_THESIS_AMPLITUDE_VAR = 5.0  # for amplitudes from 1 to 2
_MOST_SPAN = 2e6
_LEAST_RIDGE = 1e-12  # for each observation


class Recording(WithData):
    settings: "Sinusoids"

    def __init__(self, settings: "Sinusoids", data: Dataset) -> None:
        super().__init__(settings, data)
        self.simulated, times = "noise" in data.extra, sample_times(data)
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
        return (
            filtered(values, np.round((self.times - self.times[0]) / self.unit).astype(int), taps)
            if len(taps) > 1
            else values
        )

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
        varies = signal.energy > 1e-26 * np.nansum(self.data.values**2)
        if signal.observed <= 2 * (max(self.settings.fitted, 1) + len(signal.fixed)) or not varies:
            raise PisError(
                f"The series is constant, or too short for "
                f"model.count={self.settings.fitted or 'auto'}. Use more samples or fewer sinusoids."
            )
        return signal

    def _prior(self) -> Prior:
        settings, signal, parts = self.settings, self.signal, len(self.settings.columns)
        if self.simulated:
            largest = float(np.max(settings.amplitudes))
            amplitude_var = _THESIS_AMPLITUDE_VAR * (largest / np.clip(largest, 1, 2)) ** 2
            noise_var = settings.simulated_noise_var if settings.known_noise else None
        else:
            amplitude_var, noise_var = 2 * signal.energy / len(signal.times), settings.noise_var
            if noise_var and self.data.errors is not None:  # it then scales the stated variances
                noise_var *= parts * signal.error_scale
        noise = noise_var / parts if noise_var else noise_floor(signal)
        ridge = max(noise * parts / (settings.amplitude_var or amplitude_var), _LEAST_RIDGE * signal.observed)
        known = settings.complex_amplitudes if settings.known_amplitudes else None
        varying = not (self.simulated or settings.amplitude_var or settings.known_amplitudes)
        levels = narrowing(signal, max(noise, _LEAST_RIDGE * signal.energy)) if varying else None
        return Prior(self.count, ridge, noise, noise_var is not None, known, levels)

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array:
        """Each draw's tones, with the baseline and noise that its residuals show."""
        signal, y = self.signal, data.values
        scales = np.ones(y.shape) if data.errors is None else data.errors / np.sqrt(signal.error_scale)
        drawn, x = np.empty((len(x), *y.shape)), np.nan_to_num(x[:, x.shape[1] % 3 :])
        for row, (frequencies, amplitudes, phases) in zip(drawn, x.reshape(len(x), 3, -1), strict=True):
            clean = np.exp(1j * (2 * np.pi * np.outer(self.times, frequencies) + phases)) @ amplitudes
            left = self._whitened(y - np.column_stack([clean.real, clean.imag])[:, : y.shape[1]], signal.taps)
            for k in range(y.shape[1] * signal.offset):
                left[:, k] -= baseline(self.times, left[:, k], scales[:, k] ** -2, self.settings.trend)
            variance = self.prior.noise if self.prior.noise_known else np.nanmean((left / scales) ** 2)
            noise = np.sqrt(variance) * scales * rng.standard_normal(y.shape)
            row[:] = np.where(np.isnan(left), np.nanmean(y, axis=0), y - left) + noise * np.where(
                np.isnan(left), np.nanstd(y) / np.sqrt(variance), 1
            )
        return drawn

    @cached_property
    def _rhythm(self) -> float | None:
        return rhythm(self.signal)

    def _notes(self, tones: Table | None) -> Iterator[str]:
        top, unit = (
            self.signal.band / self.unit,
            f"cycles a "
            f"{self.data.time_unit.removesuffix('s') or ('sample' if self.data.times is None else 'unit of time')}",
        )
        yield (
            f"Frequencies from 0 to {top:.4g} {unit} were searched."
            + " model.time_step sets that band." * (not self.signal.regular)
        )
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
        cells = power.reshape(min(len(power), 4096), -1)  # the highest of each run keeps every peak
        highest = cells.argmax(axis=1) + cells.shape[1] * np.arange(len(cells))
        return {"spectrum": {"frequency": self.signal.grid[highest] / self.unit, "power": power[highest]}}
