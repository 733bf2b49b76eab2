"""One model's predictions from each origin, at every horizon, in the model's units.

The Kalman filter's are exact Gaussians. Any other filter's are paths, drawn onwards from its states.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from pis.checks.backtest.filters import DrawStates
from pis.checks.backtest.held_out import HeldOut
from pis.contract.asking import observed_periods, offers
from pis.contract.protocols import LinearGaussian, Observing, Reacting, StateSpace
from pis.contract.steps import stacked
from pis.core.errors import NumericalError
from pis.core.summaries import near
from pis.core.types import Array, Rng
from pis.machine.vector_math import LOG_2PI
from pis.reference.kalman import filtered_path


class Ahead:
    """The leading axes are (origins from `first` on, horizons). What was not predicted is NaN."""

    def __init__(self, held: HeldOut, first: int, count: int) -> None:
        shape = (held.end - first, held.horizons)
        self.draws = np.full((*shape, count, held.data.values.shape[1]), np.nan)  # of the observations
        self.log_densities = np.full(shape, np.nan)  # of the whole row, beyond the first horizon
        self.relative_variances = np.zeros(shape)  # of those densities' estimates


class PathDrawer:
    """Fills its `ahead` as it visits a filter's origins."""

    def __init__(self, model: StateSpace, held: HeldOut, first: int, count: int, rng: Rng) -> None:
        self.model = model
        self.held = held
        self.first = first
        self.count = count
        self.rng = rng
        self.ahead = Ahead(held, first, count)

    def visit(self, origin: int, draw_states: DrawStates) -> None:
        if self.first <= origin < self.held.end:
            with suppress(NumericalError):  # a state that is still vague may overflow an observation
                self._draw_paths(origin, draw_states(self.count, self.rng))

    def _draw_paths(self, origin: int, x: Array) -> None:
        model = self.model
        drawn = None
        for horizon, row in enumerate(range(origin, min(origin + self.held.horizons, self.held.end))):
            if drawn is not None and offers(model, Reacting):
                x = model.sample_transition_after(x, drawn, row + 1, self.rng)
            else:
                x = model.sample_transition(x, row + 1, self.rng)
            place = (origin - self.first, horizon)
            if horizon:
                self._score(place, row, x)
            if offers(model, Observing):
                drawn = model.sample_observation(x, row + 1, self.rng)
                self.ahead.draws[place] = drawn

    def _score(self, place: tuple[int, int], row: int, x: Array) -> None:
        y = self.held.data.values[row]
        if np.isnan(y).all():
            return
        scores = self.model.log_likelihood(y, x, row + 1)
        peak = scores.max()
        if peak == -math.inf:
            self.ahead.log_densities[place] = peak
            return
        ratios = np.exp(scores - peak)
        total = ratios.sum()
        self.ahead.log_densities[place] = peak + math.log(total / len(ratios))
        self.ahead.relative_variances[place] = ratios @ ratios / total**2 - 1 / len(ratios)


def gaussians_ahead(model: LinearGaussian, held: HeldOut, first: int, count: int, phase: float) -> Ahead:
    """Its draws are evenly spaced quantiles of each column's own law, so they make no joint paths.

    `phase`, between 0 and 1, places them within their spaces.
    """
    from scipy.special import ndtri

    lower_half = ndtri((np.arange(count // 2) + phase) / count)
    normals = np.concatenate([lower_half, -lower_half])
    ahead = Ahead(held, first, len(normals))
    path = filtered_path(model, held.data.values[: held.end])
    means = path.mean[first - 1 : -1, :, None]
    roots = path.roots[first - 1 : -1]
    covs = roots @ roots.swapaxes(1, 2)
    targets = held.targets(np.arange(first, held.end)).clip(max=held.end - 1)
    for horizon, rows in enumerate(targets.T):
        A = _at_rows(model.transition_matrix, rows)
        C = _at_rows(model.observation_matrix, rows)
        means = A @ means + _at_rows(model.transition_offset, rows, 1)[..., None]
        covs = A @ covs @ A.swapaxes(1, 2) + _at_rows(model.transition_cov, rows)
        expected = (C @ means)[..., 0] + _at_rows(model.observation_offset, rows, 1)
        spreads = C @ covs @ C.swapaxes(1, 2) + _at_rows(model.observation_cov, rows)
        sds = np.sqrt(np.einsum("nii->ni", spreads))
        ahead.draws[:, horizon] = expected[:, None] + normals[:, None] * sds[:, None]
        y = held.data.values[rows]
        gaps = y - near(expected, y, observed_periods(model))
        ahead.log_densities[:, horizon] = _log_normal(gaps, spreads)
    return ahead


def _at_rows(value: Any, rows: Array, rank: int = 2) -> Array:
    stack = stacked(value, rank)
    return stack if len(stack) == 1 else stack[rows]


def _log_normal(gaps: Array, covs: Array) -> Array:
    """Of each row's cells that are not NaN."""
    is_seen = ~np.isnan(gaps)
    covs = np.where(is_seen[:, :, None] & is_seen[:, None, :], covs, np.eye(gaps.shape[1]))
    gaps = np.nan_to_num(gaps)
    squares = (gaps * np.linalg.solve(covs, gaps[..., None])[..., 0]).sum(axis=1)
    return -0.5 * (squares + np.linalg.slogdet(covs)[1] + LOG_2PI * is_seen.sum(axis=1))
