"""The part of a parameter that one prior covers: a number, a factor, a row of probabilities or a covariance.

Each is a function of independent numbers with priors of their own, so no further Jacobian is needed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.learning.priors import Prior, checked_spec, prior_of

Entry = tuple[int, ...]
COVARIANCE_FAMILIES = ("inverse_wishart", "lkj")

_RIDGE = 1e-3  # of each variance: lets a singular covariance serve as a start
_LEAST_VARIANCE = 1e-9  # the start of one that is configured as zero
_SQUARES_RANGE = (1e-200, 1e200)  # within which Bartlett's factor has a finite inverse
_TINY = 1e-300  # turns 0 / 0 into 0


def mirrored(entry: Entry) -> Entry:
    return entry if len(entry) < 2 else (*entry[:-2], entry[-1], entry[-2])


@dataclass
class Block:
    key: str
    entries: list[Entry | None]  # that it sets; None is a common factor
    priors: list[Prior]
    start: Sequence[Any] | Array  # the independent numbers at the configured value
    # From those numbers (priors, n) to the entries (entries, n).
    values: Callable[[Array], Array] = np.asarray
    label: str = ""  # the name of a lone entry, as the user gave it

    @property
    def names(self) -> list[str]:
        if self.label:
            return [self.label]
        return [_name_of(self.key, entry) for entry in self.entries]


def _name_of(key: str, entry: Entry | None) -> str:
    if entry is None:
        return f"{key}_scale"
    return "_".join([key, *map(str, entry)])


def _sums_from_here(values: Array) -> Array:
    """Of each entry and all that follow it in its row."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def simplex(key: str, row: Entry, shares: Array, weights: Array) -> Block:
    """A Dirichlet law by stick-breaking: each share takes a beta part of what the earlier ones left."""

    def values(breaks: Array) -> Array:
        left = np.cumprod(1 - breaks, axis=0)
        return np.concatenate([breaks[:1], breaks[1:] * left[:-1], left[-1:]])

    later_weights = _sums_from_here(weights)[1:]
    priors = [prior_of("beta", weight, later) for weight, later in zip(weights, later_weights, strict=False)]
    breaks = shares / (_sums_from_here(shares) + _TINY)
    return Block(key, [(*row, j) for j in range(len(shares))], priors, breaks[:-1], values)


def _covariance(
    key: str, size: int, priors: list[Prior], start: list[float], roots: Callable[[Array, Array], Array]
) -> Block:
    """The numbers are one for each variable, then one for each pair below the diagonal.

    `roots` takes those as (n, size) and (n, size, size), and gives square roots of the covariances.
    """
    below = np.tril_indices(size, -1)
    upper = np.triu_indices(size)

    def values(numbers: Array) -> Array:
        singles = np.moveaxis(numbers[:size], 0, -1)
        pairs = np.zeros((*numbers.shape[1:], size, size))
        pairs[(..., *below)] = np.moveaxis(numbers[size:], 0, -1)
        factors = roots(singles, pairs)
        covs = factors @ factors.swapaxes(-1, -2)
        return np.moveaxis(covs[(..., *upper)], -1, 0)

    return Block(key, [(int(i), int(j)) for i, j in zip(*upper, strict=True)], priors, start, values)


def _definite(cov: Array) -> Array:
    variances = np.diag(cov)
    return cov + np.diag(np.where(variances == 0, _LEAST_VARIANCE, _RIDGE * variances))


def inverse_wishart(key: str, cov: Array, freedom: float, scale: float) -> Block:
    """Through Bartlett's factor of the inverse, with the scale matrix a multiple of the identity."""
    size = len(cov)
    if freedom <= size - 1:
        raise PisError(f"model.priors.{key}: an inverse Wishart prior needs freedom above {size - 1}.")
    chi_squares = [prior_of("gamma", (freedom - i) / 2, 0.5) for i in range(size)]
    normals = [prior_of("normal", 0, 1)] * math.comb(size, 2)

    def roots(squares: Array, pairs: Array) -> Array:
        diagonal = np.sqrt(squares.clip(*_SQUARES_RANGE))[..., None] * np.eye(size)
        return math.sqrt(scale) * np.linalg.inv((pairs + diagonal).swapaxes(-1, -2))

    factor = np.linalg.cholesky(scale * np.linalg.inv(_definite(cov)))
    start = [*np.diag(factor) ** 2, *factor[np.tril_indices(size, -1)]]
    return _covariance(key, size, chi_squares + normals, start, roots)


