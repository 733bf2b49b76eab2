"""A user's model in plain NumPy, with its results checked and its remaining methods derived."""

import math
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pis.contract import derived
from pis.contract.model import Defaults
from pis.core.errors import NumericalError, PisError
from pis.core.linalg import root
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.types import Array, Dataset, Estimate, Rng, Yardstick

_PROBE = 11  # particles; unlikely to equal the state's size, so a transposed result is caught
_PASSED_ON = (
    "steps",
    "columns",
    "periods",
    "discrete",
    "time_invariant",
    "noise_size",
    "conditional",
    "jump",
)
# Each method's result, the argument that gives the number of particles, and the one that gives the step.
_METHODS = {
    "sample_initial": ("states", 0, None),
    "sample_prior": ("states", 0, None),
    "sample_transition": ("states", 0, 1),
    "transition_mean": ("states", 0, 1),
    "propagate": ("states", 0, 2),
    "sample_observation": ("observations", 0, 1),
    "observation_mean": ("observations", 0, 1),
    "log_likelihood": ("scores", 1, 2),
    "log_transition": ("scores", 0, 2),
    "log_initial": ("scores", 0, None),
    "log_prior": ("scores", 0, None),
}
_DERIVATIONS = (
    (derived.FromGaussianStart, {"initial_mean", "initial_cov"}),
    (derived.FromLinearDynamics, {"transition_matrix", "transition_cov"}),
    (derived.FromAdditiveNoise, {"transition_mean", "transition_cov"}),
    (derived.FromPropagate, {"propagate", "noise_size"}),
    (derived.FromLinearObservation, {"observation_matrix", "observation_cov"}),
    (derived.FromGaussianObservation, {"observation_mean", "observation_cov"}),
    (derived.FromGaussianPrior, {"prior_mean", "prior_cov"}),
)


