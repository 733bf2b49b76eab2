"""Finding where a table's data begin, and the names of its columns in the rows or comments above."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pis.core.errors import PisError
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, kind_of, sign_of
from pis.data.names import date_part, is_counter_name, is_index_name, is_time_name
from pis.data.periods import parts_of_year
from pis.data.row_kinds import fits, is_damaged_data
from pis.data.rows import Rows, padded, trimmed
from pis.data.settings import DataSettings

_WORDED = re.compile(r".* [-+]?(\d+[.,]\d\d+|\d{3,})")  # such as "about 12.25"
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # the second header row of an RDB table
_TYPE_OR_UNIT = re.compile(
    r"<?(u?int|integer|float|double|dbl|numeric|number|decimal|real|str|string|text|chr|char|object|bool|boolean"
    r"|date|datetime|dttm|timestamp)\d*(\[.*\])?>?"
    r"|utc|deg(ree)?s?[_ ]?(north|east|true|[cfknet])?|°.?|%|percent|[kcm]?m([23]?/[sh]| s-1)?|m?s|rad(/s)?|[hk]pa|kg",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-–—=: ]+")
_UNIT = re.compile(r"[-–—=: ]*|[(\[].*[)\]]")  # in brackets, or a dash or nothing for none
_ROWS_JUDGED = 1000  # below a row, to show that it differs from the body
_ROWS_FOR_FRACTIONS = 50  # a column of fractions shows one soon
_MOST_LEVELS = 4  # rows of one header


class Top(NamedTuple):
    """Positions among the rows."""

    header: int | None
    first: int  # of the data


class Header(NamedTuple):
    names: list[str] | None
    aliases: list[list[str]]  # other names, from a header of several rows
    merged_rows: int = 0  # how many rows right above the data such a header takes


def _counts_columns(row: list[str], below: Sequence[list[str]]) -> bool:
    """The header 0, 1, 2, ... that pandas writes for unnamed columns."""
    numbers = row[1:] if row[0] == "" else row
    counted = len(row) > 1 and numbers == [str(j) for j in range(len(numbers))]
    return counted and (row[0] == "" or any("." in cell for other in below for cell in other))


def _names_quantiles(row: list[str], below: Sequence[list[str]]) -> bool:
    """A header such as 5%, 50%, 95% over plain numbers."""
    signs = {sign_of(cell) for cell in row if kind_of(cell) == NUMBER}
    return signs == {"%"} and bool(below) and not any(sign_of(cell) for other in below for cell in other)


def _names_index(row: list[str], kinds: list[int]) -> bool:
    """The row under a header of several levels in which pandas names the index alone."""
    return kinds[0] != TEXT and len(row) == len(kinds) > 1 and kind_of(row[0]) == TEXT and not any(row[1:])


def _is_rule(row: list[str], below: Sequence[list[str]]) -> bool:
    """Dashes right under the header are a rule or absent units, unless dashes mark missing cells further down."""
    dashes = any(row) and all(_UNIT.fullmatch(cell) for cell in row)
    return dashes and not any(_RULE.fullmatch(cell) for other in below for cell in other)


def _is_padded_title(row: list[str], kinds: list[int]) -> bool:
    """A spreadsheet pads a title to the table's width, where a header would name the columns of numbers."""
    return len(row) >= len(kinds) and NUMBER in kinds[len(trimmed(row)) :]


def _gives_formats(row: list[str]) -> bool:
    """A column that was added to an RDB table may have none."""
    return 2 * sum(bool(_FIELD_FORMAT.fullmatch(cell)) for cell in row) > len(trimmed(row))


def _describes_names(row: list[str]) -> bool:
    """Whether a row gives the units or formats of the columns that the row above it names."""
    if _gives_formats(row):
        return True
    cells = row if row[0] else row[1:]  # a header too may leave its first cell empty
    return any(map(_UNIT.fullmatch, cells))


def _gives_types_or_units(row: list[str], above: list[str]) -> bool:
    """In words, such as "float" or "degrees_north", under a full row that is not of that kind."""

    def share(cells: list[str]) -> float:
        return sum(bool(_TYPE_OR_UNIT.fullmatch(cell)) for cell in cells) / len(cells)

    is_full = len(above) == len(row) > 1 and all(kind_of(cell) == TEXT for cell in above[1:])
    return is_full and share(row) > max(0.5, share(above))


def _row_of_names(cells: Sequence[list[str]], first: int, width: int) -> int | None:
    upwards = (i for i in reversed(range(first)) if any(cells[i]))
    above = sorted(islice(upwards, 2))
    # A separator at the end of every line adds a column that needs no name.
    filled_width = min(width, len(trimmed(cells[first]))) if cells[first][-1:] == [""] else width
    if len(above) > 1 and len(trimmed(cells[above[-2]])) >= max(filled_width, width - 1):
        upper, lowest = (cells[i] for i in above[-2:])
        if len(trimmed(upper)) < width:
            upper, lowest = upper[: width - 1], lowest[: width - 1]
        if lowest and (_describes_names(lowest) or _gives_types_or_units(lowest, upper)):
            above.pop()
    if above and len(cells[above[-1]]) >= width - 1:
        return above[-1]
    return None


