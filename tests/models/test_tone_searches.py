"""The searches for frequencies, colour and a prior's scale, on stand-in scores and exact signals."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy import signal as scipy_signal

from pis.core.errors import PisError
from pis.models.sinusoids import colour, estimators, prior
from pis.models.sinusoids.prior import Prior
from tests.helpers import assert_mean, make_model
from tests.models.tones import columns_of, noise_of, signal_of, wave
from tests.stand_ins import dataset

TIMES = np.arange(1.0, 33)


def nearness_to(*frequencies, calls=None):
    def score(sets):
        if calls is not None:
            calls.append(sets.copy())
        return -((np.sort(sets, axis=1) - frequencies) ** 2).sum(axis=1)

    return score


@pytest.mark.parametrize("bins", [-0.95, -0.4, 0.13, 1.1])
def test_a_frequency_is_sought_within_a_bin_of_another_where_the_periodogram_shows_nothing(bins):
    signal = signal_of(wave([0.8], [1], TIMES))
    signal.shortlist = 3
    wanted = 0.3 + bins / 32
    calls = []
    placed = estimators._place_one(
        signal, np.array([0.3]), nearness_to(*sorted([0.3, wanted]), calls=calls), 1e-7, []
    )
    assert placed == pytest.approx(wanted, abs=1 / 256 / 31**2 / 2)
    first_tries = calls[0][:, 1]
    assert np.sort(first_tries[first_tries > 0.5]).tolist() == [204 / 256, 205 / 256, 206 / 256]
    assert np.abs(first_tries - 0.3).min() > 0.05 / 32


def test_a_frequency_that_is_already_best_keeps_its_place():
    signal = signal_of(wave([0.8], [1], TIMES))
    signal.shortlist = 3
    assert estimators._place_one(
        signal, np.empty(0), nearness_to(0.123456), 1e-7, [0.123456]
    ) == pytest.approx(0.123456, abs=1e-12)


@pytest.mark.parametrize("bins", [0.3, 0.6, 1.0])
def test_any_frequency_may_be_given_up_to_split_another(bins):
    wanted = [0.1, 0.5 - bins / 64, 0.5 + bins / 64]
    split = estimators._best_split(noise_of(32), np.array([0.9, 0.1, 0.5]), nearness_to(*wanted))
    np.testing.assert_allclose(np.sort(split), wanted)


@pytest.mark.parametrize(("count", "bins", "sweeps"), [(1, 1, 0), (2, 0.009, 1), (2, 0.011, 8)])
def test_relax_sweeps_until_no_frequency_moves_a_hundredth_of_a_bin(count, bins, sweeps, monkeypatch):
    splits = []
    monkeypatch.setattr(estimators, "_best_split", lambda _, tones, score: splits.append(1) or tones)
    monkeypatch.setattr(
        estimators, "_place_one", lambda *given: given[-1][0] + (given[-1][0] > 0.5) * bins / 32
    )
    start = np.array([0.7, 0.2])[:count]
    tones = estimators.relax(noise_of(32), count, None, 0.0, start)
    assert len(splits) == sweeps
    np.testing.assert_allclose(tones, [0.2, 0.7 + sweeps * bins / 32][-count:])
    assert start[0] == 0.7


@pytest.mark.parametrize(
    ("real", "power", "cells"),
    [
        (False, [9, 8, 1, 1.5, 2, 1.5, 1, 6], [0.25, 4]),
        (True, [9, 8, 1, 1.5, 2, 1.5, 1, 0], [0, 4]),
        (True, [0, 1, 4, 3, 2, 1.5, 1, 0], [2.25, 2.25]),
    ],
)
def test_peaks_are_the_vertices_of_parabolas_and_repeat_if_there_are_too_few(real, power, cells):
    signal = noise_of(4, real)
    signal.periodogram = lambda: np.array(power, float)
    np.testing.assert_allclose(estimators.periodogram_peaks(signal, 2), np.divide(cells, 32))


@pytest.mark.parametrize(("real", "frequency"), [(True, 0.5), (True, 0.0), (True, 0.125), (False, 31 / 32)])
def test_the_plain_transform_reaches_both_ends_of_the_band(real, frequency):
    assert estimators.fft_maximum(signal_of(wave([frequency], [1], TIMES), real=real), 1) == [frequency]


@pytest.mark.parametrize("real", [False, True])
def test_the_covariance_averages_the_whole_pairs_forwards_and_backwards(real):
    values = np.random.default_rng(0).standard_normal((6, 1 if real else 2))
    values[2, -1] = np.nan
    series = values @ [1, 1j][: values.shape[1]]
    windows = np.array([side[k : k + 4] for side in (series, series[::-1].conj()) for k in range(3)])
    products = windows[:, :, None] * windows[:, None].conj()
    expected = np.nansum(products, axis=0) / np.maximum((~np.isnan(products)).sum(axis=0), 1)
    signal = estimators.Signal(values, TIMES[:6], 1.0, False)
    np.testing.assert_allclose(estimators._forward_backward_covariance(signal, 4), expected)


def test_a_lone_pair_is_its_own_average():
    signal = signal_of(np.array([2.0, 3]), np.array([1.0, 3]), real=True)
    assert estimators._forward_backward_covariance(signal, 3).tolist() == [
        [6.5, 0, 6],
        [0, 0, 0],
        [6, 0, 6.5],
    ]
    signal = signal_of(np.array([2.0, 3]), np.array([1.0, 4]), real=True)
    assert estimators._forward_backward_covariance(signal, 3)[0, 0] == 6.5


@pytest.mark.parametrize(
    ("rows", "count", "real", "windows"),
    [
        (20, 1, False, [8, 10, 12, 14, 16]),
        (300, 1, False, [120, 150]),
        (300, 80, False, [120, 150, 160]),
        (7, 2, True, [5, 6]),
        (13, 4, True, [9, 10]),
        (12, 7, False, [8, 9]),
        (10, 6, False, [7, 8]),
        (19, 6, True, [13, 14]),
    ],
)
def test_a_window_exceeds_the_rank_and_leaves_enough_rows_to_reach_it(
    rows, count, real, windows, monkeypatch
):
    tried = []
    monkeypatch.setattr(estimators, "_forward_backward_covariance", lambda _, window: window)
    monkeypatch.setattr(estimators, "fit_quality", lambda _: nearness_to(*[windows[1] / 1000] * count))

    def roots_of(window, rank):
        tried.append((window, rank))
        return np.exp([2j * np.pi * window / 1000])

    best = estimators._best_window(noise_of(rows, real), count, "MUSIC", roots_of)
    assert tried == [(window, count * (2 if real else 1)) for window in windows]
    np.testing.assert_allclose(best, [windows[1] / 1000] * count)


@pytest.mark.parametrize(("times", "words"), [([1, 2.5, 4, 5, 6], "evenly spaced"), ([1, 2, 3], "too short")])
def test_a_subspace_method_refuses_uneven_or_short_series(times, words):
    with pytest.raises(PisError, match=words):
        estimators.music(noise_of(len(times), times=np.array(times, float)), 2)


@pytest.mark.parametrize(
    ("real", "sizes", "turns", "frequencies"),
    [
        (False, [0.5, 1.1, 0.95, 2], [0.1, -0.2, 0.3, 0.4], [0.3, 0.8]),
        (True, [1, 1, 0.9, 0.9, 0.5], [0.1, -0.1, 0.3, -0.3, 0.2], [0.1, 0.3]),
        (True, [1, 0.9, 0.5], [0, 0.3, 0.2], [0, 0.3]),
        (True, [1], [-0.1], [0.1, 0.1]),
    ],
)
def test_frequencies_are_the_angles_of_the_roots_nearest_the_circle(real, sizes, turns, frequencies):
    roots = sizes * np.exp(2j * np.pi * np.array(turns))
    np.testing.assert_allclose(estimators._from_roots(noise_of(4, real), roots, 2), frequencies)


def test_music_keeps_one_root_of_each_mirrored_pair():
    steering = np.exp(2j * np.pi * 0.2 * np.arange(5))
    roots = estimators._music_roots(np.outer(steering, steering.conj()) + np.eye(5), 1)
    assert len(roots) == 4
    assert np.abs(roots).max() == pytest.approx(1, abs=1e-6)
    assert roots[-1] == pytest.approx(steering[1], abs=1e-6)


@pytest.mark.parametrize(("times", "starts"), [(TIMES[:12], 4), (TIMES[:12] ** 1.01, 2)])
def test_maximum_likelihood_polishes_each_start_and_keeps_the_best(times, starts, monkeypatch):
    tried = []

    def rough(signal, count, score, ridge, start, sweeps):
        tried.append(start)
        return np.array([0.41, 0.19]) if len(tried) == 2 else np.array([0.7, 0.9])

    monkeypatch.setattr(estimators, "relax", rough)
    frequencies = estimators.maximum_likelihood(signal_of(wave([0.2, 0.4], [1, 2j], times), times), 2)
    np.testing.assert_allclose(frequencies, [0.2, 0.4], atol=1e-7)
    assert len(tried) == starts


def test_maximum_likelihood_in_noise_is_where_the_exact_periodogram_peaks():
    series = wave([0.2], [1], TIMES[:12]) + np.random.default_rng(0).normal(0, 0.3, 12)
    peak = optimize.minimize_scalar(
        lambda f: -abs(wave([-f], [1], TIMES[:12]) @ series), bounds=(0.15, 0.25), options={"xatol": 1e-9}
    )
    assert estimators.maximum_likelihood(signal_of(series), 1) == pytest.approx([peak.x], abs=1e-5)


def test_a_filter_needs_five_values_for_each_tap():
    assert colour._fit(noise_of(17, real=True), np.empty(0), 2)[2] == 15
    with pytest.raises(PisError, match="too few consecutive samples"):
        colour._fit(noise_of(16, real=True), np.empty(0), 2)


def test_both_parts_of_a_complex_series_share_one_filter():
    series = scipy_signal.lfilter([1], [1, -0.5], np.eye(12)[0] * (3 + 4j))
    taps, variance, size = colour._fit(signal_of(series), np.empty(0), 1)
    assert [*taps, variance, size] == pytest.approx([1, -0.5, 0, 22])
    assert variance > 0


def test_colour_needs_even_times():
    with pytest.raises(PisError, match="evenly spaced"):
        colour.whitening_taps(lambda _: noise_of(3, times=np.array([1, 2.5, 4])), 1)


def scripted_whitening(rows, gains, monkeypatch):
    """The second tap says how many tones it was fitted beside. Each tone's gain is in logs of the size."""
    filters = []

    def signal_through(taps):
        signal = noise_of(rows, real=True)
        signal.taps = taps
        return signal

    def relax(signal, count, *_, **__):
        filters.append((count, *signal.taps[1:]))
        return np.zeros(count)

    def fit(signal, tones, order):
        assert len(signal.taps) == 1
        return np.array([1, len(tones)]), 50 ** (-sum(gains[: len(tones)]) / 50), 50

    monkeypatch.setattr(colour, "relax", relax)
    monkeypatch.setattr(colour, "_fit", fit)
    return colour.whitening_taps(signal_through, 1)[1], filters


