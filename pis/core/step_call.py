"""Calling a filter's step from a compiled loop by its address, so that one cached loop serves every model.

Numba's own function values would do, but cost a tenth of a millisecond each time that one is passed in.
"""

from functools import cache
from typing import Any

from numba import extending, types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher

LINE, BLOCK, CUBE = (types.Array(types.float64, rank, "C") for rank in (1, 2, 3))
_ARGUMENTS = (LINE, types.int64, LINE, BLOCK, BLOCK, BLOCK, LINE)


def is_kernel(step: Any) -> bool:
    return isinstance(step, Dispatcher)


@cache
def address_of(step: Any) -> int:
    step.compile(_ARGUMENTS)
    compiled = step.overloads[_ARGUMENTS]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def call_step(step: Any, arguments: tuple[Any, ...]) -> None:
    """step is a function, or in a kernel its address."""
    step(*arguments)


def _at_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(
            values[0], convention.get_function_type(types.none, _ARGUMENTS).as_pointer()
        )
        status, _ = convention.call_function(
            builder, function, types.none, _ARGUMENTS, cgutils.unpack_tuple(builder, values[1])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.Tuple(_ARGUMENTS)), emit


_call_at: Any = extending.intrinsic(_at_address)


@extending.overload(call_step, inline="always")
def _compiled_call(step, arguments):  # type: ignore[no-untyped-def]
    return lambda step, arguments: _call_at(step, arguments)
