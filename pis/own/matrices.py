"""A user's means, matrices and covariances, checked. Those of a step may be methods of its time, length or inputs."""

from typing import Any

import numpy as np

from pis.contract.steps import Steps, merged_if_alike
from pis.core.errors import PisError
from pis.core.linalg import root
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.types import Array
from pis.own.calls import Told, guarded

BY_STEP = [f"{part}_{kind}" for part in ("transition", "observation") for kind in ("matrix", "cov", "offset")]
_FIXED = ("initial_mean", "initial_cov", "prior_mean", "prior_cov")


def _each_step(told: Told, steps: Steps, key: str) -> list[Array]:
    """One that depends on dt alone is asked once for each length."""
    alike = steps.dt if told.names in ([], ["dt"]) and told.omits_step else np.arange(len(steps.dt))
    _, first, which = np.unique(alike, return_index=True, return_inverse=True)
    method = told if told.names or not told.omits_step else lambda _: told.method()
    values = [as_array(guarded(key, method, int(row) + 1), key) for row in first]
    for row, value in zip(first, values, strict=True):
        if value.shape != values[0].shape or not np.isfinite(value).all():
            raise PisError(f"{key} changes its shape, or is not finite, at step {row + 1}.")
    return [values[k] for k in which]


def _shaped(name: str, value: Array, size: int) -> Array:
    key = f"The model's {name}"
    if name.endswith("offset") and value.ndim == 2 and value.shape[1] == size:
        return value
    if name.endswith(("mean", "offset")):
        return as_vector(value.reshape(()) if value.size == 1 else value, size, key)
    return (as_rows if name == "observation_matrix" else as_square)(value, size, key)


def own_matrices(inner: Any, told: dict[str, Told], steps: Steps | None) -> dict[str, Array]:
    """Sizes come from the means; the rest may be numbers or diagonals, as in linear_gaussian."""
    names = [name for name in (*_FIXED, *BY_STEP) if hasattr(inner, name)]
    given = {
        name: [as_array(getattr(inner, name), f"The model's {name}")] for name in names if name not in told
    }
    if steps is not None:
        given |= {
            name: _each_step(told[name], steps, f"The model's {name}") for name in names if name in told
        }
    lengths = {name: np.atleast_1d(values[0]).shape[-1] for name, values in given.items()}
    sized = ("initial_mean", "prior_mean", "transition_matrix", "transition_cov")
    size = len(getattr(inner, "variables", ())) or max(lengths.get(name, 1) for name in sized)
    width, found = len(getattr(inner, "columns", None) or ()) or lengths.get("observation_cov", 1), {}
    for name in (name for name in names if name in given):
        count = width if name in ("observation_cov", "observation_offset") else size
        shaped = {
            id(value): _shaped(name, value, count)
            for value in {id(each): each for each in given[name]}.values()
        }
        value = merged_if_alike(np.array([shaped[id(each)] for each in given[name]]))
        if (
            steps is not None
            and value.ndim == (2 if name.endswith("offset") else 3)
            and len(value) != len(steps.dt)
        ):
            raise PisError(
                f"The model's {name} has {len(value)} steps, but there are {len(steps.dt)}. Make it a method of t."
            )
        if name == "observation_matrix":
            width = value.shape[-2]
        if name.endswith("cov"):  # only the Kalman filter can do without an observation's density
            definite = name == "observation_cov" and not {"transition_matrix", "observation_matrix"} <= {
                *names
            }
            value = as_covariance(value, count, f"The model's {name}", definite)
        found[name] = value
    if "prior_cov" in found:
        spread = root(found["prior_cov"])
        values, vectors = np.linalg.eigh(spread.T @ spread)
        found["prior_root"] = spread @ vectors[:, np.argsort(-values)]  # largest variance first
    return found
