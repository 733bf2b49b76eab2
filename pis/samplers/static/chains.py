"""Moves a population until it forgets where it started, and keeps points along the way (Dau and Chopin 2022).

Points are (size, n). Their *rows* are the coordinates, and then the log-likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array
from pis.samplers.static.mixtures import TINY
from pis.samplers.static.moves import ROUND, Moves

MOST_KEPT = 8  # points of each chain; more would be too alike to be worth their memory

_FORGOTTEN = 0.1  # correlation with the start
_FORGOTTEN_WITH_JUMPS = 3 * _FORGOTTEN  # a model's own jumps cross between modes, but seldom
_LAST_ROUNDS = 3  # at least, for the answer
_SLOWER_IF_BENT = 3  # a funnel's tails fill long after the correlations have gone
_DRIFT_ERRORS = 2  # standard errors beyond chance, by which a mean must shift to count as drifting
_LATEST_RESTART = 0.7  # of the allowed moves; after a later one, too few would be left to judge by

# The moves allowed. A random walk needs a number in proportion to the coordinates.
_BASIC_MOVES = 120
_MOVES_A_COORDINATE = 36
_MOST_MOVES = 1200

_POINTS_FOR_QUANTILES = 200
_ONE_SD_LEVELS = (0.16, 0.5, 0.84)
_LEAST_WIDTH = 1e-3  # of a row's range, for rows that are mostly copies of one value
_LEAST_SD = 1e-9  # of a feature, which lies between -1 and 1


@dataclass
class Chains:
    """The points kept along the way: (size, kept * n), with the n chains side by side in each block."""

    points: Array
    scores: Array
    moves: int
    moved: float  # the share of chains that moved at all
    memory: float  # the largest correlation with the start, beyond chance
    settled: bool  # whether it ran for long enough to tell that it had stopped drifting


class _Start:
    """Where the chains began, as features: each row squashed into (-1, 1), so that no outlier rules, and its square."""

    def __init__(self, points: Array, scores: Array) -> None:
        rows = np.vstack([points, scores[1]])
        ordered = np.sort(rows[:, :: 1 + rows.shape[1] // _POINTS_FOR_QUANTILES], axis=1)
        low, self.centres, high = (ordered[:, [int(level * ordered.shape[1])]] for level in _ONE_SD_LEVELS)
        self.widths = (high - low) / 2 + _LEAST_WIDTH * (ordered[:, -1:] - ordered[:, :1]) + TINY
        self.features, self.means, self.sds = self._centred_features(points, scores)

    def _centred_features(self, points: Array, scores: Array) -> tuple[Array, Array, Array]:
        squashed = np.vstack([points, scores[1]]) - self.centres
        squashed /= np.abs(squashed) + 2 * self.widths
        features = np.vstack([squashed, squashed * squashed])
        means = features.mean(axis=1)
        features -= means[:, None]
        sds = np.sqrt(np.einsum("ij,ij->i", features, features) / features.shape[1]) + _LEAST_SD
        return features, means, sds

    def compare(self, points: Array, scores: Array) -> tuple[Array, float]:
        """Each feature's correlation with the start, and the largest shift of a mean, in standard deviations."""
        features, means, sds = self._centred_features(points, scores)
        correlations = np.einsum("ij,ij->i", self.features, features) / (features.shape[1] * sds * self.sds)
        shifts = (means - self.means) / np.hypot(sds, self.sds)
        return correlations, np.abs(shifts).max()


class _Trail:
    """Evenly spaced copies of the population. When there are too many, every other one goes."""

    def __init__(self) -> None:
        self.moves = 0
        self.spacing = 2
        self.copies: list[tuple[Array, Array]] = []

    def follow(self, points: Array, scores: Array) -> None:
        self.moves += 1
        if self.moves % self.spacing == 0:
            self.copies.append((points.copy(), scores.copy()))
        if len(self.copies) > MOST_KEPT:
            self.copies = self.copies[1::2]
            self.spacing *= 2

    def ending_at(self, points: Array, scores: Array) -> tuple[Array, Array]:
        copies = self.copies
        if self.moves % self.spacing or not copies:
            copies = [*copies[1:], (points, scores)]
        kept_points, kept_scores = zip(*copies, strict=True)
        return np.hstack(kept_points), np.hstack(kept_scores)


def _least_moves(moves: Moves, power: float) -> int:
    least = _LAST_ROUNDS * ROUND if power == 1 else ROUND
    return _SLOWER_IF_BENT * least if moves.is_bent else least


def run_chains(moves: Moves, points: Array, scores: Array, power: float, fixed: int | None) -> Chains:
    """Moves points and scores in place: `fixed` times, or else until they have forgotten their start.

    A population that drifts was not yet at its target, so the moves are fitted again and the count starts anew.
    """
    size, count = points.shape
    most = fixed or min(_BASIC_MOVES + _MOVES_A_COORDINATE * size, _MOST_MOVES)
    forgotten = _FORGOTTEN_WITH_JUMPS if moves.target.jump else _FORGOTTEN
    features = 2 * (size + 1)
    chance = math.sqrt(2 * math.log(features) / count)  # about the largest of that many chance correlations

    start = _Start(points, scores)
    trail = _Trail()
    moved = np.zeros(count, bool)
    slowest_row = size  # the log-likelihood, until there are correlations to go by
    made = 0
    while made < most:
        kinds = moves.next_round() if made else moves.first_round()
        for kind in kinds[: most - made]:
            moved |= moves.step(kind, points, scores, power, slowest_row, start.widths[slowest_row, 0])
            trail.follow(points, scores)
            made += 1

        correlations, drift = start.compare(points, scores)
        memory = correlations.max() - chance
        slowest_row = int(correlations.argmax()) % (size + 1)
        drifts = drift > chance + _DRIFT_ERRORS / math.sqrt(count)
        settled = not drifts and trail.moves >= (_least_moves(moves, power) if moves.is_bent else ROUND)
        if drifts and made <= _LATEST_RESTART * most:
            moves.fit(points, moves.least_sds)
            start = _Start(points, scores)
            trail = _Trail()
        elif not fixed and memory < forgotten and trail.moves >= _least_moves(moves, power):
            break
    return Chains(*trail.ending_at(points, scores), made, float(moved.mean()), max(memory, 0.0), settled)
