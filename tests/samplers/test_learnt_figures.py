"""What the learners store of their draws, and their warnings on both sides of each limit."""

import json
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, special, stats

import pis
from pis.core.errors import NumericalError, PisError
from pis.samplers.learning import learn, pmmh
from pis.samplers.learning.heights import height_at, heights_at
from pis.samplers.learning.learnt import Learnt
from pis.samplers.learning.modes import modes_of, modes_warning
from pis.samplers.learning.moments import _figures, steady_moments
from pis.samplers.learning.parameter_target import ParameterTarget, typical_point
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.learning.resolution import resolution_warning
from pis.samplers.learning.scale import move_start_to_scale
from pis.samplers.learning.second_look import climbs, necks, search, starts
from pis.samplers.learning.second_look.known import Known
from pis.samplers.learning.tables import arviz_file
from pis.samplers.learning.updating import interpolation
from pis.samplers.learning.updating.reweighting import Reweighting
from pis.samplers.likelihood.base import slopes
from pis.samplers.static.mixtures import Mixture
from tests.helpers import named
from tests.stand_ins import family_of, kind_of, likelihood_of

WIDE = ["normal", 0, 10]


def even_quantiles(law, count=4000):
    return law.ppf((np.arange(count) + 0.5) / count)


def tilted():
    """Draws of N(0, 2²), weighted to N(1, 1)."""
    values = even_quantiles(stats.norm(0, 2))
    return values[None], special.softmax(stats.norm.logpdf(values, 1) - stats.norm.logpdf(values, 0, 2))


def test_the_table_of_parameters_follows_the_weights():
    values, weights = tilted()
    table = learn.posterior_table(["p"], values, weights, steady_moments(["p"], values, weights), 1e9)
    figures = [table[name][0] for name in ("mean", "sd", "q05", "q95")]
    np.testing.assert_allclose(figures, [1, 1, *stats.norm.ppf([0.05, 0.95], 1)], atol=3e-3)
    assert table["ess"] == pytest.approx([1 / (weights @ weights)])
    assert learn.posterior_table(["p"], values, weights, steady_moments(["p"], values, weights), 77)[
        "ess"
    ] == [77]


def test_the_ess_of_a_mean_falls_where_the_tails_are_heavily_weighted():
    values = np.random.default_rng(0).permutation(even_quantiles(stats.norm(0, 1), 20_000))
    weights = special.softmax(stats.norm.logpdf(values, 0, 1.1) - stats.norm.logpdf(values))
    variance, _ = integrate.quad(
        lambda x: (x / 1.1 * stats.norm.pdf(x, 0, 1.1)) ** 2 / stats.norm.pdf(x), -12, 12
    )
    assert learn.effective_draws(np.exp(values)[None], weights) == pytest.approx(
        [20_000 / variance], rel=0.03
    )


def test_draws_for_arviz_follow_the_weights_in_no_order(tmp_path):
    chain = learn.as_one_chain(*tilted(), 2000, np.random.default_rng(0))
    arviz_file(["p"], chain)["write"](tmp_path / "draws.json")
    (draws,) = np.array(json.loads((tmp_path / "draws.json").read_text())["posterior"]["p"])
    assert len(draws) == 2000 and stats.kstest(draws, stats.norm(1).cdf).statistic < 0.03
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / 2000**0.5


@dataclass
class Mean:
    mean: float = 0.0

    def log_likelihood(self, y):
        return -0.5 * (np.sum((y[:, 0] - self.mean) ** 2) + len(y) * np.log(2 * np.pi))


Y = np.array([0.4, 2.1, 1.3, 1.0])


