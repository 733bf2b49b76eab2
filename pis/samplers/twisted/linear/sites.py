"""A *site* is a Gaussian stand-in for one row's density, as a function of its signals s:

    log site(s) = slope' (s - centre) - (s - centre)' curvature (s - centre) / 2.

It is fitted as in expectation propagation (Minka 2001): put the true density in the site's place, and choose the site
under which the signals have the same mean and covariance. Unlike an expansion about the mode, that needs no
derivatives, and suits densities that are not log-concave, or have no mode, as for a count of zero.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array
from pis.machine.jit import kernel, pasted
from pis.samplers.twisted.linear.signals import scores_at_signals

# For one signal, nodes lie 0.3 sd apart in the middle, and reach 20 sd out, for heavy tails.
_GRID = np.linspace(-3.0, 3.0, 41)
_GRID_SCALE = 2.0
# For several they are a fixed sample, of which a quarter is wider than the law.
_PAIRS_A_SIGNAL = 128
_WIDE_SHARE = 0.25
_WIDE_SD = 2.5

# Where few nodes have weight, their spread says little. The next nodes then keep a share of the last variance, and
# stretch in the direction of the move, in case the mass lies beyond them.
_LEAST_NODES_A_SIGNAL = 4.0
_KEPT_VARIANCE_OF_ONE = 0.1
_KEPT_VARIANCE_OF_SEVERAL = 0.5
_STRETCH = 0.1
_WELL_PLACED = 0.7  # nodes that miss the mean by less, in sds, and the variance by less, as a share, will do
_UNRESOLVED = 1.0  # a misfit so large means that the mass lies between the nodes
_MOST_PLACINGS = 60


class Sites(NamedTuple):
    centres: Array  # (rows, k)
    slopes: Array
    curvatures: Array  # (rows, k, k)
    misfits: Array  # (rows,): the Kullback-Leibler divergence that the last fit left

    def copy(self) -> "Sites":
        return Sites(*(array.copy() for array in self))

    def first(self, rows: int) -> "Sites":
        """A view."""
        return Sites(*(array[:rows] for array in self))

    def slopes_at(self, points: Array) -> Array:
        return self.slopes - np.einsum("tij,tj->ti", self.curvatures, points - self.centres)

    def log_at(self, row: int, signals: Array) -> Array:
        """For signals (k, n)."""
        gaps = signals - self.centres[row, :, None]
        return ((self.slopes[row, :, None] - 0.5 * self.curvatures[row] @ gaps) * gaps).sum(axis=0)

    def towards(self, other: "Sites", share: float) -> "Sites":
        slopes = share * other.slopes + (1 - share) * self.slopes_at(other.centres)
        curvatures = share * other.curvatures + (1 - share) * self.curvatures
        return other._replace(slopes=slopes, curvatures=curvatures)

    def concave(self) -> "Sites":
        """An outlier's site curves upwards, and too many such leave no Gaussian."""
        values, vectors = np.linalg.eigh(self.curvatures)
        return self._replace(curvatures=(vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2))


def flat_sites(rows: int, k: int) -> Sites:
    return Sites(np.zeros((rows, k)), np.zeros((rows, k)), np.zeros((rows, k, k)), np.zeros(rows))


class SignalLaws(NamedTuple):
    """Of each row's signals, under the dynamics and the sites."""

    means: Array  # (rows, k)
    roots: Array  # (rows, k, k), lower triangular

    @property
    def sds(self) -> Array:
        return np.linalg.norm(self.roots, axis=2)


@cache
def _nodes(k: int) -> tuple[Array, Array]:
    """Points (n, k) and log-weights that stand for the standard normal, and have exactly its mean and covariance."""
    if k == 1:
        points = _GRID_SCALE * np.sinh(_GRID)[:, None]
        log_weights = np.log(np.cosh(_GRID)) - points[:, 0] ** 2 / 2
    else:
        half = np.random.default_rng(0).standard_normal((_PAIRS_A_SIGNAL * k, k))
        half[: int(_WIDE_SHARE * len(half))] *= _WIDE_SD
        points = np.vstack([half, -half])
        wide_over_standard = (points**2).sum(axis=1) * (1 - _WIDE_SD**-2) / 2 - k * np.log(_WIDE_SD)
        log_weights = -np.logaddexp(np.log(1 - _WIDE_SHARE), np.log(_WIDE_SHARE) + wide_over_standard)
    log_weights -= np.logaddexp.reduce(log_weights)
    root = np.linalg.cholesky((points.T * np.exp(log_weights)) @ points)
    return np.ascontiguousarray(np.linalg.solve(root, points.T).T), log_weights


@pasted
def _weigh(
    scores: Array, signals: Array, log_weights: Array, sites: Sites, row: int, weights: Array
) -> float:
    """Fill the nodes' weights under the true density. Returns their divergence from the weights under the site."""
    count, k = signals.shape
    peak = -np.inf
    for n in range(count):
        log_site = 0.0
        for i in range(k):
            slope = sites.slopes[row, i]
            for j in range(k):
                slope -= 0.5 * sites.curvatures[row, i, j] * (signals[n, j] - sites.centres[row, j])
            log_site += slope * (signals[n, i] - sites.centres[row, i])
        weights[n] = log_weights[n] + scores[n] - log_site if np.isfinite(scores[n]) else -np.inf
        peak = max(peak, weights[n])
    total = 0.0
    divergence = 0.0
    for n in range(count):
        log_weight = weights[n] - peak
        weights[n] = np.exp(log_weight)
        total += weights[n]
        if weights[n] > 0.0:
            divergence += weights[n] * (log_weight - log_weights[n])
    for n in range(count):
        weights[n] /= total
    return divergence / total - np.log(total)


