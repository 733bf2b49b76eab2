"""x_t = A x_{t-1} + B u_t + N(0, Q), y_t = C x_t + D u_t + N(0, R), x_0 ~ N(m0, P0), in any dimension."""

from functools import cached_property
from typing import Any

import numpy as np

from pis.contract import derived
from pis.contract.model import Scheduled
from pis.contract.steps import Steps, counted_steps, merged_if_alike, own_noise, stacked
from pis.core.errors import PisError
from pis.core.linalg import add_gaussian_score, add_product, run_recursion
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector, check_steps
from pis.core.settings import Matrices, Matrix, Positive, Vector
from pis.core.types import Array, Dataset, Rng
from pis.machine.jit import kernel
from pis.models.continuous import discretise, step_ratios, stretch, velocity_step


@kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    d, q, k = len(previous), len(noise), y.size
    first, second, third = d * d, d * (d + q), d * (d + q + k)
    size = third + k * k + d + k
    own = packed[size * (t - 1) % packed.size :][:size]
    offsets, predicted = own[third + k * k :], np.empty((k, x.shape[1]))
    for i in range(d):
        x[i] = offsets[i]
    for i in range(k):
        predicted[i] = offsets[d + i]
    add_product(own[:first].reshape(d, d), previous, x)
    add_product(own[first:second].reshape(d, q), noise, x)
    add_product(own[second:third].reshape(k, d), x, predicted)
    add_gaussian_score(y, predicted, own[third : third + k * k].reshape(k, k), log_weights)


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
        _ = (
            self.transition_offset,
            self.observation_offset,
            self.observation_cov,
            self.initial_mean,
            self.initial_cov,
        )

    @cached_property
    def size(self) -> int:
        dynamics = (self.A, self.Q) if self.drift is None else (self.drift, self.diffusion)
        lists = [value for value in (*dynamics, self.m0, self.P0) if isinstance(value, list)]
        sizes = [len(value[0]) if value and isinstance(value[0], list) else len(value) for value in lists]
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
    def periods(self) -> dict[str, float]:
        return self.angles or {}

    @cached_property
    def _stretches(self) -> bool:
        return (
            self.follow_times
            and self.drift is None
            and np.ndim(self.Q) < 3
            and velocity_step(as_square(self.A, self.size, "model.A")) is not None
        )

    @cached_property
    def follows(self) -> list[str]:
        return (
            ["errors"]
            + ["inputs"] * bool(self.input_columns)
            + ["time"] * (self.drift is not None or self._stretches)
        )

    @cached_property
    def time_unit(self) -> str | None:
        return "seconds" if self._stretches else None

    @cached_property
    def idle_parameters(self) -> list[str]:
        replaced = ["drift", "diffusion"] if self.drift is None else ["A", "Q"]
        return replaced + ["R"] * (self.errors is not None)

    def in_full(self, key: str) -> Array:
        value, width = getattr(self, key), len(self.columns)
        if key in ("B", "D"):
            return self._gain(key, self.size if key == "B" else width)
        shaping = {"C": as_rows, "m0": as_vector}.get(key, as_square)
        return shaping(value, width if key == "R" else self.size, f"model.{key}")

    def suited_to(self, data: Dataset) -> dict[str, Any]:
        seen = data.values[~np.isnan(data.values)]
        if (self.m0, self.P0) != (0, 1) or np.abs(seen[: len(self.columns)]).max() < 10:
            return {}
        return {"P0": float(f"{100 * np.mean(seen**2):.0e}")}

    def _gain(self, key: str, rows: int) -> Array:
        """A flat list is one row if there is one, and else one input's column."""
        gain = as_array(getattr(self, key), f"model.{key}")
        gain = (
            np.full((rows, 1), gain)
            if gain.ndim == 0
            else gain.reshape(1 if rows == 1 and gain.ndim == 1 else len(gain), -1)
        )
        if len(gain) != rows:
            raise PisError(f"model.{key} needs {rows} row(s), with one entry for each input.")
        return gain

    @cached_property
    def input_columns(self) -> list[str] | None:
        rows = {"B": self.size, "D": len(self.columns)}
        counts = {self._gain(key, rows[key]).shape[1] for key in rows if getattr(self, key) is not None}
        if len(counts) > 1:
            raise PisError("model.B and model.D need the same number of columns, one for each input.")
        return derived.numbered("u", counts.pop()) if counts else None

    @cached_property
    def _steps(self) -> Steps:
        """Simulated inputs are the same in every replication, as a file's would be."""
        count = len(self.input_columns or ())
        if self.schedule is None:
            return counted_steps(self.steps)._replace(
                inputs=np.random.default_rng(0).standard_normal((self.steps, count))
            )
        if count and self.schedule.inputs.shape[1] != count:
            raise PisError(
                f"model.B or model.D takes {count} input(s). Name that many columns in data.inputs."
            )
        return self.schedule

    def _each_step(self, matrix: Array, key: str) -> Array:
        return check_steps(matrix, len(self.schedule.time), key) if self.schedule else matrix

    @cached_property
    def _dynamics(self) -> tuple[Array, Array, Array]:
        """The matrix, the gain of B u, and the covariance."""
        if self.drift is not None:
            drift = as_square(self.drift, self.size, "model.drift")
            parts = discretise(
                drift, as_covariance(self.diffusion, self.size, "model.diffusion"), self._steps.dt
            )
        else:
            A = self._each_step(as_square(self.A, self.size, "model.A"), "model.A")
            Q = self._each_step(as_covariance(self.Q, self.size, "model.Q"), "model.Q")
            if not self._stretches or (ratios := step_ratios(A, self.schedule)) is None:
                return A, np.eye(self.size), Q
            parts = stretch(A, Q, ratios)
        return merged_if_alike(parts[0]), parts[1], merged_if_alike(parts[2])

    @cached_property
    def transition_matrix(self) -> Array:
        return self._dynamics[0]

    @cached_property
    def transition_cov(self) -> Array:
        return self._dynamics[2]

    @cached_property
    def transition_offset(self) -> Array:
        gain = self._dynamics[1]
        if self.B is None:
            return np.zeros(self.size)
        return (gain @ (self._steps.inputs @ self._gain("B", self.size).T)[..., None])[..., 0]

    @cached_property
    def observation_matrix(self) -> Array:
        return self._each_step(as_rows(self.C, self.size, "model.C"), "model.C")

    @cached_property
    def observation_offset(self) -> Array:
        width = len(self.columns)
        return np.zeros(width) if self.D is None else self._steps.inputs @ self._gain("D", width).T

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return self._each_step(as_covariance(self.R, len(self.columns), "model.R"), "model.R")

    @cached_property
    def initial_mean(self) -> Array:
        return as_vector(self.m0, self.size, "model.m0")

    @cached_property
    def initial_cov(self) -> Array:
        return as_covariance(self.P0, self.size, "model.P0")

    @cached_property
    def _by_step(self) -> list[Array]:
        matrices = self.transition_matrix, self.transition_root, self.observation_matrix, self.observation_cov
        return [
            *map(stacked, matrices),
            stacked(self.transition_offset, 1),
            stacked(self.observation_offset, 1),
        ]

    @cached_property
    def time_invariant(self) -> bool:
        return all(len(part) == 1 for part in self._by_step)

    @cached_property
    def constant_information(self) -> bool:
        return self.time_invariant

    @property
    def step_kernel(self) -> Any:
        return None if self.angles else _step

    @cached_property
    def kernel_parameters(self) -> Array:
        steps = max(map(len, self._by_step))
        return np.hstack(
            [
                np.repeat(part.reshape(len(part), part[0].size), steps // len(part), axis=0)
                for part in self._by_step
            ]
        ).ravel()

    def simulate(self, rng: Rng) -> Dataset:
        if not self.time_invariant:
            return derived.SimulatedSeries.simulate(self.rebuilt({"schedule": self._steps}), rng)
        start = self.sample_initial(1, rng)[0]
        shocks = rng.standard_normal((self.simulated_rows, self.noise_size)) @ self.transition_root.T
        truth = run_recursion(self.transition_matrix, start, shocks + self.transition_offset)
        return self._steps.attach(
            Dataset(self.sample_observation(truth, 1, rng), self.columns, truth), self.input_columns
        )

    def varied(self, arrays: dict[str, Array]) -> derived.VariedScalarModel | None:
        if (
            self.observation_matrix.size > 1
            or self.follows != ["errors"]
            or not self.time_invariant
            or self.angles
        ):
            return None
        A, Q, C, R = (np.ravel(arrays.get(key, getattr(self, key))) for key in "AQCR")
        return derived.VariedScalarModel(lambda x, t: A * x, Q, lambda x: (C * x, R))
