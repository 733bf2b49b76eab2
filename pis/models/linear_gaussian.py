"""The linear Gaussian state-space model (Kalman 1960), in any dimension.

x_t = A x_{t-1} + B u_t + N(0, Q), y_t = C x_t + D u_t + N(0, R), x_0 ~ N(m0, P0). A and Q may instead follow from
a drift and a diffusion, over the gaps between a file's times.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pis.contract import derived
from pis.contract.model import Scheduled
from pis.contract.steps import Steps, counted_steps, own_noise, skipped_rows, stacked
from pis.core.errors import PisError
from pis.core.linalg import add_gaussian_score, add_product, run_recursion
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector, check_steps
from pis.core.settings import Matrices, Matrix, Positive, Vector
from pis.core.types import Array, Dataset, Rng
from pis.machine.jit import kernel
from pis.models.continuous import Dynamics, discretise, step_ratios, stretch, velocity_step

_FAR_FROM_START = 10  # standard deviations of the default start, N(0, 1): no first row is plausibly further
_WIDE_START = 100  # times the data's mean square, so that the data lie within a tenth of the start's sd


@kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    """Move and weigh all particles. packed holds `LinearGaussian._by_step` for each step, or once for all."""
    variables = len(previous)
    noises = len(noise)
    columns = y.size

    root_at = variables * variables
    C_at = root_at + variables * noises
    R_at = C_at + columns * variables
    state_offset_at = R_at + columns * columns
    observation_offset_at = state_offset_at + variables
    length = observation_offset_at + columns
    start = length * (t - 1) % packed.size
    this_step = packed[start : start + length]

    A = this_step[:root_at].reshape(variables, variables)
    noise_root = this_step[root_at:C_at].reshape(variables, noises)
    for i in range(variables):
        x[i] = this_step[state_offset_at + i]
    add_product(A, previous, x)
    add_product(noise_root, noise, x)

    C = this_step[C_at:R_at].reshape(columns, variables)
    R = this_step[R_at:state_offset_at].reshape(columns, columns)
    predicted = np.empty((columns, x.shape[1]))
    for i in range(columns):
        predicted[i] = this_step[observation_offset_at + i]
    add_product(C, x, predicted)
    add_gaussian_score(y, predicted, R, log_weights)


def _variables_in(value: list[Any]) -> int:
    """For a vector, a matrix or a list of square matrices."""
    if value and isinstance(value[0], list):
        return len(value[0])
    return len(value)


class LinearGaussian(
    derived.FromGaussianStart,
    derived.FromLinearDynamics,
    derived.FromLinearObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    A: Matrices
    Q: Matrices
    C: Matrices
    R: Matrices
    m0: Vector
    P0: Matrix
    names: list[str] | None
    B: Matrix | None = None
    D: Matrix | None = None
    drift: Matrix | None = None
    diffusion: Matrix | None = None
    follow_times: bool = False
    angles: dict[str, Positive] | None = None

    def model_post_init(self, _: object) -> None:
        if len(set(self.variables)) != self.size:
            raise PisError(f"model.names needs {self.size} different names, one for each variable.")
        if (self.drift is None) != (self.diffusion is None):
            raise PisError("model.drift and model.diffusion go together. Give both, or neither.")
        # Building these checks their keys, before any work.
        _ = (
            self.transition_offset,
            self.observation_offset,
            self.observation_cov,
            self.initial_mean,
            self.initial_cov,
        )

    @cached_property
    def size(self) -> int:
        """The number of variables, from the first key that is written as a list."""
        dynamics = (self.A, self.Q) if self.drift is None else (self.drift, self.diffusion)
        sizes = [_variables_in(value) for value in (*dynamics, self.m0, self.P0) if isinstance(value, list)]
        if not sizes and isinstance(self.C, list):
            sizes = [as_array(self.C, "model.C").shape[-1]]
        if 0 in sizes:
            raise PisError("model.A, Q, C, m0 and P0 may not be empty lists.")
        return sizes[0] if sizes else 1

    @cached_property
    def variables(self) -> list[str]:
        return self.names or derived.numbered("x", self.size)

    @cached_property
    def columns(self) -> list[str]:
        return derived.numbered("y", self.observation_matrix.shape[-2])

    @cached_property
    def column_meanings(self) -> list[str] | None:
        """The variables that the rows of C pick out, if that is all they do."""
        matrix = self.observation_matrix
        if not self.names or matrix.ndim != 2 or (np.count_nonzero(matrix, axis=1) != 1).any():
            return None
        return [self.names[j] for j in np.abs(matrix).argmax(axis=1)]

    @cached_property
    def periods(self) -> dict[str, float]:
        return self.angles or {}

    @cached_property
    def _stretches(self) -> bool:
        """Whether A and Q are a constant-velocity step, to be stretched to the file's gaps."""
        if not self.follow_times or self.drift is not None:
            return False
        if np.ndim(self.Q) == 3:  # each step has its own already
            return False
        return velocity_step(as_square(self.A, self.size, "model.A")) is not None

    @property
    def step_length(self) -> float:
        length = velocity_step(as_square(self.A, self.size, "model.A")) if self._stretches else None
        return length or 1.0

    @cached_property
    def inputs_drive_state(self) -> bool:
        return self.B is not None

    @cached_property
    def follows(self) -> list[str]:
        followed = ["errors"]
        if self.input_columns:
            followed.append("inputs")
        if self.drift is not None or self._stretches:
            followed.append("time")
        return followed

    @cached_property
    def time_unit(self) -> str | None:
        return "seconds" if self._stretches else None

    @cached_property
    def idle_parameters(self) -> list[str]:
        idle = ["drift", "diffusion"] if self.drift is None else ["A", "Q"]
        if self.errors is not None:
            idle.append("R")
        return idle

    def in_full(self, key: str) -> Array:
        value = getattr(self, key)
        match key:
            case "B" | "D":
                return self._input_matrix(key)
            case "C":
                return as_rows(value, self.size, "model.C")
            case "R":
                return as_square(value, len(self.columns), "model.R")
            case "m0":
                return as_vector(value, self.size, "model.m0")
            case _:
                return as_square(value, self.size, f"model.{key}")

    def suited_to(self, data: Dataset) -> dict[str, Any]:
        """Widen the default start if the first row lies far outside it."""
        if self.m0 != 0 or self.P0 != 1:
            return {}
        observed = data.values[~np.isnan(data.values)]
        first_row = observed[: len(self.columns)]
        if np.abs(first_row).max() < _FAR_FROM_START:
            return {}
        variance = _WIDE_START * np.mean(observed**2)
        return {"P0": float(f"{variance:.0e}")}  # to one digit, since it is shown to the user

    def vague_states(self, data: Dataset) -> list[str]:
        """Whether the start was widened, or typed so."""
        observed = data.values[~np.isnan(data.values)]
        is_vague = np.diag(self.initial_cov) > derived.least_vague_variance(observed)
        return [self.variables[k] for k in np.flatnonzero(is_vague)]

    def _input_matrix(self, key: str) -> Array:
        """B or D, with a column for each input."""
        rows = self.size if key == "B" else len(self.columns)
        matrix = as_array(getattr(self, key), f"model.{key}")
        if matrix.ndim == 0:
            matrix = np.full((rows, 1), matrix)
        elif matrix.ndim == 1 and rows == 1:  # a flat list is the only row
            matrix = matrix.reshape(1, -1)
        else:  # or else the only input's column
            matrix = matrix.reshape(len(matrix), -1)
        if len(matrix) != rows:
            raise PisError(f"model.{key} needs {rows} row(s), with one entry for each input.")
        return matrix

    @cached_property
    def input_columns(self) -> list[str] | None:
        counts = {self._input_matrix(key).shape[1] for key in ("B", "D") if getattr(self, key) is not None}
        if len(counts) > 1:
            raise PisError("model.B and model.D need the same number of columns, one for each input.")
        return derived.numbered("u", counts.pop()) if counts else None

    @cached_property
    def _steps(self) -> Steps:
        """Simulated inputs are the same in every replication, as a file's would be."""
        count = len(self.input_columns or ())
        if self.schedule is None:
            inputs = np.random.default_rng(0).standard_normal((self.steps, count))
            return counted_steps(self.steps)._replace(inputs=inputs)
        if count and self.schedule.inputs.shape[1] != count:
            raise PisError(
                f"model.B or model.D takes {count} input(s). Name that many columns in data.inputs."
            )
        return self.schedule

    def _fitting_the_steps(self, matrix: Array, key: str) -> Array:
        """Refuse a list of matrices that has not one for each row of the data."""
        if self.schedule is None:
            return matrix
        skipped = skipped_rows(self.schedule)
        matrix = check_steps(matrix, skipped + len(self.schedule.time), key)
        return matrix[skipped:] if matrix.ndim == 3 else matrix

    @cached_property
    def _dynamics(self) -> Dynamics:
        if self.drift is not None:
            drift = as_square(self.drift, self.size, "model.drift")
            diffusion = as_covariance(self.diffusion, self.size, "model.diffusion")
            return discretise(drift, diffusion, self._steps.dt).merged()
        A = self._fitting_the_steps(as_square(self.A, self.size, "model.A"), "model.A")
        Q = self._fitting_the_steps(as_covariance(self.Q, self.size, "model.Q"), "model.Q")
        ratios = step_ratios(A, self.schedule) if self._stretches else None
        if ratios is None:
            return Dynamics(matrix=A, gain=np.eye(self.size), cov=Q)
        return stretch(A, Q, ratios).merged()

    @cached_property
    def transition_matrix(self) -> Array:
        return self._dynamics.matrix

    @cached_property
    def transition_cov(self) -> Array:
        return self._dynamics.cov

    @cached_property
    def transition_offset(self) -> Array:
        gain = self._dynamics.gain
        if self.B is None:
            return np.zeros(self.size)
        pushes = self._steps.inputs @ self._input_matrix("B").T  # (steps, variables)
        return (gain @ pushes[..., None])[..., 0]

    @cached_property
    def observation_matrix(self) -> Array:
        return self._fitting_the_steps(as_rows(self.C, self.size, "model.C"), "model.C")

    @cached_property
    def observation_offset(self) -> Array:
        if self.D is None:
            return np.zeros(len(self.columns))
        return self._steps.inputs @ self._input_matrix("D").T

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return self._fitting_the_steps(as_covariance(self.R, len(self.columns), "model.R"), "model.R")

    @cached_property
    def initial_mean(self) -> Array:
        return as_vector(self.m0, self.size, "model.m0")

    @cached_property
    def initial_cov(self) -> Array:
        return as_covariance(self.P0, self.size, "model.P0")

    @cached_property
    def _by_step(self) -> list[Array]:
        """In the order that `_step` reads. Each has a leading axis of steps, of length one if it never changes."""
        return [
            stacked(self.transition_matrix),
            stacked(self.transition_root),
            stacked(self.observation_matrix),
            stacked(self.observation_cov),
            stacked(self.transition_offset, 1),
            stacked(self.observation_offset, 1),
        ]

    @cached_property
    def time_invariant(self) -> bool:
        return all(len(stack) == 1 for stack in self._by_step)

    @cached_property
    def constant_information(self) -> bool:
        return self.time_invariant

    @property
    def step_kernel(self) -> Any:
        return None if self.angles else _step

    @cached_property
    def kernel_parameters(self) -> Array:
        steps = max(len(stack) for stack in self._by_step)
        blocks = []
        for stack in self._by_step:
            flattened = stack.reshape(len(stack), stack[0].size)
            blocks.append(np.repeat(flattened, steps // len(stack), axis=0))
        return np.hstack(blocks).ravel()

    def simulate(self, rng: Rng) -> Dataset:
        if not self.time_invariant:
            return derived.SimulatedSeries.simulate(self.rebuilt({"schedule": self._steps}), rng)
        start = self.sample_initial(1, rng)[0]
        shocks = rng.standard_normal((self.simulated_rows, self.noise_size)) @ self.transition_root.T
        truth = run_recursion(self.transition_matrix, start, shocks + self.transition_offset)
        data = Dataset(self.sample_observation(truth, 1, rng), self.columns, truth)
        return self._steps.attach(data, self.input_columns)

    def varied(self, arrays: dict[str, Array]) -> derived.VariedScalarModel | None:
        is_scalar = self.observation_matrix.size == 1
        follows_time_or_inputs = self.follows != ["errors"]
        if not is_scalar or follows_time_or_inputs or not self.time_invariant or self.angles:
            return None
        A, Q, C, R = (np.ravel(arrays.get(key, getattr(self, key))) for key in "AQCR")
        return derived.VariedScalarModel(lambda x, t: A * x, Q, lambda x: (C * x, R))
