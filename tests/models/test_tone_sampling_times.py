"""What the times, keys and values of a series of tones allow, and how that is reported."""

import numpy as np
import pandas as pd
import pytest

from pis.core.errors import PisError
from pis.core.types import Groups
from pis.models.sinusoids import reporting, sampling
from pis.models.sinusoids.band import Band
from pis.models.sinusoids.groups.recording import usable_series
from pis.models.sinusoids.series import Series
from pis.models.sinusoids.signal import Signal
from tests.helpers import assert_mean, make_job, make_model
from tests.models.tones import noise_of, signal_of, wave
from tests.stand_ins import dataset, estimate_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("gaps", "are_even"),
    [
        ([], True),
        ([2, 6.0018, 3.9982], True),
        ([2, 6.0022], False),
        ([2, 2.19, 1.81, 2.19, 7.3], True),
        ([2, 2.21, 1.81, 2.19, 7.3], False),
        ([2, 2.1, 1.9, 7.3], False),
    ],
)
def test_even_gaps_are_whole_steps_or_over_three_quarters_of_them_within_a_tenth(gaps, are_even):
    assert sampling._are_even(np.array(gaps), 2.0) == are_even


@pytest.mark.parametrize(("rows", "cycles"), [(300, 15_000), (1000, 5000)])
def test_beyond_three_hundred_uneven_rows_fewer_cycles_are_searched(rows, cycles, rng):
    times = np.sort(rng.random(rows))
    assert sampling.time_step([times]) == pytest.approx(np.ptp(times) / (2 * cycles))


@pytest.mark.parametrize(
    ("units", "step"),
    [
        ([[4, 4, 4]], 1),
        ([[0, 0, 0, 0, 0.5, 1]], 0.5),
        ([[0, 0, 0.2, 0.5, 1]], 0.1),
        ([[0, 0, 3, 6]], 3),
        ([[0, 1, 3, 6]], 1),
        ([[0, 10, 21, 44]], 1),
        ([[0, 11, 23, 48]], 48 / 400),
        ([[0, 2, 5, 5000]], 3),
        ([[0, 2, 5, 13, 505]], 1.01),
        ([[0, 1.37, 2.718], [5, 9.1, 15]], 10 / 600),
    ],
)
def test_a_step_is_the_usual_gap_or_up_to_a_tenth_of_the_least_or_else_as_fine_as_is_searched(units, step):
    assert sampling.time_step([np.array(times, float) for times in units]) == pytest.approx(step)


@pytest.mark.parametrize(
    ("gaps", "step"),
    [([0.89] * 7, 0.89), ([0.91] * 7, 1), ([0.5] * 6, 1), ([0.5, 0.5, 0.5, 0.5, 0.5, 0.31, 0.73], 1)],
)
def test_a_clearly_faster_even_unit_of_eight_rows_sets_the_band(gaps, step):
    units = [4 * np.arange(60.0), 4 * np.cumsum([0, *gaps])]
    assert sampling.time_step(units) == pytest.approx(4 * step)


@pytest.mark.parametrize(("error", "is_tidied"), [(0.0049, True), (0.0051, False)])
def test_a_shorter_unit_is_tidied_if_it_is_within_a_two_hundredth_of_a_step(error, is_tidied):
    shorter = 7.3 + 4 * np.array([0, 1, 3 - error])
    (tidied, _), step = sampling.on_lattice([shorter, 4 * np.arange(9.0)], 4.0)
    assert step == 4
    np.testing.assert_allclose(tidied, [7.3, 11.3, 19.3] if is_tidied else shorter)


def test_the_longest_unit_is_made_even_however_far_its_rounding_has_drifted():
    drifting = 2 + np.cumsum([0] + [1.0009] * 10 + [0.9991] * 10)
    (times,), _ = sampling.on_lattice([drifting], 1.0)
    np.testing.assert_allclose(times, 2 + np.arange(21))


def test_rows_all_at_one_time_keep_their_step():
    (times,), step = sampling.on_lattice([np.full(3, 7.0)], 2.0)
    assert (times.tolist(), step) == ([7, 7, 7], 2)


def timed(*times):
    return dataset(np.ones(len(times)), times=np.array(times, float))


