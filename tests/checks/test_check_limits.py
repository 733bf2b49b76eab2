"""The edges of the checks of fit, form, forecasts and components, each from both sides."""

import math
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from pis.checks import components, fit, forecasts, form, measure, outlook, paired, pooled_fit, predictions
from pis.checks import row_terms as terms
from pis.checks.twins import twins_warning
from pis.checks.verdict import Record, verdict
from pis.core.findings import About, Finding, Gravity
from pis.data.units import Log, Returns, Units
from pis.samplers.effort import Effort, costs_of
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.monte_carlo_error import Error
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of

NAN = np.nan


def alternating(count, size=1.0):
    return size * np.resize([1.0, -1.0], count)


def fit_of(*columns, **keys):
    z = np.column_stack(columns)
    return fit.judge_fit(stats.norm.cdf(z), z, list("abc")[: len(columns)], False, **keys)


@pytest.mark.parametrize(("p_value", "level"), [(0.00055, "untested"), (0.00045, "bad")])
def test_the_chance_of_a_false_alarm_is_shared_among_series_and_columns(p_value, level):
    square = optimize.brentq(lambda s: stats.chi2(1).sf(10 * (s - 1 - np.log(s))) - p_value, 1, 9)
    assert fit_of(alternating(10), alternating(10, square**0.5), series=2).level == level


def test_the_worst_of_several_misfitting_columns_is_named():
    assert fit_of(alternating(10, 3), alternating(10, 4)).fault.startswith("for b, the predictions are too n")
    assert fit_of(alternating(10, 3)).fault.startswith("the predictions are too narrow")


def test_the_longest_column_decides_whether_there_are_rows_enough():
    short = np.append(alternating(4), [NAN] * 6)
    assert fit_of(short, alternating(10)).fault.endswith("it has 10")


@pytest.mark.parametrize(("size", "fault"), [(1.1, "too narrow"), (0.9, "too wide")])
def test_predictions_are_narrow_or_wide_about_an_sd_of_one(size, fault):
    assert list(fit._gains(alternating(4, size), None, False)) == [f"the predictions are {fault}"]


def test_a_pit_of_one_falls_in_the_last_bin():
    assert fit._gain_of_histogram(np.resize([0.95, 1.0], 50)) == pytest.approx(np.log(10))


@pytest.mark.parametrize("z", [np.zeros(30), np.ones(30), alternating(5000)])
def test_residuals_without_any_randomness_have_a_large_but_finite_misfit(z):
    assert 1 < fit_of(z).table["misfit"][0] < 20


@pytest.mark.parametrize(("ratio", "is_shape"), [(1.9, False), (2.1, True)])
def test_the_shape_is_blamed_if_it_gains_twice_what_the_moments_do(ratio, is_shape, monkeypatch):
    monkeypatch.setattr(fit, "_gains", lambda *_: {"moments": 0.1})
    monkeypatch.setattr(fit, "_gain_of_histogram", lambda _: 0.1 * ratio)
    assert ("shape" in fit._judge_column(np.array([0.3, 0.6]), False).fault) == is_shape


def test_units_are_pooled_by_row_and_column_without_the_steps_left_out():
    table = {
        "step": np.repeat([1, 2, 3], 2),
        "column": ["a", "b"] * 3,
        "observed": np.arange(6.0),
        "mean": np.ones(6),
        "sd": np.array([1, 1, 1, 0.5, 0, 2]),
        "pit": np.array([0.1, 0.2, 0.3, 0.4, NAN, 0.6]),
    }
    pit, errors = pooled_fit.scores_of(table, [1])
    assert_allclose(pit, [[0.3, 0.4], [NAN, 0.6]])
    assert_allclose(errors, [[1, 4], [0, 2]])
    assert pooled_fit.fit_of_all([(pit, errors)], ["a", "b"], False).table["observations"] == [1, 2]


def test_findings_of_checks_that_run_once_are_not_counted_over_replications():
    level = np.geomspace(30, 3000, 40)
    findings = [
        form.form_warning("y", np.resize([0.0, 4.0], 40), np.full(40, 2.0), np.ones(40), True),
        form.form_warning("y", level * (1 + alternating(40, 0.1)), level, np.ones(40), False),
        twins_warning(np.array([4.0]), ["a"]),
        pooled_fit.joint_misfit_warning(Stub(level="bad", fault=""), ""),
    ]
    assert [finding.once for finding in findings] == [True] * 4


def test_twins_name_the_widest_gaps_first():
    assert "spreads: third" in twins_warning(np.array([2.0, 0.1, 5.0]), ["first", "second", "third"]).message


