"""Finding the table among a file's rows: its header, its body, and the lines around them."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from pis.core.errors import PisError
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, kind_of, sign_of, tidy
from pis.data.flags import drop_flags
from pis.data.settings import DataSettings
from pis.data.sources import Rows

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|count|min|max|std|sd|rows)\b")
_DAMAGED = re.compile(r"[-+<>$€£(]?[.,]?\d\S*( ?\S{1,2})?|#\S+[!?]")
_WORDED = re.compile(r".* [-+]?(\d+[.,]\d\d+|\d{3,})")  # such as "about 12.25"
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # the second header row of an RDB table
_RULE = re.compile(r"[-–—=: ]+")
_UNIT = re.compile(r"[-–—=: ]*|[(\[].*[)\]]")


@dataclass
class Block:
    names: list[str] | None
    kinds: list[int]  # what each column mostly holds
    cells: list[list[str]]
    lines: list[int]
    aliases: list[list[str]] = field(default_factory=list)  # other names, from a header of several rows


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def _column_kinds(rows: list[list[str]]) -> list[int]:
    sample = [[kind_of(cell) for cell in row] for row in rows[:60] + rows[60 :: max(1, len(rows) // 200)]]
    body = [kinds for kinds in sample if NUMBER in kinds] or [kinds for kinds in sample if MISSING in kinds]
    if not body:
        return []
    width = max(Counter(map(len, body)).items(), key=lambda item: item[::-1])[0]
    columns = [Counter(row[j] for row in body if j < len(row) and row[j] != MISSING) for j in range(width)]
    return [max((NUMBER, DATE, TEXT), key=counts.__getitem__) if counts else MISSING for counts in columns]


def _fits(row: list[str], kinds: list[int]) -> bool:
    """Whether a row looks like the body."""
    found = [kind_of(cell) for cell in row]
    clash = any(have == TEXT and want in (NUMBER, DATE) for have, want in zip(found, kinds, strict=False))
    return not clash and any(cell and (have != TEXT) for cell, have in zip(row, found, strict=True))


def _is_damaged_data(row: list[str], kinds: list[int]) -> bool:
    """A row at the table's edge that must be refused as bad data rather than dropped as a remark."""
    pairs = list(zip(row, kinds, strict=False))
    if any(want == NUMBER and _DAMAGED.fullmatch(cell) and kind_of(cell) == TEXT for cell, want in pairs):
        return len(row) >= len(kinds)
    return len(row) >= len(kinds) and any(kind_of(cell) == want != TEXT and cell for cell, want in pairs)


def _is_summary(row: list[str]) -> bool:
    return any(_SUMMARY.match(tidy(cell)) for cell in row[:2])


def _counts_columns(row: list[str], below: list[list[str]]) -> bool:
    """The header 0, 1, 2, ... that pandas writes for unnamed columns."""
    numbers = row[1:] if row[0] == "" else row
    counted = len(row) > 1 and numbers == [str(j) for j in range(len(numbers))]
    return counted and (row[0] == "" or any("." in cell for other in below for cell in other))


def _names_quantiles(row: list[str], below: list[list[str]]) -> bool:
    """A header such as 5%, 50%, 95% over plain numbers."""
    signs = {sign_of(cell) for cell in row if kind_of(cell) == NUMBER}
    return signs == {"%"} and bool(below) and not any(sign_of(cell) for other in below for cell in other)


def _names_index(row: list[str], kinds: list[int]) -> bool:
    """The row under a header of several levels in which pandas names the index alone."""
    return kinds[0] != TEXT and len(row) == len(kinds) > 1 and kind_of(row[0]) == TEXT and not any(row[1:])


def _find_header(rows: Rows, first: int, width: int) -> int | None:
    above = [i for i in range(first) if any(rows.cells[i])]
    if len(above) > 1 and len(_trimmed(rows.cells[above[-2]])) >= width:
        units = [bool(_UNIT.fullmatch(cell)) for cell in rows.cells[above[-1]]]
        formats = all(map(_FIELD_FORMAT.fullmatch, rows.cells[above[-1]]))
        if formats or any(units[1:]) or (units[0] and rows.cells[above[-1]][0]):
            above.pop()
    return above[-1] if above and len(rows.cells[above[-1]]) >= width - 1 else None


