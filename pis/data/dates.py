"""Reading dates and times of day as people write them."""

import re
from array import array
from collections.abc import Sequence
from datetime import date
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.data.calendars import are_whole_days
from pis.data.cells import tidy, without_weekday
from pis.data.centuries import full_years
from pis.data.texts import packed

# Hours ahead of UTC.
_ZONES = {
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE = re.compile(rf"(?<=[\dm]) ?(?:(z|{'|'.join(_ZONES)})|(?:utc|gmt)?([-+])(\d\d):?(\d\d)?)$")
_TRIPLE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)(?!\d),?(.*)")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?z?")
# Periods become their first day: 2024-q4; 2024-12 or 2024m12; q4 2024; 2024 dec; 12/2024; 2024-w52; fy2024; 2024-s2.
_REWRITES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(r"(\d{4})[- ]?q([1-4])$"), lambda match: f"{match[1]}-{3 * int(match[2]) - 2:02}-01"),
    (re.compile(r"(\d{4})(?:[-/]|[- ]?m)(\d\d?)$"), lambda match: f"{match[1]}-{match[2]:0>2}-01"),
    (re.compile(r"q([1-4])[- ](\d{4})$"), lambda match: f"{match[2]}-{3 * int(match[1]) - 2:02}-01"),
    (re.compile(r"(\d{4})[- ]([a-z]{3})$"), lambda match: f"1 {match[2]} {match[1]}"),
    (re.compile(r"(\d\d?)/(\d{4})$"), lambda match: f"{match[2]}-{match[1]:0>2}-01"),
    (
        re.compile(r"(\d{4})[- ]?w(\d\d?)$"),
        lambda match: str(date.fromisocalendar(int(match[1]), int(match[2]), 1)),
    ),
    (re.compile(r"fy ?(\d{4})$"), lambda match: f"{match[1]}-01-01"),
    (re.compile(r"(\d{4})[- ]?[sh]([12])$"), lambda match: f"{match[1]}-{6 * int(match[2]) - 5:02}-01"),
]
DAY = 86_400.0  # seconds
_WORDED_SHORT = re.compile(
    r"(?:(\d\d?)\.?[- ])?([a-z]{3,9})[- ](\d\d)((?: \d\d?:.*)?)$"
)  # dec-24 or 31 dec 24
_COMPACT = re.compile(r"((?:1[6-9]|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_BLOCK = 20_000  # dates that pandas is handed at one time
_TWO_YEARS = re.compile(r"(\d{4})[-/](\d\d)")


class Unreadable(Exception):
    """The index gives no times. That matters only to a model that follows them."""


def _short_year(text: str, order: str) -> int | None:
    if match := _TRIPLE.match(text):
        year = match[order.index("y") + 1]
        return int(year) if len(year) < 4 else None
    match = _WORDED_SHORT.match(text)
    return int(match[3]) if match else None


def has_short_year(label: str, order: str) -> bool:
    return _short_year(without_zone(without_weekday(tidy(label)))[0], order) is not None


def _years_in_full(texts: Sequence[str], order: str) -> dict[int, int]:
    """By row, where a date has its year in two digits."""
    short = {i: year for i, text in enumerate(texts) if (year := _short_year(text, order)) is not None}
    return dict(zip(short, full_years(list(short.values())), strict=True)) if short else {}


def compact_dates(texts: Sequence[str]) -> Sequence[str] | None:
    """20240131 or 202401 with dashes put in; None unless all are such."""
    if not all(map(_COMPACT.fullmatch, texts)):
        return None
    return packed(f"{text[:4]}-{text[4:6]}-{text[6:] or '01'}" for text in texts)


def clock_seconds(texts: Sequence[str]) -> Array | None:
    """Since midnight; None unless all are times of day, or durations with their signs."""
    since_midnight = array("d")
    for text in texts:
        plain = tidy(text)
        if not (match := _CLOCK.fullmatch(plain.removeprefix("-"))):
            return None
        hours, minutes, seconds, half_of_day = match.groups(default="")
        hour = int(hours)
        if half_of_day:
            hour %= 12
        if half_of_day == "pm":
            hour += 12
        length = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
        since_midnight.append(-length if plain.startswith("-") else length)
    return np.array(since_midnight)


def without_zone(text: str) -> tuple[str, float]:
    """The text less its time zone, and the seconds by which that zone is ahead of UTC."""
    if ":" not in text or not (zone := _ZONE.search(text)):
        return text, 0.0
    name, sign, hours, minutes = zone.groups()
    ahead = _ZONES.get(name, 0) if name else int(hours) + int(minutes or 0) / 60
    if sign == "-":
        ahead = -ahead
    return text[: zone.start()], 3600.0 * ahead


def _standard(text: str, order: str, year: int | None) -> str:
    if match := _TRIPLE.match(text):
        fields = dict(zip(order, match.groups(), strict=False))
        return f"{year or fields['y']}-{fields['m']:0>2}-{fields['d']:0>2}{match[4]}"
    if match := _WORDED_SHORT.match(text):
        return f"{match[1] or 1} {match[2]} {year}{match[4]}"
    for pattern, rewrite in _REWRITES:
        if match := pattern.match(text):
            return rewrite(match)
    return text


def _parsed(texts: Sequence[str], **how: Any) -> Array:
    import pandas as pd

    moments = []
    for first in range(0, len(texts), _BLOCK):
        block = [re.sub("(?<=[ T])24:00", "00:00", text) for text in texts[first : first + _BLOCK]]
        moments.append(pd.to_datetime(block, **how).to_numpy("datetime64[us]"))
    return np.concatenate(moments)


def _moments(texts: Sequence[str], order: str) -> Array:
    years = _years_in_full(texts, order)
    texts = packed(_standard(text, order, years.get(i)).upper() for i, text in enumerate(texts))
    if any(re.match(r"\d{4}-(1[3-9]|[2-9]\d)", text) for text in texts):  # the lenient parser would swap it
        raise ValueError("a month is above 12")
    ends_day = np.array([bool(re.search("[ T]24:00", text)) for text in texts])
    try:
        moments = _parsed(texts, format="ISO8601")
    except ValueError:
        moments = _parsed(texts, format="mixed", yearfirst=bool(re.match(r"\d{4}", texts[0])))
    return moments + ends_day * np.timedelta64(1, "D")


def _possible_orders(text: str) -> list[str]:
    triple = _TRIPLE.match(text)
    if not triple:
        return ["ymd"]
    if text[triple.end(1)] == ".":  # those who write 31.12.2024 put the day first
        return ["dmy"]
    if len(triple[3]) == 2:
        return ["dmy", "mdy", "ymd"]
    return ["dmy", "mdy"]


def _with_split_years_whole(texts: Sequence[str]) -> Sequence[str]:
    """2010-11 and 2011-12 are years that straddle two, and no months. Each becomes the first of its two."""
    matches = [match for text in texts if (match := _TWO_YEARS.fullmatch(text))]
    are_split = all((int(match[1]) + 1) % 100 == int(match[2]) for match in matches)
    if are_split and len(matches) == len(texts) and len(set(texts)) > 1:
        return [f"{match[1]}-01-01" for match in matches]
    return texts


def _check_has_years(texts: Sequence[str]) -> None:
    """In jan 24 the number is the year, unless it counts on while the month stays."""
    matches = [match for text in texts if (match := _WORDED_SHORT.match(text)) and not match[1]]
    if len(matches) < max(len(texts), 2) or not all(1 <= int(match[3]) <= 31 for match in matches):
        return
    if np.mean([first[2] == second[2] for first, second in pairwise(matches)]) > 0.5:
        raise Unreadable(f"dates such as '{texts[-1]}' may have no year. Write them as 2024-12-31")


def _zones_apart(labels: Sequence[str]) -> tuple[Sequence[str], Array]:
    """The tidy labels less their weekdays and zones, and the seconds by which each zone is ahead."""
    offsets = np.zeros(len(labels))

    def bare(row: int, label: str) -> str:
        text, offsets[row] = without_zone(without_weekday(tidy(label)))
        return text

    return packed(starmap(bare, enumerate(labels))), offsets


def readings(labels: Sequence[str], stated_order: str | None) -> dict[str, Array]:
    """The moments under each order of day, month and year that fits all the labels.

    They are in UTC, unless all are local midnights: days then stay whole when the clocks change.
    """
    texts, offsets = _zones_apart(labels)
    _check_has_years(texts)
    orders = [stated_order] if stated_order else _possible_orders(texts[0])
    by_order = {}
    reason = ""
    for order in orders:
        try:
            moments = _moments(_with_split_years_whole(texts), order)
        except (ValueError, OverflowError) as error:
            reason = str(error).split("\n")[0].split(". You might")[0]  # less pandas' advice to programmers
            continue
        if not are_whole_days(moments):
            moments = moments - offsets.astype("timedelta64[s]")
        by_order[order] = moments
    if not by_order:
        raise Unreadable(f"a date cannot be read ({reason}). Write them as 2024-12-31")
    return by_order
