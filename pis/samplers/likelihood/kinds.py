"""The kinds of likelihood that need no tuning."""

from typing import ClassVar

from pis.samplers.likelihood.base import Likelihood


class ExactLikelihood(Likelihood):
    """From a filter that draws nothing, such as Kalman's."""

    is_noisy: ClassVar[bool] = False
    can_be_smoothed: ClassVar[bool] = True


class StatelessLikelihood(ExactLikelihood):
    """Of a model that has no hidden variables, and states its likelihood itself."""

    @property
    def has_states(self) -> bool:
        return False


class NoisyLikelihood(Likelihood):
    """From a particle filter. Its resampling makes the estimate jump, even under common random numbers."""


class ImportanceLikelihood(Likelihood):
    """From importance sampling of a static model, which is noisy but does not resample."""

    can_be_smoothed: ClassVar[bool] = True
