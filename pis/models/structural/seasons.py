"""Seasons, in Harvey's (1989) two forms.

*Effects* need a whole period: one for each row of it, which sum to noise. *Harmonics* suit any period: each is a pair
of states that turns by a fixed angle a row, with noise in both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.models.structural.components import Component, block_diagonal

_MOST_STATES = 400  # of one season: a filter's step costs their cube
_SHORT_PERIOD = 24  # a day's hours. Up to here, a whole period gets all its harmonics
_FEW_HARMONICS = 4  # enough for a shape that changes over an eighth of its period
_SAME_ANGLE = 1e-9


@dataclass(frozen=True)
class Season:
    name: str
    period: float
    harmonics: tuple[int, ...]  # cycles in a period; none if it has effects

    def component(self, variance: float, start_var: float) -> Component:
        names, matrix, loadings = self._form
        noises = len(names) if self.harmonics else 1  # of the effects, only the newest has any
        noise_root = math.sqrt(variance) * loadings[:, :noises]
        return Component(names, names[:1], matrix, noise_root, start_var * loadings @ loadings.T)

    @cached_property
    def _form(self) -> tuple[list[str], Array, Array]:
        """The states' names, their matrix, and how they are made of the textbook's states."""
        return self._with_harmonics() if self.harmonics else self._with_effects()

    def _with_effects(self) -> tuple[list[str], Array, Array]:
        size = int(self.period) - 1
        matrix = np.eye(size, k=-1)  # the effects grow a row older,
        matrix[0] = -1.0  # and the new one cancels the rest of the period's
        names = [self.name] + [f"{self.name}_lag{lag}" for lag in range(1, size)]
        return names, matrix, np.eye(size)

    def _with_harmonics(self) -> tuple[list[str], Array, Array]:
        """The sum of the cosines takes the first cosine's place, so the total costs no further state."""
        turns = [_turn(harmonic / self.period) for harmonic in self.harmonics]
        names = []
        is_cosine = []
        for harmonic, turn in zip(self.harmonics, turns, strict=True):
            names += [f"{self.name}_cos{harmonic}", f"{self.name}_sin{harmonic}"][: len(turn)]
            is_cosine += [1.0, 0.0][: len(turn)]
        names[0] = self.name
        summing = np.eye(len(names))
        summing[0] = is_cosine
        parting = 2 * np.eye(len(names)) - summing  # its inverse
        return names, summing @ block_diagonal(turns) @ parting, summing

    def shapes(self, rows: Array) -> Array:
        """Columns that span what it can be at those rows, if it has no noise."""
        if not self.harmonics:
            return (rows[:, None] % int(self.period) == np.arange(1, int(self.period))).astype(float)
        angles = 2 * np.pi * np.outer(rows, self.harmonics) / self.period
        return np.hstack([np.cos(angles), np.sin(angles)])


def _turn(cycles_a_row: float) -> Array:
    if cycles_a_row == 0.5:  # it only changes sign, and needs no partner
        return np.array([[-1.0]])
    cosine = math.cos(2 * math.pi * cycles_a_row)
    sine = math.sin(2 * math.pi * cycles_a_row)
    return np.array([[cosine, sine], [-sine, cosine]])


def _harmonic_count(period: float, asked: int | None) -> int:
    most = int(period // 2)
    if asked is None:
        return most if period.is_integer() and period <= _SHORT_PERIOD else min(_FEW_HARMONICS, most)
    if 2 * min(asked, most) > _MOST_STATES:
        raise PisError(f"model.harmonics={asked} makes too many states. Use at most {_MOST_STATES // 2}.")
    return min(asked, most)


def _is_in(shorter: Sequence[Season], cycles_a_row: float) -> bool:
    taken = (harmonic / season.period for season in shorter for harmonic in season.harmonics)
    return any(math.isclose(cycles_a_row, other, rel_tol=_SAME_ANGLE) for other in taken)


@cache
def seasons_of(periods: tuple[float, ...], counts: tuple[int | None, ...]) -> tuple[Season, ...]:
    """A harmonic that two periods share, as a day is a seventh of a week, belongs to the shorter alone."""
    if counts == (None,) and periods[0].is_integer() and periods[0] <= _MOST_STATES:
        return (Season("season", periods[0], ()),)
    by_place: dict[int, Season] = {}
    for place in sorted(range(len(periods)), key=periods.__getitem__):
        period = periods[place]
        wanted = range(1, _harmonic_count(period, counts[place]) + 1)
        harmonics = tuple(k for k in wanted if not _is_in(list(by_place.values()), k / period))
        if not harmonics or periods.count(period) > 1:
            raise PisError(f"model.seasons: the period {period:g} repeats another. Leave it out.")
        name = "season" if len(periods) == 1 else f"season_{period:.12g}"
        by_place[place] = Season(name, period, harmonics)
    return tuple(by_place[place] for place in range(len(periods)))
