"""What the keys of the linear, switching and tracking models make of a file's inputs, errors and times."""

import numpy as np
import pytest
from scipy import linalg, stats

from pis.contract.steps import STEPS_KEY, LaterSteps, counted_steps, steps_of
from pis.core.errors import PisError
from pis.machine.jit import interpreted
from pis.models import continuous
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

VELOCITY = [[1, 0.5], [0, 1]]
UNEVEN = dataset(np.ones(4), times=np.array([0, 2, 4, 10.0]))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def linear(**keys):
    return make_model("linear_gaussian", **keys)


def switching(**keys):
    plain = {"names": ["x", "v"], "A": VELOCITY, "B": [[0, 0], [1, 2]], "Q": 1.0, "R": [4, 9]}
    return make_model("maneuvering_target", **plain | keys)


def later_rows(rows, skipped):
    steps = LaterSteps(*counted_steps(rows))
    steps.skipped = skipped
    return dataset(np.ones(rows), extra={STEPS_KEY: steps})


@pytest.mark.parametrize("length", [1e-3, 0.9, 1.9, 30, 3000])
@pytest.mark.parametrize("diffusion", [0, 1e-200, 3, 1e200])
def test_a_decay_is_integrated_to_full_precision_over_any_length(length, diffusion):
    rates = np.array([1, 1e-3])
    step = continuous.discretise(-np.diag(rates), diffusion * np.eye(2), np.array([0, 1e-4, length]))
    np.testing.assert_allclose(np.diag(step.matrix[2]), np.exp(-rates * length), rtol=1e-11)
    np.testing.assert_allclose(np.diag(step.gain[2]), -np.expm1(-rates * length) / rates, rtol=1e-11)
    variances = -diffusion * np.expm1(-2 * rates * length) / (2 * rates)
    np.testing.assert_allclose(np.diag(step.cov[2]), variances, rtol=1e-11)


def test_a_step_of_no_length_changes_nothing():
    step = continuous.discretise(-np.eye(1), np.eye(1), np.zeros(1))
    assert [part.item() for part in step] == [1, 0, 0]


@pytest.mark.parametrize(
    ("h", "times", "ratios"),
    [
        (1, [0, 2, 4], [2, 2, 2]),
        (0.5, [0, 2, 4], None),
        (0.5, [0, 2, 4, 10], [1, 1, 1, 3]),
        (1, [0, 1, 2, 3 + 5e-10], None),
        (1, [0, 1, 2, 3 + 1.5e-9], [1, 1, 1, 1 + 1.5e-9]),
    ],
)
def test_a_velocity_step_describes_one_unit_of_time_or_else_the_usual_gap(h, times, ratios):
    schedule = steps_of(dataset(times, times=np.array(times, float)))
    assert continuous.step_ratios(np.array([[1, h], [0, 1]]), schedule) == pytest.approx(ratios)


def test_only_one_matrix_with_one_step_is_a_constant_velocity():
    assert continuous.velocity_step(np.array([VELOCITY] * 2)) is None
    assert continuous.velocity_step(linalg.block_diag(VELOCITY, [[1, 2], [0, 1]])) is None


def test_part_of_a_step_of_white_acceleration_is_exact():
    def white(dt):
        return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])

    stretched = continuous.stretch(np.array(VELOCITY), white(0.5), np.array([0.3, 2.5]))
    np.testing.assert_allclose(stretched.cov, [white(0.15), white(1.25)])


def test_two_halves_of_a_step_make_the_whole_where_they_can():
    half = continuous.stretch(np.array(VELOCITY), np.eye(2), np.array([0.5]))
    [matrix], [cov] = half.matrix, half.cov
    np.testing.assert_allclose(matrix @ cov @ matrix.T + cov, np.eye(2), atol=1e-12)


def test_singular_noise_is_summed_over_whole_steps():
    stretched = continuous.stretch(np.array(VELOCITY), np.diag([1.0, 0]), np.array([1.5, 3]))
    np.testing.assert_allclose(stretched.cov[:, 0, 0], [1.5, 3])


