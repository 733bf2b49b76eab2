"""A checked experiment, ready to replicate."""

import math
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Protocol, cast

import numpy as np
from pydantic import Field, field_validator

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Corrupting, Simulator
from pis.core.findings import Findings
from pis.core.random import Purpose, stream
from pis.core.resampling import Policy
from pis.core.settings import Count, Positive, Settings, Whole
from pis.core.types import Array, Dataset, Estimate, Groups, Rng, Yardstick
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.learner import Learner
from pis.samplers.likelihood.whole import WholeLikelihood
from pis.samplers.scheduler import Scheduler

NAMES_THE_PROBLEM = re.compile(r"[+~]*(model|data|per_group)\b|--config-dir")


class RunSettings(Settings):
    particles: Count
    replications: Count
    seed: Whole
    workers: Count | None
    scheduler: str | None
    out: str | None
    resume: bool
    start_from: str | None
    per_group: list[str]
    plots: bool
    reference: bool
    forecast: Annotated[Whole, Field(le=100_000)]
    backtest: Whole
    tolerance: Positive
    strict: bool
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]]

    @field_validator("out", "start_from", mode="before")
    @classmethod
    def _numbers_are_names(cls, value: object) -> object:
        return None if value is None else str(value)

    @field_validator("per_group", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value or []


class Metric(Protocol):
    """Scores of the user's own, which join a replication's metrics."""

    def add(
        self,
        metrics: dict[str, float],
        model: Model,
        data: Dataset,
        estimate: Estimate,
        exact: Estimate | None,
    ) -> None: ...


class Untaught(NamedTuple):
    """For a backtest: suited to the rows before it alone."""

    model: Model
    sampler: Sampler[Any]


@dataclass
class Panel:
    """The units of data.group. The job that has them takes its own model and data from the longest."""

    groups: Groups  # as they were read
    units: dict[str, "Job"]
    shared: int  # coordinates that are learnt from all the units together
    learnt_names: list[str]

    @property
    def failures(self) -> dict[str, str]:
        """Of the units that have no job."""
        return self.groups.failures

    def rows_of(self, name: str) -> int:
        return len(self.groups.units[name].values) if name in self.groups.units else 0

    def file_warnings(self, name: str) -> Findings:
        return self.groups.units[name].warnings if name in self.groups.units else Findings()


@dataclass
class Job:
    config: dict[str, Any]  # resolved, as run.json stores it
    settings: RunSettings
    model: Model
    sampler: Sampler
    policy: Policy
    smoother: Any = None
    data: Dataset | None = None  # None: each replication simulates its own
    read: Dataset | None = None  # what data.path gave, which may be steps without observations
    inputs: dict[str, str] = field(default_factory=dict)  # config key -> SHA-256 of the file that it names
    yardstick: Yardstick | None = None  # for a user's data, found once
    bounds: Yardstick = field(default_factory=Yardstick)  # those that do not depend on the data
    scheduler: Scheduler = field(default_factory=Scheduler)
    automatic: bool = False  # particles=auto
    own_resampler: Callable[[Array, Rng], Array] | None = None
    metric: Metric | None = None
    second_opinion: Sampler[Any] | None = None  # the model's own choice
    untaught: Untaught | None = None
    panel: Panel | None = None
    siblings: int = 1  # the units of its panel, each of which gives chance another try at a false alarm
    is_ranked: bool = False  # against other models, by its sweep
    can_learn: bool = False  # whether the model has priors
    most_particles: float = math.inf  # that the memory limit allows
    arguments: list[str] = field(default_factory=list)  # as typed, where it came from a command line
    notes: list[str] = field(default_factory=list)  # from the checks before the run
    warnings: Findings = field(default_factory=Findings)  # likewise

    @property
    def remedy(self) -> str:
        """What to do about a model that does not fit."""
        if isinstance(self.sampler, Learner) and (self.panel or self.siblings > 1):
            return "Learning did not cure it, so let more keys differ with per_group, or change the model's form."
        if isinstance(self.sampler, Learner):
            return "Learning did not cure it, so learn more of its parameters or change its form."
        if self.sampler.is_approximate:
            return (
                f"This filter is approximate, so first try more particles. If that fails: {self.model.remedy}"
            )
        if not self.can_learn:
            return self.model.remedy
        problem = [word for word in self.arguments if NAMES_THE_PROBLEM.match(word)]
        if not problem:
            return "Learn its parameters with sampler=learn."
        return f"Learn its parameters: {shlex.join(['pis-run', *problem, 'sampler=learn'])}"

    @property
    def series(self) -> list["Job"]:
        """The jobs of its units, or else itself."""
        return list(self.panel.units.values()) if self.panel else [self]

    @property
    def rows(self) -> int:
        return len(self.data.values) if self.data else self.model.simulated_rows

    @property
    def has_real_data(self) -> bool:
        """From a file, from memory or in the model's code."""
        return self.data is not None or self.model.holds_data

    @property
    def vague_states(self) -> list[str]:
        """Likelihoods compare only between runs that agree in these. Simulated data have the start that they are given."""
        return list(self.model.vague_states(self.data)) if self.data else []

    @property
    def uses_particles(self) -> bool:
        return self.sampler.uses_particles and not offers(self.model, WholeLikelihood)

    @property
    def same_data_each_time(self) -> bool:
        return self.has_real_data and not offers(self.model, Corrupting)

    def dataset(self, replication: int) -> Dataset:
        """It depends on the model, the seed and the replication alone, so samplers see the same data."""
        rng = stream(self.settings.seed, replication, Purpose.DATA)
        if self.data is None:
            return cast(Simulator, self.model).simulate(rng)
        if offers(self.model, Corrupting):
            return self.model.corrupt(self.data, rng)
        return self.data

    def _levels(self, replication: int) -> Array:
        """Later replications need quantiles only for coverage, which needs a truth."""
        if replication > 0 and self.same_data_each_time and self.dataset(0).truth is None:
            return np.empty(0)
        return np.array(sorted(set(self.settings.quantiles)), float)

    def context(self, replication: int) -> Context:
        seed = self.settings.seed
        return Context(
            particles=self.settings.particles,
            policy=self.policy,
            levels=self._levels(replication),
            rng=stream(seed, replication, Purpose.SAMPLER),
            summary_rng=stream(seed, replication, Purpose.SUMMARY),
            detailed=replication == 0,
            smoother=self.smoother,
            scheduler=self.scheduler,
            automatic=self.automatic,
            tolerance=self.settings.tolerance,
            own_resampler=self.own_resampler,
        )
