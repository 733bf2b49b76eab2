"""The twisted filter: each proposal sees all the data, through a Gaussian approximation of the whole path.

Its particles describe the smoothed states, so an ordinary filter gives the filtered ones. That filter also takes over
where trial runs show the approximation to be poor.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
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
from pis.core.linalg import root
from pis.core.settings import Positive
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.machine.step_call import KernelStep, as_step
from pis.samplers.base import Context, Sampler, or_impossible
from pis.samplers.filters.auxiliary import Auxiliary
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.collectors import Collector
from pis.samplers.filters.loop import Loop, Proposal
from pis.samplers.filters.particle_filter import Bootstrap, ParticleFilter, PlainFilter
from pis.samplers.filters.smoothers import BackwardSampling, Ffbs
from pis.samplers.twisted.path_mode import Guide, find_twist, fit_trend, guide_from
from pis.samplers.twisted.runs import twisted_evidences
from pis.samplers.twisted.twist import MOST_COORDINATES, Twist, add_promise, twisted_start

_PILOT_PARTICLES, _PILOT_RUNS, _FURTHER_PILOTS = 500, 4, 12
_TRIAL_PARTICLES, _TRIAL_RUNS = 32, 8
_PILOT_COST = 8  # against a trial run, whose Newton steps cost as much as its particles
_ITERATIONS = 8  # of Newton's method
_NO_LEVELS = np.empty(0)


def ordinary_filter(model: StateSpace) -> PlainFilter[StateSpace]:
    return (Auxiliary if offers(model, Conjugate) else Bootstrap)(moves=0, regularize=0.0, qmc=False)


def _gaussian_start(model: GaussianStart) -> tuple[Array, Array]:
    cov = model.initial_cov
    return model.initial_mean, np.sqrt(cov) if len(cov) == 1 else root(cov)


def _start_of(model: StateSpace) -> tuple[Array, Array]:
    """x_0's mean and root, or those of draws if it is not Gaussian."""
    if offers(model, GaussianStart):
        return _gaussian_start(model)
    x = model.sample_initial(200, np.random.default_rng(0))
    return x.mean(axis=0), root(np.atleast_2d(np.cov(x.T)))


def _stacked(models: list[Any], size: int) -> tuple[Any, list[Array]] | None:
    """The models' one compiled step, and their parameters and starts as arrays; None if they differ in form."""
    first = models[0]
    if not (offers(first, CompiledStep) and offers(first, GaussianStart)) or offers(first, DrawingStep):
        return None
    step, noises = first.step_kernel, size - len(first.variables)
    try:
        parts = [
            (each.kernel_parameters, *_gaussian_start(each))
            for each in models
            if each.noise_size == noises and each.step_kernel is step
        ]
        arrays = [np.array(part, float) for part in zip(*parts, strict=True)]
    except (ValueError, NumericalError, ArithmeticError):
        return None
    compiled = as_step(step)
    return (compiled, arrays) if isinstance(compiled, KernelStep) and len(parts) == len(models) else None


def _agrees(ours: Array, theirs: Array) -> bool:
    """Whether the twisted log-evidences are quiet enough for their cost, and no lower than the pilots'."""
    noise, their_noise = ours.var(ddof=1), theirs.var(ddof=1)
    shortfall = theirs.mean() - ours.mean() - min(noise, 1.0) / 2
    allowed = 0.1 + 3 * math.sqrt(noise / len(ours) + their_noise / len(theirs))
    return bool(noise < max(_PILOT_COST * their_noise, 0.3) and shortfall <= allowed)


class _TwistedProposal(BootstrapProposal):
    def __init__(self, model: NoiseDriven, rng: Rng) -> None:
        super().__init__(model, rng)
        self.reported, self.first = 0, _start_of(model)

    def start(self, count: int) -> Array:
        if not offers(self.model, GaussianStart):
            return super().start(count)
        self.first_weights, normals = (
            np.empty(count),
            self.rng.standard_normal((self.first[1].shape[1], count)),
        )
        return twisted_start(self.twist, *self.first, normals, self.first_weights)


