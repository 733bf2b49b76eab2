"""The Kalman likelihood's gradient: its score in the model's matrices, times their differences in each parameter.

Those cost a model each, and no filter. Parameters that move different entries are moved together (Curtis, Powell and
Reid 1974). A stationary start, which all the dynamics move, is differentiated by formula instead.

Neither that pattern nor the score's rounding is trusted: each gradient must foretell the likelihood's own difference
along one direction, or else it is taken by central differences.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import LinearGaussian
from pis.core.errors import PisError
from pis.core.types import Array
from pis.reference.kalman import kalman_log_evidence, suits_covariance_form
from pis.reference.kalman_score import (
    Matrices,
    as_matrices,
    kalman_score,
    matrices_of,
    starts_stationary,
    through_stationary_start,
)
from pis.samplers.likelihood.bare import GivesMatrices, bare_model
from pis.samplers.likelihood.evaluation import Chunk
from pis.samplers.likelihood.kinds import ExactLikelihood

_FEWEST_COORDINATES = 4  # with fewer, central differences cost no more than the score and its test
_FEWEST_IN_COVARIANCE_FORM = 16  # likewise, where a value costs a tenth as much
_MOST_FLOATS = 2e7  # of the filtered covariances, which the score keeps
_NUDGE = 1e-2  # of a step: the matrices are differenced on one side, and carry less rounding than a filter
_LEAST_NUDGE = 1e-8  # of a parameter's size, which leaves its difference half the digits
_PROBE = 1e-2  # of a log, a logit or a narrow prior's width: leaves special values, such as zero, behind
_PROBE_DRAWS = 10  # to tell a prior's width
_TOLERANCE = 1e-4  # of a slope, as a share of itself or of one over a standard error
_ROUNDING = 1e-13  # of a log-likelihood
_FAILURES = (PisError, ValueError, ArithmeticError)  # the plain way then tells a refusal from a fault


class _Pattern(NamedTuple):
    """How the parameters reach the matrices."""

    groups: Array  # each parameter's, counted from 0
    entries: Array  # (parameters, entries of all the matrices): marks those that it answers for
    is_stationary: bool  # whether the start follows from the dynamics


class KalmanLikelihood(ExactLikelihood):
    @cached_property
    def _can_go_bare(self) -> bool:
        return offers(self.family.model, GivesMatrices) and not self.family.model.periods

    def _scores(self, chunk: Chunk) -> Array:
        if not self._can_go_bare:
            return super()._scores(chunk)
        scores = np.array([self._bare_score(values) for values in chunk.values.tolist()])
        failed = ~np.isfinite(scores)
        if failed.any():
            scores[failed] = super()._scores(Chunk(chunk.positions[failed], chunk.values[failed], chunk.seed))
        return scores

    def _bare_score(self, values: list[float]) -> float:
        """NaN where the whole model must be asked."""
        if math.isfinite(sum(values)):
            with suppress(*_FAILURES):
                return kalman_log_evidence(bare_model(self.family, values), self.data.values)
        return math.nan

    def _model_at(self, values: list[float]) -> LinearGaussian | None:
        if self._can_go_bare:
            with suppress(*_FAILURES):
                return bare_model(self.family, values)
        return cast(LinearGaussian | None, self.family.with_values(values))

    def value_and_gradient(self, u: Array, steps: Array) -> tuple[float, Array]:
        model = cast(LinearGaussian, self.family.model)
        floats = len(self.data.values) * len(model.variables) ** 2
        is_quick = suits_covariance_form(model, self.data.values)
        fewest = _FEWEST_IN_COVARIANCE_FORM if is_quick else _FEWEST_COORDINATES
        if len(u) >= fewest and floats <= _MOST_FLOATS:
            with np.errstate(all="ignore"), suppress(*_FAILURES):
                if answer := self._by_score(u, steps):
                    return answer
        return super().value_and_gradient(u, steps)

    def _by_score(self, u: Array, steps: Array) -> tuple[float, Array] | None:
        """None if the gradient fails its test."""
        trial = steps * _uneven_signs(len(u))
        moves = np.column_stack([np.zeros(len(u)), trial, -trial, np.diag(steps), -np.diag(steps)])
        points = u[:, None] + moves
        values = self.family.values(points).T
        if not np.isfinite(values).all():
            return None
        self.asked.points += 1
        model = self._model_at(values[0].tolist())
        if model is None:
            return -math.inf, np.full(len(u), np.nan)

        values_ahead, values_behind = np.split(values[3:], 2)
        in_a_step = (values_ahead - values_behind) / 2  # (coordinates, parameters)
        value, slopes = self._slopes(model, values[0], np.abs(in_a_step).max(axis=0))
        gradient = in_a_step @ slopes / steps
        ahead, behind = self._here(points[:, 1:3], values[1:3])
        return (value, gradient) if _foretells(gradient * trial, value, ahead, behind) else None

    def _slopes(self, model: LinearGaussian, values: Array, steps: Array) -> tuple[float, Array]:
        """The log-likelihood, and its slopes in the parameters' own units, which those steps are in too."""
        groups, entries, is_stationary = self._pattern
        nudges = np.clip(_LEAST_NUDGE * np.abs(values), _NUDGE * steps, steps)
        nudges = (values + nudges) - values  # as they are once rounded
        nudged = values + nudges * (groups == np.arange(groups.max() + 1)[:, None])

        matrices = matrices_of(model)
        differences = _differences(matrices, [self._matrices_at(row) for row in nudged])
        by_step = [difference.shape[1] > 1 for difference in differences]
        value, score = kalman_score(model, self.data.values, by_step)
        if is_stationary:
            score = through_stationary_start(matrices, score)
        by_entry = [np.einsum("gtij,tij->gij", *pair) for pair in zip(differences, score, strict=True)]
        rises = (_side_by_side(by_entry)[groups] * entries).sum(axis=1)
        return value, rises / np.where(nudges, nudges, np.inf)

    def _matrices_at(self, values: Array) -> Matrices:
        model = self.family.model
        changes = self.family.changes(values.tolist())
        if offers(model, GivesMatrices):
            return as_matrices(model.matrices_with(changes))
        return matrices_of(cast(LinearGaussian, model.rebuilt(changes)))

    @cached_property
    def _pattern(self) -> _Pattern:
        """From one point near the start, so that a gradient does not depend on which were asked for before."""
        start = self.family.start
        widths = np.ptp(self.family.draw(_PROBE_DRAWS, np.random.default_rng(0)), axis=1)
        probe = _PROBE * np.minimum(widths, 1) * np.abs(_uneven_signs(len(start)))
        near, further = self.family.values(start[:, None] + probe[:, None] * [1, 2]).T
        try:
            matrices = self._matrices_at(near)
            others = [self._matrices_at(row) for row in near + np.diag(further - near)]
        except _FAILURES:
            return _Pattern(*_grouped(np.ones((len(near), 1), bool)), is_stationary=False)
        moved = Matrices(
            *(np.asarray(difference.any(axis=1)) for difference in _differences(matrices, others))
        )
        is_stationary = all(map(starts_stationary, [matrices, *others]))
        if is_stationary:
            moved.initial_mean[:] = False
            moved.initial_cov[:] = False
        return _Pattern(*_grouped(_side_by_side(moved)), is_stationary)


