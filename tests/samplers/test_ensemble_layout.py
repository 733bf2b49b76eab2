"""Where an ensemble's variables and readings lie, and the local updates that follow from that."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from pis.core.errors import PisError
from pis.machine.packs import WIDTH
from pis.samplers.ensemble import loop, neighbourhoods, sampler, transform, transport, watch
from pis.samplers.ensemble.neighbourhoods import REACH, Layout, exposures, taper
from pis.samplers.ensemble.readings import Comparison
from tests.plain_kernels import uncompile
from tests.stand_ins import Keys, kind_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def layout_of(variables, readings=None, periods=0, columns=None):
    readings = variables if readings is None else readings
    model = Stub(
        variables=variables,
        variable_positions=variables,
        observation_positions=readings,
        position_periods=periods,
    )
    return Layout(model, columns or len(readings))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"readings": [[0, 0]] * 2, "columns": 3}, "each of the 3 observed columns"),
        ({"readings": [[0, 0], [1, np.inf]]}, "finite"),
        ({"readings": np.zeros((2, 2, 1))}, r"shape \(2, 2, 1\)"),
        ({"readings": [0, 1]}, "has 2 coordinate"),
        ({"periods": [1, 1, 1]}, "a length for each"),
        ({"periods": [5, -0.5]}, "a length for each"),
        ({"periods": np.inf}, "position_periods"),
    ],
)
def test_positions_of_the_wrong_shape_or_size_are_refused(changes, words):
    with pytest.raises(PisError, match=words):
        layout_of([[0, 0], [1, 1], [2, 2]], **changes)


def test_positions_on_a_ring_are_brought_within_one_turn_and_others_are_left():
    layout = layout_of([[-1e-20, -3.5], [-1, 12.5], [23, 0]], periods=[10, 0])
    assert_array_equal(layout.variables, [[0, -3.5], [9, 12.5], [3, 0]])


@pytest.mark.parametrize("count", [3, 8, 9, 16, 21, 40])
def test_variables_along_a_strip_are_grouped_with_their_neighbours(count, rng):
    along = rng.permutation(count)
    groups = layout_of(np.column_stack([rng.random(count) / 2, along])).groups
    assert groups.shape == (np.ceil(count / WIDTH), WIDTH)
    assert [set(along[group] // WIDTH) for group in groups] == [{k} for k in range(len(groups))]
    assert set(groups.ravel()) == set(range(count))


def test_a_square_is_cut_into_compact_blocks():
    positions = np.indices((8, 8)).reshape(2, -1).T
    assert_array_equal(np.ptp(positions[layout_of(positions).groups], axis=1).sum(axis=1), 1 + 3)


@pytest.mark.parametrize(("size", "probes"), [(199, 199), (200, 100), (450, 150)])
def test_readings_are_counted_about_at_most_two_hundred_variables(size, probes):
    assert len(layout_of(np.arange(size), [0]).probes) == probes


@pytest.mark.parametrize(
    ("variables", "readings", "is_stray"),
    [
        ([[10, 5], [14, 6]], [[12, 5], [18.1, 6], [5.9, 5]], True),
        ([[10, 5], [14, 6]], [[12, 5], [17.9, 6], [99, 5]], False),
        ([[10, 5], [14, 6]], [[17, 9]], True),
        ([0.1, 0.2], [0.35], True),
        ([3, 3], [50], False),
    ],
)
def test_readings_are_stray_if_most_lie_further_off_than_the_variables_are_wide(
    variables, readings, is_stray
):
    warning = layout_of(variables, readings).stray_readings_warning()
    assert kind_of(warning) == ("stray_readings" if is_stray else None)
    assert not warning or warning.once


@pytest.mark.parametrize(("positions", "gap"), [([[0, 0], [3, 0.5], [9, 7]], 0.5), ([2, 2], 1)])
def test_a_radius_for_readings_at_the_very_place_reaches_the_least_gap(positions, gap):
    assert REACH * layout_of(positions).radius_that_reaches(1) == pytest.approx(gap)


def test_a_neighbourhood_holds_only_what_it_reaches_and_is_filled_up_with_nothing():
    near = layout_of([0.0], np.arange(20.0)).neighbourhoods(4.5 / REACH)
    assert_array_equal(near.starts, [0, 8])
    assert_allclose(near.tapers[:, 0], [*taper(np.arange(5) * REACH / 4.5), 0, 0, 0])


def test_a_variable_is_exposed_by_its_tapered_readings_up_to_one():
    near = layout_of([0.0, 2, 30], [0.0, 0.1, 30]).neighbourhoods(1.0)
    is_read = np.array([True, True, False])
    assert_allclose(exposures(near, is_read, 3), [1, taper(np.array([2, 1.9])).sum(), 0])
    assert_array_equal(exposures(None, is_read, 2), [1, 1])


def test_a_local_watch_doubts_only_the_variables_near_the_readings_and_discounts_their_overlap():
    watching = watch.Watch(layout_of([0.0, 50, 99]).neighbourhoods(1.0), 3)
    watching.sums[:] = [0, 23.5, 1]
    lost = watching.add(1, Comparison(None, np.array([2.0, 3, -0.5]), np.array([0, 4.0, 0])))
    assert_allclose(watching.sums, [2, 24.25, 0.5])
    assert lost == pytest.approx(1 / 3)


def test_a_slipping_variable_is_widened_only_as_far_as_the_rows_readings_reach_it():
    class Doubting(loop.Update):
        rescue = 2.0

        def localise(self, near):
            self.near = near

        def apply(self, y, state, t):
            return state.copy(), Comparison(np.zeros(2), np.array([3.0, 0]), np.zeros(2))

    near = layout_of([0.0, 1, 50, 0], [0.0, 50]).neighbourhoods(1.0)
    model = Keys(sample_initial=lambda *_: np.tile([[4.0], [6]], 4), sample_transition=lambda x, *_: x)
    watching = watch.Watch(None, 4)
    watching.sums[:3] = 5
    update = Doubting()
    track = loop.filter_rows(model, np.array([[1, np.nan]]), 2, update, {0: near}, watching, None)
    widths = np.array([4, 4 ** taper(np.ones(1)).item(), 1, 1])
    assert_allclose(track.last_state, 5 + np.outer(widths, [-1, 1]))
    assert_array_equal(track.slipping_shares, [0.75])
    assert update.near is near


@pytest.mark.parametrize(("first_count", "reached", "most"), [(30, 30, 341), (900, 400, 401)])
def test_no_radius_that_is_tried_reaches_much_over_four_hundred_readings(first_count, reached, most):
    layout = Stub(radius_that_reaches=float, readings_within=float)
    ladder = sampler.Problem.radii(Stub(layout=layout, columns=5000), first_count)
    assert ladder.rungs[ladder.first] == reached
    assert ladder.rungs[-1] == pytest.approx(most, abs=1)


def test_each_series_gives_both_powers_to_its_error_without_many_spare_terms():
    coefficients, lengths = transform._series.__wrapped__()
    x = np.cos(np.linspace(0, np.pi, 41))
    for bound, series, length in zip(transform._BOUNDS, coefficients, lengths, strict=True):
        eigenvalues = 1 + bound * (1 + x) / 2
        powers = np.array([eigenvalues**-0.5, 1 / eigenvalues])
        allowed = 1e-5 * powers[0].min()  # of the spread that is left
        assert np.abs(chebyshev.chebval(x, series[:length]) - powers).max() < 2 * allowed
        assert np.abs(chebyshev.chebval(x, series[: length * 2 // 3]) - powers).max() > allowed


@pytest.mark.parametrize(("trace", "is_stiff"), [(0.01, False), (30, False), (4000, False), (4200, True)])
def test_a_series_serves_up_to_a_trace_of_4096_and_either_way_gives_kalmans_update(
    trace, is_stiff, monkeypatch
):
    if trace < 100:  # longer series are slow in Python
        uncompile(monkeypatch, transform)
    state = np.array([[1.0, 3, 5], [2, 0, 1], [7, 8, 12]])
    departures = state[:1] - 3
    update = transform.Transform(layout_of([0.0, 1, 50], [0.0]).neighbourhoods(1.0), 3)
    updated = update.updated(state, departures, np.array([4.0]), np.array([1.5]), np.array([trace / 4]))
    precisions = trace / 4 * taper(np.array([0, 1, 50.0]))
    covariances = np.cov(state)[0]
    gains = covariances * precisions / (1 + 4 * precisions)
    assert_allclose(updated.mean(axis=1), state.mean(axis=1) + 1.5 * gains, atol=1e-4)
    assert_allclose(updated.var(axis=1, ddof=1), np.diag(np.cov(state)) - gains * covariances, rtol=1e-4)
    assert update.is_stiff.tolist() == [is_stiff]


def test_transport_counts_each_variable_once_and_bears_a_zero_likelihood(rng, monkeypatch):
    uncompile(monkeypatch, transport)
    state = rng.normal(size=(10, 12))
    scores = rng.normal(0, 0.1, (10, 12))
    scores[[2, 9], 1:] = -np.inf
    scores[5, 0] = -np.inf
    moved, ess, flattened = transport.transported(
        layout_of(50.0 * np.arange(10)).neighbourhoods(1.0), state, scores
    )
    plain = [0, 1, 3, 4, 5, 6, 7, 8]
    weights = special.softmax(scores[plain], axis=1)
    assert_allclose(moved[plain].mean(axis=1), (weights * state[plain]).sum(axis=1))
    assert flattened == pytest.approx(0.2)
    assert 5 <= (10 * ess - (1 / (weights**2).sum(axis=1)).sum()) / 2 < 12


def test_equal_values_stay_where_they_are(monkeypatch):
    uncompile(monkeypatch, transport)
    moved = np.empty(4)
    transport._transport(np.full(4, 2.0), np.arange(4), np.full(4, 0.25), 4.0, np.empty(5), moved)
    assert_array_equal(moved, 2)


def test_sums_nearby_are_each_variables_own_tapered_sum(rng, monkeypatch):
    uncompile(monkeypatch, neighbourhoods)
    variables = rng.uniform(0, 9, 11)
    readings = rng.uniform(0, 9, 7)
    values = rng.normal(size=7)
    sums = np.empty(11)
    neighbourhoods.sum_nearby(
        *layout_of(variables, readings).neighbourhoods(0.7), values, np.empty(WIDTH), sums
    )
    assert_allclose(sums, taper(np.abs(variables[:, None] - readings) / 0.7) @ values, atol=1e-12)
