"""The functions of single numbers that compile: from `math`, NumPy, SciPy and `pis.densities`.

Those of `math` take numbers alone, and have a fault where Python raises. The others take arrays too, and give NaN.
"""

import inspect
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pis import densities
from pis.own.compiled.reading.arithmetic import (
    add,
    binary,
    compute,
    kind_of_sum,
    logical_not,
    negative,
    require_domain,
    retyped,
)
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.operators import truth
from pis.own.compiled.reading.sequences import elementwise, items_of, whole_number
from pis.own.compiled.reading.values import Kind, Refusal, Value, is_array, is_from_numpy, kind_of

_VECTORISED = ("exp", "expm1", "log", "log1p", "lgamma")  # see `functions` in writing/text.py
_DEFINED_EVERYWHERE = "exp expm1 atan sinh cosh tanh asinh erf erfc fabs degrees radians".split()  # noqa: SIM905
_WITH_A_DOMAIN = "log log1p lgamma log2 log10 sqrt sin cos tan asin acos acosh atanh gamma".split()  # noqa: SIM905
_IN_NUMPY_AS = {
    **{name: name for name in _DEFINED_EVERYWHERE + _WITH_A_DOMAIN if hasattr(np, name)},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "rad2deg": "degrees",
    "deg2rad": "radians",
}
_IN_SCIPY_AS = {"gammaln": "lgamma", "gamma": "gamma", "erf": "erf", "erfc": "erfc"}
_OPERATORS_OF_NUMPY = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
}


def _real(name: str, flow: Flow, x: Value) -> Value:
    module = "{functions}" if name in _VECTORISED else "math"
    return compute(flow, f"{module}.{name}({{0}})", getattr(math, name), Kind.REAL, x)


def _real_or_fault(name: str, flow: Flow, x: Value) -> Value:
    result = _real(name, flow, x)
    require_domain(flow, f"math.{name}", result, x)
    return result


def _log(flow: Flow, x: Value, base: Value = None) -> Value:
    result = _real_or_fault("log", flow, x)
    if base is None:
        return result
    return binary(flow, operator.truediv, result, _real_or_fault("log", flow, base))


def _as_numpy(name: str, flow: Flow, *numbers: Value, kind: Kind = Kind.REAL) -> Value:
    fields = ", ".join(f"{{{place}}}" for place in range(len(numbers)))
    return compute(flow, f"np.{name}({fields}) * 1.0", getattr(np, name), kind, *numbers)


def _of_one(name: str, flow: Flow, x: Value) -> Value:
    return _as_numpy(name, flow, x, kind=Kind.TRUTH if name.startswith("is") else Kind.REAL)


def _of_two(name: str, flow: Flow, first: Value, second: Value) -> Value:
    """A whole number's zero has no sign."""
    numbers = [add(flow, each, 0) if kind_of(each) == Kind.WHOLE else each for each in (first, second)]
    return _as_numpy(name, flow, *numbers)


def _of_two_or_fault(name: str, flow: Flow, first: Value, second: Value) -> Value:
    result = _of_two(name, flow, first, second)
    require_domain(flow, name, result, first, second)
    return result


def _extreme(name: str, flow: Flow, first: Value, second: Value) -> Value:
    return _as_numpy(name, flow, first, second, kind=kind_of_sum(first, second))


def _absolute(flow: Flow, x: Value) -> Value:
    if is_array(x):
        return elementwise(flow, partial(_absolute, flow), x)
    return compute(flow, "abs({0})", abs, kind_of_sum(x), x)


def _whole(rounding: str, function: Callable[[Any], int], flow: Flow, x: Value) -> Value:
    if Kind.REAL in kind_of(x):
        is_finite = compute(flow, "(abs({0}) < inf) * 1.0", math.isfinite, Kind.TRUTH, x)
        flow.require(is_finite, "NaN or infinity cannot be made a whole number", may_be_overflow=True)
    return retyped(compute(flow, f"np.{rounding}({{0}}) + 0.0", function, Kind.WHOLE, x), from_numpy=False)


def _round_as_numpy(flow: Flow, a: Value, decimals: Value = 0) -> Value:
    places = whole_number(flow, decimals, "the number of decimals")
    scaled, unscaled = ("*", "/") if places >= 0 else ("/", "*")
    scale = 10.0 ** abs(places)
    template = f"np.rint({{0}} {scaled} {scale!r}) {unscaled} {scale!r}"
    rounded = partial(np.round, decimals=places)
    return elementwise(flow, lambda x: compute(flow, template, rounded, kind_of_sum(x), x), a)


def _round(flow: Flow, number: Value, ndigits: Value = None) -> Value:
    if ndigits is None:
        return _whole("rint", round, flow, number)
    places = whole_number(flow, ndigits, "the number of decimals")
    if places <= 0 or is_from_numpy(number):
        return retyped(_round_as_numpy(flow, number, places), from_numpy=is_from_numpy(number))
    template = f"support.round_to({{0}}, {10.0**places!r})"
    return compute(flow, template, lambda x: round(x, places), kind_of_sum(number), number)


def _float(flow: Flow, x: Value) -> Value:
    return float(x) if x in ("inf", "-inf", "nan") else retyped(x, Kind.REAL, from_numpy=False)


