"""Running a filter at a chunk of points, and telling impossible parameters from faults in the model."""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pis.contract.faults import DomainError, RefusedError
from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.samplers.base import Context, Sampler, or_impossible
from pis.samplers.learning.family import Family

_MOST_TERMS = 400  # of a likelihood; a longer series' rows are summed in stretches, to keep the record small


class Chunk(NamedTuple):
    """Points that share a random stream, and so travel to a worker together. Each has a row."""

    positions: Array  # in free coordinates
    values: Array  # of the parameters
    seed: int


def accepted_models(family: Family[Model], values: Array) -> tuple[list[Any], list[bool]]:
    """The models at those rows of values that they accept, and which rows those are."""
    models = [family.with_values(row) if math.isfinite(sum(row)) else None for row in values.tolist()]
    return [model for model in models if model is not None], [model is not None for model in models]


def log_likelihoods(
    family: Family[Model], sampler: Sampler[Any], data: Dataset, context: Context, chunk: Chunk
) -> Array:
    models, accepted = accepted_models(family, chunk.values)
    scores = np.full(len(accepted), -np.inf)
    if not models:
        return scores
    positions = chunk.positions[accepted]
    try:
        scores[accepted] = sampler.log_evidences(models, positions, data, _seeded(context, chunk.seed))
    except PisError:
        retried = Chunk(positions, chunk.values[accepted], chunk.seed)
        scores[accepted], is_excused = _one_by_one(family, sampler, data, context, retried)
        if not is_excused:
            raise
    return np.where(scores < np.inf, scores, -np.inf)  # an overflow or a NaN is no estimate


def log_likelihood_terms(
    family: Family[Model], sampler: Sampler[Any], data: Dataset, context: Context, chunk: Chunk
) -> Array:
    """(points, terms). All are -inf at an impossible point."""
    context = _seeded(context, chunk.seed)
    count = min(max(len(data.values), 1), _MOST_TERMS)
    terms = np.full((len(chunk.values), count), -np.inf)
    model_with = cache(family.with_values)  # a point is often repeated
    for k, values in enumerate(map(tuple, chunk.values.tolist())):
        model = model_with(values) if math.isfinite(sum(values)) else None
        if model is None:
            continue
        try:
            with family.naming(values):
                by_row = np.atleast_1d(or_impossible(sampler.log_evidence_terms, model, data, context))
        except (DomainError, RefusedError):
            if not family.is_singular(values):
                raise
            continue
        if np.isfinite(by_row).all():
            terms[k] = np.bincount(np.arange(len(by_row)) * count // len(by_row), by_row, count)
    return terms


def _seeded(context: Context, seed: int) -> Context:
    return replace(context.bare(), rng=np.random.Generator(np.random.SFC64(seed)))


def _one_by_one(
    family: Family[Model], sampler: Sampler[Any], data: Dataset, context: Context, chunk: Chunk
) -> tuple[list[float], bool]:
    """Raise a fault with the parameters that give it, unless their covariance is all but singular.

    Returns the scores, and whether any failure was excused in that way.
    """
    context = _seeded(context, chunk.seed)
    scores = []
    is_excused = False
    for position, values in zip(chunk.positions, chunk.values.tolist(), strict=True):
        model = family.with_values(values)
        try:
            with family.naming(values):
                scores += sampler.log_evidences([model], position[None], data, context)
        except (DomainError, RefusedError):
            if not family.is_singular(values):
                raise
            scores.append(-math.inf)
            is_excused = True
    return scores, is_excused
