"""Which filter the twisted samplers hand their work to, and how their sites are settled and searched again."""

from functools import partial
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pis.core.errors import NumericalError, PisError, ZeroWeightError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.resampling import NEVER
from pis.machine.jit import interpreted
from pis.samplers.filters.smoothers import Ffbs
from pis.samplers.twisted import base, newton_step, stencil
from pis.samplers.twisted import sampler as general
from pis.samplers.twisted.guide import Guide
from pis.samplers.twisted.linear import (
    approximation,
    filtering,
    guide,
    measuring,
    rivals,
    signals,
    sites,
    together,
)
from pis.samplers.twisted.linear import sampler as linear
from pis.samplers.twisted.linear.measuring import Measurement
from pis.samplers.twisted.linear.sampler import LinearTwisted
from pis.samplers.twisted.linear.sites import SignalLaws, Sites, flat_sites
from pis.samplers.twisted.path_mode import GaussianLaw
from pis.samplers.twisted.sampler import Twisted
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of

DATA = dataset([1.0, 2.0, 3.0])
GUIDE = Guide(np.zeros((3, 2)), np.ones((3, 2)))


def returning(value):
    return lambda *_, **__: value


def raising(error):
    def fail(*_):
        raise error

    return fail


def finding(kind):
    return Finding(kind, About.SAMPLING, Gravity.GRAVE, "")


def laws(means, sds):
    means = np.array(means, float).reshape(-1, 1)
    return SignalLaws(means, np.full((len(means), 1, 1), float(sds)))


@pytest.fixture
def put(monkeypatch):
    def replace_all(owner, **members):
        for name, member in members.items():
            monkeypatch.setattr(owner, name, member)

    return replace_all


@pytest.mark.parametrize(
    ("trouble", "chosen"),
    [
        ("", "guided"),
        ("linear", "guided"),
        ("unsteady", "guided"),
        ("linear unsteady", "sites"),
        ("linear large", "sites"),
        ("linear pilotless", "sites"),
        ("linear unsteady siteless", "guided"),
        ("linear large siteless", "ordinary"),
        ("pilotless", "ordinary"),
        ("modeless", "ordinary"),
        ("beaten", "ordinary"),
    ],
)
def test_sites_serve_only_where_pilots_fail_and_a_guide_only_after_its_trial(trouble, chosen, put):
    mode = np.ones((3, 2))
    put(
        general,
        ordinary_filter=returning("ordinary"),
        _pilots=returning([] if "pilotless" in trouble else ["pilot"]),
        _is_small=returning("large" not in trouble),
        has_linear_states=returning("linear" in trouble),
        _tried_linear=returning(None if "siteless" in trouble else "sites"),
        _rough_guide=returning(GUIDE),
        twisted_proposal=returning(None if "modeless" in trouble else Stub(twist=Stub(points=mode))),
    )
    put(general.trial, are_unsteady=returning("unsteady" in trouble))
    put(Twisted, _passes_trial=returning("beaten" not in trouble))
    prepared = Twisted().prepared(None, DATA, context_of())
    assert prepared.guide.points is mode if chosen == "guided" else prepared == chosen


@pytest.mark.parametrize(
    ("runs", "is_too_sure", "pilots_needed", "passes"),
    [
        (0, False, 1, False),
        (1, True, 1, False),
        (1, False, 1, True),
        (1, False, 3, True),
        (1, False, 4, False),
    ],
)
def test_a_twist_gets_a_second_chance_against_further_pilots(runs, is_too_sure, pilots_needed, passes, put):
    put(Twisted, _proposal=returning(None), trial_runs=returning(Stub(log_evidences=0) if runs else None))
    put(general, _further_pilots=returning(np.zeros(2)))
    put(
        general.trial,
        is_too_sure=returning(is_too_sure),
        evidence_is_as_good=lambda _, pilots: len(pilots) == pilots_needed,
    )
    assert Twisted()._passes_trial(Keys(), DATA, context_of(), [Stub(log_evidence=0.0)]) == passes


def test_one_failed_pilot_voids_the_first_pilots_but_only_itself_among_the_further(put):
    outcomes = iter([1.0, -np.inf, 2.0, *[-np.inf] * 50])
    ordinary = Stub(run=raising(NumericalError("lost")), log_evidence=lambda *_: next(outcomes))
    put(general, ordinary_filter=returning(ordinary))
    assert general._pilots(None, DATA, context_of()) == []
    assert_array_equal(general._further_pilots(None, DATA, context_of()), [1, 2])


