"""The Gaussian approximation of a whole path, by expectation propagation (Minka 2001; Heskes and Zoeter 2002).

A *sweep* smooths under the sites, and then refits them all at once. Sweeps that stop short of agreement give a twist
that is less efficient, but as unbiased.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pis.contract.protocols import GaussianStart, LinearDynamics
from pis.core.types import Array
from pis.samplers.twisted.linear.passes import Dynamics, backward, dynamics_of, forward_means, forward_roots
from pis.samplers.twisted.linear.signals import observed_rows
from pis.samplers.twisted.linear.sites import SignalLaws, Sites, fit_sites
from pis.samplers.twisted.path_mode import GaussianLaw
from pis.samplers.twisted.proposal import gaussian_start
from pis.samplers.twisted.twist import Twist

# Sites that are refitted at once can overshoot together. A sweep then takes a smaller share of their change.
_LEAST_SHARE = 1 / 16
_SHARE_GROWTH = 1.3
_PROGRESS = 0.9  # a sweep that moves the laws by more than this share of the last one's move is overshooting


class LinearStates(GaussianStart, LinearDynamics, Protocol): ...


@dataclass(frozen=True)
class Problem:
    """A model, the rows of data that it meets, and their signals' matrices (rows, k, d)."""

    model: LinearStates
    dynamics: Dynamics
    start: GaussianLaw
    y: Array
    matrices: Array

    def first(self, rows: int) -> "Problem":
        return Problem(self.model, self.dynamics, self.start, self.y[:rows], self.matrices[:rows])

    def signals_of(self, path: Array) -> Array:
        return np.einsum("tkd,td->tk", self.matrices, path[1:])


def problem_of(model: LinearStates, y: Array, matrices: Array) -> Problem:
    return Problem(model, dynamics_of(model), gaussian_start(model), y, matrices)


def with_some_spread(roots: Array) -> Array:
    """A signal that is absent, or known exactly, gets an sd of one. Its site has no effect."""
    k = roots.shape[-1]
    return roots + np.eye(k) * (roots == 0)


@dataclass(frozen=True)
class Approximation:
    problem: Problem
    sites: Sites
    twist: Twist
    log_determinant: float  # the sum of log det R_z
    path: Array  # (1 + rows, d): the smoothed means
    start_root: Array  # of the smoothed x_0

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        d, rank = self.start_root.shape
        root = np.zeros((d, d))
        root[:, :rank] = self.start_root
        return forward_roots(self.problem.dynamics, self.twist, self.problem.matrices, root), root

    @property
    def last_law(self) -> GaussianLaw:
        return GaussianLaw(self.path[-1], self._roots[1])

    def signal_laws(self) -> SignalLaws:
        """A copy."""
        return SignalLaws(self.problem.signals_of(self.path), with_some_spread(self._roots[0]))


def _smoothed_start(start: GaussianLaw, block: Array, about: Array) -> GaussianLaw:
    """The law of x_0 times its promise, which is in the twist's first block."""
    d, rank = start.root.shape
    upper = np.triu(block[-d:, -d - 1 : -1])
    H = upper + np.triu(upper, 1).T
    pull = start.root.T @ (block[-d:, -1] - H @ (start.mean - about))
    inverse_factor = np.linalg.inv(np.linalg.cholesky(np.eye(rank) + start.root.T @ H @ start.root))
    root = start.root @ inverse_factor.T
    return GaussianLaw(start.mean + root @ (inverse_factor @ pull), root)


def _under(problem: Problem, sites: Sites, about: Array) -> Approximation | None:
    rows = len(problem.y)
    m = problem.dynamics.jacobians.shape[2]
    twist = Twist(np.zeros((rows, m)), np.zeros((rows, m, m + 1)))
    slopes = sites.slopes_at(problem.signals_of(about))
    log_determinant = backward(problem.dynamics, problem.matrices, slopes, sites.curvatures, about, twist)
    if not math.isfinite(log_determinant):
        return None
    try:
        start = _smoothed_start(problem.start, twist.blocks[0], about[0])
    except np.linalg.LinAlgError:
        return None
    path = forward_means(problem.dynamics, twist, start.mean)
    if not np.isfinite(path).all():
        return None
    return Approximation(problem, sites, twist, log_determinant, path, start.root)


def approximate(problem: Problem, sites: Sites, about: Array) -> Approximation | None:
    """Under these sites; None if they leave no Gaussian. The path (1 + rows, d) to expand about affects only rounding."""
    if not np.isfinite(sites.curvatures).all():
        return None
    return _under(problem, sites, about) or _under(problem, sites.concave(), about)


def _distance(old: SignalLaws, new: SignalLaws) -> float:
    """The longest move of a mean, in sds, or of the log of an sd."""
    sds = new.sds
    return float(max(np.abs((new.means - old.means) / sds).max(), np.abs(np.log(sds / old.sds)).max()))


def settle(current: Approximation, tolerance: float, sweeps: int) -> Approximation:
    """Sweep until the signals' laws move by less than the tolerance, or a sweep fails."""
    problem = current.problem
    rows = observed_rows(problem.y)
    share = 1.0
    last_move = math.inf
    for _ in range(sweeps):
        fitted = current.sites.copy()
        if not fit_sites(problem.model, problem.y, problem.matrices, rows, fitted, current.signal_laws()):
            break
        following = approximate(problem, current.sites.towards(fitted, share), current.path)
        if following is None:
            share /= 2
            if share < _LEAST_SHARE:
                break
            continue
        move = _distance(current.signal_laws(), following.signal_laws()) / share
        current = following
        if move < tolerance:
            break
        share *= 0.5 if move > _PROGRESS * last_move else _SHARE_GROWTH
        share = min(max(share, _LEAST_SHARE), 1.0)
        last_move = move
    return current
