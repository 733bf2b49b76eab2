"""What a column's name says about it: that it is an index, a part of a date, or in some unit of time."""

import re

from pis.data.cells import tidy

_BRACKETS = r"( ?[(\[].*)?"  # as in "time (s)"
_INDEX = re.compile(
    r"|(t|time|timestamp|datetime|date|day|week|month|year|step|index|idx|id|n|no|row|sample|unnamed: 0"
    r"|time[_ ]period|ref[_ ]date)" + _BRACKETS
)
_COUNTER = re.compile(r"(index|idx|id|n|no|row|sample|unnamed: 0|column \d+)" + _BRACKETS)
_TIME = re.compile(
    r"([mbh]?jd|julian|epoch|unix|utc|elapsed|seconds|secs|millis|hours|minutes|days"
    r"|(date|gps)? ?time ?(stamp)?)( .*)?|t m?s|yr|yyyy"
)
_UNITS = {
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
_DATE_PARTS = {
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
_SERIES = re.compile(
    r"(.* )?(id|identifier|station|site|place|location|country|region|geo|entity|city|series|variable|indicator"
    r"|element|datatype|ticker|symbol|store|product|subject|individual|animal|device|sensor|track|group"
    r"|filter|band|passband)( ?(id|no|nr|number|code|name))?|oid|fid"
)
_REPLICATE = re.compile(r"(rep|replicate|repeat|repetition|trial|reading|measurement|sample|aliquot)( .*)?")
_TIME_PART = re.compile(r"(.* )?(season|period|half|semester|term|session|shift|weekday|time|am pm)( .*)?")
_PLACE = re.compile(r"lat|latitude|lon|long|longitude|elev|elevation|altitude|decimal")


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", tidy(name)).strip()


def is_index_name(name: str) -> bool:
    """No name at all is one too."""
    return bool(_INDEX.fullmatch(tidy(name)))


def is_counter_name(name: str) -> bool:
    """Of an index that numbers the rows, and need not be their time."""
    return bool(_COUNTER.fullmatch(tidy(name)))


def is_time_name(name: str) -> bool:
    """Weaker evidence than an index's name: "hours" may be what was measured."""
    return bool(_TIME.fullmatch(words_of(name)))


def is_series_name(name: str) -> bool:
    """Of a column that says whose values a row holds."""
    return bool(_SERIES.fullmatch(words_of(name)))


def is_description_name(name: str) -> bool:
    """Of what a download repeats in every row: its station's number and place."""
    return is_series_name(name) or bool(_PLACE.fullmatch(words_of(name)))


def is_replicate_name(name: str) -> bool:
    """Of a column that numbers the repeated measurements of one thing."""
    return bool(_REPLICATE.fullmatch(words_of(name)))


def is_time_part_name(name: str) -> bool:
    """Of a column that may divide the index's times more finely."""
    return bool(date_part(name) or _TIME_PART.fullmatch(words_of(name)))


def time_unit_in(name: str) -> str:
    """Empty if it mentions none."""
    words = words_of(name)
    return next((unit for unit, pattern in _UNITS.items() if re.search(rf"\b({pattern})\b", words)), "")


def date_part(name: str) -> str | None:
    """Such as "year" or "hour"."""
    words = words_of(name)
    return next((part for part, pattern in _DATE_PARTS.items() if re.fullmatch(pattern, words)), None)
