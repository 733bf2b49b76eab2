"""A posterior as a function of standard normal coordinates, with its derivatives.

Working in the noise's space serves static Gaussian priors and filters alike, and needs no density of the
state, so singular noise is fine. A map's energy is minus the log-likelihood; `find_modes` adds the prior's |z|^2 / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pis.contract.asking import observed_periods, offers
from pis.contract.protocols import GaussianObservation, LikelihoodDerivatives, StateSpace, Static
from pis.contract.steps import at
from pis.core.differences import gradient_and_hessian, jacobian
from pis.core.summaries import by_variable, near
from pis.core.types import Array

_MOST_OUTER_PRODUCTS = 1e7  # numbers: 80 MB


@dataclass
class Likelihood:
    """One observation's log-likelihood; `step` is (t,) for a state-space model and () for a static one."""

    model: Static | StateSpace
    y: Array
    step: tuple[int, ...] = ()

    def __call__(self, x: Array) -> Array:
        return self.model.log_likelihood(self.y, x, *self.step)

    @cached_property
    def _given_derivatives(self) -> Callable[..., tuple[Array, Array]] | None:
        return self.model.likelihood_derivatives if offers(self.model, LikelihoodDerivatives) else None

    def _gauss_newton(self, model: GaussianObservation, x: Array, t: int) -> tuple[Array, Array]:
        seen = ~np.isnan(self.y)
        periods = observed_periods(model)
        slopes = jacobian(model.observation_mean, x, t, periods=periods)[:, seen]
        weighted = np.linalg.inv(at(model.observation_cov, t)[np.ix_(seen, seen)]) @ slopes
        residuals = (self.y - near(model.observation_mean(x, t), self.y, periods))[:, seen]
        return np.einsum("nk,nkd->nd", residuals, weighted), -slopes.transpose(0, 2, 1) @ weighted

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient (n, d), and the Hessian (n, d, d) or its diagonal."""
        if self._given_derivatives:
            return self._given_derivatives(self.y, x, *self.step)
        if self.step and offers(self.model, GaussianObservation):
            return self._gauss_newton(self.model, x, self.step[0])
        return gradient_and_hessian(self, x)


def _pull_back(gradient: Array, hessian: Array, slopes: Array) -> tuple[Array, Array]:
    """The energy's derivatives in z, from the log-likelihood's in x and dx/dz (one for all, or one each)."""
    across = np.swapaxes(slopes, -1, -2)
    is_diagonal = hessian.ndim == 2
    left = across * hessian[:, None, :] if is_diagonal else across @ hessian
    return -(across @ gradient[..., None])[..., 0], -(left @ slopes)


def keeps_outer_products(size: int, rank: int) -> bool:
    """With those of a root's rows, one matrix product pulls back the whole population's diagonal Hessians."""
    return size * rank**2 < _MOST_OUTER_PRODUCTS


class LinearMap:
    """x = centre + root @ z, with one centre a particle."""

    def __init__(self, likelihood: Likelihood, centres: Array, root: Array) -> None:
        self.likelihood = likelihood
        self.centres = centres
        self.root = np.ascontiguousarray(root)
        self._centres = by_variable(centres)

    def point(self, z: Array, rows: Array | slice = slice(None)) -> Array:
        """Laid out by variable, as kernels take it."""
        x = self.root @ z.T
        x += self._centres if len(z) == len(self.centres) else self._centres[:, rows]
        return x.T

    def energy(self, z: Array, rows: Array) -> Array:
        return -self.likelihood(self.point(z, rows))

    @cached_property
    def _outer_products(self) -> Array:
        return -(self.root[:, :, None] * self.root[:, None, :]).reshape(len(self.root), -1)

    def derivatives(self, z: Array, rows: Array) -> tuple[Array, Array]:
        gradient, hessian = self.likelihood.derivatives(self.point(z, rows))
        size, rank = self.root.shape
        if hessian.ndim == 2 and keeps_outer_products(size, rank):
            return -(gradient @ self.root), (hessian @ self._outer_products).reshape(len(z), rank, rank)
        return _pull_back(gradient, hessian, self.root)


class CurvedMap:
    """x = function(z, particle numbers). The Hessian leaves out the map's own curvature."""

    def __init__(self, likelihood: Likelihood, function: Callable[[Array, Any], Array]) -> None:
        self.likelihood = likelihood
        self.function = function

    def point(self, z: Array, rows: Array | slice = slice(None)) -> Array:
        return self.function(z, rows)

    def energy(self, z: Array, rows: Array) -> Array:
        return -self.likelihood(self.function(z, rows))

    def derivatives(self, z: Array, rows: Array) -> tuple[Array, Array]:
        slopes = jacobian(lambda noise: self.function(noise, rows), z)
        gradient, hessian = self.likelihood.derivatives(self.function(z, rows))
        return _pull_back(gradient, hessian, slopes)
