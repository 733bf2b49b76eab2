"""The keys of a model of sinusoids, and what follows from them without any data."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.contract.model import BuiltIn
from pis.core.errors import PisError
from pis.core.matrices import as_vector
from pis.core.settings import Count, Positive, Vector, Whole
from pis.core.types import Array
from pis.models.sinusoids.tones import tone_variables


class SinusoidKeys(BuiltIn):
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
    joins_groups: ClassVar[bool] = True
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
        if self.frequencies is not None:
            return np.size(self.frequencies)
        return self.count if isinstance(self.count, int) else 1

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
        sizes = as_vector(self.amplitudes, self.true_count, "model.amplitudes")
        phases = as_vector(self.phases, self.true_count, "model.phases")
        return sizes * np.exp(1j * phases)

    @property
    def simulated_noise_var(self) -> float:
        power = float(np.mean(np.square(self.amplitudes)))
        if self.real:  # it has one of a complex tone's two parts
            power /= 2
        return self.noise_var or power * 10 ** (-self.snr_db / 10)
