import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import stats
from scipy.stats import multivariate_normal

import pis
from pis.core.errors import PisError
from pis.core.summaries import wrap
from pis.data.settings import DataSettings
from pis.models.robot.landmark_filters import absorb
from pis.models.robot.maps import read_map
from pis.models.robot.pose_grid import pose_grid_filter
from pis.models.robot.world import cast_beams, corridor
from tests.helpers import (
    assert_less,
    assert_mean,
    estimates,
    make_job,
    make_model,
    metrics,
    named,
    shared_file,
    standard_error,
)

LANDMARKS = np.array([[1, 4, 0], [2, -4, 1], [3, 0, 4], [4, 1, -4]], float)


def write_logs():
    """A minute and a half on a circle, through headings of +-pi, with exact readings on an epoch clock."""
    time = np.arange(0, 90, 0.1)
    heading, clock = 0.2 * time, 1.2e9 + time
    place = -2j * np.exp(1j * heading)
    seen = LANDMARKS[np.arange(len(time)) % 4]
    offset = (seen[:, 1:] @ [1, 1j] - place) * np.exp(-1j * heading)
    Path("logs").mkdir()
    for name, columns in {
        "Odometry": [clock, 0 * time + 0.4, 0 * time + 0.2],
        "Measurement": [clock, seen[:, 0], np.abs(offset), np.angle(offset)],
        "Groundtruth": [clock, place.real, place.imag, wrap(heading, 2 * np.pi)],
        "Landmarks": LANDMARKS.T,
    }.items():
        np.savetxt(f"logs/{name}.dat", np.transpose(columns), "%.4f", "\t")


def test_beams_in_an_empty_room_have_their_geometric_length():
    rng = np.random.default_rng(0)
    x, y, angle = poses = rng.uniform([0, 0, -4], [30, 20, 4], (200, 3)).T.copy()
    expected = np.minimum(
        (30 * (np.cos(angle) > 0) - x) / np.cos(angle), (20 * (np.sin(angle) > 0) - y) / np.sin(angle)
    )
    assert cast_beams(np.ones((20, 30), bool), poses, np.zeros(1), 99.0)[0] == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize("name", ["map.pgm", "map.png"])
def test_a_map_is_read_with_north_at_its_top(name):
    Image.fromarray(np.where(corridor()[::-1], 254, 205).astype(np.uint8)).save(name)
    assert (read_map(name).free == corridor()).all()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("negate: 0", "", "negate: field required"),
        ("0.196", "19.6", "free_thresh"),
        ("0, 0, 0", "0, .nan, 0", "origin"),
        ("negate: 0", "negate: 1", "no free cell"),
        ("negate: 0", "negate: 0: 1", "line 4"),
        ("a.pgm", "b.pgm", "no such file"),
    ],
)
def test_a_bad_ros_map_is_explained(old, new, words):
    Image.new("L", (3, 3), 254).save("a.pgm")
    keys = "image: a.pgm\nresolution: 0.1\norigin: [0, 0, 0]\nnegate: 0\nfree_thresh: 0.196\noccupied_thresh: 0.65"
    Path("map.yaml").write_text(keys.replace(old, new))
    with pytest.raises(PisError, match=words):
        read_map("map.yaml")


@pytest.mark.slow
def test_localisation_agrees_with_the_exact_filter_on_a_grid():
    job = make_job(named("robot_localization", steps=6, beams=4), particles=10000)
    data = job.model.simulate(np.random.default_rng(0))
    exact, found = pose_grid_filter(job.model.given(data), data.values), estimates(job, data, 30)
    ratios = np.exp([each.log_evidence - exact.log_evidence for each in found])
    assert standard_error(ratios) < 0.05
    assert_mean(ratios, 1.0)
    assert_mean(ratios[:, None] * [each.mean[-1, :2] - exact.mean[-1, :2] for each in found], 0.0)


