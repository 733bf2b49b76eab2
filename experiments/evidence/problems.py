"""Own models in plain NumPy, so that the peers' environment can load them too. Each knows its log-evidence."""

from itertools import product
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

Array = Any


def _log_normal(x: Array, sd: Array) -> Array:
    return -0.5 * (x / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


class Problem:
    """By default the prior is normal, and the likelihood is a density over it, so that the evidence is one."""

    size = 2
    centre = 0.0
    spread = 5.0

    def from_normals(self, z: Array) -> Array:
        return self.centre + self.spread * z

    def sample_prior(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_normals(rng.standard_normal((n, self.size)))

    def log_prior(self, x: Array) -> Array:
        return _log_normal(x - self.centre, self.spread).sum(axis=1)

    def log_posterior(self, x: Array) -> Array:
        raise NotImplementedError

    def log_likelihood(self, y: Array, x: Array) -> Array:
        return self.log_posterior(x) - self.log_prior(x)

    def log_evidence(self) -> float:
        return 0.0


class TwoModes(Problem):
    size = 4
    centre = 1.0

    def log_posterior(self, x: Array) -> Array:
        return np.logaddexp(
            np.log(0.3) + _log_normal(x + 5, 0.1).sum(axis=1),
            np.log(0.7) + _log_normal(x - 5, 0.1).sum(axis=1),
        )


class Funnel(Problem):
    """Neal (2003)."""

    size = 10
    spread = 3.0

    def log_posterior(self, x: Array) -> Array:
        return _log_normal(x[:, 0], 3.0) + _log_normal(x[:, 1:], np.exp(x[:, :1] / 2)).sum(axis=1)


class Banana(Problem):
    """Haario, Saksman and Tamminen's (1999), strongly twisted."""

    size = 8
    spread = 20.0

    def log_posterior(self, x: Array) -> Array:
        return (
            _log_normal(x[:, 0], 10.0)
            + _log_normal(x[:, 1] + 0.1 * (x[:, 0] ** 2 - 100), 1.0)
            + _log_normal(x[:, 2:], 1.0).sum(axis=1)
        )


class Correlated(Problem):
    size = 30
    spread = 3.0
    correlation = 0.95  # of neighbouring coordinates

    def log_posterior(self, x: Array) -> Array:
        z = x - 2
        innovations = z[:, 1:] - self.correlation * z[:, :-1]
        innovation_sd = (1 - self.correlation**2) ** 0.5
        return _log_normal(z[:, 0], 1.0) + _log_normal(innovations, innovation_sd).sum(axis=1)


class EightSchools(Problem):
    """Rubin's (1981) data, centred: the mean is N(0, 25), then comes the log of a half-Cauchy(5) sd, then the effects."""

    size = 10
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def from_normals(self, z: Array) -> Array:
        sd = 5 * np.tan(np.pi / 2 * special.ndtr(z[:, 1:2]))
        return np.hstack([5 * z[:, :1], np.log(sd), 5 * z[:, :1] + sd * z[:, 2:]])

    def log_prior(self, x: Array) -> Array:
        log_ratio = x[:, 1] - np.log(5)
        of_log_sd = np.log(2 / np.pi) - np.logaddexp(log_ratio, -log_ratio)
        of_mean = _log_normal(x[:, 0], 5.0)
        sd = np.exp(x[:, 1:2].clip(-200, 200))  # its square stays finite
        of_effects = _log_normal(x[:, 2:] - x[:, :1], sd).sum(axis=1)
        return of_log_sd + of_mean + of_effects

    def log_likelihood(self, y: Array, x: Array) -> Array:
        return _log_normal(x[:, 2:] - self.effects, self.errors).sum(axis=1)

    def log_evidence(self) -> float:
        def density(sd: float) -> float:
            given_sd = stats.multivariate_normal(cov=25 + np.diag(sd**2 + self.errors**2))
            return given_sd.pdf(self.effects) * stats.halfcauchy(scale=5).pdf(sd)

        return float(np.log(integrate.quad(density, 0, 500, epsabs=0, points=[10, 50])[0]))


class Logistic(Problem):
    """200 simulated outcomes, with five correlated covariates."""

    size = 5

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        design = rng.standard_normal((200, 5)) + rng.standard_normal((200, 1))
        successes = rng.random(200) < special.expit(design @ [1, -1, 0.5, 0, 0])
        self.signed = design * np.where(successes, 1, -1)[:, None]

    def log_likelihood(self, y: Array, x: Array) -> Array:
        margins = x @ self.signed.T
        return (np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))).sum(axis=1)

    def log_evidence(self) -> float:
        """By Gauss-Hermite quadrature about the mode."""

        def score(x: Array) -> Array:
            return self.log_prior(x) + self.log_likelihood(None, x)

        mode = optimize.minimize(lambda x: -score(x[None])[0], np.zeros(5)).x
        p = special.expit(self.signed @ mode)
        precision = (self.signed.T * p * (1 - p)) @ self.signed + np.eye(self.size) / self.spread**2
        root = np.linalg.cholesky(np.linalg.inv(precision))
        nodes, node_weights = special.roots_hermitenorm(7)
        z = np.array(list(product(nodes, repeat=self.size)))
        weights = np.array(list(product(node_weights, repeat=self.size))).prod(axis=1)
        log_integrand = score(mode + z @ root.T) + 0.5 * (z * z).sum(axis=1)
        return float(special.logsumexp(log_integrand, b=weights) + np.log(np.diag(root)).sum())


PROBLEMS = {
    "two modes": TwoModes,
    "funnel": Funnel,
    "banana": Banana,
    "30 correlated": Correlated,
    "eight schools": EightSchools,
    "logistic": Logistic,
}
