"""A model as a function of the parameters that have priors."""

from typing import Any, ClassVar, Generic, cast

import numpy as np
from pydantic import ValidationError

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Rng
from pis.samplers.base import Context, M, Sampler
from pis.samplers.learning.priors import Prior, parse_prior

_IMPROPER_SD = 1.5  # of u, where a prior cannot be drawn from


class Family(Generic[M]):
    """On a list or matrix, a prior over positive numbers learns a common factor, and any other each entry."""

    def __init__(self, model: M, specs: dict[str, Any]) -> None:
        self.model, self.given = model, model.parameter_values()
        self.names: list[str] = []
        self.priors: list[Prior] = []
        self.places: list[tuple[str, tuple[int, ...] | None]] = []  # key, and entry; None for a factor
        values = []
        for key, spec in specs.items():
            if key not in self.given:
                raise PisError(
                    f"model.priors.{key}: the model has no such parameter. {suggest(key, self.given, 'Keys')}"
                )
            prior = parse_prior(key, spec)
            if isinstance(self.given[key], bool) or not isinstance(self.given[key], int | float | list):
                raise PisError(f"model.priors.{key} needs a number in model.{key} to start from.")
            value = np.array(self.given[key], dtype=float)
            scaled = value.ndim and prior.low == 0 and prior.high == np.inf
            for entry in [None] if scaled else np.ndindex(value.shape):
                self.names.append("_".join([key, *(["scale"] if entry is None else map(str, entry))]))
                self.priors.append(prior)
                self.places.append((key, entry))
                values.append(1.0 if entry is None else value[entry])
        if not values:
            raise PisError("No parameter has a prior. Give one, as in +model.priors.phi=[uniform,0,1].")
        self.configured = np.array(values)
        self.start = np.array(
            [prior.free(value) for prior, value in zip(self.priors, self.configured, strict=True)]
        )

    def values(self, u: Array) -> Array:
        """u is (parameters, ...)."""
        return np.array([prior.value(row) for prior, row in zip(self.priors, u, strict=True)])

    def log_prior(self, u: Array) -> float:
        return float(sum(prior.log_density(row) for prior, row in zip(self.priors, u, strict=True)))

    def draw(self, count: int, rng: Rng) -> Array:
        rows = [
            prior.free(prior.draw(rng, count)) if prior.draw else rng.normal(start, _IMPROPER_SD, count)
            for prior, start in zip(self.priors, self.start, strict=True)
        ]
        return np.array(rows)

    def at(self, u: Array) -> M | None:
        """The model at these parameters; None if it refuses them."""
        changes: dict[str, Any] = {}
        for (key, entry), value in zip(self.places, self.values(u).tolist(), strict=True):
            if entry == ():
                changes[key] = value
                continue
            array = np.array(changes.get(key, self.given[key]), dtype=float)
            array[entry or ...] = array * value if entry is None else value
            changes[key] = array.tolist()
        try:
            return cast(M, self.model.rebuilt(changes))
        except (PisError, ValidationError, OverflowError):
            return None


class Learner(Sampler[M]):
    """The config builder fills in the model's priors."""

    priors: dict[str, Any] = {}

    uses_reference: ClassVar[bool] = False  # an exact answer at the configured parameters would mislead

    def check(self, model: M, context: Context) -> None:
        Family(model, self.priors)
