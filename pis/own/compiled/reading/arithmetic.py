"""Operators and functions of single numbers, each with Python's meaning.

Where Python raises for a result that has a limit (1 / 0, log(0), exp(1000)), the program gives that limit, as NumPy
does. Where it raises for a value outside a function's domain, the program has a fault.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from pis.own.compiled.program import SELECT, Assign
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.values import (
    Kind,
    Number,
    Refusal,
    Value,
    described,
    is_from_numpy,
    is_known,
    is_number,
    kind_of,
    operand_of,
)

_LARGEST_EXACT = 2.0**53  # floats hold every whole number up to here
_LARGEST_MULTIPLIED_POWER = 4  # products vectorise, and pow does not

_ARITHMETIC = {
    operator.add: "{0} + {1}",
    operator.sub: "{0} - {1}",
    operator.mul: "{0} * {1}",
    operator.truediv: "{0} / {1}",
    operator.floordiv: "{0} // {1}",
    operator.mod: "{0} % {1}",
}
_COMPARISONS = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}
_BITWISE = {operator.and_: "&", operator.or_: "|", operator.xor: "^"}


def _evaluated(function: Callable[..., Any], numbers: list[Any]) -> Any:
    """None where Python gives no real number."""
    try:
        with np.errstate(all="ignore"):
            result = function(*numbers)
    except (ArithmeticError, ValueError, TypeError):
        return None
    result = result.item() if isinstance(result, np.generic | np.ndarray) else result
    return result if is_known(result) else None


def compute(flow: Flow, template: str, function: Callable[..., Any], kind: Kind, *numbers: Value) -> Value:
    """`function` is the template's meaning in Python, which serves for the numbers that are known."""
    operands = tuple(map(operand_of, numbers))
    variables = [number for number in numbers if isinstance(number, Number)]
    now = None
    if all(variable.now is not None for variable in variables):
        now = _evaluated(function, [each.now if isinstance(each, Number) else each for each in numbers])
    if now is not None and not variables:
        return now
    target = flow.variable()
    flow.emit(Assign(target, template, operands))
    sources = frozenset[int]().union(*(variable.sources for variable in variables))
    return Number(target, kind, any(map(is_from_numpy, numbers)), now, sources)


def retyped(number: Value, kind: Kind | None = None, from_numpy: bool | None = None) -> Value:
    """The same value, as another of Python's types."""
    operand_of(number)
    if not isinstance(number, Number):
        return float(number) if kind == Kind.REAL else number
    return replace(
        number,
        kind=number.kind if kind is None else kind,
        from_numpy=number.from_numpy if from_numpy is None else from_numpy,
    )


def kind_of_sum(*numbers: Value) -> Kind:
    kinds = [kind_of(number) for number in numbers]
    if Kind.REAL in kinds:
        return Kind.REAL
    if any(Kind.REAL in kind for kind in kinds):
        return Kind.WHOLE | Kind.REAL
    return Kind.WHOLE


def compare(flow: Flow, comparison: Callable[..., Any], left: Value, right: Value) -> Value:
    template = f"({{0}} {_COMPARISONS[comparison]} {{1}}) * 1.0"  # type: ignore[index]
    return compute(flow, template, comparison, Kind.TRUTH, left, right)


def select(flow: Flow, condition: Value, chosen: Value, other: Value) -> Value:
    if is_known(condition):
        return chosen if condition else other
    kind = kind_of(chosen) | kind_of(other)
    result = compute(flow, SELECT, lambda c, a, b: a if c else b, kind, condition, chosen, other)
    return retyped(result, from_numpy=is_from_numpy(chosen) or is_from_numpy(other))


def is_whole(flow: Flow, number: Value) -> Value:
    if Kind.REAL not in kind_of(number):
        return True
    return compute(flow, "({0} == np.floor({0})) * 1.0", lambda x: x == math.floor(x), Kind.TRUTH, number)


