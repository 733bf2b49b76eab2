"""Whether one model can hold an array of each parameter, so that each particle meets its own value."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace, Varied
from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.bootstrap import is_missing
from pis.samplers.learning.family import Family
from pis.samplers.learning.separate_draws import SeparateDraws

Row = tuple[Array, Array, int]  # the states before a step, its observation, and its number

_PARTICLES = 11  # unlikely to equal another of the model's sizes
_ROWS = 8  # of the data, on which a user's model is tried
_NEAR_POINTS = 2  # beside the start, where the model is likely to run
_NEAR_SD = 0.3  # of their free coordinates
_FAR_POINTS = 3  # from the priors, where it may take other branches
# Arrays and lone numbers may round differently: by this share of each value, and of its column's largest.
_ROUNDING = 1e-7
_ROUNDING_OF_LARGEST = 1e-12
_CONSTRUCTOR_ROUNDING = 1e-9  # the same for the numbers that a compiled model holds


@dataclass
class Build:
    """From values (parameters, particles) to one model that holds them all."""

    family: Family[Any]
    shape: tuple[int, ...]  # in which the model takes each parameter's values
    serves_start: bool = False  # whether that model's initial states follow each particle's values too

    def arrays(self, values: Array) -> dict[str, Array]:
        rows = zip(self.family.names, values, strict=True)
        return {name: row.reshape(self.shape).copy() for name, row in rows}

    def __call__(self, values: Array) -> Any:
        return self.family.model.varied(self.arrays(values))


class _Trial(NamedTuple):
    """Values at which the plain model runs."""

    values: Array
    model: Any
    outcome: Array


def step(model: StateSpace, x: Array, y: Array, t: int, rng: Rng) -> tuple[Array, Array]:
    """The new states, and their log-likelihoods."""
    new = model.sample_transition(x, t, rng)
    if is_missing(y):
        return new, np.zeros(len(x))
    return new, model.log_likelihood(y, new, t)


def fullest_row(data: Dataset) -> Array:
    return data.values[np.argmin(np.isnan(data.values).sum(axis=1))]


def _outcome(
    model: StateSpace, rows: list[Row], seeded: Callable[[int], Rng] = np.random.default_rng
) -> Array:
    """(rows, particles, variables and then the score)."""
    return np.array([np.column_stack(step(model, x, y, t, seeded(t))) for x, y, t in rows])


def _same(outcome: Array, expected: Array) -> bool:
    """To rounding, in each column's own units."""
    if outcome.shape != expected.shape:
        return False
    largest = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=-2, keepdims=True)
    return bool(np.isclose(outcome, expected, rtol=_ROUNDING, atol=_ROUNDING_OF_LARGEST * largest).all())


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


def _trials(family: Family[StateSpace], rows: list[Row]) -> list[_Trial]:
    rng = np.random.default_rng(0)
    near = family.start[:, None] + _NEAR_SD * rng.standard_normal((len(family.start), _NEAR_POINTS))
    far = family.draw(_FAR_POINTS, rng)
    trials = []
    for values in family.values(np.column_stack([family.start, near, far])).T:
        if model := family.with_values(values.tolist()):
            with suppress(PisError):  # the learner reports it, if it goes there
                trials.append(_Trial(values, model, _outcome(model, rows)))
    return trials


def _same_numbers(mixed: dict[str, Any], plain: list[dict[str, Any]]) -> bool:
    """`plain` has the numbers of each particle's own model."""
    for name, held in mixed.items():
        expected = np.array([numbers[name] for numbers in plain], float)
        if np.shape(held) not in (expected.shape, expected.shape[1:]):
            return False
        if not np.allclose(held, expected, rtol=_CONSTRUCTOR_ROUNDING, atol=0, equal_nan=True):
            return False
    return all(numbers.keys() == mixed.keys() for numbers in plain)


def _keeps_particles_apart(build: Build, trials: list[_Trial], rows: list[Row]) -> bool:
    """Equal values must give the plain model's numbers, and a particle must not notice its neighbours' values."""
    if len(trials) < 2:
        return False
    uniform_models = [build(_for_all(trial.values)) for trial in trials]
    for model, trial in zip(uniform_models, trials, strict=True):
        if not _same(_outcome(model, rows), trial.outcome):
            return False
    owners = np.arange(_PARTICLES) % len(trials)  # whose values each particle takes
    mixed_model = build(np.column_stack([trials[k].values for k in owners]))
    if (numbers := mixed_model.compiled_numbers()) is not None:
        return _same_numbers(numbers, [trials[k].model.compiled_numbers() for k in owners])
    mixed = _outcome(mixed_model, rows, SeparateDraws)
    for k, model in enumerate(uniform_models):
        uniform = _outcome(model, rows, SeparateDraws)
        if not _same(mixed[:, owners == k], uniform[:, owners == k]):
            return False
    return True


def _first_states(model: StateSpace, seeded: Callable[[int], Rng] = np.random.default_rng) -> Array:
    return model.sample_initial(_PARTICLES, seeded(0))


def _starts_particles_apart(build: Build, trials: list[_Trial]) -> bool:
    """As `_keeps_particles_apart`, which has passed, for the initial states."""
    owners = np.arange(_PARTICLES) % len(trials)
    mixed_model = build(np.column_stack([trials[k].values for k in owners]))
    if mixed_model.has_compiled_start:  # all the numbers that it reads have been compared
        return True
    mixed = _first_states(mixed_model, SeparateDraws)
    for k, trial in enumerate(trials):
        uniform_model = build(_for_all(trial.values))
        if not _same(_first_states(uniform_model), _first_states(trial.model)):
            return False
        if not _same(mixed[owners == k], _first_states(uniform_model, SeparateDraws)[owners == k]):
            return False
    return True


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
    rows = _rows_at_start(family, data, _ROWS if model.is_own else 1)
    trials = _trials(family, rows) if model.is_own else []
    as_vectors = Build(family, (-1,))
    as_columns = Build(family, (-1, 1))
    for build in (as_vectors, as_columns):
        if not model.is_own:
            if _passes(_agrees_at_start, build, family, rows):
                return build
        elif _passes(_keeps_particles_apart, build, trials, rows):
            build.serves_start = _passes(_starts_particles_apart, build, trials)
            return build
    return None


def _passes(test: Callable[..., bool], *arguments: Any) -> bool:
    with suppress(Exception):  # code that was written for numbers can fail on arrays in any way
        return test(*arguments)
    return False


def _rows_at_start(family: Family[StateSpace], data: Dataset, count: int) -> list[Row]:
    with family.naming(family.values(family.start).tolist()):
        return _trial_rows(family.at(family.start) or family.model, data, count)


def initial_values(family: Family[StateSpace], data: Dataset) -> Array:
    """For each coordinate, whether it moves the initial state and does nothing else."""
    rows = _rows_at_start(family, data, _ROWS)
    usual = family.at(family.start) or family.model

    def is_initial(moved: StateSpace) -> bool:
        starts_alike = np.array_equal(_first_states(moved), _first_states(usual))
        return not starts_alike and np.array_equal(_outcome(moved, rows), _outcome(usual, rows))

    moved_models = [family.at(family.start + axis) for axis in np.eye(len(family.start))]
    return np.array([_passes(is_initial, moved) for moved in moved_models])
