"""The tables that are stored for the first replication."""

from collections.abc import Mapping, Sequence

import numpy as np

from pis.contract.model import Model
from pis.core.summaries import MARGINAL_LEVELS
from pis.core.types import Array, Dataset, Estimate, Table
from pis.data.grids import labels_of
from pis.data.times import usual_gap
from pis.data.units import units_of

_MOST_DETAILED = 12  # variables whose marginals and iterations are stored
_EVEN_GAPS = 0.01  # gaps that differ by less than this share of the usual one count as even


def quantile_name(level: float) -> str:
    """q05, q50, q975."""
    return "q" + f"{level:.10f}"[2:].rstrip("0").ljust(2, "0")


def quantile_columns(quantiles: Array | None, levels: Array, cells: int) -> Table:
    """From (steps, variables, levels), or empty columns for a method that gives none."""
    columns = {}
    for k, level in enumerate(levels):
        columns[quantile_name(level)] = (
            np.full(cells, np.nan) if quantiles is None else quantiles[..., k].ravel()
        )
    return columns


def by_step(
    answer: Estimate, rows: slice, first_step: int, key: str, names: Sequence[str], levels: Array
) -> Table:
    """Those rows, with a line for each step and name."""
    mean = answer.mean[rows]
    quantiles = None if answer.quantiles is None else answer.quantiles[rows]
    return {
        "step": np.repeat(first_step + np.arange(len(mean)), len(names)),
        key: list(names) * len(mean),
        "mean": mean.ravel(),
        "sd": answer.sd[rows].ravel(),
        **quantile_columns(quantiles, levels, mean.size),
    }


def label_column(table: Table, labels: Sequence[str]) -> Table:
    """From a label for each of the table's steps, from its first on."""
    return {"label": np.array(labels, object)[table["step"] - table["step"][0]]}


def _length(table: Table) -> int:
    return len(next(iter(table.values())))


def _column(table: Table, name: str) -> Array:
    """Empty if the table lacks it, and in full if one value stands for all."""
    values = table.get(name, np.nan)
    if isinstance(values, list) and values and isinstance(values[0], str):
        return np.array(values, object)
    return np.broadcast_to(values, _length(table))


def stacked(by_unit: Mapping[str, Table]) -> Table:
    tables = by_unit.values()
    names = dict.fromkeys(name for table in sorted(tables, key=len, reverse=True) for name in table)
    columns = {name: np.concatenate([_column(table, name) for table in tables]) for name in names}
    return columns | {"group": np.repeat(np.array(list(by_unit), object), list(map(_length, tables)))}


def _dates_table(data: Dataset) -> Table | None:
    """Labels are as the file wrote them. Plots need the dates that those were read as."""
    if data.stamps is None or data.grid is None or data.grid.kind in ("numbers", "times_of_day"):
        return None
    return {"step": np.arange(len(data.stamps)) + 1, "date": labels_of(data.grid, data.stamps)}


def _original_table(data: Dataset) -> Table:
    """The file's own values, which the model saw transformed."""
    units = units_of(data)
    steps = np.arange(len(data.values)) + 1
    if data.inserted is not None:
        steps = steps[~data.inserted]
    return {
        "step": np.repeat(steps, len(units.columns)),
        "column": units.columns * len(steps),
        "value": units.original.ravel(),
    }


def _has_uneven_times(times: Array, inserted: Array | None, steps: int) -> bool:
    if len(times) != steps or steps <= 2:
        return False
    if inserted is not None:
        times = times[~inserted]
    return bool(np.ptp(np.diff(times)) > _EVEN_GAPS * usual_gap(times))


def _estimates_table(
    model: Model, data: Dataset, estimate: Estimate, exact: Estimate | None, levels: Array
) -> Table:
    steps, width = estimate.mean.shape
    table: Table = {
        "step": np.repeat(np.arange(steps) + 1, width),
        "variable": list(model.variables) * steps,
        "mean": estimate.mean.ravel(),
        "sd": estimate.sd.ravel(),
    }
    table |= quantile_columns(estimate.quantiles, levels, estimate.mean.size)
    if data.truth is not None:
        table["truth"] = data.truth.ravel()
    if exact is not None:
        table["exact_mean"] = exact.mean.ravel()
        table["exact_sd"] = exact.sd.ravel()
    if data.labels and len(data.labels) == steps:
        table["label"] = [label for label in data.labels for _ in range(width)]
    if data.times is not None and _has_uneven_times(data.times, data.inserted, steps):
        table["time"] = np.repeat(data.times, width)
    return table


def _long_table(model: Model, axis: str, positions: Array, columns: dict[str, Array]) -> Table:
    """From arrays (positions, variables), for the first few scored variables."""
    names = model.scored[:_MOST_DETAILED]
    chosen = [model.variables.index(name) for name in names]
    table: Table = {"variable": np.repeat(names, len(positions)), axis: np.tile(positions, len(names))}
    return table | {name: values[:, chosen].T.ravel() for name, values in columns.items()}


def _observations_table(data: Dataset) -> Table:
    table: Table = {}
    if data.times is not None:
        table["time"] = data.times
    if data.inputs is not None:
        table |= dict(zip(data.input_names, data.inputs.T, strict=True))
    if data.errors is not None:
        table |= {f"{name}_sd": column for name, column in zip(data.columns, data.errors.T, strict=False)}
    return table | dict(zip(data.columns, data.values.T, strict=True))


def first_tables(
    model: Model, data: Dataset, estimate: Estimate, exact: Estimate | None, levels: Array, simulated: bool
) -> dict[str, Table]:
    tables = dict(estimate.tables)
    if estimate.mean.size:
        tables = {"estimates": _estimates_table(model, data, estimate, exact, levels)} | tables
    if estimate.smoothed is not None:
        tables["smoothed"] = _estimates_table(
            model, data, estimate.smoothed, exact and exact.smoothed, levels
        )
    if simulated and data.values.size:
        tables["observations"] = _observations_table(data)
    if dates := _dates_table(data):
        tables["dates"] = dates
    if "outlook" in tables and units_of(data).steps:
        tables["untransformed"] = _original_table(data)
    if "marginals" in estimate.extra:
        columns = {"value": estimate.extra["marginals"][0]}
        if exact is not None and "marginals" in exact.extra:
            columns["exact_value"] = exact.extra["marginals"]
        tables["marginals"] = _long_table(model, "probability", MARGINAL_LEVELS, columns)
    if "by_iteration" in estimate.extra:
        means = estimate.extra["by_iteration"][0]
        tables["iterations"] = _long_table(model, "iteration", np.arange(len(means)) + 1, {"mean": means})
    return tables | model.tables(data, estimate, exact)
