"""A file of any format as Columns."""

import re
from dataclasses import replace
from pathlib import Path

from pis.data.archives import unpacked
from pis.data.binary import read_binary
from pis.data.cells import DATE, NUMBER, TEXT, kind_of, sign_of, tidy
from pis.data.columns import Columns, from_memory
from pis.data.layout import Block, find_block
from pis.data.settings import DataSettings
from pis.data.sources import Rows, read_bytes, read_rows

INDEX_NAMES = re.compile(
    r"|(t|time|timestamp|datetime|date|day|week|month|year|step|index|idx|id|n|no|row|sample|unnamed: 0)( ?[(\[].*)?"
)


def _transposed(rows: Rows) -> Rows:
    kept = [row for row in rows.cells if len(row) > 1] or [row for row in rows.cells if row]
    width = max(map(len, kept), default=0)
    kept = [
        row + [""] * (width - len(row))
        for row in kept
        if any(kind_of(cell) in (NUMBER, DATE) for cell in row)
    ]
    cells = [list(column) for column in zip(*kept, strict=True)]
    return replace(rows, cells=cells, lines=list(range(1, width + 1)), comments={})


def _set_percentages_aside(block: Block) -> None:
    """Beside a column of measurements, such as prices, percentages are read only if data.columns names them."""
    sample = block.cells[:: 1 + len(block.cells) // 20]
    numeric = [j for j, kind in enumerate(block.kinds) if kind == NUMBER]
    shares = [j for j in numeric if any(sign_of(row[j]) == "%" for row in sample)]
    if shares and any(
        not (block.names and INDEX_NAMES.fullmatch(tidy(block.names[j])))
        and (block.kinds[0] == DATE or any(re.search("[.,]", row[j]) for row in sample))
        for j in set(numeric) - set(shares)
    ):
        block.kinds = [TEXT if j in shares else kind for j, kind in enumerate(block.kinds)]


def read_columns(settings: DataSettings, key: str) -> Columns:
    if settings.table is not None:
        return from_memory(settings.table, settings.transpose)
    path = Path(str(settings.path)).expanduser()
    notes: list[str] = []
    raw, settings = unpacked(read_bytes(path, key), path, settings, notes)
    if typed := read_binary(raw, path, settings):
        return replace(typed, notes=notes + typed.notes)
    rows = read_rows(raw, path, settings)
    block = find_block(_transposed(rows) if settings.transpose else rows, INDEX_NAMES, settings, path)
    _set_percentages_aside(block)
    cells = [list(column) for column in zip(*block.cells, strict=True)]
    unit, european = "column" if settings.transpose else "line", rows.separator == ";"
    return Columns(
        str(path),
        block.names,
        block.kinds,
        cells,
        block.lines,
        unit,
        european,
        notes=notes + rows.notes,
        aliases=block.aliases,
    )
