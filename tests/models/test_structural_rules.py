"""The structural model's starts, limits, idle keys, priors and notes on regressors."""

import numpy as np
import pytest
from scipy import stats

from pis.contract.steps import STEPS_KEY, LaterSteps, steps_of
from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.models.structural import families, regression, scales, seasons
from pis.models.structural.model import Structural
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset

NAN = np.nan
FLAT = ["flat_root"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def structural(**keys):
    return make_model("structural", **keys)


def with_inputs(values, **inputs):
    return dataset(values, inputs=np.column_stack([*inputs.values()]).astype(float), input_names=list(inputs))


def test_a_trend_and_a_season_of_effects_have_harveys_matrices():
    model = structural(slope=True, seasons=3, level_var=4, slope_var=9, season_var=16, m0=5, P0=7)
    assert model.transition_matrix.tolist() == [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0]]
    np.testing.assert_array_equal(model.transition_cov, np.diag([4, 9, 16, 0]))
    np.testing.assert_array_equal(model.initial_cov, 7 * np.eye(4))
    assert model.initial_mean.tolist() == [5, 0, 0, 0]
    assert model.observation_matrix.tolist() == [[1, 0, 1, 0]]
    assert model.scored == ["level", "slope", "season"]


def test_harmonics_turn_by_their_angles_and_their_total_has_all_their_noise():
    model = structural(seasons=4.0, harmonics=2, season_var=3, P0=7)
    assert model.variables == ["level", "season", "season_sin1", "season_cos2"]
    # A quarter turn takes the sine, 2, to the cosine, and the cosine, 6 - 5, to minus the sine.
    np.testing.assert_allclose(model.transition_matrix @ [0, 6, 2, 5], [0, 2 - 5, -1, -5])
    assert (model.transition_cov[1, 1], model.initial_cov[1, 1]) == pytest.approx((6, 14))


@pytest.mark.parametrize(("period", "harmonics"), [(400.0, ()), (401.0, (1, 2, 3, 4)), (3.5, (1,))])
def test_effects_serve_a_whole_period_of_up_to_four_hundred_rows(period, harmonics):
    assert seasons.seasons_of((period,), (None,)) == (seasons.Season("season", period, harmonics),)


def test_a_season_has_at_most_two_hundred_harmonics():
    assert seasons._harmonic_count(401.0, 999) == 200
    with pytest.raises(PisError, match="Use at most 200"):
        seasons._harmonic_count(402.0, 201)


@pytest.mark.parametrize(("periods", "counts"), [((4.0, 8.0), (1, 0)), ((7.0, 7.0), (1, 2))])
def test_a_period_that_adds_nothing_or_comes_twice_is_refused(periods, counts):
    with pytest.raises(PisError, match="repeats another"):
        seasons.seasons_of(periods, counts)


def test_a_season_of_effects_has_a_shape_for_each_row_of_its_period_but_the_first():
    shapes = seasons.Season("season", 3.0, ()).shapes(np.array([0, 1, 5]))
    assert shapes.tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("keys", "partials"),
    [
        ({}, None),
        ({"ar_order": 1}, [0.5]),
        ({"ar_order": 50}, [0.5] + [0] * 49),
        ({"ar_order": 1, "ar_partials": -0.99}, [-0.99]),
    ],
)
def test_an_autoregression_starts_with_one_partial_of_a_half(keys, partials):
    assert structural(**keys).ar_partials == partials


def test_an_autoregression_shows_its_total_and_not_its_lags():
    model = structural(ar_order=3)
    assert model.variables == ["level", "ar", "ar_lag1", "ar_lag2"]
    assert model.scored == ["level", "ar"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ar_order": 51}, "ar_order"),
        ({"ar_order": 1, "ar_partials": [-1]}, "greater than -1"),
        ({"family": "student_t", "noise_var": 0}, "noise_var above zero"),
    ],
)
def test_keys_beyond_their_limits_are_refused(keys, words):
    with pytest.raises(PisError, match=words):
        structural(**keys)


def test_a_config_from_before_the_autoregression_and_the_families_gets_todays_defaults():
    later = {"harmonics", "ar_order", "family", "ar_var", "ar_partials", "degrees_of_freedom", "dispersion"}
    keys = structural().parameter_values()
    older = Structural(**{key: keys[key] for key in keys if key not in later})
    assert older.parameter_values() == keys


