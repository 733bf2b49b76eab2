"""Finding a table whose times run across its header, as statistical offices publish them."""

from collections.abc import Sequence
from pathlib import Path

from pis.core.errors import PisError
from pis.data.cells import DATE, NUMBER, QUOTED_LENGTH, kind_of
from pis.data.columns import Columns, kind_of_most
from pis.data.flags import OFFICE_FLAG, detach_letters
from pis.data.periods import period_columns, period_label
from pis.data.row_kinds import is_summary
from pis.data.rows import CELLS_JUDGED, PackedRows, Rows, columns_of, padded
from pis.data.settings import DataSettings
from pis.data.sources import STRING_BYTES, check_numbers, check_parsing, check_width

_ROWS_SEARCHED = 30  # for the header, under titles
_YEARS_BEYOND_CHANCE = 6  # measurements near 2000 do not step evenly for so long


def _cells_at(row: list[str], columns: list[int]) -> list[str]:
    return [row[j] for j in columns if j < len(row) and row[j]]


def _heads_numbers(header: list[str], across: list[int], below: Sequence[list[str]]) -> bool:
    """Rather than being a row of data that holds several dates, or numbers near 2000."""
    judged = [cells for row in below if (cells := _cells_at(row, across[:CELLS_JUDGED]))]
    if not judged or any(kind_of(cell) == DATE for cells in judged for cell in cells):
        return False
    is_sure = len(across) >= _YEARS_BEYOND_CHANCE or kind_of(header[across[0]]) != NUMBER
    return is_sure or not all(map(period_label, judged[0]))


def _find_header(cells: Sequence[list[str]]) -> tuple[int, list[int]] | None:
    """Its position, and its columns of periods. Only titles may lie above it."""
    for i, row in enumerate(cells[:_ROWS_SEARCHED]):
        if across := period_columns(row):
            is_under_full_row = any(len(_cells_at(above, across)) == len(across) for above in cells[:i])
            if is_under_full_row or not _heads_numbers(row, across, cells[i + 1 : i + _ROWS_SEARCHED]):
                return None
            return i, across
        if [kind_of(cell) for cell in row[:CELLS_JUDGED]].count(NUMBER) > 2:
            return None
    return None


def _body(rows: Rows, header: int, across: list[int], settings: DataSettings) -> list[int]:
    """The rows that are series. One without values counts if it is described like the others."""
    below = range(header + 1, len(rows.cells))
    filled = [i for i in below if _cells_at(rows.cells[i], across)]
    is_chosen_by_name = settings.transpose or settings.columns or settings.where
    while len(filled) > 1 and is_summary(rows.cells[filled[-1]]) and not is_chosen_by_name:
        filled.pop()
    with_values = set(filled)
    return [
        i
        for i in range(header + 1, filled[-1] + 1)
        if rows.cells[i] != rows.cells[header] and (i in with_values or sum(map(bool, rows.cells[i])) > 1)
    ]


def _with_dimensions_apart(table: PackedRows) -> PackedRows:
    """Eurostat packs them into one cell: `freq,unit,geo\\TIME_PERIOD` over `Q,IDX,AT`."""
    j = next((j for j, name in enumerate(table[0]) if "\\" in name), None)
    if j is None:
        return table
    names = table[0]
    names[j] = corner = names[j].partition("\\")[0]
    table[0] = names
    if any(row[j].count(",") != corner.count(",") for row in table):
        return table
    return PackedRows([*row[:j], *row[j].split(","), *row[j + 1 :]] for row in table)


def _rectangular(rows: Rows, header: int, body: list[int], path: Path) -> PackedRows:
    width = len(rows.cells[header])
    check_width(width, path)
    check_numbers(width * len(body), path)
    for i in body:
        row = rows.cells[i]
        if any(row[width:]) or (rows.separator == " " and len(row) != width):
            raise PisError(
                f"{path}, line {rows.lines[i]} has {len(row)} cells where the header has {width}. "
                "Correct the line (NA marks a missing value), or set data.separator."
            )
    return PackedRows(padded(rows.cells[i][:width], width) for i in (header, *body))


def wide_table(rows: Rows, settings: DataSettings, path: Path) -> Columns | None:
    """As it lies in the file, with a row for each series. None for any other layout."""
    place = None if settings.header is False else _find_header(rows.cells)
    if place is None:
        return None
    header, across = place
    check_parsing(4 * STRING_BYTES * len(rows.cells), path, "Split or thin it.")  # lists and sets of rows
    body = _body(rows, header, across, settings)
    if len(rows.cells[body[0]]) == len(rows.cells[header]) + 1 and across[0] == 0:
        rows.cells[header] = ["", *rows.cells[header]]  # R leaves the column of row names unnamed
    table = _with_dimensions_apart(_rectangular(rows, header, body, path))
    names = table[0]
    kept = {header, *body}
    if remarks := [" ".join(row).strip() for i, row in enumerate(rows.cells) if any(row) and i not in kept]:
        rows.notes.append(f"skipped {len(remarks)} line(s) around the table ('{remarks[0][:QUOTED_LENGTH]}')")
    across = period_columns(names)
    detach_letters(table, OFFICE_FLAG, rows.notes, across)
    cells = columns_of(table[1:])
    return Columns(
        str(path),
        names,
        kinds=list(map(kind_of_most, cells)),
        cells=cells,
        lines=[rows.lines[i] for i in body],
        unit="line",
        european=rows.separator == ";",
        notes=rows.notes,
        across=across,
    )