@pytest.mark.parametrize("sampler", ["learn", named("pmmh", iterations=500, chains=2)], ids=["learn", "pmmh"])
def test_every_file_of_a_conjugate_posterior(sampler):
    model = {"name": Mean(), "priors": {"mean": ["normal", 0, 1]}}
    results = pis.run(model, sampler, data=Y, plots=False, workers=1)
    law = stats.norm(Y.sum() / 5, 5**-0.5)
    row = results.table("parameters").iloc[0]
    error = law.std() / row["ess"] ** 0.5
    assert row["ess"] > 50 and results.summary.loc["mean_mean", "value"] == pytest.approx(row["mean"])
    np.testing.assert_allclose(row[["mean", "sd"]].astype(float), [law.mean(), law.std()], atol=4 * error)
    np.testing.assert_allclose(row[["q05", "q95"]].astype(float), law.ppf([0.05, 0.95]), atol=9 * error)
    equal = results.draws()["posterior"]["mean"]
    np.testing.assert_allclose([equal.mean(), equal.std()], [law.mean(), law.std()], atol=5 * error)
    draws = results.table("draws")
    exact = stats.norm.logpdf(Y[:, None], draws["mean"]).sum(axis=0)
    np.testing.assert_allclose(draws["log_likelihood"], exact, rtol=1e-5)
    metrics = results.summary["value"]
    if sampler == "learn":
        assert np.average(draws["mean"], weights=draws["weight"]) == pytest.approx(row["mean"], rel=1e-4)
        evidence = stats.multivariate_normal.logpdf(Y, cov=np.eye(4) + 1)
        assert abs(metrics["log_evidence"] - evidence) < 4 * metrics["log_evidence_error"] < 0.1
    else:
        assert metrics["acceptance_rate"] == pytest.approx(np.mean(np.diff(equal) != 0), abs=0.005)
        assert draws.iloc[-1][["chain", "draw"]].tolist() == [1, equal.shape[1] - 1]


def test_the_table_of_chains_pools_them():
    draws = np.random.default_rng(0).gamma(2, 1, (2, 3, 50))
    table = pmmh._parameter_table(["a", "b"], draws)
    expected = [draws[1].mean(), draws[1].std(), *np.quantile(draws[1], [0.05, 0.95])]
    assert [table[name][1] for name in ("mean", "sd", "q05", "q95")] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("r_hat", "ess", "warns"), [(1.049, 101, False), (1.051, 101, True), (1.049, 99, True)]
)
def test_chains_have_mixed_under_an_r_hat_of_105_and_over_an_ess_of_100(r_hat, ess, warns):
    finding = pmmh._mixing_warning({"parameter": ["a", "b"], "r_hat": [1, r_hat], "ess": [ess, 999]})
    assert bool(finding) == warns and (not warns or "(for b;" in finding.message)


def test_chains_stick_beyond_a_noise_of_17():
    assert [kind_of(pmmh._noise_warning(noise, 9)) for noise in (1.69, 1.71)] == [None, "noisy"]


def test_a_chain_refits_its_steps_to_roberts_scale_and_steers_to_a_quarter_accepted():
    chain = pmmh._Chain(
        likelihood_of(lambda a, b: 0 * a, {"a": WIDE, "b": WIDE}), 0, np.random.default_rng(0)
    )
    first = chain.root.copy()
    for moved in (True, False, False, False):
        chain._rescale(moved)
        assert chain.root[0, 0] > 0.999 * first[0, 0]
    np.testing.assert_allclose(chain.root, first)
    window = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 1], [1, 1]], 12)
    chain._refit(window)
    expected = 0.75 * 2.38**2 / 2 * np.cov(window.T, bias=True) + 0.25 * first**2 / 4
    np.testing.assert_allclose(chain.root @ chain.root.T, expected)


@pytest.mark.parametrize(
    ("efficiency", "recycled", "draws"),
    [(0.6, 0, 4200), (0.5, 1000, 4000), (0.5, 4000, 2500), (0.2, 0, 8000)],
)
def test_the_last_round_aims_at_an_ess_of_2500(efficiency, recycled, draws):
    assert learn._last_draws(efficiency, recycled) == draws


def test_the_error_of_a_gaussians_sd_is_one_over_root_two_n():
    figures = _figures(even_quantiles(stats.norm(3, 2)), np.full(4000, 7.0))
    assert figures == pytest.approx((3, 2, 8000**-0.5), rel=0.01)


@pytest.mark.parametrize(("widening", "is_trimmed"), [(1.45, False), (1.55, True)])
def test_moments_are_the_bulks_once_the_far_tails_widen_the_sd_by_half(widening, is_trimmed):
    values = np.append(
        np.resize([-1.0, 1.0], 1000), np.resize([-1, 1], 100) * (1000 * widening**2 - 999) ** 0.5
    )
    weights = np.repeat([0.999 / 1000, 0.001 / 100], [1000, 100])
    moments = steady_moments(["p"], values[None], weights)
    assert moments.sd == pytest.approx([1 if is_trimmed else widening])
    assert (len(moments.notes), moments.warning) == (is_trimmed, None)