@pytest.mark.parametrize(
    ("rows", "root", "start", "sd"), [(2, 100.0, 7, 2), (1, 100.0, 3, 2), (2, 1.5, 7, 1.5), (2, 0.0, 3, 0)]
)
def test_the_first_filtered_state_stands_in_for_an_uncertain_start(rows, root, start, sd, put):
    put(general, law_of_start=returning(GaussianLaw(np.array([3.0]), np.array([[root]]))))
    put(general, guide_from=lambda *arguments: arguments)
    pilot = estimate_of([[7], [8]][:rows], [[2], [4]][:rows])
    means, sds, _ = general._rough_guide(Keys(noise_size=1), pilot)
    assert_array_equal(means[:, 0], [start, 7, 8][: rows + 1])
    assert_array_equal(sds[:, 0], [sd, 2, 4][: rows + 1])


@pytest.mark.parametrize(("noises", "size", "fits"), [(0, 1, False), (1, 29, True), (2, 29, False)])
def test_newtons_method_takes_thirty_coordinates_with_some_noise(noises, size, fits):
    assert general._is_small(Keys(noise_size=noises, variables="x" * size)) == fits


@pytest.mark.parametrize("models", [[1, 2, None], [1, 2, None, 3]])
def test_a_trend_needs_more_than_two_modes_a_slope_found_more_closely(models, put):
    def proposal(sampler, model, *_):
        assert sampler.tolerance == pytest.approx(0.2)
        return model and Stub(twist=Stub(points=np.full((3, 2), 5.0 * model)))

    put(Twisted, _proposal=proposal)
    positions = np.array([[model or 9.0] for model in models])
    trend = Twisted(guide=GUIDE, tolerance=0.6).following(models, positions, DATA, context_of()).guide.trend
    assert (trend is None) == (len(models) == 3)
    if trend:
        assert_allclose(trend.at(np.array([[10.0]])), 50)


def test_only_a_model_without_a_twist_falls_back_on_an_ordinary_filter(put):
    put(
        general,
        _as_family=returning(("step", "family")),
        twisted_evidences=returning(np.array([-1.0, np.nan, -np.inf])),
        ordinary_filter=returning(Stub(log_evidence=lambda model, *_: -10.0 * model)),
    )
    evidences = Twisted(guide=GUIDE).log_evidences([1, 2, 3], np.zeros((3, 1)), DATA, context_of())
    assert evidences == [-1, -20, -np.inf]


@pytest.mark.parametrize(("has_twist", "predicts"), [(True, 0), (False, 0), (True, 10)])
def test_the_twist_gives_the_evidence_and_the_smoothing_and_else_a_note_says_so(has_twist, predicts, put):
    def ordinary_run(model, data, context):
        return estimate_of(0, log_evidence=-9.0, smoothed=context.smoother and "ordinary")

    twisted = estimate_of(0, log_evidence=-1.0, smoothed="twisted", metrics={"ess": 7})
    twisted.warnings.add(finding("collapse"))
    put(general, ordinary_filter=returning(Stub(run=ordinary_run)))
    put(Twisted, smooth=returning(twisted if has_twist else None))
    context = context_of(smoother=Ffbs(moves=2), predictive_draws=predicts)
    estimate = Twisted(guide=GUIDE).run(Keys(), DATA, context)
    if has_twist and not predicts:
        assert (estimate.log_evidence, estimate.smoothed) == (-1, "twisted")
        assert estimate.metrics == {"twisted": 1, "twisted_ess": 7}
        assert estimate.warnings.kinds == ["collapse"]
    else:
        assert (estimate.log_evidence, estimate.smoothed) == (-9, "ordinary")
        assert estimate.metrics == ({} if predicts else {"twisted": 0})
    assert bool(estimate.notes) == (not has_twist)


def test_a_twisted_run_loses_its_determinant_and_what_speaks_of_single_rows(put):
    warnings = Findings([finding("outlier"), finding("collapse")])
    raw = estimate_of(0, log_evidence=-3.0, warnings=warnings, tables={"diagnostics": {}, "weights": {}})
    put(base.TwistedFilter, filter=returning(raw))
    estimate = Twisted()._smooth(Stub(log_determinant=2.0), DATA, context_of(), None)
    assert estimate.log_evidence == -5
    assert (estimate.warnings.kinds, list(estimate.tables)) == (["collapse"], ["weights"])


def test_a_smoothing_done_apart_brings_its_warnings():
    estimate = estimate_of(0)
    twisted = estimate_of(0, smoothed="paths", warnings=Findings([finding("coalesced")]))
    general._AlreadySmoothed(twisted).finish(estimate)
    assert (estimate.smoothed, estimate.warnings.kinds) == ("paths", ["coalesced"])


def linear_sampler(**keys):
    return LinearTwisted.model_construct(guide=Stub(path=np.zeros((4, 1))), **keys)


