"""Compiling the text of a translation, through the cache of kernels."""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from pis.core.errors import PisError
from pis.machine.jit import CACHE_FOLDER
from pis.machine.step_call import as_step

_COMPILED_IN = ("support.py", "header.py")  # Numba would not notice a change in these


@cache
def _support_text() -> bytes:
    return b"".join((Path(__file__).parent / name).read_bytes() for name in _COMPILED_IN)


def _save(text: str, path: Path) -> None:
    """Whole or not at all, since workers may do it at once. Without a writable cache, each run compiles."""
    with suppress(OSError):
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(text, encoding="utf-8")
            partial.replace(path)


@cache
def _module(text: str) -> ModuleType:
    """Its file is named after its text, so an edit compiles anew."""
    digest = hashlib.sha256(text.encode() + _support_text()).hexdigest()
    module = ModuleType(f"_pis_model_{digest[:16]}")
    path = Path(CACHE_FOLDER, f"{module.__name__}.py")
    _save(text, path)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(text, path, "exec"), vars(module))
    return module


@cache
def kernel_of(text: str, method: str) -> Any:
    try:
        kernel = getattr(_module(text), method)
        as_step(kernel)
    except Exception as error:  # the compiler raises many kinds
        reason = f"{type(error).__name__}: {error}".strip().split("\n\n")[0]
        raise PisError(
            f"The model's {method} cannot be compiled: {reason}\n"
            "Set model.compiled=false to run it as plain Python."
        ) from None
    return kernel
