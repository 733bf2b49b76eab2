"""What a model can offer beyond `Model`. A sampler names the protocols that it needs.

A protocol's docstring completes the sentence "it needs ...".

Arrays of particles are (n, variables). Steps t count from 1; x_0 is never observed. An observation y may
hold NaN for missing components. A transition's or observation's matrix, covariance or offset may have a leading
axis of steps, so read it with `steps.at`.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol

from pis.contract.model import Model
from pis.contract.steps import at
from pis.core.errors import NumericalError
from pis.core.types import Array, Dataset, Estimate, FinalParticles, Rng


class StateSpace(Model, Protocol):
    """a state that evolves in time"""

    def sample_initial(self, n: int, rng: Rng) -> Array: ...
    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array: ...
    def log_likelihood(self, y: Array, x: Array, t: int) -> Array: ...


class TransitionDensity(StateSpace, Protocol):
    """a transition density"""

    def log_transition(self, new: Array, x: Array, t: int) -> Array: ...


class InitialDensity(StateSpace, Protocol):
    """a density of the initial state"""

    def log_initial(self, x: Array) -> Array: ...


class GaussianStart(StateSpace, Protocol):
    """a Gaussian initial state"""

    initial_mean: Array
    initial_cov: Array


class NoiseDriven(StateSpace, Protocol):
    """dynamics driven by Gaussian noise"""

    noise_size: int

    def propagate(self, x: Array, noise: Array, t: int) -> Array:
        """x_t, given x_{t-1} and standard normal noise (n, noise_size)."""


class AdditiveNoise(NoiseDriven, Protocol):
    """dynamics with additive Gaussian noise"""

    transition_cov: Array
    transition_root: Array

    def transition_mean(self, x: Array, t: int) -> Array: ...


class LinearDynamics(AdditiveNoise, Protocol):
    """linear Gaussian dynamics"""

    transition_matrix: Array
    transition_offset: Array


class GaussianObservation(StateSpace, Protocol):
    """observations with additive Gaussian noise"""

    observation_cov: Array

    def observation_mean(self, x: Array, t: int) -> Array: ...


class LinearObservation(GaussianObservation, Protocol):
    """a linear Gaussian observation"""

    observation_matrix: Array
    observation_offset: Array


class Sensed(StateSpace, Protocol):
    """independent readings with Gaussian noise"""

    reading_sd: Array | float  # one for all columns, or one for each; so are a Fallible model's numbers

    def observation_mean(self, x: Array, t: int) -> Array: ...


class Fallible(Sensed, Protocol):
    """sensors that may fail, and then read Gaussian noise whatever the state"""

    p_working: Array | float
    failure_mean: Array | float
    failure_sd: Array | float


class ScoredByColumn(StateSpace, Protocol):
    """readings that are independent given the state"""

    def log_likelihood_by_column(self, y: Array, x: Array, t: int) -> Array:
        """(n, columns). Those of missing readings are ignored."""


class Located(StateSpace, Protocol):
    """positions of its variables and observations"""

    variable_positions: Array  # (variables,) or (variables, axes)
    observation_positions: Array  # likewise, for the columns
    position_periods: Array | float  # the length of each axis that is a ring, and else zero


class Conjugate(AdditiveNoise, LinearObservation, Protocol): ...


class GaussianNoises(NoiseDriven, GaussianObservation, Protocol): ...


class Gaussian(GaussianStart, GaussianNoises, Protocol): ...


class LinearGaussian(GaussianStart, LinearDynamics, LinearObservation, Protocol): ...


class OneSignal(StateSpace, Protocol):
    """a density that depends on one combination of the state"""

    signal_loadings: Array  # (variables,): the signal is x @ signal_loadings

    def score_signals(self, y: Array, rows: Array, signals: Array) -> Array:
        """The log-likelihoods of signals (rows, n). y holds those rows of the data, which count from 0."""


class LikelihoodDerivatives(Model, Protocol):
    """derivatives of the log-likelihood"""

    def likelihood_derivatives(self, y: Array, x: Array, *t: int) -> tuple[Array, Array]:
        """The gradient (n, d), and the Hessian (n, d, d) or, if it is diagonal, (n, d)."""


class ObservationInformation(StateSpace, Protocol):
    """the Fisher information of an observation"""

    def observation_information(self, x: Array, t: int) -> Array: ...


class Mode(NamedTuple):
    """x_t = A x_{t-1} + B + N(0, Q), y_t = C x_t + N(0, R)."""

    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array

    def at(self, t: int) -> "Mode":
        return Mode(at(self.A, t), at(self.B, t, 1), at(self.Q, t), at(self.C, t), at(self.R, t))


class SwitchingLinear(Model, Protocol):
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
        """Take in one step, in place, and return the log-weights' increments."""

    def finish(self, final: FinalParticles, estimate: Estimate) -> None: ...


