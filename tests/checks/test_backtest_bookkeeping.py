"""A backtest's stretches, runs and paths, on stand-ins whose scores are known."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.checks.backtest import ahead, ensemble, filters, sequence
from pis.checks.backtest.held_out import HeldOut, _check_errors
from pis.checks.backtest.scores import Scores
from pis.checks.backtest.sequence import Backtest, Fitted
from pis.core.errors import ModelError, NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.data.units import Log
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.twisted.linear.sampler import LinearTwisted
from tests.stand_ins import Keys, context_of, dataset, estimate_of


def held(first=2, end=5, horizons=2):
    return HeldOut(dataset(np.arange(end)), first, end, horizons)


def test_gaussians_ahead_follow_each_rows_own_matrices_and_score_the_cells_that_are_seen(monkeypatch):
    rng = np.random.default_rng(0)
    A, C, Q, R, roots = rng.normal(size=(5, 4, 2, 2))
    Q = Q @ Q.swapaxes(1, 2)
    R = R @ R.swapaxes(1, 2)
    b, d, means, y = rng.normal(size=(4, 4, 2))
    y[3, 0] = np.nan
    model = Keys(transition_matrix=A, transition_offset=b, transition_cov=Q)
    vars(model).update(observation_matrix=C, observation_offset=d, observation_cov=R[0])
    monkeypatch.setattr(ahead, "filtered_path", lambda *_: Stub(mean=means, roots=roots))
    predicted = ahead.gaussians_ahead(model, HeldOut(dataset(y), 2, 4, 2), 2, 4, phase=0.2)
    for origin in (2, 3):
        mean = means[origin - 1]
        cov = roots[origin - 1] @ roots[origin - 1].T
        for horizon, t in enumerate(range(origin, 4)):
            mean = A[t] @ mean + b[t]
            cov = A[t] @ cov @ A[t].T + Q[t]
            centre = C[t] @ mean + d[t]
            spread = C[t] @ cov @ C[t].T + R[0]
            levels = stats.norm.cdf(predicted.draws[origin - 2, horizon], centre, np.diag(spread) ** 0.5)
            assert_allclose(np.sort(levels.T), [[0.05, 0.3, 0.7, 0.95]] * 2)
            seen = ~np.isnan(y[t])
            density = stats.multivariate_normal.logpdf(y[t, seen], centre[seen], spread[seen][:, seen])
            assert predicted.log_densities[origin - 2, horizon] == pytest.approx(density)


@pytest.mark.parametrize("reacts", [False, True])
def test_paths_leave_only_held_out_origins_and_react_to_their_own_draws(reacts):
    model = Keys(
        sample_transition=lambda x, t, _: x + t,
        sample_observation=lambda x, t, _: x * t,
        log_likelihood=lambda y, x, t: np.log(x[:, 0] + y + t),
        sample_transition_after=(lambda x, y, t, _: x + y + t) if reacts else None,
    )
    drawer = ahead.PathDrawer(model, held(first=2, end=4), 2, 2, None)
    for origin in (2, 3, 1, 4):
        drawer.visit(origin, lambda *_: np.array([[0.0], [1.0]]))
    second = np.array([16, 20] if reacts else [7, 8])
    assert_array_equal(drawer.ahead.draws[..., 0], [[[9, 12], 4 * second], [[16, 20], [np.nan] * 2]])
    densities = second + 3 + 4
    assert_allclose(np.exp(drawer.ahead.log_densities), [[np.nan, densities.mean()], [np.nan] * 2])
    assert drawer.ahead.relative_variances[0, 1] == pytest.approx(stats.variation(densities) ** 2 / 2)


def test_the_runs_weights_give_the_evidence_its_ess_and_its_variance(monkeypatch):
    densities = np.array([[1.0, 2], [3, 2], [2, 1], [2, 5]])
    runs = [Stub(followed=filters.Followed(np.log(row), row), ahead=k) for k, row in enumerate(densities)]
    monkeypatch.setattr(ensemble, "_sizes", lambda _: ensemble.Sizes(4, 2))
    monkeypatch.setattr(ensemble, "_particles", lambda *_: 77)
    monkeypatch.setattr(ensemble, "_run_all", lambda *_: runs)
    learnt = Stub(evenly_chosen=lambda *_: Stub(points=np.zeros((1, 4)), draw_weights=np.full(4, 0.01)))
    made = ensemble.Ensemble(ensemble.Plan(held(), learnt, 3, context_of()))
    assert (made.aheads, made.plan.context.particles) == ([1, 3], 77)
    assert_allclose(np.exp(made.log_evidences()), [1, 2, 5])
    assert_allclose(made.ess_shares(), [1, 4 / 4.5, 25 / 36])
    assert made.variance(2) == pytest.approx(stats.variation([2, 6, 2, 10]) ** 2 * (1 / 3 + 0.01))


@pytest.mark.parametrize("last_good", [None, 10, 11, 16, 19, 20])
def test_a_run_that_fails_serves_the_rows_before_and_has_no_density_after(last_good, monkeypatch):
    def run_until(rows, *_):
        if rows > (last_good or 0):
            raise NumericalError("lost")
        return ensemble._Run(filters.Followed(-np.ones(rows - 10), np.ones(rows - 10)), "paths")

    monkeypatch.setattr(ensemble, "_run_until", run_until)
    learnt = Stub(models_at=lambda _: (None, [Keys()]))
    run = ensemble._run(ensemble.Plan(held(10, 20), learnt, 10, None), ensemble._Task(None, 0, 6, 0.0))
    is_served = np.arange(11, 21) <= (last_good or 0)
    assert_array_equal(run.followed, [np.where(is_served, -1, -np.inf), is_served])
    assert run.ahead == "paths" if last_good else run.ahead.draws.shape == (10, 2, 6, 1)


def test_a_models_own_fault_is_no_lost_run(monkeypatch):
    def run_until(*_):
        raise ModelError("NaN")

    monkeypatch.setattr(ensemble, "_run_until", run_until)
    with pytest.raises(ModelError):
        ensemble._longest_run(None, None, ensemble.Plan(held(), None, 2, None), None)


@pytest.mark.parametrize(
    ("sampler", "paths", "are_returns", "horizons", "kind"),
    [
        (Kalman(), 0, True, 2, None),
        (Kalman(), 2, False, 2, "gaussians"),
        (Kalman(), 2, True, 1, "gaussians"),
        (Kalman(), 2, True, 2, "paths"),
        ("particles", 2, False, 1, "paths"),
    ],
)
def test_a_kalman_filter_draws_paths_only_for_prices_further_ahead(
    sampler, paths, are_returns, horizons, kind, monkeypatch
):
    monkeypatch.setattr(ensemble, "follow", lambda _, model, data, *rest: len(data.values))
    monkeypatch.setattr(ensemble, "gaussians_ahead", lambda *_: "gaussians")
    monkeypatch.setattr(ensemble, "PathDrawer", lambda *_: Stub(visit=None, ahead="paths"))
    rows = Stub(data=dataset(range(5)), horizons=horizons, cells=Stub(units=Stub(needs_paths=are_returns)))
    plan = ensemble.Plan(rows, Stub(keeps_alive=False), 2, context_of())
    assert ensemble._run_until(4, sampler, None, plan, ensemble._Task(None, 0, paths, 0.0)) == (4, kind)


@pytest.mark.parametrize(("uses_particles", "spacing"), [(False, 5), (True, 11)])
def test_a_maximum_is_found_at_most_ten_times_or_four_with_particles(uses_particles, spacing, monkeypatch):
    monkeypatch.setattr(sequence, "MaximumLikelihood", Stub)
    assert sequence._spacing(Stub(inner=Stub(uses_particles=uses_particles)), held(9, 50)) == spacing
    assert sequence._spacing(Kalman(), held()) is None


@pytest.mark.parametrize(
    ("shares", "spacing", "end"),
    [
        ([1], None, (9, False)),
        ([1], 3, (7, False)),
        ([1], 6, (9, False)),
        ([1, 0.21], None, (9, False)),
        ([1, 0.21, 0.19, 0.5, 0.1], None, (6, True)),
    ],
)
def test_a_stretch_ends_at_its_spacing_or_when_a_fifth_of_the_ess_is_left(shares, spacing, end):
    plan = Stub(origin=4, held=held(2, 9), learnt=Stub(is_one_point=len(shares) == 1))
    assert sequence._end_of_stretch(Stub(plan=plan, ess_shares=lambda: np.array(shares)), spacing) == end


def stretch(log_evidences):
    return Stub(log_evidences=lambda: np.array(log_evidences), variance=lambda rows: 100.0 * rows)


def test_the_evidences_between_stretches_cancel_from_the_total_and_its_variance():
    rows = held(2, 8, 1)
    backtest = Backtest(rows, Scores(rows))
    fits = [Fitted(2, None, -10.0, 1.0), Fitted(4, None, -15.0, 2.0), Fitted(6, None, -22.0, 4.0), None]
    for stop, fitted, following in zip((4, 6, 8), fits, fits[1:], strict=False):
        backtest.fits.append(fitted)
        sequence._add_log_scores(backtest, stretch([0, -1.0, -3, -9]), stop, following)
    assert_array_equal(backtest.scores.log_scores[:, 0], [-1, -4, -1, -6, -1, -2])
    assert backtest.variance == 1 + 4 + 200
    with pytest.raises(NumericalError, match="Step 8:"):
        sequence._add_log_scores(backtest, stretch([0, -1, -np.inf]), 8, None)


@pytest.mark.parametrize(
    ("stretches", "fitted_at"),
    [([(4, False), (6, False)], [2, 4]), ([(3, True), (6, True)], [2, 3, 6])],
)
def test_the_learner_runs_again_after_each_stretch_but_an_unspent_last(stretches, fitted_at, monkeypatch):
    origins = []
    calls = []
    ends = iter(stretches)
    monkeypatch.setattr(sequence, "_fitted", lambda *a: origins.append(a[3]) or Fitted(a[3], None))
    monkeypatch.setattr(sequence, "Ensemble", lambda plan: plan)
    monkeypatch.setattr(sequence, "_end_of_stretch", lambda *_: next(ends))
    steps = ["add_predictions", "_add_log_scores", "_note_the_filter"]
    for name in [*steps, "_take_to_files_units"]:
        monkeypatch.setattr(sequence, name, lambda *_, name=name: calls.append(name))
    backtest = sequence.run_backtest(Keys(), None, held(2, 6), context_of())
    assert (origins, [fit.origin for fit in backtest.fits]) == (fitted_at, fitted_at[:2])
    assert calls == [*steps, *steps, "_take_to_files_units"]


@pytest.mark.parametrize("metrics", [{}, {"log_evidence_error": 3.0}])
def test_a_fit_keeps_its_grave_doubts_and_an_evidence_whose_error_is_known(metrics, monkeypatch):
    def run(learner, model, known, context):
        assert (learner.profile, context.detailed) == ([], True)
        return estimate

    estimate = estimate_of(0, log_evidence=-4.0, metrics=metrics, learnt=Stub(models_at=lambda x: (0, [x])))
    estimate.warnings.add(
        Finding("outlier", About.SAMPLING, Gravity.GRAVE, ""),
        Finding("edge", About.PARAMETERS, Gravity.GRAVE, ""),
        Finding("slight", About.PARAMETERS, Gravity.CAUTION, ""),
        Finding("rough", About.STATES, Gravity.GRAVE, ""),
    )
    monkeypatch.setattr(MaximumLikelihood, "run", run)
    monkeypatch.setattr(sequence, "_filter_of", lambda *_: "followable")
    learner = MaximumLikelihood.model_construct(profile=["q"])
    fitted = sequence._learnt_from(dataset([1, 2, 3]), None, learner, context_of())
    assert (fitted.origin, [doubt.kind for doubt in fitted.doubts]) == (3, ["edge"])
    assert_array_equal([fitted.log_evidence, fitted.evidence_variance], [-4, 9] if metrics else np.nan)
    assert fitted.learnt.models_at("point") == ("followable", ["point"])


def test_a_row_has_collapsed_if_most_runs_did_within_the_stretch():
    learnt = Stub(middling=lambda: None, models_at=lambda _: (Kalman(), []))
    ess = np.array([[1, 1, 1], [500, 1, 1], [500, 500, 1]])
    backtest = Stub(collapsed_rows=[0])
    plan = ensemble.Plan(None, learnt, 10, context_of(1000))
    sequence._note_the_filter(backtest, Stub(plan=plan, particle_ess=ess), 12)
    assert (backtest.collapsed_rows, backtest.filter_in_words) == ([0, 11], "the Kalman filter")


def test_scores_gain_their_rows_jacobian_and_are_empty_where_nothing_was_seen():
    rows = held(1, 4)
    is_scored = np.array([[1, 1], [1, 0], [0, 0], [1, 1]], bool)
    vars(rows)["cells"] = Stub(is_scored=is_scored, log_jacobians=np.array([10.0, 20, 30, 40]))
    backtest = Backtest(rows, Stub(log_scores=np.ones((3, 2))))
    sequence._take_to_files_units(backtest)
    assert_array_equal(backtest.scores.log_scores, [[21, np.nan], [np.nan, 41], [41, np.nan]])


def test_a_gaussian_filter_is_visited_after_each_row_with_draws_from_its_law(monkeypatch):
    root = np.array([[1.0, 0], [2, 3]])
    path = Stub(mean=np.array([[1.0, 1], [2, 2]]), roots=[root, root], log_increments=[-1.0, -2.0])
    monkeypatch.setattr(filters, "filtered_path", lambda *_: path)
    visits = {}
    followed = filters.follow(Kalman(), None, dataset([0, 0]), 1, None, visits.__setitem__)
    assert_array_equal(followed, [[-2], [np.inf]])
    for known in (1, 2):
        gaps = visits[known](2, Stub(standard_normal=lambda _: np.eye(2))) - known
        assert_allclose(gaps.T @ gaps, [[1, 2], [2, 13]])


@pytest.mark.parametrize(("guided_rows", "start"), [(2, 1.0), (4, 2.0)])
def test_a_twist_takes_in_only_the_known_rows_and_the_bootstrap_goes_on(guided_rows, start, monkeypatch):
    def starter(value):
        def last_states(model, known, context, count):
            assert len(known.values) == 2
            return np.full((count, 1), value), None

        return last_states

    def bare_trace(proposal, y, context):
        proposal.advance(None, 1, None, None, None, None, None)
        proposal.observe(1, 10 * proposal.start(3), np.full(3, 1 / 3), None)
        return Stub(log_increments=y[:, 0], ess=None)

    steps = []
    bootstrap = Stub(noise_size=1, parameters=None, advance=lambda _, t, *rest: steps.append(t))
    monkeypatch.setattr(LinearTwisted, "last_states", staticmethod(starter(1.0)))
    monkeypatch.setattr(filters, "linear_twisted", lambda *_: Stub(last_states=starter(2.0)))
    monkeypatch.setattr(filters, "BootstrapProposal", lambda *_: bootstrap)
    monkeypatch.setattr(filters, "plain_bootstrap", lambda: Stub(bare_trace=bare_trace))
    sampler = LinearTwisted.model_construct(guide=Stub(matrices=range(guided_rows)))
    visits = {}
    context = context_of(3)
    followed = filters.follow(sampler, None, dataset([5, 6, 7, 8]), 2, context, visits.__setitem__)
    assert (followed.log_increments.tolist(), steps) == ([7, 8], [3])
    assert {known: draw(1, context.rng).item() for known, draw in visits.items()} == {2: start, 3: 10 * start}


def test_a_switching_filter_is_visited_with_its_gaussians_and_modes(monkeypatch):
    monkeypatch.setattr(filters, "ModeProposal", Stub)
    monkeypatch.setattr(filters, "draw_from_mixture", lambda *parts: parts)
    visits = {}
    filters._visit_particles(
        visits.__setitem__, Stub(bank="bank"), 4, 1, ["mean", "cov", "mode"], "weights", None
    )
    assert visits[5]() == ("bank", ["mean", "cov"], "mode", "weights")


def test_errors_are_refused_only_with_logs():
    logged = Stub(units=Stub(steps=[object.__new__(Log)]))
    _check_errors(Stub(errors=None), logged)
    _check_errors(Stub(errors=[1]), Stub(units=Stub(steps=["other"])))
    with pytest.raises(PisError, match="would have seen that row"):
        _check_errors(Stub(errors=[1]), logged)
