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
_ROUNDING = 1e-10  # the relative change in an entry that only passes through a constructor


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
    for name in names:
        if name in vars(model):
            entries = np.unique(vars(model)[name])
            if all(np.isclose(entries, entry, rtol=_ROUNDING, atol=0).any() for entry in value.flat):
                return True
    return False


def _nudged(value: Array) -> tuple[Array, Array]:
    """Two matrices near a symmetric one, with entries that can be recognised. Only the first is symmetric."""
    sds = np.sqrt(np.abs(np.einsum("...ii->...i", value)))
    sds[sds == 0] = 1.0
    nudge = _NUDGE * sds[..., None] * sds[..., None, :] * np.random.default_rng(0).random(value.shape)
    ridge = (
        2 * _NUDGE * sds[..., None] ** 2 * np.eye(sds.shape[-1])
    )  # offsets the nudge's loss of definiteness
    symmetric = value + nudge + nudge.swapaxes(-1, -2) + ridge
    return symmetric, symmetric + np.triu(nudge, 1)


def acts_as_covariance(model: Any, key: str, value: Array) -> bool | None:
    """By what becomes of a symmetric key when it is nudged. None if that does not tell."""
    symmetric, lopsided = _nudged(value)
    with_symmetric = _built(model, key, symmetric)
    with_lopsided = _built(model, key, lopsided)
    if with_lopsided and _shows_in(with_lopsided, _MATRICES, lopsided):
        return False
    if with_symmetric and (not with_lopsided or _shows_in(with_symmetric, COVARIANCES, symmetric)):
        return True
    return None
