"""The model with one series: its times, its noise, and priors on its scale."""

from functools import cached_property

import numpy as np

from pis.contract.model import WithData
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.prior import file_prior, simulation_prior
from pis.models.sinusoids.reporting import add_notes, colour_notes, spectrum_table
from pis.models.sinusoids.sampling import common_times, rhythm
from pis.models.sinusoids.series import Series
from pis.models.sinusoids.signal import baseline


class Recording(WithData):
    settings: SinusoidKeys

    def __init__(self, settings: SinusoidKeys, data: Dataset) -> None:
        super().__init__(settings, data)
        self.simulated = "noise" in data.extra
        [self.times], unit = common_times([data], settings.time_step)
        self.series = Series(settings, data, self.times, unit)
        self.signal = self.series.signal
        self.count = self.slots()
        if self.simulated:
            self.prior = simulation_prior(settings, self.signal, self.count)
        else:
            self.prior = file_prior(settings, data, self.signal, self.count)

    def slots(self) -> int:
        return self.settings.fitted

    def _explained(self, draw: Array, times: Array) -> tuple[Array, Array, Array, float]:
        """At `times`, which begin with the data's: a draw's tones, and the whitened baseline. Then the innovations
        and their sd."""
        y = self.data.values
        rows = len(self.times)
        frequencies, amplitudes, phases = np.nan_to_num(draw[len(draw) % 3 :]).reshape(3, -1)
        frequencies = self.signal.in_band(frequencies)  # where the phases hold
        waves = np.exp(1j * (2 * np.pi * np.outer(times, frequencies) + phases)) @ amplitudes
        tones = np.column_stack([waves.real, waves.imag])[:, : y.shape[1]]
        left = self.series.whitened(y - tones[:rows], self.signal.taps)
        level = np.zeros_like(tones)
        if self.signal.offset:
            for k in range(y.shape[1]):
                level[:, k] = baseline(
                    self.times, left[:, k], self.series.scales[:, k] ** -2, self.settings.trend, times
                )
        left = left - level[:rows]
        variance = (
            self.prior.noise if self.prior.noise_known else np.nanmean((left / self.series.scales) ** 2)
        )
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
                row[:] = tones + level + sd * self.series.scales * row
        return drawn

    def continued(self, x: Array, steps: int, rng: Rng) -> Array:
        y = self.data.values
        taps = self.signal.taps
        order = len(taps) - 1
        rows = len(self.times)
        times = np.append(self.times, self.series.times_ahead(steps))
        tones, level, _, sds = map(np.array, zip(*(self._explained(draw, times) for draw in x), strict=True))
        rest = np.zeros_like(tones)
        rest[:, :rows] = y - tones[:, :rows]
        for t in range(rows, rows + steps):
            fresh = (
                sds[:, None] * np.median(self.series.scales, axis=0) * rng.standard_normal(rest[:, t].shape)
            )
            rest[:, t] = level[:, t] + fresh - taps[:0:-1] @ rest[:, t - order : t]
        return (tones + rest)[:, rows:]

    @cached_property
    def _rhythm(self) -> float | None:
        return rhythm(self.signal, [self.signal])

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        if not self.simulated:
            add_notes(answers[0], self.data, self.signal, colour_notes(self.signal.taps), self._rhythm)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        return {"spectrum": spectrum_table(self.signal)}
