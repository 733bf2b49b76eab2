"""The exact posterior and evidence by the midpoint rule, refined until two grids agree."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks
from scipy.special import logsumexp

from experiments.learner_audit.grids import (
    FINENESSES,
    Grid,
    Unsettled,
    log_likelihood_at,
    other_axes,
    values_at,
    zoomed,
)
from experiments.learner_audit.problem import Problem
from pis.core.types import Array

# Two grids agree within a tenth of what the judge calls accurate.
_AGREED_SDS = 0.025
_AGREED_NATS = 0.01
_BORDER_MASS = 1e-5  # the most that a box's outer cells may hold, where the range goes on
_VALLEY = 1.5  # nats by which a marginal must dip between two modes
_LEAST_MODE = 0.01  # of the mass
_NUDGE = 1e-6  # of a coordinate, for its Jacobian


@dataclass(frozen=True)
class Marginal:
    edges: Array  # of the cells, as values of the parameter
    values: Array
    mass: Array

    @property
    def mean(self) -> float:
        return float(self.mass @ self.values)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.mass @ (self.values - self.mean) ** 2))

    def quantile(self, level: float) -> float:
        return float(np.interp(level, np.append(0, self.mass.cumsum()), self.edges))

    def modes(self) -> list[tuple[float, float, float]]:
        """The low end, high end and mass of each stretch between deep valleys."""
        valleys, _ = find_peaks(-np.log(self.mass + 1e-300), prominence=_VALLEY)
        stretches = [
            (self.edges[low], self.edges[high], self.mass[low:high].sum())
            for low, high in pairwise([0, *valleys, len(self.mass)])
        ]
        return [(low, high, mass) for low, high, mass in stretches if mass > _LEAST_MODE]


@dataclass(frozen=True)
class Posterior:
    log_evidence: float
    marginals: list[Marginal]
    values: list[Array]  # of each parameter, in every cell
    mass: Array
    fineness: float


def _log_masses(problem: Problem, grid: Grid, fineness: float) -> Array:
    points = grid.points
    slopes = np.subtract(values_at(problem, points + _NUDGE), values_at(problem, points - _NUDGE)) / (
        2 * _NUDGE
    )
    with np.errstate(all="ignore"):
        log_prior = problem.log_prior(values_at(problem, points))
        log_volume = np.log(slopes).sum(axis=0) + np.log(grid.steps).sum()
        log_masses = log_likelihood_at(problem, points, fineness) + log_prior + log_volume
    return np.where(np.isnan(log_masses), -np.inf, log_masses)


def _integrated(problem: Problem, box: Array, fineness: float) -> Posterior:
    grid = Grid.over(problem, box, fineness)
    log_masses = _log_masses(problem, grid, fineness)
    log_evidence = float(logsumexp(log_masses))
    mass = np.exp(log_masses - log_evidence)
    marginals = [
        Marginal(axis.value(grid.edges[k]), axis.value(grid.centres[k]), mass.sum(axis=other_axes(mass, k)))
        for k, axis in enumerate(problem.axes)
    ]
    values = [value.ravel() for value in values_at(problem, grid.points)]
    return Posterior(log_evidence, marginals, values, mass.ravel(), fineness)


def _agree(coarse: Posterior, fine: Posterior) -> bool:
    for rough, marginal in zip(coarse.marginals, fine.marginals, strict=True):
        gaps = [rough.mean - marginal.mean, rough.sd - marginal.sd]
        gaps += [rough.quantile(level) - marginal.quantile(level) for level in (0.05, 0.95)]
        if np.abs(gaps).max() > _AGREED_SDS * marginal.sd:
            return False
    return abs(coarse.log_evidence - fine.log_evidence) < _AGREED_NATS


def _check_borders(problem: Problem, box: Array, posterior: Posterior) -> None:
    for axis, ends, marginal in zip(problem.axes, box, posterior.marginals, strict=True):
        is_natural = np.array(axis.closed) & (ends == (axis.low, axis.high))
        if (marginal.mass[[0, -1]][~is_natural] > _BORDER_MASS).any():
            raise Unsettled("The posterior reaches beyond its grid.")


def exact_posterior(problem: Problem) -> Posterior:
    box = zoomed(problem, lambda grid: _log_masses(problem, grid, fineness=1.0))
    for coarse, fine in pairwise(_integrated(problem, box, fineness) for fineness in FINENESSES):
        if _agree(coarse, fine):
            _check_borders(problem, box, fine)
            return fine
    raise Unsettled("The posterior changes with its grid.")
