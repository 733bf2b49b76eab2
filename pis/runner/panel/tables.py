"""A panel's tables: its units' own one after another, with `group` as a last column, and groups.csv."""

from collections.abc import Mapping

import numpy as np

from pis.core.types import Array, Table
from pis.runner.job import Panel
from pis.runner.replication import Outcome
from pis.runner.tables import stacked

_BY_ROW = ("log_score", "naive_log_score")
_BY_CELL = ("crps", "naive_crps", "coverage")


def _by_parameter(table: Table) -> Table:
    """Named KEY[unit], with each key's together."""
    keys = list(table["parameter"])
    order = np.argsort([keys.index(key) for key in keys], kind="stable")
    units = table.pop("group")
    table["parameter"] = np.array([f"{key}[{unit}]" for key, unit in zip(keys, units, strict=True)], object)
    return {name: values[order] for name, values in table.items()}


def _pooled_scores(scores: Table, cells: Table) -> Table:
    """For each horizon, the means over all the units' rows or cells."""
    horizons = np.unique(scores["horizon"])
    places = scores["horizon"] - 1
    counts = dict.fromkeys(zip(scores["group"], scores["horizon"], strict=True), 0)
    for unit_and_horizon in zip(cells["group"], cells["horizon"], strict=True):
        counts[unit_and_horizon] += 1
    weights_of: dict[str, Array] = dict.fromkeys(_BY_ROW, np.asarray(scores["rows"]))
    weights_of |= {name: np.array(list(counts.values())) for name in _BY_CELL}
    pooled = {"horizon": horizons, "rows": np.bincount(places, scores["rows"]).astype(int)}
    for name, weights in weights_of.items():
        totals = np.bincount(places, np.where(weights > 0, weights * scores[name], 0.0))
        with np.errstate(invalid="ignore"):
            pooled[name] = totals / np.bincount(places, weights)
    return pooled


def joined_tables(panel: Panel, units: Mapping[str, Outcome]) -> dict[str, Table]:
    """Files of other kinds, such as the draws for an update, belong to one series and are left out."""
    names = dict.fromkeys(name for unit in units.values() for name in unit.tables if "." not in name)
    tables = {
        name: stacked(
            {unit: outcome.tables[name] for unit, outcome in units.items() if name in outcome.tables}
        )
        for name in names
    }
    if "parameters" in tables:
        tables["parameters"] = _by_parameter(tables["parameters"])
    if "backtest" in tables:
        tables["backtest_scores"] = _pooled_scores(tables["backtest_scores"], tables["backtest"])
    return tables


def units_table(panel: Panel, units: Mapping[str, Outcome], failures: Mapping[str, str]) -> Table:
    """A line for each unit of the file, with its own metrics, fit and warnings, or why it has none."""
    metrics = list(
        dict.fromkeys(name for unit in units.values() for name in unit.metrics if name != "seconds")
    )
    errors = panel.failures | dict(failures)
    names = [*units, *errors]
    outcomes = [units.get(name) or Outcome(0) for name in names]
    table: Table = {"group": names, "rows": list(map(panel.rows_of, names))}
    table |= {metric: [outcome.metrics.get(metric, np.nan) for outcome in outcomes] for metric in metrics}
    table["fit"] = [outcome.fit.get("level", "") for outcome in outcomes]
    table["warnings"] = [
        " ".join(finding.message for finding in (*panel.file_warnings(name), *outcome.warnings))
        for name, outcome in zip(names, outcomes, strict=True)
    ]
    table["error"] = [errors.get(name, "") for name in names]
    return table
