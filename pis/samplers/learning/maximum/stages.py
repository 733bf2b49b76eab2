"""One start's way through the stages of iterated filtering: their steps, their cooling, and when they end."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Table
from pis.samplers.learning.family import Family
from pis.samplers.learning.maximum.iterated import Stage
from pis.samplers.learning.maximum.quadratics import Quadratic, within
from pis.samplers.learning.maximum.search import Peak

PASSES_A_STAGE = 10
_MOST_PASSES = 100
# A step is the parameters' walk over one whole pass, in standard errors.
_FIRST_STEP = 4.0
_LAST_STEP = 1.0  # with less, a stage's few passes would hardly move
_COOLING = 0.5
_LONGEST_FIRST_STEP = 0.3  # of a quadratic's limits, where the likelihood is flat
# A noisier filter loses its ancestors within a few rows, so it cannot judge long steps along a ridge, and wanders.
_FORGETFUL_NOISE = 2.0
_REAL_GAIN = 1.0  # of log-likelihood in a stage, beyond two errors


class Schedule(NamedTuple):
    """The user's wishes. None leaves a choice to the search."""

    passes: int | None = None
    step: float | None = None
    cooling: float | None = None


def unit_step(quadratic: Quadratic | None, reach: Array) -> Array:
    """The root of the covariance of a step of one. Without a quadratic, the priors' scales must do."""
    if quadratic is None:
        return np.diag(reach / _FIRST_STEP)
    root = quadratic.error_root
    if quadratic.noise > _FORGETFUL_NOISE:
        root = np.diag(_widths_with_others_held(root))
    return within(root, _LONGEST_FIRST_STEP / _FIRST_STEP * quadratic.limits)


def _widths_with_others_held(root: Array) -> Array:
    extents = np.linalg.norm(root, axis=1)
    return extents / np.linalg.norm(np.linalg.pinv(root / extents[:, None]), axis=0)


@dataclass
class Path:
    peak: Peak
    schedule: Schedule
    step: float = field(init=False)
    passes: list[Array] = field(default_factory=list)  # each has its step, its log-likelihood and its centre
    has_gained: bool = True  # in its last stage
    is_done: bool = False
    is_dropped: bool = False  # for lagging, before it could end

    def __post_init__(self) -> None:
        self.step = self.schedule.step or _FIRST_STEP

    @property
    def stages(self) -> int:
        return len(self.passes) // PASSES_A_STAGE

    def next_stage(self, unit_root: Array, seed: int) -> Stage:
        passes_left = (self.schedule.passes or _MOST_PASSES) - len(self.passes)
        return Stage(self.peak.u, self.step * unit_root, min(PASSES_A_STAGE, passes_left), seed)

    def extend(self, passes: Array, end: Peak) -> None:
        self.passes += [np.append(self.step, row) for row in passes]
        self.has_gained = end.value > self.peak.value + _REAL_GAIN + 2 * math.hypot(
            end.error, self.peak.error
        )
        if end.value > self.peak.value - 2 * math.hypot(end.error, self.peak.error):
            self.peak = end  # otherwise the steps were too long, and the next stage starts where this one did
        self.is_done = len(self.passes) >= (self.schedule.passes or _MOST_PASSES) or self._has_come_to_rest()
        if self.schedule.cooling:
            self.step *= self.schedule.cooling
        elif not self.has_gained and self.step > _LAST_STEP:
            self.step *= _COOLING

    def _has_come_to_rest(self) -> bool:
        is_cold = self.step <= _LAST_STEP or self.schedule.cooling == 1
        return is_cold and not self.has_gained and not self.schedule.passes


def table_of(paths: list[Path], family: Family[Any]) -> Table:
    """A row for each quantity in each pass."""
    passes = np.array([row for path in paths for row in path.passes])
    counts = [len(path.passes) for path in paths]
    names = ["log_likelihood", *family.names]
    return {
        "start": np.repeat(np.arange(len(paths)) + 1, counts).repeat(len(names)),
        "pass": np.concatenate([np.arange(count) + 1 for count in counts]).repeat(len(names)),
        "step": passes[:, 0].repeat(len(names)),
        "quantity": names * len(passes),
        "value": np.vstack([passes[:, 1], family.values(passes[:, 2:].T)]).T.ravel(),
    }
