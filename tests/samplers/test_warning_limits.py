"""The samplers' general warnings on both sides of each limit, and the errors and efforts behind them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from pis.core.errors import ModelError, NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.samplers import diagnostics, effort
from pis.samplers.base import or_impossible
from pis.samplers.effort import Attempt, Costs, Effort
from pis.samplers.filters import noiseless
from pis.samplers.learning.averaging import findings_of_most, mix_estimates
from pis.samplers.monte_carlo_error import (
    Error,
    at_worst,
    cell_errors,
    draws_for,
    mixture_errors,
    over_a_series,
)
from pis.samplers.predictive import from_draws, from_gaussians
from tests.stand_ins import BAND, Keys, estimate_of, kind_of


@pytest.mark.parametrize(("particles", "margin", "limit"), [(1000, 1, 5), (60, 1, 3), (1000, 3, 15)])
def test_weights_collapse_below_an_ess_of_five_or_less_among_few_particles(particles, margin, limit):
    ess = limit * np.array([1.01, 0.99, 2, 0.5, 0.9])
    assert diagnostics.collapsed_steps(ess, particles, margin).tolist() == [1, 3, 4]
    message = diagnostics.collapse_warning(ess, particles, "", margin=margin).message
    assert (
        f"at step 2 and 2 more; the worst is step 4: the effective sample size was {limit / 2:.1f}" in message
    )
    assert "collapsed: " in diagnostics.collapse_warning(ess[1:2], particles, "", margin=margin).message
    assert "at step 2: " in diagnostics.collapse_warning(ess[:2], particles, "", margin=margin).message


@pytest.mark.parametrize(
    ("deviation", "drop", "warns"), [(1, 49, False), (1, 51, True), (4, 79, False), (4, 81, True)]
)
def test_an_outlier_is_fifty_nats_and_twenty_deviations_down(deviation, drop, warns):
    finding = diagnostics.surprise_warning(-3 + np.array([deviation, -deviation, -drop, 0, 9 * deviation]))
    assert bool(finding) == warns
    assert (
        not warns
        or f"step 3 is far from what the filter expected: its log-density is {drop} " in finding.message
    )


@pytest.mark.parametrize(
    ("shape", "ess", "draws", "warns"),
    [
        (0.69, 9, 10_000, False),
        (0.71, 30, 10_000, True),
        (0.71, 31, 10_000, False),
        (0.49, 9, 100, False),
        (0.51, 25, 100, True),
        (0.51, 26, 100, False),
        (np.nan, 1, 100, False),
    ],
)
def test_a_heavy_tail_matters_only_at_a_low_ess(shape, ess, draws, warns):
    assert bool(diagnostics.tail_warning(shape, ess, draws, "")) == warns
    assert bool(diagnostics.learnt_tail_warning(shape, 10 * ess, draws, "")) == warns


def test_a_tail_needs_a_hundred_weights():
    weights = np.random.default_rng(0).pareto(2, 100)
    assert np.isfinite(diagnostics.pareto_k(weights)) and np.isnan(diagnostics.pareto_k(weights[:99]))


def test_the_table_of_weights_goes_from_the_largest_down():
    table = diagnostics.weights_table(np.array([1.0, 5, 2]))
    assert [list(column) for column in table.values()] == [
        [1, 2, 3],
        [5 / 8, 2 / 8, 1 / 8],
        [5 / 8, 7 / 8, 1],
    ]
    thinned = diagnostics.weights_table(np.ones(30_000))
    assert (len(thinned["rank"]), thinned["rank"][-1]) == (10_000, 30_000)
    np.testing.assert_allclose(thinned["cumulative"], thinned["rank"] / 30_000)


@pytest.mark.parametrize(
    ("depth", "ess", "is_noted"),
    [
        (2.9, 1e9, False),
        (3.1, 1e9, True),
        (5.9, 1000, False),
        (6.1, 1000, True),
        (999, 50, False),
        (999, 51, True),
    ],
)
def test_a_valley_must_be_deeper_the_fewer_the_draws(depth, ess, is_noted):
    quantiles = np.cumsum(np.repeat([1, depth, 1], [90, 20, 90]))[:, None]
    assert bool(diagnostics.modes_note(["x"], quantiles, ess)) == is_noted


def test_five_names_are_listed():
    assert [diagnostics.listed(names) for names in ("abcde", "abcdef")] == [
        "a, b, c, d, e",
        "a, b, c, d, e and others",
    ]


def test_cell_errors_are_those_of_successive_differences_and_of_importance_sampling():
    rng = np.random.default_rng(0)
    means = rng.normal(5, 0.3, 12)
    weights = rng.random(12) / 100
    mixed = estimate_of(5.1, 2.0, quantiles=np.array([[[2.0, 8.5]]]))
    laws = stats.norm(means.reshape(-1, 1, 1, 1), 2)
    errors = cell_errors(means.reshape(-1, 1, 1), laws.cdf, mixed, BAND, weights)[:, 0, 0]
    density = (laws.cdf(mixed.quantiles + 0.5) - laws.cdf(mixed.quantiles - 0.5)).mean(axis=0)
    in_sds = np.column_stack([means, (laws.cdf(mixed.quantiles) / density)[:, 0, 0]]) / 2
    np.testing.assert_allclose(errors[0] ** 2, np.mean(np.diff(in_sds, axis=0) ** 2, axis=0) / 2 / 12)
    np.testing.assert_allclose(errors[1] ** 2, weights @ (in_sds - in_sds.mean(axis=0)) ** 2 / 12)
    runs = [estimate_of(mean, 2.0, quantiles=stats.norm.ppf(BAND, mean, 2)[None, None]) for mean in means]
    np.testing.assert_allclose(mixture_errors(runs, mixed, BAND, None, weights)[:, 0, 0], errors)
    assert not mixture_errors(runs[:1], mixed, BAND, None, weights[:1]).any()


def test_a_series_error_is_its_rms_unless_one_step_stands_threefold_above():
    errors = np.zeros((2, 16, 2, 1))
    errors[0, :4, 1] = 0.2
    errors[1, 5, 0] = 1.2
    assert at_worst(errors) == (0.2, 1.2)
    assert over_a_series(errors) == pytest.approx((0.1, 0.4))
    assert Error(3, 4).total == 5


def test_the_draws_that_place_a_mean_or_a_median():
    assert draws_for(np.empty(0), 0.1) == pytest.approx(100)
    assert draws_for(np.array([0.5]), 0.1) == pytest.approx(100 * np.pi / 2)


@pytest.mark.parametrize(
    ("error", "gravity", "cause"),
    [
        (Error(0.099), None, ""),
        (Error(0.101), Gravity.CAUTION, "limit of work"),
        (Error(0.1, 0.17), Gravity.CAUTION, "too few draws"),
        (Error(0.17, 0.11), Gravity.GRAVE, "limit of work"),
    ],
)
def test_an_error_is_told_at_twice_the_tolerance_and_is_grave_at_a_fifth_of_an_sd(error, gravity, cause):
    estimate = estimate_of(0)
    effort.add_accuracy(estimate, "states", About.STATES, error, 0.05)
    assert [finding.gravity for finding in estimate.warnings] == ([gravity] if gravity else [])
    assert all(cause in finding.message for finding in estimate.warnings)
    assert estimate.agreements == ([] if gravity else ["the Monte Carlo error of the states is 0.1 sds"])


def test_the_advised_tolerance_allows_25_times_the_work():
    costs = Costs(10, 2, 1, 1)
    assert costs.of(Effort(3, 7)) == 72
    rooms = [effort.room_beyond(Effort(3, 7), costs, tolerance) for tolerance in (0.5, 0.05, 0.01)]
    assert np.divide(rooms, rooms[0]) == pytest.approx([1, 1, 25])
    assert "tolerance=0.01," in effort.more_work_advice(
        0.5
    ) and "tolerance=0.002," in effort.more_work_advice(0.01)


def efforts(error_of, costs=None, adds_runs=False, kinds=lambda effort: ()):
    tried = []

    def attempt(tried_effort):
        tried.append((tried_effort.runs, tried_effort.particles, tried_effort.keeps_alive))
        warnings = Findings(Finding(kind, About.STATES, Gravity.GRAVE, "") for kind in kinds(tried_effort))
        return Attempt(tried_effort, estimate_of(0, warnings=warnings), Error(error_of(tried_effort)))

    effort.refined(attempt, Effort(10, 100), costs or Costs(1, 1, 1e9, 1e9), 0.05, adds_runs)
    return tried


def test_effort_grows_as_the_square_of_the_error_with_a_margin_and_at_most_fourfold():
    assert efforts(lambda _: 0.05) == [(10, 100, False)]
    by_particles = efforts(lambda tried: 0.05 * (1001 / tried.particles) ** 0.5)
    assert [particles for _, particles, _ in by_particles] == [100, 400, 1302]
    by_runs = efforts(lambda tried: 0.05 * (11 / tried.runs) ** 0.5, adds_runs=True)
    assert by_runs == [(10, 100, False), (15, 100, False)]


def test_effort_stops_at_what_memory_holds():
    assert efforts(lambda _: 1.0, Costs(1, 1, 1, 700))[-1] == (10, 700, False)
    assert efforts(lambda _: 1.0, Costs(1, 1, 1, 590))[-1] == (10, 400, False)
    assert efforts(lambda _: 1.0, Costs(1, 1, 70, 1), adds_runs=True)[-1] == (70, 100, False)
    assert efforts(lambda _: 1.0, Costs(1, 1, 59, 1), adds_runs=True)[-1] == (40, 100, False)


def test_a_collapse_gets_more_particles_and_states_without_noise_get_jitter():
    collapsing = efforts(
        lambda _: 0, adds_runs=True, kinds=lambda tried: ["collapse"] * (tried.particles < 500)
    )
    assert collapsing == [(10, 100, False), (10, 400, False), (10, 1600, False)]
    thinning = efforts(lambda _: 0, kinds=lambda tried: [] if tried.keeps_alive else ["noiseless"])
    assert thinning == [(10, 100, False), (10, 400, True)]


@pytest.mark.parametrize(
    ("error", "room", "growth"),
    [
        (Error(0.099), 1, 1),
        (Error(0.15), 1, 2.925),
        (Error(0.09, 0.08), 1, 2.925),
        (Error(0.3), 1, 4),
        (Error(0.4), 1, 1),
    ],
)
def test_a_last_push_aims_at_twice_the_tolerance_if_that_is_in_reach(error, room, growth):
    assert effort._last_push(error, 0.05, room) == pytest.approx(growth)


def test_costs_grow_with_rows_variables_moves_and_passes():
    def a_particle(rows=10, variables="ab", moves=1, passes=1):
        return effort.costs_of(Keys(variables=variables, moves_a_row=moves), rows, 5, True, passes).a_particle

    grown = [a_particle(rows=30), a_particle(variables="abcdef"), a_particle(moves=3), a_particle(passes=3)]
    assert grown == [3 * a_particle()] * 4
    model = Keys(variables="ab")
    small, large = (effort.costs_of(model, 10, summaries, False) for summaries in (10**5, 10**6))
    assert small.a_run < large.a_run < effort.costs_of(model, 10, 10**6, True).a_run
    assert small.most_runs == pytest.approx(10 * large.most_runs)
    longer, longest = small.with_paths(1, 2), small.with_paths(3, 4)
    assert longest.a_particle - small.a_particle == 6 * (longer.a_particle - small.a_particle) > 0
    assert longest.a_run - small.a_run == 3 * (longer.a_run - small.a_run) > 0


def test_a_breakdown_is_an_evidence_of_zero_but_a_models_fault_is_raised():
    def failing(error):
        raise error

    assert or_impossible(failing, NumericalError("")) == or_impossible(failing, OverflowError()) == -np.inf
    for error in (ModelError(""), PisError("")):
        with pytest.raises(type(error)):
            or_impossible(failing, error)


def test_a_finding_stands_if_most_runs_have_it():
    both = [Finding(kind, About.STATES, Gravity.GRAVE, "") for kind in ("most", "half")]
    assert findings_of_most([Findings(both), Findings(both), Findings(both[:1]), Findings()]).kinds == [
        "most"
    ]


def test_angles_are_mixed_on_one_turn():
    runs = [estimate_of(mean, 3.0, quantiles=stats.norm.ppf(BAND, mean, 3)[None, None]) for mean in (358, 6)]
    mixed = mix_estimates(runs, BAND, np.array([360.0]))
    assert (mixed.mean.item(), mixed.sd.item()) == (362, 5)
    np.testing.assert_allclose(
        stats.norm.cdf(mixed.quantiles[0].T, [358, 366], 3).mean(axis=1), BAND, atol=1e-3
    )


def test_an_observation_ranks_as_one_more_draw():
    draws = np.array([[[5, 1, 3, 3, 9, 7, 2, 8, 4.0]]])
    found = from_draws(draws.copy(), np.array([[3.0]]), np.array([0.05, 0.5, 0.95]), None)
    assert (found.extra["below"], found.extra["at_most"]) == (0.2, 0.5)
    assert (found.mean.item(), found.sd.item()) == pytest.approx((draws.mean(), draws.std()))
    assert found.quantiles.tolist() == [[[1, 4, 9]]]
    angles = from_draws(np.array([[[170, 190, -175.0]]]), np.array([[-170.0]]), BAND, np.array([360.0]))
    assert angles.quantiles.tolist() == [[[-190, -170]]]


def test_a_mixture_of_gaussians_predicts_by_its_distribution_function():
    weights, means, sds = np.array([[0.3, 0.7], [0, 4], [1, 2]])

    def cdf(y):
        return weights @ stats.norm.cdf(y, means, sds)

    found = from_gaussians(
        *(a.reshape(2, 1, 1) for a in (weights, means, sds)), np.array([[1.0]]), BAND, None
    )
    assert (found.mean.item(), found.sd.item() ** 2) == pytest.approx((2.8, 0.3 + 0.7 * 20 - 2.8**2))
    assert found.extra["below"].item() == pytest.approx(cdf(1))
    expected = [optimize.brentq(lambda y, level=level: cdf(y) - level, -9, 19) for level in BAND]
    np.testing.assert_allclose(found.quantiles.ravel(), expected, rtol=1e-6)


CONSTANT_AND_WALK = SimpleNamespace(
    variables=["walk", "constant"],
    sample_initial=lambda count, rng: rng.standard_normal((count, 2)),
    sample_transition=lambda x, t, rng: x + np.outer(rng.standard_normal(len(x)), [1, 0]),
)


@pytest.mark.parametrize(("values", "kind"), [(16, "noiseless"), (32, None)])
def test_a_constant_has_collapsed_below_twenty_values(values, kind):
    state = np.array([np.zeros(256), np.arange(256.0) // (256 / values)])
    finding = noiseless.thinned_warning(CONSTANT_AND_WALK, state, np.full(256, 1 / 256), 5)
    assert kind_of(finding) == kind
    assert not kind or "(constant): resampling has left the worth of 16 " in finding.message


@pytest.mark.parametrize(
    ("ess", "words"),
    [
        ([100] * 9 + [11], ""),
        ([100] * 10 + [11], "moved them by about 0.3"),
        ([100, 9, 100], "at step 2 their jitter"),
    ],
)
def test_jitter_needs_ten_particles_a_state_and_may_drift_by_three_tenths_of_an_sd(ess, words):
    finding = noiseless.starved_warning(CONSTANT_AND_WALK, 1.01 * np.array(ess), np.ones(len(ess), bool))
    assert words in finding.message if words else finding is None