@pytest.mark.parametrize(("widening", "kind"), [(2.9, None), (3.1, "ruled_moments")])
def test_a_few_draws_rule_an_sd_that_they_treble(widening, kind):
    values = np.append(np.resize([-1.0, 1.0], 498), np.array([-1, 1]) * (250 * widening**2 - 249) ** 0.5)
    moments = steady_moments(["p"], values[None], np.full(500, 1 / 500))
    assert kind_of(moments.warning) == kind and len(moments.notes) == (kind is None)


def test_modes_have_their_medians_and_shares_and_the_heaviest_are_named():
    sizes = [400, 800, 1200, 600, 1000]
    row = np.concatenate([even_quantiles(stats.norm(20 * k - 40), size) for k, size in enumerate(sizes)])
    weights = np.ones(4000)
    expected = [(20 * k - 40, size / 4000) for k, size in enumerate(sizes)]
    np.testing.assert_allclose(modes_of(row, weights, 4000), expected, atol=0.01)
    assert len(modes_of(row, weights, 50)) == 1
    message = modes_warning(["p"], row[None], weights, 4000).message
    assert "p has 5, the heaviest near -20 (20%), " in message and "(10%)" not in message


@pytest.mark.parametrize(
    ("depth", "ess", "modes"), [(2.4, 1e9, 1), (2.6, 1e9, 2), (5.4, 1000, 1), (5.6, 1000, 2)]
)
def test_two_modes_need_a_valley_that_chance_does_not_make(depth, ess, modes):
    row = np.cumsum(np.repeat([1, depth, 1], [18_000, 4000, 18_000])) - 99
    assert len(modes_of(row, np.ones(len(row)), ess)) == modes


@pytest.mark.parametrize(("steps", "kind"), [(49, "unresolved"), (51, None)])
def test_an_sd_must_span_fifty_steps_of_the_arithmetic(steps, kind):
    sd = steps * 2 * np.spacing(1e9)  # the value's last digit, and its coordinate's
    for given, band in ((sd, 0), (np.nan, stats.norm.ppf(0.95) * sd)):
        table = {"sd": np.array([given]), "q05": np.array([-band]), "q95": np.array([band])}
        assert kind_of(resolution_warning(family_of(p=WIDE), np.array([1e9]), table)) == kind


def test_the_middling_and_the_typical_point_go_by_each_coordinates_own_spread():
    points = np.array([[0, 400, 500, 550, 1000.0], [2, 0.5, 0, 0.4, 0.7]])
    weights = np.full(5, 0.2)
    assert Learnt(None, points, weights).middling().ravel().tolist() == [550, 0.4]
    assert typical_point(points, weights).tolist() == [400, 0.5]
    assert typical_point(points, np.array([0.25, 0.01, 0.25, 0.24, 0.25])).tolist() == [550, 0.4]


def test_chosen_points_bring_their_own_weights():
    learnt = Learnt(None, np.array([[3.0, 1, 2]]), np.array([1.0, 2, 1]))
    points, weights = learnt.evenly_chosen(4, np.random.default_rng(0))
    assert sorted(zip(points[0], weights, strict=True)) == [(1, 0.5), (1, 0.5), (2, 0.25), (3, 0.25)]


def test_a_likelihoods_noise_and_its_count():
    likelihood = likelihood_of(lambda a: np.where(a > 0, a, -np.inf), {"a": WIDE}, spread=400)
    assert likelihood.noise(np.linspace(-9, 99, 400)[None]) == pytest.approx(2, rel=4 / 2200**0.5)
    assert (likelihood.asked.points, likelihood.asked.work) == (1600, 1600 * 100 * 2)
    assert likelihood.noise(-np.ones((1, 2))) > 3
    np.testing.assert_array_equal(
        slopes(np.array([3, 3, -np.inf, -np.inf]), np.array([-1, -np.inf, -1, -np.inf]), np.full(4, 0.5)),
        [4, 6, 2, np.nan],
    )


@pytest.mark.parametrize(
    ("power", "spread", "particles"),
    [
        (1, 70, 128),
        (1, 90, 256),
        (1, 900, 2048),
        (1, 1e9, 8192),
        (0.5, 300, 128),
        (0.5, 9000, 256),
        (0.01, 1e9, 128),
    ],
)
def test_particles_are_doubled_until_the_tempered_noise_is_four_fifths(power, spread, particles, monkeypatch):
    likelihood = likelihood_of(lambda a: -(a**2), {"a": WIDE}, spread=spread, automatic=True)
    monkeypatch.setattr(type(likelihood), "noise", lambda self, _: (spread / self.particles) ** 0.5)
    target = ParameterTarget(likelihood, SimpleNamespace(done=0))
    target.tune(np.array([[0.0, 1.0]]), np.full(2, 0.5), power)
    assert target.likelihood.particles == particles


