"""Recognising a header whose cells are times: dates or years, or the months or quarters of a year."""

import re

import numpy as np

from pis.data.cells import DATE, NUMBER, kind_of, tidy

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_NUMBERED_MONTH = re.compile(r"m?(0?[1-9]|1[0-2])")
_QUARTER = re.compile(r"(?:q|qtr|quarter) ?0?([1-4])")
# 1990; Y1990 at the FAO, F1990 at the IMF and X1990 from R; 1990 [YR1990] at the World Bank.
_YEAR = re.compile(r"(?:yr|[xyf])?((?:1[6-9]|2[01])\d\d)(?:\.0)?(?: ?\[yr\d{4}\]| ?\(?[pe*]\)?)?")
_TIME_OF_DAY = re.compile(r"\d\d?:")
_LEAST_PERIODS = 3
_LEAST_UNEVEN_YEARS = 6  # fewer rising numbers near 2000 may be measurements


def period_label(cell: str) -> str | None:
    """The year or date that a header's cell names."""
    text = tidy(cell)
    if year := _YEAR.fullmatch(text):
        return year[1]
    if kind_of(cell) == DATE and not _TIME_OF_DAY.match(text):
        return cell.strip().removesuffix(" 00:00:00")
    return None


def _run_like_years(labels: list[str], has_words: bool) -> bool:
    steps = np.diff(list(map(int, labels)))
    is_ordered = (steps > 0).all() or (steps < 0).all()
    return bool(is_ordered and (np.ptp(steps) == 0 or (has_words and len(labels) >= _LEAST_UNEVEN_YEARS)))


def heads_flags(header: list[str], column: int) -> bool:
    """After a period's column: one without a name, or with the period's name and more, as Y1990F has."""
    periods = [cell for cell in header[max(column - 2, 0) : column] if period_label(cell)]
    return not header[column] or header[column].startswith(tuple(periods))


def period_columns(header: list[str]) -> list[int]:
    """Those headed by a run of dates or years. Columns of flags may lie among them."""
    labels = {j: label for j, cell in enumerate(header) if (label := period_label(cell))}
    if len(set(labels.values())) < max(len(labels), _LEAST_PERIODS):
        return []
    others = [j for j, cell in enumerate(header) if cell and j not in labels]
    first, last = min(labels), max(labels)
    if any((first < j < last and not heads_flags(header, j)) or kind_of(header[j]) == NUMBER for j in others):
        return []
    years = list(filter(str.isdecimal, labels.values()))
    if years and not (len(years) == len(labels) and _run_like_years(years, has_words=bool(others))):
        return []
    return list(labels)


def _month_named(text: str) -> int | None:
    if _MONTH.fullmatch(text):
        return MONTHS.index(text[:3]) + 1
    match = _NUMBERED_MONTH.fullmatch(text)
    return int(match[1]) if match else None


def parts_of_year(header: list[str]) -> dict[int, int]:
    """By column, the number of each of the twelve months, or else of the four quarters. Empty if any is absent."""
    texts = list(map(tidy, header))
    months = {j: month for j, text in enumerate(texts) if (month := _month_named(text))}
    has_other_numbers = any(text.isdecimal() for j, text in enumerate(texts) if j not in months)
    if sorted(months.values()) == list(range(1, 13)) and not has_other_numbers:
        return months
    quarters = {j: int(match[1]) for j, text in enumerate(texts) if (match := _QUARTER.fullmatch(text))}
    return quarters if sorted(quarters.values()) == [1, 2, 3, 4] else {}