@pytest.mark.parametrize(("gain", "grows"), [(0.009, False), (0.011, True)])
def test_a_spread_that_surely_grows_must_also_gain_a_hundredth_of_a_nat(gain, grows):
    def levels(ratio):
        return 7 * np.repeat([1, ratio], 20)

    def laplace_gain(level):
        return np.mean(stats.laplace.logpdf(level, 0, level) - stats.laplace.logpdf(level, 0, level.mean()))

    level = levels(optimize.brentq(lambda ratio: laplace_gain(levels(ratio)) - gain, 1, 2))
    assert form._spread_grows(np.append(level, 99), np.append(level, 0)) == grows


@pytest.mark.parametrize(("rows", "grows"), [(36, False), (38, True)])
def test_a_spread_must_grow_by_three_standard_errors_of_a_rank_correlation(rows, grows, monkeypatch):
    # A correlation of 0.5 has z = 0.5 * sqrt(rows - 1), which is 3 at 37 rows.
    monkeypatch.setattr(np, "corrcoef", lambda *_: np.array([[1, 0.5], [0.5, 1]]))
    level = np.geomspace(1, 100, rows)
    assert form._spread_grows(level, level) == grows


@pytest.mark.parametrize(("first", "kind"), [(1.0, "growing_spread"), (0.0, None), (-1.0, None)])
def test_the_log_is_advised_only_if_every_value_is_positive(first, kind):
    level = np.geomspace(30, 3000, 40)
    y = level * (1 + alternating(40, 0.1))
    y[0] = first
    assert kind_of(form.form_warning("y", y, level, np.full(40, 100.0), False)) == kind


def test_a_spread_is_that_of_the_errors_and_not_of_the_values():
    level = np.geomspace(32, 3000, 40).round()
    y = level + np.resize([1, -2, 2, -1], 40)
    assert form.form_warning("y", y, level, np.ones(40), False) is None


def counter(**members):
    return Keys(
        variables=["x"],
        sample_initial=lambda count, _: np.full((count, 1), 1e9),
        sample_transition=lambda x, t, _: x + 10 * t,
        log_likelihood=lambda *_: 0.0,
        **members,
    )


def test_trial_observations_are_of_the_first_row_from_the_middle_of_the_start(monkeypatch):
    monkeypatch.setattr(measure, "offers", lambda *_: True)
    model = counter(initial_mean=np.array([100.0]), sample_observation=lambda x, t, _: x + t)
    assert set(measure._first_observations(model).ravel()) == {111}


def test_a_series_model_that_draws_no_observations_has_no_known_measure(monkeypatch):
    monkeypatch.setattr(measure, "offers", lambda _, protocol: protocol is measure.StateSpace)
    assert measure.measures_of(counter(), dataset([1, 2])) == [measure.Measure.UNKNOWN]


def test_gaussian_noise_gives_densities_even_on_whole_numbers(monkeypatch):
    monkeypatch.setattr(measure, "offers", lambda _, protocol: protocol is measure.GaussianObservation)
    assert measure.measures_of(counter(), dataset([1, 2])) == [measure.Measure.DENSITY]


def reruns_of(sampler, rows=10, size=3):
    return Stub(
        sampler=sampler,
        model=Keys(variables=list(range(size)), moves_a_row=1),
        data=dataset(np.zeros(rows)),
        context=context_of(4000),
        parameters_vary=True,
        effort=Effort,
    )


def planned(module, monkeypatch):
    """The first efforts and the costs that the module asks to have refined."""
    plans = []

    def refined(attempt, first, costs, *_, **__):
        plans.append((first, costs))
        return Stub(estimate=estimate_of([0.0]), error=Error())

    monkeypatch.setattr(module, "refined", refined)
    return plans


@pytest.mark.parametrize("sampler", [Kalman, plain_bootstrap])
def test_components_take_no_more_runs_than_their_summaries_leave_memory_for(sampler, monkeypatch):
    plans = planned(components, monkeypatch)
    monkeypatch.setattr(components, "_twisted_filter", lambda *_: "twisted")
    reruns = reruns_of(sampler(), rows=1000)
    components.smoothed_components(reruns, None)
    ((first, costs),) = plans
    summaries = 1000 * 3 * 4  # a mean, an sd and two quantiles
    assert costs.most_runs == pytest.approx(3e7 / summaries)
    assert (first.particles > 0) == sampler().uses_particles
    filtering = costs_of(reruns.model, 1000, summaries, sampler().uses_particles)
    assert filtering.a_run <= costs.a_run < 2 * filtering.a_run


@pytest.mark.parametrize(("rows", "is_smoothed"), [(3000, True), (3001, False)])
def test_the_kalman_smoother_runs_unasked_only_if_its_covariances_fit(rows, is_smoothed, monkeypatch):
    planned(components, monkeypatch)
    assert bool(components.smoothed_components(reruns_of(Kalman(), rows, size=100), None)) == is_smoothed