@pytest.mark.parametrize(
    ("rows", "gains", "count"),
    [
        (60, [4.9], 0),
        (60, [5.1, 4.9], 1),
        (60, [1, 9.1], 2),
        (11, [9] * 9, 0),
        (35, [9] * 9, 2),
        (36, [9] * 9, 3),
        (200, [9] * 9, 6),
    ],
)
def test_the_filter_is_fitted_beside_the_tones_that_gain_five_logs_each(rows, gains, count, monkeypatch):
    assert scripted_whitening(rows, gains, monkeypatch)[0] == count


def test_tones_are_sought_in_the_raw_series_and_through_the_best_filter_then_through_their_own(monkeypatch):
    _, filters = scripted_whitening(12, [9], monkeypatch)
    assert filters == [(0,), (0, 0), (1,), (1, 1), (1, 0), (1, 1)]


def scripted_fits(signal, squares, monkeypatch):
    """So many tones leave squares[count], and lie at 0.1, 0.2 and so on."""
    monkeypatch.setattr(prior, "relax", lambda _, count, *__, **___: 0.1 * np.arange(1, count + 1))
    signal.explain = lambda tones, _: (np.array([squares[tones.shape[1]]]), None)
    signal.energy = squares[0]
    return signal


@pytest.mark.parametrize(("rows", "count", "freedom"), [(3, 1, 1), (23, 1, 20), (24, 2, 18), (200, 6, 182)])
def test_the_noise_floor_is_what_one_tone_for_twelve_values_leaves(rows, count, freedom, monkeypatch):
    squares = 100.0 - np.arange(20)
    signal = scripted_fits(noise_of(rows, real=True), squares, monkeypatch)
    assert prior.noise_floor(signal) == pytest.approx(squares[count] / freedom)


