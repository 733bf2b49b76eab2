"""Calling one kernel from another by its address. One cached loop then serves every model's step, and a kernel can
use one of another file without a copy that would go stale.

Numba's own function values would do, but cost a tenth of a millisecond each time that one is passed in.
"""

from functools import cache, cached_property
from typing import Any, cast

import numpy as np
from numba import extending, types
from numba.core import cgutils

from pis.machine.jit import lean_kernel
from pis.machine.types import Array

LINE, BLOCK, CUBE = (types.Array(types.float64, rank, "C") for rank in (1, 2, 3))


class _Borrowed(types.Array):
    """An array that is passed as its address and shape alone. All its fields would be 48 words for each step."""

    def __init__(self, rank: int) -> None:
        super().__init__(types.float64, rank, "C", name=f"borrowed({rank})")


@extending.register_model(_Borrowed)
class _BorrowedModel(extending.models.ArrayModel):
    def get_argument_type(self) -> tuple[Any, ...]:
        return tuple(
            self.get_model(self.get_field_position(name)).get_argument_type() for name in ("data", "shape")
        )

    def as_argument(self, builder: Any, value: Any) -> tuple[Any, ...]:
        return self.get(builder, value, "data"), tuple(
            cgutils.unpack_tuple(builder, self.get(builder, value, "shape"))
        )

    def from_argument(self, builder: Any, value: Any) -> Any:
        data, shape = value
        count, width, strides = shape[0].type(1), shape[0].type(8), list[Any]()
        for length in reversed(shape):
            strides, count = [builder.mul(count, width), *strides], builder.mul(count, length)
        fields = {"nitems": count, "itemsize": width, "data": data}
        fields |= {
            "shape": cgutils.pack_array(builder, shape),
            "strides": cgutils.pack_array(builder, strides),
        }
        array = self.get_value_type()(None)
        for name, field in fields.items():
            array = self.set(builder, array, field, name)
        return array


_ARGUMENTS = (_Borrowed(1), types.int64, _Borrowed(1), _Borrowed(2), _Borrowed(2), _Borrowed(2), _Borrowed(1))


@cache
def address_of(kernel: Any, arguments: tuple[Any, ...] = _ARGUMENTS) -> int:
    kernel.compile(arguments)
    compiled = kernel.overloads[arguments]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def caller(result: Any, wanted: tuple[Any, ...] | None = None) -> Any:
    """call(address, arguments), for use in kernels. Without `wanted`, the arguments must have the kernel's types."""

    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        kinds = wanted or tuple(map(types.unliteral, arguments))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            function = builder.inttoptr(values[0], convention.get_function_type(result, kinds).as_pointer())
            status, value = convention.call_function(
                builder, function, result, kinds, cgutils.unpack_tuple(builder, values[1])
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(
            types.int64, types.Tuple([each.copy() if isinstance(each, _Borrowed) else each for each in kinds])
        ), emit

    return extending.intrinsic(call)


def call_step(step: Any, arguments: tuple[Any, ...]) -> None:
    """step is a function, or in a kernel its address."""
    step(*arguments)


_call_at = caller(types.none, _ARGUMENTS)


@extending.overload(call_step, inline="always")
def _compiled_call(step, arguments):  # type: ignore[no-untyped-def]
    return lambda step, arguments: _call_at(step, arguments)


@lean_kernel
def _relay(
    address: int,
    parameters: Array,
    t: int,
    y: Array,
    previous: Array,
    noise: Array,
    state: Array,
    scores: Array,
) -> None:
    call_step(address, (parameters, t, y, previous, noise, state, scores))


class KernelStep:
    """A compiled step. Python reaches it by its address too, so it is compiled only once."""

    def __init__(self, kernel: Any) -> None:
        self.address = address_of(kernel)

    @cached_property
    def _relay(self) -> Any:
        return cast(Any, _relay).compile((types.int64, LINE, types.int64, LINE, BLOCK, BLOCK, BLOCK, LINE))

    def __call__(
        self, parameters: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, scores: Array
    ) -> None:
        """It fills state and adds to scores, which must be C-ordered floats."""
        whole = np.ascontiguousarray
        self._relay(
            self.address,
            whole(parameters, float),
            t,
            whole(y, float),
            whole(previous, float),
            whole(noise, float),
            state,
            scores,
        )


@cache
def as_step(kernel: Any) -> Any:
    """Without the compiler, the plain function."""
    return KernelStep(kernel) if extending.is_jitted(kernel) else kernel
