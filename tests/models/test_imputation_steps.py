"""The steps of sequential imputation and of data augmentation, against the normal's and Student's closed forms."""

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.types import FinalParticles
from pis.models.missing_normal import gibbs, parameters
from pis.models.missing_normal.model import _missing_moments, _rows_for_a_proper_posterior, _spans
from tests.helpers import assert_mean, make_model
from tests.stand_ins import BAND, dataset, estimate_of

GAP = np.nan


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sample_of(values, **keys):
    return make_model("missing_normal", **keys).given(dataset(values))


@pytest.mark.parametrize(
    ("rows", "spans"),
    [
        ([[0, 0], [1, 0], [0, 1]], True),
        ([[5, 5], [4, 5], [5, 4]], True),
        ([[0, 0], [1e-9, 0], [0, 1e9]], True),
        ([[1, 7], [2, 7], [4, 7]], False),
        ([[1, 3], [2, 5], [4, 9]], False),
        ([[0, 0], [1, 1], [0, 1.5e-7]], True),  # the lesser singular value is the last cell over root two
        ([[0, 0], [1, 1], [0, 1.3e-7]], False),
    ],
)
def test_rows_span_the_space_in_any_units_unless_a_column_follows_from_the_others(rows, spans):
    assert _spans(np.array(rows, float)) == spans


@pytest.mark.parametrize(
    ("rows", "enough"),
    [
        ([[0, 0], [1, 0], [0, 1], [5, 3]], 3),
        ([[0, 0], [1, 0], [0, 1]], 3),
        ([[0, 0], [1, 1], [2, 2], [3, 3], [0, 1]], 5),
    ],
)
def test_the_posterior_is_proper_once_the_complete_rows_span_the_space(rows, enough):
    assert _rows_for_a_proper_posterior(np.array(rows, float)) == enough


@pytest.mark.parametrize(
    ("order", "first", "rest"),
    [("most_complete_first", [1, 2, 4, 5, 6], [3, 0]), ("collection", [1, 2, 4, 5], [0, 3, 6])],
)
def test_complete_rows_come_first_and_empty_ones_are_left_out(order, first, rest, rng):
    values = rng.random((8, 3))
    values[0, :2] = values[3, 1] = values[7] = GAP
    sample = sample_of(values, order=order)
    np.testing.assert_array_equal(sample.sequence(), values[rest])
    moments = np.append(values[first].mean(axis=0), (len(first) - 1) * np.cov(values[first].T))
    np.testing.assert_allclose(sample.start_particles(2, rng).T, [moments, moments])


def test_a_complete_table_takes_one_step_that_changes_nothing(rng):
    sample = sample_of(rng.random((5, 2)))
    (row,) = sample.sequence()
    state = sample.start_particles(3, rng)
    assert sample.advance_particles(row, state, 1, rng).tolist() == [0, 0, 0]
    np.testing.assert_array_equal(state, sample.start_particles(3, rng))


def test_a_table_may_have_forty_columns(rng):
    sample = sample_of(rng.random((41, 40)))
    assert len(sample.scored) == 80 + 40 * 39 / 2
    assert 4 * 40**2 < sample.floats_a_particle < 16 * 40**2  # a few matrices
    with pytest.raises(PisError, match="41 columns, and the limit is 40"):
        sample_of(rng.random((42, 41)))


@pytest.mark.parametrize("keys", [{"size": 1}, {"size": 41}, {"correlation": 1.0}, {"correlation": -1.0}])
def test_a_simulated_table_has_two_to_forty_columns_that_are_not_copies(keys):
    assert make_model("missing_normal", size=2, correlation=-0.99)
    with pytest.raises(PisError, match=next(iter(keys))):
        make_model("missing_normal", **keys)


@pytest.mark.parametrize("complete", [3, 10])
def test_complete_rows_must_outnumber_the_columns_and_fit_in_the_table(complete, rng):
    with pytest.raises(PisError, match=r"above model\.size and at most model\.rows"):
        make_model("missing_normal", size=3, rows=9, complete=complete).simulate(rng)


def test_a_simulation_states_its_truth_and_leaves_a_cell_in_every_row(rng):
    model = make_model("missing_normal", size=3, rows=600, complete=4, correlation=-0.5)
    data = model.simulate(rng)
    truth = dict(zip(model.variables, data.truth[0], strict=True))
    assert list(truth.values())[:6] == [0, 0, 0, 1, 1, 1]
    assert (truth["corr1_2"], truth["corr1_3"], truth["corr2_3"]) == (-0.5, 0.25, -0.5)
    gaps = np.isnan(data.values).sum(axis=1)
    assert_mean(gaps[gaps > 0, None] == [1, 2, 3], [91 / 140, 49 / 140, 0])


def test_a_missing_cell_is_drawn_from_the_conditional_student_law(rng):
    complete = rng.standard_normal((5, 3)) @ [[1, 0.5, 0], [0, 2, 1], [0, 0, 3]]
    row = np.array([GAP, 4.0, -6.0])
    sample = sample_of(np.vstack([complete, row]))
    state = sample.start_particles(6000, rng)
    sample.advance_particles(row, state, 1, rng)
    drawn = 6 * state[0] - complete[:, 0].sum()
    # Jeffreys' prior predicts as the regression on the other cells does, with two more degrees of freedom.
    design = np.column_stack([np.ones(5), complete[:, 1:]])
    slopes, (squares,), *_ = np.linalg.lstsq(design, complete[:, 0])
    point = np.array([1, 4.0, -6.0])
    leverage = point @ np.linalg.solve(design.T @ design, point)
    law = stats.t(4, point @ slopes, np.sqrt(squares * (1 + leverage) / 4))
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    assert_mean(drawn[:, None] < law.ppf(levels), levels)


