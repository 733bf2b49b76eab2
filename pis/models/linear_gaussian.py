"""x_t = A x_{t-1} + N(0, Q), y_t = C x_t + N(0, R), x_0 ~ N(m0, P0), in any dimension."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pis.contract import derived
from pis.contract.model import BuiltIn
from pis.core.errors import PisError
from pis.core.jit import kernel
from pis.core.linalg import add_gaussian_score, add_product, run_recursion
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.settings import Count, Matrix, Vector
from pis.core.types import Array, Dataset, Rng


@kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    d, q, k = len(previous), len(noise), y.size
    first, second, third = d * d, d * (d + q), d * (d + q + k)
    x[:] = 0.0
    add_product(packed[:first].reshape(d, d), previous, x)
    add_product(packed[first:second].reshape(d, q), noise, x)
    predicted = np.zeros((k, x.shape[1]))
    add_product(packed[second:third].reshape(k, d), x, predicted)
    add_gaussian_score(y, predicted, packed[third:].reshape(k, k), log_weights)


class LinearGaussian(
    derived.FromGaussianStart, derived.FromLinearDynamics, derived.FromLinearObservation, BuiltIn
):
    A: Matrix
    Q: Matrix
    C: Matrix
    R: Matrix
    m0: Vector
    P0: Matrix
    steps: Count
    names: list[str] | None

    time_invariant: ClassVar[bool] = True
    constant_information: ClassVar[bool] = True
    step_kernel: ClassVar[Any] = staticmethod(_step)

    def model_post_init(self, _: object) -> None:
        if len(set(self.variables)) != self.size:
            raise PisError(f"model.names needs {self.size} different names, one for each variable.")
        _ = self.kernel_parameters, self.initial_mean, self.initial_cov

    @cached_property
    def size(self) -> int:
        sizes = [len(value) for value in (self.A, self.Q, self.m0, self.P0) if isinstance(value, list)]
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
        return derived.numbered("y", len(self.observation_matrix))

    @cached_property
    def transition_matrix(self) -> Array:
        return as_square(self.A, self.size, "model.A")

    @cached_property
    def transition_cov(self) -> Array:
        return as_covariance(self.Q, self.size, "model.Q")

    @cached_property
    def observation_matrix(self) -> Array:
        return as_rows(self.C, self.size, "model.C")

    @cached_property
    def observation_cov(self) -> Array:
        return as_covariance(self.R, len(self.observation_matrix), "model.R", definite=True)

    @cached_property
    def initial_mean(self) -> Array:
        return as_vector(self.m0, self.size, "model.m0")

    @cached_property
    def initial_cov(self) -> Array:
        return as_covariance(self.P0, self.size, "model.P0")

    @cached_property
    def kernel_parameters(self) -> Array:
        parts = self.transition_matrix, self.transition_root, self.observation_matrix, self.observation_cov
        return np.concatenate([part.ravel() for part in parts])

    def simulate(self, rng: Rng) -> Dataset:
        start = self.sample_initial(1, rng)[0]
        shocks = rng.standard_normal((self.steps, self.noise_size)) @ self.transition_root.T
        truth = run_recursion(self.transition_matrix, start, shocks)
        return Dataset(self.sample_observation(truth, 0, rng), self.columns, truth)

    def varied(self, arrays: dict[str, Array]) -> derived.VariedScalarModel | None:
        if self.observation_matrix.size > 1:
            return None
        A, Q, C, R = (np.ravel(arrays.get(key, getattr(self, key))) for key in "AQCR")
        return derived.VariedScalarModel(lambda x, t: A * x, Q, lambda x: (C * x, R))
