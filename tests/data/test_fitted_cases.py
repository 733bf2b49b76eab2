"""Files that were once misread, from the file to the fitted numbers."""

import pytest

import pis
from tests.data.reading import read, refusal
from tests.helpers import CASES


def fitted(file, **keys):
    return pis.run("structural", "mle", data={"path": str(CASES / file), **keys}, plots=False, out=False)


@pytest.mark.parametrize(
    ("file", "keys", "level"),
    [
        ("two_places.csv", {"where": {"place": "north"}}, 47.4),
        ("two_places.csv", {"where": {"place": "south"}}, 87.2),
        ("two_digit_years.csv", {}, 7.893),
    ],
)
def test_the_last_level(file, keys, level):
    assert fitted(file, **keys).table("estimates")["mean"].iloc[-1] == pytest.approx(level, rel=1e-3)


def test_the_variances_of_a_series_with_dates_across():
    parameters = fitted("dates_across.csv", transpose=True, columns=["Cland"]).table("parameters")
    assert parameters["mean"].tolist() == pytest.approx([39.9, 0], abs=0.05)


def test_a_later_cell_with_both_marks_shows_that_points_group_thousands():
    assert read("t\ty\n1\t1.000\n2\t1.037,25\n").values.ravel().tolist() == [1000, 1037.25]
    assert "'2,5' is not a number" in refusal("t\ty\n1\t1.234\n2\t2,5\n")
