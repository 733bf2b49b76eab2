"""Calling a user's code, and turning its exceptions into messages."""

import dis
import os
import traceback
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from pydantic import ValidationError

from pis.contract.faults import CodeError, DomainError, RefusedError
from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.types import Array

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def _is_on_purpose(error: Exception) -> bool:
    """Whether it comes from a `raise` or `assert` in the folder of the user's file, and not from a library."""
    places = []
    trace = error.__traceback__
    while trace:
        if not trace.tb_frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
            places.append((trace.tb_frame.f_code, trace.tb_lasti))
        trace = trace.tb_next
    if not places:
        return False
    code, offset = places[-1]
    outermost_code, _ = places[0]
    is_users = Path(code.co_filename).parent == Path(outermost_code.co_filename).parent
    return is_users and dis.opname[code.co_code[offset]] == "RAISE_VARARGS"


def _kind_of(error: Exception) -> type[CodeError]:
    if isinstance(error, np.linalg.LinAlgError | ValidationError) or _is_on_purpose(error):
        return RefusedError
    if isinstance(error, ValueError | ArithmeticError | RuntimeError | Warning):
        return DomainError
    return CodeError


def blame(what: str, error: Exception) -> NoReturn:
    """Raise the error as one of pis's, with the first line of the user's that it passed through."""
    if isinstance(error, MemoryError | PisError):
        raise error
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)[1:]
        if "<" not in frame.filename and not frame.filename.startswith(_PACKAGE)
    ]
    where = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
    raise _kind_of(error)(f"{what} raised {type(error).__name__}: {error}{where}") from error


def guarded(what: str, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Run a user's code, and turn its exception into a message with the line."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        blame(what, error)


def read_properties(instance: Any, names: Collection[str]) -> None:
    """To `hasattr`, a misspelt attribute inside a property would look like a property that is absent."""
    for name in names:
        if isinstance(getattr(type(instance), name, None), property | cached_property):
            try:
                getattr(instance, name)
            except Exception as error:
                if not (isinstance(error, AttributeError) and _is_on_purpose(error)):
                    blame(f"The model's {name}", error)


def as_result(value: Any, what: str) -> Array:
    if type(value) is np.ndarray and value.dtype == float:
        return value
    return as_array(value, f"What {what[0].lower()}{what[1:]} returns")
