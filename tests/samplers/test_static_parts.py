"""The formulas within the static samplers, and the errors that they state, against SciPy and closed forms."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

from pis.contract.targets import Target
from pis.core.errors import NumericalError, ZeroWeightError
from pis.samplers.static import (
    chains,
    importance,
    mixture_pmc,
    mixture_proposal,
    mixtures,
    pmc,
    regions,
    tempered,
    transport,
)
from pis.samplers.static.mixtures import Mixture
from pis.samplers.static.moves import Kind, Moves
from pis.samplers.static.rounds import Pool, Round, draw_round, pool_rounds
from tests.helpers import assert_mean
from tests.stand_ins import Keys, context_of, dataset, kind_of

ROOTS = np.array([[[1, 0], [0.5, 2]], [[0.3, 0], [-1, 1.0]]])
MIXTURE = Mixture(np.array([0.3, 0.7]), np.array([[[0], [1]], [[9], [-2.0]]]), ROOTS, np.array([4.0, 10.0]))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def log_normal(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


class Conjugate(Target):
    """A standard normal prior, and one observation of 1 in each coordinate with an sd of a half."""

    size = 2
    log_evidence = 2 * log_normal(1, 0, 1.25**0.5)

    def __init__(self):
        pass

    def sample_prior(self, n, rng):
        return rng.standard_normal((n, 2))

    def log_prior(self, points):
        return log_normal(points).sum(axis=1)

    def log_likelihood(self, points):
        return log_normal(points, 1, 0.5).sum(axis=1)


def student_density(mixture, points):
    parts = zip(mixture.shares, mixture.means, mixture.roots, mixture.freedoms, strict=True)
    return sum(share * stats.multivariate_t.pdf(points.T, m[:, 0], r @ r.T, df) for share, m, r, df in parts)


def test_a_mixture_has_scipys_density_and_draws_by_it(rng):
    points = MIXTURE.draw(4000, rng)
    np.testing.assert_allclose(np.exp(MIXTURE.log_density(points)), student_density(MIXTURE, points))
    second = stats.kstest(
        points[1], lambda x: 0.3 * stats.t.cdf(x, 4, 1, 4.25**0.5) + 0.7 * stats.t.cdf(x, 10, -2, 2**0.5)
    )
    assert second.pvalue > 1e-3


def test_em_recovers_a_mixture(rng):
    truth = MIXTURE.with_freedom(10.0)
    fitted = mixtures.fit_mixture(truth.draw(4000, rng), np.full(4000, 1 / 4000), 2, rng)
    order = np.argsort(fitted.shares)
    np.testing.assert_allclose(fitted.shares[order], truth.shares, atol=0.01)
    np.testing.assert_allclose(fitted.means[order], truth.means, atol=0.2)
    np.testing.assert_allclose(fitted.roots[order], truth.roots, rtol=0.08, atol=0.1)
    assert fitted.freedoms.tolist() == [10, 10]


def test_one_maximisation_gives_the_weighted_moments_with_scarce_correlations_shrunk(rng):
    points = rng.standard_normal((2, 12))
    memberships, pulls = rng.random((2, 1, 12))
    fitted = mixtures._maximised(points, memberships, pulls, np.zeros(2))
    weights = (memberships * pulls)[0]
    np.testing.assert_allclose(fitted.means.ravel(), np.average(points, axis=1, weights=weights))
    cov = np.cov(points, aweights=weights, bias=True)
    ess = memberships.sum() ** 2 / np.sum(memberships**2)
    np.testing.assert_allclose(
        fitted.roots[0] @ fitted.roots[0].T, cov + (2 / ess) ** 2 * np.diag(np.diag(cov))
    )


@pytest.mark.parametrize(
    ("left", "scarcity", "share"), [(1 / 19, 0.4, 1), (1 / 80, 0.4, 0.25), (1 / 80, 0.6, 1)]
)
def test_a_ridge_is_blurred_less_unless_few_points_made_it(left, scarcity, share):
    root = 3 * np.array([[1, 0], [(1 - left) ** 0.5, left**0.5]])
    np.testing.assert_allclose(mixtures._blurs(root, np.array(scarcity)), 9 * share)


def test_a_scout_spans_its_nearest_points_and_leans_away_from_them():
    scout = mixtures.about_neighbours(np.array([[100.0]]), np.arange(101.0)[None])
    assert scout.means.item() == pytest.approx(100 + 0.7 * 4.5)
    assert scout.roots.item() == pytest.approx(np.sqrt(np.mean(np.arange(10) ** 2)), rel=1e-5)


def test_pooled_rounds_weigh_each_draw_by_all_their_proposals(rng):
    target = Conjugate()
    rounds = [draw_round(target, None, 30, rng), draw_round(target, MIXTURE, 50, rng)]
    pool = pool_rounds(rounds)
    prior = stats.multivariate_normal.pdf(pool.points.T, [0, 0])
    later = 0.02 * prior + 0.98 * student_density(MIXTURE, pool.points)
    likelihood = stats.multivariate_normal.pdf(pool.points.T, [1, 1], 0.25)
    np.testing.assert_allclose(
        np.exp(pool.log_weights(0.3)), prior * likelihood**0.3 / (30 * prior + 50 * later)
    )
    np.testing.assert_allclose(np.exp(rounds[1].log_weights), (prior * likelihood / later)[30:])
    for gain, error in ((-np.inf, ZeroWeightError), (np.nan, NumericalError)):
        with pytest.raises(error):
            pool_rounds(
                [Round(None, np.zeros((1, 2)), np.zeros(2), np.array([gain, 0 if np.isnan(gain) else gain]))]
            )


def test_mixture_pmc_states_the_standard_error_of_its_mean_weight(rng):
    adaptation = mixture_pmc.Adaptation(Conjugate(), 200, 40, rng)
    efficiency = adaptation.settle()
    posterior = adaptation.answer(1000, efficiency)
    error = stats.variation(posterior.weights) / 1000**0.5
    assert posterior.metrics["log_evidence_error"] == pytest.approx(error)
    assert abs(posterior.log_evidence - Conjugate.log_evidence) < 4 * error
    assert 0.5 < efficiency == pytest.approx(posterior.ess / 1000, abs=0.15)
    np.testing.assert_allclose(posterior.extra["log_likelihood"], Conjugate().log_likelihood(posterior.x))
    np.testing.assert_allclose(adaptation.stages[-1].sds, 0.2**0.5, rtol=0.15)
    stages = posterior.tables["stages"]
    assert (
        list(stages["stage"]) == list(range(1, posterior.metrics["stages"] + 1)) and len(stages["stage"]) < 8
    )
    assert stages["ess"][0] >= 39.9 and stages["power"][-1] == 1
    recycled = adaptation.answer(1000, efficiency, recycle=True)
    assert len(recycled.weights) == 1000 + 200 * len(adaptation.fine) > 1000


@pytest.mark.parametrize(
    ("growth", "heaviest", "efficiencies", "has_settled"),
    [
        (1.09, 3.9, [0, 0.2, 0.25], True),
        (1.11, 3.9, [0, 0.2, 0.25], False),
        (1.09, 4.1, [0, 0.2, 0.25], False),
        (1.09, 3.9, [0, 0.2, 0.27], False),
        (1.09, 3.9, [0, 0.2, 0.14], False),
        (1.09, 3.9, [0.2, 0.25], False),
    ],
)
def test_when_an_adaptation_has_settled(growth, heaviest, efficiencies, has_settled):
    adaptation = mixture_pmc.Adaptation(None, 1, 1, None)
    adaptation.stages = [
        mixture_pmc._Stage(1, 1, np.array([1, sd]), heaviest) for sd in (9, 2, 9, 2 * growth)
    ]
    assert adaptation._has_settled(efficiencies) == has_settled


@pytest.mark.parametrize(
    ("rounds", "power", "has_stalled"), [(11, 0.119, True), (11, 0.121, False), (10, 0.1, False)]
)
def test_when_an_adaptation_has_stalled(rounds, power, has_stalled):
    adaptation = mixture_pmc.Adaptation(None, 1, 1, None)
    adaptation.stages = [mixture_pmc._Stage(0.1, 1, None, 1)] * rounds
    adaptation.power = power
    assert adaptation._has_stalled() == has_stalled


@pytest.mark.parametrize(
    ("power", "ess", "count", "warns"),
    [
        (1, 50, 9000, False),
        (1, 49, 9000, True),
        (1, 21, 200, False),
        (1, 19, 200, True),
        (0.9, 999, 999, True),
    ],
)
def test_a_mixture_has_fitted_at_an_ess_of_fifty_or_a_tenth(power, ess, count, warns):
    adaptation = mixture_pmc.Adaptation(None, 1, 1, None)
    adaptation.power = power
    assert bool(adaptation._unadapted_warning(ess, count)) == warns


def ess_of(log_weights):
    return 1 / np.sum(special.softmax(log_weights) ** 2)


def test_powers_rise_until_the_wanted_ess_is_left(rng):
    gains = -1e4 * rng.random(90)
    power = optimize.brentq(lambda trial: ess_of(trial * gains) - 30, 0, 1)
    assert tempered.next_step(np.append(gains, -np.inf), 0.5, 1 / 3) == pytest.approx(power, rel=1e-3)
    assert tempered.next_step(gains, power / 2, 1 / 3) == power / 2
    pool = Pool(None, np.zeros(90), gains, np.zeros(90))
    assert mixture_proposal.next_power(pool, 0.0, 30) == pytest.approx(power, rel=0.011)
    weights, ess = mixture_proposal.levelled(np.log(np.arange(1.0, 401)))
    np.testing.assert_allclose(weights / weights[0], np.minimum(np.arange(1, 401), 398))
    assert ess == pytest.approx(ess_of(np.log(weights)))


def test_a_proposal_fits_the_posterior_and_a_wider_defence_and_regions_share_by_mass(rng):
    points = stats.norm.ppf((np.arange(3000) + 0.5) / 3000, 0, 5)[None]
    pool = Pool(points, np.zeros(3000), log_normal(points[0], 2), log_normal(points[0], 0, 5))
    proposal = mixture_proposal.fit_proposal(pool, 1.0, rng)
    assert np.quantile(proposal.body.draw(9000, rng), [0.16, 0.84]) == pytest.approx([1, 3], abs=0.15)
    assert 4.2 < np.ptp(np.quantile(proposal.defence.draw(9000, rng), [0.16, 0.84])) < 6.8  # flattened to 4
    shares = proposal.mixture(0.1).shares
    assert shares.sum() == pytest.approx(1) and shares[: len(proposal.body.shares)].sum() == pytest.approx(
        0.72
    )
    two_modes = np.logaddexp(np.log(3) + pool.gains, log_normal(points[0], -8, 0.5))
    modes = [(np.array([centre]), np.ones(1)) for centre in (-8.0, 999.0)]
    parted = regions.with_modes(proposal, modes).refitted(replace(pool, gains=two_modes), rng)
    np.testing.assert_allclose(parted.shares, 0.85 * np.array([0.75, 0.25]) + 0.075, atol=0.01)
    whole = parted.mixture(0.1)
    assert whole.shares[: len(parted.proposals[0].mixture(0.1).shares)].sum() == pytest.approx(
        parted.shares[0]
    )


def test_bennetts_ratio_solves_its_equation_and_knows_each_points_influence(rng):
    before, after = 3 + rng.normal([[-0.5], [0.5]], 1, (2, 500))

    def solved(tilt_before, tilt_after):
        def imbalance(ratio):
            up = np.average(special.expit(before - ratio), weights=1 + tilt_before * (np.arange(500) == 0))
            return up - np.average(
                special.expit(ratio - after), weights=1 + tilt_after * (np.arange(500) == 0)
            )

        return optimize.brentq(imbalance, 0, 9, xtol=1e-14)

    ratio, leaving, arriving = tempered.bridge(before, after, 0.0)
    assert ratio == pytest.approx(solved(0, 0), abs=1e-6) and ratio == pytest.approx(3, abs=0.15)
    for influences, tilts in ((leaving, (1e-4, 0)), (arriving, (0, 1e-4))):
        expected = 500 * (solved(*tilts) - solved(0, 0)) / 1e-4
        assert influences[0] - influences.mean() == pytest.approx(expected, rel=2e-3)


def test_the_variance_of_a_mean_adds_up_families(rng):
    values = rng.standard_normal((1, 12))
    families = np.array([0, 2, 2, 1])
    sums = [np.sum((values - values.mean())[0, np.tile(families, 3) == family]) for family in range(3)]
    assert tempered._variance_of_mean(values, families) == pytest.approx([np.sum(np.square(sums)) / 144])


def test_temperings_stated_errors_are_the_spread_of_its_runs():
    sampler = tempered.Tempered(ess_share=0.5, moves=6)
    runs = [sampler.sample(Conjugate(), context_of(200, seed)) for seed in range(40)]
    of_evidence = [
        (run.log_evidence - Conjugate.log_evidence) / run.metrics["log_evidence_error"] for run in runs
    ]
    of_means = [(run.weights @ run.x[:, 0] - 0.8) * (run.ess / 0.2) ** 0.5 for run in runs]
    for z in (of_evidence, of_means):
        assert (
            0.65 < np.sqrt(np.mean(np.square(z))) < 1.45
        )  # 40 squares, and a little for the errors' own noise
    stages = runs[0].tables["stages"]
    assert list(stages["stage"]) == [1, 2, 3][: runs[0].metrics["stages"]] and set(stages["moves"]) == {6}
    assert stages["ess"][:-1] == pytest.approx(100, rel=2e-3)


@pytest.mark.parametrize(
    ("moved", "memory", "settled", "moves", "kind"),
    [
        (0.51, 0.59, False, None, None),
        (0.49, 0, True, None, "unmixed"),
        (1, 0.61, True, None, "unmixed"),
        (1, 0, False, 5, "unmixed"),
    ],
)
def test_a_stage_has_not_mixed(moved, memory, settled, moves, kind):
    stages = [tempered._Stage(0.5, 1, 1, 1, 0, False), tempered._Stage(1, 1, moved, 1, memory, settled)]
    finding = tempered.Tempered(ess_share=0.5, moves=moves)._unmixed_warning(stages)
    assert kind_of(finding) == kind and (
        not kind or "in 1 of 2 stages: after the 1 moves of stage 2" in finding.message
    )


class Funnel(Conjugate):
    """The prior alone: the second coordinate is normal about the first's square, with a log-sd of half the first."""

    def sample_prior(self, n, rng):
        first, z = rng.standard_normal((2, n))
        return np.column_stack([first, first**2 + np.exp(first / 2) * z])

    def scores(self, points):
        return np.array([points[0], (points[1] - points[0] ** 2) * np.exp(-points[0] / 2)])

    def log_prior(self, points):
        return log_normal(self.scores(points.T)).sum(axis=0) - points[:, 0] / 2


