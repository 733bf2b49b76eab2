"""Proposals that approximate p(x_t | x_{t-1}, y_t) in the space of the dynamics' noise.

`linearized` and `unscented` replace the observation by a linear one; `laplace` and `student_t` centre on the
conditional mode. All share the draw and its weight, likelihood * N(z; 0, I) / q(z).
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from pis.contract.asking import observed_periods, offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import AdditiveNoise, GaussianNoises, NoiseDriven
from pis.contract.steps import at
from pis.core.differences import jacobian
from pis.core.newton import find_modes
from pis.core.settings import Positive
from pis.core.summaries import by_variable, near
from pis.core.types import Array, Dataset, Rng
from pis.core.unscented import sigma_maps
from pis.samplers.base import Context, Sampler
from pis.samplers.conditional import CurvedMap, Likelihood, LinearMap
from pis.samplers.filters import small_gaussians
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.particle_filter import Bootstrap, PlainFilter

Fit = Callable[
    [NoiseDriven, Array, Array, int], tuple[Array, Array]
]  # -> centres (q, n), factors of the precisions (q, q, n)


class LinearView(NamedTuple):
    """y_t - E[y_t] = z @ slopes + N(0, noise), for each particle and the components that are present."""

    residuals: Array  # (k, n)
    slopes: Array  # (q, k, n)
    noise: Array  # (k, k, n)


def _noise(model: GaussianNoises, seen: Array, t: int) -> Array:
    return at(model.observation_cov, t)[seen][:, seen, None]


def taylor_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    seen, still, angles = ~np.isnan(y), np.zeros((len(x), model.noise_size)), observed_periods(model)

    def expected(z: Array) -> Array:
        return model.observation_mean(model.propagate(x, z, t), t)

    residuals, slopes = y - near(expected(still), y, angles), jacobian(expected, still, periods=angles)
    noise = np.repeat(_noise(model, seen, t), len(x), axis=2)
    return LinearView(by_variable(residuals[:, seen]), by_variable(slopes[:, seen]), noise)


def unscented_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    """Regression on sigma points; what the line does not explain joins the noise."""
    seen, size, angles = ~np.isnan(y), model.noise_size, observed_periods(model)
    points, maps = sigma_maps(size)
    if offers(model, AdditiveNoise):
        states = (
            (model.transition_mean(x, t).T[:, None] + (at(model.transition_root, t) @ points.T)[..., None])
            .reshape(x.shape[1], -1)
            .T
        )
    else:
        states = model.propagate(np.tile(x, (len(points), 1)), np.repeat(points, len(x), axis=0), t)
    images = model.observation_mean(states, t).reshape(len(points), len(x), -1)
    images = near(images, near(images[:1], y, angles), angles).transpose(0, 2, 1)
    images = images if seen.all() else images[:, seen]
    parts = (maps @ images.reshape(len(points), -1)).reshape(len(maps), -1, len(x))
    rest = parts[1 + size :]
    return LinearView(
        y[seen, None] - parts[0],
        parts[1 : 1 + size],
        np.ascontiguousarray(_noise(model, seen, t) + np.einsum("pin,pjn->ijn", rest, rest)),
    )


def _about_mode(model: NoiseDriven, y: Array, x: Array, t: int) -> tuple[Array, Array]:
    likelihood = Likelihood(model, y, (t,))
    space: LinearMap | CurvedMap
    if offers(model, AdditiveNoise):
        space = LinearMap(likelihood, model.transition_mean(x, t), at(model.transition_root, t))
    else:
        space = CurvedMap(likelihood, lambda z, rows: model.propagate(x[rows], z, t))
    centres, factors = find_modes(space.energy, space.derivatives, np.zeros((len(x), model.noise_size)))
    return by_variable(centres), np.ascontiguousarray(
        np.broadcast_to(factors, (len(x), *factors.shape[1:])).transpose(1, 2, 0)
    )


FITS: dict[str, Fit] = {
    "taylor": lambda *step: small_gaussians.posterior(*taylor_view(*step)),
    "unscented": lambda *step: small_gaussians.posterior(*unscented_view(*step)),
    "mode": _about_mode,
}


class GuidedProposal(PlainProposal):
    model: NoiseDriven

    def __init__(
        self, model: NoiseDriven, rng: Rng, fit: Fit, freedom: float | None, defensive: float
    ) -> None:
        super().__init__(model, rng)
        self.noise_size, self.fit, self.freedom, self.defensive = model.noise_size, fit, freedom, defensive

    def _draw(self, centres: Array, factors: Array, normals: Array) -> tuple[Array, Array]:
        count, freedom = normals.shape[1], self.freedom or 0.0
        stretches = np.sqrt(freedom / self.rng.chisquare(freedom, count)) if freedom else np.ones(count)
        plain: Any = self.rng.random(count) < self.defensive if self.defensive else np.zeros(count, bool)
        return small_gaussians.draw(
            centres, factors, normals, stretches, plain, float(freedom), float(self.defensive)
        )

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        if is_missing(y):
            state[:] = self.model.propagate(previous.T, noise.T, t).T
            return
        z, log_ratios = self._draw(*self.fit(self.model, y, previous.T, t), noise)
        state[:] = self.model.propagate(previous.T, z.T, t).T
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