def _names(rows: Rows, header: int | None, first: int, kinds: list[int]) -> list[str] | None:
    width = len(kinds)
    if header is None:
        comments = [_trimmed(cells) for line, cells in rows.comments.items() if line < rows.lines[first]]
        return comments[-1] if comments and len(comments[-1]) == width else None
    names = rows.cells[header]
    if len(names) == width - 1 and kinds[-1] != MISSING:  # R leaves the column of row names unnamed
        return ["", *names] if width > 2 or kinds[0] != NUMBER or rows.cells[first][0] == "1" else None
    if rows.separator == " " and len(names) > width:
        return None  # a title, or names with spaces in them
    names = _trimmed(names)
    return names + [""] * (width - len(names))


def _body(rows: Rows, span: range, block: Block, indexed: bool, settings: DataSettings, path: Path) -> None:
    width = len(block.names or block.kinds)
    blanks = [i for i in span if not rows.cells[i]]
    policy = settings.blank_lines
    if (
        policy is None
        and blanks
        and (width == 1 or not (rows.separator or indexed))
        and 2 * len(blanks) + 1 != len(span)
    ):
        raise PisError(
            f"{path}, line {rows.lines[blanks[0]]} is empty, which could be a missing observation or just "
            "a gap. "
            "Set data.blank_lines=missing or data.blank_lines=skip."
        )
    short = 0
    for i in span:
        row = rows.cells[i]
        if not any(row) and (policy == "skip" or (policy is None and (indexed or not row))):
            continue
        if row == block.names:  # files joined end to end
            continue
        if len(row) != width:
            if any(row[width:]) or (row and rows.separator == " "):
                raise PisError(
                    f"{path}, line {rows.lines[i]} has {len(row)} cells where the table has {width}. "
                    "Correct the "
                    "line (NA marks a missing value), or set data.separator, data.decimal or data.skip."
                )
            short += bool(rows.separator and 0 < len(row) < width)
            row = row[:width] + [""] * (width - len(row))
        block.cells.append(row)
        block.lines.append(rows.lines[i])
    if short:
        rows.notes.append(f"{short} short rows completed with missing cells")


def _is_rule(row: list[str], below: list[list[str]]) -> bool:
    """Dashes right under the header are a rule or absent units, unless dashes mark missing cells further down."""
    dashes = any(row) and all(_UNIT.fullmatch(cell) for cell in row)
    return dashes and not any(_RULE.fullmatch(cell) for other in below for cell in other)


def _is_padded_title(row: list[str], kinds: list[int]) -> bool:
    """A spreadsheet pads a title to the table's width, where a header would name the columns of numbers."""
    return len(row) >= len(kinds) and NUMBER in kinds[len(_trimmed(row)) :]


def _find_top(rows: Rows, kinds: list[int], settings: DataSettings, path: Path) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    cells, width = rows.cells, len(kinds)
    fitting = (i for i, row in enumerate(cells) if 2 * len(row) > width and _fits(row, kinds))
    first = next((i for i in fitting if not _is_rule(cells[i], cells[i + 1 : i + 1000])), None)
    if first is None or not kinds:
        raise PisError(
            f"{path} holds no rows of plain numbers. Remove units from the cells, or set data.separator."
        )
    header = _find_header(rows, first, width)
    if settings.header is False:
        return None, first if header is None else header
    if _names_quantiles(cells[first], cells[first + 1 : first + 1000]) and header is None:
        return first, first + 1
    if header is None:
        named = settings.header or _counts_columns(cells[first], cells[first + 1 : first + 50])
        header, first = (first, first + 1) if named else (None, first)
    elif not (
        settings.header
        or (header < first - 1 and _names_index(cells[first - 1], kinds))
        or _names_quantiles(cells[header], cells[first : first + 1000])
    ):
        higher = _find_header(rows, header, width)
        worded = width == 1 and higher is not None and _WORDED.fullmatch(cells[header][0])
        if worded or _is_damaged_data(cells[header], kinds):
            return higher, header
        if not any(cells[first - 1]) and _is_padded_title(cells[header], kinds):
            return None, first
    # Rows of empty cells at the top are observations too, if a header or a lone column shows that they are meant.
    while first and not any(cells[first - 1]) and (header is not None or width == 1):
        if not cells[first - 1] and settings.blank_lines != "missing":
            break
        first -= 1
    return header, first


