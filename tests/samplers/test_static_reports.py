"""How the static samplers pass their parts' results on: metrics, tables, warnings and the memory that they state."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pis.samplers.base import Sampler
from pis.samplers.static import (
    chains,
    importance,
    mixture_pmc,
    mixtures,
    pmc,
    regions,
    rounds,
    tempered,
    transport,
)
from pis.samplers.static.importance import Posterior
from tests.samplers.test_static_tuning import pmc_with
from tests.stand_ins import Keys, context_of, dataset

TEMPERED = tempered.Tempered(ess_share=0.5, moves=6)
MIXTURE_PMC = mixture_pmc.MixturePmc(ess_share=0.5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def marginal_model(**members):
    """It has only a marginal target."""
    target = Stub(size=1, report=lambda points, _: points, tables=lambda *_: {}, **members)
    return Keys(target=lambda marginal: marginal and target)


@pytest.mark.parametrize("is_last_settled", [False, True])
def test_tempering_reports_its_stages_their_error_and_an_unsettled_end(is_last_settled, monkeypatch):
    stages = [tempered._Stage(power, 9, 1, 6, 0, not is_last_settled) for power in (0.1, 0.5)]
    finished = Stub(
        power=1,
        points=np.array([[1.0, 2.0]]),
        stages=[*stages, tempered._Stage(1, 9, 1, 7, 0, is_last_settled)],
        log_evidence=-3.0,
        ess=lambda: 2.0,
        log_evidence_error=lambda: 0.25,
    )
    monkeypatch.setattr(tempered, "_Tempering", lambda *_: finished)
    posterior = TEMPERED.solve(marginal_model(), None, context_of())
    assert posterior.metrics == {"stages": 3, "log_evidence_error": 0.25}
    table = posterior.tables["stages"]
    assert (list(table["stage"]), list(table["power"])) == ([1, 2, 3], [0.1, 0.5, 1])
    assert posterior.warnings.kinds == ([] if is_last_settled else ["unmixed"])
    assert all("the 7 moves of stage 3" in finding.message for finding in posterior.warnings)


def test_the_last_stage_takes_only_the_power_that_is_left(monkeypatch):
    target = Stub(
        size=1,
        sample_base=lambda *_: np.array([[0.0], [1.0]]),
        tempered_scores=lambda _: np.full((2, 2), -8.0),
    )
    monkeypatch.setattr(tempered, "Moves", lambda *_: Stub(fit=lambda *_: None))
    monkeypatch.setattr(
        tempered, "run_chains", lambda _, x, scores, *__: chains.Chains(x, scores, 6, 1, 0, True)
    )
    tempering = tempered._Tempering(target, context_of(2))
    tempering.power = 0.75
    tempering.advance(0.5, None)
    assert (tempering.power, tempering.log_evidence) == (1, pytest.approx(-2))


def test_mixture_pmc_reports_its_stages_and_the_standard_error_of_its_mean_weight(monkeypatch):
    raw = np.array([1.0, 2.0, 3.0, 6.0])

    def settle(adaptation):
        adaptation.stages = [mixture_pmc._Stage(power, 9, None, 1) for power in (0.5, 1)]
        return 0.0

    last = rounds.Round(None, np.ones((1, 4)), np.zeros(4), np.log(raw))
    monkeypatch.setattr(mixture_pmc.Adaptation, "settle", settle)
    monkeypatch.setattr(mixture_pmc, "draw_round", lambda *_: last)
    posterior = MIXTURE_PMC.solve(
        marginal_model(log_base_ratio=lambda _: 0), None, context_of(4, detailed=True)
    )
    assert posterior.metrics["log_evidence_error"] == pytest.approx(stats.variation(raw) / 2)
    assert list(posterior.tables) == ["weights", "stages"]
    assert list(posterior.tables["stages"]["stage"]) == [1, 2]


def adaptation_with_even_rounds(monkeypatch):
    monkeypatch.setattr(
        mixture_pmc, "draw_round", lambda *_: rounds.Round(None, np.ones((1, 4)), *np.zeros((2, 4)))
    )
    adaptation = mixture_pmc.Adaptation(Stub(), 4, 2, None)
    adaptation._learn_from = lambda _: None
    return adaptation


def test_an_earlier_posterior_is_fitted_and_used_at_full_power(monkeypatch):
    monkeypatch.setattr(
        mixture_pmc, "fit_proposal", lambda _, power, __: Stub(power=power, mixture=lambda _: None)
    )
    adaptation = adaptation_with_even_rounds(monkeypatch)
    adaptation.start_near(None)
    assert (adaptation.proposal.power, adaptation.power) == (1, 1)


def test_a_draw_outside_the_base_has_no_weight_whatever_its_gain():
    drawn = rounds.Round(None, np.zeros((1, 2)), np.array([-1.0, -np.inf]), np.array([2.0, np.nan]))
    with np.errstate(invalid="ignore"):
        assert drawn.log_weights.tolist() == [2, -np.inf]
        assert rounds.pool_rounds([drawn]).gains.tolist() == [2]


def test_three_regions_are_drawn_by_their_shares_and_each_is_refitted_to_its_own_draws(monkeypatch):
    proposals = [regions._about(np.array([centre]), np.ones(1)) for centre in (0.0, 10.0, 20.0)]
    parted = regions.Regions(proposals, np.array([0.5, 0.2, 0.3]))
    whole = parted.mixture(0.1)
    assert_allclose(np.bincount(whole.means.ravel().astype(int) // 10, whole.shares), parted.shares)

    monkeypatch.setattr(regions, "_refitted", lambda _, pool, __: pool.points[0].tolist())
    pool = rounds.Pool(np.array([[1.0, 19, 9, 4]]), *np.zeros((3, 4)))
    assert parted.refitted(pool, None).proposals == [[1, 4], [9], [19]]


def test_a_components_draws_have_students_tails(rng):
    mixture = mixtures.Mixture(np.ones(1), np.zeros((1, 1, 1)), np.ones((1, 1, 1)), np.array([3.0]))
    far = np.abs(mixture.draw(4000, rng)) > stats.t.isf(0.025, 3)
    assert stats.binomtest(int(far.sum()), 4000, 0.05).pvalue > 1e-3


def test_fitted_shares_are_those_of_the_weight_that_is_kept(rng):
    memberships = np.array([[0.1] * 3 + [0] * 3, [0] * 3 + [0.2] * 3])
    fitted = mixtures._maximised(rng.random((1, 6)), memberships, np.ones((2, 6)), np.zeros(1))
    assert_allclose(fitted.shares, [1 / 3, 2 / 3])


def test_pmcs_first_parents_are_resampled_from_the_priors_draws():
    target = Stub(
        sample_prior=lambda *_: np.array([[1.0, 2], [3, 4], [5, 6]]),
        log_likelihood=lambda _: np.array([0, -np.inf, np.log(3)]),
    )
    population = pmc._Population([1], 4, False)
    assert pmc_with()._from_prior(target, [population], context_of(3)).tolist() == [5, 6]
    assert population.parents.tolist() == [[2, 6, 6, 6]]


def test_pmc_states_the_tail_of_its_pooled_weights(monkeypatch):
    monkeypatch.setattr(pmc, "pareto_k", max)
    population = pmc._Population([0], 2, False)
    population.add(np.zeros((1, 2)), np.log([1, 3]))
    posterior = pmc._pooled_posterior(Stub(report=lambda points, _: points), population, context_of())
    assert posterior.metrics == {"pareto_k": pytest.approx(0.75)}


@pytest.mark.parametrize(
    ("marginalize", "members", "fits"),
    [
        (False, ["sample_prior", "log_likelihood"], False),
        (False, ["sample_prior", "log_likelihood", "log_prior"], True),
        (True, ["sample_prior", "log_likelihood", "log_prior"], False),
        (True, ["target"], True),
    ],
)
def test_pmc_needs_a_priors_density_and_marginalised_pmc_a_target(marginalize, members, fits):
    objection = pmc_with(marginalize=marginalize).objection(Keys(**dict.fromkeys(members, print)))
    assert (objection is None) == fits


def test_without_qmc_a_gaussian_prior_draws_independently():
    model = Keys(
        variables=["x"],
        sample_prior=print,
        log_likelihood=lambda y, x: 0 * x[:, 0],
        prior_mean=np.zeros(1),
        prior_root=np.eye(1),
    )
    posterior = importance.PriorSampler(qmc=False).solve(model, None, context_of(16))
    assert_allclose(posterior.x, context_of().rng.standard_normal((16, 1)))


def test_the_problems_curves_are_averaged():
    class Given(importance.StaticSampler):
        def solve(self, model, y, context):
            return Posterior(np.ones((1, 1)), np.ones(1), 50.0, None, curves={"c": y})

    estimate = Given().run(Keys(variables=["x"], row_by_row=True), dataset([1, 5]), context_of())
    assert estimate.curves == {"c": [3]}


@pytest.mark.parametrize(
    ("sampler", "copies"),
    [
        (Sampler(), 1),
        (pmc_with(iterations=1), 1),
        (pmc_with(iterations=50), 50),
        (TEMPERED, chains.MOST_KEPT),
        (MIXTURE_PMC, 6 * 8),  # rounds and components
    ],
)
@pytest.mark.parametrize("variables", [1, 100])
def test_the_memory_stated_for_a_particle_is_a_few_times_the_copies_that_are_kept(sampler, copies, variables):
    floats = sampler.floats_a_particle(Keys(variables=range(variables)), 1)
    assert 2 <= floats / (copies * (variables + 1)) < 10


def test_links_are_sought_between_standardised_rows(rng):
    rows = rng.normal(5, 3, (2, 9))
    assert_allclose(transport._standard(rows), stats.zscore(rows, axis=1))


def test_a_regression_doubts_the_leaders_terms_and_keeps_the_linear_ones(rng):
    terms = np.vstack([np.ones(400), rng.standard_normal((2, 400))])
    mean, scale = transport._regress(rng.standard_normal(400), terms, terms[:2])
    assert ((mean != 0).tolist(), scale[1]) == ([True, False, True], 0)
