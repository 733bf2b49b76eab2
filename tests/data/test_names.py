"""Names beat positions, and no guess goes against a file's names or order in silence."""

import itertools
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pis import PisError
from pis.data.centuries import full_years
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from pis.models.linkage.marker_map import read_map
from pis.models.linkage.pedigree import read_pedigree
from pis.models.robot.logs import read_robot_data
from tests.data.reading import advice, read, refusal
from tests.helpers import make_model

XY = ["x", "y"]
METRES = {"transform": "latlon_to_metres"}


@pytest.mark.parametrize("file", ["lon_first_movebank.csv", "lon_first_xy.csv", "track.gpx"])
def test_a_track_runs_east_at_ten_metres_a_second(file):
    np.testing.assert_allclose(read(file, XY, **METRES).values[-1] / 59, [10, 0], atol=0.05)


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ("lat", "lng"),
        ("LAT", "LONG"),
        ("decimalLatitude", "decimalLongitude"),
        ("Latitude (deg)", "Longitude (deg)"),
        ("dec_lat_va", "dec_long_va"),
        ("GPSLatitude", "GPSLongitude"),
        ("POINT_Y", "POINT_X"),
        ("Breitengrad", "Längengrad"),
        ("lat", "other"),
    ],
)
def test_degrees_in_any_order_and_spelling(latitude, longitude):
    table = pd.DataFrame({latitude: [50, 50.001], longitude: [10, 10.001]})
    for order in itertools.permutations(table):
        for keys in ({}, {"columns": list(order)}):
            data = read(table[list(order)].to_csv(index=False), XY, **METRES, **keys)
            np.testing.assert_allclose(data.values[1], [71.696, 111.229], atol=0.01)


def test_errors_and_a_model_that_puts_north_first_follow_the_degrees():
    text = "lat,lon,height,lat_sd,lon_sd\n50,10,3,1,2\n50.001,10.001,4,1,2\n"
    for expected, order in ((XY, [0, 1]), (["north", "east"], [1, 0])):
        data = read(text, expected, errors=["lat_sd", "lon_sd"], **METRES)
        np.testing.assert_allclose(data.values[1], np.array([71.696, 111.229])[order], atol=0.01)
        assert data.errors[0].tolist() == np.array([2, 1])[order].tolist()


@pytest.mark.parametrize(
    ("expected", "names"),
    [
        (["real", "imaginary"], ["I", "Q"]),
        (["real", "imaginary"], ["Re", "Im"]),
        (["real", "imaginary"], ["in-phase (V)", "quadrature (V)"]),
        (XY, ["easting", "northing"]),
        (XY, ["X (m)", "Y (m)"]),
        (["x", "vx", "y", "vy"], ["pos_x", "vel_x", "posY", "v_y"]),
        (["range", "bearing"], ["distance_m", "azimuth_rad"]),
        (["cases", "deaths"], ["New cases", "New deaths"]),
        (["prey", "predators"], ["prey", "lynx"]),
    ],
)
def test_a_models_columns_are_found_in_any_order(expected, names):
    table = pd.DataFrame([np.arange(len(names)) + 0.5] * 2, columns=names)
    for order in itertools.permutations(names):
        data = read(table[list(order)].to_csv(index=False), expected)
        assert data.columns == names and data.values.tolist() == table.to_numpy().tolist()
        assert not data.warnings


def test_names_that_say_nothing_keep_the_files_order():
    assert read("y0,y1,y2\n1.5,2,3\n", ["y1", "y2", "y3"]).columns == ["y0", "y1", "y2"]
    assert read("b,a\n1.5,2\n", XY).columns == ["b", "a"]
    assert "gives 2" in refusal("north,south\n1.5,2\n", ["y"])


