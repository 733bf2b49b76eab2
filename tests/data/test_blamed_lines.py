"""A fault far down a file is reported at its own line."""

import numpy as np
import pytest

from tests.data.reading import read, refusal


def column(usual, odd, line, length=80):
    cells = ["y", *[usual] * length]
    cells[line - 1] = odd
    return "\n".join(cells) + "\n"


@pytest.mark.parametrize("line", [2, 70])
@pytest.mark.parametrize(
    ("usual", "odd", "unit"),
    [
        ("1.5", "50%", "a plain number"),
        ("1.5", "0%", "a plain number"),
        ("5%", "0.05", "in %"),
        ("$5", "€5", "in $"),
        ("$5", "5%", "in $"),
    ],
)
def test_the_cell_in_the_rarer_unit_is_blamed(usual, odd, unit, line):
    assert f"line {line}, y: '{odd}' is not {unit} like other cells" in refusal(column(usual, odd, line))


@pytest.mark.parametrize("missing", ["50%", 50])
def test_a_cell_that_is_listed_as_missing_has_no_unit(missing):
    values = read(column("1.5", "50%", 70), missing=[missing]).values
    assert np.flatnonzero(np.isnan(values)).tolist() == [68]


def test_a_currency_sign_need_not_be_in_every_cell():
    assert read("y\n$1.5\n2.5\n3.5\n").values[:, 0].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("line", [2, 70])
def test_a_nul_byte_is_reported_with_its_line(ending, line):
    text = column("1.5", "2\0.5", line).replace("\n", ending) + "\n"
    assert f"line {line} holds a NUL byte" in refusal(text)
