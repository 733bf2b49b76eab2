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
from pis.samplers.learning.priors import FAMILIES, Prior, checked_spec, parse_prior

Entry = tuple[int, ...]
COVARIANCE_FAMILIES = ("inverse_wishart", "lkj")


def mirrored(entry: Entry) -> Entry:
    return entry if len(entry) < 2 else (*entry[:-2], entry[-1], entry[-2])


@dataclass
class Block:
    key: str
    entries: list[Entry | None]  # that it sets; None is a common factor
    priors: list[Prior]
    start: Sequence[Any] | Array  # the independent numbers at the configured value
    values: Callable[[Array], Array] = (
        np.asarray
    )  # from those numbers (priors, n) to the entries (entries, n)
    label: str = ""  # the name of a lone entry, as the user gave it

    @property
    def names(self) -> list[str]:
        suffixes = (["scale"] if entry is None else map(str, entry) for entry in self.entries)
        return [self.label] if self.label else ["_".join([self.key, *suffix]) for suffix in suffixes]


def _prior(family: str, *numbers: float) -> Prior:
    return FAMILIES[family][1](*numbers)


def simplex(key: str, row: Entry, shares: Array, weights: Array) -> Block:
    """A Dirichlet law by stick-breaking."""

    def values(breaks: Array) -> Array:
        left = np.cumprod(1 - breaks, axis=0)
        return np.concatenate([breaks[:1], breaks[1:] * left[:-1], left[-1:]])

    later = np.cumsum(weights[::-1])[::-1]
    priors = [_prior("beta", weight, rest) for weight, rest in zip(weights, later[1:], strict=False)]
    start = (shares / (np.cumsum(shares[::-1])[::-1] + 1e-12))[:-1]
    return Block(key, [(*row, j) for j in range(len(shares))], priors, start, values)


def _covariance(
    key: str, size: int, priors: list[Prior], start: list[float], roots: Callable[[Array, Array], Array]
) -> Block:
    """The numbers are one for each variable, then one for each pair below the diagonal."""
    below, upper = np.tril_indices(size, -1), np.triu_indices(size)

    def values(numbers: Array) -> Array:
        pairs = np.zeros((*numbers.shape[1:], size, size))
        pairs[(..., *below)] = np.moveaxis(numbers[size:], 0, -1)
        factors = roots(np.moveaxis(numbers[:size], 0, -1), pairs)
        return np.moveaxis((factors @ factors.swapaxes(-1, -2))[(..., *upper)], -1, 0)

    return Block(key, [(int(i), int(j)) for i, j in zip(*upper, strict=True)], priors, start, values)


def _definite(cov: Array) -> Array:
    return cov + np.diag(1e-3 * np.diag(cov) + 1e-9 * (np.diag(cov) == 0))


def inverse_wishart(key: str, cov: Array, freedom: float, scale: float) -> Block:
    """Through Bartlett's factor of the inverse, with the scale matrix a multiple of the identity."""
    size = len(cov)
    if freedom <= size - 1:
        raise PisError(f"model.priors.{key}: an inverse Wishart prior needs freedom above {size - 1}.")
    factor = np.linalg.cholesky(scale * np.linalg.inv(_definite(cov)))
    priors = [_prior("gamma", (freedom - i) / 2, 0.5) for i in range(size)] + [
        _prior("normal", 0, 1)
    ] * math.comb(size, 2)

    def roots(squares: Array, pairs: Array) -> Array:
        diagonal = np.sqrt(squares.clip(1e-200, 1e200))[..., None] * np.eye(size)
        return math.sqrt(scale) * np.linalg.inv((pairs + diagonal).swapaxes(-1, -2))

    return _covariance(key, size, priors, [*np.diag(factor) ** 2, *factor[np.tril_indices(size, -1)]], roots)


def lkj(key: str, cov: Array, shape: float, sd: float) -> Block:
    """Half-normal standard deviations, and Lewandowski, Kurowicka and Joe's (2009) partial correlations."""
    size, (_, columns) = len(cov), np.tril_indices(len(cov), -1)
    priors = [_prior("half_normal", sd)] * size
    priors += [_prior("beta", *[shape + (size - 2 - j) / 2] * 2, -1, 1) for j in columns]

    def roots(sds: Array, partial: Array) -> Array:
        left = np.cumprod(1 - partial**2, axis=-1)
        before = np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], axis=-1)
        return sds[..., None] * (partial + np.eye(size)) * np.sqrt(before)

    factor = np.linalg.cholesky(_definite(cov))
    later = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    return _covariance(
        key, size, priors, [*later[:, 0], *(factor / (later + 1e-300))[np.tril_indices(size, -1)]], roots
    )


def _rows_of_shares(
    name: str, key: str, row: Entry, value: Array, family: str, numbers: list[float]
) -> list[Block]:
    if value.ndim not in (1, 2) or value.shape[-1] < 2 or not np.allclose(value.sum(axis=-1), 1):
        raise PisError(f"model.priors.{name}: a Dirichlet prior needs rows of model.{key} that add up to 1.")
    size = value.shape[-1]
    if family == "beta":  # for the diagonal entry, with the rest sharing what is left
        numbers = [numbers[1] / (size - 1), numbers[0]]
    usual, diagonal = (1.0, 1.0) if family == "uniform" else (numbers[0], numbers[-1])
    rows = [row] if row else list(np.ndindex(value.shape[:-1]))
    return [
        simplex(key, each, value[each], np.where(np.arange(size) == (each or [-1])[0], diagonal, usual))
        for each in rows
    ]


def blocks_of(name: str, key: str, entry: Entry, spec: Any, value: Array, is_shares: bool) -> list[Block]:
    """On a list or matrix, a prior over positive numbers learns a common factor, and any other each entry."""
    family, numbers = checked_spec(name, spec)
    if family in COVARIANCE_FAMILIES:
        if entry or value.ndim != 2 or value.shape != value.T.shape:
            raise PisError(f"model.priors.{name}: {family} needs a whole covariance matrix in model.{key}.")
        return [(lkj if family == "lkj" else inverse_wishart)(key, value, *numbers)]
    prior = None if family == "dirichlet" else parse_prior(name, spec)
    if prior is None or (is_shares and len(entry) < value.ndim and (prior.low, prior.high) == (0, 1)):
        return _rows_of_shares(name, key, entry, value, family, numbers)
    if len(entry) == 1 and value.ndim == 2:  # of a matrix that was given by its diagonal
        return [Block(key, [entry * 2], [prior], [value[entry * 2]], label=name)]
    if value.ndim and not entry and prior.low == 0 and prior.high == np.inf:
        return [Block(key, [None], [prior], [1.0])]
    return [
        Block(key, [each], [prior], [value[each]]) for each in ([entry] if entry else np.ndindex(value.shape))
    ]
