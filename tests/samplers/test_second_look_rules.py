"""Where a second search starts, how it judges the end of a climb, and what it counts."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.samplers.learning.second_look import climbs, known, necks, search, starts
from pis.samplers.learning.second_look.climbs import End
from pis.samplers.learning.second_look.search import Peak, SecondLook
from pis.samplers.learning.second_look.starts import Start
from pis.samplers.static.mixtures import Mixture
from pis.samplers.static.rounds import Pool
from tests.stand_ins import family_of, likelihood_of

WIDE = ["normal", 0, 100]
NORMALS = stats.norm.ppf((np.arange(201) + 0.5) / 201)


def log_normal(x, mean=0.0, sd=1.0):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def two_peaks(a):
    """With its prior, a standard normal law and half as much again at 20."""
    return np.logaddexp(log_normal(a), np.log(0.5) + log_normal(a, 20, 2)) - log_normal(a, 0, 100)


def cover_of(size):
    return Mixture(np.ones(1), np.zeros((1, size, 1)), np.eye(size)[None], np.array([30.0]))


def first_peak():
    return known.Known(NORMALS[None], np.ones(201), log_normal(NORMALS), 0.0, cover_of(1))


def start_at(a):
    return Start(np.array([a]), np.ones(1))


def test_a_climb_ends_at_its_peak_its_goal_or_its_last_call_and_is_counted():
    likelihood = likelihood_of(two_peaks, {"a": WIDE})
    (top,) = climbs.climb_from(likelihood, [start_at(13.3)], np.inf, 99)
    assert top.has_stopped and top.height == pytest.approx(np.log(0.5) + log_normal(0, sd=2), abs=0.05)
    (at_goal,) = climbs.climb_from(likelihood, [start_at(-40.0)], -400, 99)
    assert not at_goal.has_stopped and -400 <= at_goal.height < -50
    before = likelihood.asked.points
    (spent,) = climbs.climb_from(likelihood, [start_at(-40.0)], np.inf, 5)
    assert not spent.has_stopped and likelihood.asked.points - before == 5 + 1


@pytest.mark.parametrize(
    ("heights", "expected"), [([1, -np.inf, 5, -np.inf], (3, 2)), ([-np.inf] * 4, (-np.inf, 0))]
)
def test_a_noisy_end_is_valued_by_the_runs_that_survived(heights, expected, monkeypatch):
    monkeypatch.setattr(climbs, "heights_at", lambda _, points: np.array(heights)[: points.shape[1]])
    end = climbs._valued(SimpleNamespace(is_noisy=True), np.zeros(1), True)
    assert (end.height, end.noise) == expected


def test_a_start_leads_to_the_known_posterior_or_to_a_peak_with_its_mass():
    likelihood = likelihood_of(two_peaks, {"a": WIDE})
    home, other = search._peaks_above(likelihood, first_peak(), [start_at(-9.3), start_at(27.3)])
    assert home is None
    assert (other.u[0], np.exp(other.log_mass)) == pytest.approx((20, 0.5), rel=0.2)


@pytest.mark.parametrize(
    ("place", "has_stopped", "spread", "leads"),
    [
        (0.5, True, 0, True),
        (4, False, 0, True),
        (4, True, 0, False),
        (4, True, 1e-8, True),
        (20, False, 0, False),
    ],
)
def test_a_low_end_is_on_the_known_slope_unless_it_stopped_or_a_valley_parts_them(
    place, has_stopped, spread, leads
):
    end = End(np.array([place], float), two_peaks(place) + log_normal(place, 0, 100), 0.0, has_stopped)
    assert search._leads_to_known(likelihood_of(two_peaks, {"a": WIDE}, spread), first_peak(), end) == leads


@pytest.mark.parametrize(("noise", "leads"), [(0.0, False), (1.0, True)])
def test_a_high_end_is_new_only_beyond_its_noise(noise, leads):
    end = End(np.zeros(1), log_normal(0) + 2.5, noise, True)
    assert search._leads_to_known(None, first_peak(), end) == leads


def test_looks_grow_and_count_fresh_arrivals_and_each_peak_once(monkeypatch):
    far = Peak(np.array([20.0]), -2.0, np.ones(1))
    slight = Peak(np.array([-20.0]), -30.0, np.ones(1))
    tried = []

    def fresh_starts(_, points, count):
        tried.append(points)
        return [None, far, None]

    monkeypatch.setattr(search, "fresh_starts", fresh_starts)
    monkeypatch.setattr(search, "twin_starts", lambda *_: [None, slight, far._replace(u=far.u + 2.9)])
    monkeypatch.setattr(search, "_peaks_above", lambda _, known, peaks: peaks)
    look = SecondLook()
    exact = SimpleNamespace(is_noisy=False)
    assert look.missed_peaks(exact, first_peak()) == [far] and look.met_new_peak
    assert [look.missed_peaks(exact, first_peak()) for _ in range(3)] == [[], [], []]
    assert (look.looks, look.fresh_climbs, look.arrivals, len(look.peaks)) == (4, 12, 8, 2)
    assert not look.met_new_peak and tried[0] < tried[1] < tried[2] == tried[3]

    look = SecondLook()
    look.without_adding(SimpleNamespace(is_noisy=True), first_peak())
    assert look.gains == pytest.approx([np.log1p(np.exp(-2 - log_normal(0)))])
    assert look.warning() and tried[-1] < tried[0]


@pytest.mark.parametrize(("log_mass", "is_missed"), [(-9.4, True), (-9.6, False)])
def test_a_peak_is_missed_only_if_it_may_hold_mass(log_mass, is_missed):
    assert (
        search._is_missed(Peak(np.array([20.0]), log_mass + log_normal(0), np.ones(1)), first_peak())
        == is_missed
    )


def test_a_lines_peaks_include_its_ends_and_the_highest_unknown_come_first():
    likelihood = likelihood_of(lambda a: np.where(a > 350, -5, two_peaks(a)), {"a": WIDE})
    peaks = starts._peaks_along(likelihood, first_peak(), 0, np.array([20.0, 15, 30]))
    assert [u[0] for u, _ in peaks] == pytest.approx([0, 20, 400])
    candidates = [*reversed(peaks), (np.array([7.0]), -np.inf)]
    assert np.ravel(starts._highest_unknown(candidates, first_peak(), 5)) == pytest.approx([20, 400])
    assert np.ravel(starts._highest_unknown(candidates, first_peak(), 1)) == pytest.approx([20])


def test_strata_follow_the_priors_and_reach_three_times_as_far_under_an_improper_one():
    family = family_of(a=WIDE, v=["flat_log"])
    strata = starts._strata(family, 100, np.random.default_rng(0))
    levels = stats.norm.cdf(strata, [[0], [np.log(0.5)]], [[100], [3 * 1.5]])
    np.testing.assert_allclose(levels, [np.linspace(0.005, 0.995, 100)] * 2, atol=0.04)


def test_what_is_known_from_a_pool_or_from_the_last_draws():
    pool = Pool(np.array([[1.0, 2]]), np.log([2.0, 3]), np.log([5.0, 10]), np.log([10.0, 10]))
    pooled = known.known_from_adaptation(SimpleNamespace(pool=pool, mixture=None))
    np.testing.assert_allclose([*pooled.weights, *np.exp(pooled.heights)], [0.25, 0.75, 10, 30])
    assert pooled.log_evidence == pytest.approx(np.log(4))
    posterior = SimpleNamespace(
        x=np.array([[1.0], [2], [90]]), weights=np.array([0.5, 0, 0.5]), log_evidence=0
    )
    posterior.extra = {"log_likelihood": np.array([-1.0, 9, -3])}
    drawn = known.known_from_answer(likelihood_of(two_peaks, {"a": WIDE}), posterior, None)
    np.testing.assert_allclose(drawn.heights, stats.norm.logpdf([1, 90], 0, 100) - [1, 3])


@pytest.mark.parametrize("way", [-1, 1])
def test_a_funnels_tail_is_weighed_slice_by_slice(way):
    def funnel(v, x):
        return log_normal(v) + log_normal(x, 0, np.exp(v / 2)) - log_normal(v, 0, 100) - log_normal(x, 0, 100)

    points = np.array([NORMALS, np.zeros(201)])
    drawn = known.Known(points, np.ones(201), log_normal(NORMALS), np.log(0.25), cover_of(2))
    mass = necks._tail_mass(likelihood_of(funnel, {"v": WIDE, "x": WIDE}), drawn, 0, way)
    assert mass == pytest.approx(stats.norm.sf(NORMALS[196]) / 0.25, rel=0.1)


def test_a_slice_is_narrowed_until_the_model_accepts_its_probes():
    likelihood = likelihood_of(lambda v, x: np.where(abs(x) < 1, -50 * x**2, -np.inf), {"v": WIDE, "x": WIDE})
    section = necks._fitted(likelihood, necks._Slice(np.array([1.0, 0.2]), np.array([[0.0], [9]])))
    np.testing.assert_allclose([*section.centre, abs(section.root[1, 0])], [1, 0, 0.1], atol=1e-5)
