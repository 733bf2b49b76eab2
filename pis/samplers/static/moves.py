"""Metropolis-Hastings moves of a whole population, fitted to it. Kinds that take it further are tried more often.

The Crank-Nicolson move is that of Cotter et al. (2013), in the normal scores of a transport map (Parno and Marzouk 2018).
"""

import math
from enum import IntEnum

import numpy as np

from pis.contract.targets import Target
from pis.core.random import fill_normal, seed_lanes
from pis.core.types import Array, Rng
from pis.samplers.static.mixtures import TINY, Mixture, fit_mixture
from pis.samplers.static.transport import Transport

Offer = tuple[Array, Array | float]  # new points (size, n), and log q(old | new) - log q(new | old)


class Kind(IntEnum):
    CONTRACT = 0
    WALK = 1
    ONE_COORDINATE = 2
    ALONG_LEADER = 3
    FAR = 4  # the model's own jump, or else a draw from a mixture


ROUND = 6  # moves that are chosen together, between two looks at the chains
_OPENING = (
    Kind.CONTRACT,
    Kind.ALONG_LEADER,
    Kind.CONTRACT,
    Kind.ONE_COORDINATE,
    Kind.ALONG_LEADER,
    Kind.CONTRACT,
)
_OPENING_WITH_JUMPS = (Kind.CONTRACT, Kind.WALK, Kind.FAR, Kind.ONE_COORDINATE, Kind.CONTRACT, Kind.FAR)
_LEAST_SHARE = 0.06  # added to each kind's, so that one that was poor at an earlier stage gets another try
_OLD_MERIT, _NEW_MERIT = 0.7, 0.3  # a kind is judged on about its last three moves
_MOST_MERIT = 4  # of one point's squared step, in widths; to go further than two does not forget more

_WALK_SCALE = 2.38  # over sqrt(size), the best step for a normal law (Roberts, Gelman and Gilks 1997)
_AIMED_ACCEPTANCE = 0.3  # between the best rates for one coordinate and for many
_LONGEST_STEPS = {Kind.CONTRACT: 1.0, Kind.WALK: 10.0}  # in normal scores
_LEADER_STEP = 2  # likewise: from a funnel's middle to its neck

# More points than these would slow the fits, and hardly improve them.
_POINTS_FOR_MAP = 8000
_POINTS_FOR_MIXTURE = 2000
_MOST_COMPONENTS = 6
_SPARE_POINTS = 30  # that a component needs, beyond two for each of its parameters


