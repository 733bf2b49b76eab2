"""Monte Carlo localisation from a uniform prior: by range beams on an occupancy grid, or among known landmarks."""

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
from pis.models.robot.motion import ODOMETRY, TURN, DrivenRobot, Robot, compose, relative, sightings_in
from pis.models.robot.pose_grid import pose_grid_filter
from pis.models.robot.simulation import circle_among_landmarks
from pis.models.robot.world import cast_beams, corridor, landmark_map, landmarks_table

_CORRIDOR_START = (5.6, 1.1, 0.0)
_STRIDE, _CLEARANCE = 0.15, 1.0  # metres
_MARGIN = 2.0  # of the prior, beyond the landmarks
_PEAK_RADIUS = 1.0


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
        _ = self.free

    @cached_property
    def files(self) -> dict[str, Any]:
        return {
            "model.map": self.map,
            "model.map.image": self.grid.image,
            "model.landmarks": self.landmarks if isinstance(self.landmarks, str) else None,
        }

    @cached_property
    def grid(self) -> Grid:
        return read_map(self.map) if self.map else Grid(corridor())

    @property
    def free(self) -> Array:
        return self.grid.free

    @property
    def cell(self) -> float:
        return self.grid.resolution or self.resolution

    def in_world(self, poses: Array) -> Array:
        """From (3, n) in metres from the map's corner."""
        return compose(np.array(self.grid.origin), poses)

    def beam_angles(self, count: int) -> Array:
        """All round, they start straight ahead; otherwise they fan from right to left."""
        half = math.radians(self.field_of_view) / 2
        return (
            np.arange(count) * TURN / count
            if self.field_of_view == 360 or count == 1
            else np.linspace(-half, half, count)
        )

    def ranges(self, poses: Array, angles: Array) -> Array:
        if any(self.grid.origin):
            poses = np.vstack([relative(np.array(self.grid.origin), poses), poses[2] - self.grid.origin[2]])
        cells = poses / np.array([[self.cell], [self.cell], [1.0]])
        return self.cell * cast_beams(self.free, cells, angles, self.max_range / self.cell)

    def anywhere_free(self, n: int, rng: Rng) -> Array:
        rows, columns = np.nonzero(self.free)
        chosen, offsets = rng.integers(len(rows), size=n), rng.random((3, n))
        cells = offsets + np.array([columns[chosen], rows[chosen], np.full(n, -0.5)])
        return self.in_world(cells * [[self.cell], [self.cell], [TURN]])

    def _wander(self, pose: Array, rng: Rng) -> tuple[Array, Array]:
        """Go ahead, keeping away from the sides, and turn on the spot before a wall."""
        ahead, left, right = self.ranges(pose[:, None], np.array([0, 0.6, -0.6]))[:, 0]
        steer = float(np.clip(0.15 * (min(left, 2) - min(right, 2)), -0.2, 0.2))
        motion = np.array([_STRIDE, 0, steer] if ahead > _CLEARANCE else [0, 0, 0.5])
        for _ in range(100):
            if not np.isnan(
                self.ranges(
                    (new := self.moved(pose, motion, self.noise_of(motion), rng))[:, None], np.zeros(1)
                )
            ):
                return motion, new
        return motion, pose

    def simulate(self, rng: Rng) -> Dataset:
        if self.sensor == "landmarks":
            return circle_among_landmarks(self, rng)
        chosen = self.start or (
            None if self.map else np.multiply(_CORRIDOR_START, [10 * self.resolution] * 2 + [1])
        )
        start = pose = self.anywhere_free(1, rng)[:, 0] if chosen is None else np.array(chosen)
        if np.isnan(self.ranges(pose[:, None], np.zeros(1))):
            raise PisError(
                f"model.start={self.start} is inside a wall or off the map. "
                "Give x and y in metres from its lower left corner, or in a ROS map's frame."
            )
        values, truth = np.empty((self.steps, len(ODOMETRY) + self.beams)), np.empty((self.steps, 3))
        for t in range(self.steps):
            motion, pose = self._wander(pose, rng)
            clean = self.ranges(pose[:, None], self.beam_angles(self.beams))[
                :, 0
            ] + self.beam_sd * rng.standard_normal(self.beams)
            readings = np.where(
                rng.random(self.beams) < self.outliers, self.max_range * rng.random(self.beams), clean
            )
            values[t], truth[t] = np.append(motion, readings), [*pose[:2], wrap(pose[2], TURN)]
        return Dataset(values, ODOMETRY + numbered("beam", self.beams), truth, extra={"start": start})

    def read(self, settings: DataSettings) -> Dataset:
        return read_robot_data(settings, self.step_seconds)

    @property
    def given_type(self) -> type:
        return LocalizingRobot


