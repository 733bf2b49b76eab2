"""FastSLAM (Montemerlo et al. 2002): each particle is a path, with a small Kalman filter for each landmark.

The filters, and the rows of a particle, are in landmark_filters.py.
"""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import Count, Positive
from pis.core.summaries import rms
from pis.core.types import Array, Dataset, Estimate, FinalParticles, Rng, Table
from pis.data.settings import DataSettings
from pis.models.robot.landmark_filters import LANDMARK_ROWS, LIKELIEST, POSE_ROWS, XX, YY, X, Y, absorb
from pis.models.robot.logs import has_sightings, read_robot_data
from pis.models.robot.motion import DrivenRobot, Robot, sighted_numbers, sightings_in
from pis.models.robot.simulation import circle_among_landmarks
from pis.models.robot.world import landmarks_table

_MATCHING_ROUNDS = 5  # of pairing landmarks and aligning the maps, which start close to each other


def _places(rows: Array) -> Array:
    """From rows that start with a number, x and y, as complex numbers."""
    return rows[:, 1] + 1j * rows[:, 2]


def rigidly_aligned(points: Array, targets: Array, others: Array) -> Array:
    """`others` under the rotation and shift that bring points nearest to targets; all are complex numbers."""
    agreement = np.vdot(points - points.mean(), targets - targets.mean())
    rotation = agreement / abs(agreement) if agreement else 1
    return targets.mean() + (others - points.mean()) * rotation


def _paired_by_place(places: Array, targets: Array) -> tuple[Array, Array]:
    """Indices into both, by iterated closest points (Besl and McKay 1992), with each used once."""
    from scipy.optimize import linear_sum_assignment

    for _ in range(_MATCHING_ROUNDS):
        ours, theirs = linear_sum_assignment(np.abs(places[:, None] - targets) ** 2)
        places = rigidly_aligned(places[ours], targets[theirs], places)
    return ours, theirs


class Slam(Robot):
    association: Literal["known", "likeliest"]
    gate: Positive
    capacity: Annotated[Count, Field(le=5000)]

    usual_noise: ClassVar[Any] = ((0.02, 0.1), (0.02, 0.2))

    def simulate(self, rng: Rng) -> Dataset:
        return circle_among_landmarks(self, rng)

    def read(self, settings: DataSettings) -> Dataset:
        data = read_robot_data(settings, self.step_seconds)
        if not has_sightings(data):
            raise PisError(
                f"model=slam needs sightings of landmarks, and {settings.path} has range beams. "
                "Use model=robot_localization."
            )
        return data

    @property
    def given_type(self) -> type:
        return MappingRobot


class MappingRobot(DrivenRobot):
    settings: Slam
    reported = POSE_ROWS

    def __init__(self, settings: Slam, data: Dataset) -> None:
        super().__init__(settings, data)
        numbers = sighted_numbers(data)
        self.numbers = np.unique(numbers[~np.isnan(numbers)])
        self.is_known = settings.association == "known"
        if self.is_known and not len(self.numbers):
            raise PisError("No sighting names its landmark. Set model.association=likeliest.")
        self.slots = len(self.numbers) if self.is_known else settings.capacity
        self.state_rows = POSE_ROWS + LANDMARK_ROWS * self.slots

    @property
    def floats_a_particle(self) -> float:
        return 3 * self.state_rows  # with the copies that resampling makes

    def start_particles(self, n: int, rng: Rng) -> Array:
        """The start only fixes the frame: it is the true one if that is known, else the origin."""
        state = np.zeros((self.state_rows, n))
        start = self.data.extra.get("start")
        if start is not None:
            state[:POSE_ROWS] = start[:, None]
        return state

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        settings = self.settings
        state[:POSE_ROWS] = settings.moved(state[:POSE_ROWS], *self.motion(t), rng)
        scores = np.zeros(state.shape[1])
        for number, distance, bearing in sightings_in(y):
            if math.isnan(distance) or math.isnan(bearing) or (self.is_known and math.isnan(number)):
                continue
            slot = int(np.searchsorted(self.numbers, number)) if self.is_known else LIKELIEST
            sighting = distance, bearing, float(settings.range_sd(distance)) ** 2, settings.bearing_sd**2
            absorb(state, slot, sighting, settings.gate, scores)
        return scores

    def _map(self, final: FinalParticles) -> Array:
        """Rows of number, x, y and their sds, for the landmarks that were seen.

        Particles number their landmarks differently when association is unknown, so then the best one speaks.
        """
        if self.is_known:
            numbers = self.numbers
            weights = final.weights
        else:
            numbers = np.arange(self.slots) + 1
            weights = np.arange(len(final.weights)) == final.weights.argmax()
        maps = final.state[POSE_ROWS:].reshape(self.slots, LANDMARK_ROWS, -1)
        mean = maps @ weights
        places = mean[:, [X, Y]]
        within_particles = mean[:, [XX, YY]]
        between_particles = (maps[:, [X, Y]] - places[..., None]) ** 2 @ weights
        rows = np.column_stack([numbers, places, np.sqrt(within_particles + between_particles)])
        return rows[mean[:, XX] > 0]

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        estimate.extra["map"] = self._map(final)
        estimate.log_evidence = None  # first sightings and gated ones have no proper density
        if not self.is_known and len(estimate.extra["map"]) == self.slots:
            estimate.warnings.add(
                Finding(
                    "map_full",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message="The map is full, so later landmarks were ignored.",
                    way_out="Raise model.capacity, or model.gate if it holds duplicates.",
                )
            )

    def _landmark_rmse(self, mapped: Array, true: Array) -> float:
        """After the best rigid alignment: the data fix a map's shape, but not its frame."""
        if self.is_known:
            _, ours, theirs = np.intersect1d(mapped[:, 0], true[:, 0], return_indices=True)
        else:
            ours, theirs = _paired_by_place(_places(mapped), _places(true))
        places = _places(mapped[ours])
        targets = _places(true[theirs])
        return rms(np.abs(rigidly_aligned(places, targets, places) - targets))

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        metrics = super().metrics(data, estimate)
        mapped = estimate.extra.get("map", ())
        if len(mapped):
            metrics["landmarks_mapped"] = len(mapped)
        if len(mapped) > 1 and "landmarks" in data.extra:
            metrics["landmark_rmse"] = self._landmark_rmse(mapped, data.extra["landmarks"])
        return metrics

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        number, x, y, sd_x, sd_y = estimate.extra["map"].T
        tables = {"map": {"landmark": number.astype(int), "x": x, "y": y, "sd_x": sd_x, "sd_y": sd_y}}
        if "landmarks" in data.extra:
            tables |= landmarks_table(data.extra["landmarks"])
        return tables