def test_a_height_adds_the_prior_and_a_failing_point_is_impossible():
    def formula(a):
        if (a > 5).any():
            raise PisError("no")
        return -a

    likelihood = likelihood_of(formula, {"a": WIDE})
    heights = heights_at(likelihood, np.array([[2, 6, -1e5]]))
    np.testing.assert_allclose(heights, [stats.norm.logpdf(2, 0, 10) - 2, -np.inf, -np.inf])
    assert height_at(likelihood, np.array([2.0]), likelihood.context.rng) == pytest.approx(heights[0])


@pytest.mark.parametrize(
    ("fall", "outcome"), [(3.9, "refused"), (4.1, "improper"), (11.9, "improper"), (12.1, None)]
)
def test_a_level_tail_under_a_flat_prior_matters_by_its_height(fall, outcome):
    likelihood = likelihood_of(
        lambda v: -np.where(v < 1, np.minimum(np.log(v) ** 2, fall), v - 1), {"v": ["flat_log"]}
    )
    assert check_posterior_exists(likelihood, np.zeros(1), is_top=False) is None
    if outcome == "refused":
        with pytest.raises(NumericalError, match="do not rule out v going to 0,"):
            check_posterior_exists(likelihood, np.zeros(1), is_top=True)
    else:
        assert kind_of(check_posterior_exists(likelihood, np.zeros(1), is_top=True)) == outcome


@pytest.mark.parametrize(
    ("sign", "words"), [(-1, "a, b going to 0. The model then fits"), (1, "a, b going to infinity")]
)
def test_a_density_that_grows_without_bound_along_two_variances_together_is_refused(sign, words):
    def formula(a, b):
        return sign * np.log(a) / 2 - np.log(a / b) ** 2

    with pytest.raises(NumericalError, match=words):
        check_posterior_exists(
            likelihood_of(formula, {"a": ["flat_log"], "b": ["flat_log"]}), np.zeros(2), False
        )


@pytest.mark.parametrize(
    ("tops", "shifts"), [((0, 0), [0, 0]), ((4, 4), [4, 4]), ((30, 20), [30, 20]), ((-2, -36), [-2, -36])]
)
def test_flat_priors_start_at_the_scale_that_the_data_suggest(tops, shifts):
    def formula(a, b, c):
        return -50 * ((np.log(2 * a) - tops[0]) ** 2 + (np.log(2 * b) - tops[1]) ** 2) + c

    likelihood = likelihood_of(formula, {"a": ["flat_log"], "b": ["flat_log"], "c": WIDE})
    before = likelihood.family.start
    move_start_to_scale(likelihood)
    np.testing.assert_allclose(likelihood.family.start - before, [*shifts, 0], atol=1e-12)


def test_a_start_moves_only_until_it_is_within_ten_nats_of_the_best():
    likelihood = likelihood_of(lambda a: -((np.log(2 * a) - 9) ** 2), {"a": ["flat_log"]})
    move_start_to_scale(likelihood)
    assert likelihood.family.start == pytest.approx(np.log(0.5) + 6)


def posterior_of(log_density, size):
    """A likelihood that gives this posterior density."""

    def formula(*values):
        return log_density(np.array(values)) - stats.norm.logpdf(values, 0, 10).sum(axis=0)

    return likelihood_of(formula, dict.fromkeys("abc"[:size], WIDE))


def known_of(law, likelihood, log_evidence=0.0):
    points = law.rvs(2000, random_state=0).T
    cover = Mixture(np.ones(1), law.mean[None, :, None], np.linalg.cholesky(law.cov)[None], np.array([1e6]))
    return Known(points, np.ones(2000), heights_at(likelihood, points), log_evidence, cover)


LAW = stats.multivariate_normal([1, -2, 0.5], [[1, 0.5, 0.2], [0.5, 4, -1], [0.2, -1, 1]])


