"""A user's model in plain NumPy, with its results checked and its remaining methods derived."""

from collections.abc import Callable, Collection
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pis.contract import derived
from pis.contract.model import Defaults
from pis.contract.sensors import FromColumnScores, FromSensors
from pis.contract.steps import Steps, merged_if_alike, own_noise, steps_of
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.matrices import as_array
from pis.core.types import Array, Dataset, Estimate, Rng, Yardstick
from pis.own.calls import guarded, read_properties
from pis.own.covariances import COVARIANCES, declared_covariances
from pis.own.integers import WithIntegers
from pis.own.keys_only import KeysOnly, is_keys_only
from pis.own.matrices import BY_STEP, own_matrices, unchecked_matrices
from pis.own.methods import METHODS, Checked, NoData
from pis.own.sensors import has_sensors, positions_and_sensors
from pis.own.told import FROM_COLUMNS, Told

if TYPE_CHECKING:
    from pis.own.compiled.engines import Variation

_PROBE = 11  # particles; unlikely to equal the state's size, so a transposed result is caught
_PASSED_ON = (
    "steps",
    "columns",
    "input_columns",
    "time_unit",
    "periods",
    "discrete",
    "time_invariant",
    "noise_size",
)
# For every method that may ask about its step: where t stands, and how many arguments pis gives it.
_STEP_PLACES = (
    {name: (signature.step_at, signature.arity) for name, signature in METHODS.items()}
    | dict.fromkeys(BY_STEP, (0, 1))  # (t)
    | {"likelihood_derivatives": (2, 3)}  # (y, x, t)
    | {"sample_data": (2, 2)}  # (x, rng), and all the rows at once
)
# Each mixin derives further methods from these members.
_DERIVATIONS = (
    (derived.FromGaussianStart, {"initial_mean", "initial_cov"}),
    (derived.FromLinearDynamics, {"transition_matrix", "transition_cov"}),
    (derived.FromAdditiveNoise, {"transition_mean", "transition_cov"}),
    (derived.FromPropagate, {"propagate", "noise_size"}),
    (derived.FromLinearObservation, {"observation_matrix", "observation_cov"}),
    (derived.FromGaussianObservation, {"observation_mean", "observation_cov"}),
    (derived.FromGaussianPrior, {"prior_mean", "prior_cov"}),
    (FromColumnScores, {"log_likelihood_by_column"}),
)
_LINEAR_GAUSSIAN = (*BY_STEP, "initial_mean", "initial_cov")
_READ = (*_PASSED_ON, *BY_STEP, *COVARIANCES, "initial_mean", "prior_mean", "variables", "covariances")


def _with_or_without_data(method: Told, y: Array, x: Array) -> Any:
    if method.ordinary_names == ["x"]:
        return method(x)
    return method(y if y.size else NoData(), x)


def _told_methods(inner: Any, original: Any, is_static: bool, schedule: Steps | None) -> dict[str, Told]:
    methods = {}
    for name, (step_at, arity) in _STEP_PLACES.items():
        method = getattr(inner, name, None)
        if callable(method):
            drops_t = is_static and step_at == arity - 1
            # A compiled model's methods look their steps up for themselves.
            is_users = original is inner or getattr(method, "__self__", None) is not inner
            methods[name] = Told(
                method, step_at, arity - 1 if drops_t else arity, schedule if is_users else None
            )
    return methods


def _not_the_files(name: str) -> Finding:
    return Finding(
        "untold",
        About.FILE,
        Gravity.CAUTION,
        message=f"The model's {name} is not the file's, since it has a default or stands in the place of t.",
        way_out="To follow the file's times, name it after t, without a default.",
    )