def test_models_scored_together_keep_their_places_among_those_that_fail(put):
    def draw_paths(model, *_):
        if model == "overflows":
            raise NumericalError("overflow")
        return model

    def loop(_, y, context):
        assert context.policy == NEVER

    def approximation_of(_, model, data):
        return None if model == "siteless" else Stub(model=model, problem=Stub(dynamics=None))

    batches = []
    put(LinearTwisted, _approximation=approximation_of, _loop=loop)
    put(linear, _proposal_of=lambda whole, _: whole.model)
    put(linear, plain_bootstrap=returning(Stub(log_evidence=returning(-7.0))))
    put(together, draw_paths=draw_paths, MOST_HELD=3 * 4 * 100)
    put(together, score_together=lambda _, y, drawn: batches.append(drawn) or drawn)
    models = [-1.0, "siteless", -2.0, "overflows", -3.0]
    evidences = linear_sampler(scores_together=True).log_evidences(models, None, DATA, context_of(100))
    assert evidences == [-1, -7, -2, -np.inf, -3]
    assert batches == [[-1, -2], [-3]]


@pytest.mark.parametrize(
    ("others", "share", "sd", "is_together"),
    [
        (4, returning(True), 0.24, True),
        (4, returning(True), 0.26, False),
        (3, returning(True), 0.0, False),
        (4, returning(False), 0.0, False),
        (4, raising(PisError("refused")), 0.0, False),
    ],
)
def test_scoring_together_needs_four_witnesses_and_even_weights(others, share, sd, is_together, put):
    put(together, share_a_density=share)
    put(LinearTwisted, log_evidences=returning([-sd, sd]))
    assert linear_sampler().among(Keys(), [None] * others, DATA, context_of()).scores_together == is_together


@pytest.mark.parametrize(
    ("is_measured", "settings", "moves", "error"),
    [
        (False, {}, [None], None),
        (False, {"detailed": True}, [None], 0.2),
        (True, {"detailed": True}, [], 0.1),
        (False, {"predictive_draws": 5}, [], None),
        (True, {"smoother": Ffbs(moves=3)}, [3], 0.1),
        (False, {"smoother": "fixed lag"}, [1], None),
    ],
)
def test_a_linear_run_twists_and_measures_only_when_that_is_wanted(is_measured, settings, moves, error, put):
    twisted_with = []
    shared = Measurement(0.1, finding("rough_sites"), finding("rival_paths"))
    put(linear, _proposal_of=returning(None), add_twisted=lambda _, moves: twisted_with.append(moves))
    put(
        LinearTwisted,
        _closely=returning("whole"),
        _filtered=returning((estimate_of(0), None)),
        _smooth=lambda *arguments: arguments[-1],
        _measure=returning(shared._replace(error=0.2)),
    )
    estimate = linear_sampler(measurement=shared if is_measured else None).run(
        None, DATA, context_of(**settings)
    )
    assert (twisted_with, estimate.metrics.get("filtered_error")) == (moves, error)
    assert estimate.warnings.kinds == (["rough_sites", "rival_paths"] if error else [])


@pytest.mark.parametrize(("ess", "about"), [(1.0, [About.STATES]), (90.0, [])])
def test_redrawn_particles_give_no_evidence_and_their_collapse_doubts_only_the_states(ess, about, put):
    raw = estimate_of(0, log_evidence=-1.0, metrics={"pareto_k": 1, "ess": 2}, tables={"diagnostics": {}})
    raw.curves["ess_by_step"] = np.full(3, ess)
    raw.warnings.add(*map(finding, ["outlier", "heavy_tail", "collapse"]))
    put(linear, RedrawingProposal=returning(Stub(misfits=None)), collectors_for=returning([]))
    put(LinearTwisted, filter=returning(raw))
    estimate, _ = linear_sampler()._filtered(Stub(problem=Stub(model=None), path=None), DATA, context_of())
    assert (estimate.log_evidence, estimate.metrics, estimate.tables) == (None, {"ess": 2}, {})
    assert [warning.about for warning in estimate.warnings] == about


def test_paths_scored_together_are_plain_importance_sampling():
    rng = np.random.default_rng(0)
    y = np.array([[0.5], [np.nan], [-1.0]])
    model = Keys(log_likelihood=lambda y, x, t: -t * (y[0] - x[:, 0]) ** 2)
    drawn = [(rng.normal(size=(3, 1, 5)), rng.normal(size=5)) for _ in range(2)]
    expected = [
        special.logsumexp(ratios - (0.5 - x[0, 0]) ** 2 - 3 * (1 + x[2, 0]) ** 2, b=1 / 5)
        for x, ratios in drawn
    ]
    assert_allclose(together.score_together(model, y, drawn), expected)


