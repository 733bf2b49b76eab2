"""An approximation kept for use at nearby parameters, where its sites need few sweeps or none."""

from dataclasses import dataclass, replace

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import OneSignal
from pis.core.types import Array
from pis.samplers.twisted.linear.approximation import (
    Approximation,
    LinearStates,
    approximate,
    problem_of,
    settle,
)
from pis.samplers.twisted.linear.signals import Signals, find_signals, observed_rows, scores_of
from pis.samplers.twisted.linear.sites import Sites, flat_sites

# The first search starts far off, and serves every later run, so it is longer and finer.
_FIRST_SWEEPS = 60
_FIRST_TOLERANCE = 1e-4
_SWEEPS = 20

_PROBED_ROWS = 5
_PROBE_WIDTHS = 30.0  # how far a probe's states lie from the path
# Of the change over that distance: what is left when only other directions than the signals move.
_SAME_SCORE = 1e-3
_HARMLESS_VARIANCE = 0.2  # that stale sites may add to the log-weights, if their rows were independent

_SCAN = np.sinh(np.linspace(-10.0, 10.0, 201))  # in a signal's sds, out to ten thousand
_LEAST_VALLEY = 1e-3  # as a share of the log-likelihood's size


def _prior_spread(model: LinearStates) -> Array:
    """A rough sd for each variable, from which to try finite differences."""
    noise_variances = np.einsum("...ii->...i", model.transition_cov).reshape(-1, len(model.variables))
    sds = np.sqrt(np.diag(model.initial_cov) + noise_variances.max(axis=0))
    return np.where(sds > 0, sds, 1.0)


def search(model: LinearStates, y: Array, about: Array | None = None) -> tuple[Approximation, Signals] | None:
    """From nothing but the model, or a path (1 + rows, d) that is better than its prior mean."""
    rows = len(y)
    d = len(model.variables)
    blind = problem_of(model, y, np.zeros((rows, 1, d)))
    prior = approximate(blind, flat_sites(rows, 1), np.zeros((rows + 1, d)))
    if prior is None:
        return None
    if about is None:
        about = prior.path
    signals = find_signals(model, y, about[1:], _prior_spread(model))
    if signals is None:
        return None
    problem = replace(blind, matrices=signals.matrices)
    first = approximate(problem, flat_sites(rows, signals.matrices.shape[1]), about)
    return None if first is None else (settle(first, _FIRST_TOLERANCE, _FIRST_SWEEPS), signals)


def _probed_rows(y: Array) -> list[int]:
    observed = observed_rows(y)
    return np.unique(observed[np.linspace(0, len(observed) - 1, _PROBED_ROWS).astype(int)]).tolist()


def has_several_peaks(approximation: Approximation) -> bool:
    """Whether a row's density has, along a signal, as when a square is observed. The sites know of one at most."""
    problem = approximation.problem
    sds = approximation.signal_laws().sds
    for row in _probed_rows(problem.y):
        for direction in sds[row, :, None] * problem.matrices[row]:
            line = approximation.path[row + 1] + np.outer(_SCAN, direction)
            scores = scores_of(problem.model, problem.y, row, line)
            scores = scores[np.isfinite(scores)]
            rims = np.minimum(np.maximum.accumulate(scores), np.maximum.accumulate(scores[::-1])[::-1])
            if (rims - scores > _LEAST_VALLEY * (1 + np.abs(scores))).any():
                return True
    return False


@dataclass(frozen=True)
class _Probe:
    """Three states at one row, which show whether other parameters have changed its density, or its signals."""

    row: int
    states: Array  # on the path; off it; and with those same signals, but otherwise on the path
    scores: Array


def _probes(approximation: Approximation, signals: Signals) -> list[_Probe]:
    problem = approximation.problem
    rng = np.random.default_rng(0)
    probes = []
    for row in _probed_rows(problem.y):
        matrix = signals.matrices[row]
        move = _PROBE_WIDTHS * signals.widths[row] * rng.standard_normal(matrix.shape[1])
        states = approximation.path[row + 1] + np.array([0 * move, move, matrix.T @ matrix @ move])
        probes.append(_Probe(row, states, scores_of(problem.model, problem.y, row, states)))
    return probes


def _resized(array: Array, rows: int, mode: str = "constant") -> Array:
    added = [(0, max(rows - len(array), 0))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array[:rows], added, mode)  # type: ignore[call-overload]


@dataclass(frozen=True)
class SiteGuide:
    matrices: Array
    sites: Sites
    path: Array
    signal_sds: Array
    probes: list[_Probe]

    def for_rows(self, rows: int) -> "SiteGuide":
        """A forecast adds or drops empty rows at the end."""
        if rows == len(self.matrices):
            return self
        return SiteGuide(
            _resized(self.matrices, rows),
            Sites(*(_resized(array, rows) for array in self.sites)),
            _resized(self.path, rows + 1, "edge"),
            _resized(self.signal_sds, rows, "edge"),
            self.probes,
        )

    def approximation(
        self, model: LinearStates, y: Array, tolerance: float, may_reuse: bool
    ) -> Approximation | None:
        """For this model. With `may_reuse`, sites that still fit are not swept at all."""
        scores = np.array([scores_of(model, y, probe.row, probe.states) for probe in self.probes])
        is_same_density = np.array_equal(scores, [probe.scores for probe in self.probes])
        if not (is_same_density or offers(model, OneSignal)) and _has_other_signals(scores):
            searched = search(model, y, self.path)
            return None if searched is None else settle(searched[0], tolerance, _SWEEPS)
        first = approximate(problem_of(model, y, self.matrices), self.sites, self.path)
        if first is None or (may_reuse and is_same_density and self._still_fits(first)):
            return first
        return settle(first, tolerance, _SWEEPS)

    def _still_fits(self, approximation: Approximation) -> bool:
        """What a site misses is mostly a cubic. Moving the signal by u sds raises its variance by (6 u^2 + 3 u^4)
        times the misfit."""
        moves = approximation.problem.signals_of(approximation.path - self.path) / self.signal_sds
        squares = (moves**2).sum(axis=1)
        return bool(self.sites.misfits @ (6 * squares + 3 * squares**2) < _HARMLESS_VARIANCE)


def _has_other_signals(scores: Array) -> bool:
    on_path, off_path, same_signals = scores.T
    return bool(np.abs(off_path - same_signals).sum() > _SAME_SCORE * np.abs(off_path - on_path).sum())


def guide_of(approximation: Approximation, signals: Signals) -> SiteGuide:
    return SiteGuide(
        matrices=signals.matrices,
        sites=approximation.sites,
        path=approximation.path,
        signal_sds=approximation.signal_laws().sds,
        probes=_probes(approximation, signals),
    )
