"""Calling one kernel from another by its address. One cached loop then serves every model's step, and a kernel can
use one of another file without compiling a copy of it.

The processor checks nothing in such a call, so both sides are built from one `Declaration`: the names and annotations
of a function's parameters. A caller or a callee that departs from it does not compile.

Numba's own function values would do, but cost a tenth of a millisecond each time that one is passed in.
"""

import inspect
from collections.abc import Callable
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numba import extending, from_dtype, types
from numba.core import cgutils, errors

from pis.machine.jit import interpreted
from pis.machine.types import Callee, Hook, Layout, Switch

_SIMPLE_TYPES = {
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    type(None): types.none,
    Callee: types.int64,
    Hook: types.none,
}


class _Borrowed(types.Array):
    """An array that is passed as its address and shape alone. All its fields would be 48 words for each step."""

    def __init__(self, array: Any) -> None:
        super().__init__(array.dtype, array.ndim, "C", name=f"borrowed({array.dtype}, {array.ndim})")


@extending.register_model(_Borrowed)
class _BorrowedModel(extending.models.ArrayModel):
    def get_argument_type(self) -> tuple[Any, ...]:
        models = [self.get_model(self.get_field_position(name)) for name in ("data", "shape")]
        return tuple(model.get_argument_type() for model in models)

    def as_argument(self, builder: Any, value: Any) -> tuple[Any, ...]:
        shape = cgutils.unpack_tuple(builder, self.get(builder, value, "shape"))
        return self.get(builder, value, "data"), tuple(shape)

    def from_argument(self, builder: Any, value: Any) -> Any:
        data, shape = value
        integer = shape[0].type
        itemsize = integer(np.dtype(self.fe_type.dtype.name).itemsize)
        count = integer(1)
        strides: list[Any] = []
        for length in reversed(shape):
            strides.insert(0, builder.mul(count, itemsize))
            count = builder.mul(count, length)
        fields = {
            "nitems": count,
            "itemsize": itemsize,
            "data": data,
            "shape": cgutils.pack_array(builder, shape),
            "strides": cgutils.pack_array(builder, strides),
        }
        array = self.get_value_type()(None)
        for name, field in fields.items():
            array = self.set(builder, array, field, name)
        return array


def _compiled_type(annotation: Any) -> Any:
    """Numba's type for a number, an array of `machine.types`, or a tuple or named tuple of such."""
    if annotation in _SIMPLE_TYPES:
        return _SIMPLE_TYPES[annotation]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([_compiled_type(item) for item in get_args(annotation)])
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        fields = get_type_hints(annotation, include_extras=True).values()
        return types.BaseTuple.from_types([_compiled_type(field) for field in fields], annotation)
    for layout in get_args(annotation):
        if isinstance(layout, Layout):
            return types.Array(from_dtype(np.dtype(layout.dtype)), layout.rank, "C")
    raise TypeError(f"{annotation} does not say how it is compiled. Use an annotation of pis.machine.types.")


def _plain(kind: Any) -> Any:
    """Without what tells a borrowed array from another, or a constant from a variable."""
    return kind.copy() if isinstance(kind, _Borrowed) else types.unliteral(kind)


def _fits(given: Any, declared: Any) -> bool:
    both_whole = isinstance(given, types.Integer) and isinstance(declared, types.Integer)
    return both_whole or _plain(given) == _plain(declared)