def test_densities_are_shared_only_if_finite_and_equal_beside_the_path_at_every_row():
    y = np.array([[1.0], [np.nan], [1.0]])
    path = np.arange(4.0)[:, None]

    def share(first, second):
        models = [Keys(log_likelihood=lambda y, x, t, f=f: f(x[:, 0], t)) for f in (first, first, second)]
        return together.share_a_density(models, y, path)

    assert share(lambda x, t: x, lambda x, t: x + (t == 2))
    assert share(lambda x, t: x, lambda x, t: x + (abs(x / t - 1) > 0.03))
    assert not share(lambda x, t: x, lambda x, t: x + (t == 3))
    assert not share(lambda x, t: x, lambda x, t: x + (x - t) ** 2)
    assert not share(lambda x, t: x - np.inf, lambda x, t: x - np.inf)


def test_the_recording_step_is_each_rows_affine_map_and_keeps_its_states():
    rng = np.random.default_rng(0)
    jacobians = rng.normal(size=(3, 2, 3))
    offsets = rng.normal(size=(3, 2))
    packed = np.concatenate([[3, 3], jacobians.ravel(), offsets.ravel(), np.zeros(24)])
    inputs = rng.normal(size=(3, 3, 4))
    states = np.empty((3, 2, 4))
    for row, v in enumerate(inputs):
        interpreted(together._recording_step)(packed, row + 1, None, v[1:], v[:1], states[row], None)
    assert_allclose(states, jacobians @ inputs + offsets[..., None])
    assert_array_equal(packed[-24:], states.ravel())


@pytest.mark.parametrize(
    ("moves", "shares"),
    [
        ([1, 0.11, 0.09, 1], [1, 1, 1]),
        ([1, 0.89, 0.7], [1, 1, 1]),
        ([1, 0.91, 0.5, 0.3], [1, 1, 0.5, 0.65]),
        ([1] * 7, [1, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 16]),
        ([None] * 7, [1, 1 / 2, 1 / 4, 1 / 8, 1 / 16]),
        ([None, 0.15, 0.09, 1], [1, 0.5, 0.65]),
    ],
)
def test_sweeps_take_a_smaller_share_after_an_overshoot_or_a_failure(moves, shares, put):
    """Each move is what a whole sweep would make; None leaves no Gaussian."""
    taken = []

    def at_mean(mean):
        mixing = Stub(copy=returning(None), towards=lambda _, share: share)
        problem = Stub(model=None, y=DATA.values, matrices=None)
        return Stub(problem=problem, sites=mixing, path=mean, signal_laws=lambda: laws(mean, 2))

    def approximate(problem, share, mean):
        move = moves[len(taken)]
        taken.append(share)
        return move and at_mean(mean + 2 * share * move)

    put(approximation, fit_sites=returning(True), approximate=approximate)
    last = approximation.settle(at_mean(0.0), 0.1, len(moves))
    assert_allclose(taken, shares)
    assert last.path == pytest.approx(2 * np.dot(shares, [move or 0 for move in moves[: len(shares)]]))
    put(approximation, fit_sites=returning(False))
    assert approximation.settle(last, 0.1, 5) is last


def test_only_a_signal_without_spread_is_given_some():
    assert_array_equal(approximation.with_some_spread(np.array([[0.0, 0], [2, 3]])), [[1, 0], [2, 3]])


def heavy_tailed(readings):
    """The path stays at zero, and each row loses |y| nats there. A reading of zero has a concave site."""
    y = np.array(readings, float)[:, None]
    fitted = flat_sites(len(y), 1)
    fitted.curvatures[:, 0] = np.where(y == 0, 2.0, -1.0)
    fitted.slopes[:] = 7.0
    model = Keys(log_likelihood=lambda y, x, t: -np.abs(y[0] - x[:, 0]))
    problem = Stub(model=model, y=y, matrices=np.ones((len(y), 1, 1)))
    return Stub(problem=problem, sites=fitted, path=None, signal_laws=lambda: laws(np.zeros(len(y)), 2))


@pytest.mark.parametrize(
    ("readings", "runs"),
    [
        ([0, 3.2, -3.2, 0, 2.8, 2.8, 0, 50], [[1, 2]]),
        ([5, np.nan, 5, 0], [[0, 2]]),
        ([6, 6, 0, 5, 5, 0, 9, 9, 0, 4, 4, 4], [[0, 1], [6, 7], [9, 10, 11]]),
    ],
)
def test_the_three_worst_runs_of_outliers_are_found_with_their_peaks(readings, runs):
    outliers = rivals._outliers(heavy_tailed(readings))
    assert [run.tolist() for run in outliers.runs] == runs
    assert_allclose(outliers.peaks, np.nan_to_num(readings), rtol=0.02)


