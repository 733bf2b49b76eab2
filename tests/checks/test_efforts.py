"""How much work forecasts, backtests and searches are given, and when they stop. No answer's mean would show a fault."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.checks import forecasts, measure, outlook, pooled_fit, row_terms
from pis.checks.backtest import ensemble
from pis.core.errors import PisError
from pis.core.findings import Gravity
from pis.runner.panel import learning as panel_learning
from pis.samplers.effort import Effort
from pis.samplers.learning import mle, propriety
from pis.samplers.learning.maximum import edges, iterated, noisy, noisy_errors, search
from pis.samplers.learning.maximum.terrain import Terrain
from pis.samplers.learning.panel import Unit
from pis.samplers.twisted.sampler import Twisted
from tests.helpers import assert_mean, make_job, make_model, named
from tests.stand_ins import Keys, context_of, dataset, estimate_of, likelihood_of


@pytest.mark.parametrize(
    ("parameters_vary", "particles", "levels", "room", "effort"),
    [
        (False, 4000, [0.05], 0, (8, 1000)),
        (False, 100, [0.05], 0, (8, 250)),
        (True, 40_000, [0.5, 0.05], 1e9, (40, 2000)),
        (True, 100, [0.5, 1 - 1 / 64], 1e9, (128, 250)),
        (True, 100, [0.001], 1e9, (256, 250)),
        (True, 100, [0.001], 50, (50, 250)),
        (True, 100, [0.25], 1e9, (32, 250)),
    ],
)
def test_a_forecast_starts_with_two_draws_in_each_tail_and_shares_the_particles(
    parameters_vary, particles, levels, room, effort, monkeypatch
):
    monkeypatch.setattr(forecasts, "room_beyond", lambda *_: room)
    reruns = SimpleNamespace(
        context=context_of(particles, levels=levels), parameters_vary=parameters_vary, effort=Effort
    )
    assert forecasts._first_effort(reruns, None) == Effort(*effort)


@pytest.mark.parametrize(
    ("width", "steps", "runs", "expected"),
    [
        (2, 1, 1000, (512, None)),
        (1000, 1, 4, (4, 1e4)),
        (100, 100, 20, (20, 5000)),
        (2, 1000, 999, (100, 25_000)),
        (2, 10**5, 99, (8, 1000)),
    ],
)
def test_an_outlooks_paths_are_as_many_as_memory_and_time_allow(width, steps, runs, expected, monkeypatch):
    monkeypatch.setattr(outlook, "Paths", lambda reruns, past, effort, count: (effort.runs, count))
    reruns = SimpleNamespace(
        data=dataset(np.zeros(5 + steps)), model=Keys(variables=range(width - 1)), context=context_of()
    )
    wanted = 0.05 * 0.95 / stats.norm.pdf(stats.norm.ppf(0.05)) ** 2 / (0.2 * 0.05) ** 2
    found = outlook._paths(reruns, 5, SimpleNamespace(effort=Effort(runs, 1)))
    assert found == (expected[0], pytest.approx((expected[1] or wanted) / expected[0], rel=0.02))


@pytest.mark.parametrize(
    ("ages", "origin", "gravity"),
    [
        ([0, 0], 9, None),
        ([1, 3], 8, Gravity.CAUTION),
        ([8, 0], 9, Gravity.GRAVE),
        ([7, 0], 9, Gravity.CAUTION),
    ],
)
def test_prices_go_on_from_the_latest_quote_and_an_older_one_is_warned_of(ages, origin, gravity, monkeypatch):
    seen = []
    steps = type("Steps", (list,), {"draw_weights": None})()
    monkeypatch.setattr(outlook, "_ages_of_prices", lambda *_: np.array(ages))
    monkeypatch.setattr(outlook, "_paths", lambda reruns, origin, _: seen.append(origin) or steps)
    monkeypatch.setattr(outlook, "_from_draws", lambda *_: outlook.Outlook(None, np.zeros(1)))
    reruns = SimpleNamespace(data=dataset(np.zeros(12)), model=Keys(), context=context_of())
    units = SimpleNamespace(is_linear=False, undoing=lambda _: None)
    found = outlook.series_outlook(
        reruns, 9, SimpleNamespace(estimate=estimate_of(0, predicted=estimate_of(0))), units, 0
    )
    assert seen == [origin] and [finding.gravity for finding in found.warnings] == [gravity] * bool(gravity)
    assert outlook._rows_to_last_quote(dataset(np.zeros(6), inserted=np.arange(6) == 3), 5, 1) == 3


@pytest.mark.parametrize(
    ("is_one_point", "variance", "tolerance", "particles"),
    [
        (False, 0.3, 0.05, 2500),
        (False, 0.3, 0.1, 1250),
        (False, 0, 0.05, 250),
        (True, 0.16, 0.05, 2500),
        (True, 0, 0.05, 500),
        (False, math.inf, 0.05, 1e8 / 96_000),
        (False, math.inf, 0.025, 4e8 / 96_000),
        (False, math.inf, 1e-4, 1e5),
    ],
)
def test_a_backtests_particles_bring_its_scores_variance_down_to_what_is_wanted(
    is_one_point, variance, tolerance, particles, monkeypatch
):
    monkeypatch.setattr(ensemble, "_variance_a_row", lambda _: variance)
    model = Keys(variables="xy", moves_a_row=3 if variance == math.inf else 1)
    learnt = SimpleNamespace(
        is_one_point=is_one_point,
        middling=list,
        models_at=lambda _: (SimpleNamespace(uses_particles=True), [model]),
    )
    plan = ensemble.Plan(SimpleNamespace(end=1000), learnt, 990, context_of(2000, tolerance=tolerance))
    assert ensemble._particles(plan, 16) == pytest.approx(particles, abs=1)


def test_a_scores_variance_is_summed_over_blocks_of_ten_rows(monkeypatch):
    increments = np.random.default_rng(0).standard_normal((8, 30))
    rows = iter(increments)
    monkeypatch.setattr(
        ensemble,
        "_run",
        lambda plan, _: SimpleNamespace(
            followed=SimpleNamespace(log_increments=next(rows)[: plan.held.end - plan.origin])
        ),
    )
    monkeypatch.setattr(
        ensemble, "replace", lambda record, **changes: SimpleNamespace(**vars(record) | changes)
    )
    plan = ensemble.Plan(SimpleNamespace(end=99), SimpleNamespace(middling=list), 60, context_of())
    assert ensemble._variance_a_row(plan) == pytest.approx(
        increments.reshape(8, 3, 10).sum(axis=2).var(axis=0, ddof=1).mean() / 10
    )


@pytest.mark.parametrize(("rows", "paths"), [(10, 1000), (5000, 250), (10**6, 50)])
def test_the_runs_that_predict_share_the_paths_and_spread_their_phases(rows, paths):
    runs = ensemble.Ensemble.__new__(ensemble.Ensemble)
    runs.plan = ensemble.Plan(
        SimpleNamespace(first=7, end=7 + rows, horizons=3, data=dataset([[0, 0]])), None, 0, context_of()
    )
    runs.predicting = np.arange(1, 8, 2)
    tasks = runs._tasks(np.zeros((1, 8)))
    assert [task.paths for task in tasks] == [0, paths] * 4
    np.testing.assert_allclose(
        [task.phase for task in tasks[1::2]], (0.5 + np.arange(4) / ((1 + 5**0.5) / 2)) % 1
    )


def test_the_likelihoods_of_beginnings_are_means_of_runs(monkeypatch):
    ratios = np.array([1, 2, 3, 6.0])
    monkeypatch.setattr(
        row_terms,
        "_twisted_evidences",
        lambda _, data, __: np.log(ratios) - (len(data.values) if len(data.values) > 1 else np.nan),
    )
    totals = row_terms._of_beginnings(None, dataset(np.zeros(65)), None)
    assert totals.rows.tolist() == [*range(2, 33), *range(33, 66, 2)]
    np.testing.assert_allclose(totals.log_likelihoods, np.log(3) - totals.rows)
    assert totals.error == pytest.approx(stats.sem(np.log(ratios)))


def test_only_whole_columns_that_the_model_draws_whole_have_probabilities(monkeypatch):
    data = dataset([[1, 1, 1], [np.nan, 2, 0.5]])
    density, probability, unknown = (
        measure.Measure.DENSITY,
        measure.Measure.PROBABILITY,
        measure.Measure.UNKNOWN,
    )
    assert measure.measures_of(Keys(), data) == [unknown, unknown, density]
    assert measure.measures_of(make_model("stochastic_volatility"), dataset([1, 2])) == [density]
    monkeypatch.setattr(measure, "_first_observations", lambda _: np.array([[1, 1, 1], [2, 0.5, 2]]))
    assert measure.measures_of(Keys(), data) == [probability, density, density]


@pytest.mark.parametrize(
    ("units", "together", "level", "fault"),
    [
        ("good bad", "remark", "bad", "in 1 of 2"),
        ("good remark", "bad", "bad", "all"),
        ("few remark", "good", "remark", "in 1 of 2"),
        ("few few", "good", "good", ""),
        ("few good", None, "good", "own"),
        ("few few", "few", "few", "own"),
    ],
)
def test_a_panels_fit_is_the_worst_of_its_units_and_of_all_together(units, together, level, fault):
    of_all = together and SimpleNamespace(level=together, fault="all")
    found = pooled_fit.worst_verdict(
        {k: {"level": each, "fault": "own"} for k, each in zip("ab", units.split(), strict=True)}, of_all
    )
    assert found["level"] == level and found["fault"].startswith(fault)
    assert bool(pooled_fit.joint_misfit_warning(of_all, "")) == (together == "bad")


def test_further_starts_come_from_the_priors_and_from_about_the_top():
    looking = noisy.NoisySearch(
        likelihood_of(lambda a, b: 0 * a, {"a": ["normal", 0, 0.5], "b": ["uniform", 0, 1]}),
        noisy.Schedule(),
        may_iterate=False,
    )
    looking._best_of = lambda candidates, count: [candidates] * count
    drawn, *_, scattered = looking._further_starts(np.array([9.0, 9]), 2000)
    assert looking.reach == pytest.approx([0.5, 1], rel=0.15)
    assert stats.kstest(scattered[0], stats.norm(9, 1.5 * looking.reach[0]).cdf).pvalue > 1e-3
    assert_mean(np.column_stack([drawn[0], drawn[1], scattered[1]]), 0)


@pytest.mark.parametrize(
    ("rounds", "candidates", "is_convincing"),
    [
        ([[0, 0]], [], True),
        ([[0, -9], [0, -9]], [300], True),
        ([[0, -9], [5, 5], [-9, -9]], [300, 900], True),
        ([[0, -9], [5, 0], [9, 9]], [300, 900], False),
        ([[0, -np.inf], [0, -np.inf]], [300], True),
    ],
)
def test_a_survey_goes_on_until_a_further_round_finds_nothing_higher(rounds, candidates, is_convincing):
    asked, values = [], iter(rounds)
    looking = SimpleNamespace(
        same_top=1.0,
        confirmations=2,
        further_rounds=2,
        can_afford_starts=True,
        most_candidates=1000,
        from_starts=lambda _: [search.Peak(None, value) for value in next(values)],
        _first_starts=lambda *_: None,
        _further_starts=lambda _, count: asked.append(count),
    )
    assert (search.Search.survey(looking, None, 2).is_convincing, asked) == (is_convincing, candidates)


@pytest.mark.parametrize(
    ("stages", "budget", "going"), [(0, 0, 6), (1, 5, 6), (1, 4.9, 3), (1, 0.6, 3), (1, 0.4, 0)]
)
def test_a_short_budget_goes_to_the_higher_half_of_the_starts(stages, budget, going):
    looking = noisy.NoisySearch.__new__(noisy.NoisySearch)
    looking.reach = np.ones(2)
    looking._affordable = lambda cost: budget * (6 * noisy._STAGE_COST + 8) / cost
    paths = [
        SimpleNamespace(stages=stages, is_done=False, is_dropped=False, peak=search.Peak(None, k))
        for k in range(6)
    ]
    assert looking._still_going(paths) == paths[6 - going :]


def test_a_swarm_that_is_driven_hastens_up_to_its_limit_and_its_first_third_is_left_out():
    walk = SimpleNamespace(
        haste=np.array([4, 4, 4, 1.0]), sds=np.full(4, 0.1), most_haste=np.array([99, 99, 5, 99])
    )
    iterated._RandomWalk.hasten(walk, np.array([-1.01, 0.99, 2, 0]))
    assert walk.haste.tolist() == [8, 2, 5, 1]
    assert iterated.end_of(np.arange(12.0).reshape(6, 2)) == 8


@pytest.mark.parametrize(
    ("gain", "height", "is_refused"), [(0.26, 200, True), (0.24, 200, False), (0.26, -1, False)]
)
def test_a_likelihood_is_unbounded_if_it_still_gains_as_the_noise_of_constant_data_vanishes(
    gain, height, is_refused
):
    likelihood = likelihood_of(lambda sd: height - gain * (np.log(sd) + 50), {"sd": ["lognormal", 0, 1]})
    terrain = Terrain(replace(likelihood, data=dataset([[3, 1], [3, 2]])))
    try:
        edges.refuse_if_unbounded(terrain, terrain.point(np.array([-50.0])), np.ones(1))
    except PisError as error:
        assert is_refused and "never change" in str(error)
    else:
        assert not is_refused


@pytest.mark.parametrize(("excess", "fits"), [(0.1, True), (-0.1, False)])
def test_a_fit_is_to_the_last_digits_if_its_density_spans_a_thousand_roundings(excess, fits):
    values = np.array([[-3, np.nan], [1, 1], [np.nan, np.nan]])
    limit = -2 * math.log(1000 * 2.0**-51)
    assert edges._fits_to_the_last_digits(SimpleNamespace(value=limit + excess), values) == fits


@pytest.mark.parametrize(
    ("height", "loss", "growth", "is_exact"),
    [
        (0, 1.1, 11, True),
        (0, 0.9, 11, False),
        (0, 1.1, 9, False),
        (-1e7, 4.2, 11, True),
        (-1e7, 4.1, 11, False),
        (0, np.inf, 11, False),
    ],
)
def test_an_exact_fit_loses_by_a_nudge_of_the_data_and_far_more_by_a_larger_one(
    height, loss, growth, is_exact, monkeypatch
):
    monkeypatch.setattr(
        propriety,
        "_nudged_height",
        lambda _, __, nudge: height - loss * {13: 1, 11: growth}[round(-math.log10(nudge), 3)],
    )
    assert propriety._fits_to_rounding(SimpleNamespace(is_noisy=False), None, height) == is_exact


@pytest.mark.parametrize(("keys", "is_noted"), [({}, False), ({"iterations": 5}, True)])
def test_a_schedule_that_no_iterated_filter_used_is_noted(keys, is_noted, monkeypatch):
    monkeypatch.setattr(mle, "states_at_point", lambda *_: estimate_of([0], tables={"parameters": None}))
    for name in ("add_fit", "resolution_warning", "replace"):
        monkeypatch.setattr(mle, name, lambda *_, **__: None)
    learner = make_job("linear_gaussian", named("mle", **keys)).sampler
    fit = SimpleNamespace(
        search=Keys(likelihood=None, family=None), maximum=Keys(peak=Keys(u=None)), traces=None
    )
    assert bool(learner.reported(fit).notes) == is_noted


def test_a_backtests_fits_of_a_panel_take_no_profiles():
    learner = make_job("linear_gaussian", named("mle", profile=["Q"])).sampler
    assert panel_learning._without_profiles(Unit("a", None, None, learner)).learner.profile == []


def test_the_twisted_filters_kernels_are_compiled_ahead_only_for_a_small_compiled_model():
    assert Twisted().later_kernels(make_model("stochastic_volatility"))
    assert not Twisted().later_kernels(make_model("lorenz96", size=4))


def test_the_share_of_a_drop_that_is_a_squares_lies_between_none_and_all(monkeypatch):
    far = 4 * np.array([0.3, 1, 1.5, -1]) + 16 * np.array([0.7, 0, -0.5, 2])
    monkeypatch.setattr(noisy_errors, "_falls_along", lambda _, __, moves: (np.diag(moves) * far, 0 * far))
    quadratic = SimpleNamespace(axes=np.eye(4), drops=np.eye(4))
    assert noisy_errors._square_shares(None, quadratic, np.arange(4)) == pytest.approx([0.3, 1, 1, 0])
