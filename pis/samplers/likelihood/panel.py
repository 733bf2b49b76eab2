"""The likelihood of a panel: the product of its units' own, which are independent given the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Rng
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import Send, UnitTask, blamed, results_by_unit
from pis.samplers.scheduler import Result, Scheduler

_EXACT_POINTS_A_TASK = 400
_WORK_A_TASK = 2_000_000  # in steps of one particle
_LEAST_SENT_WORK = 200_000  # less is done sooner than its units are packed for a worker


class Points(NamedTuple):
    """Of one unit, in its own coordinates."""

    points: Array
    seed: int


@dataclass(frozen=True)
class PanelLikelihood(Likelihood):
    """Its family has the shared keys, its data are all the rows, and its sampler is only the first unit's.

    In this kind all keys are shared. Others say what becomes of those that each unit has to itself.
    """

    units: tuple[Likelihood, ...] = field(kw_only=True)  # detached, and each in all its keys
    numbers: tuple[int, ...] = field(kw_only=True)  # by which an error names them

    has_independent_terms: ClassVar[bool] = True

    @property
    def is_noisy(self) -> bool:  # type: ignore[override]
        return any(unit.is_noisy for unit in self.units)

    @property
    def can_be_smoothed(self) -> bool:  # type: ignore[override]
        return all(unit.can_be_smoothed for unit in self.units)

    @property
    def first_particles(self) -> int:  # type: ignore[override]
        return max(unit.first_particles for unit in self.units)

    @property
    def has_states(self) -> bool:
        """Each unit's are found apart, once the parameters are learnt."""
        return False

    @property
    def description(self) -> str:
        filters = " or ".join(dict.fromkeys(unit.description for unit in self.units))
        return f"{filters}, for each of {len(self.units)} units"

    @property
    def work(self) -> int:
        return sum(map(_work_of, self.units))

    # Values

    def at(self, points: Array, label: str = "") -> Array:
        return self.terms_at(points, label).sum(axis=1)

    def terms_at(self, points: Array, label: str = "") -> Array:
        """There is a term for each unit."""
        self.count(points.shape[1])
        return self.units_at(self.placed(points), label).T

    def placed(self, points: Array) -> list[Array]:
        """In each unit's own coordinates."""
        return [points] * len(self.units)

    def units_at(self, points: list[Array], label: str = "") -> Array:
        """(units, n): each unit's log-likelihood at n points of its own."""
        tasks = []
        for number, (unit, its_points) in enumerate(zip(self.units, points, strict=True)):
            size = points_a_task(unit)
            for first in range(0, its_points.shape[1], size):
                tasks.append(UnitTask(number, Points(its_points[:, first : first + size], self.seed())))
        scores = self.by_unit(_scores_of_unit, tasks, label, passes=points[0].shape[1])
        return np.concatenate(scores).reshape(len(self.units), -1)

    def at_one(self, u: Array, rng: Rng) -> float:
        context = replace(self.context, rng=rng, scheduler=self.context.scheduler.for_a_task())
        return float(replace(self, context=context).at(u[:, None])[0])

    def seed(self) -> int:
        """For a task."""
        return int(self.context.rng.integers(2**63)) if self.is_noisy else 0

    def by_unit(
        self, function: Callable[[Likelihood, Any], Array], tasks: list[UnitTask], label: str, passes: int
    ) -> list[Array]:
        """Results that a resumed run remembers. `passes` says about how many values of each unit the tasks take."""
        return self._results(function, tasks, label, self._scheduler_for(passes).remembered)

    def each_unit(
        self, function: Callable[[Likelihood, Any], Result], tasks: list[UnitTask], label: str, passes: int
    ) -> list[Result]:
        """Like `by_unit`, for results of any kind, which are not remembered."""
        return self._results(function, tasks, label, self._scheduler_for(passes).map)

    def _scheduler_for(self, passes: int) -> Scheduler:
        scheduler = self.context.scheduler
        return scheduler.for_a_task() if passes * self.work < _LEAST_SENT_WORK else scheduler

    def _results(
        self, function: Callable[[Likelihood, Any], Result], tasks: list[UnitTask], label: str, send: Send
    ) -> list[Result]:
        results = []
        with self.context.scheduler.bar(len(tasks), "task", label) as bar:
            for result in results_by_unit(function, self.units, self.numbers, tasks, send):
                results.append(result)
                bar.update()
        return results

    # Others made from it

    def with_particles(self, particles: int) -> Self:
        changed = self.with_each(lambda _, unit: unit.with_particles(particles))
        return replace(changed, context=replace(self.context, particles=particles))

    def smoothed(self) -> Self:
        """Each unit has a seed of its own, or their errors would add up rather than cancel."""
        return self.with_each(lambda number, unit: replace(unit.smoothed(), common_seed=self.numbers[number]))

    def tuned_at(self, u: Array) -> Self:
        points = self.placed(u[:, None])
        return self.with_each(lambda number, unit: unit.tuned_at(points[number][:, 0]))

    def tuned_among(self, points: Array) -> Self:
        placed = self.placed(points)
        return self.with_each(lambda number, unit: unit.tuned_among(placed[number]))

    def with_each(self, change: Callable[[int, Likelihood], Likelihood]) -> Self:
        """Itself, if no unit changes."""
        units = []
        for number, unit in enumerate(self.units):
            try:
                units.append(change(number, unit))
            except PisError as error:
                raise blamed(error, {self.numbers[number]: str(error)}) from error.__cause__
        if all(new is old for new, old in zip(units, self.units, strict=True)):
            return self
        return replace(self, units=tuple(units))


def points_a_task(unit: Likelihood) -> int:
    return _WORK_A_TASK // unit.work + 1 if unit.is_noisy else _EXACT_POINTS_A_TASK


def _work_of(unit: Likelihood) -> int:
    """An exact filter counts as one particle."""
    return unit.work if unit.is_noisy else max(len(unit.data.values), 1)


def _scores_of_unit(unit: Likelihood, task: Points) -> Array:
    return unit.at_with_seed(task.points, task.seed)
