"""FastSLAM (Montemerlo et al. 2002): each particle is a path, with a small Kalman filter for each landmark.

A particle's rows are its pose, then for each landmark the mean (x, y) and the covariance (xx, xy, yy). A
variance of zero marks a landmark that has not been seen.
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
from pis.machine.jit import inlined, kernel
from pis.models.robot.logs import has_sightings, read_robot_data
from pis.models.robot.motion import ODOMETRY, TURN, DrivenRobot, Robot, sightings_in
from pis.models.robot.simulation import circle_among_landmarks
from pis.models.robot.world import landmarks_table

_POSE, _EACH = 3, 5


@inlined
def _innovation(state: Array, row: int, n: int, sighting: tuple[float, ...]) -> tuple[float, ...]:
    """In axes along and across the line of sight, where a sighting's two errors are independent and in metres.

    Returns those axes' cosine and sine, the innovation, the landmark's covariance there, and the noise's.
    """
    distance, bearing, range_var, bearing_var = sighting
    east, north = state[row, n] - state[0, n], state[row + 1, n] - state[1, n]
    expected = math.sqrt(east * east + north * north) + 1e-12
    c, s = east / expected, north / expected
    turn = (bearing + state[2, n] - math.atan2(north, east) + math.pi) % TURN - math.pi
    xx, xy, yy = state[row + 2, n], state[row + 3, n], state[row + 4, n]
    along, across = c * c * xx + 2 * c * s * xy + s * s * yy, s * s * xx - 2 * c * s * xy + c * c * yy
    both = c * s * (yy - xx) + (c * c - s * s) * xy
    noise_across = bearing_var * expected**2
    return c, s, distance - expected, turn * expected, along, both, across, range_var, noise_across


@inlined
def _fit(parts: tuple[float, ...], bearing_var: float) -> tuple[float, float]:
    """The squared Mahalanobis distance, and the log-density of the range and bearing."""
    _, _, u, v, along, both, across, noise_along, noise_across = parts
    a, d = along + noise_along, across + noise_across
    determinant = a * d - both * both
    square = (d * u * u - 2 * both * u * v + a * v * v) / determinant
    return square, -0.5 * (square + math.log(determinant * bearing_var / noise_across)) - math.log(TURN)


@inlined
def _store(
    state: Array, row: int, n: int, c: float, s: float, along: float, both: float, across: float
) -> None:
    state[row + 2, n] = c * c * along - 2 * c * s * both + s * s * across
    state[row + 3, n] = c * s * (along - across) + (c * c - s * s) * both
    state[row + 4, n] = s * s * along + 2 * c * s * both + c * c * across


@inlined
def _update(state: Array, row: int, n: int, parts: tuple[float, ...]) -> None:
    c, s, u, v, along, both, across, noise_along, noise_across = parts
    a, d = along + noise_along, across + noise_across
    determinant = a * d - both * both
    k11, k12 = (along * d - both * both) / determinant, both * (a - along) / determinant
    k21, k22 = both * (d - across) / determinant, (across * a - both * both) / determinant
    forward, left = k11 * u + k12 * v, k21 * u + k22 * v
    state[row, n] += c * forward - s * left
    state[row + 1, n] += s * forward + c * left
    _store(state, row, n, c, s, k11 * noise_along, k12 * noise_across, k22 * noise_across)


@kernel
def absorb(state: Array, slot: int, sighting: tuple[float, ...], gate: float, scores: Array) -> None:
    """Update each particle's landmark `slot`, or if that is negative its likeliest one.

    A sighting beyond the gate scores as if on it and updates nothing. With unknown association it starts a new
    landmark, while there is room.
    """
    distance, bearing, range_var, bearing_var = sighting
    floor = -0.5 * (gate * gate + math.log(4 * range_var * bearing_var)) - math.log(TURN)
    first, last = (_POSE, len(state)) if slot < 0 else (_POSE + _EACH * slot, _POSE + _EACH * (slot + 1))
    for n in range(state.shape[1]):
        best, best_score, vacant = -1, -math.inf, -1
        for row in range(first, last, _EACH):
            if state[row + 2, n] == 0.0:
                vacant = row
                break
            square, score = _fit(_innovation(state, row, n, sighting), bearing_var)
            if square < gate * gate and score > best_score:
                best, best_score = row, score
        if best >= 0:
            _update(state, best, n, _innovation(state, best, n, sighting))
        elif vacant >= 0:
            c, s = math.cos(state[2, n] + bearing), math.sin(state[2, n] + bearing)
            state[vacant, n], state[vacant + 1, n] = state[0, n] + distance * c, state[1, n] + distance * s
            _store(state, vacant, n, c, s, range_var, 0.0, bearing_var * distance**2 + 1e-12)
        scores[n] += max(best_score, floor)


def rigidly_aligned(points: Array, targets: Array, others: Array) -> Array:
    """`others` under the rotation and shift that bring points nearest to targets; all are complex numbers."""
    rotation = np.vdot(points - points.mean(), targets - targets.mean())
    return targets.mean() + (others - points.mean()) * (rotation / abs(rotation) if rotation else 1)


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
    reported = _POSE

    def __init__(self, settings: Slam, data: Dataset) -> None:
        super().__init__(settings, data)
        numbers = data.values[:, len(ODOMETRY) :: 3]
        self.numbers, self.is_known = np.unique(numbers[~np.isnan(numbers)]), settings.association == "known"
        if self.is_known and not len(self.numbers):
            raise PisError("No sighting names its landmark. Set model.association=likeliest.")
        self.slots = len(self.numbers) if self.is_known else settings.capacity

    @property
    def floats_a_particle(self) -> float:
        return 3 * (_POSE + _EACH * self.slots)

    def start_particles(self, n: int, rng: Rng) -> Array:
        """The start only fixes the frame: it is the true one if that is known, else the origin."""
        state, start = np.zeros((_POSE + _EACH * self.slots, n)), self.data.extra.get("start")
        state[:_POSE] = 0.0 if start is None else start[:, None]
        return state

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        settings, scores = self.settings, np.zeros(state.shape[1])
        state[:_POSE] = settings.moved(state[:_POSE], *self.motion(t), rng)
        for number, distance, bearing in sightings_in(y):
            if not math.isnan(distance + bearing + (number if self.is_known else 0)):
                slot = int(np.searchsorted(self.numbers, number)) if self.is_known else -1
                sighting = distance, bearing, float(settings.range_sd(distance)) ** 2, settings.bearing_sd**2
                absorb(state, slot, sighting, settings.gate, scores)
        return scores

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        """Particles number their landmarks differently when association is unknown, so then the best one speaks."""
        weights = final.weights if self.is_known else np.arange(len(final.weights)) == final.weights.argmax()
        maps = final.state[_POSE:].reshape(self.slots, _EACH, -1)
        mean = maps @ weights
        spread = mean[:, [2, 4]] + (maps[:, :2] - mean[:, :2, None]) ** 2 @ weights
        numbers = self.numbers if self.is_known else np.arange(self.slots) + 1
        estimate.extra["map"] = np.column_stack([numbers, mean[:, :2], np.sqrt(spread)])[mean[:, 2] > 0]
        estimate.log_evidence = None  # first sightings and gated ones have no proper density
        if not self.is_known and mean[-1, 2] > 0:
            estimate.warnings.add(
                Finding(
                    "map_full",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message="The map is full, so later landmarks were ignored.",
                    way_out="Raise model.capacity, or model.gate if it holds duplicates.",
                )
            )

    def _matched(self, found: Array, true: Array) -> tuple[Array, Array]:
        if self.is_known:
            return np.intersect1d(found[:, 0], true[:, 0], return_indices=True)[1:]  # type: ignore[return-value]
        from scipy.optimize import linear_sum_assignment

        places, targets = found[:, 1:3] @ [1, 1j], true[:, 1:] @ [1, 1j]
        for _ in range(5):
            ours, theirs = linear_sum_assignment(np.abs(places[:, None] - targets) ** 2)
            places = rigidly_aligned(places[ours], targets[theirs], places)
        return ours, theirs

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        found, mapped = super().metrics(data, estimate), estimate.extra.get("map", ())
        if len(mapped):
            found["landmarks_mapped"] = len(mapped)
        if len(mapped) > 1 and "landmarks" in data.extra:
            ours, theirs = self._matched(mapped, data.extra["landmarks"])
            places, targets = mapped[ours, 1:3] @ [1, 1j], data.extra["landmarks"][theirs, 1:] @ [1, 1j]
            found["landmark_rmse"] = rms(np.abs(rigidly_aligned(places, targets, places) - targets))
        return found

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        number, x, y, sd_x, sd_y = estimate.extra["map"].T
        tables = {"map": {"landmark": number.astype(int), "x": x, "y": y, "sd_x": sd_x, "sd_y": sd_y}}
        return tables | (landmarks_table(data.extra["landmarks"]) if "landmarks" in data.extra else {})
