"""A warning as a record: what it is about, how grave it is, and the way out. The verdict reads those fields."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum


class About(StrEnum):
    FILE = "file"
    SETTINGS = "settings"
    CODE = "code"  # of a user's own model
    MODEL = "model"  # whether it suits the data
    CHECKS = "checks"  # a yardstick, metric or test that could not do its work
    SAMPLING = "sampling"  # the whole answer
    PARAMETERS = "parameters"
    STATES = "states"
    FORECAST = "forecast"


class Gravity(StrEnum):
    CAUTION = "caution"  # to be read before the answer is used
    GRAVE = "grave"  # what it is about cannot be relied on


@dataclass(frozen=True)
class Finding:
    kind: str  # replications' findings of one kind are counted together
    about: About
    gravity: Gravity
    message: str
    way_out: str = ""
    once: bool = False  # looked for once a run, so that a count of replications would mislead

    @property
    def text(self) -> str:
        return f"{self.message} {self.way_out}".strip()

    @property
    def is_grave(self) -> bool:
        return self.gravity is Gravity.GRAVE

    @property
    def doubts_sampling(self) -> bool:
        """Whether the numbers may differ from the exact ones under this model."""
        return self.is_grave and self.about in _PARTS_OF_THE_ANSWER


_PARTS_OF_THE_ANSWER = (About.SAMPLING, About.PARAMETERS, About.STATES, About.FORECAST)


class Findings:
    """At most one of each kind, in the order found. A later one replaces an earlier one of its kind."""

    def __init__(self, findings: Iterable[Finding | None] = ()) -> None:
        self._by_kind: dict[str, Finding] = {}
        self.add(*findings)

    def add(self, *findings: Finding | None) -> None:
        """None stands for a check that found nothing."""
        for finding in findings:
            if finding is not None:
                self._by_kind[finding.kind] = finding

    def discard(self, kind: str) -> None:
        self._by_kind.pop(kind, None)

    @property
    def kinds(self) -> list[str]:
        return list(self._by_kind)

    def __getitem__(self, kind: str) -> Finding:
        return self._by_kind[kind]

    def __contains__(self, kind: str) -> bool:
        return kind in self._by_kind

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._by_kind.values())

    def __len__(self) -> int:
        return len(self._by_kind)

    def __repr__(self) -> str:
        return f"Findings({list(self)})"
