"""The forecast that a model has to beat: the latest value, or that of a season before, in the file's units.

Its law is Gaussian, with the mean square of such changes so far, times the number of seasons or steps since that
value (Hyndman and Athanasopoulos, Forecasting: Principles and Practice, section 5.5). Returns are instead predicted
by their mean and sd so far.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.checks.backtest.held_out import HeldOut
from pis.contract.asking import observed_periods
from pis.contract.model import Model
from pis.core.summaries import wrap
from pis.core.types import Array
from pis.machine.vector_math import LOG_2PI

_LEAST_CHANGES = 3  # over a whole season, among the known rows; with fewer, the latest value serves


class Naive(NamedTuple):
    name: str
    log_scores: Array  # (origins, horizons), of whole rows
    crps: Array  # (origins, horizons, columns)


def naive_scores(model: Model, held: HeldOut, are_counts: Array) -> Naive:
    """`are_counts` marks the columns in which the model's scores are probabilities. These scores then are too."""
    values = held.cells.original[: held.end]
    origins = np.arange(held.first, held.end)
    targets = held.targets(origins).clip(max=held.end - 1)
    periods = None if held.cells.units.steps else observed_periods(model)
    if model.observes_returns and not held.cells.units.needs_paths:
        name = "the mean so far"
        means, sds = _like_the_past(values, origins)
    else:
        lag = _lag(model, held.first)
        name = "the latest value" if lag == 1 else f"the value {lag} steps before"
        means, sds = _like_the_latest(values, origins, held.horizons, lag, periods)
    observed = values[targets]
    gaps = observed - means if periods is None else wrap(observed - means, periods)
    log_scores = np.where(are_counts, _log_probabilities(observed, means, sds), _log_densities(gaps, sds))
    is_scored = held.cells.is_scored[targets]
    return Naive(name, np.where(is_scored, log_scores, 0.0).sum(axis=2), _gaussian_crps(gaps, sds))


def _lag(model: Model, known_rows: int) -> int:
    """The shortest season."""
    lag = round(min(model.season_lengths, default=1))
    return lag if known_rows >= lag + _LEAST_CHANGES else 1


def _running_means(values: Array) -> Array:
    return np.nancumsum(values, axis=0) / np.cumsum(~np.isnan(values), axis=0)


def _like_the_past(values: Array, origins: Array) -> tuple[Array, Array]:
    means = _running_means(values)[origins - 1]
    mean_squares = _running_means(values**2)[origins - 1]
    return means[:, None], np.sqrt(mean_squares - means**2)[:, None]


def _latest_in_phase(values: Array, lag: int) -> Array:
    """For each cell, the latest row with a value, a whole number of lags before or at its own; -1 if there is none."""
    rows = np.where(np.isnan(values), -1, np.arange(len(values))[:, None])
    for phase in range(lag):
        rows[phase::lag] = np.maximum.accumulate(rows[phase::lag])
    return rows


def _like_the_latest(
    values: Array, origins: Array, horizons: int, lag: int, periods: Array | None
) -> tuple[Array, Array]:
    """Means and sds as (origins, horizons, columns). A phase that was never seen takes the latest value of any."""
    columns = np.arange(values.shape[1])
    latest = _latest_in_phase(values, lag)
    before = np.vstack([np.full((lag, len(columns)), -1), latest[:-lag]])
    changes = np.where(before >= 0, values - values[before, columns], np.nan)
    if periods is not None:
        changes = wrap(changes, periods)
    lags_between = (np.arange(len(values))[:, None] - before) / lag
    variances = _running_means(changes**2 / lags_between)[origins - 1]

    ahead = np.arange(horizons)
    sources = latest[origins[:, None] - lag + ahead % lag]
    sources = np.where(sources >= 0, sources, _latest_in_phase(values, 1)[origins - 1, None])
    lags_ahead = np.ceil(((origins[:, None] + ahead)[..., None] - sources) / lag)
    return np.where(sources >= 0, values[sources, columns], np.nan), np.sqrt(variances[:, None] * lags_ahead)


def _log_densities(gaps: Array, sds: Array) -> Array:
    return -0.5 * ((gaps / sds) ** 2 + LOG_2PI) - np.log(sds)


def _log_probabilities(counts: Array, means: Array, sds: Array) -> Array:
    """Of the Gaussian rounded to a count. All that lies below zero goes to zero."""
    from scipy.special import log_ndtr

    low = np.where(counts == 0, -np.inf, (counts - 0.5 - means) / sds)
    high = (counts + 0.5 - means) / sds
    is_above = low > 0  # mirrored, since the upper tail would lose its digits
    log_outer = log_ndtr(np.where(is_above, -high, low))
    log_inner = log_ndtr(np.where(is_above, -low, high))
    return log_inner + np.log1p(-np.exp(log_outer - log_inner))


def _gaussian_crps(gaps: Array, sds: Array) -> Array:
    from scipy.special import ndtr

    z = gaps / sds
    in_sds = z * (2 * ndtr(z) - 1) + 2 * np.exp(-0.5 * (z**2 + LOG_2PI)) - 1 / math.sqrt(math.pi)
    return np.where(sds == 0, np.abs(gaps), sds * in_sds)
