"""What every sampler is given, and how it says which models it fits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from pis.contract.asking import unmet
from pis.contract.model import Model
from pis.core import sobol
from pis.core.resampling import Policy, draw_ancestors
from pis.core.settings import Settings
from pis.core.types import Array, Dataset, Estimate, Rng

if TYPE_CHECKING:
    from pis.samplers.filters.smoothers import Smoother


@dataclass(frozen=True)
class Context:
    """One replication's share of the run's settings."""

    particles: int
    policy: Policy
    levels: Array  # the quantiles wanted
    rng: Rng
    summary_rng: Rng
    detailed: bool = False  # whether this replication's tables are stored
    smoother: "Smoother | None" = None
    workers: int = 1  # for a sampler that has independent parts, such as chains
    own_resampler: Callable[[Array, Rng], Array] | None = None

    def resample(self, weights: Array) -> Array:
        """Ancestors for normalised weights, by the run's scheme."""
        if self.own_resampler:
            return self.own_resampler(weights, self.rng)
        return draw_ancestors(weights, self.rng, scheme=self.policy.scheme)


M = TypeVar("M", bound=Model)


class Sampler(Settings, Generic[M]):
    """M is what it needs of a model, for the type checker; `needs` says the same at run time."""

    needs: ClassVar[tuple[Any, ...]] = ()
    uses_particles: ClassVar[bool] = True
    can_smooth: ClassVar[bool] = False
    has_parallel_parts: ClassVar[bool] = False
    uses_reference: ClassVar[bool] = True

    def __class_getitem__(cls, _: Any) -> Any:
        return cls  # pydantic would build a class for each M, which slows start-up

    def objection(self, model: Model) -> str | None:
        """What the sampler needs that the model lacks; None if they fit."""
        return unmet(model, *self.needs)

    def late_imports(self) -> tuple[str, ...]:
        """Modules that it imports only when it runs. They are loaded before its time is taken."""
        return sobol.MODULES if getattr(self, "qmc", False) else ()

    def check(self, model: M, context: Context) -> None:
        """Refuse options that do not suit this model, before any work."""

    def floats_a_particle(self, model: M, steps: int) -> float:
        """About how many numbers are held at once for each particle."""
        return 5 + 4 * len(model.variables)

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        raise NotImplementedError

    def diagnose(self, model: M, data: Dataset, context: Context) -> dict[str, float]:
        """Metrics of whether the sampler's assumptions held. Like the reference, they are not timed."""
        return {}

    def log_evidence(self, model: M, data: Dataset, context: Context) -> float:
        """That alone, for PMMH. A sampler may skip its summaries here."""
        return float(self.run(model, data, context).log_evidence)  # type: ignore[arg-type]