@pytest.mark.parametrize(
    ("keys", "states", "columns"),
    [
        ({}, 1, 1),
        ({"m0": [1, 2, 3]}, 3, 3),
        ({"A": [[[1, 0], [0, 1]]] * 3}, 2, 2),
        ({"C": [[1, 2, 3], [4, 5, 6]]}, 3, 2),
        ({"drift": [1, 2], "diffusion": 1.0, "A": [1, 2, 3]}, 2, 2),
        ({"A": [1, 2], "C": [[[1, 0]]] * 3}, 2, 1),
    ],
)
def test_a_linear_models_size_comes_from_its_first_list(keys, states, columns):
    model = linear(**keys)
    assert (len(model.variables), len(model.columns)) == (states, columns)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"A": [1, 1], "names": ["a", "a"]}, "needs 2 different names"),
        ({"drift": 1.0}, "go together"),
        ({"diffusion": 1.0}, "go together"),
        ({"m0": []}, "empty lists"),
        ({"A": [1, 1], "m0": [1, 2, 3]}, "model.m0"),
        ({"A": [1, 1], "B": [1, 2, 3]}, "model.B needs 2 row"),
        ({"B": [1, 2], "D": 1.0}, "same number of columns"),
    ],
)
def test_bad_linear_keys_are_refused(keys, words):
    with pytest.raises(PisError, match=words):
        linear(**keys).input_columns  # noqa: B018


@pytest.mark.parametrize(
    ("C", "meanings"),
    [
        ([[0, 0, -2], [1, 0, 0]], ["c", "a"]),
        ([[0, 1, 1], [1, 0, 0]], None),
        ([[[1, 0, 0]]] * 2, None),
    ],
)
def test_a_column_means_the_variable_that_its_row_picks_out(C, meanings):
    assert linear(C=C, names=["a", "b", "c"]).column_meanings == meanings
    assert linear(C=C).column_meanings is None


@pytest.mark.parametrize(
    ("keys", "follows", "step_length", "unit"),
    [
        ({"A": VELOCITY}, [], 1, None),
        ({"A": VELOCITY, "follow_times": True}, ["time"], 0.5, "seconds"),
        ({"A": [1, 1], "follow_times": True}, [], 1, None),
        ({"A": VELOCITY, "follow_times": True, "Q": [np.eye(2).tolist()] * 3}, [], 1, None),
        ({"A": VELOCITY, "follow_times": True, "drift": [1, 1], "diffusion": 1.0}, ["time"], 1, None),
        ({"D": 1.0}, ["inputs"], 1, None),
    ],
)
def test_a_linear_model_follows_what_its_keys_can_use(keys, follows, step_length, unit):
    model = linear(**keys)
    assert (model.follows, model.step_length, model.time_unit) == (["errors", *follows], step_length, unit)


def test_keys_that_others_or_the_files_errors_replace_are_idle():
    with_errors = dataset([1, 2], errors=np.array([[2], [3.0]]))
    assert linear().idle_parameters == ["drift", "diffusion"]
    assert linear(drift=-1.0, diffusion=1.0).given(with_errors).idle_parameters == ["A", "Q", "R"]
    assert [linear(**{key: 1.0}).inputs_drive_state for key in "BD"] == [True, False]


@pytest.mark.parametrize(
    ("keys", "key", "full"),
    [
        ({"A": [1, 1], "B": 3.0}, "B", [[3], [3]]),
        ({"A": [1, 1], "B": [3, 4]}, "B", [[3], [4]]),
        ({"B": [3, 4]}, "B", [[3, 4]]),
        ({"C": [[1, 1]], "D": [3, 4, 5]}, "D", [[3, 4, 5]]),
        ({"C": [[1, 1]], "R": 2.0}, "R", [[2]]),
        ({"C": [[1, 1]], "Q": 2.0}, "Q", [[2, 0], [0, 2]]),
        ({"C": [[1, 3]]}, "C", [[1, 3]]),
        ({"C": [[1, 1]], "m0": 2.0}, "m0", [2, 2]),
    ],
)
def test_a_linear_key_is_written_out_in_full(keys, key, full):
    assert linear(**keys).in_full(key).tolist() == full


