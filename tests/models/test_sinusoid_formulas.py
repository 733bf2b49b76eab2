"""The sinusoid models' signal, sampling, estimators, metrics and tables, against NumPy and closed forms."""

import math

import numpy as np
import pytest
from scipy import signal as scipy_signal
from scipy import stats

from pis.core.errors import PisError
from pis.models.sinusoids import colour, estimators, exact, prior, reporting, sampling, tones
from pis.models.sinusoids.band import Band
from pis.models.sinusoids.counting import count_limit_warning
from pis.models.sinusoids.groups import prior as group_prior
from pis.models.sinusoids.groups import tables as group_tables
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.signal import Signal, baseline
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

TIMES = np.arange(1.0, 41)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def wave(frequencies, amplitudes, times=TIMES):
    return np.exp(2j * np.pi * np.outer(times, frequencies)) @ np.array(amplitudes, complex)


def signal_of(series, times=TIMES, real=False, errors=None):
    return Signal(np.column_stack([series.real, series.imag][: 2 - real]), times, 1.0, False, errors)


def observed(**keys):
    model = make_model("sinusoids", **keys)
    data = model.simulate(np.random.default_rng(0))
    return model.given(data), data


@pytest.mark.parametrize(("real", "variance"), [(False, 0.25), (True, 0.25)])
def test_simulated_noise_has_the_stated_ratio_to_the_signal(real, variance):
    _, data = observed(
        frequencies=[0.3, 0.1], amplitudes=[1, 3], phases=[0.5, -1], snr_db=10, samples=4000, real=real
    )
    np.testing.assert_allclose(data.truth[0], [0.1, 0.3, 3, 1, -1, 0.5])
    clean = wave([0.1, 0.3], [3 * np.exp(-1j), np.exp(0.5j)], np.arange(1, 4001))
    assert_mean((data.values - np.column_stack([clean.real, clean.imag][: 2 - real])) ** 2, variance)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_the_periodogram_is_the_weighted_transform(jitter, rng):
    times = np.delete(TIMES, 7) + jitter * rng.random(39)
    series = rng.standard_normal(39) + 1j * rng.standard_normal(39)
    errors = rng.uniform(1, 2, (39, 1))
    signal = signal_of(series, times, errors=np.tile(errors, 2))
    weights = errors[:, 0] ** -2 / np.mean(errors**-2)
    expected = np.abs(np.exp(-2j * np.pi * np.outer(signal.grid, times)) @ (weights * series)) ** 2 / 39
    np.testing.assert_allclose(signal.periodogram(), expected)
    assert len(signal.grid) == 512 and signal.cells(np.array([0.25, 1.5])).tolist() == [128, 256]
    assert (signal.energy, signal.log_jacobian) == pytest.approx(
        (weights @ np.abs(series) ** 2, np.log(weights).sum())
    )
    assert (signal.circular, signal.regular, signal.span) == (
        not jitter,
        False,
        pytest.approx(np.ptp(times) + 1),
    )


def test_a_baseline_is_the_weighted_line(rng):
    values, weights = rng.random((2, 40))
    line = np.polyfit(TIMES[1:], values[1:], 1, w=weights[1:] ** 0.5)
    values[0] = np.nan
    np.testing.assert_allclose(
        baseline(TIMES, values, weights, True, np.array([0, 99])), np.polyval(line, [0, 99])
    )
    np.testing.assert_allclose(
        baseline(TIMES, values, weights, False), np.average(values[1:], weights=weights[1:])
    )


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("name", "tolerance"), [("music", 1e-6), ("yule_walker", 1e-6), ("mle", 1e-7)])
def test_each_estimator_finds_tones_without_noise(name, tolerance, real):
    signal = signal_of(wave([0.1234, 0.3712], [1j, 2]), real=real)
    np.testing.assert_allclose(estimators.ESTIMATORS[name](signal, 2), [0.1234, 0.3712], atol=tolerance)
    assert estimators.fft_maximum(signal, 2).tolist() == [0.375, 0.375]