@pytest.mark.parametrize(
    ("gains", "count"), [([2.9, 9, 9], 0), ([3.1, 2.9, 9], 1), ([9, 3.1, 2.9], 2), ([9, 9, 9], 3)]
)
def test_tones_are_evident_while_each_gains_three_logs_of_the_size(gains, count, monkeypatch):
    squares = 40 ** (-np.cumsum([0, *gains]) / 40)
    assert prior.evident_count(scripted_fits(noise_of(40, real=True), squares, monkeypatch), 3) == count


@pytest.mark.parametrize(
    ("rows", "squares", "levels"),
    [
        (50, [1e6, 1e4, 900], [1e6, 1e4, 1e3, 1e3, 1e3, 1e3, 1e3]),
        (50, [1.01e4, 900], [1.01e4, 1e3, 1e3, 1e3, 1e3, 1e3, 1e3]),
        (50, 1e9 / 2 ** np.arange(9), 1e9 / 2 ** np.arange(7)),
        (6, [1e6, 1e5, 1e4, 1e3], [1e6, 1e5, 1e4, 1e4, 1e4, 1e4, 1e4]),
    ],
)
def test_each_place_has_the_power_that_was_left_when_it_peaked_and_the_rest_a_floor(
    rows, squares, levels, monkeypatch
):
    signal = scripted_fits(noise_of(rows), squares, monkeypatch)
    signal.within_a_bin = lambda is_chosen: is_chosen
    cells = np.arange(len(signal.grid))
    signal.periodogram_after = lambda tones, _: np.select([cells == len(tones), cells == 20], [50, 5.1], 4.9)
    factors = prior.narrowing(signal, 1.0)
    np.testing.assert_allclose(squares[0] / factors[:7], levels)
    assert factors[20] == 1  # a rival of a tenth of the height