def test_each_run_of_outliers_is_followed_whole_and_by_its_ends_and_is_passed_by():
    readings = [0, 8, 8, 0, -8, -8, -8, 0]
    starts = list(rivals._other_readings(heavy_tailed(readings)))
    marks = {0: "-", 2: "k", 25: "F"}  # flat, kept, or followed with 100 times the signal's precision
    assert ["".join(marks[round(c)] for c in start.curvatures.ravel()) for start in starts] == [
        *["kFFk---k", "kF-k---k", "k-Fk---k", "---k---k", "k-------"],
        *["k--kFFFk", "k--kF--k", "k--k--Fk", "-------k", "k--k----"],
        "k------k",
    ]
    assert_allclose(starts[0].centres[:3, 0], readings[:3], rtol=0.02)
    assert_array_equal(starts[0].slopes[:, 0], [7, 0, 0, 7, 7, 7, 7, 7])
    assert_array_equal(starts[-1].slopes[:, 0], [7, 0, 0, 0, 0, 0, 0, 7])


@pytest.mark.parametrize(("gap", "deficit", "warns"), [(-2.1, 2.9, True), (1.9, 0, False), (2.1, 3.1, False)])
def test_a_rival_path_lies_two_sds_away_and_holds_a_twentieth_of_the_mass(gap, deficit, warns, put):
    whole = heavy_tailed([0, 0, 0])
    whole.signal_laws = lambda: laws([5, 5, 5], 2)
    rival = Stub(signal_laws=lambda: laws([5, 5 + 2 * gap, 5], 1))
    put(rivals, _other_readings=returning([None, rival]), settle=lambda first, *_: first)
    put(rivals, approximate=lambda problem, start, path: start)
    warning = rivals.rival_warning(whole, lambda mode: -10 - deficit * (mode is rival))
    assert kind_of(warning) == ("rival_paths" if warns else None)
    assert not warns or "Near step 2 " in warning.message
    whole.problem.matrices = np.ones((3, 2, 1))
    assert rivals.rival_warning(whole, returning(0.0)) is None


@pytest.mark.parametrize(
    ("score", "has_several"),
    [
        (lambda x, t: -np.log1p((x - 3) ** 2), False),
        (lambda x, t: np.where(x > 0, -x, -np.inf), False),
        (lambda x, t: -((9 - x**2) ** 2), True),
        (lambda x, t: -np.minimum(x**2, (x - 5000) ** 2 if t == 9 else np.inf), True),
        (lambda x, t: -1000 - 0.9 * (np.abs(x) < 1), False),
        (lambda x, t: -1000 - 1.1 * (np.abs(x) < 1), True),
    ],
)
def test_a_density_has_several_peaks_if_a_valley_is_deeper_than_rounding(score, has_several):
    whole = heavy_tailed(np.zeros(9))
    whole.path = np.zeros((10, 1))
    whole.problem.model = Keys(log_likelihood=lambda y, x, t: score(x[:, 0], t))
    assert guide.has_several_peaks(whole) == has_several


def test_probes_are_spread_over_the_observed_rows_and_one_state_shares_anothers_signals():
    y = np.ones((11, 1))
    y[[0, 10]] = np.nan
    model = Keys(log_likelihood=lambda y, x, t: x @ [3.0, 4.0])
    path = np.arange(24.0).reshape(12, 2)
    found = signals.Signals(np.tile([[0.6, 0.8]], (11, 1, 1)), np.full((11, 2), 1e-3))
    probes = guide._probes(Stub(problem=Stub(model=model, y=y), path=path), found)
    assert [probe.row for probe in probes] == [1, 3, 5, 7, 9]
    states = np.array([probe.states for probe in probes])
    assert_allclose(states[:, 0], path[2::2])
    assert_allclose(states[:, 1] @ [3, 4], states[:, 2] @ [3, 4])
    assert_allclose(states[:, 0] @ [4, -3], states[:, 2] @ [4, -3], atol=1e-12)
    assert 0.01 < np.std(states[:, 1] - states[:, 0]) < 0.04
    assert not guide._has_other_signals(np.array([[5, 15, 15.009]]))
    assert guide._has_other_signals(np.array([[5, 15, 15.011]]))


@pytest.mark.parametrize("rows", [1, 2, 4])
def test_a_guide_is_cut_or_goes_on_with_flat_sites_and_its_last_state(rows):
    ones = Sites(*(array + 1 for array in flat_sites(2, 1)))
    two = guide.SiteGuide(np.ones((2, 1, 1)), ones, np.arange(3.0)[:, None], np.array([[4.0], [5.0]]), [])
    resized = two.for_rows(rows)
    for array in (resized.matrices, *resized.sites):
        assert_array_equal(array.ravel(), [1, 1, 0, 0][:rows])
    assert_array_equal(resized.path[:, 0], [0, 1, 2, 2, 2][: rows + 1])
    assert_array_equal(resized.signal_sds[:, 0], [4, 5, 5, 5][:rows])


