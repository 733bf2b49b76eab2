"""What the static samplers report of their draws, and the finer points of fitting a mixture to them."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.samplers.static import importance, mixture_pmc, mixture_proposal, mixtures, regions, rounds
from pis.samplers.static.importance import Posterior, PriorSampler
from pis.samplers.static.point import PointEstimate
from pis.samplers.static.tempered import Tempered
from tests.stand_ins import Keys, context_of, dataset


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("variables", "most"), [(100, 20_000), (400, 5000), (40_000, 100)])
def test_the_table_of_draws_is_limited_in_rows_and_cells_down_to_a_hundred_rows(variables, most, monkeypatch):
    counts = []
    monkeypatch.setattr(importance, "draw_ancestors", lambda _, __, count: counts.append(count) or [0, 0, 1])
    model = Keys(variables=range(variables))
    for rows in (most, most + 1):
        table = importance._draws_table(model, np.broadcast_to(0.0, (rows, variables)), np.ones(rows))
    assert counts == [most]
    assert_allclose(table["weight"], [2 / 3, 1 / 3])


def test_equal_weights_get_no_column():
    assert list(importance._draws_table(Keys(variables="x"), np.ones((2, 1)), np.ones(2))) == ["x"]


def test_curves_are_averaged_over_the_problems_in_which_they_are_finite_throughout():
    curves = [{"a": [1, 2], "b": np.nan}, {"a": [9, np.inf]}, {"a": [3, 6], "c": 1}]
    assert {name: list(curve) for name, curve in importance._average(curves).items()} == {"a": [2, 4]}
    assert importance._average([{"b": np.inf}]) == {"b": np.inf}


def pair(centre=0.0, ess=50.0, log_evidence=None, **fields):
    return Posterior(centre + np.array([[-1.0], [1.0]]), np.full(2, 0.5), ess, log_evidence, **fields)


def estimate_from(*posteriors, detailed=False, **members):
    class Given(importance.StaticSampler):
        def solve(self, model, y, context):
            return posteriors[int(y[0])]

    model = Keys(**{"variables": ["x"], "row_by_row": True} | members)
    return Given().run(model, dataset(range(len(posteriors))), context_of(1000, detailed=detailed))


def test_one_problem_in_detail_has_marginals_weights_and_draws():
    estimate = estimate_from(pair(5), detailed=True)
    assert set(estimate.tables) == {"weights", "draws"}
    assert_array_equal(estimate.extra["marginals"], np.repeat([4, 6], 100)[None, :, None])
    assert (estimate.sd.item(), estimate.log_evidence) == (1, None)
    brief = estimate_from(pair(5))
    assert (brief.tables, brief.extra) == ({}, {})


def test_only_the_first_problem_gives_tables_and_notes_and_the_earliest_warning_stands():
    def telling(name, *kinds):
        warnings = Findings(Finding(kind, About.SAMPLING, Gravity.GRAVE, name) for kind in kinds)
        return pair(log_evidence=0.0, tables={"draws": name}, notes=[name], warnings=warnings)

    estimate = estimate_from(telling("first", "a"), telling("second", "a", "b"), detailed=True)
    assert (estimate.tables["draws"], estimate.notes, estimate.log_evidence) == ("first", ["first"], 0)
    assert {finding.kind: finding.message for finding in estimate.warnings} == {"a": "first", "b": "second"}
    assert list(estimate.tables["diagnostics"]["step"]) == [1, 2]
    assert estimate_from(pair(), pair()).tables == {}


def test_scattered_draws_give_the_quantiles_and_expectations_but_not_the_moments():
    posterior = pair(
        scattered=lambda: (np.array([[-7.0], [9.0]]), np.array([0.25, 0.75])),
        hidden_variance=3.0,
        point=np.array([0.5]),
        extra={"own": 1.0},
    )
    estimate = estimate_from(
        posterior, expectations=lambda y, x, weights: {"own": 2.0, "x": weights @ x[:, 0]}
    )
    assert (estimate.mean.item(), estimate.sd.item(), estimate.quantiles.ravel().tolist()) == (
        0.5,
        2,
        [-7, 9],
    )
    assert estimate.extra == {"own": [1], "x": [5]}


@pytest.mark.parametrize(
    ("ess", "metrics", "kinds"),
    [
        (20, {}, []),
        (4, {}, ["collapse"]),
        (20, {"pareto_k": 0.9}, ["heavy_tail"]),
        (40, {"pareto_k": 0.9}, []),
    ],
)
def test_a_static_answer_warns_of_a_collapse_and_of_a_heavy_tail(ess, metrics, kinds):
    assert estimate_from(pair(ess=ess, metrics=metrics)).warnings.kinds == kinds


def test_a_solved_problem_lets_go_of_its_draws():
    kept = importance._without_draws(pair(scattered=print, tables={"draws": {}}))
    assert (kept.x.size, kept.weights.size, kept.scattered, kept.tables, kept.ess) == (0, 0, None, {}, 50)


@pytest.mark.parametrize("detailed", [False, True])
def test_points_below_a_millionth_of_the_mean_weight_are_not_reported(detailed):
    target = Stub(report=lambda points, _: 10 * points, tables=lambda points, *_: {"own": len(points)})
    weights = np.array([0.6, 0.24e-6, 0.26e-6, 0.2])
    context = context_of(detailed=detailed)
    posterior = importance.reported(target, np.arange(4.0)[:, None], weights, 2.0, -1.0, context)
    assert posterior.x.ravel().tolist() == [0, 20, 30]
    assert_allclose(posterior.weights, [0.75, 0.325e-6, 0.25], rtol=1e-6)
    assert list(posterior.tables) == (["weights", "own"] if detailed else [])


STATIC = {"variables": ["x"], "sample_prior": print, "log_likelihood": lambda y, x: -x[:, 0]}
GAUSSIAN = STATIC | {"prior_mean": np.array([5.0]), "prior_root": np.array([[2.0]])}


@pytest.mark.parametrize(
    ("members", "by_prior", "by_tempering"),
    [
        ({}, False, False),
        (STATIC, True, False),
        (STATIC | {"log_prior": print}, True, True),
        (GAUSSIAN, True, True),
        ({"target": print}, True, True),
    ],
)
def test_tempering_needs_a_priors_density_and_importance_sampling_only_its_draws(
    members, by_prior, by_tempering
):
    samplers = [PriorSampler(qmc=False), Tempered(ess_share=0.5, moves=None)]
    assert [sampler.objection(Keys(**members)) is None for sampler in samplers] == [by_prior, by_tempering]


def test_sobol_points_need_a_gaussian_prior_and_fill_its_strata():
    PriorSampler(qmc=False).check(Keys(**STATIC), None)
    PriorSampler(qmc=True).check(Keys(**GAUSSIAN), None)
    with pytest.raises(PisError, match="Gaussian prior"):
        PriorSampler(qmc=True).check(Keys(**STATIC), None)
    posterior = PriorSampler(qmc=True).solve(Keys(**GAUSSIAN), None, context_of(16))
    assert_array_equal(np.sort(np.floor(16 * stats.norm.cdf(posterior.x[:, 0], 5, 2))), range(16))
    assert posterior.log_evidence == pytest.approx(np.log(np.exp(-posterior.x).mean()))


@pytest.mark.parametrize("detailed", [False, True])
def test_prior_draws_are_weighed_by_the_marginal_target(detailed):
    target = Stub(
        sample_prior=lambda *_: np.array([[1.0], [3.0]]),
        log_likelihood=lambda points: np.log(points[:, 0]),
        report=lambda points, _: -points,
        tables=lambda *_: {"own": {}},
    )
    model = Keys(target=lambda marginal: marginal and target)
    posterior = PriorSampler(qmc=False).solve(model, None, context_of(2, detailed=detailed))
    assert_allclose([posterior.x[:, 0], posterior.weights], [[-1, -3], [0.25, 0.75]])
    assert bool(posterior.tables) == detailed


def test_a_point_estimate_is_one_of_the_models_and_has_no_spread():
    model = Keys(point_methods=["mle", "peaks"], point_estimate=lambda method: np.array([[len(method)]]))
    sampler = PointEstimate(method="peaks")
    sampler.check(model, None)
    estimate = sampler.run(model, None, None)
    assert_array_equal([estimate.mean, estimate.sd], [[[5]], [[np.nan]]])
    assert {"particles", "quantiles"} <= set(sampler.idle_options(model, None))
    assert (sampler.late_imports(), PointEstimate(method="mle").late_imports()) == ((), ("scipy.optimize",))
    assert sampler.second_opinion(model) == Tempered(ess_share=0.5, moves=None)
    with pytest.raises(PisError, match="Did you mean peaks"):
        PointEstimate(method="peak").check(model, None)


@pytest.mark.parametrize(
    "build", [mixture_pmc.MixturePmc, lambda ess_share: Tempered(ess_share=ess_share, moves=None)]
)
def test_the_share_of_the_ess_lies_strictly_between_zero_and_one(build):
    assert [build(ess_share=share).ess_share for share in (0.01, 0.99)] == [0.01, 0.99]
    for share in (0, 1):
        with pytest.raises(ValueError, match="ess_share"):
            build(ess_share=share)


def round_of(x, gains):
    return rounds.Round(None, np.array([x], float), np.zeros(len(x)), np.array(gains, float))


def test_a_stage_records_the_pools_spread_and_heaviest_weight_and_tunes_the_target(monkeypatch):
    tuned = []
    asked = []
    monkeypatch.setattr(mixture_pmc, "next_power", lambda *given: asked.append(given[1:]) or 0.5)
    monkeypatch.setattr(mixture_pmc, "fit_proposal", lambda pool, power, _: power)
    adaptation = mixture_pmc.Adaptation(Stub(tune=lambda *given: tuned.append(given[2])), 4, 3, None)
    adaptation._learn_from(round_of([0, 4, 7], [0, np.log(9), -np.inf]))
    (stage,) = adaptation.stages
    assert (stage.power, stage.ess, stage.sds.item(), stage.heaviest) == pytest.approx(
        (0.5, 1.6, 3**0.5, 1.2)
    )
    assert (adaptation.proposal, tuned) == (0.5, [0.5])

    for _ in range(7):
        adaptation._learn_from(round_of([0, 4], [0, 0]))
    assert asked[:4] == [(0, 1), (0.5, 2), (0.5, 3), (0.5, 3)]  # half the possible draws, at most
    assert adaptation.pool.points.size == 6 * 2


def test_regions_are_refitted_as_regions(monkeypatch):
    monkeypatch.setattr(regions.Regions, "refitted", lambda *_: "refitted")
    adaptation = mixture_pmc.Adaptation(Stub(tune=lambda *_: None), 2, 1, None)
    adaptation.proposal = regions.Regions([], np.ones(1))
    adaptation._learn_from(round_of([0, 4], [0, 0]))
    assert adaptation.proposal == "refitted"


@pytest.mark.parametrize(("heaviest", "has_settled"), [(3.9, True), (4.1, False)])
def test_a_draw_as_heavy_as_four_effective_ones_keeps_an_adaptation_going(heaviest, has_settled):
    adaptation = mixture_pmc.Adaptation(None, 1, 1, None)
    adaptation.stages = [mixture_pmc._Stage(1, 1, np.ones(1), weight) for weight in (9, 9, heaviest)]
    assert adaptation._has_settled([0.2] * 3) == has_settled


@pytest.mark.parametrize(("possible", "are_fine"), [(0, False), (4, False), (6, True)])
def test_rounds_are_fine_together_if_half_their_draws_count(possible, are_fine):
    gains = np.where(np.arange(10) < possible, 0, -np.inf)
    assert (
        mixture_pmc._are_fine_together([round_of(range(5), half) for half in gains.reshape(2, 5)]) == are_fine
    )


def test_a_round_names_its_stage_and_an_answer_leaves_out_earlier_rounds_unless_asked(monkeypatch):
    monkeypatch.setattr(mixture_pmc, "draw_round", lambda *_: round_of([0, 4], [0, 0]))
    adaptation = mixture_pmc.Adaptation(Stub(log_base_ratio=lambda _: 0), 2, 1, None)
    adaptation.fine = [round_of([1], [0])]
    posterior = adaptation.answer(2, 1.0)
    assert (len(posterior.x), adaptation.target.stage) == (2, "Last round")
    assert posterior.metrics["log_evidence_error"] == 0
    assert posterior.warnings.kinds == ["unadapted"]


@pytest.mark.parametrize(
    ("possible", "expected"), [([1], [1]), ([1, 3], [0.5, 0.5]), ([1, 2, 7], [1 / 3] * 3)]
)
def test_levelling_never_reaches_down_to_the_impossible_draws(possible, expected):
    weights, _ = mixture_proposal.levelled(np.append(np.log(possible), np.full(900, -np.inf)))
    assert_allclose(weights[: len(possible)], expected)


def test_the_next_power_never_falls_and_never_passes_one():
    pool = rounds.Pool(None, np.zeros(2), np.array([0, -1.0]), np.zeros(2))
    assert mixture_proposal.next_power(pool, 0.9, 1.99) == pytest.approx(0.9)
    assert mixture_proposal.next_power(pool, 1.0, 1.99) == 1
    assert mixture_proposal.next_power(pool, 0.0, 1.6) == 1  # the ESS there is 1.65


def test_the_defence_is_flatter_and_wider_by_less_in_more_dimensions_and_has_heavy_tails(monkeypatch):
    def fit(points, weights, *_):
        return mixtures.Mixture(weights, None, np.array(2.0), None)

    monkeypatch.setattr(mixture_proposal, "_fit", fit)
    pool = rounds.Pool(np.zeros((9, 2)), np.log([1, 4]), np.log([1, 81]), np.log([1, 2]))
    defence = mixture_proposal._defence(pool, 0.5, None)
    # In nine dimensions the tempered densities, 1 and 36, are flattened to their square roots.
    assert_allclose(defence.shares, [0.25, 0.75])
    assert defence.roots == pytest.approx(2 * (1 + 0.7 / 3))
    assert_array_equal(defence.freedoms, 3)


def test_a_new_mode_gets_an_equal_share_and_wider_scouts_and_defence():
    earlier = regions.Regions(["first", "second"], np.array([0.9, 0.1]))
    grown = regions.with_modes(earlier, [(np.array([1.0, 2.0]), np.array([0.5, 4.0]))])
    assert_allclose(grown.shares, [1 / 3] * 3)
    added = grown.proposals[2]
    for part, widening in [(added.body, 1), (added.scouts, 3), (added.defence, 3)]:
        law = stats.multivariate_t([1, 2], widening**2 * np.diag([0.25, 16]), df=4)
        assert part.log_density(np.zeros((2, 1))).item() == pytest.approx(law.logpdf([0, 0]))


@pytest.mark.parametrize(("mass", "count"), [(0.9e-9, 1), (1.1e-9, 2)])
def test_a_region_is_dropped_below_a_billionth_of_the_mass(mass, count):
    proposals = [regions._about(np.array([centre]), np.ones(1)) for centre in (0.0, 9.0)]
    pool = rounds.Pool(np.array([[0.0, 9.0]]), np.zeros(2), np.log([1, mass]), np.zeros(2))
    refitted = regions.Regions(proposals, None).refitted(pool, None)
    assert len(refitted.proposals) == count
    assert refitted.shares.sum() == pytest.approx(1)


def test_logs_are_summed_at_any_level_and_nothing_sums_to_nothing():
    logs = np.array([[-1e6, 900, -np.inf, 0], [-1e6, -900, -np.inf, -np.inf]])
    with np.errstate(divide="ignore"):
        assert_allclose(mixtures.log_sum(logs), [np.log(2) - 1e6, 900, -np.inf, 0], rtol=1e-14)


@pytest.mark.parametrize(("law", "freedom"), [(stats.t(3), 4), (stats.t(10), 10), (stats.norm(), 40)])
def test_a_fit_chooses_the_tails_that_suit_its_points(law, freedom, rng):
    points = law.ppf((np.arange(500) + 0.5) / 500)[None]
    assert mixtures.fit_mixture(points, np.full(500, 1 / 500), 1, rng).freedoms.tolist() == [freedom]


@pytest.mark.parametrize(("far_points", "components"), [(3, 1), (5, 2)])
def test_a_component_needs_two_more_points_than_coordinates(far_points, components, monkeypatch, rng):
    is_far = np.arange(40) < far_points
    monkeypatch.setattr(mixtures, "_clusters", lambda *_: np.array([is_far, ~is_far]))
    points = rng.standard_normal((2, 40)) + 100 * is_far
    assert len(mixtures.fit_mixture(points, np.full(40, 1 / 40), 2, rng).shares) == components


def test_fewer_points_than_coordinates_still_give_one_component_about_them(rng):
    points = rng.standard_normal((3, 2))
    fitted = mixtures.fit_mixture(points, np.full(2, 0.5), 1, rng)
    assert_allclose(fitted.means.ravel(), points.mean(axis=1))
    assert_allclose(np.sum(fitted.roots[0] ** 2, axis=1), 2 * points.var(axis=1))  # shrinking doubles them


def test_the_least_variance_is_a_share_of_the_points_own_or_else_rounding():
    points = np.array([[1.0, 5.0], [3e9, 3e9], [0.0, 0.0]])
    least = mixtures._least_variances(points, np.array([0.25, 0.75]))
    assert_allclose(least[:2], [3e-8, 9e-10], rtol=1e-6)
    assert 0 < least[2] < 1e-200


@pytest.mark.parametrize(
    ("distinct", "heavy", "is_ridge"), [(5, 20, True), (3, 20, False), (20, 5, True), (20, 3, False)]
)
def test_points_on_a_line_make_a_ridge_only_if_enough_are_distinct_and_heavy(distinct, heavy, is_ridge):
    x = 1.0 + np.arange(20) % distinct
    weights = (np.arange(20) < heavy) / heavy
    least = mixtures._least_variances(np.array([x, 2 * x]), weights)
    assert (least[0] < 1e-15) == is_ridge


def test_clusters_find_far_groups_whatever_the_coordinates_units_and_origins(rng):
    groups = np.arange(60) % 3
    points = np.array([[0, 1, 0], [0, 0, 1]])[:, groups] + 1e-4 * rng.standard_normal((2, 60))
    for _ in range(10):
        clusters = mixtures._clusters(points * [[1e6], [1e-6]] + [[1e9], [1]], np.full(60, 1 / 60), 3, rng)
        assert {tuple(groups[cluster]) for cluster in clusters} == {(k,) * 20 for k in range(3)}


def test_scouts_share_equally_have_heavy_tails_and_ignore_units(rng):
    points = rng.standard_normal((2, 50))
    units = np.array([[1e3], [1e-3]])
    plain = mixtures.about_neighbours(points[:, :3], points)
    scaled = mixtures.about_neighbours(units * points[:, :3], units * points)
    assert_allclose(scaled.means, units * plain.means)
    assert_allclose(scaled.roots, units * plain.roots)
    assert_allclose([plain.shares, plain.freedoms], [[1 / 3] * 3, [4] * 3])
