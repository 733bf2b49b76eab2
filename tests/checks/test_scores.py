"""The parts of a backtest's and a ranking's scores, each against its definition."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, integrate, special, stats

from pis.checks import paired
from pis.checks.backtest import naive, scores, sequence
from pis.checks.backtest.ahead import PathDrawer, _log_normal
from pis.checks.backtest.ensemble import Ensemble, _longest_run
from pis.checks.backtest.held_out import held_out
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.runner import backtesting
from tests.stand_ins import Keys, dataset, kind_of

RNG = np.random.default_rng(0)
WALK = np.cumsum(RNG.standard_normal(20)) + 5


def crps_by_quadrature(law, observed):
    below, _ = integrate.quad(lambda x: law.cdf(x) ** 2, law.ppf(1e-9), observed)
    above, _ = integrate.quad(lambda x: law.sf(x) ** 2, observed, law.isf(1e-9))
    return below + above


def test_the_gaussian_crps_is_its_integral():
    expected = crps_by_quadrature(stats.norm(1, 2), -0.5)
    assert naive._gaussian_crps(np.array(-1.5), np.array(2.0)) == pytest.approx(expected)
    with np.errstate(all="ignore"):
        assert naive._gaussian_crps(np.array(-1.5), np.array(0.0)) == 1.5


def test_a_rounded_gaussian_gives_all_below_zero_to_zero_and_keeps_its_far_tail():
    law = stats.norm(1.3, 2)
    found = naive._log_probabilities(np.array([0.0, 1, 4, 60]), np.array(1.3), np.array(2.0))
    expected = [
        law.cdf(0.5),
        law.cdf(1.5) - law.cdf(0.5),
        law.cdf(4.5) - law.cdf(3.5),
        law.sf(59.5) - law.sf(60.5),
    ]
    np.testing.assert_allclose(found, np.log(expected))


@pytest.mark.parametrize(("seasons", "lag"), [(None, 1), ([9, 4], 4), ([11], 11), ([12], 1)])
def test_the_naive_forecast_is_a_random_walk_of_each_phase(seasons, lag):
    y = WALK.copy()
    y[[5, 15]] = np.nan
    held = held_out(dataset(y), 6, 3)
    with np.errstate(all="ignore"):
        found = naive.naive_scores(Keys({"seasons": seasons}), held, np.array([False]))

    def latest(row, origin):
        return next((k for k in range(row % lag, origin, lag)[::-1] if np.isfinite(y[k])), None)

    for origin in range(14, 18):
        pairs = [(row, latest(row, row)) for row in range(origin) if np.isfinite(y[row])]
        variance = np.mean([(y[row] - y[k]) ** 2 * lag / (row - k) for row, k in pairs if k is not None])
        for horizon, row in enumerate(range(origin, origin + 3)):
            source = latest(row, origin)
            source = origin - 1 - (origin == 16) if source is None else source
            expected = stats.norm.logpdf(
                y[row], y[source], (variance * math.ceil((row - source) / lag)) ** 0.5
            )
            assert found.log_scores[origin - 14, horizon] == pytest.approx(np.nan_to_num(expected))


def test_returns_are_predicted_by_their_mean_and_sd_so_far():
    found = naive.naive_scores(Keys(observes_returns=True), held_out(dataset(WALK), 2, 1), np.array([False]))
    expected = [stats.norm.logpdf(WALK[k], WALK[:k].mean(), WALK[:k].std()) for k in (18, 19)]
    np.testing.assert_allclose(found.log_scores[:, 0], expected)


def test_a_rows_density_leaves_out_its_empty_cells():
    cov = np.array([[2, 0.5, 0.3], [0.5, 1, 0], [0.3, 0, 3]])
    found = _log_normal(np.array([[1, 2, -1], [1, np.nan, -1]]), np.array([cov, cov]))
    expected = [
        stats.multivariate_normal.logpdf(y, cov=c) for y, c in (([1, 2, -1], cov), ([1, -1], cov[::2, ::2]))
    ]
    np.testing.assert_allclose(found, expected)


def test_paths_score_a_row_by_their_mean_density_and_know_its_variance():
    model = SimpleNamespace(
        sample_transition=lambda x, t, rng: x + t,
        log_likelihood=lambda y, x, t: stats.norm.logpdf(y[0], x[:, 0], t),
    )
    starts = RNG.normal(-30, 9, (50, 1))
    drawer = PathDrawer(model, held_out(dataset(WALK), 3, 2), 17, 50, RNG)
    for origin in range(16, 21):
        drawer.visit(origin, lambda count, rng: starts)
    densities = stats.norm.pdf(WALK[18], starts + 18 + 19, 19)
    assert drawer.ahead.log_densities[0, 1] == pytest.approx(np.log(densities.mean()))
    assert drawer.ahead.relative_variances[0, 1] == pytest.approx(stats.variation(densities)[0] ** 2 / 50)
    assert np.isnan(drawer.ahead.log_densities).tolist() == [[True, False], [True, False], [True, True]]


def test_a_pooled_density_is_left_empty_where_three_paths_decide_it():
    terms = np.log([[1.0, 1.0], [3.0, 3.0]])
    pooled = scores._pooled_log_densities(terms, np.array([[0.2, 0.4], [0.5, 0.5]]))  # 0.294 and 0.306
    np.testing.assert_allclose(pooled, [np.log(4), np.nan])


def test_a_band_has_hazens_quantiles_and_is_whole_for_counts():
    draws = RNG.gamma(2, 9, 37)
    weights = np.full(37, 1 / 37)
    mean, band, _ = scores.summarised(draws, weights, 0.0)
    assert mean == pytest.approx(draws.mean())
    np.testing.assert_allclose(band, np.quantile(draws, [0.05, 0.95], method="hazen"))
    _, band, _ = scores.summarised(draws.round(), weights, 0.0)
    np.testing.assert_array_equal(band, np.quantile(draws.round(), [0.05, 0.95], method="hazen").round())


def test_angles_are_scored_about_their_circular_mean():
    held = held_out(dataset([10, 20, 30, 355.0]), 1, 1)
    found = scores.Scores(held)
    draws = np.array([340, 350, 5, 20.0])
    scores._add_summaries(found, held, 3, draws[None, :, None], np.full(4, 0.25), np.array([360.0]))
    assert found.mean.item() == pytest.approx(-1.25)
    assert (found.band.ravel().tolist(), found.is_covered.item()) == ([-20, 20], 1)
    centre = scores._circular_means(draws[:, None], np.full(4, 0.25), np.array([360.0]))
    assert centre % 360 == pytest.approx(stats.circmean(draws, 360))


def ensemble_of(increments, origin=14, is_one_point=False, learners_share=0.0):
    ensemble = object.__new__(Ensemble)
    ensemble.log_weights = np.log(np.cumprod(np.insert(increments, 0, 1, axis=1), axis=1))
    ensemble.learners_share = learners_share
    learnt = SimpleNamespace(is_one_point=is_one_point)
    ensemble.plan = SimpleNamespace(origin=origin, held=SimpleNamespace(end=20), learnt=learnt)
    return ensemble


def test_an_ensembles_evidence_is_its_mean_weight_with_that_means_variance():
    increments = RNG.uniform(0.1, 1, (9, 3))
    ensemble = ensemble_of(increments, learners_share=0.01)
    weights = increments[:, :2].prod(axis=1)
    assert ensemble.log_evidences()[2] == pytest.approx(np.log(weights.mean()))
    assert ensemble.ess_shares()[2] == pytest.approx(weights.sum() ** 2 / (weights @ weights) / 9)
    of_runs = (stats.sem(weights) / weights.mean()) ** 2
    assert ensemble.variance(2) == pytest.approx(of_runs + 0.01 * stats.variation(weights) ** 2)


@pytest.mark.parametrize(("survivors", "expected"), [(21, (20, False)), (19, (17, True))])
def test_a_stretch_ends_where_a_fifth_of_the_ess_is_left(survivors, expected):
    increments = np.ones((100, 6))
    increments[survivors:, 2] = 1e-9
    assert sequence._end_of_stretch(ensemble_of(increments), None) == expected
    at_a_point = ensemble_of(increments, is_one_point=True)
    ends = [sequence._end_of_stretch(at_a_point, spacing) for spacing in (4, 7, None)]
    assert ends == [(18, False), (20, False), (20, False)]


def test_the_errors_of_evidences_between_stretches_cancel_from_the_total():
    held = held_out(dataset(WALK), 6, 1)
    backtest = sequence.Backtest(held, scores.Scores(held))
    fits = [
        sequence.Fitted(origin, None, evidence, v)
        for origin, evidence, v in ((14, -9, 1), (16, -12, 10), (18, -17, 100))
    ]
    increments = np.array([[0.5] * 6, [0.3] * 6])
    for fitted, following in zip(fits, [*fits[1:], None], strict=True):
        backtest.fits.append(fitted)
        sequence._add_log_scores(backtest, ensemble_of(increments), fitted.origin + 2, following)
    first = np.log(0.4)
    expected = [first, -3 - first, first, -5 - first, first, np.log(0.17 / 0.4)]
    np.testing.assert_allclose(backtest.scores.log_scores[:, 0], expected)
    assert backtest.variance == pytest.approx(101 + (0.08 / 0.17) ** 2)


@pytest.mark.parametrize("last_good", [13, 14, 17, 19, 20])
def test_a_run_that_fails_serves_every_row_before(last_good, monkeypatch):
    def run_until(rows, *_):
        if rows > last_good:
            raise NumericalError("lost")
        return rows

    monkeypatch.setattr("pis.checks.backtest.ensemble._run_until", run_until)
    plan = SimpleNamespace(origin=14, held=SimpleNamespace(end=20))
    assert _longest_run(None, None, plan, None) == (last_good if last_good >= 14 else None)


@pytest.mark.parametrize(
    ("kind", "about", "gravity", "doubts"),
    [
        ("a", About.SAMPLING, Gravity.GRAVE, True),
        ("a", About.PARAMETERS, Gravity.GRAVE, True),
        ("a", About.STATES, Gravity.GRAVE, False),
        ("a", About.SAMPLING, Gravity.CAUTION, False),
        ("ruled_moments", About.PARAMETERS, Gravity.GRAVE, False),
    ],
)
def test_what_casts_doubt_on_a_backtests_fit(kind, about, gravity, doubts):
    assert sequence.doubts_the_fit(Finding(kind, about, gravity, "")) == doubts


def test_a_backtest_needs_two_known_rows_and_one_to_score():
    data = dataset([np.nan, 1, np.nan, 2, 3, 4, np.nan, np.nan])
    held = held_out(data, 4, 9)
    assert (held.first, held.end, held.horizons) == (4, 8, 4)
    assert held_out(data, 3, 0).horizons == 1
    with pytest.raises(PisError, match="backtest=4 at most"):
        held_out(data, 5, 1)
    with pytest.raises(PisError, match="backtest=3 or more"):
        held_out(data, 2, 1)
    with pytest.raises(PisError, match="Leave it out"):
        held_out(dataset([1, np.nan, 2]), 1, 1)
    long = dataset(np.ones((1100, 2)))
    assert held_out(long, 1000, 250).horizons == 250
    with pytest.raises(PisError, match="502000 predictions"):
        held_out(long, 1000, 251)


@np.errstate(divide="ignore")
def test_a_backtests_tables_and_metrics_are_means_over_what_was_observed():
    y = np.column_stack([WALK, -WALK])
    y[17, 0] = np.nan
    y[18] = np.nan
    held = held_out(dataset(y, labels=[f"row {k + 1}" for k in range(20)]), 4, 2)
    drawn = scores.Scores(held)
    for values in vars(drawn).values():
        values[:] = RNG.random(values.shape)
    backtest = sequence.Backtest(held, drawn, variance=0.09)
    by_cell = backtesting._by_cell(backtest)
    cells = [(0, 0, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1), (3, 0, 0), (3, 0, 1), (2, 1, 0), (2, 1, 1)]
    origins, horizons, columns = places = tuple(np.transpose(cells))
    expected = {
        "step": 17 + origins + horizons,
        "horizon": horizons + 1,
        "observed": y[16 + origins + horizons, columns],
        "mean": drawn.mean[places],
        "q05": drawn.band[places][:, 0],
        "q95": drawn.band[places][:, 1],
        "crps": drawn.crps[places],
        "log_score": drawn.log_scores[origins, horizons] / [2, 2, 1, 1, 2, 2, 2, 2],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(by_cell[name], values, err_msg=name)
    assert list(by_cell["label"]) == [f"row {step}" for step in expected["step"]]
    by_horizon = backtesting._by_horizon(backtest, naive.Naive("", 2 * drawn.log_scores, 3 * drawn.crps))
    assert (list(by_horizon["horizon"]), list(by_horizon["rows"])) == ([1, 2], [3, 2])
    assert by_horizon["crps"][1] == pytest.approx(drawn.crps[places][horizons == 1].mean())
    log_score = drawn.log_scores[[0, 1, 3], 0].mean()
    crps = drawn.crps[places][horizons == 0].mean()
    assert backtesting._metrics(backtest, by_horizon) == pytest.approx(
        {
            "log_score": log_score,
            "naive_log_score": 2 * log_score,
            "crps": crps,
            "naive_crps": 3 * crps,
            "backtest_coverage": drawn.is_covered[places][horizons == 0].mean(),
            "log_score_error": 0.1,
        }
    )


@pytest.mark.parametrize(("error", "kind"), [(0.49, None), (0.51, "backtest_rough")])
def test_a_total_score_is_rough_beyond_half_a_nat(error, kind):
    assert kind_of(backtesting._rough_warning(SimpleNamespace(variance=error**2))) == kind


@pytest.mark.parametrize(("carried", "sign"), [(0.0, 1), (0.5, 1), (0.9, 1), (0.5, -1), (-0.5, -1)])
def test_a_paired_error_is_that_of_the_slowest_cosines_with_johnsons_correction(carried, sign):
    differences = np.random.default_rng(1).gamma(0.5, 1, 120)
    for k in range(1, 120):
        differences[k] += carried * differences[k - 1]
    differences = sign * differences + 3
    deviations = differences - differences.mean()
    correlation = max(np.correlate(deviations, deviations, "full")[120] / np.sum(deviations**2), 0)
    correlation += (1 + 3 * correlation) / 120
    waves = max(2, math.ceil(min(0.4 * 120 ** (2 / 3), 30 * (1 - correlation) / (1 + correlation))))
    of_waves = 120 * np.mean(fft.dct(differences, norm="ortho")[1 : waves + 1] ** 2)
    std_error = max(of_waves**0.5, 120 * stats.sem(differences))
    critical = stats.t(waves).isf(0.02 / 3)
    critical += max(-stats.skew(differences), 0) / 120**0.5 * (2 * critical**2 + 1) / 6
    found = paired.paired_error(differences, np.ones(120), 3, 2.0)
    assert found == pytest.approx((std_error, math.hypot(critical * std_error, 2.0)))


def test_a_paired_error_needs_eight_terms_and_goes_by_their_sizes():
    sizes = np.arange(1.0, 9)
    assert np.isnan(paired.paired_error(sizes[:7], np.ones(7), 1, 3.0)).all()
    assert paired.paired_error(2 * sizes, sizes, 1, 3.0) == (0, 3)
    assert special.expit(paired.LEAST_NATS) == pytest.approx(20 / 21)