def test_later_rows_are_scored_with_the_freedom_that_earlier_ones_add(rng):
    values = rng.standard_normal((7, 3))
    sample = sample_of(values, order="collection")
    state = sample.start_particles(1, rng)
    for t, row in enumerate(values[4:6], 1):
        sample.advance_particles(row, state, t, rng)
    law = stats.multivariate_t(values[:6].mean(axis=0), 5 * np.cov(values[:6].T) * 7 / 18, 3)
    near, far = (sample.advance_particles(row, state.copy(), 3, rng) for row in (values[6], values[6] + 5))
    assert near - far == pytest.approx(law.logpdf(values[6]) - law.logpdf(values[6] + 5))


def test_a_complete_samples_answer_has_students_quantiles_and_no_evidence(rng):
    values = rng.standard_normal((12, 2))
    sample = sample_of(values)
    estimate = estimate_of(0, log_evidence=-3.0)
    sample.finish(
        FinalParticles(sample.start_particles(4000, rng), np.full(4000, 1 / 4000), BAND, rng), estimate
    )
    law = stats.t(10, values[:, 0].mean(), np.sqrt(12 * values[:, 0].var() / 120))
    np.testing.assert_allclose(law.cdf(estimate.quantiles[0, 0]), BAND, atol=4 * np.sqrt(0.05 * 0.95 / 4000))
    assert estimate.log_evidence is None
    assert sample.combine([estimate]) is estimate


def test_the_imputed_table_has_each_missing_cells_regression():
    values = [[0, 0], [1, 0], [0, 1], [GAP, 5], [GAP, GAP]]
    sample = sample_of(values)
    draws = np.array([[1, 2.0]]), np.array([[[13, 6], [6, 4.0]]]), np.ones(1)
    imputed = sample.tables(sample.data, estimate_of(0, extra={"draws": draws}), None)["imputed"]
    assert (imputed["row"], imputed["variable"]) == ([4, 5, 5], ["y1", "y1", "y2"])
    np.testing.assert_allclose(imputed["mean"], [1 + 1.5 * 3, 1, 2])
    np.testing.assert_allclose(imputed["sd"], [2, 13**0.5, 2])


def test_two_missing_cells_are_regressed_on_two_seen_ones(rng):
    cov = np.cov(rng.standard_normal((4, 9)))
    precision = np.linalg.inv(cov)
    conditional = np.linalg.inv(precision[::2, ::2])
    mean, sd = _missing_moments(np.array([GAP, 3, GAP, -1]), np.ones((1, 4)), cov[None], np.ones(1))
    np.testing.assert_allclose(mean, 1 - conditional @ precision[::2, 1::2] @ [2, -2])
    np.testing.assert_allclose(sd**2, np.diag(conditional))


def test_a_correlation_is_named_for_its_pair():
    cov = np.array([[4, 1, -2], [1, 25, 6], [-2, 6, 16.0]])
    values = parameters.as_parameters(np.array([[7, 8, 9.0]]), cov[None])[0]
    expected = {"mean1": 7, "mean2": 8, "mean3": 9, "sd1": 2, "sd2": 5, "sd3": 4}
    expected |= {"corr1_2": 0.1, "corr1_3": -0.25, "corr2_3": 0.3}
    assert dict(zip(parameters.parameter_names(3), values, strict=True)) == pytest.approx(expected)


def test_augmentation_redraws_only_the_missing_cells_given_the_rest_of_their_row(rng):
    filled = np.tile([[99, 5.0], [3, 4]], (3000, 1, 1))
    missing = np.array([[True, False], [False, False]])
    means = np.tile([1, 2.0], (3000, 1))
    gibbs._redraw_missing(filled, missing, means, np.tile([[13, 6], [6, 4.0]], (3000, 1, 1)), rng)
    errors = filled[:, 0, 0] - (1 + 1.5 * 3)
    assert_mean(np.column_stack([errors, errors**2]), [0, 13 - 9])
    assert (filled[:, ~missing] == [5, 3, 4]).all()


def test_augmentation_drops_the_start_and_finds_what_a_close_column_tells(rng):
    first = np.linspace(-2, 2, 30)
    second = 10 + 3 * first + 0.01 * rng.standard_normal(30)
    estimate = gibbs.data_augmentation(np.column_stack([first, np.where(first > 1.3, GAP, second)]), rng)
    # The means are then as in the whole table, Student-t; and their 2000 draws are all but independent.
    sds = stats.t(28).std() * np.array([first.std(), second.std()]) / 28**0.5
    np.testing.assert_allclose((estimate.mean[0, :2] - [0, 10]) / sds, 0, atol=4 / 2000**0.5)
    np.testing.assert_allclose(estimate.sd[0, :2], sds, rtol=4 / 3500**0.5)
    assert estimate.sd[0, 4] < 1e-4