def test_the_map_straightens_a_bent_funnel(rng):
    points = Funnel().sample_prior(4000, rng).T
    fitted = transport.Transport(points, np.zeros(2), may_bend=True)
    assert fitted.leaders == [0]
    assert np.sqrt(np.mean((fitted.forward(points)[0] - Funnel().scores(points)) ** 2)) < 0.06
    normal = transport.Transport(ROOTS[1] @ rng.standard_normal((2, 4000)), np.zeros(2), may_bend=True)
    assert normal.leaders == [] and normal.narrowing == pytest.approx([0.5**0.5] * 2, abs=0.03)


@pytest.mark.parametrize("kind", Kind)
def test_each_move_keeps_its_target_and_goes_somewhere(kind, rng):
    target = Funnel()
    moves = Moves(target, rng)
    moves.fit(1.2 * target.sample_prior(1000, rng).T, np.zeros(2))
    points = target.sample_prior(3000, rng).T.copy()
    first = points.copy()
    scores = target.tempered_scores(points)
    for _ in range(8):
        taken = moves.step(kind, points, scores, 0.0, 0, 1.0)
    z = target.scores(points)
    assert_mean(np.vstack([z, z**2 - 1]).T, 0.0)
    np.testing.assert_allclose(scores, target.tempered_scores(points))
    assert 0.2 < taken.mean() < 0.9 and np.corrcoef(first[0], points[0])[0, 1] < 0.9
    assert np.flatnonzero(moves.merits).tolist() == [kind]


