"""From weighted draws to summaries and scores in the file's units.

The CRPS of a law F is E|X - y| - E|X - X'| / 2, for X and X' drawn from F (Gneiting and Raftery 2007).
"""

import numpy as np

from pis.checks.backtest.ensemble import Ensemble
from pis.checks.backtest.held_out import HeldOut
from pis.core.summaries import near
from pis.core.types import Array

BAND = np.array([0.05, 0.95])
_MOST_RELATIVE_VARIANCE = 0.3  # of a density from paths; beyond it about three paths decide, and err low


class Scores:
    """The leading axes are (origins, horizons). What was not predicted or observed is NaN."""

    def __init__(self, held: HeldOut) -> None:
        shape = (held.end - held.first, held.horizons, held.data.values.shape[1])
        self.log_scores = np.full(shape[:2], np.nan)  # of whole rows
        self.mean = np.full(shape, np.nan)
        self.band = np.full((*shape, len(BAND)), np.nan)
        self.crps = np.full(shape, np.nan)
        self.is_covered = np.full(shape, np.nan)


def add_predictions(scores: Scores, ensemble: Ensemble, stop: int, periods: Array | None) -> None:
    """From the ensemble's origin, and each later one before `stop`. The log scores one step ahead are not its job."""
    held = ensemble.plan.held
    for place, origin in enumerate(range(ensemble.plan.origin, stop)):
        log_weights = ensemble.log_weights[ensemble.predicting, place]
        is_alive = log_weights > -np.inf
        if not is_alive.any():
            continue
        aheads = [ahead for ahead, alive in zip(ensemble.aheads, is_alive, strict=True) if ahead and alive]
        log_weights = log_weights[is_alive] - np.logaddexp.reduce(log_weights)
        draws = np.concatenate([ahead.draws[place] for ahead in aheads], axis=1)
        count = draws.shape[1] // len(aheads)
        _add_summaries(scores, held, origin, draws, np.repeat(np.exp(log_weights) / count, count), periods)
        if held.horizons > 1 and not held.cells.units.needs_paths:
            log_terms = log_weights[:, None] + [ahead.log_densities[place] for ahead in aheads]
            variances = np.array([ahead.relative_variances[place] for ahead in aheads])
            scores.log_scores[origin - held.first, 1:] = _pooled_log_densities(log_terms, variances)[1:]


def _pooled_log_densities(log_terms: Array, relative_variances: Array) -> Array:
    """Over the runs, which are the first axis. NaN where too few paths come near the observation."""
    pooled = np.logaddexp.reduce(log_terms, axis=0)
    relative_variance = (np.exp(log_terms - pooled) ** 2 * relative_variances).sum(axis=0)
    return np.where(relative_variance < _MOST_RELATIVE_VARIANCE, pooled, np.nan)


def _add_summaries(
    scores: Scores, held: HeldOut, origin: int, draws: Array, weights: Array, periods: Array | None
) -> None:
    """The draws are (horizons, paths, columns)."""
    cells = held.cells
    undoing = cells.units.undoing(cells.file_rows_from(origin))
    for horizon, row in enumerate(range(origin, min(origin + held.horizons, held.end))):
        if not cells.is_scored[row].any():  # after a holiday, the next return is the whole move
            continue
        undone = undoing(draws[horizon])
        observed = cells.original[row]
        if periods is not None:
            centres = _circular_means(undone, weights, periods)
            undone = near(undone, centres, periods)
            observed = near(observed, centres, periods)
        for column in np.flatnonzero(cells.is_scored[row] & np.isfinite(undone).all(axis=0)):
            cell = (origin - held.first, horizon, column)
            mean, band, crps = summarised(undone[:, column], weights, observed[column])
            scores.mean[cell] = mean
            scores.band[cell] = band
            scores.crps[cell] = crps
            scores.is_covered[cell] = band[0] <= observed[column] <= band[1]


def _circular_means(draws: Array, weights: Array, periods: Array) -> Array:
    directions = weights @ np.exp(2j * np.pi * draws / np.where(periods, periods, np.inf))
    return np.angle(directions) / (2 * np.pi) * periods


def summarised(draws: Array, weights: Array, observed: float) -> tuple[float, Array, float]:
    """The mean, the band and the CRPS. Counts get a band of whole numbers."""
    order = np.argsort(draws)
    draws = draws[order]
    weights = weights[order]
    shares_below = np.cumsum(weights) - weights / 2
    band = np.interp(BAND, shares_below, draws)
    if not (draws % 1).any():
        band = np.round(band)
    gaps = draws - observed
    half_mean_distance = weights @ (gaps * (2 * shares_below - 1))
    return float(weights @ draws), band, float(weights @ np.abs(gaps) - half_mean_distance)
