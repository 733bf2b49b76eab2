"""Making and rearranging small NumPy arrays. NumPy itself does the rearranging, on grids of stand-ins."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pis.own.compiled.reading import functions
from pis.own.compiled.reading.arithmetic import add, binary, kind_of_sum, retyped
from pis.own.compiled.reading.flow import MOST_STATEMENTS, Flow
from pis.own.compiled.reading.sequences import (
    Grid,
    grid_of,
    items_of,
    new_list,
    new_vector,
    shape_of,
    store,
    whole_number,
)
from pis.own.compiled.reading.values import (
    Bound,
    Kind,
    List,
    Outside,
    Refusal,
    Table,
    Value,
    Vector,
    is_array,
    is_number,
    is_sequence,
)

_DTYPES = {float: Kind.REAL, np.float64: Kind.REAL, int: Kind.WHOLE, np.int64: Kind.WHOLE, bool: Kind.TRUTH}
_CASTS = {Kind.REAL: "builtins.float", Kind.WHOLE: "builtins.int", Kind.TRUTH: "builtins.bool"}
METHODS_THAT_ARE_FUNCTIONS = (
    *("sum", "prod", "mean", "var", "std", "min", "max", "argmin", "argmax", "any", "all"),
    *("cumsum", "dot", "clip", "round", "copy", "ravel", "transpose", "trace"),
)


def _cast(flow: Flow, grid: Grid, dtype: Value) -> Value:
    if dtype is None:
        return new_vector(flow, grid)
    kind = _DTYPES.get(dtype.thing) if isinstance(dtype, Outside) and isinstance(dtype.thing, type) else None
    if kind is None:
        raise Refusal("a dtype must be float, int or bool")
    items = [functions.TABLE[_CASTS[kind]](flow, item) for item in grid.ravel().tolist()]
    return new_vector(flow, np.array(items, object).reshape(grid.shape), kind)


def _shape(flow: Flow, shape: Value) -> tuple[int, ...]:
    lengths = items_of(flow, shape) if is_sequence(shape) else (shape,)
    fixed = tuple(whole_number(flow, length, "an array's length") for length in lengths)
    if math.prod(fixed) > MOST_STATEMENTS:
        raise Refusal(f"an array of the shape {fixed} is too large to write out")
    return fixed


def _by_numpy(flow: Flow, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (ValueError, IndexError) as error:
        flow.fail(str(error))


def _array(flow: Flow, object: Value, dtype: Value = None) -> Value:
    return _cast(flow, grid_of(flow, object), dtype)


def _as_array(flow: Flow, a: Value, dtype: Value = None) -> Value:
    """An array is passed through, so that a change to the result shows in it."""
    if is_array(a) and (dtype is None or _DTYPES.get(getattr(dtype, "thing", None)) == a.kind):  # type: ignore[arg-type]
        return a
    if isinstance(a, Table) and (dtype is None or getattr(dtype, "thing", None) is float):
        return replace(a, is_array=True, kind=a.kind if dtype is None else Kind.REAL)  # it may be long
    return _array(flow, a, dtype)


def _full(flow: Flow, shape: Value, fill_value: Value, dtype: Value = None) -> Value:
    return _cast(
        flow, _by_numpy(flow, np.broadcast_to, grid_of(flow, fill_value), _shape(flow, shape)), dtype
    )


def _filled(value: float, flow: Flow, shape: Value, dtype: Value = None) -> Value:
    return _full(flow, shape, value, dtype)


def _filled_like(value: int, flow: Flow, a: Value, dtype: Value = None) -> Value:
    model = _array(flow, a, dtype)
    if not isinstance(model, Vector):
        raise Refusal("this needs an array, not a number")
    items = np.full(model.cells.shape, bool(value) if model.kind == Kind.TRUTH else value, object)
    return new_vector(flow, items, model.kind)


def _eye(flow: Flow, N: Value) -> Value:
    return new_vector(flow, np.eye(_shape(flow, (N, N))[0]).astype(object))


def _arange(flow: Flow, *bounds: Value) -> Value:
    fixed = [flow.fixed(bound, "a bound of arange") for bound in bounds]
    return new_vector(flow, _by_numpy(flow, np.arange, *fixed).astype(object))


def _linspace(flow: Flow, start: Value, stop: Value, num: Value = 50) -> Value:
    count = _shape(flow, num)[0]
    gap = binary(flow, operator.truediv, binary(flow, operator.sub, stop, start), max(count - 1, 1))
    points = [add(flow, binary(flow, operator.mul, place, gap), start) for place in range(count)]
    if count > 1:
        points[-1] = stop
    return new_vector(flow, np.array(points, object), Kind.REAL)


def _joined(function: Callable[..., Any], flow: Flow, arrays: Value) -> Value:
    return new_vector(
        flow, _by_numpy(flow, function, [grid_of(flow, each) for each in items_of(flow, arrays)])
    )


def _append(flow: Flow, arr: Value, values: Value) -> Value:
    return new_vector(flow, np.append(grid_of(flow, arr), grid_of(flow, values)))


def _roll(flow: Flow, a: Value, shift: Value) -> Value:
    return new_vector(flow, np.roll(grid_of(flow, a), whole_number(flow, shift, "the shift")))


def _diag(flow: Flow, v: Value) -> Value:
    return new_vector(flow, _by_numpy(flow, np.diag, grid_of(flow, v)))


def _trace(flow: Flow, a: Value) -> Value:
    return retyped(add(flow, 0, *_by_numpy(flow, np.diagonal, grid_of(flow, a))), from_numpy=True)


def _view(flow: Flow, a: Value, function: Callable[..., Any], *arguments: Any) -> Value:
    """It shares its cells with the array wherever NumPy's result would share memory."""
    if not isinstance(a, Vector):
        copy = new_vector(flow, _by_numpy(flow, function, grid_of(flow, a), *arguments))
        if is_array(a) and isinstance(copy, Vector):
            flow.state.sealed |= {copy.identity}  # a change would have to reach the model's key
        return copy
    cells = _by_numpy(flow, function, a.cells, *arguments)
    if cells.ndim and np.shares_memory(cells, a.cells):
        return replace(a, cells=cells)
    return new_vector(flow, function(grid_of(flow, a), *arguments), a.kind)


