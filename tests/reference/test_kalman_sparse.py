"""The covariance form's evidence, against the square-root form's."""

import numpy as np
import pytest

from pis.core.errors import ZeroWeightError
from pis.core.types import Dataset
from pis.reference import kalman
from tests.helpers import make_model

ROWS = 900


def _compare(model, y, monkeypatch):
    """Returns the share of the rows that the covariance form took."""
    taken = []
    filter_while_safe = kalman.filter_while_safe

    def counting(system, y, first, *others):
        stopped = filter_while_safe(system, y, first, *others)
        taken.append(stopped[0] - first)
        return stopped

    monkeypatch.setattr(kalman, "filter_while_safe", counting)
    expected = kalman.kalman_filter(model, y).log_evidence
    assert kalman.kalman_log_evidence(model, y) == pytest.approx(expected, rel=1e-11)
    return sum(taken) / len(y)


@pytest.mark.parametrize(
    "keys",
    [
        {"seasons": 7},  # it settles
        {"seasons": [7, 365.25], "slope": True, "season_var": 1e-6},
        {"seasons": 12, "slope": True, "level_var": 0, "slope_var": 0, "season_var": 0},
        {"seasons": 5.5, "ar_order": 2, "noise_var": 0},
    ],
)
@pytest.mark.parametrize("kind", ["plain", "gaps", "late input", "errors"])
def test_structural_models_with_a_vague_start(keys, kind, monkeypatch):
    rng = np.random.default_rng(0)
    model = make_model("structural", **keys, steps=ROWS)
    data = Dataset(model.simulate(rng).values, ["y"])
    if kind == "gaps":
        data.values[[3, 40, 41, *range(400, 500)]] = np.nan
    if kind == "late input":  # whose coefficient is still vague
        data.inputs = np.column_stack([rng.random(ROWS), np.arange(ROWS) > 600])
        data.input_names = ["price", "law"]
    if kind == "errors":
        data.errors = rng.uniform(0.5, 2, (ROWS, 1))
    assert _compare(model.given(data), data.values, monkeypatch) > 0.4


@pytest.mark.parametrize("seed", range(6))
def test_dense_and_unstable_dynamics_with_inputs(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    size = 6 + 3 * seed
    A = rng.standard_normal((size, size))
    A *= rng.uniform(0.7, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    matrices = {"A": A.tolist(), "C": rng.standard_normal(size).tolist(), "B": 0.3, "D": -2.0}
    data = Dataset(rng.standard_normal((ROWS, 1)), ["y"], inputs=rng.standard_normal((ROWS, 1)))
    model = make_model("linear_gaussian", **matrices, P0=1e12).given(data)
    assert _compare(model, data.values, monkeypatch) > 0.9


def test_a_series_without_any_noise_has_no_density():
    model = make_model("structural", seasons=7, level_var=0, season_var=0, noise_var=0)
    with pytest.raises(ZeroWeightError, match="Step 8"):
        kalman.kalman_log_evidence(model, np.ones((ROWS, 1)))
