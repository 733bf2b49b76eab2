"""What the twisted filters share, however they find their twist."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from pis.contract.protocols import NoiseDriven
from pis.core.errors import NumericalError
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.filters.collectors import Collector
from pis.samplers.filters.particle_filter import ParticleFilter
from pis.samplers.filters.smoothers import BackwardSampling, Ffbs
from pis.samplers.twisted import trial
from pis.samplers.twisted.proposal import TwistedProposal


class TwistedFilter(ParticleFilter[NoiseDriven]):
    can_smooth: ClassVar[bool] = True
    draws_last_states: ClassVar[bool] = True
    in_words = "the twisted filter"

    def floats_a_particle(self, model: NoiseDriven, steps: int) -> float:
        return 5 + 6 * len(model.variables)

    def log_evidence_terms(self, model: NoiseDriven, data: Dataset, context: Context) -> Array:
        """One, since its increments are not those of single rows."""
        return np.array([self.log_evidence(model, data, context)])

    def smooth(
        self, model: NoiseDriven, data: Dataset, context: Context, moves: int | None
    ) -> Estimate | None:
        """The evidence, the ESS and, with `moves`, the smoothed states. None if there is no twist."""
        raise NotImplementedError

    def _smooth(
        self, proposal: TwistedProposal, data: Dataset, context: Context, moves: int | None
    ) -> Estimate:
        collectors: list[Collector] = []
        if moves is not None:
            collectors.append(BackwardSampling(proposal.model, data, context, moves, proposal.log_promise))
        estimate = self.filter(proposal, collectors, data.values, context)
        estimate.log_evidence = (estimate.log_evidence or 0.0) - proposal.log_determinant
        estimate.warnings.discard("outlier")  # its increments are not those of single observations
        estimate.tables.pop("diagnostics", None)
        return estimate

    def trial_runs(
        self, proposal: TwistedProposal | None, data: Dataset, context: Context
    ) -> trial.Runs | None:
        """None if one fails."""
        if proposal is None:
            return None
        trial_context = replace(context, particles=trial.TRIAL_PARTICLES)
        loops = [self._loop(data.values, trial_context) for _ in range(trial.TRIAL_RUNS)]
        try:
            runs = [self._run(proposal, loop, context) for loop in loops]
        except NumericalError:
            return None
        traces, last_states, last_weights = map(list, zip(*runs, strict=True))
        return trial.Runs(
            np.array([proposal.log_evidence(trace) for trace in traces]), last_states, last_weights
        )


def backward_moves(context: Context) -> int | None:
    return context.smoother.moves if isinstance(context.smoother, Ffbs) else None


def add_twisted(filtered: Estimate, twisted: Estimate) -> None:
    """Give filtered states the twisted filter's evidence and smoothed states."""
    filtered.metrics["twisted"] = 1.0
    filtered.metrics["twisted_ess"] = twisted.metrics["ess"]
    filtered.log_evidence = twisted.log_evidence
    filtered.smoothed = twisted.smoothed or filtered.smoothed
    filtered.warnings.add(*twisted.warnings)
