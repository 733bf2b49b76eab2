"""One unit's states, under the parameters that its whole panel has taught."""

from typing import Any, ClassVar

from pis.contract.model import Model
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.learning.learner import LikelihoodLearner
from pis.samplers.learning.parameter_target import typical_point
from pis.samplers.learning.states import states_at_point, states_over_draws
from pis.samplers.likelihood.choice import likelihood_of


class Informed(LikelihoodLearner):
    """It learns nothing more, so its data may be longer or shorter than those that taught it."""

    points: Any  # (coordinates, n), in the coordinates of the unit's own family
    weights: Any

    chooses_particles: ClassVar[bool] = True

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        likelihood = likelihood_of(self.family(model), self.inner, data, context)
        likelihood = likelihood.tuned_at(typical_point(self.points, self.weights))
        if context.automatic:
            likelihood = likelihood.with_particles(likelihood.first_particles)
        if len(self.weights) == 1:
            estimate = states_at_point(likelihood, self.points[:, 0])
        else:
            estimate = states_over_draws(likelihood, self.points, self.weights)
        estimate.log_evidence = None  # the filter's own, at fitted parameters, is no evidence
        estimate.metrics = {}
        return estimate


def informed(learner: LikelihoodLearner, points: Array, weights: Array) -> Informed:
    return Informed(
        likelihood=learner.likelihood,
        inner=learner.inner,
        priors=learner.priors,
        covariances=learner.covariances,
        points=points,
        weights=weights / weights.sum(),
    )
