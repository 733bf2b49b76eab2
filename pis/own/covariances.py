"""Which keys of a user's model are covariances. That a matrix starts symmetric tells nothing."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.settings import suggest
from pis.core.types import Array

COVARIANCES = ("initial_cov", "prior_cov", "transition_cov", "observation_cov")
_MATRICES = ("transition_matrix", "observation_matrix")
_NUDGE = 1e-3  # small enough that a model which accepts its start will accept this too


def is_symmetric(value: Array) -> bool:
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        return False
    return np.allclose(value, value.swapaxes(-1, -2), atol=0)


def declared_covariances(inner: Any, arguments: dict[str, Any]) -> list[str] | None:
    """None if it declares none. An attribute of that name that holds numbers is the model's own affair."""
    names = getattr(inner, "covariances", None)
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        return None
    for name in names:
        if name not in arguments:
            raise PisError(
                f"The model's covariances name {name}, which is no key. {suggest(name, arguments, 'Keys')}"
            )
        value = as_array(arguments[name], f"model.{name}")
        if value.ndim > 1 and not is_symmetric(value):
            raise PisError(f"model.{name} is a covariance, so it must be symmetric.")
    return list(names)


def _built(model: Any, key: str, value: Array) -> Any:
    try:
        return model.rebuilt({key: value.tolist()})
    except PisError:
        return None


def _shows_in(model: Any, names: Collection[str], value: Array) -> bool:
    """Whether one of those matrices of the model holds every entry of the value."""
    held = [np.unique(vars(model)[name]) for name in names if name in vars(model)]
    return any(
        all(np.isclose(entries, entry, rtol=1e-10, atol=0).any() for entry in value.flat) for entries in held
    )


def acts_as_covariance(model: Any, key: str, value: Array) -> bool | None:
    """By what becomes of a symmetric key when it is nudged. None if that does not tell."""
    sds = np.sqrt(np.abs(np.einsum("...ii->...i", value)))
    sds[sds == 0] = 1.0
    nudge = _NUDGE * sds[..., None] * sds[..., None, :] * np.random.default_rng(0).random(value.shape)
    even = value + nudge + nudge.swapaxes(-1, -2) + _NUDGE * 2 * sds[..., None] ** 2 * np.eye(sds.shape[-1])
    uneven = even + np.triu(nudge, 1)
    with_even = _built(model, key, even)
    with_uneven = _built(model, key, uneven)
    if with_uneven and _shows_in(with_uneven, _MATRICES, uneven):
        return False
    if with_even and (not with_uneven or _shows_in(with_even, COVARIANCES, even)):
        return True
    return None
