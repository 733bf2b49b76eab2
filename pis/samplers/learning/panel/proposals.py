"""A unit's proposal for its own keys, given the shared ones: as near to their posterior as a few numbers allow.

A sum over many units multiplies any misfit, so the proposal follows each coordinate's skew, and its draws are
stratified. It is a monotone map of normal scores, fitted to weighted quantiles, whose centre moves with the shared keys.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pis.core.errors import ZeroWeightError
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.machine.vector_math import LOG_2PI
from pis.samplers.learning.panel.keys import given_shared, joined
from pis.samplers.learning.parameter_target import LikelihoodTarget
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.static.mixture_pmc import Adaptation

_KNOTS = np.linspace(-2.25, 2.25, 7)  # normal scores, between which the map is straight
_TAIL_GROWTH = (
    0.4  # of the cube beyond them, which makes the tails heavier than any prior's in free coordinates
)
_LEAST_RISE = 0.03  # between knots, in sds
_DRAWS_A_COORDINATE = 60  # in a round of the first, adaptive fit
_KEPT_SHARE = 0.3  # of those, which each step of tempering leaves effective
_REFITS = 2
_FITTING_DRAWS = 48  # for each coordinate
_FITTING_WIDTH = 1.4  # of the scores, so that the tails have draws
_LEAST_FITTING_SHARE = 0.15  # of those draws, that must be effective
_SLOPE_DRAWS = 8  # for each coordinate, and as many more
_EXACT_SLOPE_STEP = 0.02  # of the shared keys' spread
_SLOPE_ERRORS = 2.0  # a slope within so many of zero may be noise
_PRIOR_DRAWS = 200
TUNING_PASSES = 400  # about, of a unit's filter


class OwnProposal(NamedTuple):
    """Each array has a row for each own coordinate."""

    mean: Array
    root: Array
    quantiles: Array  # of the whitened coordinates, at the knots
    slopes: Array  # of the mean, in each shared coordinate

    @classmethod
    def of_table(cls, table: Array) -> "OwnProposal":
        size = len(table)
        mean, root, quantiles, slopes = np.hsplit(table, np.cumsum([1, size, len(_KNOTS)]))
        return cls(mean[:, 0], root, quantiles, slopes)

    @property
    def table(self) -> Array:
        """As one array, which is what a run can remember."""
        return np.column_stack(self)

    def draw(self, moves: Array, count: int, rng: Rng, width: float = 1.0) -> tuple[Array, Array]:
        """For each move of the shared keys: draws (own coordinates, moves, count), and their log-densities."""
        normals = _stratified_normals((len(self.mean), moves.shape[1], count), rng)
        scores = width * normals
        within = scores.clip(_KNOTS[0], _KNOTS[-1])
        beyond = scores - within
        piece = (np.searchsorted(_KNOTS, within) - 1).clip(0)
        rows = np.arange(len(scores))[:, None, None]
        rates = (np.diff(self.quantiles) / np.diff(_KNOTS))[rows, piece]
        white = self.quantiles[rows, piece] + rates * (scores - _KNOTS[piece] + _TAIL_GROWTH * beyond**3)
        log_rates = np.log(width * rates * (1 + 3 * _TAIL_GROWTH * beyond**2))
        log_densities = (
            -((normals**2 + LOG_2PI) / 2 + log_rates).sum(axis=0) - np.log(np.diag(self.root)).sum()
        )
        centres = self.mean[:, None] + self.slopes @ moves
        return centres[:, :, None] + np.tensordot(self.root, white, 1), log_densities


def _stratified_normals(shape: tuple[int, int, int], rng: Rng) -> Array:
    """A Latin hypercube along the last axis, in mirrored pairs. Any one of its points is standard normal."""
    from scipy.special import ndtri

    size, sets, count = shape
    half = (size, sets, count // 2)
    strata = rng.random(half).argsort(axis=-1)
    lower = ndtri((strata + 1 - rng.random(half)) / count) * rng.choice([-1, 1], half)
    return np.concatenate([lower, -lower], axis=-1)


def fitted_to(points: Array, weights: Array, shared_size: int) -> OwnProposal:
    from scipy.special import ndtri

    mean = points @ weights
    offsets = points - mean[:, None]
    cov = (offsets * weights) @ offsets.T
    sds = np.sqrt(np.diag(cov)) + np.spacing(np.abs(mean))
    shrinkage = min(weights @ weights * len(mean), 1.0) ** 2  # so that few draws leave it definite
    correlations = (1 - shrinkage) * cov / np.outer(sds, sds)
    np.fill_diagonal(correlations, 1)
    root = sds[:, None] * np.linalg.cholesky(correlations)
    quantiles = []
    for row in np.linalg.solve(root, offsets):
        order = np.argsort(row)
        ranks = np.cumsum(weights[order]) - weights[order] / 2
        at_knots = np.interp(_KNOTS, ndtri(ranks.clip(1e-9, 1 - 1e-9)), row[order])
        rises = np.diff(at_knots).clip(_LEAST_RISE)
        # Few draws lie far out, so an outer piece is never narrower than the next.
        rises[[0, -1]] = np.maximum(rises[[0, -1]], rises[[1, -2]])
        rising = np.append(0, np.cumsum(rises))
        middle = len(_KNOTS) // 2
        quantiles.append(rising - rising[middle] + at_knots[middle])
    return OwnProposal(mean, root, np.array(quantiles), np.zeros((len(mean), shared_size)))


def like_the_prior(unit: Likelihood, is_own: Array, rng: Rng) -> OwnProposal:
    draws = unit.family.draw(_PRIOR_DRAWS, rng)[is_own]
    return fitted_to(draws, np.full(_PRIOR_DRAWS, 1 / _PRIOR_DRAWS), (~is_own).sum())


def log_weights_of(unit: Likelihood, is_own: Array, points: Array, log_densities: Array, rng: Rng) -> Array:
    """Of points (all the unit's coordinates, ...) whose own coordinates were drawn with those densities."""
    own_priors = [prior for prior, is_its in zip(unit.family.priors, is_own, strict=True) if is_its]
    log_priors = sum(prior.log_density(row) for prior, row in zip(own_priors, points[is_own], strict=True))
    log_weights = np.nan_to_num(log_priors - log_densities, nan=-np.inf, neginf=-np.inf)
    is_possible = log_weights > -np.inf
    if is_possible.any():
        log_weights[is_possible] += unit.at_with_seed(points[:, is_possible], int(rng.integers(2**63)))
    return log_weights


class Tuning(NamedTuple):
    u: Array  # in all the unit's coordinates; the own ones are a guess
    is_own: Array
    shared_root: Array  # of the covariance of the shared keys that it should serve
    seed: int


def tuned_proposal(unit: Likelihood, task: Tuning) -> Array:
    """As a table. Mixture PMC finds the posterior from the prior, and stratified draws then measure it finely."""
    is_own = task.is_own
    given = given_shared(unit, is_own, task.u, task.seed)
    rng = given.context.rng
    size = is_own.sum()
    draws = _DRAWS_A_COORDINATE * size
    adaptation = Adaptation(LikelihoodTarget(given), draws, _KEPT_SHARE * draws, rng)
    try:
        adaptation.reach_full_power()
    except ZeroWeightError:  # other shared keys may explain it
        return like_the_prior(unit, is_own, rng).table
    pool = adaptation.pool
    check_posterior_exists(given, pool.points[:, pool.log_tempered(1.0).argmax()], is_top=False)
    weights, _, _ = normalise(pool.log_weights(adaptation.power))
    proposal = fitted_to(pool.points, weights, len(task.shared_root))
    for _ in range(_REFITS):
        proposal = _refitted(unit, task, proposal, rng)
    return proposal._replace(slopes=_slopes(unit, task, proposal, rng)).table


def _refitted(unit: Likelihood, task: Tuning, proposal: OwnProposal, rng: Rng) -> OwnProposal:
    shared = task.u[~task.is_own]
    count = _FITTING_DRAWS * len(proposal.mean)
    width = _FITTING_WIDTH ** (1 / math.sqrt(len(proposal.mean)))
    own, log_densities = proposal.draw(np.zeros((len(shared), 1)), count, rng, width)
    points = joined(task.is_own, shared[:, None], own[:, 0])
    with suppress(ZeroWeightError):
        weights, _, ess = normalise(log_weights_of(unit, task.is_own, points, log_densities[0], rng))
        if ess > _LEAST_FITTING_SHARE * count:
            return fitted_to(own[:, 0], weights, len(shared))
    return proposal


def _slopes(unit: Likelihood, task: Tuning, proposal: OwnProposal, rng: Rng) -> Array:
    """A posterior mean's derivative is the covariance with the log-likelihood's, which a regression finds."""
    shared = task.u[~task.is_own]
    size = len(proposal.mean)
    steps = task.shared_root if unit.is_noisy else _EXACT_SLOPE_STEP * task.shared_root
    own, _ = proposal.draw(np.zeros((len(shared), 1)), _SLOPE_DRAWS * (size + 1), rng)
    sides = shared[:, None] + np.hstack([steps, -steps])
    points = joined(task.is_own, sides[:, :, None], own)
    values = unit.at_with_seed(points.reshape(len(points), -1), int(rng.integers(2**63)))
    ahead, behind = np.split(values.reshape(points.shape[1:]), 2)
    rises = ((ahead - behind) / 2).T  # (draws, steps)
    if not np.isfinite(rises).all():
        return proposal.slopes
    white = np.linalg.solve(proposal.root, own[:, 0] - proposal.mean[:, None]).T
    design = np.column_stack([white, np.ones(len(white))])
    coefficients = np.linalg.lstsq(design, rises)[0]
    shifts = coefficients[:size]
    if unit.is_noisy:
        errors = (rises - design @ coefficients).std(axis=0) / math.sqrt(len(design) - size - 1)
        shifts = np.where(np.abs(shifts) > _SLOPE_ERRORS * errors, shifts, 0)
    return proposal.root @ shifts @ np.linalg.pinv(steps)