@pytest.mark.parametrize(
    ("model", "names", "shuffled"),
    [
        ("radar_tracking", ["x1", "y1", "x2", "y2"], ["x1", "x2", "y1", "y2"]),
        (
            "speed_heading",
            ["a_east", "a_north", "b_east", "b_north"],
            ["a_north", "a_east", "b_north", "b_east"],
        ),
        ("radar_tracking", ["y1", "y2", "y3", "y4"], ["y2", "y1", "y3", "y4"]),
    ],
)
def test_numbered_columns_have_meanings(model, names, shuffled):
    table = pd.DataFrame([[1.5, 2.5, 3.5, 4.5]], columns=names)
    assert make_model(model).read(DataSettings(table=table[shuffled])).columns == names


def test_inputs_and_errors():
    text = "Observer Y (m),bearing,Observer X (m)\n2,0.5,1\n2,0.6,1\n"
    assert read(text, ["bearing"], ["observer_x", "observer_y"]).inputs[0].tolist() == [1, 2]
    data = read("y,x,sigma_y,xerr\n2,1,0.2,0.1\n", XY, errors=["sigma_y", "xerr"])
    assert data.values.tolist() == [[1, 2]] and data.errors.tolist() == [[0.1, 0.2]]


def test_a_typed_order_stands_with_a_warning():
    text = "north,east,price,rain\n2.5,1,3,4\n"
    data = read(text, XY, ["rain", "price"], columns=["north", "east"], inputs=["price", "rain"])
    assert data.values.tolist() == [[2.5, 1]]
    columns, inputs = (advice(data.warnings[f"data.{key}_order"].text)[0] for key in ("columns", "inputs"))
    mended = read(text, XY, ["rain", "price"], **columns, **inputs)
    assert mended.values.tolist() == [[1, 2.5]] and mended.inputs.tolist() == [[4, 3]] and not mended.warnings
    assert not read(text, XY, columns=[0, 1]).warnings


@pytest.mark.parametrize(
    ("header", "expected"),
    [("range,bearing", XY), ("lat,lon", XY), ("magnitude,phase", ["real", "imaginary"])],
)
def test_other_quantities_are_warned_of(header, expected):
    assert "misnamed" in read(f"{header}\n1.5,2\n", expected).warnings


def test_sensors_follow_the_names_in_their_history_and_positions():
    readings = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=["s1", "s2", "s3"])
    readings.to_csv("history.csv", index=False)
    Path("places.csv").write_text("sensor,x,y\ns3,3.5,0\ns1,1.5,0\ns2,2.5,0\n")
    shuffled = DataSettings(table=readings[["s2", "s3", "s1"]])
    model = make_model("temperature", history="history.csv", positions="places.csv")
    assert model.read(shuffled).columns == ["s1", "s2", "s3"]
    assert model.sensor_positions[:, 0].tolist() == [1.5, 2.5, 3.5]
    assert make_model("temperature", positions="places.csv").read(shuffled).columns == ["s3", "s1", "s2"]


@pytest.mark.parametrize("readings", ["measurement", "scan"])
def test_a_robots_logs_in_any_order(readings):
    rng = np.random.default_rng(0)
    headers = {
        "odometry": ["time", "linear_velocity", "angular_velocity"],
        "measurement": ["time", "id", "range (m)", "bearing (rad)"],
        "scan": ["time", "beam1", "beam2", "beam10"],
        "truth": ["time", "x", "y", "theta"],
        "landmarks": ["id", "x", "y"],
    }
    for folder in ("usual", "reversed"):
        Path(folder).mkdir()
    for role in ("odometry", readings, "truth", "landmarks"):
        log = pd.DataFrame(rng.random((8, len(headers[role]))), columns=headers[role])
        log[[name for name in log if name in ("time", "id")]] = np.arange(8.0)[:, None] + np.zeros(
            1 + (role == "measurement")
        )
        log.to_csv(f"usual/{role}.csv", index=False, header=False)
        log.iloc[:, ::-1].to_csv(f"reversed/{role}.csv", index=False)
    usual, other = (read_robot_data(DataSettings(path=folder), 1.0) for folder in ("usual", "reversed"))
    np.testing.assert_equal(
        [other.values, other.truth, other.extra], [usual.values, usual.truth, usual.extra]
    )


