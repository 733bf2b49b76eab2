"""A filter proposal: move the prediction part of the way to the observation, and keep the dynamics' spread."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Nudged:
    pull: float

    needs = ("transition_mean", "transition_cov", "observation_matrix")

    def propose(self, model: Any, y: np.ndarray, x: np.ndarray, t: int, rng: np.random.Generator) -> tuple:
        predicted, sd = model.transition_mean(x, t), np.sqrt(model.transition_cov[0, 0])
        centre = predicted + self.pull * (y[0] / model.observation_matrix[0, 0] - predicted)
        z = rng.standard_normal(x.shape)
        return centre + sd * z, -0.5 * z[:, 0] ** 2 - np.log(sd * np.sqrt(2 * np.pi))