def test_indices_that_count_rows_start_at_one_and_other_times_stay():
    times, _ = sampling.common_times([timed(1993, 1994), timed(1990, 1991, 1992)], None)
    assert [unit.tolist() for unit in times] == [[4, 5], [1, 2, 3]]
    times, _ = sampling.common_times([timed(1993, 1994), timed(1990, 1991, 1993)], None)
    assert [unit.tolist() for unit in times] == [[1993, 1994], [1990, 1991, 1993]]


def test_a_series_may_span_two_million_steps():
    assert sampling.common_times([timed(0, 0.99e6)], 0.5)[1] == 0.5
    with pytest.raises(PisError, match="more than 2000000 time steps"):
        sampling.common_times([timed(0, 2), timed(0, 1.01e6)], 0.5)


def rhythm_of(heights, monkeypatch, units=1, rows=100, on_lattice=True):
    """Where every unit's spectral window has those heights at those cells, of 1024 a cycle, and a step is 2."""

    def window(times, re, im, grid):
        power = np.zeros(len(grid))
        power[list(heights)] = list(heights.values())
        return power * abs(np.sum(re + 1j * im)) ** 2

    monkeypatch.setattr(sampling, "direct_periodogram", window)
    signals = [signal_of(np.ones(rows), np.linspace(1, 128, rows))] * units
    frequency = sampling.rhythm(Band(not on_lattice, 2.0, 128, on_lattice, False), signals)
    return frequency and frequency * 2 * 1024


@pytest.mark.parametrize(
    ("heights", "keys", "cell"),
    [
        ({100: 0.39}, {}, None),
        ({100: 0.41}, {}, 100),
        ({100: 0.59}, {"rows": 20}, None),  # chance gives (1 + 11) / 20
        ({100: 0.61}, {"rows": 20}, 100),
        ({100: 0.64}, {"rows": 10, "units": 4}, None),  # and here (4 + 22) / 40
        ({100: 0.66}, {"rows": 10, "units": 4}, 100),
        ({15: 1.0}, {}, None),  # the main lobe reaches two bins
        ({17: 1.0}, {}, 17),
        ({600: 1.0}, {}, None),  # a mirror image
        ({1000: 1.0}, {"on_lattice": False}, 1000),
        ({100: 0.71, 200: 0.9}, {}, 200),
        ({100: 0.73, 200: 0.9}, {}, 100),
        ({100: 0.73, 115: 0.8, 116: 0.9}, {}, 115),
    ],
)
def test_the_rhythm_is_the_first_high_peak_of_the_window_beyond_chance(heights, keys, cell, monkeypatch):
    assert rhythm_of(heights, monkeypatch, **keys) == cell


def test_a_rhythm_is_not_sought_in_regular_times_or_at_too_high_a_cost(monkeypatch):
    monkeypatch.setattr(sampling, "direct_periodogram", None)
    assert sampling.rhythm(noise_of(20), [noise_of(20)]) is None
    assert sampling.rhythm(Band(False, 1.0, 2**14, True, False), [noise_of(1000)] * 16) is None


@pytest.mark.parametrize(
    ("times", "on_lattice", "regular"),
    [
        ([1, 2 + 9e-7, 3], True, True),
        ([1, 2 + 11e-7, 3], False, False),
        ([1, 2, 4], True, False),
        ([1, 1, 3], False, False),
        ([3, 1, 2], True, True),
    ],
)
@pytest.mark.parametrize("real", [False, True])
def test_times_are_on_the_lattice_if_whole_and_distinct_and_regular_without_gaps(
    times, on_lattice, regular, real
):
    signal = noise_of(3, real, times=np.array(times, float))
    assert (signal.on_lattice, signal.regular) == (on_lattice, regular)


def test_only_rows_that_are_wholly_missing_are_dropped():
    values = np.array([[np.nan, np.nan], [1, 2], [3, np.nan], [5, 8]])
    signal = Signal(values, np.array([0, 2, 4, 6.0]), 2.0, offset=True)
    assert (signal.middle, signal.span, signal.observed, signal.regular) == (2, 3, 5, False)
    np.testing.assert_allclose(signal.y, [[-2, 0, 2], [-3, 0, 3]], atol=1e-12)


