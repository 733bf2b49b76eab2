"""Each figure of fit.csv against SciPy or statsmodels, and each remark on both sides of its limit."""

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tsa import stattools

from pis.checks import form
from pis.checks.fit import _judge_column, _partial_correlations, judge_fit
from tests.stand_ins import kind_of


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def standard(count, seed=0):
    """Normal quantiles in a random order, so that only chance correlations are left to find."""
    z = stats.norm.ppf((np.arange(count) + 0.5) / count)
    return np.random.default_rng(seed).permutation(z / z.std())


def fit_of(*columns, refitted=False):
    z = np.column_stack(columns)
    return judge_fit(stats.norm.cdf(z), z, list("abc")[: len(columns)], refitted)


def smeared(z, share):
    return (z + share * np.roll(z, 1) - share / 2 * np.roll(z, 2)) / np.sqrt(1 + 1.25 * share**2)


def partials(z, lags):
    return stattools.pacf(z, lags, method="ldb")[1:]


def test_partial_correlations_are_statsmodels():
    z = smeared(noise(80), 0.9) + 3
    np.testing.assert_allclose(_partial_correlations(z, 5), partials(z, 5), rtol=1e-9)


@pytest.mark.parametrize(("count", "shift", "share"), [(15, 0.3, 0.2), (60, -0.2, 0.4), (400, 0.1, 0.1)])
def test_the_figures_of_a_column(count, shift, share):
    z = shift + 1.1 * smeared(noise(count), share)
    table = fit_of(np.insert(z, 4, np.nan)).table
    assert table["observations"] == [count]
    assert table["z_mean"] == pytest.approx([z.mean()])
    assert table["z_sd"] == pytest.approx([z.std()])
    assert table["autocorrelation"] == pytest.approx([stattools.acf(z)[1]])
    assert table["independence_p"] == pytest.approx([stats.chi2(3).sf(count * np.sum(partials(z, 3) ** 2))])
    distance = stats.kstest(z, "norm").statistic
    stephens = stats.kstwobign.sf(distance * (count**0.5 + 0.12 + 0.11 / count**0.5))
    assert table["uniformity_p"] == pytest.approx([stephens])
    assert table["uniformity_p"] == pytest.approx([stats.kstest(z, "norm").pvalue], abs=0.025)


def gain_of_moments(z):
    """The log-likelihood ratio for a fitted mean and sd, and then for each partial correlation."""
    of_law = np.mean(stats.norm.logpdf(z, z.mean(), z.std()) - stats.norm.logpdf(z))
    correlations = np.append(partials(z, 3), partials(np.abs(z), 1))
    return of_law - np.log(1 - correlations**2).sum() / 2


@pytest.mark.parametrize(
    ("z", "fault"),
    [
        (0.6 + standard(200), "too low"),
        (-0.6 + standard(200), "too high"),
        (1.4 * standard(200), "too narrow"),
        (0.6 * standard(200), "too wide"),
        (smeared(standard(200), 0.8), "not white"),
        (standard(200) * np.linspace(0.3, 1.45, 200), "in spells"),
    ],
)
def test_a_misfit_is_the_gain_of_correcting_it_less_that_of_chance(z, fault):
    fit = fit_of(z)
    assert fit.table["misfit"] == pytest.approx([gain_of_moments(z) - 6 / 400])
    column = _judge_column(stats.norm.cdf(z), False)
    assert fault in column.fault
    assert np.log(column.p_value) == pytest.approx(stats.chi2(6).logsf(400 * gain_of_moments(z)))


@pytest.mark.parametrize("count", [49, 50, 300])
def test_another_shape_is_measured_by_a_histogram_from_fifty_rows_on(count):
    z = np.sign(standard(count) + 1e-9) + 0.1 * standard(count, 1)
    fit = fit_of(z)
    counts, _ = np.histogram(stats.norm.cdf(z), 10, (0, 1))
    ratio = stats.power_divergence(counts, lambda_="log-likelihood")
    assert ("another shape" in fit.fault) == (count >= 50)
    if count >= 50:
        assert fit.table["misfit"] == pytest.approx([(ratio.statistic - 9) / (2 * count)])
        assert np.log(_judge_column(stats.norm.cdf(z), False).p_value) == pytest.approx(np.log(ratio.pvalue))


def test_a_perfect_fit_has_no_misfit():
    fit = fit_of(standard(200, 3))
    assert gain_of_moments(standard(200, 3)) < 6 / 400
    assert (fit.level, fit.table["misfit"]) == ("good", [0.0])


def test_under_fifteen_rows_only_the_scale_is_tested():
    z = 1.2 * standard(14)
    fit = fit_of(z)
    assert fit.level == "untested" and fit_of(standard(15)).level == "good"
    assert np.isnan(fit.table["autocorrelation"] + fit.table["independence_p"]).all()
    gain = np.mean(stats.norm.logpdf(z, 0, 1.2) - stats.norm.logpdf(z))
    assert fit.table["misfit"] == pytest.approx([gain])
    assert _judge_column(stats.norm.cdf(z), False).p_value == pytest.approx(stats.chi2(1).sf(28 * gain))


