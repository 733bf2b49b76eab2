"""A likelihood's derivatives in the noise's coordinates, against a quadratic's closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pis.samplers import conditional
from pis.samplers.conditional import CurvedMap, Likelihood, LinearMap
from tests.stand_ins import Keys

Y = np.array([1.0, -2.0, 0.5])
PRECISIONS = np.array([2.0, 0.5, 3.0])
ROOT = np.array([[1.0, 0.5], [-2.0, 0.3], [0.0, 1.5]])
CENTRES = np.array([[0.0, 1.0, 2.0], [3.0, -1.0, 0.5], [-2.0, 0.0, 1.0]])
Z = np.array([[0.5, -1.0], [2.0, 0.3], [-0.7, 0.2]])

DERIVATIVES = {
    "by differences": None,
    "diagonal": lambda y, x: (PRECISIONS * (y - x), np.tile(-PRECISIONS, (len(x), 1))),
    "full": lambda y, x: (PRECISIONS * (y - x), np.tile(-np.diag(PRECISIONS), (len(x), 1, 1))),
}


def quadratic(derivatives=None):
    model = Keys(
        log_likelihood=lambda y, x: -((x - y) ** 2) @ PRECISIONS / 2, likelihood_derivatives=derivatives
    )
    return Likelihood(model, Y)


def linear_map(likelihood):
    return LinearMap(likelihood, CENTRES, ROOT)


def curved_map(likelihood):
    return CurvedMap(likelihood, lambda z, rows: CENTRES[rows] + z @ ROOT.T)


@pytest.mark.parametrize("kind", [linear_map, curved_map])
@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("rows", [[0, 1, 2], [2, 0]])
def test_the_energy_and_its_derivatives_are_pulled_back_through_the_map(kind, derivatives, rows):
    mapped = kind(quadratic(DERIVATIVES[derivatives]))
    rows = np.array(rows)
    gaps = (CENTRES + Z @ ROOT.T - Y)[rows]
    gradient, hessian = mapped.derivatives(Z[rows], rows)
    assert_allclose(mapped.point(Z[rows], rows), Y + gaps)
    assert_allclose(mapped.energy(Z[rows], rows), gaps**2 @ PRECISIONS / 2)
    assert_allclose(gradient, gaps * PRECISIONS @ ROOT, rtol=1e-6)
    assert_allclose(hessian, [ROOT.T * PRECISIONS @ ROOT] * len(rows), rtol=1e-6)


def test_a_diagonal_hessian_is_the_same_without_the_outer_products(monkeypatch):
    monkeypatch.setattr(conditional, "keeps_outer_products", lambda *_: False)
    mapped = linear_map(quadratic(DERIVATIVES["diagonal"]))
    _, hessian = mapped.derivatives(Z, np.arange(3))
    assert_allclose(hessian, [ROOT.T * PRECISIONS @ ROOT] * 3)
    assert "_outer_products" not in vars(mapped)


@pytest.mark.parametrize(("size", "rank", "keeps"), [(990, 100, True), (1010, 100, False)])
def test_outer_products_are_kept_up_to_eighty_megabytes(size, rank, keeps):
    assert conditional.keeps_outer_products(size, rank) == keeps


def test_a_gaussian_observation_uses_its_own_steps_noise_and_an_angles_nearest_turn():
    model = Keys(
        **dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], print),
        observation_mean=lambda x, t: (t * x) % 360,
        observation_cov=np.array([[[1.0]], [[8.0]], [[5.0]]]),
        periods={"bearing": 360.0},
        columns=["bearing"],
    )
    gradient, hessian = Likelihood(model, np.array([354.0]), (2,)).derivatives(np.array([[0.0], [1.0]]))
    assert_allclose(gradient.ravel(), [-6 * 2 / 8, -8 * 2 / 8], rtol=1e-6)
    assert_allclose(hessian.ravel(), -4 / 8, rtol=1e-6)
