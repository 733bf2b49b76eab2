"""The search of a likelihood that stays noisy: iterated filtering comes near the top, and quadratics finish.

The quadratics also measure the likelihood's own scales and ridges, to which iterated filtering shapes its steps.
"""

import math

import numpy as np

from pis.core.types import Array, Table
from pis.core.weights import normalise
from pis.samplers.learning.maximum.budget import Budget
from pis.samplers.learning.maximum.iterated import can_iterate, end_of, passes_of
from pis.samplers.learning.maximum.noisy_errors import covariance_of, without_bent_ridge
from pis.samplers.learning.maximum.quadratics import Quadratic, climbed, fitted, section
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Shape, Survey, highest, product_of
from pis.samplers.learning.maximum.stages import PASSES_A_STAGE, Path, Schedule, table_of, unit_step
from pis.samplers.likelihood.base import Likelihood

FIRST_AXES = 0.3  # of a reach
_CANDIDATE_THINNING = 4  # starts are chosen with this many times fewer particles

# The most rounds of quadratics.
_CLIMBING_ROUNDS = 15  # where they go the whole way
_CATCHING_UP_ROUNDS = 3  # for a search that ended below the others
_SETTLING_ROUNDS = 6
_LAST_ROUNDS = 3
_PROFILE_ROUNDS = 3

# The effort of the last quadratics is a multiple of the others': as much as fits into this many steps of a particle.
_LAST_WORK = 2e7
_LEAST_EFFORT = 4
_SCANT_EFFORT = 2  # where the budget is short
_MOST_EFFORT = 32
_QUIET = 1.0  # a log-likelihood is low by half its noise's variance, so a noisier one tilts the surface
_HIGHER_TOP = 1.0  # a promised gain that refutes the maximum, unless it is chance

_RUNS = 6  # to value a point
_FINE_ERROR = 0.04  # of the maximum's value, if so many runs for each unit of effort can reach it
_FINE_RUNS = 16
_FAIR_ERROR = 0.4  # and otherwise, with up to so many
_FAIR_RUNS = 32

# The budgets, in passes for each parameter, since a quadratic takes so many more with each.
_PASSES_A_START = 6
_SETTLING_PASSES = 22
_PASSES_A_QUADRATIC = 4  # with its trial moves
_STAGE_COST = PASSES_A_STAGE + _RUNS
_USUAL_STAGES = 6  # that a start needs
_MEASURED_STAGES = 2  # have their steps shaped anew however short the budget, since the first ones go far


