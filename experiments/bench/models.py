"""The users' models of the races."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from pis import densities
from pis.core.types import Array, Rng


@dataclass
class PlainVolatility:
    def sample_initial(self, n: int, rng: Rng) -> Array:
        return 1 + rng.standard_normal((n, 1)) / np.sqrt(0.19)

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return 0.1 + 0.9 * x + rng.standard_normal(x.shape)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return -0.5 * (np.log(2 * np.pi) + x[:, 0] + y[0] ** 2 * np.exp(-x[:, 0]))


@dataclass
class CompiledVolatility:
    nu: float = 0.1
    phi: float = 0.9
    sigma: float = 1.0
    compiled: bool = True

    variables = ("x",)
    columns = ("y",)

    def start(self, rng: Rng) -> float:
        return rng.normal(self.nu / (1 - self.phi), self.sigma / math.sqrt(1 - self.phi**2))

    def step(self, x: float, rng: Rng) -> float:
        return rng.normal(self.nu + self.phi * x, self.sigma)

    def score(self, y: float, x: float) -> float:
        return -0.5 * (math.log(2 * math.pi) + x + y * y * math.exp(-x))


@dataclass
class City:
    """Seasonal measles among three million, by weeks: births, then the susceptible, exposed and infectious."""

    steps: int = 104
    compiled: bool = True

    variables = ("S", "E", "In", "H")
    columns = ("cases",)
    counters = ("H",)
    substeps = 7

    def start(self) -> tuple[int, int, int, int]:
        return 180_000, 1500, 1000, 0

    def step(
        self, S: int, E: int, In: int, H: int, time: float, dt: float, rng: Rng
    ) -> tuple[int, int, int, int]:
        contact = 23 * (1 + 0.1 * math.cos(2 * math.pi * time / 52))
        exposure = rng.gamma(dt / 0.01, 0.01)
        exposed = rng.binomial(S, -math.expm1(-contact * (In + 3) / 3e6 * exposure))
        infectious = rng.binomial(E, -math.expm1(-0.9 * dt))
        recovered = rng.binomial(In, -math.expm1(-1.4 * dt))
        born = rng.poisson(1150 * dt)
        return (
            S + born - exposed,
            E + exposed - infectious,
            In + infectious - recovered,
            H + recovered,
        )

    def score(self, cases: int, H: int) -> float:
        return densities.negative_binomial(cases, 20, 20 / (20 + 0.5 * H))

    def observe(self, H: int, rng: Rng) -> int:
        return rng.negative_binomial(20, 20 / (20 + 0.5 * H))


@dataclass
class Autoregression:
    """A VAR(2) of three series, from its stationary law: 18 coefficients and 6 covariances."""

    A: list[list[float]] = field(default_factory=lambda: np.zeros((3, 6)).tolist())
    Q: list[list[float]] = field(default_factory=lambda: np.eye(3).tolist())

    covariances = ("Q",)
    initial_mean = np.zeros(6)
    observation_matrix = np.eye(3, 6)
    observation_cov = np.zeros((3, 3))

    def __post_init__(self) -> None:
        self.transition_matrix = np.vstack([self.A, np.eye(3, 6)])
        self.transition_cov = np.pad(self.Q, (0, 3))
        self.initial_cov = solve_discrete_lyapunov(self.transition_matrix, self.transition_cov)


@dataclass
class OneFactor:
    """Six series that share an AR(2) factor, from its stationary law: 6 loadings, 6 variances and 2 coefficients."""

    loadings: list[float] = field(default_factory=lambda: [0.5] * 6)
    variances: list[float] = field(default_factory=lambda: [1.0] * 6)
    phi: list[float] = field(default_factory=lambda: [0.0, 0.0])

    initial_mean = np.zeros(2)
    transition_cov = np.diag([1.0, 0.0])

    def __post_init__(self) -> None:
        self.transition_matrix = np.array([self.phi, [1.0, 0.0]])
        self.observation_matrix = np.column_stack([self.loadings, np.zeros(6)])
        self.observation_cov = np.diag(self.variances)
        self.initial_cov = solve_discrete_lyapunov(self.transition_matrix, self.transition_cov)
