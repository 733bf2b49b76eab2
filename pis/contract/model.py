"""What every model has. Each member has a default, so a model overrides only what is its own."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
from pydantic import InstanceOf

from pis.contract.steps import Steps, steps_of
from pis.core.settings import Count, Settings
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.data.settings import DataSettings
from pis.data.table import read_table


class SuitedPrior(NamedTuple):
    spec: list[Any]  # as in model.priors
    start: float | None  # for the search, unless the user gave the key a value


class Model(Protocol):
    row_by_row: ClassVar[bool] = False  # a static model: each row is a problem of its own

    remedy: ClassVar[str] = "Check its keys and the data's units, or change its form."  # for a misfit

    rows_key: ClassVar[str] = "steps"  # the parameter that says how many rows are simulated

    is_own: ClassVar[bool] = False  # a user's code, which is tried before it is relied on

    has_components: ClassVar[bool] = False  # whether its scored variables are the parts of a series

    joins_groups: ClassVar[bool] = False  # whether it fits the units of data.group itself, as one problem

    # Each from the row before, so that an absent row is no missing one.
    observes_returns: ClassVar[bool] = False

    @property
    def season_lengths(self) -> Sequence[float]:
        """In steps. They say whether the times that a file leaves out by rule, such as weekends, are steps."""
        seasons = self.parameter_values().get("seasons")
        lengths = seasons if isinstance(seasons, list | tuple) else [seasons]
        return [length for length in lengths if isinstance(length, int | float) and length > 1]

    @property
    def holds_data(self) -> bool:
        """Whether, without a file, its data are in its code rather than simulated."""
        return False

    @property
    def given_type(self) -> type | None:
        """The class that the model becomes once it is given data."""
        return None

    @cached_property
    def variables(self) -> Sequence[str]:
        return ()

    @cached_property
    def columns(self) -> Sequence[str] | None:
        """The observed columns, if their number is fixed."""
        return None

    @cached_property
    def column_meanings(self) -> Sequence[str] | None:
        """What each observed column holds, if its name is only a number. A file's names are matched to these."""
        return None

    @cached_property
    def scored(self) -> Sequence[str]:
        """The variables that errors are taken over."""
        return self.variables

    @cached_property
    def periods(self) -> Mapping[str, float]:
        """The length of the circle, for each name that lives on one."""
        return {}

    @cached_property
    def discrete(self) -> Sequence[str]:
        return ()

    @cached_property
    def time_invariant(self) -> bool:
        """Whether the dynamics ignore the step."""
        return False

    @cached_property
    def moves_a_row(self) -> int:
        """How often the state is moved between two rows, which multiplies a filter's work."""
        return 1

    @cached_property
    def takes_any_step(self) -> bool:
        """Whether it holds nothing for each row of its data, and so serves at any t beyond them."""
        return False

    @property
    def step_length(self) -> float:
        """The time that its keys describe, which is the usual gap where no rows tell another."""
        return 1.0

    @cached_property
    def constant_information(self) -> bool:
        """Whether the posterior bound converges."""
        return False

    @cached_property
    def follows(self) -> Collection[str]:
        """Which of a file's "time", "inputs" and "errors" it uses."""
        return ()

    @cached_property
    def time_unit(self) -> str | None:
        """The unit that its parameters are in, if that is fixed."""
        return None

    @cached_property
    def inputs_drive_state(self) -> bool:
        """Whether a row's inputs may act on later rows too."""
        return True

    @cached_property
    def input_columns(self) -> Sequence[str] | None:
        return None

    @cached_property
    def idle_parameters(self) -> Collection[str]:
        """Those that other keys or the data have replaced, and that therefore cannot be learnt."""
        return ()

    @cached_property
    def covariances(self) -> Collection[str]:
        """The parameters that must stay symmetric."""
        return ("Q", "R", "P0", "diffusion")

    def check_observation(self, y: Array) -> None:
        """Refuse one row that `given` would refuse in a file, for a filter that takes rows singly."""
        return None

    def holds_shares(self, key: str) -> bool:
        """Whether each row of that parameter is probabilities."""
        return False

    def in_full(self, key: str) -> Array:
        """A parameter with every entry written out, however briefly it was given."""
        return np.array(self.parameter_values()[key], dtype=float)

    def suited_to(self, data: Dataset) -> dict[str, Any]:
        """Values for parameters that are not learnt, where their defaults contradict a file's scale."""
        return {}

    def suited_priors(self, data: Dataset | None, usual: dict[str, Any]) -> dict[str, SuitedPrior]:
        """Priors to replace those of `usual`, which the user left alone. One on an entry replaces its whole key's."""
        return {}

    def vague_states(self, data: Dataset) -> Sequence[str]:
        """The variables whose start is wide only to say nothing. Each lowers the likelihood by an arbitrary amount,
        which therefore cannot compare models that differ in them."""
        return ()

    @cached_property
    def files(self) -> Mapping[str, str | None]:
        """The files that it reads, by config key. A change in one forbids resuming."""
        return {}

    @property
    def simulated_rows(self) -> int:
        return self.parameter_values().get(self.rows_key, 1)

    def parameter_values(self) -> dict[str, Any]: ...

    def rebuilt(self, changes: dict[str, Any]) -> "Model": ...

    def read(self, settings: DataSettings) -> Dataset:
        return read_table(
            settings,
            self.columns,
            inputs=self.input_columns,
            time_unit=self.time_unit,
            meanings=self.column_meanings,
        )

    def given(self, data: Dataset) -> "Model":
        """The model that samplers use. It may take its design (times, controls, scale) from the data."""
        return self.given_type(self, data) if self.given_type else self

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick | None:
        """Its own exact answer or bounds; None leaves the choice to pis.reference."""
        return None

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        """Put the sampler's answer, then the yardsticks', into their reported form, in place."""
        return None

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        return {}

    def curves(self, data: Dataset, estimate: Estimate) -> dict[str, Array]:
        return {}

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        """Stored for the first replication. A module `plots` in the model's folder may draw them."""
        return {}


if TYPE_CHECKING:
    Defaults = Model
else:  # pydantic's classes cannot inherit from a protocol, so they get its members alone
    _PUBLIC = {name: member for name, member in vars(Model).items() if not name.startswith("_")}
    Defaults = type("Defaults", (), _PUBLIC)


class BuiltIn(Settings, Defaults):
    """A model whose parameters are checked config keys."""


class Scheduled(BuiltIn):
    """One that takes its steps from the data."""

    steps: Count
    schedule: InstanceOf[Steps] | None = None

    @property
    def simulated_rows(self) -> int:
        return self.steps if self.schedule is None else len(self.schedule.time)

    @property
    def errors(self) -> Array | None:
        return self.schedule.errors if self.schedule and self.schedule.errors.size else None

    @cached_property
    def idle_parameters(self) -> Collection[str]:
        return [] if self.errors is None else ["R"]

    def given(self, data: Dataset) -> Model:
        steps = steps_of(data, timed="time" in self.follows)
        return self if steps.same_as(self.schedule) else self.rebuilt({"schedule": steps})


class WithData(Defaults):
    """A built-in model together with one data set."""

    def __init__(self, settings: Model, data: Dataset) -> None:
        self.settings = settings
        self.data = data
        self.variables = settings.variables
        self.scored = settings.scored
        self.periods = settings.periods

    def parameter_values(self) -> dict[str, Any]:
        return self.settings.parameter_values()

    def rebuilt(self, changes: dict[str, Any]) -> Model:
        return self.settings.rebuilt(changes).given(self.data)
