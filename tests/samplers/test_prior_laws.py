"""Each prior's density in its free coordinate, and its draws, against the law's own formulas."""

import numpy as np
import pytest
from scipy import special

from pis.core.errors import PisError
from pis.samplers.learning.family import Family
from pis.samplers.learning.priors import parse_prior
from tests.helpers import assert_mean
from tests.stand_ins import Keys


@pytest.mark.parametrize(
    ("spec", "cdf"),
    [
        (["normal", 1, 3], lambda x: special.ndtr((x - 1) / 3)),
        (["uniform", -1, 4], lambda x: (x + 1) / 5),
        (["beta", 3, 4, -1, 4], lambda x: special.betainc(3, 4, (x + 1) / 5)),
        (["gamma", 3, 2], lambda x: special.gammainc(3, 2 * x)),
        (["inverse_gamma", 3, 2], lambda x: special.gammaincc(3, 2 / x)),
        (["inverse_gamma_of_square", 3, 2], lambda x: special.gammaincc(3, 2 / x**2)),
    ],
)
def test_a_free_coordinates_density_is_the_slope_of_its_laws_distribution_function(spec, cdf):
    prior = parse_prior("a", spec)
    u = np.array([-0.7, 0, 1.1])
    slopes = (cdf(prior.value(u + 1e-5)) - cdf(prior.value(u - 1e-5))) / 2e-5
    np.testing.assert_allclose(np.exp(prior.log_density(u)), slopes, rtol=1e-6)
    assert_mean(cdf(prior.draw(np.random.default_rng(0), 500)), 0.5)
    assert prior.low < prior.high


def test_a_flat_prior_on_the_log_is_level_at_one_too():
    assert parse_prior("a", "flat_log").log_density(np.array([-3.0, 0, 2])).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("spec", "mean_of_u"),
    [
        (["inverse_gamma_of_square", 0.2, 3], (np.log(3) - special.digamma(0.2)) / 2),
        (["beta", 2, 0.01], special.digamma(2) - special.digamma(0.01)),
    ],
)
def test_one_small_shape_is_enough_for_draws_to_keep_their_far_tail(spec, mean_of_u):
    family = Family(Keys({"a": 0.5}), {"a": spec})
    assert_mean(family.draw(2000, np.random.default_rng(0))[0], mean_of_u)


@pytest.mark.parametrize("spec", [["uniform", 2, 2], ["normal", 0, 0], ["dirichlet", 0], ["normal", 0, 1, 2]])
def test_an_empty_interval_a_zero_for_a_positive_number_and_a_spare_number_are_refused(spec):
    with pytest.raises(PisError, match="should be"):
        Family(Keys({"a": [0.5, 0.5]}, in_full=lambda _: np.full(2, 0.5)), {"a": spec})


def test_a_beta_law_may_leave_out_its_interval():
    prior = parse_prior("a", ["beta", 2, 3])
    assert (prior.low, prior.high) == (0, 1)


@pytest.mark.parametrize(("value", "start"), [(2.0, 2.0003), (5.0, 4.9997)])
def test_a_start_on_an_edge_moves_a_ten_thousandth_of_the_interval_inside(value, start):
    prior = parse_prior("a", ["uniform", 2, 5])
    assert prior.value(prior.free(np.array(value))) == pytest.approx(start, abs=1e-9)


@pytest.mark.parametrize("u", [-100.0, 100])
def test_a_slope_is_known_far_from_zero(u):
    family = Family(Keys({"a": 0.5}), {"a": ["flat_log"]})
    assert family.slopes(np.array([u])).item() / np.exp(u) == pytest.approx(1)
