"""The twisted filter: each proposal sees all the data, through a Gaussian approximation of the whole path.

It is the psi-APF of Vihola, Helske and Franks (2020); twist.py has the equations. `prepared` finds the most probable
path once, and keeps it as a guide. Each later run starts from the guide, finds the twist for its own parameters in a
Newton step or two, and then needs very few particles for a precise evidence.

Its particles describe the smoothed states, so an ordinary filter gives the filtered ones. That filter also takes over
where trial runs show the approximation to be poor. Where the ordinary filter itself fails and the dynamics are
linear, linear/sampler.py takes over from both.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import InstanceOf

from pis.contract.asking import offers, periods_of, unmet
from pis.contract.model import Model
from pis.contract.protocols import (
    CompiledStep,
    Conjugate,
    DrawingStep,
    GaussianStart,
    NoiseDriven,
    StateSpace,
)
from pis.core.errors import NumericalError
from pis.core.findings import Findings
from pis.core.resampling import resample
from pis.core.settings import Positive
from pis.core.summaries import summarise
from pis.core.types import Array, Dataset, Estimate
from pis.machine.aside import Wanted
from pis.machine.step_call import KernelStep, as_step
from pis.samplers.base import Context, Sampler, or_impossible
from pis.samplers.filters.auxiliary import Auxiliary
from pis.samplers.filters.collectors import Collector
from pis.samplers.filters.loop import Loop
from pis.samplers.filters.particle_filter import Bootstrap, PlainFilter
from pis.samplers.filters.smoothers import Ffbs
from pis.samplers.twisted import trial
from pis.samplers.twisted.base import TwistedFilter, add_twisted, backward_moves
from pis.samplers.twisted.guide import Guide, fit_trend, guide_from
from pis.samplers.twisted.linear.sampler import LinearTwisted, has_linear_states, linear_twisted
from pis.samplers.twisted.path_mode import SearchPlan, plan_search
from pis.samplers.twisted.proposal import TwistedProposal, gaussian_start, law_of_start, twisted_proposal
from pis.samplers.twisted.runs import Family, twisted_evidences, wanted_kernels
from pis.samplers.twisted.twist import MOST_COORDINATES

_ITERATIONS = 8  # of Newton's method, from a guide
# The search for the guide itself starts far off, and serves every later run, so it is longer and finer.
_GUIDE_ITERATIONS = 50
_GUIDE_TOLERANCE = 0.01
_TREND_REFINEMENT = 3  # modes that a trend is fitted to are found this many times as closely as usual
_MODES_A_SLOPE = 2  # a trend needs more modes than this for each of its slopes


def ordinary_filter(model: StateSpace) -> PlainFilter[StateSpace]:
    kind = Auxiliary if offers(model, Conjugate) else Bootstrap
    return kind(moves=0, regularize=0.0, qmc=False)


def _as_family(models: list[Any], coordinates: int) -> tuple[KernelStep, Family] | None:
    """The models' one compiled step, and their numbers as arrays; None if they have no such step or differ in form."""
    first = models[0]
    if not (offers(first, CompiledStep) and offers(first, GaussianStart)) or offers(first, DrawingStep):
        return None
    kernel = first.step_kernel
    noises = coordinates - len(first.variables)
    try:
        if any(model.noise_size != noises or model.step_kernel is not kernel for model in models):
            return None
        starts = [gaussian_start(model) for model in models]
        family = Family(
            parameters=np.array([model.kernel_parameters for model in models], float),
            start_means=np.array([start.mean for start in starts], float),
            start_roots=np.array([start.root for start in starts], float),
        )
    except (ValueError, NumericalError, ArithmeticError):  # arrays of unlike shapes, or an impossible model
        return None
    step = as_step(kernel)
    return (step, family) if isinstance(step, KernelStep) else None


def _rough_guide(model: NoiseDriven, pilot: Estimate) -> Guide:
    """From a pilot's filtered states. It has none for x_0, whose prior may be vague, so x_1 stands in for that."""
    start = law_of_start(model)
    keeps_prior_mean = len(pilot.mean) == 1 or not start.root.any()
    start_mean = start.mean if keeps_prior_mean else pilot.mean[0]
    start_sd = np.minimum(np.linalg.norm(start.root, axis=1), pilot.sd[0])
    return guide_from(np.vstack([start_mean, pilot.mean]), np.vstack([start_sd, pilot.sd]), model.noise_size)


def _is_small(model: NoiseDriven) -> bool:
    """Whether Newton's method can take every noise and variable as a coordinate."""
    return model.noise_size > 0 and model.noise_size + len(model.variables) <= MOST_COORDINATES


