"""A row's density depends on the state x through a few *signals* Z x, such as level + season (Durbin and Koopman 1997).

A model may declare Z. Otherwise its rows span the log-likelihood's gradients, which are taken here at several points.
A wrong Z would cost the twisted filter precision, but add no bias.
"""

from dataclasses import dataclass

import numpy as np

from pis.contract.asking import offers
from pis.contract.faults import DomainError
from pis.contract.protocols import OneSignal, StateSpace
from pis.core.errors import NumericalError
from pis.core.types import Array

MOST_SIGNALS = 8  # of a row; with more, a site's nodes are too sparse

_FIRST_WIDTH = 1e-4  # of a finite difference, in prior standard deviations
_WANTED_CHANGE = 1e-5  # of the log-likelihood over a width, as a share of its size: far above rounding
_CLOSE_ENOUGH = 2.0  # times that change, or a width is tried again
_MOST_RESCALING = 1e3  # of a width in one try
_WIDTH_TRIES = 8
_WIDTHS_APART = 300.0  # are the points whose gradients are compared
# A singular value of the gradients as small as this, relative to the largest, is their error.
_NO_SIGNAL = 1e-5


@dataclass(frozen=True)
class Signals:
    matrices: (
        Array  # (rows, k, d): Z. Its rows are orthonormal, or zero where a row of data has fewer signals
    )
    widths: Array  # (rows, d): moves of the state that change the log-likelihood a little


def scores_of(model: StateSpace, y: Array, row: int, x: Array) -> Array:
    """The log-likelihoods of states (n, d). Far out in a vague law a model may overflow, which counts as impossible."""
    try:
        return model.log_likelihood(y[row], x, row + 1)
    except (NumericalError, DomainError):
        if len(x) == 1:
            return np.array([-np.inf])
        return np.concatenate([scores_of(model, y, row, half) for half in np.array_split(x, 2)])


def scores_at_signals(model: StateSpace, y: Array, matrices: Array, rows: Array, signals: Array) -> Array:
    """The log-likelihoods (rows, n) of those rows' signals (rows, n, k)."""
    if offers(model, OneSignal):
        return model.score_signals(y[rows], rows, signals[..., 0] * (matrices[rows] @ model.signal_loadings))
    scores = np.empty(signals.shape[:2])
    for place, row in enumerate(rows.tolist()):
        scores[place] = scores_of(model, y, row, signals[place].dot(matrices[row]))
    return scores


def observed_rows(y: Array) -> Array:
    return np.flatnonzero(~np.isnan(y).all(axis=1))


def _suited_widths(model: StateSpace, y: Array, row: int, centre: Array, widths: Array) -> Array:
    """Such that each variable moves the log-likelihood by about as much, whatever its units."""
    d = len(centre)
    for _ in range(_WIDTH_TRIES):
        moves = np.diag(widths)
        scores = scores_of(model, y, row, centre + np.vstack([np.zeros(d), moves, -moves]))
        changes = np.abs(scores[1:] - scores[0]).reshape(2, d).sum(axis=0)
        wanted = _WANTED_CHANGE * max(1.0, abs(scores[0]))
        factors = np.where(changes > 0, wanted / changes, 1.0).clip(1 / _MOST_RESCALING, _MOST_RESCALING)
        widths = widths * factors
        if not np.abs(np.log(factors)).max() > np.log(_CLOSE_ENOUGH):
            break
    return 2.0 ** np.round(np.log2(widths))  # these add to a large state without rounding


def _directions(model: StateSpace, y: Array, row: int, points: Array, widths: Array) -> Array | None:
    """An orthonormal basis (k, d) of the gradients at these points; None if they are not finite."""
    d = len(widths)
    moves = np.diag(widths)
    x = points[:, None] + np.vstack([moves, -moves])
    scores = scores_of(model, y, row, x.reshape(-1, d)).reshape(len(points), 2, d)
    rises = scores[:, 0] - scores[:, 1]
    if not np.isfinite(rises).all():
        return None
    mixtures, sizes, _ = np.linalg.svd(rises, full_matrices=False)
    gradients = mixtures[:, sizes > _NO_SIGNAL * sizes[0]].T @ rises / widths
    basis, _ = np.linalg.qr(gradients.T)
    return basis.T * rises.any(axis=0)  # what the density ignores stays exactly zero


def _declared_signals(model: OneSignal, y: Array) -> Signals:
    """They need no finite differences, which a large state would spoil."""
    matrices = np.zeros((len(y), 1, len(model.variables)))
    matrices[observed_rows(y)] = model.signal_loadings / np.linalg.norm(model.signal_loadings)
    return Signals(matrices, widths=np.zeros_like(matrices[:, 0]))


def find_signals(model: StateSpace, y: Array, path: Array, sds: Array) -> Signals | None:
    """About a path (rows, d), with the variables' rough sds. None if there are too many, or the path is impossible."""
    rows, d = path.shape
    if offers(model, OneSignal):
        return _declared_signals(model, y)
    offsets = np.random.default_rng(0).standard_normal((MOST_SIGNALS + 2, d)) * _WIDTHS_APART / np.sqrt(d)
    matrices = np.zeros((rows, MOST_SIGNALS, d))
    widths = np.tile(_FIRST_WIDTH * sds, (rows, 1))
    most = 1
    latest = widths[0]
    for row in observed_rows(y).tolist():
        widths[row] = latest = _suited_widths(model, y, row, path[row], latest)
        directions = _directions(model, y, row, path[row] + offsets * latest, latest)
        if directions is None or len(directions) > MOST_SIGNALS:
            return None
        matrices[row, : len(directions)] = directions
        most = max(most, len(directions))
    return Signals(np.ascontiguousarray(matrices[:, :most]), widths)
