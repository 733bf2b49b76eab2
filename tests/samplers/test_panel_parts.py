"""The parts of a panel's learners, on units whose likelihood is a formula with a known top and integral."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.core.findings import About, Finding, Gravity
from pis.samplers.learning.learner import Fitted
from pis.samplers.learning.maximum.search import Maximum, Peak
from pis.samplers.learning.panel import (
    bias,
    fitting,
    noisy_search,
    posterior,
    profiled,
    proposals,
    reporting,
    rivals,
)
from pis.samplers.learning.panel.crests import Crest
from pis.samplers.learning.panel.own_tops import OwnTop
from pis.samplers.learning.panel.profiled_search import _scales_and_guide
from tests.helpers import assert_mean
from tests.stand_ins import context_of, dataset, estimate_of, likelihood_of

IS_OWN = np.array([False, True])
PRIORS = {"shared": ["normal", 0, 1], "own": ["normal", 0, 1]}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def unit_of(place, spread=0.0):
    """Given the shared key, its own has its top at place + shared / 2, with an sd of a half."""

    def formula(shared, own):
        return stats.norm.logpdf(own, place + shared / 2, 0.5) - (shared - place) ** 2 / 2

    return likelihood_of(formula, PRIORS, spread).detached()


def panel_of(places, spread=0.0, **settings):
    units = {number: unit_of(place, spread) for number, place in enumerate(places)}
    return fitting._panel_of(units, IS_OWN, context_of(**settings))


def crested(places):
    guesses = [np.zeros((1, 1))] * len(places)
    return profiled.profiled(panel_of(places)).crested(np.array([1.0]), np.array([0.7]), guesses)


def test_a_crest_has_the_tops_place_width_and_slope():
    for place, crest in zip((0, 2), crested([0, 2]).crests, strict=True):
        found = [crest.own[0], abs(crest.axes[0, 0]), crest.slopes[0, 0], crest.lookouts[0]]
        np.testing.assert_allclose(found, [place + 0.5, 0.5, 0.5, 0], atol=1e-3)


def test_the_profile_has_its_values_gradient_and_curvature():
    profile = crested([0, 2])
    u = np.array([-1.0, 0.3, 4])
    expected = 2 * stats.norm.logpdf(0, 0, 0.5) - u**2 / 2 - (u - 2) ** 2 / 2
    np.testing.assert_allclose([profile.at(u[None]), profile.along.at(u[None])], [expected] * 2, atol=1e-4)
    value, gradient = profile.value_and_gradient(u[1:2], np.array([1e-3]))
    np.testing.assert_allclose([value, *gradient], [expected[1], 1.4], atol=1e-3)
    scales, guide = _scales_and_guide(profile, profile.centre, np.ones(1))
    assert guide[0, 0] == pytest.approx(0.5, rel=1e-3) and scales[0] == pytest.approx(0.5**0.5, rel=0.3)


@pytest.mark.parametrize(
    ("axis", "sds_away", "is_trusted"),
    [
        (0.5, 5.9, True),
        (0.5, 6.1, False),
        (0.5, 0.03, True),
        (0.16, 1, True),
        (0.155, 1, False),
        (1.55, 1, True),
        (1.6, 1, False),
    ],
)
def test_newtons_step_is_trusted_while_the_likelihood_is_as_it_was_at_the_crest(axis, sds_away, is_trusted):
    axes = np.array([[0], [axis]])
    top = profiled._by_newton(unit_of(0), np.array([0, sds_away / 2]), axes, np.zeros((2, 0)))
    assert (top is not None) == is_trusted
    if top:
        np.testing.assert_allclose([*top.u, top.value], [0, 0, stats.norm.logpdf(0, 0, 0.5)], atol=1e-8)


@pytest.mark.parametrize(("rows", "count"), [(1000, 4), (80, 5), (79, 6), (10, 9)])
def test_a_pilot_has_four_units_and_400_rows(rows, count, rng):
    panel = panel_of(range(9)).with_each(lambda _, unit: replace(unit, data=dataset(np.ones(rows))))
    pilot = panel.pilot(rng)
    assert len(pilot.units) == len(pilot.crests) == count
    assert all(unit is panel.units[k] for unit, k in zip(pilot.units, pilot.numbers, strict=True))


def test_a_noisy_crest_and_its_cross_terms_are_a_quadratics():
    unit = unit_of(2, spread=1e-6)
    terms = noisy_search._cross_terms(
        unit, np.zeros(2), np.array([[3.0], [0]]), np.array([[0, 0], [1.0, -2]])
    )
    np.testing.assert_allclose(terms, [[6, -12]], atol=1e-3)
    guess = Crest.guessed(np.array([2.3]), 1)._replace(axes=np.array([[0.5]]), slopes=np.array([[0.2]]))
    task = noisy_search._Fitting(np.array([1, 2.3]), IS_OWN, guess.table, np.array([[0.7]]), 0)
    crest = Crest.of_table(noisy_search._noisy_crest(unit, task))
    np.testing.assert_allclose([crest.own[0], crest.slopes[0, 0]], [2.5, 0.5], atol=0.01)
    assert noisy_search._axes_between(np.array([7.0, 3]), np.ones(2), np.diag([2, 0.5])) == pytest.approx(5)


def test_a_proposal_is_its_normal_law_between_the_knots_and_wider_beyond(rng):
    cov = np.array([[4, 1.2], [1.2, 1]])
    proposal = proposals.OwnProposal(
        np.array([1.0, -1]),
        np.linalg.cholesky(cov),
        np.tile(proposals._KNOTS, (2, 1)),
        np.array([[2.0], [0]]),
    )
    draws, log_densities = proposals.OwnProposal.of_table(proposal.table).draw(
        np.full((1, 1), 3.0), 1000, rng
    )
    white = np.linalg.solve(proposal.root, draws[:, 0] - [[7], [-1]])
    within = (np.abs(white) < 2.25).all(axis=0)
    expected = stats.multivariate_normal([7, -1], cov).logpdf(draws[:, 0, within].T)
    np.testing.assert_allclose(log_densities[0, within], expected)
    np.testing.assert_allclose(white[:, :500], -white[:, 500:], atol=1e-9)
    strata = np.floor(1000 * stats.norm.cdf(np.sort(white[0])))
    assert (strata[20:980] == np.arange(20, 980)).all() and white.max() > stats.norm.isf(1e-3) + 0.2


def test_a_fitted_proposal_has_the_weighted_moments_and_quantiles():
    points = np.linspace(0.001, 40, 8000)[None]
    weights = stats.gamma.pdf(points[0], 4)
    proposal = proposals.fitted_to(points, weights / weights.sum(), 2)
    np.testing.assert_allclose([proposal.mean[0], proposal.root[0, 0]], [4, 2], atol=1e-3)
    expected = (stats.gamma.ppf(stats.norm.cdf(np.linspace(-2.25, 2.25, 7)), 4) - 4) / 2
    np.testing.assert_allclose(proposal.quantiles[0, 1:], expected[1:], atol=1e-3)
    assert proposal.quantiles[0, 0] == pytest.approx(2 * expected[1] - expected[2], abs=1e-3)
    assert proposal.slopes.tolist() == [[0, 0]]


def test_few_draws_shrink_a_proposals_correlations(rng):
    points = rng.standard_normal((2, 8))
    root = proposals.fitted_to(points, np.full(8, 1 / 8), 1).root
    np.testing.assert_allclose(root @ root.T, np.cov(points, bias=True) * [[1, 15 / 16], [15 / 16, 1]])


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_tuned_proposal_is_the_own_keys_posterior_and_follows_the_shared_key(spread):
    task = proposals.Tuning(np.array([1.0, 0]), IS_OWN, np.array([[0.7]]), 0)
    proposal = proposals.OwnProposal.of_table(proposals.tuned_proposal(unit_of(1, spread), task))
    found = [proposal.mean[0], proposal.root[0, 0], proposal.slopes[0, 0]]
    np.testing.assert_allclose(found, [0.8 * 1.5, 0.2**0.5, 0.4], rtol=0.1)


def test_own_keys_are_integrated_out_without_bias_and_one_is_picked_from_their_posterior():
    integrated = posterior._untuned(panel_of([0, 1])).tuned_about(np.array([0.3]), np.array([[0.25]]))
    shared = np.linspace(-1, 2, 600)
    means = np.array([[0], [1]]) + shared / 2
    exact = stats.norm.logpdf(means, 0, 1.25**0.5) - (shared - [[0], [1]]) ** 2 / 2
    errors = integrated.terms_at(shared[None]) - exact.T
    assert_mean(np.exp(errors), 1.0)
    assert np.median(np.abs(errors)) < 0.1
    white = (np.array(integrated.picked(shared[None]))[:, 1] - 0.8 * means) / 0.2**0.5
    assert_mean(np.vstack([white, white**2]).T, [0, 0, 1, 1])
    np.testing.assert_allclose(np.array(integrated.placed(shared[None]))[:, 1], 0.8 * means, atol=0.1)
    assert (integrated.quieter(shared[None]).draws, replace(integrated, draws=128).quieter(None)) == (4, None)


@pytest.mark.parametrize(
    ("mean", "sd", "is_kept"), [(1.9, 0.3, True), (2.0, 0.3, False), (1.5, 0.21, True), (1.5, 0.19, False)]
)
def test_proposals_are_tuned_again_once_the_draws_have_moved_or_narrowed(mean, sd, is_kept):
    integrated = replace(posterior._untuned(panel_of([0])), centre=np.array([1.5]), sds=np.ones(1))
    assert (integrated.tuned_among(np.array([[mean - sd, mean + sd]])) is integrated) == is_kept


def test_the_bias_is_probed_along_a_root_of_the_covariance_on_half_the_observed_rows():
    cov = np.array([[4, 1.2, np.nan], [1.2, 1, np.nan], [np.nan] * 3])
    with np.errstate(invalid="ignore"):
        root = bias._root(cov)
    np.testing.assert_allclose(root @ root.T, np.nan_to_num(cov), atol=1e-12)
    unit = replace(unit_of(0), data=dataset([[np.nan, np.nan], [1, np.nan], [2, 2], [3, 3], [4, 4]]))
    np.testing.assert_array_equal(bias._first_half(unit).data.values[:, 0], [np.nan, 1, 2, np.nan, np.nan])
    probes = bias._probes(unit, IS_OWN, np.array([[1.0, 2], [3, 4]]), np.array([[5.0]]))
    assert probes.tolist() == [[1, 1, 1, 2, 2, 2], [3, 8, -2, 4, 9, -1]]


@pytest.mark.parametrize(("size", "is_warned"), [(0.69, False), (-0.71, True)])
def test_a_bias_is_notable_from_seven_tenths_of_an_error(size, is_warned, monkeypatch):
    monkeypatch.setattr(bias, "shared_biases", lambda *_: np.array([size]))
    assert bool(bias.bias_warning(panel_of([0]), None, [])) == is_warned


def test_own_keys_follow_the_shared_ones_key_by_key_and_their_findings_are_counted():
    estimate = SimpleNamespace(metrics={}, tables={"parameters": {"parameter": ["s"], "mean": [9], "ess": 7}})
    tables = [{"parameter": ["a", "b"], "mean": [k, k + 2], "ess": k} for k in (1, 2)]
    reporting.add_own_parameters(estimate, ["u", "v"], tables)
    assert estimate.metrics == {"mean_s": 9, "mean_a[u]": 1, "mean_a[v]": 2, "mean_b[u]": 3, "mean_b[v]": 4}
    assert estimate.tables["parameters"]["ess"].tolist() == [7, 1, 2, 1, 2]
    common, rare = (Finding(kind, About.PARAMETERS, Gravity.GRAVE, "") for kind in "cr")
    found = reporting.summarised(["u", "v", "w"], [[None], [common], [common, rare]])
    assert [finding.message.split(" (")[0] for finding in found] == ["In 2 of 3 units", "In unit w: "]


@pytest.mark.parametrize(("units", "is_beyond_chance"), [(1, False), (9, True)])
def test_the_bias_is_the_slope_of_what_each_half_gains_by_keys_of_its_own(
    units, is_beyond_chance, monkeypatch
):
    """A unit's halves have means of +-gap, and a precision that grows with the shared key."""

    def half(gap, shared, own):
        return -np.exp(shared / 50) * (own - gap) ** 2

    gaps = np.tile([0.0, 0.0, 3.0], units)
    likelihoods = [likelihood_of(lambda *u, gap=gap: half(gap, *u) + half(-gap, *u), PRIORS) for gap in gaps]
    panel = fitting._panel_of(dict(enumerate(likelihoods)), IS_OWN, context_of()).with_crests(
        np.zeros(1), [np.zeros((1, 5))] * len(gaps)
    )
    monkeypatch.setattr(
        bias,
        "_first_halves_at",
        lambda _, probes: np.array([half(gap, *u) for gap, u in zip(gaps, probes, strict=True)]),
    )
    shared, own = (Maximum(Peak(np.zeros(1), 0), np.array([[sd**2]])) for sd in (0.7, 0.5))
    expected = 0.7 * np.sum(2 * gaps**2) / 50
    assert bias.shared_biases(panel, shared, [OwnTop(own, [])] * len(gaps)) == pytest.approx(
        [expected * is_beyond_chance], rel=0.01
    )


@pytest.mark.parametrize(
    ("end", "fall", "is_warned"), [(12.1, 3.9, True), (12.1, 4.1, False), (11.9, 0, False), (-7, 0, True)]
)
def test_a_rival_mode_lies_five_sds_away_and_within_four_nats(end, fall, is_warned, monkeypatch):
    integrated = replace(posterior._untuned(panel_of([0])), centre=np.array([7.0]))
    monkeypatch.setattr(type(integrated), "tuned_about", lambda self, *_: self)
    monkeypatch.setattr(rivals, "_ends_of_starts", lambda *_: [Peak(np.array([end]), 0.0)])
    monkeypatch.setattr(rivals, "_height", lambda _, u: 0 if u[0] == 7 else -fall)
    fitted = Fitted(estimate_of([0]), integrated, np.array([[6.0, 8]]), np.full(2, 0.5))
    rivals.look_for_rivals(fitted, None)
    assert ("missed_mass" in fitted.estimate.warnings, bool(fitted.estimate.agreements)) == (
        is_warned,
        not is_warned,
    )
