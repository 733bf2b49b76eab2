"""Setting entries of a model's parameters, so that covariances stay symmetric and probabilities sum to one."""

import math
import re
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np

from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.settings import suggest
from pis.core.types import Array
from pis.samplers.learning.blocks import COVARIANCE_FAMILIES, Entry, mirrored
from pis.samplers.learning.priors import MATRIX_FAMILIES, family_of

_LEAST_SHARE = 1e-12  # so that free entries which are all zero share their row's remainder equally
_TINY = 1e-300  # keeps a row with no free entry from dividing by zero


def split_name(name: str, keys: Collection[str]) -> tuple[str, Entry]:
    """A_0_1 names an entry of A."""
    for key in sorted(keys, key=len, reverse=True):
        if re.fullmatch(rf"{re.escape(key)}(_\d+)*", name):
            return key, tuple(map(int, name[len(key) :].split("_")[1:]))
    raise PisError(f"model.priors.{name}: the model has no such parameter. {suggest(name, keys, 'Keys')}")


def _summing_to_one(rows: Array, free: Array) -> Array:
    """The `free` entries share what the others leave of their row, in their present proportions."""
    rows = rows + _LEAST_SHARE * free
    remainder = 1 - (rows * ~free).sum(axis=-1, keepdims=True)
    free_total = (rows * free).sum(axis=-1, keepdims=True) + _TINY
    return np.where(free, rows * (remainder / free_total), rows)


class Entries:
    """The parameters that priors name.

    `places` has the key and entry of each prior, and `base` each key's configured value. `covariances` and `shares`
    are the keys that are covariances and rows of probabilities.
    """

    def __init__(self, model: Model, specs: dict[str, Any], covariances: Collection[str]) -> None:
        self.model = model
        configured = model.parameter_values()
        self.places = {name: split_name(name, configured) for name in specs}
        self.base: dict[str, Array] = {}
        self.drawn_whole: set[str] = set()
        for name, (key, _) in self.places.items():
            family = family_of(specs[name])
            self.base[key] = self._base_value(name, configured[key], family)
            if family in COVARIANCE_FAMILIES:
                self.drawn_whole.add(key)
        self.covariances = self.base.keys() & {*model.covariances, *covariances, *self.drawn_whole}
        self.shares = {
            key
            for key, value in self.base.items()
            if value.ndim and key not in self.covariances and model.holds_shares(key)
        }
        self._check_overlaps()

    def _base_value(self, name: str, configured: Any, family: str) -> Array:
        """Written out in full if this prior needs that, and NaN if the parameter is switched off."""
        key, entry = self.places[name]
        if isinstance(configured, bool) or not isinstance(configured, Real | list | tuple | None):
            raise PisError(f"model.priors.{name} needs a number in model.{key} to start from.")
        value = as_array(math.nan if configured is None else configured, f"model.{key}")
        value = self.base.get(key, value)  # an earlier prior may have written it out
        if len(entry) > value.ndim or family in MATRIX_FAMILIES:
            value = self.model.in_full(key)
        if len(entry) > value.ndim or any(k >= size for k, size in zip(entry, value.shape, strict=False)):
            raise PisError(
                f"model.priors.{name}: model.{key} has no such entry. Its shape is {value.shape}, counted from 0."
            )
        return value

    def _check_overlaps(self) -> None:
        for name, (key, entry) in self.places.items():
            if entry and key in self.drawn_whole and key in self.places:
                raise PisError(
                    f"model.priors.{key} covers the whole covariance, so {name} can have no prior of its own. "
                    "Set one of them to null."
                )
            twin = key, mirrored(entry)
            if key in self.covariances and twin != (key, entry) and twin in self.places.values():
                raise PisError(
                    f"model.priors.{name}: model.{key} is a covariance, so that entry and its mirror image are "
                    "one number. Give a prior to only one of them."
                )

    def changes(self, settings: Iterable[tuple[tuple[str, Entry | None], float]]) -> dict[str, Any]:
        """Each key's new value, from ((key, entry), number). Entry () is a lone number, and None a common factor."""
        changes: dict[str, Any] = {}
        free_shares: dict[str, Array] = {}
        for (key, entry), number in settings:
            if entry == ():
                changes[key] = number
                continue
            if key not in changes:
                changes[key] = self.base[key].copy()
            array = changes[key]
            if entry is None:
                array *= number
                continue
            array[entry] = number
            if key in self.covariances:
                array[mirrored(entry)] = number
            if key in self.shares:
                free = free_shares.setdefault(key, np.ones(array.shape, bool))
                free[entry] = False
        for key, free in free_shares.items():
            changes[key] = _summing_to_one(changes[key], free)
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in changes.items()
        }