def test_kalman_components_are_smoothed_and_have_gaussian_quantiles(monkeypatch):
    def kalman_filter(model, values, smooth):
        return Stub(smoothed=estimate_of([3.0], 2.0) if smooth else None)

    monkeypatch.setattr(components, "kalman_filter", kalman_filter)
    smoothed = components._by_kalman(reruns_of(Kalman()), None, context_of())
    assert_allclose(smoothed.quantiles.ravel(), stats.norm.interval(0.9, 3, 2))


@pytest.mark.parametrize(
    ("gravities", "expected"),
    [([], "paths"), ([Gravity.CAUTION], "paths"), ([Gravity.CAUTION, Gravity.GRAVE], None)],
)
def test_twisted_components_are_dropped_for_any_grave_finding(gravities, expected):
    warnings = [Finding("kind", About.SAMPLING, gravity, "") for gravity in gravities]
    sampler = Stub(smooth=lambda *_: Stub(warnings=warnings, smoothed="paths"))
    assert components._by_twist(sampler, reruns_of(None), None, None) == expected


@pytest.mark.parametrize(("last", "means"), [(estimate_of([3.0]), [2.0]), (None, [])])
def test_components_are_mixed_only_if_every_run_succeeds(last, means):
    reruns = reruns_of(None, size=1)
    reruns.context = context_of(levels=[])
    reruns.each = lambda *_: [estimate_of([1.0]), last]
    reruns.draw_weights = np.zeros(2)
    assert_allclose(components._mixed(reruns, None, Effort(2, 0)).estimate.mean.ravel(), means)


def test_predictions_take_no_more_runs_than_their_summaries_leave_memory_for(monkeypatch):
    plans = planned(predictions, monkeypatch)
    predictions.predict_series(reruns_of(Kalman(), rows=5000))
    assert plans[0][1].most_runs == pytest.approx(3e7 / (5000 * 4))


def test_a_forecast_pays_for_paths_through_the_future_rows_alone(monkeypatch):
    plans = planned(forecasts, monkeypatch)
    reruns = reruns_of(plain_bootstrap(), rows=10)
    reruns.parameters_vary = False
    forecasts.forecast_series(reruns, 8)
    filtering = costs_of(reruns.model, 8, 2 * 4 * 4, has_particles=True)
    assert plans == [(Effort(8, 1000), filtering.with_paths(2, 4))]


def test_the_error_of_a_rankings_total_is_that_of_a_mean_of_its_runs(monkeypatch):
    increments = np.array([[0, 0, 1], [0, 0, 2], [0, 0, 4], [0, 0, 9.0]])
    runs = iter(increments)
    monkeypatch.setattr(terms, "follow", lambda *_: Stub(log_increments=next(runs)))
    totals = terms.running_totals(plain_bootstrap(), Keys(), None, dataset([0, 0, 0]), context_of())
    assert totals.error == pytest.approx(stats.sem([1, 2, 4, 9]))


def test_beginnings_are_evenly_spaced_up_to_the_last_row(monkeypatch):
    monkeypatch.setattr(terms, "_twisted_evidences", lambda *_: [0.0] * 4)
    rows = terms._of_beginnings(None, dataset(np.zeros(321)), None).rows
    assert rows.tolist() == [*range(1, 33), *range(41, 322, 10)]


def test_a_band_is_of_counts_only_if_all_its_quantiles_are_whole():
    quantiles = np.array([[[0, 1, 3], [0, 1.5, 3]]])
    assert_allclose(outlook._band_sd(quantiles) * 2 * stats.norm.ppf(0.95), [[4, 3]], rtol=1e-3)


def test_a_prices_age_is_counted_back_from_the_last_known_row():
    returns = Returns(np.array([[1, 1], [2, 2], [3, NAN], [4, NAN], [5, 5]]))
    units = Units(["a", "b"], returns.result(), (returns,))
    ages = [outlook._ages_of_prices(units, withheld).tolist() for withheld in range(3)]
    assert ages == [[0, 0], [0, 2], [0, 1]]
    assert not outlook._ages_of_prices(Units(["a"], np.ones((2, 1))), 0).any()


