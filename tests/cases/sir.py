from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy


@dataclass
class SIR:
    Beta: float
    mu_IR: float
    rho: float
    k: float
    eta: float
    N: int
    steps: int
    variables = ("S", "I", "H")
    discrete = ["S", "I", "H"]
    columns = ("cases",)

    def sample_initial(self, n, rng):
        return np.tile([round(self.eta * self.N), 1, 0], (n, 1))

    def sample_transition(self, x, t, rng):
        S, infected, H = x[:, 0].astype(int), x[:, 1].astype(int), 0
        for _ in range(7):
            new = rng.binomial(S, -np.expm1(-self.Beta * infected / self.N / 7))
            rec = rng.binomial(infected, -np.expm1(-self.mu_IR / 7))
            S, infected, H = S - new, infected + new - rec, H + rec
        return np.column_stack([S, infected, H])

    def log_likelihood(self, y, x, t):
        m, k = self.rho * x[:, 2], self.k
        return (
            gammaln(y[0] + k)
            - gammaln(k)
            - gammaln(y[0] + 1)
            + k * np.log(k / (k + m))
            + xlogy(y[0], m / (k + m))
        )

    def sample_observation(self, x, t, rng):
        return rng.negative_binomial(self.k, self.k / (self.k + self.rho * x[:, 2:]))
