"""Annotations that say enough for a kernel to be compiled from them alone. See `addresses`."""

from typing import Annotated, Any, NamedTuple, TypeAlias

from numpy.typing import NDArray


class Layout(NamedTuple):
    """Of a writable array in C's order."""

    dtype: str
    rank: int


Array: TypeAlias = NDArray[Any]
Line: TypeAlias = Annotated[Array, Layout("float64", 1)]
Block: TypeAlias = Annotated[Array, Layout("float64", 2)]
Cube: TypeAlias = Annotated[Array, Layout("float64", 3)]
Indices: TypeAlias = Annotated[Array, Layout("int64", 1)]
Words: TypeAlias = Annotated[Array, Layout("uint64", 1)]
Flags: TypeAlias = Annotated[Array, Layout("bool", 1)]

# Another kernel: its address in compiled code, and any function in interpreted code.
Callee: TypeAlias = Annotated[Any, "callee"]
# A Python function, which only interpreted code can take. Compiled code gets None.
Hook: TypeAlias = Annotated[Any, "hook"]
# True or None. Each gets a compilation of its own, from which the other's branches are gone.
Switch: TypeAlias = Annotated[Any, "switch"]
