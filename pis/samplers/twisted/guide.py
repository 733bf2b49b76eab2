"""Where the search for the most probable path starts, and the scale on which it works."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pis.core.types import Array

SDS_A_WIDTH = 0.01  # the width of a finite difference, in standard deviations
# A state that the filter knows exactly still needs a width: this share of its size, where its size is at least this.
_LEAST_RELATIVE_SD = 1e-4
_LEAST_SIZE = 1e-6
_NO_VARIATION = 1e-8  # a direction in which positions vary by less, relative to the widest, gets no slope


class Trend(NamedTuple):
    """The mode as a linear function of a model's *position*: the free coordinates of its parameters."""

    centre: Array
    terms: Array  # (1 + the position's coordinates, steps, m): the mode at the centre, then its slopes

    def at(self, positions: Array) -> Array:
        return np.tensordot(_design(positions, self.centre), self.terms, 1)


def _design(positions: Array, centre: Array) -> Array:
    return np.column_stack([np.ones(len(positions)), positions - centre])


def fit_trend(positions: Array, modes: Array) -> Trend:
    """By least squares."""
    centre = positions.mean(axis=0)
    solver = np.linalg.pinv(_design(positions, centre), _NO_VARIATION)
    return Trend(centre, np.tensordot(solver, modes, 1))


@dataclass(frozen=True)
class Guide:
    points: Array  # (steps, m): a first guess at each step's noise and the state before it
    widths: Array  # (steps, m): of the finite differences there
    trend: Trend | None = None  # better guesses, for models whose positions are known

    def starts_at(self, positions: Array) -> Array:
        """First guesses (positions, steps, m), which the caller may overwrite."""
        if self.trend:
            return self.trend.at(positions)
        return np.tile(self.points, (len(positions), 1, 1))


def guide_from(mean: Array, sd: Array, noise_size: int) -> Guide:
    """From a filter's moments (1 + steps, d) of x_0 and of each later state. The noise is guessed to be zero."""
    usual_sd = np.median(sd, axis=0)
    least_sd = _LEAST_RELATIVE_SD * (np.abs(mean).max(axis=0) + _LEAST_SIZE)
    state_sd = np.maximum(np.maximum(sd, usual_sd), least_sd)
    noise_shape = (len(mean) - 1, noise_size)
    return Guide(
        points=np.hstack([np.zeros(noise_shape), mean[:-1]]),
        widths=SDS_A_WIDTH * np.hstack([np.ones(noise_shape), state_sd[:-1]]),
    )
