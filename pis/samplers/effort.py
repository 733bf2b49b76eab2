"""Raises the runs and particles behind states, predictions or a forecast until their error is within the tolerance.

Work is counted and never timed, so that a seed settles the answer. Its unit is one step of one variable of a particle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import CompiledStep
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Estimate
from pis.samplers.base import Context
from pis.samplers.diagnostics import NOISELESS
from pis.samplers.monte_carlo_error import Error

_MOST_WORK = 3e8  # in one attempt: some seconds
_LAST_PUSH = 5  # times that is allowed, where it promises to spare the user a warning and a second run
_USUAL_TOLERANCE = 0.05  # below it, the limit of work grows as the work that is needed does
_MOST_RUNS = 4096  # about as many as a learner has draws
_MOST_HELD = 3e7  # numbers in memory, as summaries of runs or as one run's particles

# What things cost, in that unit.
_BUILDING_A_MODEL = 100_000
_MIXING_A_SUMMARY = 20
_INTERPRETED_STEP = 3000
_INTERPRETED_PARTICLE = 3
_DRAWING_A_VALUE = 4
_COPIES_OF_A_PARTICLE = 8  # that a filter holds

_MARGIN = 1.3  # on the growth that the error asks for, since that is itself measured with error
_LEAST_GROWTH = 1.5  # that is worth another attempt
_MOST_GROWTH = 4.0  # since one far draw among few can overstate the error several times
_GROWTH_AFTER_COLLAPSE = 4.0

_MISSED = 2  # times the tolerance: nearer than that, the noise of the error's own measure may be the cause
_GRAVE_ERROR = 0.2  # sds: the worst of many numbers may then be off by half of one


@dataclass(frozen=True)
class Effort:
    runs: int
    particles: int  # in each; zero for a filter that has none
    keeps_alive: bool = False  # whether states that have no noise are jittered

    def applied_to(self, context: Context) -> Context:
        return replace(context, particles=self.particles, keeps_alive=self.keeps_alive)


@dataclass(frozen=True)
class Attempt:
    effort: Effort
    estimate: Estimate
    error: Error


@dataclass(frozen=True)
class Costs:
    a_run: float  # besides its particles
    a_particle: float  # in one run
    most_runs: float
    most_particles: float

    def of(self, effort: Effort) -> float:
        return effort.runs * (self.a_run + effort.particles * self.a_particle)

    def with_paths(self, steps: int, width: int) -> "Costs":
        """If each particle also draws a path of so many steps and names, which are summarised."""
        return replace(
            self,
            a_run=self.a_run + steps * _INTERPRETED_STEP,
            a_particle=self.a_particle + steps * width * _DRAWING_A_VALUE,
        )


def costs_of(model: Model, rows: int, summaries: int, has_particles: bool, passes: float = 1.0) -> Costs:
    """Of a filter over so many rows, whose runs each leave so many summaries. A smoother counts as several passes."""
    size = max(1, len(model.variables))
    a_step = size**2
    a_particle = passes * rows * model.moves_a_row * size
    if has_particles and (passes > 1 or not offers(model, CompiledStep)):
        a_step = _INTERPRETED_STEP
    if not offers(model, CompiledStep):
        a_particle *= _INTERPRETED_PARTICLE
    return Costs(
        a_run=_BUILDING_A_MODEL + rows * a_step + summaries * _MIXING_A_SUMMARY,
        a_particle=a_particle,
        most_runs=min(_MOST_RUNS, _MOST_HELD / max(1, summaries)),
        most_particles=_MOST_HELD / (_COPIES_OF_A_PARTICLE * size),
    )


def room_beyond(effort: Effort, costs: Costs, tolerance: float) -> float:
    """The limit of work, as a multiple of this effort's."""
    return _MOST_WORK * max(1.0, _USUAL_TOLERANCE / tolerance) ** 2 / costs.of(effort)