def test_kinds_of_move_are_drawn_by_their_merits(rng):
    moves = Moves(Conjugate(), rng)
    moves.fit(rng.standard_normal((2, 100)), np.zeros(2))
    moves.merits[:] = [0, 3, 0, 0, 1]
    shares = np.bincount([kind for _ in range(300) for kind in moves.next_round()]) / 1800
    np.testing.assert_allclose(shares, (np.array([0, 0.75, 0, 0, 0.25]) + 0.06) / 1.3, atol=0.02)


@pytest.mark.parametrize(
    ("moves", "kept"),
    [(1, [1]), (5, [4, 5]), (16, range(2, 17, 2)), (18, [8, 12, 16, 18]), (32, range(4, 33, 4))],
)
def test_a_trail_keeps_evenly_spaced_points_and_the_last(moves, kept):
    trail = chains._Trail()
    for move in range(1, moves + 1):
        trail.follow(np.array([[move]]), np.array([[-move]]))
    points, scores = trail.ending_at(np.array([[moves]]), np.array([[-moves]]))
    assert points[0].tolist() == (-scores[0]).tolist() == list(kept)


def autoregressive_moves(carried, rng, refits):
    def step(kind, points, scores, *_):
        points[:] = carried * points + (1 - carried**2) ** 0.5 * rng.standard_normal(points.shape)
        scores[1] = points[0]
        return np.arange(points.shape[1]) % 4 > 0

    def a_round():
        return [0] * 6

    members = {"target": Conjugate(), "is_bent": False, "least_sds": 0, "fit": lambda *_: refits.append(1)}
    return SimpleNamespace(step=step, first_round=a_round, next_round=a_round, **members)


