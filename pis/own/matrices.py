"""A user's means, matrices and covariances, checked. Those of a step may be methods of its time, length or inputs."""

from functools import lru_cache
from typing import Any

import numpy as np

from pis.contract.steps import Steps, merged_if_alike
from pis.core.errors import PisError
from pis.core.linalg import root
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.types import Array
from pis.own.calls import guarded
from pis.own.told import Told

BY_STEP = [f"{part}_{kind}" for part in ("transition", "observation") for kind in ("matrix", "cov", "offset")]
_FIXED = ("initial_mean", "initial_cov", "prior_mean", "prior_cov")
_TELL_THE_SIZE = ("initial_mean", "prior_mean", "transition_matrix", "transition_cov")
_REMEMBERED = 32  # matrices: more than a model has, so those that no parameter changes stay
_LARGEST_REMEMBERED = 100_000  # entries


def _each_step(told: Told, steps: Steps, key: str) -> list[Array]:
    """One that depends on dt alone is asked once for each length. Steps that are alike share one array."""
    by_length = told.names in ([], ["dt"]) and told.omits_step
    alike = steps.dt if by_length else np.arange(len(steps.dt))
    _, first, which = np.unique(alike, return_index=True, return_inverse=True)
    takes_nothing = told.omits_step and not told.names
    method = (lambda _: told.method()) if takes_nothing else told
    values = [as_array(guarded(key, method, int(row) + 1), key) for row in first]
    if len({value.shape for value in values}) > 1 or not np.isfinite(values).all():
        is_sound = [value.shape == values[0].shape and bool(np.isfinite(value).all()) for value in values]
        raise PisError(
            f"{key} changes its shape, or is not finite, at step {first[np.argmin(is_sound)] + 1}."
        )
    return [values[k] for k in which.tolist()]


def _shaped(name: str, value: Array, size: int) -> Array:
    key = f"The model's {name}"
    if name.endswith("offset") and value.ndim == 2 and value.shape[1] == size:
        return value
    if name.endswith(("mean", "offset")):
        return as_vector(value.reshape(()) if value.size == 1 else value, size, key)
    if name == "observation_matrix":
        return as_rows(value, size, key)
    return as_square(value, size, key)


def _stacked(name: str, values: list[Array], size: int, steps: Steps | None) -> Array:
    """One value in its full shape, or one a step if they differ."""
    first = _shaped(name, values[0], size)
    if len(values) == 1:
        stack = np.ascontiguousarray(first)
    elif first.shape == values[0].shape:  # all have one shape, so all are written in full
        stack = merged_if_alike(np.array(values))
    else:
        distinct = {id(value): value for value in values}
        shaped = {identity: _shaped(name, value, size) for identity, value in distinct.items()}
        stack = merged_if_alike(np.array([shaped[id(value)] for value in values]))
    if steps is not None and np.isnan(stack).any():
        raise PisError(f"The model's {name} holds NaN.")
    has_steps = stack.ndim == (2 if name.endswith("offset") else 3)
    if steps is not None and has_steps and len(stack) != len(steps.dt):
        raise PisError(
            f"The model's {name} has {len(stack)} steps, but there are {len(steps.dt)}. Make it a method of t."
        )
    return stack


def _as_given(
    inner: Any, names: list[str], told: dict[str, Told], steps: Steps | None
) -> dict[str, list[Array]]:
    """An attribute's one value, or a method's for each step. Methods are left out until there are steps."""
    given = {}
    for name in names:
        key = f"The model's {name}"
        if name not in told:
            given[name] = [as_array(getattr(inner, name), key)]
        elif steps is not None:
            given[name] = _each_step(told[name], steps, key)
    return given


def checked_covariance(matrix: Array, key: str, definite: bool = False) -> Array:
    """As `as_covariance`, for one that is written in full. A learner builds a model for each draw, so the numbers
    that have passed lately are not judged again.
    """
    if matrix.size > _LARGEST_REMEMBERED:
        return as_covariance(matrix, matrix.shape[-1], key, definite)
    return _remembered_covariance(matrix.tobytes(), matrix.shape, key, definite).copy()


@lru_cache(_REMEMBERED)
def _remembered_covariance(numbers: bytes, shape: tuple[int, ...], key: str, definite: bool) -> Array:
    return as_covariance(np.frombuffer(numbers).reshape(shape), shape[-1], key, definite)


def _principal_root(cov: Array) -> Array:
    """A root whose columns are the principal axes, the largest variance first."""
    spread = root(cov)
    variances, axes = np.linalg.eigh(spread.T @ spread)
    return spread @ axes[:, np.argsort(-variances)]


def own_matrices(inner: Any, told: dict[str, Told], steps: Steps | None) -> dict[str, Array]:
    """Sizes come from the means; the rest may be numbers or diagonals, as in linear_gaussian."""
    names = [name for name in (*_FIXED, *BY_STEP) if hasattr(inner, name)]
    given = _as_given(inner, names, told, steps)
    lengths = {name: np.atleast_1d(values[0]).shape[-1] for name, values in given.items()}
    state_size = len(getattr(inner, "variables", ())) or max(lengths.get(name, 1) for name in _TELL_THE_SIZE)
    observed_size = len(getattr(inner, "columns", None) or ()) or lengths.get("observation_cov", 1)
    is_linear = "transition_matrix" in names and "observation_matrix" in names
    matrices = {}
    for name, values in given.items():
        size = observed_size if name in ("observation_cov", "observation_offset") else state_size
        matrix = _stacked(name, values, size, steps)
        if name == "observation_matrix":  # it comes before the others of the observation
            observed_size = matrix.shape[-2]
        if name.endswith("cov"):
            # Only the Kalman filter can do without an observation's density.
            definite = name == "observation_cov" and not is_linear
            matrix = checked_covariance(matrix, f"The model's {name}", definite)
        matrices[name] = matrix
    if "prior_cov" in matrices:
        matrices["prior_root"] = _principal_root(matrices["prior_cov"])
    return matrices


def unchecked_matrices(inner: Any, like: dict[str, Array]) -> dict[str, Array]:
    """The attributes that have those matrices' names, in their shapes. An offset that it lacks is zero."""
    matrices = {}
    for name, model in like.items():
        value = as_array(getattr(inner, name, 0.0), name)  # a copy, since a class may refill one array
        if value.ndim == 0 and model.size == 1:
            value = value.reshape(model.shape)
        elif value.shape != model.shape:
            value = _shaped(name, value, model.shape[-1])
        if value.shape != model.shape:
            raise PisError(f"The model's {name} changes its shape with the parameters.")
        matrices[name] = value
    return matrices
