"""Each |x_k| is not identified: the likelihood has narrow modes at +a and -a; the prior sits nearer one."""

from dataclasses import dataclass

import numpy as np


@dataclass
class TwoModes:
    centre: float
    spread: float
    noise: float
    variables = ("u", "v")

    def sample_prior(self, n, rng):
        return self.centre + self.spread * rng.standard_normal((n, 2))

    def log_prior(self, x):
        return (-0.5 * ((x - self.centre) / self.spread) ** 2).sum(1) - np.log(2 * np.pi * self.spread**2)

    def log_likelihood(self, y, x):
        near = [-0.5 * (((s * x - y[0]) / self.noise) ** 2).sum(1) for s in (1, -1)]
        return np.logaddexp(*near) - np.log(4 * np.pi * self.noise**2)