@pytest.mark.parametrize(
    ("carried", "power", "fixed", "made"),
    [(0, 0.5, None, 6), (0, 1, None, 18), (0.9, 0.5, None, 24), (0.9, 1, 7, 7), (1, 1, None, 156)],
)
def test_chains_run_until_they_have_forgotten_their_start(carried, power, fixed, made, rng):
    points = rng.standard_normal((1, 8000))
    found = chains.run_chains(
        autoregressive_moves(carried, rng, []), points, np.vstack([points] * 2), power, fixed
    )
    assert (found.moves, found.moved, found.settled) == (made, 0.75, True)
    assert found.memory == pytest.approx(carried**made, abs=0.05)


def test_a_population_that_drifts_is_fitted_and_counted_anew(rng):
    refits = []
    points = rng.normal(1, 1, (1, 2000))
    found = chains.run_chains(
        autoregressive_moves(0, rng, refits), points, np.vstack([points] * 2), 0.5, None
    )
    assert (found.moves, refits, found.settled) == (12, [1], True)


@pytest.mark.parametrize("pool_all", [False, True])
def test_iterations_are_pooled_equally_or_by_their_raw_weights(pool_all, rng):
    points, weights = rng.random((2, 3, 5))
    population = pmc._Population([0], 5, pool_all)
    for row, its_weights in zip(points, weights, strict=True):
        population.add(row[None], np.log(its_weights))
    counted = weights if pool_all else weights / weights.sum(axis=1, keepdims=True)
    expected = [np.average(points[:end], weights=counted[:end]) for end in (1, 2, 3)]
    np.testing.assert_allclose(population.running_means()[:, 0], expected)
    posterior = pmc._pooled_posterior(Conjugate(), population, context_of())
    np.testing.assert_allclose(posterior.weights, counted.ravel() / counted.sum())
    assert posterior.ess == pytest.approx(ess_of(np.log(counted)))
    assert posterior.log_evidence == pytest.approx(np.log(weights.mean()))