def _bool(flow: Flow, x: Value) -> Value:
    return logical_not(flow, logical_not(flow, truth(flow, x)))


def _divmod(flow: Flow, x: Value, y: Value) -> Value:
    return binary(flow, operator.floordiv, x, y), binary(flow, operator.mod, x, y)


def _logical(function: Any, flow: Flow, first: Value, second: Value) -> Value:
    return binary(flow, function, _bool(flow, first), _bool(flow, second))


def _python_number(function: Callable[..., Value]) -> Callable[..., Value]:
    def call(flow: Flow, *numbers: Value) -> Value:
        _check_count(function, numbers)
        return retyped(function(flow, *numbers), from_numpy=False)

    return call


def _ufunc(function: Callable[..., Value]) -> Callable[..., Value]:
    def call(flow: Flow, *values: Value) -> Value:
        _check_count(function, values)
        return elementwise(flow, partial(function, flow), *values)

    return call


def _check_count(function: Callable[..., Value], values: tuple[Value, ...]) -> None:
    try:
        inspect.signature(function).bind(None, *values)
    except TypeError:
        raise Refusal(f"this function cannot take {len(values)} arguments") from None


def _not_now(*_: Any) -> None:
    """Evaluating a density while reading would compile it a second time."""


def _density(name: str, flow: Flow, /, *arguments: Value, **keywords: Value) -> Value:
    try:
        values = inspect.signature(getattr(densities, name)).bind(*arguments, **keywords).args
    except TypeError as error:
        raise Refusal(f"densities.{name} cannot be called so ({error})") from None
    if name == "multinomial":
        return _multinomial(flow, *(items_of(flow, value) for value in values))
    template = f"densities.{name}({', '.join(f'{{{place}}}' for place in range(len(values)))})"
    return elementwise(flow, partial(compute, flow, template, _not_now, Kind.REAL), *values)


def _multinomial(flow: Flow, counts: tuple[Value, ...], chances: tuple[Value, ...]) -> Value:
    size = len(counts)
    if size != len(chances) or not size:
        flow.fail("densities.multinomial needs one count and one probability for each category")
    fields = [f"{{{place}}}, " for place in range(2 * size)]
    template = f"densities.multinomial(({''.join(fields[:size])}), ({''.join(fields[size:])}))"
    return retyped(compute(flow, template, _not_now, Kind.REAL, *counts, *chances), from_numpy=True)


_MATH: dict[str, Callable[..., Value]] = {
    **{name: partial(_real, name) for name in _DEFINED_EVERYWHERE},
    **{name: partial(_real_or_fault, name) for name in _WITH_A_DOMAIN},
    **{name: partial(_of_one, name) for name in ("isnan", "isinf", "isfinite", "cbrt", "exp2")},
    **{name: partial(_whole, name, getattr(math, name)) for name in ("floor", "ceil", "trunc")},
    "log": _log,
    "atan2": partial(_of_two, "arctan2"),
    "copysign": partial(_of_two, "copysign"),
    "fmod": partial(_of_two_or_fault, "fmod"),
    "pow": partial(_of_two_or_fault, "float_power"),
}
_NUMPY: dict[str, Callable[..., Value]] = {
    **{name: partial(_real, ours) for name, ours in _IN_NUMPY_AS.items()},
    **{name: partial(_of_one, name) for name in ("isnan", "isinf", "isfinite", "cbrt", "exp2", "sinc")},
    **{name: partial(_of_one, name) for name in ("floor", "ceil", "trunc", "rint")},
    **{name: partial(_of_two, name) for name in ("arctan2", "copysign", "fmod", "hypot", "float_power")},
    **{name: partial(_extreme, name) for name in ("maximum", "minimum", "fmax", "fmin")},
    **{name: lambda flow, a, b, f=f: binary(flow, f, a, b) for name, f in _OPERATORS_OF_NUMPY.items()},  # type: ignore[misc]
    "absolute": _absolute,
    "negative": negative,
    "square": lambda flow, x: binary(flow, operator.mul, x, x),
    "logical_not": logical_not,
    "logical_and": partial(_logical, operator.and_),
    "logical_or": partial(_logical, operator.or_),
    "logical_xor": partial(_logical, operator.xor),
    "float64": _float,
    "int64": partial(_whole, "trunc", int),
}
TABLE: dict[str, Callable[..., Value]] = {
    **{f"math.{name}": _python_number(function) for name, function in _MATH.items()},
    **{f"numpy.{name}": _ufunc(function) for name, function in _NUMPY.items()},
    **{f"scipy.special.{name}": _ufunc(partial(_real, ours)) for name, ours in _IN_SCIPY_AS.items()},
    **{f"pis.densities.{name}": partial(_density, name) for name in densities.__all__},
    "numpy.round": _round_as_numpy,
    "numpy.around": _round_as_numpy,
    "builtins.abs": _absolute,
    "builtins.bool": _bool,
    "builtins.divmod": _divmod,
    "builtins.float": _float,
    "builtins.int": partial(_whole, "trunc", int),
    "builtins.pow": lambda flow, base, exp: binary(flow, operator.pow, base, exp),
    "builtins.round": _round,
}
