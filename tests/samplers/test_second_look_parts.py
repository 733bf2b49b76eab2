"""The parts of a second search: its starts, the widths of a peak, and the slices of a funnel's neck."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.samplers.learning.second_look import climbs, known, necks, search, starts
from pis.samplers.learning.second_look.climbs import End
from pis.samplers.learning.second_look.known import Known
from pis.samplers.learning.second_look.search import SecondLook
from pis.samplers.learning.second_look.simplex import Simplex
from pis.samplers.learning.second_look.starts import Start
from pis.samplers.static.mixtures import Mixture
from tests.samplers.surfaces import FREE, LOG, Surface, bowl, level, spy
from tests.stand_ins import context_of, family_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 100]


def posterior_of(formula, size=1):
    """Its prior is level, so the formula gives the heights."""
    surface = Surface(formula, *[FREE] * size)
    surface.family.log_prior = lambda points: level(*points)
    surface.context = context_of()
    return surface


def test_a_known_top_has_the_widths_of_its_own_component():
    roots = np.array([np.eye(2), [[2, 0], [3, 4]]])
    cover = Mixture(np.array([0.9, 0.1]), np.array([[[0.0], [0]], [[50], [0]]]), roots, np.full(2, 30.0))
    drawn = Known(np.array([[0.0, 50], [0, 1]]), np.ones(2), np.array([-2.0, -1]), 0.0, cover)
    assert drawn.top.tolist() == [50, 1]
    assert drawn.widths.tolist() == [2, 5]


def test_a_typical_point_tops_a_fifth_of_the_weight_and_the_nearest_is_so_in_widths():
    cover = Mixture(np.ones(1), np.zeros((1, 2, 1)), np.diag([1.0, 10])[None], np.array([30.0]))
    points = np.array([[5.0, 5, 7, 2], [5, 20, 5, 5]])
    drawn = Known(points, np.array([19.0, 2, 39, 40]), np.array([-9.0, -5, -2, -1]), 0.0, cover)
    assert drawn.typical_height == -5
    assert drawn.nearest_typical(np.array([5.0, 5])).tolist() == [5, 20]


def test_draws_without_heights_are_resampled_and_valued(monkeypatch):
    monkeypatch.setattr(known, "fit_mixture", lambda *_: "fitted")
    posterior = SimpleNamespace(
        x=np.array([[1.0], [2], [4]]), weights=np.array([0.25, 0, 0.75]), log_evidence=7
    )
    drawn = known.known_from_draws(posterior_of(bowl), posterior)
    np.testing.assert_allclose(drawn.heights, bowl(*drawn.points))
    assert np.average(drawn.points[0], weights=drawn.weights) == pytest.approx(3.25, abs=0.02)
    assert (drawn.log_evidence, drawn.cover) == (7, "fitted")


@pytest.mark.parametrize(("step", "calls"), [(0.019, 2), (0.021, 9)])
def test_a_simplex_has_stopped_once_its_heights_are_within_a_fiftieth(step, calls):
    likelihood = likelihood_of(lambda a: a, {"a": WIDE})
    (end,) = climbs.climb_from(likelihood, [Start(np.zeros(1), np.array([step]))], np.inf, 9)
    assert end.has_stopped == (calls == 2)
    assert likelihood.asked.points == calls + 1


def test_a_simplex_of_impossible_points_has_not_stopped():
    simplex = Simplex(lambda _: -np.inf, np.eye(3, 2), 12)
    assert not simplex.climb(np.inf, 0.02)
    assert simplex.calls == 12


@pytest.mark.parametrize(("is_noisy", "runs"), [(False, 1), (True, 4)])
def test_an_end_is_valued_once_or_four_times_if_noisy(is_noisy, runs):
    posterior = posterior_of(lambda a: np.arange(len(a)))
    posterior.is_noisy = is_noisy
    end = climbs._valued(posterior, np.zeros(1), True)
    assert (end.height, end.noise**2) == pytest.approx(stats.randint(0, runs).stats())


def test_a_valley_is_sought_at_each_eighth_of_the_way_between_the_ends():
    posterior = posterior_of(level)
    climbs.has_valley(posterior, End(np.array([2.0]), 0.0, 0.0, True), np.array([10.0]))
    assert posterior.asked.ravel().tolist() == [3, 4, 5, 6, 7, 8, 9]


def width_of(formula, guess, noise=0.0):
    """Of a peak at 5 of height 3. Also the trials that it took."""
    posterior = posterior_of(lambda a: 3 + formula(a - 5))
    width = climbs.widths_at(posterior, End(np.array([5.0]), 3.0, noise, True), np.array([guess]))
    return width.item(), len(posterior.calls)


@pytest.mark.parametrize(
    ("guess", "trials"),
    [(0.51, 1), (1.9, 1), (0.49, 2), (2.1, 2), (19, 2), (21, 3), (1 / 19, 2), (1 / 21, 3)],
)
def test_a_width_is_found_in_one_trial_from_a_near_guess_and_else_tenfold_at_a_time(guess, trials):
    assert width_of(lambda x: bowl(x / 3), 3 * guess) == (pytest.approx(3), trials)


@pytest.mark.parametrize(("noise", "drop"), [(0, 2), (3, 8)])
def test_a_width_is_that_of_the_gentler_side_two_nats_and_two_noises_down(noise, drop):
    # A Gaussian falls by `drop` at the root of twice that, in sds.
    width, _ = width_of(lambda x: np.where(x > 0, -99 * x, drop * x / 2), 1.0, noise)
    assert width == pytest.approx(2 / (2 * drop) ** 0.5)


def test_a_level_posteriors_width_is_given_up_after_ten_trials():
    assert width_of(level, 1.0) == (pytest.approx(1e10), 10)


def test_every_coordinates_width_must_be_near_before_the_trials_end():
    posterior = posterior_of(lambda a, b: bowl(a, b / 500), 2)
    assert climbs.widths_at(posterior, End(np.zeros(2), 0.0, 0.0, True), np.ones(2)) == pytest.approx(
        [1, 500]
    )


def test_fresh_points_form_a_latin_hypercube_and_impossible_ones_are_no_starts():
    posterior = posterior_of(lambda a, b: np.where(a > 84, bowl(a / 99, b / 99), -np.inf), 2)
    posterior.family = family_of(a=WIDE, b=WIDE)
    chosen = starts.fresh_starts(posterior, 100, 99)
    levels = stats.norm.cdf(posterior.asked, scale=100)
    np.testing.assert_allclose(np.sort(levels, axis=0).T, [np.linspace(0.005, 0.995, 100)] * 2, atol=0.04)
    assert abs(np.corrcoef(levels.T)[0, 1]) < 0.4  # four standard errors
    assert sorted(start.u[0] for start in chosen) == sorted(a for a in posterior.asked[:, 0] if a > 84)
    # Ten points span each coordinate, and a step is a tenth of the prior's middle half.
    np.testing.assert_allclose(
        chosen[0].steps, np.diff(stats.norm.interval(0.5, scale=100))[0] / 10, rtol=0.1
    )


@pytest.mark.parametrize(("size", "neighbours"), [(1, 4), (3, 8)])
def test_a_fresh_point_is_compared_with_two_neighbours_for_each_coordinate_and_two_more(size, neighbours):
    ranks = np.tile(np.arange(20), (size, 1))
    for higher, is_overtopped in ((neighbours, True), (neighbours + 1, False)):
        assert starts._is_overtopped(19, ranks, 1.0 * (np.arange(20) == 19 - higher)) == is_overtopped


def known_at(top, widths):
    return SimpleNamespace(top=np.array(top), widths=np.array(widths), holds=lambda u, _: u.tolist() == top)


def test_a_line_is_tried_at_its_strata_and_from_4_to_400_widths_each_way():
    posterior = posterior_of(level, 2)
    assert not starts._peaks_along(posterior, known_at([7.0, 5.0], [9, 0.5]), 1, np.array([5.5]))
    distances = 2 * 100 ** np.linspace(0, 1, 6)
    np.testing.assert_allclose(posterior.asked[:, 1] - 5, [*-distances[::-1], 0, 0.5, *distances])
    assert (posterior.asked[:, 0] == 7).all()


def test_twins_are_the_highest_peaks_on_the_lines_and_the_one_highest_image():
    heights = {(7, 5): -2, (3, 1): -1, (-397, 5): -3, (5, 3): -4, (-3, -5): -5}
    posterior = posterior_of(
        lambda a, b: [heights.get(place, -np.inf) for place in zip(a, b, strict=True)], 2
    )
    posterior.family = family_of(a=WIDE, b=WIDE)
    twins = starts.twin_starts(posterior, known_at([3.0, 5.0], [1.0, 1.0]), 2, 2)
    assert [twin.u.tolist() for twin in twins] == [[3, 1], [7, 5], [5, 3]]


def images_of(priors, keys):
    blocks = [SimpleNamespace(key=key, priors=[prior]) for key, prior in zip(keys, priors, strict=True)]
    images = starts._mirror_images(SimpleNamespace(priors=priors, blocks=blocks), 1.0 + np.arange(len(keys)))
    return images.T


def test_signs_are_flipped_for_all_signed_coordinates_and_for_each_whole_key():
    images = images_of([FREE, FREE, LOG, FREE, LOG], "xxxyz")
    assert sorted(image.tolist() for image in images if (image < 0).sum() > 2) == [
        [-1, -2, -3, 4, 5],
        [-1, -2, 3, -4, 5],
    ]


def test_only_the_first_twelve_coordinates_are_exchanged():
    images = images_of([FREE] * 14, "x" * 14)
    exchanged = images[(images > 0).all(axis=1)]
    assert len(exchanged) == 12 * 11 / 2
    assert (exchanged[:, 12:] == [13, 14]).all()


def test_a_climb_aims_at_a_typical_height_and_only_one_astray_goes_on_to_its_peak(monkeypatch):
    climbed = []

    def climb_from(_, its_starts, goal, most_calls):
        climbed.append(([start.u[0] for start in its_starts], goal, most_calls))
        return [End(start.u - 1, 0.0, 0.0, True) for start in its_starts]

    monkeypatch.setattr(search, "climb_from", climb_from)
    monkeypatch.setattr(search, "_leads_to_known", lambda _, __, end: end.u[0] <= 0)
    monkeypatch.setattr(search, "widths_at", lambda _, __, guess: 2 * guess)
    drawn = SimpleNamespace(top=np.zeros(2), typical_height=-4, widths=np.ones(2))
    peaks = search._peaks_above(None, drawn, [Start(np.full(2, place), None) for place in (1, 2, 9)])
    assert climbed == [([1, 2, 9], -4, 3 * 40), ([1, 8], np.inf, 3 * 100)]  # for three vertices
    assert peaks[:2] == [None, None]
    assert (peaks[2].u.tolist(), peaks[2].widths.tolist()) == ([7, 7], [4, 4])


def test_each_look_is_larger_in_every_way_than_the_last_and_than_a_noisy_one(monkeypatch):
    efforts = []
    monkeypatch.setattr(search, "fresh_starts", lambda _, *effort: efforts.extend(effort) or [])
    monkeypatch.setattr(search, "twin_starts", lambda _, __, *effort: efforts.extend(effort) or [])
    monkeypatch.setattr(search, "_peaks_above", lambda *_: [])
    for is_noisy in (False, True):
        look = SecondLook()
        for _ in range(3):
            look.missed_peaks(SimpleNamespace(is_noisy=is_noisy), None)
    exact, noisy = np.reshape(efforts, (2, 3, 4))
    assert (np.diff([exact, noisy], axis=1) > 0).all()
    assert (noisy < exact).all()


def test_draws_that_take_no_peaks_are_looked_at_until_no_new_one_is_met(monkeypatch):
    slight = search.Peak(np.array([20.0]), -30.0, np.ones(1))
    monkeypatch.setattr(search, "fresh_starts", lambda *_: [None, None, slight])
    monkeypatch.setattr(search, "twin_starts", lambda *_: [])
    monkeypatch.setattr(search, "_peaks_above", lambda _, __, peaks: peaks)
    look = SecondLook()
    assert not look.warning() and not look.agreements()
    look.without_adding(SimpleNamespace(is_noisy=False), SimpleNamespace(log_evidence=7.0))
    assert look.gains == [0, 0]
    assert "found no mass that the first had missed (4 of 6 climbs" in look.agreements()[0]


# Necks


@pytest.mark.parametrize(
    ("is_noisy", "size", "is_checked"), [(False, 2, True), (True, 2, False), (False, 1, False)]
)
def test_a_neck_is_sought_only_in_an_exact_posterior_of_several_coordinates(
    is_noisy, size, is_checked, monkeypatch
):
    monkeypatch.setattr(necks, "_suspects", lambda _: [(0, 1)])
    monkeypatch.setattr(necks, "_tail_mass", lambda *_: 0.27)
    likelihood = SimpleNamespace(is_noisy=is_noisy, family=family_of(a=WIDE, b=WIDE))
    finding = necks.neck_warning(likelihood, SimpleNamespace(top=np.zeros(size)))
    assert bool(finding) == is_checked
    assert (
        not finding
        or "20% of the posterior and of the evidence, or more, at high values of a" in finding.message
    )


def test_the_three_tails_in_which_the_top_lies_furthest_out_are_the_suspects():
    draws_below = np.array([8, 99, 50, 3, 95])
    points = np.arange(100.0) - draws_below[:, None]
    drawn = SimpleNamespace(points=points, weights=np.ones(100), top=np.zeros(5))
    assert necks._suspects(drawn) == [(1, 1), (3, -1), (4, 1)]


def slices_of(monkeypatch, places, density, way=1):
    """The centres of a tail's slices and its mass, where each unit of thickness has this share of the evidence."""
    monkeypatch.setattr(necks, "_fitted", lambda _, section: section)
    monkeypatch.setattr(necks, "_log_mass", lambda *_: np.log(density) - 7)
    calls = spy(monkeypatch, necks, "_log_mass")
    drawn = SimpleNamespace(points=np.array([places, places]), weights=np.ones(len(places)), log_evidence=-7)
    vars(drawn).update(top=np.zeros(2), widths=np.array([1.0, 4]))
    mass = necks._tail_mass(None, drawn, 1, way)
    return [section.centre[1] for _, section, _ in calls], mass