@pytest.mark.parametrize(("family", "variance"), [("gaussian", 10), ("poisson", 1)])
def test_simulated_data_keep_the_narrow_start_that_made_them(family, variance, rng):
    model = structural(family=family, steps=3, noise_var=0)
    data = model.simulate(rng)
    given = model.given(data)
    assert (given.initial_mean.item(), given.initial_cov.item()) == (0, variance)
    assert structural(family=family, P0=1e9).vague_states(data) == []


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({}, (3, 4e6)),
        ({"m0": 1}, (1, 4e6)),
        ({"P0": 2}, (3, 2)),
        ({"family": "poisson"}, (np.log(5.25), (2 + np.log(7.5 / 3.5)) ** 2)),
    ],
)
def test_a_file_settles_only_those_parts_of_the_start_that_were_left_open(keys, start):
    model = structural(**keys).given(dataset([NAN, 3, 7]))
    assert (model.initial_mean.item(), model.initial_cov.item()) == pytest.approx(start)


@pytest.mark.parametrize(("family", "least"), [("gaussian", 200), ("poisson", 4)])
def test_a_start_is_vague_for_every_state_that_takes_it(family, least):
    data = with_inputs([3, 7], price=[1, 2])
    wide = structural(family=family, P0=1.01 * least, ar_order=2).given(data)
    narrow = structural(family=family, P0=0.99 * least).given(data)
    assert wide.vague_states(data) == ["level", "price"]
    assert narrow.vague_states(data) == []


@pytest.mark.parametrize("value", [-1, 0.5, -0.5])
def test_one_row_that_is_no_count_is_refused(value):
    model = structural(family="poisson")
    for count in (0, 1, 7, NAN):
        model.check_observation(np.array([count]))
    structural().check_observation(np.array([value]))
    with pytest.raises(PisError, match=f"{value:g} is none"):
        model.check_observation(np.array([value]))


@pytest.mark.parametrize(("labels", "where"), [(None, "row 3"), (["May", "June", "July"], "July")])
def test_a_bad_count_or_a_missing_input_is_named_by_its_label_or_its_row(labels, where):
    with pytest.raises(PisError, match=f"y1 is 0.5 at {where}\\."):
        families.check_counts(dataset([0, 1, 0.5], labels=labels), "poisson")
    data = with_inputs([NAN, 1, 2], a=[NAN, 1, 1], b=[1, 1, NAN])
    data.labels = labels
    with pytest.raises(PisError, match=f"b is missing at {where},"):
        regression.known_inputs(data, data.inputs)


def test_a_rate_too_large_to_draw_from_is_its_own_count(rng):
    counts = families.draw_counts(np.log([1e17, 1e19, 1e300]), 0.0, rng)
    np.testing.assert_allclose(counts, [1e17, 1e19, 1e300], rtol=1e-7)


def test_dispersion_adds_its_share_of_the_squared_mean_to_a_counts_variance(rng):
    gaps = families.draw_counts(np.full(4000, np.log(6)), 0.25, rng) - 6
    assert_mean(np.column_stack([gaps, gaps**2]), [0, 6 + 0.25 * 36])


@pytest.mark.parametrize(
    ("keys", "errors", "used"),
    [
        ({}, None, {"noise_var"}),
        ({"slope": True, "seasons": 2}, np.ones((1, 1)), {"slope_var", "season_var"}),
        ({"ar_order": 1, "family": "poisson"}, None, {"ar_var", "ar_partials"}),
        ({"family": "student_t"}, None, {"noise_var", "degrees_of_freedom"}),
        ({"family": "negative_binomial"}, None, {"dispersion"}),
    ],
)
def test_keys_of_absent_components_are_idle(keys, errors, used):
    variances = {"slope_var", "season_var", "ar_var", "noise_var"}
    optional = variances | {"ar_partials", "degrees_of_freedom", "dispersion"}
    model = structural(**keys).given(dataset([1], errors=errors))
    assert set(model.idle_parameters) == optional - used


def test_one_seasonal_variance_is_written_out_for_each_period():
    model = structural(seasons=[4, 9.5], season_var=3, level_var=2)
    assert (model.in_full("season_var").tolist(), model.in_full("level_var")) == ([3, 3], 2)


@pytest.mark.parametrize(
    ("keys", "usual", "names"),
    [
        ({"seasons": 4}, "season_var", ["season_var"]),
        ({"seasons": 4, "season_var": [1]}, "season_var", ["season_var_0"]),
        ({"seasons": [4, 9.5]}, "season_var", ["season_var_0", "season_var_1"]),
        ({"seasons": [4, 9.5]}, "level_var", ["level_var"]),
    ],
)
def test_listed_seasons_have_a_prior_each(keys, usual, names):
    assert structural(**keys).suited_priors(None, {usual: FLAT}) == dict.fromkeys(names, (FLAT, None))


@pytest.mark.parametrize(("family", "sd"), [("poisson", 0.5), ("student_t", 2)])
def test_other_families_get_a_proper_prior_however_long_the_file(family, sd):
    priors = structural(family=family).suited_priors(dataset(np.arange(99)), {"level_var": FLAT})
    assert priors["level_var"].spec == ["gamma", 0.5, pytest.approx(0.5 / sd**2, rel=0.05)]


