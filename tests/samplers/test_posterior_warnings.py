"""The limits and the words of the checks on a posterior: whether it exists, its scale, its modes and its moments."""

from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

from pis.contract.faults import CodeError
from pis.core.errors import NumericalError
from pis.samplers.learning import modes, moments, propriety, scale, walls
from pis.samplers.learning.family import Family
from pis.samplers.learning.heights import height_at, heights_at
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.learning.resolution import resolution_warning
from tests.stand_ins import Keys, family_of, kind_of, likelihood_of

NORMAL = ["normal", 0, 1]
FLAT = ["flat_log"]
UNIT = ["uniform", 2, 5]
POSITIVE = ["lognormal", 0, 1]


def even_quantiles(law, count=2000):
    return law.ppf((np.arange(count) + 0.5) / count)


def in_logs(heights):
    """A likelihood under a flat prior, from its heights by the parameter's log."""
    return likelihood_of(lambda v: heights(np.log(v)), {"v": FLAT})


# Whether there is a posterior


@pytest.mark.parametrize(
    ("priors", "directions"),
    [
        ([NORMAL], []),
        ([NORMAL, UNIT, POSITIVE], [(0, 1, 0), (0, 0, 1)]),
        ([FLAT, FLAT], [(1, 0), (0, 1), (1, 1)]),
        ([FLAT, FLAT, POSITIVE], [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1)]),
    ],
)
def test_rays_follow_each_bounded_coordinate_and_the_flat_and_the_positive_ones_together(priors, directions):
    rays = propriety._directions(family_of(**dict(zip("abc", priors, strict=False))))
    both_ways = [tuple(sign * np.array(direction)) for direction in directions for sign in (1, -1)]
    assert sorted(map(tuple, rays)) == sorted(both_ways)


def test_an_ordinary_posterior_costs_one_likelihood_for_each_ray():
    likelihood = likelihood_of(lambda v: -(np.log(v) ** 2), {"v": FLAT}, spread=1e-6)
    assert check_posterior_exists(likelihood, np.zeros(1), is_top=True) is None
    assert likelihood.asked.points == 3


def test_a_level_ray_is_followed_at_doubling_distances_to_beyond_any_units():
    asked = []

    def level(u):
        asked.extend(u)
        return np.where(u < 0, -99, 0)

    (ray,) = propriety._unfallen_rays(in_logs(level), np.array([1.0]), 0.0)
    np.testing.assert_allclose(np.array(asked) - 1, [-8, *2 ** np.arange(3, 9)])
    assert ray.direction.tolist() == [1]


def test_a_ray_that_falls_from_a_higher_hill_is_left():
    likelihood = in_logs(lambda u: np.where(np.abs(u) < 10, 13.0, 0))
    assert propriety._unfallen_rays(likelihood, np.zeros(1), 0.0) == []


def test_an_impossible_point_says_nothing_of_the_posterior():
    likelihood = in_logs(lambda u: np.where(u == 0, -np.inf, np.abs(u)))
    assert check_posterior_exists(likelihood, np.zeros(1), is_top=True) is None


@pytest.mark.parametrize(
    ("before", "last", "is_refused"), [(1, 19.9, False), (1, 20.1, True), (-1, 50, False)]
)
def test_a_density_is_unbounded_if_it_keeps_rising_and_by_twenty_nats_at_the_last(before, last, is_refused):
    likelihood = in_logs(lambda u: np.interp(u, [0, 32, 64, 128, 256], [0, 5, 0, before, before + last]))
    if is_refused:
        with pytest.raises(NumericalError, match=r"v going to infinity\. Use a proper prior"):
            check_posterior_exists(likelihood, np.zeros(1), is_top=False)
    else:
        assert check_posterior_exists(likelihood, np.zeros(1), is_top=False) is None


@pytest.mark.parametrize(
    ("direction", "last_fall", "is_improper"),
    [([1, 0], 4.9, True), ([-1, 0], 5.1, False), ([0, 1], 0, False), ([1, 1], 0, False)],
)
def test_a_ray_is_improper_if_it_ends_level_and_all_its_priors_are_flat(direction, last_fall, is_improper):
    ray = propriety._Ray(np.array(direction), np.array([99, 99, 1, 1 - last_fall]))
    assert propriety._is_level_and_improper(family_of(a=FLAT, b=POSITIVE), ray) == is_improper


