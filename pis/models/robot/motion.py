"""Poses (x, y, heading), odometry, and sightings of landmarks.

A row of data is one step: the odometry (forward, sideways, turn) in the frame of the pose before it, then what
the sensor read at its end.
"""

from typing import ClassVar

import numpy as np

from pis.contract.model import BuiltIn, WithData
from pis.core.settings import Count, NonNegative, Positive, Whole
from pis.core.summaries import rms, wrap
from pis.core.types import Array, Dataset, Estimate, Rng, Yardstick

ODOMETRY = ["forward", "sideways", "turn"]
TURN = 2 * np.pi
_SETTLE_SECONDS = 60
_BLIND_FACTOR = 10  # on the noise of a step whose odometry is missing
_LOGGED_NOISE = {
    "position_noise": (0.005, 0.1),
    "heading_noise": (0.015, 0.3),
}  # a small robot's wheels, half a second
NoisePair = tuple[Positive, NonNegative]


def compose(poses: Array, motion: Array) -> Array:
    """poses is (3, ...)."""
    cosine, sine = np.cos(poses[2]), np.sin(poses[2])
    east = poses[0] + cosine * motion[0] - sine * motion[1]
    return np.array([east, poses[1] + sine * motion[0] + cosine * motion[1], poses[2] + motion[2]])


def relative(poses: Array, points: Array) -> Array:
    """Points (2, ...) in the frame of poses (3, ...)."""
    cosine, sine, east, north = np.cos(poses[2]), np.sin(poses[2]), points[0] - poses[0], points[1] - poses[1]
    return np.array([cosine * east + sine * north, cosine * north - sine * east])


def sighting_columns(count: int) -> list[str]:
    return [f"{name}{k + 1}" for k in range(count) for name in ("landmark", "range", "bearing")]


def sightings_in(y: Array) -> Array:
    """(sightings, 3): landmark, range, bearing. One without a range or a bearing is kept; one without both is not."""
    rows = y[len(ODOMETRY) :].reshape(-1, 3)
    return rows[~np.isnan(rows[:, 1:]).all(axis=1)]


class Robot(BuiltIn):
    """What localisation and SLAM share."""

    landmarks: Count | str | list[tuple[int, float, float]]
    position_noise: NoisePair | None
    heading_noise: NoisePair | None
    range_noise: NoisePair
    bearing_sd: Positive
    max_range: Positive
    step_seconds: Positive
    settle_steps: Whole | None
    steps: Count

    usual_noise: ClassVar[tuple[NoisePair, NoisePair]]  # of position and heading, where the keys are null
    variables: ClassVar[list[str]] = ["x", "y", "heading"]
    scored: ClassVar[list[str]] = ["x", "y"]
    periods: ClassVar[dict[str, float]] = {"heading": TURN}

    def noise_of(self, motion: Array) -> tuple[float, float]:
        """The sd of a step's position, along each axis, and of its heading."""
        position = self.position_noise or self.usual_noise[0]
        heading = self.heading_noise or self.usual_noise[1]
        return position[0] + position[1] * float(np.hypot(motion[0], motion[1])), heading[0] + heading[
            1
        ] * abs(float(motion[2]))

    def moved(self, poses: Array, motion: Array, sds: tuple[float, float], rng: Rng) -> Array:
        noise = rng.standard_normal(poses.shape)
        return compose(poses, motion) + (noise.T * [sds[0], sds[0], sds[1]]).T

    def range_sd(self, measured: Array) -> Array:
        return self.range_noise[0] + self.range_noise[1] * np.abs(measured)

    def sight(self, pose: Array, landmarks: Array, most: int, rng: Rng) -> Array:
        """The nearest landmarks in range, as the rest of a row."""
        ahead = relative(pose, landmarks[:, 1:].T)
        distances, row = np.hypot(*ahead), np.full((most, 3), np.nan)
        seen = np.argsort(distances)[: min(most, np.sum(distances < self.max_range))]
        ranges = distances[seen] + self.range_sd(distances[seen]) * rng.standard_normal(len(seen))
        bearings = np.arctan2(ahead[1], ahead[0])[seen] + self.bearing_sd * rng.standard_normal(len(seen))
        row[: len(seen)] = np.column_stack([landmarks[seen, 0], ranges, wrap(bearings, TURN)])
        return row.ravel()


class DrivenRobot(WithData):
    """A robot with the odometry of one data set."""

    settings: Robot

    def __init__(self, settings: Robot, data: Dataset) -> None:
        if "logged" in data.extra:
            given = settings.parameter_values()
            settings = settings.model_copy(
                update={key: given[key] or value for key, value in _LOGGED_NOISE.items()}
            )
        super().__init__(settings, data)
        self.odometry = np.nan_to_num(data.values[:, : len(ODOMETRY)])
        self.blind = np.isnan(data.values[:, : len(ODOMETRY)].sum(axis=1))
        usual = (
            round(_SETTLE_SECONDS / settings.step_seconds)
            if "logged" in data.extra
            else len(data.values) // 2
        )
        self.settled = slice(usual if settings.settle_steps is None else settings.settle_steps, None)

    def motion(self, t: int) -> tuple[Array, tuple[float, float]]:
        position, heading = self.settings.noise_of(self.odometry[t - 1])
        factor = _BLIND_FACTOR if self.blind[t - 1] else 1
        return self.odometry[t - 1], (factor * position, factor * heading)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        """Odometry alone, from the true start."""
        if (pose := self.data.extra.get("start")) is None:
            return Yardstick()
        path = np.array([pose := compose(pose, motion) for motion in self.odometry])
        return Yardstick(others={"dead_reckoning": Estimate(path, np.full(path.shape, np.nan))})

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        for answer in answers:
            turns = answer.mean[:, 2] - wrap(answer.mean[:, 2], TURN)
            answer.mean[:, 2] -= turns
            if answer.quantiles is not None:
                answer.quantiles[:, 2] -= turns[:, None]

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return {}
        errors = (estimate.mean - data.truth)[self.settled]
        return {
            "position_rmse": rms(np.hypot(errors[:, 0], errors[:, 1])),
            "heading_rmse": rms(wrap(errors[:, 2], TURN)),
        }
