"""The limit of work on a noisy likelihood's search, which binds only where one pass of the filter is dear.

Work is counted in steps of one particle and never timed, so that a seed settles the answer.
"""

import math

from pis.samplers.likelihood.base import Likelihood

_FREE_WORK = 2.5e8  # about half a minute of a simple model, which is not worth rationing
_LEAST_PASSES = 250  # however few the parameters


class Budget:
    """For one phase of a search, from now on."""

    def __init__(self, likelihood: Likelihood, passes: float) -> None:
        self._asked = likelihood.asked
        self._end = likelihood.asked.work + max(_FREE_WORK, max(passes, _LEAST_PASSES) * likelihood.work)

    @classmethod
    def endless(cls, likelihood: Likelihood) -> "Budget":
        return cls(likelihood, math.inf)

    def passes_left(self, likelihood: Likelihood) -> float:
        return (self._end - self._asked.work) / likelihood.work
