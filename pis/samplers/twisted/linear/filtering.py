"""Each state given the rows so far, where an ordinary filter's particles would collapse.

A Kalman filter takes in the earlier rows through their sites. Each new row's site is fitted on arrival, as in
assumed-density filtering (West, Harrison and Migon 1985), and all sites are swept again from time to time, against the
rows so far. At each row the particles are drawn afresh from that Gaussian, and weighed by the row's true density.
So nothing collapses, and the cost is linear in the rows. The error that the sites leave is for measuring.py.
"""

from typing import Any

import numpy as np

from pis.contract.faults import DomainError
from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.square_root import triangularise
from pis.core.types import Array, Estimate, Rng
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.collectors import Collector
from pis.samplers.twisted.linear.approximation import Approximation, approximate, settle, with_some_spread
from pis.samplers.twisted.linear.signals import observed_rows, scores_of
from pis.samplers.twisted.linear.sites import SignalLaws, fit_sites
from pis.samplers.twisted.path_mode import GaussianLaw

# The sites are swept whenever the rows have doubled. They are also swept while they fit roughly, and after a
# row that has moved its signals far, as far as an allowance goes. That is counted in rows swept, and only such a move
# may overdraw it.
_ROUGH_MISFIT = 0.005  # of all together
_FAR_MOVE = 1.0  # in the prediction's sds
_FIRST_ALLOWANCE = 600
_ALLOWANCE_A_ROW = 4
_SWEEP_TOLERANCE = 0.1
_SWEEPS = 8
_LEAST_PRECISION = 0.1  # as a share of the prediction's: a first guess at a site may widen the law no further


def _triangular(rows: Array) -> Array:
    root = np.empty((len(rows), len(rows)))
    triangularise(rows, root)
    return root