def _require_exact(flow: Flow, number: Value) -> None:
    """Python's whole numbers have no limit, and remainders and bits depend on their last digits."""
    if Kind.WHOLE in kind_of(number):
        template = f"1.0 - (abs({{0}}) > {_LARGEST_EXACT}) * 1.0"
        is_exact = compute(flow, template, lambda x: not abs(x) > _LARGEST_EXACT, Kind.TRUTH, number)
        flow.require(is_exact, "a whole number is above 2**53, and has lost its last digits")


def require_domain(flow: Flow, name: str, result: Value, *numbers: Value) -> None:
    """Python raises where a function makes NaN of numbers that are not NaN."""
    excuses = "".join(f" | ({{{k}}} != {{{k}}})" for k in range(1, len(numbers) + 1))
    template = f"(({{0}} == {{0}}){excuses}) * 1.0"
    is_inside = compute(
        flow, template, lambda y, *xs: y == y or any(x != x for x in xs), Kind.TRUTH, result, *numbers
    )
    flow.require(is_inside, f"{name} was given a number outside its domain", may_be_overflow=True)


def _power(flow: Flow, base: Value, exponent: Value) -> Value:
    kind = kind_of_sum(base, exponent)
    if is_known(exponent) and exponent in range(1, _LARGEST_MULTIPLIED_POWER + 1):
        return compute(flow, " * ".join(["{0}"] * int(exponent)), operator.pow, kind, base, exponent)
    # A negative power of a whole number is a fraction.
    result = compute(flow, "math.pow({0}, {1})", operator.pow, kind | Kind.REAL, base, exponent)
    if not isinstance(exponent, int) and not is_from_numpy(result):
        require_domain(flow, "a power", result, base, exponent)  # Python would give a complex number
    return result


def _bitwise(flow: Flow, function: Callable[..., Any], left: Value, right: Value) -> Value:
    symbol = _BITWISE[function]  # type: ignore[index]
    if kind_of(left) == kind_of(right) == Kind.TRUTH:
        template = f"(({{0}} != 0.0) {symbol} ({{1}} != 0.0)) * 1.0"
        return compute(flow, template, function, Kind.TRUTH, left, right)
    for number in (left, right):
        flow.require(is_whole(flow, number), f"{symbol} needs truths or whole numbers")
        _require_exact(flow, number)
    kind = Kind.WHOLE | (kind_of(left) & kind_of(right) & Kind.TRUTH)
    return compute(flow, f"(int({{0}}) {symbol} int({{1}})) * 1.0", function, kind, left, right)


def binary(flow: Flow, function: Callable[..., Any], left: Value, right: Value) -> Value:
    """`function` is one of the module `operator`."""
    for value in (left, right):
        if not is_number(value):
            raise Refusal(f"arithmetic on {described(value)} cannot be compiled")
    if function in _COMPARISONS:
        return compare(flow, function, left, right)
    if function in _BITWISE:
        return _bitwise(flow, function, left, right)
    if function is operator.pow:
        return _power(flow, left, right)
    kind = Kind.REAL if function is operator.truediv else kind_of_sum(left, right)
    if Kind.TRUTH in kind_of(left) & kind_of(right) and (is_from_numpy(left) or is_from_numpy(right)):
        if function is operator.add:
            raise Refusal("NumPy adds two truths as `or`; write int(...) around one of them")
        if function is operator.mul:
            kind |= Kind.TRUTH
    if function in (operator.floordiv, operator.mod):
        _require_exact(flow, left)
    return compute(flow, _ARITHMETIC[function], function, kind, left, right)  # type: ignore[index]


def add(flow: Flow, *numbers: Value) -> Value:
    return reduce(lambda total, number: binary(flow, operator.add, total, number), numbers)


def negative(flow: Flow, number: Value) -> Value:
    return compute(flow, "-{0}", operator.neg, kind_of_sum(number), number)


def logical_not(flow: Flow, number: Value) -> Value:
    return retyped(compute(flow, "({0} == 0.0) * 1.0", operator.not_, Kind.TRUTH, number), from_numpy=False)
