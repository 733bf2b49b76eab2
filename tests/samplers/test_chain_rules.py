"""How `pmmh`'s chains start and adapt, what they report, and the diagnostics of their mixing."""

from types import SimpleNamespace
from unittest.mock import MagicMock, Mock

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats

from pis.core.errors import NumericalError
from pis.samplers.learning import mixing, pmmh
from pis.samplers.learning.liu_west import LiuWest
from tests.helpers import assert_mean
from tests.stand_ins import estimate_of, likelihood_of

PRIOR = {"a": ["normal", 0, 1]}


def level(a):
    return 0 * a


def chain_of(warm_up=0, priors=PRIOR):
    likelihood = likelihood_of(lambda *values: 0 * values[0], priors)
    return pmmh._Chain(likelihood, warm_up, np.random.default_rng(0)), likelihood


def test_a_chain_tries_200_starts_whose_scatter_grows_from_a_half_to_nine_times_that():
    tried = []

    def impossible(a):
        tried.extend(a)
        return a - np.inf

    rng = Mock(standard_normal=np.ones, integers=lambda _: 0)
    with pytest.raises(NumericalError, match="No parameters near"):
        pmmh._Chain(likelihood_of(impossible, PRIOR), 0, rng)
    scatters = np.array(tried) - 0.5
    np.testing.assert_allclose(scatters, np.linspace(0.5, 4.5, 200, endpoint=False))


def test_the_filter_is_not_run_where_the_prior_is_zero():
    chain, _ = chain_of()
    likelihood = Mock(family=Mock(log_prior=lambda _: -np.inf))
    point = chain._scored(likelihood, np.ones(1))
    assert (point.log_prior, point.log_likelihood) == (-np.inf, -np.inf)
    assert not likelihood.at_one.called


def test_a_chains_first_steps_are_a_fifth_long_and_independent():
    chain, _ = chain_of(priors=PRIOR | {"b": PRIOR["a"]})
    offered = []

    def refused(_, u):
        offered.append(u - chain.current.u)
        return pmmh._Point(u, 0.0, -np.inf)

    chain._scored = refused
    for _ in range(500):
        chain._step(None)
    a, b = np.transpose(offered)
    variance = 0.2**2 * stats.lognorm(0.4).moment(2)
    assert_mean(np.column_stack([a**2, b**2, a * b]), [variance, variance, 0])


def test_steps_that_are_always_accepted_double_in_five_and_stop_growing_at_three():
    chain, _ = chain_of()
    chain.root = np.array([[0.1, 0], [-0.2, 0.05]])
    for _ in range(5):
        chain._rescale(True)
    assert chain.root[0, 0] == pytest.approx(0.2, rel=0.1)
    for _ in range(50):
        chain._rescale(True)
    np.testing.assert_allclose(chain.root, [[1.5, 0], [-3, 0.75]])


def test_a_window_without_a_move_still_leaves_a_usable_step():
    chain, _ = chain_of()
    chain.root = np.array([[2.0]])
    chain._refit(np.full((30, 1), 7.0))
    assert 0.5 < chain.root.item() < 1


@pytest.mark.parametrize(("warm_up", "refits"), [(20, []), (21, [21]), (200, [30, 60, 100, 150, 200])])
def test_a_refit_needs_more_than_twenty_iterations(warm_up, refits):
    chain, likelihood = chain_of(warm_up)
    chain._step = lambda _: False
    chain._scored = lambda *_: chain.current
    lengths = []
    chain._refit = lambda _: lengths.append(len(chain.rows))
    chain.advance(likelihood, warm_up + 5)
    assert lengths == refits


def test_early_warm_up_forgets_a_lucky_estimate():
    chain, likelihood = chain_of(warm_up=10)
    chain.current = chain.current._replace(log_likelihood=1000.0)
    chain.advance(likelihood, 1)
    assert chain.rows[0][-1] == 0


def test_the_bars_count_every_iteration_once():
    bars = {}

    def bar(total, unit, label):
        bars.setdefault(unit, []).append(shown := MagicMock(total=total))
        shown.__enter__.return_value = shown
        return shown

    likelihood = likelihood_of(level, PRIOR)
    likelihood.context.scheduler.progress = SimpleNamespace(bar=bar)
    pmmh.Pmmh.model_construct(iterations=40, warm_up=0.5, chains=1)._run_chains(
        likelihood, likelihood.context
    )
    (whole,) = bars["iteration"]
    assert [call.args for call in whole.update.call_args_list] == [(2,)] * 20
    assert [(shown.total, shown.update.call_count) for shown in bars["step"]] == [(2, 2)] * 20