def test_the_periodograms_peaks_are_refined_between_its_grid_points():
    series = wave([0.1234, 0.3712], [1j, 2])
    fine = np.linspace([0.11, 0.36], [0.135, 0.385], 2501).T
    power = np.abs(np.exp(-2j * np.pi * fine[..., None] * TIMES) @ series)
    peaks = fine[[0, 1], power.argmax(axis=1)]
    np.testing.assert_allclose(estimators.periodogram_peaks(signal_of(series), 2), peaks, atol=1e-4)


def test_a_lone_peak_is_placed_between_the_cells_and_relax_parts_close_tones():
    assert estimators.periodogram_peaks(signal_of(wave([0.9993], [1])), 1) == pytest.approx(
        [0.9993], abs=1e-5
    )
    signal = signal_of(wave([0.3, 0.31], [1, 1j]))
    score = estimators.fit_quality(signal)
    np.testing.assert_allclose(
        estimators.relax(signal, 1, estimators.fit_quality(signal_of(wave([0.31234], [1]))), 1e-7),
        [0.31234],
        atol=3e-6,
    )
    split = estimators._best_split(signal, np.array([0.305, 0.8]), score)
    np.testing.assert_allclose(np.sort(split), [0.305 - 0.15 / 40, 0.305 + 0.15 / 40])


@pytest.mark.parametrize(
    ("samples", "real", "has_room"), [(4, False, True), (3, False, False), (7, True, True), (6, True, False)]
)
def test_a_subspace_method_needs_three_samples_for_two_exponentials(samples, real, has_room):
    assert estimators._has_room(signal_of(np.ones(samples), TIMES[:samples], real), 2) == has_room


def test_the_whitening_filter_is_scipys_and_is_recovered_beside_a_tone(rng):
    taps = np.array([1, -0.8, 0.3])
    values = rng.standard_normal(9)
    slots = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9])
    expected = np.where([0, 0, 1, 1, 0, 0, 1, 1, 1], scipy_signal.lfilter(taps, 1, values), np.nan)
    np.testing.assert_allclose(colour.filtered(values, slots, taps), expected)
    np.testing.assert_allclose(
        colour.gain(taps, np.array([0.1])), scipy_signal.freqz(taps, worN=[0.1], fs=1)[1]
    )
    times = np.arange(1.0, 2001)
    series = scipy_signal.lfilter([0.5], taps, rng.standard_normal(2000)) + wave([0.2], [3], times).real
    found, variance, count = colour._fit(signal_of(series, times, real=True), np.array([0.2]), 2)
    np.testing.assert_allclose([*found, variance, count], [*taps, 0.25, 1998], atol=4 / 2000**0.5)


@pytest.mark.parametrize(
    ("gaps", "step"),
    [
        ([2, 2, 6, 2], 2),
        ([2, 2.1, 1.9, 2, 2.6], 2),
        ([2, 3, 2, 5], 1),
        ([1, 1.37, 2.718, 0.9], 5.988 / 500),
        ([2, 2.21, 2, 2.2137], 8.4237 / 500),
    ],
)
def test_even_times_set_the_band_and_others_are_searched_to_fifty_cycles_a_sample(gaps, step):
    assert sampling.time_step([np.cumsum([7.0, *gaps])]) == pytest.approx(step)


def test_rounded_times_are_put_back_on_their_lattice():
    (times,), unit = sampling.on_lattice([np.round(5 + np.array([0, 1, 2, 6]) / 3, 4)], 0.3333)
    np.testing.assert_allclose([unit, *times], [1 / 3, 5, 16 / 3, 17 / 3, 7])
    assert sampling.on_lattice([np.array([0, 1, 2.0015])], 1.0)[0][0][1] == 1


def test_nightly_sampling_repeats_once_a_day_and_random_sampling_never(rng):
    nightly = signal_of(np.ones(60), 10 * (np.arange(60) + 0.1 * rng.random(60)))
    assert sampling.rhythm(nightly, [nightly]) == pytest.approx(0.1, abs=3e-4)
    scattered = signal_of(np.ones(60), np.sort(600 * rng.random(60)))
    assert sampling.rhythm(scattered, [scattered]) is None


