"""The parts of the model whose units share their frequencies: their joint signal, priors, posterior and tables."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.types import Groups
from pis.models.sinusoids.groups import prior as group_prior
from pis.models.sinusoids.groups import recording, tables
from pis.models.sinusoids.groups.posterior import JointCountTarget, JointTarget
from pis.models.sinusoids.groups.prior import EvidentTone
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.groups.unit import Unit, UnitFit
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.series import Series
from tests.helpers import make_model
from tests.models.tones import columns_of, noise_of, signal_of, wave
from tests.stand_ins import dataset, estimate_of

STEP = 0.25
TIMES = 3.1 + STEP * np.arange(16)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def joint_of(*rows, noises=None, **others):
    return JointSignal([noise_of(count, **others) for count in rows], noises)


def test_the_longest_unit_sets_the_grid_and_every_unit_must_be_even_for_the_whole_to_be():
    even = noise_of(8)
    gapped = noise_of(4, times=np.array([1.0, 2, 4, 30]))
    joint = JointSignal([even, gapped], None)
    assert (joint.span, joint.rows, joint.on_lattice, joint.regular) == (30, 12, True, False)
    assert len(even.periodogram()) == 256
    assert not JointSignal([even, noise_of(3, times=np.array([1, 2.5, 4]))], None).on_lattice


@pytest.mark.parametrize(("rows", "cells"), [([100], 64), ([60, 40], 10_000), ([10_000] * 2, 64)])
def test_short_units_have_more_cells_fitted_exactly(rows, cells):
    assert joint_of(*rows).shortlist == cells


@pytest.mark.parametrize(
    ("keys", "freedom"),
    [
        ({"real": True}, [6, 0]),
        ({"real": True, "offset": True}, [5, 0]),
        ({"real": True, "trend": True}, [4, 0]),
        ({"offset": True}, [14, 2]),
        ({"trend": True}, [12, 0]),
    ],
)
def test_a_units_freedom_is_its_values_less_its_coefficients(keys, freedom):
    assert joint_of(10, 4, **keys).freedom(2).tolist() == freedom


def test_units_without_any_freedom_weigh_alike():
    assert joint_of(3, 4, real=True)._shares(2).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("noises", [None, np.array([1.0, 3.0])])
def test_the_joint_periodogram_is_the_mean_once_the_noise_is_made_alike(noises):
    times = np.arange(1.0, 9)
    joint = JointSignal([signal_of(wave([0.25], [1], times)), signal_of(wave([0.5], [4], times))], noises)
    # Each unit peaks at 8 a^2. Unknown noise brings both energies to their geometric mean, 32, and halves them.
    peaks = [8, 8] if noises is None else [2 * 8 / 2, 2 / 3 * 128 / 2]
    np.testing.assert_allclose(joint.periodogram()[[16, 32]], peaks)


def test_a_unit_that_is_fitted_exactly_gets_a_finite_weight():
    joint = joint_of(8, 8)
    weights = joint._weights([np.zeros(8), np.ones(8)], 1)
    assert weights[0] / weights[1] == pytest.approx(8 / (1e-15 * joint.energies[0]))


@pytest.mark.parametrize(("factor", "count"), [(0.99, 0), (1.01, 1)])
def test_a_tone_is_evident_once_noise_would_show_it_anywhere_once_in_a_hundred(factor, count):
    needed = stats.chi2.isf(0.01 / 32, 4)  # two places a Fourier bin
    series = wave([0.25], [np.sqrt(factor * needed / 32)], np.arange(16))
    joint = JointSignal([signal_of(series), signal_of(series)], np.ones(2))
    assert len(group_prior.evident_tones(joint, 3)) == count


@pytest.mark.parametrize(("power", "is_rival"), [(0.09, False), (0.11, True)])
def test_a_peak_of_a_tenth_of_the_height_is_a_rival_and_each_tone_starts_from_what_the_last_left(
    power, is_rival
):
    series = wave([0.25, 0.75], [1, power**0.5], np.arange(64))
    joint = JointSignal([signal_of(series)], np.full(1, 1e-3))
    first, second = group_prior.evident_tones(joint, 2)
    assert first.is_near[joint.cells(np.array([0.25, 0.75]))].tolist() == [True, is_rival]
    assert second.is_near[joint.cells(np.array([0.5, 0.75]))].tolist() == [False, True]
    np.testing.assert_allclose([first.before, second.before], [[64 * (1 + power)], [64 * power]], rtol=1e-2)
    assert len(group_prior.evident_tones(joint, 1)) == 1


def test_the_fitted_place_is_near_its_tone_although_the_periodogram_peaks_elsewhere(monkeypatch):
    joint = JointSignal([signal_of(wave([0.25], [1], np.arange(32)))], np.full(1, 1e-3))
    monkeypatch.setattr(group_prior, "relax", lambda *_, **__: np.array([0.25]))
    monkeypatch.setattr(joint, "periodogram_after", lambda *_: 100.0 + (joint.grid == 0.75))
    (tone,) = group_prior.evident_tones(joint, 1)
    assert tone.is_near[joint.cells(np.array([0.25, 0.5, 0.75]))].tolist() == [True, False, True]


def test_units_that_any_tone_fits_exactly_show_none():
    assert group_prior.evident_tones(joint_of(2, 2, real=True), 3) == []


def tone_of(powers, chi_squares=(0, 0), after=(1, 1), is_near=None):
    """With those powers over a noise of one."""
    return EvidentTone(np.add(after, 2 * np.array(powers)), np.array(after), np.array(chi_squares), is_near)


def test_the_noise_is_what_the_last_tone_leaves_and_a_unit_without_freedom_borrows_its_share():
    joint = joint_of(5, 4, real=True)
    noises = group_prior._noise_floors(
        joint, [tone_of([9, 9], after=[50, 50]), tone_of([9, 9], after=[3, 1e-9])]
    )
    left = 3 / np.exp(stats.chi2(1).expect(np.log))
    powers = joint.energies / [5, 4]
    np.testing.assert_allclose(noises, left * powers / powers[0], rtol=1e-6)


@pytest.mark.parametrize("units", [1, 3, 40])
def test_under_the_background_prior_the_weakest_evident_tone_just_pays_for_its_place(units):
    joint = SimpleNamespace(units=[None] * units, span=60, band=0.5)
    weakest = stats.chi2.isf(0.01 / 60, 2 * units) / units

    def gain(power):
        return units * (
            stats.expon.logpdf(weakest, scale=2 * (1 + power)) - stats.expon.logpdf(weakest, scale=2)
        )

    power = group_prior._background_power(joint)
    assert power >= weakest / 2 - 1 - 1e-9
    assert gain(power) + 1e-9 >= min(np.log(60), gain(weakest / 2 - 1)) > gain(1.04 * power)


@pytest.fixture
def quiet_background(monkeypatch):
    """A background variance of 0.1 in units of ten complex rows."""
    monkeypatch.setattr(group_prior, "_background_power", lambda _: 1.0)


@pytest.mark.usefixtures("quiet_background")
@pytest.mark.parametrize(("chance", "variance"), [(0.026, 3), (0.024, 5)])
def test_a_unit_has_its_own_variance_if_noise_would_rarely_give_any_unit_such_a_tone(chance, variance):
    tone = tone_of([51, 11], [stats.chi2.isf(chance, 2), 99])
    variances = group_prior._variances(joint_of(10, 10), [tone], np.ones(2))
    np.testing.assert_allclose(variances, [[variance, 0.1], [3, 0.1]])


@pytest.mark.usefixtures("quiet_background")
@pytest.mark.parametrize(
    ("powers", "variances"),
    [
        ([1.5], [0.1, 0.1]),
        ([11, 31, 6], [3, 3, 0.5, 0.1]),
        ([61, 51, 41, 31, 21], [6, 5, 4, 3, 2, 0.1]),
        ([61, 51, 41, 31, 21, 11], [6, 5, 4, 3, 2, 1, 1]),
    ],
)
def test_no_zone_is_narrower_than_a_later_one_and_after_six_tones_more_may_follow(powers, variances):
    tones = [tone_of([power, power]) for power in powers]
    np.testing.assert_allclose(group_prior._variances(joint_of(10, 10), tones, np.ones(2)), [variances] * 2)


@pytest.mark.parametrize(("noises", "cautions"), [(None, [1.5, 3.5]), (np.array([2.0, 4]), [1, 1])])
def test_an_estimated_noise_is_widened_for_short_units_and_earlier_zones_win(noises, cautions, monkeypatch):
    monkeypatch.setattr(group_prior, "_noise_floors", lambda *_: np.array([2.0, 4]))
    monkeypatch.setattr(group_prior, "_variances", lambda *_: np.array([[1e15, 4, 0.5], [800, 2, 0.25]]))
    joint = joint_of(14, 5, noises=noises, real=True)
    tones = [tone_of([1, 1], is_near=joint.grid < edge) for edge in (0.1, 0.2)]
    priors = group_prior.unit_priors(make_model("sinusoids", real=True), joint, tones, 3)
    assert [prior.noise for prior in priors] == [2 * cautions[0], 4 * cautions[1]]
    assert all(prior.noise_known == (noises is not None) for prior in priors)
    places = np.array([[0.05], [0.15], [0.3]])
    first, second = (
        prior.ridges(unit, places).ravel() for prior, unit in zip(priors, joint.units, strict=True)
    )
    np.testing.assert_allclose(first, [14e-12, cautions[0] / 4, cautions[0] / 0.5])
    np.testing.assert_allclose(second, cautions[1] / np.array([800, 2, 0.25]))


def test_a_stated_variance_of_the_amplitudes_holds_at_every_frequency():
    joint = joint_of(14, 5, noises=np.array([2.0, 4]), real=True)
    priors = group_prior.unit_priors(make_model("sinusoids", real=True, amplitude_var=8.0), joint, [], 1)
    assert [(prior.ridge, prior.narrowing) for prior in priors] == [(0.25, None), (0.5, None)]


@pytest.mark.parametrize(("ridge", "widest"), [(0.1, 0.1), (9.0, 2.0)])
def test_the_baselines_prior_is_as_wide_as_any_tones(ridge, widest):
    prior = group_prior._narrowed(Prior(1, ridge, 1.0, True), np.array([2.0, 5]), np.zeros(1, int))
    assert [prior.ridge, *(prior.ridge * prior.narrowing)] == pytest.approx([widest, 2, 5])


def sharp_units(frequencies, count, real=False, **amplitudes):
    """Units with all but no noise, and their joint signal."""
    settings = make_model("sinusoids", real=real, count=count, offset=False)
    prior = Prior(count, 1e-8, 1e-12, True)
    units = {}
    for name, sizes in amplitudes.items():
        data = dataset(columns_of(wave(frequencies, sizes, TIMES), real))
        units[name] = Unit(Series(settings, data, TIMES, STEP), prior)
    return JointSignal([unit.signal for unit in units.values()], np.full(len(units), 1e-12)), units


def test_point_tables_list_the_strongest_tone_first_with_each_units_phase_and_lead():
    joint, units = sharp_units([0.5, 1.5], 2, a=[1, 7 * np.exp(1j)], b=[2j, 17 * np.exp(-0.5j)])
    result = tables.point_tables(joint, units, STEP * np.array([[0.5, 1.5]]))
    np.testing.assert_allclose(result["tones"]["frequency"], [1.5, 0.5])
    np.testing.assert_allclose(result["tones"]["amplitude"], [13, 2.5**0.5])
    rows = result["amplitudes"]
    assert (rows["tone"], rows["group"]) == ([1, 1, 2, 2], ["a", "b", "a", "b"])
    expected = [[7, 17, 1, 2], [1, -0.5, 0, np.pi / 2], [0, -1.5, 0, np.pi / 2]]
    np.testing.assert_allclose([rows["amplitude"], rows["phase"], rows["lead"]], expected, atol=1e-6)
    assert np.isnan([rows["amplitude_sd"], rows["phase_sd"], rows["lead_sd"]]).all()


def test_a_tone_beyond_the_circles_end_is_reported_in_the_band_with_the_phase_that_goes_with_it(rng):
    joint, units = sharp_units([0.5, 3.0], 2, a=[5j, 1])
    draws = STEP * np.array([3.0, 4.5]) + 1e-8 * stats.norm.ppf(np.linspace(0.01, 0.99, 100))[:, None]
    result = tables.posterior_tables(joint, units, draws, rng)
    np.testing.assert_allclose(result["tones"]["frequency"], [0.5, 3], atol=1e-6)
    np.testing.assert_allclose(result["amplitudes"]["phase"], [np.pi / 2, 0], atol=1e-4)


def test_a_shared_tones_draws_reach_a_bin_and_a_half_from_its_peak(rng):
    joint, units = sharp_units([1.0], 1, a=[1])
    offsets = np.append(np.linspace(-0.01, 0.01, 96), [1.3, 1.4, 1.6, 1.7]) / 16
    result = tables.posterior_tables(joint, units, 0.25 + offsets[:, None], rng)
    assert result["tones"]["probability"].tolist() == [0.98]


@pytest.mark.parametrize(
    ("errors", "noise"), [(None, {"noise": 3}), (np.full((16, 2), 2.0), {"error_factor": 1.5})]
)
def test_each_column_of_a_unit_has_its_mean_slope_noise_and_colour(errors, noise, rng):
    settings = make_model("sinusoids", trend=True, count=1)
    unit = Unit(Series(settings, dataset(rng.random((16, 2)), errors=errors), TIMES, STEP), None)
    unit.signal.taps = np.array([1, -0.6, 0.2])
    unit.level_and_slope = lambda _: (np.array([[1, 10], [3, 30.0]]), np.array([[0, 4], [0, 6.0]]))
    _, second = tables._mean_rows("a", unit, UnitFit(None, None, np.array([2.0, 3, 9])))
    baseline = {"mean": 20, "mean_sd": 10, "slope": 5, "slope_sd": 1}
    assert second == {"column": "y2", **baseline, **noise, "ar1": 0.6, "ar2": -0.2, "group": "a"}


def grouped(rows=(16, 12), size=3.0, **keys):
    """Complex units with a tone of one cycle a time unit."""
    rng = np.random.default_rng(0)
    units = {}
    for name, count in zip("abc", rows, strict=False):
        values = columns_of(wave([1.0], [size], TIMES[:count]), keys.get("real"))
        units[name] = dataset(values + 0.1 * rng.standard_normal(values.shape), times=TIMES[:count])
    data = dataset([[0, 0]], groups=Groups("unit", units))
    return make_model("sinusoids", **{"count": 1} | keys).given(data)


def test_a_cell_of_no_width_hopes_for_the_sum_of_the_units_likelihoods_and_a_wide_one_for_more():
    target = grouped().target(True)
    points = np.array([[0.24], [0.7]])
    likelihoods = target.log_likelihood(points)
    np.testing.assert_allclose(target.scores_and_hopes(points, 0.0), [likelihoods, likelihoods])
    scores, hopes = target.scores_and_hopes(points, 0.01)
    np.testing.assert_allclose(scores, likelihoods)
    assert (hopes > scores).all()


@pytest.mark.parametrize(("height", "floor"), [(0.0, 1), (3.0, np.exp(-3)), (1e4, 128.0**-2)])
def test_rivals_are_flattened_until_half_the_height_beats_the_band(height, floor):
    target = JointTarget(joint_of(16), {}, 1)
    target.log_likelihood = lambda points: 7 + height * np.isclose(points[:, 0], 5.5 / 128)
    np.testing.assert_allclose(target._rivals, np.where(np.arange(128) == 5, 1, floor))


def test_tries_go_half_to_the_power_above_its_median_and_half_to_the_rivals():
    target = JointTarget(joint_of(16), {}, 1)
    target.signal.periodogram = lambda: np.array([1, 4, 4, 4.5, 5.5])
    target._rivals = np.array([3.0, 1, 0, 0, 0])
    np.testing.assert_allclose(target._promise(), [0.75, 0.25, 0, 0.25, 0.75], atol=1e-12)


def test_slots_that_are_off_leave_the_count_the_draws_and_the_likelihood(rng):
    joint, units = sharp_units([1.0], 2, real=True, a=[1])
    target = JointCountTarget(joint, units, 2)
    points = np.array([[0.25, 0.7], [0.6, 0.9]])
    nothing = stats.norm.logpdf(joint.units[0].y[0], 0, 1e-6).sum()
    assert target.log_likelihood(points)[1] == pytest.approx(nothing)
    result = target.tables(points, np.array([0.75, 0.25]), rng)
    assert result["counts"]["probability"].tolist() == [0.25, 0.75, 0]
    draws = result["draws"]
    assert (draws["count"].sum(), np.nansum(draws["f1"]), np.isnan(draws["f2"]).sum()) == (750, 750, 1000)


@pytest.mark.parametrize("method", ["refined", "mle", "periodogram"])
def test_shared_frequencies_are_estimated_in_the_files_units(method):
    problem = grouped()
    assert problem.point_estimate(method).item() % 4 == pytest.approx(1, abs=0.01)
    assert problem.periods == {"f1": pytest.approx(4)}
    assert problem.target(True).report(np.array([[0.25]]), None) == pytest.approx(1)


def test_a_point_estimate_gets_tables_and_a_posterior_keeps_its_own():
    problem = grouped()
    estimate = estimate_of([[5.0]])
    problem.conclude(problem.data, [estimate])
    assert estimate.mean.item() == pytest.approx(1)
    assert "from 0 to 4 cycles a unit of time" in estimate.notes[0]
    result = problem.tables(problem.data, estimate, None)
    assert result["tones"]["amplitude"] == pytest.approx([3], abs=0.1)
    assert list(problem.tables(problem.data, estimate_of([[1.0]], tables=result), None)) == ["spectrum"]


@pytest.mark.parametrize(("rows", "evident", "slots"), [((16, 4), 2, 5), ((8, 4), 9, 4), ((3, 3), 0, 1)])
def test_there_are_three_spare_slots_but_four_values_of_the_longest_unit_for_each(
    rows, evident, slots, monkeypatch
):
    monkeypatch.setattr(recording, "evident_tones", lambda _, most: [None] * min(evident, most))
    monkeypatch.setattr(recording, "unit_priors", lambda *_: [None, None])
    assert grouped(rows, count="auto").count == slots


def test_three_real_values_still_get_a_slot_and_a_full_count_is_warned_of():
    problem = grouped((3, 3), count="auto", real=True, offset=False)
    estimate = estimate_of([[1.0]], tables={"counts": {"probability": [0.5, 0.5]}})
    problem.conclude(problem.data, [estimate])
    assert problem.count == 1
    assert {finding.kind: finding.once for finding in estimate.warnings} == {
        "short_units": True,
        "count_limit": False,
    }


@pytest.mark.parametrize(("rows", "is_warned"), [((9, 9, 16), True), ((5, 10, 10), False), ((6,), False)])
def test_several_units_are_warned_of_if_the_median_one_has_under_ten_values(rows, is_warned):
    assert bool(grouped(rows, real=True)._short_units_warning()) == is_warned


def test_a_unit_is_checked_at_the_draws_last_columns_in_cycles_a_step(rng):
    one = grouped(noise_var=0.02).of_unit("b")
    draws = np.array([[99.0, 1.0]])
    clean = columns_of(wave([1.0], [3], TIMES[:14]), False)
    np.testing.assert_allclose(one.replicates(one.data, draws, rng)[0], clean[:12], atol=0.5)
    np.testing.assert_allclose(one.continued(draws, 2, rng)[0], clean[12:], atol=0.5)


def test_what_needs_one_series_or_sampled_amplitudes_is_refused():
    problem = grouped()
    with pytest.raises(PisError, match="music takes one series"):
        problem.point_estimate("music")
    with pytest.raises(PisError, match="start=fft takes one series"):
        problem.target(True).start("fft")
    with pytest.raises(PisError, match="marginalize=true"):
        problem.target(False)
    with pytest.raises(PisError, match="its own amplitudes"):
        grouped(known_amplitudes=True, count=2)
