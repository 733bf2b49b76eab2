"""Central differences for whole populations, where a model gives no derivatives of its own."""

from collections.abc import Callable

import numpy as np

from pis.core.summaries import wrap
from pis.core.types import Array

_STEP = 1e-5  # near the cube root of a float's precision, where rounding and truncation balance
_NESTED_STEP = 1e-3  # differences of differences lose more to rounding
_STEP_GROWTH = 1e-2  # with a value's size, so that a large value does not swallow its step


def jacobian(
    function: Callable[..., Array],
    x: Array,
    *arguments: int,
    step: float = _STEP,
    periods: Array | None = None,
) -> Array:
    """(n, ..., d) for a function from (n, d) to (n, ...), whose results may be angles of these periods."""
    columns = []
    for j in range(x.shape[1]):
        offset = np.zeros(x.shape)
        offset[:, j] = step * (1.0 + _STEP_GROWTH * np.abs(x[:, j]))
        difference = function(x + offset, *arguments) - function(x - offset, *arguments)
        difference = difference if periods is None else wrap(difference, periods)
        columns.append((difference.T / (2 * offset[:, j])).T)
    if not columns:
        return np.zeros((*function(x, *arguments).shape, 0))
    return np.stack(columns, axis=-1)


def gradient_and_hessian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    hessian = jacobian(lambda point: jacobian(function, point, step=_NESTED_STEP), x, step=_NESTED_STEP)
    return jacobian(function, x), hessian
