"""An epidemic, written for one particle. H counts the recoveries since the last report."""

from dataclasses import dataclass
from math import expm1

from numpy.random import Generator

from pis import densities


@dataclass
class Epidemic:
    contact: float
    recovery: float
    reported: float
    dispersion: float
    susceptible: float
    population: int
    steps: int
    compiled: bool = True

    variables = discrete = ("S", "In", "H")
    columns = ("cases",)
    counters = ("H",)
    substeps = 7

    def start(self) -> tuple[float, float, float]:
        return round(self.susceptible * self.population), 1, 0

    def step(self, S: int, In: int, H: int, dt: float, rng: Generator) -> tuple[int, int, int]:
        infected = rng.binomial(S, -expm1(-self.contact * In / self.population * dt))
        recovered = rng.binomial(In, -expm1(-self.recovery * dt))
        return S - infected, In + infected - recovered, H + recovered

    def score(self, cases: int, H: int) -> float:
        return densities.negative_binomial(
            cases, self.dispersion, self.dispersion / (self.dispersion + self.reported * H)
        )

    def observe(self, H: int, rng: Generator) -> int:
        return rng.negative_binomial(self.dispersion, self.dispersion / (self.dispersion + self.reported * H))