@pytest.mark.parametrize(
    ("places", "way", "edge", "first"),
    [(np.arange(101.0), 1, 98, 3), (np.arange(101.0), -1, 2, 3), (np.full(9, 5.0), 1, 5, 0.5)],
)
def test_eight_ever_thicker_slices_tile_the_tail_from_its_edge(places, way, edge, first, monkeypatch):
    centres, mass = slices_of(monkeypatch, places, 0.1, way)
    bounds = edge + way * first * (1.4 ** np.arange(9) - 1) / 0.4
    np.testing.assert_allclose(centres, (bounds[:-1] + bounds[1:]) / 2)
    assert mass == pytest.approx(0.1 * np.ptp(bounds))


@pytest.mark.parametrize(("share", "slices"), [(0.9e-3, 1), (1.1e-3, 8)])
def test_slicing_ends_at_a_slice_with_under_a_thousandth_of_the_evidence(share, slices, monkeypatch):
    assert len(slices_of(monkeypatch, np.arange(101.0), share / 3)[0]) == slices


def fitted_slice(formula, start, sd):
    """Its centre, its sd, and the Newton steps that it took."""
    posterior = posterior_of(lambda held, x: 3 + formula(x), 2)
    section = necks._fitted(posterior, necks._Slice(np.array([1.0, start]), np.array([[0], [sd]])))
    return section.centre[1], abs(section.root[1, 0]), len(posterior.calls)


