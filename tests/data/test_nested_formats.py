"""The tables that JSON's layouts and GPX's points become."""

import json
from pathlib import Path

import pytest

from pis import PisError
from pis.data import sources
from pis.data.readers import gpx, json_tables
from pis.data.settings import DataSettings

PATH = Path("file")


def read_json(document, **keys):
    text = document if isinstance(document, str) else json.dumps(document)
    return json_tables.read(text.encode(), PATH, DataSettings(**keys))


def by_name(table):
    return {name: " ".join(cells) for name, cells in zip(table.names, table.cells, strict=True)}


def tables_in(document):
    return [name for name, _ in json_tables._tables(document, "", PATH)]


@pytest.mark.parametrize(
    ("text", "name", "is_json"),
    [("[1, 2]", "a", True), ('["a"]', "a.JSON", True), ('["a"]', "a.csv", False), ("1,2", "a.json", False)],
)
def test_json_is_known_by_its_opening_or_its_name_and_a_bracket(text, name, is_json):
    assert json_tables.recognises(text.encode(), Path(name)) == is_json


@pytest.mark.parametrize(
    ("document", "columns"),
    [
        ([1, None, 3], {"y": "1  3"}),
        ({"a": {"level": [1, 2]}}, {"level": "1 2"}),
        ({"a": {"level": [1, 2], "flow": [3]}}, {"level": "1 2"}),
        ([[1, 2], [3, 4]], {"column 0": "1 3", "column 1": "2 4"}),
        ([["a", "b"], [1, 2]], {"a": "1", "b": "2"}),
        ([["a", 1], ["b", 2]], {"column 0": "a b", "column 1": "1 2"}),
        ([{"v": [1, 2], "w": {"x": 3}, "none": []}], {"v.0": "1", "v.1": "2", "w.x": "3"}),
        ({"coordinates": [[1, 2], [3, 4]]}, {"longitude": "1 3", "latitude": "2 4"}),
        ([{"coordinates": 5}], {"coordinates": "5"}),
        ({"columns": ["a"], "data": [[1], [2]], "index": [7, 8]}, {"": "7 8", "a": "1 2"}),
        ({"columns": ["a"], "data": [[1], [2]], "index": [7]}, {"a": "1 2"}),
        ({"columns": ["a"], "data": [["b"], [2]]}, {"a": "b 2"}),
        ({"columns": [1, 2], "data": [3, 4]}, {"columns": "1 2", "data": "3 4"}),
        ({"2020": 1, "2021": 2}, {"": "2020 2021", "y": "1 2"}),
        ({"2020": {"a": 1}, "2021": {"a": 2}}, {"": "2020 2021", "a": "1 2"}),
        ({"a": {"0": 1, "1": 2}, "b": {"1": 3, "2": 4}}, {"": "0 1 2", "a": "1 2 ", "b": " 3 4"}),
        ({"2020": [1, 2]}, {"2020": "1 2"}),
        ({"2020": [1, 2], "b": [3, 4]}, {"2020": "1 2", "b": "3 4"}),
        ('{"a": 1}\n{"a": 2}\n', {"a": "1 2"}),
    ],
)
def test_each_layout_of_json(document, columns):
    assert by_name(read_json(document)) == columns


@pytest.mark.parametrize(
    ("document", "names"),
    [
        ({"a": [1, 2], "b": [{"y": 1}]}, ["", "b"]),
        ({"a": [1, 2], "b": [1, 2, 3]}, ["a", "b"]),
        ({"a": {"0": 1, "1": 2}, "b": {"x": [1]}}, ["a", "b"]),
        ({"1": [1, 2], "2": [[3, 4]]}, [""]),
        ([{"a": [1, 2], "b": [], "c": {"d": 1}}], [""]),
        ([{"a": {"b": [{"y": 1}]}}], ["", "0.a.b"]),
        ([{"page": 1}, [{"y": 1}]], ["1"]),
        ([[1, 2], {"y": [1]}], ["0", "1"]),
    ],
)
def test_tables_are_sought_within_wrappers_and_not_within_their_own_cells(document, names):
    assert tables_in(document) == names


def test_a_lone_row_of_words_is_no_header():
    assert json_tables._from_rows([["a"]], None, PATH) == [{"column 0": "a"}]


def test_an_inner_table_is_named_in_the_notes():
    assert read_json([1, 2]).notes == []
    assert read_json({"a": {"b": [{"y": 1}]}}).notes == ["table a.b"]


@pytest.mark.parametrize(
    ("document", "keys", "words"),
    [
        ([["a", "a"], [1, 2]], {}, "two columns one name"),
        ([[1, 2], [3]], {}, "row 2 has 1 values where the table has 2"),
        ([{"a": "b"}], {}, "no table of numbers"),
        ([1, 2], {"transpose": True}, "data.transpose does not apply"),
        ({"a" * 501: [[1, 2]]}, {}, "very long names"),
        ([{"a" * 500: {"y": 1}}], {}, "very long names"),
    ],
)
def test_json_without_a_proper_table_is_refused(document, keys, words):
    with pytest.raises(PisError, match=words):
        read_json(document, **keys)


