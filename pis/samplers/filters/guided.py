"""Proposals that approximate p(x_t | x_{t-1}, y_t) in the space of the dynamics' noise.

`linearized` and `unscented` replace the observation by a linear one; `laplace` and `student_t` centre on the
conditional mode. All share the draw and its weight, likelihood * N(z; 0, I) / q(z).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pis.contract.asking import observed_periods, offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import AdditiveNoise, GaussianNoises, NoiseDriven
from pis.contract.steps import at
from pis.core.differences import jacobian
from pis.core.linalg import spread_by_precision
from pis.core.newton import find_modes
from pis.core.settings import Positive
from pis.core.summaries import near
from pis.core.types import Array, Dataset, Rng
from pis.core.unscented import sigma_points
from pis.core.vector_math import LOG_2PI
from pis.samplers.base import Context, Sampler
from pis.samplers.conditional import CurvedMap, Likelihood, LinearMap
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.particle_filter import Bootstrap, PlainFilter

Fit = Callable[
    [NoiseDriven, Array, Array, int], tuple[Array, Array]
]  # -> centres (n, q), factors of the precisions


@dataclass
class LinearView:
    """y_t - E[y_t] = slopes @ z + N(0, noise), for each particle and the components that are present."""

    residuals: Array  # (n, k)
    slopes: Array  # (n, k, q)
    noise: Array  # (k, k) or (n, k, k)

    def posterior(self) -> tuple[Array, Array]:
        weighted = (np.linalg.inv(self.noise) @ self.slopes).transpose(0, 2, 1)
        precision = np.eye(self.slopes.shape[2]) + weighted @ self.slopes
        return np.linalg.solve(precision, weighted @ self.residuals[..., None])[..., 0], np.linalg.cholesky(
            precision
        )

    def log_predictive(self) -> Array:
        spread = self.slopes @ self.slopes.transpose(0, 2, 1) + self.noise
        distance = (self.residuals * np.linalg.solve(spread, self.residuals[..., None])[..., 0]).sum(axis=1)
        return -0.5 * (distance + np.linalg.slogdet(spread)[1])


def taylor_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    seen, still, angles = ~np.isnan(y), np.zeros((len(x), model.noise_size)), observed_periods(model)

    def expected(z: Array) -> Array:
        return model.observation_mean(model.propagate(x, z, t), t)

    residuals, slopes = y - near(expected(still), y, angles), jacobian(expected, still, periods=angles)
    return LinearView(residuals[:, seen], slopes[:, seen], at(model.observation_cov, t)[np.ix_(seen, seen)])


def unscented_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    """Regression on sigma points; what the line does not explain joins the noise."""
    seen, (points, weights) = ~np.isnan(y), sigma_points(model.noise_size)
    states = model.propagate(np.repeat(x, len(points), axis=0), np.tile(points, (len(x), 1)), t)
    images, angles = (
        model.observation_mean(states, t).reshape(len(x), len(points), -1),
        observed_periods(model),
    )
    images = near(images, near(images[:, :1], y, angles), angles)[..., seen]
    mean = weights @ images
    centred = (images - mean[:, None]).transpose(0, 2, 1)
    slopes = centred @ (weights[:, None] * points)
    rest = centred - slopes @ points.T
    noise = at(model.observation_cov, t)[np.ix_(seen, seen)] + (rest * weights) @ rest.transpose(0, 2, 1)
    return LinearView(y[seen] - mean, slopes, noise)


def _about_mode(model: NoiseDriven, y: Array, x: Array, t: int) -> tuple[Array, Array]:
    likelihood = Likelihood(model, y, (t,))
    space: LinearMap | CurvedMap
    if offers(model, AdditiveNoise):
        space = LinearMap(likelihood, model.transition_mean(x, t), at(model.transition_root, t))
    else:
        space = CurvedMap(likelihood, lambda z, rows: model.propagate(x[rows], z, t))
    return find_modes(space.energy, space.derivatives, np.zeros((len(x), model.noise_size)))


FITS: dict[str, Fit] = {
    "taylor": lambda *step: taylor_view(*step).posterior(),
    "unscented": lambda *step: unscented_view(*step).posterior(),
    "mode": _about_mode,
}


class GuidedProposal(PlainProposal):
    model: NoiseDriven

    def __init__(
        self, model: NoiseDriven, rng: Rng, fit: Fit, freedom: float | None, defensive: float
    ) -> None:
        super().__init__(model, rng)
        self.noise_size, self.fit, self.freedom, self.defensive = model.noise_size, fit, freedom, defensive

    def _log_standard(self, squares: Array) -> Array:
        """The density of a standard normal or Student-t vector with this squared length."""
        size, freedom = self.noise_size, self.freedom
        if freedom is None:
            return -0.5 * (squares + size * LOG_2PI)
        constant = (
            math.lgamma((freedom + size) / 2)
            - math.lgamma(freedom / 2)
            - size / 2 * math.log(freedom * math.pi)
        )
        return constant - (freedom + size) / 2 * np.log1p(squares / freedom)

    def _draw(self, centres: Array, factors: Array, normals: Array) -> tuple[Array, Array]:
        """z, and log N(z; 0, I) - log q(z). The determinant differs between particles and must stay."""
        count, draws = len(normals), normals
        if self.freedom is not None:
            draws = normals * np.sqrt(self.freedom / self.rng.chisquare(self.freedom, (count, 1)))
        offsets, log_determinants = spread_by_precision(factors, np.ascontiguousarray(draws))
        z = centres + offsets
        if self.defensive:
            z = np.where(self.rng.random((count, 1)) < self.defensive, normals, z)
            draws = np.einsum("ni,nij->nj", z - centres, factors)
        log_prior = -0.5 * (np.einsum("ij,ij->i", z, z) + self.noise_size * LOG_2PI)
        log_ratios = self._log_standard(np.einsum("ij,ij->i", draws, draws)) + log_determinants - log_prior
        if self.defensive:
            log_ratios = np.logaddexp(math.log(self.defensive), math.log1p(-self.defensive) + log_ratios)
        return z, -log_ratios

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        if is_missing(y):
            state[:] = self.model.propagate(previous.T, noise.T, t).T
            return
        z, log_ratios = self._draw(*self.fit(self.model, y, previous.T, t), noise.T)
        state[:] = self.model.propagate(previous.T, z, t).T
        log_weights += self.model.log_likelihood(y, state.T, t) + log_ratios


class Guided(PlainFilter[NoiseDriven]):
    fit: Literal["taylor", "unscented", "mode"]
    degrees_of_freedom: Positive | None
    defensive: Annotated[float, Field(ge=0, lt=1)]

    def objection(self, model: Model) -> str | None:
        return unmet(model, NoiseDriven if self.fit == "mode" else GaussianNoises)

    def second_opinion(self, model: NoiseDriven) -> Sampler[Any] | None:
        """Without its defensive draws it can lose a mode in every replication."""
        return None if self.defensive else Bootstrap(moves=0, regularize=0.0, qmc=False)

    def floats_a_particle(self, model: NoiseDriven, steps: int) -> float:
        return (
            super().floats_a_particle(model, steps)
            + 8 * (len(model.variables) + model.noise_size) * model.noise_size
        )

    def proposal(self, model: NoiseDriven, data: Dataset, context: Context) -> GuidedProposal:
        return GuidedProposal(model, context.rng, FITS[self.fit], self.degrees_of_freedom, self.defensive)