def test_the_higher_of_two_level_tails_is_named():
    likelihood = in_logs(lambda u: np.interp(u, [-1, 0, 1], [-9, 0, -6]))
    finding = check_posterior_exists(likelihood, np.zeros(1), is_top=True)
    assert "v going to infinity" in finding.message


@pytest.mark.parametrize(
    ("direction", "words"),
    [([0, -1, 0], "b going to 2"), ([0, 1, 0], "b going to 5"), ([-1, 0, -1], "a, c going to 0")],
)
def test_a_limit_names_its_keys_and_their_edge(direction, words):
    assert propriety._limit(family_of(a=FLAT, b=UNIT, c=FLAT), np.array(direction)) == words


def test_a_nudge_moves_each_observation_by_its_share_either_way(monkeypatch):
    monkeypatch.setattr(propriety, "heights_at", heights := Mock(return_value=[7.0]))
    likelihood = in_logs(None)
    likelihood.data.values = np.full((30, 1), 200.0)
    assert propriety._nudged_height(likelihood, np.zeros(1), 0.01) == 7
    assert set(heights.call_args.args[0].data.values.round(9).ravel()) == {198, 202}


@pytest.mark.parametrize(("u", "is_asked"), [(1400.0, True), (1420.0, False), (np.nan, False)])
def test_the_model_is_spared_points_a_million_nats_down_the_prior(u, is_asked):
    formula = Mock(side_effect=np.zeros_like)
    likelihood = likelihood_of(formula, {"a": NORMAL})
    expected = stats.norm.logpdf(u) if is_asked else -np.inf
    assert heights_at(likelihood, np.array([[u]])) == pytest.approx([expected])
    assert height_at(likelihood, np.array([u]), likelihood.context.rng) == pytest.approx(expected)
    assert formula.call_count == (2 if is_asked else 0)


# The start's scale


def shift_of(likelihood):
    before = likelihood.family.start
    scale.move_start_to_scale(likelihood)
    return (likelihood.family.start - before).item()


def by_shift(heights):
    return in_logs(lambda u: heights(u - np.log(0.5)))


@pytest.mark.parametrize(
    ("ends", "looks_further"),
    [((-101, -101), False), ((-99, -500), True), ((-500, -99), True), ((-np.inf,) * 2, True)],
)
def test_far_scales_are_tried_unless_a_peak_stands_a_hundred_nats_above_both_near_ends(ends, looks_further):
    def heights(shift):
        return np.select([shift < -5, shift > 5], ends, 0.0)

    likelihood = by_shift(heights)
    assert shift_of(likelihood) == 0
    assert likelihood.asked.points == (7 + 41 if looks_further else 7)


@pytest.mark.parametrize(("top", "shift"), [(-6, -6), (2, 2), (38, 38), (99, 40), (-99, -40)])
def test_a_start_moves_by_at_most_forty_in_its_log(top, shift):
    assert shift_of(by_shift(lambda shift: -50 * np.abs(shift - top))) == pytest.approx(shift)


@pytest.mark.parametrize(("fall", "shift"), [(9.9, 0), (10.1, -4), (np.inf, -4)])
def test_a_start_within_ten_nats_of_the_best_stays(fall, shift):
    likelihood = by_shift(lambda shift: np.where(shift < -3, 0, -fall))
    assert shift_of(likelihood) == pytest.approx(shift)


def test_a_start_stays_where_no_scale_is_possible():
    assert shift_of(by_shift(lambda shift: shift - np.inf)) == 0


def test_proper_priors_cost_no_search_for_a_scale():
    likelihood = likelihood_of(np.log, {"a": POSITIVE})
    assert shift_of(likelihood) == 0
    assert likelihood.asked.points == 0


# Modes


def mode_count(row, ess=1e6):
    return len(modes.modes_of(row, np.ones(len(row)), ess))


def test_a_positive_parameter_is_judged_by_its_log():
    normals = even_quantiles(stats.norm(0, 0.3))
    decades_apart = np.exp(np.append(normals - 9, normals - 5))
    assert mode_count(decades_apart) == 2
    piled_at_zero = np.append(even_quantiles(stats.gamma(0.3), 200), even_quantiles(stats.gamma(6)))
    assert mode_count(piled_at_zero) == 1
    assert mode_count(piled_at_zero - 1) == 2
    assert mode_count(np.append(piled_at_zero, 0)) == 2


@pytest.mark.parametrize(("ess", "count"), [(50, 1), (51, 2)])
def test_modes_need_an_ess_over_fifty(ess, count):
    normals = even_quantiles(stats.norm())
    assert mode_count(np.append(normals, normals + 1000), ess) == count