@pytest.mark.parametrize(
    ("start", "sd", "steps"),
    [
        (0.9, 0.51, 1),
        (0.9, 1.99, 1),
        (0.9, 0.49, 2),
        (0.9, 2.01, 2),
        (1.1, 1.0, 2),
        (5.9, 1.0, 2),
        (6.1, 1.0, 3),
        (0.0, 1900.0, 2),
        (0.0, 2100.0, 3),
        (0.0, 0.16, 2),
        (0.0, 0.15, 3),
    ],
)
def test_a_slice_is_refitted_until_it_moved_under_an_sd_and_its_width_was_about_right(start, sd, steps):
    assert fitted_slice(bowl, start, sd) == pytest.approx((0, 1, steps), abs=1e-6)


def test_a_slice_moves_five_sds_at_a_time_and_five_times_at_most():
    assert fitted_slice(bowl, 99.0, 1.0) == pytest.approx((74, 1, 5))


def test_a_slice_whose_probes_are_refused_is_narrowed_fourfold_each_time():
    assert fitted_slice(lambda x: np.where(x == 0, 0, -np.inf), 0.0, 1.0) == (0, 4.0**-5, 5)


@pytest.mark.parametrize("sds", [[0.1, 1], [1, 9]])
def test_every_direction_of_a_slice_must_have_been_about_right(sds):
    posterior = posterior_of(lambda held, x, y: bowl(x, y), 3)
    section = necks._fitted(posterior, necks._Slice(np.zeros(3), np.vstack([np.zeros(2), np.diag(sds)])))
    np.testing.assert_allclose(section.root @ section.root.T, np.diag([0, 1, 1]), atol=1e-9)
    assert len(posterior.calls) > 1


