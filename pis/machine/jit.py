"""The kinds of kernel, and how each is compiled.

Kernels copy arrays with loops: assigning an array to a slice compiles its error message, which takes seconds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TypeVar

import numba
import numpy as np
from numba import extending
from numba.core import cgutils, event

from pis.machine.compiler import Kernel

COMPILING = not getattr(numba.config, "DISABLE_JIT", False)
INLINE: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}

F = TypeVar("F", bound=Callable[..., Any])


def _compiled(function: F, allocates: bool, reorders: bool = True) -> F:
    """Full fastmath would assume no infinities, and log-weights have them."""
    fastmath = {"reassoc", "contract"} if reorders else False
    options: dict[str, Any] = {"fastmath": fastmath, "error_model": "numpy", "_nrt": allocates}
    options["forceinline"] = False  # or it would be as its first caller has it
    return Kernel(function, None, options) if COMPILING else function  # type: ignore[return-value]


def kernel(function: F) -> F:
    """Compile on first use."""
    return _compiled(function, allocates=True)


def lean_kernel(function: F) -> F:
    """A kernel that neither creates nor returns an array, and so need not count references to them. That counting
    is a tenth of a filter's step with 500 particles."""
    return _compiled(function, allocates=False)


def strict_kernel(allocates: bool) -> Callable[[F], F]:
    """A kernel whose arithmetic is rounded as Python's would be, operation by operation."""
    return lambda function: _compiled(function, allocates, reorders=False)


def inlined(function: F) -> F:
    """A scalar helper that must vanish into its caller's loop, with its order of operations kept."""
    return Kernel(function, None, INLINE) if COMPILING else function  # type: ignore[return-value]


def pasted(function: F) -> F:
    """A named part of a kernel. It is compiled as if written out in its caller, whose constants and options it shares."""
    return numba.njit(inline="always")(function)  # type: ignore[return-value]


def is_kernel(function: Any) -> bool:
    return bool(extending.is_jitted(function))


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel's own lines, for Python to run. The kernels that they call stay compiled."""
    return getattr(function, "py_func", function)


def intrinsic_or(
    emitting: Callable[..., Any], plain: Callable[..., Any], prefer_literal: bool = False
) -> Any:
    """Code for LLVM, or what stands in for it under NUMBA_DISABLE_JIT."""
    if not COMPILING:
        return plain
    return extending.intrinsic(prefer_literal=prefer_literal)(emitting)


def _on_the_stack(typing_context: Any, shape: Any) -> Any:
    types = numba.types
    axes = list(shape) if isinstance(shape, types.BaseTuple) else [shape]
    if not all(isinstance(axis, types.IntegerLiteral) for axis in axes):
        return None
    kind = types.Array(types.float64, len(axes), "C")
    example = np.empty([axis.literal_value for axis in axes])

    def emit(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        lengths = [context.get_constant(types.intp, length) for length in example.shape]
        strides = [context.get_constant(types.intp, stride) for stride in example.strides]
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), example.size)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(shape), emit


# scratch(shape) is an array of a constant shape that costs no allocation, and lasts until the kernel returns.
scratch = intrinsic_or(_on_the_stack, np.empty, prefer_literal=True)


@contextmanager
def stopwatch() -> Iterator[list[float]]:
    """Yield a list that afterwards holds the seconds spent, less compiling and loading kernels."""
    seconds: list[float] = []
    compiling: list[float] = []
    with event.install_timer("numba:compiler_lock", compiling.append):
        start = perf_counter()
        yield seconds
        elapsed = perf_counter() - start
    seconds.append(elapsed - sum(compiling))
