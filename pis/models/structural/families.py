"""The law of an observation given its *signal*, the sum of the components. For counts that is the log of their mean.

Those that are not Gaussian need particles, so their compiled step is here too.
"""

import math
from typing import Literal, get_args

import numpy as np

from pis.core import densities
from pis.core.errors import PisError
from pis.core.linalg import add_product
from pis.core.types import Array, Dataset, Rng
from pis.machine.jit import kernel, lean_kernel

Family = Literal["gaussian", "student_t", "poisson", "negative_binomial"]
COUNTS = ("poisson", "negative_binomial")
CODES = {family: code for code, family in enumerate(get_args(Family))}  # for kernels

_STUDENT_T = CODES["student_t"]
_HEADER = 3  # of the step's numbers: the family's code, its shape, and the count of regressors
_LARGEST_RATE = 1e18  # that NumPy draws from. A count's noise is then in its ninth digit


@lean_kernel
def add_scores(code: int, shape: float, y: float, scale: float, signals: Array, scores: Array) -> None:
    """Add log p(y | signal). `shape` is the degrees of freedom, or else the dispersion, which Poisson's law lacks."""
    if code == _STUDENT_T:
        for n in range(signals.size):
            scores[n] += densities.student_t(y, shape, signals[n], scale)
    elif shape == 0.0:
        for n in range(signals.size):
            scores[n] += densities.poisson(y, math.exp(signals[n]))
    else:
        for n in range(signals.size):
            scores[n] += densities.negative_binomial_mean(y, 1.0 / shape, math.exp(signals[n]))


@lean_kernel
def add_scores_by_row(
    code: int, shape: float, y: Array, scales: Array, signals: Array, scores: Array
) -> None:
    for row in range(y.size):
        add_scores(code, shape, y[row], scales[row], signals[row], scores[row])


def packed_for_step(
    code: int, shape: float, matrix: Array, noise_root: Array, loadings: Array, scales: Array, inputs: Array
) -> Array:
    """`scales` (rows) and `inputs` (rows, regressors) may have one row for all."""
    by_row = np.column_stack([np.broadcast_to(scales, len(inputs)), inputs])
    header = [code, shape, inputs.shape[1]]
    return np.concatenate([header, matrix.ravel(), noise_root.ravel(), loadings, by_row.ravel()])


@kernel
def step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    """The regression's total and coefficients are the last states."""
    size = len(x)
    regressors = int(packed[2])
    root_at = _HEADER + size * size
    loadings_at = root_at + size * len(noise)
    rows_at = loadings_at + size
    scale_at = rows_at + (1 + regressors) * (t - 1) % (packed.size - rows_at)

    x.fill(0.0)
    add_product(packed[_HEADER:root_at].reshape(size, size), previous, x)
    add_product(packed[root_at:loadings_at].reshape(size, len(noise)), noise, x)
    if regressors:
        first = size - regressors
        inputs = packed[scale_at + 1 : scale_at + 1 + regressors].reshape(1, regressors)
        add_product(inputs, previous[first:], x[first - 1 : first])
    if not math.isnan(y[0]):
        signals = np.zeros((1, x.shape[1]))
        add_product(packed[loadings_at:rows_at].reshape(1, size), x, signals)
        add_scores(int(packed[0]), packed[1], y[0], packed[scale_at], signals[0], log_weights)


def draw_counts(signals: Array, dispersion: float, rng: Rng) -> Array:
    rates = np.exp(signals)
    if dispersion:
        rates *= rng.gamma(1 / dispersion, dispersion, rates.shape)
    is_drawn = rates < _LARGEST_RATE
    return np.where(is_drawn, rng.poisson(np.where(is_drawn, rates, 0.0)), rates)


def check_counts(data: Dataset, family: str) -> None:
    for row, column in np.argwhere((data.values < 0) | (data.values % 1 > 0))[:1]:
        where = data.labels[row] if data.labels else f"row {row + 1}"
        raise PisError(
            f"model.family={family} is for counts (0, 1, 2, ...), but {data.columns[column]} is "
            f"{data.values[row, column]:.12g} at {where}. Give the counts themselves, with no data.transform, "
            "or use model.family=gaussian."
        )