def test_a_name_may_have_500_characters():
    assert len(read_json({"a" * 500: [[1, 2]]}).cells) == 2


def test_keys_that_are_years_lie_across():
    record = {"name": "a"} | {str(year): 1.5 for year in range(2000, 2005)}
    assert read_json([record], transpose=True).across == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(("count", "place", "is_seen"), [(199, 1, True), (200, 2, True), (400, 2, False)])
def test_a_long_list_is_judged_by_an_even_sample_of_its_records(count, place, is_seen):
    records = [{"y": "1" if k == place else "none"} for k in range(count)]
    assert json_tables._holds_numbers(records) == is_seen


@pytest.mark.parametrize(
    ("parse", "text", "size"),
    [
        (json_tables._parsed, '[{"a":1},2,\n3]', 2 * 260 + 2 * 200 + 2 * 14),
        (json_tables._parsed, "1 2 3 4", 4 * 260),
        (gpx._points, '<gpx><wpt lat="1" lon="2"/> </gpx>', 2 * 300 + 2 * 150 + 2 * 34),
    ],
)
def test_parsing_is_limited_by_the_objects_that_it_would_make(parse, text, size, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", size // 4)
    assert parse(text, PATH)
    monkeypatch.setattr(sources, "MAX_BYTES", size // 4 - 1)
    with pytest.raises(PisError, match="of memory to read"):
        parse(text, PATH)


def test_columns_with_labels_of_their_own_count_as_a_full_table(monkeypatch):
    columns = {"a": {"1": 1, "2": 2}, "b": {"3": 3, "4": 4}}
    monkeypatch.setattr(sources, "MAX_BYTES", 8 * sources.STRING_BYTES // 4 - 1)
    with pytest.raises(PisError, match="of memory to read"):
        json_tables._mapping_as_records(columns, PATH)


def read_gpx(content):
    return gpx.read(f"<gpx>{content}</gpx>".encode(), PATH, DataSettings())


def point(tag, latitude, content=""):
    return f'<{tag} lat="{latitude}" lon="0">{content}</{tag}>'


def test_tracks_go_before_routes_and_those_before_waypoints():
    waypoint = point("wpt", 1)
    route = f"<rte>{point('rtept', 2)}</rte>"
    track = f"<trk>{point('trkpt', 3)}</trk>"
    for latitude, content in enumerate([waypoint, waypoint + route, waypoint + route + track], 1):
        table = read_gpx(content)
        assert (by_name(table), table.index) == ({"latitude": str(latitude), "longitude": "0"}, [])


def test_tracks_are_numbered_from_one_and_waypoints_belong_to_none():
    tracks = f"<trk>{point('trkpt', 1) * 2}</trk><trk>{point('trkpt', 2)}</trk>"
    assert by_name(read_gpx(tracks))["track"] == "1 1 2"
    assert "track" not in read_gpx(point("wpt", 1) + "<trk/>" + point("wpt", 2)).names


def test_a_point_takes_only_the_texts_of_its_own_innermost_elements():
    content = "stray<ele> 5 </ele><extensions><hr>70</hr></extensions><time>2020-01-01</time>"
    table = read_gpx(point("wpt", 1, content) + "<name>later</name>" + point("wpt", 2))
    assert by_name(table) == {
        "time": "2020-01-01 ",
        "latitude": "1 2",
        "longitude": "0 0",
        "elevation": "5 ",
        "hr": "70 ",
    }
    assert table.index == [0]


@pytest.mark.parametrize(
    ("declared", "actual", "given", "notes"),
    [
        ("ISO-8859-2", "iso-8859-2", None, 0),
        ("ISO-8859-2", "utf-8", "utf-8", 0),
        ("UTF-16", "utf-8", None, 0),
        ("UTF-8", "cp1252", None, 1),
    ],
)
def test_a_declared_encoding_is_believed_unless_it_is_unicode_or_another_is_given(
    declared, actual, given, notes
):
    text = f'<?xml version="1.0" encoding="{declared}"?><gpx>{point("wpt", 1, "<name>Niš</name>")}</gpx>'
    table = gpx.read(text.encode(actual), PATH, DataSettings(encoding=given))
    assert (by_name(table)["name"], len(table.notes)) == ("Niš", notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [("<gpx/>", "holds no track"), (f"<gpx>{point('wpt', 1)}", "damaged XML"), ("<kml/>", "is <kml> markup")],
)
def test_xml_that_is_no_whole_gpx_with_points_is_refused(text, words):
    with pytest.raises(PisError, match=words):
        gpx.read(text.encode(), PATH, DataSettings())