def test_each_part_of_a_residual_is_in_units_of_its_own_error(rng):
    times = np.arange(1.0, 9)
    errors = rng.uniform(1, 3, (8, 2))
    values = rng.standard_normal((8, 2))
    signal = Signal(values, times, 1.0, False, errors)
    scales = (1 / errors / np.mean(errors**-2) ** 0.5).T.ravel()
    tone = wave([0.3], [1], times)
    design = np.block([[tone.real, tone.imag], [-tone.imag, tone.real]]).T * scales[:, None]
    scaled = values.T.ravel() * scales
    left = scaled - design @ np.linalg.lstsq(design, scaled)[0]
    np.testing.assert_allclose(signal.residual(np.array([0.3]), 1e-12), left[:8] + 1j * left[8:])
    np.testing.assert_allclose(signal.residual(np.empty(0), 0), scaled[:8] + 1j * scaled[8:])
    weighted = left * scales
    expected = abs(wave([-0.25], [1], times) @ (weighted[:8] + 1j * weighted[8:])) ** 2 / 8
    assert signal.periodogram_after(np.array([0.3]), 1e-12)[16] == pytest.approx(expected)


def test_an_exact_fit_still_leaves_a_positive_sum_of_squares():
    signal = signal_of(wave([0.25], [1e3], np.arange(8)))
    signal._regress = lambda *_: (np.array([signal.energy * (1 + 1e-12)]), None)
    assert 0 < signal.least_squares(np.array([[0.25]]))[0] < 1e-14 * signal.energy


def series_of(values, step=1.0, errors=None, extra=None, **keys):
    data = dataset(values, errors=errors, extra=extra or {})
    settings = make_model("sinusoids", **{"real": data.values.shape[1] == 1, "frequencies": 0.1} | keys)
    return Series(settings, data, step * np.arange(1.0, len(values) + 1), step)


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({"offset": False}, 3),
        ({"count": "auto", "offset": False}, 3),
        ({}, 5),
        ({"count": 3, "trend": True}, 9),
    ],
)
def test_a_series_needs_more_values_than_coefficients(keys, least, rng):
    assert series_of(rng.random(least), **keys).signal.observed == least
    with pytest.raises(PisError, match="too short"):
        series_of(rng.random(least - 1), **keys)


def test_a_series_that_varies_only_by_rounding_is_constant():
    signs = np.resize([1, -1], 8)
    assert series_of(1e6 * (1 + 1.3e-13 * signs)).signal.offset
    with pytest.raises(PisError, match="is constant"):
        series_of(1e6 * (1 + 0.7e-13 * signs))


@pytest.mark.parametrize(
    ("columns", "keys", "has_offset"),
    [
        (1, {}, True),
        (2, {}, False),
        (1, {"extra": {"noise": 1}}, False),
        (1, {"known_amplitudes": True}, False),
        (2, {"offset": True}, True),
        (1, {"offset": False}, False),
    ],
)
def test_only_a_real_file_has_an_offset_unless_told(columns, keys, has_offset, rng):
    assert series_of(rng.random((9, columns)), **keys).signal.offset == has_offset


def test_colour_cannot_be_combined_with_stated_errors(rng):
    with pytest.raises(PisError, match="cannot be combined"):
        series_of(rng.random(30), errors=np.ones((30, 1)), ar_order=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frequencies": []}, "frequencies"),
        ({"ar_order": 51}, "ar_order"),
        *(
            ({"known_amplitudes": True, key: value}, "one of model.amplitudes")
            for key, value in [("offset", True), ("trend", True), ("ar_order", 1), ("count", 3)]
        ),
    ],
)
def test_keys_that_cannot_hold_are_refused(keys, words):
    with pytest.raises(PisError, match=words):
        make_model("sinusoids", **keys)


@pytest.mark.parametrize(("count", "simulated", "variables"), [(None, 1, 3), (3, 3, 9), ("auto", 1, 1)])
def test_frequencies_are_drawn_for_the_count_or_else_one(count, simulated, variables, rng):
    model = make_model("sinusoids", frequencies=None, count=count)
    assert (model.true_count, len(model.variables)) == (simulated, variables)
    assert model.simulate(rng).truth.shape == (1, variables)


