"""How a temperature field's keys and files give its prior, its sensors and its simulated failures."""

from pathlib import Path

import numpy as np
import pytest
from scipy import fft, stats

from pis.core.errors import PisError
from pis.models.sensors import readings
from pis.models.temperature import field, priors
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

HISTORY = "north,south\n2,10\n4,16\n9,13\n"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def written(name, text):
    Path(name).write_text(text)
    return name


def test_the_basis_is_scipys_orthonormal_cosine_transform():
    transform = fft.dct(np.eye(6), norm="ortho", axis=0).T
    np.testing.assert_allclose(priors.dct_basis(6), transform, atol=1e-12)
    np.testing.assert_allclose(priors.dct_basis(6, 2), transform[:, :2])
    assert priors.dct_basis(6, 9).shape == (6, 6)


@pytest.mark.parametrize(
    ("basis", "sd", "rank", "root"),
    [
        ("identity", 2.0, None, [[2, 0, 0], [0, 2, 0], [0, 0, 2]]),
        ("identity", 2.0, 1, [[2], [0], [0]]),
        ("identity", [0.5, 0.0, 3.0], None, [[0.5, 0], [0, 0], [0, 3]]),
        ("identity", [0.5, 4.0, 3.0], 2, [[0.5, 0], [0, 4], [0, 0]]),
        ([[1, 2], [3, 4], [5, 6]], 2.0, None, [[2, 4], [6, 8], [10, 12]]),
        ([[1, 2], [3, 4], [5, 6]], [3.0], None, [[3], [9], [15]]),
    ],
)
def test_a_root_is_the_leading_basis_vectors_that_have_an_sd(basis, sd, rank, root):
    assert priors.from_basis(3, basis, sd, rank).tolist() == root


@pytest.mark.parametrize(
    ("basis", "sd", "words"),
    [
        ("dct", [1.0] * 4, "1 to 3 entries"),
        ("dct", [0.0, 0.0], "not all zero"),
        ([[1, 2], [3, 4], [5, 6]], [1.0] * 3, "1 to 2 entries"),
        ([[1, 2], [3, 4]], 1.0, "has 2 rows"),
    ],
)
def test_a_basis_and_its_sds_must_fit_the_sensors(basis, sd, words):
    with pytest.raises(PisError, match=words):
        priors.from_basis(3, basis, sd, None)


@pytest.mark.parametrize(("sensors", "rank", "kept"), [(5, None, 5), (99, None, 32), (99, 40, 40), (7, 3, 3)])
def test_a_smooth_prior_keeps_thirty_two_directions_unless_told(sensors, rank, kept):
    assert priors.from_basis(sensors, "dct", None, rank).shape == (sensors, kept)


def test_a_kernel_keeps_sixty_four_directions_unless_told():
    positions = np.arange(70.0)[:, None]
    assert priors.from_kernel(positions, "exponential", 1.0, 1.0, None).shape == (70, 64)


@pytest.mark.parametrize(("share", "kept"), [(0.9e-8, 1), (1.1e-8, 2)])
def test_a_direction_with_a_negligible_share_of_the_largest_variance_is_dropped(share, kept):
    assert priors._leading_root(np.diag([50.0, 50 * share]), None).shape == (2, kept)


def test_sensors_in_one_place_read_one_value():
    root = priors.from_kernel(np.ones((3, 2)), "matern32", None, 2.0, None)
    np.testing.assert_allclose(np.abs(root), np.full((3, 1), 2))


@pytest.mark.parametrize("variances", [[2.0, 2.0], [1.9, 2.1]])
def test_a_history_that_is_nearly_round_is_shrunk_all_the_way_and_no_further(variances):
    np.testing.assert_allclose(priors._shrunk(np.diag(variances), 5), 2 * np.eye(2))


def test_a_missing_cell_of_a_history_leaves_its_sensors_variance():
    mean, root = priors.from_history(np.array([[2], [np.nan], [4], [9]]), None)
    assert (mean.item(), root.item() ** 2) == pytest.approx((5, 13))


def test_a_history_needs_change_and_three_readings_of_every_sensor():
    with pytest.raises(PisError, match="never change"):
        priors.from_history(np.ones((4, 2)), None)
    with pytest.raises(PisError, match="sensor 2 has 2"):
        priors.from_history(np.array([[1, 2], [2, np.nan], [4, 3]]), None)