@pytest.mark.parametrize(
    ("scores", "may_reuse", "fits", "answer"),
    [
        ([0, 1, 1], True, True, "kept"),
        ([0, 1, 1], False, True, "swept kept"),
        ([0, 1, 1], True, False, "swept kept"),
        ([0, 2, 2], True, True, "swept kept"),
        ([0, 2, 1], True, True, "swept searched"),
    ],
)
def test_sites_are_reused_swept_or_searched_anew_as_the_density_changes(scores, may_reuse, fits, answer, put):
    put(
        guide,
        scores_of=returning(scores),
        search=returning(("searched", None)),
        problem_of=returning(None),
        approximate=returning("kept"),
        settle=lambda first, *_: f"swept {first}",
    )
    put(guide.SiteGuide, _still_fits=returning(fits))
    kept = guide.SiteGuide(None, None, None, None, [guide._Probe(0, None, [0, 1, 1])])
    assert kept.approximation(Keys(), None, 0.1, may_reuse) == answer


def redrawing(score):
    """Two variables with one noise, of which one mixture is read."""
    model = Keys(log_likelihood=lambda y, x, t: score(x @ [0.6, 0.8]))
    jacobian = np.array([[0.5, 0.9, 0.3], [0.2, -0.1, 0.7]])
    dynamics = Stub(at=returning((jacobian, np.array([1.0, -2.0]))))
    proposal = object.__new__(filtering.RedrawingProposal)
    vars(proposal).update(
        model=model,
        rng=np.random.default_rng(0),
        reported=2,
        problem=Stub(dynamics=dynamics, y=np.ones((1, 1)), matrices=np.array([[[0.6, 0.8]]])),
        sites=flat_sites(1, 1),
        signal_laws=laws(0, 1),
        law=GaussianLaw(np.array([1.0, 2.0]), np.array([[1.0, 0.0], [0.5, 2.0]])),
        misfits=np.ones(1),
    )
    return proposal, jacobian


def test_a_gaussian_row_is_taken_in_as_by_kalman_and_its_redrawn_particles_weigh_alike():
    proposal, jacobian = redrawing(stats.norm(2.0, 1.5).logpdf)
    noise, A = jacobian[:, :1], jacobian[:, 1:]
    mean = A @ [1, 2] + [1, -2]
    cov = A @ [[1, 0.5], [0.5, 4.25]] @ A.T + noise @ noise.T
    c = np.array([0.6, 0.8])
    gain = cov @ c / (c @ cov @ c + 1.5**2)
    shift = gain * (2 - c @ mean)

    proposal._predict(0)
    move = proposal._take_in(0)
    assert_allclose(proposal.law.mean, mean + shift, atol=1e-6)
    assert_allclose(proposal.law.root @ proposal.law.root.T, cov - np.outer(gain, c @ cov), atol=1e-6)
    assert move == pytest.approx(c @ shift / np.sqrt(c @ cov @ c), abs=1e-6)
    assert proposal.misfits[0] == pytest.approx(0, abs=1e-6)

    state = np.full((2, 4001), np.nan)
    log_weights = np.arange(4001.0)
    proposal._redraw(0, state, log_weights)
    assert_allclose((state[:, :2000] + state[:, 2001:]).T / 2, np.tile(proposal.law.mean, (2000, 1)))
    assert_allclose(state.var(axis=1), np.diag(cov - np.outer(gain, c @ cov)), rtol=4 * (2 / 2000) ** 0.5)
    assert np.ptp(log_weights) < 1e-4


def test_a_row_that_no_state_explains_is_named(put):
    put(filtering, fit_sites=returning(False))
    with pytest.raises(ZeroWeightError, match="Step 1:"):
        redrawing(np.zeros_like)[0]._take_in(0)


@pytest.mark.parametrize(("curvature", "is_kept"), [(0.5, True), (-0.22, True), (-0.23, False)])
def test_a_first_guess_at_a_site_may_leave_a_tenth_of_the_precision(curvature, is_kept):
    proposal, _ = redrawing(None)
    proposal.sites = Sites(np.array([[3.0]]), np.array([[0.7]]), np.array([[[curvature]]]), np.zeros(1))
    proposal._guess_signal_law(0, np.array([1.0]), np.array([[2.0]]))
    precision = 1 / 4 + curvature if is_kept else 1 / 4
    pull = 1 / 4 + 3 * curvature + 0.7 if is_kept else 1 / 4
    assert proposal.signal_laws.means.item() == pytest.approx(pull / precision)
    assert proposal.signal_laws.sds.item() == pytest.approx(precision**-0.5)
    assert proposal.sites.slopes.any() == is_kept


