"""Recognising a long table that holds several series, which another column tells apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.data.cells import NUMBER, TEXT
from pis.data.columns import Columns
from pis.data.lookup import typed_columns, typed_where
from pis.data.names import is_replicate_name, is_series_name, is_time_part_name
from pis.data.roles import Roles

_LEAST_EXPLAINED = 0.9  # of the repeated times; a download may hold a few rows twice
_CHANCE = 1e-5  # that honest repeated measurements are taken to differ
_MOST_LISTED = 6  # series in a message


class _Split(NamedTuple):
    columns: list[int]
    series: Array  # each row's, numbered from 0
    shares_times: bool


def _numbered(values: Array | Sequence[str]) -> Array:
    if isinstance(values, np.ndarray):
        return np.searchsorted(np.unique(values), values)
    numbers = {text: k for k, text in enumerate(sorted(set(values)))}
    return np.fromiter(map(numbers.get, values), int, len(values))


def _crossed(first: Array, second: Array) -> Array:
    """A number for each pair that occurs."""
    return _numbered(first * (second.max() + 1) + second)


def _count(numbers: Array) -> int:
    return int(numbers.max()) + 1


def _may_name_series(table: Columns, column: int, roles: Roles) -> bool:
    name = table.titles[column]
    if column in (*roles.index, *roles.inputs, *roles.errors, *roles.truths, *table.conditions):
        return False
    if is_replicate_name(name) or is_time_part_name(name):
        return False
    if table.kinds[column] == NUMBER:
        is_spare = column not in roles.observed or (len(roles.observed) > 1 and is_series_name(name))
        return is_spare and (is_series_name(name) or all(map(str.isdecimal, table.texts(column))))
    return table.kinds[column] == TEXT and column not in roles.observed


def _candidates(table: Columns, roles: Roles, moments: Array) -> dict[int, Array]:
    """Each row's series by each column that could name it, the likeliest first."""
    columns = list(range(len(table.kinds)))
    if _count(moments) == len(moments):
        runs_back = (np.diff(moments) < 0).any() and (np.diff(moments) > 0).any()
        columns = [j for j in columns if runs_back or is_series_name(table.titles[j])]
    columns = [j for j in columns if _may_name_series(table, j, roles)]
    columns.sort(key=lambda j: (not is_series_name(table.titles[j]), table.kinds[j] != TEXT))
    numbered = {j: _numbered(table.texts(j)) for j in columns}
    return {j: series for j, series in numbered.items() if 1 < _count(series) <= len(series) / 2}


def _split_of_repeats(candidates: dict[int, Array], moments: Array) -> _Split | None:
    """The fewest columns that leave each series one row at each time."""
    rows = len(moments)
    repeats = rows - _count(moments)
    columns: list[int] = []
    series = np.zeros(rows, int)
    places = moments
    while candidates and rows - _count(places) > (1 - _LEAST_EXPLAINED) * repeats:
        counts = {j: _count(_crossed(places, numbers)) for j, numbers in candidates.items()}
        best = max(counts, key=counts.__getitem__)
        if counts[best] == _count(places):
            return None
        columns.append(best)
        series = _crossed(series, candidates[best])
        places = _crossed(places, candidates[best])
    # Series have several rows each, and many of their times in common. A flag on a few repeated rows has neither.
    outside_longest = rows - np.bincount(series).max()
    if not columns or _count(series) > rows / 2 or repeats < max(2, outside_longest / 2):
        return None
    return _Split(columns, series, shares_times=True)


def _changes(series: Array) -> int:
    return int(np.count_nonzero(np.diff(series)))


def _split_of_mingled(table: Columns, candidates: dict[int, Array], moments: Array) -> _Split | None:
    """Series with times of their own, over one span. One that only follows another continues it."""
    in_time = np.argsort(moments, kind="stable")
    for j, series in candidates.items():
        is_stacked = _changes(series) == _count(series) - 1
        is_mingled = _changes(series[in_time]) > 2 * _count(series)
        if is_mingled and (is_stacked or is_series_name(table.titles[j])):
            return _Split([j], series, shares_times=False)
    return None


def _levels_differ(values: Array, series: Array, moments: Array | None) -> bool:
    """An analysis of variance; of the departures from each time's mean, if the series share their `moments`."""
    from scipy.special import fdtrc

    seen = ~np.isnan(values)
    if not seen.any():
        return False
    values = values[seen]
    series = _numbered(series[seen])
    blocks = np.zeros(len(values), int) if moments is None else _numbered(moments[seen])
    departures = values - (np.bincount(blocks, values) / np.bincount(blocks))[blocks]
    levels = (np.bincount(series, departures) / np.bincount(series))[series]
    between_df = _count(series) - 1
    within_df = len(values) - _count(blocks) - between_df
    between = np.sum(levels**2)
    within = np.sum((departures - levels) ** 2)
    if min(between_df, within_df) < 1 or np.allclose(departures, 0, atol=1e-12 * np.abs(values).max()):
        return False
    return not within or bool(
        fdtrc(between_df, within_df, between * within_df / (within * between_df)) < _CHANCE
    )


def _described(table: Columns, split: _Split) -> tuple[str, str]:
    """What the table holds, and the way out."""
    every = {j: list(dict.fromkeys(table.texts(j))) for j in split.columns}
    listings = []
    for j, values in every.items():
        shown = values if len(values) <= _MOST_LISTED else [*values[:_MOST_LISTED], "..."]
        listings.append(f"{table.titles[j]} ({', '.join(shown)})")
    first = {j: values[0] for j, values in every.items()}
    way_out = f"Choose one, as in {typed_where(table.conditions | first, table)}."
    if max(map(len, every.values())) <= _MOST_LISTED:
        way_out += (
            f" If they all measure one thing, keep them with {typed_where(table.conditions | every, table)}."
        )
    else:
        way_out += " If they all measure one thing, list them all there, in brackets."
    way_out += (
        f" Or fit them all, as units, with {typed_columns('data.group', table.group + split.columns, table)}."
    )
    return f"{table.origin} holds {_count(split.series)} series, by {' and '.join(listings)}.", way_out


def check_one_series(table: Columns, roles: Roles, times: Array, values: Array) -> Finding | None:
    """Refuses series that plainly differ, and warns of those that may be repeated measurements."""
    moments = _numbered(times)
    candidates = _candidates(table, roles, moments)
    for j in table.conditions:  # the user has pooled the values that data.where lists
        pooled = _numbered(table.texts(j))
        candidates = {
            k: new for k, new in candidates.items() if _count(_crossed(pooled, new)) > _count(pooled)
        }
        moments = _crossed(moments, pooled)
    split = _split_of_repeats(candidates, moments) or _split_of_mingled(table, candidates, moments)
    if split is None:
        return None
    measured = [column for j, column in zip(roles.observed, values.T, strict=True) if j not in split.columns]
    shared = moments if split.shares_times else None
    differ = any(_levels_differ(column, split.series, shared) for column in measured)
    if not (differ or split.shares_times):
        return None
    message, way_out = _described(table, split)
    # Inputs may account for the difference, as the places of two observers do for their bearings.
    if (differ and not roles.inputs) or len(measured) < len(roles.observed):
        raise PisError(f"{message} {way_out}")
    return Finding("mixed_series", About.FILE, Gravity.CAUTION, f"{message} They were read as one.", way_out)