def _thinned(points: Array, most: int) -> Array:
    return points[:, :: 1 + points.shape[1] // most]


def _squared_lengths(z: Array) -> Array:
    return np.einsum("ij,ij->j", z, z)


class Moves:
    """`fit` comes first. Step lengths and merits carry over from one fit to the next."""

    def __init__(self, target: Target, rng: Rng) -> None:
        self.target = target
        self.rng = rng
        self.lanes = seed_lanes(rng)
        self.steps = {Kind.WALK: _WALK_SCALE / math.sqrt(target.size), Kind.CONTRACT: 1.0}
        self.merits = np.zeros(len(Kind))
        self.proposals = {
            Kind.CONTRACT: self._contract,
            Kind.WALK: self._walk,
            Kind.ONE_COORDINATE: self._one_coordinate,
            Kind.ALONG_LEADER: self._along_leader,
            Kind.FAR: self._far,
        }

    def fit(self, points: Array, least_sds: Array) -> None:
        self.least_sds = least_sds
        self.fitted = _thinned(points, _POINTS_FOR_MAP).copy()
        may_bend = not self.target.ordered  # order statistics only look bent
        self.map = Transport(self.fitted, least_sds, may_bend)
        self.mixture: Mixture | None = None  # fitted when it is first needed

    @property
    def is_bent(self) -> bool:
        """Whether the population is a funnel or a banana."""
        return bool(self.map.leaders)

    def first_round(self) -> list[Kind]:
        """A stage opens with the cheap kinds, so that the mixture is fitted only if they do not suffice."""
        return list(_OPENING_WITH_JUMPS if self.target.jump else _OPENING)

    def next_round(self) -> list[Kind]:
        """A systematic draw of kinds by their merits, in random order."""
        shares = self.merits / (self.merits.sum() + TINY) + _LEAST_SHARE
        if self.is_bent:
            shares[Kind.ALONG_LEADER] += 1  # the only kind that explores a funnel's tails
        edges = np.cumsum(shares / shares.sum())[:-1]
        places = (self.rng.permutation(ROUND) + self.rng.random()) / ROUND
        return [Kind(index) for index in np.searchsorted(edges, places)]

    def step(
        self, kind: Kind, points: Array, scores: Array, power: float, watched: int, width: float
    ) -> Array:
        """Move points and scores in place, and return which moved.

        The kind earns merit by how far it takes the `watched` coordinate, in units of `width`. One past the last
        coordinate stands for the log-likelihood.
        """
        count = points.shape[1]
        offered, log_ratios = self.proposals[kind](points)
        new = self.target.tempered_scores(offered)
        log_acceptance = new[0] - scores[0] + power * (new[1] - scores[1]) + log_ratios
        taken = log_acceptance > -self.rng.standard_exponential(count)

        changes = new[1] - scores[1] if watched == len(points) else offered[watched] - points[watched]
        earned = np.minimum((changes[taken] / width) ** 2, _MOST_MERIT).sum()
        self.merits[kind] = _OLD_MERIT * self.merits[kind] + _NEW_MERIT * earned / count
        if kind in self.steps:
            factor = math.exp(np.count_nonzero(taken) / count - _AIMED_ACCEPTANCE)
            self.steps[kind] = min(self.steps[kind] * factor, _LONGEST_STEPS[kind])

        np.copyto(points, offered, where=taken)
        np.copyto(scores, new, where=taken)
        return taken

    def _normals(self, *shape: int) -> Array:
        flat = np.empty(math.prod(shape))
        fill_normal(self.lanes, flat)
        return flat.reshape(shape)

    def _contract(self, points: Array) -> Offer:
        """Crank-Nicolson in the normal scores. At a step of one it is an independent draw."""
        step = self.steps[Kind.CONTRACT]
        old, old_volume = self.map.forward(points)
        new = math.sqrt(1 - step * step) * old + step * self._normals(*points.shape)
        moved, volume = self.map.backward(new)
        return moved, volume - old_volume + 0.5 * (_squared_lengths(new) - _squared_lengths(old))

    def _walk(self, points: Array) -> Offer:
        old, old_volume = self.map.forward(points)
        moved, volume = self.map.backward(old + self.steps[Kind.WALK] * self._normals(*points.shape))
        return moved, volume - old_volume

    def _along_leader(self, points: Array) -> Offer:
        """A long step up or down a funnel, or along a bend, which the other coordinates follow."""
        if not self.is_bent:
            return self._walk(points)
        z, old_volume = self.map.forward(points)
        z[self.rng.choice(self.map.leaders)] += _LEADER_STEP * self._normals(points.shape[1])
        moved, volume = self.map.backward(z)
        return moved, volume - old_volume

    def _one_coordinate(self, points: Array) -> Offer:
        """A step as long as the gap between two particles, which suits each mode of a population that has several."""
        size, count = points.shape
        k = self.rng.integers(size)
        first, second = self.fitted[k].take(self.rng.integers(self.fitted.shape[1], size=(2, count)))
        moved = points.copy()
        moved[k] += self.map.narrowing[k] * (first - second) * self._normals(count)
        return moved, 0.0

    def _far(self, points: Array) -> Offer:
        if self.target.jump is None:
            return self._from_mixture(points)
        moved, log_ratios = self.target.jump(points.T, self.rng)
        return moved.T, log_ratios

    def _from_mixture(self, points: Array) -> Offer:
        """An independent draw, which crosses between the modes that the population has found."""
        sample = _thinned(self.fitted, _POINTS_FOR_MIXTURE)
        size, count = sample.shape
        components = min(_MOST_COMPONENTS, count // (size * (size + 3) + _SPARE_POINTS))
        if components < 2 or not np.ptp(sample, axis=1).all():
            return self._contract(points)
        if self.mixture is None:
            self.mixture = fit_mixture(sample, np.full(count, 1 / count), components, self.rng)
        moved = self.rng.permutation(self.mixture.draw(points.shape[1], self.rng), axis=1)
        return moved, self.mixture.log_density(points) - self.mixture.log_density(moved)