@pytest.mark.slow
def test_the_grid_is_fine_enough_in_heading_to_weigh_the_two_modes(monkeypatch):
    job = make_job("robot_localization", seed=7)
    data = job.dataset(17)
    usual = pose_grid_filter(job.model.given(data), data.values[:20])
    monkeypatch.setattr("pis.models.robot.pose_grid._HEADINGS_A_TURN", 7)
    fine = pose_grid_filter(job.model.given(data), data.values[:20])
    assert (np.abs(usual.mean - fine.mean) < 0.3 * fine.sd)[:, :2].all()


@pytest.mark.slow
def test_the_corridor_keeps_two_modes_until_the_alcove_settles_it(cli):
    assert cli("model=robot_localization replications=1 reference=false out=run")[0] == 0
    peaks, truth = (
        pd.read_csv("run/peaks.csv"),
        pd.read_csv("run/estimates.csv").query("variable == 'x'")["truth"],
    )
    assert peaks[["weight1", "weight2"]][:20].min(axis=None) > 0.03
    assert peaks["weight1"].iloc[-1] > 0.99
    assert peaks["x1"].iloc[-1] == pytest.approx(truth.iloc[-1], abs=0.5)


@pytest.mark.slow
def test_a_landmarks_update_is_the_extended_kalman_filters():
    rng = np.random.default_rng(0)
    for _ in range(20):
        pose, mean, root = rng.normal(size=3), 5 + rng.normal(size=2), 0.3 * rng.normal(size=(2, 2))
        cov, noise, error = root @ root.T, np.diag([0.04, 0.01]), 0.1 * rng.normal(size=2)
        east, north = mean - pose[:2]
        distance = np.hypot(east, north)
        slope = np.array([[east, north], [-north / distance, east / distance]]) / distance
        spread = slope @ cov @ slope.T + noise
        gain = cov @ slope.T @ np.linalg.inv(spread)
        reading = error + np.array([distance, np.arctan2(north, east) - pose[2] + 2 * np.pi])
        state, score = np.concatenate([pose, mean, cov[np.triu_indices(2)]])[:, None], np.zeros(1)
        absorb(state, 0, (*reading, 0.04, 0.01), 9.0, score)
        assert state[3:5, 0] == pytest.approx(mean + gain @ error)
        assert state[5:, 0] == pytest.approx((cov - gain @ slope @ cov)[np.triu_indices(2)])
        assert score[0] == pytest.approx(multivariate_normal(cov=spread).logpdf(error))


@pytest.mark.parametrize("association", ["known", "likeliest"])
@pytest.mark.slow
def test_slam_maps_the_landmarks_and_beats_dead_reckoning(association):
    found = metrics(named("slam", association=association), replications=12, particles=300)
    assert (
        12 <= np.median(found["landmarks_mapped"]) <= (12 if association == "known" else 14)
    )  # a gate splits a few
    assert found["landmark_rmse"].mean() < 0.3
    assert_less(found["position_rmse"], found["dead_reckoning_rmse"])


@pytest.mark.parametrize("model", ["robot_localization", "slam"])
@pytest.mark.slow
def test_a_folder_of_logs_is_followed_through_the_angles_seam(cli, model):
    write_logs()
    assert cli(f"model={model} data.path=logs particles=2000 replications=1 out=run")[0] == 0
    found = pd.read_csv("run/estimates.csv").query("step > 60")
    assert np.abs(wrap((found["mean"] - found["truth"]).to_numpy(), 2 * np.pi)).max() < 0.15
    assert found.query("variable == 'heading'")["sd"].max() < 0.1


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("Odometry.dat", None, "needs a file with 'odometry'"),
        ("Odometry.dat", "1 2\n2 3\n", "time, speed, turn rate"),
        ("Odometry.dat", "1 2 nan\n2 3 nan\n", "no complete row"),
        ("Odometry2.dat", "1 2 3\n", "two files of odometry"),
        ("Measurement.dat", "5 1 2 0\n6 1 2 0\n", "share one clock"),
        ("Landmarks.dat", "1 0 0\n1 2 2\n", "each number once"),
    ],
)
@pytest.mark.slow
def test_bad_logs_are_explained(cli, name, text, words):
    write_logs()
    path = Path("logs", name)
    path.unlink() if text is None else path.write_text(text)
    status, _, error = cli("model=slam data.path=logs")
    assert status != 0
    assert words in error


