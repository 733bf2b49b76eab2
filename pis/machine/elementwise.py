"""One formula for numbers, arrays and compiled models: outside a kernel, a cached loop applies it in float64."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import extending, types

from pis.machine.jit import COMPILING, INLINE, intrinsic_or, lean_kernel
from pis.machine.types import Array


def compiles_as(function: Callable[..., Any], formula: Callable[..., Any]) -> None:
    """A kernel that calls the function gets the formula, inlined."""
    function.compiled_from = formula  # type: ignore[attr-defined]
    extending.overload(function, jit_options=INLINE, strict=False)(lambda *_, **__: formula)


def compiles_by_length(function: Callable[..., Any], formula_for: Callable[[int | None], Any]) -> None:
    """As compiles_as, with the formula for the length of the first argument: None unless that is a tuple."""

    def choose(first: Any, *_: Any, **__: Any) -> Any:
        return formula_for(len(first) if isinstance(first, types.BaseTuple) else None)

    function.compiled_from = formula_for  # type: ignore[attr-defined]
    extending.overload(function, jit_options=INLINE, strict=False)(choose)


def _emit_items(typing_context: Any, arguments: Any, index: Any) -> Any:
    """The index-th item of each array, and each number as it is. So work on numbers alone leaves the loop."""
    result = types.UniTuple(types.float64, len(arguments))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = []
        for place, kind in enumerate(arguments):
            item = builder.extract_value(values[0], place)
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, item).data
                item = builder.load(builder.gep(data, [values[1]]))
            items.append(item)
        return context.make_tuple(builder, result, items)

    return result(arguments, types.intp), emit


_items = intrinsic_or(_emit_items, lambda arguments, i: [x[i] if x.ndim else x for x in arguments])


def _loop(function: Callable[..., Any]) -> Callable[..., None]:
    def fill(out: Array, *arguments: Any) -> None:
        for i in range(out.size):
            out[i] = function(*_items(arguments, i))

    fill.__qualname__ = f"fill_{function.__name__}"  # names its machine code
    return lean_kernel(fill)


def _flat(values: Array, shape: tuple[int, ...]) -> Any:
    """A number, or a contiguous and writable vector: any other kind of array would be compiled for anew."""
    if not values.ndim:
        return values[()]
    if values.shape == shape and values.flags.carray:
        return values.ravel()
    return np.full(shape, values).ravel()


def elementwise(formula: Callable[..., float]) -> Callable[..., Any]:
    """Let a formula for floats take anything that NumPy can broadcast. It must stand at its module's top level."""
    signature = inspect.signature(formula)
    count = len(signature.parameters)

    @functools.wraps(formula)
    def function(*arguments: Any, **named: Any) -> Any:
        if named or len(arguments) != count:
            arguments = signature.bind(*arguments, **named).args
        arrays = [np.asarray(argument, float) for argument in arguments]
        out = np.empty(np.broadcast(*arrays).shape)
        fill(out.ravel(), *[_flat(array, out.shape) for array in arrays])
        return out[()]

    compiles_as(function, formula)
    fill = _loop(function if COMPILING else np.errstate(all="ignore")(formula))
    return function