def _is_date_alone(cells: Sequence[list[str]], i: int, kinds: list[int]) -> bool:
    """A row of missing values between the header and the rest, whose empty cells a workbook leaves out."""
    if not (0 < i < len(cells) - 1 and cells[i] and kinds[:1] == [kind_of(cells[i][0])] == [DATE]):
        return False
    return len(cells[i - 1]) >= len(kinds) and bool(cells[i + 1]) and kind_of(cells[i + 1][0]) == DATE


def _first_fitting(cells: Sequence[list[str]], kinds: list[int]) -> int | None:
    for i, row in enumerate(cells):
        if (
            (2 * len(row) > len(kinds) or _is_date_alone(cells, i, kinds))
            and fits(row, kinds)
            and not _is_rule(row, cells[i + 1 : i + _ROWS_JUDGED])
        ):
            return i
    return None


def _is_surely_header(cells: Sequence[list[str]], header: int, first: int, kinds: list[int]) -> bool:
    if header < first - 1 and _names_index(cells[first - 1], kinds):
        return True
    if header < first - 1 and _gives_formats(cells[first - 1]):
        return True
    if date_part(cells[header][0]) == "year" and parts_of_year(cells[header]):
        return True
    return _names_quantiles(cells[header], cells[first : first + _ROWS_JUDGED])


def _with_empty_rows(cells: Sequence[list[str]], top: Top, width: int, settings: DataSettings) -> Top:
    """Rows of empty cells at the top are observations too, if a header or a lone column shows that they are meant."""
    header, first = top
    if header is None and width != 1:
        return top
    while first and not any(cells[first - 1]):
        if not cells[first - 1] and settings.blank_lines != "missing":
            break
        first -= 1
    return Top(header, first)


def find_top(cells: Sequence[list[str]], kinds: list[int], settings: DataSettings, path: Path) -> Top:
    width = len(kinds)
    first = _first_fitting(cells, kinds)
    if first is None or not kinds:
        if sum(map(any, cells)) < 2:
            raise PisError(
                f"{path} holds no rows of numbers: it is empty, or a header alone. Fetch or save it again."
            )
        raise PisError(
            f"{path} holds no rows of plain numbers. Remove units from the cells, or set data.separator."
        )
    header = _row_of_names(cells, first, width)
    if settings.header is False:
        return Top(None, first if header is None else header)
    if header is None:  # the first row of numbers may be a header all the same
        if _names_quantiles(cells[first], cells[first + 1 : first + _ROWS_JUDGED]):
            return Top(first, first + 1)
        if settings.header or _counts_columns(cells[first], cells[first + 1 : first + _ROWS_FOR_FRACTIONS]):
            header = first
            first += 1
    elif not settings.header and not _is_surely_header(cells, header, first, kinds):
        higher = _row_of_names(cells, header, width)
        is_worded_number = width == 1 and higher is not None and _WORDED.fullmatch(cells[header][0])
        if is_worded_number or is_damaged_data(cells[header], kinds):
            return Top(higher, header)
        if not any(cells[first - 1]) and _is_padded_title(cells[header], kinds):
            return Top(None, first)
    return _with_empty_rows(cells, Top(header, first), width, settings)


def _comments_above(rows: Rows, first: int) -> Sequence[list[str]]:
    return rows.comments[: bisect_left(rows.comment_lines, rows.lines[first])][-_ROWS_JUDGED:]


def _are_unordered_fractions(cells: list[str]) -> bool:
    """As neither row names nor times are."""
    numbers = [float(cell) for cell in cells if re.fullmatch(r"-?\d+(\.\d+)?", cell)]
    is_ordered = numbers in (sorted(numbers), sorted(numbers, reverse=True))
    return not is_ordered and any(number % 1 for number in numbers)


def _check_row_names(rows: Rows, header: int, first: int, kinds: list[int], path: Path) -> None:
    """That a header which is one name short leaves out the first column's name, and no other's."""
    name = rows.cells[header][0]
    body = [row for row in rows.cells[first : first + _ROWS_FOR_FRACTIONS] if len(row) == len(kinds)]
    names_time = name and (is_index_name(name) or is_time_name(name)) and not is_counter_name(name)
    second_is_no_time = (kinds[0] == DATE != kinds[1]) or _are_unordered_fractions([row[1] for row in body])
    if (names_time and second_is_no_time) or _are_unordered_fractions([row[0] for row in body]):
        line = rows.lines[header]
        raise PisError(
            f"{path}, line {line} has {len(kinds) - 1} names for {len(kinds)} columns, and {name} does not "
            f"suit the second column ({body[0][1]}), so it is unclear which has none. Add the name, or set "
            f"data.skip={line} and give data.columns by position, from 0."
        )
    rows.notes.append("the header is one name short, so the first column is taken as row names")


