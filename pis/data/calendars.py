"""Recognising the calendar that dated rows follow: one row a month, or one a working day."""

import numpy as np

from pis.core.types import Array

_ONE_DAY = np.timedelta64(1, "D")
_MONTHLY_DRIFT = 4  # days that a weekend and a holiday can move a monthly date
_SHORTEST_MONTH = np.timedelta64(28 - _MONTHLY_DRIFT, "D")
_LONGEST_CLOSURE = np.timedelta64(11, "D")  # over a week of holidays, with its weekends
_LEAST_OPEN_SHARE = 0.88  # of weekdays; four days in five would be another calendar
_WORKING_WEEKS = ("1111100", "1111001")  # Monday to Friday, and Sunday to Thursday


def are_whole_days(moments: Array) -> bool:
    return bool((moments == moments.astype("datetime64[D]")).all())


def whole_months(moments: Array) -> Array | None:
    """Month numbers, if the rows fall at one place in their months, such as the last trading day."""
    months = moments.astype("datetime64[M]")
    distinct = np.unique(moments)
    one_a_month = 1 < len(np.unique(months)) == len(distinct)
    if not (one_a_month and np.diff(distinct).min() > _SHORTEST_MONTH):
        return None
    since_start = (moments - months) / _ONE_DAY
    since_end = (moments - (months + np.timedelta64(1, "M"))) / _ONE_DAY
    drift = min(np.ptp(since_start), np.ptp(since_end))
    # Rows at one fixed gap, such as 30 days, drift slowly through the month without being monthly.
    fixed_gap = np.ptp(np.diff(np.sort(moments)).astype(float)) == 0
    allowed_drift = 0 if fixed_gap else _MONTHLY_DRIFT
    return months.astype(float) if drift <= allowed_drift else None


def _fill_week(days: Array, week: str) -> bool:
    """One holiday is allowed however short the series."""
    weekdays = np.busday_count(days[0], days[-1] + _ONE_DAY, week)
    return bool(np.is_busday(days, week).all() and len(days) + 1 >= _LEAST_OPEN_SHARE * weekdays)


def are_working_days(moments: Array) -> bool:
    """Weekdays with a few holidays left out."""
    days = np.unique(moments.astype("datetime64[D]"))
    if len(days) < len(moments) or len(days) < 2 or np.diff(days).max() > _LONGEST_CLOSURE:
        return False
    return any(_fill_week(days, week) for week in _WORKING_WEEKS)
