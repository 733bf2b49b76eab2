"""A panel's likelihood in its shared keys, with each unit's own integrated out by importance sampling.

Each unit's mean weight is unbiased, and so is their product: this is IS^2 as Tran, Scharth, Pitt and Kohn (2014) use it
on panels. One of a unit's draws, picked by weight, makes the shared point a draw of all the keys.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.panel.keys import joined
from pis.samplers.learning.panel.proposals import (
    TUNING_PASSES,
    OwnProposal,
    Tuning,
    log_weights_of,
    tuned_proposal,
)
from pis.samplers.learning.parameter_target import typical_point
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import UnitTask
from pis.samplers.likelihood.panel import PanelLikelihood, points_a_task
from pis.samplers.static.mixtures import log_sum

_FIRST_DRAWS = 2  # a mirrored pair
_MOST_DRAWS = 128
_FILTERS_VARIANCE = (
    0.3  # of the log-likelihood: about half of what a learner wants, for the filters' own noise
)
# The proposals are tuned again when the shared keys' draws have moved or narrowed so much, in their present sds.
_LONGEST_MOVE = 1.5
_MOST_NARROWING = 5.0


class _Integral(NamedTuple):
    points: Array  # shared
    centre: Array
    is_own: Array
    proposal: Array  # as a table
    draws: int
    seed: int


@dataclass(frozen=True)
class Integrated(PanelLikelihood):
    is_own: Array = field(kw_only=True)  # of a unit's coordinates
    centre: Array = field(kw_only=True)  # of the shared points for which the proposals were tuned
    sds: Array = field(kw_only=True)  # of those
    proposals: tuple[OwnProposal, ...] = field(kw_only=True)
    draws: int = field(kw_only=True, default=_FIRST_DRAWS)  # for each unit and point
    # For each point, the own keys (units, own coordinates) that went with its first value. Shared, as `asked` is.
    picks: dict[bytes, Array] = field(kw_only=True, default_factory=dict)

    must_follow: ClassVar[bool] = True

    @property
    def is_noisy(self) -> bool:  # type: ignore[override]
        return True

    @property
    def can_be_smoothed(self) -> bool:  # type: ignore[override]
        return False

    @property
    def has_particles(self) -> bool:
        return super().is_noisy

    @property
    def description(self) -> str:
        return f"{super().description}, at {self.draws} draws of its own keys"

    def terms_at(self, points: Array, label: str = "") -> Array:
        count = points.shape[1]
        self.count(count)
        tasks = []
        for number, (unit, proposal) in enumerate(zip(self.units, self.proposals, strict=True)):
            size = math.ceil(points_a_task(unit) / self.draws)
            for first in range(0, count, size):
                some = points[:, first : first + size]
                task = _Integral(some, self.centre, self.is_own, proposal.table, self.draws, self.seed())
                tasks.append(UnitTask(number, task))
        rows = np.vstack(self.by_unit(_integrals, tasks, label, passes=self.draws * count))
        by_point = rows.reshape(len(self.units), count, -1).swapaxes(0, 1)
        for u, results in zip(points.T, by_point, strict=True):
            self.picks.setdefault(u.tobytes(), results[:, 1:])
        return by_point[:, :, 0]

    def placed(self, points: Array) -> list[Array]:
        """With the own keys at their proposals' centres."""
        moves = points - self.centre[:, None]
        return [
            joined(self.is_own, points, proposal.mean[:, None] + proposal.slopes @ moves)
            for proposal in self.proposals
        ]

    def picked(self, points: Array) -> list[Array]:
        """For each unit, these points in all its coordinates. Each must have been given a value."""
        own = np.array([self.picks[u.tobytes()] for u in points.T]).transpose(1, 2, 0)
        return [joined(self.is_own, points, its_own) for its_own in own]

    def detached(self) -> Self:
        return replace(super().detached(), picks={})

    def tuned_among(self, points: Array) -> Self:
        """Itself, while its proposals serve these points."""
        sds = points.std(axis=1)
        is_near = np.abs(points.mean(axis=1) - self.centre) < _LONGEST_MOVE * sds
        if is_near.all() and (self.sds < _MOST_NARROWING * sds).all():
            return self
        centre = typical_point(points, np.full(points.shape[1], 1 / points.shape[1]))
        return self.tuned_about(centre, np.atleast_2d(np.cov(points)))

    def tuned_about(self, centre: Array, cov: Array) -> Self:
        sds = np.sqrt(np.diag(cov)).clip(np.finfo(float).tiny)
        variances, directions = np.linalg.eigh(np.nan_to_num(cov / np.outer(sds, sds)))
        root = sds[:, None] * directions * np.sqrt(variances.clip(0))
        tasks = [
            UnitTask(
                number, Tuning(joined(self.is_own, centre, proposal.mean), self.is_own, root, self.seed())
            )
            for number, proposal in enumerate(self.proposals)
        ]
        tables = self.by_unit(tuned_proposal, tasks, "Fitting the units", TUNING_PASSES)
        return replace(self, centre=centre, sds=sds, proposals=tuple(map(OwnProposal.of_table, tables)))

    def quieter(self, points: Array) -> Self | None:
        """By more particles while the filters are the cause, and else by more draws."""
        if self.has_particles and (with_more_particles := super().quieter(points)):
            twice = self.units_at(self.placed(np.repeat(points, 2, axis=1)), "Measuring the noise")
            variances = np.nan_to_num((twice[:, ::2] - twice[:, 1::2]) ** 2 / 2, posinf=1.0)
            if variances.mean(axis=1).sum() / self.draws > _FILTERS_VARIANCE:
                return with_more_particles
        if self.draws < _MOST_DRAWS:
            return replace(self, draws=2 * self.draws)
        return None


def _integrals(unit: Likelihood, task: _Integral) -> Array:
    """A row for each point: the log of the mean weight, and then the draw that was picked."""
    rng = np.random.default_rng(task.seed)
    proposal = OwnProposal.of_table(task.proposal)
    own, log_densities = proposal.draw(task.points - task.centre[:, None], task.draws, rng)
    points = joined(task.is_own, task.points[:, :, None], own)
    log_weights = log_weights_of(unit, task.is_own, points, log_densities, rng)
    picked = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    with np.errstate(divide="ignore"):
        log_means = log_sum(log_weights.T) - math.log(task.draws)
    return np.column_stack([log_means, own[:, np.arange(len(picked)), picked].T])
