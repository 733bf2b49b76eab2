"""Every prior's density, draws and map against SciPy, alone and within a family."""

import numpy as np
import pytest
from scipy import special, stats

from pis.core.errors import PisError
from pis.samplers.learning import blocks
from pis.samplers.learning.entries import Entries
from pis.samplers.learning.family import Family
from pis.samplers.learning.priors import FAMILIES, parse_prior
from tests.stand_ins import Keys, family_of

LAWS = [
    (["normal", -3, 0.4], stats.norm(-3, 0.4)),
    (["uniform", 2, 5], stats.uniform(2, 3)),
    (["uniform", -5, -2], stats.uniform(-5, 3)),
    (["uniform", -2, 0], stats.uniform(-2, 2)),
    (["uniform", -2, 7], stats.uniform(-2, 9)),
    (["beta", 2, 5], stats.beta(2, 5)),
    (["beta", 0.3, 2, -1, 3], stats.beta(0.3, 2, -1, 4)),
    (["beta", 3, 0.4, 0.5, 2], stats.beta(3, 0.4, 0.5, 1.5)),
    (["lognormal", -2, 1.5], stats.lognorm(1.5, scale=np.exp(-2))),
    (["half_normal", 3], stats.halfnorm(scale=3)),
    (["gamma", 2.5, 4], stats.gamma(2.5, scale=0.25)),
    (["gamma", 0.3, 4], stats.gamma(0.3, scale=0.25)),
    (["inverse_gamma", 2.5, 4], stats.invgamma(2.5, scale=4)),
    (["inverse_gamma", 0.3, 4], stats.invgamma(0.3, scale=4)),
    (["inverse_gamma_of_square", 2.5, 4], stats.gengamma(2.5, -2, scale=2)),
    (["inverse_gamma_of_square", 0.3, 4], stats.gengamma(0.3, -2, scale=2)),
]


def test_every_proper_family_is_among_the_cases():
    assert {spec[0] for spec, _ in LAWS} == {name for name in FAMILIES if not name.startswith("flat")}


