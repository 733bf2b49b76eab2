"""A pytest plug-in that plants the fault numbered PIS_MUTANT as its module is imported. No file changes."""

import os
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from typing import Any

from experiments.mutants.faults import FAULTS

_FAULT = FAULTS[int(os.environ["PIS_MUTANT"])]


class _Planting(SourceFileLoader):
    def get_code(self, name: str) -> Any:
        # Under a name that is no file's, its kernels neither come from the cache nor go to it.
        return compile(_FAULT.planted(), f"{self.path}.mutant", "exec")

    @staticmethod
    def find_spec(name: str, path: Any, target: Any = None) -> Any:
        if name != f"pis.{_FAULT.module}":
            return None
        spec: Any = PathFinder.find_spec(name, path)
        spec.loader = _Planting(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Planting)