def test_the_differences_of_a_quadratic_are_its_slope_and_curvature():
    curvature = np.array([[2, 0.5, -1], [0.5, 3, 0.2], [-1, 0.2, 4]])
    slope = np.array([1, -2, 3])
    posterior = posterior_of(lambda _, *u: 7 + slope @ u - (u * (curvature @ u)).sum(axis=0) / 2, 4)
    differences = necks._differences(posterior, necks._Slice(np.zeros(4), np.eye(4)[:, 1:]))
    np.testing.assert_allclose(np.vstack(differences), np.vstack([slope, curvature]))


def test_the_mass_of_a_slice_that_has_its_proposals_shape_is_exact():
    law = stats.t(10, loc=2, scale=3)
    posterior = posterior_of(lambda x, held: 7 + law.logpdf(x), 2)
    assert necks._log_mass(
        posterior, necks._Slice(np.array([2.0, 9]), np.array([[3.0], [0]])), 1
    ) == pytest.approx(7)


def test_each_pair_of_coordinates_is_flipped_together_and_no_image_is_repeated():
    images = images_of([FREE] * 3, "xyz")
    assert np.bincount((images < 0).sum(axis=1)).tolist() == [3, 3, 3, 1]


def test_a_wall_beside_one_direction_narrows_the_whole_slice():
    posterior = posterior_of(lambda held, x, y: np.where(abs(x) < 3, bowl(x, y), -np.inf), 3)
    section = necks._fitted(posterior, necks._Slice(np.zeros(3), np.array([[0, 0], [4.0, 0], [0, 1]])))
    np.testing.assert_allclose(section.root @ section.root.T, np.diag([0, 1, 1]), atol=1e-9)


def test_a_simplex_is_level_only_if_its_lowest_corner_is_near_its_highest():
    simplex = Simplex(lambda u: -u[0], np.eye(3, 2), 4)
    assert not simplex.climb(np.inf, 0.02)
    assert simplex.heights[0] == 1  # by the one reflection that it could afford
