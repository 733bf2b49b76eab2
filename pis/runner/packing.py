"""Packing work for other processes, with the user's code as it is here and now.

A worker that imported a user's module for itself would miss a constant that was changed since, or an edit.
"""

import io
import sys
import sysconfig
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from threading import Lock
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from pis.core.errors import PisError

_CACHED_FUNCTION = type(cache(len))
_REGISTRY = Lock()  # cloudpickle has one for the whole process


class PackingError(PisError):
    """Something in the user's code cannot leave this process."""


@cache
def _is_users(name: str, file: str) -> bool:
    path = Path(file)
    if path.suffix != ".py" or name.partition(".")[0] == "pis" or name.startswith("_pis"):
        return False
    is_installed = bool({"site-packages", "dist-packages"} & set(path.parts))
    return not is_installed and not path.is_relative_to(sysconfig.get_path("stdlib"))


def _file_of(module: ModuleType) -> str:
    """A package that lacks an __init__.py is judged by where that would be."""
    attributes = vars(module)
    if file := attributes.get("__file__"):
        return str(file)
    folders = list(attributes.get("__path__", ()))
    return str(Path(folders[0], "__init__.py")) if folders else ""


def _users_module(value: Any) -> ModuleType | None:
    """The one that this is, or that defines it."""
    if isinstance(value, ModuleType):
        name = value.__name__
    elif isinstance(value, (type, FunctionType, _CACHED_FUNCTION)):
        name = value.__module__
    else:
        return None
    module = sys.modules.get(name)
    return module if module and _is_users(name, _file_of(module)) else None


def _is_importable(function: Any) -> bool:
    """That of a notebook is not, nor that of a file which a config named."""
    return function.__module__ != "__main__" and function.__module__ in sys.modules


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    return lru_cache(**settings)(function)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        module = _users_module(value)
        # cloudpickle would send a cached function by name.
        if isinstance(value, _CACHED_FUNCTION) and (module or not _is_importable(value)):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if module:
            cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    """For `pickle.loads`."""
    with _REGISTRY, io.BytesIO() as file:
        before = cloudpickle.list_registry_pickle_by_value()
        try:
            _Packer(file).dump(value)
        except Exception as error:  # an object's own way of pickling can raise anything
            raise PackingError(
                f"Your code cannot be sent to workers: {error}. Make that object where it is used, "
                "rather than keep it in the model or its module."
            ) from None
        finally:
            for name in cloudpickle.list_registry_pickle_by_value() - before:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
        return file.getvalue()
