import numpy as np
import pytest

from pis.runner import csv_files

TEXTS = ["", "=1+1", "-3", "a,b", 'said "no"', "two\nlines", "'", " +x", "é"]
FLOATS = np.array([0.1, -0.0, 1e16, 1e-5, 5e-324, np.nan, np.inf, 1 / 3, 2.0])


@pytest.mark.parametrize("missing", ["", "NaN"])
@pytest.mark.parametrize(
    "table",
    [
        {
            "=name": TEXTS,
            "array": np.array(TEXTS),
            "objects": np.array(TEXTS, object),
            "x": FLOATS,
            "list": list(FLOATS),
        },
        {"step": range(4500), "flag": np.arange(4500) % 3 == 0, "ess": 2.5, "none": np.nan},
        {"mixed": [1, 2.5], "whole": [1, np.int64(2)], "kind": "-text"},
        {"alone": [np.nan, 1.0]},
        {"empty": [], "too": np.empty(0)},
    ],
)
def test_plain_columns_are_written_as_pandas_writes_them(tmp_path, monkeypatch, table, missing):
    csv_files._write_by_pandas(tmp_path / "theirs.csv", table, missing)
    monkeypatch.delattr(csv_files, "_write_by_pandas")
    csv_files.write_table(tmp_path / "ours.csv", table, missing)
    assert (tmp_path / "ours.csv").read_bytes() == (tmp_path / "theirs.csv").read_bytes()


def test_other_columns_are_left_to_pandas(tmp_path):
    csv_files.write_table(tmp_path / "table.csv", {"some": [1, None], "short": np.float32([0.1, 2])})
    assert (tmp_path / "table.csv").read_text() == "some,short\n1.0,0.1\n,2.0\n"