def test_the_noise_floor_and_the_count_of_evident_tones(rng):
    times = np.arange(1.0, 401)
    noise = 0.5 * (rng.standard_normal(400) + 1j * rng.standard_normal(400))
    signal = signal_of(wave([0.1, 0.4], [30, 0.5], times) + noise, times)
    assert prior.noise_floor(signal) == pytest.approx(np.mean(np.abs(noise) ** 2) / 2, rel=0.07)
    assert (prior.evident_count(signal, 9), prior.evident_count(signal, 1)) == (2, 1)
    factors = prior.narrowing(signal, 0.25)[signal.cells(np.array([0.1, 0.4, 0.7]))]
    np.testing.assert_allclose(factors, [1, signal.energy / 2000, signal.energy / 2000])
    assert prior.narrowing(signal, signal.energy / 80_000 * 1.01) is None


def test_the_priors_scale_comes_from_the_thesis_or_from_the_file(rng):
    for amplitude, variance in ((1.5, 5), (6, 45), (0.1, 0.05)):
        recording, _ = observed(amplitudes=amplitude, noise_var=0.01)
        assert (recording.prior.noise, recording.prior.ridge) == pytest.approx((0.005, 0.01 / variance))
    values = rng.standard_normal((40, 2))
    from_file = make_model("sinusoids", noise_var=3.0).given(dataset(values)).prior
    assert (from_file.noise, from_file.ridge) == pytest.approx((1.5, 3 / (2 * np.sum(values**2) / 40)))
    with_errors = make_model("sinusoids", noise_var=3.0).given(dataset(values, errors=np.full((40, 2), 2.0)))
    assert with_errors.prior.noise == pytest.approx(12)
    assert make_model("sinusoids", noise_var=1.0).given(dataset(values[:3]))
    with pytest.raises(PisError, match="too short"):
        make_model("sinusoids", noise_var=1.0).given(dataset(values[:2]))


def test_the_base_that_tempering_starts_from_has_the_density_that_it_states(rng):
    recording, _ = observed(frequencies=[0.1, 0.4], real=True)
    target = recording.target(marginal=True)
    points = target.sample_base(20_000, rng)
    assert target.log_prior(points) == pytest.approx(np.log(2 / 0.5**2))
    weights = np.exp(-target.log_base_ratio(points))[:, None]
    assert_mean(np.hstack([weights, weights * points]), [1, 1 / 6, 1 / 3])
    moved, log_ratios = target.jump(points[:50], rng)
    np.testing.assert_allclose(
        log_ratios, target.log_base_ratio(points[:50]) - target.log_base_ratio(moved), atol=1e-12
    )
    assert target.log_prior(np.array([[0.3, 0.2], [-0.1, 0.2], [0.2, 0.6]])).tolist() == [-np.inf] * 3
    assert 0.45 < observed(frequencies=[0.99, 0.03])[0].target(marginal=True).interval[0] < 0.57


def test_each_further_tone_is_half_as_likely(rng):
    target = observed(count="auto")[0].target(marginal=True)
    chances = 0.5 ** np.arange(target.count + 1)
    counts = target.report(target.sample_prior(4000, rng), None)
    assert_mean(counts == np.arange(target.count + 1), chances / chances.sum())
    for count in range(target.count + 1):
        point = target.interval[0] + np.sort(rng.random(target.count) + (np.arange(target.count) >= count))
        volume = 1 / (math.factorial(count) * math.factorial(target.count - count))
        assert np.exp(target.log_prior(point[None])) * volume == pytest.approx(chances[count] / chances.sum())


