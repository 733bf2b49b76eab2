"""From a table's index columns to a time for each row."""

import re
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.data.cells import DATE, MISSING, NUMBER, decimal_mark, kind_of, tidy, to_numbers
from pis.data.columns import Columns
from pis.data.dates import DAY, Unreadable, clock_seconds, readings, whole_months
from pis.data.settings import DataSettings

SECONDS_IN = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
}
SECONDS_IN |= {
    "hours": 3600.0,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
_UNIT_WORDS = {
    "nanoseconds": "ns|nanos(econds)?",
    "microseconds": "us|μs|micros(econds)?",
    "milliseconds": "ms|msec|millis(econds)?",
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|days?|[mbh]?jd|julian( date| day)?",
    "weeks": "weeks?",
    "months": "months?",
    "years": "yrs?|years?",
}
_PARTS = {
    "year": "year|yr|yyyy|yy",
    "quarter": "quarter|qtr",
    "month": "month|mon?|mm",
    "week": "week",
    "day": "day|dd|dy",
    "doy": "doy|yday|day ?of ?year",
    "hour": "hour|hr|hh",
    "minute": "minute|mn",
    "second": "second|sec|ss",
}
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 366, "doy": 366, "hour": 24, "minute": 60}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
COUNTER = re.compile(r"(index|idx|id|n|no|row|sample|unnamed: 0|column \d+)( ?[(\[].*)?")
TIME_NAMES = re.compile(
    r"([mbh]?jd|julian|epoch|unix|utc|elapsed|seconds|secs|millis|hours|minutes|days"
    r"|(date|gps)? ?time ?(stamp)?)( .*)?|t m?s"
)


@dataclass
class Clock:
    times: Array  # in the file's order
    unit: str = ""  # a key of SECONDS_IN; empty if unknown
    moments: Array | None = None  # where the rows have dates
    remark: str = ""
    doubt: str = ""  # set if only the order is certain


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", tidy(name)).strip()


def _part(name: str) -> str | None:
    return next((part for part, words in _PARTS.items() if re.fullmatch(words, words_of(name))), None)


def _is_clock(block: Columns, column: int) -> bool:
    return block.kinds[column] == DATE and clock_seconds(block.texts(column)[:1]) is not None


def companions_of(block: Columns, names: list[str], first: int, spare: list[int]) -> list[int]:
    """The columns that make one time together with `first`: year, month and so on, or a date and a time."""
    parts = {part: j for j in reversed(spare) if (part := _part(names[j]))}
    clocks = [j for j in spare if _is_clock(block, j)][:1]
    dates = [j for j in spare if block.kinds[j] == DATE and not _is_clock(block, j)][:1]
    dates = dates or [j for j in spare if words_of(names[j]) == "date" and _compact_dates(block.texts(j))][:1]
    of_day = clocks or [parts[part] for part in takewhile(parts.__contains__, ("hour", "minute", "second"))]
    if dates and first in dates + clocks:
        return dates + of_day * (":" not in block.texts(dates[0])[0])
    for chain in (("month", "day"), ("doy",), ("day",), ("month",), ("quarter",), ("week",)):
        if parts.keys() >= {"year", *chain} and first in [*parts.values(), *clocks]:
            return [parts[part] for part in ("year", *chain)] + of_day * (chain[-1] in ("day", "doy"))
    return [first]


