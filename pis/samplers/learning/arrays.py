"""Whether one model can hold an array of each parameter, so that each particle meets its own value."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace, Varied
from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.bootstrap import is_missing
from pis.samplers.learning.family import Family
from pis.samplers.learning.separate_draws import SeparateDraws

Build = Callable[[Array], Any]  # from values (parameters, particles) to a model
Row = tuple[Array, Array, int]  # the states before a step, its observation, and its number

_PARTICLES = 11  # unlikely to equal another of the model's sizes
_ROWS = 8
_NEAR, _FAR = 2, 3  # points beside the start, and from the priors
_NEAR_SD = 0.3


def step(model: StateSpace, x: Array, y: Array, t: int, rng: Rng) -> tuple[Array, Array]:
    new = model.sample_transition(x, t, rng)
    return new, np.zeros(len(x)) if is_missing(y) else model.log_likelihood(y, new, t)


def fullest_row(data: Dataset) -> Array:
    return data.values[np.argmin(np.isnan(data.values).sum(axis=1))]


def _outcome(model: StateSpace, rows: list[Row], kind: Callable[[int], Rng] = np.random.default_rng) -> Array:
    """(rows, particles, variables and then the score)."""
    return np.array([np.column_stack(step(model, x, y, t, kind(t))) for x, y, t in rows])


def _same(found: Array, expected: Array) -> bool:
    """To rounding, in each column's own units."""
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=-2, keepdims=True)
    return found.shape == expected.shape and bool(
        np.isclose(found, expected, rtol=1e-7, atol=1e-12 * sizes).all()
    )


def _for_all(values: Array) -> Array:
    return np.tile(values[:, None], _PARTICLES)


def _trial_rows(model: StateSpace, data: Dataset, count: int) -> list[Row]:
    """Spread over the data, since a parameter may act only late or under some inputs."""
    rng = np.random.default_rng(0)
    x = model.sample_initial(_PARTICLES, rng)
    rows = []
    for t in np.unique(np.linspace(1, len(data.values), count).astype(int)).tolist():
        y = data.values[t - 1]
        rows.append((x, fullest_row(data) if is_missing(y) else y, t))
        x = model.sample_transition(x, t, rng)
    return rows


def _trial_points(family: Family[StateSpace], rows: list[Row]) -> list[tuple[Array, Any, Array]]:
    """Values at which the plain model runs, with that model and its outcome."""
    rng = np.random.default_rng(0)
    offsets = _NEAR_SD * rng.standard_normal((len(family.start), _NEAR))
    points = np.column_stack([family.start, family.start[:, None] + offsets, family.draw(_FAR, rng)])
    found = []
    for values in family.values(points).T:
        if model := family.with_values(values.tolist()):
            with suppress(PisError):  # the learner reports it, if it goes there
                found.append((values, model, _outcome(model, rows)))
    return found


def _same_numbers(mixed: dict[str, Any], plain: list[dict[str, Any]]) -> bool:
    """`plain` has the numbers of each particle's own model."""
    for name, held in mixed.items():
        expected = np.array([numbers[name] for numbers in plain], float)
        if np.shape(held) not in (expected.shape, expected.shape[1:]):
            return False
        if not np.allclose(held, expected, rtol=1e-9, atol=0, equal_nan=True):
            return False
    return all(numbers.keys() == mixed.keys() for numbers in plain)


def _keeps_particles_apart(build: Build, points: list[tuple[Array, Any, Array]], rows: list[Row]) -> bool:
    """Equal values must give the plain model's numbers, and a particle must not notice its neighbours' values."""
    if len(points) < 2:
        return False
    alike = [build(_for_all(values)) for values, _, _ in points]
    for model, (_, _, expected) in zip(alike, points, strict=True):
        if not _same(_outcome(model, rows), expected):
            return False
    owners = np.arange(_PARTICLES) % len(points)
    mixed = build(np.column_stack([points[k][0] for k in owners]))
    if (numbers := mixed.compiled_numbers()) is not None:
        return _same_numbers(numbers, [points[k][1].compiled_numbers() for k in owners])
    found = _outcome(mixed, rows, SeparateDraws)
    return all(
        _same(found[:, owners == k], _outcome(model, rows, SeparateDraws)[:, owners == k])
        for k, model in enumerate(alike)
    )


def _agrees_at_start(build: Build, family: Family[StateSpace], rows: list[Row]) -> bool:
    """Enough for a built-in model, which was written for arrays."""
    varied = build(_for_all(family.values(family.start)))
    plain = family.at(family.start) or family.model
    return bool(varied) and np.allclose(_outcome(varied, rows), _outcome(plain, rows))


def vectorised(family: Family[StateSpace], data: Dataset) -> Build | None:
    """A way to build one model that holds an array of each parameter, if one gives the plain model's numbers."""
    model = family.model
    if any(entry != () for _, entry in family.places) or not offers(model, Varied):
        return None

    def build(shape: tuple[int, ...], values: Array) -> Any:
        arrays = {name: row.reshape(shape).copy() for name, row in zip(family.names, values, strict=True)}
        return model.varied(arrays)

    with family.naming(family.values(family.start).tolist()):
        rows = _trial_rows(family.at(family.start) or model, data, _ROWS if model.is_own else 1)
    if model.is_own:
        passes = partial(_keeps_particles_apart, points=_trial_points(family, rows), rows=rows)
    else:
        passes = partial(_agrees_at_start, family=family, rows=rows)
    for way in (partial(build, (-1,)), partial(build, (-1, 1))):
        with suppress(Exception):  # code that was written for numbers can fail on arrays in any way
            if passes(way):
                return way
    return None
