"""What each transform refuses and notes, and how it is undone from an earlier row."""

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.data import transforms, units
from tests.stand_ins import dataset

NAN = np.nan


def transformed(data, *names):
    for name in names:
        transforms.TRANSFORMS[name](data)
    return data


@pytest.mark.parametrize(
    ("values", "names", "words"),
    [
        ([[1, 2], [3, 0], [0, 1]], "log", r"y2 is 0 in row 2\. For counts"),
        ([1, 0.5, 0], "log", r"y1 is 0 in row 3\. Leave the transform out, or if 0 stands"),
        ([1, NAN, -0.5], "log", r"y1 is -0\.5 in row 3\..*a code for a missing value"),
        ([1, 3], "demean log", r"y1, less its mean is -1 in row 1\. Put log first"),
        ([1], "log_returns_percent", "only one row"),
        ([1, 0], "log_returns_percent", "already holds returns"),
        ([1, 2], "latlon_to_metres", "needs two"),
        ([[1, NAN], [NAN, 2]], "latlon_to_metres", "needs two"),
        ([[0, 0], [90.5, 0]], "latlon_to_metres", "latitudes within 90"),
        ([[0, 0], [0, -360.5]], "latlon_to_metres", "in degrees"),
    ],
)
def test_a_refusal_names_the_cell_and_the_way_out_that_suits_it(values, names, words):
    with pytest.raises(PisError, match=words):
        transformed(dataset(values), *names.split())


def test_values_below_one_are_positive_enough():
    assert transformed(dataset([0.5]), "log").values == pytest.approx(np.log(0.5))
    assert transformed(dataset([0.5, 1]), "log_returns_percent").values == pytest.approx(100 * np.log(2))


def test_errors_are_noted_under_a_log_and_refused_under_returns():
    assert "errors divided" in transformed(dataset([5], errors=np.ones((1, 1))), "log").notes[0]
    assert transformed(dataset([NAN], errors=np.ones((1, 1))), "log").errors == 1
    with pytest.raises(PisError, match="cannot follow"):
        transformed(dataset([1, 2], errors=np.ones((2, 1))), "log_returns_percent")


def test_bridged_returns_are_counted_in_every_column_and_the_longest_is_named():
    values = np.ones((9, 2))
    values[1, 0] = values[3:8, 1] = NAN
    data = transformed(dataset(values, labels=list("abcdefghi")), "log_returns_percent")
    assert data.labels == list("bcdefghi")
    assert data.notes == ["2 return(s) span missing quotes"]
    assert "at i spans 6 rows" in data.warnings["long_return"].message


@pytest.mark.parametrize(
    ("names", "fixes", "note"),
    [
        ("a b", [[90, 360]], "a read as latitude and b as longitude"),
        ("x y", [[10, 90]], "y read as latitude and x as longitude"),
        ("x y", [[10, 89], [10, 91]], "x read as latitude and y as longitude"),
    ],
)
def test_y_is_the_latitude_unless_it_is_too_large_for_one(names, fixes, note):
    data = transformed(Dataset(np.array(fixes, float), names.split()), "latlon_to_metres")
    assert data.notes == [note]
    assert data.columns == ["east", "north"]


def test_metres_count_from_the_first_whole_fix():
    step = units.Metres(np.array([[5, NAN], [10, 0], [11, 0]]))
    np.testing.assert_allclose(step.result()[:, 0], 111_319.5 * np.array([-5, 0, 1]), rtol=1e-6)


@pytest.mark.parametrize(("longitudes", "origin"), [([179, -179], -181), ([-179, 179], 181), ([0, 170], 0)])
def test_a_track_is_undone_on_the_side_of_the_date_line_where_it_was_last_known(longitudes, origin):
    step = units.Metres(np.column_stack([longitudes, [0.0, 0]]))
    assert step.undoing(0)(np.zeros(2)).tolist() == [origin, 0]
    assert step.undoing(1)(np.zeros(2)).tolist() == [longitudes[0], 0]


def test_a_mean_is_that_of_the_known_cells_however_few():
    step = units.Demeaned(np.array([[4, NAN, 1], [NAN, NAN, 3], [9, 9, 8]]))
    assert step.means().tolist() == [6.5, 9, 4]
    assert step.redone(step.given, 1).means().tolist() == [4, 0, 2]


def test_returns_are_undone_from_the_last_known_price():
    record = units.units_of(transformed(dataset([1, 4, NAN, 8]), "log_returns_percent"))
    doubling = np.array([100 * np.log(2)])
    from_earlier = record.undoing(1)
    assert record.undoing()(doubling) == pytest.approx(16)
    assert [from_earlier(doubling)[0] for _ in range(2)] == pytest.approx([8, 16])
    np.testing.assert_array_equal(record.original[:, 0], [4, NAN, 8])


@pytest.mark.parametrize(
    ("names", "is_linear", "needs_paths"),
    [("demean", True, False), ("log demean", False, False), ("log_returns_percent demean", False, True)],
)
def test_a_chain_is_linear_if_all_its_steps_are_and_needs_paths_if_any_does(names, is_linear, needs_paths):
    record = units.units_of(transformed(dataset([1, 2, 4]), *names.split()))
    assert (record.is_linear, record.needs_paths) == (is_linear, needs_paths)
