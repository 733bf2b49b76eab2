"""Dates and times of day as people write them."""

import re
from datetime import date
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.data.cells import tidy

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
_REWRITES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(r"(\d{4})[- ]?q([1-4])$"), lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}-01"),
    (re.compile(r"(\d{4})(?:[-/]|[- ]?m)(\d\d?)$"), lambda found: f"{found[1]}-{found[2]:0>2}-01"),
    (re.compile(r"(\d\d?)/(\d{4})$"), lambda found: f"{found[2]}-{found[1]:0>2}-01"),
    (
        re.compile(r"(\d{4})[- ]?w(\d\d?)$"),
        lambda found: str(date.fromisocalendar(int(found[1]), int(found[2]), 1)),
    ),
    (re.compile(r"([a-z]{3,9})[- ](\d\d)$"), lambda found: f"1 {found[1]} {_full_year(found[2])}"),
]
DAY = 86_400.0


class Unreadable(Exception):
    """The index gives no times. That matters only to a model that follows them."""


def _full_year(text: str) -> str:
    return text if len(text) == 4 else ("19" if int(text) > 68 else "20") + text.zfill(2)


def clock_seconds(texts: list[str]) -> Array | None:
    """Since midnight; None unless all are times of day."""
    seconds = []
    for text in texts:
        if not (found := _CLOCK.fullmatch(tidy(text))):
            return None
        hours = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
        seconds.append(3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", ".")))
    return np.array(seconds)


def _without_zone(text: str) -> tuple[str, float]:
    if ":" not in text or not (zone := _ZONE.search(text)):
        return text, 0.0
    hours = (
        _ZONES.get(zone[1], 0) if zone[1] else int(zone[2] + "1") * (int(zone[3]) + int(zone[4] or 0) / 60)
    )
    return text[: zone.start()], 3600.0 * hours


def _standard(text: str, order: str) -> str:
    if found := _TRIPLE.match(text):
        parts = dict(zip(order, found.groups(), strict=False))
        return f"{_full_year(parts['y'])}-{parts['m']:0>2}-{parts['d']:0>2}{found[4]}"
    for pattern, rewrite in _REWRITES:
        if found := pattern.match(text):
            return rewrite(found)
    return text


def _moments(texts: list[str], order: str) -> Array:
    import pandas as pd

    texts = [_standard(text, order).upper() for text in texts]
    if any(re.match(r"\d{4}-(1[3-9]|[2-9]\d)", text) for text in texts):  # the lenient parser would swap it
        raise ValueError("a month is above 12")
    ends_day = np.array([bool(re.search("[ T]24:00", text)) for text in texts])
    texts = [re.sub("(?<=[ T])24:00", "00:00", text) for text in texts]
    try:
        moments = pd.to_datetime(texts, format="ISO8601")
    except ValueError:
        moments = pd.to_datetime(texts, format="mixed", yearfirst=bool(re.match(r"\d{4}", texts[0])))
    return moments.to_numpy("datetime64[us]") + ends_day * np.timedelta64(1, "D")


def readings(labels: list[str], order: str | None) -> dict[str, Array]:
    """The moments under each order of day, month and year that fits all the labels.

    They are in UTC, unless all are local midnights: days then stay whole when the clocks change.
    """
    texts, offsets = zip(*(_without_zone(tidy(label)) for label in labels), strict=True)
    triple = _TRIPLE.match(texts[0])
    orders = ["ymd"] if not triple else ["dmy"] if texts[0][len(triple[1])] == "." else ["dmy", "mdy"]
    if triple and len(triple[3]) == 2 and len(orders) > 1:
        orders.append("ymd")
    found, reason = {}, ""
    for each in [order] if order else orders:
        try:
            moments = _moments(list(texts), each)
        except (ValueError, OverflowError) as error:
            reason = str(error).split("\n")[0].split(". You might")[0]
            continue
        whole_days = (moments == moments.astype("datetime64[D]")).all()
        found[each] = moments if whole_days else moments - np.array(offsets).astype("timedelta64[s]")
    if not found:
        raise Unreadable(f"a date cannot be read ({reason}). Write them as 2024-12-31")
    return found


def whole_months(moments: Array) -> Array | None:
    """Month numbers, if the rows fall at one place in their months, such as the last trading day."""
    months = moments.astype("datetime64[M]")
    since, until = (
        (moments - edge) / np.timedelta64(1, "D") for edge in (months, months + np.timedelta64(1, "M"))
    )
    steady = len(moments) > 2 and np.ptp(np.diff(np.sort(moments)).astype(float)) == 0
    apart = 1 < len(np.unique(months)) == len(np.unique(moments)) and np.diff(
        np.unique(moments)
    ).min() > np.timedelta64(24, "D")
    near = min(np.ptp(since), np.ptp(until)) <= (0 if steady or len(moments) < 3 else 4)
    return months.astype(float) if apart and near else None


def are_working_days(moments: Array) -> bool:
    """Weekdays with a few holidays left out. A week may also run from Sunday to Thursday."""
    days = np.unique(moments.astype("datetime64[D]"))
    if len(days) < len(moments) or len(days) < 2 or np.diff(days).max() > np.timedelta64(11, "D"):
        return False
    return any(
        np.is_busday(days, week).all()
        and len(days) + 1 >= 0.88 * np.busday_count(days[0], days[-1] + np.timedelta64(1, "D"), week)
        for week in ("1111100", "1111001")
    )
