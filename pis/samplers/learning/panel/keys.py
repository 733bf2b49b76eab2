"""Which of a unit's coordinates are its own, and a unit's likelihood in those while the shared ones are held."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood


def own_coordinates(family: Family[Model], per_group: Collection[str]) -> Array:
    """Marks those of the keys and names that differ between units."""
    marks: list[bool] = []
    for block in family.blocks:
        is_named = [block.key in per_group or name in per_group for name in block.names]
        if any(is_named) and not all(is_named):
            raise PisError(
                f"per_group names only part of {', '.join(block.names)}, which have one prior. "
                f"Name them all, or per_group=[{block.key}]."
            )
        marks += [all(is_named)] * len(block.priors)
    return np.array(marks)


class Part(Family[Model]):
    """A family in some whole blocks of its coordinates. The others are held at u, which is also its start."""

    def __init__(self, whole: Family[Model], is_free: Array, u: Array) -> None:
        first_coordinates = np.cumsum([0] + [len(block.priors) for block in whole.blocks])[:-1]
        has_block = is_free[first_coordinates]
        self.whole = whole
        self.has_name = np.repeat(has_block, [len(block.entries) for block in whole.blocks])
        self.held_values = whole.values(u)
        self.model = whole.model
        self.entries = whole.entries
        self.blocks = list(compress(whole.blocks, has_block))
        self.names = list(compress(whole.names, self.has_name))
        self.places = list(compress(whole.places, self.has_name))
        self.priors = list(compress(whole.priors, is_free))
        self.improper = whole.improper[is_free]
        self.start = u[is_free]

    def changes(self, values: Sequence[float]) -> dict[str, Any]:
        return self.whole.changes(self._with_held(values))

    def _with_held(self, values: Sequence[float]) -> list[float]:
        all_values = self.held_values.copy()
        all_values[self.has_name] = values
        return all_values.tolist()


def joined(is_own: Array, shared: Array, own: Array) -> Array:
    """Points in all of a unit's coordinates. Each part has its coordinates first, and broadcasts over the rest."""
    points = np.empty((len(is_own), *np.broadcast_shapes(shared.shape[1:], own.shape[1:])))
    points[~is_own] = shared
    points[is_own] = own
    return points


def as_own_moves(is_own: Array, moves: Array) -> Array:
    """Columns of own coordinates, in all of them."""
    return joined(is_own, np.zeros(((~is_own).sum(), 1)), moves)


def seeded(unit: Likelihood, seed: int) -> Likelihood:
    """For a task that asks it for values in the usual way."""
    return replace(unit, context=replace(unit.context, rng=np.random.default_rng(seed)))


def given_shared(unit: Likelihood, is_own: Array, u: Array, seed: int) -> Likelihood:
    """The unit's likelihood in its own coordinates, with the shared ones as in u."""
    return replace(seeded(unit, seed), family=Part(unit.family, is_own, u))


def name_in(unit: str, name: str) -> str:
    return f"{name}[{unit}]"
