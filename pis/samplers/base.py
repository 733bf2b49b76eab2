"""What every sampler is given, and how it says which models it fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pis.contract.asking import unmet
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core import sobol
from pis.core.errors import ModelError, NumericalError
from pis.core.findings import Findings
from pis.core.resampling import Policy, draw_ancestors
from pis.core.settings import Settings
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.machine.aside import Wanted
from pis.samplers.scheduler import Scheduler


class Smoother(Protocol):
    def collector(self, model: StateSpace, data: Dataset, context: "Context") -> Any:
        """A `Collector`, which watches the filter's steps and adds the smoothed states to its estimate."""


@dataclass(frozen=True)
class Context:
    """One replication's share of the run's settings."""

    particles: int
    policy: Policy
    levels: Array  # the quantiles wanted
    rng: Rng
    summary_rng: Rng
    detailed: bool = False  # whether this replication's tables are stored
    smoother: Smoother | None = None
    scheduler: Scheduler = field(default_factory=Scheduler)
    automatic: bool = False  # whether the sampler should choose the particles
    tolerance: float = 0.05  # the Monte Carlo error that is wanted, in posterior standard deviations
    own_resampler: Callable[[Array, Rng], Array] | None = None
    predictive_draws: int = 0  # for each observation's prediction; zero: a filter makes none
    collapse_margin: float = 1.0  # times the usual ESS, below which a filter's weights have collapsed
    keeps_alive: bool = False  # whether a particle filter should jitter, for the sake of states without noise

    def bare(self) -> "Context":
        """For runs whose summaries are not kept."""
        return replace(self, levels=np.empty(0), detailed=False, smoother=None)

    def resample(self, weights: Array) -> Array:
        """Ancestors for normalised weights, by the run's scheme."""
        if self.own_resampler:
            return self.own_resampler(weights, self.rng)
        return draw_ancestors(weights, self.rng, scheme=self.policy.scheme)


M = TypeVar("M", bound=Model)
T = TypeVar("T")


class Sampler(Settings, Generic[M]):
    """M is what it needs of a model, for the type checker; `needs` says the same at run time."""

    needs: ClassVar[tuple[Any, ...]] = ()
    uses_particles: ClassVar[bool] = True
    can_smooth: ClassVar[bool] = False
    uses_reference: ClassVar[bool] = True
    chooses_particles: ClassVar[bool] = False  # under particles=auto
    draws_last_states: ClassVar[bool] = False  # whether it has `last_states`
    is_approximate: ClassVar[bool] = False  # whether no effort makes it exact, and it gives no evidence
    in_words: ClassVar[str] = "sampler.likelihood"  # how a learner's note names it

    def __class_getitem__(cls, _: Any) -> Any:
        return cls  # pydantic would build a class for each M, which slows start-up

    def objection(self, model: Model) -> str | None:
        """What the sampler needs that the model lacks; None if they fit."""
        return unmet(model, *self.needs)

    def fitted_to(self, model: Model) -> "Sampler[Any]":
        """One name may stand for different methods on different models."""
        return self

    def as_run(self, estimate: Estimate) -> "Sampler[Any]":
        """With what it chose for that estimate, so that running it again for the checks repeats no search."""
        return self

    def sizes(self, model: M) -> dict[str, Any]:
        """Particles and replications, where its YAML file's would not suit this model."""
        return {}

    def second_opinion(self, model: M) -> "Sampler[Any] | None":
        """For a sampler whose replications can agree and yet be wrong: one that lacks its blind spot."""
        return None

    def twin(self, estimate: Estimate) -> "Sampler[Any] | None":
        """For an approximate sampler: one that repeats that run with its settings, and other random numbers."""
        return None

    def late_imports(self) -> tuple[str, ...]:
        """Modules that it imports only when it runs. They are loaded before its time is taken."""
        return sobol.MODULES if getattr(self, "qmc", False) else ()

    def later_kernels(self, model: M) -> list[Wanted]:
        """Those that a run needs only after a long compile, during which another core can compile them."""
        return []

    def check(self, model: M, context: Context) -> None:
        """Refuse options that do not suit this model, before any work."""

    def idle_options(self, model: M, context: Context) -> dict[str, str]:
        """The config keys that it ignores here, each with the reason. A group's name stands for all its keys."""
        if self.uses_particles:
            return {}
        reasons = dict.fromkeys(("particles", "resampler"), "no particles are needed here")
        return reasons | {"smoother": "the smoothing is exact, and given all the data"}

    def floats_a_particle(self, model: M, steps: int) -> float:
        """About how many numbers are held at once for each particle."""
        return 5 + 4 * len(model.variables)

    def passes(self, model: M) -> float:
        """About how often it evaluates the likelihood of each particle and row."""
        return 1

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        raise NotImplementedError

    def last_states(self, model: M, data: Dataset, context: Context, count: int) -> tuple[Array, Findings]:
        """Equally weighted draws (count, variables) of the last row's state, from which paths go on."""
        raise NotImplementedError

    def diagnose(self, model: M, data: Dataset, context: Context) -> dict[str, float]:
        """Metrics of whether the sampler's assumptions held. Like the reference, they are not timed."""
        return {}

    def log_evidence(self, model: M, data: Dataset, context: Context) -> float:
        """That alone, for a likelihood. A sampler may skip its summaries here."""
        return float(self.run(model, data, context).log_evidence)  # type: ignore[arg-type]

    def log_evidence_terms(self, model: M, data: Dataset, context: Context) -> Array:
        """They add up to the log-evidence. There is one for each row, if the sampler can tell those apart."""
        return np.array([self.log_evidence(model, data, context)])

    def log_evidences(
        self, models: list[M], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        """Of one model at many parameters, whose free coordinates are the rows of positions."""
        return [or_impossible(self.log_evidence, model, data, context) for model in models]


def or_impossible(log_evidence: Callable[..., T], *arguments: Any) -> T | float:
    """A run that overflows or loses every particle has estimated zero."""
    try:
        return log_evidence(*arguments)
    except ModelError:
        raise
    except (NumericalError, ArithmeticError, np.linalg.LinAlgError):
        return -math.inf
