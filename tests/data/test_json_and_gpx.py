import json

import numpy as np
import pandas as pd
import pytest

from pis.data import sources
from tests.data.reading import advice, read, refusal
from tests.helpers import CASES

DATES = ["2024-01-01", "2024-01-02", "2024-01-03"]
VALUES = [1.5, None, 3]
FRAME = pd.DataFrame({"y": VALUES}, DATES)
PAIRS = list(zip(DATES, VALUES, strict=True))
RECORDS = [{"date": date, "y": y} for date, y in PAIRS]
ANSWERS = {
    "records": RECORDS,
    "absent keys": [{key: value for key, value in record.items() if value} for record in RECORDS],
    "fred": {
        "count": 3,
        "observations": [
            {"realtime_start": "2024-06-01", "date": date, "value": str(y or ".")} for date, y in PAIRS
        ],
    },
    "world bank": [
        {"page": 1, "total": 3},
        [{"country": {"id": "AL"}, "date": date, "value": y, "decimal": 1} for date, y in PAIRS[::-1]],
    ],
    "columns": {"latitude": 52.5, "units": {"y": "mm"}, "daily": {"time": DATES, "y": VALUES}},
    "nested": {"timeSeries": [{"site": 7, "values": [{"value": RECORDS}]}]},
    "rows": [["date", "y"], *PAIRS],
    "pairs": {"prices": PAIRS},
    "by date": dict(PAIRS),
}
TEXTS = {name: json.dumps(answer) for name, answer in ANSWERS.items()}
TEXTS |= {
    f"pandas {orient}": FRAME.to_json(orient=orient) for orient in ("split", "index", "columns", "table")
}
TEXTS["lines"] = "\n".join(map(json.dumps, RECORDS))


@pytest.mark.parametrize("form", TEXTS)
def test_json_as_services_send_it(form):
    data = read(TEXTS[form] + "\n")
    np.testing.assert_array_equal(data.values[:, 0], [1.5, np.nan, 3])
    assert data.labels == DATES


def test_records_equal_what_pandas_reads():
    data = read("records.json")
    np.testing.assert_allclose(data.values[:, 0], pd.read_json(CASES / "records.json")["y"])
    assert len(data.values) == 72 and data.time_unit == "months"


def test_one_of_several_tables_is_chosen():
    text = json.dumps({"daily": RECORDS, "hourly": RECORDS[::2]}) + "\n"
    assert "data.sheet: daily, hourly" in refusal(text)
    assert len(read(text, sheet="hourly").values) == 2


def test_geojson_has_longitude_first():
    points = [[10, 50], [10.001, 50.001]]
    features = [{"geometry": {"type": "Point", "coordinates": point}, "properties": {}} for point in points]
    for document in ({"features": features}, {"type": "LineString", "coordinates": points}):
        data = read(json.dumps(document) + "\n", ["x", "y"], transform="latlon_to_metres")
        np.testing.assert_allclose(data.values[1], [71.696, 111.229], atol=0.01)


def test_a_header_in_brackets_is_no_json():
    assert read("[s],[m]\n0.5,1.5\n0.7,2.5\n", None).values.shape == (2, 2)


def gpx(*tracks):
    body = "".join(f"<trk><name>a</name><trkseg>{points}</trkseg></trk>" for points in tracks)
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><wpt lat="1" lon="1"/>{body}</gpx>\n'


def fixes(latitude):
    return "".join(
        f'<trkpt lon="10.00{k}" lat="{latitude}.00{k}"><ele>3</ele><time>2024-05-01T10:00:0{k}Z</time>'
        f"<extensions><g:TrackPointExtension><g:hr>9{k}</g:hr></g:TrackPointExtension></extensions></trkpt>"
        for k in range(5)
    )


def test_gpx_with_extensions_and_several_tracks():
    assert read(gpx(fixes(50)), columns=["hr"]).values[:, 0].tolist() == [90, 91, 92, 93, 94]
    both = gpx(fixes(40), fixes(50))
    keys = advice(refusal(both, ["x", "y"], transform="latlon_to_metres"))[0]
    assert keys == {"where": {"track": 1}}
    data = read(both, ["x", "y"], transform="latlon_to_metres", where={"track": 2})
    np.testing.assert_allclose(data.values[1], [71.696, 111.229], atol=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            '<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>',
            "DOCTYPE",
        ),
        ('<?xml version="1.0"?><kml/>', "only GPX"),
        ("<gpx><trk>", "damaged XML"),
        ("<gpx/>", "no track"),
        ('[{"y": 1},\n{"y": 2', "not valid JSON"),
        ('{"error": "no such series"}', "no table of numbers"),
        ("[[1, 2], [3]]", "row 2 has 1 values"),
        ('[{"y": 1}, {"y": 2}, {"y": "high"}]', "record 3, y: 'high'"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_refusals(text, words):
    assert words in refusal(text + "\n")


def test_records_that_share_no_keys_do_not_fill_memory(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    assert "the limit" in refusal(json.dumps([{f"k{k}": k} for k in range(100)]) + "\n")