@pytest.mark.parametrize(
    ("keys", "is_narrowed"),
    [({}, True), ({"amplitude_var": 3.0}, False), ({"known_amplitudes": True}, False)],
)
def test_a_files_prior_follows_its_tones_unless_the_amplitudes_or_their_variance_are_given(keys, is_narrowed):
    data = dataset(columns_of(wave([0.25], [9], TIMES), False))
    given = make_model("sinusoids", frequencies=0.25, noise_var=1e-20, **keys).given(data).prior
    assert (given.narrowing is not None) == is_narrowed
    assert (given.amplitudes is not None) == ("known_amplitudes" in keys)
    assert given.noise_known
    assert given.ridge / 64e-12 == pytest.approx(1)  # the least that keeps 64 values solvable
    if is_narrowed:
        assert given.narrowing.max() == pytest.approx(1e12 / 640)


@pytest.mark.parametrize("real", [False, True])
def test_a_trends_prior_lets_it_move_the_ends_as_far_as_a_tone_would(real):
    signal = noise_of(32, real, trend=True)
    ridges = Prior(1, 4.0, 1.0, True).ridges(signal, signal.columns(np.array([[0.3]])))[:, 0]
    assert ridges[0] == 4
    at_the_end = np.sin(2 * np.pi * signal.fixed * 16)
    np.testing.assert_allclose(at_the_end**2 / ridges[1:], 1 / 4, rtol=1e-3)


def test_an_unknown_noise_is_drawn_from_its_inverse_gamma_posterior():
    signal = noise_of(4, real=True)
    variances = Prior(1, 1e12, 0.1, False).draw_noise(
        signal, np.full((4000, 1), 0.3), 1e12, np.random.default_rng(0)
    )
    assert_mean(1 / variances, (1 + 2) / (0.1 + signal.energy / 2))


@pytest.mark.parametrize("is_known", [False, True])
def test_with_the_noise_integrated_out_errors_are_student_and_otherwise_normal(is_known):
    errors = np.array([1.0, 2, 3, 0.5])
    signal = noise_of(4, real=True, errors=errors[:, None])
    cov = 3 * np.diag(errors**2) * np.mean(errors**-2)
    law = stats.multivariate_normal(cov=cov) if is_known else stats.multivariate_t(shape=cov, df=2)
    score = Prior(1, 1.0, 3.0, is_known).log_noise_integral(signal, np.array(signal.energy))
    assert score == pytest.approx(law.logpdf(signal.y[0]))


def test_the_largest_simulated_amplitude_scales_the_prior():
    settings = make_model("sinusoids", amplitudes=[0.1, 6.0], noise_var=0.9)
    assert prior.simulation_prior(settings, noise_of(8), 2).ridge == pytest.approx(0.9 / (5 * 3**2))
