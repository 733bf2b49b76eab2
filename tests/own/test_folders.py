"""Models in different folders, whose helpers have one name."""

import sys
from pathlib import Path

import pytest

import pis

MODEL = """import numpy as np
from drift_of_folder import K
class Drift:
    def sample_initial(self, n, rng): return np.zeros((n, 1))
    def sample_transition(self, x, t, rng): return x + K
    def log_likelihood(self, y, x, t): return 0 * x[:, 0]
"""


@pytest.fixture(autouse=True)
def _two_folders(monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    for name, drift in (("a", 1), ("b", 2)):
        Path(name).mkdir()
        Path(name, "drift.py").write_text(MODEL)
        Path(name, "drift.yaml").write_text("_target_: drift.Drift")
        Path(name, "drift_of_folder.py").write_text(f"K = {drift}")
    yield
    sys.modules.pop("drift_of_folder", None)


def _first_state(folder):
    results = pis.run(f"{folder}/drift.yaml", data=[0.0, 1.0], particles=10, replications=1)
    return results.table("estimates")["mean"][0]


def test_each_model_gets_the_helper_beside_it():
    assert [_first_state(folder) for folder in "aba"] == pytest.approx([1, 2, 1])


def test_a_helper_that_another_hides_is_refused():
    sys.path.insert(0, str(Path("a").resolve()))
    with pytest.raises(pis.PisError, match="before the one beside it"):
        _first_state("b")
