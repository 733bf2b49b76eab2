"""A switching linear Gaussian model (Doucet, Gordon and Krishnamurthy 2001).

A Markov chain picks each step's matrices and input.
With mode k, x_t = A_k x_{t-1} + B_k + N(0, Q_k) and y_t = C_k x_t + N(0, R_k). Modes count from 1, and a
particle's last variable is its mode.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pis.contract.derived import SimulatedSeries, numbered, plane_errors
from pis.contract.model import Scheduled
from pis.contract.protocols import Mode
from pis.contract.steps import at, merged_if_alike, own_noise
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.linalg import add_gaussian_score, has_full_rank, log_normal, root
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.resampling import draw_categories
from pis.core.settings import Matrices, Matrix, Share, Vector
from pis.core.summaries import by_variable, rms
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.models.continuous import step_ratios, stretch, stretch_chain, velocity_step

_WIDEST_PRIOR = 1e12  # times the observations' variance: an update then keeps about four of sixteen digits


def _depth(value: Any) -> int:
    """How deeply lists are nested in it."""
    if isinstance(value, list) and value:
        return 1 + _depth(value[0])
    return 0


def _lists_matrices(value: Any) -> bool:
    return _depth(value) >= 3


def _mode_indices(x: Array) -> Array:
    """Each particle's mode, counted from 0."""
    return x[:, -1].astype(int) - 1


def _noise_of_rows(R: Any, rows: list[int], all_rows: int) -> Array:
    """R may be given for all rows of C, or for the observed ones alone."""
    is_for_observed_rows = isinstance(R, list) and len(R) == len(rows) and len(rows) != all_rows
    if not is_for_observed_rows:
        R = as_square(R, all_rows, "model.R")[np.ix_(rows, rows)]
    return as_covariance(R, len(rows), "model.R", definite=True)