def guarded(what: str, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Run a user's code, and turn its exception into a message with the line."""
    try:
        return function(*arguments, **keywords)
    except (MemoryError, PisError):
        raise
    except Exception as error:
        frames = [
            frame for frame in traceback.extract_tb(error.__traceback__)[1:] if "<" not in frame.filename
        ]
        where = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
        raise PisError(f"{what} raised {type(error).__name__}: {error}{where}") from error


class _Checked:
    """One of the user's methods. It gets copies, so it may change its arguments in place."""

    def __init__(self, name: str, method: Callable[..., Any], widths: dict[str, int]) -> None:
        self.what, self.method, self.widths = f"The model's {name}", method, widths
        self.kind, self.count_at, self.step_at = _METHODS[name]

    def _at_step(self, arguments: tuple[Any, ...]) -> str:
        return f" at step {arguments[self.step_at]}" if self.step_at and self.step_at < len(arguments) else ""

    def _shaped(self, result: Array, arguments: tuple[Any, ...]) -> Array:
        count = arguments[self.count_at]
        count = len(count) if isinstance(count, np.ndarray) else count
        if result.shape == (count,) or (result.ndim == 2 and len(result) == count):
            result = result.reshape(count, -1)
            if result.shape[1] == self.widths.setdefault(self.kind, result.shape[1]):
                return result[:, 0] if self.kind == "scores" else result
        wanted = (
            f"({count},)" if self.kind == "scores" else f"({count}, {self.widths.get(self.kind, 'size')})"
        )
        raise PisError(
            f"{self.what} returned shape {result.shape}{self._at_step(arguments)}; "
            f"it should be {wanted}, one row a particle."
        )

    def __call__(self, *arguments: Any) -> Array:
        copies = [value.copy("K") if isinstance(value, np.ndarray) else value for value in arguments]
        result = guarded(self.what, self.method, *copies)
        if type(result) is not np.ndarray or result.dtype != float:
            result = as_array(result, f"What {self.what.lower()} returns")
        result = self._shaped(result, arguments)
        if not result.max() < math.inf:
            gaps = self.count_at == 1 and np.isnan(arguments[0]).any()
            hint = (
                "Missing cells reach it as NaN in y; leave them out of the sum."
                if gaps
                else "Use -inf for a zero density."
            )
            raise NumericalError(
                f"{self.what} returned NaN or +inf{self._at_step(arguments)}. "
                f"{hint if self.kind == 'scores' else ''}"
            )
        return result


def _matrices(inner: Any) -> dict[str, Array]:
    """Sizes come from the means; the rest may be numbers or diagonals, as in linear_gaussian."""
    names = {name for _, needed in _DERIVATIONS for name in needed} - {*_METHODS, "noise_size"}
    given = {
        name: as_array(getattr(inner, name), f"The model's {name}") for name in names if hasattr(inner, name)
    }
    sized = [
        given[name]
        for name in ("initial_mean", "prior_mean", "transition_matrix", "transition_cov")
        if name in given
    ]
    size = len(getattr(inner, "variables", ())) or max(
        (len(np.atleast_1d(value)) for value in sized), default=1
    )
    found = {}
    for name, value in sorted(given.items(), reverse=True):
        key = f"The model's {name}"
        if name == "observation_matrix":
            found[name] = as_rows(value, size, key)
        elif name == "observation_cov":
            width = len(
                found.get("observation_matrix", getattr(inner, "columns", None) or np.atleast_1d(value))
            )
            found[name] = as_covariance(value, width, key, definite=True)
        else:
            found[name] = {"mean": as_vector, "matrix": as_square, "cov": as_covariance}[name.split("_")[1]](
                value, size, key
            )
    if "prior_cov" in found:
        values, vectors = np.linalg.eigh(root(found["prior_cov"]).T @ root(found["prior_cov"]))
        found["prior_root"] = (
            root(found["prior_cov"]) @ vectors[:, np.argsort(-values)]
        )  # largest variance first
    return found


class OwnModel(Defaults):
    steps = 100

    def __init__(self, inner: Any, arguments: dict[str, Any], widths: dict[str, int] | None = None) -> None:
        self.inner, self.arguments, self.widths = inner, arguments, widths or {"scores": 1}
        vars(self).update({name: getattr(inner, name) for name in _PASSED_ON if hasattr(inner, name)})
        vars(self).update(_matrices(inner))
        for name in _METHODS.keys() & dir(inner):
            setattr(self, name, _Checked(name, getattr(inner, name), self.widths))
        if hasattr(inner, "likelihood_derivatives"):
            self.likelihood_derivatives = self._derivatives

        if hasattr(inner, "sample_data"):
            self.simulate: Callable[[Rng], Dataset] = self._simulate_static
        elif hasattr(self, "sample_observation"):
            self.simulate = lambda rng: derived.SimulatedSeries.simulate(self, rng)  # type: ignore[arg-type]
        if widths is None:
            self._probe()
        self.variables = list(
            getattr(inner, "variables", None) or derived.numbered("x", self.widths["states"])
        )
        if "observations" in self.widths and not self.columns:
            self.columns = derived.numbered("y", self.widths["observations"])

    def _probe(self) -> None:
        """Learn the sizes, and meet wrong shapes before any work."""
        model: Any = self
        for kind, name in (("states", "variables"), ("observations", "columns")):
            if hasattr(self.inner, name):
                self.widths[kind] = len(getattr(self.inner, name))
        rng = np.random.default_rng(0)
        start = getattr(model, "sample_initial", getattr(model, "sample_prior", None))
        if start is None or not hasattr(self, "log_likelihood"):
            raise PisError(
                "A model needs log_likelihood, and either sample_prior or sample_initial and sample_transition."
            )
        x = start(_PROBE, rng)
        self.widths["states"] = x.shape[1]
        if hasattr(model, "sample_transition"):
            x = model.sample_transition(x, 1, rng)
            if hasattr(model, "sample_observation"):
                self.widths["observations"] = model.sample_observation(x, 1, rng).shape[1]

    def _derivatives(self, y: Array, x: Array, *t: int) -> tuple[Array, Array]:
        what = "The model's likelihood_derivatives"
        found = guarded(
            what,
            lambda: [np.asarray(part, float) for part in self.inner.likelihood_derivatives(y, x.copy(), *t)],
        )
        shapes = [part.shape for part in found]
        if shapes not in ([x.shape, x.shape], [x.shape, (*x.shape, x.shape[1])]):
            raise PisError(
                f"{what} returned shapes {shapes}; they should be {x.shape} and that or "
                f"{(*x.shape, x.shape[1])}."
            )
        if not all(np.isfinite(part).all() for part in found):
            raise NumericalError(f"{what} returned NaN or an infinity{f' at step {t[0]}' if t else ''}.")
        return found[0], found[1]

    def _simulate_static(self, rng: Rng) -> Dataset:
        truth = self.sample_prior(1, rng)  # type: ignore[attr-defined]
        drawn = guarded("The model's sample_data", self.inner.sample_data, truth[0].copy(), rng)
        values = np.atleast_1d(as_array(drawn, "sample_data"))
        values = values.reshape(len(values), -1)
        return Dataset(values, list(self.columns or derived.numbered("y", values.shape[1])), truth)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick | None:
        def call() -> Estimate:
            mean, sd, log_evidence = self.inner.exact(data.values.copy())
            shape = (len(data.values) if hasattr(self, "sample_transition") else 1, len(self.variables))
            return Estimate(np.reshape(mean, shape), np.reshape(sd, shape), None, log_evidence)

        if not hasattr(self.inner, "exact"):
            return None
        return Yardstick("the model's exact answer", guarded("The model's exact", call))

    @property
    def simulated_rows(self) -> int:
        return self.steps

    def __reduce__(self) -> tuple[Any, ...]:
        return adopt, (self.inner, self.arguments, self.widths)

    def parameter_values(self) -> dict[str, Any]:
        return self.arguments

    def rebuilt(self, changes: dict[str, Any]) -> "OwnModel":
        arguments = self.arguments | changes
        return adopt(guarded("Building the model", type(self.inner), **arguments), arguments, self.widths)

    varied = rebuilt


@cache
def _kind(mixins: tuple[type, ...]) -> type:
    needed = [
        mixin
        for mixin in mixins
        if not any(other is not mixin and issubclass(other, mixin) for other in mixins)
    ]
    return type("OwnModel", (OwnModel, *needed), {})


def adopt(inner: Any, arguments: dict[str, Any], widths: dict[str, int] | None = None) -> OwnModel:
    """`arguments` are those that built `inner`. The user's own methods win over derived ones."""
    mixins = tuple(mixin for mixin, names in _DERIVATIONS if all(hasattr(inner, name) for name in names))
    return _kind(mixins)(inner, arguments, widths)
