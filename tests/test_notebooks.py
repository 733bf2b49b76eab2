import gc
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from tests.helpers import ROOT, named

Y = np.array([0.3, np.nan, -1.2, 0.1 + 0.2])
DAYS = pd.date_range("2024-01-01", periods=4, name="day")


def kalman(data, model="linear_gaussian", **keys):
    return pis.run(model, "kalman", data=data, replications=1, **keys)


@pytest.mark.parametrize(
    "data",
    [
        Y,
        Y.tolist(),
        np.ma.masked_equal(np.nan_to_num(Y, nan=9), 9),
        pd.Series(Y, DAYS),
        pd.Series(Y, [0, 1, 5, 9], dtype="Float64"),
        pd.DataFrame({"date": DAYS, "flow": Y}),
        {"table": pd.DataFrame({"other": 1.5, "flow": Y}, DAYS.to_period()), "columns": [1]},
    ],
)
def test_data_in_memory_equal_a_file_and_leave_no_folder(data):
    results = kalman(data)
    assert list(Path().iterdir()) == []
    np.save("y.npy", Y)
    assert results.table("estimates")["mean"].equals(kalman("y.npy", plots=False).table("estimates")["mean"])
    folder = results.folder
    del results
    gc.collect()
    assert not folder.exists()


def test_results_show_themselves_with_the_index_as_text():
    results = kalman(pd.Series(Y, ["<b>", "=1+1", "c", "d"]), named("linear_gaussian", names=["<i>"]))
    assert results.table("estimates")["label"].tolist() == ["<b>", "=1+1", "c", "d"]
    assert "<td>log_evidence</td>" in results._repr_html_() and "<html" not in results._repr_html_()
    assert "log_evidence" in repr(results)
    assert results.plots()["estimates"]._repr_png_().startswith(b"\x89PNG")


def test_other_data_in_memory_cannot_resume_a_run():
    kalman(Y, out="run", plots=False)
    assert kalman(Y, out="run", resume=True, plots=False).folder == Path("run")
    with pytest.raises(pis.PisError, match="has changed"):
        kalman(2 * Y, out="run", resume=True)


@dataclass
class Still:
    level: float

    def sample_prior(self, n, rng):
        return np.full((n, 1), self.level)

    def log_likelihood(self, x):
        return 0 * x[:, 0]


def test_keys_change_a_model_object():
    results = pis.run({"name": Still(1.0), "level": 2.0}, "is_prior", replications=1, out=False)
    assert results.table("estimates")["mean"][0] == pytest.approx(2)


@pytest.mark.slow
def test_the_documented_calls_run():
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/results.md").read_text(), re.DOTALL)[1])
    assert len(list(Path("outputs").iterdir())) == 1
