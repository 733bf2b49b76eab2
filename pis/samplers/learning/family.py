"""A model as a function of the parameters that have priors."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, Generic, cast

import numpy as np
from pydantic import ValidationError

from pis.contract.asking import offers
from pis.contract.faults import CodeError
from pis.contract.model import Model
from pis.contract.protocols import Static
from pis.core.errors import ModelError, NumericalError, PisError
from pis.core.matrices import as_array, as_covariance
from pis.core.settings import suggest
from pis.core.types import Array, Rng
from pis.samplers.base import M
from pis.samplers.learning.blocks import COVARIANCE_FAMILIES, Block, Entry, blocks_of, mirrored
from pis.samplers.learning.priors import MATRIX_FAMILIES, Prior, parse_prior

_IMPROPER_SD = 1.5  # of u, where a prior cannot be drawn from
_ALL_BUT_SINGULAR = 1e9  # a condition number; SciPy's multivariate laws give up a little above it


def split_name(name: str, keys: Collection[str]) -> tuple[str, Entry]:
    """A_0_1 names an entry of A."""
    for key in sorted(keys, key=len, reverse=True):
        if re.fullmatch(rf"{re.escape(key)}(_\d+)*", name):
            return key, tuple(map(int, name[len(key) :].split("_")[1:]))
    raise PisError(f"model.priors.{name}: the model has no such parameter. {suggest(name, keys, 'Keys')}")


def _family_of(spec: Any) -> str:
    return str(spec[0] if isinstance(spec, list) and spec else spec)


class Entries:
    """Setting entries of a model's parameters, so that covariances stay symmetric and probabilities sum to one."""

    def __init__(self, model: Model, specs: dict[str, Any], covariances: Collection[str]) -> None:
        self.model, given = model, model.parameter_values()
        self.places = {name: split_name(name, given) for name in specs}
        self.base: dict[str, Array] = {}
        for name, (key, entry) in self.places.items():
            if isinstance(given[key], bool) or not isinstance(given[key], Real | list | tuple | None):
                raise PisError(f"model.priors.{name} needs a number in model.{key} to start from.")
            value = self.base.get(
                key, as_array(math.nan if given[key] is None else given[key], f"model.{key}")
            )
            whole = len(entry) > value.ndim or _family_of(specs[name]) in MATRIX_FAMILIES
            self.base[key] = value = model.in_full(key) if whole else value
            if len(entry) > value.ndim or any(k >= size for k, size in zip(entry, value.shape, strict=False)):
                raise PisError(
                    f"model.priors.{name}: model.{key} has no such entry. Its shape is {value.shape}, counted from 0."
                )
        self.drawn_whole = {
            key for name, (key, _) in self.places.items() if _family_of(specs[name]) in COVARIANCE_FAMILIES
        }
        self.covariances = self.base.keys() & {*model.covariances, *covariances, *self.drawn_whole}
        self.shares = {
            key
            for key, value in self.base.items()
            if value.ndim and key not in self.covariances and model.holds_shares(key)
        }
        self._check_overlaps()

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
        changes: dict[str, Any] = {}
        free: dict[str, Array] = {}
        for (key, entry), value in settings:
            if entry == ():
                changes[key] = value
                continue
            array = changes[key] = changes[key] if key in changes else self.base[key].copy()
            if entry is None:
                array *= value
                continue
            array[entry] = value
            if key in self.covariances:
                array[mirrored(entry)] = value
            if key in self.shares:
                free.setdefault(key, np.ones(array.shape, bool))[entry] = False
        for key, rest in free.items():  # the entries that were not set share what is left of their row
            array = changes[key] + 1e-12 * rest
            left = (1 - (array * ~rest).sum(axis=-1, keepdims=True)) / (
                (array * rest).sum(axis=-1, keepdims=True) + 1e-300
            )
            changes[key] = np.where(rest, array * left, array)
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in changes.items()
        }


