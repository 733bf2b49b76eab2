"""The targets of sinusoids, their grid posterior and their list of tones, on surfaces whose answers are known."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.summaries import MARGINAL_LEVELS
from pis.core.types import Yardstick
from pis.models.sinusoids import exact, observed, posterior, tones
from pis.models.sinusoids.counting import CountTarget
from pis.models.sinusoids.frequencies import FrequencyTarget
from pis.models.sinusoids.posterior import FullTarget, KnownAmplitudes, MarginalTarget
from pis.models.sinusoids.prior import Prior
from tests.helpers import assert_mean, make_model
from tests.models.tones import columns_of, noise_of, signal_of, wave
from tests.stand_ins import dataset, estimate_of

TIMES = np.arange(1.0, 17)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Surface:
    """A target with 100 cells a frequency at first, between 1 and 1.5 cycles a step of 2."""

    def __init__(self, score, count=1, hope=0.0, span=42, regular=True):
        self.signal = SimpleNamespace(span=span, band=0.5, regular=regular, unit=2.0)
        self.count = count
        self.interval = (1.0, 1.5)
        self.log_uniform = math.log(math.factorial(count) * 2**count)
        self.score = score
        self.hope = hope
        self.sizes = []

    def scores_and_hopes(self, points, width):
        self.sizes.append(round(0.5 / width))
        scores = self.score(points) + np.zeros(len(points))
        return scores, scores + self.hope

    def solved(self, most_cells=1e5):
        return exact.grid_posterior(self, np.zeros(self.count + 1), 5e9 / most_cells)


@pytest.mark.parametrize(("cells_across", "size"), [(12.5, 800), (11.5, 1600)])
def test_cells_are_halved_until_twelve_lie_across_a_normal_peak(cells_across, size):
    law = stats.norm(1.2, cells_across * 0.5 / 800 / (2 * np.pi**0.5))
    surface = Surface(lambda points: law.logpdf(points[:, 0]))
    answer = surface.solved().exact
    assert surface.sizes[-1] == size
    np.testing.assert_allclose([answer.mean[0], answer.sd[0]], [[0.6, np.nan], [law.std() / 2, np.nan]])
    assert answer.log_evidence == pytest.approx(np.log(2))
    expected = np.column_stack([law.ppf(MARGINAL_LEVELS) / 2, np.nan * MARGINAL_LEVELS])
    np.testing.assert_allclose(answer.extra["marginals"], expected, atol=0.5 / size / 2)


def test_two_ordered_frequencies_that_the_data_say_nothing_of_keep_their_prior():
    surface = Surface(lambda _: -3.0, count=2, span=2)
    answer = surface.solved().exact
    assert surface.sizes == [20, 40]
    np.testing.assert_allclose(answer.mean[0, :2], 0.5 + 0.25 * np.array([1 / 3, 2 / 3]), rtol=1e-9)
    np.testing.assert_allclose(answer.sd[0, :2], 0.25 * stats.beta(1, 2).std(), rtol=1e-3)
    assert answer.log_evidence == pytest.approx(-3)


def test_two_frequencies_need_twelve_cells_across_each():
    sd = 11 * 0.5 / 40 / (2 * np.pi**0.5)
    surface = Surface(lambda points: stats.norm.logpdf(points, [1.13, 1.37], sd).sum(axis=1), count=2, span=2)
    assert surface.solved().exact
    assert surface.sizes == [20, 40, 80]


@pytest.mark.parametrize(
    ("drift", "hope", "settles"), [(0.009, 11.9, True), (0.011, 0, False), (0, 12.1, False)]
)
def test_a_grid_settles_once_its_evidence_stays_and_no_peak_can_hide(drift, hope, settles):
    surface = Surface(lambda _: -50 - drift * len(surface.sizes), hope=hope)
    yardstick = surface.solved(most_cells=500)
    assert surface.sizes == ([100, 200] if settles else [100, 200, 400])
    assert bool(yardstick.exact) == settles
    assert [finding.kind for finding in yardstick.warnings] == ([] if settles else ["no_reference"])


def test_only_cells_near_the_peak_are_refined_and_the_best_hope_decides():
    counts = []

    def score(points):
        counts.append(len(points))
        return stats.norm.logpdf(points[:, 0], 1.2, 0.001)

    assert Surface(score).solved().exact
    assert max(counts) < 200
    assert not Surface(score, hope=13.0).solved(most_cells=500).exact


@pytest.mark.parametrize(("sds", "settles"), [(0.009, True), (0.011, False)])
def test_a_grid_settles_once_its_mean_moves_under_a_hundredth_of_an_sd(sds, settles):
    surface = Surface(
        lambda points: stats.norm.logpdf(points[:, 0], 1.2 + 0.03 * sds * len(surface.sizes), 0.03)
    )
    assert bool(surface.solved(most_cells=500).exact) == settles


@pytest.mark.parametrize(("keys", "cells"), [({}, 100), ({"regular": False}, 800), ({"count": 2}, 5000)])
def test_a_grid_that_would_cost_too_much_from_the_start_is_left_out_in_silence(keys, cells):
    surface = Surface(lambda _: 0.0, **keys)
    assert not surface.solved(0.995 * cells).warnings
    assert surface.sizes == []
    assert surface.solved(1.02 * cells).warnings
    assert surface.sizes == [100]


@pytest.mark.parametrize("keys", [{"count": 3, "span": 2}, {"span": 2e6}])
def test_three_frequencies_or_over_four_million_cells_get_no_grid(keys):
    yardstick = Surface(None, **keys).solved(most_cells=1e9)
    assert (yardstick.exact, bool(yardstick.warnings)) == (None, False)


@pytest.mark.parametrize(("count", "children"), [(499, 6), (500, 2)])
def test_only_while_cells_are_few_are_their_neighbours_kept(count, children):
    cells = 5 + 5 * np.arange(count)[:, None]
    assert len(exact._refined(cells, np.zeros(count), 0.0, 9999)) == count * children


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("baseline", [{}, {"offset": True}, {"trend": True}])
def test_the_bound_is_the_inverse_of_the_numerical_information_beside_a_baseline(baseline, real):
    times = 3 + 0.5 * np.arange(9)
    terms = {"offset": 1, "trend": 2}.get(next(iter(baseline), None), 0) * (1 if real else 2)
    shapes = np.column_stack([times**0, times] if real else [times**0, 1j * times**0, times, 1j * times])

    def mean(x):
        return columns_of(
            wave(x[:1], x[1:2] * np.exp(1j * x[2]), times) + shapes[:, :terms] @ x[3:], real
        ).ravel()

    truth = np.array([0.4, 2, 0.5, *np.zeros(terms)])
    slopes = np.array([mean(truth + step) - mean(truth - step) for step in 1e-6 * np.eye(len(truth))]) / 2e-6
    signal = noise_of(9, real, times=times, step=0.5, **baseline)
    expected = 0.7 * np.diag(np.linalg.inv(slopes @ slopes.T))[:3]
    np.testing.assert_allclose(exact.cramer_rao(signal, truth[:3], 0.7, False), expected, rtol=1e-5)


@pytest.mark.parametrize(("amplitude", "has_bound"), [(1e-6, True), (1e6, True), (1e-10, False)])
def test_a_tone_that_is_lost_in_rounding_has_no_bound(amplitude, has_bound):
    bounds = exact.cramer_rao(noise_of(16), np.array([0.2, amplitude, 0]), 1.0, False)
    assert np.isfinite(bounds).tolist() == [has_bound] * 3


@pytest.mark.parametrize(("squares", "hoped"), [(1.0, 1 - 8 * 0.01), (0.05, 0)])
def test_a_cell_may_hide_eight_times_what_detuning_by_half_of_it_costs(squares, hoped):
    errors = np.repeat([[1.0], [2], [2], [1]], 4, axis=0) * [1, 1]
    signal = signal_of(wave([0.25], [3], TIMES), errors=errors)
    small_cost = signal.least_squares(np.array([[0.25 + 1e-4]])) - signal.least_squares(np.array([[0.25]]))
    width = 2e-4 * np.sqrt(0.01 / small_cost[0])  # the cost goes as its square
    prior = Prior(1, 1.0, 0.5, True)
    scores, hopes = posterior.scores_and_hopes(signal, prior, np.array([squares]), 3.0, width)
    assert hopes - scores == pytest.approx([squares - hoped], rel=1e-3)
    assert scores == pytest.approx(prior.log_noise_integral(signal, np.array([squares])) - 1.5)


def test_known_amplitudes_go_with_the_frequencies_in_order_from_zero():
    amplitudes = np.array([2j, 0.5])
    series = wave([0.02, 0.95], amplitudes, TIMES)
    target = KnownAmplitudes(signal_of(series), Prior(2, 1.0, 0.25, True, amplitudes))
    points = np.array([[0.03, 0.9]])
    errors = columns_of(series - wave(points[0], amplitudes, TIMES), False)
    assert target.interval == (0, 1)
    assert target.log_likelihood(points) == pytest.approx([stats.norm.logpdf(errors, 0, 0.5).sum()])
    np.testing.assert_allclose(target.report(points, None), [[0.03, 0.9, 2, 0.5, np.pi / 2, 0]], atol=1e-12)


def test_the_circle_is_cut_opposite_a_lone_tone_even_if_its_amplitude_is_known():
    target = KnownAmplitudes(signal_of(wave([0.875], [1], TIMES)), Prior(1, 1.0, 1.0, True, np.ones(1)))
    assert target.interval == pytest.approx((0.375, 1.375))
    np.testing.assert_allclose(target.arrange(np.array([0.1, 2.5, -0.2])), [0.5, 0.8, 1.1])


def full_target(is_known=False, count=2, **others):
    signal = signal_of(wave([0.25, 0.625], [2j, 3], TIMES), **others)
    return FullTarget(signal, Prior(count, 16.0, 0.5, is_known))


@pytest.mark.parametrize("is_known", [False, True])
def test_the_full_likelihood_is_normal_about_the_reported_tones_with_the_stated_errors(is_known, rng):
    errors = rng.uniform(1, 3, (16, 2))
    target = full_target(is_known, errors=errors)
    point = target.sample_prior(1, rng)
    frequencies, sizes, phases = target.report(point, None).reshape(3, 2)
    left = wave([0.25, 0.625], [2j, 3], TIMES) - wave(frequencies, sizes * np.exp(1j * phases), TIMES)
    noise = 0.5 if is_known else np.exp(point[0, 6])
    sds = errors * np.sqrt(noise * np.mean(errors**-2))
    assert target.log_likelihood(point) == pytest.approx(
        [stats.norm.logpdf(columns_of(left, False), 0, sds).sum()]
    )


def test_each_tone_is_a_block_and_the_baseline_and_noise_share_one():
    assert full_target(is_known=True).blocks == [[0, 2, 4], [1, 3, 5]]
    assert full_target(offset=True).blocks == [[0, 2, 5], [1, 3, 6], [4, 7, 8]]


@pytest.mark.parametrize(
    ("method", "frequencies", "sizes", "squares"),
    [
        ("periodogram", [0.25, 0.625], [1, 1.5], 104),  # a ridge of 16 halves each amplitude
        ("yule_walker", [0.25, 0.625], [1, 1.5], 104),
        ("yule_walker_only", [0.25, 0.625], [0, 0], 104),
        ("fft", [0.625, 0.625], [0, 0], 112),
    ],
)
def test_a_start_has_the_methods_frequencies_and_the_noise_that_they_leave(
    method, frequencies, sizes, squares
):
    target = full_target()
    start = target.start(method)
    reported = target.report(start[None], None)[0]
    order = np.argsort(reported[:2] % 1)
    np.testing.assert_allclose(reported[order] % 1, frequencies, atol=0.1 / 16)
    np.testing.assert_allclose(reported[2 + order], sizes, atol=0.02)
    assert np.exp(start[-1]) == pytest.approx(squares / 32, rel=0.01)


@pytest.mark.parametrize("guess", [[0.0, 0.0], [0.5, 0.5], [0.3, 0.3], [0.4, 0.1]])
def test_a_start_is_strictly_ordered_and_inside_the_band(guess):
    target = FrequencyTarget(noise_of(16, real=True), 2)
    target._first_guess = lambda _: np.array(guess)
    start = target.start("fft")
    assert 0 < start[0] < start[1] < 0.5
    np.testing.assert_allclose(start, np.sort(guess), atol=1e-8)


@pytest.mark.parametrize("real", [False, True])
def test_jumps_are_a_third_flat_a_third_by_the_periodogram_and_a_third_cauchy_about_the_fit(real):
    signal = noise_of(16, real)
    target = FrequencyTarget(signal, 2)
    target._peak = np.array([0.01, 0.3])
    gaps = np.abs(signal.grid[:, None] + 1 / 256 - target._peak)
    near = stats.cauchy.pdf(gaps if real else np.minimum(gaps, 1 - gaps), scale=0.1 / 16).sum(axis=1)
    power = signal.periodogram()
    density = (1 + power / power.mean() + near / near.mean()) / 3
    np.testing.assert_allclose(np.exp(target._log_law(signal.grid + 1 / 256)), density)


def test_a_draw_is_uniform_within_its_cell_and_lies_after_the_cut(rng):
    target = FrequencyTarget(noise_of(16), 1)
    target.interval = (0.5, 1.5)
    law = np.cumsum(np.isin(np.arange(128), [3, 127])) / 2
    cells, within = np.divmod(128 * target._draw_anywhere((1000,), rng, law), 1)
    assert set(cells) == {127, 131}
    assert_mean(within, 0.5)
    assert (
        target._draw_anywhere((9,), rng, 0 * law) // (1 / 128) == 127
    ).all()  # a law that rounding left short


def test_a_relocated_frequency_takes_its_coefficients_along(rng):
    target = full_target(offset=True)
    points = np.tile(np.append(target.interval[0] + np.array([0.3, 0.6]), np.arange(7.0)), (60, 1))
    moved = target.relocate(points, rng)
    is_swapped = moved[:, 2] == 1
    assert 0 < is_swapped.sum() < 60
    assert (moved[:, 0] < moved[:, 1]).all()
    assert (moved[is_swapped, 2:] == [1, 0, 2, 4, 3, 5, 6]).all()
    unswapped = np.where(is_swapped[:, None], moved[:, 1::-1], moved[:, :2])
    assert ((unswapped == points[:, :2]).sum(axis=1) == 1).all()


def test_a_jump_moves_one_frequency_and_keeps_the_order(rng):
    target = MarginalTarget(noise_of(16, real=True), Prior(2, 1.0, 1.0, True))
    moved, _ = target.jump(np.tile([0.2, 0.3], (50, 1)), rng)
    assert (np.isin(moved, [0.2, 0.3]).sum(axis=1) == 1).all()
    assert (moved[:, 0] < moved[:, 1]).all()


def count_target():
    return CountTarget(signal_of(wave([0.25], [3], TIMES), real=True, step=2.0), Prior(2, 1e-3, 1e-6, True))


def test_the_base_of_the_slots_weighs_back_to_the_prior_of_the_count(rng):
    target = count_target()
    points = target.sample_base(6000, rng)
    weights = np.exp(-target.log_base_ratio(points))[:, None]
    assert_mean(weights * (target.report(points, None) == [0, 1, 2]), np.array([4, 2, 1]) / 7)
    assert_mean(points[points > 0.5], 0.75)


def test_a_slot_that_is_off_changes_no_likelihood_and_is_blank_in_the_draws(rng):
    target = count_target()
    points = np.array([[0.25, 0.75], [0.6, 0.9]])
    alone = MarginalTarget(target.signal, Prior(1, 1e-3, 1e-6, True))
    assert target.log_likelihood(points[:1]) == pytest.approx(alone.log_likelihood(points[:1, :1]))
    tables = target.tables(points, np.array([0.75, 0.25]), rng)
    assert list(tables["counts"]["count"]) == [0, 1, 2]
    assert tables["counts"]["probability"].tolist() == [0.25, 0.75, 0]
    draws = tables["draws"]
    assert [np.nansum(draws[name]) for name in ("count", "f1", "f2", "a2")] == [750, 750 / 8, 0, 0]
    assert np.nanmean(draws["a1"]) == pytest.approx(3, abs=1e-3)


def test_the_table_of_tones_is_in_the_files_unit_and_reaches_a_bin_and_a_half(rng):
    target = MarginalTarget(signal_of(wave([0.25], [3], TIMES), step=4.0), Prior(1, 1e-3, 1e-6, True))
    offsets = np.append(np.linspace(-0.01, 0.01, 96), [-1.6, -1.4, 1.4, 1.6]) / 16
    table = target.tables(1.25 + offsets[:, None], np.full(100, 0.01), rng)["tones"]
    assert table["frequency"][0] == pytest.approx(0.25 / 4)
    assert table["probability"].tolist() == [0.98]


def hump(centre, count):
    return centre + stats.norm.ppf((np.arange(count) + 0.5) / count)


@pytest.mark.parametrize(("gap", "modes"), [(3.2, 1), (4.2, 2)])
def test_modes_are_parted_at_a_valley_of_a_third_of_their_height(gap, modes):
    bounds = list(tones._peaks(np.sort(np.append(hump(0, 1000), hump(gap, 1000))), 1000, 10.0))
    assert len(bounds) == modes
    if modes == 2:
        np.testing.assert_allclose(bounds, [[-15, gap / 2], [gap / 2, gap + 15]], atol=0.15)


def test_a_mode_is_centred_on_the_middle_of_its_five_closest_draws():
    assert list(tones._peaks(np.array([0, 6, 7, 8, 9, 10, 17.0]), 7, 2.0)) == [(5, 11)]
    assert list(tones._peaks(np.arange(5.0), 5, 2.0)) == [(-1, 5)]
    assert list(tones._peaks(np.arange(4.0), 4, 2.0)) == []


def test_of_two_frequencies_in_one_mode_the_stronger_is_the_tone():
    frequencies = np.column_stack([hump(0, 100), np.full(100, np.nan)])
    frequencies[:10, 1] = 0.1
    amplitudes = np.tile([0.1, 0.2], (100, 1))
    (tone,) = tones.tone_members(frequencies, amplitudes, 10.0)
    assert tone.tolist() == [[False, True]] * 10 + [[True, False]] * 90


def test_close_tones_are_told_apart_only_in_the_draws_that_have_both():
    frequencies = hump(0, 100)[:, None] + [0, 0.1]
    frequencies[::5, 1] = np.nan
    first, second = tones.tone_members(frequencies, np.ones((100, 2)), 10.0)
    assert (first.sum(axis=0).tolist(), second.sum(axis=0).tolist()) == ([80, 0], [0, 80])


@pytest.mark.parametrize(("draws", "listed"), [(49, 0), (51, 1)])
def test_a_tone_needs_a_probability_of_a_twentieth(draws, listed):
    frequencies = np.append(hump(9, draws), np.full(1000 - draws, np.nan))[:, None]
    assert len(tones.find_tones(frequencies, np.ones((1000, 1)), 10.0, 0.0)["frequency"]) == listed


def test_tones_are_ranked_by_amplitude_times_probability_and_a_point_counts_as_certain():
    table = tones.tone_table([(1, 0, 10, 0.2), (2, 0, 3, np.nan), (3, 0, 4, 1)], 0.0)
    assert table["frequency"].tolist() == [3, 2, 1]


def simulated(**keys):
    model = make_model("sinusoids", **keys)
    data = model.simulate(np.random.default_rng(0))
    return model.given(data), data


@pytest.mark.parametrize(("rows", "evident", "slots"), [(40, 2, 5), (15, 2, 3), (3, 0, 1), (200, 99, 23)])
def test_there_are_three_spare_slots_but_four_values_for_each(rows, evident, slots, monkeypatch):
    monkeypatch.setattr(observed, "evident_count", lambda _, most: min(evident, most))
    assert simulated(count="auto", real=True, frequencies=0.2, samples=rows)[0].count == slots


def test_an_inferred_count_needs_integrated_amplitudes_and_warns_at_its_limit(rng):
    data = dataset(rng.random((6, 2)))
    recording = make_model("sinusoids", count="auto").given(data)
    with pytest.raises(PisError, match="sampler=tempered"):
        recording.target(marginal=False)
    estimate = estimate_of([[3]], tables={"counts": {"probability": [0, 0, 0, 1]}})
    recording.conclude(data, [estimate])
    assert [finding.kind for finding in estimate.warnings] == ["count_limit"]
    assert "were searched" in estimate.notes[0]


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"frequencies": 0.2}, "f1 a1 phase1"),
        ({"frequencies": [0.2, 0.4], "known_amplitudes": True}, "f1 f2 sum"),
        ({"frequencies": [0.2, 0.4, 0.6]}, "f1 f2 f3 a1 a2 a3 phase1 phase2 phase3 sum"),
        ({"frequencies": [0.2, 0.4, 0.6, 0.8]}, "f1 f2 f3 f4 sum"),
    ],
)
def test_amplitudes_and_phases_are_bounded_and_scored_only_if_few_and_unknown(keys, names, monkeypatch, rng):
    monkeypatch.setattr(observed, "grid_posterior", lambda *_: Yardstick())
    recording, data = simulated(**keys)
    bounds = recording.yardstick(data, rng).metrics
    assert list(bounds) == [f"crlb_{name}" for name in names.split()]
    least = exact.cramer_rao(recording.signal, data.truth[0], data.extra["noise"], "known_amplitudes" in keys)
    assert bounds["crlb_f1"] == least[0]
    metrics = recording.metrics(data, estimate_of(data.truth))
    assert ("inlier_mse_sum" in metrics) == ("sum" in names)
    assert recording.curves(data, estimate_of(data.truth)) == {}


@pytest.mark.parametrize("method", ["refined", "music"])
def test_a_point_estimate_has_the_least_squares_amplitude_and_phase(method):
    recording, data = simulated(frequencies=0.3, amplitudes=2.0, phases=-1.0, noise_var=1e-10)
    estimate = estimate_of(recording.point_estimate(method))
    recording.conclude(data, [estimate])
    np.testing.assert_allclose(estimate.mean, data.truth, atol=1e-3)
