"""How a likelihood splits its points, counts them, tells refusals from faults, and tests the Kalman gradient."""

from types import SimpleNamespace

import numpy as np
import pytest

from pis.contract.faults import DomainError
from pis.core.errors import NumericalError, ZeroWeightError
from pis.reference.kalman_score import Matrices
from pis.samplers.likelihood import base, kalman
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.evaluation import Chunk
from pis.samplers.likelihood.fingerprint import fingerprint
from tests.stand_ins import context_of, dataset, family_of, likelihood_of

WIDE = ["normal", 0, 100]


class Filter:
    """Each row's term is the row times the parameter. It fails at 13, and breaks down at 17."""

    def log_evidence_terms(self, model, data, context):
        a = model.values["a"]
        if a == 13:
            raise DomainError("No root.")
        if a == 17:
            raise NumericalError("All were lost.")
        return a * data.values[:, 0]

    def log_evidences(self, models, positions, data, context):
        return [self.log_evidence_terms(model, data, context).sum() for model in models]


def filtered(rows, is_singular=False):
    family = family_of(a=WIDE)
    family.is_singular = lambda _: is_singular
    return Likelihood(family, Filter(), dataset(rows), context_of())


def test_a_long_series_terms_are_summed_in_400_stretches_and_counted():
    rows = np.arange(1200.0)
    likelihood = filtered(rows)
    terms = likelihood.terms_at(np.array([[2.0, 17, np.inf, -1]]))
    np.testing.assert_array_equal(terms[[0, 3]], np.outer([2, -1], rows.reshape(400, 3).sum(axis=1)))
    assert (terms[1:3] == -np.inf).all()
    assert (likelihood.asked.points, likelihood.asked.work) == (4, 4 * 100 * 1200)


def test_a_failure_is_excused_only_where_a_covariance_is_all_but_singular():
    points = np.array([[1.0, 13, 2]])
    assert filtered([1, 2], True).at(points).tolist() == [3, -np.inf, 6]
    assert filtered([1, 2], True).terms_at(points).tolist() == [[1, 2], [-np.inf] * 2, [2, 4]]
    for ask in (Likelihood.at, Likelihood.terms_at):
        with pytest.raises(DomainError, match="The parameters were a=13"):
            ask(filtered([1, 2]), points)
    assert np.isnan(fingerprint(filtered([1, 2]), points)).all()
    assert fingerprint(filtered([1, 2], True), points).tolist() == [3, -np.inf, 6]


@pytest.mark.parametrize("row", [np.inf, np.nan])
def test_an_overflow_is_no_estimate(row):
    assert filtered([1, row]).at(np.ones((1, 1))) == -np.inf
    assert (filtered([1, row]).terms_at(np.ones((1, 1))) == -np.inf).all()


def test_a_refused_point_has_no_states_and_no_model():
    likelihood = filtered([1])
    likelihood.family.with_values = lambda values: None if values[0] < 0 else values
    assert likelihood.learnt(np.array([[-1.0, 2]]))[1] == [[2]]
    with pytest.raises(ZeroWeightError, match="refuses the parameters a=-1"):
        likelihood.states_at(np.array([-1.0]), None)


def test_common_random_numbers_give_every_point_the_same_noise():
    likelihood = likelihood_of(lambda a: 3 * a, {"a": WIDE}, spread=100)
    points = np.arange(60.0)[None]
    smoothed = likelihood.smoothed()
    for scores in (
        smoothed.at(points),
        smoothed.at_with_seed(points, 5),
        likelihood.at_seeds(points, [4] * 60),
    ):
        np.testing.assert_allclose(np.diff(scores), 3)
    assert len(np.unique(np.round(likelihood.at(points) - 3 * points[0], 9))) == 60
    assert likelihood.asked.points == 180
    assert smoothed.is_smooth and not likelihood.is_smooth


def test_a_slope_is_central_one_sided_or_unknown_as_the_model_refuses():
    def formula(a, b, c, d):
        return np.where((b > 1) | (c < 1) | (d != 1), -np.inf, a**2 + b**2 + c**2)

    likelihood = likelihood_of(formula, dict.fromkeys("abcd", WIDE))
    value, slopes = likelihood.value_and_gradient(np.ones(4), np.array([0.5, 0.5, 0.25, 0.5]))
    np.testing.assert_allclose([value, *slopes], [3, 2, 1.5, 2.25, np.nan])
    value, slopes = likelihood.value_and_gradient(np.zeros(4), np.ones(4))
    assert value == -np.inf and np.isnan(slopes).all()


def test_particles_are_doubled_only_if_left_to_pis_and_up_to_a_limit():
    quieter = [
        likelihood_of(np.square, {"a": WIDE}, 1, particles=particles, automatic=automatic).quieter(None)
        for particles, automatic in ((4096, True), (8192, True), (100, False))
    ]
    assert [quieter[0].particles, *quieter[1:]] == [8192, None, None]


# The Kalman gradient


def test_parameters_that_move_different_entries_share_a_group():
    moved = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 0], [0, 0, 1]], bool)
    groups, entries = kalman._grouped(moved)
    assert groups.tolist() == [0, 0, 1, 2, 0]
    np.testing.assert_array_equal(entries[[0, 1, 4]], np.eye(3))
    assert entries[[2, 3]].all()


