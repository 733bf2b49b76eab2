"""The twisted filter for linear Gaussian dynamics: importance sampling after Durbin and Koopman (1997), with resampling.

Its twist comes from the model alone, so it serves where an ordinary filter cannot even find the path.
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from pydantic import InstanceOf

from pis.contract.asking import offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import CompiledStep, NoiseDriven
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Findings
from pis.core.resampling import NEVER, USUAL, draw_ancestors
from pis.core.settings import Positive
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, or_impossible
from pis.samplers.diagnostics import collapse_warning
from pis.samplers.filters.collectors import collectors_for
from pis.samplers.filters.loop import Loop
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.twisted import trial
from pis.samplers.twisted.base import TwistedFilter, add_twisted, backward_moves
from pis.samplers.twisted.linear import measuring, together
from pis.samplers.twisted.linear.approximation import Approximation, LinearStates, approximate, settle
from pis.samplers.twisted.linear.filtering import RedrawingProposal, VaguelyObserved
from pis.samplers.twisted.linear.guide import SiteGuide, guide_of, has_several_peaks, search
from pis.samplers.twisted.linear.measuring import Measurement
from pis.samplers.twisted.linear.rivals import rival_warning
from pis.samplers.twisted.linear.signals import observed_rows
from pis.samplers.twisted.proposal import TwistedProposal

_CLOSE_TOLERANCE = 0.05  # for a run that gives states, beside which a few more sweeps cost little
_SWEEPS_TO_JUDGE = 20
_LEAST_OTHERS = 4  # models, to show that the parameters leave the density alone
_QUIET = 0.25  # an sd of the log-evidence that resampling could not usefully lower


def has_linear_states(model: Model) -> bool:
    """Angles are left out, since a Gaussian does not wrap."""
    return offers(model, LinearStates) and not periods_of(model).any()


def _proposal_of(approximation: Approximation, rng: Rng) -> TwistedProposal:
    proposal = TwistedProposal(approximation.problem.model, rng)
    proposal.twist = approximation.twist
    proposal.log_determinant = approximation.log_determinant
    return proposal


class LinearTwisted(TwistedFilter):
    guide: InstanceOf[SiteGuide]
    tolerance: Positive = 0.6  # of the last sweep's move, in standard deviations
    reuses_sites: bool = True  # where they still fit; the evidence is then not smooth in the parameters
    scores_together: bool = False  # whether the parameters are known to leave the rows' densities alone
    measurement: InstanceOf[Measurement] | None = None  # of the filtered states, at typical parameters

    def _approximation(self, model: NoiseDriven, data: Dataset) -> Approximation | None:
        guide = self.guide.for_rows(len(data.values))
        return guide.approximation(cast(LinearStates, model), data.values, self.tolerance, self.reuses_sites)

    def _closely(self, model: NoiseDriven, data: Dataset) -> Approximation | None:
        close = self.model_copy(update={"tolerance": _CLOSE_TOLERANCE, "reuses_sites": False})
        return close._approximation(model, data)

    def proposal(self, model: NoiseDriven, data: Dataset, context: Context) -> TwistedProposal | None:
        approximation = self._approximation(model, data)
        return None if approximation is None else _proposal_of(approximation, context.rng)

    def _evidence(self, model: NoiseDriven, data: Dataset, context: Context, loop: Loop) -> float:
        proposal = self.proposal(model, data, context)
        if proposal is None:
            return plain_bootstrap().log_evidence(model, data, context)
        trace, _, _ = self._run(proposal, loop, context)
        return proposal.log_evidence(trace)

    def log_evidences(
        self, models: list[Any], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        if not self.scores_together or len(models) == 1:
            return super().log_evidences(models, positions, data, context)
        size = max(1, together.MOST_HELD // (self.guide.path.size * context.particles))
        batches = [models[first : first + size] for first in range(0, len(models), size)]
        return [evidence for batch in batches for evidence in self._together(batch, data, context)]

    def _together(self, models: list[Any], data: Dataset, context: Context) -> list[float]:
        loop = self._loop(data.values, replace(context, policy=NEVER))
        evidences = np.empty(len(models))
        drawn = {}
        for k, model in enumerate(models):
            approximation = self._approximation(model, data)
            if approximation is None:
                evidences[k] = or_impossible(plain_bootstrap().log_evidence, model, data, context)
                continue
            proposal = _proposal_of(approximation, context.rng)
            try:
                drawn[k] = together.draw_paths(proposal, approximation.problem.dynamics, loop)
            except NumericalError:
                evidences[k] = -np.inf
        if drawn:
            evidences[list(drawn)] = together.score_together(models[0], data.values, list(drawn.values()))
        return evidences.tolist()

    def among(
        self, model: NoiseDriven, others: list[Any], data: Dataset, context: Context
    ) -> "LinearTwisted":
        """One that scores models together, if these far-flung others have this one's density, and its weights are
        even enough to do without resampling."""
        if offers(model, CompiledStep) or len(others) < _LEAST_OTHERS:
            return self
        trying = replace(context.bare(), particles=trial.TRIAL_PARTICLES)
        quicker = self.model_copy(update={"scores_together": True})
        try:
            if not together.share_a_density([model, *others], data.values, self.guide.path):
                return self
            evidences = quicker.log_evidences([model] * trial.TRIAL_RUNS, np.empty(0), data, trying)
        except PisError:  # a fault will be met again, and reported with its parameters
            return self
        return quicker if np.std(evidences) < _QUIET else self

    def smooth(
        self, model: NoiseDriven, data: Dataset, context: Context, moves: int | None
    ) -> Estimate | None:
        whole = self._closely(model, data)
        return None if whole is None else self._smooth(_proposal_of(whole, context.rng), data, context, moves)

    def run(self, model: NoiseDriven, data: Dataset, context: Context) -> Estimate:
        whole = self._closely(model, data)
        if whole is None:
            return plain_bootstrap().run(model, data, context)
        moves = backward_moves(context)
        estimate, misfits = self._filtered(whole, data, replace(context, smoother=None))
        if context.smoother or not (self.measurement or context.predictive_draws):
            if context.smoother and not moves:  # these paths seldom merge, so no lag is needed
                moves = 1
            add_twisted(estimate, self._smooth(_proposal_of(whole, context.rng), data, context, moves))
        measurement = self.measurement
        if measurement is None and context.detailed:
            measurement = self._measure(whole, estimate, misfits, context)
        if measurement:
            estimate.metrics["filtered_error"] = measurement.error
            estimate.warnings.add(measurement.warning, measurement.rival)
        return estimate

    def last_states(
        self, model: NoiseDriven, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        """No row follows the last, so there the twisted particles describe the filtered state."""
        whole = self._closely(model, data)
        if whole is None:
            return plain_bootstrap().last_states(model, data, context, count)
        proposal = _proposal_of(whole, context.rng)
        _, state, weights = self._run(proposal, self._loop(data.values, context), context)
        return state.take(draw_ancestors(weights, context.rng, count), axis=1).T, Findings()

    def measured(self, model: NoiseDriven, data: Dataset, context: Context) -> "LinearTwisted":
        """For runs at many parameters near this model's, which then share one measurement and skip the evidence."""
        whole = self._closely(model, data)
        if whole is None:
            return self
        estimate, misfits = self._filtered(whole, data, context.bare())
        return self.model_copy(update={"measurement": self._measure(whole, estimate, misfits, context)})

    def _filtered(self, whole: Approximation, data: Dataset, context: Context) -> tuple[Estimate, Array]:
        """Also each site's misfit on arrival."""
        proposal = RedrawingProposal(whole, context.rng)
        observed = cast(Model, VaguelyObserved(whole.problem.model, whole.path))
        collectors = [*collectors_for(observed, data, context), proposal]
        estimate = self.filter(proposal, collectors, data.values, replace(context, policy=NEVER))
        # Its weights are those of single rows, and say nothing of the evidence.
        estimate.log_evidence = None
        estimate.metrics.pop("pareto_k", None)
        estimate.tables.pop("diagnostics", None)
        for kind in ("outlier", "heavy_tail", "collapse"):
            estimate.warnings.discard(kind)
        if collapse := collapse_warning(
            estimate.curves["ess_by_step"], context.particles, "Use more particles."
        ):
            estimate.warnings.add(replace(collapse, about=About.STATES))
        return estimate, proposal.misfits

    def _measure(
        self, whole: Approximation, filtered: Estimate, misfits: Array, context: Context
    ) -> Measurement:
        judging = replace(
            context.bare(),
            particles=measuring.PARTICLES,
            policy=USUAL,
            own_resampler=None,
            rng=context.summary_rng,
        )
        measurement = self._measure_filtered(whole, filtered, misfits, judging)
        return measurement._replace(
            rival=rival_warning(whole, partial(self._evidence_under, context=judging))
        )

    def _evidence_under(self, approximation: Approximation, context: Context) -> float:
        proposal = _proposal_of(approximation, context.rng)
        try:
            trace, _, _ = self._run(proposal, self._loop(approximation.problem.y, context), context)
        except NumericalError:
            return -np.inf
        return proposal.log_evidence(trace)

    def _measure_filtered(
        self, whole: Approximation, filtered: Estimate, misfits: Array, judging: Context
    ) -> Measurement:
        names = list(whole.problem.model.variables)
        gaps = []
        for row in measuring.rows_to_judge(whole.problem.y, misfits, len(names)):
            rows = row + 1
            first = approximate(whole.problem.first(rows), whole.sites.first(rows), whole.path[: rows + 1])
            if first is None:
                return measuring.unmeasured(row)
            so_far = settle(first, _CLOSE_TOLERANCE, _SWEEPS_TO_JUDGE)
            try:
                gaps += measuring.gaps_at(
                    row, filtered, names, partial(self._last_particles, so_far, judging)
                )
            except NumericalError:
                return measuring.unmeasured(row)
        return measuring.measurement_of(gaps, judging.tolerance)

    def _last_particles(self, approximation: Approximation, context: Context) -> tuple[Array, Array]:
        loop = self._loop(approximation.problem.y, context)
        _, state, weights = self._run(_proposal_of(approximation, context.rng), loop, context)
        return state, weights


def linear_twisted(model: NoiseDriven, data: Dataset) -> LinearTwisted | None:
    """With a guide at this model; None if there is no Gaussian approximation, or one would miss a mode."""
    if not len(observed_rows(data.values)):
        return None
    with np.errstate(all="ignore"):
        searched = search(cast(LinearStates, model), data.values)
        if searched is None or has_several_peaks(searched[0]):
            return None
        return LinearTwisted(guide=guide_of(*searched))