def _find_last(cells: list[list[str]], first: int, kinds: list[int]) -> int:
    def is_data(row: list[str]) -> bool:
        return not _is_summary(row) and (row == [""] or _fits(row, kinds) or _is_damaged_data(row, kinds))

    return next((i for i in range(len(cells) - 1, first, -1) if is_data(cells[i])), first)


def _spread(row: list[str]) -> list[str]:
    """A name over merged cells belongs to each of their columns."""
    spread = row[:1]
    for cell in row[1:]:
        spread.append(cell or spread[-1])
    return spread


def _merge_headers(block: Block, above: list[list[str]], index_names: re.Pattern[str]) -> int:
    """Take in the rows right above the data that name columns, as pandas writes several levels. Returns their number."""
    names, levels = block.names or [], list[list[str]]()
    filled, taken = [row for row in above if any(row)], 0
    # An empty row parts a header from remarks, unless the row that names the index shows levels to be there.
    levelled = bool(filled) and _names_index(filled[-1], block.kinds)
    for row in reversed(above):
        if len(levels) == 4 or not (len(row) == len(names) if any(row) else levelled):
            break
        levels, taken = [row] * any(row) + levels, taken + 1
    repeats = len(set(names)) < len(names)
    full = [
        _spread(row)
        for row in levels
        if (all(row[1:]) or (repeats and any(row[1:])))
        and not any(_UNIT.fullmatch(cell) for cell in row[1:] if cell)
    ]
    if len(full) < 2 or len(names) < 2:
        return 0
    joined, backwards = (
        [" ".join(each).strip() for each in zip(*rows, strict=True)] for rows in (full, full[::-1])
    )
    block.aliases = [*full, joined, backwards]
    # Units lie under the names, and remarks over them: the row that names the index tells which is which.
    choices = [names, *full]
    if not any(levels[-1][1:]):
        choices = [*full, names]
    elif not index_names.fullmatch(tidy(names[0])):
        choices.sort(key=lambda row: not (row[0] and index_names.fullmatch(tidy(row[0]))))
    block.names = list(next((row for row in choices if len(set(row)) == len(row)), joined))
    if not any(levels[-1][1:]):  # the index's own name
        block.names[0] = levels[-1][0]
    return taken


def find_block(rows: Rows, index_names: re.Pattern[str], settings: DataSettings, path: Path) -> Block:
    drop_flags(rows)
    cells, kinds = rows.cells, _column_kinds(rows.cells)
    header, first = _find_top(rows, kinds, settings, path)
    if not any(cells[first:]):
        raise PisError(f"{path} has a header but no rows of numbers.")
    last, names = _find_last(cells, first, kinds), _names(rows, header, first, kinds)
    block = Block(names, kinds + [MISSING] * (len(names or []) - len(kinds)), [], [])
    merged = _merge_headers(block, cells[:first], index_names)
    if names and header is None:  # a header of several comment lines
        block.aliases += [
            row for line, row in rows.comments.items() if line < rows.lines[first] and len(row) == len(names)
        ]
    named_index = bool(block.names and index_names.fullmatch(tidy(block.names[0])))
    indexed = len(kinds) > 1 and (kinds[0] in (DATE, TEXT) or named_index)
    _body(rows, range(first, last + 1), block, indexed, settings, path)
    above = [row for i, row in enumerate(cells[: first - merged]) if i != header or not names]
    for side, others in (("above", above), ("below", cells[last + 1 :])):
        if remarks := [" ".join(row).strip() for row in others if any(row)]:
            rows.notes.append(f"skipped {len(remarks)} line(s) {side} the table ('{remarks[0][:40]}')")
    return block