class Declaration:
    """The parameters and the result of a call by address, as `function` names and annotates them.

    The function is the callee itself or, where there are many, a pattern for them. `call(callee, name=value, ...)`
    makes the call. Its callee is `address_of(kernel)` in a kernel, and `entry_of(kernel)` or any function in Python.
    """

    def __init__(self, function: Callable[..., Any], borrows_arrays: bool = False) -> None:
        function = interpreted(function)
        annotations = get_type_hints(function, include_extras=True)
        self.title = function.__name__
        self.names = tuple(inspect.signature(function).parameters)
        self._switches = [name for name in self.names if annotations[name] == Switch]
        self._result = _compiled_type(annotations["return"])
        self._types = {
            name: _compiled_type(annotations[name]) for name in self.names if name not in self._switches
        }
        if borrows_arrays:
            for name, kind in self._types.items():
                if isinstance(kind, types.Array):
                    self._types[name] = _Borrowed(kind)
        self._compilations: dict[tuple[Any, ...], tuple[int, Callable[..., Any]]] = {}
        self.call = self._python_call()
        self.call.compiled_from = (self.names, self._types, self._result)  # type: ignore[attr-defined]
        extending.type_callable(self.call)(lambda context: self._typer())
        extending.lower_builtin(self.call, types.VarArg(types.Any))(self._emit_call)

    def address_of(self, kernel: Any, **switches: bool | None) -> int:
        return self._compilation(kernel, switches)[0]

    def entry_of(self, kernel: Any, **switches: bool | None) -> Callable[..., Any]:
        """The same machine code, for Python to call. To save time it trusts its arguments to be as declared."""
        return self._compilation(kernel, switches)[1]

    def signature(self, switches: dict[str, bool | None]) -> tuple[Any, ...]:
        kinds = self._types | {
            name: types.boolean if switches[name] else types.none for name in self._switches
        }
        return tuple(kinds[name] for name in self.names)

    def _compilation(self, kernel: Any, switches: dict[str, bool | None]) -> tuple[int, Callable[..., Any]]:
        key = (kernel, *switches.items())
        if key not in self._compilations:
            self._compilations[key] = self._compile(kernel, switches)
        return self._compilations[key]

    def _compile(self, kernel: Any, switches: dict[str, bool | None]) -> tuple[int, Callable[..., Any]]:
        self._check_parameters(kernel)
        arguments = self.signature(switches)
        entry = kernel.compile(arguments)
        compiled = kernel.overloads[arguments]
        result = compiled.signature.return_type
        if _plain(result) != self._result:
            raise TypeError(f"{kernel.__name__} returns {result}, but {self.title} declares {self._result}.")
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)), entry

    def _check_parameters(self, kernel: Any) -> None:
        """A callee may have a name of its own for a parameter, but not that of another."""
        names = tuple(inspect.signature(interpreted(kernel)).parameters)
        misplaced = any(name in self.names and self.names.index(name) != at for at, name in enumerate(names))
        if misplaced or len(names) != len(self.names):
            raise TypeError(f"{kernel.__name__} takes {names}, but {self.title} declares {self.names}.")

    def _python_call(self) -> Callable[..., Any]:
        names = self.names
        expected = set(names)

        def call(callee: Callable[..., Any], **arguments: Any) -> Any:
            if arguments.keys() != expected:
                raise TypeError(f"{self.title} declares {names}, but is given {tuple(arguments)}.")
            return callee(*map(arguments.__getitem__, names))

        call.__name__ = f"call_{self.title.lstrip('_')}"
        return call

    def _typer(self) -> Callable[..., Any]:
        """What Numba asks for the signature of a call. It matches the names against `__signature__`."""

        def typer(address: Any, **given: Any) -> Any:
            for name, declared in self._types.items():
                if not _fits(given[name], declared):
                    raise errors.TypingError(
                        f"{self.title} declares {name} as {_plain(declared)}, but is given {given[name]}."
                    )
            kinds = given | self._types
            return self._result(types.int64, *(_plain(kinds[name]) for name in self.names))

        by_name = inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = [inspect.Parameter(name, by_name) for name in ("address", *self.names)]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return typer

    def _emit_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, *arguments = values
        given = zip(self.names, signature.args[1:], strict=True)
        kinds = [self._types.get(name, kind) for name, kind in given]
        convention = context.call_conv
        callee = builder.inttoptr(address, convention.get_function_type(self._result, kinds).as_pointer())
        status, result = convention.call_function(builder, callee, self._result, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result
