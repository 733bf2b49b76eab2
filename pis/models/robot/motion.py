"""Poses (x, y, heading), odometry, and sightings of landmarks.

A row of data is one step: the odometry (forward, sideways, turn) in the frame of the pose before it, then what
the sensor read at its end.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from pis.contract.model import BuiltIn, WithData
from pis.core.settings import Count, NonNegative, Positive, Whole
from pis.core.summaries import rms, wrap
from pis.core.types import Array, Dataset, Estimate, Rng, Yardstick

ODOMETRY = ["forward", "sideways", "turn"]
TURN = 2 * np.pi
SIGHTING_WIDTH = 3  # columns: landmark, range, bearing
_SETTLE_SECONDS = 60  # of a log, left out of the errors while the particles find the robot
_BLIND_FACTOR = 10  # on the noise of a step whose odometry is missing
# Of a small robot's wheels, over half a second.
_LOGGED_NOISE = {"position_noise": (0.005, 0.1), "heading_noise": (0.015, 0.3)}

NoisePair = tuple[Positive, NonNegative]  # an sd: a constant, plus this share of a distance or an angle


class StepNoise(NamedTuple):
    """The sds of one step."""

    position: float  # along each axis
    heading: float


def _sd_for(noise: NoisePair, amount: float) -> float:
    constant, share = noise
    return constant + share * abs(amount)


def compose(poses: Array, motion: Array) -> Array:
    """Poses (3, ...) after a motion that is given in their own frame."""
    forward, sideways, turn = motion
    cosine, sine = np.cos(poses[2]), np.sin(poses[2])
    east = poses[0] + cosine * forward - sine * sideways
    north = poses[1] + sine * forward + cosine * sideways
    return np.array([east, north, poses[2] + turn])


def relative(poses: Array, points: Array) -> Array:
    """Points (2, ...) in the frame of poses (3, ...)."""
    cosine, sine = np.cos(poses[2]), np.sin(poses[2])
    east = points[0] - poses[0]
    north = points[1] - poses[1]
    return np.array([cosine * east + sine * north, cosine * north - sine * east])


def sighted_numbers(data: Dataset) -> Array:
    """The landmark that each sighting names, (steps, sightings)."""
    return data.values[:, len(ODOMETRY) :: SIGHTING_WIDTH]


def sighting_columns(count: int) -> list[str]:
    return [f"{name}{k + 1}" for k in range(count) for name in ("landmark", "range", "bearing")]


def sightings_in(y: Array) -> Array:
    """(sightings, 3): landmark, range, bearing. One without a range or a bearing is kept; one without both is not."""
    rows = y[len(ODOMETRY) :].reshape(-1, SIGHTING_WIDTH)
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

    @property
    def files(self) -> dict[str, str | None]:
        return {"model.landmarks": self.landmarks if isinstance(self.landmarks, str) else None}

    def noise_of(self, motion: Array) -> StepNoise:
        usual_position, usual_heading = self.usual_noise
        forward, sideways, turn = motion
        return StepNoise(
            position=_sd_for(self.position_noise or usual_position, float(np.hypot(forward, sideways))),
            heading=_sd_for(self.heading_noise or usual_heading, float(turn)),
        )

    def moved(self, poses: Array, motion: Array, sds: StepNoise, rng: Rng) -> Array:
        noise = rng.standard_normal(poses.shape)
        return compose(poses, motion) + (noise.T * [sds.position, sds.position, sds.heading]).T

    def range_sd(self, measured: Array) -> Array:
        constant, share = self.range_noise
        return constant + share * np.abs(measured)

    def sight(self, pose: Array, landmarks: Array, most: int, rng: Rng) -> Array:
        """The nearest landmarks in range, as the rest of a row."""
        ahead = relative(pose, landmarks[:, 1:].T)
        distances = np.hypot(*ahead)
        seen = np.argsort(distances)[: min(most, np.sum(distances < self.max_range))]
        ranges = distances[seen] + self.range_sd(distances[seen]) * rng.standard_normal(len(seen))
        bearings = np.arctan2(ahead[1], ahead[0])[seen] + self.bearing_sd * rng.standard_normal(len(seen))
        row = np.full((most, SIGHTING_WIDTH), np.nan)
        row[: len(seen)] = np.column_stack([landmarks[seen, 0], ranges, wrap(bearings, TURN)])
        return row.ravel()


class DrivenRobot(WithData):
    """A robot with the odometry of one data set."""

    settings: Robot

    def __init__(self, settings: Robot, data: Dataset) -> None:
        if "logged" in data.extra:
            chosen = settings.parameter_values()
            noises = {key: chosen[key] or default for key, default in _LOGGED_NOISE.items()}
            settings = settings.model_copy(update=noises)
        super().__init__(settings, data)
        odometry = data.values[:, : len(ODOMETRY)]
        self.odometry = np.nan_to_num(odometry)
        self.blind = np.isnan(odometry.sum(axis=1))

    @property
    def _settle_steps(self) -> int:
        if self.settings.settle_steps is not None:
            return self.settings.settle_steps
        if "logged" in self.data.extra:
            return round(_SETTLE_SECONDS / self.settings.step_seconds)
        return len(self.odometry) // 2

    def motion(self, t: int) -> tuple[Array, StepNoise]:
        odometry = self.odometry[t - 1]
        noise = self.settings.noise_of(odometry)
        if self.blind[t - 1]:
            noise = StepNoise(_BLIND_FACTOR * noise.position, _BLIND_FACTOR * noise.heading)
        return odometry, noise

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        """Odometry alone, from the true start."""
        pose = self.data.extra.get("start")
        if pose is None:
            return Yardstick()
        path = np.empty((len(self.odometry), 3))
        for row, motion in enumerate(self.odometry):
            pose = compose(pose, motion)
            path[row] = pose
        return Yardstick(others={"dead_reckoning": Estimate(path, np.full(path.shape, np.nan))})

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        for answer in answers:
            whole_turns = answer.mean[:, 2] - wrap(answer.mean[:, 2], TURN)
            answer.mean[:, 2] -= whole_turns
            if answer.quantiles is not None:
                answer.quantiles[:, 2] -= whole_turns[:, None]

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return {}
        errors = (estimate.mean - data.truth)[self._settle_steps :]
        return {
            "position_rmse": rms(np.hypot(errors[:, 0], errors[:, 1])),
            "heading_rmse": rms(wrap(errors[:, 2], TURN)),
        }
