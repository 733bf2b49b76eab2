"""The decisions and the bookkeeping of `learn`, `pmmh` and `liu_west`, and of the states under learnt parameters."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.findings import About, Finding, Gravity
from pis.samplers.effort import Attempt, Effort
from pis.samplers.learning import learn, liu_west, parameter_target, pmmh, states
from pis.samplers.learning.parameter_target import ParameterTarget
from pis.samplers.learning.second_look.search import Peak, SecondLook
from pis.samplers.monte_carlo_error import Error
from tests.helpers import assert_mean
from tests.stand_ins import context_of, dataset, estimate_of, family_of, likelihood_of

PRIOR = {"a": ["normal", 0, 1]}
POINTS = np.linspace(-1, 1, 20)[None]
WEIGHTS = np.full(20, 1 / 20)
IMPROPER = Finding("improper", About.PARAMETERS, Gravity.GRAVE, "It is improper.")


def observed_two(a):
    """The posterior has a mean of 1 and a variance of a half."""
    return -((a - 2) ** 2) / 2


# The target and its tuning


def target_of(spread=1.0, **settings):
    return ParameterTarget(likelihood_of(observed_two, PRIOR, spread, **settings), Mock(total=0, done=0))


def test_the_target_gives_up_once_its_calls_are_spent():
    target = target_of(spread=0)
    target.most_calls = 20
    for _ in range(2):
        np.testing.assert_allclose(target.log_likelihood(POINTS.T), observed_two(POINTS[0]))
    assert target.bar.total == 40
    with pytest.raises(NumericalError, match="in 40 likelihoods"):
        target.log_likelihood(POINTS.T)


def test_a_filter_is_tuned_as_the_power_trebles_at_the_end_and_after_a_move(monkeypatch):
    check = Mock()
    monkeypatch.setattr(parameter_target, "check_posterior_exists", check)
    target = target_of()
    target._tune_at = Mock()
    target._quieten = Mock()
    counts = []
    for power in (0.019, 0.021, 0.062, 0.064, 0.5, 1, 1):
        target.tune(POINTS, WEIGHTS, power)
        counts.append((target._tune_at.call_count, target._quieten.call_count, check.call_count))
    assert counts == [(0, 0, 1), (1, 1, 1), (1, 2, 1), (2, 3, 1), (3, 4, 1), (4, 5, 2), (4, 5, 2)]
    target.expect_a_move()
    target.tune(POINTS, WEIGHTS, 1)
    assert target._tune_at.call_count == 5


@pytest.mark.parametrize(
    ("power", "changes", "is_measured"), [(1, True, True), (1, False, False), (0.01, True, False)]
)
def test_a_following_likelihood_is_measured_again_only_if_it_changed_at_the_end(power, changes, is_measured):
    target = target_of()
    former = target.likelihood = Mock(is_noisy=True, must_follow=True)
    tuned = former.tuned_among.return_value = Mock() if changes else former
    target.rounds = 1
    target.tuned_power = 1
    target._quieten = Mock()
    target.tune(POINTS, WEIGHTS, power)
    assert target.likelihood is tuned and target._quieten.called == is_measured


@pytest.mark.parametrize(("first_particles", "particles"), [(128, 512), (16, 16)])
def test_particles_start_afresh_only_for_another_kind_of_filter(first_particles, particles):
    target = target_of(automatic=True)
    tuned = Mock(first_particles=first_particles, particles=512, with_particles=lambda n: Mock(particles=n))
    target.likelihood = Mock(first_particles=128, tuned_at=lambda _: tuned)
    target._tune_at(None)
    assert target.likelihood.particles == particles


# learn


@pytest.mark.parametrize(("height", "is_highest"), [(-0.1, False), (0.1, True)])
def test_a_missed_peak_joins_the_mixture_and_a_higher_one_is_checked(height, is_highest, monkeypatch):
    knowns = (SimpleNamespace(top="top", heights=np.array([-9, 0]), log_evidence=value) for value in (-5, -4))
    monkeypatch.setattr(learn, "known_from_adaptation", lambda _: next(knowns))
    monkeypatch.setattr(learn, "check_posterior_exists", lambda _, u, is_top: (u, is_top))
    adaptation = Mock(settle=lambda: 0.0, add_modes=Mock(return_value=0.4))
    finds = iter([[Peak("low", -7, 1), Peak("high", height, 2)], []])
    look = SecondLook()

    def missed_peaks(*_):
        look.looks += 1
        return next(finds)

    look.missed_peaks = missed_peaks
    target = Mock()
    efficiency, doubt = learn._settle_and_look_again(adaptation, target, look)
    assert (efficiency, look.gains) == (0.4, [1, 0])
    assert doubt == (("high", True) if is_highest else ("top", False))
    assert target.expect_a_move.called == is_highest
    adaptation.add_modes.assert_called_once_with([("low", 1), ("high", 2)])


def by_mixture(monkeypatch, efficiency, draws, ess, doubt=None):
    posterior = Mock(ess=ess, metrics={"pareto_k": 0.0, "stages": 3})
    adaptation = Mock(fine=[Mock(count=400)], answer=Mock(return_value=posterior))
    monkeypatch.setattr(learn, "Adaptation", lambda *_: adaptation)
    monkeypatch.setattr(learn, "_settle_and_look_again", lambda *_: (efficiency, doubt))
    monkeypatch.setattr(learn, "known_from_answer", Mock())
    monkeypatch.setattr(learn, "neck_warning", Mock())
    learner = learn.Learn.model_construct(draws=draws, earlier=None)
    return learner._by_mixture(target_of(), context_of()), adaptation


@pytest.mark.parametrize(
    ("efficiency", "draws", "ess", "fits"),
    [
        (0, 1000, 999, False),
        (0.5, 1000, 49, False),
        (0.5, 1000, 51, True),
        (0.5, 9000, 199, False),
        (0.5, 9000, 201, True),
    ],
)
def test_a_mixture_needs_an_ess_of_200_or_a_twentieth_of_its_draws(efficiency, draws, ess, fits, monkeypatch):
    answer, _ = by_mixture(monkeypatch, efficiency, draws, ess)
    assert bool(answer) == fits
    if not fits:
        with pytest.raises(NumericalError, match="It is improper"):
            by_mixture(monkeypatch, efficiency, draws, ess, IMPROPER)


@pytest.mark.parametrize(("draws", "drawn"), [(None, 2500 / 0.5 - 400), (700, 700)])
def test_earlier_rounds_are_recycled_unless_the_user_sets_the_draws(draws, drawn, monkeypatch):
    _, adaptation = by_mixture(monkeypatch, 0.5, draws, 600)
    adaptation.answer.assert_called_once_with(drawn, 0.5, recycle=draws is None)


@pytest.mark.parametrize(
    ("is_sound", "values", "is_used"), [(True, 20, True), (False, 20, False), (True, 0, False)]
)
def test_earlier_draws_give_a_start_only_if_sound_and_valued(is_sound, values, is_used):
    anchor = SimpleNamespace(
        is_sound=is_sound, log_likelihoods=np.zeros(values), points=POINTS, weights=WEIGHTS
    )
    adaptation = Mock()
    target = Mock(family=family_of(**PRIOR))
    learn._start_near(anchor, adaptation, target)
    assert [call.called for call in (target.tune, target.expect_a_move, adaptation.start_near)] == [
        is_used
    ] * 3


def test_a_failed_update_adds_its_calls_and_its_reason_to_the_fresh_run(monkeypatch):
    failed = Mock(update=lambda: None, obstacle="it was rough")
    failed.now.asked.points = 400
    monkeypatch.setattr(learn, "reweighting_of", lambda *_: failed)
    likelihood = likelihood_of(observed_two, PRIOR)
    likelihood.count(7)
    fresh = learn._Result(learn._Answer(None, "mixture PMC", None), likelihood, 0.0, None)
    result = learn.Learn._updated(Mock(_adapted=Mock(return_value=fresh)), None, None, None)
    assert result.answer.method == "mixture PMC, since it was rough"
    assert learn._likelihood_metrics(result) == {"likelihood_calls": 407}


# pmmh


def chain_of(warm_up, formula=observed_two):
    likelihood = likelihood_of(formula, PRIOR)
    return pmmh._Chain(likelihood, warm_up, np.random.default_rng(0)), likelihood


def test_a_chain_refreshes_in_half_its_warm_up_refits_after_each_window_and_then_counts():
    chain, likelihood = chain_of(warm_up=100)
    chain._scored = Mock(return_value=chain.current)
    chain._step = lambda _: len(chain.rows) % 2 == 0
    chain._rescale = Mock()
    windows = []
    chain._refit = lambda window: windows.append((len(chain.rows), *window.shape))
    chain.advance(likelihood, 40)
    chain.advance(likelihood, 111)
    assert (chain._scored.call_count, chain._rescale.call_count, chain.accepted) == (50, 50, 6)
    assert windows == [(30, 16, 1), (50, 26, 1), (75, 38, 1), (100, 51, 1)]


def test_a_step_is_taken_with_the_metropolis_chance_and_has_a_lognormal_length():
    chain, _ = chain_of(warm_up=0)
    chain.root = np.array([[3.0]])
    steps = []

    def scored(_, u):
        steps.append((u[0] - 5) / 3)
        return pmmh._Point(u, np.log(0.6), np.log(1.0))

    chain._scored = scored
    moves = []
    for _ in range(3000):
        start = chain.current = pmmh._Point(np.array([5.0]), 0.0, np.log(2.0))
        moves.append(chain._step(None))
        assert moves[-1] == (chain.current is not start)
    assert_mean(np.column_stack([moves, steps, np.square(steps)]), [0.3, 0, stats.lognorm(0.4).moment(2)])


def test_a_chain_looks_ever_wider_for_a_possible_start():
    chain, _ = chain_of(0, lambda a: np.where(np.abs(a) > 4, 0, -np.inf))
    assert abs(chain.current.u[0]) > 4
    with pytest.raises(NumericalError, match="No parameters near"):
        chain_of(0, lambda a: a - np.inf)


def test_the_chains_figures_are_those_of_their_kept_rows(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(2, 30, 2))
    chains = [
        SimpleNamespace(rows=list(its), warm_up=10, accepted=n) for its, n in zip(rows, (4, 6), strict=True)
    ]
    monkeypatch.setattr(pmmh.Pmmh, "_run_chains", lambda *_: chains)
    monkeypatch.setattr(pmmh, "states_over_draws", lambda *_: estimate_of([0]))
    monkeypatch.setattr(pmmh, "check_posterior_exists", check := Mock(return_value=IMPROPER))
    likelihood = likelihood_of(observed_two, PRIOR, spread=1, detailed=True)
    monkeypatch.setattr(type(likelihood), "noise", noise := Mock(return_value=2.0))
    estimate = pmmh.Pmmh.model_construct().fit(likelihood).estimate
    draws, log_likelihoods = rows[:, 10:].reshape(-1, 2).T
    assert (estimate.metrics["acceptance_rate"], estimate.metrics["advised_particles"]) == (0.25, 400)
    assert estimate.metrics["mean_a"] == pytest.approx(draws.mean())
    assert all(kind in estimate.warnings for kind in ("noisy", "unmixed", "improper"))
    assert check.call_args.args[1] == draws[np.argmax(log_likelihoods + stats.norm.logpdf(draws))]
    assert set(noise.call_args.args[0][0]) <= set(draws[np.argsort(log_likelihoods)[20:]])
    table = estimate.tables["draws"]
    assert [column[23] for column in table.values()] == [1, 3, *rows[1, 13]]


def test_each_chain_runs_all_its_iterations_from_a_stream_of_its_own():
    likelihood = likelihood_of(observed_two, PRIOR)
    learner = pmmh.Pmmh.model_construct(iterations=23, warm_up=0.5, chains=2)
    chains = learner._run_chains(likelihood, likelihood.context)
    assert [(len(chain.rows), chain.warm_up) for chain in chains] == [(23, 11)] * 2
    assert chains[0].rows[0][0] != chains[1].rows[0][0]


# liu_west


def test_the_kernel_shrinks_as_liu_and_west_say(monkeypatch):
    for name in ("likelihood_of", "ordinary_filter", "move_start_to_scale", "_RowsBar", "_LearningProposal"):
        monkeypatch.setattr(liu_west, name, Mock())
    monkeypatch.setattr(liu_west, "collectors_for", lambda *_: [])
    liu_west.LiuWest.assemble(Mock(discount=5 / 7), None, dataset([0]), context_of())
    # Their a = (3 discount - 1) / (2 discount) is 0.8, and the bandwidth keeps the variance.
    assert liu_west._LearningProposal.call_args.args[2] == pytest.approx(0.6)
    assert liu_west.move_start_to_scale.called


def test_the_parameters_are_summarised_at_each_step_and_the_last_is_the_answer(monkeypatch):
    monkeypatch.setattr("pis.samplers.learning.carried.vectorised", lambda *_: None)
    family = family_of(a=PRIOR["a"], b=PRIOR["a"])
    family.model.variables = ["x"]
    proposal = liu_west._LearningProposal(family, dataset([0, 0]), 0.1, None)
    normals = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    for t in (1, 2):
        proposal.record(t, np.array([normals, t + 2 * normals, -t + 3 * normals]), np.full(1000, 1e-3), None)
    estimate = estimate_of([0])
    proposal.finish(estimate)
    table = estimate.tables["learning"]
    assert (table["step"].tolist(), table["variable"]) == ([1, 1, 2, 2], ["a", "b", "a", "b"])
    law = stats.norm([1, -1, 2, -2], [2, 3, 2, 3])
    for name, expected in (
        ("mean", law.mean()),
        ("sd", law.std()),
        ("q05", law.ppf(0.05)),
        ("q95", law.ppf(0.95)),
    ):
        np.testing.assert_allclose(table[name], expected, atol=0.05)
        np.testing.assert_array_equal(estimate.tables["parameters"][name], table[name][2:])


# The states


def test_more_runs_keep_the_earlier_ones_but_more_particles_do_not(monkeypatch):
    monkeypatch.setattr(states, "_mixed", lambda _, effort, runs: [run.estimate for run in runs])
    numbers = iter([1, None, 2, 3, 4, 5, 6])
    likelihood = Mock(context=context_of(), map=lambda _, draws: [next(numbers) for _ in draws])
    learnt = Mock(
        evenly_chosen=lambda count, _: Mock(points=np.zeros((1, count)), draw_weights=np.ones(count))
    )
    runs = states._Runs(likelihood, learnt)
    mixtures = [runs.mixture(effort) for effort in (Effort(3, 100), Effort(5, 100), Effort(2, 200))]
    assert mixtures == [[1, 2], [2, 1, 3, 4], [5, 6]]


def test_a_draw_that_loses_every_particle_is_left_out_unless_all_do():
    likelihood = Mock(context=context_of(detailed=True), states_at=Mock(side_effect=ZeroWeightError("Lost.")))
    assert states._states_at_draw(likelihood, states._Draw(None, 0, Effort(1, 7))) is None
    context = likelihood.states_at.call_args.args[1]
    assert (context.particles, context.detailed) == (7, False)
    with pytest.raises(ZeroWeightError, match="at each draw"):
        states._mixed(likelihood, Effort(1, 7), [])


def test_one_run_errs_more_than_the_mean_of_the_trials_by_their_root(monkeypatch):
    monkeypatch.setattr(states._Runs, "mixture", lambda *_: Mock(error=Error(0.1)))
    attempt = states._one_of_trials(Mock(context=context_of()), None, Mock(points=POINTS), Effort(9, 7))
    assert attempt.error.of_runs == pytest.approx(0.3)


def test_the_particles_troubles_are_put_down_to_the_states_and_their_steps_are_named():
    estimate = estimate_of([0], curves={"ess_by_step": np.array([900, 14, 16.0])})
    estimate.warnings.add(*(replace(IMPROPER, kind=kind) for kind in ("collapse", "heavy_tail", "outlier")))
    likelihood = Mock(context=context_of(), data=dataset([0, 0, 0], labels=["May", "June", "July"]))
    states._confine_to_states(likelihood, Attempt(Effort(1, 1000), estimate, Error()))
    findings = {finding.kind: finding for finding in estimate.warnings}
    assert {kind: finding.about for kind, finding in findings.items()} == {
        "states_collapse": About.STATES,
        "states_heavy_tail": About.STATES,
        "outlier": About.PARAMETERS,
    }
    assert "at step 2 (June) are" in findings["states_collapse"].message
