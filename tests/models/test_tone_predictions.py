"""Replicates, forecasts and baselines of one series of tones and of one unit, where the truth is known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.models.sinusoids import series as series_module
from pis.models.sinusoids.groups.unit import Unit
from pis.models.sinusoids.posterior import MarginalTarget
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.series import Series
from tests.helpers import assert_mean, make_model
from tests.models.tones import columns_of, wave
from tests.stand_ins import dataset

STEP = 0.5
ROWS = 24
LONGER = 10 + STEP * np.arange(ROWS + 3)
TIMES = LONGER[:ROWS]
TAPS = np.array([1, -1.4, 0.45])  # its roots are 0.9 and 0.5
DRAW = np.array([[0.6, 2, 0.7]])
SHARP = Prior(1, 1e-9, 1e-16, True)
LOOSE = {"count": 1, "noise_var": 1.0, "amplitude_var": 1.0}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _the_filter_is_known(monkeypatch):
    monkeypatch.setattr(series_module, "whitening_taps", lambda *_: TAPS)


def truth(real, ar_order):
    """A tone on a line, and with autoregressive noise an old shock that is dying away."""
    shock = 5 * 0.9 ** np.arange(ROWS + 3) if ar_order else 0
    return columns_of(
        wave([0.6], [2 * np.exp(0.7j)], LONGER) + (4 - 1j) + (0.3 + 0.1j) * LONGER + shock, real
    )


def recording_of(values, prior, errors=None, **keys):
    settings = make_model("sinusoids", real=values.shape[1] == 1, **LOOSE | keys)
    recording = settings.given(dataset(values, times=TIMES, errors=errors))
    recording.prior = prior
    return recording


def predictors(recording, draws, rng):
    """Functions that replicate the series and continue it: as one series, and as a unit."""
    x = np.tile(DRAW, (draws, 1))
    unit = Unit(recording.series, recording.prior)
    return {
        "series": (
            lambda: recording.replicates(recording.data, x, rng),
            lambda: recording.continued(x, 3, rng),
        ),
        "unit": (
            lambda: unit.replicates(STEP * x[:, :1], rng),
            lambda: unit.continued(STEP * x[:, :1], 3, rng),
        ),
    }


@pytest.mark.parametrize("kind", ["series", "unit"])
@pytest.mark.parametrize("ar_order", [0, 2])
@pytest.mark.parametrize("real", [False, True])
def test_without_noise_the_tone_the_line_and_the_last_shock_go_on(real, ar_order, kind, rng):
    values = truth(real, ar_order)
    recording = recording_of(values[:ROWS], SHARP, trend=True, ar_order=ar_order)
    replicated, continued = predictors(recording, 2, rng)[kind]
    np.testing.assert_allclose(replicated()[1, ar_order:], values[ar_order:ROWS], atol=2e-3)
    np.testing.assert_allclose(continued()[1], values[ROWS:], atol=1e-2)


@pytest.mark.parametrize("kind", ["series", "unit"])
def test_stated_errors_scale_each_rows_noise_and_the_usual_one_the_forecasts(kind, rng):
    errors = np.resize([1.0, 3, 3], (ROWS, 1))
    clean = wave([0.6], [2 * np.exp(0.7j)], LONGER).real[:, None]
    recording = recording_of(clean[:ROWS], None, errors, offset=False)
    scale = recording.signal.error_scale
    # A unit draws its amplitudes too, which this prior holds at zero.
    recording.prior = Prior(1, 1e12, 4 * scale, True)
    mean = clean if kind == "series" else 0 * clean
    replicated, continued = predictors(recording, 200, rng)[kind]
    assert_mean((((replicated() - mean[:ROWS]) / errors) ** 2).ravel(), 4)
    assert_mean(((continued() - mean[ROWS:]) ** 2).ravel(), 4 * 9)


@pytest.mark.parametrize("kind", ["series", "unit"])
def test_the_level_is_the_mean_weighted_by_the_stated_errors(kind, rng):
    errors = np.resize([1.0, 2], (ROWS, 1))
    tone = (
        wave([0.6], [2 * np.exp(0.7j)], LONGER).real[:, None] if kind == "series" else np.zeros((ROWS + 3, 1))
    )
    recording = recording_of(tone[:ROWS] + 5 * errors, replace(SHARP, ridge=1e12), errors)
    _, continued = predictors(recording, 1, rng)[kind]
    np.testing.assert_allclose(continued()[0] - tone[ROWS:], (4 * 5 + 10) / 5, atol=1e-6)


def test_an_unknown_noise_is_what_a_draw_leaves_in_units_of_the_stated_errors():
    errors = np.resize([1.0, 3], (ROWS, 1))
    tone = wave([0.6], [2 * np.exp(0.7j)], TIMES).real[:, None]
    recording = recording_of(tone + 5 * errors, Prior(1, 1.0, 9.0, False), errors, offset=False)
    with_a_count_and_a_slot_off = np.array([1, 0.6, np.nan, 2, np.nan, 0.7, np.nan])
    *_, sd = recording._explained(with_a_count_and_a_slot_off, TIMES)
    np.testing.assert_allclose(sd * recording.series.scales, 5 * errors)


@pytest.mark.parametrize("kind", ["series", "unit"])
def test_a_row_without_those_before_it_has_the_series_mean_and_sd(kind, rng):
    values = truth(True, 2)[:ROWS]
    recording = recording_of(values, Prior(1, 1e12, 9.0, True), offset=False, ar_order=2)
    drawn = predictors(recording, 200, rng)[kind][0]()
    blind = (drawn[:, :2].ravel() - values.mean()) / values.std()
    assert_mean(np.column_stack([blind, blind**2]), [0, 1])
    assert_mean(drawn[:, 2:].var(axis=0, ddof=1), 9)


@pytest.mark.parametrize("ar_order", [0, 2])
@pytest.mark.parametrize("real", [False, True])
def test_a_units_amplitude_level_and_slope_are_those_before_the_filter(real, ar_order):
    unit = Unit(
        recording_of(truth(real, ar_order)[:ROWS], SHARP, trend=True, ar_order=ar_order).series, SHARP
    )
    frequencies = STEP * DRAW[:, :1]
    fit = unit.least_squares(frequencies, 9)
    np.testing.assert_allclose(unit.amplitudes(fit, frequencies), 2 * np.exp(0.7j), atol=1e-4)
    middle = TIMES[ar_order:].mean()
    expected = np.array([[4 + 0.3 * middle, -1 + 0.1 * middle], [0.3, 0.1]])[:, : 1 if real else 2]
    np.testing.assert_allclose(np.vstack(unit.level_and_slope(fit)), expected, atol=3e-3)


@pytest.mark.parametrize("real", [False, True])
def test_a_series_amplitude_and_phase_are_those_before_the_filter(real):
    recording = recording_of(truth(real, 2)[:ROWS], SHARP, trend=True, ar_order=2)
    reported = MarginalTarget(recording.signal, SHARP).report(STEP * DRAW[:, :1], None)
    np.testing.assert_allclose(reported, DRAW, atol=1e-4)


@pytest.mark.parametrize(("is_known", "variance"), [(True, 9), (False, 25 * ROWS / 10)])
def test_a_point_fits_noise_is_the_stated_one_or_the_squares_over_the_freedom(is_known, variance):
    values = columns_of(wave([0.5, 1.0], [1, 5], TIMES), False)
    unit = Unit(recording_of(values, None).series, Prior(1, 1.0, 9.0, is_known))
    assert unit.least_squares(np.array([[0.25]]), 10).noise_sd ** 2 == pytest.approx([variance])


def test_a_units_coefficients_scatter_by_the_noise_over_the_rows_and_the_ridge(rng):
    values = columns_of(wave([0.5], [2], TIMES), False)
    unit = Unit(recording_of(values, None).series, Prior(1, 8.0, 9.0, True))
    frequencies = np.full((1000, 1), 0.25)
    errors = unit.amplitudes(unit.draw(frequencies, rng), frequencies) - 2 * 24 / 32
    assert_mean(np.hstack([errors.real, errors.real**2, errors.imag**2]), [0, 9 / 32, 9 / 32])


@pytest.mark.parametrize(("row", "is_refused"), [(-1, True), (-2, True), (-3, False)])
@pytest.mark.parametrize("is_absent", [False, True])
def test_an_autoregressive_forecast_needs_its_last_rows(row, is_refused, is_absent):
    values = truth(True, 2)[:ROWS]
    times = TIMES.copy()
    if is_absent:
        times[row:] += STEP  # the gap is before that row
        is_refused = row == -1
    else:
        values[row] = np.nan
    series = Series(make_model("sinusoids", real=True, count=1, ar_order=2), dataset(values), times, STEP)
    if is_refused:
        with pytest.raises(PisError, match="the last 2 sample"):
            series.times_ahead(2)
    else:
        np.testing.assert_allclose(series.times_ahead(2) - times[-1], [0.5, 1])
