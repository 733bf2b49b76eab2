import gc
import logging
import tempfile
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pis.cli.run import main


@pytest.fixture
def tmp_path(tmp_path_factory):
    """In place of pytest's own, which lists all earlier tests' folders to number the next."""
    return Path(tempfile.mkdtemp(dir=tmp_path_factory.getbasetemp()))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _little_garbage_collection():
    """Compiled kernels leave millions of lasting objects, which every full collection would visit again."""
    gc.set_threshold(50_000)
    gc.freeze()


@pytest.fixture(autouse=True)
def _logging_is_restored(monkeypatch):
    root = logging.getLogger()
    level = root.level
    monkeypatch.setattr(root, "handlers", root.handlers.copy())
    yield
    root.setLevel(level)


@pytest.fixture
def cli(capsys):
    """Run pis-run here; returns the exit status, standard output and standard error."""

    def run(*arguments):
        status = main(
            [word for argument in arguments for word in ([argument] if "'" in argument else argument.split())]
        )
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def quiet_numpy():
    """As within a run, where overflows and NaNs are looked for afterwards."""
    with np.errstate(all="ignore"):
        yield
