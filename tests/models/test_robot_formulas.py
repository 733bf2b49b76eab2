"""The robots' motion, sensors, logs, metrics and tables, against geometry and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.types import Dataset, FinalParticles
from pis.models.robot import logs, pose_grid, simulation, slam, world
from pis.models.robot.motion import ODOMETRY, StepNoise, compose, relative, sighting_columns
from tests.helpers import assert_mean, make_model
from tests.stand_ins import estimate_of

LANDMARKS = [[1, 4.0, 6.0], [2, 0.0, 0.0], [7, 9.0, 1.0]]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def robot_of(name, rows, truth=None, extra=None, **keys):
    data = Dataset(np.array(rows, float), ODOMETRY + sighting_columns(1), truth, extra=extra or {})
    return make_model(name, landmarks=LANDMARKS, **keys).given(data), data


def test_poses_compose_as_complex_numbers_do():
    pose = np.array([1, 2, 0.7])
    place = 1 + 2j + (3 - 4j) * np.exp(0.7j)
    moved = compose(pose, np.array([3, -4, 0.2]))
    np.testing.assert_allclose(moved, [place.real, place.imag, 0.9])
    np.testing.assert_allclose(relative(pose, moved), [3, -4])


def test_a_steps_noise_grows_with_it_and_tenfold_without_odometry(rng):
    rows = [[3, -4, -0.5, 1, 1, 1], [np.nan, 0, 0, 1, 1, 1]]
    robot, _ = robot_of("robot_localization", rows, position_noise=[0.1, 0.02], heading_noise=[0.3, 0.4])
    assert [robot.motion(t)[1] for t in (1, 2)] == [pytest.approx((0.2, 0.5)), pytest.approx((1, 3))]
    errors = robot.sample_transition(np.zeros((4000, 3)), 1, rng) - [3, -4, -0.5]
    assert_mean(np.hstack([errors, errors**2]), [0, 0, 0, 0.04, 0.04, 0.25])
    start = robot.sample_initial(4000, rng)
    np.testing.assert_allclose(
        [start.min(axis=0), start.max(axis=0)], [[-2, -2, -np.pi], [11, 8, np.pi]], atol=0.05
    )
    assert robot.is_possible_start(np.array([[10.9, -1.9, 0], [11.1, 0, 0], [0, -2.1, 0]])).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(("distance", "bearing"), [(5.2, 0.4), (np.nan, 0.4), (5.2, np.nan), (1.0, 0.4)])
def test_a_sighting_is_normal_or_an_outlier(distance, bearing):
    robot, data = robot_of("robot_localization", [[0, 0, 0, 1, distance, bearing]])
    errors = np.array([distance - 5, bearing - (np.arctan2(4, 3) - 0.5)])
    seen = ~np.isnan(errors)
    density = stats.norm.pdf(errors, 0, [np.nan_to_num(0.1 + 0.05 * distance, nan=1), 0.05])[seen].prod()
    expected = np.log(0.95 * density + 0.05 / np.array([4, 2 * np.pi])[seen].prod())
    assert robot.log_likelihood(data.values[0], np.array([[1, 2, 0.5 - 2 * np.pi]]), 1) == pytest.approx(
        expected
    )


def test_beams_are_drawn_and_scored_by_one_law(rng):
    model = make_model("robot_localization", beams=4, outliers=0.2)
    pose = np.array([1.0, 0.6, 0.0])
    ranges = [4, 1.5, 0.9, 0.5]
    readings = np.array([model._read_beams(pose, rng) for _ in range(1000)])
    cdf = lambda x: 0.8 * stats.norm.cdf(x, 1.5, 0.3) + 0.2 * stats.uniform.cdf(x, 0, 4)  # noqa: E731
    assert stats.kstest(readings[:, 1], cdf).pvalue > 1e-3
    row = np.array([0, 0, 0, 3.8, np.nan, 1.0, 3.0])
    robot = model.given(Dataset(row[None], [*ODOMETRY, "beam1", "beam2", "beam3", "beam4"]))
    expected = np.nansum(np.log(0.8 * stats.norm.pdf(row[3:], ranges, 0.3) + 0.05))
    np.testing.assert_allclose(robot.log_likelihood(row, np.array([pose, [1, 3, 0]]), 1), [expected, -np.inf])
    fan = make_model("robot_localization", field_of_view=90)
    np.testing.assert_allclose([*np.degrees(fan.beam_angles(3)), *fan.beam_angles(1)], [-45, 0, 45, 0])


def test_the_corridors_box_walls_and_uniform_prior(rng):
    model = make_model("robot_localization")
    np.testing.assert_allclose(model.map_box(), [[0, 0], [14.2, 3.6]])
    walls = model.walls()
    assert (
        len(walls["x"]) == 2 * (140 + 20) + 2 * 14 - 2
    )  # two cells lie beside both the corridor and the alcove
    np.testing.assert_allclose(
        [[walls[k].min(), walls[k].max()] for k in "xy"], [[0.05, 14.15], [0.05, 3.55]]
    )
    poses = model.anywhere_free(20_000, rng)
    assert model.is_free(poses).all()
    assert_mean(
        np.vstack([poses, poses[2] ** 2]).T,
        [(28 * 7.1 + 2.8 * 11.6) / 30.8, (28 * 1.1 + 2.8 * 2.8) / 30.8, 0, np.pi**2 / 3],
    )


@pytest.mark.parametrize(
    ("pose", "motion"),
    [([13.2, 1.1, 0], [0, 0, 0.5]), ([13.0, 0.9, 0], [0.15, 0, None]), ([3, 0.2, 0], [0.15, 0, 0.2])],
)
def test_the_simulated_robot_steers_to_the_roomier_side_and_turns_before_a_wall(pose, motion):
    found = make_model("robot_localization")._next_motion(np.array(pose))
    left, right = 1.1 / np.cos(0.6), min(1.1 / np.cos(0.6), 0.8 / np.sin(0.6))
    assert found == pytest.approx([*motion[:2], 0.15 * (left - right) if motion[2] is None else motion[2]])
    nearer_right = make_model("robot_localization")._next_motion(np.array([3, 1.0, 0]))
    assert nearer_right[2] == pytest.approx(0.15 * 0.2 / np.sin(0.6))


def test_the_nearest_landmarks_in_range_are_sighted_with_their_noise(rng):
    model = make_model("slam", max_range=6.0)
    rows = np.array([model.sight(np.array([1, 2, 0.5]), np.array(LANDMARKS), 3, rng) for _ in range(1000)])
    assert np.isnan(rows[:, 6:]).all() and (rows[:, [0, 3]] == [2, 1]).all()
    errors = (rows[:, 4:6] - [5, np.arctan2(4, 3) - 0.5]) / [0.35, 0.05]
    assert_mean(np.hstack([errors, errors**2]), [0, 0, 1, 1])


def test_the_simulated_drive_keeps_to_its_circle(rng):
    quiet = make_model("slam", position_noise=[1e-9, 0], heading_noise=[1e-9, 0], steps=70)
    data = simulation.circle_among_landmarks(quiet, rng)
    places = data.truth[:, :2] @ [1, 1j]
    np.testing.assert_allclose(np.abs(np.diff(places)), 0.3, rtol=1e-6)
    assert np.abs(np.abs(places) - 3).max() < 0.15
    assert np.angle(places[-1] / places[-2]) == pytest.approx(0.3 / abs(places[-1]), rel=0.01)
    reckoned = quiet.given(data).yardstick(data, rng).others["dead_reckoning"]
    np.testing.assert_allclose(reckoned.mean[:, :2], data.truth[:, :2], atol=1e-6)
    np.testing.assert_allclose(
        world.landmark_map(4), [[1, 4.2, 0], [2, 0, 1.8], [3, -4.8, 0], [4, 0, -4.2]], atol=1e-9
    )
    assert [
        simulation._steer(np.array([x, 0, heading]), np.zeros(2))
        for x, heading in ((9, 2.5), (1, 0.6), (3, 0))
    ] == pytest.approx([np.pi / 2 - 1.5, np.pi / 2 - 1.6, 0.3])


@pytest.mark.parametrize(
    ("extra", "keys", "first"),
    [({}, {}, 4), ({}, {"settle_steps": 1}, 1), ({"logged": True}, {"step_seconds": 10}, 6)],
)
def test_a_robots_errors_are_taken_once_it_has_settled(extra, keys, first):
    robot, data = robot_of("slam", np.ones((8, 6)), np.ones((8, 3)), extra, **keys)
    steps = np.arange(8.0)
    estimate = estimate_of(
        1 + np.column_stack([3 * steps, 4 * steps, 2 * np.pi + steps / 10]), quantiles=np.zeros((8, 3, 1))
    )
    size = np.sqrt(np.mean(steps[first:] ** 2))
    assert robot.metrics(data, estimate) == pytest.approx(
        {"position_rmse": 5 * size, "heading_rmse": size / 10}
    )
    robot.conclude(data, [estimate])
    np.testing.assert_allclose(
        [estimate.mean[:, 2] - steps / 10, estimate.quantiles[:, 2, 0]], np.outer([1, -2 * np.pi], np.ones(8))
    )


@pytest.mark.parametrize(("association", "row"), [("known", [7, 4, 2, 2, 3]), ("likeliest", [1, 5, 2, 1, 3])])
def test_the_map_mixes_the_particles_or_is_the_best_ones(association, row):
    robot, data = robot_of("slam", [[0, 0, 0, 7, 1, 1]], association=association, capacity=1)
    state = np.vstack([np.zeros((3, 2)), [[1, 5], [2, 2], [1, 1], [0, 0], [9, 9]]])
    estimate = estimate_of(np.zeros((1, 3)), log_evidence=1.0)
    robot.finish(FinalParticles(state, np.array([0.25, 0.75]), None, None), estimate)
    assert [column.item() for column in robot.tables(data, estimate, None)["map"].values()] == pytest.approx(
        row
    )
    assert (
        estimate.warnings.kinds == ([] if association == "known" else ["map_full"])
        and estimate.log_evidence is None
    )


@pytest.mark.parametrize("association", ["known", "likeliest"])
def test_a_maps_error_is_what_no_turn_and_shift_removes(association):
    true = np.array(LANDMARKS)
    places = slam._places(true)
    mapped = 1.1 * np.exp(0.1j) * places + 0.3 - 0.5j
    robot, data = robot_of("slam", np.ones((1, 6)), extra={"landmarks": true}, association=association)
    estimate = estimate_of(
        [[0, 0, 0]], extra={"map": np.column_stack([true[:, 0], mapped.real, mapped.imag])[::-1]}
    )
    assert robot.metrics(data, estimate) == pytest.approx(
        {"landmarks_mapped": 3, "landmark_rmse": 0.1 * places.std()}
    )


def test_odometry_integrates_to_its_circle():
    times = np.linspace(2, 5, 301)
    track = logs._integrate(np.column_stack([times, np.full(301, 2.0), np.full(301, 0.5)]))
    np.testing.assert_allclose(track[-1], [5, 4 * np.sin(1.5), 4 * (1 - np.cos(1.5)), 1.5], rtol=1e-5)
    jerky = logs._integrate(np.array([[0, 1, 0], [2, np.nan, 0], [3, 5, 0], [4, 9, 9.0]]))
    assert jerky[:, 1].tolist() == [0, 3, 8]


def test_sightings_and_scans_go_to_their_steps():
    track = np.array([[0, 0, 0, 0], [4, 4, 0, 0.0]])
    ends = logs._step_ends(np.array([0, 3.7]), 1.0, None)
    assert ends.tolist() == [0, 1, 2, 3]
    sightings = np.array(
        [
            [0, 9, 1, 0],
            [1.5, 5, 2, np.pi / 2],
            [2, 6, 1, 0.3],
            [2.5, 9, np.nan, 0],
            [3, 7, 1, 0],
            [3.1, 9, 1, 0],
        ]
    )
    expected = [[np.nan] * 6, [5, 4.25**0.5, np.arctan2(2, -0.5), 6, 1, 0.3], [7, 1, 0] + [np.nan] * 3]
    np.testing.assert_allclose(logs._sightings_by_step(sightings, ends, track), expected, atol=1e-12)
    scans = logs._scans_by_step(np.array([[0.8, 1], [1.4, 2], [2.55, 3.0]]), ends, 1.0)
    np.testing.assert_array_equal(scans[:, 0], [1, np.nan, 3])
    for span in (0.9, 2.1e6):
        with pytest.raises(PisError, match="must be in seconds"):
            logs._step_ends(np.array([5, 5 + span]), 1.0, None)


def test_a_tables_columns_are_ordered_by_their_names():
    data = Dataset(np.arange(6.0)[None], ["bearing", "turn", "landmark", "forward", "range", "sideways"])
    beams = replace(data, columns=["beam10", "turn", "beam2", "forward", "beam1", "sideways"])
    for table, order in ((data, [3, 5, 1, 2, 4, 0]), (beams, [3, 5, 1, 4, 2, 0])):
        logs._order_by_names(table)
        assert table.values[0].tolist() == order and logs._has_robot_columns(table)
    assert not any(logs._has_robot_columns(replace(data, columns=data.columns[:count])) for count in (3, 5))


def test_the_grid_moves_a_cells_mass_by_the_motions_law():
    axes = pose_grid._Axes(
        pose_grid._centres(-np.pi, np.pi, 40), pose_grid._centres(0, 6, 30), pose_grid._centres(-2, 3, 20)
    )
    poses = axes.poses()
    cell = np.ravel_multi_index((25, 10, 8), (40, 30, 20))
    np.testing.assert_allclose(poses[cell], [2.1, 0.125, 5.5 * np.pi / 20])
    motion = np.array([1, -0.5, 0.4])
    mass = pose_grid._predict(np.eye(1, len(poses), cell)[0], axes, motion, StepNoise(0.3, 0.2))
    density = stats.norm.pdf(poses, compose(poses[cell], motion), [0.3, 0.3, 0.2]).prod(axis=1)
    np.testing.assert_allclose(mass, density * 0.2 * 0.25 * np.pi / 20, atol=1e-12)
    robot, _ = robot_of(
        "robot_localization", np.ones((1, 6)), position_noise=[0.5, 1], heading_noise=[0.2, 1]
    )
    assert list(map(len, pose_grid._axes(robot, 10))) == [95, 26, 20] and pose_grid._axes(robot, 7000) is None


@pytest.mark.parametrize("origin", [(0, 0, 0), (3, 0, 0.7)])
def test_a_beam_follows_the_heading_wherever_the_map_lies(origin):
    model = make_model("robot_localization")
    vars(model)["grid"] = replace(model.grid, origin=origin)
    pose = model.in_world(np.array([[3], [0.6], [0.4]]))
    angles = np.array([0.6, -1.2])
    np.testing.assert_allclose(model.ranges(pose, angles)[:, 0], [1.5, -0.5] / np.sin(0.4 + angles))


def test_a_simulated_run_follows_its_odometry_and_reads_its_walls(rng):
    model = make_model(
        "robot_localization",
        position_noise=[1e-9, 0],
        heading_noise=[1e-9, 0],
        beam_sd=1e-9,
        outliers=0,
        steps=9,
    )
    data = model.simulate(rng)
    poses = np.vstack([data.extra["start"], data.truth]).T
    np.testing.assert_allclose(poses[:, 0], [5.6, 1.1, 0])
    np.testing.assert_allclose(compose(poses[:, :-1], data.values[:, :3].T), poses[:, 1:], atol=1e-6)
    np.testing.assert_allclose(
        data.values[:, 3:].T, model.ranges(data.truth.T.copy(), model.beam_angles(model.beams)), atol=1e-6
    )
    unread = np.full(data.values.shape[1], np.nan)
    assert model.given(data).log_likelihood(unread, np.array([[3, 1, 0], [1, 3.0, 0]]), 1).tolist() == [
        0,
        -np.inf,
    ]
    with pytest.raises(PisError, match="inside a wall"):
        make_model("robot_localization", start=[1, 3, 0]).simulate(rng)