@pytest.mark.parametrize(
    ("miss", "value", "bend", "is_foretold"),
    [
        (3.9e-4, 0, 0, True),
        (-4.1e-4, 0, 0, False),
        (6.9e-4, -5, 9, True),
        (7.1e-4, -5, 9, False),
        (0.09, -1e12, 0, True),
        (0.11, -1e12, 0, False),
        (0, 0, np.inf, False),
    ],
)
def test_a_gradient_must_foretell_a_difference_to_four_digits_or_to_rounding(miss, value, bend, is_foretold):
    middle = value - bend / 2
    assert kalman._foretells(np.array([3.0, -1]), value, middle + 2 + miss, middle - 2 - miss) == is_foretold


def test_the_trial_direction_weighs_no_two_slopes_alike():
    signs = kalman._uneven_signs(30)
    assert (np.abs(signs) > 0.5).all() and (np.abs(signs) < 1).all()
    assert len(np.unique(np.abs(signs))) == 30 and 5 < np.sum(signs > 0) < 25


def kalman_of(monkeypatch, flaw=0.0):
    """Its likelihood is the sum of the squares of its matrices' entries: a, b c and 2 d."""

    def matrices_at(values):
        a, b, c, d = values
        entries = [a, b * c, 2 * d, *[1.0] * (len(Matrices._fields) - 3)]
        return Matrices(*np.reshape(entries, (-1, 1, 1, 1)))

    def score(values, *_):
        matrices = np.array(matrices_at(values))
        return np.sum(matrices**2), list(2 * matrices * (1 + flaw))

    monkeypatch.setattr(kalman, "matrices_of", matrices_at)
    monkeypatch.setattr(kalman, "kalman_score", score)
    monkeypatch.setattr(kalman, "starts_stationary", lambda _: False)
    monkeypatch.setattr(kalman, "suits_covariance_form", lambda *_: False)

    class Squares(kalman.KalmanLikelihood):
        _matrices_at = staticmethod(matrices_at)
        _model_at = staticmethod(lambda values: None if values[0] < 0 else values)

        def _scores(self, chunk):
            return np.array([score(values)[0] for values in chunk.values])

    family = family_of(a=WIDE, b=WIDE, c=WIDE, d=["flat_log"])
    family.model.variables = ["x"]
    return Squares(family, None, dataset([0]), context_of())


@pytest.mark.parametrize(("flaw", "calls"), [(0.0, 3), (0.01, 3 + 9)])
def test_the_score_gives_the_gradient_in_three_calls_and_a_wrong_one_is_replaced(flaw, calls, monkeypatch):
    likelihood = kalman_of(monkeypatch, flaw)
    _, gradient = likelihood.value_and_gradient(np.array([1, 2, 3, np.log(0.5)]), np.full(4, 1e-4))
    np.testing.assert_allclose(gradient, [2, 2 * 2 * 3**2, 2 * 2**2 * 3, 8 * 0.5**2], rtol=1e-5)
    assert likelihood.asked.points == calls
    assert likelihood._pattern.groups.tolist() == [0, 0, 1, 0]


def test_a_refused_point_has_no_score(monkeypatch):
    value, gradient = kalman_of(monkeypatch).value_and_gradient(-np.ones(4), np.ones(4))
    assert value == -np.inf and np.isnan(gradient).all()


@pytest.mark.parametrize(
    ("size", "is_quick", "states", "is_used"),
    [
        (3, False, 1, False),
        (4, False, 1, True),
        (15, True, 1, False),
        (16, True, 3162, True),
        (16, True, 3163, False),
    ],
)
def test_the_score_is_used_where_it_is_cheaper_and_fits_in_memory(
    size, is_quick, states, is_used, monkeypatch
):
    monkeypatch.setattr(kalman, "suits_covariance_form", lambda *_: is_quick)
    monkeypatch.setattr(base.Likelihood, "value_and_gradient", lambda *_: False)
    monkeypatch.setattr(kalman.KalmanLikelihood, "_by_score", lambda *_: True)
    family = SimpleNamespace(model=SimpleNamespace(variables=range(states)))
    likelihood = kalman.KalmanLikelihood(family, None, dataset([0, 0]), None)
    assert likelihood.value_and_gradient(np.zeros(size), None) == is_used


def test_the_whole_model_is_asked_only_where_the_bare_one_fails(monkeypatch):
    monkeypatch.setattr(kalman.KalmanLikelihood, "_can_go_bare", True)
    monkeypatch.setattr(kalman, "bare_model", lambda _, values: 1 / (values[0] - 2))
    monkeypatch.setattr(kalman, "kalman_log_evidence", lambda model, _: model)
    plain = filtered([1, 2])
    likelihood = kalman.KalmanLikelihood(plain.family, plain.sampler, plain.data, plain.context)
    values = np.array([[4.0], [2], [np.inf]])
    assert likelihood._scores(Chunk(values, values, 0)).tolist() == [0.5, 6, -np.inf]