class Switching(SimulatedSeries, Scheduled):
    names: list[str]
    A: Matrices
    B: list[list[float]]
    Q: Matrices
    C: Matrices
    R: Matrices
    observed: list[int | str] | None
    transitions: Share | list[list[Share]]
    initial_modes: list[Share] | None
    m0: Vector
    P0: Matrix
    follow_times: bool

    discrete: ClassVar[list[str]] = ["mode"]

    def model_post_init(self, _: object) -> None:
        if not self.B or not self.names or len(set(self.variables)) != len(self.variables):
            raise PisError(
                "model.B needs one row for each mode, and model.names a different name for each variable."
            )
        # Building these checks their keys, before any work.
        _ = self.modes, self.mode_transitions, self.mode_start, self.state_mean, self.state_cov

    @cached_property
    def variables(self) -> list[str]:
        return [*self.names, "mode"]

    @cached_property
    def scored(self) -> list[str]:
        return self.names

    def _for_each_mode(self, key: str) -> list[Any]:
        value = getattr(self, key)
        if not _lists_matrices(value):
            return [value] * len(self.B)
        if len(value) != len(self.B):
            raise PisError(f"model.{key} lists {len(value)} matrices, but model.B has {len(self.B)} modes.")
        return list(value)

    def _kept_rows(self, matrix: Array) -> list[int]:
        """The rows of C that model.observed chooses."""
        names = self._row_names(matrix)
        for wanted in self.observed or []:
            if wanted not in names and wanted not in range(len(names)):
                raise PisError(
                    f"model.observed has {wanted}; choose from {', '.join(names)}, or their positions."
                )
        return [names.index(row) if isinstance(row, str) else row for row in self.observed or names]

    def _row_names(self, matrix: Array) -> list[str]:
        """A row of C that picks out one variable is named after it."""
        names = [self.names[j] for j in matrix.argmax(axis=1)]
        sorted_unit_row = np.eye(len(self.names))[-1]
        picks_variables = (np.sort(matrix, axis=1) == sorted_unit_row).all()
        if picks_variables and len(set(names)) == len(names):
            return names
        return numbered("y", len(matrix))

    @cached_property
    def follows(self) -> list[str]:
        """Times too, if all modes are constant-velocity steps of one length."""
        lengths = {velocity_step(mode.A) for mode in self._plain_modes}
        if self.follow_times and len(lengths) == 1 and None not in lengths:
            return ["errors", "time"]
        return ["errors"]

    @cached_property
    def time_unit(self) -> str:
        return "seconds"

    @property
    def step_length(self) -> float:
        length = velocity_step(self._plain_modes[0].A) if "time" in self.follows else None
        return length or 1.0

    def holds_shares(self, key: str) -> bool:
        return key in ("transitions", "initial_modes")

    def in_full(self, key: str) -> Array:
        plain = self.rebuilt({"schedule": None})
        if key == "transitions":
            return plain.mode_transitions
        if key == "initial_modes":
            return plain.mode_start
        is_shared_matrix = key in ("A", "Q", "C", "R") and not _lists_matrices(getattr(self, key))
        has_lost_rows = key == "C" and self.observed
        if is_shared_matrix and not has_lost_rows:
            return getattr(plain.modes[0], key)
        return super().in_full(key)

    @cached_property
    def _ratios(self) -> Array | None:
        return step_ratios(self._plain_modes[0].A, self.schedule)

    @cached_property
    def modes(self) -> list[Mode]:
        """A mode holds for the whole of a step, however long that is."""
        return [self._over_the_steps(mode) for mode in self._plain_modes]

    def _over_the_steps(self, mode: Mode) -> Mode:
        """With the file's gaps and errors, where it has them."""
        if self._ratios is not None:
            A, gain, Q = stretch(mode.A, mode.Q, self._ratios).merged()
            mode = mode._replace(A=A, B=merged_if_alike(gain @ mode.B), Q=Q)
        if self.errors is not None:
            mode = mode._replace(R=own_noise(self.errors))
        return mode

    def _checked_mode(self, A: Any, B: Any, Q: Any, C: Any, R: Any) -> Mode:
        size = len(self.names)
        observation_matrix = as_rows(C, size, "model.C")
        rows = self._kept_rows(observation_matrix)
        return Mode(
            C=observation_matrix[rows],
            R=_noise_of_rows(R, rows, len(observation_matrix)),
            A=as_square(A, size, "model.A"),
            B=as_vector(B, size, "a row of model.B"),
            Q=as_covariance(Q, size, "model.Q"),
        )

    @cached_property
    def _plain_modes(self) -> list[Mode]:
        """As the keys give them, whatever the file's gaps and errors."""
        A, Q, C, R = (self._for_each_mode(key) for key in "AQCR")
        modes = [self._checked_mode(*keys) for keys in zip(A, self.B, Q, C, R, strict=True)]
        if len({len(mode.C) for mode in modes}) > 1:
            raise PisError("model.C must have the same number of rows in every mode.")
        return modes

    @cached_property
    def columns(self) -> list[str]:
        return self._row_names(self._plain_modes[0].C)

    @cached_property
    def mode_transitions(self) -> Array:
        count = len(self.B)
        if isinstance(self.transitions, list):
            matrix = as_square(self.transitions, count, "model.transitions")
        else:
            stay = self.transitions if count > 1 else 1.0
            switch = (1 - stay) / max(count - 1, 1)
            matrix = np.where(np.eye(count), stay, switch)
        if not np.allclose(matrix.sum(axis=1), 1):
            raise PisError("Each row of model.transitions, the next mode's probabilities, must add up to 1.")
        return matrix if self._ratios is None else stretch_chain(matrix, self._ratios)

    @cached_property
    def mode_start(self) -> Array:
        uniform = [1 / len(self.B)] * len(self.B)
        start = as_array(self.initial_modes or uniform, "model.initial_modes")
        if len(start) != len(self.B) or not np.isclose(start.sum(), 1):
            raise PisError(f"model.initial_modes needs {len(self.B)} probabilities that add up to 1.")
        return start

    @cached_property
    def state_mean(self) -> Array:
        return as_vector(self.m0, len(self.names), "model.m0")

    @cached_property
    def state_cov(self) -> Array:
        return as_covariance(self.P0, len(self.names), "model.P0")

    @cached_property
    def _transition_roots(self) -> list[Array]:
        return [root(mode.Q) for mode in self.modes]

    @cached_property
    def _observation_roots(self) -> list[Array]:
        return [root(mode.R) for mode in self.modes]

    def _groups(self, x: Array) -> list[tuple[int, Array]]:
        """The index of each mode that has particles, and their rows."""
        groups = [(k, np.flatnonzero(x[:, -1] == k + 1)) for k in range(len(self.B))]
        return [(k, rows) for k, rows in groups if len(rows)]

    def sample_initial(self, n: int, rng: Rng) -> Array:
        spread = root(self.state_cov)
        states = self.state_mean + rng.standard_normal((n, spread.shape[1])) @ spread.T
        modes = draw_categories(np.tile(self.mode_start[:, None], n), rng.random(n))
        return np.column_stack([states, modes + 1])

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        new = np.empty_like(x)
        chances = at(self.mode_transitions, t).T.take(_mode_indices(x), axis=1)
        new[:, -1] = draw_categories(chances, rng.random(len(x))) + 1
        for k, rows in self._groups(new):
            mode = self.modes[k].at(t)
            noise_root = at(self._transition_roots[k], t)
            noise = rng.standard_normal((len(rows), noise_root.shape[1])) @ noise_root.T
            new[rows, :-1] = x[rows, :-1] @ mode.A.T + mode.B + noise
        return new

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        y = rng.standard_normal((len(x), len(self.columns)))
        for k, rows in self._groups(x):
            noise = y[rows] @ at(self._observation_roots[k], t).T
            y[rows] = x[rows, :-1] @ self.modes[k].C.T + noise
        return y

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        scores = np.empty(len(x))
        for k, rows in self._groups(x):
            predicted = by_variable(x[rows, :-1] @ self.modes[k].C.T)
            group_scores = np.zeros(len(rows))
            add_gaussian_score(y, predicted, at(self.modes[k].R, t), group_scores)
            scores[rows] = group_scores
        return scores

    @property
    def log_transition(self) -> Any:
        """Only noise of full rank has a density."""
        if all(has_full_rank(noise_root) for noise_root in self._transition_roots):
            return self._log_transition
        return None

    def _log_transition(self, new: Array, x: Array, t: int) -> Array:
        scores = np.log(at(self.mode_transitions, t)[_mode_indices(x), _mode_indices(new)])
        for k, rows in self._groups(new):
            mode = self.modes[k].at(t)
            scores[rows] += log_normal(new[rows, :-1] - x[rows, :-1] @ mode.A.T - mode.B, mode.Q)
        return scores

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        return {"modes": np.bincount(_mode_indices(x), weights, len(self.B))}

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        """Modes are labels, so the estimate of one is the most probable, with no spread."""
        least_noise = min(np.diagonal(mode.R, axis1=-2, axis2=-1).min() for mode in self.modes)
        if self.state_cov.max() > _WIDEST_PRIOR * least_noise:
            answers[0].warnings.add(
                Finding(
                    "wide_prior",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message=f"model.P0 is over {_WIDEST_PRIOR:g} times the observations' variance, so "
                    "rounding spoils the first steps and the evidence.",
                    way_out="Lower it.",
                )
            )
        for answer in answers:
            if "modes" in answer.extra:
                answer.mean[:, -1] = answer.extra["modes"].argmax(axis=1) + 1
            answer.sd[:, -1] = np.nan
            if answer.quantiles is not None:
                answer.quantiles[:, -1] = np.nan

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return {}
        errors = estimate.mean - data.truth
        metrics = plane_errors(self.names, errors)
        if "modes" in estimate.extra:
            is_wrong = np.sign(errors[:, -1])  # NaN where the true mode is unknown, which rms leaves out
            metrics["misclassification"] = rms(is_wrong) ** 2
        return metrics

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        if "modes" not in estimate.extra:
            return {}
        probabilities = dict(zip(numbered("mode", len(self.B)), estimate.extra["modes"].T, strict=True))
        return {"modes": {"step": np.arange(len(estimate.mean)) + 1, **probabilities}}
