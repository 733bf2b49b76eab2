"""A long table's units: putting each one's rows together, and naming them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.data.cells import NUMBER
from pis.data.columns import Columns
from pis.data.lookup import name_key, positions_of
from pis.data.settings import DataSettings

_LARGEST_EXACT = 2.0**53  # beyond it, neighbouring whole numbers are one float


def _names_in(table: Columns, column: int) -> list[str]:
    """NA may be a country, so only an empty cell has no name."""
    cells = table.cells[column]
    title = table.titles[column]
    if isinstance(cells, np.ndarray):
        if (np.abs(cells) >= _LARGEST_EXACT).any():
            raise PisError(
                f"data.group: the numbers in {title} are too long to tell apart. Store them as text."
            )
        is_empty = np.isnan(cells).tolist()
        names = list(table.texts(column))
    else:
        names = [cell.strip() for cell in cells]
        is_empty = [not name for name in names]
    if any(is_empty):
        raise PisError(
            f"{table.origin}, {table.place(is_empty.index(True))}: {title} is empty, so the row belongs to no unit. "
            "Fill it in, or remove the row."
        )
    return names


def _check_no_other_role(table: Columns, columns: list[int], settings: DataSettings) -> None:
    for key in ("columns", "index", "inputs", "errors"):
        for j in set(columns) & set(positions_of(getattr(settings, key), f"data.{key}", table)):
            raise PisError(f"{table.titles[j]} is in both data.group and data.{key}. Leave it out of one.")


def by_unit(table: Columns, settings: DataSettings) -> Columns:
    """The units follow one another as they first appear, and each keeps the order of its rows."""
    columns = table.group or positions_of(settings.group, "data.group", table)
    if not columns:
        return table
    _check_no_other_role(table, columns, settings)
    rows_of_unit = defaultdict(list)
    for row, parts in enumerate(zip(*(_names_in(table, j) for j in columns), strict=True)):
        rows_of_unit[parts].append(row)
    title = " and ".join(table.titles[j] for j in columns)
    if len(rows_of_unit) == len(table.lines) > 1:
        raise PisError(
            f"data.group: every row of {table.origin} has another {title}, so no unit is a series. "
            "Name the column that a unit's rows have in common."
        )
    units = {}
    first = 0
    for parts, rows in rows_of_unit.items():
        units[" / ".join(parts)] = range(first, first + len(rows))
        first += len(rows)
    if len(units) < len(rows_of_unit):
        raise PisError(f"data.group: two units of {title} have one name once joined by ' / '. Rename one.")
    index = table.index and [j for j in table.index if j not in columns]
    stacked = table.with_rows([row for rows in rows_of_unit.values() for row in rows])
    return replace(stacked, index=index or None, group=columns, units=units)


def _plain(name: str, is_number: bool) -> str:
    if is_number:
        whole, _, fraction = name.partition(".")
        return name if fraction.strip("0") else whole.lstrip("0")
    return name_key(name)


def twin_names_warning(table: Columns) -> Finding | None:
    """Such as North and north, or 7 and 07."""
    is_number = all(table.kinds[j] == NUMBER for j in table.group)
    first_spelling: dict[str, str] = {}
    for name in table.units:
        twin = first_spelling.setdefault(_plain(name, is_number), name)
        if twin != name:
            return Finding(
                "twin_units",
                About.FILE,
                Gravity.CAUTION,
                message=f"'{twin}' and '{name}' were read as two units.",
                way_out="If they are one, spell it one way.",
            )
    return None
