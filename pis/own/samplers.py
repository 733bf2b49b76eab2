"""A user's sampler, filter proposal or resampler, with its results checked."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import members_of, offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace, Static, TransitionDensity
from pis.core.errors import NumericalError, PisError
from pis.core.settings import Settings
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.own.calls import as_result, guarded
from pis.own.methods import METHODS
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import PlainFilter
from pis.samplers.static.importance import Posterior, StaticSampler, weigh

_ATTRIBUTES = ("variables", "noise_size", "likelihood_derivatives", "prior_mean", "prior_root")
_MATRICES = (
    "initial_mean",
    "initial_cov",
    "transition_matrix",
    "transition_cov",
    "observation_matrix",
    "observation_cov",
)


class ModelView:
    """The part of a model that plug-ins may rely on."""

    def __init__(self, model: Model) -> None:
        vars(self).update(members_of(model, [*METHODS, *_ATTRIBUTES, *_MATRICES]))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the model has no {name}. It has: {', '.join(vars(self))}")


def _shaped(what: str, value: Any, shape: tuple[int, ...], is_log: bool = False) -> Array:
    """A trailing axis of one may be left out. A logarithm may be -inf."""
    array = as_result(value, what)
    if array.shape != shape and array.shape != tuple(size for size in shape if size != 1):
        raise PisError(f"{what} has shape {array.shape}; it should be {shape}.")
    valid = array < np.inf if is_log else np.isfinite(array)
    if not valid.all():
        raise NumericalError(f"{what} holds NaN or an infinity.")
    return array.reshape(shape)


class _Plugged(Settings):
    name: str
    plugin: Any

    def objection(self, model: Model) -> str | None:
        wanted = getattr(self.plugin, "needs", ())
        if isinstance(wanted, str):
            wanted = [wanted]
        missing = [name for name in wanted if name not in vars(ModelView(model))]
        return ", ".join(missing) or super().objection(model)  # type: ignore[misc]

    def call(self, method: str, results: str, *arguments: Any) -> tuple[Any, ...]:
        """`results` names what the method should return, with commas between."""
        what = f"sampler={self.name}: {method}"
        returned = guarded(what, getattr(self.plugin, method), *arguments)
        if not isinstance(returned, tuple) or len(returned) != len(results.split(", ")):
            raise PisError(f"{what} should return a tuple: {results}.")
        return returned


class _OwnProposal(PlainProposal):
    model: TransitionDensity

    def __init__(self, sampler: "OwnFilter", model: TransitionDensity, rng: Rng) -> None:
        super().__init__(model, rng)
        self.sampler = sampler
        self.view = ModelView(model)

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        model = self.model
        x = previous.T
        if is_missing(y):
            state[:] = model.sample_transition(x, t, self.rng).T
            return
        new, log_q = self.sampler.call("propose", "new, log_q", self.view, y.copy(), x.copy(), t, self.rng)
        what = f"sampler={self.sampler.name}: at step {t}, propose's"
        new = _shaped(f"{what} new", new, x.shape)
        log_q = _shaped(f"{what} log_q", log_q, log_weights.shape)
        state[:] = new.T
        log_weights += model.log_transition(new, x, t) + model.log_likelihood(y, new, t) - log_q


class OwnFilter(_Plugged, PlainFilter[TransitionDensity]):
    needs: ClassVar[tuple[Any, ...]] = (TransitionDensity,)

    def proposal(self, model: TransitionDensity, data: Dataset, context: Context) -> Proposal:
        return _OwnProposal(self, model, context.rng)


class OwnImportance(_Plugged, StaticSampler[Static]):
    def solve(self, model: Static, y: Array, context: Context) -> Posterior:
        arguments = ModelView(model), y.copy(), context.particles, context.rng
        x, log_weights = self.call("sample", "x, log_weights", *arguments)
        what = f"sampler={self.name}: sample's"
        count = np.size(log_weights)
        x = _shaped(f"{what} x", x, (count, len(model.variables)))
        return weigh(x, _shaped(f"{what} log_weights", log_weights, (count,), is_log=True))


class OwnSampler(_Plugged, Sampler[Model]):
    def idle_options(self, model: Model, context: Context) -> dict[str, str]:
        return dict.fromkeys(("resampler", "quantiles"), "a plug-in's `run` is not told of it")

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        arguments = ModelView(model), data.values.copy(), context.particles, context.rng
        mean, sd, log_evidence = self.call("run", "mean, sd, log_evidence or None", *arguments)
        rows = len(data.values) if offers(model, StateSpace) or model.row_by_row else 1
        what = f"sampler={self.name}: run's"
        shape = (rows, len(model.variables))
        if log_evidence is not None:
            log_evidence = float(_shaped(f"{what} log_evidence", log_evidence, ()))
        sd = np.full(shape, np.nan) if sd is None else _shaped(f"{what} sd", sd, shape)
        return Estimate(_shaped(f"{what} mean", mean, shape), sd, None, log_evidence)


@dataclass
class OwnResampler:
    name: str
    plugin: Any

    def __call__(self, weights: Array, rng: Rng) -> Array:
        what = f"resampler={self.name}: resample"
        count = len(weights)
        returned = guarded(what, self.plugin.resample, weights.copy(), rng)
        numbers = _shaped(f"{what}'s result", returned, (count,))
        ancestors = numbers.astype(np.int64)
        if (ancestors != numbers).any() or ancestors.min() < 0 or ancestors.max() >= count:
            raise PisError(f"{what} should return whole numbers from 0 to {count - 1}.")
        if not weights[ancestors].all():
            raise PisError(f"{what} chose a particle of zero weight.")
        return ancestors