def test_a_static_outlook_of_prices_compounds_each_draws_returns_and_warns_of_the_oldest_quote():
    returns = Returns(np.array([[1, 1], [2, 3], [5, NAN]]))
    units = Units(["a", "b"], returns.result(), (returns,))
    factors = np.array([1.0, 2.0, 3.0])
    drawn = np.broadcast_to(100 * np.log(factors)[:, None, None], (3, 4, 2))
    result = outlook.static_outlook(estimate_of(np.zeros((4, 2))), drawn, units)
    prices = np.array([5, 3])[:, None] * factors ** np.arange(1, 5)[:, None, None]
    assert_allclose(result.quantiles, prices)
    assert_allclose(result.mean, prices.mean(axis=2))
    assert ["1 row(s) old" in finding.message for finding in result.warnings] == [True]
    assert len(result.notes) == 1


def test_two_runs_that_agree_leave_a_prices_quantiles_no_error():
    returns = Returns(np.array([[1.0], [2.0]]))
    units = Units(["a"], returns.result(), (returns,))
    steps = [np.tile(np.linspace(-1, 1, 20)[:, None], (2, 1, 1))] * 2
    result = outlook._from_draws(estimate_of(np.zeros((2, 1))), steps, units, units.undoing(), 0, np.zeros(2))
    assert result.error.total == 0


def test_the_error_of_a_median_is_the_runs_spread_in_sds():
    normals = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    draws = np.stack([normals - 0.05, normals + 0.05])[..., None]
    errors = outlook._quantile_errors(draws, stats.norm.ppf(outlook.LEVELS)[None], np.zeros(2))
    assert errors.shape == (2, 1, 1, 4)
    assert errors[0, 0, 0, 2] == pytest.approx(stats.sem([-0.05, 0.05]), rel=0.05)


@pytest.mark.parametrize(("parameters_vary", "mean"), [(False, 1.0), (True, NAN)])
def test_only_a_gaussian_forecast_at_one_point_keeps_its_mean_whatever_its_sd(
    parameters_vary, mean, monkeypatch
):
    monkeypatch.setattr(outlook, "offers", lambda *_: True)
    ahead = estimate_of([1.0], 100.0, quantiles=np.array([[[0.5, 1.0, 1.5]]]))
    reruns = Stub(model=None, context=context_of(levels=outlook.LEVELS), parameters_vary=parameters_vary)
    forecast = Stub(estimate=Stub(predicted=ahead))
    result = outlook.series_outlook(reruns, 2, forecast, Units(["a"], np.ones((2, 1))), 0)
    assert_allclose(result.mean, [[mean]])


def test_a_static_outlook_of_logs_has_the_mean_of_its_exponentials():
    log = Log(np.array([[1.0], [2.0]]))
    drawn = np.log([1.0, 2.0, 6.0]).reshape(3, 1, 1)
    ahead = estimate_of([drawn.mean()], quantiles=drawn.reshape(1, 1, 3))
    assert_allclose(outlook.static_outlook(ahead, drawn, Units(["a"], log.result(), (log,))).mean, [[3]])


@pytest.mark.parametrize(("run", "count"), [(4, 40), (5, 60), (8, 96), (10, 200), (20, 40)])
def test_long_correlations_leave_a_wave_for_each_four_independent_terms(run, count):
    deviations = np.repeat(alternating(count // run), run)
    # Each change of sign costs the sum of neighbours' products two, and the last term has no neighbour.
    measured = (count - 1 - 2 * (count // run - 1)) / count
    unbiased = measured + (1 + 3 * measured) / count  # Kendall 1954
    independent = count * (1 - unbiased) / (1 + unbiased)
    assert paired._wave_count(deviations) == max(2, math.ceil(independent / 4))


@pytest.mark.parametrize(("level", "words"), [("good", "passes its tests, but"), ("bad", "does not fit")])
def test_a_wish_for_another_form_qualifies_only_a_good_fit(level, words):
    counts = Finding("counts", About.MODEL, Gravity.CAUTION, "Counts.", "Use a family.")
    record = Record([counts], [], True, level, "fault", "", "", False)
    assert verdict(record)[1].startswith(f"Model: {words}")


def test_the_error_of_a_forecasts_median_is_the_runs_spread_in_sds():
    normals = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    draws = np.stack([normals - 0.05, normals + 0.05])[..., None]
    reruns = Stub(context=context_of(levels=[0.5]), sampler=plain_bootstrap(), draw_weights=np.zeros(2))
    step = forecasts._summarised(draws, None, reruns)
    _, errors = forecasts._step_after_step([step] * 3)
    assert errors.shape == (2, 3, 1, 2)
    assert_allclose(errors[0], stats.sem([-0.05, 0.05]), rtol=0.05)


def test_a_summary_of_each_row_is_cut_to_the_future_whatever_its_width():
    estimate = estimate_of(np.zeros((3, 1)), extra={"wide": np.arange(6).reshape(3, 2)})
    assert forecasts._rows_after(estimate, 2).extra["wide"].tolist() == [[4, 5]]
