"""Tuples, lists, arrays and tables: making them, reading and changing their items, and looping over them."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pis.own.compiled.reading.arithmetic import add, binary, compare, is_whole, kind_of_sum, retyped, select
from pis.own.compiled.reading.flow import MOST_STATEMENTS, Flow
from pis.own.compiled.reading.values import (
    Conflict,
    Kind,
    List,
    Number,
    Refusal,
    Series,
    Table,
    Value,
    Vector,
    described,
    is_array,
    is_known,
    is_number,
    is_sequence,
    kind_of,
)

Grid = np.ndarray  # of objects, each a known number or a Number


def whole_number(flow: Flow, value: Value, what: str) -> int:
    """One that shapes the program."""
    value = flow.fixed(value, what)
    if not is_known(value) or value % 1 != 0:
        raise Refusal(f"{what} must be a whole number")
    return int(value)


def new_list(flow: Flow, items: tuple[Value, ...]) -> List:
    made = List(next(flow.counter))
    flow.state.values[made.identity] = items
    return made


def _as_item(number: Value, kind: Kind) -> Value:
    return retyped(number, kind if kind == Kind.REAL else None, from_numpy=True)


def new_vector(flow: Flow, grid: Grid, kind: Kind | None = None) -> Value:
    """Without a kind it takes that of its items, as NumPy does. Without an axis it is a number."""
    items = grid.ravel().tolist()
    if kind is None:
        kind = kind_of_sum(*items) if items else Kind.REAL
        if items and all(Kind.TRUTH in kind_of(item) for item in items):
            kind = Kind.TRUTH if all(kind_of(item) == Kind.TRUTH for item in items) else kind | Kind.TRUTH
    items = [_as_item(item, kind) for item in items]
    if not grid.ndim:
        return items[0]
    identity = next(flow.counter)
    cells = [next(flow.counter) for _ in items]
    flow.state.values.update(zip(cells, items, strict=True))
    return Vector(identity, np.array(cells, int).reshape(grid.shape), kind)


def _list_items(flow: Flow, owner: List) -> tuple[Value, ...]:
    items = flow.state.contents(owner)
    if isinstance(items, Conflict):
        raise Refusal("a list's length must follow from the model's keys and constants alone")
    return tuple(items)


def length_of(flow: Flow, value: Value) -> Value:
    if isinstance(value, tuple | dict):
        return len(value)
    if isinstance(value, List):
        return len(_list_items(flow, value))
    if isinstance(value, Vector):
        return len(value.cells)
    if isinstance(value, Table):
        return value.shape[0]
    if isinstance(value, Series):
        return value.length
    raise Refusal(f"{described(value)} has no items")


def series_of(flow: Flow, value: Value) -> Series:
    if isinstance(value, Series):
        return value
    if isinstance(value, dict):
        value = tuple(value)
    if not isinstance(value, List):
        return Series(length_of(flow, value), lambda place: _item_at(flow, value, place))
    # Python's loop would follow a list that grows or shrinks, so it keeps its length from here on.
    length = length_of(flow, value)

    def item(place: Value) -> Value:
        if length_of(flow, value) != length:
            raise Refusal("a list cannot change its length inside a loop over it")
        return _item_at(flow, value, place)

    return Series(length, item)


def items_of(flow: Flow, value: Value) -> tuple[Value, ...]:
    series = series_of(flow, value)
    length = whole_number(flow, series.length, "this length")
    if length > MOST_STATEMENTS:
        raise Refusal(f"{length} items are too many to write out; loop over them")
    return tuple(map(series.item, range(length)))


def shape_of(flow: Flow, value: Value) -> tuple[Value, ...]:
    return value.shape if isinstance(value, Table) else grid_of(flow, value).shape


def grid_of(flow: Flow, value: Value) -> Grid:
    """As np.asarray would see it."""
    if is_number(value):
        return np.array(value, object)
    if isinstance(value, Vector):
        return np.array(flow.state.contents(value), object).reshape(value.cells.shape)
    rows = [grid_of(flow, item) for item in items_of(flow, value)]
    if len({row.shape for row in rows}) > 1:
        raise Refusal("the rows of an array must have one length")
    return np.stack(rows) if rows else np.empty(0, object)


def _grids(flow: Flow, values: tuple[Value, ...]) -> list[Grid]:
    """A slice whose bounds move, such as u[t - 3 : t], takes its length from the arrays that it is combined with."""

    def is_moving(value: Value) -> bool:
        return isinstance(value, Table) and isinstance(value.shape[0], Number) and value.shape[0].now is None

    lengths = {grid_of(flow, value).shape for value in values if not is_moving(value)} - {(), (1,)}
    if len(lengths) != 1:
        return [grid_of(flow, value) for value in values]
    [shape] = lengths
    grids = []
    for value in values:
        if is_moving(value) and len(value.shape) == len(shape):
            flow.require(compare(flow, operator.eq, value.shape[0], shape[0]), "two arrays differ in length")
            value = replace(value, shape=(shape[0], *value.shape[1:]))
        grids.append(grid_of(flow, value))
    return grids


def elementwise(flow: Flow, function: Callable[..., Value], *values: Value) -> Value:
    """As NumPy applies a function of numbers, with its broadcasting."""
    grids = _grids(flow, values)
    try:
        grids = list(np.broadcast_arrays(*grids))
    except ValueError:
        flow.fail(f"arrays of the shapes {' and '.join(str(grid.shape) for grid in grids)} do not match")
    results = np.empty(grids[0].shape, object)
    for place in np.ndindex(results.shape):
        results[place] = function(*(retyped(grid[place], from_numpy=True) for grid in grids))
    return new_vector(flow, results)


def operate(flow: Flow, function: Callable[..., Any], left: Value, right: Value) -> Value:
    """An operator on anything. A list or tuple is joined by + and repeated by *, and an array is not."""
    if (
        is_array(left)
        and is_array(right)
        and function is operator.add
        and Kind.TRUTH in left.kind & right.kind
    ):
        raise Refusal("NumPy adds two truths as `or`; write .astype(int) after one of them")
    if is_array(left) or is_array(right):
        return elementwise(flow, lambda a, b: binary(flow, function, a, b), left, right)
    if function is operator.mul and is_sequence(right):
        left, right = right, left
    if function is operator.add and is_sequence(left) and is_sequence(right):
        items = items_of(flow, left) + items_of(flow, right)
    elif function is operator.mul and is_sequence(left) and kind_of(right) != Kind.REAL:
        items = items_of(flow, left) * whole_number(flow, right, "the number of repeats")
    elif is_sequence(left) or is_sequence(right):
        raise Refusal("a list has no arithmetic; write np.array(...) around it")
    else:
        return binary(flow, function, left, right)
    return items if isinstance(left, tuple) else new_list(flow, items)


def _checked_place(flow: Flow, index: Value, length: Value) -> Value:
    """Counted from the start."""
    if not is_number(index):
        raise Refusal(f"{described(index)} cannot be an index; use a number or a slice")
    flow.require(is_whole(flow, index), "an index is not a whole number")
    place = add(flow, index, select(flow, compare(flow, operator.lt, index, 0), length, 0))
    is_inside = binary(
        flow, operator.and_, compare(flow, operator.ge, place, 0), compare(flow, operator.lt, place, length)
    )
    flow.require(is_inside, "an index is out of range")
    return int(place) if is_known(place) else place


def _chosen(flow: Flow, options: tuple[Value, ...], place: Number) -> Value:
    if not options:
        flow.fail("an index is out of range")
    if all(map(is_number, options)):
        chosen = options[0]
        for k, option in enumerate(options[1:], 1):
            chosen = select(flow, compare(flow, operator.eq, place, k), option, chosen)
        return chosen
    if len(options) == 1:
        return options[0]
    return flow.branch(
        compare(flow, operator.eq, place, len(options) - 1),
        lambda: options[-1],
        lambda: _chosen(flow, options[:-1], place),
    )


def _part_of_vector(flow: Flow, vector: Vector, cells: Any) -> Value:
    return replace(vector, cells=cells) if np.ndim(cells) else flow.state.values[int(cells)]


def _part_of_table(flow: Flow, table: Table) -> Value:
    if table.shape:
        return table
    return retyped(flow.load("fetch(parameters, {0})", table.kind, table.start), from_numpy=table.is_array)


def _item_at(flow: Flow, owner: Value, place: Value) -> Value:
    """The place is known to be in range."""
    if isinstance(owner, Table):
        start = add(flow, owner.start, binary(flow, operator.mul, place, owner.strides[0]))
        return _part_of_table(
            flow, replace(owner, start=start, shape=owner.shape[1:], strides=owner.strides[1:])
        )
    if isinstance(place, Number):
        return _chosen(flow, items_of(flow, owner), place)
    if isinstance(owner, Vector):
        return _part_of_vector(flow, owner, owner.cells[place])
    item = (_list_items(flow, owner) if isinstance(owner, List) else owner)[place]
    if isinstance(item, Conflict):
        raise Refusal("this item has another form on one path than on another")
    return item


def _fixed_slice(flow: Flow, index: slice) -> slice:
    bounds = (index.start, index.stop, index.step)
    fixed = [None if bound is None else whole_number(flow, bound, "a slice's bound") for bound in bounds]
    if fixed[2] == 0:
        flow.fail("a slice's step is zero")
    return slice(*fixed)


def _slice_bounds(flow: Flow, index: slice, length: Value) -> tuple[Value, Value, int]:
    """Its first place, its length and its step."""
    is_moving = not all(bound is None or is_known(bound) for bound in (index.start, index.stop, length))
    if index.step is not None or not is_moving:
        places = range(whole_number(flow, length, "this length"))[_fixed_slice(flow, index)]
        return places.start, len(places), places.step

    def at_least(number: Value, least: Value) -> Value:
        return select(flow, compare(flow, operator.lt, number, least), least, number)

    def clipped(bound: Value) -> Value:
        flow.require(is_whole(flow, bound), "a slice's bound is not a whole number")
        place = at_least(add(flow, bound, select(flow, compare(flow, operator.lt, bound, 0), length, 0)), 0)
        return select(flow, compare(flow, operator.gt, place, length), length, place)

    first = 0 if index.start is None else clipped(index.start)
    stop = length if index.stop is None else clipped(index.stop)
    return first, at_least(binary(flow, operator.sub, stop, first), 0), 1


def _indexed_table(flow: Flow, table: Table, indices: tuple[Value, ...]) -> Value:
    start = table.start
    shape: list[Value] = []
    strides = []
    for index, length, stride in zip(indices, table.shape, table.strides, strict=False):
        if isinstance(index, slice):
            place, kept, step = _slice_bounds(flow, index, length)
            shape.append(whole_number(flow, kept, "a slice's length") if shape else kept)
            strides.append(stride * step)
        else:
            place = _checked_place(flow, index, length)
        start = add(flow, start, binary(flow, operator.mul, place, stride))
    shape += table.shape[len(indices) :]
    strides += table.strides[len(indices) :]
    part = replace(table, start=start, shape=tuple(shape), strides=tuple(strides))
    if isinstance(indices[0], slice) and not table.is_array and is_known(shape[0]):
        return new_list(flow, items_of(flow, part))  # a list's slice is a copy, which may be changed
    return _part_of_table(flow, part)


def _axes(flow: Flow, owner: Vector | Table, index: Value) -> tuple[Value, ...]:
    indices = index if isinstance(index, tuple) else (index,)
    rank = len(owner.shape) if isinstance(owner, Table) else owner.cells.ndim
    if not 0 < len(indices) <= rank:
        raise Refusal(f"this array takes at most {rank} index(es), each a number or a slice")
    if is_array(owner) and any(is_number(each) and Kind.TRUTH in kind_of(each) for each in indices):
        raise Refusal("NumPy takes a truth as a mask, not as an index; write int(...) around it")
    return indices


def _cells_at(flow: Flow, vector: Vector, index: Value) -> list[tuple[Value, Any]]:
    """The cells that the index may stand for, each with the condition under which it does."""
    options: list[tuple[Value, tuple[Any, ...]]] = [(True, ())]
    for each, length in zip(_axes(flow, vector, index), vector.cells.shape, strict=False):
        place = _fixed_slice(flow, each) if isinstance(each, slice) else _checked_place(flow, each, length)
        if not isinstance(place, Number):
            options = [(condition, (*places, place)) for condition, places in options]
            continue
        matches = [compare(flow, operator.eq, place, k) for k in range(length)]
        options = [
            (select(flow, condition, match, False), (*places, k))
            for condition, places in options
            for k, match in enumerate(matches)
        ]
    if not options:
        flow.fail("an index is out of range")
    return [(condition, vector.cells[places]) for condition, places in options]


def _first_that_holds(flow: Flow, options: list[tuple[Value, Value]]) -> Value:
    if all(is_number(value) for _, value in options):
        chosen = options[-1][1]
        for condition, value in options[:-1]:
            chosen = select(flow, condition, value, chosen)
        return chosen
    (condition, value), *others = options
    if not others:
        return value
    return flow.branch(condition, lambda: value, lambda: _first_that_holds(flow, others))


def subscript(flow: Flow, owner: Value, index: Value) -> Value:
    if isinstance(owner, dict):
        index = flow.fixed(index, "a dict's key")
        if not isinstance(index, str | int | float) or index not in owner:
            raise Refusal("a dict's key must be text or a number that the dict has")
        return owner[index]
    if isinstance(owner, Table):
        return _indexed_table(flow, owner, _axes(flow, owner, index))
    if isinstance(owner, Vector):
        options = _cells_at(flow, owner, index)
        return _first_that_holds(
            flow, [(when, _part_of_vector(flow, owner, cells)) for when, cells in options]
        )
    if not isinstance(owner, tuple | List):
        raise Refusal(f"{described(owner)} has no items")
    if isinstance(index, slice):
        items = items_of(flow, owner)[_fixed_slice(flow, index)]
        return items if isinstance(owner, tuple) else new_list(flow, items)
    return _item_at(flow, owner, _checked_place(flow, index, length_of(flow, owner)))


def require_changeable(flow: Flow, owner: Value) -> None:
    if isinstance(owner, Table):
        raise Refusal("a key, a constant or an input cannot be changed; change a copy of it")
    if not isinstance(owner, List | Vector):
        raise Refusal(f"{described(owner)} cannot be changed")
    if owner.identity in flow.state.sealed:
        raise Refusal(
            "a list or array that a branch or a loop has chosen cannot be changed; change a copy of it"
        )


def set_list(flow: Flow, owner: List, items: Any) -> None:
    require_changeable(flow, owner)
    flow.state.values[owner.identity] = tuple(items)


def _storable(flow: Flow, vector: Vector, number: Value) -> Value:
    """NumPy would cut a number down to the array's type without a word."""
    if Kind.TRUTH in vector.kind and kind_of(number) != Kind.TRUTH:
        raise Refusal("an array of truths cannot hold this number; make it with dtype=float")
    if Kind.WHOLE in vector.kind:
        message = "an array of whole numbers was given a fraction; make it with dtype=float"
        flow.require(is_whole(flow, number), message, may_be_overflow=True)
    return retyped(number, vector.kind, from_numpy=True)


