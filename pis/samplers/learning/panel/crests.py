"""A panel's likelihood in its shared keys, while each unit's own keys follow the crest of that unit's likelihood.

Own keys touch one unit's term, so the Hessian is an arrow, and each unit's crest can be found alone. Where the crests
were found, this likelihood has the slope and the curvature of the profile (the arrow's Schur complement), and a value
costs one pass of each filter.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from pis.core.types import Array, Rng
from pis.samplers.learning.panel.keys import joined
from pis.samplers.likelihood.panel import PanelLikelihood

# A pilot has enough of both to come near the whole panel's top.
_PILOT_UNITS = 4
_PILOT_ROWS = 400


class Crest(NamedTuple):
    """A unit's top in its own coordinates, at some values of the shared ones. Each array has a row for each of those."""

    own: Array
    scales: Array
    lookouts: Array  # for a coordinate at an edge, a move to where a rise inwards would show; else zero
    axes: Array  # as columns, about conjugate; zero for a direction in which the likelihood is level
    slopes: Array  # of the top's place, in each shared coordinate

    @classmethod
    def guessed(cls, own: Array, shared_size: int) -> "Crest":
        size = len(own)
        return cls(own, np.ones(size), np.zeros(size), np.zeros((size, size)), np.zeros((size, shared_size)))

    @classmethod
    def of_table(cls, table: Array) -> "Crest":
        own, scales, lookouts = table.T[:3]
        axes, slopes = np.hsplit(table[:, 3:], [len(table)])
        return cls(own, scales, lookouts, axes, slopes)

    @property
    def table(self) -> Array:
        """As one array, which is what a run can remember."""
        return np.column_stack(self)


@dataclass(frozen=True)
class AlongCrests(PanelLikelihood):
    is_own: Array = field(kw_only=True)  # of a unit's coordinates
    centre: Array = field(kw_only=True)  # the shared point at which the crests were found
    crests: tuple[Crest, ...] = field(kw_only=True)

    def placed(self, points: Array) -> list[Array]:
        moves = points - self.centre[:, None]
        return [
            joined(self.is_own, points, crest.own[:, None] + crest.slopes @ moves) for crest in self.crests
        ]

    def with_own(self, u: Array, own: Array) -> list[Array]:
        """For each unit, the shared point with each of its columns of own coordinates."""
        return [joined(self.is_own, u[:, None], columns) for columns in own]

    def with_crests(self, centre: Array, tables: list[Array] | Array) -> Self:
        return replace(self, centre=centre, crests=tuple(map(Crest.of_table, tables)))

    def pilot(self, rng: Rng) -> Self:
        """A few units, on which the long way from a start is cheap. Itself, if the panel is no larger."""
        order = rng.permutation(len(self.units))
        rows = np.cumsum([len(self.units[number].data.values) for number in order])
        count = max(_PILOT_UNITS, int(np.searchsorted(rows, _PILOT_ROWS)) + 1)
        if count >= len(order):
            return self
        chosen = np.sort(order[:count])
        return replace(
            self,
            units=tuple(self.units[number] for number in chosen),
            crests=tuple(self.crests[number] for number in chosen),
            numbers=tuple(self.numbers[number] for number in chosen),
        )
