"""Truth, comparisons and unary operators, of any values."""

import ast
import operator
from typing import Any

from pis.own.compiled.reading.arithmetic import kind_of_sum, logical_not, negative, retyped, select
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.sequences import elementwise, grid_of, items_of, length_of, operate
from pis.own.compiled.reading.values import (
    Closure,
    Kind,
    Number,
    Outside,
    Refusal,
    Value,
    described,
    is_array,
    is_known,
    is_number,
    is_sequence,
)

BINARY: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
}
_ORDERINGS: dict[type, Any] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _is_setting(value: Value) -> bool:
    return value is None or isinstance(value, str)


def truth(flow: Flow, value: Value) -> Value:
    """A number that is not zero exactly when `if` would take the value as true."""
    if is_number(value):
        return value
    if _is_setting(value):
        return bool(value)
    if is_array(value):
        grid = grid_of(flow, value)
        if grid.size != 1:
            raise Refusal("an array is neither true nor false; use np.any or np.all")
        return grid.item()
    if isinstance(value, Closure) or (isinstance(value, Outside) and callable(value.thing)):
        return True
    return length_of(flow, value)


def unary(flow: Flow, symbol: ast.unaryop, value: Value) -> Value:
    if isinstance(symbol, ast.Not):
        return logical_not(flow, truth(flow, value))
    if isinstance(symbol, ast.Invert):
        raise Refusal("~ means one thing for Python's truths and another for NumPy's; write `not`")
    if is_array(value):
        return elementwise(flow, lambda item: unary(flow, symbol, item), value)
    if isinstance(symbol, ast.USub):
        return negative(flow, value)
    return +value if is_known(value) else retyped(value, kind_of_sum(value))


def _is(left: Value, right: Value) -> bool:
    for constant, other in ((left, right), (right, left)):
        may_be_truth = isinstance(other, Number) and Kind.TRUTH in other.kind
        if constant is None or (isinstance(constant, bool) and not may_be_truth):
            return constant is other
    raise Refusal("`is` can only ask whether something is None, or whether a key is True or False; write ==")


def _equal(flow: Flow, function: Any, left: Value, right: Value) -> Value:
    if (_is_setting(left) or _is_setting(right)) and not (is_array(left) or is_array(right)):
        if isinstance(left, Outside) or isinstance(right, Outside):
            raise Refusal("only numbers and text can be compared")
        return function(left, right)
    return _ordered(flow, function, left, right)


def _ordered(flow: Flow, function: Any, left: Value, right: Value) -> Value:
    if not (is_array(left) or is_array(right)):
        for value in (left, right):
            if not is_number(value):
                raise Refusal(f"{described(value)} cannot be compared")
    return operate(flow, function, left, right)


def _contains(flow: Flow, container: Value, wanted: Value) -> Value:
    if is_sequence(wanted):
        raise Refusal("`in` can only look for a number or text")
    found: Value = False
    for item in items_of(flow, container):
        if is_sequence(item):
            raise Refusal("`in` can only look among numbers and text")
        found = select(flow, _equal(flow, operator.eq, wanted, item), True, found)
    return found


def comparison(flow: Flow, symbol: ast.cmpop, left: Value, right: Value) -> Value:
    match symbol:
        case ast.Is():
            return _is(left, right)
        case ast.IsNot():
            return not _is(left, right)
        case ast.In():
            return _contains(flow, right, left)
        case ast.NotIn():
            return logical_not(flow, _contains(flow, right, left))
        case ast.Eq():
            return _equal(flow, operator.eq, left, right)
        case ast.NotEq():
            return _equal(flow, operator.ne, left, right)
    return _ordered(flow, _ORDERINGS[type(symbol)], left, right)
