"""Proposals that approximate p(x_t | x_{t-1}, y_t) in the space of the dynamics' noise.

`linearized` and `unscented` replace the observation by a linear one; `laplace` and `student_t` centre on the
conditional mode (Doucet, Godsill and Andrieu 2000). All share the draw and its weight,
likelihood * N(z; 0, I) / q(z). A defensive share of draws from N(0, I) bounds that ratio (Hesterberg 1995).
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import AdditiveNoise, GaussianNoises, NoiseDriven
from pis.contract.steps import at
from pis.core.newton import find_modes
from pis.core.settings import Positive
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Rng
from pis.samplers.base import Context, Sampler
from pis.samplers.conditional import CurvedMap, Likelihood, LinearMap
from pis.samplers.filters import small_gaussians
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.linear_views import taylor_view, unscented_view
from pis.samplers.filters.particle_filter import PlainFilter, plain_bootstrap

# (model, y, x, t) -> the centres (q, n), and the factors of the precisions (q, q, n)
Fit = Callable[[Any, Array, Array, int], tuple[Array, Array]]

_WORKING_COPIES = 8  # a generous count of the arrays of slopes and factors that a step holds at once


def _by_tangent(model: GaussianNoises, y: Array, x: Array, t: int) -> tuple[Array, Array]:
    return small_gaussians.posterior(*taylor_view(model, y, x, t))


def _by_sigma_points(model: GaussianNoises, y: Array, x: Array, t: int) -> tuple[Array, Array]:
    return small_gaussians.posterior(*unscented_view(model, y, x, t))


def _about_mode(model: NoiseDriven, y: Array, x: Array, t: int) -> tuple[Array, Array]:
    likelihood = Likelihood(model, y, (t,))
    space: LinearMap | CurvedMap
    if offers(model, AdditiveNoise):
        space = LinearMap(likelihood, model.transition_mean(x, t), at(model.transition_root, t))
    else:
        space = CurvedMap(likelihood, lambda z, rows: model.propagate(x[rows], z, t))
    centres, factors = find_modes(space.energy, space.derivatives, np.zeros((len(x), model.noise_size)))
    factors = np.broadcast_to(factors, (len(x), *factors.shape[1:]))  # one may serve all
    return by_variable(centres), np.ascontiguousarray(factors.transpose(1, 2, 0))


FITS: dict[str, Fit] = {"taylor": _by_tangent, "unscented": _by_sigma_points, "mode": _about_mode}


class GuidedProposal(PlainProposal):
    model: NoiseDriven

    def __init__(
        self, model: NoiseDriven, rng: Rng, fit: Fit, freedom: float | None, defensive: float
    ) -> None:
        super().__init__(model, rng)
        self.noise_size = model.noise_size
        self.fit = fit
        self.freedom = float(freedom or 0)  # zero for a Gaussian
        self.defensive = float(defensive)

    def _draw(self, centres: Array, factors: Array, normals: Array) -> tuple[Array, Array]:
        count = normals.shape[1]
        stretches = np.ones(count)
        if self.freedom:
            stretches = np.sqrt(self.freedom / self.rng.chisquare(self.freedom, count))
        defends = np.zeros(count, bool)
        if self.defensive:
            defends[:] = self.rng.random(count) < self.defensive
        return small_gaussians.draw(
            centres, factors, normals, stretches, defends, self.freedom, self.defensive
        )

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        if is_missing(y):
            state[:] = self.model.propagate(previous.T, noise.T, t).T
            return
        centres, factors = self.fit(self.model, y, previous.T, t)
        z, log_ratios = self._draw(centres, factors, noise)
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
        return None if self.defensive else plain_bootstrap()

    def floats_a_particle(self, model: NoiseDriven, steps: int) -> float:
        one_fit = (len(model.variables) + model.noise_size) * model.noise_size
        return super().floats_a_particle(model, steps) + _WORKING_COPIES * one_fit

    def proposal(self, model: NoiseDriven, data: Dataset, context: Context) -> GuidedProposal:
        return GuidedProposal(model, context.rng, FITS[self.fit], self.degrees_of_freedom, self.defensive)