def test_the_first_observed_row_alone_decides_whether_the_start_is_widened():
    assert linear(A=[1, 1]).suited_to(dataset([[1, -20], [1, 1]])) == {"P0": 1e4}
    assert linear(A=[1, 1]).suited_to(dataset([[1, 1], [1, -20]])) == {}


def test_only_states_with_a_start_far_wider_than_the_data_are_vague():
    assert linear(P0=[49, 51]).vague_states(dataset([[1, np.nan], [3, np.nan]])) == ["x2"]


def test_inputs_must_be_as_many_as_the_keys_take():
    with pytest.raises(PisError, match="takes 2 input"):
        linear(B=[1, 2]).given(dataset([1, 2], inputs=np.ones((2, 1))))


def test_a_list_of_matrices_has_one_for_each_row_including_those_skipped():
    model = linear(A=[[[1]], [[2]], [[3]]])
    assert model.given(later_rows(2, 1)).transition_matrix.ravel().tolist() == [2, 3]
    with pytest.raises(PisError, match=r"model\.A"):
        model.given(later_rows(2, 2))


def test_an_input_pushes_at_each_of_the_steps_that_a_long_gap_holds():
    data = dataset(np.ones(4), times=UNEVEN.times, inputs=np.array([[1], [1], [1], [2.0]]))
    model = linear(A=VELOCITY, B=[0, 1], C=[[1, 0]], follow_times=True).given(data)
    np.testing.assert_allclose(model.transition_matrix[3], [[1, 1.5], [0, 1]])
    np.testing.assert_allclose(model.transition_offset[[0, 3]], [[0, 1], [0 + 1 + 2, 6]])


@pytest.mark.parametrize("t", [1, 3])
def test_the_linear_step_moves_and_scores_by_that_rows_inputs_and_errors(t, rng):
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
    data = dataset(rng.normal(size=(4, 2)), inputs=rng.normal(size=(4, 2)), errors=1 + rng.random((4, 2)))
    model = linear(A=A.tolist(), B=B.tolist(), C=C.tolist(), D=D.tolist(), Q=[1, 0, 4]).given(data)
    previous = rng.normal(size=(3, 5))
    noise = rng.normal(size=(2, 5))
    x = np.empty((3, 5))
    scores = np.zeros(5)
    y, u, errors = data.values[t - 1], data.inputs[t - 1], data.errors[t - 1]
    interpreted(model.step_kernel)(model.kernel_parameters, t, y, previous, noise, x, scores)
    np.testing.assert_allclose(x.T, previous.T @ A.T + B @ u + noise.T @ model.transition_root.T)
    np.testing.assert_allclose(scores, stats.norm.logpdf(y, x.T @ C.T + D @ u, errors).sum(axis=1))
    assert not model.time_invariant


@pytest.mark.parametrize("steps", [1, 3])
def test_a_simulation_without_noise_follows_its_inputs(steps, rng):
    data = linear(A=0.5, B=2.0, C=3.0, D=5.0, Q=0.0, R=0.0, m0=4.0, P0=0.0, steps=steps).simulate(rng)
    before = np.vstack([[4], data.truth[:-1]])
    np.testing.assert_allclose(data.truth, 0.5 * before + 2 * data.inputs)
    np.testing.assert_allclose(data.values, 3 * data.truth + 5 * data.inputs)


def test_a_scalar_model_takes_parameters_that_differ_between_particles():
    varied = linear(A=0.5, C=3.0, R=4.0).varied({"Q": np.array([1, 2.0]), "A": np.array([2, 3.0])})
    x = np.array([[5], [7.0]])
    assert (varied.mean(x[:, 0], 1).tolist(), varied.variance.tolist()) == ([10, 21], [1, 2])
    np.testing.assert_allclose(varied.log_likelihood([16], x, 1), stats.norm.logpdf(16, [15, 21], 2))


