"""Giving each time a row of its own, where a table has its dates across or a year to a row."""

from collections.abc import Sequence
from dataclasses import replace

from pis.core.errors import PisError
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, kind_of
from pis.data.columns import Columns, kind_of_most
from pis.data.lookup import name_key, positions_of
from pis.data.names import date_part, is_index_name, is_series_name
from pis.data.periods import heads_flags, parts_of_year, period_label
from pis.data.rows import columns_of
from pis.data.settings import DataSettings
from pis.data.sources import STRING_BYTES, check_parsing, check_width
from pis.data.texts import packed


def _should_turn(table: Columns, settings: DataSettings, expected: Sequence[str] | None) -> bool:
    """Not if the model, or the user's keys, can take the periods as the variables."""
    if settings.transpose:
        return True
    if settings.columns:
        own_names = set(map(name_key, table.titles))
        return not all(isinstance(name, int) or name_key(name) in own_names for name in settings.columns)
    return bool(expected) and len(expected or ()) != len(table.across)


def _names_of_series(table: Columns) -> list[Sequence[str]]:
    """The ways to name the rows by their descriptive cells, the best first."""
    across = set(table.across)
    described = [j for j, kind in enumerate(table.kinds) if j not in across and kind != MISSING]
    flags = [j for j in described if j > table.across[0] and heads_flags(table.names or [], j)]
    ways = [table.texts(j) for j in sorted(described, key=lambda j: table.kinds[j] != TEXT) if j not in flags]
    words = [way for way in ways if kind_of_most(way) == TEXT] or ways
    if not words:
        return [[""] * len(table.lines)]
    varying = [way for way in words if len(set(way)) > 1] or words
    joined = [" ".join(filter(None, cells)) for cells in zip(*varying, strict=True)]
    packed = [",".join(cells) for cells in zip(*words, strict=True)]
    distinct = [way for way in words if all(way) and len(set(way)) == len(way)]
    is_one_code = len(table.lines) == 1 and any(j in table.conditions for j in described)
    chosen = [table.texts(j) for j in table.conditions if is_one_code]
    return [*chosen[-1:], *distinct[:1], joined, *ways, packed]


def _turned(table: Columns) -> Columns:
    header = table.titles
    labels = [period_label(header[j]) or "" for j in table.across]
    are_years = labels[0].isdecimal()
    corner = header[0] if table.across[0] == 1 else ""
    index_name = "year" if are_years else "date"
    if corner and is_index_name(corner):
        index_name = corner
    check_width(len(table.lines), table.origin)
    series = columns_of(list(table.texts(j)) for j in table.across)
    names, *aliases = _names_of_series(table)
    return replace(
        table,
        names=[index_name, *names],
        aliases=[[corner, *row] for row in aliases],
        kinds=[NUMBER if are_years else DATE, *map(kind_of_most, series)],
        cells=[labels, *series],
        lines=[j + 1 for j in table.across],
        unit="column",
        index=None,
        notes=[*table.notes, "times run across, so each row is a series"],
        across=[],
        conditions={},
    )


def _melted(table: Columns, group: list[int]) -> Columns:
    """For a panel that has a row for each unit: one for each unit and time."""
    turned = _turned(table)
    times, *series = turned.cells
    return replace(
        turned,
        names=[turned.titles[0], "value", *(table.titles[j] for j in group)],
        aliases=[],
        kinds=[turned.kinds[0], NUMBER, *(table.kinds[j] for j in group)],
        cells=[
            times * len(series),
            packed(cell for cells in series for cell in cells),
            *([name for name in table.texts(j) for _ in times] for j in group),
        ],
        lines=[line for line in table.lines for _ in times],
        unit=table.unit,
        index=[0],
        group=list(range(2, 2 + len(group))),
    )


def _year_column(table: Columns, parts: dict[int, int]) -> int | None:
    for j in range(len(table.kinds)):
        name = (table.names or [])[j]
        is_named = date_part(name) == "year" or is_index_name(name) or j == 0
        if (
            j not in parts
            and is_named
            and all((period_label(cell) or "").isdecimal() for cell in table.texts(j))
        ):
            return j
    return None


def _check_calendar_years(table: Columns, parts: dict[int, int]) -> None:
    order = list(parts.values())
    start = order[0]
    if start != 1 and order == [*range(start, len(order) + 1), *range(1, start)]:
        raise PisError(
            f"{table.origin} has a year to a row, but its years start with {table.titles[min(parts)]}, so the "
            "dates are unclear. Save it as a column of dates and a column of values."
        )


def _unfolded(table: Columns, year_column: int, parts: dict[int, int], group: list[int]) -> Columns:
    """Without the empty months before the first value and after the last, and without yearly totals."""
    _check_calendar_years(table, parts)
    check_parsing(4 * STRING_BYTES * len(table.lines) * len(parts), table.origin, "Split or thin it.")
    years = list(map(period_label, table.texts(year_column)))
    texts = {j: table.texts(j) for j in parts}
    is_monthly = len(parts) == 12
    pattern = "{}-{:02}" if is_monthly else "{}-Q{}"
    entries = [(pattern.format(year, parts[j]), i, j) for i, year in enumerate(years) for j in parts]
    if filled := [label for label, i, j in entries if kind_of(texts[j][i]) != MISSING]:
        first, last = min(filled), max(filled)
        entries = [entry for entry in entries if first <= entry[0] <= last]
    if len(set(years)) == len(years):
        entries.sort()
    others = [j for j, kind in enumerate(table.kinds) if j not in (*parts, year_column) and kind != MISSING]
    kept = [j for j in others if j in group or table.kinds[j] == TEXT or is_series_name(table.titles[j])]
    descriptions = [table.texts(j) for j in kept]
    notes = [*table.notes, "a year to a row, read as one series"]
    if left_out := [table.titles[j] for j in others if j not in kept]:
        notes.append(f"left out: {', '.join(left_out)}")
    return replace(
        table,
        names=["month" if is_monthly else "quarter", "value", *(table.titles[j] for j in kept)],
        aliases=[],
        kinds=[DATE, NUMBER] + [TEXT] * len(kept),
        cells=[
            [label for label, _, _ in entries],
            [texts[j][i] for _, i, j in entries],
            *([cells[i] for _, i, _ in entries] for cells in descriptions),
        ],
        lines=[table.lines[i] for _, i, _ in entries],
        index=[0],
        notes=notes,
        conditions={2 + k: table.conditions[j] for k, j in enumerate(kept) if j in table.conditions},
        group=[2 + kept.index(j) for j in group if j in kept],
    )


def with_times_down(table: Columns, settings: DataSettings, expected: Sequence[str] | None) -> Columns:
    """`expected` are the columns that the model observes, if their number is fixed."""
    if table.across:
        if settings.group and _should_turn(table, settings, expected):
            return _melted(table, positions_of(settings.group, "data.group", table))
        if not _should_turn(table, settings, expected):
            return table
        table = _turned(table)  # its series may yet be the months
    names_columns = settings.columns or settings.index or settings.inputs or settings.errors or settings.truth
    if names_columns or len(expected or ()) != 1 or not (parts := parts_of_year(table.names or [])):
        return table
    year_column = _year_column(table, parts)
    if year_column is None:
        return table
    return _unfolded(table, year_column, parts, positions_of(settings.group, "data.group", table))
