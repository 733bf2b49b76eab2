"""Runs of a filter from one origin to the end, at draws of the parameters, and their weights after each row.

Every run gives the rows' densities. Only some also predict, since that costs many times as much.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pis.checks.backtest.ahead import Ahead, PathDrawer, gaussians_ahead
from pis.checks.backtest.filters import Followed, follow
from pis.checks.backtest.held_out import HeldOut, first_rows
from pis.contract.asking import offers
from pis.contract.protocols import CompiledStep
from pis.core.errors import ModelError, NumericalError
from pis.core.types import Array
from pis.samplers.base import Context
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.learnt import Learnt


class Sizes(NamedTuple):
    runs: int
    spacing: int  # one run in so many predicts


_EXACT_DRAWS = Sizes(1000, 10)
_DEAR_DRAWS = Sizes(320, 8)  # where a run has particles, or steps in Python
_NOISY_POINT = Sizes(16, 1)  # enough to measure their error
_EXACT_POINT = Sizes(1, 1)

_PATHS = 4000  # from each origin, over all runs, which places a 5% quantile to 0.03 sds
_LEAST_PATHS = 200
_MOST_HELD = 3e7  # drawn numbers
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples spread evenly between 0 and 1

_LEAST_PARTICLES = 250
_SHARE_OF_THE_PARTICLES = 4  # at a point, each run gets one in so many of those that the user asked for
_TRIAL_RUNS = 8
_TRIAL_ROWS = 200
_TRIAL_BLOCK = 10  # rows, within which a filter's errors go together
_VARIANCE_AT_A_DRAW = 0.3  # of a run's total score; it lowers the draws' ESS by a quarter
_NATS_A_TOLERANCE = 2.0  # the error that is wanted of the total score at a point
_USUAL_TOLERANCE = 0.05
_MOST_COMPILED_STEPS = 4e8  # of one variable of one particle, over all runs: some seconds
_MOST_PLAIN_STEPS = 1e8
_MOST_PARTICLES = 100_000


@dataclass(frozen=True)
class Plan:
    held: HeldOut
    learnt: Learnt
    origin: int
    context: Context


class _Task(NamedTuple):
    point: Array  # (coordinates, 1)
    seed: int
    paths: int  # from each origin; zero for a run that does not predict
    phase: float


class _Run(NamedTuple):
    followed: Followed
    ahead: Ahead | None


class Ensemble:
    """Arrays are (runs, rows from the origin on), but `log_weights` begins with a column for the origin itself."""

    def __init__(self, plan: Plan) -> None:
        sizes = _sizes(plan.learnt)
        context = replace(plan.context, particles=_particles(plan, sizes.runs))
        self.plan = replace(plan, context=context)
        chosen = plan.learnt.evenly_chosen(sizes.runs, context.rng)
        self.predicting = np.arange(sizes.spacing // 2, sizes.runs, sizes.spacing)
        self.learners_share = float(chosen.draw_weights.mean())  # one over the ESS of the learner's draws
        runs = _run_all(self.plan, self._tasks(chosen.points))
        self.aheads = [runs[k].ahead for k in self.predicting]
        self.particle_ess = np.array([run.followed.ess for run in runs])
        increments = np.array([run.followed.log_increments for run in runs])
        self.log_weights = np.pad(np.cumsum(increments, axis=1), [(0, 0), (1, 0)])

    def _tasks(self, points: Array) -> list[_Task]:
        held = self.plan.held
        cells = (held.end - held.first) * held.horizons * held.data.values.shape[1]
        paths = np.clip(_MOST_HELD / cells, _LEAST_PATHS, _PATHS)
        counts = np.zeros(points.shape[1], int)
        counts[self.predicting] = 2 * math.ceil(paths / len(self.predicting) / 2)
        phases = np.zeros(len(counts))
        phases[self.predicting] = (0.5 + _GOLDEN_RATIO * np.arange(len(self.predicting))) % 1
        seeds = self.plan.context.rng.integers(2**63, size=len(counts))
        return [_Task(points[:, [k]], int(seeds[k]), int(counts[k]), phases[k]) for k in range(len(counts))]

    def log_evidences(self) -> Array:
        """Of the rows from the origin up to each later one, given those before the origin."""
        return np.logaddexp.reduce(self.log_weights, axis=0) - math.log(len(self.log_weights))

    def ess_shares(self) -> Array:
        """Zero once every run has failed."""
        relative_weights = np.exp(self.log_weights - self.log_evidences())
        return np.nan_to_num(1 / (relative_weights**2).mean(axis=0))

    def variance(self, rows: int) -> float:
        """Of the log-evidence of so many rows: what these runs leave, and the learner's draws behind them."""
        spread = max(1 / self.ess_shares()[rows] - 1, 0.0)
        return float(spread * (1 / max(len(self.log_weights) - 1, 1) + self.learners_share))


def _sizes(learnt: Learnt) -> Sizes:
    sampler, _ = learnt.models_at(learnt.middling())
    if learnt.is_one_point:
        return _NOISY_POINT if sampler.uses_particles else _EXACT_POINT
    return _EXACT_DRAWS if isinstance(sampler, Kalman) else _DEAR_DRAWS


