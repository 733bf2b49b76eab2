"""A robot's folders of logs, tables of steps, maps and lists of landmarks, on files small enough to work by hand."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pis.core.errors import PisError
from pis.data.settings import DataSettings
from pis.models.robot import logs
from pis.models.robot.maps import read_map
from pis.models.robot.world import landmark_map
from tests.helpers import make_model

NAN = np.nan
STRAIGHT = "100 2 0|101 2 0|103 2 0"  # three seconds at two metres a second
SIGHTINGS = "101 5 4 0.5|103 6 1 -0.2"


def folder_of(**files):
    """A bar ends a line, and None leaves a file out."""
    Path("logs").mkdir(exist_ok=True)
    for name, text in ({"Odometry": STRAIGHT, "Measurement": SIGHTINGS} | files).items():
        if text is not None:
            Path("logs", f"{name}.dat").write_text(text.replace("|", "\n") + "\n")
    return DataSettings(path="logs")


def read_logs(**files):
    return logs.read_robot_data(folder_of(**files), 1.0)


def read_steps(names):
    count = len(names.split(","))
    Path("steps.csv").write_text(names + ("\n" + ",".join(str(k + 0.5) for k in range(count))) * 2)
    return logs.read_robot_data(DataSettings(path="steps.csv"), 1.0)


def test_a_folder_becomes_steps_of_odometry_and_sightings():
    data = read_logs(Measurement="103 6 1 -0.2|101 5 4 0.5")
    np.testing.assert_allclose(
        data.values, [[2, 0, 0, 5, 4, 0.5], [2, 0, 0, NAN, NAN, NAN], [2, 0, 0, 6, 1, -0.2]], atol=1e-12
    )
    assert data.columns == ["forward", "sideways", "turn", "landmark1", "range1", "bearing1"]
    assert (data.label_name, data.labels) == ("seconds", ["1", "2", "3"])
    assert data.notes == ["a step's unused slots for sightings count as missing"]
    assert data.extra == {"logged": True}
    assert data.truth is None


def test_a_steps_odometry_is_in_the_frame_of_the_pose_before_it():
    data = read_logs(Odometry="100 2 0.4|101 1 -0.6|102 9 9")
    expected = [[2 * np.cos(0.2), 2 * np.sin(0.2), 0.4], [np.cos(0.3), -np.sin(0.3), -0.6]]
    np.testing.assert_allclose(data.values[:, :3], expected)


def test_scans_are_read_where_there_are_no_sightings():
    data = read_logs(Measurement=None, Scan="101.1 1 2|102.9 3 4")
    assert data.columns[3:] == ["beam1", "beam2"]
    np.testing.assert_array_equal(data.values[:, 3:], [[1, 2], [NAN, NAN], [3, 4]])
    with pytest.raises(PisError, match="has range beams"):
        make_model("slam").read(DataSettings(path="logs"))


def test_barcodes_become_numbers_and_unlisted_ones_are_left_out():
    data = read_logs(Barcodes="1 5|2 8", Measurement="101 5 4 0|102 6 1 0|103 8 1 0")
    np.testing.assert_array_equal(data.values[:, 3], [1, NAN, 2])


def test_the_folders_map_keeps_its_own_landmarks_sightings_and_counts_the_others():
    data = read_logs(Landmark_Groundtruth="6 1 2|9 3 4", Measurement=SIGHTINGS + "|102 7 1 0")
    np.testing.assert_array_equal(data.values[:, 3], [NAN, NAN, 6])
    assert data.extra["landmarks"].tolist() == [[6, 1, 2], [9, 3, 4]]
    assert data.notes[0] == "1 sightings of landmarks; 2 of other things left out"


def test_the_truth_is_interpolated_the_short_way_round():
    data = read_logs(Groundtruth=f"100 0 10 3|103 6 7 {3.3 - 2 * np.pi}")
    np.testing.assert_allclose(data.extra["start"], [0, 10, 3])
    np.testing.assert_allclose(data.truth, [[2, 9, 3.1], [4, 8, 3.2 - 2 * np.pi], [6, 7, 3.3 - 2 * np.pi]])


def test_the_truth_is_unknown_outside_its_log():
    data = read_logs(Groundtruth="100.5 0 0 0|102.5 2 0 0")
    assert data.extra["start"] is None
    np.testing.assert_allclose(data.truth[:, 0], [0.5, 1.5, NAN])


def test_hidden_files_folders_and_other_files_are_passed_over():
    Path("logs/odometry_old").mkdir(parents=True)
    files = {".Odometry": "junk", "About": "junk", "Notes": "junk"}
    assert read_logs(**files).values.shape == (3, 6)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"Odometry": None}, "needs a file with 'odometry'"),
        ({"Measurement": None}, "needs a file with 'odometry'"),
        ({"Sightings": SIGHTINGS}, "two files of sightings: Measurement.dat and Sightings.dat"),
        ({"Odometry": "1 2|2 3"}, "Odometry.dat should have the columns time, speed, turn rate"),
        ({"Odometry": "1 2 nan|2 nan 3"}, "Odometry.dat has no complete row"),
        ({"Truth": "100 2 nan 0|101 nan 3 0"}, "Truth.dat has no complete row"),
        ({"Odometry": "100 2 0|101 2 0|nan 2 0|103 2 0"}, "row 3: the first column is empty"),
        ({"Measurement": None, "Scan": "101|102"}, "has times alone"),
        ({"Measurement": "5 1 2 0|6 1 2 0"}, "share one clock"),
        ({"Measurement": "101 1 2 nan|102 1 nan 0"}, "No usable reading"),
    ],
)
def test_a_folders_fault_is_named(files, words):
    with pytest.raises(PisError, match=words):
        read_logs(**files)


def test_a_folder_takes_no_choice_of_rows():
    folder_of()
    with pytest.raises(PisError, match="applies to one table"):
        logs.read_robot_data(DataSettings(path="logs", where={"a": 1}), 1.0)


def test_the_last_step_never_ends_after_the_odometry():
    assert logs._step_ends(np.array([4, 4.5]), 0.5, None).tolist() == [4, 4.5]
    assert logs._step_ends(np.array([0, 1.7]), 0.1, None)[-1] <= 1.7 < 17 * 0.1


def test_a_logs_size_is_checked_before_it_is_built(monkeypatch):
    sizes = []
    monkeypatch.setattr(logs, "check_numbers", lambda count, what: sizes.append(count))
    ends = np.arange(6.0)
    track = np.array([[0, 0, 0, 0], [5, 5, 0, 0.0]])
    sightings = logs._sightings_by_step(np.array([[1, 7, 1, 0], [1, 8, 1, 0.0]]), ends, track)
    scans = logs._scans_by_step(np.ones((1, 5)), ends, 1.0)
    assert sizes == [sightings.size, scans.size] == [30, 20]


def test_a_sighting_is_carried_through_a_turn_to_the_end_of_its_step():
    track = np.array([[0, 0, 0, 0], [1, 0, 0, 0.8]])
    row = logs._sightings_by_step(np.array([[0.25, NAN, 2, 0.1]]), np.array([0, 1.0]), track)
    np.testing.assert_allclose(row, [[NAN, 2, 0.1 - 0.6]])


@pytest.mark.parametrize(
    ("names", "columns", "order"),
    [
        ("beam,Turn,forward,sideways", ["beam"], [2, 3, 1, 0]),
        (
            "forward,sideways,turn,range2,bearing2,landmark2,bearing1,landmark1,range1",
            ["landmark1", "range1", "bearing1", "landmark2", "range2", "bearing2"],
            [0, 1, 2, 7, 8, 6, 5, 3, 4],
        ),
    ],
)
def test_a_table_of_steps_is_put_in_order(names, columns, order):
    data = read_steps(names)
    assert data.columns[3:] == columns
    assert (data.values[0] - 0.5).tolist() == order


@pytest.mark.parametrize(
    "names", ["forward,sideways,turn", "forward,turn,beam1,beam2", "forward,sideways,turn,landmark1,range1"]
)
def test_a_table_needs_odometry_and_whole_readings(names):
    with pytest.raises(PisError, match="needs the columns forward, sideways, turn"):
        read_steps(names)


def ros_map(pixels, **changes):
    Image.fromarray(np.array([pixels], np.uint8)).save("a.png")
    keys = {
        "image": "a.png",
        "resolution": 0.25,
        "origin": [1, 2, 0.5],
        "negate": 0,
        "free_thresh": 0.25,
        "occupied_thresh": 0.65,
    }
    Path("a.YML").write_text("\n".join(f"{key}: {value}" for key, value in (keys | changes).items()))
    return read_map("a.YML")


@pytest.mark.parametrize(
    ("keys", "free", "wall"),
    [
        ({}, 192, 191),  # a quarter of 255 is 63.75
        ({"negate": 1}, 63, 64),
        ({"mode": "raw"}, 24, 26),
        ({"mode": "raw", "negate": 1}, 231, 229),
        ({"free_thresh": 1, "occupied_thresh": 0.25}, 192, 191),
        ({"free_thresh": 1, "occupied_thresh": 0}, 255, 254),
        ({"occupied_thresh": 1}, 192, 191),
        ({}, [255, 255, 66], [255, 255, 63]),
        ({}, [192, 192, 192, 0], [191, 191, 191, 255]),
        ({"mode": "scale"}, [255, 255, 255, 255], [255, 255, 255, 254]),
        ({"mode": "scale"}, 192, 191),
    ],
)
def test_a_ros_maps_cell_is_free_below_its_threshold(keys, free, wall):
    grid = ros_map([free, wall], **keys)
    assert grid.free.tolist() == [[True, False]]
    assert (grid.resolution, grid.origin, grid.image) == (0.25, (1, 2, 0.5), "a.png")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"resolution": 0}, "resolution: input should be greater than 0"),
        ({"free_thresh": 1.5}, "free_thresh: input"),
        ({"occupied_thresh": 1.5}, "occupied_thresh: input"),
        ({"free_thresh": 0}, "Check its negate and free_thresh"),
        ({"image": 7}, "no such file"),
        ({"negate": "2026-13-45"}, "it is not valid YAML"),
    ],
)
def test_a_ros_maps_bad_key_is_named(keys, words):
    with pytest.raises(PisError, match=words):
        ros_map([255], **keys)


def test_a_ros_map_without_keys_says_so():
    Path("a.yaml").write_text("- a list")
    with pytest.raises(PisError, match="it holds no keys"):
        read_map("a.yaml")


def test_a_picture_is_free_only_where_it_is_all_but_white():
    Image.fromarray(np.array([[250, 251]], np.uint8)).save("a.png")
    grid = read_map("a.png")
    assert grid.free.tolist() == [[False, True]]
    assert grid.origin == (0, 0, 0)


def test_a_ros_maps_box_and_walls_lie_in_its_own_frame():
    ros_map([255, 0], origin=[1, 2, np.pi / 2])
    model = make_model("robot_localization", map="a.YML")
    np.testing.assert_allclose(model.map_box(), [[0.75, 2], [1, 2.5]])
    np.testing.assert_allclose([model.walls()["x"], model.walls()["y"]], [[0.875], [2.375]])
    assert model.files == {"model.map": "a.YML", "model.map.image": "a.png", "model.landmarks": None}


@pytest.mark.parametrize("rows", [[], [[1, 0, 0], [1, 2, 3]], [[1, 0, 0], [2, NAN, 3]]])
def test_landmarks_need_whole_rows_and_numbers_of_their_own(rows):
    with pytest.raises(PisError, match="needs whole rows"):
        landmark_map(rows)


def test_landmarks_may_share_a_coordinate():
    assert landmark_map([[1, 0, 5], [2, 0, 5]]).tolist() == [[1, 0, 5], [2, 0, 5]]
