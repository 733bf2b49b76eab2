"""Chooses a filter's settings from the data: it climbs the score of its predictions of each row from those before."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pis.core.errors import NumericalError
from pis.core.types import Array

_MOST_ROWS = 600
_LEAST_ROWS = 90
_MOST_READINGS = 1e5  # in a trial, unless that leaves too few rows: more would tell nothing new
_SETTLING_SHARE = 1 / 3  # of a trial's rows, which are not scored
_CLEAR_GAIN = 1.5  # standard errors; the first guess is a safe one, and is not left for luck
_LEAST_GAIN = 0.002  # nats a reading; less is not worth the risk that the later rows are lost
_NO_GAIN = (0.0, 0.0)


class Trial(NamedTuple):
    trouble: float  # zero if it would raise no warning, and at most 2
    scores: Array  # for each row that has readings, their mean predictive log-density


_BROKEN = Trial(3.0, np.empty(0))


class Ladder(NamedTuple):
    """The values to try for one setting."""

    rungs: Sequence[float]
    first: int = 0
    leaps_to_last: bool = (
        False  # whether the last is of another kind, which the rungs before say little about
    )

    def neighbours(self, rung: int) -> list[int]:
        others = {rung - 1, rung + 1}
        if self.leaps_to_last:
            others |= {len(self.rungs) - 1, self.first}
        return sorted(other for other in others if other != rung and 0 <= other < len(self.rungs))


def trial_rows(y: Array) -> Array:
    """The first that have readings, and any empty ones among them."""
    wanted = int(min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_READINGS / y.shape[1])))
    filled = np.flatnonzero(~np.isnan(y).all(axis=1))[:wanted]
    return y[: filled[-1] + 1] if len(filled) else y[:1]


def _gain(trial: Trial, over: Trial) -> tuple[float, float]:
    """Less trouble comes before a higher score. That counts only if it is clearly higher."""
    if trial.trouble != over.trouble or trial is _BROKEN:
        return over.trouble - trial.trouble, 0.0
    gains = (trial.scores - over.scores)[int(_SETTLING_SHARE * len(trial.scores)) :]
    if len(gains) < 2:
        return _NO_GAIN
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    return (0.0, float(gains.mean())) if gains.mean() > max(_CLEAR_GAIN * error, _LEAST_GAIN) else _NO_GAIN


def best_settings(ladders: Sequence[Ladder], try_out: Callable[..., Trial]) -> list[float]:
    """`try_out` takes a value from each ladder."""

    def values(place: tuple[int, ...]) -> list[float]:
        return [ladder.rungs[rung] for ladder, rung in zip(ladders, place, strict=True)]

    @cache
    def trial_at(place: tuple[int, ...]) -> Trial:
        try:
            return try_out(*values(place))
        except (NumericalError, np.linalg.LinAlgError):  # if all do so, the run itself will tell why
            return _BROKEN

    place = tuple(ladder.first for ladder in ladders)
    while True:
        moves = [
            (*place[:k], rung, *place[k + 1 :])
            for k, ladder in enumerate(ladders)
            for rung in ladder.neighbours(place[k])
        ]
        gains = {move: _gain(trial_at(move), trial_at(place)) for move in moves}
        if max(gains.values(), default=_NO_GAIN) <= _NO_GAIN:
            return values(place)
        place = max(gains, key=gains.__getitem__)
