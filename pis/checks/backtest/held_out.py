"""A series, parted into the rows that are known at the outset and those that are to be predicted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pis.checks.file_cells import FileCells
from pis.core.errors import PisError
from pis.core.findings import Findings
from pis.core.types import Array, Dataset
from pis.data.future import rows_before_forecast
from pis.data.units import UNITS_KEY, Log

_LEAST_KNOWN = 2  # rows with an observation; a start or a prior that suits the data needs a spread
_MOST_CELLS = 500_000  # of backtest.csv, for each of which some hundred draws are held


def first_rows(data: Dataset, count: int) -> Dataset:
    """With notes and warnings of their own, since the run has reported on the file."""
    earlier = replace(data, notes=[], warnings=Findings(), truth=None)
    earlier.keep(np.arange(count))
    return earlier


@dataclass(frozen=True)
class HeldOut:
    """Rows count from 0, on the model's steps. An origin is a number of known rows, and so the next row's place."""

    data: Dataset  # in which no transform has drawn on a row from `first` on
    first: int  # the first origin
    end: int  # the rows from here on hold only the inputs of a forecast
    horizons: int

    @cached_property
    def cells(self) -> FileCells:
        return FileCells(self.data)

    @property
    def known(self) -> Dataset:
        return first_rows(self.data, self.first)

    def targets(self, origins: Array) -> Array:
        """(origins, horizons): the rows that are predicted, some of which lie beyond the end."""
        return origins[:, None] + np.arange(self.horizons)


def held_out(data: Dataset, rows: int, horizons: int) -> HeldOut:
    """The file's last so many rows."""
    cells = FileCells(data)
    end = rows_before_forecast(data)
    file_rows = np.flatnonzero(cells.is_in_file[:end])
    _check_rows(cells.is_scored[file_rows].sum(axis=1) > 0, rows)
    _check_errors(data, cells)
    first = int(file_rows[-rows - 1]) + 1
    horizons = min(max(horizons, 1), end - first)
    _check_size(rows, (end - first) * horizons * data.values.shape[1])
    if cells.units.steps:
        units = cells.units.redone(cells.file_rows_from(first))
        data = replace(
            data, values=cells.on_steps(units.values, np.nan), extra=data.extra | {UNITS_KEY: units}
        )
    return HeldOut(replace(data, notes=[], warnings=Findings()), first, end, horizons)


def _check_rows(is_observed: Array, rows: int) -> None:
    observed = np.flatnonzero(is_observed)
    most = len(is_observed) - 1 - observed[_LEAST_KNOWN - 1] if len(observed) > _LEAST_KNOWN else 0
    if rows > most:
        way_out = (
            f"Use backtest={most} at most, and better a quarter of the rows." if most else "Leave it out."
        )
        raise PisError(
            f"backtest={rows} leaves too little of the {len(is_observed)} row(s) to predict from. {way_out}"
        )
    if not is_observed[-rows:].any():
        least = len(is_observed) - observed[-1]
        raise PisError(f"backtest={rows}: those last rows have no observation. Use backtest={least} or more.")


def _check_errors(data: Dataset, cells: FileCells) -> None:
    if data.errors is not None and any(isinstance(step, Log) for step in cells.units.steps):
        raise PisError(
            "backtest cannot take data.errors with data.transform=log: each error is divided by its row's value, "
            "so a prediction would have seen that row. Leave one of them out."
        )


def _check_size(rows: int, cells: int) -> None:
    if cells > _MOST_CELLS:
        raise PisError(
            f"backtest={rows} would make {cells} predictions, counting each horizon and column; the limit is "
            f"{_MOST_CELLS}. Use a smaller backtest or forecast."
        )
