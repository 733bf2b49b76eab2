"""A state-space model: the log of a population's size reverts to a level, and we count a sample of it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln


@dataclass
class Population:
    level: float
    persistence: float
    noise: float
    steps: int

    variables = ("log_size",)
    columns = ("count",)

    def sample_initial(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.level + rng.standard_normal((n, 1))

    def sample_transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        return self.level + self.persistence * (x - self.level) + self.noise * rng.standard_normal(x.shape)

    def log_likelihood(self, y: np.ndarray, x: np.ndarray, t: int) -> np.ndarray:
        return y[0] * x[:, 0] - np.exp(x[:, 0]) - gammaln(y[0] + 1)

    def sample_observation(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(x))
