"""Type names and records shared by every layer."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pis.core.findings import Findings

Array: TypeAlias = NDArray[Any]
Rng: TypeAlias = np.random.Generator
Table: TypeAlias = dict[str, Any]  # column name -> values
GridKind: TypeAlias = Literal["numbers", "months", "days", "moments", "times_of_day"]


class NthWeekday(NamedTuple):
    """Such as a month's third Friday."""

    earlier: int  # how many such days the month has before it; -1 for its last one
    weekday: int  # Monday is 0


MonthDay: TypeAlias = (
    int | NthWeekday | Literal["first weekday", "last weekday"]
)  # 31 is every month's last day


@dataclass(frozen=True)
class Grid:
    """The times at which a file has, or would have, its rows."""

    kind: GridKind
    step: float  # in the index's own numbers, in months, or else in seconds
    is_regular: bool = False  # otherwise the step is only the usual gap
    month_day: MonthDay = 1
    zone: str = ""  # as +01:00
    # When no row is expected:
    closed_times: tuple[int, ...] = ()  # in microseconds since midnight
    closed_days: tuple[int, ...] = ()  # Monday is 0
    closed_months: tuple[int, ...] = ()  # January is 0
    skips_leap_day: bool = False
    keeps_patterns: bool = True  # whether rows at the 1st and 15th, say, go on so, rather than by the step


@dataclass
class Groups:
    """The units of a panel, by name."""

    title: str  # of the column that names them
    units: dict[str, "Dataset"]
    failures: dict[str, str] = field(default_factory=dict)  # why each of the others cannot be used


@dataclass
class Dataset:
    """Observations, simulated or read from a file. NaN marks a missing cell."""

    values: Array  # (rows, columns)
    columns: list[str]
    truth: Array | None = None  # (steps, variables)
    labels: list[str] | None = None  # the file's date or index column, as text
    label_name: str = ""
    extra: dict[str, Any] = field(default_factory=dict)  # what only the model understands
    notes: list[str] = field(default_factory=list)  # how the file was read
    warnings: Findings = field(default_factory=Findings)  # about the file itself
    times: Array | None = None  # of each row, in order; None: the rows are counted
    time_unit: str = ""  # empty if the file does not say
    time_problem: str = ""  # why an index that looks like times gives none
    uneven: str = ""  # the gaps in words, if they are not all alike
    inputs: Array | None = None  # (rows, inputs): what is known rather than modelled
    input_names: list[str] = field(default_factory=list)
    errors: Array | None = None  # each observation's own standard deviation
    stamps: Array | None = None  # each row's index, as a number or a datetime64
    grid: Grid | None = None  # that the stamps lie on
    inserted: Array | None = None  # whether each row stands for one that the file lacks
    groups: Groups | None = None  # of a panel, whose rows are then theirs one after another

    def keep(self, rows: Array) -> None:
        """Those rows, in that order."""
        self.values, self.labels = self.values[rows], self.labels and [self.labels[row] for row in rows]
        for name in ("truth", "times", "inputs", "errors", "stamps", "inserted"):
            if (column := getattr(self, name)) is not None:
                setattr(self, name, column[rows])

    def digest(self) -> str:
        parts = [
            part.tobytes()
            for part in (self.values, self.truth, self.times, self.inputs, self.errors)
            if part is not None
        ]
        if self.groups:
            parts += [f"{name} {unit.digest()}".encode() for name, unit in self.groups.units.items()]
        return hashlib.sha256(b"".join(parts) + repr((self.columns, self.labels)).encode()).hexdigest()


@dataclass
class Estimate:
    """What a sampler or an exact method says about one data set."""

    mean: Array  # (steps, variables)
    sd: Array  # NaN where a method gives no spread
    quantiles: Array | None = None  # (steps, variables, levels)
    log_evidence: float | None = None
    smoothed: "Estimate | None" = None
    predicted: "Estimate | None" = (
        None  # of each observation from those before; extra has P(Y < y) and P(Y <= y)
    )
    learnt: Any = None  # from a sampler that learns: its filter, and the models under its draws
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)  # "<name>_by_<axis>", averaged over replications
    tables: dict[str, Table] = field(default_factory=dict)  # stored for the first replication
    warnings: Findings = field(default_factory=Findings)
    notes: list[str] = field(default_factory=list)  # what the sampler chose; shown for the first replication
    # Independent evidence that the answer is accurate, each a clause to follow the verdict's "accurate: ".
    agreements: list[str] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)  # for the model's own metrics; never stored


@dataclass
class FinalParticles:
    """What a filter ends with, for a model that draws its own conclusions."""

    state: Array  # (rows, particles)
    weights: Array
    levels: Array  # the quantiles wanted
    rng: Rng


@dataclass
class Yardstick:
    """What an estimate is compared with."""

    label: str = ""
    exact: Estimate | None = None
    others: dict[str, Estimate] = field(default_factory=dict)  # scored like the estimate, under this prefix
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    warnings: Findings = field(default_factory=Findings)
