"""A simulated drive among landmarks."""

import numpy as np

from pis.core.summaries import wrap
from pis.core.types import Dataset, Rng
from pis.models.robot.motion import ODOMETRY, TURN, Robot, sighting_columns
from pis.models.robot.world import landmark_map

_STRIDE, _RADIUS, _MOST_SIGHTINGS = 0.3, 3.0, 4


def circle_among_landmarks(robot: Robot, rng: Rng) -> Dataset:
    """The robot steers round a circle about the landmarks' centre."""
    landmarks = landmark_map(robot.landmarks)
    centre = landmarks[:, 1:].mean(axis=0)
    start = pose = np.array([centre[0] + _RADIUS, centre[1], np.pi / 2])
    values, truth = np.empty((robot.steps, len(ODOMETRY) + 3 * _MOST_SIGHTINGS)), np.empty((robot.steps, 3))
    for t in range(robot.steps):
        offset = complex(*(pose[:2] - centre))
        wanted = np.angle(offset) + np.pi / 2 + np.clip(abs(offset) - _RADIUS, -1, 1)
        motion = np.array([_STRIDE, 0, np.clip(wrap(wanted - pose[2], TURN), -0.3, 0.3)])
        pose = robot.moved(pose, motion, robot.noise_of(motion), rng)
        values[t] = np.append(motion, robot.sight(pose, landmarks, _MOST_SIGHTINGS, rng))
        truth[t] = [*pose[:2], wrap(pose[2], TURN)]
    extra = {"start": start, "landmarks": landmarks}
    return Dataset(values, ODOMETRY + sighting_columns(_MOST_SIGHTINGS), truth, extra=extra)