def test_the_noise_is_measured_evenly_over_the_better_half_of_the_draws():
    points = np.arange(61.0)[None]
    measured = pmmh._noise_at_draws(Mock(noise=lambda points: points), points, points[0])
    assert measured.tolist() == [list(range(30, 61, 2))]


def fitted(monkeypatch, noise, **settings):
    """From two chains, in which b has stuck."""
    rows = np.random.default_rng(0).normal(size=(2, 40, 3))
    rows[:, :, 1] += [[0], [9]]
    chains = [SimpleNamespace(rows=list(its), warm_up=0, accepted=0) for its in rows]
    monkeypatch.setattr(pmmh.Pmmh, "_run_chains", lambda *_: chains)
    monkeypatch.setattr(pmmh, "states_over_draws", lambda *_: estimate_of([0]))
    monkeypatch.setattr(pmmh, "_noise_at_draws", lambda *_: noise)
    likelihood = likelihood_of(np.add, dict.fromkeys("ab", PRIOR["a"]), spread=noise, **settings)
    return pmmh.Pmmh.model_construct().fit(likelihood).estimate


@pytest.mark.parametrize(("noise", "advised"), [(0.0, None), (0.1, 10), (0.333, 12), (3.0, 900)])
def test_enough_particles_for_a_variance_of_one_are_advised_and_at_least_ten(noise, advised, monkeypatch):
    assert fitted(monkeypatch, noise).metrics.get("advised_particles") == advised


def test_the_worst_parameter_gives_the_metrics_and_only_a_detailed_run_keeps_its_draws(monkeypatch):
    estimate = fitted(monkeypatch, 0.0)
    table = estimate.tables["parameters"]
    assert estimate.metrics["r_hat"] == table["r_hat"][1] > 1.5
    assert estimate.metrics["ess"] == table["ess"][1] < 10
    assert list(estimate.tables) == ["parameters"]
    assert list(fitted(monkeypatch, 0.0, detailed=True).tables) == ["parameters", "draws", "draws.json"]


@pytest.mark.parametrize("check", ["resolution_warning", "wall_warning_of_draws"])
def test_each_check_of_the_chains_answer_is_reported(check, monkeypatch):
    monkeypatch.setattr(pmmh, check, lambda *_: Mock(kind=check))
    assert check in fitted(monkeypatch, 0.0).warnings


@pytest.mark.parametrize(
    ("key", "inside", "outside"), [("iterations", 20, 19), ("warm_up", 0, -0.01), ("warm_up", 0.8, 0.81)]
)
def test_a_chain_needs_twenty_iterations_and_keeps_a_fifth_of_them(key, inside, outside):
    keys = {"likelihood": None, "iterations": 100, "warm_up": 0.5, "chains": 1}
    assert getattr(pmmh.Pmmh(**keys | {key: inside}), key) == inside
    with pytest.raises(ValidationError, match=key):
        pmmh.Pmmh(**keys | {key: outside})


@pytest.mark.parametrize(("inside", "outside"), [(0.34, 0.33), (1, 1.01)])
def test_liu_wests_discount_lies_between_a_third_and_one(inside, outside):
    assert LiuWest(discount=inside).discount == inside
    with pytest.raises(ValidationError, match="discount"):
        LiuWest(discount=outside)


# Mixing


def test_normal_scores_are_bloms_with_ties_at_their_mean_rank():
    draws = np.array([[3.0, 1, 3], [7, 3, -2]])
    ranks = stats.rankdata(draws).reshape(2, 3)
    np.testing.assert_allclose(mixing._normal_scores(draws), stats.norm.ppf((ranks - 0.375) / 6.25))


def test_a_chain_of_odd_length_is_split_about_its_middle_draw():
    assert mixing._split(np.arange(5.0)[None]).tolist() == [[0, 1], [3, 4]]


def test_the_pooled_variance_adds_that_between_the_chains():
    # Variances of 1 and 4 about means of 1 and 5, whose own variance is 8.
    assert mixing._variances(np.array([[0.0, 1, 2], [3, 5, 7]])) == pytest.approx((2.5, 2.5 * 2 / 3 + 8))


def test_autocovariances_are_sums_of_lagged_products():
    chains = np.random.default_rng(0).normal(3, 1, (2, 7))
    direct = [np.correlate(row, row, "full")[6:] / 7 for row in chains - chains.mean(axis=1, keepdims=True)]
    np.testing.assert_allclose(mixing._mean_autocovariance(chains), np.mean(direct, axis=0))


