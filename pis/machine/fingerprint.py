"""A digest of all that a kernel's machine code depends on: its code, and the kernels and constants that it names.

It is taken from the objects in memory, which are what Numba compiles. So it is right even when a file has changed
since it was imported, and it knows nothing of paths, dates, comments or line numbers.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba import extending, types

_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}
_PLAIN = (bool, int, float, complex, str, bytes, slice, range, Enum, np.generic, np.dtype, type(None))
_NO_PART_IN_CODE = ("aside", "notice", "shelf")  # of this package's files
# Those of Numba's settings that change the code which it writes.
_SETTINGS = (
    "BOUNDSCHECK",
    "CPU_FEATURES",
    "CPU_NAME",
    "DEBUG_NRT",
    "DEBUGINFO_DEFAULT",
    "ENABLE_AVX",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


def _toolchain() -> bytes:
    """What all kernels depend on. This package teaches Numba types and operators, which no kernel names."""
    versions = (sys.version_info, numba.__version__, llvmlite.__version__, np.__version__)
    processor = (llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    files = sorted(path for path in Path(__file__).parent.glob("*.py") if path.stem not in _NO_PART_IN_CODE)
    sources = [path.read_bytes() for path in files]
    return hashlib.sha256(repr((versions, processor, settings)).encode() + b"".join(sources)).digest()


_TOOLCHAIN = _toolchain()


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names_in(code: CodeType) -> Iterator[str]:
    """Of globals and of attributes alike."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _Description:
    """A value as text, in which functions are only numbered. They are listed, to be described in their turn."""

    def __init__(self, value: Any) -> None:
        self.functions: list[FunctionType] = []
        self._names: list[str] = []
        self._modules: list[ModuleType] = []
        if isinstance(value, FunctionType):
            value = self._makings(value)
        self.digest = hashlib.sha256(self._text(value).encode()).digest()

    def _makings(self, function: FunctionType) -> Any:
        """A function that Numba replaces by something else says by what, in `compiled_from`."""
        if hasattr(function, "compiled_from"):
            return function.__module__, function.__qualname__, function.compiled_from
        self._names = sorted(set(_names_in(function.__code__)))
        return (
            function.__module__,
            function.__qualname__,
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            [cell.cell_contents for cell in function.__closure__ or ()],
            self._named_in(function.__globals__),
        )

    def _named_in(self, namespace: dict[str, Any]) -> dict[str, Any]:
        return {name: namespace[name] for name in self._names if name in namespace}

    def _text(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return f"{type(value).__name__} {value!r}"
        if isinstance(value, tuple | list):
            return f"{self._text(type(value))}({', '.join(map(self._text, value))})"
        if isinstance(value, set | frozenset):
            return f"set({sorted(map(self._text, value))})"
        if isinstance(value, dict):
            return self._text(list(value.items()))
        if isinstance(value, np.ndarray):
            contents = hashlib.sha256(value.tobytes()).hexdigest()
            return f"array({value.dtype}, {value.shape}, {value.strides}, {contents})"
        if isinstance(value, CodeType):
            return self._code_text(value)
        if isinstance(value, ModuleType):
            return self._module_text(value)
        if isinstance(value, types.Type):
            return self._type_text(value)
        if isinstance(value, type):
            return self._class_text(value)
        return self._callable_text(value)

    def _code_text(self, code: CodeType) -> str:
        arguments = (code.co_argcount, code.co_kwonlyargcount, code.co_flags)
        names = (code.co_names, code.co_varnames, code.co_freevars)
        return f"code({code.co_code.hex()}, {arguments}, {names}, {self._text(code.co_consts)})"

    def _module_text(self, module: ModuleType) -> str:
        if _is_library(module.__name__) or module in self._modules:
            return module.__name__
        self._modules.append(module)
        return module.__name__ + self._text(self._named_in(vars(module)))

    def _type_text(self, kind: Any) -> str:
        """Numba's name for a named tuple leaves out the names of its fields."""
        if isinstance(kind, types.BaseTuple):
            return kind.name + self._text([getattr(kind, "instance_class", None), *kind])
        return str(kind)

    def _class_text(self, kind: type) -> str:
        name = f"{kind.__module__}.{kind.__qualname__}"
        if _is_library(kind.__module__):
            return name
        if issubclass(kind, Enum):
            return name + repr(list(kind))
        return name + self._text([getattr(kind, "_fields", None), getattr(kind, "_field_defaults", None)])

    def _callable_text(self, value: Any) -> str:
        if extending.is_jitted(value):
            return self._text([value.py_func, sorted(value.targetoptions.items())])
        if isinstance(value, extending._Intrinsic):
            return self._text([value._defn, value._prefer_literal])
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            self.functions.append(value)
            return f"function {len(self.functions)}"
        # A library's function, or an object that no kernel can use.
        name = getattr(value, "__name__", type(value).__qualname__)
        return f"{getattr(value, '__module__', '')}.{name}"


class Fingerprints:
    """Remembers each function as it was when first met."""

    def __init__(self) -> None:
        self._descriptions: dict[FunctionType, _Description] = {}

    def of(self, kernel: Any, signature: Any) -> str:
        digest = hashlib.sha256(_TOOLCHAIN)
        places: dict[FunctionType, int] = {}
        descriptions = [_Description([kernel, signature])]
        for description in descriptions:  # it grows as functions are met
            for function in description.functions:
                if function not in places:
                    places[function] = len(descriptions)
                    descriptions.append(self._description(function))
            digest.update(description.digest)
            digest.update(repr([places[function] for function in description.functions]).encode())
        return digest.hexdigest()

    def _description(self, function: FunctionType) -> _Description:
        if function not in self._descriptions:
            self._descriptions[function] = _Description(function)
        return self._descriptions[function]
