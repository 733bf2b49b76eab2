"""The way from a file's own units to the model's, and back.

Each step of `data.transform` is a record that holds what it was given. Steps may lose their first rows but never
their last, so rows are matched from the end: `withheld` is the number of last rows that count as unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pis.core.types import Array, Dataset

LONGEST_HOLIDAY = 7  # rows; a return over a longer gap would pass for one step's
_EQUATOR_RADIUS = 6_378_137.0  # metres, in WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3
UNITS_KEY = "units"  # in a data set's `extra`

# Takes draws (..., columns) of one row after another, in order. The same place in each call is one joint path.
Undoing = Callable[[Array], Array]


def _last_rows_seen(values: Array) -> Array:
    """For each cell, the latest row up to its own in which that column has a value; 0 if there is none."""
    rows = np.arange(len(values))[:, None]
    return np.maximum.accumulate(np.where(np.isnan(values), 0, rows))


def _last_seen(values: Array) -> Array:
    return np.take_along_axis(values, _last_rows_seen(values)[-1:], axis=0)[0]


@dataclass(frozen=True)
class Step:
    """Each column of its result rises with one column of `given`."""

    given: Array  # (rows, columns)

    is_linear: ClassVar[bool] = True  # so that it maps a mean to a mean
    needs_paths: ClassVar[bool] = False  # whether undoing a row takes the rows before it

    def result(self) -> Array:
        raise NotImplementedError

    def undoing(self, withheld: int) -> Undoing:
        raise NotImplementedError

    def log_slopes(self) -> Array:
        """Of the result in each cell of `given`, when the rows before are known."""
        return np.zeros(self.given.shape)

    def named(self, names: list[str]) -> list[str]:
        """The result's columns, in words."""
        return names

    def in_given_order(self, cells: Array) -> Array:
        return cells

    def redone(self, given: Array, withheld: int) -> "Step":
        """On other values, with whatever it estimates taken from the rows that are known."""
        return replace(self, given=given)

    def known(self, withheld: int) -> Array:
        return self.given[: len(self.given) - withheld]


@dataclass(frozen=True)
class Log(Step):
    is_linear = False

    def result(self) -> Array:
        return np.log(self.given)

    def undoing(self, withheld: int) -> Undoing:
        return np.exp

    def log_slopes(self) -> Array:
        return -np.log(self.given)

    def named(self, names: list[str]) -> list[str]:
        return [f"log({name})" for name in names]


@dataclass(frozen=True)
class Returns(Step):
    """In percent. After a holiday's empty quote, the return runs from the last quote before it."""

    is_linear = False
    needs_paths = True

    def holiday_rows(self) -> Array:
        """The empty quotes just before each row from the second on, and before the row after the last."""
        return np.arange(len(self.given))[:, None] - _last_rows_seen(self.given)

    def result(self) -> Array:
        logs = np.log(self.given)
        returns = logs[1:] - np.take_along_axis(logs, _last_rows_seen(logs)[:-1], axis=0)
        returns[self.holiday_rows()[:-1] > LONGEST_HOLIDAY] = np.nan
        return 100 * returns

    def undoing(self, withheld: int) -> Undoing:
        log_prices = np.log(_last_seen(self.known(withheld)))

        def next_prices(returns: Array) -> Array:
            nonlocal log_prices
            log_prices = log_prices + returns / 100
            return np.exp(log_prices)

        return next_prices

    def log_slopes(self) -> Array:
        return np.log(100 / self.given)

    def named(self, names: list[str]) -> list[str]:
        return [f"{name}, % log return" for name in names]


@dataclass(frozen=True)
class Demeaned(Step):
    withheld: int = 0  # last rows that have no part in the means

    def means(self) -> Array:
        known = self.known(self.withheld)
        return np.nansum(known, axis=0) / np.maximum((~np.isnan(known)).sum(axis=0), 1)

    def result(self) -> Array:
        return self.given - self.means()

    def undoing(self, withheld: int) -> Undoing:
        means = self.means()
        return lambda draws: draws + means

    def named(self, names: list[str]) -> list[str]:
        return [f"{name}, less its mean" for name in names]

    def redone(self, given: Array, withheld: int) -> "Demeaned":
        return Demeaned(given, withheld)


