"""The visual tracker's histograms, its frames, the scenes that it generates and the pictures that it writes."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

from pis.core.errors import PisError
from pis.data.settings import DataSettings
from pis.machine.jit import interpreted
from pis.models.visual import annotation, scene
from pis.models.visual import model as visual
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

SIZE = np.array([20.0, 10.0])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def tracker_of(box=(10, 20, 30, 10), frames=None, **keys):
    frames = np.zeros((2, 60, 80, 3), np.uint8) if frames is None else frames
    data = dataset(np.arange(len(frames)), extra={"frames": frames})
    return make_model("visual_tracking", box=box, **keys).given(data)


def histogram_of(bins, x, y, width, height):
    histogram = np.full(bins.max() + 1, 9.0)
    total = interpreted(visual._fill_histogram)(bins, x, y, width, height, histogram)
    return histogram, total


def test_a_boxs_pixels_are_weighted_by_epanechnikovs_kernel():
    bins = np.arange(16 * 48).reshape(16, 48)
    rows, columns = np.indices((16, 16)) - 7.5
    expected = np.zeros((16, 48))
    expected[:, 1::3] = np.maximum(1 - (np.hypot(rows, columns) / 8) ** 2, 0)
    histogram, total = histogram_of(bins, 24.0, 8.0, 48.0, 16.0)
    np.testing.assert_allclose(histogram.reshape(16, 48), expected)
    assert total == pytest.approx(np.pi * 64 / 2, rel=0.01)


@pytest.mark.parametrize(("x", "y"), [(0, 15), (50, 15), (25, 0), (25, 30)])
def test_a_box_that_is_half_outside_the_frame_keeps_half_its_weight(x, y):
    histogram, total = histogram_of(np.zeros((30, 50), int), x, y, 16.0, 16.0)
    assert histogram[0] == pytest.approx(total / 2)


@pytest.mark.parametrize(
    ("x", "y", "share"), [(0.5, 15, "more"), (25, 0.5, "more"), (49.5, 15, "half"), (25, 29.5, "half")]
)
def test_a_frame_has_its_near_edges_but_not_its_far_ones(x, y, share):
    histogram, total = histogram_of(np.zeros((30, 50), int), x, y, 16.0, 16.0)
    assert (histogram[0] > 0.51 * total) == (share == "more")


def test_the_coefficient_is_the_sum_of_the_roots_of_the_shares():
    bins = np.zeros((40, 60), np.uint16)
    bins[:, 30:] = 1
    centres = np.array([[30.0, 24.0], [20.0, 20.0]])
    coefficients = visual.bhattacharyya(bins, centres, np.array([8.0, 30.0]), np.array([0.36, 0.64]))
    np.testing.assert_allclose(coefficients, [(0.6 + 0.8) * 0.5**0.5, 0.6])


def test_the_reference_is_the_colours_in_the_first_frames_box():
    frames = np.full((2, 60, 80, 3), 255, np.uint8)
    frames[0, 20:25, 10:40] = [0, 0, 32]
    frames[0, 25:30, 10:40] = [0, 32, 0]
    reference = tracker_of(frames=frames).reference
    assert len(reference) == 512
    np.testing.assert_allclose(reference[[1, 8]], 0.5)


def test_a_wide_reference_box_reaches_its_ends():
    frames = np.zeros((1, 60, 80, 3), np.uint8)
    frames[0, :, 33:] = 255
    assert 0.05 < tracker_of(frames=frames).reference[-1] < 0.2


@pytest.mark.parametrize(("x", "y"), [(0, 0), (79.5, 59.5)])
def test_a_box_may_be_centred_anywhere_in_the_frame(x, y):
    assert tracker_of(box=[x - 4, y - 4, 8, 8]).reference.sum() == pytest.approx(1)


@pytest.mark.parametrize(("x", "y"), [(-0.5, 9), (9, -0.5), (80.5, 9), (9, 60.5)])
def test_a_box_centred_outside_the_frame_is_refused(x, y):
    with pytest.raises(PisError, match="of 80 by 60 pixels"):
        tracker_of(box=[x - 4, y - 4, 8, 8])


def test_a_frame_is_binned_once_however_often_it_is_scored():
    tracker = tracker_of()
    assert tracker._bins(1) is tracker._bins(1)


def test_a_step_moves_the_centre_by_the_velocity_and_keeps_that(rng):
    moved = tracker_of(position_sd=0.1, velocity_sd=0.2).sample_transition(
        np.tile([1, 2, 30, -40.0], (900, 1)), 1, rng
    )
    noise = moved - [31, -38, 30, -40]
    assert_mean(np.hstack([noise, noise**2]), [0, 0, 0, 0, 4, 4, 16, 16])


def test_the_particles_that_are_shown_go_by_their_weights(monkeypatch):
    monkeypatch.setattr(visual, "two_peaks", lambda points, weights, radius: radius)
    x = np.arange(16.0).reshape(4, 4)
    shown = tracker_of().expectations(None, x, np.array([30.4, 0, 45.2, 74.4]) / 150)
    places, counts = np.unique(shown["cloud"], axis=0, return_counts=True)
    assert places.tolist() == [[0, 1], [8, 9], [12, 13]]
    assert counts.tolist() == [30, 46, 74]
    assert shown["peaks"] == 10  # half of the box's mean side


def test_a_tracker_gives_no_evidence_and_without_a_truth_no_errors():
    tracker = tracker_of()
    estimate = estimate_of(np.zeros((2, 4)), log_evidence=-3.0)
    tracker.conclude(tracker.data, [estimate])
    assert estimate.log_evidence is None
    assert tracker.metrics(tracker.data, estimate) == {}


@pytest.mark.parametrize(
    ("frames", "labels"),
    [
        ([("a.png", 0)], ["a.png"]),
        ([("a.gif", 0), ("a.gif", 1)], ["a.gif 1", "a.gif 2"]),
        ([("a.png", 0), ("b.png", 0)], ["a.png", "b.png"]),
        ([("a.gif", 0), ("a.gif", 1), ("b.png", 0)], ["a.gif", "a.gif", "b.png"]),
    ],
)
def test_frames_are_labelled_by_file_or_else_by_page(frames, labels):
    assert visual._frame_labels([(Path(name), page) for name, page in frames]) == labels


@pytest.mark.parametrize("keys", [{"box": [0, 0, 200, 9]}, {"box": [0, 0, 9, 140]}, {"steps": 10_001}])
def test_a_generated_scene_has_limits(keys, rng):
    with pytest.raises(PisError, match="200 by 140 pixels and at most 10000 frames"):
        make_model("visual_tracking", **{"steps": 1} | keys).simulate(rng)


def test_a_simulation_starts_in_the_default_box_and_its_velocity_is_the_last_move(rng):
    model = make_model("visual_tracking", steps=3, clutter=0)
    data = model.simulate(rng)
    np.testing.assert_allclose(data.truth[0], [28, 68, np.nan, np.nan])
    np.testing.assert_allclose(data.truth[1:, 2:], data.truth[1:, :2] - data.truth[:-1, :2])
    assert model.given(data).centre.tolist() == [28, 68]


def test_a_given_box_sets_the_simulated_target(rng):
    data = make_model("visual_tracking", box=[0, 0, 199, 139], steps=1, clutter=0).simulate(rng)
    np.testing.assert_allclose(data.truth[0, :2], [99.5, 69.5])


def test_written_frames_are_read_back_without_loss(rng):
    frames = list(rng.integers(0, 256, (3, 12, 14, 3), np.uint8))
    tracker = tracker_of(box=[2, 2, 4, 4], frames=frames)
    estimate = estimate_of(np.zeros((3, 4)), extra={"peaks": np.zeros((3, 6))})
    tracker.tables(tracker.data, estimate, None)["frames.tiff"]["write"](Path("frames.tiff"))
    data = tracker.settings.read(DataSettings(path="frames.tiff"))
    from_file = tracker.settings.given(data)
    np.testing.assert_array_equal([from_file.frame(row) for row in range(3)], frames)
    assert set(from_file.tables(data, estimate, None)) == {"peaks", "tracking.gif"}


@pytest.mark.parametrize("keys", [{"truth": ["x"]}, {"where": {"frame": 1}}])
def test_frames_take_no_truth_and_no_filter(keys):
    Image.new("RGB", (9, 9)).save("frame.png")
    settings = DataSettings(path="frame.png").model_copy(update=keys)
    with pytest.raises(PisError, match="take no data"):
        make_model("visual_tracking", box=[2, 2, 4, 4]).read(settings)


def test_an_ellipse_is_painted_about_its_centre_in_two_halves():
    frame = np.zeros((scene.HEIGHT, scene.WIDTH, 1))
    scene._paint(frame, np.array([3.0, 2]), np.array([6.0, 4]), ((1,), (2,)))
    expected = [[0, 1, 1, 1, 1, 0], [1] * 6, [2] * 6, [0, 2, 2, 2, 2, 0]]
    assert frame[:4, :6, 0].tolist() == expected
    assert frame.sum() == np.sum(expected)


def test_the_target_waves_at_its_stated_heights_and_periods(rng):
    waves = np.array([scene._target_path(np.array([20.0, 60]), SIZE, 80, rng)[:, 1] - 65 for _ in range(400)])
    frames_a_radian = 1 / np.arccos(waves[:, 2] / (2 * waves[:, 1]))  # sin 2x = 2 sin x cos x
    assert (frames_a_radian.min(), frames_a_radian.max()) == pytest.approx((7, 12), abs=0.2)
    assert (waves.max(axis=1).min(), waves.max()) == pytest.approx((8, 20), abs=0.4)


def test_the_background_is_greyish_tiles_under_noise(rng):
    (frame,), _ = scene.generate((0, 0, 4, 4), 1, 0, False, rng)
    tiles = frame[20:].reshape(6, 20, 10, 20, 3).astype(float)
    levels = tiles.mean(axis=(1, 3))
    assert (levels.min(), levels.max()) == pytest.approx((90, 150), abs=4)
    assert_mean(tiles.var(axis=(1, 3), ddof=1).ravel(), 36 + 1 / 12)


def test_clutter_starts_anywhere_and_drifts_round_the_frame(monkeypatch, rng):
    painted = []
    monkeypatch.setattr(
        scene, "_paint", lambda frame, centre, size, colours: painted.append([*centre, *size])
    )
    scene.generate(scene.DEFAULT_BOX, 3, 400, False, rng)
    blobs = np.reshape(painted, (3, 401, 4))[:, :-1]
    frame = np.array([200, 140])
    assert_mean(blobs[0], [100, 70, 16, 16])
    assert (blobs[..., 2:].min(), blobs[..., 2:].max()) == pytest.approx((8, 24), abs=0.3)
    assert (blobs[..., :2] >= 0).all() and (blobs[..., :2] < frame).all()
    moves = (np.diff(blobs[..., :2], axis=0) + frame / 2) % frame - frame / 2
    np.testing.assert_allclose(moves[0], moves[1], atol=1e-9)
    assert_mean(np.hstack([moves[0], moves[0] ** 2]), [0, 0, 4, 4])


def test_one_blob_in_six_has_the_targets_upper_colour_and_all_colours_can_be_shown(monkeypatch, rng):
    painted = []
    monkeypatch.setattr(scene, "_paint", lambda frame, centre, size, colours: painted.append(colours))
    scene.generate(scene.DEFAULT_BOX, 1, 12, False, rng)
    *blobs, (upper, lower) = painted
    assert (blobs.count((upper,)), blobs.count((lower,)), len(set(blobs))) == (2, 0, 6)
    assert np.max([*np.ravel(blobs), *upper, *lower]) <= 255


def test_noise_is_clipped_rather_than_wrapped_at_black_and_white(monkeypatch, rng):
    monkeypatch.setattr(scene, "_paint", lambda frame, *_: np.copyto(frame, [0, 255, 0]))
    (frame,), _ = scene.generate(scene.DEFAULT_BOX, 1, 0, False, rng)
    assert frame[..., 0].min() == 0
    assert frame[..., 1].min() > 200


def marks(second_weight, height=50):
    """Where the picture is white, green and cyan. It is four times the frame."""
    extra = {"cloud": np.array([[[5.0, 6]]]), "peaks": np.array([[20, 30, 0.8, 70, 20, second_weight]])}
    estimate = estimate_of([[45, 40, 0, 0]], extra=extra)
    image = annotation._annotated(np.zeros((height, 100, 3), np.uint8), estimate, 0, SIZE)
    is_bright = np.asarray(image.convert("RGB")) > 128
    return [(is_bright == colour).all(axis=2) for colour in ([1, 1, 1], [0, 1, 0], [0, 1, 1])]


def test_a_particle_is_a_dot_and_the_box_has_a_thin_line():
    white, green, _ = marks(0.0)
    assert np.argwhere(white).tolist() == [[24, 20], [24, 21], [25, 20], [25, 21]]
    assert np.flatnonzero(green[160]).tolist() == [140, 141, 219, 220]


def test_two_clusters_are_ringed_if_the_lesser_has_a_tenth_of_the_weight():
    assert not marks(0.09)[2].any()
    cyan = marks(0.11)[2]
    for x, y in ((80, 120), (280, 80)):  # each ring reaches 0.7 of the box's 80 pixels
        assert np.flatnonzero(cyan[y]).tolist() == [x - 56, x - 55, x + 55, x + 56]


def test_a_frame_of_one_row_is_still_drawn():
    extra = {"cloud": np.zeros((1, 0, 2)), "peaks": np.zeros((1, 6))}
    image = annotation._annotated(
        np.zeros((1, 2000, 3), np.uint8), estimate_of([[0, 0]], extra=extra), 0, SIZE
    )
    assert image.size == (400, 1)


@pytest.mark.parametrize(("steps", "stride"), [(3, 1), (120, 1), (121, 2)])
def test_a_long_film_is_thinned_to_at_most_120_frames_and_loops(steps, stride, monkeypatch):
    monkeypatch.setattr(annotation, "_annotated", lambda level, *_: Image.new("L", (1, 1), level))
    annotation.write_gif(Path("film.gif"), lambda row: row, estimate_of(np.zeros((steps, 4))), SIZE)
    with Image.open("film.gif") as film:
        assert film.info["loop"] == 0
        shown = [frame.convert("L").getpixel((0, 0)) for frame in ImageSequence.Iterator(film)]
    assert shown == list(range(0, steps, stride))