def _particles(plan: Plan, runs: int) -> int:
    """For each run, by trials on the known rows: the particles that the whole run chose have seen the later ones."""
    context = plan.context
    sampler, models = plan.learnt.models_at(plan.learnt.middling())
    if not sampler.uses_particles or not models:
        return _LEAST_PARTICLES
    least = _LEAST_PARTICLES
    wanted_variance = _VARIANCE_AT_A_DRAW * context.tolerance / _USUAL_TOLERANCE
    if plan.learnt.is_one_point:
        wanted_variance = runs * (_NATS_A_TOLERANCE * context.tolerance) ** 2
        if not context.automatic:
            least = max(least, context.particles // _SHARE_OF_THE_PARTICLES)
    variance = _variance_a_row(plan) * (plan.held.end - plan.origin)
    most_steps = _MOST_COMPILED_STEPS if offers(models[0], CompiledStep) else _MOST_PLAIN_STEPS
    most_steps *= max(1.0, _USUAL_TOLERANCE / context.tolerance) ** 2
    affordable = most_steps / (runs * plan.held.end * len(models[0].variables) * models[0].moves_a_row)
    return int(max(least, min(_LEAST_PARTICLES * variance / wanted_variance, affordable, _MOST_PARTICLES)))


def _variance_a_row(plan: Plan) -> float:
    """Of a run's score with the least particles. Infinite if a trial fails."""
    rows = min(plan.origin // 2, _TRIAL_ROWS)
    context = replace(plan.context, particles=_LEAST_PARTICLES)
    trial = Plan(replace(plan.held, end=plan.origin), plan.learnt, plan.origin - rows, context)
    seeds = context.rng.integers(2**63, size=_TRIAL_RUNS).tolist()
    runs = [_run(trial, _Task(plan.learnt.middling(), seed, 0, 0.0)) for seed in seeds]
    increments = np.array([run.followed.log_increments for run in runs])
    if not np.isfinite(increments).all():
        return math.inf
    blocks = np.add.reduceat(increments, np.arange(0, rows, _TRIAL_BLOCK), axis=1)
    return float(blocks.var(axis=0, ddof=1).sum() / rows)


def _run_all(plan: Plan, tasks: list[_Task]) -> list[_Run]:
    scheduler = plan.context.scheduler
    runs = []
    with scheduler.bar(len(tasks), "run", "Predicting") as bar:
        for run in scheduler.map(_run, plan, tasks):
            runs.append(run)
            bar.update()
    return runs


def _run(plan: Plan, task: _Task) -> _Run:
    """A run that fails at a row has zero density from there on, and must still serve the rows before."""
    sampler, models = plan.learnt.models_at(task.point)
    run = None
    if models:
        run = _longest_run(sampler, models[0].given(plan.held.data), plan, task)
    followed, ahead = run or _Run(Followed(np.empty(0), np.empty(0)), None)
    lost_rows = (0, plan.held.end - plan.origin - len(followed.ess))
    if task.paths and ahead is None:
        ahead = Ahead(plan.held, plan.origin, task.paths)
    if lost_rows[1]:
        increments = np.pad(followed.log_increments, lost_rows, constant_values=-np.inf)
        followed = Followed(increments, np.pad(followed.ess, lost_rows))
    return _Run(followed, ahead)


def _longest_run(sampler: Any, model: Any, plan: Plan, task: _Task) -> _Run | None:
    """By bisection, since with one seed a shorter run is the beginning of a longer one."""
    longest = None
    passes = plan.origin - 1
    fails = plan.held.end + 1
    rows = plan.held.end
    while fails - passes > 1:
        try:
            longest = _run_until(rows, sampler, model, plan, task)
            passes = rows
        except ModelError:
            raise
        except (NumericalError, ArithmeticError, np.linalg.LinAlgError):
            fails = rows
        rows = (passes + fails) // 2
    return longest


def _run_until(rows: int, sampler: Any, model: Any, plan: Plan, task: _Task) -> _Run:
    held = plan.held
    data = held.data if rows == len(held.data.values) else first_rows(held.data, rows)
    rng, paths_rng = np.random.default_rng(task.seed).spawn(2)
    context = replace(plan.context, rng=rng, summary_rng=paths_rng, keeps_alive=plan.learnt.keeps_alive)
    needs_joint_paths = held.cells.units.needs_paths and held.horizons > 1
    if task.paths and (needs_joint_paths or not isinstance(sampler, Kalman)):
        drawer = PathDrawer(model, held, plan.origin, task.paths, paths_rng)
        return _Run(follow(sampler, model, data, plan.origin, context, drawer.visit), drawer.ahead)
    followed = follow(sampler, model, data, plan.origin, context, None)
    ahead = None
    if task.paths:
        with suppress(NumericalError):
            ahead = gaussians_ahead(model, held, plan.origin, task.paths, task.phase)
    return _Run(followed, ahead)
