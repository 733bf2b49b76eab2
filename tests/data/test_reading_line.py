"""What `read_table` says that it read, and how it refuses a table that does not suit the model."""

from pathlib import Path

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.data import panels, table
from pis.data.settings import DataSettings
from tests.data.reading import advice, read, refusal


def numbers(rows, width):
    return (" ".join(["0.5"] * width) + "\n") * rows


def quantities(text, wanted, **keys):
    Path("side").write_text(text)
    return table.read_quantities("side", "model.map", wanted, **keys).tolist()


def test_over_eight_names_are_shortened():
    assert table._listed(list("abcdefgh")) == "a, b, c, d, e, f, g, h"
    assert table._listed(list("abcdefghi")) == "a, b, c, ..., i"


@pytest.mark.parametrize(
    ("text", "notes"),
    [
        ("y\n1.5\n2.5\n", []),
        ("y\n1.5\n$2.5\n", ["the sign $ is left out"]),
        ("y\n5%\n6%\n", ["5% is read as 5"]),
        ("a;b\n1,5;2\n3,5;4\n", ["decimal comma"]),
        ("name,y,kind,empty\na,1.5,x,\nb,2.5,z,\n", ["not used: kind"]),
    ],
)
def test_notes_say_how_the_cells_were_taken(text, notes):
    assert read(text, None).notes == notes


def test_a_sign_is_noted_in_any_column_of_a_long_or_wide_table():
    assert table._notes_on_signs([["1"] * 600, ["1"] * 300 + ["$1"] * 300]) == ["the sign $ is left out"]
    assert table._notes_on_signs([["1"]] * 300 + [["$1"]] * 300 + [["1"]] * 600) == ["the sign $ is left out"]


def test_only_a_sample_of_a_long_table_is_searched_for_signs(monkeypatch):
    searched = []
    monkeypatch.setattr(table, "tidy", lambda cell: searched.append(cell) or cell)
    table._notes_on_signs([["1"] * 7] * 1000)
    assert 250 < len(searched) <= 500


@pytest.mark.parametrize(("decimal", "value"), [("point", 1234), ("comma", 1.234)])
def test_data_decimal_settles_a_doubtful_mark(decimal, value):
    assert read("t;y\n1;1,234\n2;5\n", decimal=decimal).values[0, 0] == value


def test_the_account_names_rows_columns_gaps_labels_and_roles():
    data = read("name,y,u,e\nann,1.5,2,1\nbob,,3,1\ncy,2.5,4,1\n", inputs="u", errors="e")
    assert data.input_names == ["u"]
    assert table.account(data) == (
        "3 rows, 1 column(s) (y), 1 missing cells; rows labelled by name (ann to cy); inputs: u; errors: e"
    )


def test_a_panels_account_has_the_shortest_and_the_longest_unit():
    data = read("site,t,y\na,1,1.5\na,2,2.5\nb,1,3.5\nb,2,4.5\nb,3,5.5\n", group="site")
    assert "2 unit(s) by site (a, b), of 2 to 3 rows each; rows labelled by t" in table.account(data)


def test_a_panel_pools_its_units_rows_in_their_own_order():
    text = "site,t,y,u\na,2,2.5,20\nb,1,3.5,30\na,1,1.5,10\nc,1,,0\n"
    data = read(text, group="site", inputs="u")
    assert data.values[:, 0].tolist() == [1.5, 2.5, 3.5]
    assert data.inputs[:, 0].tolist() == [10, 20, 30]
    assert data.labels == ["1", "2", "1"]
    assert data.times is None
    assert panels.findings_of(data).kinds == ["empty_units"]


def test_a_panel_counts_its_unusable_units_among_all():
    text = "site,y\na,1.5\na,2.5\nb,-1\nb,2\nc,3\nc,4\n"
    data = read(text, group="site", transform="log")
    assert list(data.groups.failures) == ["b"]
    assert "1 of 3" in panels.findings_of(data)["unusable_units"].message
    assert "needs positive values" in refusal("site,y\na,-1\na,2\n", group="site", transform="log")


@pytest.mark.parametrize(
    ("texts", "labels"),
    [(["1871.0", "-2.0"], ["1871", "-2"]), (["1.0", "1.5"], ["1.0", "1.5"]), (["v1.0"], ["v1.0"])],
)
def test_labels_lose_their_fractions_only_if_all_are_empty(texts, labels):
    assert table._without_empty_fractions(texts) == labels


def test_a_code_for_missing_is_warned_of_in_inputs_too():
    finding = read("y,u\n1.5,1\n2.5,-999\n3.5,2\n4.5,-999\n", inputs="u").warnings["missing_code"]
    assert finding.message.startswith("u holds -999 in 2 row(s)")


