"""Finding the table among a file's rows: its header, its body, and the lines around them."""

import re
from collections.abc import Iterator, MutableSequence, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pis.core.errors import PisError
from pis.data.cells import DATE, MISSING, NUMBER, QUOTED_LENGTH, TEXT, kind_of, sign_of
from pis.data.columns import Columns
from pis.data.flags import drop_flags
from pis.data.headers import Header, Top, find_top, read_header, repeats_header, text_columns
from pis.data.names import is_index_name
from pis.data.row_kinds import column_kinds, fits, is_damaged_data, is_summary
from pis.data.rows import PackedRows, Rows, columns_of, line_numbers, padded
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_width
from pis.data.texts import Texts
from pis.data.wide import wide_table

_ROWS_FOR_SIGNS = 20  # a column of percentages has its sign in nearly every row


@dataclass
class _Block:
    """The table, column by column."""

    names: list[str] | None
    kinds: list[int]  # what each column mostly holds
    cells: list[Texts] = field(default_factory=list)
    lines: MutableSequence[int] = field(default_factory=line_numbers)

    @property
    def width(self) -> int:
        return len(self.names or self.kinds)

    def is_named_as_index(self, column: int) -> bool:
        return bool(self.names and is_index_name(self.names[column]))


def _transposed(rows: Rows, path: Path) -> Rows:
    width = max(map(len, rows.cells), default=0)
    series = PackedRows(
        row
        for row in rows.cells
        if len(row) >= min(width, 2) and any(kind_of(cell) in (NUMBER, DATE) for cell in row)
    )
    check_numbers(len(series) * width, path)
    check_width(len(series), path)
    cells = PackedRows(map(list, columns_of(padded(row, width) for row in series)))
    return Rows(cells, line_numbers(range(1, width + 1)), separator=rows.separator, notes=rows.notes)


def _find_last(cells: Sequence[list[str]], first: int, kinds: list[int], has_units: bool) -> int:
    def is_data(row: list[str]) -> bool:
        if has_units and all(row[:2]) and fits(row, kinds):  # SD may be a state, and Max a patient
            return True
        return not is_summary(row) and (row == [""] or fits(row, kinds) or is_damaged_data(row, kinds))

    return next((i for i in range(len(cells) - 1, first, -1) if is_data(cells[i])), first)


def _refuse_blank_lines(rows: Rows, body: range, path: Path) -> None:
    blanks = line_numbers(i for i in body if not rows.cells[i])
    double_spaced = 2 * len(blanks) + 1 == len(body)
    if blanks and not double_spaced:
        raise PisError(
            f"{path}, line {rows.lines[blanks[0]]} is empty, which could be a missing observation or just a gap. "
            "Set data.blank_lines=missing or data.blank_lines=skip."
        )


def _is_gap(row: list[str], indexed: bool, policy: str | None) -> bool:
    """Whether a row is to be skipped. An empty row that is not becomes a missing observation."""
    if any(row):
        return False
    if policy is None:
        return indexed or not row
    return policy == "skip"


def _body_rows(
    block: _Block, rows: Rows, body: range, indexed: bool, settings: DataSettings, path: Path
) -> Iterator[list[str]]:
    """Each of the block's width. Their lines are noted in the block."""
    width = block.width
    # In a lone column, or in a sheet without an index, a row of missing cells looks just like a blank line.
    if settings.blank_lines is None and (width == 1 or not (rows.separator or indexed)):
        _refuse_blank_lines(rows, body, path)
    short_rows = 0
    for i in body:
        row = rows.cells[i]
        if _is_gap(row, indexed, settings.blank_lines):
            continue
        if repeats_header(row, block.names):
            continue
        if len(row) != width:
            if any(row[width:]) or (row and rows.separator == " "):
                raise PisError(
                    f"{path}, line {rows.lines[i]} has {len(row)} cells where the table has {width}. "
                    "Correct the line (NA marks a missing value), or set data.separator, data.decimal or data.skip."
                )
            if rows.separator and 0 < len(row) < width:
                short_rows += 1
            check_numbers((len(block.lines) + 1) * width, path)
            row = padded(row[:width], width)
        block.lines.append(rows.lines[i])
        yield row
    if short_rows:
        rows.notes.append(f"{short_rows} short rows completed with missing cells")


def _note_skipped(rows: Rows, top: Top, header: Header, last: int) -> None:
    above = rows.cells[: top.first - header.merged_rows]
    if header.names:
        above = PackedRows(row for i, row in enumerate(above) if i != top.header)
    below = rows.cells[last + 1 :]
    for side, skipped in (("above", above), ("below", below)):
        if count := sum(map(any, skipped)):
            first = " ".join(next(filter(any, skipped))).strip()
            rows.notes.append(f"skipped {count} line(s) {side} the table ('{first[:QUOTED_LENGTH]}')")


def _set_percentages_aside(block: _Block) -> None:
    """Beside a column of measurements, such as prices, percentages are read only if data.columns names them."""
    sample = slice(None, None, 1 + len(block.lines) // _ROWS_FOR_SIGNS)

    def is_measurement(j: int) -> bool:
        if block.is_named_as_index(j):
            return False
        return block.kinds[0] == DATE or any(re.search("[.,]", cell) for cell in block.cells[j][sample])

    numeric = {j for j, kind in enumerate(block.kinds) if kind == NUMBER}
    percentages = {j for j in numeric if any(sign_of(cell) == "%" for cell in block.cells[j][sample])}
    if percentages and any(map(is_measurement, numeric - percentages)):
        for j in percentages:
            block.kinds[j] = TEXT


def from_rows(rows: Rows, settings: DataSettings, path: Path) -> Columns:
    if wide := wide_table(rows, settings, path):
        return wide
    if settings.transpose:
        rows = _transposed(rows, path)
    drop_flags(rows)
    kinds = column_kinds(rows.cells)
    top = find_top(rows.cells, kinds, settings, path)
    if not any(rows.cells[top.first :]):
        raise PisError(f"{path} has a header but no rows of numbers.")
    last = _find_last(rows.cells, top.first, kinds, bool(settings.group or settings.where))
    header = read_header(rows, top, kinds, path)
    names_without_cells = len(header.names or []) - len(kinds)
    block = _Block(header.names, kinds + [MISSING] * names_without_cells)
    indexed = len(kinds) > 1 and (kinds[0] in (DATE, TEXT) or block.is_named_as_index(0))
    check_width(block.width, path)
    block.cells = columns_of(_body_rows(block, rows, range(top.first, last + 1), indexed, settings, path))
    if not block.cells:
        raise PisError(f"{path} has a header but no rows of numbers.")
    _note_skipped(rows, top, header, last)
    _set_percentages_aside(block)
    for j in text_columns(rows, top):
        if block.kinds[j : j + 1] == [NUMBER] and len(set(block.cells[j])) == 1:
            block.kinds[j] = TEXT
    return Columns(
        str(path),
        block.names,
        block.kinds,
        cells=block.cells,
        lines=block.lines,
        unit="column" if settings.transpose else "line",
        european=rows.separator == ";",
        notes=rows.notes,
        aliases=header.aliases,
    )
