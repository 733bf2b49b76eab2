"""A copy of the repository in which faults are planted, and processes that run its tests.

This process never imports pis. It imports the slow libraries once, and forks for each run.
"""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import pytest
from numba.core import event

from experiments.mutants.faults import Fault

ROOT = Path(__file__).parents[2]
STATE = ROOT / ".mutants"

_SLOW_IMPORTS = ("pandas", "scipy.stats", "statsmodels.api", "matplotlib.figure", "pydantic.main")
_KERNELS = "pis/kernels"  # within a folder of caches, as in pis.machine.shelf
_MOST_BYTES = 8 * 2**30  # a fault may fill a list without end
# The empty -m lets slow tests run too.
_PYTEST = ["-q", "-m", "", "-p", "no:cacheprovider", "-p", "no:xdist"]


class Compiling(event.Listener):
    """Counts the CPU time that Numba takes, and stops the tests' timer meanwhile."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.depth = 0
        event.register("numba:compiler_lock", self)

    def on_start(self, _: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self.started_at = time.process_time()
            self.time_left, _ = signal.setitimer(signal.ITIMER_PROF, 0)

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.process_time() - self.started_at
            signal.setitimer(signal.ITIMER_PROF, self.time_left)


def run_pytest(arguments: list[str], plugin: object) -> int:
    return int(pytest.main([*_PYTEST, *arguments], plugins=[plugin]))


def _kernel_cache() -> Path:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home) / _KERNELS


def _link_or_copy(source: str, target: str) -> None:
    """pis replaces a cached file and never writes into it, so a link is as good as a copy."""
    try:
        os.link(source, target)
    except OSError:
        with suppress(FileNotFoundError):  # another run has just cleared it
            shutil.copy2(source, target)


class Sandbox:
    def __init__(self, folder: Path) -> None:
        self.tree = folder / "tree"
        self.scratch = folder / "scratch"
        self.environment = {"PYTHONPATH": str(self.tree)}
        self.scratch.mkdir()

    @contextmanager
    def planted(self, fault: Fault) -> Iterator[None]:
        if "NUMBA_CACHE_DIR" not in self.environment:
            self._use_own_cache()
        self._write(fault.path, fault.planted())
        try:
            yield
        finally:
            self._write(fault.path, fault.source)

    def _use_own_cache(self) -> None:
        """It goes with the sandbox. All faults can share it, since a kernel is stored under its contents."""
        cache = self.scratch / "kernels"
        if _kernel_cache().exists():
            shutil.copytree(_kernel_cache(), cache / _KERNELS, copy_function=_link_or_copy)
        self.environment["NUMBA_CACHE_DIR"] = str(cache)

    def _write(self, path: str, source: bytes) -> None:
        """Python would take old bytecode for new within the same second."""
        file = self.tree / path
        file.write_bytes(source)
        for bytecode in file.parent.glob(f"__pycache__/{file.stem}.*"):
            bytecode.unlink()

    def call(self, function: Callable[[], int], most_seconds: float | None = None) -> int:
        """In a process of its own within the copy. Returns its exit status, or minus the signal that ended it."""
        sys.stdout.flush()
        process = multiprocessing.get_context("fork").Process(target=self._enter, args=(function,))
        process.start()
        try:
            process.join(most_seconds)
        finally:
            with suppress(ProcessLookupError):  # with any workers that its tests have left
                os.killpg(process.pid or 0, signal.SIGKILL)
            process.join()
        return int(process.exitcode or 0)

    def _enter(self, function: Callable[[], int]) -> None:
        os.setsid()
        os.chdir(self.tree)
        os.environ.update(self.environment, PYTEST_DEBUG_TEMPROOT=str(self.scratch))
        sys.path.insert(0, str(self.tree))
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        status = function()
        sys.stdout.flush()
        os._exit(status)  # a usual exit would wait five minutes for the tests' idle workers


@contextmanager
def sandbox(root: Path = ROOT) -> Iterator[Sandbox]:
    """Of the files as they stand, whether committed or not."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.run(listing, cwd=root, capture_output=True, text=True, check=True).stdout.split("\0")
    with tempfile.TemporaryDirectory(prefix="pis-mutants-") as folder:
        box = Sandbox(Path(folder).resolve())
        for name in names:
            if (root / name).is_file():
                (box.tree / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(root / name, box.tree / name)
        for module in _SLOW_IMPORTS:
            import_module(module)
        yield box