class Foreseeing(Protocol):
    """increments that do not depend on the step's draws, so that resampling can come first"""

    def foresee(self, t: int, y: Array, state: Array) -> Array: ...


class CollapsedModel(Model, Collapsed, Protocol): ...


class Part(Collapsed, Protocol):
    def sequence(self) -> Array:
        """One row for each step."""


class Ordered(Model, Protocol):
    """data that can be taken in any order"""

    prefers_resampling: bool

    def independent_parts(self) -> Sequence[Part]: ...

    def combine(self, parts: list[Estimate]) -> Estimate: ...


class CompiledStep(StateSpace, Protocol):
    """a compiled bootstrap step"""

    noise_size: int
    kernel_parameters: Array
    step_kernel: Callable[..., None]  # see pis.samplers.filters.loop.Proposal.advance


class DrawingStep(CompiledStep, Protocol):
    """a compiled step that draws for itself"""

    def seeded_parameters(self, rng: Rng) -> Array: ...

    def fault_in(self, parameters: Array) -> NumericalError | None:
        """Why the step gave NaN, when it ran with these parameters."""


class Static(Model, Protocol):
    """a static prior and likelihood"""

    def sample_prior(self, n: int, rng: Rng) -> Array: ...
    def log_likelihood(self, y: Array, x: Array) -> Array: ...


class PriorDensity(Static, Protocol):
    """a prior density"""

    def log_prior(self, x: Array) -> Array: ...


class GaussianPrior(Static, Protocol):
    """a Gaussian prior"""

    prior_mean: Array
    prior_root: Array  # (d, rank): x = prior_mean + prior_root @ z with z standard normal


class Simulator(Model, Protocol):
    """a way to simulate data"""

    def simulate(self, rng: Rng) -> Dataset: ...


class Corrupting(Protocol):
    """its own damage to a file's data in each replication"""

    def corrupt(self, data: Dataset, rng: Rng) -> Dataset: ...


class Expecting(Protocol):
    """posterior expectations of its own, which reach its hooks in the estimate's `extra`"""

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]: ...


class Varied(StateSpace, Protocol):
    """parameters that may differ between particles"""

    def varied(self, arrays: dict[str, Array]) -> StateSpace | None: ...


class Conditional(Static, Protocol):
    """a Gaussian's mean and sd for one variable given the others"""

    def conditional(self, y: Array, x: Array, k: int) -> tuple[Array, Array]: ...


class Jumping(Static, Protocol):
    """a far-reaching proposal: new points, and log q(old | new) - log q(new | old)"""

    def jump(self, y: Array, x: Array, rng: Rng) -> tuple[Array, Array]: ...


class PointEstimator(Model, Protocol):
    """classical estimators of its own"""

    point_methods: ClassVar[tuple[str, ...]]

    def point_estimate(self, method: str) -> Array: ...


class Observing(Model, Protocol):
    """a way to draw observations"""

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array: ...


class Reacting(Protocol):
    """dynamics that depend on the observation before, which a path of the future must therefore hand on"""

    def sample_transition_after(self, x: Array, y: Array, t: int, rng: Rng) -> Array:
        """x_t, given each particle's own x_{t-1} and y_{t-1}."""


class Replicating(Model, Protocol):
    """a way to draw a static model's data anew"""

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array | None:
        """For the columns of draws.csv: (n, rows, columns); None if it cannot match these data."""


class Continuing(Model, Protocol):
    """a way to continue a static model's series"""

    def continued(self, x: Array, steps: int, rng: Rng) -> Array:
        """For the columns of draws.csv: (n, steps, columns)."""


class Joining(Model, Protocol):
    """a way to fit the units of data.group as one problem"""

    def of_unit(self, name: str) -> Model:
        """For that unit's checks and forecast, which are given the draws of the whole."""


class Imitating(Protocol):
    """its own way to simulate a series like the data, where its steps depend on those data"""

    def imitate(self, rows: int, rng: Rng) -> Array: ...
