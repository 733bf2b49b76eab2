"""The twisted filter's likelihood, which must be tuned near a point, and gives way where it fits badly."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

from pis.contract.asking import offers
from pis.contract.protocols import CompiledStep, NoiseDriven, StateSpace
from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.samplers.base import Context
from pis.samplers.learning.family import Family, is_fault
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.evaluation import accepted_models
from pis.samplers.twisted.linear.sampler import LinearTwisted, has_linear_states
from pis.samplers.twisted.sampler import Twisted, ordinary_filter

_COMPILED_CHUNK = 100  # a compiled model's points take a tenth of a millisecond each
_FAR_DRAWS = 8  # from the prior, to see whether the parameters touch the density of the observations
_SMOOTH_TOLERANCE = 1e-4  # of the path's mode: a looser one shows as steps in the surface


@dataclass(frozen=True)
class UntwistedLikelihood(Likelihood):
    """An ordinary particle filter's, until the twisted one is tuned, and wherever its trial runs fail."""

    untuned: Twisted = field(kw_only=True)

    def tuned_at(self, u: Array) -> Likelihood:
        values = self.family.values(u).tolist()
        model: Any = self.family.with_values(values)
        if model is None:
            return self
        with self.family.naming(values):
            sampler = self.untuned.prepared(model, self.data, self.context)
        if isinstance(sampler, LinearTwisted):
            far_points = self.family.draw(_FAR_DRAWS, self.context.rng)
            others, _ = accepted_models(self.family, self.family.values(far_points).T)
            sampler = sampler.among(model, others, self.data, self.context)
            return LinearTwistedLikelihood(
                self.family,
                sampler,
                self.data,
                self.context,
                asked=self.asked,
                untuned=self.untuned,
                typical=u,
            )
        kind: type[UntwistedLikelihood]
        kind = TwistedLikelihood if isinstance(sampler, Twisted) else UntwistedLikelihood
        return kind(self.family, sampler, self.data, self.context, asked=self.asked, untuned=self.untuned)


@dataclass(frozen=True)
class TwistedLikelihood(UntwistedLikelihood):
    sampler: Twisted

    can_be_smoothed: ClassVar[bool] = True  # its weights are so even that it can do without resampling
    first_particles: ClassVar[int] = 16

    @property
    def _chunk_size(self) -> int:
        return _COMPILED_CHUNK if offers(self.family.model, CompiledStep) else super()._chunk_size

    def for_states(self) -> Likelihood:
        """Its particles describe the smoothed states. For the filtered ones it would run this filter as well."""
        if self.context.smoother:
            return self
        plain = ordinary_filter(cast(StateSpace, self.family.model))
        return UntwistedLikelihood(self.family, plain, self.data, self.context, untuned=self.untuned)

    def smoothed(self) -> Self:
        precise = self.sampler.model_copy(update={"tolerance": _SMOOTH_TOLERANCE})
        return replace(super().smoothed(), sampler=precise)

    def tuned_among(self, points: Array) -> Likelihood:
        """Show the filter how the path's mode moves among these points."""
        models, accepted = accepted_models(self.family, self.family.values(points).T)
        try:
            following = self.sampler.following(models, points.T[accepted], self.data, self.context)
        except PisError as error:
            if is_fault(error):
                self.at(points)  # raises it with the parameters that give it
            raise
        return replace(self, sampler=following)


@dataclass(frozen=True)
class LinearTwistedLikelihood(UntwistedLikelihood):
    """Where an ordinary filter fails, so that this one gives the filtered states too."""

    sampler: LinearTwisted
    typical: Array = field(kw_only=True)  # the point at which it was tuned

    can_be_smoothed: ClassVar[bool] = True
    first_particles: ClassVar[int] = 16

    def for_states(self) -> Likelihood:
        if self.sampler.measurement:
            return self
        model = cast(NoiseDriven, self.family.at(self.typical))
        return replace(self, sampler=self.sampler.measured(model, self.data, self.context))

    def smoothed(self) -> Self:
        precise = self.sampler.model_copy(update={"tolerance": _SMOOTH_TOLERANCE, "reuses_sites": False})
        return replace(super().smoothed(), sampler=precise)


def untuned_likelihood(family: Family[Any], sampler: Twisted, data: Dataset, context: Context) -> Likelihood:
    plain = ordinary_filter(cast(StateSpace, family.model))
    likelihood = UntwistedLikelihood(family, plain, data, context, untuned=sampler)
    if family.improper.any() and has_linear_states(family.model):
        # The search for the parameters' scale comes before any tuning, and a vague start would blind it.
        return likelihood.tuned_at(family.start)
    return likelihood
