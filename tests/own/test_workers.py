"""Workers run a user's code as it is in the process that starts the run."""

import importlib
import sys
from pathlib import Path

import numpy as np

import pis

MODULE = """
import functools, threading
import numpy as np
import stale_helper

SHIFT = 0.0

@functools.cache
def offset():
    return 0.0

class Shifted:
    def sample_prior(self, n, rng):
        return rng.standard_normal((n, 1))

    def log_likelihood(self, x):
        return np.full(len(x), SHIFT + stale_helper.SHIFT + offset())
"""


def test_workers_run_the_code_as_it_is_here(monkeypatch, tmp_path):
    def evidences(module):
        results = pis.run(module.Shifted(), "is_prior", particles=50, replications=6, workers=2, plots=False)
        return results.table("replications")["log_evidence"].to_numpy()

    Path("stale_model.py").write_text(MODULE)
    Path("stale_helper.py").write_text("SHIFT = 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("stale_model")
    try:
        module.SHIFT = 1.0
        module.stale_helper.SHIFT = 2.0
        np.testing.assert_allclose(evidences(module), 3)
        Path("stale_model.py").write_text(MODULE.replace("return 0.0", "return 10.00"))
        np.testing.assert_allclose(evidences(importlib.reload(module)), 12)
        module.stale_helper.lock = module.threading.Lock()  # it cannot be sent, so the work stays here
        np.testing.assert_allclose(evidences(module), 12)
    finally:
        del sys.modules["stale_model"], sys.modules["stale_helper"]


NOTEBOOK = """
import functools
import bare_package.constants

@functools.cache
def offset():
    return 1.0

class Shifted:
    prior_mean, prior_cov = 0, 1

    def log_likelihood(self, x):
        return 0 * x[:, 0] + offset() + bare_package.constants.SHIFT
"""


def test_a_notebooks_cached_helper_and_a_bare_package_reach_workers(monkeypatch, tmp_path, caplog):
    Path("bare_package").mkdir()
    Path("bare_package/constants.py").write_text("SHIFT = 0.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    cells = {"__name__": "__main__"}
    exec(NOTEBOOK, cells)
    try:
        cells["bare_package"].constants.SHIFT = 2.0
        results = pis.run(
            cells["Shifted"](), "is_prior", particles=50, replications=6, workers=2, plots=False
        )
    finally:
        del sys.modules["bare_package"], sys.modules["bare_package.constants"]
    np.testing.assert_allclose(results.table("replications")["log_evidence"], 3)
    assert "without workers" not in caplog.text
