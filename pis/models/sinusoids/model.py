"""y_t = sum_k a_k exp(i (2 pi f_k t + phase_k)) + noise, or its real part, at t = 1, 2, ... or a file's times."""

import numpy as np

from pis.core.errors import PisError, WidthError
from pis.core.types import Dataset, Rng
from pis.data.panels import pooled
from pis.data.settings import DataSettings
from pis.models.sinusoids.groups.recording import (
    CountedGroups,
    GroupedRecording,
    ObservedGroups,
    usable_series,
)
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.observed import CountedSinusoids, ObservedSinusoids
from pis.models.sinusoids.recording import Recording


class Sinusoids(SinusoidKeys):
    def simulate(self, rng: Rng) -> Dataset:
        band = 0.5 if self.real else 1.0
        drawn = np.sort(rng.uniform(0, band, self.true_count))
        frequencies = drawn if self.frequencies is None else np.atleast_1d(self.frequencies)
        if frequencies.min() < 0 or frequencies.max() > band:
            raise PisError(
                f"model.frequencies are in cycles a sample, from 0 to {band:g} with model.real={self.real}."
            )
        order = np.argsort(frequencies)
        frequencies, amplitudes = frequencies[order], self.complex_amplitudes[order]
        clean = np.exp(2j * np.pi * np.outer(np.arange(1, self.samples + 1), frequencies)) @ amplitudes
        parts = np.column_stack([clean.real, clean.imag])[:, : len(self.columns)]
        noise = self.simulated_noise_var / parts.shape[1]
        values = parts + np.sqrt(noise) * rng.standard_normal(parts.shape)
        truth = np.concatenate([frequencies, np.abs(amplitudes), np.angle(amplitudes)])[None]
        known = {self.true_count: truth, 0: np.array([[float(self.true_count)]])}
        return Dataset(values, self.columns, known.get(self.fitted), extra={"noise": noise})

    def read(self, settings: DataSettings) -> Dataset:
        try:
            data = super().read(settings)
        except WidthError as error:
            raise PisError(
                f"{error} One column is a real signal (model.real=true); two are I and Q (model.real=false)."
            ) from None
        if data.groups is None:
            return data
        series = usable_series(self, data.groups)
        data = pooled(data, data.groups)  # without the units that were set aside
        data.extra["problem"] = self._grouped_type(self, data, series)
        return data

    def given(self, data: Dataset) -> Recording | GroupedRecording:
        if "problem" not in data.extra or data.extra["problem"].settings != self:
            data.extra["problem"] = self._problem(data)
        return data.extra["problem"]

    def _problem(self, data: Dataset) -> Recording | GroupedRecording:
        if data.groups is None:
            return self.given_type(self, data)
        return self._grouped_type(self, data, usable_series(self, data.groups))

    @property
    def _grouped_type(self) -> type[GroupedRecording]:
        return ObservedGroups if self.fitted else CountedGroups

    @property
    def given_type(self) -> type:
        return ObservedSinusoids if self.fitted else CountedSinusoids
