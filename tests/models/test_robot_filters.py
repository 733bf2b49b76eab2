"""The robots' landmark filters, grid filter, beams and drives, against dense algebra and geometry."""

from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from pis.core.errors import PisError
from pis.core.types import Dataset, FinalParticles
from pis.models import peaks
from pis.models.robot import pose_grid, simulation, slam, world
from pis.models.robot.landmark_filters import LIKELIEST, absorb
from pis.models.robot.motion import ODOMETRY, StepNoise, compose, sighting_columns
from tests.helpers import assert_mean, make_model
from tests.stand_ins import estimate_of

NAN = np.nan
POSE = np.array([1.0, -2, 0.7])
VARIANCES = (0.04, 0.01)  # of a range and a bearing
COV = np.array([[0.3, -0.12], [-0.12, 0.2]])
UNSEEN = np.zeros(5)
LANDMARKS = [[1, 4.0, 6.0], [2, 0.0, 0.0], [7, 9.0, 1.0]]
QUIET = {"position_noise": [1e-9, 0], "heading_noise": [1e-9, 0]}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def robot_of(name, rows, extra=None, **keys):
    values = np.array(rows, float)
    data = Dataset(values, ODOMETRY + sighting_columns(values.shape[1] // 3 - 1), extra=extra or {})
    return make_model(name, **{"landmarks": LANDMARKS} | keys).given(data)


def landmark_at(distance, bearing, cov=COV):
    place = compose(POSE, np.array([distance * np.cos(bearing), distance * np.sin(bearing), 0]))[:2]
    return np.array([*place, *cov[np.triu_indices(2)]])


def slopes_at(distance, bearing):
    """Of the range and the bearing, by the landmark's place."""
    cosine, sine = np.cos(POSE[2] + bearing), np.sin(POSE[2] + bearing)
    return np.array([[cosine, sine], [-sine / distance, cosine / distance]])


def absorbed(landmarks, slot, distance, bearing, gate=4.0):
    """The landmarks afterwards, and the score."""
    state = np.concatenate([POSE, *landmarks])[:, None]
    score = np.ones(1)
    absorb(state, slot, (distance, bearing, *VARIANCES), gate, score)
    np.testing.assert_array_equal(state[:3, 0], POSE)
    return state[3:].reshape(-1, 5), score.item() - 1


@pytest.mark.parametrize("bearing", [0.4, 3.1, -2.0])
def test_a_sighting_updates_its_landmark_as_a_dense_kalman_filter_does(bearing):
    slopes = slopes_at(5, bearing)
    spread = slopes @ COV @ slopes.T + np.diag(VARIANCES)
    gain = COV @ slopes.T @ np.linalg.inv(spread)
    before = landmark_at(5, bearing)
    after, score = absorbed([before] * 3, 1, 5.3, bearing + 0.1 - 2 * np.pi)
    np.testing.assert_array_equal(after[[0, 2]], [before, before])
    np.testing.assert_allclose(after[1, :2], before[:2] + gain @ [0.3, 0.1])
    np.testing.assert_allclose(after[1, 2:], (COV - gain @ slopes @ COV)[np.triu_indices(2)])
    assert score == pytest.approx(stats.multivariate_normal(cov=spread).logpdf([0.3, 0.1]))


def test_a_first_sighting_starts_a_landmark_with_its_own_uncertainty_and_scores_as_if_on_the_gate():
    inverse = np.linalg.inv(slopes_at(5, 0.4))
    after, score = absorbed([UNSEEN, UNSEEN], LIKELIEST, 5.0, 0.4, gate=3.0)
    np.testing.assert_allclose(after, [landmark_at(5, 0.4, inverse @ np.diag(VARIANCES) @ inverse.T), UNSEEN])
    seen_twice = stats.multivariate_normal(cov=2 * np.diag(VARIANCES))
    assert score == pytest.approx(seen_twice.logpdf([3 * 0.08**0.5, 0]))


@pytest.mark.parametrize(("sds", "changed"), [(2.9, [True, False]), (3.1, [False, True])])
def test_a_sighting_beyond_the_gate_starts_a_new_landmark_if_it_does_not_name_one(sds, changed):
    before = [landmark_at(5, 0.4, 0.05 * np.eye(2)), UNSEEN]  # so a range has an sd of 0.3
    unnamed, _ = absorbed(before, LIKELIEST, 5 + 0.3 * sds, 0.4, gate=3.0)
    named, _ = absorbed(before, 0, 5 + 0.3 * sds, 0.4, gate=3.0)
    assert (unnamed != before).any(axis=1).tolist() == changed
    assert (named != before).any(axis=1).tolist() == [changed[0], False]


@pytest.mark.parametrize("distances", [(5.1, 5.4, 4.5), (5.4, 5.1, 4.5), (4.5, 5.4, 5.1)])
def test_an_unnamed_sighting_goes_to_the_likeliest_landmark_within_the_gate(distances):
    before = [landmark_at(distance, 0.4) for distance in distances]
    after, _ = absorbed(before, LIKELIEST, 5.0, 0.4)
    assert (after != before).any(axis=1).tolist() == [distance == 5.1 for distance in distances]


def test_a_landmark_at_the_robots_own_place_counts_as_seen():
    after, _ = absorbed([UNSEEN], 0, 0.0, np.pi / 2 - POSE[2])
    assert after[0, 2] > 1e-15


@pytest.mark.parametrize(("association", "mapped"), [("known", [2]), ("likeliest", [1, 2])])
def test_slam_passes_over_sightings_that_lack_what_it_needs(association, mapped, rng):
    row = [1, 0, 0, 1, NAN, 0, 1, 2, NAN, 2, 3, 0, NAN, 9, 0]
    robot = robot_of("slam", [row], association=association, capacity=3, **QUIET)
    state = robot.start_particles(1, rng)
    robot.advance_particles(np.array(row), state, 1, rng)
    estimate = estimate_of(np.zeros(3))
    robot.finish(FinalParticles(state, np.ones(1), None, rng), estimate)
    # A metre forward, then ranges of 3 and 9, with sds of 0.1 + 0.05 range along and 0.05 range across.
    expected = np.column_stack([mapped, [[4, 0, 0.25, 0.15], [10, 0, 0.55, 0.45]][: len(mapped)]])
    np.testing.assert_allclose(estimate.extra["map"], expected, atol=1e-6)
    assert not estimate.warnings


def test_slam_starts_from_the_true_pose_where_that_is_known(rng):
    robot = robot_of("slam", np.ones((1, 6)), {"start": POSE})
    assert robot.start_particles(2, rng).T.tolist() == [[*POSE, *UNSEEN]] * 2


def test_known_association_needs_a_named_landmark():
    with pytest.raises(PisError, match="No sighting names its landmark"):
        robot_of("slam", [[0, 0, 0, NAN, 1, 1]])


def test_a_map_holds_at_most_five_thousand_landmarks():
    assert make_model("slam", capacity=5000).capacity == 5000
    with pytest.raises(PisError, match="capacity"):
        make_model("slam", capacity=5001)


@pytest.mark.parametrize(
    ("mapped", "metrics"),
    [
        ([], {}),
        ([[2, 0, 0]], {"landmarks_mapped": 1}),
        ([[2, 0, 0], [1, 0, 52**0.5 + 1]], {"landmarks_mapped": 2, "landmark_rmse": 0.5}),
    ],
)
def test_a_maps_shape_is_scored_from_two_landmarks_on(mapped, metrics):
    robot = robot_of("slam", np.ones((1, 6)), {"landmarks": np.array(LANDMARKS)})
    estimate = estimate_of(np.zeros(3), extra={"map": np.array(mapped)})
    assert robot.metrics(robot.data, estimate) == pytest.approx(metrics)


def test_one_point_is_aligned_by_a_shift_alone():
    assert slam.rigidly_aligned(np.array([1j]), np.array([5 + 0j]), np.array([2 + 1j])) == 7


def test_landmarks_are_paired_by_least_squares_and_paired_again_once_aligned():
    targets = np.array([0, 1, 3 + 1j, 7j, 9])
    assert slam._paired_by_place(targets[[0, 2, 3, 4]] + 0.7, targets)[1].tolist() == [0, 2, 3, 4]


def test_a_particles_memory_allows_for_the_copies_that_resampling_makes(rng):
    robot = robot_of("slam", np.ones((1, 6)))
    assert 2 <= robot.floats_a_particle / robot.start_particles(1, rng).size <= 3


@pytest.mark.parametrize("name", ["slam", "robot_localization"])
def test_the_true_landmarks_are_tabled(name):
    robot = robot_of(name, np.ones((1, 6)), {"landmarks": np.array([[1, 4, 6], [3, 5, 8.0]])})
    estimate = estimate_of(np.zeros(3), extra={"map": np.ones((1, 5)), "peaks": np.ones((1, 6))})
    table = robot.tables(robot.data, estimate, None)["landmarks"]
    assert {key: list(column) for key, column in table.items()} == {
        "landmark": [1, 3],
        "true_x": [4, 5],
        "true_y": [6, 8],
    }


@pytest.mark.parametrize(
    ("name", "extra", "keys", "sds"),
    [
        ("robot_localization", {}, {}, (0.1, 0.08)),
        ("slam", {}, {}, (0.02 + 0.5, 0.02 + 0.4)),
        ("slam", {"logged": True}, {}, (0.005 + 0.5, 0.015 + 0.6)),
        ("robot_localization", {"logged": True}, {"heading_noise": [1, 0]}, (0.005 + 0.5, 1)),
    ],
)
def test_a_steps_default_noise_depends_on_the_model_and_on_whether_it_was_logged(name, extra, keys, sds):
    assert robot_of(name, [[3, 4, 2, 1, 1, 1]], extra, **keys).motion(1)[1] == pytest.approx(sds)


def test_localisation_needs_a_sighting_of_its_map_and_ignores_the_rest():
    with pytest.raises(PisError, match="No sighting names a landmark of the map"):
        robot_of("robot_localization", [[0, 0, 0, 3, 1, 1]])
    row = np.array([0, 0, 0, 3, 1, 1, 2, 5, NAN, 1, 6, NAN])
    robot = robot_of("robot_localization", [row], outliers=0)
    expected = stats.norm.logpdf([5, 6], [4, 10], [0.35, 0.4]).sum()
    assert robot.log_likelihood(row, np.array([[-4, 0, 0.0]]), 1) == pytest.approx(expected)


@pytest.mark.parametrize(
    "keys", [{"field_of_view": 0}, {"field_of_view": 361}, {"outliers": 1}, {"map": "absent.png"}]
)
def test_bad_keys_of_localisation_are_refused_at_once(keys):
    with pytest.raises(PisError, match=next(iter(keys))):
        make_model("robot_localization", **keys)


def test_a_sighted_range_has_normal_noise_that_grows_with_it(rng):
    landmarks = np.tile([1, 3.0, 0], (2000, 1))
    ranges = make_model("slam").sight(np.zeros(3), landmarks, 2000, rng)[1::3]
    assert stats.kstest(ranges, stats.norm(3, 0.1 + 0.05 * 3).cdf).pvalue > 1e-4


def test_a_narrow_fan_spans_its_field_of_view():
    angles = make_model("robot_localization", field_of_view=0.5).beam_angles(2)
    np.testing.assert_allclose(np.degrees(angles), [-0.25, 0.25])


def test_the_corridors_alcove_is_two_metres_wide_and_opens_north():
    model = make_model("robot_localization")
    ranges = model.ranges(np.array([[11.0], [3], [0]]), model.beam_angles(4))
    np.testing.assert_allclose(ranges[:, 0], [1.6, 0.5, 0.4, 2.9])


def test_walls_are_the_cells_beside_a_free_one():
    Image.fromarray(np.pad([[255]], ((1, 2), (2, 1))).astype(np.uint8)).save("a.png")
    walls = make_model("robot_localization", map="a.png", resolution=2).walls()
    assert sorted(zip(walls["x"], walls["y"], strict=True)) == [(3, 5), (5, 3), (5, 7), (7, 5)]


def test_a_beam_starts_only_on_the_map_and_ends_at_its_edge_or_its_reach():
    free = np.ones((2, 3), bool)
    places = [(0, 0), (2.5, 1.5), (3, 1), (1, 2), (-0.5, 1), (1, -0.5)]
    poses = np.vstack([np.transpose(places), np.zeros(6)])
    ranges = world.cast_beams(free, np.ascontiguousarray(poses), np.array([1e-9, np.pi - 1e-9]), 2.75)
    np.testing.assert_allclose(ranges, [[2.75, 0.5] + [NAN] * 4, [0, 2.5] + [NAN] * 4], atol=1e-9)


def test_a_drive_starts_where_it_is_told_or_anywhere_free_or_in_the_corridor_at_its_scale(rng):
    Image.fromarray(np.array([[0, 255]], np.uint8)).save("a.png")
    told = make_model("robot_localization", start=[2, 1, 3])._start_pose(rng)
    anywhere = make_model("robot_localization", map="a.png", resolution=1)._start_pose(rng)
    scaled = make_model("robot_localization", resolution=0.2)._start_pose(rng)
    np.testing.assert_allclose([told, scaled], [[2, 1, 3], [11.2, 2.2, 0]])
    assert np.floor(anywhere[:2]).tolist() == [1, 0]


def test_a_simulated_step_is_drawn_again_until_it_misses_the_walls(rng):
    model = make_model("robot_localization")
    pose = np.array([3, 0.15, 0])
    ends = np.array([model._moved_within_walls(pose, np.zeros(3), rng) for _ in range(100)])
    assert (ends != pose).all()
    assert_mean(ends[:, 1], stats.truncnorm(-0.5, np.inf, 0.15, 0.1).mean())
    assert model._moved_within_walls(pose, np.array([0, -5, 0]), rng) is pose


def test_the_feelers_see_no_further_than_two_metres():
    # To the left the alcove opens, and to the right the wall is 1 / sin(0.6) away.
    motion = make_model("robot_localization")._next_motion(np.array([9.8, 1.1, 0]))
    assert motion[2] == pytest.approx(0.15 * (2 - 1 / np.sin(0.6)))


def test_a_drive_among_landmarks_circles_their_centre_and_sights_four(rng):
    model = make_model("robot_localization", sensor="landmarks", landmarks=LANDMARKS, steps=25, **QUIET)
    data = model.simulate(rng)
    np.testing.assert_allclose(data.extra["start"], [13 / 3 + 3, 7 / 3, np.pi / 2])
    assert np.abs(np.hypot(*(data.truth[:, :2] - [13 / 3, 7 / 3]).T) - 3).max() < 0.15
    assert data.columns[-1] == "bearing4"
    np.testing.assert_allclose(data.values[:, :2], [[0.3, 0]] * 25)
    headings = np.pi / 2 + np.cumsum(data.values[:, 2])
    np.testing.assert_allclose(data.truth[:, 2], np.angle(np.exp(1j * headings)), atol=1e-6)
    assert simulation._steer(np.array([3, 0, 3.0]), np.zeros(2)) == -0.3


def grid_model(box, noise, **members):
    settings = SimpleNamespace(noise_of=lambda motion: noise)
    return SimpleNamespace(box=np.array(box, float), settings=settings, **members)


@pytest.mark.parametrize(
    ("size", "heading_sd", "steps", "shape"),
    [
        ((3, 0.1), 9, 1, [8, 3, 2]),
        ((3 + 1e-12, 3.01), 1, 1, [19, 3, 4]),
        ((500, 750), 9, 1, [8, 500, 750]),
        ((500, 751), 9, 1, []),
        ((50, 75), 9, 10_000, [8, 50, 75]),
        ((50, 75), 9, 10_001, []),
    ],
)
def test_a_grid_is_as_fine_as_the_noise_up_to_its_limits_of_memory_and_work(size, heading_sd, steps, shape):
    axes = pose_grid._axes(grid_model([(0, 0), size], StepNoise(1, heading_sd)), steps)
    assert [len(axis) for axis in axes or []] == shape


def test_the_grid_filter_is_the_forward_algorithm_over_its_cells():
    noise = StepNoise(0.5, 2.0)
    motions = np.array([[0.4, -0.2, 1], [0.1, 0.3, -0.5]])
    y = np.array([[1.2, 3.6, 3], [2.4, 4.4, -3]])
    model = grid_model(
        [(1, 3), (9, 4.5)],
        noise,
        is_possible_start=lambda x: x[:, 0] < 2,
        motion=lambda t: (motions[t - 1], noise),
        log_likelihood=lambda y, x, t: np.where(x[:, 1] < 4, np.cos(x - y) @ [1, 2, 9] - t, -np.inf),
        expectations=lambda y, x, weights: {"peaks": weights @ x},
    )
    estimate = pose_grid.pose_grid_filter(model, y)

    headings = np.pi * np.arange(-9, 10, 2) / 10
    cells = np.stack(np.meshgrid(np.arange(1.25, 9, 0.5), [3.25, 3.75, 4.25], headings), -1).reshape(-1, 3)
    mass = (cells[:, 0] < 2) / 60
    for row in range(2):
        gaps = cells - compose(cells.T, motions[row]).T[:, None]
        gaps[..., 2] = np.angle(np.exp(1j * gaps[..., 2]))
        moves = stats.norm.pdf(gaps, 0, [0.5, 0.5, 2]).prod(axis=2) * 0.5 * 0.5 * np.pi / 5
        mass = mass @ moves * np.exp(model.log_likelihood(y[row], cells, row + 1))
        mean = np.average(cells, 0, mass)
        sd = np.average((cells - mean) ** 2, 0, mass) ** 0.5
        np.testing.assert_allclose(estimate.extra["peaks"][row], mean, atol=1e-9)
        np.testing.assert_allclose([estimate.mean[row, :2], estimate.sd[row, :2]], [mean[:2], sd[:2]])
        assert estimate.sd[row, 2] < 0.5 < sd[2]  # the headings lie about the seam
    assert estimate.log_evidence == pytest.approx(np.log(mass.sum()))


@pytest.mark.parametrize(("position_sd", "label"), [(3, "grid HMM filter"), (0.001, "")])
def test_localisation_is_compared_with_a_grid_if_one_fits_and_with_dead_reckoning(position_sd, label, rng):
    noises = {"position_noise": [position_sd, 0], "heading_noise": [3, 0]}
    robot = robot_of("robot_localization", [[1, 0, 0, 1, 2, 0]], {"start": np.zeros(3)}, **noises)
    yardstick = robot.yardstick(robot.data, rng)
    assert yardstick.label == label
    assert yardstick.others["dead_reckoning"].mean.tolist() == [[1, 0, 0]]


@pytest.mark.parametrize(("gap", "weights"), [(0.9, [1, 0]), (1.1, [0.75, 0]), (2.1, [0.75, 0.25])])
def test_poses_within_a_metre_are_one_guess_and_a_second_lies_two_metres_off(gap, weights):
    robot = robot_of("robot_localization", np.ones((1, 6)))
    x = np.array([[0.95, 0.5, 0], [0.95 + gap, 0.5, 0]])
    assert robot.expectations(None, x, np.array([0.75, 0.25]))["peaks"][2::3].tolist() == weights


def test_the_heaviest_cluster_comes_first_though_a_lone_point_outweighs_each_of_its_own():
    points = np.array([[40, -7, -6.5, -7.5, 100], [3, 9.1, 10, 11, 3]])
    weights = np.array([0.3, 0.2, 0.2, 0.2, 0.1])
    np.testing.assert_allclose(peaks.two_peaks(points, weights, 3.0), [-7, 30.1 / 3, 0.6, 40, 3, 0.3])


def test_a_disc_climbs_from_its_start_to_the_mean_of_what_it_then_holds():
    # From the heaviest cell, at 2.9, the disc reaches 5.5, then 6.5, and comes to rest about all three.
    points = np.array([[2.9, 5.5, 6.5], [1, 1, 1.0]])
    weights = np.array([0.4, 0.3, 0.3])
    np.testing.assert_allclose(peaks.two_peaks(points, weights, 3.0)[:3], [4.76, 1, 1])
