"""The bookkeeping and tuning of the static samplers, whose faults would cost efficiency before accuracy."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core.errors import PisError, ZeroWeightError
from pis.core.resampling import NEVER
from pis.samplers.static import (
    mixture_pmc,
    mixture_proposal,
    moves,
    pmc,
    regions,
    rounds,
    tempered,
    transport,
)
from pis.samplers.static.kernels import KernelProposal
from pis.samplers.static.moves import Kind
from tests.stand_ins import Keys, context_of


def pmc_with(**keys):
    plain = {
        **dict.fromkeys(["marginalize", "multiple", "gibbs"], False),
        **{
            "iterations": 2,
            "kernels": [1.0, 0.1],
            "floor": None,
            "truncation": "band",
            "weights": "standard",
        },
        **{"mixture_size": 2, "pooling": "iteration", "estimate": "mmse", "start": "prior", "relocate": 0.0},
    }
    return pmc.PopulationMonteCarlo(**plain | keys)


def with_target(starts=(), ordered=0, conditional=None):
    return Keys(target=lambda _: Stub(starts=starts, ordered=ordered, conditional=conditional))


def test_pmc_refuses_keys_that_contradict_each_other_or_the_model():
    assert (
        pmc_with(floor=0.5, relocate=0.1)._proposal(Stub(scales=lambda _: [1]), context_of().rng).floor == 0.5
    )
    with pytest.raises(PisError, match="equal share"):
        pmc_with(floor=0.51)
    with pytest.raises(PisError, match="relocate"):
        pmc_with(relocate=0.1, multiple=True)
    with pytest.raises(PisError, match="no such start"):
        pmc_with(start="peak").check(with_target(["peaks"]), context_of())
    for start, model in [("prior", with_target(["peaks"])), ("peak", with_target()), ("peak", Keys())]:
        pmc_with(start=start).check(model, context_of())


@pytest.mark.parametrize(
    ("keys", "model", "idle"),
    [
        ({}, Keys(), "truncation gibbs mixture_size"),
        ({"start": "peaks", "kernels": [1.0]}, with_target(ordered=2), "start mixture_size floor"),
        (
            {"start": "peaks", "weights": "deterministic_mixture"},
            with_target(["peaks"], 1),
            "truncation gibbs",
        ),
        ({}, with_target(conditional=print), "truncation mixture_size"),
    ],
)
def test_pmc_names_the_keys_that_it_has_no_use_for(keys, model, idle):
    named = pmc_with(**keys).idle_options(model, context_of())
    assert set(named) == {
        "resampler.trigger",
        "resampler.threshold",
        *(f"sampler.{key}" for key in idle.split()),
    }
    assert "resampler" in pmc_with(**keys).idle_options(model, Stub(policy=NEVER))


def test_blocks_share_the_particles_and_kernels_keep_a_quarter_of_an_equal_share():
    target = Stub(size=3, blocks=[[0, 2], [1]], scales=lambda _: [1.0, 2.0, 3.0])
    for multiple, particles, expected in [(True, 7, [3, 3]), (True, 1, [1, 1]), (False, 7, [7])]:
        populations = pmc_with(multiple=multiple, pooling="all")._populations(target, particles)
        assert [population.count for population in populations] == expected
        assert populations[0].pool_all
    proposal = pmc_with()._proposal(target, context_of().rng)
    assert (proposal.floor, proposal.by_neighbours) == (1 / 8, False)
    assert_allclose(proposal.sds, [[1, 0.1], [2, 0.2], [3, 0.3]])
    assert_allclose(proposal.shares, 0.5)


def test_parents_take_the_other_blocks_estimates_and_a_share_is_relocated():
    proposal = Stub(draw=lambda parents, _: (parents, "own"), log_mixture_density=lambda *_: "mixed")
    target = Stub(ordered=3, relocate=lambda points, _: points + 100)
    current = np.array([1.0, 2.0, 3.0])
    rng = context_of().rng
    population = Stub(block=np.array([1]), count=3, parents=np.array([[0.0, 2.5, 9.0]]))
    parents, log_q = pmc_with(multiple=True)._propose(target, proposal, population, current, rng)
    assert (parents.tolist(), log_q) == ([[1, 1, 1], [1, 2.5, 3], [3, 3, 3]], "own")

    population = Stub(block=np.arange(3), count=10, parents=np.zeros((3, 10)))
    sampler = pmc_with(relocate=0.3, weights="deterministic_mixture")
    parents, log_q = sampler._propose(target, proposal, population, current, rng)
    assert (sorted(parents[0]), log_q) == ([0] * 7 + [100] * 3, "mixed")
    assert not population.parents.any()


def test_pmc_starts_from_the_likeliest_draw_adapts_and_remembers_the_best_point(monkeypatch):
    batches = iter([[4.0, 1.0], [3.0, -2.0], [0.5, 6.0]])
    adapted = []
    centres = []

    def propose(sampler, target, proposal, population, current, rng):
        centres.append(current.item())
        return np.array([next(batches)]), np.log([1.0, 2.0])

    monkeypatch.setattr(pmc.PopulationMonteCarlo, "_propose", propose)
    monkeypatch.setattr(
        pmc, "KernelProposal", lambda *_: Stub(adapt=lambda _, weights: adapted.append(weights))
    )
    target = Stub(
        size=1,
        sample_prior=lambda *_: np.array([[90.0], [7.0]]),
        log_likelihood=lambda x: -(x[:, 0] ** 2),
        score=lambda x: (-np.abs(x[:, 0]), -2 * np.abs(x[:, 0])),
    )
    sampler = pmc_with(iterations=3)
    populations = sampler._populations(target, 2)
    assert_array_equal(sampler._iterate(target, populations, context_of(2)), [[1], [1], [0.5]])
    raw = np.exp([-12.0, -3.0]) / [1, 2]
    assert_allclose(adapted[0], raw / raw.sum())
    assert_allclose(centres[:2], [7, np.average([4, 1], weights=raw)])
    assert_array_equal(populations[0].parents, [[0.5, 0.5]])


@pytest.mark.parametrize(("particles", "count"), [(10, 1000), (600, 1200)])
def test_the_blocks_draws_are_paired_independently(particles, count):
    populations = [pmc._Population([k], 2, False) for k in range(2)]
    for population, weights in zip(populations, ([1, 1], [1, 3]), strict=True):
        population.add(np.array([[0.0, 1.0], [0.0, 1.0]]), np.log(weights))
    target = Stub(size=2, report=lambda points, _: points)
    posterior = pmc._paired_posterior(target, populations, context_of(particles))
    assert posterior.x.shape == (count, 2)
    assert_allclose(posterior.weights @ posterior.x, [0.5, 0.75], atol=1 / count)
    assert abs(np.corrcoef(posterior.x.T)[0, 1]) < 4 / count**0.5
    assert (posterior.ess, posterior.log_evidence) == (pytest.approx((2 + 1.6) / 2), None)
    assert posterior.notes


def test_a_gibbs_proposal_has_the_density_of_each_conditional_in_turn():
    target = Stub(scales=lambda _: [1.0, 1.0], conditional=lambda x, k: (0.5 * x[:, 1 - k], 2.0 + k))
    proposal = KernelProposal(target, [1.0], 0.0, True, context_of().rng)
    parents = np.tile([[4.0], [9.0]], 2000)
    order = np.array([1, 0])
    points, log_q = proposal.draw(parents, order)
    expected = stats.norm.logpdf(points[1], 2, 3) + stats.norm.logpdf(points[0], points[1] / 2, 2)
    assert_allclose(log_q, expected)
    assert_allclose(proposal._log_density(points, parents, order), expected)
    assert_allclose(points.std(axis=1), [2.5, 3], rtol=4 / 4000**0.5)


def drawn_with(efficiency, count=100):
    """A round in which that share of the draws have equal weights, and the others none."""
    gains = np.where(np.arange(count) < efficiency * count, 0.0, -np.inf)
    return rounds.Round(None, np.arange(count, dtype=float)[None], np.zeros(count), gains)


class Scripted(mixture_pmc.Adaptation):
    """Its rounds have the efficiencies that it is given, and each fit multiplies its power."""

    def __init__(self, efficiencies, power=1.0, growth=1.0):
        super().__init__(Stub(log_base_ratio=lambda _: 5.0), 100, 40, None)
        self.script = iter(efficiencies)
        self.power = power
        self.growth = growth

    def _draw(self, count, label):
        return drawn_with(next(self.script), count)

    def _learn_from(self, latest):
        self.power = min(1.0, self.power * self.growth)
        self.stages.append(mixture_pmc._Stage(self.power, 1.0, np.ones(1), 1.0))


@pytest.mark.parametrize(
    ("efficiencies", "expected", "fine"),
    [
        ([0.2, 0.4, 0.48], 0.44, 0),
        ([0.2, 0.52, 0.6], 0.56, 1),
        ([0.2, 0.52, 0.4], 0.46, 0),
        ([0.6, 0.7, 0.8], 0.75, 2),
        ([0.1] * 11 + [0.12], 0.11, 0),
    ],
)
def test_an_adaptation_expects_its_last_two_rounds_and_keeps_those_after_fine_ones(
    efficiencies, expected, fine
):
    adaptation = Scripted(efficiencies)
    assert adaptation.settle() == pytest.approx(expected)
    assert (len(adaptation.stages), len(adaptation.fine)) == (len(efficiencies), fine)


@pytest.mark.parametrize(("power", "growth", "stages"), [(1 / 8, 2, 3), (0.1, 1, 11), (1e-40, 2, 80)])
def test_tempering_ends_at_full_power_or_a_stall_or_eighty_rounds(power, growth, stages):
    adaptation = Scripted([1] * 99, power, growth)
    adaptation.reach_full_power()
    assert len(adaptation.stages) == stages
    if adaptation.power < 1:
        adaptation = Scripted([1] * 99, power, growth)
        assert (adaptation.settle(), len(adaptation.stages)) == (0, stages)


@pytest.mark.parametrize(("efficiency", "is_used"), [(0, False), (0.19, False), (0.21, True)])
def test_an_earlier_posterior_is_a_start_if_it_gives_half_the_wanted_ess(efficiency, is_used, monkeypatch):
    monkeypatch.setattr(mixture_pmc, "fit_proposal", lambda *_: "fitted")
    adaptation = Scripted([efficiency], power=0.0)
    adaptation.start_near(None)
    expected = ("fitted", 1, 1) if is_used else (None, 0, 0)
    assert (adaptation.proposal, adaptation.power, len(adaptation.stages)) == expected


@pytest.mark.parametrize(
    ("script", "recycle", "ess"),
    [([0.11], False, 11), ([0.11], True, 111), ([0.09, 0.3, 0.3, 0.3, 0.25], True, 25)],
)
def test_a_disappointing_last_round_is_drawn_again_and_fine_rounds_stay_out_of_the_evidence(
    script, recycle, ess
):
    adaptation = Scripted(script)
    adaptation.fine = [drawn_with(1)]
    posterior = adaptation.answer(100, 0.5, recycle)
    assert posterior.ess == pytest.approx(ess)
    assert posterior.log_evidence == pytest.approx(np.log(script[-1]))
    assert posterior.extra["log_likelihood"].max() == 5
    assert posterior.metrics["stages"] == len(script) - 1


def test_scouts_thin_out_after_a_fine_fit_and_a_round_serves_three_regions():
    adaptation = Scripted([])
    assert adaptation._scout_share(1000) == 0.1
    adaptation.fine = [None]
    assert_allclose([adaptation._scout_share(count) for count in (50, 200, 1000)], [0.1, 0.05, 0.025])
    for count, size in [(3, 100), (4, 200)]:
        adaptation.proposal = regions.Regions([], np.ones(count))
        assert adaptation._round_size == size


@pytest.mark.parametrize(
    ("particles", "share", "sizes"), [(1000, 0.3, (500, 150)), (50, 0.5, (60, 30)), (50, 0.1, (60, 15))]
)
def test_rounds_have_half_the_particles_and_enough_for_each_coordinate(particles, share, sizes, monkeypatch):
    def adaptation(target, *arguments):
        raise StopIteration(arguments[:2])

    monkeypatch.setattr(mixture_pmc, "target_of", lambda *_, **__: Stub(size=3))
    monkeypatch.setattr(mixture_pmc, "Adaptation", adaptation)
    with pytest.raises(StopIteration) as stop:
        mixture_pmc.MixturePmc(ess_share=share).solve(None, None, context_of(particles))
    assert stop.value.value == pytest.approx(sizes)


@pytest.mark.parametrize(("ess", "components"), [(5, 1), (50, 2), (52, 3), (1000, 8)])
def test_each_component_needs_eight_draws_beyond_its_nine_parameters(ess, components, monkeypatch):
    monkeypatch.setattr(mixture_proposal, "fit_mixture", lambda *arguments: arguments)
    weights = np.array([0.5, 0.49949, 0.00026, 0.00024])
    points, kept, count, _ = mixture_proposal._fit(np.ones((3, 4)), weights, ess, None)
    assert (count, points.shape) == (components, (3, 3))
    assert_allclose(kept, weights[:3] / weights[:3].sum())


def test_scouts_go_where_the_body_falls_shortest_among_draws_of_some_weight(monkeypatch):
    monkeypatch.setattr(mixture_proposal, "about_neighbours", lambda centres, _: centres)
    x = np.arange(10.0)
    weights = np.array([*[0.1] * 8, 0.011, 0.009])
    pool = rounds.Pool(x[None], np.zeros(10), -x, np.zeros(10))
    body = Stub(log_density=lambda points: -0.7 * points[0])
    assert sorted(mixture_proposal._scouts(pool, 0.5, weights, body)[0]) == [5, 6, 7, 8]
    assert sorted(mixture_proposal._scouts(pool, 1.0, weights, body)[0]) == [0, 1, 2, 3]


@pytest.mark.parametrize(("count", "levelled"), [(99, 0), (100, 1), (400, 2)])
def test_a_tenth_of_the_root_of_the_weights_are_levelled(count, levelled):
    raw = np.arange(1.0, count + 1)
    capped = np.minimum(raw, count - levelled)
    assert_allclose(mixture_proposal.levelled(np.log(raw))[0], capped / capped.sum())


def test_a_region_is_refitted_from_enough_draws_with_their_weights_flattened(monkeypatch):
    monkeypatch.setattr(regions, "fit_proposal", lambda pool, power, _: pool.log_weights(power))
    x = np.arange(16.0)
    pool = rounds.Pool(x[None], x, -2 * x, np.zeros(16))
    assert regions._refitted("old", pool.among(x < 15), None) == "old"
    # Weights that fall by 1/2 and 1/4 a draw have an ESS of 4.1 and 7.8, and one coordinate needs 8.
    assert_allclose(regions._refitted("old", pool, None), -x / 8)


@pytest.mark.parametrize(("has_mixture", "from_base"), [(False, 5), (True, 0), (True, 2), (True, 5)])
def test_a_round_draws_from_the_base_and_the_mixture_only_what_each_owes(has_mixture, from_base):
    def filled(count, value):
        assert count > 0
        return np.full((1, count), value)

    target = Stub(sample_base=lambda count, _: filled(count, 0).T, tempered_scores=lambda _: (0, 0))
    mixture = Stub(draw=lambda count, _: filled(count, 1)) if has_mixture else None
    drawn = rounds.draw_round(target, mixture, 5, Stub(binomial=lambda *_: from_base))
    assert drawn.points[0].tolist() == [0] * from_base + [1] * (5 - from_base)


def test_a_pool_leaves_out_impossible_draws_and_refuses_to_be_empty():
    assert rounds.pool_rounds([drawn_with(0.5, 4)]).points.tolist() == [[0, 1]]
    with pytest.raises(ZeroWeightError, match="No draw"):
        rounds.pool_rounds([drawn_with(0, 4)])


@pytest.mark.parametrize(
    ("kind", "watched", "old", "new", "earned"),
    [
        (Kind.WALK, 0, 1.0, np.exp(0.45), (1 / 4 + 1 + 4) / 4),
        (Kind.WALK, 1, 9.0, 10.0, (1 + 4 + 4) / 4),
        (Kind.CONTRACT, 0, 0.9, 1.0, (1 / 4 + 1 + 4) / 4),
    ],
)
def test_a_move_earns_by_how_far_it_went_and_lengthens_above_its_aimed_acceptance(
    kind, watched, old, new, earned
):
    target = Stub(size=1, tempered_scores=lambda x: np.vstack([np.where(x > 0, 0, -np.inf), 2 * x]))
    mover = moves.Moves(target, context_of().rng)
    mover.proposals[kind] = lambda _: (np.array([[2.0, 3.0, 11.0, -1.0]]), 0.0)
    mover.steps[kind] = old
    mover.merits[kind] = 2.0
    points = np.ones((1, 4))
    scores = target.tempered_scores(points)
    mover.step(kind, points, scores, 1.0, watched, 2.0)
    assert_array_equal([points[0], scores[1]], [[2, 3, 11, 1], [4, 6, 22, 2]])
    assert (mover.steps[kind], mover.merits[kind]) == pytest.approx((new, 0.7 * 2 + 0.3 * earned))


@pytest.mark.parametrize(("count", "components"), [(79, None), (80, 2), (1000, 6)])
def test_a_far_move_fits_a_mixture_once_if_the_points_pay_for_two_components(count, components, monkeypatch):
    fits = []
    mixture = Stub(draw=lambda n, _: np.full((2, n), 3.0), log_density=lambda x: x[0])
    monkeypatch.setattr(moves, "fit_mixture", lambda x, weights, count, _: fits.append(count) or mixture)
    mover = moves.Moves(Stub(size=2, ordered=2, jump=None), context_of().rng)
    mover.fit(mover.rng.normal(size=(2, count)), np.zeros(2))
    mover._contract = lambda _: (None, 0.0)
    log_ratios = [mover._far(np.ones((2, 1)))[1] for _ in range(2)]
    assert fits == ([components] if components else [])
    assert_allclose(log_ratios, -2 if components else 0)


@pytest.mark.parametrize(("families", "memory", "ess"), [(20, 0.59, 400), (20, 0.61, 160), (19, 0.0, 152)])
def test_families_that_cannot_measure_an_ess_count_as_one_chain_each(families, memory, ess):
    labels = np.arange(200) % families
    points = np.repeat([1.0, -1.0], 200)[None] + 1e-3 * np.tile(labels, 2)
    state = Stub(points=points, families=labels, stages=[Stub(memory=memory)])
    assert tempered._Tempering.ess(state) == ess


def test_a_regression_drops_only_doubtful_terms_within_five_standard_errors():
    x = np.linspace(-1, 1, 400)
    terms = (
        np.linalg.qr(np.vander(x, 5, increasing=True))[0].T * 20
    )  # each error is 1/20 of the residual's rms
    y = np.array([0.01, 0.24, 0.26, 0.01, 1.0]) @ terms
    assert_allclose(transport._least_squares(y, terms[:4], 1.0, 2), [0.01, 0, 0.26, 0.01], atol=1e-9)


@pytest.mark.parametrize(("count", "ridge"), [(20, 1 / 20), (21, 0)])
def test_scarce_points_get_a_ridge_and_a_constant_a_unit_variance(count, ridge):
    u = np.vstack([np.resize([2.0, -2.0], count), np.zeros(count)])
    assert_allclose(transport._correlations(u), np.diag([4 + ridge, 1 + ridge]))


def test_new_modes_are_settled_at_full_power_without_the_earlier_rounds(monkeypatch):
    monkeypatch.setattr(mixture_pmc, "with_modes", lambda proposal, modes: [proposal, *modes])
    adaptation = Scripted([0.3] * 3, power=0.5)
    adaptation.proposal = "old"
    adaptation.fine = [drawn_with(1)]
    assert adaptation.add_modes(["new"]) == pytest.approx(0.3)
    assert (adaptation.proposal, adaptation.fine, len(adaptation.stages)) == (["old", "new"], [], 3)


@pytest.mark.parametrize(
    ("estimate", "by_iteration", "point"), [("mmse", [1, 3], None), ("map", [8, 9], [9])]
)
def test_pmc_reports_its_running_mean_or_its_best_point_and_the_mean_evidence(
    estimate, by_iteration, point, monkeypatch
):
    def iterate(sampler, target, populations, context):
        populations[0].add(np.array([[0.0, 2.0]]), np.log([1.0, 1.0]))
        populations[0].add(np.array([[2.0, 6.0]]), np.log([1.0, 3.0]))
        return np.array([[8.0], [9.0]])

    monkeypatch.setattr(pmc.PopulationMonteCarlo, "_iterate", iterate)
    monkeypatch.setattr(pmc, "target_of", lambda *_: Stub(size=1, report=lambda points, _: points))
    posterior = pmc_with(estimate=estimate).solve(None, None, context_of(2))
    assert_allclose(posterior.extra["by_iteration"][:, 0], by_iteration)
    assert_array_equal(posterior.point, point)
    assert_allclose(posterior.curves["ess_by_iteration"], [2, 1.6])
    assert (posterior.log_evidence, posterior.ess) == pytest.approx((np.log(1.5), 64 / 18))
