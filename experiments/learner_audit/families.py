"""Which problems there are, and which of them may be used for tuning."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from experiments.learner_audit import series_problems as series
from experiments.learner_audit import static_problems as static
from experiments.learner_audit.draw import Draw, Kind
from experiments.learner_audit.models import Linear, Simulator
from experiments.learner_audit.problem import Problem


class Family(NamedTuple):
    build: Callable[[Draw], Problem]
    kinds: tuple[Kind, ...]
    unbounded_if_constant: bool = False  # with every variance learnt, equal rows have no maximum or posterior


_SCALES = (Kind.ORDINARY, Kind.FAR, Kind.UNITS)
_USUAL = (*_SCALES, Kind.VAGUE, Kind.SHORT)
_WITH_EDGES = (*_USUAL, Kind.BOUNDARY, Kind.CONSTANT)
_MODES = (Kind.EQUAL_MODES, Kind.UNEQUAL_MODES)

TUNING = {
    "normal": Family(static.normal, (*_USUAL, Kind.CONSTANT), unbounded_if_constant=True),
    "regression": Family(static.regression, (*_SCALES, Kind.VAGUE, Kind.UNIDENTIFIED)),
    "tone": Family(static.tone, _MODES),
    "level": Family(partial(series.structural, has_slope=False), _WITH_EDGES, unbounded_if_constant=True),
    "reverting": Family(partial(series.reverting, model_class=Linear), _USUAL),
    "two_noises": Family(partial(series.two_noises, model_class=Linear), (Kind.UNIDENTIFIED,)),
    "cycle": Family(partial(series.cycle, model_class=Linear), _MODES),
    "counts": Family(series.counts, tuple(kind for kind in _WITH_EDGES if kind is not Kind.UNITS)),
    "simulated_reverting": Family(
        partial(series.reverting, model_class=Simulator), (*_SCALES, Kind.BOUNDARY)
    ),
    "trend": Family(partial(series.structural, has_slope=True), _WITH_EDGES, unbounded_if_constant=True),
    "drifting": Family(partial(series.drifting, model_class=Linear), (*_USUAL, Kind.BOUNDARY)),
    "volatility": Family(series.volatility, (*_SCALES, Kind.VAGUE, Kind.SHORT)),
    "simulated_drifting": Family(
        partial(series.drifting, model_class=Simulator), (Kind.ORDINARY, Kind.VAGUE, Kind.SHORT)
    ),
    "simulated_two_noises": Family(partial(series.two_noises, model_class=Simulator), (Kind.UNIDENTIFIED,)),
}
HELD_OUT = {
    "studies": Family(static.studies, _WITH_EDGES),
    "mixture": Family(static.mixture, _MODES),
    "covariance": Family(static.covariance, (*_SCALES, Kind.SHORT)),
    "lifetimes": Family(static.lifetimes, (*_SCALES, Kind.VAGUE)),
    "noisy_line": Family(series.noisy_line, (*_USUAL, Kind.BOUNDARY)),
    "simulated_cycle": Family(partial(series.cycle, model_class=Simulator), _MODES),
}
FAMILIES = TUNING | HELD_OUT


def problem_of(family: str, kind: Kind, seed: int) -> Problem:
    rng = np.random.default_rng([seed, crc32(f"{family} {kind}".encode())])
    return FAMILIES[family].build(Draw(kind, rng))


def has_answer(family: str, kind: Kind) -> bool:
    return not (kind is Kind.CONSTANT and FAMILIES[family].unbounded_if_constant)
