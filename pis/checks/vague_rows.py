"""The rows whose predictive density depends on how wide a vague start was made.

Under linear dynamics those are the rows that first reveal some combination of the vague states: the first twelve for
a monthly season, and for a regressor the first in which it changes. That is found as in a diffuse Kalman filter
(Durbin and Koopman 2012, chapter 5), by regressing the rows on the start alone.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pis.contract.asking import offers
from pis.contract.derived import least_vague_variance
from pis.contract.model import Model
from pis.contract.protocols import GaussianStart
from pis.contract.steps import at
from pis.core.findings import About, Finding, Gravity
from pis.core.linalg import root
from pis.core.types import Array, Dataset

_NOISE = 1e-6  # of an observation, as a share of the first row's predicted variance: the start's usual excess
# Of one state. A row's log-density then moves by 0.05 when the start's variance grows e-fold.
_REVEALING = 0.1


class _LinearSignal(GaussianStart, Protocol):
    transition_matrix: Array
    observation_matrix: Array


def _vague_variables(model: Model, data: Dataset) -> list[int]:
    """A user's model declares none, so its start is judged by the data's spread."""
    if model.is_own and offers(model, GaussianStart):
        least = least_vague_variance(data.values[~np.isnan(data.values)])
        return np.flatnonzero(np.diag(model.initial_cov) > least).tolist()
    return [model.variables.index(name) for name in model.vague_states(data)]


def vague_rows(model: Model, data: Dataset) -> Array:
    """Counted from 0."""
    vague = _vague_variables(model, data)
    is_seen = ~np.isnan(data.values)
    if not vague or not offers(model, _LinearSignal):
        return np.flatnonzero(is_seen.any(axis=1))[: len(vague)]
    start_root = root(model.initial_cov[np.ix_(vague, vague)])
    effects = np.zeros((len(model.variables), start_root.shape[1]))  # of the start's normals on the state
    effects[vague] = start_root
    unknown = np.eye(effects.shape[1])  # those normals' covariance, given the rows so far
    noise = 0.0
    rows = []
    for row, seen in enumerate(is_seen):
        effects = at(model.transition_matrix, row + 1) @ effects
        unknown_before = np.trace(unknown)
        for loadings in at(model.observation_matrix, row + 1)[seen] @ effects:
            noise = noise or _NOISE * (loadings @ loadings)
            gain = unknown @ loadings
            if noise:
                unknown -= np.outer(gain, gain) / (loadings @ gain + noise)
        if unknown_before - np.trace(unknown) > _REVEALING:
            rows.append(row)
        if not np.trace(unknown) > _REVEALING:
            break
    return np.array(rows, int)


def vague_forecast_warning(model: Model, longer: Dataset, past: int) -> Finding | None:
    """`longer` has the forecast's empty rows after the past ones."""
    if not offers(model, _LinearSignal):
        return None
    values = longer.values.copy()
    values[past:] = np.nanmean(values[:past])
    ahead = [row for row in vague_rows(model, replace(longer, values=values)).tolist() if row >= past]
    if not ahead:
        return None
    return Finding(
        "vague_forecast",
        About.MODEL,
        Gravity.CAUTION,
        message=f"The forecast of step {ahead[0] + 1}, and of any later one like it, rests on the vague start, since "
        "no row shows that season, trend or input. Its numbers are arbitrary.",
        way_out="Use only the steps whose bands are narrow, or add rows.",
        once=True,
    )