def test_a_history_is_of_readings_and_names_the_sensors():
    model = make_model("temperature", history=written("past.csv", HISTORY), gain=0.5)
    np.testing.assert_allclose(model.prior_mean, [10, 26])
    assert np.sum(model.prior_root**2) == pytest.approx((13 + 9) / 0.25)
    assert model.column_meanings == ["north", "south"]
    assert model.files == {"model.history": "past.csv", "model.positions": None}


def test_named_positions_are_put_in_the_historys_order():
    positions = written("places.csv", "name,x,y\nsouth,1,2\nnorth,3,4\n")
    alone = make_model("temperature", positions=positions)
    assert alone.sensor_positions.tolist() == [[1, 2], [3, 4]]
    assert alone.column_meanings == ["south", "north"]
    both = make_model("temperature", positions=positions, history=written("past.csv", HISTORY))
    assert both.sensor_positions.tolist() == [[3, 4], [1, 2]]


@pytest.mark.parametrize("positions", ["x\n1.5\n0.2\n7.1\n", "name,x\nnorth,1\nsouth,2\neast,5\n"])
def test_positions_and_a_history_must_count_the_same_sensors(positions):
    with pytest.raises(PisError, match=r"3 rows, but model\.history 2 sensors"):
        make_model(
            "temperature", positions=written("places.csv", positions), history=written("past.csv", HISTORY)
        )


def test_a_list_of_numbers_is_positions_along_a_line():
    assert make_model("temperature", positions=[4.0, 7.0]).sensor_positions.tolist() == [[4], [7]]
    assert make_model("temperature", positions=[4.0]).sensor_positions.tolist() == [[4]]


@pytest.mark.parametrize("positions", [[], [0.0] * 5001])
def test_too_few_or_too_many_positions_are_refused(positions):
    with pytest.raises(PisError, match=r"model\.positions"):
        make_model("temperature", positions=positions)


def test_a_position_with_a_missing_coordinate_is_refused():
    with pytest.raises(PisError, match="a whole row of coordinates"):
        make_model("temperature", positions=written("places.csv", "name,x,y\na,1,2\nb,,4\nc,5,1\n"))


def test_a_history_with_too_many_columns_may_be_transposed(monkeypatch):
    history = written("past.csv", HISTORY)
    monkeypatch.setattr(field, "_MOST_SENSORS", 2)
    assert make_model("temperature", history=history).variables == ["c1", "c2"]
    monkeypatch.setattr(field, "_MOST_SENSORS", 1)
    with pytest.raises(PisError, match="history_transpose=true"):
        make_model("temperature", history=history)


@pytest.mark.parametrize("keys", [{"history": "past.csv"}, {"inject_failures": 0.0}])
def test_readings_cannot_stand_for_the_field_without_a_gain(keys):
    assert make_model("temperature", gain=0.0).gain == 0
    with pytest.raises(PisError, match="reads nothing"):
        make_model("temperature", gain=0.0, **keys)


@pytest.mark.parametrize("persistence", [-1.0, 1.0])
def test_an_evolving_field_must_be_stationary(persistence):
    assert make_model("temperature_dynamic", persistence=0.99 * persistence)
    with pytest.raises(PisError, match="persistence"):
        make_model("temperature_dynamic", persistence=persistence)


@pytest.mark.parametrize("sensors", [3, 300])
def test_an_evolving_field_starts_exactly_at_its_mean(sensors, rng):
    model = make_model("temperature_dynamic", sensors=sensors, mean=4.0)
    np.testing.assert_array_equal(model.initial_cov, np.zeros((sensors, sensors)))
    np.testing.assert_array_equal(model.sample_initial(2, rng), np.full((2, sensors), 4))
    assert (model.initial_cov.strides == (0, 0)) == (sensors == 300)  # a large one takes no memory


def test_sensors_stand_in_an_open_row_unless_their_positions_are_given():
    in_a_row = make_model("temperature_dynamic", sensors=3)
    assert in_a_row.observation_positions.tolist() == [0, 1, 2]
    assert not in_a_row.position_periods
    assert make_model("temperature_dynamic", positions=[4.0, 7.0]).variable_positions.tolist() == [[4], [7]]