def _compact_dates(texts: list[str]) -> list[str] | None:
    """20240131 or 202401."""
    pattern = re.compile(r"((?:1[6-9]|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
    found = [match for text in takewhile(pattern.fullmatch, texts) if (match := pattern.fullmatch(text))]
    return [f"{each[1]}-{each[2]}-{each[3] or '01'}" for each in found] if len(found) == len(texts) else None


def _numbers(block: Columns, column: int, mark: str) -> Array:
    cells = block.cells[column]
    try:
        if isinstance(cells, list):
            months = [_MONTHS.index(tidy(cell)[:3]) + 1 for cell in cells if tidy(cell)[:3] in _MONTHS]
            cells = np.array(months) if len(months) == len(cells) else [cell.lstrip("Qq") for cell in cells]
        if isinstance(cells, list) and mark != ",":
            mark = decimal_mark(cells, False, "the index")
        return to_numbers(cells, mark, [], lambda row: f"{block.unit} {block.lines[row]}")
    except PisError as error:
        raise Unreadable(str(error).split(". ")[0]) from None


def _dated(moments: Array, remark: str = "") -> Clock:
    """Months differ in length, but count as equal steps."""
    if (months := whole_months(moments)) is not None:
        return Clock(1 + months - months.min(), "months", moments, remark)
    return Clock(1 + (moments - moments.min()) / np.timedelta64(1, "D"), "days", moments, remark)


def _from_dates(texts: list[str], of_day: Array | None, order: str | None) -> Clock:
    shift = np.round(1e6 * (np.zeros(1) if of_day is None else of_day)).astype("timedelta64[us]")
    found = readings(texts, order)
    clocks = {
        each: _dated(moments + shift, f"dates read as {each}" * (each != "ymd"))
        for each, moments in found.items()
    }
    gaps = {each: np.diff(clock.times) for each, clock in clocks.items()}
    # Of the orders that fit, keep those that put the rows in sequence, and then those that leave no great gap.
    fitting = [each for each in clocks if (gaps[each] >= 0).all() or (gaps[each] <= 0).all()] or list(clocks)
    spread = {
        each: np.abs(gaps[each]).max(initial=0) / np.abs(gaps[each][gaps[each] != 0]).min(initial=np.inf)
        for each in fitting
    }
    fitting = [each for each in fitting if spread[each] <= 10 * min(spread.values())]
    clock = clocks[fitting[0]]
    if any((clocks[each].times != clock.times).any() or clocks[each].unit != clock.unit for each in fitting):
        doubt = f"dates such as '{texts[-1]}' could be read in more than one order"
        doubt += f". Set data.date_order={' or '.join(fitting)}"
        if any((np.sign(gaps[each]) != np.sign(gaps[fitting[0]])).any() for each in fitting):
            raise Unreadable(doubt)
        return Clock(clock.times, doubt=doubt)
    return clock


def _from_times_of_day(seconds: Array) -> Clock:
    steps = np.diff(seconds)
    direction = 1 if (steps >= 0).all() or np.sign((steps + DAY / 2) % DAY - DAY / 2).sum() >= 0 else -1
    # A step against the run of the file passes midnight if it is long, or if times come round again.
    midnights = direction * steps < (0 if len(np.unique(seconds)) < len(seconds) else -DAY / 2)
    seconds = seconds + direction * DAY * np.append(0, np.cumsum(midnights))
    remark = f"passes midnight {midnights.sum()} time(s)" * bool(midnights.any())
    moments = np.round(1e6 * seconds).astype("datetime64[us]")
    return Clock(1 + (seconds - seconds.min()) / DAY, "days", moments, remark)


def _from_numbers(times: Array, name: str) -> Clock:
    words, low, high = words_of(name), times.min(), times.max()
    unit = next((unit for unit, pattern in _UNIT_WORDS.items() if re.search(rf"\b({pattern})\b", words)), "")
    if not unit and 2.3e6 < low <= high < 2.5e6 and "time" not in words:
        return Clock(times, "days", remark="Julian dates")
    for each in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if unit in ("", each) and 3e8 < low * SECONDS_IN[each] <= high * SECONDS_IN[each] < 4e9:
            return Clock(times, each, remark="counted from 1970")
    return Clock(times, unit)


def _joined(block: Columns, columns: list[int], names: list[str], mark: str, order: str | None) -> Clock:
    """Parts are known by their names, or else by their order from the year down."""
    first, *rest = sorted(
        columns, key=lambda j: (block.kinds[j] != DATE and _part(names[j]) != "year", _is_clock(block, j))
    )
    if _is_clock(block, first) and rest:
        first, *rest = *rest, first
    dates = block.texts(first) if block.kinds[first] == DATE else _compact_dates(block.texts(first))
    usual = ["hour", "minute", "second"] if dates else ["month", "day", "hour", "minute", "second"]
    parts: dict[str, Any] = {}
    for j, fallback in zip(rest, usual, strict=False):
        if _is_clock(block, j):
            parts["second"] = clock_seconds(block.texts(j))
        else:
            part = _part(names[j]) or fallback
            parts[fallback if part in parts else part] = _numbers(block, j, mark)
    if any(value is None for value in parts.values()) or np.max(parts.get("hour", 0)) > 24:
        raise Unreadable("a time of day cannot be read. Write them as 23:59")
    of_day = np.zeros(len(block.lines)) + sum(
        parts.get(part, 0) * SECONDS_IN[f"{part}s"] for part in ("hour", "minute", "second")
    )
    if dates:
        return _from_dates(dates, of_day, order)
    years = _numbers(block, first, mark)
    if "week" in parts:
        return _from_dates(
            [f"{year:.0f}-w{week:.0f}" for year, week in zip(years, parts["week"], strict=True)], None, None
        )
    months = parts.get("month", 3 * parts.get("quarter", 1) - 2)
    if not np.isin(months, range(1, 13)).all():
        raise Unreadable("a month is not from 1 to 12")
    starts = (12 * (years - 1970) + months - 1).astype(int).astype("datetime64[M]")
    seconds = DAY * (parts.get("day", parts.get("doy", 1)) - 1) + of_day
    return _dated(starts + np.round(1e6 * seconds).astype("timedelta64[us]"))


def read_clock(
    block: Columns, columns: list[int], names: list[str], mark: str, settings: DataSettings
) -> Clock | None:
    """None for an index that only names or numbers the rows."""
    column, name = columns[0], names[columns[0]]
    if block.kinds[column] not in (NUMBER, DATE) and len(columns) == 1:
        return None
    for j in columns:
        cells = block.cells[j]
        empty = [kind_of(cell) == MISSING for cell in cells] if isinstance(cells, list) else np.isnan(cells)
        if any(empty):
            raise Unreadable(
                f"{block.unit} {block.lines[int(np.argmax(empty))]} has no time. Fill it in, or remove the row"
            )
    if len(columns) > 1:
        return _joined(block, columns, names, mark, settings.date_order)
    if block.kinds[column] == DATE:
        seconds = clock_seconds(texts := block.texts(column))
        return (
            _from_dates(texts, None, settings.date_order) if seconds is None else _from_times_of_day(seconds)
        )
    times = _numbers(block, column, mark)
    if times.min() > 1e5 and (dates := _compact_dates(block.texts(column))):
        return _from_dates(dates, None, None)
    if (np.diff(times) < 0).any():
        if settings.index is None and COUNTER.fullmatch(tidy(name)) and block.index is None:
            return None
        rising = np.mean(np.diff(times) > 0) > 0.5
        if (
            rising
            and times.max() <= _CYCLES.get(_part(name) or "", 0)
            and (times[1:][np.diff(times) < 0] <= 3).all()
        ):
            raise Unreadable(
                "it starts again part of the way down. Add the larger unit, as in data.index=[year,month]"
            )
    return _from_numbers(times, name)
