"""sampler=enkf: the ensemble transform Kalman filter, localised where the model has positions."""

import math
from typing import Annotated, ClassVar, Literal, cast

from pydantic import Field

from pis.contract.asking import unmet
from pis.contract.model import Model
from pis.contract.protocols import Located, Sensed, StateSpace
from pis.core.errors import PisError
from pis.core.types import Array, Rng
from pis.samplers.base import Context
from pis.samplers.ensemble.readings import GaussianReadings, has_correlated_noise
from pis.samplers.ensemble.sampler import EnsembleFilter, Problem, lacks_gaussian_readings
from pis.samplers.ensemble.summaries import NormalMoments
from pis.samplers.ensemble.tuning import Ladder
from pis.samplers.ensemble.updates import KalmanUpdate

# Sampling error falls with the members, so these are shared among them, and a large ensemble is not inflated.
_INFLATIONS = (0.0, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)
_FIRST_INFLATION = 2
_READINGS_A_MEMBER = 2  # that the first radius reaches
_AMPLE_MEMBERS = 2  # for each variable; so many need no localising


class EnsembleKalman(EnsembleFilter):
    inflation: Annotated[float, Field(ge=1)] | Literal["auto"]

    in_words = "the ensemble Kalman filter"
    loosening_key: ClassVar[str] = "inflation"
    usual_members: ClassVar[int] = 20

    def objection(self, model: Model) -> str | None:
        return super().objection(model) or lacks_gaussian_readings(model)

    def check(self, model: StateSpace, context: Context) -> None:
        super().check(model, context)
        if self.radius not in ("auto", math.inf) and (lacking := _bars_localising(model)):
            raise PisError(f"sampler.radius={self.radius:g} needs a model with {lacking}. Leave it out.")

    def ladders(self, problem: Problem) -> tuple[Ladder, Ladder]:
        if self.inflation != "auto":
            return self._radii(problem), Ladder([self.inflation])
        inflations = [1 + float(f"{excess / problem.members:.2g}") for excess in _INFLATIONS]
        return self._radii(problem), Ladder(inflations, _FIRST_INFLATION)

    def _radii(self, problem: Problem) -> Ladder:
        if self.radius != "auto":
            return Ladder([self.radius])
        if _bars_localising(problem.model) or problem.members >= _AMPLE_MEMBERS * problem.size:
            return Ladder([math.inf])
        finite = problem.radii(_READINGS_A_MEMBER * problem.members)
        return Ladder([*finite.rungs, math.inf], finite.first, leaps_to_last=True)

    def update(self, problem: Problem, loosening: float, rng: Rng) -> KalmanUpdate:
        readings = GaussianReadings(cast(Sensed, problem.model), problem.columns)
        return KalmanUpdate(readings, loosening, problem.size, problem.members)

    def moments(self, problem: Problem, levels: Array) -> NormalMoments:
        return NormalMoments(len(problem.y), problem.size, levels)

    def draws_from(self, state: Array, count: int, rng: Rng) -> Array:
        """Random blends of the members, which have their mean and covariance."""
        members = state.shape[1]
        mean = state.mean(axis=1)
        return mean + rng.standard_normal((count, members)) @ (state.T - mean) / math.sqrt(members - 1)


def _bars_localising(model: StateSpace) -> str | None:
    """What the model would need."""
    if lacking := unmet(model, Located):
        return lacking
    return "a diagonal observation_cov" if has_correlated_noise(model) else None
