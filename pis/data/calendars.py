"""Recognising the calendar that dated rows follow: one row a month, or one a working day."""

import numpy as np

from pis.core.types import Array, MonthDay, NthWeekday

ONE_DAY = np.timedelta64(1, "D")
_MONTHLY_DRIFT = 4  # days that a weekend and a holiday can move a monthly date
_SHORTEST_MONTH = np.timedelta64(28 - _MONTHLY_DRIFT, "D")
_LONGEST_CLOSURE = np.timedelta64(11, "D")  # over a week of holidays, with its weekends
_LEAST_OPEN_SHARE = 0.88  # of weekdays; four days in five would be another calendar
_LEAST_FOR_A_RULE = 6  # rows
_LEAST_BY_RULE = 0.8  # of them
_WORKING_WEEKS = ("1111100", "1111001")  # Monday to Friday, and Sunday to Thursday
_WEEKDAY_OF_EPOCH = 3  # 1970 began on a Thursday
_LATEST_CLOCK_CHANGE = 4 * 3600 * 10**6  # microseconds after midnight
_MONTHS_OF_CLOCK_CHANGES = (2, 3, 8, 9, 10)  # March, April, and September to November


def are_whole_days(moments: Array) -> bool:
    return bool((moments == moments.astype("datetime64[D]")).all())


def whole_months(moments: Array) -> Array | None:
    """Month numbers, if the rows fall at one place in their months, such as the last trading day."""
    months = moments.astype("datetime64[M]")
    distinct = np.unique(moments)
    one_a_month = 1 < len(np.unique(months)) == len(distinct)
    if not (one_a_month and np.diff(distinct).min() > _SHORTEST_MONTH):
        return None
    since_start = (moments - months) / ONE_DAY
    since_end = (moments - (months + np.timedelta64(1, "M"))) / ONE_DAY
    drift = min(np.ptp(since_start), np.ptp(since_end))
    # Rows at one fixed gap, such as 30 days, drift slowly through the month without being monthly.
    fixed_gap = np.ptp(np.diff(np.sort(moments)).astype(float)) == 0
    allowed_drift = 0 if fixed_gap else _MONTHLY_DRIFT
    return months.astype(float) if drift <= allowed_drift else None


def nth_weekday(moments: Array) -> NthWeekday | None:
    """The rule of monthly rows such as third Fridays, of which a holiday may have moved a few."""
    days = moments.astype("datetime64[D]")
    months = moments.astype("datetime64[M]")
    if len(np.unique(months)) < len(moments) or len(np.unique(np.diff(days))) < 2:
        return None
    usual_weekday = int(np.bincount(weekday(days)).argmax())
    for earlier in (0, 1, 2, 3, -1):
        rule = NthWeekday(earlier, usual_weekday)
        if len(days) >= _LEAST_FOR_A_RULE and np.mean(day_in_month(months, rule) == days) >= _LEAST_BY_RULE:
            return rule
    return None


def _fill_week(days: Array, week: str) -> bool:
    """One holiday is allowed however short the series."""
    weekdays = np.busday_count(days[0], days[-1] + ONE_DAY, week)
    return bool(np.is_busday(days, week).all() and len(days) + 1 >= _LEAST_OPEN_SHARE * weekdays)


def working_week(moments: Array) -> str | None:
    """NumPy's mask of the week, if these are its working days with a few holidays left out."""
    days = np.unique(moments.astype("datetime64[D]"))
    if len(days) < len(moments) or len(days) < 2 or np.diff(days).max() > _LONGEST_CLOSURE:
        return None
    return next((week for week in _WORKING_WEEKS if _fill_week(days, week)), None)


def weekday(moments: Array) -> Array:
    """Monday is 0."""
    return (moments.astype("datetime64[D]").astype(int) + _WEEKDAY_OF_EPOCH) % 7


def month_of_year(moments: Array) -> Array:
    """January is 0."""
    return moments.astype("datetime64[M]").astype(int) % 12


def day_of_month(moments: Array) -> Array:
    return 1 + (moments.astype("datetime64[D]") - moments.astype("datetime64[M]")).astype(int)


def time_of_day(moments: Array) -> Array:
    """In microseconds."""
    return (moments - moments.astype("datetime64[D]")).astype("timedelta64[us]").astype(int)


def is_leap_day(moments: Array) -> Array:
    return (month_of_year(moments) == 1) & (day_of_month(moments) == 29)


def is_clock_change(moments: Array) -> Array:
    """Whether each lies in the small hours of a Sunday in spring or autumn, when most countries change clocks."""
    is_early = time_of_day(moments) <= _LATEST_CLOCK_CHANGE
    return is_early & (weekday(moments) == 6) & np.isin(month_of_year(moments), _MONTHS_OF_CLOCK_CHANGES)


def day_in_month(months: Array, day: MonthDay) -> Array:
    first = months.astype("datetime64[D]")
    last = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - ONE_DAY
    if isinstance(day, NthWeekday):
        only_that_day = np.arange(7) == day.weekday
        if day.earlier < 0:
            return np.busday_offset(last, 0, "backward", only_that_day)
        return np.busday_offset(first, day.earlier, "forward", only_that_day)
    if day == "first weekday":
        return np.busday_offset(first, 0, "forward")
    if day == "last weekday":
        return np.busday_offset(last, 0, "backward")
    return np.minimum(first + (day - 1) * ONE_DAY, last)


def usual_month_day(moments: Array) -> MonthDay:
    """The rule that gives most of these monthly dates."""
    days = moments.astype("datetime64[D]")
    months = moments.astype("datetime64[M]")
    if rule := nth_weekday(moments):
        return rule
    commonest = int(np.bincount(day_of_month(moments)).argmax())
    rules: list[MonthDay] = [31, commonest, "first weekday", "last weekday"]
    return max(rules, key=lambda rule: np.sum(day_in_month(months, rule) == days))