@pasted
def _moments(nodes: Array, weights: Array) -> tuple[Array, Array]:
    count, k = nodes.shape
    mean = np.zeros(k)
    cov = np.zeros((k, k))
    squared_weights = 0.0
    for n in range(count):
        squared_weights += weights[n] ** 2
        for i in range(k):
            mean[i] += weights[n] * nodes[n, i]
    lack = max(0.0, 1.0 - 1.0 / (squared_weights * _LEAST_NODES_A_SIGNAL * k))
    for i in range(k):
        for j in range(k):
            for n in range(count):
                cov[i, j] += weights[n] * (nodes[n, i] - mean[i]) * (nodes[n, j] - mean[j])
            cov[i, j] += lack * _STRETCH * mean[i] * mean[j]
        cov[i, i] += lack * (_KEPT_VARIANCE_OF_ONE if k == 1 else _KEPT_VARIANCE_OF_SEVERAL)
    return mean, cov


@pasted
def _add_precision(root: Array, sign: float, curvature: Array) -> None:
    k = len(root)
    column = np.empty(k)
    for j in range(k):
        for i in range(k):
            column[i] = 1.0 if i == j else 0.0
        solve_lower(root, column)
        solve_upper(root, column)
        for i in range(k):
            curvature[i, j] += sign * column[i]


@pasted
def _move(mean: Array, factor: Array, sites: Sites, laws: SignalLaws, row: int) -> None:
    """Change the site so that the law of the signals gets this mean and root, which are in the old law's sds."""
    k = len(mean)
    root = laws.roots[row]
    for i in range(k):
        for j in range(i + 1):
            laws.means[row, i] += root[i, j] * mean[j]
    solve_upper(root, mean)
    for i in range(k):
        sites.slopes[row, i] += mean[i]
        for j in range(k):
            sites.slopes[row, i] -= sites.curvatures[row, i, j] * (laws.means[row, j] - sites.centres[row, j])
    _add_precision(root, -1.0, sites.curvatures[row])
    for i in range(k):
        sites.centres[row, i] = laws.means[row, i]
        for j in range(i + 1):
            entry = 0.0
            for inner in range(j, i + 1):
                entry += root[i, inner] * factor[inner, j]
            root[i, j] = entry
    _add_precision(root, 1.0, sites.curvatures[row])


@kernel
def _match(
    rows: Array,
    scores: Array,
    signals: Array,
    nodes: Array,
    log_weights: Array,
    sites: Sites,
    laws: SignalLaws,
) -> Array:
    """Fit those rows' sites to the scores at their nodes. Returns how far each law moved; NaN if no node is possible."""
    count, k = nodes.shape
    moves = np.zeros(len(rows))
    weights = np.empty(count)
    factor = np.zeros((k, k))
    for place in range(len(rows)):
        row = rows[place]
        divergence = _weigh(scores[place], signals[place], log_weights, sites, row, weights)
        mean, cov = _moments(nodes, weights)
        if not cholesky(cov, 0.0, factor):
            moves[place] = np.nan
            continue
        for i in range(k):  # less the part of the divergence that the new Gaussian explains
            divergence -= 0.5 * (cov[i, i] + mean[i] ** 2 - 1.0) - np.log(factor[i, i])
            moves[place] = max(moves[place], abs(mean[i]), abs(factor[i, i] ** 2 - 1.0))
        sites.misfits[row] = max(divergence, 0.0)
        _move(mean, factor, sites, laws, row)
    return moves


def fit_sites(
    model: StateSpace, y: Array, matrices: Array, rows: Array, sites: Sites, laws: SignalLaws
) -> bool:
    """Refit those rows' sites, each as if the others stayed, and move their laws to match. Both change in place.

    The nodes are placed by the law, and placed again until they cover the mass. False if a row seems impossible.
    """
    nodes, log_weights = _nodes(matrices.shape[1])
    all_rows = rows
    for _ in range(_MOST_PLACINGS):
        signals = laws.means[rows, None] + nodes @ laws.roots[rows].swapaxes(1, 2)
        scores = scores_at_signals(model, y, matrices, rows, signals)
        moves = _match(rows, scores, signals, nodes, log_weights, sites, laws)
        if np.isnan(moves).any():
            return False
        rows = rows[(moves > _WELL_PLACED) | (sites.misfits[rows] > _UNRESOLVED)]
        if not len(rows):
            break
    if matrices.shape[1] > 1:
        _drop_absent_signals(sites, matrices, all_rows)
    return True


def _drop_absent_signals(sites: Sites, matrices: Array, rows: Array) -> None:
    """What a site says of a signal that its row lacks is the nodes' error."""
    is_present: Array = np.asarray(matrices[rows].any(axis=2))
    sites.slopes[rows] *= is_present
    sites.curvatures[rows] *= is_present[:, :, None] & is_present[:, None]