class Twisted(ParticleFilter[NoiseDriven]):
    guide: InstanceOf[Guide] | None = None  # the mode at nearby parameters, once prepared
    tolerance: Positive = 0.6  # of Newton's last step, in standard deviations

    can_smooth: ClassVar[bool] = True
    in_words = "the twisted filter"

    def objection(self, model: Model) -> str | None:
        if not offers(model, NoiseDriven):
            return unmet(model, NoiseDriven)
        fits = model.noise_size > 0 and model.noise_size + len(model.variables) <= MOST_COORDINATES
        return None if fits else f"some noise, and at most {MOST_COORDINATES} variables and noises together"

    def floats_a_particle(self, model: NoiseDriven, steps: int) -> float:
        return 5 + 6 * len(model.variables)

    def _twisted(
        self,
        model: NoiseDriven,
        data: Dataset,
        context: Context,
        points: Array | None = None,
        iterations: int = _ITERATIONS,
    ) -> tuple[Proposal, float] | None:
        assert self.guide is not None
        proposal = _TwistedProposal(model, context.rng)
        if proposal.noise_size + len(proposal.first[0]) != self.guide.points.shape[1]:
            return None  # at these parameters the noise has another rank
        try:
            found = find_twist(
                proposal,
                data.values,
                proposal.first,
                self.guide.points.copy() if points is None else points,
                self.guide.widths,
                self.tolerance,
                iterations,
            )
        except NumericalError:
            return None
        if found is None:
            return None
        proposal.twist = found[0]
        return proposal, found[1]

    def _trial(self, model: NoiseDriven, data: Dataset, context: Context, pilots: list[Estimate]) -> bool:
        """Whether it is the more precise for its cost, and finds what the ordinary filter finds."""
        if (found := self._twisted(model, data, context)) is None:
            return False
        try:
            runs = [
                self._run(
                    found[0], self._loop(data.values, replace(context, particles=_TRIAL_PARTICLES)), context
                )
                for _ in range(_TRIAL_RUNS)
            ]
        except NumericalError:
            return False
        ours = np.array([trace.log_increments.sum() - found[1] for trace, _, _ in runs])
        theirs = np.array([pilot.log_evidence for pilot in pilots])
        # A mode that the approximation leaves out shows as a last state that is too sure, or as too little evidence.
        last = (
            np.hstack([state for _, state, _ in runs]).T,
            np.hstack([weights / weights.sum() for *_, weights in runs]),
        )
        spread = np.sqrt(describe(*last, _NO_LEVELS, periods_of(model))[1])
        if (2.5 * spread < np.min([pilot.sd[-1] for pilot in pilots], axis=0)).any():
            return False
        if _agrees(ours, theirs):
            return True
        # Four pilots can be lucky, and a false alarm makes learning ten times as slow.
        plain, many = ordinary_filter(model), replace(context, particles=_PILOT_PARTICLES)
        more = np.array(
            [or_impossible(plain.log_evidence, model, data, many) for _ in range(_FURTHER_PILOTS)]
        )
        return _agrees(ours, np.append(theirs, more[more > -np.inf]))

    def prepared(self, model: NoiseDriven, data: Dataset, context: Context) -> Sampler[Any]:
        """The choice rests on runs of its own, so the evidence stays unbiased."""
        plain = ordinary_filter(model)
        context = context.bare()
        try:
            pilots = [
                plain.run(model, data, replace(context, particles=_PILOT_PARTICLES))
                for _ in range(_PILOT_RUNS)
            ]
        except NumericalError:
            return plain
        mean, spread = _start_of(model)
        sd = np.vstack([np.minimum(np.linalg.norm(spread, axis=1), pilots[0].sd[0]), pilots[0].sd])
        first = mean if len(data.values) == 1 or not spread.any() else pilots[0].mean[0]
        guide = guide_from(np.vstack([first, pilots[0].mean]), sd, model.noise_size)
        if (found := Twisted(guide=guide, tolerance=0.01)._twisted(model, data, context, None, 50)) is None:
            return plain
        ready = self.model_copy(update={"guide": replace(guide, points=found[0].twist.points)})
        return ready if ready._trial(model, data, context, pilots) else plain

    def following(
        self, models: list[NoiseDriven], positions: Array, data: Dataset, context: Context
    ) -> "Twisted":
        """One that predicts the mode from a model's position, as these models show it to move."""
        assert self.guide is not None
        close = self.model_copy(update={"tolerance": self.tolerance / 3})
        starts = self.guide.starts_at(positions)
        found = [
            close._twisted(model, data, context, start) for model, start in zip(models, starts, strict=True)
        ]
        modes = [each[0].twist.points for each in found if each]
        if len(modes) <= 2 * positions.shape[1]:
            return self
        trend = fit_trend(positions[[bool(each) for each in found]], np.array(modes))
        return self.model_copy(update={"guide": replace(self.guide, trend=trend)})

    def _evidence(
        self, model: NoiseDriven, data: Dataset, context: Context, loop: Loop, points: Array | None = None
    ) -> float:
        if self.guide is None:
            return self.prepared(model, data, context).log_evidence(model, data, context)
        if (found := self._twisted(model, data, context, points)) is None:
            return ordinary_filter(model).log_evidence(model, data, context)
        return float(self._run(found[0], loop, context)[0].log_increments.sum()) - found[1]

    def log_evidences(
        self, models: list[NoiseDriven], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        if self.guide is None:
            return super().log_evidences(models, positions, data, context)
        loop, starts = self._loop(data.values, context), self.guide.starts_at(positions)
        if context.own_resampler or not (alike := _stacked(models, starts.shape[2])):
            pairs = zip(models, starts, strict=True)
            return [
                or_impossible(self._evidence, model, data, context, loop, start) for model, start in pairs
            ]
        scores = twisted_evidences(
            *alike, starts, self.guide.widths, self.tolerance, _ITERATIONS, loop
        ).tolist()
        return [
            or_impossible(ordinary_filter(model).log_evidence, model, data, context)
            if math.isnan(score)
            else score
            for model, score in zip(models, scores, strict=True)
        ]

    def smooth(
        self, model: NoiseDriven, data: Dataset, context: Context, moves: int | None
    ) -> Estimate | None:
        """The evidence, the ESS and, with `moves`, the smoothed states. None if the approximation is poor."""
        ready = self if self.guide else self.prepared(model, data, context)
        if not isinstance(ready, Twisted) or (found := ready._twisted(model, data, context)) is None:
            return None
        collectors: list[Collector] = []
        if moves is not None:
            collectors.append(
                BackwardSampling(model, data, context, moves, partial(_promise, found[0].twist))
            )
        estimate = self.filter(found[0], collectors, data.values, context)
        estimate.log_evidence = (estimate.log_evidence or 0.0) - found[1]
        estimate.warnings.discard("outlier")  # its increments are not those of single observations
        estimate.tables.pop("diagnostics", None)
        return estimate

    def run(self, model: NoiseDriven, data: Dataset, context: Context) -> Estimate:
        moves = context.smoother.moves if isinstance(context.smoother, Ffbs) else None
        if context.predictive_draws:
            return ordinary_filter(model).run(model, data, context)
        twisted = self.smooth(model, data, context, moves)
        plain = ordinary_filter(model).run(
            model, data, replace(context, smoother=None) if twisted and moves else context
        )
        plain.metrics["twisted"] = float(twisted is not None)
        if twisted is None:
            plain.notes.append(
                "The Gaussian approximation of the path is poor here, so an ordinary filter ran instead."
            )
            return plain
        plain.metrics["twisted_ess"], plain.log_evidence = twisted.metrics["ess"], twisted.log_evidence
        plain.smoothed = twisted.smoothed or plain.smoothed
        plain.warnings.add(*twisted.warnings)
        return plain


def _promise(twist: Twist, t: int, state: Array) -> Array:
    add_promise(twist, t, 1.0, state, scores := np.zeros(state.shape[1]))
    return scores


class TwistedSmoother(Ffbs):
    """Backward sampling through a twisted filter of its own, or else through the sampler's."""

    needs: ClassVar[tuple[Any, ...]] = (NoiseDriven,)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        own = replace(context, rng=context.summary_rng, smoother=None)
        found = (
            Twisted().smooth(cast(NoiseDriven, model), data, own, self.moves)
            if not Twisted().objection(model)
            else None
        )
        return super().collector(model, data, context) if found is None else _Finished(found)


@dataclass
class _Finished(Collector):
    found: Estimate

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        pass

    def finish(self, estimate: Estimate) -> None:
        estimate.smoothed = self.found.smoothed
        estimate.warnings.add(*self.found.warnings)
