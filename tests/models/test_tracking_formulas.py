"""The tracking models' laws, metrics and tables, against SciPy and geometry."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from pis.core.errors import PisError
from pis.models import continuous, peaks
from pis.models.visual import annotation, scene
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

VELOCITY = np.array([[1.0, 0.5], [0, 1]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_differential_equations_steps_are_its_integrals():
    drift = np.array([[-0.3, 2.0], [-1.0, -0.2]])
    diffusion = np.array([[3.0, 1], [1, 2]])
    found = continuous.discretise(drift, diffusion, np.array([5.0, 0.1, 5.0]))

    def integrands(time):
        matrix = linalg.expm(drift * time)
        return np.array([matrix, matrix @ diffusion @ matrix.T])

    for step, length in ((1, 0.1), (2, 5.0)):
        expected = [linalg.expm(drift * length), *integrate.quad_vec(integrands, 0, length)[0]]
        np.testing.assert_allclose([part[step] for part in found], expected, rtol=1e-8)


def test_a_stretched_step_is_so_many_whole_ones_or_else_white_acceleration():
    cov = np.array([[0.0625, 0.25], [0.25, 1.0]])
    found = continuous.stretch(VELOCITY, cov, np.array([3, 0.25]))
    powers = [np.linalg.matrix_power(VELOCITY, k) for k in range(4)]
    np.testing.assert_allclose([found.matrix[0], found.gain[0]], [powers[3], sum(powers[:3])])
    np.testing.assert_allclose(found.cov[0], sum(power @ cov @ power.T for power in powers[:3]))
    np.testing.assert_allclose(found.cov[1], cov * 0.25 ** np.array([[3, 2], [2, 1]]))
    chain = np.array([[0.9, 0.1], [0.3, 0.7]])
    np.testing.assert_allclose(
        continuous.stretch_chain(chain, np.array([1.25]))[0], 0.75 * chain + 0.25 * chain @ chain
    )


@pytest.mark.parametrize(
    ("matrix", "step"),
    [
        (VELOCITY, 0.5),
        ([[1, -1], [0, 1]], None),
        ([[1, 1], [0, 2]], None),
        (np.eye(3) + np.eye(3, k=1), None),
        (np.eye(2), None),
    ],
)
def test_only_a_constant_velocity_has_a_step(matrix, step):
    assert continuous.velocity_step(np.array(matrix, float)) == step


def test_the_growth_model_is_gordons():
    model = make_model("nonlinear_growth", m0=0.3)
    x = np.array([[2.0]])
    assert model.transition_mean(x, 3) == pytest.approx(1 + 10 + 8 * np.cos(2.4))
    assert model.log_likelihood(np.array([1.0]), x, 3) == pytest.approx(stats.norm.logpdf(1, 0.2))
    assert (model.initial_mean, model.initial_cov, model.transition_cov) == (0.3, 5, 10)


def test_a_target_moves_by_the_mean_of_its_old_and_new_velocities():
    model = make_model("speed_heading", speed_sd=0.1, heading_sd=0.2)
    timed = model.given(dataset(np.ones((3, 4)), times=np.array([0, 1, 5.0])))
    for its_model, gap in ((model, 1), (timed, 4)):
        new = its_model.propagate(np.array([[1, 2, 0.3, 0.4]]), np.array([[1, -2.0]]), 3)[0]
        log_speed, heading = 0.3 + 0.1 * gap**0.5, 0.4 - 0.4 * gap**0.5
        place = 1 + 2j + gap * (np.exp(0.3 + 0.4j) + np.exp(log_speed + 1j * heading)) / 2
        np.testing.assert_allclose(new, [place.real, place.imag, log_speed, heading])


@pytest.mark.parametrize(("compass", "bearing", "radian"), [(False, np.pi / 6, 1), (True, 60, 180 / np.pi)])
def test_bearings_have_their_prior_along_the_line_of_sight_and_white_acceleration(compass, bearing, radian):
    data = dataset([bearing, 0.1], times=np.array([0, 3.0]), inputs=np.array([[10.0, 20], [0, 0]]))
    model = make_model("bearings_only", compass=compass).given(data)
    along = np.array([3**0.5 / 2, 0.5, 0, 0])
    axes = np.array([along, [-0.5, 3**0.5 / 2, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(model.initial_mean, 5000 * along + [10, 20, 0, 0])
    np.testing.assert_allclose(axes @ model.initial_cov @ axes.T, np.diag([1000, 750, 2, 2]) ** 2, atol=1e-6)
    np.testing.assert_allclose(
        model.transition_cov[1], 0.005 * np.kron([[9, 4.5], [4.5, 3]], np.eye(2)), atol=1e-12
    )
    np.testing.assert_allclose(model.transition_matrix[1] @ [1, 2, 3, 4], [10, 14, 3, 4])
    assert model.observation_mean(model.initial_mean[None], 1) == pytest.approx(bearing)
    assert model.observation_cov == pytest.approx((0.03 * radian) ** 2)
    assert model.periods["bearing"] == pytest.approx(2 * np.pi * radian)
    data.values[1] = 6.7 * radian
    with pytest.raises(PisError, match="exceed a full turn"):
        make_model("bearings_only", compass=compass).given(data)


def test_the_simulated_observer_zigzags_at_uneven_gaps(rng):
    data = make_model("bearings_only", steps=200).simulate(rng)
    gaps = np.diff(data.times)
    assert (gaps.min(), gaps.mean(), gaps.max()) == pytest.approx((5, 20, 35), abs=0.3)
    velocities = np.diff(data.inputs @ [1, 1j]) / gaps
    np.testing.assert_allclose(
        velocities[[0, 8, 9, 18, 19]], 8 * np.exp(1j * (1 + 1.5 * np.array([1, 1, -1, -1, 1])))
    )


def two_modes(**keys):
    plain = {
        "names": ["x", "y"],
        "A": [0.5, 2],
        "B": [[1, 0], [0, -3]],
        "Q": [4, 9],
        "C": 2.0,
        "R": [1, 0.25],
    }
    return make_model("maneuvering_target", **plain | {"transitions": [[0.9, 0.1], [0.3, 0.7]]} | keys)


def test_a_switching_model_draws_and_scores_by_the_new_mode(rng):
    model = two_modes(initial_modes=[0.2, 0.8], m0=[1, 2], P0=4.0)
    start = model.sample_initial(4000, rng)
    assert_mean(np.hstack([start, (start[:, :2] - [1, 2]) ** 2]), [1, 2, 1.8, 4, 4])
    old = np.tile([2.0, 1, 2], (4000, 1))
    new = model.sample_transition(old, 1, rng)
    is_second = new[:, 2:] == 2
    means = np.where(is_second, [1, -1], [2, 2])
    assert_mean(np.hstack([is_second, (new[:, :2] - means) ** 2]), [0.7, 4, 9])
    expected = np.log(np.where(is_second[:, 0], 0.7, 0.3)) + stats.norm.logpdf(new[:, :2], means, [2, 3]).sum(
        axis=1
    )
    np.testing.assert_allclose(model.log_transition(new, old, 1), expected)
    assert_mean((model.sample_observation(new, 1, rng) - 2 * new[:, :2]) ** 2, [1, 0.25])
    expected = stats.norm.logpdf([1, 2], 2 * new[:, :2], [1, 0.5]).sum(axis=1)
    np.testing.assert_allclose(model.log_likelihood(np.array([1.0, 2]), new, 1), expected)
    np.testing.assert_allclose(make_model("maneuvering_target").mode_transitions[1], [0.05, 0.9, 0.05])
    assert two_modes(observed=["y2"]).modes[0].R == two_modes(observed=[1], R=[0.25]).modes[0].R == 0.25


def test_a_switching_models_metrics_and_table_of_modes():
    model = two_modes()
    modes = np.array([[0.8, 0.2], [0.4, 0.6], [0.3, 0.7], [0.1, 0.9]])
    estimate = estimate_of(
        np.tile([3, 4, 1.5], (4, 1)), quantiles=np.zeros((4, 3, 2)), extra={"modes": modes}
    )
    data = dataset(np.ones((4, 2)), truth=np.array([[0, 0, 1], [0, 0, 2], [0, 0, 1], [0, 0, np.nan]]))
    model.conclude(data, [estimate])
    assert estimate.mean[:, 2].tolist() == [1, 2, 2, 2] and not estimate.warnings
    assert (
        np.isnan(estimate.sd[0]).tolist()
        == np.isnan(estimate.quantiles[0, :, 0]).tolist()
        == [False, False, True]
    )
    assert model.metrics(data, estimate) == pytest.approx({"position_rmse": 5, "misclassification": 1 / 3})
    table = model.tables(data, estimate, None)["modes"]
    assert {name: column[1] for name, column in table.items()} == {"step": 2, "mode1": 0.4, "mode2": 0.6}
    for variance, kinds in ((2.4e11, []), (2.6e11, ["wide_prior"])):
        two_modes(P0=[1, variance]).conclude(data, [estimate])
        assert estimate.warnings.kinds == kinds


@pytest.mark.parametrize(("first", "suited"), [(9.9, {}), (-10.1, {"P0": 3e5})])
def test_a_default_start_is_widened_for_a_first_row_ten_sds_away(first, suited):
    data = dataset([np.nan, first, 77])
    assert make_model("linear_gaussian").suited_to(data) == suited
    assert (
        make_model("linear_gaussian", m0=1.0).suited_to(data)
        == make_model("linear_gaussian", P0=2.0).suited_to(data)
        == {}
    )


def test_two_clusters_have_their_means_and_weights(rng):
    points = np.hstack([rng.normal([[5], [-3]], 0.2, (2, 70)), rng.normal([[-20], [8]], 0.2, (2, 30))])
    found = peaks.two_peaks(points, np.full(100, 0.01), 1.0)
    np.testing.assert_allclose(found, [*points[:, :70].mean(axis=1), 0.7, *points[:, 70:].mean(axis=1), 0.3])
    for gap, second in ((1.9, 0), (2.1, 0.3)):
        assert (
            peaks.two_peaks(np.array([[0.5, 0.5], [0.5, 0.5 + gap]]), np.array([0.7, 0.3]), 1.0)[5] == second
        )
    estimate = estimate_of(
        np.zeros((2, 2)), extra={"peaks": np.array([[1, 2, 0.8, 3, 4, 0.11], [5, 6, 0.9, 7, 8, 0.09]])}
    )
    assert peaks.peak_metrics(estimate) == {"bimodal_rate": 0.5}
    row = {name: column[1] for name, column in peaks.peaks_table(estimate).items()}
    assert row == {"step": 2, "x1": 5, "y1": 6, "weight1": 0.9, "x2": 7, "y2": 8, "weight2": 0.09}


def tracker_of(frames, truth=None):
    data = dataset(np.arange(len(frames)), truth=truth, extra={"frames": frames})
    return make_model("visual_tracking", box=[10, 20, 30, 10]).given(data), data


def test_a_trackers_noise_goes_by_its_box_and_its_score_by_the_colours_in_it(rng):
    frames = np.zeros((2, 60, 80, 3), np.uint8)
    frames[0] = [31, 0, 0]
    frames[1, :, 25:] = [0, 32, 0]
    tracker, _ = tracker_of(frames)
    first = tracker.sample_transition(tracker.sample_initial(4000, rng), 1, rng) - [25, 25, 0, 0]
    assert_mean(np.hstack([first, first**2]), [0, 0, 0, 0, 4, 4, 10, 10])
    scores = tracker.log_likelihood(None, np.array([[25, 25, 0, 0], [60, 25, 0, 0.0]]), 2)
    np.testing.assert_allclose(scores, -np.array([1 - 0.5**0.5, 1]) / 0.08)
    colours = np.array([[[[255, 0, 0], [0, 255, 0], [0, 0, 255], [63, 64, 96]]]], np.uint8)
    tracker.data.extra["frames"] = colours
    assert tracker._bins(0).tolist() == [[0o700, 0o070, 0o007, 0o123]]


def test_a_tracker_is_on_target_within_half_its_box():
    tracker, data = tracker_of(np.zeros((1, 60, 80, 3), np.uint8), truth=np.ones((4, 4)))
    errors = np.array([[14, -4, 99, 0], [-16, 0, 0, 0], [0, 6, 0, 0], [0, 0, 0, 0]])
    expected = {"position_rmse": 126**0.5, "on_target_rate": 0.5}
    assert tracker.metrics(data, estimate_of(1 + errors)) == pytest.approx(expected)


def test_a_scene_has_its_target_where_the_truth_says_and_a_twin_that_meets_it(rng):
    frames, path = scene.generate((20, 60, 16, 12), 21, 0, True, rng)
    np.testing.assert_allclose(path[:, 0], 28 + 2.4 * np.arange(21))
    assert path[0, 1] == pytest.approx(66) and 8 * np.sin(20 / 12) < path[:, 1].max() - 66 < 20
    for t, gap in ((10, 0), (0, 20), (20, 20)):
        rows, columns = np.nonzero(frames[t][..., 0] > 185)
        assert (columns.mean() + 0.5, rows.mean() + 0.5) == pytest.approx(path[t] + [0, gap / 2], abs=0.3)
        assert len(rows) == pytest.approx(np.pi * 48 * (2 if gap else 1), rel=0.05)
        assert frames[t][rows.min(), columns[0], 1] < 100 < frames[t][rows.max(), columns[-1], 1]
    assert np.std(frames[0][:, 100:] - frames[1][:, 100:].astype(float)) == pytest.approx(
        6 * 2**0.5, rel=0.02
    )
    bouncing = scene._target_path(np.array([20.0, 60]), np.array([16.0, 12]), 400, rng)
    assert (bouncing[:, 0].min(), bouncing[:, 0].max()) == pytest.approx((8, 192), abs=1.3)


def test_an_annotated_frame_has_the_box_about_the_mean():
    extra = {"cloud": np.array([[[5.0, 6]]]), "peaks": np.array([[0, 0, 1, 0, 0, 0.0]])}
    image = annotation._annotated(
        np.zeros((50, 100, 3), np.uint8), estimate_of([[40, 20]], extra=extra), 0, np.array([20, 10])
    )
    pixels = np.asarray(image.convert("RGB"))
    assert pixels.shape == (200, 400, 3)
    assert np.argwhere(pixels[..., 0] > 200).min(axis=0).tolist() == [24, 20]
    green = np.argwhere((pixels[..., 1] > 200) & (pixels[..., 0] < 50))
    assert (green.min(axis=0).tolist(), green.max(axis=0).tolist()) == ([60, 120], [100, 200])