def _names(rows: Rows, top: Top, kinds: list[int], path: Path) -> list[str] | None:
    width = len(kinds)
    if top.header is None:
        comments = _comments_above(rows, top.first)
        if comments and len(trimmed(comments[-1])) == width:
            return trimmed(comments[-1])
        return None
    names = rows.cells[top.header]
    if len(names) == width - 1 and kinds[-1] != MISSING:  # R leaves the column of row names unnamed
        has_row_names = width > 2 or kinds[0] != NUMBER or rows.cells[top.first][0] == "1"
        if not has_row_names:
            return None
        _check_row_names(rows, top.header, top.first, kinds, path)
        return ["", *names]
    if rows.separator == " " and len(names) > width:
        return None  # a title, or names with spaces in them
    return padded(trimmed(names), width)


def _spread(row: list[str]) -> list[str]:
    """A name over merged cells belongs to each of their columns."""
    spread = row[:1]
    for cell in row[1:]:
        spread.append(cell or spread[-1])
    return spread


def _rows_of_levels(above: Sequence[list[str]], width: int, kinds: list[int]) -> list[list[str]]:
    """The rows right above the data that are as wide as the names, with any empty ones among them."""
    filled = [row for row in above if any(row)]
    # An empty row parts a header from remarks, unless the row that names the index shows levels to be there.
    passes_empty_rows = bool(filled) and _names_index(filled[-1], kinds)
    taken: list[list[str]] = []
    for row in reversed(above):
        belongs = len(row) == width if any(row) else passes_empty_rows
        if not belongs or sum(map(any, taken)) == _MOST_LEVELS:
            break
        taken.insert(0, row)
    return taken


def _names_every_column(row: list[str], may_be_merged: bool) -> bool:
    cells = row[1:]
    if any(_UNIT.fullmatch(cell) for cell in cells if cell):
        return False
    return all(cells) or (may_be_merged and any(cells))


def _joined(levels: list[list[str]]) -> list[str]:
    return [" ".join(column).strip() for column in zip(*levels, strict=True)]


def _is_distinct(names: list[str]) -> bool:
    return len(set(names)) == len(names)


def _merged(names: list[str], above: Sequence[list[str]], kinds: list[int]) -> Header:
    """Takes in the other rows that name columns, as pandas writes several levels."""
    taken = _rows_of_levels(above, len(names), kinds)
    filled = [row for row in taken if any(row)]
    may_be_merged = not _is_distinct(names)
    levels = [_spread(row) for row in filled if _names_every_column(row, may_be_merged)]
    if len(levels) < 2 or len(names) < 2:
        return Header(names, [])
    # Units lie under the names, and remarks over them: the row that names the index tells which is which.
    index_has_own_row = not any(filled[-1][1:])
    choices = [names, *levels]
    if index_has_own_row:
        choices = [*levels, names]
    elif not (names[0] and is_index_name(names[0])) and not _gives_types_or_units(filled[-1], names):
        choices.sort(key=lambda row: not (row[0] and is_index_name(row[0])))
    distinct = [row for row in choices if _is_distinct(row)]
    chosen = list(distinct[0]) if distinct else _joined(levels)
    if index_has_own_row:
        chosen[0] = filled[-1][0]
    return Header(chosen, [*levels, _joined(levels), _joined(levels[::-1])], len(taken))


def repeats_header(row: list[str], names: list[str] | None) -> bool:
    """As in files joined end to end. The USGS starts a measurement's name with another number at each site."""
    if not names or not row or (row[0] != names[0] and not _FIELD_FORMAT.fullmatch(row[0])):
        return False
    if all(map(_FIELD_FORMAT.fullmatch, row)):
        return len(row) > 2
    return [re.sub(r"^\d+_", "", cell) for cell in row] == [re.sub(r"^\d+_", "", name) for name in names]


def text_columns(rows: Rows, top: Top) -> list[int]:
    """Those that an RDB table declares to be text, such as a site's number."""
    formats = rows.cells[top.first - 1] if top.first else []
    if not _gives_formats(formats) or not any(cell.endswith("n") for cell in formats):
        return []
    return [j for j, cell in enumerate(formats) if re.fullmatch(r"\d+s", cell)]


def read_header(rows: Rows, top: Top, kinds: list[int], path: Path) -> Header:
    names = _names(rows, top, kinds, path)
    if not names:
        return Header(names, [])
    header = _merged(names, rows.cells[: top.first][-_ROWS_JUDGED:], kinds)
    if top.header is None:  # a header of several comment lines
        header.aliases.extend(row for row in _comments_above(rows, top.first) if len(row) == len(names))
    return header