def test_a_parent_is_kept_between_its_neighbours():
    ordered = np.tile([-9.0, 2.5, 9.0], (3, 1))
    pmc._keep_between_neighbours(ordered, np.arange(4), np.array([1.0, 2, 3]))
    assert ordered.tolist() == [[-9, 2, 2], [1, 2.5, 3], [2, 2.5, 9]]


def test_the_table_of_draws_keeps_the_weights_even_when_it_is_thinned(rng):
    model = Keys(variables=["weight"])
    table = importance._draws_table(model, np.array([[5.0], [6.0]]), np.array([1.0, 3.0]))
    assert {name: list(column) for name, column in table.items()} == {
        "weight_": [5, 6],
        "weight": [0.25, 0.75],
    }
    x = np.linspace(0, 1, 50_000)
    table = importance._draws_table(model, x[:, None], x**9 / np.sum(x**9))
    assert len(table["weight"]) < 20_000 and table["weight"] @ table["weight_"] == pytest.approx(
        10 / 11, abs=1e-3
    )


def test_rows_that_are_problems_of_their_own_add_their_evidences_and_average_their_metrics():
    class Given(importance.StaticSampler):
        def solve(self, model, y, context):
            metrics = {"m": y[0] if y[0] < 9 else np.nan}
            return importance.Posterior(
                y + np.array([[-3.0], [3.0]]), np.full(2, 0.5), 10 * y[0], -y[0], 16.0, metrics=metrics
            )

    estimate = Given().run(
        Keys(variables=["x"], row_by_row=True), dataset([1, 2, 9]), context_of(detailed=True)
    )
    assert (estimate.mean.ravel().tolist(), estimate.sd.ravel().tolist()) == ([1, 2, 9], [5, 5, 5])
    assert (estimate.log_evidence, estimate.metrics) == (-12, {"ess": 40, "m": 1.5})
    assert [list(column) for column in estimate.tables["diagnostics"].values()] == [[1, 2, 3], [10, 20, 90]]
    assert list(estimate.tables["draws"]["x"]) == [-2, 4] and "marginals" not in estimate.extra
