"""A checked experiment, ready to replicate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, cast

import numpy as np
from pydantic import Field, field_validator

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Corrupting, Simulator
from pis.core.random import Purpose, stream
from pis.core.resampling import Policy
from pis.core.settings import Count, Settings, Whole
from pis.core.types import Array, Dataset, Rng, Yardstick
from pis.runner.own_metric import OwnMetric
from pis.samplers.base import Context, Parts, Sampler


class RunSettings(Settings):
    particles: Count
    replications: Count
    seed: Whole
    workers: Count | None
    scheduler: str | None
    out: str | None
    resume: bool
    plots: bool
    reference: bool
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]]

    @field_validator("out", mode="before")
    @classmethod
    def _numbers_are_names(cls, value: object) -> object:
        return None if value is None else str(value)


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
    parts: Parts = field(default_factory=Parts)
    automatic: bool = False  # particles=auto, for a sampler that chooses for itself
    own_resampler: Callable[[Array, Rng], Array] | None = None
    metric: OwnMetric | None = None

    @property
    def same_data_each_time(self) -> bool:
        return self.data is not None and not offers(self.model, Corrupting)

    def dataset(self, replication: int) -> Dataset:
        """It depends on the model, the seed and the replication alone, so samplers see the same data."""
        rng = stream(self.settings.seed, replication, Purpose.DATA)
        if self.data is None:
            return cast(Simulator, self.model).simulate(rng)
        return self.model.corrupt(self.data, rng) if offers(self.model, Corrupting) else self.data

    def context(self, replication: int) -> Context:
        settings, first = self.settings, replication == 0
        # Later replications need quantiles only for coverage, which needs a truth.
        blind = self.same_data_each_time and self.dataset(0).truth is None
        levels = sorted(set(settings.quantiles)) if first or not blind else []
        streams = (
            stream(settings.seed, replication, Purpose.SAMPLER),
            stream(settings.seed, replication, Purpose.SUMMARY),
        )
        return Context(
            settings.particles,
            self.policy,
            np.array(levels, float),
            *streams,
            first,
            self.smoother,
            self.parts,
            self.automatic,
            self.own_resampler,
        )
