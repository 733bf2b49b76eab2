"""A target whose log-speed and heading are random walks, seen by radars.

The position advances by the mean of the old and new velocities, so the noise enters it nonlinearly and the
transition has no density.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from pis.contract import derived
from pis.contract.model import Scheduled
from pis.contract.steps import own_noise
from pis.core.matrices import as_covariance, as_vector
from pis.core.settings import Count, Matrix, Positive, Vector
from pis.core.types import Array


class SpeedHeading(
    derived.FromGaussianStart,
    derived.FromPropagate,
    derived.FromLinearObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    speed_sd: Positive
    heading_sd: Positive
    radars: Count
    R: Matrix
    m0: Vector
    P0: Matrix

    variables: ClassVar[list[str]] = ["x", "y", "log_speed", "heading"]
    noise_size: ClassVar[int] = 2
    follows: ClassVar[list[str]] = ["time", "errors"]
    time_unit: ClassVar[str] = "seconds"

    def model_post_init(self, _: object) -> None:
        # Building these checks their keys, before any work.
        _ = self.observation_cov, self.initial_mean, self.initial_cov

    @cached_property
    def columns(self) -> list[str]:
        return derived.numbered("y", 2 * self.radars)

    @cached_property
    def column_meanings(self) -> list[str]:
        return ["x", "y"] * self.radars

    @cached_property
    def observation_matrix(self) -> Array:
        return np.tile(np.eye(2, 4), (self.radars, 1))

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return as_covariance(self.R, 2 * self.radars, "model.R", definite=True)

    @cached_property
    def initial_mean(self) -> Array:
        return as_vector(self.m0, 4, "model.m0")

    @cached_property
    def initial_cov(self) -> Array:
        return as_covariance(self.P0, 4, "model.P0")

    def propagate(self, x: Array, noise: Array, t: int) -> Array:
        dt = self.schedule.dt[t - 1] if self.schedule else 1.0
        noise = noise * math.sqrt(dt)
        old_east, old_north, old_log_speed, old_heading = x.T
        log_speed = old_log_speed + self.speed_sd * noise[:, 0]
        heading = old_heading + self.heading_sd * noise[:, 1]
        first_half = np.exp(old_log_speed) * (dt / 2)
        second_half = np.exp(log_speed) * (dt / 2)
        east = old_east + first_half * np.cos(old_heading) + second_half * np.cos(heading)
        north = old_north + first_half * np.sin(old_heading) + second_half * np.sin(heading)
        return np.array([east, north, log_speed, heading]).T