@pytest.mark.parametrize(("spec", "law"), LAWS, ids=[str(spec) for spec, _ in LAWS])
def test_a_prior_has_its_law_in_the_parameters_own_units(spec, law):
    family = family_of(p=spec)
    (prior,) = family.priors
    assert (prior.low, prior.high) == law.support()
    values = law.ppf([0.05, 0.3, 0.6, 0.9])
    u = prior.free(values)
    np.testing.assert_allclose(family.values(u[None])[0], values)
    slopes = [family.slopes(u[[k]]).item() for k in range(4)]
    np.testing.assert_allclose(family.log_prior(u[None]) - np.log(slopes), law.logpdf(values), atol=1e-6)
    rng = np.random.default_rng(0)
    for draws in (prior.draw(rng, 3000), family.values(family.draw(3000, rng))[0]):
        assert stats.kstest(draws, law.cdf, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize(
    ("spec", "values", "inside"),
    [
        (["uniform", -1, 3], [-2, -1, 3, 9], [-0.9996, -0.9996, 2.9996, 2.9996]),
        (["gamma", 1, 1], [-1, 0, 1e-9], [1e-4, 1e-4, 1e-9]),
    ],
)
def test_a_start_on_an_edge_moves_just_inside(spec, values, inside):
    prior = parse_prior("p", spec)
    np.testing.assert_allclose(prior.value(prior.free(np.array(values, float))), inside)


@pytest.mark.parametrize(
    "spec",
    [
        ["uniform", 1, 1],
        ["normal", 0, 0],
        ["normal", 0],
        ["gamma", 1, 1, 1],
        ["beta", 1, 1, 2],
        ["normal", "inf", 1],
    ],
)
def test_arguments_that_make_no_law_are_refused(spec):
    with pytest.raises(PisError, match=f"should be .{spec[0]}, "):
        parse_prior("p", spec)


def test_an_improper_prior_is_drawn_about_the_start_by_a_density_that_it_knows():
    family = family_of(flat=["flat_root"], proper=["normal", 0, 1])
    u = family.draw(3000, np.random.default_rng(0))
    stand_in = stats.norm(np.log(0.5), 1.5)
    assert stats.kstest(u[0], stand_in.cdf, method="asymp").pvalue > 1e-3
    drawn_from = stand_in.logpdf(u[0]) + stats.norm.logpdf(u[1])
    np.testing.assert_allclose(family.log_prior(u) + family.log_draw_ratio(u), drawn_from)


def test_a_parameter_that_is_switched_off_starts_in_the_middle_of_its_prior():
    family = Family(Keys({"a": None, "b": None}), {"a": ["normal", 40, 1], "b": ["flat_log"]})
    np.testing.assert_allclose(family.values(family.start), [40, 1], rtol=0.01)


def drawn_from(block, count=4000):
    rng = np.random.default_rng(0)
    return block.values(np.array([prior.draw(rng, count) for prior in block.priors]))


def assert_law(draws, law):
    assert stats.kstest(draws, law.cdf, method="asymp").pvalue > 1e-3


COV = np.array([[4, 1, -1.5], [1, 2, 0.5], [-1.5, 0.5, 3]])


def test_lkj_has_half_normal_sds_and_beta_correlations():
    block = blocks.lkj("R", COV, 2.0, 3.0)
    entries = dict(zip(block.names, drawn_from(block), strict=True))
    for i, j in ((0, 1), (0, 2), (1, 2)):
        assert_law(entries[f"R_{j}_{j}"] ** 0.5, stats.halfnorm(scale=3))
        correlations = entries[f"R_{i}_{j}"] / np.sqrt(entries[f"R_{i}_{i}"] * entries[f"R_{j}_{j}"])
        assert_law(correlations, stats.beta(2.5, 2.5, -1, 2))


def test_an_inverse_wishart_has_inverse_gamma_variances():
    block = blocks.inverse_wishart("R", COV, 6.0, 3.0)
    entries = dict(zip(block.names, drawn_from(block), strict=True))
    for j in range(3):
        assert_law(entries[f"R_{j}_{j}"], stats.invgamma(2, scale=1.5))
    assert blocks.inverse_wishart("R", COV, 2.1, 1.0)
    with pytest.raises(PisError, match="freedom above 2"):
        blocks.inverse_wishart("R", COV, 2.0, 1.0)


@pytest.mark.parametrize("build", [blocks.lkj, blocks.inverse_wishart])
def test_a_covariance_starts_at_its_configured_value(build):
    block = build("R", COV, 4.0, 3.0)
    np.testing.assert_allclose(block.values(np.array(block.start)), COV[np.triu_indices(3)], rtol=1.1e-3)
    at_zero = build("R", np.diag([0.0, 1]), 4.0, 3.0)
    assert 0 < at_zero.values(np.array(at_zero.start))[0] < 1e-8


@pytest.mark.parametrize(
    ("spec", "weights"),
    [
        (["dirichlet", 2, 5], [2, 5, 2]),
        (["dirichlet", 3], [3, 3, 3]),
        (["beta", 6, 4], [2, 6, 2]),
        (["uniform", 0, 1], [1, 1, 1]),
    ],
)
def test_a_row_of_probabilities_is_dirichlet(spec, weights):
    rows = np.array([[0.2, 0.3, 0.5]] * 3)
    _, block, _ = blocks.blocks_of("P", "P", (), spec, rows, is_shares=True)
    np.testing.assert_allclose(block.values(np.array(block.start)), rows[1])
    for shares, weight in zip(drawn_from(block), weights, strict=True):
        assert_law(shares, stats.beta(weight, sum(weights) - weight))


def test_entries_keep_a_covariance_symmetric_and_a_row_summing_to_one():
    values = {"R": COV.tolist(), "P": [[0.2, 0.2, 0.6], [1, 0, 0]], "v": [1, 2]}
    model = Keys(values, holds_shares=lambda key: key == "P")
    entries = Entries(model, dict.fromkeys(["R_0_2", "P_0_0", "P_1_0", "v"], ("uniform", 0, 1)), ())
    changes = entries.changes(
        [(("R", (0, 2)), 0.7), (("P", (0, 0)), 0.6), (("P", (1, 0)), 0.4), (("v", None), 3)]
    )
    assert changes["R"][2] == [0.7, 0.5, 3] and changes["v"] == [3, 6]
    np.testing.assert_allclose(changes["P"], [[0.6, 0.1, 0.3], [0.4, 0.3, 0.3]])
    with pytest.raises(PisError, match="no such entry"):
        Entries(model, {"v_2": ["flat_log"]}, ())


def test_a_family_names_and_maps_each_block_in_turn():
    model = Keys({"v": [1.0, 2.0], "w": [1.0, 2.0], "p": 0.25})
    family = Family(
        model, {"v": ["normal", 0, 1], "w": ["flat_log"], "p": ["uniform", 0, 1], "v_1": ["gamma", 1, 1]}
    )
    assert family.names == ["v_0", "w_scale", "p", "v_1"]
    np.testing.assert_allclose(family.start, [1, 0, special.logit(0.25), np.log(2)])
    assert family.at(np.array([-3, np.log(2), 0, 0])).values == {"v": [-3, 1], "w": [2, 4], "p": 0.5}
    assert "w_0, w_1" in family.factor_notes()[0]