class Twisted(TwistedFilter):
    guide: InstanceOf[Guide] | None = None  # the mode at nearby parameters, once prepared
    tolerance: Positive = 0.6  # of Newton's last step, in standard deviations

    def objection(self, model: Model) -> str | None:
        if not offers(model, NoiseDriven):
            return unmet(model, NoiseDriven)
        if _is_small(model) or has_linear_states(model):
            return None
        return f"linear dynamics, or else some noise and at most {MOST_COORDINATES} variables and noises together"

    def later_kernels(self, model: NoiseDriven) -> list[Wanted]:
        if not (offers(model, CompiledStep) and _is_small(model)):
            return []
        return [*wanted_kernels(model.noise_size + len(model.variables)), Wanted(summarise), Wanted(resample)]

    def _plan(self) -> SearchPlan:
        assert self.guide is not None
        return plan_search(self.guide.widths, self.tolerance, _ITERATIONS)

    def _proposal(
        self, model: NoiseDriven, data: Dataset, context: Context, guess: Array | None = None
    ) -> TwistedProposal | None:
        """Twisted for this model, by a search from the guess or else from the guide. None if there is no twist."""
        assert self.guide is not None
        if guess is None:
            guess = self.guide.points.copy()
        return twisted_proposal(model, data.values, guess, self._plan(), context.rng)

    def prepared(self, model: NoiseDriven, data: Dataset, context: Context) -> Sampler[Any]:
        """A twisted filter with a guide, or else an ordinary one. The choice rests on runs of its own, so the
        evidence stays unbiased."""
        ordinary = ordinary_filter(model)
        context = replace(context.bare(), predictive_draws=0)
        pilots = _pilots(model, data, context)
        can_start = bool(pilots) and _is_small(model)
        needs_sites = has_linear_states(model) and (not can_start or trial.are_unsteady(pilots))
        if needs_sites and (linear := _tried_linear(model, data, context, pilots)):
            return linear
        if not can_start:
            return ordinary
        rough = _rough_guide(model, pilots[0])
        plan = plan_search(rough.widths, _GUIDE_TOLERANCE, _GUIDE_ITERATIONS)
        at_mode = twisted_proposal(model, data.values, rough.points.copy(), plan, context.rng)
        if at_mode is None:
            return ordinary
        guided = self.model_copy(update={"guide": replace(rough, points=at_mode.twist.points)})
        return guided if guided._passes_trial(model, data, context, pilots) else ordinary

    def _passes_trial(
        self, model: NoiseDriven, data: Dataset, context: Context, pilots: list[Estimate]
    ) -> bool:
        """Whether it is the more precise for its cost, and finds what the ordinary filter finds."""
        runs = self.trial_runs(self._proposal(model, data, context), data, context)
        if runs is None or trial.is_too_sure(runs, pilots, periods_of(model)):
            return False
        evidences = runs.log_evidences
        pilot_evidences = np.array([pilot.log_evidence for pilot in pilots])
        if trial.evidence_is_as_good(evidences, pilot_evidences):
            return True
        further_evidences = _further_pilots(model, data, context)
        return trial.evidence_is_as_good(evidences, np.append(pilot_evidences, further_evidences))

    def following(
        self, models: list[NoiseDriven], positions: Array, data: Dataset, context: Context
    ) -> "Twisted":
        """One that predicts the mode from a model's position, as these models show it to move."""
        assert self.guide is not None
        finer = self.model_copy(update={"tolerance": self.tolerance / _TREND_REFINEMENT})
        modes = []
        their_positions = []
        for model, position, guess in zip(models, positions, self.guide.starts_at(positions), strict=True):
            if proposal := finer._proposal(model, data, context, guess):
                modes.append(proposal.twist.points)
                their_positions.append(position)
        if len(modes) <= _MODES_A_SLOPE * positions.shape[1]:
            return self
        trend = fit_trend(np.array(their_positions), np.array(modes))
        return self.model_copy(update={"guide": replace(self.guide, trend=trend)})

    def _evidence(
        self, model: NoiseDriven, data: Dataset, context: Context, loop: Loop, guess: Array | None = None
    ) -> float:
        if self.guide is None:
            return self.prepared(model, data, context).log_evidence(model, data, context)
        proposal = self._proposal(model, data, context, guess)
        if proposal is None:
            return ordinary_filter(model).log_evidence(model, data, context)
        trace, _, _ = self._run(proposal, loop, context)
        return proposal.log_evidence(trace)

    def log_evidences(
        self, models: list[NoiseDriven], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        """In one compiled call where the models allow it, and otherwise one by one."""
        if self.guide is None:
            return super().log_evidences(models, positions, data, context)
        loop = self._loop(data.values, context)
        guesses = self.guide.starts_at(positions)
        step_and_family = None if context.own_resampler else _as_family(models, guesses.shape[2])
        if step_and_family is None:
            return [
                or_impossible(self._evidence, model, data, context, loop, guess)
                for model, guess in zip(models, guesses, strict=True)
            ]
        evidences: list[float] = twisted_evidences(*step_and_family, guesses, self._plan(), loop).tolist()
        for k, model in enumerate(models):
            if math.isnan(evidences[k]):  # it has no twist
                evidences[k] = or_impossible(ordinary_filter(model).log_evidence, model, data, context)
        return evidences

    def smooth(
        self, model: NoiseDriven, data: Dataset, context: Context, moves: int | None
    ) -> Estimate | None:
        if self.guide is None:
            guided = self.prepared(model, data, context)
            return guided.smooth(model, data, context, moves) if isinstance(guided, TwistedFilter) else None
        proposal = self._proposal(model, data, context)
        return None if proposal is None else self._smooth(proposal, data, context, moves)

    def run(self, model: NoiseDriven, data: Dataset, context: Context) -> Estimate:
        """An ordinary filter's estimate, with the twisted filter's evidence and smoothed states."""
        may_need_sites = self.guide is None and has_linear_states(model)
        if context.predictive_draws and not may_need_sites:
            return ordinary_filter(model).run(model, data, context)
        guided = self if self.guide else self.prepared(model, data, context)
        if isinstance(guided, LinearTwisted):
            return guided.run(model, data, context)
        if context.predictive_draws:
            return ordinary_filter(model).run(model, data, context)
        moves = backward_moves(context)
        twisted = guided.smooth(model, data, context, moves) if isinstance(guided, Twisted) else None
        if twisted and moves:  # the smoothing is done
            context = replace(context, smoother=None)
        estimate = ordinary_filter(model).run(model, data, context)
        if twisted:
            add_twisted(estimate, twisted)
            return estimate
        estimate.metrics["twisted"] = 0.0
        estimate.notes.append(
            "The Gaussian approximation of the path is poor here, so an ordinary filter ran instead."
        )
        return estimate

    def last_states(
        self, model: NoiseDriven, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        """From the filter that gives `run` its filtered states."""
        if self.guide is None and has_linear_states(model):
            guided = self.prepared(model, data, context)
            if isinstance(guided, LinearTwisted):
                return guided.last_states(model, data, context, count)
        return ordinary_filter(model).last_states(model, data, context, count)


def _pilots(model: NoiseDriven, data: Dataset, context: Context) -> list[Estimate]:
    """Empty if one fails."""
    ordinary = ordinary_filter(model)
    context = replace(context, particles=trial.PILOT_PARTICLES)
    try:
        return [ordinary.run(model, data, context) for _ in range(trial.PILOT_RUNS)]
    except NumericalError:
        return []


def _tried_linear(
    model: NoiseDriven, data: Dataset, context: Context, pilots: list[Estimate]
) -> LinearTwisted | None:
    linear = linear_twisted(model, data)
    if linear is None:
        return None
    runs = linear.trial_runs(linear.proposal(model, data, context), data, context)
    return linear if runs and trial.beats_unsteady_pilots(runs, pilots) else None


def _further_pilots(model: NoiseDriven, data: Dataset, context: Context) -> Array:
    """The log-evidences of those that do not fail."""
    ordinary = ordinary_filter(model)
    context = replace(context, particles=trial.PILOT_PARTICLES)
    evidences = np.array(
        [or_impossible(ordinary.log_evidence, model, data, context) for _ in range(trial.FURTHER_PILOT_RUNS)]
    )
    return evidences[evidences > -np.inf]


class TwistedSmoother(Ffbs):
    """Backward sampling through a twisted filter of its own, or else through the sampler's."""

    needs: ClassVar[tuple[Any, ...]] = (NoiseDriven,)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        twisted = Twisted()
        if not twisted.objection(model):
            apart = replace(context, rng=context.summary_rng, smoother=None)
            estimate = twisted.smooth(cast(NoiseDriven, model), data, apart, self.moves)
            if estimate is not None:
                return _AlreadySmoothed(estimate)
        return super().collector(model, data, context)


@dataclass
class _AlreadySmoothed(Collector):
    """Needs nothing of the sampler's filter, and hands over the twisted filter's result."""

    twisted: Estimate

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        pass

    def finish(self, estimate: Estimate) -> None:
        estimate.smoothed = self.twisted.smoothed
        estimate.warnings.add(*self.twisted.warnings)
