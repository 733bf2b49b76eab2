"""Which exact answer a model gets, and the switching yardsticks against plain scalar filters."""

from itertools import product
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.reference import grid, kalman_sparse, switching
from pis.reference.yardstick import _switching, yardstick
from tests.stand_ins import Keys, dataset

Y = np.array([[0.5], [2.0], [-1.0]])
MODES = [(0.9, 0.1, 0.2, 1.0, 0.5), (0.3, -1.0, 2.0, 2.0, 0.1)]  # A, B, Q, C and R


def switching_model():
    modes = [
        Stub(**dict(zip("AQCR", np.reshape([a, q, c, r], (4, 1, 1)), strict=True))) for a, _, q, c, r in MODES
    ]
    for mode, numbers in zip(modes, MODES, strict=True):
        mode.B = np.array([numbers[1]])
    transitions = np.array([[[p, 1 - p], [0.4, 0.6]] for p in (0.9, 0.7, 0.2)])
    start = {"mode_start": np.array([0.25, 0.75]), "state_mean": np.ones(1), "state_cov": np.eye(1)}
    return Keys(modes=modes, mode_transitions=transitions, **start)


def scalar_filter(modes):
    """The last mean and variance, and the rows' density."""
    mean = variance = density = 1.0
    for mode, y in zip(modes, Y[:, 0], strict=True):
        a, b, q, c, r = MODES[mode]
        mean = a * mean + b
        variance = a**2 * variance + q
        density *= stats.norm.pdf(y, c * mean, (c**2 * variance + r) ** 0.5)
        precision = 1 / variance + c**2 / r
        mean = (mean / variance + c * y / r) / precision
        variance = 1 / precision
    return mean, variance, density


def test_enumeration_mixes_every_sequence_of_modes_under_each_steps_own_transitions():
    model = switching_model()
    first, second, third = model.mode_transitions
    paths = list(product(range(2), repeat=3))
    means, variances, densities = np.array(list(map(scalar_filter, paths))).T
    weights = densities * [(model.mode_start @ first)[i] * second[i, j] * third[j, k] for i, j, k in paths]
    exact = switching.enumerate_modes(model, Y)
    assert exact.log_evidence == pytest.approx(np.log(weights.sum()))
    weights /= weights.sum()
    assert exact.mean[-1, 0] == pytest.approx(weights @ means)
    assert exact.sd[-1, 0] ** 2 == pytest.approx(weights @ (variances + means**2) - (weights @ means) ** 2)
    assert exact.extra["modes"][-1, 1] == pytest.approx(weights[1::2].sum())

    told = switching.known_modes(model, Y, np.array([2.0, 1.0, 2.0]))
    mean, variance, _ = scalar_filter([1, 0, 1])
    assert_allclose([told.mean[-1], told.sd[-1] ** 2], [[mean, 2], [variance, 0]])


@pytest.mark.parametrize(
    ("rows", "true_mode", "exact", "others"),
    [
        (17, 2, "exact", ["known_modes"]),
        (18, 1, None, ["known_modes"]),
        (17, 3, "exact", []),
        (17, 0, "exact", []),
    ],
)
def test_two_modes_are_enumerated_over_17_rows_and_told_only_if_they_exist(
    rows, true_mode, exact, others, monkeypatch
):
    monkeypatch.setattr(switching, "enumerate_modes", lambda *_: "exact")
    monkeypatch.setattr(switching, "known_modes", lambda *_: "told")
    answers = _switching(Keys(modes="ab"), dataset(range(rows), truth=np.tile([9, true_mode], (rows, 1))))
    assert (answers.exact, list(answers.others)) == (exact, others)


@pytest.mark.parametrize(
    ("members", "size", "is_tried"),
    [
        ("log_transition log_initial", 1, True),
        ("log_transition initial_mean initial_cov", 1, True),
        ("log_transition log_initial", 2, False),
        ("log_transition", 1, False),
        ("log_initial", 1, False),
    ],
)
def test_a_grid_is_tried_on_one_variable_with_densities_and_its_failure_is_told(
    members, size, is_tried, monkeypatch
):
    monkeypatch.setattr(grid, "grid_filter", lambda *_: None)
    names = ["sample_initial", "sample_transition", "log_likelihood", *members.split()]
    answers = yardstick(Keys(variables="x" * size, **dict.fromkeys(names, print)), dataset(Y), None)
    assert [warning.kind for warning in answers.warnings] == (["no_reference"] if is_tried else [])


def test_a_sparse_system_keeps_each_entry_that_any_step_uses():
    A = np.array([[[1.0, 0, 2], [0, 0, 0], [0, 3, 0]], [[1, 0, 0], [0, 0, 0], [4, 5, 0]]])
    noise = np.array([[[1.0, 0], [2, 1], [0, 3]]])
    C = np.array([[[1.0, 1, 0]], [[0, 2, 1]]])
    system = kalman_sparse.sparse_system(A, None, noise, C, np.zeros((1, 1)), np.full((1, 1, 1), 0.5))
    rebuilt = np.zeros_like(A)
    rebuilt[:, np.repeat(range(3), np.diff(system.row_starts)), system.columns] = system.A
    assert_array_equal(rebuilt, A)
    assert_array_equal(system.Q[:, :3], [[1, 2, 0], [2, 5, 3], [0, 3, 9]])
    assert not system.Q[:, 3:].any()
    assert_array_equal(system.floors, [10.5, 41.5])


def test_a_banks_variances_are_its_diagonals_without_rounding_below_zero():
    gaussians = np.append([7, 8, 9], [[1, 4, 5], [4, -1e-20, 6], [5, 6, 3]])[:, None]
    assert_array_equal(switching.ModeBank.variances(Stub(size=3), gaussians)[:, 0], [1, 0, 3])
