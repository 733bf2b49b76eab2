"""The tables of a panel's page and terminal, which stay short however many units it has."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pis.report.tables import Rows, number_rows
from pis.runner.store import Results, split_unit

_MOST_ROWS = 12
_MOST_OWN = 12  # of the units' own parameters, before each key is summarised
_MOST_WARNING = 160  # characters
_BESIDE_A_UNIT = ("log_likelihood", "log_evidence", "rmse", "log_score", "crps")


def shown_units(results: Results, names: Sequence[str], most: int) -> list[str]:
    """Up to half are those that were warned of, and the rest lie evenly through the file. In the file's order."""
    if len(names) <= most:
        return list(names)
    units = results.table("groups")
    warned = set(units["group"][units["warnings"].notna() | (units["error"] != "")])
    chosen = [name for name in names if name in warned][: most // 2]
    others = [name for name in names if name not in chosen]
    chosen += [others[k] for k in np.linspace(0, len(others) - 1, most - len(chosen)).astype(int)]
    return [name for name in names if name in chosen]


def own_parameters(results: Results) -> Any:
    """The lines of parameters.csv that are one unit's, with its `group` and their `key`."""
    table = results.table("parameters")
    keys, units = zip(*map(split_unit, table["parameter"]), strict=True)
    table = table.assign(key=keys, group=units)
    return table[table["group"] != ""]


def _unit_first(table: Any, results: Results) -> Rows:
    """Under the name of the file's own column."""
    rows = number_rows(table[["group", *table.columns.drop("group")]])
    if "panel" in results.info:
        rows[0][0] = results.info["panel"]["title"]
    return rows


def some_units(results: Results, table: Any, file: str) -> Rows:
    present = table["group"].unique()
    names = shown_units(results, present, max(2, _MOST_ROWS // math.ceil(len(table) / len(present))))
    rows = _unit_first(table[table["group"].isin(names)], results)
    if len(names) < len(present):
        rows.append([f"{len(present) - len(names)} more in {file}.csv", *[""] * (len(rows[0]) - 1)])
    return rows


def _first_names(table: Any, column: str, names: Sequence[str]) -> Any:
    return table[table[column].isin(list(names)[: _MOST_ROWS // 4])]


def outlook_rows(results: Results) -> Rows:
    """Of many units, each one's first and last step."""
    table = results.table("outlook")
    table = _first_names(table, "column", table["column"].unique())
    if len(table) > _MOST_ROWS:
        steps = table.groupby("group")["step"]
        table = table[(table["step"] == steps.transform("min")) | (table["step"] == steps.transform("max"))]
    return some_units(results, table, "outlook")


def _last_states(results: Results) -> Rows:
    table = results.table("estimates")
    last = table[table["step"] == table.groupby("group")["step"].transform("max")]
    last = _first_names(last, "variable", results.info["shown"])
    return some_units(results, last.drop(columns=["time", "truth"], errors="ignore"), "estimates")


def _parameter_tables(results: Results) -> dict[str, Rows]:
    table = results.table("parameters")
    own = own_parameters(results)
    if len(own) <= _MOST_OWN:
        return {"parameters": number_rows(table)}
    spread = own.groupby("key", sort=False).agg(
        units=("mean", "size"),
        lowest=("mean", "min"),
        median=("mean", "median"),
        highest=("mean", "max"),
        median_sd=("sd", "median"),
    )
    shared = table.drop(own.index)
    tables = {"parameters": number_rows(shared)} if len(shared) else {}
    return tables | {"own_parameters": number_rows(spread.reset_index())}


def answer_tables(results: Results) -> dict[str, Rows]:
    tables = {"outlook": outlook_rows(results)} if results.has("outlook") else {}
    if results.has("parameters"):
        tables |= _parameter_tables(results)
    if results.has("estimates"):
        tables["last_state"] = _last_states(results)
    return tables


def unit_rows(results: Results) -> Rows:
    """Those that failed, or were warned of, are the first to be shown."""
    table = results.table("groups")
    remarks = (
        table["error"].astype(object).where(table["error"] != "", table["warnings"].astype(object).fillna(""))
    )
    is_long = remarks.str.len() > _MOST_WARNING
    remarks = remarks.where(~is_long, remarks.str[:_MOST_WARNING] + "...")
    shown = table[["group", "rows", *table.columns.intersection(_BESIDE_A_UNIT), "fit"]]
    if (remarks != "").any():
        shown = shown.assign(remarks=remarks)
    return some_units(results, shown, "groups")
