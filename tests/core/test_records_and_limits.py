"""The core's records, and its checks just inside and just outside their limits."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis import densities
from pis.core import by_unit, differences, matrices, settings, sobol, summaries
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.kalman import decorrelate
from pis.core.settings import Count, NonNegative, Positive, Settings, Share, Whole
from pis.core.types import Grid, Groups
from tests.stand_ins import dataset


class Ranges(Settings):
    count: Count = 5
    whole: Whole = 5
    positive: Positive = 5
    non_negative: NonNegative = 5
    share: Share = 0.5


@pytest.mark.parametrize(
    ("key", "allowed", "refused"),
    [
        ("count", [1], [0, 1.5, True]),
        ("whole", [0], [-1, 0.5, False]),
        ("positive", [1e-300], [0, np.inf, np.nan]),
        ("non_negative", [0], [-1e-300, np.inf]),
        ("share", [0, 1], [-1e-9, 1 + 1e-9]),
    ],
)
def test_each_kind_of_number_has_its_range(key, allowed, refused):
    for value in allowed:
        assert getattr(settings.validate(Ranges, {key: value}), key) == value
    for value in refused:
        with pytest.raises(PisError, match=f"^model.{key}={value}: should be "):
            settings.validate(Ranges, {key: value}, "model.")


def test_settings_change_only_by_a_checked_copy():
    ranges = Ranges(count=2)
    with pytest.raises(ValueError, match="frozen"):
        ranges.count = 3
    assert ranges.rebuilt({"whole": 7}) == Ranges(count=2, whole=7)


def test_each_bad_key_gets_one_line_with_a_long_value_cut_short():
    class Outer(Settings):
        needed: int
        inner: Ranges
        either: float | list[float]

    with pytest.raises(PisError) as refusal:
        settings.validate(Outer, {"inner": {"cont": 1}, "either": "x" * 99, "neded": 1})
    missing, nested, long, unknown = str(refusal.value).splitlines()
    assert missing.startswith("needed: ")
    assert nested.startswith("inner={'cont': 1}: ")
    assert long.startswith(f"either={'x' * 80}: should be a valid number")
    assert unknown == "There is no key neded. Did you mean needed? Keys: either, inner, needed."


def test_a_suggestion_is_the_closest_option_if_any_is_close():
    assert settings.suggest("seed", ["seeds", "speedy"]) == "Did you mean seeds? Options: seeds, speedy."
    assert settings.suggest("seed", ["z", "a"]) == "Options: a, z."
    assert settings.suggest("seed", []) == "Options: none."


def correlated(upper, lower, sds=(1e-3, 50)):
    return np.array([[1, upper], [lower, 1]]) * np.outer(sds, sds)


@pytest.mark.parametrize(
    ("inside", "outside", "definite", "words"),
    [
        ((0.5, 0.5 + 0.9e-8), (0.5, 0.5 + 1.1e-8), False, "symmetric"),
        ((1 + 0.9e-9,) * 2, (1 + 1.1e-9,) * 2, False, "semi-definite"),
        ((1 - 1.1e-12,) * 2, (1 - 0.9e-12,) * 2, True, "singular"),
    ],
)
def test_a_covariance_is_judged_on_the_scale_of_its_correlations(inside, outside, definite, words):
    accepted = matrices.as_covariance(correlated(*inside), 2, "Q", definite)
    assert_array_equal(accepted, accepted.T)
    assert_allclose(accepted, correlated(*[np.mean(inside)] * 2), rtol=1e-14)
    with pytest.raises(PisError, match=words):
        matrices.as_covariance(correlated(*outside), 2, "Q", definite)


def test_a_variable_without_variance_has_no_covariance_either():
    with pytest.raises(PisError, match="semi-definite"):
        matrices.as_covariance([[0, 1e-4], [1e-4, 1]], 2, "Q")


@pytest.mark.parametrize(
    ("reader", "value", "expected"),
    [
        (matrices.as_vector, 3, [3, 3]),
        (matrices.as_square, 3, [[3, 0], [0, 3]]),
        (matrices.as_square, [3, 4], [[3, 0], [0, 4]]),
        (matrices.as_square, [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        (matrices.as_rows, [3, 4], [[3, 4]]),
        (matrices.as_rows, [[[3, 4]]] * 3, [[[3, 4]]] * 3),
        (matrices.check_steps, np.ones((2, 1, 1)), [[[1]]] * 2),
        (matrices.check_steps, np.ones((1, 1)), [[1]]),
        (matrices.check_steps, np.ones((3, 1)), [[1]] * 3),
    ],
)
def test_brief_forms_of_a_matrix_are_written_out(reader, value, expected):
    assert reader(value, 2, "Q").tolist() == expected


def finding(kind="k", about=About.MODEL, gravity=Gravity.GRAVE, message="No."):
    return Finding(kind, about, gravity, message)


def test_only_a_grave_finding_about_the_answer_doubts_the_sampling():
    doubting = {
        (about, gravity)
        for about in About
        for gravity in Gravity
        if finding("k", about, gravity).doubts_sampling
    }
    assert doubting == {(about, "grave") for about in ("sampling", "parameters", "states", "forecast")}


def test_a_later_finding_takes_the_place_of_an_earlier_one_of_its_kind():
    findings = Findings([finding("a"), None, finding("b"), finding("c"), finding("a", message="Never.")])
    findings.discard("b")
    findings.discard("absent")
    assert [(entry.kind, entry.text, entry.once) for entry in findings] == [
        ("a", "Never.", False),
        ("c", "No.", False),
    ]


def test_a_long_name_of_a_unit_is_cut_to_forty_letters_wherever_it_is_quoted():
    name = "n" * 41
    texts = [
        by_unit.counted_units([name], 2),
        by_unit.why_all_fail({name: "No.", "b": "Never."}),
        by_unit.failure_warning({name: "No.", "b": "Never."}, 2, "failed").message,
        *by_unit.merged_remarks({name: ["Odd."], "b": []}),
    ]
    assert [(name[:40] in text, name in text) for text in texts] == [(True, False)] * 4


def test_failures_say_whose_reason_is_quoted_only_if_the_reasons_differ():
    assert by_unit.failure_warning({}, 3, "failed") is None
    assert by_unit.failure_warning({"a": "No.", "b": "No."}, 3, "k").message.endswith("units (a, b): No.")
    assert by_unit.failure_warning({"a": "No.", "b": "So."}, 3, "k").message.endswith("(a, b); in a: No.")


def test_a_units_first_remark_of_a_form_is_the_one_quoted():
    assert by_unit.merged_remarks({"a": ["took 1 s", "took 2 s"], "b": ["took 1 s"]}) == ["took 1 s"]


ROW_FIELDS = ["truth", "times", "inputs", "errors", "stamps", "inserted"]


def test_kept_rows_take_every_column_with_them():
    data = dataset([5, 6, 7], labels=list("abc"), **{name: np.arange(3) for name in ROW_FIELDS})
    data.keep(np.array([2, 0]))
    assert (data.values.tolist(), data.labels) == ([[7], [5]], ["c", "a"])
    assert [getattr(data, name).tolist() for name in ROW_FIELDS] == [[2, 0]] * 6


def test_a_digest_changes_with_whatever_a_model_can_see():
    data = dataset([5, 6], notes=["read"])
    changes = [
        {},
        {"values": np.zeros((2, 1))},
        {"columns": ["z"]},
        {"labels": ["a", "b"]},
        *({name: np.full(2, k)} for k, name in enumerate(ROW_FIELDS[:4])),
        *({"groups": Groups("g", {name: dataset([y])})} for name, y in [("a", 1), ("a", 2), ("b", 1)]),
    ]
    assert len({replace(data, **change).digest() for change in changes}) == len(changes)
    assert replace(data, notes=[]).digest() == data.digest()


def test_a_bare_grid_claims_no_regularity_and_closes_nothing():
    grid = Grid("months", 1)
    assert (grid.is_regular, grid.skips_leap_day, grid.keeps_patterns, grid.month_day) == (
        False,
        False,
        True,
        1,
    )


@pytest.mark.parametrize("shift", [0, 2**52 - 1])
def test_sobol_points_stay_strictly_inside_the_cube_at_the_extreme_shifts(shift):
    def integers(high, size):
        return np.full(size, min(shift, high - 1))

    points = sobol.sobol_uniforms(4, 2, Stub(integers=integers))
    assert np.isfinite(sobol.to_normals(points)).all()
    assert_allclose(np.sort(points), np.tile(np.arange(4) + (shift > 0), (2, 1)) / 4, atol=1e-12)


@pytest.mark.parametrize(("size", "qmc"), [(2, False), (0, True)])
def test_normals_are_the_generators_own_without_qmc_or_without_coordinates(size, qmc):
    normals = sobol.standard_normals(5, size, np.random.default_rng(0), qmc)
    assert_array_equal(normals, np.random.default_rng(0).standard_normal((5, size)), strict=True)


@pytest.mark.parametrize("x", [0.0, -100.0, 1e4])
def test_differences_take_even_steps_that_grow_with_the_value(x):
    asked = []
    differences.jacobian(lambda points: asked.append(points.item()) or points, np.array([[x]]), step=0.5)
    assert_allclose(asked, x + np.array([0.5, -0.5]) * (1 + abs(x) / 100))


def test_marginals_are_stored_at_the_middles_of_two_hundred_equal_shares():
    assert_allclose(summaries.MARGINAL_LEVELS, np.linspace(0.0025, 0.9975, 200))


def test_a_variable_that_is_not_finite_has_no_quantiles_and_spoils_no_other():
    x = np.array([[1.0, np.inf], [3.0, 0.0]])
    mean, variance, quantiles = summaries.describe_once(x, np.array([3.0, 1.0]), np.array([0.7, 0.8]))
    assert (mean[0], variance[0]) == (1.5, 0.75)
    assert_array_equal(quantiles, [[1, 3], [np.nan, np.nan]])


@pytest.mark.parametrize(("count", "is_sorted"), [(50_000, True), (50_001, False)])
def test_up_to_fifty_thousand_particles_are_described_by_sorting(count, is_sorted, monkeypatch):
    monkeypatch.setattr(summaries, "describe", lambda *_: None)
    described = summaries.describe_once(np.ones((count, 1)), np.ones(count), np.empty(0))
    assert (described is not None) == is_sorted


def test_the_quantile_of_two_points_is_bisected_to_the_heavier_one():
    points = np.array([[0.0], [8.0]])
    shares = np.array([[0.3], [0.7]])
    by_halvings = [
        summaries.mixed_quantiles(points, np.zeros(2), np.array([0.4]), shares, n) for n in range(3)
    ]
    assert_allclose(np.ravel(by_halvings), [4, 6, 7])


def test_nothing_known_has_no_root_mean_square():
    assert np.isnan(summaries.rms(np.array([np.nan])))


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("missing", [[], [(0, 1), (2, 0), (2, 2)]])
def test_decorrelated_rows_have_the_density_of_their_present_cells(varies, missing):
    rng = np.random.default_rng(0)
    y, matrix, root = rng.standard_normal((3, 3, 3))
    state = rng.standard_normal(3)
    covs = np.multiply.outer([1, 2, 3] if varies else [1, 1, 1], root @ root.T)
    for cell in missing:
        y[cell] = np.nan
    rows = decorrelate(y, matrix, covs if varies else covs[0])
    for values, cov, rotated, pattern in zip(y, covs, rows.values, rows.pattern, strict=True):
        seen = ~np.isnan(values)
        expected = stats.multivariate_normal.logpdf(
            values[seen], matrix[seen] @ state, cov[np.ix_(seen, seen)]
        )
        terms = stats.norm.logpdf(rotated, rows.matrices[pattern] @ state, rows.variances[pattern] ** 0.5)
        assert np.nansum(terms) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("uniform", (2, 2, 2), np.inf),
        ("gamma", (1e300, 1e10, 1e300), stats.gamma.logpdf(1, 1e10) - np.log(1e300)),
        ("student_t", (1e200, 3, 0, 2), np.log(6 * 3**0.5 / np.pi / 2) - 4 * np.log(0.5e200)),
        ("student_t", (1e200, 3, -1e200, 2), np.log(6 * 3**0.5 / np.pi / 2) - 4 * np.log(1e200)),
        ("negative_binomial_mean", (4, 0.5, 0.25), stats.nbinom.logpmf(4, 0.5, 2 / 3)),
        ("negative_binomial_mean", (11, 50, 10), stats.nbinom.logpmf(11, 50, 5 / 6)),
    ],
)
def test_densities_of_points_and_parameters_at_their_extremes(name, arguments, expected):
    assert_allclose(getattr(densities, name)(*np.array(arguments)[:, None]), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("counts", "chances", "expected"),
    [
        ([21, 59], np.array([0.25, 0.75]) * (1 + 0.9e-6), stats.binom.logpmf(21, 80, 0.25)),
        ([2, 9], np.array([0.75, 0.25]) * (1 - 0.9e-6), stats.binom.logpmf(2, 11, 0.75)),
        ([2, 9], np.array([0.75, 0.25]) * (1 + 1.1e-6), np.nan),
        ([2, 9], [1.5, -0.5], np.nan),
        ([2, -1], [0.5, 0.5], -np.inf),
        ([0.5, 1.5], [0.5, 0.5], -np.inf),
        ([4], [1], 0),
    ],
)
def test_multinomial_chances_are_rescaled_if_they_sum_to_one_within_a_millionth(counts, chances, expected):
    assert_allclose(densities.multinomial(counts, chances), expected, rtol=1e-10, atol=1e-12)