@pytest.mark.parametrize(
    "keys",
    [{"A": [1, 1]}, {"drift": -1.0, "diffusion": 1.0}, {"A": [[[1]], [[2]]]}, {"angles": {"y1": 360}}],
)
def test_other_linear_models_do_not(keys):
    assert linear(**keys).varied({}) is None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"B": []}, "one row for each mode"),
        ({"names": []}, "a different name"),
        ({"names": ["x", "mode"]}, "a different name"),
        ({"A": [VELOCITY] * 3}, "model.A lists 3 matrices"),
        ({"observed": ["z"]}, "model.observed has z; choose from x, v"),
        ({"observed": [2]}, "model.observed has 2"),
        ({"C": [[[1, 0]], [[1, 0], [0, 1]]], "R": 1.0}, "same number of rows"),
        ({"R": [1, 0]}, "model.R"),
        ({"transitions": [[0.5, 0.5], [0.5, 0.4]]}, "must add up to 1"),
        ({"initial_modes": [1]}, "needs 2 probabilities"),
        ({"initial_modes": [0.5, 0.4]}, "needs 2 probabilities"),
    ],
)
def test_bad_switching_keys_are_refused(keys, words):
    with pytest.raises(PisError, match=words):
        switching(**keys)


@pytest.mark.parametrize(
    ("keys", "columns", "variances"),
    [
        ({"observed": ["v", "x"]}, ["v", "x"], [9, 4]),
        ({"observed": ["v"], "R": [5]}, ["v"], [5]),
        ({"observed": ["v"], "R": 5.0}, ["v"], [5]),
        ({"C": [[1, 0], [1, 0]]}, ["y1", "y2"], [4, 9]),
        ({"C": [[1, 0], [0, 2]]}, ["y1", "y2"], [4, 9]),
        ({"C": [[0, 1]], "R": 5.0}, ["v"], [5]),
    ],
)
def test_observed_rows_keep_their_names_and_their_noise(keys, columns, variances):
    model = switching(**keys)
    assert model.columns == columns
    assert np.diag(model.modes[1].R).tolist() == variances


@pytest.mark.parametrize(
    ("keys", "follows", "step_length"),
    [
        ({}, ["errors", "time"], 0.5),
        ({"B": [[0, 0]]}, ["errors", "time"], 0.5),
        ({"follow_times": False}, ["errors"], 1),
        ({"A": 0.9}, ["errors"], 1),
        ({"A": [VELOCITY, [[1, 2], [0, 1]]]}, ["errors"], 1),
    ],
)
def test_modes_follow_times_if_all_are_velocity_steps_of_one_length(keys, follows, step_length):
    model = switching(**keys)
    assert (model.follows, model.step_length) == (follows, step_length)


@pytest.mark.parametrize(
    ("keys", "key", "full"),
    [
        ({}, "transitions", [[0.9, 0.1], [0.1, 0.9]]),
        ({"B": [[0, 0]]}, "transitions", [[1]]),
        ({}, "initial_modes", [0.5, 0.5]),
        ({"B": [[0, 0]]}, "Q", np.eye(2)),
        ({"observed": ["x"]}, "Q", np.eye(2)),
        ({}, "C", np.eye(2)),
        ({"observed": ["x"], "C": [[1, 0], [0, 1]]}, "C", np.eye(2)),
        ({"A": [VELOCITY] * 2}, "A", [VELOCITY] * 2),
        ({}, "B", [[0, 0], [1, 2]]),
    ],
)
def test_a_switching_key_is_written_out_in_full_whatever_the_files_gaps(keys, key, full):
    model = switching(**keys).given(UNEVEN)
    np.testing.assert_allclose(model.in_full(key), np.array(full, float), strict=True)
    assert model.holds_shares(key) == (key in ("transitions", "initial_modes"))


def test_a_mode_holds_over_a_long_gap_with_the_files_own_errors():
    data = dataset(np.ones((4, 2)), times=UNEVEN.times, errors=np.arange(1.0, 9).reshape(4, 2))
    model = switching().given(data)
    mode = model.modes[1].at(4)
    np.testing.assert_allclose(mode.B, [1 + 2 + 3, 6])
    np.testing.assert_allclose(mode.R, np.diag([49, 64]))
    np.testing.assert_allclose(model.mode_transitions[3, 0, 0], (1 + 0.8**3) / 2)
    assert switching(Q=[0, 1]).log_transition is None


