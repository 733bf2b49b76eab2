"""The rows that first reveal a vague start, against the rank of the regression on that start."""

import numpy as np
import pytest

from pis.checks.vague_rows import vague_forecast_warning, vague_rows
from tests.stand_ins import Keys, dataset

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood", "initial_mean"], True)


def linear(loadings, transition=None, variance=100.0, vague=None, **members):
    """The loadings are (rows, states), of one column."""
    loadings = np.array(loadings, float)
    size = loadings.shape[1]
    return Keys(
        variables=list(range(size)),
        vague_states=lambda _: range(size) if vague is None else vague,
        initial_cov=variance * np.eye(size),
        transition_matrix=np.eye(size) if transition is None else transition,
        observation_matrix=loadings[:, None],
        **SERIES | members,
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_row_is_vague_if_it_raises_the_rank_of_the_rows_so_far(seed):
    rng = np.random.default_rng(seed)
    shuffles = np.array([rng.permutation(np.eye(4)) for _ in range(12)])
    loadings = np.eye(4)[rng.integers(4, size=12)]
    is_seen = rng.random(12) < 0.7
    effects = np.eye(4)[:, 1:]
    design = []
    for shuffle, loading, seen in zip(shuffles, loadings, is_seen, strict=True):
        effects = shuffle @ effects
        design.append(seen * loading @ effects)
    ranks = [np.linalg.matrix_rank(design[: row + 1]) for row in range(12)]
    rows = vague_rows(linear(loadings, shuffles, vague=[1, 2, 3]), dataset(np.where(is_seen, 1, np.nan)))
    assert rows.tolist() == np.flatnonzero(np.diff(ranks, prepend=0)).tolist()


@pytest.mark.parametrize("variance", [0.01, 1e8])
@pytest.mark.parametrize(
    ("share", "rows"), [(0.09, [0, 2]), (0.11, [0, 1, 2]), (0.89, [0, 1, 2]), (0.91, [0, 1])]
)
def test_a_row_must_reveal_a_tenth_of_a_state_in_any_units(share, rows, variance):
    loading = (1e-6 * share / (1 - share)) ** 0.5  # the noise is a millionth of the first row's variance
    model = linear([[1, 0], [0, loading], [0, 1]], variance=variance)
    assert vague_rows(model, dataset([1, 1, 1])).tolist() == rows


def test_without_linear_dynamics_each_vague_state_takes_one_observed_row():
    data = dataset([[np.nan, np.nan], [1, np.nan], [1, 1], [1, 1]])
    assert vague_rows(Keys(variables="abc", vague_states=lambda _: "ac"), data).tolist() == [1, 2]
    assert vague_rows(linear(np.ones((4, 1)), vague=[]), data).tolist() == []


def test_an_own_models_start_is_vague_where_it_dwarfs_the_data():
    model = linear([[1, 0], [1, 0], [0, 1]], variance=np.array([1, 1e12]), is_own=True)
    assert vague_rows(model, dataset([1, np.nan, 3])).tolist() == [2]
    assert vague_rows(model, dataset([1e7, np.nan, 3e7])).tolist() == []


@pytest.mark.parametrize(("first_change", "step"), [(1, None), (2, 3), (3, 4)])
def test_a_forecast_is_vague_from_the_step_at_which_an_input_first_changes(first_change, step):
    model = linear(np.column_stack([np.ones(5), np.arange(5) >= first_change]))
    longer = dataset([1, 2, np.nan, np.nan, np.nan])
    warning = vague_forecast_warning(model, longer, 2)
    assert np.isnan(longer.values[2:]).all()
    if step is None:
        assert warning is None
    else:
        assert warning.message.startswith(f"The forecast of step {step},")
        assert warning.once


def test_a_forecast_without_linear_dynamics_is_not_called_vague():
    model = Keys(variables="ab", vague_states=lambda _: "ab")
    assert vague_forecast_warning(model, dataset([1, np.nan]), 1) is None
