"""A model as a function of the parameters that have priors."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, cast

import numpy as np
from pydantic import ValidationError

from pis.contract.asking import offers
from pis.contract.faults import CodeError
from pis.contract.protocols import Static
from pis.core.errors import ModelError, NumericalError, PisError
from pis.core.matrices import as_covariance
from pis.core.types import Array, Rng
from pis.samplers.base import M
from pis.samplers.learning.blocks import Block, Entry, blocks_of, mirrored
from pis.samplers.learning.entries import Entries
from pis.samplers.learning.priors import Prior, prior_of

_IMPROPER_SD = 1.5  # of u, where a prior cannot be drawn from
_DRAW_MARGIN = 1e-15  # a draw that rounds to its support's edge is moved this far inside
_MEDIAN_DRAWS = 101  # enough to find the middle of a prior roughly
_SLOPE_STEP = 1e-5  # where rounding and truncation balance
_SLOPE_STEP_GROWTH = 1e-2  # with a coordinate's size, so that a large one does not swallow its step
_ALL_BUT_SINGULAR = 1e9  # a condition number; SciPy's multivariate laws give up a little above it


class Family(Generic[M]):
    """Points u are (coordinates, ...), free of bounds. Rows of probabilities have one more name than coordinates."""

    def __init__(self, model: M, specs: dict[str, Any], covariances: Collection[str] = ()) -> None:
        """`covariances` are keys that must stay symmetric, besides those that the model and the priors name."""
        self.model = model
        self.entries = Entries(model, specs, covariances)
        self.blocks = _all_blocks(self.entries, specs)
        if not self.blocks:
            message = "No parameter has a prior. Give one, as in +model.priors.phi=[uniform,0,1]."
            if offers(model, Static):
                message += " For the posterior of a static model's variables, use sampler=tempered."
            raise PisError(message)
        self.names = [name for block in self.blocks for name in block.names]
        self.priors = [prior for block in self.blocks for prior in block.priors]
        self.places = [(block.key, entry) for block in self.blocks for entry in block.entries]
        self.improper = np.array([prior.draw is None for prior in self.priors])
        numbers = [number for block in self.blocks for number in block.start]
        self.start = np.array(
            [_free_start(prior, number) for prior, number in zip(self.priors, numbers, strict=True)]
        )

    def values(self, u: Array) -> Array:
        """The parameters in their own units, one row for each name."""
        numbers = np.array(u, float)
        for rows in self._by_support:
            numbers[rows] = self.priors[rows[0]].value(numbers[rows])
        rows_of_blocks = []
        first = 0
        for block in self.blocks:
            rows_of_blocks.append(block.values(numbers[first : first + len(block.priors)]))
            first += len(block.priors)
        return np.concatenate(rows_of_blocks)

    @cached_property
    def _by_support(self) -> list[Array]:
        """The coordinates that map onto one range, and so can be mapped at once."""
        supports = [(prior.low, prior.high) for prior in self.priors]
        return [np.flatnonzero([other == support for other in supports]) for support in set(supports)]

    def slopes(self, u: Array) -> Array:
        """(parameters, coordinates), by central differences."""
        steps = _SLOPE_STEP * (1 + _SLOPE_STEP_GROWTH * np.abs(u))
        moves = np.diag(steps)
        return (self.values(u[:, None] + moves) - self.values(u[:, None] - moves)) / (2 * steps)

    def log_prior(self, u: Array) -> Array:
        return np.sum([prior.log_density(row) for prior, row in zip(self.priors, u, strict=True)], axis=0)

    def draw(self, count: int, rng: Rng) -> Array:
        """From the priors, or about the start where they are improper."""
        rows = []
        for prior, start in zip(self.priors, self.start, strict=True):
            if prior.draw_free:
                rows.append(prior.draw_free(rng, count))
            elif prior.draw:
                rows.append(prior.free(prior.draw(rng, count), _DRAW_MARGIN))
            else:
                rows.append(rng.normal(start, _IMPROPER_SD, count))
        return np.array(rows)

    def log_draw_ratio(self, u: Array) -> Array:
        """The log-density of `draw` less the log-prior."""
        total = np.zeros(u.shape[1:])
        for k in np.flatnonzero(self.improper):
            stand_in = prior_of("normal", self.start[k], _IMPROPER_SD)
            total += stand_in.log_density(u[k]) - self.priors[k].log_density(u[k])
        return total

    def changes(self, values: Sequence[float]) -> dict[str, Any]:
        return self.entries.changes(zip(self.places, values, strict=True))

    def named(self, values: Sequence[float]) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values, strict=True))

    def factor_notes(self) -> list[str]:
        """A user who gives a list one prior may expect each entry to be learnt."""
        factors = {key: self.entries.base[key] for key, entry in self.places if entry is None}
        return [_factor_note(key, value) for key, value in factors.items() if np.count_nonzero(value) > 1]

    @contextmanager
    def naming(self, values: Sequence[float]) -> Iterator[None]:
        """Add these values to the message of a fault in the model."""
        try:
            yield
        except PisError as error:
            if not is_fault(error):
                raise
            raise type(error)(f"{error}\nThe parameters were {self.named(values)}.") from error.__cause__

    def covariances_in(self, changes: dict[str, Any]) -> dict[str, Array]:
        """The covariances that are learnt, and written in full."""
        keys = (key for key in self.entries.covariances if self.entries.base[key].ndim > 1)
        return {key: np.array(changes[key]) for key in keys}

    def is_singular(self, values: Sequence[float]) -> bool:
        """Whether a covariance is so nearly singular there that a model cannot be blamed for failing."""
        matrices = self.covariances_in(self.changes(values)).values()
        return any(np.max(np.linalg.cond(matrix)) > _ALL_BUT_SINGULAR for matrix in matrices)

    def built(self, values: Sequence[float]) -> M | Exception:
        """The model, or why it refuses these values. A plain bug in a user's code is raised."""
        changes = self.changes(values)
        try:
            if self.model.is_own:  # a built-in model checks for itself
                for key, matrix in self.covariances_in(changes).items():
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