def test_a_peaks_widths_and_mass_are_a_gaussians():
    law = stats.multivariate_normal([1, 2], [0.01**2, 30**2])
    likelihood = posterior_of(lambda u: 7 + law.logpdf(u.T).reshape(-1), 2)
    end = climbs.End(law.mean, 7 + law.logpdf(law.mean), 0.0, True)
    peak = search.Peak(end.u, end.height, climbs.widths_at(likelihood, end, np.ones(2)))
    np.testing.assert_allclose(peak.widths, [0.01, 30])
    assert peak.log_mass == pytest.approx(7)
    assert [peak.is_near(law.mean + offset) for offset in ([0.029, -89], [0.031, 0], [0, -91])] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("depth", "noise", "is_valley"), [(0.4, 0, False), (0.6, 0, True), (4.4, 1, False), (4.6, 1, True)]
)
def test_a_valley_is_half_a_nat_beyond_the_noise(depth, noise, is_valley):
    likelihood = posterior_of(lambda u: -depth * (np.abs(u[0] - 4) < 0.1), 1)
    assert (
        climbs.has_valley(likelihood, climbs.End(np.ones(1), 0.0, noise, True), np.array([9.0])) == is_valley
    )


def test_what_the_draws_cover_and_hold():
    known = known_of(LAW, posterior_of(lambda u: 3 + LAW.logpdf(u.T).reshape(-1), 3), log_evidence=3.0)
    np.testing.assert_allclose(known.widths, [1, 2, 1])
    top = 3 + LAW.logpdf(LAW.mean)
    assert known.typical_height == pytest.approx(top - stats.chi2(3).ppf(0.8) / 2, abs=0.2)
    assert [known.covers(LAW.mean, top + excess) for excess in (1.9, 2.1)] == [True, False]
    assert [known.holds(LAW.mean, top + excess) for excess in (-3, -1, 2.1)] == [False, True, False]
    nearest = known.nearest_typical(LAW.mean + np.array([30, 0, 0]))
    assert nearest[0] > 2.5 and 3 + LAW.logpdf(nearest) >= known.typical_height - 1e-9
    peaks = [
        search.Peak(LAW.mean + 99, 3 + share - 1.5 * np.log(2 * np.pi), np.ones(3))
        for share in (-10.4, -10.6)
    ]
    assert [search._is_missed(peak, known) for peak in peaks] == [True, False]


def test_a_slice_of_a_gaussian_is_its_conditional_law_and_weighs_its_marginal_density():
    likelihood = posterior_of(lambda u: LAW.logpdf(u.T).reshape(-1), 3)
    section = necks._fitted(likelihood, necks._Slice(np.array([3.0, 9, 9]), np.eye(3)[:, 1:] * [0.1, 3]))
    np.testing.assert_allclose(section.centre, LAW.mean + 2 * LAW.cov[0], atol=1e-6)
    np.testing.assert_allclose(
        section.root @ section.root.T, LAW.cov - np.outer(LAW.cov[0], LAW.cov[0]), atol=1e-6
    )
    assert necks._log_mass(likelihood, section, 0) == pytest.approx(stats.norm.logpdf(2), abs=0.08)
    for way in (1, -1):
        assert necks._tail_mass(likelihood, known_of(LAW, likelihood), 1, way) == pytest.approx(0.02, rel=0.4)


@pytest.mark.parametrize(("level", "suspects"), [(0.09, [(1, -1)]), (0.11, []), (0.89, []), (0.91, [(1, 1)])])
def test_a_neck_is_suspected_where_the_top_lies_in_the_outer_tenth(level, suspects, monkeypatch):
    points = np.array([np.roll(np.arange(100.0), int(100 * level) - 50), np.arange(100.0)])
    known = Known(points, np.ones(100), -np.abs(points[1] - 100 * level), 0.0, None)
    assert necks._suspects(known) == suspects
    likelihood = posterior_of(None, 2)
    for mass, words in ((0.049, None), (0.051, "about 3% "), (1.02, "about 50% ")):
        monkeypatch.setattr(necks, "_tail_mass", lambda *_, mass=mass: mass)
        finding = necks.neck_warning(likelihood, known)
        assert bool(finding) == bool(suspects and words)
        assert not finding or (words in finding.message and "values of b" in finding.message)


