"""A simulated drive among landmarks."""

import numpy as np

from pis.core.summaries import wrap
from pis.core.types import Array, Dataset, Rng
from pis.models.robot.motion import ODOMETRY, SIGHTING_WIDTH, TURN, Robot, sighting_columns
from pis.models.robot.world import landmark_map

_STRIDE = 0.3  # metres a step
_RADIUS = 3.0  # metres: the built-in landmarks lie on both sides of this circle
_SHARPEST_TURN = 0.3  # radians a step, three times what the circle needs
_MOST_SIGHTINGS = 4  # a step


def _steer(pose: Array, centre: Array) -> float:
    """Towards the circle's tangent, and inwards by a radian for each metre outside it, up to one."""
    offset = complex(*(pose[:2] - centre))
    tangent = np.angle(offset) + np.pi / 2
    inwards = np.clip(abs(offset) - _RADIUS, -1, 1)
    turn = wrap(tangent + inwards - pose[2], TURN)
    return float(np.clip(turn, -_SHARPEST_TURN, _SHARPEST_TURN))


def circle_among_landmarks(robot: Robot, rng: Rng) -> Dataset:
    """The robot steers round a circle about the landmarks' centre."""
    landmarks = landmark_map(robot.landmarks)
    centre = landmarks[:, 1:].mean(axis=0)
    start = np.array([centre[0] + _RADIUS, centre[1], np.pi / 2])
    values = np.empty((robot.steps, len(ODOMETRY) + SIGHTING_WIDTH * _MOST_SIGHTINGS))
    truth = np.empty((robot.steps, 3))
    pose = start
    for t in range(robot.steps):
        motion = np.array([_STRIDE, 0, _steer(pose, centre)])
        pose = robot.moved(pose, motion, robot.noise_of(motion), rng)
        values[t] = np.append(motion, robot.sight(pose, landmarks, _MOST_SIGHTINGS, rng))
        truth[t] = [*pose[:2], wrap(pose[2], TURN)]
    extra = {"start": start, "landmarks": landmarks}
    return Dataset(values, ODOMETRY + sighting_columns(_MOST_SIGHTINGS), truth, extra=extra)