def test_the_full_targets_prior_is_drawn_as_it_is_scored(rng):
    target = observed(frequencies=0.3, known_noise=False)[0].target(marginal=False)
    points = target.sample_prior(2000, rng)
    noise = stats.invgamma(1, scale=target.prior.noise)
    sds = np.sqrt(np.exp(points[:, 3:]) / target.prior.ridge)
    expected = (
        noise.logpdf(np.exp(points[:, 3]))
        + points[:, 3]
        + stats.norm.logpdf(points[:, 1:3], 0, sds).sum(axis=1)
    )
    np.testing.assert_allclose(target.log_prior(points), expected)
    assert stats.kstest(np.exp(points[:, 3]), noise.cdf).pvalue > 1e-3
    assert_mean((points[:, 1:3] / sds) ** 2, 1.0)
    assert target.blocks == [[0, 1, 2], [3]]
    np.testing.assert_allclose(target.scales(rng), [0.1, 0.5, 0.5, 1])


@pytest.mark.parametrize(
    ("error", "outliers"), [(0.039, (0, 0)), (0.041, (0, 1)), (0.099, (0, 1)), (0.101, (1, 1))]
)
def test_square_errors_and_outliers(error, outliers):
    recording, data = observed(frequencies=[0.02, 0.5], amplitudes=2.0, phases=3.0)
    estimate = estimate_of(np.add(data.truth, [1 - error, 0.01, 0.5, 0, 0, 0.3 - 2 * np.pi]))
    total = error**2 + 1e-4
    expected = {
        "mse_f1": error**2,
        "mse_f2": 1e-4,
        "mse_a1": 0.25,
        "mse_a2": 0,
        "mse_phase1": 0,
        "mse_phase2": 0.09,
    }
    expected |= {"mse_sum": total, "inlier_mse_sum": np.nan if outliers[0] else total}
    expected |= dict(zip(("outlier_rate", "bin_outlier_rate"), outliers, strict=True))
    assert recording.metrics(data, estimate) == pytest.approx(expected, nan_ok=True)


def test_tones_are_numbered_as_the_truth_and_brought_into_the_band():
    recording, data = observed(frequencies=[0.02, 0.5])
    mean = np.array([[0.51, 1.03, 5, 6, 0.1, 0.2]])
    draws = dict(zip(recording.variables, mean.T + 0.01, strict=True))
    estimate = estimate_of(mean, np.arange(6), quantiles=mean[..., None] - 0.1, tables={"draws": draws})
    estimate.extra["by_iteration"] = mean[None] + 0.02
    recording.conclude(data, [estimate])
    expected = np.array([0.03, 0.51, 6, 5, 0.2, 0.1])
    shown = [estimate.mean[0], estimate.quantiles.ravel() + 0.1, np.ravel(list(draws.values())) - 0.01]
    np.testing.assert_allclose([*shown, estimate.extra["by_iteration"].ravel() - 0.02], [expected] * 4)
    assert estimate.sd[0].tolist() == [1, 0, 3, 2, 5, 4]
    assert recording.curves(data, estimate)["mse_f1_by_iteration"] == pytest.approx([0.03**2])


def test_the_spectrum_keeps_its_peak_in_the_files_units():
    times = 0.5 * np.arange(1500)
    series = wave([0.625], [2], times)
    data = dataset(np.column_stack([series.real, series.imag]), times=times)
    recording = make_model("sinusoids", count=1, noise_var=1.0, amplitude_var=1.0).given(data)
    tables = recording.tables(data, estimate_of([[0.625, 2, 0]]), None)
    spectrum = tables["spectrum"]
    assert len(spectrum["power"]) == 4096 and spectrum["power"].max() == pytest.approx(4 * 1500)
    assert spectrum["frequency"][spectrum["power"].argmax()] == 0.625
    assert (tables["tones"]["period"], tables["tones"]["amplitude"]) == (1.6, 2)


def test_the_table_of_tones_has_each_modes_moments_and_probability():
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    frequencies = np.column_stack([0.1 + 0.002 * z, np.full(1000, np.nan), np.full(1000, np.nan)])
    frequencies[::4, 1] = 1.3 + 0.001 * z[::4]
    frequencies[:40, 2] = 1.6 + 0.001 * z[::25]
    table = tones.find_tones(frequencies, np.tile([1.0, 5, 99], (1000, 1)), 0.01, 1.0)
    np.testing.assert_allclose(
        list(table.values()), [[0.3, 0.1], [0.001, 0.002], [1 / 0.3, 10], [5, 1], [0.25, 1]], rtol=0.02
    )
    assert table["probability"].tolist() == [0.25, 1]
    close = tones.find_tones(0.1 + 0.002 * z[:, None] + [0, 0.001], np.tile([1.0, 2], (1000, 1)), 0.01, 0.0)
    np.testing.assert_allclose([close["frequency"], close["probability"]], [[0.101, 0.1], [1, 1]], atol=1e-5)


