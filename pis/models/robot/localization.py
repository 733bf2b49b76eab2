"""Monte Carlo localisation (Dellaert, Fox, Burgard and Thrun 1999), from a uniform prior.

The robot reads range beams on an occupancy grid, or sights known landmarks. A reading is normal about its true
value, or else an outlier that is uniform over the sensor's span.
"""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.contract.derived import numbered
from pis.core.errors import PisError
from pis.core.settings import Count, Positive
from pis.core.summaries import by_variable, wrap
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.data.settings import DataSettings
from pis.models.peaks import peak_metrics, peaks_table, two_peaks
from pis.models.robot.logs import has_sightings, read_robot_data
from pis.models.robot.maps import Grid, read_map
from pis.models.robot.motion import (
    ODOMETRY,
    TURN,
    DrivenRobot,
    Robot,
    compose,
    relative,
    sighted_numbers,
    sightings_in,
)
from pis.models.robot.pose_grid import pose_grid_filter
from pis.models.robot.simulation import circle_among_landmarks
from pis.models.robot.world import CORRIDOR_CELL, cast_beams, corridor, landmark_map, landmarks_table

_MARGIN = 2.0  # of the prior, in metres beyond the landmarks
_PEAK_RADIUS = 1.0  # metres: poses within it count as one guess

# The simulated drive, in metres and radians.
_CORRIDOR_START = (5.6, 1.1)  # far enough from the alcove that the two ends look alike at first
_STRIDE = 0.15
_CLEARANCE = 1.0  # the robot turns on the spot before a nearer wall
_TURN_ON_THE_SPOT = 0.5
_FEELERS = np.array([0, 0.6, -0.6])  # the beams that it steers by: ahead, left and right
_FEELER_REACH = 2
_STEERING_GAIN = 0.15  # for each metre more room on the left than on the right
_SHARPEST_STEER = 0.2
_MOST_TRIES = 100  # to draw a step that does not end inside a wall


