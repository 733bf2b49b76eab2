"""The search of a likelihood that stays noisy: iterated filtering comes near the top, and quadratics finish.

The quadratics also measure the likelihood's own scales and ridges, to which iterated filtering shapes its steps.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Estimate, Table
from pis.core.weights import normalise
from pis.samplers.learning.maximum.iterated import Stage, can_iterate, end_of, passes_of
from pis.samplers.learning.maximum.noisy_errors import covariance_of
from pis.samplers.learning.maximum.quadratics import Quadratic, fitted, moved, within
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, highest
from pis.samplers.likelihood.base import Likelihood

_PASSES_A_STAGE = 10
_MOST_STAGES = 10
_FIRST_STEP = (
    4.0  # standard errors that the parameters walk over one pass, so each row's step is this / sqrt(rows)
)
_LAST_STEP = 1.0  # with less, a stage's few passes would hardly move
_COOLING = 0.5
_LONGEST_WALK = 0.3  # of a quadratic's limits
_REAL_GAIN = 1.0  # of log-likelihood in a stage, beyond its noise
_FIRST_AXES = 0.3  # of a reach

_CLIMBING_ROUNDS = 15  # of quadratics, where they go the whole way
_CATCHING_UP_ROUNDS = 3  # for a search that ended below the others
_SETTLING_ROUNDS = 4
_LAST_ROUNDS = 3
_PROFILE_ROUNDS = 3

_RUNS = 6  # to value a point
_TOP_ERROR = 0.04  # wanted of the maximum's value
_MOST_TOP_RUNS = 16  # for each unit of effort
# The last quadratic gets so many times the runs of the others: as many as fit into this work, in steps of a particle.
_EFFORTS = (4, 32)
_LAST_WORK = 2e7
_QUIET = 1.0  # a log-likelihood is low by half its noise's variance, so a noisier one tilts the surface
_CANDIDATE_THINNING = 4  # a start is chosen with this many times fewer particles
_HIGHER_TOP = 1.0  # a promised gain that refutes the maximum


class Schedule(NamedTuple):
    """The user's wishes for iterated filtering. None leaves a choice to the search."""

    passes: int | None = None
    step: float | None = None
    cooling: float | None = None


@dataclass
class _Path:
    """One start's way through the stages."""

    peak: Peak
    step: float
    passes: list[Array] = field(default_factory=list)  # each has the step, the log-likelihood and the centre
    is_done: bool = False