@pytest.mark.parametrize(
    ("gains", "met_new_peak", "arrivals", "is_done", "warns"),
    [
        ([], False, 0, False, False),
        ([0.04], False, 1, True, False),
        ([0.06], False, 2, False, True),
        ([0.06, 0], True, 2, False, False),
        ([0.06, 0, 0], True, 2, True, False),
        ([0, 0, 0], True, 1, False, True),
        ([1] * 5, True, 2, False, True),
        ([1] * 6, True, 2, True, True),
    ],
)
def test_a_second_search_goes_on_while_it_finds_mass_or_is_blind(
    gains, met_new_peak, arrivals, is_done, warns
):
    look = search.SecondLook()
    vars(look).update(looks=len(gains), gains=gains, met_new_peak=met_new_peak, arrivals=arrivals)
    assert (look.is_done, bool(look.warning())) == (is_done, warns)
    assert len(look.agreements()) == (arrivals > 0 and not warns)
    assert all(("added mass" in words) == (max(gains) > 0.05) for words in look.agreements())


def test_arrivals_count_no_more_once_their_mode_has_proved_small():
    look = search.SecondLook()
    look.arrivals = 3
    for gain, arrivals in ((1.9, 3), (2.1, 0)):
        look.record(gain)
        assert look.arrivals == arrivals


def test_mirror_images_flip_signs_and_exchange_values():
    images = starts._mirror_images(family_of(a=WIDE, b=WIDE), np.array([1.0, 2.0]))
    assert set(map(tuple, images.T)) == {(-1, 2), (1, -2), (-1, -2), (2, 1)}


def test_fresh_starts_take_a_lower_hill_before_the_higher_ones_slopes():
    likelihood = posterior_of(lambda u: np.maximum(-((u[0] - 5) ** 2), -20 - (u[0] + 8) ** 2), 1)
    found = starts.fresh_starts(likelihood, 200, 2)
    np.testing.assert_allclose([start.u[0] for start in found], [5, -8], atol=0.2)
    assert found[0].steps == pytest.approx([10 * stats.norm.ppf(0.75) / 100], rel=0.1)


def test_an_interpolations_misfit_is_that_of_leaving_each_value_out():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(40)
    values = 0.3 * x + rng.normal(0, 0.05, 40)
    terms = np.column_stack([np.ones(40), x])
    known = interpolation.Known(np.arange(30), values[:30], -values[:30])
    fit = interpolation._fitted(terms, known)
    np.testing.assert_allclose(fit.values, np.polyval(np.polyfit(x[:30], values[:30], 1), x))
    unseen = np.array(
        [np.polyval(np.polyfit(np.delete(x[:30], k), np.delete(values[:30], k), 1), x[k]) for k in range(30)]
    )
    weights = special.softmax(np.maximum(unseen - values[:30], 0))
    misfit = np.sqrt(weights @ (unseen - values[:30]) ** 2)
    assert (fit.misfit, fit.error) == pytest.approx((misfit, misfit * np.linalg.norm(weights)))
    np.testing.assert_allclose(fit.reaches, np.linalg.norm(terms @ np.linalg.pinv(terms[:30]), axis=1))
    normals = even_quantiles(stats.norm())
    np.testing.assert_allclose(
        interpolation.standardised(5 + 3 * normals[None], np.ones(4000))[0], normals, atol=0.03
    )
    assert [len(terms.T) for terms in interpolation._polynomials(np.ones((2, 4)), 10)] == [1, 3, 6, 10]


def test_an_update_multiplies_the_evidence_and_adds_to_its_error():
    values, weights = tilted()
    reweighting = object.__new__(Reweighting)
    reweighting.prior_gains = 0.25
    reweighting.obstacle = ""
    reweighting.anchor = SimpleNamespace(
        points=values,
        weights=weights,
        ess=0.5 / (weights @ weights),
        first_ess=1000,
        log_likelihoods=values[0],
    )
    vars(reweighting.anchor).update(log_evidence=-9, log_evidence_error=0.03)
    gains = stats.norm.logpdf(2, values[0])
    posterior = reweighting._posterior(gains, 0.01)
    assert posterior.log_evidence == pytest.approx(-8.75 + stats.norm.logpdf(2, 1, 2**0.5), abs=1e-4)
    new = special.softmax(np.log(weights) + gains)
    assert posterior.ess == pytest.approx(1 / (2 * new @ new + 1e-4))
    assert posterior.metrics["log_evidence_error"] ** 2 == pytest.approx(
        9e-4 + 2 * np.sum((new - weights) ** 2) + 1e-4
    )
    np.testing.assert_allclose(posterior.extra["log_likelihood"], values[0] + gains)
    assert [reweighting._has_run_out(replace(posterior, ess=ess)) for ess in (501, 499)] == [False, True]
