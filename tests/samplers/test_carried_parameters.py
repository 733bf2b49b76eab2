"""Particles that each carry their own parameters: whether one model can hold them all, and whose values fail."""

from types import SimpleNamespace

import numpy as np
import pytest

from pis.core.errors import ModelError, NumericalError
from pis.samplers.learning import arrays, carried
from pis.samplers.learning.separate_draws import SeparateDraws
from tests.helpers import assert_mean
from tests.stand_ins import dataset, family_of


class Drift:
    """It moves by its parameter, and breaks down at 13."""

    def __init__(self, a, error=NumericalError):
        self.a = np.reshape(a, (-1, 1))
        self.error = error

    def sample_initial(self, count, rng):
        return self.a + np.zeros((count, 1))

    def sample_transition(self, x, t, rng):
        if (self.a == 13).any():
            raise self.error("It overflowed.")
        return x + self.a

    def log_likelihood(self, y, x, t):
        return -np.abs(x - y)[:, 0]


def proposal_of(takes_arrays, error=NumericalError):
    """Also the values for which a model of their own was built. It refuses 7."""
    built = []

    def with_values(row):
        built.append(row[0])
        return None if row == [7] else Drift(row, error)

    def build(values):
        return Drift(values[0], error)

    build.serves_start = True
    proposal = object.__new__(carried.CarryingProposal)
    family = family_of(a=["normal", 0, 99])
    family.with_values = with_values
    vars(proposal).update(family=family, rng=None, size=1, build=build if takes_arrays else None, _held=None)
    return proposal, built


@pytest.mark.parametrize(("takes_arrays", "models"), [(True, 23), (False, 92)])
def test_only_the_particles_whose_values_fail_lose_their_weight(takes_arrays, models):
    proposal, built = proposal_of(takes_arrays)
    proposal.perturbed = lambda free, _: free + 1
    a = np.arange(92.0)
    previous = np.array([2 * a, a - 1])
    state = np.empty((2, 92))
    log_weights = np.ones(92)
    proposal.advance(None, 1, np.array([5.0]), previous, None, state, log_weights)
    fails = np.isin(a, [7, 13])
    np.testing.assert_array_equal(state, [np.where(fails, 2 * a, 3 * a), a])
    np.testing.assert_array_equal(log_weights, np.where(fails, -np.inf, 1 - np.abs(3 * a - 5)))
    assert len(built) == models


@pytest.mark.parametrize("takes_arrays", [True, False])
def test_a_models_fault_is_raised_with_the_values_that_give_it(takes_arrays):
    proposal, _ = proposal_of(takes_arrays, ModelError)
    with pytest.raises(ModelError, match="The parameters were a=13"):
        proposal._stepped(np.arange(30.0)[None], np.zeros((30, 1)), np.zeros(1), 1)


@pytest.mark.parametrize(("takes_arrays", "models"), [(True, []), (False, [1, 2])])
def test_neighbours_with_one_value_start_from_one_model(takes_arrays, models):
    proposal, built = proposal_of(takes_arrays)
    proposal.first_parameters = lambda _: np.array([[1.0, 1, 2]])
    assert proposal.start(3).tolist() == [[1, 1, 2]] * 2 and built == models


@pytest.mark.parametrize(
    ("change", "is_same"),
    [([0.9e-1, 0], True), ([1.1e-1, 0], False), ([0, 1e-6], False), ([0, 0.9e-7], True)],
)
def test_outcomes_agree_to_rounding_in_each_columns_own_units(change, is_same):
    expected = np.array([[1e6, 1], [0, -np.inf]])
    assert arrays._same(expected + np.array([change, [0.9e-6, 0]]), expected) == is_same
    assert not arrays._same(expected + np.array([[0, 0], [1.1e-6, 0]]), expected)


@pytest.mark.parametrize(
    ("mixed", "is_same"),
    [
        ({"own": [1, 2 + 1e-9], "common": 5}, True),
        ({"own": [1, 2 + 3e-9], "common": 5}, False),
        ({"own": 1.5, "common": 5}, False),
        ({"own": [[1, 2]], "common": 5}, False),
        ({"own": [1, 2]}, False),
    ],
)
def test_a_compiled_model_must_hold_each_particles_numbers(mixed, is_same):
    assert arrays._same_numbers(mixed, [{"own": 1, "common": 5}, {"own": 2, "common": 5}]) == is_same


@pytest.mark.parametrize(("held", "is_apart"), [(np.copy, True), (np.mean, False), (np.negative, False)])
def test_a_model_that_mixes_or_changes_its_particles_values_cannot_take_arrays(held, is_apart):
    def build(values):
        model = Drift(held(values[0]))
        vars(model).update(compiled_numbers=lambda: None, has_compiled_start=False)
        return model

    rows = [(np.zeros((11, 1)), np.ones(1), 1)]
    trials = [
        SimpleNamespace(values=np.array([a]), model=Drift(a), outcome=arrays._outcome(Drift(a), rows))
        for a in (1.0, 2.0)
    ]
    assert arrays._keeps_particles_apart(build, trials, rows) == is_apart
    assert arrays._starts_particles_apart(build, trials) == is_apart
    assert not arrays._keeps_particles_apart(build, trials[:1], rows)


def test_trial_rows_span_the_data_and_the_fullest_stands_in_for_a_missing_one():
    data = dataset([[1, np.nan], [2, 2], [np.nan, np.nan], [4, np.nan], [np.nan, 5]])
    states, observations, steps = zip(*arrays._trial_rows(Drift(2.0), data, 3), strict=True)
    assert steps == (1, 3, 5) and [x[0, 0] for x in states] == [2, 4, 6]
    np.testing.assert_array_equal(observations, data.values[[0, 1, 4]])


def test_separate_draws_have_their_law_and_shape_and_ignore_their_neighbours():
    rates = np.full(400, 30.0)
    usual = SeparateDraws(0).poisson(rates)
    assert_mean(np.column_stack([usual, (usual - 30) ** 2]), [30, 30])
    rates[0] = 3
    np.testing.assert_array_equal(SeparateDraws(0).poisson(rates)[1:], usual[1:])
    assert SeparateDraws(0).multinomial([4, 5], [[1, 0, 0], [0, 0, 1]]).tolist() == [[4, 0, 0], [0, 0, 5]]
    assert SeparateDraws(0).gamma(2, [1, 2, 3], (2, 3)).shape == (2, 3)
    assert np.isscalar(SeparateDraws(0).beta(1, b=2))