@pytest.mark.parametrize(
    "readings", ["beam1 beam2 beam10", "landmark1 range1 bearing1 landmark2 range2 bearing2"]
)
def test_a_robots_table_in_any_order(readings):
    names = ["forward", "sideways", "turn", *readings.split()]
    table = pd.DataFrame([np.arange(len(names)) + 0.5], columns=names)
    data = read_robot_data(DataSettings(table=table[sorted(names)]), 1.0)
    assert data.columns == names and data.values.tolist() == table.to_numpy().tolist()


def test_a_pedigree_follows_its_header():
    Path("usual.ped").write_text("1 1 0 0 1 2 1 2 3 3\n1 2 0 0 2 1 1 1 4 4\n1 3 1 2 1 2 2 1 3 4\n")
    Path("other.ped").write_text(
        "IID FID mother father pheno sex m2 m1\n1 1 0 0 2 1 3 3 1 2\n2 1 0 0 1 2 4 4 1 1\n3 1 2 1 2 1 3 4 2 1\n"
    )
    usual, other = (read_pedigree(Path(name), ["m1", "m2"]).values for name in ("usual.ped", "other.ped"))
    np.testing.assert_array_equal(other, usual)


def test_a_marker_map_follows_its_header():
    Path("map").write_text("position,name,notes\n1.5,m1,a\n12,m2,b\n")
    markers = read_map(Path("map"))
    assert markers.names == ["m1", "m2"] and markers.positions.tolist() == [1.5, 12]
    Path("map").write_text("name,position\nm1,NA\nm2,12\n")
    with pytest.raises(PisError, match="line 2"):
        read_map(Path("map"))


def test_two_digit_years_keep_a_files_order():
    data = read("two_digit_years.csv")
    assert data.values[0, 0] == 4.89 and (np.diff(data.times) == 1).all() and not data.warnings
    assert "years as 1964 to 1973" in account(data)
    for dates in (["Nov-68", "Dec-68", "Jan-69"], ["1-Nov-68", "1-Dec-68", "1-Jan-69"]):
        data = read("date,y\n" + "".join(f"{date},1.5\n" for date in dates))
        assert data.labels == dates and "1968 to 1969" in account(data)


@pytest.mark.parametrize(
    "years",
    [range(1900, 2025), range(2024, 1947, -1), range(1950, 1966), [1970, 2024], [1972, 1964, 1999, 2003]],
)
def test_centuries(years):
    assert full_years([year % 100 for year in years]) == list(years)


def test_a_header_that_is_one_name_short():
    assert "data.skip=1" in refusal("short_header.csv", columns=["Average"])
    assert read("short_header.csv", skip=1, columns=[2]).values[0, 0] == 400.07
    assert "which has none" in refusal("a,b\n1.5,2,7\n0.5,3,7\n2.5,4,7\n", None)
    from_r = read("date,y\n1,2024-01-01,1.5\n2,2024-01-02,0.5\n")
    assert from_r.columns == ["y"] and from_r.label_name == "date"


def test_the_member_that_is_named_is_read():
    assert read("two_members.zip", sheet="licensed_drivers.csv").columns == ["drivers"]
    assert "licensed_drivers.csv, codes.txt" in refusal("two_members.zip")
    with zipfile.ZipFile("one.zip", "w") as archive:
        archive.writestr("readme_counts.csv", "y\n1.5\n")
        archive.writestr("LICENSE.txt", "1")
        archive.writestr("a.csv", "y\n2.5\n")
    assert read_table(DataSettings(path="one.zip")).values == 2.5
    assert read_table(DataSettings(path="one.zip", sheet="readme_counts.csv")).values == 1.5
    assert "only a.csv" in refusal(str(Path("one.zip").resolve()), sheet="b.csv")
