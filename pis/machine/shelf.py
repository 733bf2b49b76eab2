"""The cache's folder: one file an entry, written whole and checked when read.

There is no index and no lock. An entry never changes its meaning, and is read in one go, so any process of any version
may write or remove one at any time. Whatever goes wrong, the caller only finds an entry missing.
"""

import hashlib
import logging
import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

_DAY = 24 * 3600
_LONGEST_IDLE = 30 * _DAY
_MOST_BYTES = 500 * 2**20  # all built-in kernels take about a tenth of this
_CHECKSUM_BYTES = 32
_ENTRY_OR_PART = re.compile(r"\w+-[0-9a-f]{32}\.kernel(\.[0-9a-f]+)?")
_FOLDER_OF_OLD_VERSION = re.compile(r"[0-9a-f]{12}")  # up to 0.2, Numba's own files lay in these


def default_folder() -> Path:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(home), "pis", "kernels").absolute()


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def _last_use(folder: Path) -> float:
    """Older versions do not mark what they read, so this goes by the times of access too."""
    files = [path.stat() for path in folder.rglob("*") if path.is_file()]
    return max([folder.stat().st_mtime, *(max(file.st_atime, file.st_mtime) for file in files)])


class Shelf:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._has_written = False
        self._has_complained = False

    def _path(self, name: str, key: str) -> Path:
        readable = re.sub(r"\W", "_", name, flags=re.ASCII)[-80:]
        return self.folder / f"{readable}-{key[:32]}.kernel"

    def read(self, name: str, key: str) -> bytes | None:
        path = self._path(name, key)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        contents = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != _checksum(key, contents):
            return None
        with suppress(OSError):  # a read-only cache serves too
            if path.stat().st_mtime < time.time() - _DAY:
                os.utime(path)
        return contents

    def write(self, name: str, key: str, contents: bytes) -> None:
        if not self._has_written:
            self._has_written = True
            self.clear_old()
        path = self._path(name, key)
        part = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            part.write_bytes(_checksum(key, contents) + contents)
            part.replace(path)
        except OSError as error:
            self._complain(error)
        finally:
            with suppress(OSError):
                part.unlink()

    def _complain(self, error: OSError) -> None:
        if not self._has_complained:
            self._has_complained = True
            logging.getLogger("pis").warning(
                "Compiled code cannot be kept in %s (%s), so each run compiles again. "
                "Set NUMBA_CACHE_DIR to a folder with room.",
                self.folder,
                error.strerror,
            )

    def clear_old(self) -> None:
        """Remove what has long been idle, and beyond the limit of size the entries that have been idle longest."""
        oldest = time.time() - _LONGEST_IDLE
        total = 0
        for used, size, path in sorted(self._entries(), reverse=True):
            total += size
            if used < oldest or total > _MOST_BYTES:
                with suppress(OSError):
                    path.unlink()
        with suppress(OSError):
            for folder in self.folder.parent.iterdir():
                if _FOLDER_OF_OLD_VERSION.fullmatch(folder.name) and self._is_abandoned(folder, oldest):
                    shutil.rmtree(folder, ignore_errors=True)

    @staticmethod
    def _is_abandoned(folder: Path, oldest: float) -> bool:
        holds_kernels = any(folder.glob("*/*.nbi"))
        return holds_kernels and folder.stat().st_mtime < oldest and _last_use(folder) < oldest

    def _entries(self) -> list[tuple[float, int, Path]]:
        entries = []
        with suppress(OSError):
            for path in self.folder.iterdir():
                if _ENTRY_OR_PART.fullmatch(path.name):
                    with suppress(OSError):  # another process may be clearing too
                        status = path.stat()
                        entries.append((status.st_mtime, status.st_size, path))
        return entries
