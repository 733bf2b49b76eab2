"""Importance sampling, population Monte Carlo and particle filters, checked against exact answers.

The public interface is the names below and pis.densities; every other submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pis.core.errors import PisError

if TYPE_CHECKING:
    from pis.api import Filter, Results, load, run, unimodality

__all__ = ["Filter", "PisError", "Results", "load", "run", "unimodality"]


def __getattr__(name: str) -> Any:
    """Import late, so that `pis-run --help` loads nothing heavy."""
    if name == "densities":
        return import_module("pis.densities")
    if name not in __all__:
        raise AttributeError(f"module 'pis' has no attribute {name!r}")
    from pis import api

    return getattr(api, name)
