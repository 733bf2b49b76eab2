"""Whether a model's likelihood is a density or a probability of counts. Only scores of one kind compare."""

from enum import StrEnum

import numpy as np

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import GaussianObservation, GaussianStart, Observing, StateSpace
from pis.core.errors import PisError
from pis.core.types import Array, Dataset

_TRIAL_DRAWS = 50


class Measure(StrEnum):
    DENSITY = "density"
    PROBABILITY = "probability"
    UNKNOWN = "unknown"  # the data are whole numbers, and the model draws none to tell by


def measures_of(model: Model, data: Dataset) -> list[Measure]:
    """For each of the model's columns."""
    is_whole = ~(np.nan_to_num(data.values) % 1).any(axis=0)
    if not is_whole.any() or offers(model, GaussianObservation):
        return [Measure.DENSITY] * len(is_whole)
    drawn = _first_observations(model)
    if drawn is None:
        return [Measure.UNKNOWN if whole else Measure.DENSITY for whole in is_whole]
    are_counts = is_whole & ~(drawn % 1).any(axis=0)
    return [Measure.PROBABILITY if is_count else Measure.DENSITY for is_count in are_counts]


def _first_observations(model: Model) -> Array | None:
    if not (offers(model, StateSpace) and offers(model, Observing)):
        return None
    rng = np.random.default_rng(0)
    try:
        x = model.sample_initial(_TRIAL_DRAWS, rng)
        if offers(model, GaussianStart):  # draws from a vague start could overflow
            x[:] = model.initial_mean
        return model.sample_observation(model.sample_transition(x, 1, rng), 1, rng)
    except PisError:
        return None