@dataclass(frozen=True)
class Reordered(Step):
    order: list[int]

    def result(self) -> Array:
        return self.given[:, self.order]

    def undoing(self, withheld: int) -> Undoing:
        return self.in_given_order

    def named(self, names: list[str]) -> list[str]:
        return [names[k] for k in self.order]

    def in_given_order(self, cells: Array) -> Array:
        return cells[..., np.argsort(self.order)]


@dataclass(frozen=True)
class Metres(Step):
    """East and north of the first fix, from longitude and latitude in degrees."""

    def first_fix(self) -> Array:
        return self.given[~np.isnan(self.given).any(axis=1)][0]

    def metres_a_degree(self) -> Array:
        latitude = np.radians(self.first_fix()[1])
        # The ellipsoid's radii of curvature at the first fix, across the meridian and along it (W is geodesy's name).
        w_squared = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
        across = _EQUATOR_RADIUS / np.sqrt(w_squared)
        along = across * (1 - _ECCENTRICITY_SQUARED) / w_squared
        return np.radians([across * np.cos(latitude), along])

    def result(self) -> Array:
        return ((self.given - self.first_fix() + 180) % 360 - 180) * self.metres_a_degree()

    def undoing(self, withheld: int) -> Undoing:
        """A track that has crossed the 180th meridian goes on from the longitude that the file gives last."""
        first_fix = self.first_fix()
        turns = np.nan_to_num((_last_seen(self.known(withheld)) - first_fix + 180) // 360)
        origin = first_fix + 360 * turns
        metres_a_degree = self.metres_a_degree()
        return lambda draws: origin + draws / metres_a_degree

    def log_slopes(self) -> Array:
        return np.zeros(self.given.shape) + np.log(self.metres_a_degree())

    def named(self, names: list[str]) -> list[str]:
        return ["east, m", "north, m"]


@dataclass(frozen=True)
class Units:
    """Its rows are the file's, in order of time, less the first that returns lose."""

    columns: list[str]  # the file's names
    values: Array  # in the model's units and order
    steps: tuple[Step, ...] = ()

    @property
    def is_linear(self) -> bool:
        return all(step.is_linear for step in self.steps)

    @property
    def needs_paths(self) -> bool:
        """If not, a quantile is undone like a draw."""
        return any(step.needs_paths for step in self.steps)

    @property
    def original(self) -> Array:
        """The values in the file's units and order."""
        return self.steps[0].given[-len(self.values) :] if self.steps else self.values

    @property
    def names(self) -> list[str]:
        """The model's columns in words, such as log(sales)."""
        names = self.columns
        for step in self.steps:
            names = step.named(names)
        return names

    def undoing(self, withheld: int = 0) -> Undoing:
        """For the rows that follow the known ones. It gives the file's units and order, and serves one set of paths."""
        undoings = [step.undoing(withheld) for step in reversed(self.steps)]

        def undone(draws: Array) -> Array:
            with np.errstate(over="ignore"):
                for undoing in undoings:
                    draws = undoing(draws)
            return draws

        return undone

    def log_jacobians(self) -> Array:
        """What to add to a log-density in the model's units for one in the file's, given the rows before.

        They are laid out as `original`, and zero where the model sees nothing. A row's is the sum of its cells'.
        """
        total = np.where(np.isnan(self.values), np.nan, 0.0)
        for step in reversed(self.steps):
            total = step.in_given_order(total) + step.log_slopes()[-len(total) :]
        return np.nan_to_num(total)

    def redone(self, withheld: int) -> "Units":
        """All the rows again, with the means that are subtracted taken from the known ones alone."""
        values = self.steps[0].given if self.steps else self.values
        steps = []
        for step in self.steps:
            steps.append(step.redone(values, withheld))
            values = steps[-1].result()
        return Units(self.columns, values, tuple(steps))


def units_of(data: Dataset) -> Units:
    return data.extra.get(UNITS_KEY) or Units(list(data.columns), data.values)


def take_step(data: Dataset, step: Step) -> None:
    """Changes the values, and records how."""
    before = units_of(data)
    values = step.result()
    if lost := len(data.values) - len(values):
        data.keep(np.arange(lost, len(data.values)))
    data.values = values
    data.extra[UNITS_KEY] = Units(before.columns, values, (*before.steps, step))
