"""sampler=local: a particle filter in which each variable is weighed by the readings near it alone."""

import math
from typing import Any, ClassVar, Literal, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Located, ScoredByColumn, Sensed, StateSpace
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import NonNegative
from pis.core.types import Array, Estimate, Rng
from pis.samplers.base import Context
from pis.samplers.ensemble.readings import GaussianReadings, ScoredReadings, has_correlated_noise
from pis.samplers.ensemble.sampler import EnsembleFilter, Problem, lacks_gaussian_readings
from pis.samplers.ensemble.summaries import ParticleMoments
from pis.samplers.ensemble.tuning import Ladder
from pis.samplers.ensemble.updates import ParticleUpdate

_JITTERS = Ladder((0.0, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75), first=2)
_READINGS_A_DOUBLING = 3  # of the particles, that the first radius reaches


class LocalParticles(EnsembleFilter):
    jitter: NonNegative | Literal["auto"]

    needs: ClassVar[tuple[Any, ...]] = (Located,)
    in_words = "the local particle filter"
    loosening_key: ClassVar[str] = "jitter"
    usual_members: ClassVar[int] = 128

    def objection(self, model: Model) -> str | None:
        if lacking := super().objection(model):
            return lacking
        if not offers(model, ScoredByColumn) and (
            lacks_gaussian_readings(model) or has_correlated_noise(model)
        ):
            return (
                "readings that are independent given the state (log_likelihood_by_column, or observation_mean "
                "with reading_sd or a diagonal observation_cov)"
            )
        return None

    def check(self, model: StateSpace, context: Context) -> None:
        super().check(model, context)
        if self.radius == math.inf:
            raise PisError(
                "sampler.radius=inf would not be local. Give a distance, or use sampler=bootstrap."
            )

    def ladders(self, problem: Problem) -> tuple[Ladder, Ladder]:
        jitters = _JITTERS if self.jitter == "auto" else Ladder([self.jitter])
        if self.radius != "auto":
            return Ladder([self.radius]), jitters
        affordable = round(_READINGS_A_DOUBLING * math.log2(problem.members))
        return problem.radii(min(affordable, problem.columns)), jitters

    def update(self, problem: Problem, loosening: float, rng: Rng) -> ParticleUpdate:
        model = problem.model
        if offers(model, ScoredByColumn):
            return ParticleUpdate(ScoredReadings(model), loosening, problem.size, rng)
        readings = GaussianReadings(cast(Sensed, model), problem.columns)
        return ParticleUpdate(readings, loosening, problem.size, rng)

    def moments(self, problem: Problem, levels: Array) -> ParticleMoments:
        return ParticleMoments(len(problem.y), problem.size, levels)

    def draws_from(self, state: Array, count: int, rng: Rng) -> Array:
        return state.T[np.arange(count) % state.shape[1]]

    def add_diagnostics(self, estimate: Estimate, update: ParticleUpdate) -> None:
        if not update.ess:
            return
        estimate.metrics["local_ess"] = float(np.mean(update.ess))
        if share := update.strain:
            estimate.warnings.add(
                Finding(
                    "flattened",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message=f"In {share:.0%} of the updates even the nearby readings left too few particles, so "
                    "they were not used in full, and the estimate is poorer than it could be.",
                    way_out="Use sampler=enkf, or more particles.",
                )
            )