def test_a_series_that_never_changes_gives_no_scale_to_a_prior():
    assert scales.prior_for_measurements("level_var", np.ones(3)) is None
    assert scales.prior_for_measurements("noise_var", np.array([0, 0, 0, 0.5])).start == 0.25**2


def test_a_rows_own_error_is_its_noise(rng):
    data = dataset([1, 2], errors=np.array([[2], [3.0]]))
    x = np.full((2000, 1), 5.0)
    assert structural().given(data).observation_cov.ravel().tolist() == [4, 9]
    heavy = structural(family="student_t").given(data).rebuilt({"noise_var": 0})
    assert stats.kstest(heavy.sample_observation(x, 2, rng)[:, 0], stats.t(5, 5, 3).cdf).pvalue > 1e-3
    assert heavy.log_likelihood(np.array([NAN]), x[:2], 2).tolist() == [0, 0]


def test_the_start_describes_the_level_where_the_regressors_lie():
    model = structural(P0=8).given(with_inputs([1, 2, 4], near=[5, 6, 7], far=[9001, 9000, 9002]))
    assert model.transition_matrix[:, 1].tolist() == [[0, 0, 5, 1], [0, 0, 6, 0], [0, 0, 7, 2]]
    at_anchors = np.array([1, 0, 5, 0])
    np.testing.assert_allclose(model.initial_cov @ at_anchors, [8, 0, 0, 0], atol=1e-12)
    np.testing.assert_allclose(np.diag(model.initial_cov)[1:], [0, 2, 2])
    assert not model.time_invariant
    assert not model.inputs_drive_state


def test_a_regressor_over_a_thousand_ranges_from_zero_is_measured_from_there_with_a_note():
    data = with_inputs([1, 2, 4], near=[1999, 2000, 2001], far=[-2001, -2003, -2002])
    structural().given(data)
    assert data.notes == ["far lies far from zero, so its effect is measured from -2001"]


def test_a_regressors_scale_comes_from_observed_rows_or_else_from_its_size():
    data = with_inputs([1, 2, NAN], small=[0.1, 0.3, 50], still=[0.2, 0.2, -0.5], zero=[0, 0, 0])
    regressors = regression.regressors_of(data, data.inputs)
    np.testing.assert_allclose(regressors.ranges, [0.2, 0.5, 1])
    np.testing.assert_array_equal(regressors.constants, [NAN, NAN, 0])
    unobserved = Dataset(np.empty((3, 0)), [])
    assert regression.regressors_of(unobserved, data.inputs).ranges[1] == pytest.approx(0.7)


def test_a_regressors_usual_range_ignores_the_rows_on_its_median():
    assert regression._usual_range(np.array([0, 0, 0, 0, 0.1, 0.3, 50])) == 3


def test_a_missing_input_is_bridged_where_nothing_is_observed():
    data = with_inputs([1, NAN, NAN, 2], a=[3, NAN, NAN, 9], b=[1, 5, NAN, 1])
    assert regression.known_inputs(data, data.inputs).T.tolist() == [[3, 5, 7, 9], [1, 5, 3, 1]]


def test_the_first_change_settles_a_guessed_range_for_good():
    model = structural().given(with_inputs([1, 2], dose=[0, 0]))
    unchanged = model.given(with_inputs([1], dose=[0]))
    settled = unchanged.given(with_inputs([1, 2], dose=[0, 0.01]))
    later = settled.given(with_inputs([1, 2], dose=[0, 500]))
    assert [stage.regressors.ranges.item() for stage in (model, settled, later)] == [1, 0.01, 0.01]


def test_a_running_filter_refuses_a_first_change_far_from_its_guess():
    def later(dose):
        data = with_inputs([1], dose=[dose])
        data.extra[STEPS_KEY] = LaterSteps(*steps_of(data))
        return data

    model = structural().given(with_inputs([1, 2], dose=[0, 0]))
    assert model.given(later(3)).regressors.ranges == 1
    with pytest.raises(PisError, match="changes of about 1, and this one is 500"):
        model.given(later(500))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("share", "kinds"), [(0.9e-4, ["collinear"]), (1.1e-4, [])])
def test_a_regressor_is_collinear_if_others_leave_under_a_ten_thousandth_of_it(share, kinds, unit):
    first = np.array([1, 1, -1, -1])
    apart = np.array([1, -1, 1, -1])
    data = with_inputs(np.ones(4), a=first, b=unit * (first + share * apart))
    structural().given(data)
    assert data.warnings.kinds == kinds