def test_three_switching_variables_start_from_their_law_whatever_its_rank(rng):
    model = switching(names=["a", "b", "c"], A=1.0, B=[[0, 0, 0]], R=1.0, P0=[4, 0, 0], Q=[0, 0, 9])
    moved = model.sample_transition(model.sample_initial(2000, rng), 1, rng)
    assert_mean(moved**2, [4, 0, 9, 1])
    assert stats.kstest((moved[:, [0, 2]] / [2, 3]).ravel(), "norm").pvalue > 1e-4


def test_modes_are_weighed_and_a_wide_start_is_judged_by_the_least_noise_of_any():
    model = switching(R=[[[4, 0], [0, 4]], [[4, 0], [0, 1]]], P0=1.1e12)
    x = np.array([[0, 0, 1], [0, 0, 1.0]])
    assert model.expectations(None, x, np.array([0.25, 0.75]))["modes"].tolist() == [1, 0]
    answers = [estimate_of([0, 0, 1]), estimate_of([0, 0, 1])]
    model.conclude(UNEVEN, answers)
    assert [answer.warnings.kinds for answer in answers] == [["wide_prior"], []]


@pytest.mark.parametrize("inputs", [None, np.ones((1, 1)), np.ones((1, 3))])
def test_bearings_need_the_observers_two_coordinates(inputs):
    with pytest.raises(PisError, match="needs the observer's place"):
        make_model("bearings_only").given(dataset([1], inputs=inputs))


@pytest.mark.parametrize(
    ("keys", "bearings", "extra", "direction"),
    [
        ({}, [np.nan, 0.3, 6.5], {}, 0.3),
        ({"first_bearing": 2.0}, [0.3], {}, 2),
        ({}, [np.nan], {}, 1),
        ({}, [0.3], {"simulated": True}, 1),
    ],
)
def test_the_first_line_of_sight_is_given_or_the_first_one_in_a_file(keys, bearings, extra, direction):
    data = dataset(bearings, inputs=np.zeros((len(bearings), 2)), extra=extra)
    east, north, _, _ = make_model("bearings_only", **keys).given(data).initial_mean
    assert np.arctan2(north, east) == pytest.approx(direction)


def test_a_simulated_track_is_filtered_from_the_start_that_made_it(rng):
    model = make_model("bearings_only", steps=3)
    data = model.simulate(rng)
    np.testing.assert_allclose(model.given(data).initial_mean, [5000 * np.cos(1), 5000 * np.sin(1), 0, 0])
    assert data.time_unit == "seconds"
    errors = model.metrics(data, estimate_of(data.truth + np.array([3, 4, 5, 12])))
    assert errors == pytest.approx({"position_rmse": 5, "velocity_rmse": 13})


def test_a_files_errors_replace_the_bearings_sd():
    data = dataset([1], inputs=np.ones((1, 2)), errors=np.array([[0.5]]))
    model = make_model("bearings_only")
    assert model.idle_parameters == []
    assert model.given(data).idle_parameters == ["bearing_sd"]
    assert model.given(data).observation_cov.item() == 0.25


def test_each_radar_sees_the_targets_place():
    model = make_model("speed_heading", radars=3, R=1.0)
    assert model.observation_mean(np.array([[1, 2, 3, 4.0]]), 1).tolist() == [[1, 2] * 3]
    assert model.column_meanings == ["x", "y"] * 3
    assert len(model.columns) == 6
    assert model.noise_size == 2
    with pytest.raises(PisError, match=r"model\.R"):
        make_model("speed_heading", radars=1, R=[1, 0])


def test_the_growth_models_clock_counts_skipped_rows():
    model = make_model("nonlinear_growth")
    assert model.given(later_rows(2, 5)).transition_mean(np.zeros(1), 1) == pytest.approx(8 * np.cos(6))
    assert model.given(dataset([1], errors=np.ones((1, 1)))).varied({}) is None
    varied = model.varied({"R": np.array([4.0])})
    assert varied.log_likelihood([1], np.array([[10.0]]), 1) == pytest.approx(stats.norm.logpdf(1, 5, 2))