def test_chains_that_never_move_count_once_each():
    draws = np.repeat([[1.0], [2], [4]], 20, axis=1)
    assert mixing.r_hat(draws) == np.inf
    assert mixing.bulk_ess(draws) == 3


def test_chains_that_agree_in_place_but_not_in_width_have_not_mixed():
    draws = 50 + np.random.default_rng(0).normal(size=(2, 400)) * [[1], [10]]
    assert mixing.r_hat(draws) > 1.3
    assert mixing.r_hat(draws[:1]) < 1.05


def test_the_ess_of_chains_that_alternate_is_capped():
    draws = np.resize([-1.0, 1], (2, 500)) + np.random.default_rng(0).normal(0, 0.01, (2, 500))
    assert mixing.bulk_ess(draws) == pytest.approx(1000 * np.log10(1000))


def test_the_ess_sums_pairs_of_correlations_while_they_are_positive_and_never_lets_them_rise(monkeypatch):
    monkeypatch.setattr(mixing, "_variances", lambda _: (1.0, 1.0))
    correlations = np.array([0.9, 0.5, 0.2, 0.1, 0.3, 0.2, -0.2, 0.1, 0.4, 0.4, 0.9])
    monkeypatch.setattr(mixing, "_mean_autocovariance", lambda _: correlations)
    # The pairs count as 1.5, 0.3 and 0.3.
    assert mixing.bulk_ess(np.arange(22.0)[None]) == pytest.approx(22 / (2 * 2.1 - 1))


# One step


@pytest.mark.parametrize(("fall", "moves"), [(-3.0, True), (0.69, True), (0.71, False)])
def test_a_step_is_taken_unless_the_posterior_falls_by_more_than_an_exponential_draw(fall, moves):
    chain, _ = chain_of()
    chain.rng = Mock(standard_exponential=lambda: 0.7)
    chain.rng.standard_normal = Mock(side_effect=[1.0, np.array([3.0])])
    chain.current = before = pmmh._Point(np.array([5.0]), -2.0, -10.0)
    chain._scored = lambda _, u: pmmh._Point(u, -3.0, -9.0 - fall)
    assert chain._step(None) == moves
    # Three first steps of a fifth, lengthened by one sd of their log.
    assert chain.current.u - before.u == pytest.approx([0.6 * np.exp(0.4) if moves else 0])


def test_a_start_is_scattered_in_proportion_to_its_normal_draws():
    likelihood = likelihood_of(np.add, dict.fromkeys("ab", PRIOR["a"]))
    rng = Mock(standard_normal=lambda _: np.array([2.0, -4]), integers=lambda _: 0)
    assert pmmh._Chain(likelihood, 0, rng).current.u.tolist() == [1.5, -1.5]


def test_a_refit_sees_every_coordinate_of_the_later_half_and_no_log_likelihood():
    chain, likelihood = chain_of(warm_up=21, priors=dict.fromkeys("abc", PRIOR["a"]))
    chain._refit = Mock()
    chain.advance(likelihood, 21)
    np.testing.assert_array_equal(chain._refit.call_args.args[0], np.array(chain.rows)[10:, :3])


def test_the_chains_draws_keep_their_log_likelihoods_and_their_best_is_checked_as_the_top(monkeypatch):
    monkeypatch.setattr(pmmh, "check_posterior_exists", check := Mock(return_value=None))
    draws = fitted(monkeypatch, 0.0, detailed=True).tables["draws"]
    rows = np.random.default_rng(0).normal(size=(80, 3))
    np.testing.assert_array_equal(draws["log_likelihood"], rows[:, 2])
    best = np.argmax(draws["log_likelihood"] - (draws["a"] ** 2 + draws["b"] ** 2) / 2)
    assert check.call_args.args[1].tolist() == [draws["a"][best], draws["b"][best]]
    assert check.call_args.kwargs == {"is_top": True}


def test_correlations_are_shares_of_the_pooled_variance(monkeypatch):
    monkeypatch.setattr(mixing, "_variances", lambda _: (1.0, 2.0))
    monkeypatch.setattr(mixing, "_mean_autocovariance", lambda _: np.array([1, 0.2, 0, -0.4]))
    # The correlations are 1, 0.6, 0.5 and 0.3.
    assert mixing.bulk_ess(np.arange(100.0)[None]) == pytest.approx(100 / (2 * 2.4 - 1))