def test_a_title_and_empty_rows_in_a_log_change_nothing():
    write_logs()
    model, log = make_model("slam"), Path("logs/Odometry.dat")
    expected = model.read(DataSettings(path="logs")).values
    log.write_text("Wheels\t\t\n\t\t\n" + log.read_text().replace("\n", "\n\t\t\n", 3))
    np.testing.assert_array_equal(model.read(DataSettings(path="logs")).values, expected)


def test_a_map_without_free_space_is_refused(cli):
    Image.new("L", (9, 9)).save("dark.png")
    assert "no free cell" in cli("model=robot_localization model.map=dark.png")[2]


@pytest.mark.parametrize(
    ("model", "metric", "limit"),
    [("robot_localization", "position_rmse", 0.25), ("slam", "landmark_rmse", 0.3)],
)
@pytest.mark.slow
def test_the_mrclam_robot(model, metric, limit):
    found = metrics(model, replications=1, data={"path": shared_file("MRCLAM_Dataset6")})
    assert found[metric][0] <= limit < found["dead_reckoning_rmse"][0]


@pytest.mark.parametrize("association", ["known", "likeliest"])
def test_slam_weighs_a_particle_by_the_density_of_its_sighting(association):
    settings, rng = make_model("slam", association=association, steps=3), np.random.default_rng(0)
    data = settings.simulate(rng)
    model, y = settings.given(data), np.full(data.values.shape[1], np.nan)
    state, spread = model.start_particles(20, rng), np.array([[0.5, 0.1], [0.1, 0.3]])
    place = state[:2, 0] + 4 * np.array([np.cos(state[2, 0]), np.sin(state[2, 0])])
    state[3:8] = np.array([*place, *spread[np.triu_indices(2)]])[:, None]
    y[3:6] = model.numbers[0], 3.5, 0.1
    scores = model.advance_particles(y, state, 1, rng)
    for pose, score in zip(state[:3].T, scores, strict=True):
        (east, north), distance = place - pose[:2], np.linalg.norm(place - pose[:2])
        slopes = np.array([[east, north], [-north / distance, east / distance]]) / distance
        noise = np.diag([float(settings.range_sd(3.5)), settings.bearing_sd]) ** 2
        gaps = [3.5 - distance, np.angle(np.exp(1j * (0.1 + pose[2] - np.arctan2(north, east))))]
        assert score == pytest.approx(
            stats.multivariate_normal(cov=slopes @ spread @ slopes.T + noise).logpdf(gaps)
        )


def test_slam_does_not_resume_among_other_landmarks():
    np.savetxt("marks.csv", LANDMARKS, delimiter=",")
    model = named("slam", landmarks="marks.csv", steps=5)
    keys = {"particles": 20, "plots": False, "out": "run"}
    pis.run(model, replications=1, **keys)
    np.savetxt("marks.csv", LANDMARKS * [1, 0.9, 0.9], delimiter=",")
    with pytest.raises(PisError, match=r"model\.landmarks has changed"):
        pis.run(model, replications=2, resume=True, **keys)

    # Earlier releases kept no digest of that file. Their runs resume, but not on a file of another name.
    stored = Path("run/run.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"inputs": {}}))
    np.savetxt("other.csv", LANDMARKS, delimiter=",")
    with pytest.raises(PisError, match=r"model\.landmarks"):
        pis.run(model | {"landmarks": "other.csv"}, replications=2, resume=True, **keys)
    assert len(pis.run(model, replications=2, resume=True, **keys).table("replications")) == 2