@pytest.mark.parametrize(("share", "count"), [(0.015, 1), (0.0235, 2)])
def test_a_mode_needs_two_in_a_hundred_of_the_mass(share, count):
    small = int(2000 * share)
    row = np.append(np.linspace(-1, 1, 2000 - small), np.linspace(50, 50.001, small))
    assert mode_count(row) == count


def test_draws_that_tie_show_no_modes():
    assert mode_count(np.append(np.zeros(500), even_quantiles(stats.norm(9)))) == 1


def test_modes_are_divided_midway_across_their_gap():
    row = np.concatenate([np.linspace(-1, 0, 1000), [4.5, 5.5], np.linspace(10, 11, 1000)])
    weights = np.ones(2002)
    shares = [share for _, share in modes.modes_of(row, weights, 1e6)]
    assert shares == [0.5, 0.5]


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        ([0.1, 0.4, 0.2, 0.3], "p has 4, near 0 (10%), 1 (40%), 2 (20%), 3 (30%)"),
        ([0.1, 0.4, 0.2, 0.05, 0.25], "p has 5, the heaviest near 0 (10%), 1 (40%), 2 (20%), 4 (25%)"),
    ],
)
def test_up_to_four_modes_are_named_in_the_order_of_their_places(shares, words):
    assert modes._in_words("p", list(enumerate(shares))) == words


@pytest.mark.parametrize(("split", "named", "has_others"), [(0, 0, False), (4, 4, False), (5, 4, True)])
def test_up_to_four_split_parameters_are_named(split, named, has_others, monkeypatch):
    monkeypatch.setattr(modes, "modes_of", lambda count, *_: [(0, 0.5)] * count)
    finding = modes.modes_warning(list("abcdef"), np.repeat([2, 1], [split, 6 - split]), None, 0)
    message = finding.message if finding else ""
    assert message.count("has 2") == named
    assert ("and so have others" in message) == has_others
    assert bool(finding) == bool(split)


# Moments


def test_a_constant_has_an_sd_of_zero_and_needs_no_words():
    steady = moments.steady_moments(["p"], np.full((1, 4), 2.0), np.full(4, 0.25))
    assert (steady.mean[0], steady.sd[0], steady.notes, steady.warning) == (2, 0, [], None)


def test_the_bulk_leaves_out_a_thousandth_on_each_side():
    row = np.concatenate([[-1e9], [-3], np.resize([-1.0, 1], 1596), [3], [1e9]])
    steady = moments.steady_moments(["p"], 10 + row[None], np.full(1600, 1 / 1600))
    assert [*steady.mean, *steady.sd] == pytest.approx([10, row[1:-1].std()])
    assert "The posterior of p has so heavy a tail" in steady.notes[0]


def test_heavy_tails_and_rough_sds_are_noted_in_any_units():
    row = np.concatenate([[-1e4], np.resize([-1.0, 1], 1994), [-30, -30, 30, 30], [1e4]])
    large, small = (
        moments.steady_moments(["p"], unit * row[None], np.full(2000, 1 / 2000)) for unit in (1, 1e-9)
    )
    assert len(large.notes) == 2
    assert small.notes == large.notes


def test_a_variance_that_overflows_is_left_to_the_bulk():
    row = np.append(np.resize([-1.0, 1], 2000), 1e200)
    with np.errstate(all="ignore"):
        steady = moments.steady_moments(["p"], row[None], np.full(2001, 1 / 2001))
    assert steady.sd == pytest.approx([1])


@pytest.mark.parametrize(("error", "notes"), [(0.149, []), (0.151, ["15% for p"])])
def test_an_sd_is_noted_as_rough_beyond_an_error_of_fifteen_in_a_hundred(error, notes, monkeypatch):
    monkeypatch.setattr(moments, "_figures", lambda *_: moments._Figures(0.0, 1.0, error))
    steady = moments.steady_moments(["p"], np.array([[-1.0, 1]]), np.full(2, 0.5))
    assert [note.split("at least ")[1].split(". ")[0] for note in steady.notes] == notes


@pytest.mark.parametrize(("outer_share", "kind"), [(0.004, "ruled_moments"), (0.006, None)])
@pytest.mark.parametrize("side", [-1, 1])
def test_draws_rule_the_moments_only_if_they_lie_in_the_outer_two_hundredth(outer_share, kind, side):
    row = side * np.array([[-1.0, 1, 500]])
    weights = np.array([0.5, 0.5 - outer_share, outer_share])
    assert kind_of(moments.steady_moments(["p"], row, weights).warning) == kind


