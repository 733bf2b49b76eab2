"""Which form of the Kalman filter takes which rows, and each form against the textbook's recursion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from pis.core import square_root
from pis.core.errors import ZeroWeightError
from pis.reference import kalman, kalman_score, kalman_sparse
from tests.plain_kernels import uncompile
from tests.stand_ins import Keys

RANKS = {
    "transition_matrix": 2,
    "transition_offset": 1,
    "transition_root": 2,
    "observation_matrix": 2,
    "observation_offset": 1,
    "observation_cov": 2,
}
OF_THE_SPREAD = [name for name, rank in RANKS.items() if rank == 2]


def linear_model(size=2, width=2, varying=(), steps=6, **members):
    """Those members that are `varying` grow from step to step."""
    rng = np.random.default_rng(0)
    arrays = {
        "transition_matrix": rng.uniform(-0.4, 0.4, (size, size)) / size**0.5,
        "transition_offset": rng.normal(size=size),
        "transition_root": rng.normal(size=(size, size)),
        "observation_matrix": rng.normal(size=(width, size)),
        "observation_offset": rng.normal(size=width),
        "observation_cov": 0.3 * np.eye(width) + 0.2,
        "initial_mean": rng.normal(size=size),
        "initial_cov": np.eye(size) + 0.5,
    }
    for name in varying:
        arrays[name] = np.multiply.outer(np.linspace(1, 2, steps), arrays[name])
    return Keys(**arrays | members)


def rows_of(steps, width, missing=()):
    y = np.random.default_rng(1).normal(size=(steps, width))
    y[list(missing), 0] = np.nan
    return y


def textbook_filter(model, y):
    """The log-increments, and the filtered means and covariances."""
    mean, cov = model.initial_mean, model.initial_cov
    path = []
    for row, values in enumerate(y):
        stacks = [(getattr(model, name), rank) for name, rank in RANKS.items()]
        A, b, noise, C, d, R = (stack if stack.ndim == rank else stack[row] for stack, rank in stacks)
        mean = A @ mean + b
        cov = A @ cov @ A.T + noise @ noise.T
        seen = ~np.isnan(values)
        gaps = (values - C @ mean - d)[seen]
        of_gaps = (C @ cov @ C.T + R)[np.ix_(seen, seen)]
        precision = np.linalg.inv(of_gaps)
        gain = cov @ C[seen].T @ precision
        mean = mean + gain @ gaps
        cov = cov - gain @ C[seen] @ cov
        path.append((-(gaps @ precision @ gaps + np.linalg.slogdet(2 * np.pi * of_gaps)[1]) / 2, mean, cov))
    return map(np.array, zip(*path, strict=True))


@pytest.fixture
def in_python(monkeypatch):
    uncompile(monkeypatch, kalman, square_root)


@pytest.mark.parametrize("varying", [(), *([name] for name in RANKS)], ids=str)
def test_the_whole_filter_and_the_filter_by_rows_are_the_textbooks(varying, in_python):
    model = linear_model(varying=varying)
    y = rows_of(6, 2, missing=[1, 4])
    increments, means, covs = textbook_filter(model, y)
    path = kalman.filtered_path(model, y)
    assert_allclose(path.log_increments, increments)
    assert_allclose(path.mean, means)
    assert_allclose(path.roots @ path.roots.swapaxes(1, 2), covs)

    by_rows = kalman.KalmanRows(model)
    mean, spread = by_rows.start()
    for row in range(6):
        mean, spread = by_rows.step(row + 1, y[[row]], mean, spread)
        assert_allclose(by_rows.path.log_increments, increments[[row]])
        assert_allclose(by_rows.path.mean, means[[row]])
        assert_allclose(by_rows.path.sd[0] ** 2, np.diag(covs[row]))


@pytest.mark.parametrize(
    ("recorded", "smooth", "roots", "lengths"),
    [
        (False, False, False, [0, 0, 5, 0, 0, 0]),
        (True, False, False, [5, 5, 5, 5, 0, 0]),
        (True, False, True, [5, 5, 5, 5, 5, 0]),
        (True, True, False, [5, 5, 5, 5, 5, 5]),
    ],
)
def test_a_path_has_room_only_for_what_is_wanted(recorded, smooth, roots, lengths):
    path = kalman._empty_path(5, 4, 3, recorded, smooth, roots)
    assert [len(array) for array in path] == lengths
    assert (path.predicted.shape[1:], path.links.shape[1:]) == ((2, 4), (3, 7))


@pytest.mark.parametrize(
    ("function", "lengths"),
    [
        (kalman.kalman_log_evidence, (0, 0, 0)),
        (kalman.kalman_filter, (3, 0, 0)),
        (kalman.kalman_log_increments, (3, 0, 0)),
        (kalman.filtered_path, (3, 3, 0)),
    ],
)
def test_the_filter_records_no_more_than_its_caller_needs(function, lengths, monkeypatch):
    def look(system, y, periods, start, start_root, path, alike_from):
        raise StopIteration((len(path.mean), len(path.roots), len(path.links)))

    monkeypatch.setattr(kalman, "_filter", look)
    with pytest.raises(StopIteration) as stop:
        function(linear_model(), rows_of(3, 2))
    assert stop.value.value == lengths


@pytest.mark.parametrize(
    ("varying", "missing", "row"),
    [
        ((), [], 0),
        ((), [0], 1),
        ((), [0, 1, 3], 4),
        (["transition_offset", "observation_offset"], [], 0),
        *(([name], [], 6) for name in OF_THE_SPREAD),
    ],
)
def test_steps_are_alike_after_the_last_gap_unless_a_matrix_varies(varying, missing, row):
    assert kalman._alike_from(kalman._system_of(linear_model(varying=varying)), rows_of(6, 2, missing)) == row


def test_the_filter_by_rows_records_one_row_of_each_column_and_nothing_for_a_smoother():
    path = kalman.KalmanRows(linear_model(size=3, width=2)).path
    assert (path.predicted.shape, len(path.roots), len(path.links)) == ((1, 2, 2), 0, 0)


def test_matrices_for_two_steps_vary():
    model = linear_model(varying=["observation_cov"], steps=2)
    assert kalman._alike_from(kalman._system_of(model), rows_of(2, 2)) == 2
    assert kalman.KalmanRows(model).varies


@pytest.fixture
def settled_rows(in_python, monkeypatch):
    """The rows from which the spread was held."""
    rows = []
    filter_settled = kalman._filter_settled
    monkeypatch.setattr(
        kalman, "_filter_settled", lambda *given: rows.append(given[2]) or filter_settled(*given)
    )
    return rows


@pytest.mark.parametrize(("steps", "settles"), [(49, False), (50, True)])
def test_the_spread_is_held_once_it_has_settled_in_a_series_of_two_hundred_cells(
    steps, settles, settled_rows
):
    model = linear_model(varying=["transition_offset", "observation_offset"], steps=steps)
    y = rows_of(steps, 2, missing=[20])
    increments, _, _ = textbook_filter(model, y)
    assert kalman.kalman_log_evidence(model, y) == pytest.approx(increments.sum(), rel=1e-12)
    assert len(settled_rows) == settles
    assert all(22 < row < 45 for row in settled_rows)


def test_increments_and_angles_never_hold_the_spread(settled_rows):
    y = rows_of(50, 2)
    increments, _, _ = textbook_filter(linear_model(), y)
    assert_allclose(kalman.kalman_log_increments(linear_model(), y), increments)
    with_angle = linear_model(periods={"b": 100.0}, columns=["a", "b"])
    assert kalman.kalman_log_evidence(with_angle, y + np.array([0, 300])) == pytest.approx(increments.sum())
    assert settled_rows == []


def test_a_row_of_angles_is_taken_on_the_nearest_turn(in_python):
    by_rows = kalman.KalmanRows(linear_model(periods={"b": 100.0}, columns=["a", "b"]))
    mean, _ = by_rows.step(1, np.array([[0.0, 255.0]]), *by_rows.start())
    _, means, _ = textbook_filter(linear_model(), np.array([[0.0, -45.0]]))
    assert_allclose(mean, means[0])


@pytest.mark.parametrize(("change", "has_settled"), [(2.7e-14, True), (3.3e-14, False)])
def test_a_root_has_settled_within_rounding_of_an_entry_and_its_rows_diagonal(change, has_settled, in_python):
    lower = np.array([[50.0, 0], [-1, 2]])
    former = lower + np.array([[0, 0], [change, 0]])
    assert kalman._has_settled(lower, former) == has_settled
    assert_array_equal(former, lower)


@pytest.mark.parametrize(
    ("rows", "width", "keys", "suits"),
    [
        (256, 1, {"size": 6}, True),
        (255, 1, {"size": 6}, False),
        (256, 1, {"size": 5}, False),
        (256, 2, {"size": 6}, False),
        (256, 1, {"size": 6, "varying": ["transition_root"]}, False),
        (256, 1, {"size": 6, "periods": {"a": 1.0}}, False),
    ],
)
def test_the_covariance_form_takes_one_long_column_with_many_states(rows, width, keys, suits):
    assert kalman.suits_covariance_form(linear_model(**keys), np.zeros((rows, width))) == suits


def test_the_square_root_form_takes_longer_spells_each_time_that_the_other_stops(in_python, monkeypatch):
    model = linear_model(width=1, varying=["observation_offset"], steps=170)
    y = rows_of(170, 1)
    expected, means, covs = textbook_filter(model, y)
    offered = []

    def take_one_row_at_the_second_try(system, y, first, alike_from, mean, cov, increments):
        offered.append(first)
        assert_allclose(cov, covs[first - 1])
        if len(offered) != 2:
            return first, mean, cov
        increments[first] = expected[first]
        return first + 1, means[first], covs[first]

    monkeypatch.setattr(kalman, "filter_while_safe", take_one_row_at_the_second_try)
    assert_allclose(kalman._increments_in_both_forms(model, y), expected)
    assert offered == [32, 32 + 48, 32 + 48 + 1 + 72, 170]


@pytest.mark.parametrize(
    ("function", "alike_from"), [(kalman.kalman_log_evidence, 8), (kalman.kalman_log_increments, 256)]
)
def test_the_covariance_form_may_settle_only_for_the_evidence(function, alike_from, monkeypatch):
    def look(system, y, first, alike_from, *_):
        raise StopIteration(alike_from)

    monkeypatch.setattr(kalman, "_filter", lambda *_: (0, np.zeros(6), np.eye(6)))
    monkeypatch.setattr(kalman, "filter_while_safe", look)
    with pytest.raises(StopIteration) as stop:
        function(linear_model(size=6, width=1), rows_of(256, 1, missing=[7]))
    assert stop.value.value == alike_from


@pytest.fixture
def sparse_in_python(monkeypatch):
    def store(array, first, end, pack):
        array.reshape(-1)[first:end] = pack

    uncompile(monkeypatch, kalman_sparse)
    monkeypatch.setattr(kalman_sparse, "load", lambda array, first, end: array.reshape(-1)[first:end].copy())
    monkeypatch.setattr(kalman_sparse, "store", store)


def in_covariance_form(model, y, alike_from):
    system = kalman_sparse.sparse_system(*kalman._system_of(model))
    increments = np.full(len(y), np.nan)
    start = (model.initial_mean, model.initial_cov)
    return *kalman_sparse.filter_while_safe(system, y.ravel(), 0, alike_from, *start, increments), increments


@pytest.mark.parametrize(
    ("varying", "alike_from"), [((), 31), ([name for name in RANKS if name != "transition_root"], 60)]
)
def test_the_covariance_form_is_the_textbooks_whether_or_not_its_gain_stands(
    varying, alike_from, sparse_in_python
):
    model = linear_model(size=3, width=1, varying=varying, steps=60)
    y = rows_of(60, 1, missing=[2, 30])
    expected, means, covs = textbook_filter(model, y)
    row, mean, cov, increments = in_covariance_form(model, y, alike_from)
    assert row == 60
    assert_allclose(increments, expected, rtol=1e-11)
    assert_allclose(np.append(mean, cov), np.append(means[-1], covs[-1]))


@pytest.mark.parametrize(("start_variance", "stops_at"), [(1.2e5, 1), (1.3e5, 0)])
def test_the_covariance_form_stops_before_it_would_cancel_five_digits(
    start_variance, stops_at, sparse_in_python
):
    one = np.ones((1, 1))
    matrices = {"transition_matrix": one, "transition_root": one, "observation_matrix": 2 * one}
    model = linear_model(1, 1, **matrices, observation_cov=one, initial_cov=start_variance * one)
    # The prediction's variance is four times the state's, and at least 4 + 1.
    assert in_covariance_form(model, rows_of(1, 1), 1)[0] == stops_at


def test_the_first_row_without_a_density_is_named(in_python):
    zero = np.zeros((1, 1))
    model = linear_model(1, 1, transition_root=zero, observation_cov=zero)
    with pytest.raises(ZeroWeightError, match="Step 2:"):
        kalman.kalman_filter(model, rows_of(3, 1))
    by_rows = kalman.KalmanRows(model)
    state = by_rows.step(1, np.ones((1, 1)), *by_rows.start())
    with pytest.raises(ZeroWeightError, match="Step 2:"):
        by_rows.step(2, np.ones((1, 1)), *state)


@pytest.mark.parametrize(
    ("sds", "missing", "step"),
    [([0.06, 0.06, 0.06], [], None), ([0.06, 0.065, 9], [], 2), ([0.06, 0.065, 9], [1], 3)],
)
def test_an_observed_angle_is_vague_beyond_an_eighth_of_a_turn(sds, missing, step):
    predicted_sds = np.column_stack([sds, np.full(3, 99)])
    finding = kalman._vague_angle_warning(rows_of(3, 2, missing), predicted_sds, np.array([0.5, 0]))
    assert f"At step {step} " in finding.message if step else finding is None


def test_the_filter_warns_by_the_predictions_sd_and_gives_it(in_python):
    one = np.ones((1, 1))
    matrices = {"transition_matrix": 0 * one, "transition_root": 2 * one, "observation_matrix": 2 * one}
    offsets = {"transition_offset": np.zeros(1), "observation_offset": np.ones(1)}
    for period, kinds in [(41.0, []), (39.0, ["vague_angle"])]:
        model = linear_model(
            1, 1, **matrices, **offsets, observation_cov=9 * one, periods={"a": period}, columns=["a"]
        )
        estimate = kalman.kalman_filter(model, np.array([[3.0]]))
        assert estimate.warnings.kinds == kinds
        assert_allclose(estimate.extra["predicted"].ravel(), [1, 5])
        assert_allclose(estimate.extra["log_increments"], stats.norm.logpdf(3, 1, 5))


def stationary(A, **changes):
    A = np.array(A)
    offset = np.array([1.0, 2.0])
    noise = np.array([[2.0, 0.5], [0.5, 1.0]])
    arrays = dict.fromkeys(kalman_score.Matrices._fields, np.zeros((1, 1))) | {
        "transition_matrix": A,
        "transition_offset": offset,
        "transition_cov": noise,
        "initial_mean": np.linalg.solve(np.eye(2) - A, offset),
        "initial_cov": linalg.solve_discrete_lyapunov(A, noise),
    }
    return kalman_score.as_matrices(arrays | {name: change(arrays[name]) for name, change in changes.items()})


STABLE = [[0.9, 0.3], [-0.1, 0.2]]


@pytest.mark.parametrize(
    ("A", "changes", "is_stationary"),
    [
        (STABLE, {}, True),
        ([[1.2, 0], [0, 0.5]], {}, False),  # it solves the equations, with a negative variance
        (STABLE, {"initial_cov": lambda cov: 1.001 * cov}, False),
        # The start is (2, 4), so it may move by 4e-9.
        (np.eye(2) / 2, {"transition_offset": lambda offset: offset + np.array([3.6e-9, 0])}, True),
        (np.eye(2) / 2, {"transition_offset": lambda offset: offset + np.array([4.4e-9, 0])}, False),
        *(
            (STABLE, {name: lambda array: np.array([array, array])}, False)
            for name in ("transition_matrix", "transition_offset", "transition_cov")
        ),
    ],
)
def test_a_start_is_stationary_if_fixed_stable_dynamics_leave_it_as_it_is(A, changes, is_stationary):
    assert kalman_score.starts_stationary(stationary(A, **changes)) == is_stationary


def test_a_walk_without_noise_keeps_its_start_but_never_forgets_it():
    changes = {"transition_matrix": lambda _: np.eye(2), "transition_offset": np.zeros_like}
    assert not kalman_score.starts_stationary(stationary(STABLE, **changes, transition_cov=np.zeros_like))


@pytest.mark.parametrize("A", [STABLE, [[0.999, 0], [0.1, 0]]])
def test_the_starts_slopes_pass_to_the_dynamics_by_the_chain_rule(A):
    of_mean = np.array([[[0.3], [-1.0]]])
    of_cov = np.array([[[1.0, 0.4], [0.4, -2.0]]])
    score = kalman_score.Matrices(*map(np.ones_like, stationary(A)[:6]), of_mean, of_cov)
    passed = kalman_score.through_stationary_start(stationary(A), score)

    def through_start(shift):
        matrices = stationary(A + shift)
        return np.sum(of_mean * matrices.initial_mean) + np.sum(of_cov * matrices.initial_cov)

    slopes = [
        (through_start(shift) - through_start(-shift)) / 2e-7 for shift in 1e-7 * np.eye(4).reshape(4, 2, 2)
    ]
    assert_allclose(passed.transition_matrix.ravel() - 1, slopes, rtol=1e-5)
    assert_allclose(passed.transition_offset - 1, np.linalg.solve((np.eye(2) - A).T, of_mean))
    assert_allclose(passed.transition_cov[0] - 1, linalg.solve_discrete_lyapunov(np.transpose(A), of_cov[0]))
    assert not np.append(passed.initial_mean, passed.initial_cov).any()