def refined(
    attempt: Callable[[Effort], Attempt], first: Effort, costs: Costs, tolerance: float, adds_runs: bool
) -> Attempt:
    """The last attempt. More runs serve where each has its own parameters, and else more particles do."""
    latest = attempt(first)
    while effort := _next_effort(latest, costs, tolerance, adds_runs):
        try:
            latest = attempt(effort)
        except PisError:
            if not effort.keeps_alive:
                raise
            break  # the jitter has left the model's domain, so the attempt before stands, with its warning
    return latest


def _next_effort(latest: Attempt, costs: Costs, tolerance: float, adds_runs: bool) -> Effort | None:
    effort = latest.effort
    warnings = latest.estimate.warnings
    room = room_beyond(effort, costs, tolerance)
    if NOISELESS in warnings and not effort.keeps_alive:
        alive = replace(effort, keeps_alive=True)
        return _more_particles(alive, min(_GROWTH_AFTER_COLLAPSE, room), costs) or alive
    if NOISELESS in warnings or "collapse" in warnings:
        return _more_particles(effort, min(_GROWTH_AFTER_COLLAPSE, room), costs)
    if latest.error.of_runs <= tolerance:
        return None
    wanted = max(_LEAST_GROWTH, _MARGIN * (latest.error.of_runs / tolerance) ** 2)
    growth = min(wanted, _MOST_GROWTH, room)
    if growth < _LEAST_GROWTH:
        growth = _last_push(latest.error, tolerance, room)
    return _more_runs(effort, growth, costs) if adds_runs else _more_particles(effort, growth, costs)


def _last_push(error: Error, tolerance: float, room: float) -> float:
    """At the limit of work: the growth that would bring a missed error near enough, or else none."""
    left_for_runs = (_MISSED * tolerance) ** 2 - error.of_posterior**2
    if not 0 < left_for_runs < error.of_runs**2:
        return 1.0
    needed = max(_LEAST_GROWTH, _MARGIN * error.of_runs**2 / left_for_runs)
    # Growth in steps, as before the limit, measures the error again, which may then ask for less.
    growth = min(needed, _MOST_GROWTH, _LAST_PUSH * room)
    return growth if needed < _MOST_GROWTH * _LAST_PUSH * room else 1.0


def _more_particles(effort: Effort, growth: float, costs: Costs) -> Effort | None:
    particles = min(growth * effort.particles, costs.most_particles)
    if not effort.particles or particles < _LEAST_GROWTH * effort.particles:
        return None
    return replace(effort, particles=math.ceil(particles))


def _more_runs(effort: Effort, growth: float, costs: Costs) -> Effort | None:
    runs = min(growth * effort.runs, costs.most_runs)
    if runs < _LEAST_GROWTH * effort.runs:
        return None
    return replace(effort, runs=math.ceil(runs))


def more_work_advice(tolerance: float) -> str:
    return f"Set tolerance={min(tolerance, _USUAL_TOLERANCE) / 5:.2g}, which allows 25 times the work."


def roughness_warning(what: str, about: About, error: Error, tolerance: float) -> Finding | None:
    if error.total <= _MISSED * tolerance:
        return None
    if error.of_posterior > error.of_runs:
        cause = "since the parameters have too few draws"
        way_out = "Raise sampler.draws for learn, sampler.iterations for pmmh, or particles for liu_west."
    else:
        cause = "at the limit of work"
        way_out = more_work_advice(tolerance)
    return Finding(
        f"rough_{what}",
        about,
        Gravity.GRAVE if error.total > _GRAVE_ERROR else Gravity.CAUTION,
        message=f"The Monte Carlo error of the {what} is {error.total:.2g} standard deviations, above "
        f"tolerance={tolerance:g}, {cause}.",
        way_out=way_out,
    )


def add_accuracy(estimate: Estimate, what: str, about: About, error: Error, tolerance: float) -> None:
    """The measured error, as a warning or else as evidence for the verdict."""
    if warning := roughness_warning(what, about, error, tolerance):
        estimate.warnings.add(warning)
    elif error.total:
        estimate.agreements.append(f"the Monte Carlo error of the {what} is {error.total:.1g} sds")
