"""A static model: y_t = size * exp(-rate * t) + noise, with standard normal priors on both logs."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Decay:
    noise: float
    samples: int

    variables = ("log_size", "log_rate")

    def curves(self, x: np.ndarray, samples: int) -> np.ndarray:
        return np.exp(x[:, :1] - np.exp(x[:, 1:]) * np.arange(samples) / 10)

    def sample_prior(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((n, 2))

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * (x**2).sum(axis=1) - np.log(2 * np.pi)

    def log_likelihood(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        errors = (y[:, 0] - self.curves(x, len(y))) / self.noise
        return np.nansum(-0.5 * errors**2 - np.log(self.noise * np.sqrt(2 * np.pi)), axis=1)

    def sample_data(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.curves(x[None], self.samples)[0] + self.noise * rng.standard_normal(self.samples)