@pytest.mark.parametrize(("injected", "share"), [(None, 0.3), (0.6, 0.6)])
def test_simulated_sensors_fail_as_the_model_says_unless_a_share_is_injected(injected, share, rng):
    model = make_model("temperature", p_working=0.7, inject_failures=injected, failure_var=4.0)
    data = model.read_sensors(np.full((300, 7), 50.0), rng)
    assert_mean(data.extra["failed"].ravel(), share)
    assert_mean(data.values[data.extra["failed"]] ** 2, 4)
    assert (model.corrupt is None) == (injected is None)


@pytest.mark.parametrize("share", [0.0, 0.25])
def test_a_files_readings_are_the_truth_that_injected_failures_hide(share, rng):
    values = np.tile([30.0, np.nan], (800, 1))
    data = make_model("temperature", inject_failures=share, gain=0.5).corrupt(dataset(values), rng)
    np.testing.assert_array_equal(data.truth, 2 * values)
    np.testing.assert_array_equal(data.extra["failed"][:, 0], data.values[:, 0] != 30)
    assert_mean(data.extra["failed"], [share, 0])


def test_a_failed_sensor_reads_ten_times_the_variance_about_zero():
    model = make_model("temperature", noise_sd=3.0, gain=0.5, p_working=0.7)
    assert (model.failure_mean, model.failure_sd**2, model.reading_sd) == pytest.approx((0, 90, 3))
    assert model.observation_mean(np.array([8.0]), 1) == 4
    assert model.log_failed(np.array([5.0])) == pytest.approx(np.log(0.3 * stats.norm.pdf(5, 0, 90**0.5)))


def test_sensors_that_always_or_never_work_leave_one_branch():
    assert make_model("temperature", p_working=0.0).log_p_working == -np.inf
    assert make_model("temperature", p_working=1.0).log_failed(np.ones(1)) == -np.inf


def test_readings_have_the_mixtures_density_slope_and_curvature(rng):
    law = tuple(make_model("temperature", gain=0.7, noise_sd=0.6, failure_var=3.0, p_working=0.6)._law)
    y = np.array([[np.nan], [1.9], [-0.8]])
    x = rng.normal(0, 2, (3, 5))

    def density(x):
        return np.nan_to_num(
            np.log(0.6 * stats.norm.pdf(y, 0.7 * x, 0.6) + 0.4 * stats.norm.pdf(y, 0, 3**0.5))
        )

    up, level, down = (density(x + step) for step in (1e-4, 0, -1e-4))
    gradients, curvatures, chances = readings.reading_derivatives(y.ravel(), x, law)
    np.testing.assert_allclose(readings.score_readings(y.ravel(), x, law), level.sum(axis=0))
    np.testing.assert_allclose(gradients, (up - down) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(curvatures, (up - 2 * level + down) / 1e-8, atol=1e-5)
    np.testing.assert_allclose(chances[1:], (0.6 * stats.norm.pdf(y, 0.7 * x, 0.6) / np.exp(level))[1:])


def test_failures_are_scored_only_where_they_are_known_estimated_and_present():
    model = make_model("temperature", sensors=2)
    simulated = dataset([[1, 2]], extra={"failed": np.array([[False, False]])})
    estimate = estimate_of([[0, 0]], extra={"p_failed": np.array([[0.9, 0.1]])})
    assert model.metrics(simulated, estimate) == {"false_alarms": 0.5}
    assert model.metrics(dataset([[1, 2]]), estimate) == {}
    assert model.metrics(simulated, estimate_of([[0, 0]])) == {}


def test_the_sensors_table_keeps_probabilities_within_bounds_and_numbers_its_axes():
    model = make_model("temperature", positions=[[0, 1], [2, 3]])
    data = dataset([[1, 2]])
    rounded = estimate_of([[0, 0]], extra={"p_failed": np.array([[-1e-9, 1 + 1e-9]])})
    table = model.tables(data, rounded, rounded)["sensors"]
    assert table["p_failed"].tolist() == table["exact_p_failed"].tolist() == [0, 1]
    assert (table["position1"].tolist(), table["position2"].tolist()) == ([0, 2], [1, 3])
    for exact in (None, estimate_of([[0, 0]])):
        assert "exact_p_failed" not in model.tables(data, rounded, exact)["sensors"]
