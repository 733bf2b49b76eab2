"""A standard error of mle is real or absent."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import pis
from pis.samplers.learning.maximum.curvature import curvature_at
from pis.samplers.learning.maximum.edges import edges_at
from pis.samplers.learning.maximum.terrain import Terrain, axis_scales
from pis.samplers.learning.priors import prior_of
from pis.samplers.likelihood.base import Likelihood
from tests.helpers import named


class Quadratic:
    """A likelihood of unbounded parameters, with its top at zero."""

    is_noisy = False

    def __init__(self, information):
        self.information = information
        size = len(information)
        self.family = SimpleNamespace(priors=[prior_of("normal", 0, 1)] * size, start=np.zeros(size))

    def at(self, points):
        return -0.5 * np.einsum("in,ij,jn->n", points, self.information, points)

    value_and_gradient = Likelihood.value_and_gradient


def covariance_from(information):
    terrain = Terrain(Quadratic(information))
    top = terrain.point(np.zeros(len(information)))
    scales = axis_scales(terrain, top, np.ones(len(information))).lengths
    return curvature_at(terrain, top, scales, edges_at(terrain, top, scales).is_interior).cov


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_inverts_the_information_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-8, 8, 4)
    design = rng.standard_normal((20, 4))
    cov = covariance_from((design / units).T @ (design / units))
    np.testing.assert_allclose(cov / np.outer(units, units), np.linalg.inv(design.T @ design), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1.0])
def test_undetermined_coordinates_have_no_variance_and_the_others_keep_theirs(unit):
    x, z = np.random.default_rng(0).standard_normal((2, 20))
    design = np.column_stack(
        [x / unit, 2 * x / unit, x + z, 0 * x]
    )  # a ridge, a slope, and an idle coordinate
    cov = covariance_from(design.T @ design)
    determined = design[:, [0, 2]]
    assert cov[2, 2] == pytest.approx(np.linalg.inv(determined.T @ determined)[1, 1], rel=1e-6)
    assert np.isnan(cov).sum() == cov.size - 1


def test_a_likelihood_that_is_flat_everywhere_has_no_covariance():
    assert np.isnan(covariance_from(np.zeros((2, 2)))).all()


X = np.linspace(-1, 1, 12)
SD = 1e-4


@dataclass
class TwoIntercepts:
    a: float = 0.0
    b: float = 0.0
    slope: float = 0.0
    priors = {key: ["normal", 0, 1] for key in ("a", "b", "slope")}

    def log_likelihood(self, y):
        return -0.5 * np.sum(((y[:, 0] - self.a - self.b - self.slope * X) / SD) ** 2)


def test_mle_gives_no_error_for_precise_parameters_that_cannot_be_told_apart():
    results = pis.run(TwoIntercepts(), named("mle", starts=1), data=0.3 + 0.5 * X, plots=False, workers=1)
    table = results.table("parameters").set_index("parameter")
    assert table.loc[["a", "b"], ["sd", "q05", "q95"]].isna().all(axis=None)
    assert table.loc["slope", "sd"] == pytest.approx(SD / np.sqrt(X @ X), rel=1e-3)
    assert any("flat in a, b:" in warning for warning in results.info["warnings"])