def test_the_truth_is_the_count_if_that_is_inferred_and_none_under_a_wrong_count(rng):
    assert make_model("sinusoids", count="auto").simulate(rng).truth.tolist() == [[2]]
    assert make_model("sinusoids", count=1).simulate(rng).truth is None


@pytest.mark.parametrize(("real", "band"), [(False, 1), (True, 0.5)])
def test_simulated_frequencies_lie_in_the_band(real, band, rng):
    drawn = make_model("sinusoids", frequencies=None, count=400, real=real).simulate(rng).truth[0, :400]
    assert_mean(drawn, band / 2)
    assert make_model("sinusoids", frequencies=[0.0, band], real=real).simulate(rng)
    for frequencies in ([-0.01, 0.2], [0.2, band + 0.01]):
        with pytest.raises(PisError, match=f"from 0 to {band} "):
            make_model("sinusoids", frequencies=frequencies, real=real).simulate(rng)


def test_a_data_set_is_prepared_once_for_each_model(rng):
    model = make_model("sinusoids")
    data = model.simulate(rng)
    assert model.given(data) is model.given(data)
    assert make_model("sinusoids", count=1).given(data).count == 1


def test_the_band_is_found_again_without_the_units_that_are_set_aside(rng):
    units = {
        "slow": dataset(rng.random(9), times=2 * np.arange(9.0)),
        "constant": dataset(np.ones(30), times=0.5 * np.arange(30)),
    }
    series = usable_series(make_model("sinusoids", real=True, count=1), Groups("unit", units))
    assert {name: one.unit for name, one in series.items()} == {"slow": 2}


def test_the_rows_that_are_read_are_those_of_the_usable_units(rng):
    table = pd.DataFrame({"unit": ["a"] * 9 + ["b"] * 2, "y": rng.random(11)})
    job = make_job({"name": "sinusoids", "real": True, "count": 1}, data={"table": table, "group": "unit"})
    assert len(job.dataset(0).values) == 9


@pytest.mark.parametrize(
    ("fields", "regular", "note"),
    [
        ({"times": np.ones(1)}, True, "cycles a unit of time were searched."),
        (
            {"times": np.ones(1), "time_unit": "days"},
            False,
            "cycles a day were searched. model.time_step sets that band.",
        ),
    ],
)
@pytest.mark.parametrize("tables", [{}, {"tones": {"frequency": []}}])
def test_the_band_is_noted_once_in_the_files_unit_and_aliases_need_a_tone(fields, regular, note, tables):
    estimate = estimate_of([0], tables=tables, notes=["Earlier."])
    for _ in range(2):
        reporting.add_notes(estimate, dataset([1], **fields), Band(True, 2.0, 30, True, regular), [], 1.0)
    assert estimate.notes == ["Earlier.", f"Frequencies from 0 to 0.25 {note}"]


def test_only_a_file_gets_a_note_on_its_band(rng):
    model = make_model("sinusoids")
    simulated = model.simulate(rng)
    for data, count in ((simulated, 0), (dataset(simulated.values), 1)):
        estimate = estimate_of(simulated.truth)
        model.given(data).conclude(data, [estimate])
        assert len(estimate.notes) == count


@pytest.mark.parametrize(
    ("real", "numbered"), [(False, [[0.2, 1.8], [1.9, 1.7]]), (True, [[1.8, 2.2], [-0.1, 1.7]])]
)
def test_without_a_truth_tones_are_numbered_as_the_first_answers_in_the_band(real, numbered, rng):
    data = dataset(rng.random((9, 1 if real else 2)), times=0.5 * np.arange(9))
    recording = make_model("sinusoids", real=real, noise_var=1.0).given(data)
    answers = [estimate_of([[1.8, 2.2, 1, 2, 0, 0]]), estimate_of([[-0.1, 1.7, 3, 4, 0, 0]])]
    recording.conclude(data, answers)
    np.testing.assert_allclose([answer.mean[0, :2] for answer in answers], numbered)


def test_tones_on_a_line_are_never_rotated():
    x = np.array([0.1, 0.4, 5, 6])
    assert reporting._relabelled(x, np.array([0.4, 0.1]), 0.0).tolist() == [0, 1, 2, 3]
    assert reporting._relabelled(x, np.array([0.4, 0.1]), 1.0).tolist() == [1, 0, 3, 2]
