"""Python's own ranges, iterators, lists and dicts: the functions that make them, and their methods."""

import operator
from collections.abc import Callable
from typing import Any

from pis.own.compiled.reading.arithmetic import add, binary, compare, is_whole, negative, retyped, select
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.sequences import (
    items_of,
    length_of,
    new_list,
    series_of,
    set_list,
    whole_number,
)
from pis.own.compiled.reading.values import Kind, List, Refusal, Series, Table, Value, is_known


def _as_whole(flow: Flow, number: Value) -> Value:
    flow.require(is_whole(flow, number), "a bound of range is not a whole number", may_be_overflow=True)
    return int(number) if is_known(number) else retyped(number, Kind.WHOLE, from_numpy=False)


def _range(flow: Flow, first: Value, second: Value = None, step: Value = 1, /) -> Series:
    bounds = (0, first, step) if second is None else (first, second, step)
    start, stop, step = (_as_whole(flow, bound) for bound in bounds)
    flow.require(compare(flow, operator.ne, step, 0), "the step of a range is zero")
    length = negative(flow, binary(flow, operator.floordiv, binary(flow, operator.sub, start, stop), step))
    length = select(flow, compare(flow, operator.gt, length, 0), length, 0)
    return Series(length, lambda place: add(flow, start, binary(flow, operator.mul, place, step)))


def _zip(flow: Flow, first: Value, /, *others: Value, strict: Value = False) -> Series:
    parts = [series_of(flow, each) for each in (first, *others)]
    length = parts[0].length
    for part in parts[1:]:
        if flow.fixed(strict, "strict"):
            flow.require(compare(flow, operator.eq, part.length, length), "zip was given different lengths")
        length = select(flow, compare(flow, operator.lt, part.length, length), part.length, length)
    return Series(length, lambda place: tuple(part.item(place) for part in parts), is_reusable=False)


def _enumerate(flow: Flow, iterable: Value, start: Value = 0) -> Series:
    series = series_of(flow, iterable)
    return Series(
        series.length, lambda place: (add(flow, start, place), series.item(place)), is_reusable=False
    )


def _reversed(flow: Flow, sequence: Value) -> Series:
    series = series_of(flow, sequence)
    last = add(flow, series.length, -1)
    return Series(
        series.length, lambda place: series.item(binary(flow, operator.sub, last, place)), is_reusable=False
    )


def _list(flow: Flow, iterable: Value = (), /) -> Value:
    return new_list(flow, items_of(flow, iterable))


def _changed(flow: Flow, owner: List, change: Callable[[list[Value]], Any]) -> Value:
    """Python's own list does the work, on the stand-ins."""
    items = list(items_of(flow, owner))
    try:
        result = change(items)
    except IndexError as error:
        flow.fail(str(error))
    set_list(flow, owner, items)
    return result


def _append(flow: Flow, owner: List, item: Value, /) -> Value:
    return _changed(flow, owner, lambda items: items.append(item))


def _extend(flow: Flow, owner: List, more: Value, /) -> Value:
    return _changed(flow, owner, lambda items: items.extend(items_of(flow, more)))


def _insert(flow: Flow, owner: List, place: Value, item: Value, /) -> Value:
    return _changed(flow, owner, lambda items: items.insert(whole_number(flow, place, "the place"), item))


def _pop(flow: Flow, owner: List, place: Value = -1, /) -> Value:
    return _changed(flow, owner, lambda items: items.pop(whole_number(flow, place, "the place")))


def _get(flow: Flow, owner: dict[Any, Value], key: Value, default: Value = None, /) -> Value:
    key = flow.fixed(key, "a dict's key")
    if not isinstance(key, str | int | float):
        raise Refusal("a dict's key must be text or a number")
    return owner.get(key, default)


_OF_LISTS: dict[str, Callable[..., Value]] = {
    "append": _append,
    "extend": _extend,
    "insert": _insert,
    "pop": _pop,
    "reverse": lambda flow, owner: _changed(flow, owner, list.reverse),
    "copy": _list,
}
_OF_DICTS: dict[str, Callable[..., Value]] = {
    "get": _get,
    "keys": lambda flow, owner: tuple(owner),
    "values": lambda flow, owner: tuple(owner.values()),
    "items": lambda flow, owner: tuple(owner.items()),
}


def methods_of(owner: Value) -> dict[str, Callable[..., Value]]:
    if isinstance(owner, dict):
        return _OF_DICTS
    return _OF_LISTS if isinstance(owner, List | Table) else {}


TABLE: dict[str, Callable[..., Value]] = {
    "builtins.range": _range,
    "builtins.zip": _zip,
    "builtins.enumerate": _enumerate,
    "builtins.reversed": _reversed,
    "builtins.len": length_of,
    "builtins.list": _list,
    "builtins.tuple": lambda flow, iterable=(): items_of(flow, iterable),
}