def test_replicates_add_the_noise_to_a_draws_tones(rng):
    recording, data = observed(frequencies=0.3, noise_var=0.5)
    drawn = recording.replicates(data, np.tile([0.2, 3, 1], (300, 1)), rng)
    clean = wave([0.2], [3 * np.exp(1j)], np.arange(1, 26))
    assert_mean((drawn - np.column_stack([clean.real, clean.imag])).reshape(-1, 2) ** 2, 0.25)


@pytest.mark.parametrize(("real", "unit"), [(False, 1.0), (False, 0.25), (True, 1.0)])
def test_the_cramer_rao_bounds_are_rife_and_boorstyns(real, unit):
    steps = np.arange(3.0, 403)
    series = wave([0.2], [3], steps)
    signal = Signal(np.column_stack([series.real, series.imag][: 2 - real]), unit * steps, unit, False, None)
    truth = np.array([0.2 / unit, 3, 0.5])
    noise = 0.7 * (1 + real) / 400
    of_frequency = noise / 9 / (2 * np.pi * unit) ** 2
    expected = [of_frequency / steps.var(), noise, noise / 9 * np.mean(steps**2) / steps.var()]
    np.testing.assert_allclose(
        exact.cramer_rao(signal, truth, 0.7, False), expected, rtol=0.02 if real else 1e-9
    )
    np.testing.assert_allclose(
        exact.cramer_rao(signal, truth, 0.7, True),
        [of_frequency / np.mean(steps**2), np.nan, np.nan],
        rtol=0.02,
    )
    assert np.isnan(exact.cramer_rao(signal, np.repeat(truth, 2), 0.7, False)).all()


def test_cells_that_may_hold_mass_are_halved_with_their_neighbours():
    cells = np.array([[0], [4], [9]])
    assert exact._refined(cells, np.array([-12.9, -13.1, 7]), 7, 10).ravel().tolist() == [
        0,
        1,
        2,
        3,
        *range(16, 20),
    ]
    halved = exact._refined(np.array([[0, 0]]), np.zeros(1), 0, 9)
    assert sorted(map(tuple, halved)) == [(i, j) for i in range(4) for j in range(i, 4)]


@pytest.mark.parametrize("real", [False, True])
def test_a_band_has_eight_cells_to_a_bin_and_is_a_circle_unless_the_signal_is_real(real):
    band = Band(real, 1.0, 30, True, True)
    np.testing.assert_allclose(band.grid, np.arange(0, 0.5 if real else 1, 1 / 256))
    assert band.cells(np.array([0.1, 1.1])).tolist() == [25, 25]
    np.testing.assert_allclose(
        band.fold(np.array([-0.1, 0.3, 1.2])), [0, 0.3, 0.5] if real else [0.9, 0.3, 0.2]
    )
    assert np.flatnonzero(band.within_a_bin(band.grid == band.grid[6])).tolist() == [
        *range(15),
        *([] if real else [254, 255]),
    ]


@pytest.mark.parametrize(("last", "is_warned"), [(0.19, False), (0.21, True)])
def test_the_count_of_tones_may_reach_its_limit_with_a_chance_of_a_fifth(last, is_warned):
    estimate = estimate_of([0], tables={"counts": {"probability": [0.5, 0.5 - last, last]}})
    assert bool(count_limit_warning(estimate, 2)) == is_warned