class OwnModel(Defaults):
    """`original` is the user's object, and `arguments` built it. `inner` has the methods on arrays of particles: it is
    that same object, unless that was written for one particle. `widths` is None until a probe has found the sizes.
    """

    steps = 100
    is_own = True

    def __init__(
        self,
        inner: Any,
        arguments: dict[str, Any],
        widths: dict[str, int] | None,
        schedule: Steps | None,
        original: Any,
    ) -> None:
        self.inner = inner
        self.original = inner if original is None else original
        self.arguments = arguments
        self.schedule = schedule
        self.widths = widths or {"scores": 1}
        self.is_static = not hasattr(inner, "sample_initial") and not hasattr(inner, "initial_mean")
        self.is_per_particle = self.original is not inner
        vars(self).update({name: getattr(inner, name) for name in _PASSED_ON if hasattr(inner, name)})
        vars(self).update(positions_and_sensors(self.original))
        if self.is_per_particle:
            vars(self).update(inner.compiled_step())
        self.told = _told_methods(inner, self.original, self.is_static, schedule)
        self._take_matrices()
        self._take_methods()
        if isinstance(self, KeysOnly):
            self.variables = []
            return
        if widths is None and self._is_whole:
            self._probe()
        self._take_names()
        if schedule and not self.is_static:
            self._take_offsets()

    @cached_property
    def _asked(self) -> set[str]:
        """The fields of Steps that its methods are told."""
        names = {name for told in self.told.values() for name in told.names}
        return names | self.inner.asked if self.is_per_particle else names

    @property
    def _untold(self) -> set[str]:
        """The fields of Steps that its methods name, but are not told."""
        return {name for told in self.told.values() for name in told.untold}

    @property
    def _is_whole(self) -> bool:
        return bool(self.schedule) or not self.needs_steps

    @cached_property
    def needs_steps(self) -> bool:
        """Whether it is whole only once it has been given its steps."""
        return bool(self._asked or self.told.keys() & BY_STEP)

    @cached_property
    def moves_a_row(self) -> int:
        return int(getattr(self.original, "substeps", 1)) if self.is_per_particle else 1

    @cached_property
    def takes_any_step(self) -> bool:
        has_errors = self.schedule is not None and self.schedule.errors.size > 0
        has_offsets = any(
            f"{part}_mean" in self.told and f"{part}_matrix" in vars(self)
            for part in ("transition", "observation")
        )
        return not (self.needs_steps or has_errors or has_offsets)

    @cached_property
    def follows(self) -> set[str]:
        """A default of None, say, makes inputs or errors optional."""
        named = self._asked | self._untold.intersection(FROM_COLUMNS)
        followed = {"time" if name == "dt" else name for name in named}
        if hasattr(self.inner, "observation_cov") and "log_likelihood" not in self.told:
            followed.add("errors")  # they can take the place of that covariance
        return followed

    def _take_matrices(self) -> None:
        matrices = own_matrices(self.inner, self.told, self.schedule)
        has_fixed_noise = "observation_cov" in matrices and "observation_cov" not in self.told
        if has_fixed_noise and self.schedule and self.schedule.errors.size:
            matrices["observation_cov"] = own_noise(self.schedule.errors)
        varies = self.needs_steps or any(matrix.ndim > 2 for matrix in matrices.values())
        vars(self).update(matrices, time_invariant=self.time_invariant and not varies)

    def _take_methods(self) -> None:
        for name in METHODS:
            if name in self.told:
                setattr(self, name, Checked(name, self._method(name), self.widths).call)
        for name in ("conditional", "jump"):
            if hasattr(self.inner, name):
                setattr(self, name, partial(guarded, f"The model's {name}", getattr(self.inner, name)))
        if "likelihood_derivatives" in self.told:
            self.likelihood_derivatives = self._derivatives
        if self.is_static:
            self.simulate: Callable[[Rng], Dataset] = self._simulate_static
        elif hasattr(self, "sample_observation"):
            self.simulate = lambda rng: derived.SimulatedSeries.simulate(self, rng)  # type: ignore[arg-type]

    def _take_names(self) -> None:
        named = getattr(self.inner, "variables", None)
        self.variables = list(named or derived.numbered("x", self.widths.get("states", 0)))
        if "observations" in self.widths and not self.columns:
            self.columns = derived.numbered("y", self.widths["observations"])

    def _take_offsets(self) -> None:
        """A mean of the user's own, beside the matrix, may add a constant, which the Kalman filter must know of."""
        origin = np.zeros((1, len(self.variables)))
        for part in ("transition", "observation"):
            if f"{part}_mean" in self.told and f"{part}_matrix" in vars(self):
                means = [getattr(self, f"{part}_mean")(origin, t + 1)[0] for t in range(self.simulated_rows)]
                setattr(self, f"{part}_offset", merged_if_alike(np.array(means)))

    def _method(self, name: str) -> Callable[..., Any]:
        told = self.told[name]
        places = METHODS[name].states_at
        method = told if told.names or told.skipped else told.method
        if self.is_static and name == "log_likelihood":
            method = partial(_with_or_without_data, told)
        if self.discrete and places and hasattr(self.inner, "variables"):
            is_discrete = np.array([variable in self.discrete for variable in self.inner.variables])
            return WithIntegers(method, places, is_discrete)
        return method

    def given(self, data: Dataset) -> "OwnModel":
        model = self._on_steps_of(data)
        if model.is_per_particle:
            model.inner.check_against_python(data, model.sample_initial)  # type: ignore[attr-defined]
        return model

    def _on_steps_of(self, data: Dataset) -> "OwnModel":
        steps = steps_of(data, "time" in self.follows)
        if steps.same_as(self.schedule):
            return self
        for name in FROM_COLUMNS:
            if name in self._asked and not getattr(steps, name).size:
                raise PisError(
                    f"The model's methods take {name}. Name their columns with data.path and data.{name}; on a file "
                    "with inputs and no observations, it simulates them."
                )
        model = adopt(self.original, self.arguments, self.widths if self._is_whole else None, steps)
        untold = [name for name in ("dt", "time") if name in self._untold]
        if untold and data.times is not None and data.uneven:
            data.warnings.add(_not_the_files(untold[0]))
        return model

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
                "A model needs log_likelihood, and either sample_prior or sample_initial and sample_transition. "
                "One that is just keys with priors needs log_likelihood(y) alone."
            )

        x = start(_PROBE, rng)
        self.widths["states"] = x.shape[1]
        if hasattr(model, "sample_transition"):
            x = model.sample_transition(x, 1, rng)
            if hasattr(self.inner, "initial_mean"):  # draws from a vague start could overflow an observation
                x = model.sample_transition(np.tile(model.initial_mean, (_PROBE, 1)), 1, rng)
            if hasattr(model, "sample_observation"):
                self.widths["observations"] = model.sample_observation(x, 1, rng).shape[1]

    def _derivatives(self, y: Array, x: Array, *t: int) -> tuple[Array, Array]:
        what = "The model's likelihood_derivatives"
        method = self.told["likelihood_derivatives"]
        derivatives = guarded(what, lambda: [np.asarray(array, float) for array in method(y, x.copy(), *t)])
        shapes = [array.shape for array in derivatives]
        full_hessians = (*x.shape, x.shape[1])
        if shapes not in ([x.shape, x.shape], [x.shape, full_hessians]):
            raise PisError(
                f"{what} returned shapes {shapes}; they should be {x.shape} and that or {full_hessians}."
            )
        if not all(np.isfinite(array).all() for array in derivatives):
            where = f" at step {t[0]}" if t else ""
            raise NumericalError(f"{what} returned NaN or an infinity{where}.")
        first, second = derivatives
        return first, second

    @property
    def holds_data(self) -> bool:
        return isinstance(self, KeysOnly) or (self.is_static and not hasattr(self.inner, "sample_data"))

    def _sample_data(self, x: Array, rng: Rng) -> Array:
        drawn = guarded("The model's sample_data", self.told["sample_data"], x.copy(), rng)
        return as_array(drawn, "sample_data")

    def _simulate_static(self, rng: Rng) -> Dataset:
        if self.holds_data:
            return Dataset(np.empty((0, 0)), [])
        truth = self.sample_prior(1, rng)  # type: ignore[attr-defined]
        values = np.atleast_1d(self._sample_data(truth[0], rng))
        values = values.reshape(len(values), -1)
        data = Dataset(values, list(self.columns or derived.numbered("y", values.shape[1])), truth)
        if self.schedule and self.needs_steps:
            return self.schedule.attach(data, self.input_columns)
        return data

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array | None:
        if "sample_data" not in self.told:
            return None
        drawn = [self._sample_data(row, rng) for row in x]
        if any(values.size != data.values.size for values in drawn):
            return None
        return np.reshape(drawn, (len(x), *data.values.shape))

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick | None:
        def call() -> Estimate:
            mean, sd, log_evidence = self.inner.exact(data.values.copy())
            rows = len(data.values) if hasattr(self, "sample_transition") else 1
            shape = (rows, len(self.variables))
            return Estimate(np.reshape(mean, shape), np.reshape(sd, shape), None, log_evidence)

        if not hasattr(self.inner, "exact"):
            return None
        return Yardstick("the model's exact answer", guarded("The model's exact", call))

    @property
    def simulated_rows(self) -> int:
        return len(self.schedule.time) if self.schedule else self.steps

    def __reduce__(self) -> tuple[Any, ...]:
        return adopt, (self.original, self.arguments, self.widths, self.schedule)

    def parameter_values(self) -> dict[str, Any]:
        return self.arguments

    @cached_property
    def declared_covariances(self) -> list[str] | None:
        return declared_covariances(self.original, self.arguments)

    @cached_property
    def covariances(self) -> Collection[str]:
        return [*COVARIANCES, *(self.declared_covariances or ())]

    def compiled_numbers(self) -> dict[str, Any] | None:
        """All that its compiled methods read, if it has such methods."""
        return self.inner.compiled_numbers() if self.is_per_particle else None

    def holds_shares(self, key: str) -> bool:
        """Whether each row of that matrix is a set of probabilities, not all of them 0 or 1."""
        value = self.in_full(key)
        if value.ndim != 2 or not (value >= 0).all():
            return False
        return bool((value % 1).any() and np.allclose(value.sum(axis=1), 1))

    def _built(self, arguments: dict[str, Any]) -> Any:
        """A key that was an array reaches the class as one again."""
        typed = dict(arguments)
        for key, value in arguments.items():
            if isinstance(value, list) and isinstance(getattr(self.original, key, None), np.ndarray):
                typed[key] = np.array(value)
        return guarded("Building the model", type(self.original), **typed)

    def rebuilt(self, changes: dict[str, Any]) -> "OwnModel":
        arguments = self.arguments | changes
        return adopt(self._built(arguments), arguments, self.widths, self.schedule)

    def matrices_with(self, changes: dict[str, Any]) -> dict[str, Array]:
        """Of a linear Gaussian model. Plain attributes are read without adopting it, and only their shapes are checked."""
        if not self._has_plain_matrices:
            return self.rebuilt(changes)._matrices
        inner = self._built(self.arguments | changes)
        return guarded("The model", unchecked_matrices, inner, self._matrices)

    @cached_property
    def _matrices(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _LINEAR_GAUSSIAN}

    @cached_property
    def _has_plain_matrices(self) -> bool:
        """Whether neither a method nor the file's errors have a say in them."""
        has_errors = self.schedule is not None and self.schedule.errors.size > 0
        return not has_errors and not self.told.keys() & {*BY_STEP, "transition_mean", "observation_mean"}

    def varied(self, changes: dict[str, Array]) -> "OwnModel":
        """Each change has a value for each particle."""
        if not self.is_per_particle or not changes:
            return self.rebuilt(changes)
        arguments = self.arguments | changes
        count = len(next(iter(changes.values())))
        variation = self.inner.variation(count, partial(self._of_one_particle, changes))
        return adopt(self._built(arguments), arguments, self.widths, self.schedule, variation)

    def take_values(self, changes: dict[str, Array]) -> bool:
        """Whether this model from `varied` now steps and scores with other arrays of the same keys and length.

        Only a compiled one can. It saves adopting a model at each step of a filter.
        """
        if not self.is_per_particle:
            return False
        original = self._built(self.arguments | changes)
        return bool(self.inner.take_values(original, partial(self._of_one_particle, changes)))

    @property
    def has_compiled_start(self) -> bool:
        return self.is_per_particle and self.inner.has_compiled_start

    def _of_one_particle(self, changes: dict[str, Array], particle: int) -> Any:
        return self._built(self.arguments | {key: row[particle].item() for key, row in changes.items()})


