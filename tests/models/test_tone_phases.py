"""A complex tone's phase at t = 0, where the samples are not a whole number of steps from there.

A frequency and the same plus one cycle a step then fit alike, but with different phases.
"""

import numpy as np
import pytest

from tests.helpers import make_model
from tests.stand_ins import dataset, estimate_of

TIMES = 3.1 + 0.25 * np.arange(20)
# The search puts the first a turn above the band, which ends at 4, and leaves the second in it.
each_side_of_the_cut = pytest.mark.parametrize("frequency", [1.0, 3.0])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def recording_of(frequency, **keys):
    series = 2 * np.exp(1j * (2 * np.pi * frequency * TIMES + 0.7))
    model = make_model("sinusoids", frequencies=0.5, amplitudes=2.0, phases=0.7, noise_var=1e-10, **keys)
    return model.given(dataset(np.column_stack([series.real, series.imag]), times=TIMES))


@each_side_of_the_cut
@pytest.mark.parametrize(("marginal", "keys"), [(True, {}), (False, {}), (True, {"known_amplitudes": True})])
def test_the_phase_goes_with_the_frequency_that_is_reported(frequency, marginal, keys):
    recording = recording_of(frequency, **keys)
    target = recording.target(marginal)
    start = target.start("periodogram")[None]
    estimate = estimate_of(target.report(start, None))
    recording.conclude(recording.data, [estimate])
    np.testing.assert_allclose(estimate.mean[0], [frequency, 2, 0.7], atol=1e-3)


@each_side_of_the_cut
def test_a_known_phase_is_that_of_the_frequency_in_the_band(frequency):
    target = recording_of(frequency, known_amplitudes=True).target(True)
    squares, _ = target.misfit(target.arrange(np.array([[frequency / 4]])))
    assert squares == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize("drawn", [-3.0, 1.0, 5.0])
def test_a_draw_predicts_the_series_on_whichever_turn_its_frequency_is_stored(drawn, rng):
    recording = recording_of(1.0)
    replicated = recording.replicates(recording.data, np.array([[drawn, 2, 0.7]]), rng)
    np.testing.assert_allclose(replicated[0], recording.data.values, atol=1e-3)


@each_side_of_the_cut
def test_the_draws_of_an_inferred_count_are_in_the_band_with_their_phases(frequency, rng):
    target = recording_of(frequency, count="auto").target(True)
    slots = np.full((1, target.count), target.edge + 0.5)
    slots[0, 0] = target.arrange(np.array([frequency / 4]))[0]
    draws = target.tables(slots, np.ones(1), rng)["draws"]
    np.testing.assert_allclose([draws["f1"][0], draws["phase1"][0]], [frequency, 0.7], atol=1e-3)


@pytest.mark.parametrize(
    ("frequency", "first_time", "is_warned"),
    [(0.039, 3.1, True), (0.041, 3.1, False), (3.961, 3.1, True), (3.959, 3.1, False), (0.0, 3.25, False)],
)
def test_a_phase_that_the_edge_of_the_band_splits_is_warned_of(frequency, first_time, is_warned):
    data = dataset(np.column_stack([np.ones(20), np.zeros(20)]), times=TIMES - TIMES[0] + first_time)
    recording = make_model("sinusoids", frequencies=0.5, amplitudes=1.0).given(data)
    estimate = estimate_of([frequency, 1, 0], sd=0.01)
    recording.conclude(data, [estimate])
    # 3.1 is 12.4 steps, and 0.4 of a turn is 2.51 radians.
    assert ["2.51 radians" in finding.message for finding in estimate.warnings] == [True] * is_warned