@pytest.mark.parametrize(
    ("p_value", "alone", "beside_another"), [(0.0022, 0, 0), (0.0018, 1, 0), (0.0009, 1, 1)]
)
def test_one_false_alarm_in_500_is_shared_among_the_columns(p_value, alone, beside_another):
    square = optimize.brentq(lambda s: stats.chi2(1).sf(10 * (s - 1 - np.log(s))) - p_value, 1, 9)
    z = square**0.5 * np.resize([1.0, -1.0], 10)
    assert (fit_of(z).level == "bad") == alone
    pair = fit_of(standard(10), z)
    assert (pair.level == "bad") == pair.fault.startswith("for b, ") == beside_another


@pytest.mark.parametrize(("sd", "level"), [(0.82, "remark"), (0.79, "bad")])
def test_a_real_misfit_is_a_remark_until_it_costs_a_twenty_fifth_of_a_nat(sd, level):
    assert fit_of(sd * standard(3000)).level == level


def test_small_residuals_of_a_refitted_model_are_no_fault():
    z = 0.5 * standard(40, 3)
    assert (fit_of(z).level, fit_of(z, refitted=True).level) == ("bad", "good")


@pytest.mark.parametrize(("error", "is_wild"), [(4.9, False), (5.1, True)])
def test_errors_of_five_sds_are_plain_on_any_rows(error, is_wild):
    fit = judge_fit(np.full((3, 1), 0.8), np.array([[0], [-error], [99]]), ["a"], False)
    assert ("typical observation" in fit.fault) == is_wild


def test_an_impossible_observation_counts_as_one_in_a_hundred_thousand():
    table = judge_fit(np.array([[0.0, np.nan], [1.0, np.nan]]), np.ones((2, 2)), ["a", "b"], False).table
    assert table["column"] == ["a"]
    assert table["z_sd"] == pytest.approx([stats.norm.isf(1e-5)])


def test_ranks_share_their_ties():
    values = np.array([3, 1, 3, 2, 3, 1.0])
    np.testing.assert_allclose(form._ranks(values), 2 * stats.rankdata(values) - 1)


@pytest.mark.parametrize(
    ("mean", "dispersion", "family"),
    [
        (10, 0.55, None),
        (10, 0.65, "poisson"),
        (10, 1.55, "poisson"),
        (10, 1.65, "negative_binomial"),
        (20, 1, "poisson"),
        (21, 1, None),
    ],
)
def test_the_family_of_counts_goes_by_their_variance_over_their_mean(mean, dispersion, family):
    y = mean + np.resize([-9.0, 9.0], 40)
    assert form._count_family(y, np.full(40, (dispersion * mean) ** 0.5)) == family


def test_counts_must_be_whole_and_their_variance_is_at_most_that_of_their_steps():
    large = np.full(40, 30.0)
    assert form._count_family(np.resize([4.0, 6.0], 40), large) is None  # 2² / 2 / 5
    assert form._count_family(np.resize([4.0, 7.0], 40), large) == "poisson"  # 3² / 2 / 5.5
    for y in ([-1.0, 7.0], [0.5, 7.0], [0.0]):
        assert form._count_family(np.resize(y, 40), large) is None
    assert form._count_family(np.resize([0.0, *[50.0] * 19], 40), large) is not None
    assert form._count_family(np.resize([0.0, *[50.0] * 39], 40), large) is None


def test_a_spread_grows_if_spearman_rules_chance_out_and_the_gain_is_real():
    outcomes = set()
    for seed in range(60):
        count, power = (3000, 0.25) if seed % 2 else (60, 0.9)
        level = np.linspace(1, 4, count)
        errors = level ** (power * (0.5 + seed / 30)) * noise(count, seed)
        z = stats.spearmanr(np.abs(errors), level).statistic * np.sqrt(count - 1)
        even = stats.laplace.logpdf(errors, 0, np.abs(errors).mean())
        growing = stats.laplace.logpdf(errors, 0, level * np.abs(errors / level).mean())
        outcome = (z > 3, np.mean(growing - even) > 0.01)
        assert form._spread_grows(errors, level) == all(outcome)
        outcomes.add(outcome)
    assert len(outcomes) == 4


@pytest.mark.parametrize(("rows", "kind"), [(19, None), (20, "growing_spread")])
def test_a_remark_on_the_form_needs_twenty_settled_rows(rows, kind):
    mean = np.arange(1.0, rows + 1)
    y = mean * np.resize([0.7, 1.3], rows)
    sd = np.ones(rows)
    assert kind_of(form.form_warning("y", y, mean, sd, True)) == kind
    sd[0] = 4.9
    assert kind_of(form.form_warning("y", y, mean, sd, True)) == kind
    sd[0] = 5.1
    assert form.form_warning("y", y, mean, sd, True) is None
    counts = np.resize([0.0, 4.0], rows)
    assert kind_of(form.form_warning("y", counts, np.full(rows, 2.0), sd, True)) == (kind and "counts")
    assert form.form_warning("y", counts, np.full(rows, 2.0), sd, False) is None
