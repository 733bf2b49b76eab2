"""Maximum likelihood over the keys in model.priors, of which only the ranges count.

It searches from several starts, settles the best end and measures its errors, runs the filter there for the states,
and profiles the parameters that were named. Each step has its file in `maximum/`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import PointEstimator
from pis.core.errors import NumericalError, PisError
from pis.core.settings import Count, Positive
from pis.core.types import Estimate
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.learner import Fitted, LikelihoodLearner
from pis.samplers.learning.maximum.evidence import Fit
from pis.samplers.learning.maximum.noisy import NoisySearch
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.profiles import coordinate_of, profile_of
from pis.samplers.learning.maximum.result import add_fit
from pis.samplers.learning.maximum.search import Search
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.resolution import resolution_warning
from pis.samplers.learning.states import states_at_point
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.static.point import PointEstimate

_SMOOTH_PARTICLES = 200  # under common random numbers, most of the noise cancels between points
_NOISY_PARTICLES = 1000
_NO_ITERATED_FILTERING = (
    "sampler.iterations, sampler.step and sampler.cooling did nothing: no iterated filtering ran."
)


class MaximumLikelihood(LikelihoodLearner):
    method: str  # for a model that has estimators of its own
    starts: Count
    profile: list[str]
    # Of iterated filtering; None leaves each to the search.
    iterations: Count | None = None
    step: Positive | None = None
    cooling: Annotated[float, Field(gt=0, le=1)] | None = None

    chooses_particles: ClassVar[bool] = True

    def objection(self, model: Model) -> str | None:
        return None if offers(model, PointEstimator) else super().objection(model)

    def fitted_to(self, model: Model) -> Sampler[Any]:
        if offers(model, PointEstimator) and self.profile:
            raise PisError(
                "This model has no keys to profile. Leave out sampler.profile, or use sampler=tempered."
            )
        return PointEstimate(method=self.method) if offers(model, PointEstimator) else self

    def idle_options(self, model: Model, context: Context) -> dict[str, str]:
        reason = "this model has no estimators of its own to choose from"
        return super().idle_options(model, context) | {"sampler.method": reason}

    def sizes(self, model: Model) -> dict[str, Any]:
        return {"particles": "auto", "replications": 1}

    def check(self, model: Model, context: Context) -> None:
        family = self.family(model)
        for name in self.profile:
            coordinate_of(family, name)

    def fit(self, likelihood: Likelihood) -> Fitted:
        fit = self.maximised(likelihood, _usual_search)
        return Fitted(self.reported(fit), fit.search.likelihood, fit.maximum.peak.u[:, None], np.ones(1))

    def maximised(self, likelihood: Likelihood, new_search: Callable[[Any, Schedule], Search]) -> Fit:
        def search_of(likelihood: Likelihood) -> Search:
            return new_search(_with_enough_particles(likelihood), self._schedule)

        search = search_of(likelihood)
        first = search.family.start
        if isinstance(search, SmoothSearch) and search.likelihood.is_noisy:
            # A filter that was tuned far from the top is rough there, and can have a false top of its own.
            first = search.approach(first)
            search = search_of(search.likelihood.tuned_at(first))
        survey = search.survey(first, self.starts)
        if survey.best.value == -math.inf:
            raise NumericalError(
                "No start can explain the data. Start from other values, or use more particles."
            )

        traces = search.traces()

        # Near the answer the likelihood may be better, or worse, than it was at the start.
        tuned = search.likelihood.tuned_at(survey.best.u)
        if tuned is not search.likelihood:
            search = search_of(tuned)
            if tuned.can_be_smoothed and self.starts > 1 and not survey.is_convincing:
                survey = search.survey(survey.best.u, self.starts)
        return Fit(search, survey, search.settle(survey.best), profiles=[], traces=traces)

    def reported(self, fit: Fit) -> Estimate:
        """With the states at the maximum, and the profiles."""
        search = fit.search
        maximum = fit.maximum
        estimate = states_at_point(search.likelihood, maximum.peak.u)
        profiles = [profile_of(name, search, maximum) for name in self.profile]
        add_fit(estimate, replace(fit, profiles=profiles))
        table = estimate.tables["parameters"]
        estimate.warnings.add(resolution_warning(search.family, maximum.peak.u, table, search.likelihood))
        if fit.traces:
            estimate.tables["searches"] = fit.traces
        elif any(self._schedule):
            estimate.notes.append(_NO_ITERATED_FILTERING)
        return estimate

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self.iterations, self.step, self.cooling)


def _with_enough_particles(likelihood: Likelihood) -> Likelihood:
    if not likelihood.context.automatic:
        return likelihood
    return likelihood.with_particles(_SMOOTH_PARTICLES if likelihood.can_be_smoothed else _NOISY_PARTICLES)


def _usual_search(likelihood: Likelihood, schedule: Schedule) -> Search:
    return SmoothSearch(likelihood) if likelihood.can_be_smoothed else NoisySearch(likelihood, schedule)
