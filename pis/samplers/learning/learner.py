"""What the samplers that learn parameters share: the model's priors and, for most, its likelihood."""

from typing import Any, ClassVar, NamedTuple, Self

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import StateSpace, Static
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context, M, Sampler
from pis.samplers.learning.family import Family
from pis.samplers.learning.scale import move_start_to_scale
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.choice import likelihood_of
from pis.samplers.likelihood.whole import WholeLikelihood


class Fitted(NamedTuple):
    """What a learner makes of a likelihood."""

    estimate: Estimate
    likelihood: Likelihood  # as it was tuned in the end
    points: Array  # (coordinates, n)
    weights: Array


class Learner(Sampler[M]):
    """The config builder fills in the model's priors."""

    priors: dict[str, Any] = {}
    covariances: list[str] = []  # keys that a user's model was found to treat as such
    # From the run that start_from names:
    start: Any = None  # in free coordinates, in place of the configured values
    earlier: Any = None  # its draws, as `Earlier`, for a learner that updates them

    uses_reference: ClassVar[bool] = False  # an exact answer at the configured parameters would mislead

    def family(self, model: M) -> Family[M]:
        family = Family(model, self.priors, self.covariances)
        if self.start is not None:
            family.start = self.start
        return family

    def afresh(self) -> Self:
        """Without what it took from an earlier run."""
        return self.model_copy(update={"start": None, "earlier": None})

    def check(self, model: M, context: Context) -> None:
        self.family(model)


class LikelihoodLearner(Learner[Model]):
    likelihood: str | None
    inner: Any = None  # the sampler that `likelihood` names, or the model's usual one; filled in likewise

    can_smooth: ClassVar[bool] = True
    prefers_exact: ClassVar[bool] = True  # whether Kalman and the twisted filter come before the usual one

    def objection(self, model: Model) -> str | None:
        if offers(model, Static) or offers(model, WholeLikelihood):
            return None
        return unmet(model, StateSpace)

    def idle_options(self, model: Model, context: Context) -> dict[str, str]:
        return self.inner.idle_options(model, context)

    def floats_a_particle(self, model: Model, steps: int) -> float:
        return self.inner.floats_a_particle(model, steps)

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        return self.fit(self.starting_likelihood(model, data, context)).estimate

    def fit(self, likelihood: Likelihood) -> Fitted:
        """From the likelihood alone, which may be a whole panel's."""
        raise NotImplementedError

    def starting_likelihood(self, model: Model, data: Dataset, context: Context) -> Likelihood:
        """Tuned at a start that suits the data's scale."""
        likelihood = likelihood_of(self.family(model), self.inner, data, context)
        move_start_to_scale(likelihood)
        return likelihood.tuned_at(likelihood.family.start)