class LocalizingRobot(DrivenRobot):
    settings: Localization

    def __init__(self, settings: Localization, data: Dataset) -> None:
        super().__init__(settings, data)
        self.known: dict[float, Array] = {}
        if has_sightings(data):
            rows = data.extra["landmarks"] if "landmarks" in data.extra else landmark_map(settings.landmarks)
            self.known = {number: np.array(place) for number, *place in rows}
            self.box = rows[:, 1:].min(axis=0) - _MARGIN, rows[:, 1:].max(axis=0) + _MARGIN
            if not np.isin(data.values[:, len(ODOMETRY) :: 3], rows[:, 0]).any():
                raise PisError(
                    "No sighting names a landmark of the map. Give the map in model.landmarks: "
                    "rows of number, x and y."
                )
        else:
            self.angles = settings.beam_angles(data.values.shape[1] - len(ODOMETRY))
            corners = (
                np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0] * 4])
                * np.array([*settings.free.shape[::-1], 0])[:, None]
            )
            corners = settings.in_world(settings.cell * corners)[:2]
            self.box = corners.min(axis=1), corners.max(axis=1)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        exact = pose_grid_filter(self, data.values)
        return Yardstick("grid HMM filter" if exact else "", exact, super().yardstick(data, rng).others)

    def sample_initial(self, n: int, rng: Rng) -> Array:
        if self.known:
            return rng.uniform([*self.box[0], -np.pi], [*self.box[1], np.pi], (n, 3))
        return self.settings.anywhere_free(n, rng).T

    def is_possible_start(self, x: Array) -> Array:
        inside = ((x[:, :2] > self.box[0]) & (x[:, :2] < self.box[1])).all(axis=1)
        return inside if self.known else ~np.isnan(self.settings.ranges(by_variable(x), np.zeros(1))[0])

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return self.settings.moved(x.T, *self.motion(t), rng).T

    def _score_beams(self, readings: Array, x: Array) -> Array:
        settings, seen = self.settings, ~np.isnan(readings)
        expected = settings.ranges(by_variable(x), np.append(self.angles[seen], [0.0] * (not seen.any())))
        hits = np.exp(-0.5 * ((readings[seen, None] - expected[: seen.sum()]) / settings.beam_sd) ** 2) / (
            settings.beam_sd * math.sqrt(TURN)
        )
        scores = np.log((1 - settings.outliers) * hits + settings.outliers / settings.max_range).sum(axis=0)
        return np.where(np.isnan(expected[0]), -np.inf, scores)

    def _score_sightings(self, sightings: Array, x: Array) -> Array:
        settings, scores = self.settings, np.zeros(len(x))
        for number, distance, bearing in sightings:
            if number in self.known:
                east, north = self.known[number][0] - x[:, 0], self.known[number][1] - x[:, 1]
                gap, turn = (
                    np.sqrt(east**2 + north**2) - distance,
                    np.arctan2(north, east) - x[:, 2] - bearing,
                )
                ranged = distance, gap, settings.range_sd(distance), settings.max_range
                parts = ranged, (bearing, wrap(turn, TURN), settings.bearing_sd, TURN)
                present = [
                    (error / sd, sd, span) for value, error, sd, span in parts if not math.isnan(value)
                ]
                hit = np.exp(-0.5 * sum(z * z for z, _, _ in present)) / math.prod(
                    sd * math.sqrt(TURN) for _, sd, _ in present
                )
                scores += np.log(
                    (1 - settings.outliers) * hit
                    + settings.outliers / math.prod(span for *_, span in present)
                )
        return scores

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return (
            self._score_sightings(sightings_in(y), x)
            if self.known
            else self._score_beams(y[len(ODOMETRY) :], x)
        )

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        return {"peaks": two_peaks(by_variable(x), weights, _PEAK_RADIUS)}

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        return super().metrics(data, estimate) | peak_metrics(estimate)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        tables = {"peaks": peaks_table(estimate)}
        if self.known:
            return tables | landmarks_table(
                np.array([[number, *place] for number, place in self.known.items()])
            )
        free = np.pad(self.settings.free, 1)
        beside = free[:-2, 1:-1] | free[2:, 1:-1] | free[1:-1, :-2] | free[1:-1, 2:]
        north, east = (np.array(np.nonzero(beside & ~self.settings.free)) + 0.5) * self.settings.cell
        east, north, _ = self.settings.in_world(np.array([east, north, 0 * east]))
        return tables | {"walls": {"x": east, "y": north}}
