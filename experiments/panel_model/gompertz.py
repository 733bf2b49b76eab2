"""Gompertz growth from a size of 1, in logs.

x' = (1 - S) log K + S x + N(0, sigma^2), where S = exp(-r), and y = x + N(0, tau^2).
"""

import math
from dataclasses import dataclass

import numpy as np

from pis import densities


@dataclass
class Gompertz:
    """By its matrices, so that the Kalman filter gives its likelihood."""

    r: float
    sigma: float
    K: float
    tau: float

    variables = ("log_size",)
    columns = ("log_count",)

    def __post_init__(self) -> None:
        kept = math.exp(-self.r)
        self.initial_mean = [0.0]
        self.initial_cov = 0.0
        self.transition_matrix = kept
        self.transition_offset = (1 - kept) * math.log(self.K)
        self.transition_cov = self.sigma**2
        self.observation_matrix = 1.0
        self.observation_cov = self.tau**2


@dataclass
class GompertzSimulator:
    """The same model, as a simulator only."""

    r: float
    sigma: float
    K: float
    tau: float

    variables = ("log_size",)
    columns = ("log_count",)

    def sample_initial(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.zeros((n, 1))

    def sample_transition(self, x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        kept = np.exp(-self.r)
        mean = (1 - kept) * np.log(self.K) + kept * x[:, 0]
        return (mean + self.sigma * rng.standard_normal(len(x)))[:, None]

    def log_likelihood(self, y: np.ndarray, x: np.ndarray, t: int) -> np.ndarray:
        return densities.normal(y[0], x[:, 0], self.tau)