class NoisySearch(Search):
    def __init__(self, likelihood: Likelihood, schedule: Schedule, may_iterate: bool = True) -> None:
        super().__init__(likelihood)
        self.schedule = schedule
        self.iterates = may_iterate and can_iterate(likelihood)
        self.method = "iterated filtering" if self.iterates else "quadratics fitted to the noisy likelihood"
        self.axes = np.diag(FIRST_AXES * self.reach)  # as last measured at the highest point
        self.paths: list[Path] = []
        self.ends: list[Peak] = []
        self.budget = Budget.endless(likelihood)

    def survey(self, first: Array, count: int) -> Survey:
        if self.iterates:
            self.budget = self._budget_of(_PASSES_A_START * count)
        survey = super().survey(first, count)
        survey.dropped = sum(path.is_dropped for path in self.paths)
        return survey

    @property
    def can_afford_starts(self) -> bool:
        return self._affordable(_STAGE_COST * self.starts_a_round) >= _USUAL_STAGES

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        if self.iterates:
            ends = self._iterated(starts)
            best = highest([*self.ends, *ends])
            ends = [self._caught_up(end, best) for end in ends]
        else:
            ends = [self._climbed(start, self.axes, _CLIMBING_ROUNDS) for start in starts]
        self.ends += ends
        return ends

    def settle(self, best: Peak) -> Maximum:
        if self.iterates:
            self.budget = self._budget_of(_SETTLING_PASSES)
        rounds = self._affordable_rounds(_SETTLING_ROUNDS + _SCANT_EFFORT) - _SCANT_EFFORT
        u, _ = self._moved_on(self._pooled(best).u, rounds, repeats=1)
        affordable = _LAST_WORK / (self.likelihood.work * 2 * len(u) ** 2)
        effort = int(np.clip(affordable, _LEAST_EFFORT, _MOST_EFFORT))
        effort = max(_SCANT_EFFORT, self._affordable_rounds(effort))
        repeats = effort // self._add_particles(u, min(effort, _LEAST_EFFORT))
        u, last = self._moved_on(u, _LAST_ROUNDS, repeats)
        if last and effort > _LEAST_EFFORT:  # a skewed likelihood can mislead the last move
            u = highest([self._finely_valued(end, repeats) for end in (u, last.u, best.u)]).u
        self._finish(u)
        peak = self._finely_valued(u, repeats)
        if not self._is_level(peak, best):
            return _no_maximum(self._finely_valued(best.u, repeats))
        if last is None or not (last.is_at_top or last.gain < _HIGHER_TOP):
            return _no_maximum(peak)
        agreement = f"a quadratic fitted about it rose by only {last.gain:.2f} in log-likelihood"
        cov = without_bent_ridge(self.likelihood, covariance_of(self.likelihood, last), peak, self._profiled)
        return Maximum(peak, cov, agreement=agreement)

    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        return self._profiled(k, u)

    def _profiled(self, k: int, u: Array) -> Peak:
        if len(u) == 1:
            return self.valued(u)
        return self._climbed(u, section(self.axes, k), _PROFILE_ROUNDS)

    def traces(self) -> Table | None:
        return table_of(self.paths, self.family) if self.paths else None

    def _best_of(self, candidates: Array, count: int) -> list[Array]:
        rough = self.likelihood.with_particles(math.ceil(self.likelihood.particles / _CANDIDATE_THINNING))
        best_first = np.argsort(-rough.at(candidates, "Choosing starts"))
        return list(candidates.T[best_first[:count]])

    # The budget

    def _budget_of(self, passes_a_parameter: int) -> Budget:
        """A user who sets the passes has taken charge of the work."""
        if self.schedule.passes:
            return Budget.endless(self.likelihood)
        return Budget(self.likelihood, passes_a_parameter * len(self.reach))

    def _affordable(self, passes: float) -> float:
        """How many times over."""
        return self.budget.passes_left(self.likelihood) / passes

    def _affordable_rounds(self, most: int, repeats: int = 1) -> int:
        return int(np.clip(self._affordable(_PASSES_A_QUADRATIC * len(self.reach) * repeats), 0, most))

    # From the starts

    def _iterated(self, starts: list[Array]) -> list[Peak]:
        """All starts take a stage together, with steps shaped to the likelihood about the highest of them."""
        paths = [Path(self.valued(start), self.schedule) for start in starts]
        self.paths += paths
        unit_root = unit_step(None, self.reach)
        while going := self._still_going(paths):
            leader = max(going, key=lambda path: path.peak.value)
            if leader.has_gained and (leader.stages < _MEASURED_STAGES or not self._is_short_for(going)):
                unit_root = unit_step(self._measured_at(leader.peak.u), self.reach)
            stages = [path.next_stage(unit_root, int(self.rng.integers(2**63))) for path in going]
            outcomes = self.likelihood.search(passes_of, stages, "Iterated filtering")
            self.likelihood.count(sum(stage.passes for stage in stages))
            for path, passes in zip(going, outcomes, strict=True):
                path.extend(passes, self.valued(end_of(passes)))
        return [path.peak for path in paths if not path.is_dropped]

    def _still_going(self, paths: list[Path]) -> list[Path]:
        """Each has a first stage. If the budget is short, it is then better spent on the higher half."""
        going = [path for path in paths if not (path.is_done or path.is_dropped)]
        if not going or not going[0].stages:
            return going
        if self._is_short_for(going):
            highest_first = sorted(paths, key=lambda path: -path.peak.value)
            for path in highest_first[max(2, len(paths) // 2) :]:
                path.is_dropped = not path.is_done
            going = [path for path in going if not path.is_dropped]
        return going if going and self._affordable(_STAGE_COST * len(going)) >= 1 else []

    def _is_short_for(self, going: list[Path]) -> bool:
        """Whether the budget will end before they have had their usual stages."""
        cost = _STAGE_COST * len(going) + _PASSES_A_QUADRATIC * len(self.reach)
        return going[0].stages + self._affordable(cost) < _USUAL_STAGES

    def _measured_at(self, u: Array) -> Quadratic | None:
        quadratic = fitted(self.likelihood, u, self.axes, self.reach)
        if quadratic:
            self.axes = quadratic.next_axes
        return quadratic

    def _caught_up(self, end: Peak, best: Peak) -> Peak:
        """A search that ended lower than the best goes on, on the scales of its own place."""
        rounds = self._affordable_rounds(_CATCHING_UP_ROUNDS)
        if self._is_level(end, best) or not rounds:
            return end
        return highest([end, self._climbed(end.u, self.axes, rounds)])

    def _is_level(self, end: Peak, top: Peak) -> bool:
        return Survey(self.ends, self.same_top, self.confirmations).is_level_with(end, top)

    def _climbed(self, u: Array, axes: Array, rounds: int) -> Peak:
        end, _ = climbed(self.likelihood, u, axes, self.reach, rounds)
        return self.valued(end)

    # Settling

    def _pooled(self, best: Peak) -> Peak:
        """Searches that reached one top err independently, so their mean is nearer. That of several tops is not."""
        level = [end.u for end in self.ends if self._is_level(end, best)]
        if len(level) < 2:
            return best
        return highest([self.valued(np.mean(level, axis=0)), self.valued(best.u)])

    def _moved_on(self, u: Array, rounds: int, repeats: int) -> tuple[Array, Quadratic | None]:
        rounds = max(1, self._affordable_rounds(rounds, repeats))
        end, last = climbed(self.likelihood, u, self.axes, self.reach, rounds, repeats)
        if last:
            self.axes = last.next_axes
        return end, last

    def _finish(self, u: Array) -> None:
        """For a kind of search that has more to place at the top before it is valued."""

    def _add_particles(self, u: Array, most: int) -> int:
        """Where the noise at u asks for it, and the user left them to pis. Returns their factor."""
        if not self.likelihood.context.automatic:
            return 1
        variance = self.likelihood.noise(np.column_stack([u, u])) ** 2
        factor = 1
        while 2 * factor <= most and variance / factor > _QUIET**2:
            factor *= 2
        self.likelihood = self.likelihood.with_particles(factor * self.likelihood.particles)
        return factor

    # The value of a point, from fresh estimates, since those that a search chose are flattered

    def valued(self, u: Array) -> Peak:
        return roughly_valued(self.likelihood, u)

    def _finely_valued(self, u: Array, repeats: int) -> Peak:
        scores = _estimates(self.likelihood, u, _FINE_RUNS)
        for error, runs in ((_FINE_ERROR, _FINE_RUNS), (_FAIR_ERROR, _FAIR_RUNS)):
            while _peak_of(u, scores).error > error and len(scores) < runs * repeats:
                more = min(len(scores), runs * repeats - len(scores))
                scores = np.vstack([scores, _estimates(self.likelihood, u, more)])
        return _peak_of(u, scores)


def roughly_valued(likelihood: Likelihood, u: Array) -> Peak:
    return _peak_of(u, _estimates(likelihood, u, _RUNS))


def _estimates(likelihood: Likelihood, u: Array, count: int) -> Array:
    """(count, independent factors of the likelihood)."""
    terms = likelihood.terms_at(np.repeat(u[:, None], count, axis=1), "Evaluating")
    return terms if likelihood.has_independent_terms else terms.sum(axis=1, keepdims=True)


def _peak_of(u: Array, scores: Array) -> Peak:
    return product_of([_peak_of_factor(u, column) for column in scores.T])


def _peak_of_factor(u: Array, scores: Array) -> Peak:
    """By the log of the estimates' mean."""
    finite = scores[scores > -np.inf]
    if not len(finite):
        return Peak(u, -math.inf)
    weights, log_mean, _ = normalise(scores)
    error = math.sqrt(len(scores) * weights.var(ddof=1))
    # That never exceeds one, however wild the estimates; the error of their logs' mean is a floor.
    return Peak(u, log_mean, max(error, float(finite.std()) / math.sqrt(len(finite))))


def _no_maximum(peak: Peak) -> Maximum:
    size = len(peak.u)
    nowhere = np.zeros(size, bool)
    shape = Shape(math.inf, np.full((size, 2), np.nan), at_edge=nowhere, at_wall=nowhere, fault=None)
    return Maximum(peak, np.full((size, size), np.nan), shape)
