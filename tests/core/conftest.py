import sys
from types import ModuleType

import pytest

from pis.machine import cache
from pis.machine.shelf import Shelf


@pytest.fixture
def load(monkeypatch):
    """Makes a module from text, as if another process imported it."""

    def load(name, text):
        module = ModuleType(name)
        monkeypatch.setitem(sys.modules, name, module)
        exec(text, vars(module))
        return module

    return load


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """Of an empty kernel cache."""
    folder = tmp_path / "pis" / "kernels"
    monkeypatch.setattr(cache, "SHELF", Shelf(folder))
    return folder
