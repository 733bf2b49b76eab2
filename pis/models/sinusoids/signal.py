"""An observed series with its sampling times, and what can be computed from it without a prior."""

from functools import cached_property

import numpy as np

from pis.core.types import Array
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE, Band, Ridge
from pis.models.sinusoids.likelihood import direct_periodogram, regress, residual_squares

_TREND_CYCLES = 0.01


def baseline(times: Array, values: Array, weights: Array, trend: bool, at: Array | None = None) -> Array:
    """The weighted least-squares level or line, through the values that are there."""
    terms = 2 if trend else 1
    design = np.vander(times - times.mean(), terms)
    roots = np.sqrt(np.where(np.isnan(values), 0.0, np.nan_to_num(weights)))
    coefficients = np.linalg.lstsq(design * roots[:, None], np.nan_to_num(values) * roots, rcond=None)[0]
    wanted = times if at is None else at
    return np.vander(wanted - times.mean(), terms) @ coefficients


def _baseline_frequencies(offset: bool, trend: bool, real: bool, span: float) -> Array:
    if trend:
        slow = _TREND_CYCLES / span
        return np.array([slow] if real else [slow, -slow])
    return np.zeros(1 if offset else 0)


class Signal(Band):
    """Times are in steps of `unit` from the middle of the series, and frequencies in cycles a step.

    A baseline is more sinusoids, of `fixed` frequencies, which come last: zero for an offset, or for a trend a
    hundredth of a cycle over the whole series, which is a straight line to one part in 2000.
    """

    def __init__(
        self,
        values: Array,
        times: Array,
        unit: float,
        offset: bool,
        errors: Array | None = None,
        trend: bool = False,
    ) -> None:
        kept = np.flatnonzero(~np.isnan(values).all(axis=1))
        kept = kept[np.argsort(times[kept], kind="stable")]
        values, times = values[kept], times[kept] / unit
        self.offset = offset or trend
        self.middle = (times[0] + times[-1]) / 2
        self.times = times - self.middle
        parts = np.full((2, len(times)), np.nan)
        parts[: values.shape[1]] = values.T
        self.present = ~np.isnan(parts)
        # Weights are inverse variances with a mean of one, so that the noise's variance stays on the data's scale.
        self.weights = self.present.astype(float)
        self.error_scale = 1.0
        if errors is not None:
            self.weights[: values.shape[1]] /= errors[kept].T ** 2
            self.error_scale = float(self.present.sum() / self.weights.sum())
            self.weights *= self.error_scale
        self.log_jacobian = 0.5 * float(np.log(self.weights[self.present]).sum())
        self.observed = int(self.present.sum())
        slots = self.times - self.times[0]
        self.slots = np.round(slots).astype(int)
        on_lattice = bool(np.abs(slots - self.slots).max() < 1e-6 and (np.diff(self.slots) > 0).all())
        regular = errors is None and on_lattice and self.observed == (self.slots[-1] + 1) * values.shape[1]
        super().__init__(values.shape[1] == 1, unit, times[-1] - times[0] + 1, on_lattice, regular)
        self.fixed = _baseline_frequencies(offset, trend, self.real, self.span)
        if self.offset:  # the baseline's prior is centred on its best fit
            for part in range(values.shape[1]):
                parts[part] -= baseline(self.times, parts[part], self.weights[part], trend)
        self.y = np.nan_to_num(parts)
        self.energy = float(np.sum(self.weights * self.y**2))
        self.taps = np.ones(1)  # of the filter that the values have been through

    @property
    def phase_a_turn(self) -> float:
        """What a tone's phase at t = 0 gains when its frequency is lowered by one turn of the circle.

        The samples stay the same. It is nothing where they lie a whole number of steps from t = 0.
        """
        if not self.circular:
            return 0.0
        return float(2 * np.pi * ((self.middle + self.times[0]) % 1))

    def phase_into_band(self, frequencies: Array) -> Array:
        return np.floor(frequencies) * self.phase_a_turn

    def in_band(self, frequencies: Array) -> Array:
        """For frequencies in cycles a unit of time."""
        return frequencies % (1 / self.unit) if self.circular else frequencies

    def columns(self, frequencies: Array) -> Array:
        columns = np.ascontiguousarray(frequencies.T)
        return (
            np.vstack([columns, np.repeat(self.fixed[:, None], len(frequencies), axis=1)])
            if self.offset
            else columns
        )

    def _regress(self, columns: Array, ridge: Ridge, noise: Array) -> tuple[Array, Array]:
        ridges = ridge(columns) if callable(ridge) else np.full((len(columns), 1), ridge)
        return regress(columns, self.times, self.y, self.weights, self.regular, ridges, noise)

    def explain(self, frequencies: Array, ridge: Ridge) -> tuple[Array, Array]:
        """For frequencies (n, K): the penalised residual sum of squares, and log det(I + G / ridge)."""
        explained, log_determinants = self._regress(self.columns(frequencies), ridge, np.empty((0, 0)))
        return np.maximum(self.energy - explained, 1e-15 * self.energy), log_determinants

    def least_squares(self, frequencies: Array) -> Array:
        return self.explain(frequencies, LEAST_SQUARES_RIDGE)[0]

    def coefficients(self, frequencies: Array, ridge: Ridge, noise: Array | None = None) -> Array:
        """(n, 2 (K + offset)): their posterior mean, or a draw given noise of the observations' sd."""
        columns = self.columns(frequencies)
        out = np.zeros((2 * len(columns), len(frequencies))) if noise is None else noise.T.copy()
        self._regress(columns, ridge, out)
        return out.T

    def residual_squares(self, frequencies: Array, coefficients: Array) -> Array:
        by_row = np.ascontiguousarray(coefficients.T)
        return residual_squares(self.columns(frequencies), by_row, self.times, self.y, self.weights)

    @cached_property
    def _scales(self) -> Array:
        return np.sqrt(self.weights)

    def residual(self, frequencies: Array, ridge: Ridge) -> Array:
        scales = self._scales
        if not len(frequencies):
            return self.y[0] * scales[0] + 1j * self.y[1] * scales[1]
        p, q = self.coefficients(frequencies[None], ridge).reshape(2, -1)
        fit = np.exp(2j * np.pi * self.times[:, None] * self.columns(frequencies[None])[:, 0]) @ (p + 1j * q)
        return (self.y[0] - fit.real) * scales[0] + 1j * (self.y[1] - fit.imag) * scales[1]

    def periodogram_after(self, frequencies: Array, ridge: Ridge) -> Array:
        series = self.residual(frequencies, ridge)
        series = series.real * self._scales[0] + 1j * (series.imag * self._scales[1])
        if not self.on_lattice:
            return direct_periodogram(self.times, series.real.copy(), series.imag.copy(), self.grid) / len(
                series
            )
        filled = np.zeros(round(1 / self.grid[1]), complex)
        filled[self.slots] = series
        return np.abs(np.fft.fft(filled)[: len(self.grid)]) ** 2 / len(series)