def test_series_that_only_share_their_times_are_warned_of():
    data = read("t,kind,y\n1,a,1.5\n1,b,2.5\n2,a,2.5\n2,b,1.5\n")
    assert "by kind (a, b)" in data.warnings["mixed_series"].message


def test_only_the_data_file_is_put_in_order_of_time():
    Path("file").write_text("t,y\n2,2.5\n1,1.5\n")
    settings = DataSettings(path="file")
    assert table.read_table(settings).values[:, 0].tolist() == [1.5, 2.5]
    assert table.read_table(settings, key="model.history").values[:, 0].tolist() == [2.5, 1.5]


def test_values_are_contiguous_beside_inputs():
    assert read("a,b,u\n1.5,2,3\n4,5,6\n", None, inputs="u").values.flags.c_contiguous


def test_errors_go_with_the_columns_that_they_name():
    data = read("a,b,sd_b,sd_a\n1.5,2,0.2,0.1\n", None, errors=["sd_b", "sd_a"])
    assert data.errors.tolist() == [[0.1, 0.2]]
    assert "sd_a for a, sd_b for b" in data.notes


@pytest.mark.parametrize(("expected", "order"), [(["x", "y"], 1), (["y", "x"], -1), (None, 1)])
def test_metres_and_their_errors_take_the_models_order(expected, order):
    text = "lat,lon,sd_north,sd_east\n0.0,0.0,2,1\n0.0,0.001,2,1\n"
    data = read(text, expected, errors=["sd_north", "sd_east"], transform="latlon_to_metres")
    assert data.columns == ["east", "north"][::order]
    assert data.errors[0].tolist() == [1, 2][::order]


@pytest.mark.parametrize(("header", "first_row"), [("north,east", [2, 1.5]), ("Y1,Y2", [1.5, 2])])
def test_meanings_order_the_columns_unless_they_have_the_models_own_names(header, first_row):
    Path("file").write_text(f"{header}\n1.5,2\n3,4\n")
    data = table.read_table(DataSettings(path="file"), ["y1", "y2"], meanings=["x", "y"])
    assert data.values[0].tolist() == first_row


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("y,u\n1.5,1\n2.5,\n3.5,\n", {"inputs": "u"}, "line 3: an input is missing"),
        ("y,u,v\n1.5,1,1\n2.5,,2\n", {"inputs": ["u", "v"]}, "line 3: an input is missing"),
        ("y,d,e\n1.5,1,1\n", {"errors": ["d", "e"]}, "needs one column, or one for each of y"),
        ("t,y,z\n1,,1\n2,,2\n", {"columns": "y"}, "every cell of y is missing"),
        ("site,y,z\na,,1\na,,2\n", {"columns": "y", "group": "site"}, "every cell of y is missing"),
        ("site,u\na,1.5\na,2.5\n", {"inputs": "u", "group": "site"}, "has only inputs"),
    ],
)
def test_a_role_that_the_cells_cannot_fill_is_refused(text, keys, words):
    assert words in refusal(text, **keys)


@pytest.mark.parametrize(
    ("text", "width", "keys", "hint"),
    [
        (numbers(2, 3), 2, {}, "data.transpose=true"),
        (numbers(3, 2), 2, {"transpose": True}, "change the model's size"),
        (numbers(3, 12), 1, {}, "if each row is a year"),
        (numbers(3, 12), 2, {}, "change the model's size"),
        (numbers(3, 11), 1, {}, "change the model's size"),
        (" ".join("abcdefghijkl") + "\n" + numbers(3, 12), 1, {}, "change the model's size"),
    ],
    ids=range(6),
)
def test_a_wrong_width_gets_the_hint_that_suits_the_shape(text, width, keys, hint):
    assert hint in refusal(text, [f"y{k + 1}" for k in range(width)], **keys)


@pytest.mark.parametrize(("width", "given", "is_shown"), [(8, 10, True), (9, 10, False), (3, 2, False)])
def test_up_to_eight_columns_are_shown_as_a_choice(width, given, is_shown):
    message = refusal(numbers(2, given), [f"y{k + 1}" for k in range(width)])
    assert advice(message) == ([{"columns": list(range(width))}] if is_shown else [])


def test_a_side_files_other_columns_follow_in_their_numbered_order():
    text = "beam10,t,label,beam2,beam3,\n10,0.5,a,2,,\n11,1.5,b,3,,\n"
    assert quantities(text, ["time"]) == [[0.5], [1.5]]
    np.testing.assert_array_equal(quantities(text, ["time"], with_rest=True)[0], [0.5, 2, np.nan, 10])


@pytest.mark.parametrize(
    ("text", "words"), [("t\n0.5\n", "has 1 column"), ("t,x\n0.5,1\n", "has x where the speed belongs")]
)
def test_a_side_file_without_the_wanted_quantity_is_refused(text, words):
    with pytest.raises(PisError, match=words):
        quantities(text, ["time", "speed"])
