"""Which kind of likelihood a filter gets, what tuning makes of it, and a linear model's bare matrices."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from pis.contract.faults import DomainError
from pis.core.errors import NumericalError, PisError
from pis.core.resampling import NEVER
from pis.machine.jit import interpreted
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.family import Family
from pis.samplers.likelihood import bare, twisted
from pis.samplers.likelihood.choice import likelihood_of
from pis.samplers.likelihood.whole import Exact, no_states
from pis.samplers.static.importance import StaticSampler
from pis.samplers.twisted.linear.sampler import LinearTwisted
from pis.samplers.twisted.sampler import Twisted
from tests.stand_ins import Keys, context_of, dataset

NORMAL = ["normal", 0, 1]
PLAIN = Mock(in_words="the plain filter")
DATA = dataset([0, 1])


@pytest.fixture(autouse=True)
def _any_model_has_a_plain_filter(monkeypatch):
    monkeypatch.setattr(twisted, "ordinary_filter", lambda _: PLAIN)


class Positive(Keys):
    def rebuilt(self, changes):
        if changes["a"] < 0:
            raise PisError("It must be positive.")
        return Positive(changes)


def positive_family(prior=NORMAL):
    return Family(Positive({"a": 0.5}), {"a": prior})


def untuned(prepared, prior=NORMAL, **settings):
    """Its trial runs choose the filter that is given."""
    sampler = Mock(spec=Twisted)
    sampler.prepared.return_value = prepared
    return twisted.untuned_likelihood(positive_family(prior), sampler, DATA, context_of(**settings))


def linear_filter(measurement=None):
    sampler = Mock(spec=LinearTwisted)
    sampler.among.return_value = sampler
    sampler.measurement = measurement
    return sampler


def values_of(models):
    return [model.values["a"] for model in models]


class KalmansHeir(Kalman):
    pass


@pytest.mark.parametrize(
    ("kind", "name", "is_noisy", "can_be_smoothed", "has_states"),
    [
        (Exact, "Stateless", False, True, False),
        (Kalman, "Kalman", False, True, True),
        (KalmansHeir, "Exact", False, True, True),
        (StaticSampler, "Importance", True, True, True),
        (Twisted, "Untwisted", True, False, True),
        (Mock(), "Noisy", True, False, True),
    ],
)
def test_each_filter_has_its_kind_of_likelihood(kind, name, is_noisy, can_be_smoothed, has_states):
    likelihood = likelihood_of(positive_family(), kind.model_construct(), DATA, context_of())
    assert type(likelihood).__name__ == f"{name}Likelihood"
    assert likelihood.is_noisy == is_noisy
    assert likelihood.can_be_smoothed == can_be_smoothed
    assert likelihood.has_states == has_states
    assert not likelihood.must_follow
    assert not likelihood.has_independent_terms


def test_a_model_of_keys_alone_needs_no_particles_and_has_one_empty_row_of_states():
    assert "particles" in Exact().idle_options(None, None)
    assert no_states().mean.shape == no_states().sd.shape == (1, 0)


@pytest.mark.parametrize(
    ("prepared", "kind", "can_be_smoothed", "first_particles"),
    [
        (PLAIN, twisted.UntwistedLikelihood, False, 128),
        (Mock(spec=Twisted), twisted.TwistedLikelihood, True, 16),
        (linear_filter(), twisted.LinearTwistedLikelihood, True, 16),
    ],
)
def test_tuning_takes_the_filter_that_the_trials_chose(prepared, kind, can_be_smoothed, first_particles):
    before = untuned(prepared)
    tuned = before.tuned_at(np.array([2.0]))
    assert before.sampler is PLAIN
    assert values_of(before.untuned.prepared.call_args.args[:1]) == [2]
    assert type(tuned) is kind
    assert tuned.sampler is prepared
    assert tuned.asked is before.asked
    assert tuned.untuned is before.untuned
    assert (tuned.can_be_smoothed, tuned.first_particles) == (can_be_smoothed, first_particles)


def test_a_refused_point_tunes_nothing():
    likelihood = untuned(Mock(spec=Twisted))
    assert likelihood.tuned_at(np.array([-1.0])) is likelihood


def test_a_fault_in_the_trials_names_the_parameters():
    likelihood = untuned(None)
    likelihood.untuned.prepared.side_effect = DomainError("No root.")
    with pytest.raises(DomainError, match="The parameters were a=2"):
        likelihood.tuned_at(np.array([2.0]))


def test_the_linear_filter_is_shown_accepted_models_from_the_prior():
    sampler = linear_filter()
    untuned(sampler, ["uniform", 5, 6]).tuned_at(np.zeros(1))
    model, others, *_ = sampler.among.call_args.args
    assert model.values == {"a": 5.5}
    assert len(set(values_of(others))) > 1
    assert all(5 < value < 6 for value in values_of(others))


@pytest.mark.parametrize(
    ("other_prior", "is_linear", "is_tuned"),
    [(["flat_log"], True, True), (["flat_log"], False, False), (NORMAL, True, False)],
)
def test_linear_states_under_an_improper_prior_are_tuned_at_once(
    other_prior, is_linear, is_tuned, monkeypatch
):
    monkeypatch.setattr(twisted, "has_linear_states", lambda _: is_linear)
    family = Family(Keys({"a": 0.5, "b": 0.5}), {"a": NORMAL, "b": other_prior})
    likelihood = twisted.untuned_likelihood(family, Mock(), DATA, context_of())
    assert (likelihood.sampler is not PLAIN) == is_tuned


@pytest.mark.parametrize(("smoother", "is_twisted"), [(None, False), ("a smoother", True)])
def test_the_twisted_filter_gives_states_only_if_they_are_to_be_smoothed(smoother, is_twisted):
    tuned = untuned(Mock(spec=Twisted), smoother=smoother).tuned_at(np.ones(1))
    assert tuned.for_states().sampler is (tuned.sampler if is_twisted else PLAIN)


def test_the_linear_filter_is_measured_for_the_states_once_and_where_it_was_tuned():
    measured = untuned(linear_filter("a measurement")).tuned_at(np.ones(1))
    assert measured.for_states() is measured
    sampler = linear_filter()
    for_states = untuned(sampler).tuned_at(np.array([3.0])).for_states()
    assert for_states.sampler is sampler.measured.return_value
    assert values_of(sampler.measured.call_args.args[:1]) == [3]


@pytest.mark.parametrize("kind", [Twisted, LinearTwisted])
def test_a_smoothed_filter_has_common_numbers_and_finds_its_mode_more_precisely(kind):
    usual = kind.model_construct()
    prepared = linear_filter() if kind is LinearTwisted else usual
    smoothed = replace(untuned(prepared).tuned_at(np.ones(1)), sampler=usual).smoothed()
    assert smoothed.is_smooth
    assert smoothed.context.policy is NEVER
    assert 0 < smoothed.sampler.tolerance <= 1e-4 < usual.tolerance
    if kind is LinearTwisted:
        assert not smoothed.sampler.reuses_sites


def test_the_twisted_filter_follows_the_mode_among_the_accepted_points():
    sampler = Mock(spec=Twisted)
    following = untuned(sampler).tuned_at(np.ones(1)).tuned_among(np.array([[1.0, -1, 2]]))
    models, positions, *_ = sampler.following.call_args.args
    assert values_of(models) == [1, 2]
    assert positions.tolist() == [[1], [2]]
    assert following.sampler is sampler.following.return_value


@pytest.mark.parametrize(
    ("kind", "words"), [(DomainError, "The parameters were a=3"), (NumericalError, "^Lost.$")]
)
def test_a_fault_in_following_the_mode_is_traced_to_its_parameters(kind, words):
    sampler = Mock(spec=Twisted)
    sampler.following.side_effect = kind("Lost.")
    sampler.log_evidences.side_effect = DomainError("No root.")
    with pytest.raises(kind, match=words):
        untuned(sampler).tuned_at(np.ones(1)).tuned_among(np.array([[3.0]]))


@pytest.mark.parametrize(("is_compiled", "sizes"), [(True, [100, 10]), (False, [25, 25, 25, 25, 10])])
def test_a_compiled_models_points_travel_in_larger_chunks(is_compiled, sizes, monkeypatch):
    monkeypatch.setattr(twisted, "offers", lambda *_: is_compiled)
    chunks = untuned(Mock(spec=Twisted)).tuned_at(np.ones(1))._chunks(np.ones((1, 110)))
    assert [len(chunk.values) for chunk in chunks] == sizes
    assert len({chunk.seed for chunk in chunks}) == len(sizes)


# Bare matrices


@pytest.fixture
def factor(monkeypatch):
    plain = interpreted(bare._factor_if_plain)
    monkeypatch.setattr(bare, "_factor_if_plain", plain)
    return plain


def correlated(correlation, asymmetry=0.0):
    """With sds of 1000 and a tenth."""
    return np.array([[1e6, 100 * correlation], [100 * (correlation + asymmetry), 0.01]])


def test_plain_covariances_get_choleskys_factors_at_every_step(factor):
    roots = np.random.default_rng(0).normal(size=(3, 4, 6))
    covs = roots @ roots.swapaxes(1, 2)
    lowers = np.zeros(covs.shape)
    assert factor(covs, lowers)
    np.testing.assert_allclose(lowers, np.linalg.cholesky(covs))


@pytest.mark.parametrize("still", [0, 1, 2])
def test_a_variable_without_noise_has_a_row_of_zeros(still, factor):
    moving = np.delete(np.eye(3), still, axis=1)
    cov = moving @ [[4.0, 2], [2, 10]] @ moving.T
    lowers = np.zeros((1, 3, 3))
    assert factor(cov[None], lowers)
    np.testing.assert_allclose(lowers[0], moving @ [[2, 0], [1, 3]] @ moving.T)


@pytest.mark.parametrize(
    ("cov", "is_plain"),
    [
        (correlated((1 - 1.1e-6) ** 0.5), True),
        (correlated((1 - 0.9e-6) ** 0.5), False),
        (correlated(0.5, 0.9e-12), True),
        (correlated(0.5, -1.1e-12), False),
        (correlated(0.0), True),
        (correlated(1.5), False),
        (correlated(np.nan), False),
        ([[0, 1.0], [0, 1]], False),
        ([[0, 0], [1.0, 1]], False),
        ([[0, 1.0], [1, 1]], False),
    ],
)
def test_a_plain_covariance_is_symmetric_and_clearly_definite_in_any_units(cov, is_plain, factor):
    assert factor(np.array([np.eye(2), cov]), np.zeros((2, 2, 2))) == is_plain


@pytest.mark.usefixtures("factor")
def test_a_singular_covariance_has_a_root_all_the_same():
    singular = np.array([[4.0, 6, 0], [6, 9, 0], [0, 0, 1]])
    cov, root = bare._with_root(singular)
    np.testing.assert_allclose([cov, root @ root.T], [singular] * 2, atol=1e-12)


def linear_family():
    """Its transition's covariance ignores Q."""

    def matrices_with(changes):
        variances = {"initial_cov": 4.0, "transition_cov": 9.0, "observation_cov": changes["noise"]}
        return {name: np.array([[value]]) for name, value in variances.items()} | {"transition": np.eye(1)}

    model = Keys({"noise": 1.0, "Q": [[1.0, 0], [0, 1]]}, matrices_with=matrices_with)
    return Family(model, {"noise": NORMAL, "Q_0_1": NORMAL})


@pytest.mark.usefixtures("factor")
def test_a_bare_model_has_the_matrices_and_their_roots():
    model = bare.bare_model(linear_family(), [7.0, 0.5])
    held = [model.initial_root, model.transition_root, model.observation_cov, model.transition]
    assert np.ravel(held).tolist() == [2, 3, 7, 1]
    assert model.periods == {}


@pytest.mark.usefixtures("factor")
def test_a_bare_model_refuses_a_learnt_covariance_that_its_matrices_hide():
    with pytest.raises(PisError, match="not positive semi-definite"):
        bare.bare_model(linear_family(), [7.0, 1.5])
