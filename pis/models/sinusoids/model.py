"""y_t = sum_k a_k exp(i (2 pi f_k t + phase_k)) + noise, or its real part, at t = 1, 2, ... or a file's times."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.contract.model import BuiltIn
from pis.core.errors import PisError, WidthError
from pis.core.matrices import as_vector
from pis.core.settings import Count, Positive, Vector, Whole
from pis.core.types import Array, Dataset, Rng
from pis.data.settings import DataSettings
from pis.models.sinusoids.observed import CountedSinusoids, ObservedSinusoids
from pis.models.sinusoids.recording import Recording
from pis.models.sinusoids.tones import tone_variables


class Sinusoids(BuiltIn):
    frequencies: Vector | None
    amplitudes: Positive | list[Positive]
    phases: Vector
    snr_db: float
    samples: Count
    real: bool
    count: Count | Literal["auto"] | None
    noise_var: Positive | None
    known_noise: bool
    known_amplitudes: bool
    amplitude_var: Positive | None
    offset: bool | None
    trend: bool
    ar_order: Annotated[Whole, Field(le=50)]
    time_step: Positive | None

    rows_key: ClassVar[str] = "samples"
    follows: ClassVar[list[str]] = ["time", "errors"]
    remedy: ClassVar[str] = (
        "Try model.count=auto for more tones, model.trend=true for a drift, or model.ar_order=1 for coloured noise."
    )

    def model_post_init(self, _: object) -> None:
        if not self.true_count:
            raise PisError("model.frequencies is empty. List them, or use null to draw them at random.")
        if self.known_amplitudes and (
            self.offset or self.trend or self.ar_order or self.fitted != self.true_count
        ):
            raise PisError(
                "model.known_amplitudes needs one of model.amplitudes for each sinusoid, and no offset, trend or ar_order."
            )

    @property
    def true_count(self) -> int:
        return (
            (self.count if isinstance(self.count, int) else 1)
            if self.frequencies is None
            else np.size(self.frequencies)
        )

    @property
    def fitted(self) -> int:
        """Zero if the number is inferred."""
        return 0 if self.count == "auto" else self.count or self.true_count

    @cached_property
    def variables(self) -> list[str]:
        return tone_variables(self.fitted) or ["count"]

    @cached_property
    def columns(self) -> list[str]:
        return ["y"] if self.real else ["real", "imaginary"]

    @property
    def complex_amplitudes(self) -> Array:
        sizes, phases = (
            as_vector(getattr(self, key), self.true_count, f"model.{key}") for key in ("amplitudes", "phases")
        )
        return sizes * np.exp(1j * phases)

    @property
    def simulated_noise_var(self) -> float:
        power = float(np.mean(np.square(self.amplitudes))) / (1 + self.real)
        return self.noise_var or power * 10 ** (-self.snr_db / 10)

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
            return super().read(settings)
        except WidthError as error:
            raise PisError(
                f"{error} One column is a real signal (model.real=true); two are I and Q (model.real=false)."
            ) from None

    def given(self, data: Dataset) -> Recording:
        if "problem" not in data.extra or data.extra["problem"].settings != self:
            data.extra["problem"] = self.given_type(self, data)
        return data.extra["problem"]

    @property
    def given_type(self) -> type:
        return ObservedSinusoids if self.fitted else CountedSinusoids