def test_a_sweep_spends_its_rows_and_replaces_only_the_sites_so_far(put):
    swept = Stub(sites=Sites(*(array + 1 for array in flat_sites(2, 1))), last_law="swept")
    put(filtering, approximate=lambda rows, _, about: (rows, len(about)) == (2, 3) or None)
    put(filtering, settle=returning(swept))
    proposal = Stub(allowance=10, sites=flat_sites(3, 1), problem=Stub(first=int), about=np.zeros(4))
    filtering.RedrawingProposal._sweep(proposal, 2)
    assert (proposal.allowance, proposal.last_swept, proposal.law) == (8, 2, "swept")
    assert_array_equal([array.ravel() for array in proposal.sites], [[1, 1, 0]] * 4)


def test_predictions_from_a_vague_state_are_left_empty():
    predicted = estimate_of([[1], [2]], [[np.inf], [3]], quantiles=np.ones((2, 1, 2)))
    predicted.extra["below"] = np.ones((2, 1))
    estimate = estimate_of(0, predicted=predicted)
    filtering.RedrawingProposal.finish(Stub(means="means", sds="sds"), estimate)
    assert (estimate.mean, estimate.sd) == ("means", "sds")
    for array in (predicted.mean, predicted.sd, predicted.quantiles, predicted.extra["below"]):
        assert np.isnan(array[0]).all() and np.isfinite(array[1]).all()


def overflowing(x):
    if (x > 5).any():
        raise NumericalError("overflow")
    return x


def test_an_overflow_spoils_only_its_own_states_and_a_true_fault_is_raised():
    model = Keys(
        log_likelihood=lambda y, x, t: t * overflowing(x)[:, 0],
        sample_observation=lambda x, t, rng: overflowing(x),
    )
    x = np.array([[1.0], [9.0], [2.0]])
    assert_array_equal(signals.scores_of(model, DATA.values, 1, x), [2, -np.inf, 4])
    observed = filtering.VaguelyObserved(model, x)
    assert_array_equal(observed.sample_observation(x, 2, None), np.full((3, 1), np.nan), strict=True)
    with pytest.raises(NumericalError):
        observed.sample_observation(x, 1, None)


def test_widths_suit_each_variables_units_and_signals_span_the_gradients():
    model = Keys(log_likelihood=lambda y, x, t: x @ [300.0, 0.004, 0.0] - 10)
    y = np.array([[1.0], [np.nan]])
    with np.errstate(divide="ignore"):
        found = signals.find_signals(model, y, np.zeros((2, 3)), np.array([1.0, 1.0, 2**10 * 1e4]))
    changes = 2 * found.widths[0, :2] * [300, 0.004]
    assert_allclose(np.log2(changes / 1e-4), 0, atol=0.5)
    assert found.widths[0, 2] == 2**10
    assert_allclose(np.abs(found.matrices), [[[1, 0.004 / 300, 0]], [[0, 0, 0]]], rtol=1e-6)
    declared = signals._declared_signals(Keys(variables="ab", signal_loadings=np.array([3.0, 4.0])), y)
    assert_allclose(declared.matrices, [[[0.6, 0.8]], [[0, 0]]])


@pytest.mark.parametrize(("size", "is_found"), [(8, True), (9, False)])
def test_a_row_may_have_eight_signals(size, is_found):
    model = Keys(log_likelihood=lambda y, x, t: -(x**2).sum(axis=1))
    found = signals.find_signals(model, np.ones((1, 1)), np.zeros((1, size)), np.ones(size))
    assert (found and found.matrices.shape) == ((1, size, size) if is_found else None)


def test_a_site_says_nothing_of_a_signal_that_its_row_lacks():
    ones = Sites(*(array + 1 for array in flat_sites(1, 2)))
    sites._drop_absent_signals(ones, np.array([[[1.0, 0, 0], [0, 0, 0]]]), np.array([0]))
    assert (ones.slopes.tolist(), ones.curvatures.tolist()) == ([[1, 0]], [[[1, 0], [0, 0]]])


@pytest.mark.parametrize(
    ("case", "keeps_hessian"), [("", True), ("flat", False), ("convex", False), ("nan", False)]
)
def test_the_stencil_finds_a_quadratics_derivatives_unless_they_would_do_harm(case, keeps_hessian, put):
    put(stencil, central_slope=interpreted(stencil.central_slope))
    hessian = np.array([[3, 1, 0.5], [1, -2 if case == "convex" else 2, -0.3], [0.5, -0.3, 4]])
    slope = np.array([1.0, -2.0, 3.0])
    widths = np.array([0.1, 0.2, 0.4])
    v = stencil.stencil(3).T * widths
    scores = 5 + v @ slope - 0.5 * np.einsum("ni,ij,nj->n", v, hessian, v)
    if case == "nan":
        scores[12] = np.nan
    block = np.zeros((3, 4))
    interpreted(stencil.expand_likelihood)(scores, 1 / widths, 3, case != "flat", block, None)
    assert_allclose(block[:, :3], np.triu(hessian) if keeps_hessian else 0, atol=1e-10)
    assert_allclose(block[:, 3], 0 if case == "nan" else slope)


