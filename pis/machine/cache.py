"""Keeping compiled kernels between runs, under their fingerprints.

Numba's own cache notices a change only in a kernel's own file, trusts what it reads, and stops the run if it cannot write.
"""

import pickle
from typing import Any

from numba.core import caching, compiler, serialize, sigutils
from numba.core.runtime import rtsys

from pis.machine.fingerprint import Fingerprints
from pis.machine.shelf import Shelf, default_folder

SHELF = Shelf(default_folder())
_FINGERPRINTS = Fingerprints()


class KernelCache(caching.NullCache):
    """What a kernel asks before it compiles for a signature, and tells afterwards."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._name = f"{kernel.py_func.__module__}.{kernel.py_func.__qualname__}"

    def _key(self, signature: Any, fingerprints: Fingerprints) -> str:
        return fingerprints.of(self._kernel, sigutils.normalize_signature(signature))

    def _stored(self, signature: Any) -> bytes | None:
        return SHELF.read(self._name, self._key(signature, _FINGERPRINTS))

    def holds(self, signature: Any) -> bool:
        return self._stored(signature) is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        contents = self._stored(signature)
        if contents is None:
            return None
        rtsys.initialize(context)  # all that machine code needs; `context.refresh` would import for 0.4 s
        try:
            return compiler.CompileResult._rebuild(context, *pickle.loads(contents))
        except (ImportError, AttributeError):  # it names a class that only its writer could import
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        key = self._key(signature, _FINGERPRINTS)
        # A constant that was set anew during this process may be compiled in with either value.
        is_settled = key == self._key(signature, Fingerprints())
        if is_settled and not compiled.library.has_dynamic_globals:
            SHELF.write(self._name, key, serialize.dumps(compiled._reduce()))