class NoisySearch(Search):
    def __init__(self, likelihood: Likelihood, schedule: Schedule) -> None:
        super().__init__(likelihood)
        self.schedule = schedule
        self.iterates = can_iterate(likelihood)
        self.method = "iterated filtering" if self.iterates else "quadratics fitted to the noisy likelihood"
        self.axes = np.diag(_FIRST_AXES * self.reach)  # as last measured at the highest point
        self.paths: list[_Path] = []
        self.ends: list[Peak] = []
        self.last: Quadratic | None = None  # about the maximum

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        if self.iterates:
            ends = self._caught_up(self._iterated(starts))
        else:
            ends = [self._climbed(start, self.axes, _CLIMBING_ROUNDS) for start in starts]
        self.ends += ends
        return ends

    def settle(self, best: Peak) -> Maximum:
        u = self._pooled(best).u
        u, self.axes, _ = self._newton(self.likelihood, u, self.axes, _SETTLING_ROUNDS)
        effort = int(np.clip(_LAST_WORK / (self.likelihood.work * 2 * len(u) ** 2), *_EFFORTS))
        growth = self._particle_growth(u)
        self.likelihood = self.likelihood.with_particles(growth * self.likelihood.particles)
        u, self.axes, self.last = self._newton(self.likelihood, u, self.axes, _LAST_ROUNDS, effort // growth)
        most_runs = _MOST_TOP_RUNS * effort // growth
        if self.last and effort > _EFFORTS[0]:  # a skewed likelihood can mislead the last move
            u = highest(
                [self._valued_until(end, _TOP_ERROR, most_runs) for end in (u, self.last.u, best.u)]
            ).u
        peak = self._valued_until(u, _TOP_ERROR, most_runs)
        if self.last is None or self._is_below(peak, best):
            self.last = None
            return Maximum(self.valued(best.u), np.full((len(u), len(u)), np.nan))
        return Maximum(peak, covariance_of(self.likelihood, self.last))

    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        if len(u) == 1:
            return self.valued(u)
        return self._climbed(u, _without(self.axes, k), _PROFILE_ROUNDS)

    def valued(self, u: Array) -> Peak:
        return self._valued_until(u, 0.0, _RUNS)

    def _best_of(self, candidates: Array, count: int) -> list[Array]:
        rough = self.likelihood.with_particles(math.ceil(self.likelihood.particles / _CANDIDATE_THINNING))
        best_first = np.argsort(-rough.at(candidates, "Choosing starts"))
        return list(candidates.T[best_first[:count]])

    def add_evidence(self, estimate: Estimate) -> None:
        if self.paths:
            estimate.tables["searches"] = self._traces()
        last = self.last
        if last and (last.is_at_top or last.gain < _HIGHER_TOP):
            estimate.agreements.append(
                f"a quadratic fitted about the maximum rises only {last.gain:.1g} above it"
            )
        else:
            estimate.warnings.add(_UNSETTLED)

    # Iterated filtering

    def _iterated(self, starts: list[Array]) -> list[Peak]:
        """All starts take a stage together, with steps shaped to the likelihood about the highest of them."""
        paths = [_Path(self.valued(start), self.schedule.step or _FIRST_STEP) for start in starts]
        self.paths += paths
        while going := [path for path in paths if not path.is_done]:
            root = self._error_root(highest([path.peak for path in going]).u)
            stages = [self._next_stage(path, *root) for path in going]
            for path, passes in zip(
                going, self.likelihood.search(passes_of, stages, "Iterated filtering"), strict=True
            ):
                self._take_stage(path, passes)
        return [path.peak for path in paths]

    def _error_root(self, u: Array) -> tuple[Array, Array]:
        """With the limits of a walk."""
        quadratic = fitted(self.likelihood, u, self.axes, self.reach)
        if quadratic is None:
            return np.diag(self.reach / _FIRST_STEP), self.reach
        self.axes = quadratic.next_axes
        return quadratic.error_root, _LONGEST_WALK * quadratic.limits

    def _next_stage(self, path: _Path, error_root: Array, limits: Array) -> Stage:
        walk_root = within(_FIRST_STEP * error_root, limits) * path.step / _FIRST_STEP
        passes = _PASSES_A_STAGE
        if self.schedule.passes:
            passes = min(passes, self.schedule.passes - len(path.passes))
        return Stage(path.peak.u, walk_root, passes, int(self.rng.integers(2**63)))

    def _take_stage(self, path: _Path, passes: Array) -> None:
        path.passes += [np.append(path.step, row) for row in passes]
        before = path.peak
        path.peak = self.valued(end_of(passes))
        has_gained = path.peak.value > before.value + _REAL_GAIN + 2 * math.hypot(
            before.error, path.peak.error
        )
        if self.schedule.passes:
            path.is_done = len(path.passes) >= self.schedule.passes
        else:
            is_cold = path.step <= _LAST_STEP or self.schedule.cooling == 1
            path.is_done = (is_cold and not has_gained) or len(path.passes) >= _MOST_STAGES * _PASSES_A_STAGE
        if self.schedule.cooling:
            path.step *= self.schedule.cooling
        elif not has_gained and path.step > _LAST_STEP:
            path.step *= _COOLING

    def _traces(self) -> Table:
        rows = np.array([row for path in self.paths for row in path.passes])
        counts = [len(path.passes) for path in self.paths]
        values = self.family.values(rows[:, 2:].T)
        names = ["log_likelihood", *self.family.names]
        return {
            "start": np.repeat(np.arange(len(counts)) + 1, counts).repeat(len(names)),
            "pass": np.concatenate([np.arange(count) + 1 for count in counts]).repeat(len(names)),
            "step": rows[:, 0].repeat(len(names)),
            "quantity": names * len(rows),
            "value": np.vstack([rows[:, 1], values]).T.ravel(),
        }

    # Quadratics

    def _caught_up(self, ends: list[Peak]) -> list[Peak]:
        """A search that ended lower than the best goes on, on the scales of its own place."""
        best = highest([*self.ends, *ends])
        return [
            highest([end, self._climbed(end.u, self.axes, _CATCHING_UP_ROUNDS)])
            if self._is_below(end, best)
            else end
            for end in ends
        ]

    def _is_below(self, end: Peak, top: Peak) -> bool:
        return end.value < top.value - self.same_top - 3 * math.hypot(end.error, top.error)

    def _pooled(self, best: Peak) -> Peak:
        """Searches that reached one top err independently, so their mean is nearer. Of several tops it is not."""
        level = [end.u for end in self.ends if not self._is_below(end, best)]
        if len(level) < 2:
            return best
        return highest([self.valued(np.mean(level, axis=0)), self.valued(best.u)])

    def _climbed(self, u: Array, axes: Array, rounds: int) -> Peak:
        end, _, _ = self._newton(self.likelihood, u, axes, rounds)
        return self.valued(end)

    def _newton(
        self, likelihood: Likelihood, u: Array, axes: Array, rounds: int, repeats: int = 1
    ) -> tuple[Array, Array, Quadratic | None]:
        """The end, the axes there, and the last quadratic."""
        quadratic = None
        for _ in range(rounds):
            quadratic = fitted(likelihood, u, axes, self.reach, repeats)
            if quadratic is None:
                break
            u = moved(likelihood, quadratic)
            axes = quadratic.next_axes
            if quadratic.is_at_top and quadratic.fits:
                break
        return u, axes, quadratic

    def _particle_growth(self, u: Array) -> int:
        if not self.likelihood.context.automatic:
            return 1
        noise = self.likelihood.noise(np.column_stack([u, u]))
        return int(min(2 ** max(math.ceil(2 * math.log2(max(noise, 1e-9) / _QUIET)), 0), _EFFORTS[0]))

    def _valued_until(self, u: Array, error: float, most_runs: int) -> Peak:
        """By the log of the mean of fresh estimates, since those that a search chose are flattered."""
        scores = np.empty(0)
        while True:
            count = min(max(len(scores), 2 * _RUNS), most_runs - len(scores))
            terms = self.likelihood.terms_at(np.repeat(u[:, None], count, axis=1), "Evaluating")
            scores = np.append(scores, terms.sum(axis=1))
            if not (scores > -np.inf).any():
                return Peak(u, -math.inf)
            weights, log_mean, _ = normalise(scores)
            peak = Peak(u, log_mean, error=math.sqrt(len(scores) * weights.var(ddof=1)))
            if peak.error <= error or len(scores) >= most_runs:
                return peak


def _without(axes: Array, k: int) -> Array:
    """Axes of the ellipsoid's section in which coordinate k is held."""
    _, _, directions = np.linalg.svd(axes[[k]])
    section = axes @ directions[1:].T
    section[k] = 0
    return section


_UNSETTLED = Finding(
    "unsettled",
    About.PARAMETERS,
    Gravity.GRAVE,
    message="The search did not settle: the likelihood may still rise beside the point where it ended.",
    way_out="Start from these estimates, or use more particles.",
)