class Family(Generic[M]):
    """Points u are (coordinates, ...), free of bounds. Rows of probabilities have one more name than coordinates."""

    def __init__(self, model: M, specs: dict[str, Any], covariances: Collection[str] = ()) -> None:
        """`covariances` are keys that must stay symmetric, besides those that the model and the priors name."""
        self.model = model
        self.entries = Entries(model, specs, covariances)
        self.blocks: list[Block] = []
        for name, (key, entry) in sorted(self.entries.places.items(), key=lambda item: bool(item[1][1])):
            found = blocks_of(
                name, key, entry, specs[name], self.entries.base[key], key in self.entries.shares
            )
            named = {each for block in found for each in block.entries}
            if key in self.entries.covariances:
                named |= {mirrored(each) for each in named if each}
                if not entry:  # an entry below the diagonal is no further parameter
                    found = [block for block in found if not _is_below_diagonal(block.entries[0])]
            # A prior on one entry or row replaces the whole key's there.
            self.blocks = [
                block for block in self.blocks if block.key != key or not named >= set(block.entries)
            ] + found
        if not self.blocks:
            raise PisError(
                "No parameter has a prior. Give one, as in +model.priors.phi=[uniform,0,1]."
                + " For the posterior of a static model's variables, use sampler=tempered."
                * offers(model, Static)
            )
        self.names = [name for block in self.blocks for name in block.names]
        self.priors = [prior for block in self.blocks for prior in block.priors]
        self.places = [(block.key, entry) for block in self.blocks for entry in block.entries]
        self.improper = np.array([prior.draw is None for prior in self.priors])
        numbers = [number for block in self.blocks for number in block.start]
        self.start = np.array(
            [_free_start(prior, number) for prior, number in zip(self.priors, numbers, strict=True)]
        )

    def values(self, u: Array) -> Array:
        rows = iter(u)
        return np.concatenate(
            [
                block.values(np.array([prior.value(next(rows)) for prior in block.priors]))
                for block in self.blocks
            ]
        )

    def log_prior(self, u: Array) -> Array:
        return np.sum([prior.log_density(row) for prior, row in zip(self.priors, u, strict=True)], axis=0)

    def draw(self, count: int, rng: Rng) -> Array:
        """From the priors, or about the start where they are improper."""
        rows = [
            prior.free(prior.draw(rng, count), 1e-15)
            if prior.draw
            else rng.normal(start, _IMPROPER_SD, count)
            for prior, start in zip(self.priors, self.start, strict=True)
        ]
        return np.array(rows)

    def log_draw_ratio(self, u: Array) -> Array:
        """The log-density of `draw` less the log-prior."""
        total = np.zeros(u.shape[1:])
        for k in np.flatnonzero(self.improper):
            total += parse_prior("", ["normal", self.start[k], _IMPROPER_SD]).log_density(u[k]) - self.priors[
                k
            ].log_density(u[k])
        return total

    def changes(self, values: Sequence[float]) -> dict[str, Any]:
        return self.entries.changes(zip(self.places, values, strict=True))

    def named(self, values: Sequence[float]) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True))

    @contextmanager
    def naming(self, values: Sequence[float]) -> Iterator[None]:
        """Add these values to the message of a fault in the model."""
        try:
            yield
        except PisError as error:
            if not is_fault(error):
                raise
            raise type(error)(f"{error}\nThe parameters were {self.named(values)}.") from error.__cause__

    def _matrices(self, changes: dict[str, Any]) -> dict[str, Array]:
        """The covariances that are learnt, and written in full."""
        keys = (key for key in self.entries.covariances if self.entries.base[key].ndim > 1)
        return {key: np.array(changes[key]) for key in keys}

    def is_singular(self, values: Sequence[float]) -> bool:
        """Whether a covariance is so nearly singular there that a model cannot be blamed for failing."""
        matrices = self._matrices(self.changes(values)).values()
        return any(np.max(np.linalg.cond(matrix)) > _ALL_BUT_SINGULAR for matrix in matrices)

    def built(self, values: Sequence[float]) -> M | Exception:
        """The model, or why it refuses these values. A plain bug in a user's code is raised."""
        changes = self.changes(values)
        try:
            if self.model.is_own:  # a built-in model checks for itself
                for key, matrix in self._matrices(changes).items():
                    as_covariance(matrix, matrix.shape[-1], f"model.{key}")
            return cast(M, self.model.rebuilt(changes))
        except (PisError, ValidationError, ArithmeticError, np.linalg.LinAlgError) as error:
            if type(error) is CodeError:
                with self.naming(values):
                    raise
            return error

    def with_values(self, values: Sequence[float]) -> M | None:
        """None if the model refuses them."""
        built = self.built(values)
        return None if isinstance(built, Exception) else built

    def at(self, u: Array) -> M | None:
        return self.with_values(self.values(u).tolist())


def is_fault(error: PisError) -> bool:
    """Whether the model is to blame, rather than a filter that broke down."""
    return isinstance(error, ModelError) or not isinstance(error, NumericalError)


def _is_below_diagonal(entry: Entry | None) -> bool:
    return entry is not None and entry > mirrored(entry)


def _free_start(prior: Prior, number: float) -> float:
    """A parameter that is switched off starts in the middle of its prior."""
    if math.isnan(number):
        number = float(np.median(prior.draw(np.random.default_rng(0), 101))) if prior.draw else 1.0
    return float(prior.free(np.array(number)))
