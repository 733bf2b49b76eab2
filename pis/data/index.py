"""Finding the columns that make up a table's time, and reading a `Clock` from them."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.data import clocks
from pis.data.cells import DATE, MISSING, NUMBER, QUOTED_LENGTH, decimal_mark, kind_of, tidy, to_numbers
from pis.data.clocks import SECONDS_IN, Clock, gaps_within
from pis.data.columns import Columns
from pis.data.dates import DAY, Unreadable, clock_seconds, compact_dates
from pis.data.names import date_part, is_counter_name, is_time_name, words_of
from pis.data.periods import MONTHS
from pis.data.settings import DataSettings
from pis.data.texts import packed

_PARTS_OF_DAY = ("hour", "minute", "second")
# The ways to place a row within its year, the finest first.
_WITHIN_YEAR = (("month", "day"), ("doy",), ("day",), ("month",), ("quarter",), ("week",))
# The highest value of each part of a date, after which it starts again.
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 366, "doy": 366, "hour": 24, "minute": 60}
_LATEST_RESTART = 3  # a cycle may start again a little after 1, as a month does after a weekend
_LEAST_COMPACT_DATE = 1e5  # 202401 has six digits
_LIKE_A_DATE = re.compile(rf"(?<!\d)(19|20)\d\d(?!\d)|^\d\d?/\d\d$|\b({'|'.join(MONTHS)})")


def _is_time_of_day(table: Columns, column: int) -> bool:
    return table.kinds[column] == DATE and clock_seconds(table.texts(column)[:1]) is not None


def is_constant(table: Columns, column: int) -> bool:
    """As the date of a download is, which is no index if another column could be."""
    texts = table.texts(column)
    first = texts[0]
    return all(text == first for text in texts)


def _date_column(table: Columns, names: list[str], spare: list[int]) -> int | None:
    for j in sorted(spare, key=lambda j: table.kinds[j] == DATE and is_constant(table, j)):
        if table.kinds[j] == DATE and not _is_time_of_day(table, j):
            return j
    return next((j for j in spare if words_of(names[j]) == "date" and compact_dates(table.texts(j))), None)


def _coded_part(table: Columns, column: int) -> str | None:
    """For a column of periods such as M01 or Q01, as labour statistics have beside the year."""
    if words_of(table.titles[column]) == "period":
        for part, code in (("month", r"M\d\d"), ("quarter", r"Q0?[1-4]")):
            if all(re.fullmatch(code, text) for text in table.texts(column)):
                return part
    return None


def companions_of(table: Columns, names: list[str], first: int, spare: list[int]) -> list[int]:
    """The columns that make one time together with `first`: year, month and so on, or a date and a time."""
    column_of = {part: j for j in reversed(spare) if (part := date_part(names[j]))}
    for j in spare:
        if part := _coded_part(table, j):
            column_of.setdefault(part, j)
    time_column = [j for j in spare if _is_time_of_day(table, j)][:1]
    of_day = time_column or [column_of[part] for part in takewhile(column_of.__contains__, _PARTS_OF_DAY)]
    date = _date_column(table, names, spare)
    if date is not None and first in (date, *time_column):
        has_its_time = ":" in table.texts(date)[0]
        return [date] if has_its_time else [date, *of_day]
    if first not in (*column_of.values(), *time_column):
        return [first]
    for within_year in _WITHIN_YEAR:
        if column_of.keys() >= {"year", *within_year}:
            columns = [column_of[part] for part in ("year", *within_year)]
            if within_year[-1] in ("day", "doy"):
                columns += of_day
            return columns
    return [first]


def _numbers(table: Columns, column: int, mark: str) -> Array:
    """Months may be named, and months and quarters written as M01 and Q1."""
    cells = table.cells[column]
    try:
        if not isinstance(cells, np.ndarray):
            if all(tidy(cell)[:3] in MONTHS for cell in cells):
                return np.array([MONTHS.index(tidy(cell)[:3]) + 1 for cell in cells], float)
            cells = packed(cell.lstrip("QqM") for cell in cells)
            if mark != ",":
                mark = decimal_mark(cells, european=False, name="the index")
        return to_numbers(cells, mark, [], table.place)
    except PisError as error:
        first_sentence = str(error).split(". ")[0]
        raise Unreadable(first_sentence) from None


def _leader_first(table: Columns, columns: list[int], names: list[str]) -> list[int]:
    """The date or the year leads, and a time of day never does."""

    def rank(j: int) -> tuple[bool, bool]:
        leads = table.kinds[j] == DATE or date_part(names[j]) == "year"
        return not leads, _is_time_of_day(table, j)

    first, *rest = sorted(columns, key=rank)
    return [*rest, first] if _is_time_of_day(table, first) else [first, *rest]


def _date_parts(
    table: Columns, columns: list[int], names: list[str], mark: str, usual_order: tuple[str, ...]
) -> dict[str, Any]:
    """Each part's values. Parts are known by their names, or else by their usual order."""
    values_of: dict[str, Any] = {}
    for j, usual_part in zip(columns, usual_order, strict=False):
        if _is_time_of_day(table, j):
            values_of["second"] = clock_seconds(table.texts(j))
            continue
        part = date_part(names[j]) or _coded_part(table, j)
        if part is None or part in values_of:  # "mm" is the month, and then the minute
            part = usual_part
        values_of[part] = _numbers(table, j, mark)
    if any(values is None for values in values_of.values()) or np.max(values_of.get("hour", 0)) > 24:
        raise Unreadable("a time of day cannot be read. Write them as 23:59")
    return values_of