def _differences(matrices: Matrices, others: list[Matrices]) -> list[Array]:
    """For each matrix: (others, steps or 1, rows, columns)."""
    differences = []
    for matrix, *moved in zip(matrices, *others, strict=True):
        is_alike = len({other.shape for other in moved}) == 1  # or else only some vary by step
        differences.append(np.array(moved if is_alike else np.broadcast_arrays(*moved)) - matrix)
    return differences


def _side_by_side(arrays: Sequence[Array]) -> Array:
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


def _uneven_signs(count: int) -> Array:
    """Between a half and one in size, and no two alike, so that errors in two slopes do not cancel."""
    sines = np.sin(np.arange(1, count + 1) ** 2)
    return (sines + np.sign(sines)) / 2


def _grouped(moved: Array) -> tuple[Array, Array]:
    """Each parameter joins the first group that moves none of its entries. One that is alone answers for all."""
    groups = np.empty(len(moved), int)
    taken = np.zeros_like(moved)
    for k, entries in enumerate(moved):
        claimed = entries if entries.any() else ~entries  # it may move any, elsewhere
        groups[k] = np.argmin((taken & claimed).any(axis=1))
        taken[groups[k]] |= claimed
    is_alone = np.bincount(groups)[groups] == 1
    return groups, moved | is_alone[:, None]


def _foretells(rises: Array, value: float, ahead: float, behind: float) -> bool:
    """Whether the rises that each coordinate should bring add up to the central difference."""
    if not math.isfinite(value + ahead + behind + rises.sum()):
        return False
    length = math.sqrt(abs(ahead + behind - 2 * value))  # of the move, in standard errors
    allowed = _TOLERANCE * (np.abs(rises).sum() + length) + _ROUNDING * abs(value)
    return abs((ahead - behind) / 2 - rises.sum()) <= allowed
