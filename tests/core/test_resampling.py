import numpy as np
import pytest

from pis.core.resampling import (
    MULTINOMIAL,
    SCHEMES,
    SYSTEMATIC,
    TRIGGERS,
    choose_ancestors,
    draw_ancestors,
    is_due,
)
from tests.helpers import assert_mean

every_scheme = pytest.mark.parametrize("scheme", range(4), ids=SCHEMES[:4])


def offspring(weights, scheme, repeats):
    rng = np.random.default_rng(0)
    draws = (draw_ancestors(np.array(weights), rng, scheme=scheme) for _ in range(repeats))
    return np.array([np.bincount(ancestors, minlength=len(weights)) for ancestors in draws])


@every_scheme
@pytest.mark.parametrize("weights", [[0.5, 0.3, 0.2], [0, 0.02, 0.5, 0, 0.33, 0.15, 0]])
def test_mean_offspring_is_n_times_the_weight(scheme, weights):
    assert_mean(offspring(weights, scheme, 10_000), len(weights) * np.array(weights))


def test_multinomial_has_its_variance_and_the_others_less():
    weights = np.array([0.1, 0.45, 0.05, 0.4])
    squares = [(offspring(weights, scheme, 10_000) - 4 * weights) ** 2 for scheme in range(4)]
    assert_mean(squares[MULTINOMIAL], 4 * weights * (1 - weights))
    assert all((squares[scheme].mean(axis=0) < 4 * weights * (1 - weights)).all() for scheme in range(3))
    assert squares[SYSTEMATIC].max() < 1


@every_scheme
@pytest.mark.parametrize("draw", [0.0, np.nextafter(1, 0)])
@pytest.mark.parametrize("weights", [[0.1] * 10 + [0], [0] + [0.1] * 10, [0, 0, 1, 0], [0.3, 0, 0, 0.7, 0]])
def test_boundary_draws_never_pick_a_zero_weight(scheme, draw, weights):
    weights, ancestors = np.array(weights, dtype=float), np.full(len(weights), -1)
    choose_ancestors(scheme, weights, weights.sum(), np.full(len(weights) + 1, draw), ancestors)
    assert ancestors.min() >= 0 and (weights[ancestors] > 0).all()


@every_scheme
def test_any_weights_give_exactly_n_sorted_ancestors(scheme):
    rng = np.random.default_rng(1)
    for count in [1, 2, 3, 49, 1000] * 20:
        for weights in (rng.dirichlet(np.full(count, 0.01)), np.full(count, 1 / count)):
            wanted = rng.choice([count, 1, 3 * count])
            ancestors = draw_ancestors(weights, rng, wanted, scheme)
            assert len(ancestors) == wanted and (np.diff(ancestors) >= 0).all()
            assert ancestors[0] >= 0 and (weights[ancestors] > 0).all()
        if scheme != MULTINOMIAL:
            assert (draw_ancestors(weights, rng, scheme=scheme) == np.arange(count)).all()


@pytest.mark.parametrize(
    ("trigger", "fires", "holds"),
    [("ess", 0.26, 0.24), ("cv", 1.7, 1.8), ("entropy", 0.26, 0.24), ("every", 3, 4)],
)
def test_triggers(trigger, fires, holds):
    weights = np.array([1.0, 1, 0, 0, 0, 0, 0, 0])  # ESS 2, CV sqrt(3), entropy 1 bit
    assert is_due(TRIGGERS.index(trigger), float(fires), 6, weights, 2.0, 2.0)
    assert not is_due(TRIGGERS.index(trigger), float(holds), 6, weights, 2.0, 2.0)


@pytest.mark.parametrize("scheme", range(4))
@pytest.mark.parametrize("scale", [2.0**-1060, 2.0**-1000, 2.0**-650, 2.0**1000])
def test_the_weights_scale_does_not_matter(scheme, scale):
    weights = np.random.default_rng(0).integers(0, 9, 200).astype(float)
    usual, scaled = (
        draw_ancestors(each, np.random.default_rng(1), 5000, scheme) for each in (weights, scale * weights)
    )
    np.testing.assert_array_equal(usual, scaled)
