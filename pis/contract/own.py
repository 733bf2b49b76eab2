"""A user's model in plain NumPy, with its results checked and its remaining methods derived."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pis.contract import derived
from pis.contract.calls import METHODS, Checked, Told, guarded, parameters_of
from pis.contract.integers import WithIntegers
from pis.contract.model import Defaults
from pis.contract.steps import Steps, steps_of
from pis.core.errors import NumericalError, PisError
from pis.core.linalg import root
from pis.core.matrices import as_array, as_covariance, as_rows, as_square, as_vector
from pis.core.types import Array, Dataset, Estimate, Rng, Yardstick

_PROBE = 11  # particles; unlikely to equal the state's size, so a transposed result is caught
_PASSED_ON = ("steps", "columns", "periods", "discrete", "time_invariant", "noise_size")
_STATES_AT = {"sample_initial": [], "sample_prior": [], "log_likelihood": [1], "log_transition": [0, 1]}
_DERIVATIONS = (
    (derived.FromGaussianStart, {"initial_mean", "initial_cov"}),
    (derived.FromLinearDynamics, {"transition_matrix", "transition_cov"}),
    (derived.FromAdditiveNoise, {"transition_mean", "transition_cov"}),
    (derived.FromPropagate, {"propagate", "noise_size"}),
    (derived.FromLinearObservation, {"observation_matrix", "observation_cov"}),
    (derived.FromGaussianObservation, {"observation_mean", "observation_cov"}),
    (derived.FromGaussianPrior, {"prior_mean", "prior_cov"}),
)


def _matrices(inner: Any) -> dict[str, Array]:
    """Sizes come from the means; the rest may be numbers or diagonals, as in linear_gaussian."""
    names = {name for _, needed in _DERIVATIONS for name in needed} - {*METHODS, "noise_size"}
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


class _NoData:
    """Stands for y when there are none, so that a model that does read it fails rather than return its prior."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise PisError(
            "The model's log_likelihood reads y, and it has no sample_data. Give a file with data.path."
        )

    __getattr__ = __getitem__ = __len__ = __array__ = __array_ufunc__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __rsub__ = __rmul__ = __eq__ = __gt__ = __lt__ = (
        _refuse
    )


def _with_or_without_data(method: Callable[..., Any], y: Array, x: Array) -> Any:
    return method(x) if len(parameters_of(method)) == 1 else method(y if y.size else _NoData(), x)


class OwnModel(Defaults):
    steps = 100

    def __init__(
        self, inner: Any, arguments: dict[str, Any], widths: dict[str, int] | None, schedule: Steps | None
    ) -> None:
        self.inner, self.arguments, self.schedule = inner, arguments, schedule
        self.widths, self.is_static = (
            widths or {"scores": 1},
            not hasattr(inner, "sample_initial") and not hasattr(inner, "initial_mean"),
        )
        vars(self).update({name: getattr(inner, name) for name in _PASSED_ON if hasattr(inner, name)})
        vars(self).update(_matrices(inner))
        self.told: dict[str, Told] = {}
        for name in METHODS:
            if hasattr(inner, name):
                setattr(self, name, Checked(name, self._method(name), self.widths))
        for name in ("conditional", "jump"):
            if hasattr(inner, name):
                setattr(self, name, partial(guarded, f"The model's {name}", getattr(inner, name)))
        if hasattr(inner, "likelihood_derivatives"):
            self.told["likelihood_derivatives"] = Told(inner.likelihood_derivatives, 2, 3, schedule)
            self.likelihood_derivatives = self._derivatives
        if self.is_static:
            self.simulate: Callable[[Rng], Dataset] = self._simulate_static
        elif hasattr(self, "sample_observation"):
            self.simulate = self._simulate_series
        self.follows_steps = any(told.names for told in self.told.values())
        self.time_invariant = self.time_invariant and not self.follows_steps  # type: ignore[misc]
        if widths is None:
            self._probe()
        self.variables = list(
            getattr(inner, "variables", None) or derived.numbered("x", self.widths.get("states", 0))
        )
        if "observations" in self.widths and not self.columns:
            self.columns = derived.numbered("y", self.widths["observations"])

    def _method(self, name: str) -> Callable[..., Any]:
        method = getattr(self.inner, name)
        if not self.is_static:
            self.told[name] = told = Told(method, *METHODS[name][2:], self.schedule)
            method = told if told.names else method
        elif name == "log_likelihood":
            method = partial(_with_or_without_data, method)
        places = _STATES_AT.get(name, [0])
        if self.discrete and places:
            names = getattr(self.inner, "variables", None) or derived.numbered(
                "x", self.widths.get("states", 0)
            )
            return WithIntegers(method, places, np.isin(list(names), list(self.discrete)))
        return method

    def given(self, data: Dataset) -> "OwnModel":
        if not self.follows_steps:
            return self
        probed = self.widths if self.schedule is not None else None
        return adopt(self.inner, self.arguments, probed, steps_of(data))

    def _simulate_series(self, rng: Rng) -> Dataset:
        model: Any = self if self.schedule else self.given(Dataset(np.empty((self.steps, 0)), []))
        return derived.SimulatedSeries.simulate(model, rng)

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
        if self.follows_steps and self.schedule is None:  # it is probed once it has its steps
            return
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
            lambda: [
                np.asarray(part, float) for part in self.told["likelihood_derivatives"](y, x.copy(), *t)
            ],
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
        if not hasattr(self.inner, "sample_data"):  # its data, if it has any, are in its code
            return Dataset(np.empty((0, 0)), [])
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
        return adopt, (self.inner, self.arguments, self.widths, self.schedule)

    def parameter_values(self) -> dict[str, Any]:
        return self.arguments

    def rebuilt(self, changes: dict[str, Any]) -> "OwnModel":
        arguments = self.arguments | changes
        return adopt(
            guarded("Building the model", type(self.inner), **arguments),
            arguments,
            self.widths,
            self.schedule,
        )

    varied = rebuilt


@cache
def _kind(mixins: tuple[type, ...]) -> type:
    needed = [
        mixin
        for mixin in mixins
        if not any(other is not mixin and issubclass(other, mixin) for other in mixins)
    ]
    return type("OwnModel", (OwnModel, *needed), {})


def adopt(
    inner: Any, arguments: dict[str, Any], widths: dict[str, int] | None = None, schedule: Steps | None = None
) -> OwnModel:
    """`arguments` are those that built `inner`. The user's own methods win over derived ones."""
    mixins = tuple(mixin for mixin, names in _DERIVATIONS if all(hasattr(inner, name) for name in names))
    return _kind(mixins)(inner, arguments, widths, schedule)