class RedrawingProposal(PlainProposal, Collector):
    """As a collector, it puts its Gaussians' moments in place of the particles', which have sampling error."""

    def __init__(self, whole: Approximation, rng: Rng) -> None:
        """The approximation given all the rows only says where to look for each row's mass."""
        super().__init__(whole.problem.model, rng)
        self.problem = whole.problem
        self.about = whole.path
        self.last_observed = int(observed_rows(self.problem.y)[-1]) + 1
        self.sites = whole.sites.copy()
        self.signal_laws = SignalLaws(np.empty_like(self.sites.centres), np.empty_like(self.sites.curvatures))
        self.law = self.problem.start
        self.means = np.empty((len(self.problem.y), self.reported))
        self.sds = np.empty_like(self.means)
        self.misfits = np.zeros(len(self.means))  # on arrival
        self.last_swept = 1
        self.allowance = _FIRST_ALLOWANCE

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        row = t - 1
        self._predict(row)
        if is_missing(y):  # the particles keep their shape, as a forecast needs
            state[:] = self.model.sample_transition(previous.T, t, self.rng).T
        else:
            move = self._take_in(row)
            if self._is_sweep_due(t, move):
                self._sweep(t)
            self._redraw(row, state, log_weights)
        self.means[row] = self.law.mean
        self.sds[row] = np.sqrt((self.law.root**2).sum(axis=1))

    def _predict(self, row: int) -> None:
        jacobian, offset = self.problem.dynamics.at(row)
        noise_root = jacobian[:, : -self.reported]
        matrix = jacobian[:, -self.reported :]
        root = _triangular(np.concatenate([noise_root, matrix @ self.law.root], axis=1))
        self.law = GaussianLaw(matrix @ self.law.mean + offset, root)

    def _take_in(self, row: int) -> float:
        """Update the standard normals u that make the predicted signals, mean + root u. Returns their longest move."""
        matrix = self.problem.matrices[row]
        loadings = matrix @ self.law.root
        mean = matrix @ self.law.mean
        root = with_some_spread(_triangular(loadings.copy()))
        self._guess_signal_law(row, mean, root)
        problem = self.problem
        if not fit_sites(
            self.model, problem.y, problem.matrices, np.array([row]), self.sites, self.signal_laws
        ):
            raise ZeroWeightError(f"Step {row + 1}: no state can explain the observation. Check that row.")
        self.misfits[row] = self.sites.misfits[row]
        inverse = np.linalg.inv(root)
        directions = inverse @ loadings  # u, from the normals that make the state
        effects = self.law.root @ directions.T  # of u on the state
        narrowing = inverse @ self.signal_laws.roots[row] - np.eye(len(root))
        move = inverse @ (self.signal_laws.means[row] - mean)
        self.law = GaussianLaw(
            self.law.mean + effects @ move, self.law.root + effects @ narrowing @ directions
        )
        return float(np.abs(move).max())

    def _guess_signal_law(self, row: int, mean: Array, root: Array) -> None:
        """From the prediction and the site that the row has so far."""
        sites = self.sites
        values, vectors = np.linalg.eigh(root.T @ sites.curvatures[row] @ root)
        if not values[0] + 1 > _LEAST_PRECISION:
            sites.curvatures[row] = sites.slopes[row] = values[:] = 0.0
        spread = root @ vectors / np.sqrt(1 + values)
        slope = sites.slopes[row] - sites.curvatures[row] @ (mean - sites.centres[row])
        self.signal_laws.means[row] = mean + spread @ (slope @ spread)
        triangularise(spread, self.signal_laws.roots[row])

    def _is_sweep_due(self, t: int, move: float) -> bool:
        self.allowance += _ALLOWANCE_A_ROW
        if (
            t >= 2 * self.last_swept or t == self.last_observed
        ):  # the answer most read, and a forecast's start
            return True
        if move > _FAR_MOVE:
            return self.allowance > -_FIRST_ALLOWANCE
        return self.allowance > t and bool(self.sites.misfits[: t - 1].sum() > _ROUGH_MISFIT)

    def _sweep(self, t: int) -> None:
        self.allowance -= t
        self.last_swept = t
        first = approximate(self.problem.first(t), self.sites.first(t), self.about[: t + 1])
        if first is None:
            return
        swept = settle(first, _SWEEP_TOLERANCE, _SWEEPS)
        for kept, new in zip(self.sites.first(t), swept.sites, strict=True):
            kept[:] = new
        self.law = swept.last_law

    def _redraw(self, row: int, state: Array, log_weights: Array) -> None:
        """In opposite pairs. Only the latest row's weights count, since the sites stand for the earlier rows."""
        count = state.shape[1]
        half = (count + 1) // 2
        state[:, :half] = self.law.root @ self.rng.standard_normal((self.reported, half))
        state[:, half:] = -state[:, : count - half]
        state += self.law.mean[:, None]
        scores = scores_of(self.model, self.problem.y, row, state.T)
        log_weights[:] = scores - self.sites.log_at(row, self.problem.matrices[row] @ state)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        pass

    def finish(self, estimate: Estimate) -> None:
        estimate.mean = self.means
        estimate.sd = self.sds
        if predicted := estimate.predicted:
            is_vague = ~np.isfinite(predicted.sd)
            for array in (predicted.mean, predicted.sd, predicted.quantiles, *predicted.extra.values()):
                if array is not None:
                    array[is_vague] = np.nan


class VaguelyObserved:
    """A model whose draws of an observation are NaN, and no error, where the state is so vague that they overflow."""

    def __init__(self, model: StateSpace, path: Array) -> None:
        self.inner: Any = model  # all that it offers is passed on
        self.path = path  # (1 + rows, d): plausible states

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.inner, name)
        return self._sample_observation if name == "sample_observation" and member else member

    def _sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        try:
            return self.inner.sample_observation(x, t, rng)
        except (NumericalError, DomainError, ValueError):
            plausible = self.inner.sample_observation(self.path[[t]], t, rng)  # a true fault is raised again
            return np.full((len(x), plausible.shape[1]), np.nan)
