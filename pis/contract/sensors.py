"""Readings that are independent given the state: each is its mean plus Gaussian noise, unless its sensor fails."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pis.contract.asking import observed_periods, offers
from pis.contract.protocols import Fallible, Sensed
from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.summaries import near
from pis.core.types import Array, Rng


class SensorLaw(NamedTuple):
    """Each has a number for each column."""

    reading_sd: Array
    p_working: Array
    failure_mean: Array
    failure_sd: Array

    @classmethod
    def never_failing(cls, reading_sd: Array) -> "SensorLaw":
        ones = np.ones(len(reading_sd))
        return cls(reading_sd, ones, np.zeros(len(reading_sd)), ones)


def _for_each_column(values: Any, name: str, columns: int) -> Array:
    numbers = np.ravel(as_array(values, f"The model's {name}"))
    if len(numbers) not in (1, columns) or not np.isfinite(numbers).all():
        raise PisError(f"The model's {name} needs a finite number, or one for each of the {columns} columns.")
    return np.broadcast_to(numbers, columns)


def sensor_law(model: Sensed, columns: int) -> SensorLaw:
    law = SensorLaw.never_failing(_for_each_column(model.reading_sd, "reading_sd", columns))
    if offers(model, Fallible):
        law = law._replace(
            p_working=_for_each_column(model.p_working, "p_working", columns),
            failure_mean=_for_each_column(model.failure_mean, "failure_mean", columns),
            failure_sd=_for_each_column(model.failure_sd, "failure_sd", columns),
        )
    if min(law.reading_sd.min(), law.failure_sd.min()) <= 0:
        raise PisError("The model's reading_sd and failure_sd must be positive.")
    if law.p_working.min() < 0 or law.p_working.max() > 1:
        raise PisError("The model's p_working must lie between 0 and 1.")
    return law


def _log_normal(gaps: Array, sd: Array) -> Array:
    return -0.5 * (gaps / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)


class FromSensors:
    """From observation_mean and reading_sd, and what a Fallible model adds to them."""

    @cached_property
    def _laws(self) -> dict[int, SensorLaw]:
        return {}

    def _law_for(self: Any, columns: int) -> SensorLaw:
        if columns not in self._laws:
            self._laws[columns] = sensor_law(self, columns)
        return self._laws[columns]

    def sample_observation(self: Any, x: Array, t: int, rng: Rng) -> Array:
        expected = self.observation_mean(x, t)
        law = self._law_for(expected.shape[1])
        noise = rng.standard_normal(expected.shape)
        is_working = rng.random(expected.shape) < law.p_working
        return np.where(
            is_working, expected + law.reading_sd * noise, law.failure_mean + law.failure_sd * noise
        )

    def log_likelihood(self: Any, y: Array, x: Array, t: int) -> Array:
        law = self._law_for(len(y))
        expected = near(self.observation_mean(x, t), y, observed_periods(self))
        scores = _log_normal(y - expected, law.reading_sd)
        if law.p_working.min() < 1:
            with np.errstate(divide="ignore", invalid="ignore"):
                failed = np.log1p(-law.p_working) + _log_normal(y - law.failure_mean, law.failure_sd)
                scores = np.logaddexp(np.log(law.p_working) + scores, failed)
        return scores[:, ~np.isnan(y)].sum(axis=1)


class FromColumnScores:
    """From log_likelihood_by_column."""

    def log_likelihood(self: Any, y: Array, x: Array, t: int) -> Array:
        return self.log_likelihood_by_column(y, x, t)[:, ~np.isnan(y)].sum(axis=1)
