"""A static model that is just its keys, their priors, and a log_likelihood that returns one number."""

import math
from typing import Any

import numpy as np

from pis.core.errors import ModelError, PisError
from pis.core.types import Array
from pis.own.calls import as_result, guarded
from pis.own.methods import MISSING_CELLS_HINT, ZERO_DENSITY_HINT, NoData
from pis.own.told import Told

_WHAT = "The model's log_likelihood"
_OF_VARIABLES = ("sample_initial", "initial_mean", "sample_prior", "prior_mean")


def is_keys_only(inner: Any) -> bool:
    """A log_likelihood that takes x is of a model with variables, whatever else that model lacks."""
    method = getattr(inner, "log_likelihood", None)
    if not callable(method) or any(hasattr(inner, name) for name in _OF_VARIABLES):
        return False
    told = Told(method, step_at=None, arity=1, steps=None)
    return told.required_count <= 1 and "x" not in told.ordinary_names


class KeysOnly:
    inner: Any
    told: dict[str, Told]

    @property
    def takes_data(self) -> bool:
        return bool(self.told["log_likelihood"].ordinary_names)

    def whole_log_likelihood(self, y: Array) -> float:
        told = self.told["log_likelihood"]
        if y.size:
            returned = guarded(_WHAT, told, y.copy())
        elif told.required_count:
            returned = guarded(_WHAT, told, NoData())
        else:
            returned = guarded(_WHAT, told)
        if returned is None:
            raise PisError(f"{_WHAT} returned nothing; it should return one number.")
        result = as_result(returned, _WHAT)
        if result.size != 1:
            raise PisError(f"{_WHAT} returned shape {result.shape}; it should be one number, the sum over y.")
        if not result.item() < math.inf:
            hint = MISSING_CELLS_HINT if np.isnan(y).any() else ZERO_DENSITY_HINT
            raise ModelError(f"{_WHAT} returned NaN or +inf. {hint}")
        return float(result.item())