def _mixins(inner: Any) -> tuple[type, ...]:
    if is_keys_only(inner):
        return (KeysOnly,)
    mixins = tuple(mixin for mixin, names in _DERIVATIONS if all(hasattr(inner, name) for name in names))
    return (*mixins, FromSensors) if has_sensors(inner) else mixins


@cache
def _class_with(mixins: tuple[type, ...]) -> type:
    """Mixins that another inherits from are left out."""
    needed = [
        mixin
        for mixin in mixins
        if not any(other is not mixin and issubclass(other, mixin) for other in mixins)
    ]
    return type("OwnModel", (OwnModel, *needed), {})


def adopt(
    inner: Any,
    arguments: dict[str, Any],
    widths: dict[str, int] | None = None,
    schedule: Steps | None = None,
    variation: "Variation | None" = None,
) -> OwnModel:
    """`arguments` are those that built `inner`. The user's own methods win over derived ones."""
    read_properties(inner, _READ)
    original = None
    if hasattr(inner, "compiled") and hasattr(inner, "step") and not hasattr(inner, "log_likelihood"):
        from pis.own.compiled.model import PerParticle

        original = inner
        inner = PerParticle(original, schedule, variation)
    model: OwnModel = guarded(
        "The model", _class_with(_mixins(inner)), inner, arguments, widths, schedule, original
    )
    return model
