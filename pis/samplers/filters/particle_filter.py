"""A particle filter as a sampler: a proposal in the one loop, and its trace as an estimate."""

from typing import Any, ClassVar

import numpy as np

from pis.core.resampling import NEVER
from pis.core.types import Dataset, Estimate
from pis.models.protocols import StateSpace
from pis.samplers.base import Context, Sampler
from pis.samplers.diagnostics import collapse_warning, weights_table
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.loop import Proposal, run_filter


class ParticleFilter(Sampler):
    needs: ClassVar[tuple[Any, ...]] = (StateSpace,)

    def proposal(self, model: Any, data: Dataset, context: Context) -> Proposal:
        raise NotImplementedError

    def run(self, model: Any, data: Dataset, context: Context) -> Estimate:
        proposal = self.proposal(model, data, context)
        trace, _, weights = run_filter(
            proposal, data.values, context.particles, context.policy, context.levels, context.rng
        )
        estimate = Estimate(
            trace.mean, np.sqrt(trace.variance), trace.quantiles, float(trace.log_increments.sum())
        )
        estimate.metrics = {"ess": float(trace.ess.mean()), "resampling_rate": float(trace.resampled.mean())}
        estimate.curves = {"ess_by_step": trace.ess}
        if context.policy == NEVER:
            advice = "Without resampling this is bound to happen: use resampler=systematic."
        else:
            advice = "Check for an outlier, or use more particles or a proposal that sees the observation."
        estimate.warnings = collapse_warning(trace.ess, context.particles, advice)
        if context.detailed:
            estimate.tables["weights"] = weights_table(weights)
            estimate.tables["diagnostics"] = {
                "step": np.arange(len(trace.ess)) + 1,
                "ess": trace.ess,
                "cv": np.sqrt(np.maximum(context.particles / trace.ess - 1, 0)),
                "resampled": np.append(trace.resampled[1:], False).astype(int),
                "log_evidence": np.cumsum(trace.log_increments),
            }
        return estimate


class Bootstrap(ParticleFilter):
    def proposal(self, model: Any, data: Dataset, context: Context) -> Proposal:
        return BootstrapProposal(model, context.rng)
