"""What a model can offer. A sampler lists the protocols that it needs.

Arrays of particles are (n, variables). Steps t count from 1; x_0 is never observed. An observation y may
hold NaN for missing components.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from pis.core.types import Array, Dataset, Estimate, FinalParticles, Rng


class StateSpace(Protocol):
    """a state that evolves in time"""

    def sample_initial(self, n: int, rng: Rng) -> Array: ...
    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array: ...
    def log_likelihood(self, y: Array, x: Array, t: int) -> Array: ...


class TransitionDensity(Protocol):
    """a transition density"""

    def log_transition(self, new: Array, x: Array, t: int) -> Array: ...


class InitialDensity(Protocol):
    """a density of the initial state"""

    def log_initial(self, x: Array) -> Array: ...


class GaussianStart(Protocol):
    """a Gaussian initial state"""

    initial_mean: Array
    initial_cov: Array


class NoiseDriven(Protocol):
    """dynamics driven by Gaussian noise"""

    noise_size: int

    def propagate(self, x: Array, noise: Array, t: int) -> Array:
        """x_t, given x_{t-1} and standard normal noise (n, noise_size)."""


class AdditiveNoise(Protocol):
    """dynamics with additive Gaussian noise"""

    transition_cov: Array

    def transition_mean(self, x: Array, t: int) -> Array: ...


class LinearDynamics(Protocol):
    """linear Gaussian dynamics"""

    transition_matrix: Array
    transition_cov: Array


class GaussianObservation(Protocol):
    """observations with additive Gaussian noise"""

    observation_cov: Array

    def observation_mean(self, x: Array, t: int) -> Array: ...


class LinearObservation(Protocol):
    """a linear Gaussian observation"""

    observation_matrix: Array
    observation_cov: Array


class LikelihoodDerivatives(Protocol):
    """derivatives of the log-likelihood"""

    def likelihood_derivatives(self, y: Array, x: Array, *t: int) -> tuple[Array, Array]:
        """The gradient (n, d), and the Hessian (n, d, d) or, if it is diagonal, (n, d)."""


class ObservationInformation(Protocol):
    """the Fisher information of an observation"""

    def observation_information(self, x: Array, t: int) -> Array: ...


class Mode(NamedTuple):
    """x_t = A x_{t-1} + B + N(0, Q), y_t = C x_t + N(0, R)."""

    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array


class SwitchingLinear(Protocol):
    """linear Gaussian dynamics that switch between modes"""

    modes: list[Mode]
    mode_transitions: Array  # row: this step's mode; column: the next
    mode_start: Array
    state_mean: Array
    state_cov: Array


class Collapsed(Protocol):
    """particles that carry exact conditional laws of their own"""

    reported: int  # leading rows of the state that are variables
    floats_a_particle: float

    def start_particles(self, n: int, rng: Rng) -> Array:
        """(rows, n)."""

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        """Take in one step, in place, and return the log-weights' increments. If these do not depend on the
        step's draws, an optional foresee(t, y, state) that returns them lets resampling come first."""

    def finish(self, final: FinalParticles, estimate: Estimate) -> None: ...


class Ordered(Protocol):
    """data that can be taken in any order"""

    def independent_parts(self) -> list[Any]:
        """Each is Collapsed, and has a sequence() with one row for each step."""

    def combine(self, parts: list[Estimate]) -> Estimate: ...


class PlanarPose(Protocol):
    """a pose in a bounded plane, moved by odometry"""

    def extent(self) -> tuple[Array, Array]: ...
    def is_possible_start(self, x: Array) -> Array: ...
    def motion(self, t: int) -> tuple[Array, tuple[float, float]]: ...


class CompiledStep(Protocol):
    """a compiled bootstrap step"""

    noise_size: int
    kernel_parameters: Array
    step_kernel: Callable[..., None]  # see pis.samplers.filters.loop.Proposal.advance


class Static(Protocol):
    """a static prior and likelihood"""

    def sample_prior(self, n: int, rng: Rng) -> Array: ...
    def log_likelihood(self, y: Array, x: Array) -> Array: ...


class PriorDensity(Protocol):
    """a prior density"""

    def log_prior(self, x: Array) -> Array: ...


class OwnTarget(Protocol):
    """conditionally linear parameters that it can integrate out"""

    def target(self, marginal: bool) -> Any:
        """A pis.models.targets.Target for the data that the model was given."""


class FrequencyEstimation(Protocol):
    """sinusoids in noise"""

    def frequency_problem(self) -> Any: ...


class GaussianPrior(Protocol):
    """a Gaussian prior"""

    prior_mean: Array
    prior_root: Array  # (d, rank): x = prior_mean + prior_root @ z with z standard normal


class FailingSensors(Protocol):
    """sensors that each work or fail"""

    prior_mean: Array
    prior_root: Array
    p_working: float
    gain: float
    noise_sd: float

    def log_failed(self, y: Array) -> Array:
        """The log-probability of failing and then giving each reading."""


class Simulator(Protocol):
    """a way to simulate data"""

    def simulate(self, rng: Rng) -> Dataset: ...


@cache
def members(protocol: Any) -> tuple[str, ...]:
    declared = [*vars(protocol).get("__annotations__", {}), *vars(protocol)]
    return tuple(name for name in declared if not name.startswith("_"))


def lacks(model: object, protocol: Any) -> list[str]:
    """The members that a model does not offer. It may withdraw one by setting it to None."""
    later = getattr(model, "given_type", None)  # the class that the model becomes once it is given data
    return [name for name in members(protocol) if getattr(model, name, getattr(later, name, None)) is None]


def offers(model: object, *protocols: Any) -> bool:
    return not any(lacks(model, protocol) for protocol in protocols)


def periods_of(model: Any) -> Array:
    """For each variable, the length of the circle that it lives on, or zero."""
    periods = getattr(model, "periods", {})
    return np.array([periods.get(name, 0.0) for name in model.variables], dtype=float)


def snapshots(model: object, data: Dataset) -> list[Array]:
    """A static model's problems: each row if it says `row_by_row`, else the whole table."""
    return list(data.values) if getattr(model, "row_by_row", False) else [data.values]
