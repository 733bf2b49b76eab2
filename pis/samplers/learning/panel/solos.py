"""Where each unit alone would put the shared keys.

A precise unit that disagrees with the rest makes a narrow peak of the panel's likelihood there, since the others' own
keys can take up their misfit. Starts from the priors seldom fall into it, and it may be the highest.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.learning.maximum.climbing import Climb, climb
from pis.samplers.learning.maximum.terrain import LONGEST_LOG_SCALE, Terrain
from pis.samplers.learning.panel.keys import joined, seeded
from pis.samplers.learning.panel.profiled import Profiled
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import UnitTask

_MOST_UNITS = 20  # one among more can hardly outweigh the rest
_MOST_SOLOS = 3
_CLEAR_GAIN = 5.0  # of log-likelihood; a unit that agrees with the rest gains half a nat for each shared key
_TOLERANCE = 0.05
_CLIMB_PASSES = 100  # about, of a unit's filter


class Solo(NamedTuple):
    number: int  # of the unit
    shared: Array
    own: Array


class _Start(NamedTuple):
    u: Array  # in all the unit's coordinates
    scales: Array


def dissenting_solos(profile: Profiled, u: Array, scales: Array) -> list[Solo]:
    """Of the units that would gain most by leaving the shared point u."""
    if len(profile.units) > _MOST_UNITS:
        return []
    is_own = profile.is_own
    unit_scales = scales * math.sqrt(len(profile.units))
    unit_scales = np.where(Terrain(profile).is_log, np.minimum(unit_scales, LONGEST_LOG_SCALE), unit_scales)
    tasks = [
        UnitTask(number, _Start(point[:, 0], joined(is_own, unit_scales, crest.scales)))
        for number, (point, crest) in enumerate(zip(profile.placed(u[:, None]), profile.crests, strict=True))
    ]
    ends = np.array(profile.by_unit(_solo, tasks, "Fitting each unit alone", _CLIMB_PASSES))
    points = ends[:, :-1]
    gains = ends[:, -1]
    numbers = [number for number in np.argsort(-gains)[:_MOST_SOLOS].tolist() if gains[number] > _CLEAR_GAIN]
    return [Solo(number, points[number, ~is_own], points[number, is_own]) for number in numbers]


def _solo(unit: Likelihood, start: _Start) -> Array:
    """Its top, and then what it gains there. A unit alone may go where the model fails, which tells nothing."""
    terrain = Terrain(seeded(unit, 0))
    everything = np.ones(len(start.u), bool)
    with suppress(PisError):
        end, _ = climb(terrain, Climb(start.u, start.scales, everything, np.empty((0, 0)), _TOLERANCE))
        return np.append(end.u, end.value - terrain.point(start.u).value)
    return np.append(start.u, 0.0)
