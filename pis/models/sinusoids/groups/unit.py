"""One unit given the shared frequencies: its likelihood, its coefficients, and its rows drawn anew or continued.

Frequencies (n, K) are in cycles a step, and NaN for a slot that is off.
"""

from dataclasses import dataclass

import numpy as np

from pis.core.types import Array, Rng
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE, Ridge
from pis.models.sinusoids.colour import gain
from pis.models.sinusoids.counting import OFF
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.series import Series
from pis.models.sinusoids.signal import baseline


@dataclass(frozen=True)
class UnitFit:
    """Of the whitened series, about its middle. The baseline's sinusoids come last."""

    frequencies: Array  # (n, K + baseline)
    coefficients: Array  # likewise, and complex
    noise_sd: Array  # (n,)


class Unit:
    def __init__(self, series: Series, prior: Prior) -> None:
        self.series = series
        self.signal = series.signal
        self.prior = prior

    def _ridge(self, frequencies: Array) -> Ridge:
        is_off = np.isnan(self.signal.columns(frequencies))
        return lambda columns: np.where(is_off, OFF, self.prior.ridges(self.signal, columns))

    def misfit(self, frequencies: Array) -> tuple[Array, Array]:
        """The sum of squares, and the log-determinant that integrating the amplitudes out brings."""
        return self.signal.explain(np.nan_to_num(frequencies), self._ridge(frequencies))

    def log_likelihood(self, frequencies: Array) -> Array:
        squares, log_determinants = self.misfit(frequencies)
        return self.prior.log_noise_integral(self.signal, squares) - 0.5 * log_determinants

    def _fit(self, frequencies: Array, coefficients: Array, noise_sd: Array) -> UnitFit:
        real, imaginary = np.split(coefficients, 2, axis=1)
        return UnitFit(self.signal.columns(frequencies).T, real + 1j * imaginary, noise_sd)

    def draw(self, frequencies: Array, rng: Rng) -> UnitFit:
        """From the posterior, given each set of frequencies."""
        signal = self.signal
        ridge = self._ridge(frequencies)
        frequencies = np.nan_to_num(frequencies)
        sd = np.sqrt(self.prior.draw_noise(signal, frequencies, ridge, rng))
        width = 2 * (frequencies.shape[1] + len(signal.fixed))
        noise = sd[:, None] * rng.standard_normal((len(frequencies), width))
        return self._fit(frequencies, signal.coefficients(frequencies, ridge, noise), sd)

    def least_squares(self, frequencies: Array, freedom: int) -> UnitFit:
        variance = self.signal.least_squares(frequencies) / freedom
        if self.prior.noise_known:
            variance[:] = self.prior.noise
        coefficients = self.signal.coefficients(frequencies, LEAST_SQUARES_RIDGE)
        return self._fit(frequencies, coefficients, np.sqrt(variance))

    def amplitudes(self, fit: UnitFit, frequencies: Array) -> Array:
        """Complex, at t = 0, and (n, K). `frequencies` are the fit's, or on a circle those moved by whole turns."""
        count = frequencies.shape[1]
        signal = self.signal
        at_first_row = fit.coefficients[:, :count] * np.exp(
            2j * np.pi * fit.frequencies[:, :count] * signal.times[0]
        )
        first_time = signal.middle + signal.times[0]
        return at_first_row * np.exp(-2j * np.pi * frequencies * first_time) / gain(signal.taps, frequencies)

    def _whitened_mean(self, fit: UnitFit, times: Array, first: int = 0) -> Array:
        """(n, times, columns), from the baseline and the sinusoids from `first` on."""
        series = self.series
        steps = times / self.signal.unit - self.signal.middle
        waves = np.zeros((len(fit.frequencies), len(times)), complex)
        for frequency, coefficient in zip(fit.frequencies.T[first:], fit.coefficients.T[first:], strict=True):
            waves += coefficient[:, None] * np.exp(2j * np.pi * np.outer(frequency, steps))
        values = series.whitened(series.data.values, self.signal.taps)
        mean = np.stack([waves.real, waves.imag][: values.shape[1]], axis=-1)
        if self.signal.offset:  # the coefficients are about the best baseline
            for k, (column, scales) in enumerate(zip(values.T, series.scales.T, strict=True)):
                mean[..., k] += baseline(series.times, column, scales**-2, series.settings.trend, times)
        return mean

    def level_and_slope(self, fit: UnitFit) -> tuple[Array, Array]:
        """Each (n, columns): the baseline at the unit's middle time, and its rise in a unit of time."""
        signal = self.signal
        tones = fit.frequencies.shape[1] - len(signal.fixed)
        times = (signal.middle + np.array([0, -0.5, 0.5])) * signal.unit
        middle, before, after = self._whitened_mean(fit, times, tones).swapaxes(0, 1)
        # The filter scales a line, and delays it.
        rise = (after - before) / signal.taps.sum()
        level = (middle + rise * (np.arange(len(signal.taps)) @ signal.taps)) / signal.taps.sum()
        return level, rise / signal.unit

    def replicates(self, frequencies: Array, rng: Rng) -> Array:
        """A row that lacks those before it, under autoregressive noise, is predicted from the mean and sd alone."""
        series = self.series
        y = series.data.values
        fit = self.draw(frequencies, rng)
        noise = rng.standard_normal((len(frequencies), *y.shape))
        drawn = self._whitened_mean(fit, series.times) + fit.noise_sd[:, None, None] * series.scales * noise
        if not series.settings.ar_order:
            return drawn
        from_earlier_rows = y - series.whitened(y, self.signal.taps)
        blind = np.nanmean(y, axis=0) + np.nanstd(y) * noise
        return np.where(np.isnan(from_earlier_rows), blind, drawn + from_earlier_rows)

    def continued(self, frequencies: Array, steps: int, rng: Rng) -> Array:
        series = self.series
        y = series.data.values
        taps = self.signal.taps
        order = len(taps) - 1
        fit = self.draw(frequencies, rng)
        whitened = self._whitened_mean(fit, series.times_ahead(steps))
        sds = fit.noise_sd[:, None, None] * np.nanmedian(series.scales, axis=0)
        whitened += sds * rng.standard_normal(whitened.shape)
        last_rows = np.tile(y[len(y) - order :], (len(frequencies), 1, 1))
        paths = np.concatenate([last_rows, whitened], axis=1)
        for t in range(order, order + steps):
            paths[:, t] -= taps[:0:-1] @ paths[:, t - order : t]
        return paths[:, order:]