# Resolution and walls


def test_the_unresolved_parameters_are_named_with_the_first_ones_step():
    family = family_of(fine=NORMAL, large=FLAT, other=NORMAL)
    table = {"sd": np.array([1.0, 1e88, 0]), "q05": np.zeros(3), "q95": np.zeros(3)}
    message = resolution_warning(family, np.array([1, np.log(1e100), 1]), table).message
    # A log near 230 moves in steps of 2.8e-14.
    assert "The data fix large, other more finely" in message
    assert "near 1e+100, large moves in steps of 3e+86" in message


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("wall", "is_warned"), [(5.9, True), (6.1, False)])
def test_a_bug_in_the_constructor_within_three_weighted_sds_is_a_wall(side, wall, is_warned):
    def rebuilt(changes):
        if side * (changes["b"] - 10) > wall:
            raise CodeError("No such name.")

    family = Family(Keys({"a": 0.0, "b": 0.0}, is_own=True, rebuilt=rebuilt), {"a": NORMAL, "b": NORMAL})
    draws = np.array([[0.0, 0], [9, 14]])  # b has a mean of 10 and an sd of 2
    finding = walls.wall_warning_of_draws(family, draws, np.array([4.0, 1]))
    assert bool(finding) == is_warned
    if finding:
        assert finding.once
        assert finding.message.count(f"a=0, b={10 + 6 * side}") == 1


# Which rays count, and what they end in


def test_proper_priors_on_positive_numbers_are_followed_together_without_the_others():
    rays = propriety._directions(family_of(a=POSITIVE, b=["uniform", 1, 2], c=POSITIVE, d=NORMAL))
    assert rays[rays.sum(axis=1) > 1].tolist() == [[1, 0, 1, 0]]


@pytest.mark.parametrize(("fall", "is_refused"), [(3.9, True), (4.1, False)])
def test_of_two_tails_the_one_that_ends_higher_decides_by_its_last_height(fall, is_refused):
    places = [-256, -128, -1, 0, 1, 128, 256]
    likelihood = in_logs(lambda u: np.interp(u, places, [-5, -1, -1, 0, -8, -8, -fall]))
    if is_refused:
        with pytest.raises(NumericalError, match="rule out v going to infinity"):
            check_posterior_exists(likelihood, np.zeros(1), is_top=True)
    else:
        assert "v going to infinity" in check_posterior_exists(likelihood, np.zeros(1), is_top=True).message


@pytest.mark.parametrize(("loss", "is_refused"), [(0.9, False), (1.1, True)])
def test_a_peak_that_loses_a_nat_by_the_datas_last_digits_is_refused(loss, is_refused, monkeypatch):
    monkeypatch.setattr(propriety, "_nudged_height", lambda _, u, nudge: -loss * nudge / 1e-13)
    likelihood = in_logs(lambda u: -(u**2))
    if is_refused:
        with pytest.raises(NumericalError, match="fits the data exactly, to rounding, at v=1"):
            check_posterior_exists(likelihood, np.zeros(1), is_top=True)
    else:
        assert check_posterior_exists(likelihood, np.zeros(1), is_top=True) is None


def test_a_flat_prior_beside_a_proper_one_moves_its_own_start_alone():
    likelihood = likelihood_of(lambda a, b: -50 * (np.log(2 * a) - 4) ** 2, {"a": FLAT, "b": NORMAL})
    scale.move_start_to_scale(likelihood)
    assert likelihood.family.values(likelihood.family.start) == pytest.approx([np.exp(4) / 2, 0.5])


@pytest.mark.parametrize(("steps", "is_warned"), [(45, True), (55, False), (np.inf, False)])
def test_a_peak_without_a_spread_is_unresolved_within_fifty_steps(steps, is_warned):
    sd = steps * 2 * np.spacing(1e9)  # a step is the value's last digit and its free coordinate's
    likelihood = likelihood_of(lambda m: -0.5 * ((m - 1e9) / sd) ** 2, {"m": ["normal", 1e9, 1]})
    table = dict.fromkeys(["sd", "q05", "q95"], np.array([np.nan]))
    assert bool(resolution_warning(likelihood.family, np.array([1e9]), table, likelihood)) == is_warned
