"""Targets whose evidence is exactly 1 (log 0): likelihood = target density / prior density."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Hard:
    kind: str
    d: int
    sd: float

    @property
    def prior_mean(self):
        return np.zeros(self.d)

    @property
    def prior_cov(self):
        return self.sd**2 * np.eye(self.d)

    def log_likelihood(self, y, x):
        if self.kind == "funnel":  # Neal (2003): v ~ N(0, 9), x_i ~ N(0, e^v)
            v = x[:, 0]
            p = (
                -(v**2) / 18
                - np.log(3)
                - 0.5 * (x[:, 1:] ** 2).sum(axis=1) * np.exp(-v)
                - (self.d - 1) * v / 2
            )
        else:  # AR(1) with correlation 0.95, mean 2
            z, c = x - 2, 0.95
            p = (
                -0.5 * z[:, 0] ** 2
                - 0.5 * ((z[:, 1:] - c * z[:, :-1]) ** 2).sum(axis=1) / (1 - c * c)
                - (self.d - 1) / 2 * np.log(1 - c * c)
            )
        return p + 0.5 * (x**2).sum(axis=1) / self.sd**2 + self.d * np.log(self.sd)