class Localization(Robot):
    sensor: Literal["beams", "landmarks"]
    map: str | None
    resolution: Positive
    beams: Count
    field_of_view: Annotated[float, Field(gt=0, le=360)]
    beam_sd: Positive
    outliers: Annotated[float, Field(ge=0, lt=1)]
    start: tuple[float, float, float] | None

    usual_noise: ClassVar[Any] = ((0.1, 0.0), (0.08, 0.0))  # coarse enough for the grid filter

    def model_post_init(self, _: object) -> None:
        _ = self.grid  # reading the map checks it, before any work

    @property
    def files(self) -> dict[str, str | None]:
        return {"model.map": self.map, "model.map.image": self.grid.image, **super().files}

    @cached_property
    def grid(self) -> Grid:
        return read_map(self.map) if self.map else Grid(corridor())

    @property
    def free(self) -> Array:
        return self.grid.free

    @property
    def cell(self) -> float:
        """A cell's width in metres."""
        return self.grid.resolution or self.resolution

    def in_world(self, poses: Array) -> Array:
        """From (3, n) in metres from the map's corner."""
        return compose(np.array(self.grid.origin), poses)

    def beam_angles(self, count: int) -> Array:
        """All round, they start straight ahead; otherwise they fan from right to left."""
        if self.field_of_view == 360 or count == 1:
            return np.arange(count) * TURN / count
        half = math.radians(self.field_of_view) / 2
        return np.linspace(-half, half, count)

    def ranges(self, poses: Array, angles: Array) -> Array:
        """Metres to a wall, (beams, n), from poses (3, n). NaN from inside a wall."""
        if any(self.grid.origin):
            origin = np.array(self.grid.origin)
            poses = np.vstack([relative(origin, poses), poses[2] - origin[2]])
        cells = poses / np.array([[self.cell], [self.cell], [1.0]])
        return self.cell * cast_beams(self.free, cells, angles, self.max_range / self.cell)

    def is_free(self, poses: Array) -> Array:
        """Which of the poses (3, n) are on the map and outside its walls."""
        return ~np.isnan(self.ranges(poses, np.zeros(1))[0])

    def anywhere_free(self, n: int, rng: Rng) -> Array:
        rows, columns = np.nonzero(self.free)
        chosen = rng.integers(len(rows), size=n)
        across, up, share_of_turn = rng.random((3, n))
        east = (columns[chosen] + across) * self.cell
        north = (rows[chosen] + up) * self.cell
        return self.in_world(np.array([east, north, (share_of_turn - 0.5) * TURN]))

    def map_box(self) -> tuple[Array, Array]:
        """The least and the greatest (x, y) on the map."""
        height, width = self.free.shape
        corners = self.cell * np.array([[0, 0, width, width], [0, height, 0, height], [0, 0, 0, 0]])
        places = self.in_world(corners)[:2]
        return places.min(axis=1), places.max(axis=1)

    def walls(self) -> Table:
        """The centres of the occupied cells that lie beside a free one."""
        padded = np.pad(self.free, 1)
        beside_free = padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
        rows, columns = np.nonzero(beside_free & ~self.free)
        centres = self.cell * np.array([columns + 0.5, rows + 0.5, np.zeros(len(rows))])
        east, north, _ = self.in_world(centres)
        return {"x": east, "y": north}

    def _start_pose(self, rng: Rng) -> Array:
        if self.start:
            pose = np.array(self.start)
        elif self.map:
            pose = self.anywhere_free(1, rng)[:, 0]
        else:
            place = np.multiply(_CORRIDOR_START, self.resolution / CORRIDOR_CELL)
            pose = np.append(place, 0.0)
        if not self.is_free(pose[:, None]):
            raise PisError(
                f"model.start={self.start} is inside a wall or off the map. "
                "Give x and y in metres from its lower left corner, or in a ROS map's frame."
            )
        return pose

    def _next_motion(self, pose: Array) -> Array:
        """Go ahead, keeping away from the sides, and turn on the spot before a wall."""
        ahead, left, right = self.ranges(pose[:, None], _FEELERS)[:, 0]
        if ahead <= _CLEARANCE:
            return np.array([0, 0, _TURN_ON_THE_SPOT])
        more_room_left = min(left, _FEELER_REACH) - min(right, _FEELER_REACH)
        steer = np.clip(_STEERING_GAIN * more_room_left, -_SHARPEST_STEER, _SHARPEST_STEER)
        return np.array([_STRIDE, 0, steer])

    def _moved_within_walls(self, pose: Array, motion: Array, rng: Rng) -> Array:
        for _ in range(_MOST_TRIES):
            moved = self.moved(pose, motion, self.noise_of(motion), rng)
            if self.is_free(moved[:, None]):
                return moved
        return pose

    def _read_beams(self, pose: Array, rng: Rng) -> Array:
        ranges = self.ranges(pose[:, None], self.beam_angles(self.beams))[:, 0]
        noisy = ranges + self.beam_sd * rng.standard_normal(self.beams)
        is_outlier = rng.random(self.beams) < self.outliers
        return np.where(is_outlier, self.max_range * rng.random(self.beams), noisy)

    def simulate(self, rng: Rng) -> Dataset:
        if self.sensor == "landmarks":
            return circle_among_landmarks(self, rng)
        start = self._start_pose(rng)
        values = np.empty((self.steps, len(ODOMETRY) + self.beams))
        truth = np.empty((self.steps, 3))
        pose = start
        for t in range(self.steps):
            motion = self._next_motion(pose)
            pose = self._moved_within_walls(pose, motion, rng)
            values[t] = np.append(motion, self._read_beams(pose, rng))
            truth[t] = [*pose[:2], wrap(pose[2], TURN)]
        return Dataset(values, ODOMETRY + numbered("beam", self.beams), truth, extra={"start": start})

    def read(self, settings: DataSettings) -> Dataset:
        return read_robot_data(settings, self.step_seconds)

    @property
    def given_type(self) -> type:
        return LocalizingRobot