def _factor_note(key: str, value: Array) -> str:
    first, second = ("_".join([key, *map(str, entry)]) for entry in np.argwhere(value)[:2])
    return (
        f"{key}_scale is one common factor that multiplies all of model.{key}, so its entries keep their ratios. "
        f"To learn each entry, set model.priors.{key}=null and give priors to {first}, {second} and so on."
    )


def _is_below_diagonal(entry: Entry | None) -> bool:
    return entry is not None and entry > mirrored(entry)


def _all_blocks(entries: Entries, specs: dict[str, Any]) -> list[Block]:
    """A prior on one entry or row replaces the whole key's there, so the whole keys come first."""
    blocks: list[Block] = []
    for name in sorted(specs, key=lambda name: entries.places[name][1] != ()):
        key, entry = entries.places[name]
        added = blocks_of(name, key, entry, specs[name], entries.base[key], key in entries.shares)
        covered = {place for block in added for place in block.entries}
        if key in entries.covariances:
            covered |= {mirrored(place) for place in covered if place}
            if not entry:  # an entry below the diagonal is no further parameter
                added = [block for block in added if not _is_below_diagonal(block.entries[0])]
        kept = [block for block in blocks if block.key != key or not covered.issuperset(block.entries)]
        blocks = kept + added
    return blocks


def _middle(prior: Prior) -> float:
    if prior.draw is None:
        return 1.0  # the improper priors are over positive numbers, and this is u = 0
    return float(np.median(prior.draw(np.random.default_rng(0), _MEDIAN_DRAWS)))


def _free_start(prior: Prior, number: float) -> float:
    """A parameter that is switched off starts in the middle of its prior."""
    if math.isnan(number):
        number = _middle(prior)
    return float(prior.free(np.array(number)))