def _reshape(flow: Flow, a: Value, *shape: Value) -> Value:
    return _view(flow, a, np.reshape, _shape(flow, shape[0] if len(shape) == 1 else shape))


def _transpose(flow: Flow, a: Value) -> Value:
    if isinstance(a, Table) and a.is_array and all(isinstance(length, int) for length in a.shape):
        return replace(a, shape=a.shape[::-1], strides=a.strides[::-1])
    return _view(flow, a, np.transpose)


def _size(flow: Flow, a: Value) -> Value:
    return reduce(partial(binary, flow, operator.mul), shape_of(flow, a), 1)


def flat(flow: Flow, a: Value) -> Value:
    """A list of its items. A vector that cannot change is its own, however long."""
    if isinstance(a, Table) and len(a.shape) == 1 and not isinstance(a.shape[0], int):
        return replace(a, is_array=False)
    if isinstance(a, Table) and len(a.shape) == 1 and a.shape[0] > _LONGEST_COPIED:
        return replace(a, is_array=False)
    items = grid_of(flow, a).ravel().tolist()
    kind = Kind.REAL if items and kind_of_sum(*items) == Kind.REAL else None
    return new_list(flow, tuple(retyped(item, kind, from_numpy=True) for item in items))


_LONGEST_COPIED = 32  # items; a loop over more would not be written out anyway


def _to_list(flow: Flow, a: Value) -> Value:
    if is_number(a):
        return retyped(a, from_numpy=False)
    return new_list(flow, tuple(_to_list(flow, item) for item in items_of(flow, a)))


def _item(flow: Flow, a: Value) -> Value:
    return retyped(_by_numpy(flow, grid_of(flow, a).item), from_numpy=False)


def attribute_of(flow: Flow, owner: Value, name: str) -> Value:
    """Of anything but an object from outside. The call finds out whether a method exists."""
    if name in _ATTRIBUTES and not isinstance(owner, tuple | List | dict):
        return _ATTRIBUTES[name](flow, owner)
    return Bound(owner, name)


_ATTRIBUTES: dict[str, Callable[..., Value]] = {
    "shape": shape_of,
    "size": _size,
    "ndim": lambda flow, a: len(shape_of(flow, a)),
    "T": _transpose,
}
METHODS: dict[str, Callable[..., Value]] = {
    "astype": lambda flow, a, dtype: _array(flow, a, dtype),
    "fill": lambda flow, a, value: store(flow, a, slice(None), value),
    "flatten": lambda flow, a: new_vector(flow, grid_of(flow, a).ravel()),
    "item": _item,
    "reshape": _reshape,
    "tolist": _to_list,
}
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "array": _array,
    "asarray": _as_array,
    "copy": lambda flow, a: _array(flow, a),
    "zeros": partial(_filled, 0.0),
    "ones": partial(_filled, 1.0),
    "empty": partial(_filled, 0.0),
    "full": _full,
    "zeros_like": partial(_filled_like, 0),
    "ones_like": partial(_filled_like, 1),
    "empty_like": partial(_filled_like, 0),
    "eye": _eye,
    "identity": _eye,
    "arange": _arange,
    "linspace": _linspace,
    "concatenate": partial(_joined, np.concatenate),
    "stack": partial(_joined, np.stack),
    "hstack": partial(_joined, np.hstack),
    "vstack": partial(_joined, np.vstack),
    "append": _append,
    "roll": _roll,
    "diag": _diag,
    "trace": _trace,
    "flip": lambda flow, m: _view(flow, m, np.flip),
    "ravel": lambda flow, a: _view(flow, a, np.ravel),
    "atleast_1d": lambda flow, a: _view(flow, a, np.atleast_1d),
    "broadcast_to": lambda flow, array, shape: _full(flow, shape, array),
    "reshape": lambda flow, a, shape: _reshape(flow, a, shape),
    "transpose": _transpose,
    "shape": shape_of,
    "size": _size,
    "ndim": _ATTRIBUTES["ndim"],
}
TABLE = {f"numpy.{name}": function for name, function in _FUNCTIONS.items()}
