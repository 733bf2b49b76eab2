"""Compiling the text of a translation, through the cache of kernels."""

import hashlib
import sys
from functools import cache
from types import ModuleType
from typing import Any

from pis.core.errors import PisError
from pis.machine.step_call import as_step


@cache
def _module(text: str) -> ModuleType:
    """It is named after its text, since the machine code of two models must not share names."""
    module = ModuleType(f"_pis_model_{hashlib.sha256(text.encode()).hexdigest()[:16]}")
    sys.modules[module.__name__] = module
    exec(compile(text, f"<{module.__name__}>", "exec"), vars(module))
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
