"""A user's linear Gaussian model as its bare matrices, which is all that the Kalman filter reads.

Adopting a whole model costs more than filtering a short series. This makes the same checks of the covariances, in a
kernel where they plainly pass. Whatever fails here is left to the whole model, which says why.
"""

import math
from typing import Any, Protocol, cast

import numpy as np

from pis.contract.model import Model
from pis.contract.protocols import LinearGaussian
from pis.contract.steps import stacked
from pis.core.linalg import root
from pis.core.matrices import as_covariance
from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.samplers.learning.family import Family

# On the scale of correlations, and far stricter than `as_covariance`.
_PLAIN_ASYMMETRY = 1e-12
_PLAIN_PIVOT = 1e-6


class GivesMatrices(Model, Protocol):
    """its matrices at other parameters, more quickly than a whole model"""

    def matrices_with(self, changes: dict[str, Any]) -> dict[str, Array]: ...


class _Bare:
    def __init__(self, matrices: dict[str, Array]) -> None:
        vars(self).update(matrices)
        self.periods: dict[str, float] = {}
        self.initial_cov, self.initial_root = _with_root(matrices["initial_cov"])
        self.transition_cov, self.transition_root = _with_root(matrices["transition_cov"])
        self.observation_cov, _ = _with_root(matrices["observation_cov"])


def bare_model(family: Family[Any], values: list[float]) -> LinearGaussian:
    """Of a family whose model `GivesMatrices`, and has no angles. Raises if the model refuses these values."""
    changes = family.changes(values)
    for cov in family.covariances_in(changes).values():
        _with_root(cov)
    return cast(LinearGaussian, _Bare(family.model.matrices_with(changes)))


def _with_root(cov: Array) -> tuple[Array, Array]:
    """Raises if it is no covariance."""
    lower = np.zeros(cov.shape)
    if _factor_if_plain(stacked(cov), stacked(lower)):
        return cov, lower
    cov = as_covariance(cov, cov.shape[-1], "A covariance")
    return cov, root(cov)


@lean_kernel
def _factor_if_plain(covs: Array, lowers: Array) -> bool:
    """Cholesky's factors. False unless each is symmetric, and clearly definite but for rows of zeros."""
    for t in range(len(covs)):
        cov = covs[t]
        lower = lowers[t]
        for i in range(len(cov)):
            for j in range(i + 1):
                scale = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
                if scale == 0.0 and cov[i, j] == 0.0 and cov[j, i] == 0.0:
                    continue
                if not abs(cov[i, j] - cov[j, i]) < _PLAIN_ASYMMETRY * scale:
                    return False
                left = cov[i, j]
                for k in range(j):
                    left -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = left / lower[j, j]
                elif left > _PLAIN_PIVOT * scale:
                    lower[i, i] = math.sqrt(left)
                else:
                    return False
    return True