def _from_years(years: Array, values_of: dict[str, Any], of_day: Array) -> Clock:
    if "week" in values_of:
        weeks = zip(years, values_of["week"], strict=True)
        return clocks.from_dates([f"{year:.0f}-w{week:.0f}" for year, week in weeks])
    quarters_first_month = 3 * values_of.get("quarter", 1) - 2
    months = values_of.get("month", quarters_first_month)
    if not np.isin(months, range(1, 13)).all():
        raise Unreadable("a month is not from 1 to 12")
    month_starts = (12 * (years - 1970) + months - 1).astype(int).astype("datetime64[M]")
    days = values_of.get("day", values_of.get("doy", 1))
    return clocks.from_moments(month_starts + clocks.as_durations(DAY * (days - 1) + of_day))


def _from_several(
    table: Columns, columns: list[int], names: list[str], mark: str, order: str | None
) -> Clock:
    leader, *rest = _leader_first(table, columns, names)
    texts = table.texts(leader)
    dates = texts if table.kinds[leader] == DATE else compact_dates(texts)
    usual_order = _PARTS_OF_DAY if dates else ("month", "day", *_PARTS_OF_DAY)
    values_of = _date_parts(table, rest, names, mark, usual_order)
    of_day = np.zeros(len(table.lines))
    for part in _PARTS_OF_DAY:
        of_day += values_of.get(part, 0) * SECONDS_IN[f"{part}s"]
    if dates:
        return clocks.from_dates(dates, order, of_day, table.breaks)
    return _from_years(_numbers(table, leader, mark), values_of, of_day)


def _check_filled(table: Columns, column: int) -> None:
    cells = table.cells[column]
    empty = np.isnan(cells) if isinstance(cells, np.ndarray) else [kind_of(cell) == MISSING for cell in cells]
    if np.any(empty):
        raise Unreadable(f"{table.place(int(np.argmax(empty)))} has no time. Fill it in, or remove the row")


def _starts_again(times: Array, name: str, breaks: list[int]) -> bool:
    """As months do, in a file of several years."""
    steps = gaps_within(times, breaks)
    reached = np.delete(times, [0, *breaks])
    mostly_rises = np.mean(steps > 0) > 0.5
    within_cycle = times.max() <= _CYCLES.get(date_part(name) or "", 0)
    return bool(mostly_rises and within_cycle and (reached[steps < 0] <= _LATEST_RESTART).all())


def _count_up(texts: Sequence[str], breaks: list[int]) -> bool:
    """Whether they differ only in one number, which rises evenly, as in week 1, week 2."""
    if len({re.sub(r"\d{1,18}", "0", text) for text in texts}) > 1:
        return False
    numbers = np.fromiter((int(digits) for text in texts for digits in re.findall(r"\d{1,18}", text)), int)
    steps = gaps_within(numbers.reshape(len(texts), -1), breaks)
    return bool((steps == steps[:1]).all() and (steps >= 0).all())


def _check_only_names(texts: Sequence[str], name: str, breaks: list[int]) -> None:
    """Words may label the rows. Times that are not understood may hide their order and their gaps."""
    has_numbers = all(re.search(r"\d", text) for text in texts)
    are_times = (
        is_time_name(name) or date_part(name) or all(_LIKE_A_DATE.search(tidy(text)) for text in texts)
    )
    if has_numbers and are_times and not _count_up(texts, breaks):
        raise Unreadable(
            f"times such as '{texts[-1][:QUOTED_LENGTH]}' cannot be read. Write them as 2024-12-31"
        )


def read_clock(
    table: Columns, columns: list[int], names: list[str], mark: str, settings: DataSettings
) -> Clock | None:
    """None for an index that only names or numbers the rows."""
    column = columns[0]
    if len(columns) == 1 and table.kinds[column] not in (NUMBER, DATE):
        _check_only_names(table.texts(column), names[column], table.breaks)
        return None
    for j in columns:
        _check_filled(table, j)
    if len(columns) > 1:
        return _from_several(table, columns, names, mark, settings.date_order)
    if table.kinds[column] == DATE:
        texts = table.texts(column)
        if (seconds := clock_seconds(texts)) is not None:
            return clocks.from_times_of_day(seconds, table.breaks)
        return clocks.from_dates(texts, settings.date_order, breaks=table.breaks)
    times = _numbers(table, column, mark)
    if times.min() > _LEAST_COMPACT_DATE and (dates := compact_dates(table.texts(column))):
        return clocks.from_dates(dates, breaks=table.breaks)
    if (gaps_within(times, table.breaks) < 0).any():
        was_guessed = settings.index is None and table.index is None
        if was_guessed and is_counter_name(names[column]):
            return None
        if _starts_again(times, names[column], table.breaks):
            raise Unreadable(
                "it starts again part of the way down. Add the larger unit, as in data.index=[year,month]"
            )
    return clocks.from_numbers(times, names[column])
