"""The values by which runs on the same data are compared, to measure their Monte Carlo error."""

import math

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.types import Array, Estimate

MOST_COMPARED = 3000  # values of the states; more would only slow the tally


def scored_columns(model: Model) -> list[int] | slice:
    if model.scored == model.variables:
        return slice(None)
    return [model.variables.index(name) for name in model.scored]


def compared_values(model: Model, estimate: Estimate) -> Array:
    """Rows of means, sds and periods: of learnt parameters, then of the scored variables at evenly spaced steps."""
    columns = scored_columns(model)
    every = max(1, math.ceil(estimate.mean.size / MOST_COMPARED))
    periods = np.broadcast_to(periods_of(model), estimate.mean.shape)
    states = np.array([values[::-every, columns].ravel() for values in (estimate.mean, estimate.sd, periods)])
    return np.hstack([compared_parameters(estimate), states])


def compared_parameters(estimate: Estimate) -> Array:
    parameters = estimate.tables.get("parameters")
    if not parameters:
        return np.empty((3, 0))
    no_periods = np.zeros(len(parameters["mean"]))
    return np.array([parameters["mean"], parameters["sd"], no_periods])