def _store_in_vector(flow: Flow, vector: Vector, index: Value, value: Value) -> None:
    options = _cells_at(flow, vector, index)
    shape = np.shape(options[0][1])
    source = _grids(flow, (value, new_vector(flow, np.zeros(shape, object))))[0]
    try:
        source = np.broadcast_to(source, shape)
    except ValueError:
        flow.fail(f"an array of the shape {source.shape} does not fit into {shape}")
    items = [_storable(flow, vector, item) for item in source.ravel().tolist()]
    values = flow.state.values
    for condition, cells in options:
        for cell, item in zip(np.ravel(cells).tolist(), items, strict=True):
            values[cell] = select(flow, condition, item, values[cell])


def store(flow: Flow, owner: Value, index: Value, value: Value) -> None:
    require_changeable(flow, owner)
    if isinstance(owner, Vector):
        _store_in_vector(flow, owner, index, value)
        return
    items = list(_list_items(flow, owner))
    if isinstance(index, slice):
        try:
            items[_fixed_slice(flow, index)] = items_of(flow, value)
        except ValueError as error:
            flow.fail(str(error))
    elif isinstance(place := _checked_place(flow, index, len(items)), Number):
        items = [
            select(flow, compare(flow, operator.eq, place, k), value, item) for k, item in enumerate(items)
        ]
    else:
        items[place] = value
    set_list(flow, owner, items)