def lkj(key: str, cov: Array, shape: float, sd: float) -> Block:
    """Half-normal standard deviations, and Lewandowski, Kurowicka and Joe's (2009) partial correlations."""
    size = len(cov)
    below = np.tril_indices(size, -1)
    priors = [prior_of("half_normal", sd)] * size
    for column in below[1]:
        concentration = shape + (size - 2 - column) / 2
        priors.append(prior_of("beta", concentration, concentration, -1, 1))

    def roots(sds: Array, partials: Array) -> Array:
        unexplained = np.cumprod(1 - partials**2, axis=-1)
        before = np.concatenate([np.ones_like(unexplained[..., :1]), unexplained[..., :-1]], axis=-1)
        return sds[..., None] * (partials + np.eye(size)) * np.sqrt(before)

    factor = np.linalg.cholesky(_definite(cov))
    remaining_sds = np.sqrt(_sums_from_here(factor**2))
    partials = factor / (remaining_sds + _TINY)
    return _covariance(key, size, priors, [*remaining_sds[:, 0], *partials[below]], roots)


def _dirichlet_weights(family: str, numbers: list[float], size: int, row: Entry) -> Array:
    if family == "uniform":
        return np.ones(size)
    if family == "beta":  # for the diagonal entry, with the rest sharing what is left
        diagonal = numbers[0]
        usual = numbers[1] / (size - 1)
    else:
        usual = numbers[0]
        diagonal = numbers[-1]
    if not row:  # a lone list has no diagonal
        return np.full(size, usual)
    return np.where(np.arange(size) == row[0], diagonal, usual)


def _rows_of_shares(
    name: str, key: str, entry: Entry, value: Array, family: str, numbers: list[float]
) -> list[Block]:
    if value.ndim not in (1, 2) or value.shape[-1] < 2 or not np.allclose(value.sum(axis=-1), 1):
        raise PisError(f"model.priors.{name}: a Dirichlet prior needs rows of model.{key} that add up to 1.")
    size = value.shape[-1]
    rows = [entry] if entry else list(np.ndindex(value.shape[:-1]))
    return [simplex(key, row, value[row], _dirichlet_weights(family, numbers, size, row)) for row in rows]


def blocks_of(name: str, key: str, entry: Entry, spec: Any, value: Array, is_shares: bool) -> list[Block]:
    """On a list or matrix, a prior over positive numbers learns a common factor, and any other each entry."""
    family, numbers = checked_spec(name, spec)
    if family in COVARIANCE_FAMILIES:
        if entry or value.ndim != 2 or value.shape != value.T.shape:
            raise PisError(f"model.priors.{name}: {family} needs a whole covariance matrix in model.{key}.")
        build = lkj if family == "lkj" else inverse_wishart
        return [build(key, value, *numbers)]
    if family == "dirichlet":
        return _rows_of_shares(name, key, entry, value, family, numbers)
    prior = prior_of(family, *numbers)
    support = (prior.low, prior.high)
    if is_shares and len(entry) < value.ndim and support == (0, 1):
        return _rows_of_shares(name, key, entry, value, family, numbers)
    if len(entry) == 1 and value.ndim == 2:  # of a matrix that was given by its diagonal
        on_diagonal = (entry[0], entry[0])
        return [Block(key, [on_diagonal], [prior], [value[on_diagonal]], label=name)]
    if value.ndim and not entry and support == (0, np.inf):
        return [Block(key, [None], [prior], [1.0])]
    places = [entry] if entry else list(np.ndindex(value.shape))
    return [Block(key, [place], [prior], [value[place]]) for place in places]