def test_the_notes_give_the_band_and_the_aliases_of_the_strongest_tone():
    estimate = estimate_of([0], tables={"tones": {"frequency": [0.3, 9]}})
    reporting.add_notes(
        estimate,
        dataset([1]),
        Band(True, 0.1, 30, True, True),
        reporting.colour_notes(np.array([1, -0.5])),
        1.0,
    )
    assert estimate.notes[0] == "Frequencies from 0 to 5 cycles a sample were searched."
    assert estimate.notes[1].endswith("are 0.5.") and "aliases at 0.7, 1.3, 1.7." in estimate.notes[2]


def joint_of(rng, noises=None):
    """Two real units, of which the first shows the tone clearly."""
    series = [
        wave([0.2], [size], TIMES[:rows]).real + sd * rng.standard_normal(rows)
        for size, rows, sd in ((5, 40, 1), (0, 25, 3))
    ]
    return JointSignal([signal_of(each, TIMES[: len(each)], real=True) for each in series], noises), series


@pytest.mark.parametrize("noises", [None, np.array([1.0, 9])])
def test_units_add_their_squares_by_their_noise_or_else_their_logs_by_their_freedom(noises, rng):
    joint, series = joint_of(rng, noises)
    design = np.column_stack([np.cos(0.4 * np.pi * TIMES), np.sin(0.4 * np.pi * TIMES)])
    squares = np.array([np.linalg.lstsq(design[: len(each)], each)[1][0] for each in series])
    energies = np.array([each @ each for each in series])
    expected = stats.gmean(squares, weights=[38, 23]) if noises is None else 5 * np.sum(squares / noises)
    residual = joint.residual(np.array([0.2]), 1e-7)
    assert (*joint.least_squares(np.array([[0.2]])), np.vdot(residual, residual).real) == pytest.approx(
        [expected] * 2
    )
    chi_squares = [38, 23] * np.log(energies / squares) if noises is None else (energies - squares) / noises
    np.testing.assert_allclose(group_prior._chi_squares(joint, energies, squares, 1), chi_squares)
    assert group_prior._threshold(joint, 2) == pytest.approx(stats.chi2.isf(0.01 / joint.span, 4))


def test_each_units_prior_follows_its_noise_and_its_share_of_the_evident_tone(rng):
    joint, _ = joint_of(rng)
    (tone,) = group_prior.evident_tones(joint, 3)
    assert tone.is_near[joint.cells(np.array([0.18, 0.22, 0.4]))].tolist() == [True, True, False]
    freedom = np.array([38, 23])
    powers = joint.energies / [40, 25]
    logs = np.log(tone.after / powers) - [stats.chi2(each).expect(np.log) for each in freedom]
    shrunk = (freedom * logs + 4 * np.average(logs, weights=freedom)) / (freedom + 4)
    noises = group_prior._noise_floors(joint, [tone])
    np.testing.assert_allclose(noises, powers * np.exp(shrunk), rtol=1e-6)

    power = group_prior._background_power(joint)
    weakest = stats.chi2.isf(0.01 / joint.span, 4) / 2  # each unit's chi-square
    gain = 2 * (stats.expon.logpdf(weakest, scale=2 * (1 + power)) - stats.expon.logpdf(weakest, scale=2))
    at_best = 2 * (stats.expon.logpdf(weakest, scale=weakest) - stats.expon.logpdf(weakest, scale=2))
    assert gain == pytest.approx(min(np.log(joint.span), at_best), abs=0.05)
    excesses = (tone.before - tone.after) / (2 * noises) - 1
    expected = [[excesses[0] / 20, power / 16.25], [excesses.sum() / 32.5, power / 16.25]]
    np.testing.assert_allclose(group_prior._variances(joint, [tone], noises), expected)


def test_an_angles_summary_goes_the_short_way_round():
    assert group_tables._angle_summary("a", np.array([3.0, 3.2 - 2 * np.pi])) == pytest.approx(
        {"a": 3.1, "a_sd": 0.1}
    )
    assert np.isnan(group_tables._sd(np.ones(1)))


def test_a_relocation_is_half_uniform_and_half_by_the_periodogram():
    target = observed()[0].target(marginal=True)
    power = target.signal.periodogram()
    np.testing.assert_allclose(
        np.diff(target._plain_law, prepend=0), (power / power.sum() + 1 / len(power)) / 2
    )