def _normal_density(errors: Array, sd: float) -> Array:
    return np.exp(-0.5 * (errors / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


class LocalizingRobot(DrivenRobot):
    settings: Localization

    def __init__(self, settings: Localization, data: Dataset) -> None:
        super().__init__(settings, data)
        self.landmarks: dict[float, Array] = {}  # places by number; none if the data are beams
        if has_sightings(data):
            rows = data.extra["landmarks"] if "landmarks" in data.extra else landmark_map(settings.landmarks)
            numbers, places = rows[:, 0], rows[:, 1:]
            if not np.isin(sighted_numbers(data), numbers).any():
                raise PisError(
                    "No sighting names a landmark of the map. Give the map in model.landmarks: "
                    "rows of number, x and y."
                )
            self.landmarks = dict(zip(numbers, places, strict=True))
            self.box = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
        else:
            self.angles = settings.beam_angles(data.values.shape[1] - len(ODOMETRY))
            self.box = settings.map_box()

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        exact = pose_grid_filter(self, data.values)
        return Yardstick("grid HMM filter" if exact else "", exact, super().yardstick(data, rng).others)

    def sample_initial(self, n: int, rng: Rng) -> Array:
        if self.landmarks:
            low, high = self.box
            return rng.uniform([*low, -np.pi], [*high, np.pi], (n, 3))
        return self.settings.anywhere_free(n, rng).T

    def is_possible_start(self, x: Array) -> Array:
        if self.landmarks:
            low, high = self.box
            return ((x[:, :2] > low) & (x[:, :2] < high)).all(axis=1)
        return self.settings.is_free(by_variable(x))

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return self.settings.moved(x.T, *self.motion(t), rng).T

    def _log_with_outliers(self, density: Array, span: float) -> Array:
        outliers = self.settings.outliers
        return np.log((1 - outliers) * density + outliers / span)

    def _score_beams(self, readings: Array, x: Array) -> Array:
        """A pose inside a wall is impossible, with readings or without."""
        settings = self.settings
        seen = ~np.isnan(readings)
        if not seen.any():
            return np.where(settings.is_free(by_variable(x)), 0.0, -np.inf)
        expected = settings.ranges(by_variable(x), self.angles[seen])
        densities = _normal_density(readings[seen, None] - expected, settings.beam_sd)
        scores = self._log_with_outliers(densities, settings.max_range).sum(axis=0)
        return np.where(np.isnan(expected[0]), -np.inf, scores)

    def _score_sighting(self, place: Array, distance: Any, bearing: float, x: Array) -> Array:
        """It may lack its distance or its bearing. An outlier spoils both."""
        settings = self.settings
        east = place[0] - x[:, 0]
        north = place[1] - x[:, 1]
        exponent = np.zeros(len(x))
        normaliser: Any = 1.0
        span = 1.0
        if not math.isnan(distance):
            sd = settings.range_sd(distance)
            exponent -= 0.5 * ((np.sqrt(east**2 + north**2) - distance) / sd) ** 2
            normaliser *= sd * math.sqrt(2 * math.pi)
            span *= settings.max_range
        if not math.isnan(bearing):
            error = wrap(np.arctan2(north, east) - x[:, 2] - bearing, TURN)
            exponent -= 0.5 * (error / settings.bearing_sd) ** 2
            normaliser *= settings.bearing_sd * math.sqrt(2 * math.pi)
            span *= TURN
        return self._log_with_outliers(np.exp(exponent) / normaliser, span)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        if not self.landmarks:
            return self._score_beams(y[len(ODOMETRY) :], x)
        scores = np.zeros(len(x))
        for number, distance, bearing in sightings_in(y):
            if number in self.landmarks:
                scores += self._score_sighting(self.landmarks[number], distance, bearing, x)
        return scores

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        return {"peaks": two_peaks(by_variable(x), weights, _PEAK_RADIUS)}

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        return super().metrics(data, estimate) | peak_metrics(estimate)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        tables = {"peaks": peaks_table(estimate)}
        if self.landmarks:
            rows = np.array([[number, *place] for number, place in self.landmarks.items()])
            return tables | landmarks_table(rows)
        return tables | {"walls": self.settings.walls()}