def test_eliminating_the_noise_leaves_schurs_complement_and_refuses_an_infinite_variance():
    eliminate = partial(interpreted(newton_step._eliminate_noise), q=2, m=3)
    full = np.array([[3, 1, 0.5, 1], [1, 2, -0.3, 2], [0.5, -0.3, 4, 3]])
    block = np.triu(full)
    assert eliminate(block) == pytest.approx(np.linalg.det(full[:2, :2]))
    assert_allclose(block[2, 2:], full[2, 2:] - full[2, :2] @ np.linalg.solve(full[:2, :2], full[:2, 2:]))
    assert_allclose(block[:2, 2:], np.linalg.solve(np.linalg.cholesky(full[:2, :2]), full[:2, 2:]))
    assert eliminate(0.51 * np.eye(3, 4)) == pytest.approx(0.51**2)
    assert np.isnan(eliminate(0.49 * np.eye(3, 4)))


@pytest.mark.parametrize(
    ("moves", "misfits", "placed"),
    [
        ([0.69, 0.71], [0, 0], [[0, 1], [1]]),
        ([0, 0], [1.1, 0.9], [[0, 1], [0]]),
        ([0, np.nan], [0, 0], [[0, 1]]),
    ],
)
def test_nodes_are_placed_again_only_at_rows_that_moved_or_are_unresolved(moves, misfits, placed, put):
    def match(rows, *_):
        seen.append(rows.tolist())
        ones.misfits[:] = misfits if len(seen) == 1 else 0
        return np.array(moves) if len(seen) == 1 else np.zeros(len(rows))

    seen = []
    ones = Sites(*(array + 1 for array in flat_sites(2, 2)))
    put(sites, _match=match, scores_at_signals=returning(None))
    matrices = np.array([np.eye(2), np.diag([1, 0])])
    is_fitted = sites.fit_sites(None, None, matrices, np.arange(2), ones, SignalLaws(ones.centres, matrices))
    assert (seen, is_fitted) == (placed, len(placed) == 2)
    assert ones.slopes.tolist() == [[1, 1], [1, 0 if is_fitted else 1]]


@pytest.mark.parametrize("fault", ["", "no Gaussian", "overflow"])
def test_each_judged_row_is_measured_on_the_rows_up_to_it_or_is_called_unmeasured(fault, put):
    def gaps_at(row, filtered, names, run):
        if fault:
            raise NumericalError(fault)
        assert run() == (row + 1, row + 1, row + 2)
        return [measuring.Gap(0.01 * row, 0.0, row, "x")]

    put(measuring, rows_to_judge=returning([1, 7]), gaps_at=gaps_at)
    put(linear, settle=lambda first, *_: first)
    put(linear, approximate=lambda *first: None if fault == "no Gaussian" else (*first[:2], len(first[2])))
    put(LinearTwisted, _last_particles=lambda _, so_far, context: so_far)
    whole = Stub(problem=Stub(model=Keys(), y=None, first=int), sites=Stub(first=int), path=np.zeros(20))
    measurement = linear_sampler()._measure_filtered(whole, None, None, context_of())
    assert_allclose(measurement.error, np.nan if fault else 0.05)
    assert kind_of(measurement.warning) == ("rough_sites" if fault else None)


def test_without_a_gaussian_the_linear_filter_hands_all_its_work_to_the_bootstrap(put):
    put(LinearTwisted, _approximation=returning(None))
    bootstrap = Stub(run=returning("run"), last_states=returning("states"), log_evidence=returning(-1.0))
    put(linear, plain_bootstrap=returning(bootstrap))
    sampler = linear_sampler()
    problem = (None, DATA, context_of())
    assert (sampler.run(*problem), sampler.last_states(*problem, 1)) == ("run", "states")
    assert (sampler._evidence(*problem, None), sampler.smooth(*problem, 1)) == (-1, None)
    assert sampler.measured(*problem) is sampler


@pytest.mark.parametrize(
    ("reading", "searched", "has_peaks", "serves"),
    [(1, "ab", False, True), (np.nan, "ab", False, False), (1, None, False, False), (1, "ab", True, False)],
)
def test_sites_need_a_reading_a_gaussian_and_a_single_peak(reading, searched, has_peaks, serves, put):
    put(linear, search=returning(searched), has_several_peaks=returning(has_peaks))
    put(linear, guide_of=returning(guide.SiteGuide(*[None] * 5)))
    assert bool(linear.linear_twisted(None, dataset([reading]))) == serves
