"""From overrides, and an experiment's file, to the jobs of a sweep."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from hydra.core.override_parser.types import Override

from pis.cli.composition import key_of, parse, resolve
from pis.cli.hydra_flags import without_hydra_keys
from pis.config.catalogue import option
from pis.config.own_yaml import find_yaml, read_yaml
from pis.core.errors import PisError
from pis.core.settings import Settings, suggest, validate

_MOST_JOBS = 10_000


class Experiment(Settings):
    about: str = ""
    overrides: list[str] = []
    cases: dict[str, list[str]] = {}  # named sets of overrides, swept under the key `case`
    x: str | None = None  # the swept key along the comparison plot
    metrics: list[str] = []  # those to compare; by default, the main ones that the jobs have
    job_plots: bool = True


@dataclass
class PlannedJob:
    values: dict[str, str]  # of the swept keys
    arguments: list[str]


@dataclass
class Plan:
    name: str
    experiment: Experiment
    jobs: list[PlannedJob] = field(default_factory=list)
    own: dict[str, Any] = field(default_factory=dict)  # out and resume, which belong to the sweep
    launcher: list[str] = field(default_factory=list)  # hydra.* overrides

    @property
    def keys(self) -> list[str]:
        return list(self.jobs[0].values)


def _choices(override: Override) -> list[tuple[str, str]]:
    """Each value as a label, and as an override of its own."""
    line = str(override.input_line)
    if not override.is_sweep_override():
        return [(str(override.value()), line)]
    if not override.is_discrete_sweep() or override.value_type.name == "GLOB_CHOICE_SWEEP":  # type: ignore[union-attr]
        raise PisError(f"{line}: list the values, as in a,b,c or range(1,10,2).")
    texts = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
    return [(text[1:-1] if text[:1] in "'\"" else text, f"{line.partition('=')[0]}={text}") for text in texts]


def _by_key(arguments: list[str]) -> dict[str, Override]:
    return {key_of(argument): parse(argument) for argument in arguments}


def _load_experiment(name: str, folder: str) -> Experiment:
    path = find_yaml("experiment", name, folder)
    return validate(
        Experiment, read_yaml(path, "experiment") if path else option("experiment", name), "experiment."
    )


def _single(overrides: dict[str, Override], key: str) -> Any:
    override = overrides.pop(key, None)
    if override is not None and override.is_sweep_override():
        raise PisError(f"{key} takes one value, even in a sweep.")
    return None if override is None else override.value()


def plan_sweep(arguments: list[str], folder: str) -> Plan:
    """The command line wins over a case, and a case over the experiment's other overrides."""
    typed = _by_key(arguments)
    name = _single(typed, "experiment")
    plan = Plan(str(name or "sweep"), _load_experiment(str(name), folder) if name else Experiment())
    cases, stored = plan.experiment.cases, without_hydra_keys(plan.experiment.overrides)
    overrides = ({"case": parse("case=" + ",".join(cases))} if cases else {}) | _by_key(stored) | typed
    own = [str(overrides[key].input_line) for key in ("out", "resume") if key in overrides]
    plan.own = {key: _single(overrides, key) for key in ("out", "resume")}
    if "${" in "".join(own):
        plan.own = {key: value for key, value in resolve(own).items() if key in plan.own}
    plan.launcher = [str(overrides.pop(key).input_line) for key in list(overrides) if key.startswith("hydra")]
    for line in (line for lines in cases.values() for line in lines if key_of(line).startswith("hydra")):
        raise PisError(f"{line} applies to the whole sweep. Move it from its case to overrides.")
    axes = {key: _choices(override) for key, override in overrides.items()}
    if math.prod(map(len, axes.values())) not in range(1, _MOST_JOBS + 1):
        raise PisError(f"A sweep needs from 1 to {_MOST_JOBS} jobs. Change the lists of values.")
    swept = [key for key in axes if overrides[key].is_sweep_override() or (key == "case" and cases)]
    for combination in itertools.product(*axes.values()):
        chosen = dict(zip(axes, combination, strict=True))
        lines = {key: line for key, (_, line) in chosen.items()}
        if cases:
            if (case := lines.pop("case").partition("=")[2]) not in cases:
                raise PisError(f"There is no case={case}. {suggest(case, cases, 'Cases')}")
            lines |= {key_of(line): line for line in cases[case] if key_of(line) not in typed}
        plan.jobs.append(PlannedJob({key: chosen[key][0] for key in swept}, list(lines.values())))
    return plan
