"""From overrides, and an experiment's file, to the jobs of a sweep."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hydra.core.override_parser.types import Override

from pis.cli.composition import key_of, parse, resolve
from pis.cli.hydra_flags import without_hydra_keys
from pis.config.catalogue import option
from pis.config.own_yaml import find_yaml, read_yaml
from pis.core.errors import PisError
from pis.core.settings import Settings, suggest, validate

_MOST_JOBS = 10_000
_FOLDER_KEYS = ("out", "resume")  # they belong to the sweep, not to its jobs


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
    out: str | None = None
    resume: bool = False
    launcher: list[str] = field(default_factory=list)  # hydra.* overrides

    @property
    def keys(self) -> list[str]:
        return list(self.jobs[0].values)


class _Choice(NamedTuple):
    """One value of a key."""

    label: str
    line: str  # the override that sets it


def _unquoted(text: str) -> str:
    return text[1:-1] if text[:1] in "'\"" else text


def _choices(override: Override) -> list[_Choice]:
    line = str(override.input_line)
    if not override.is_sweep_override():
        return [_Choice(str(override.value()), line)]
    if not override.is_discrete_sweep() or override.value_type.name == "GLOB_CHOICE_SWEEP":  # type: ignore[union-attr]
        raise PisError(f"{line}: list the values, as in a,b,c or range(1,10,2).")
    key = line.partition("=")[0]
    texts = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
    return [_Choice(_unquoted(text), f"{key}={text}") for text in texts]


def _by_key(arguments: list[str]) -> dict[str, Override]:
    return {key_of(argument): parse(argument) for argument in arguments}


def _load_experiment(name: str, folder: str) -> Experiment:
    path = find_yaml("experiment", name, folder)
    node = read_yaml(path, "experiment") if path else option("experiment", name)
    return validate(Experiment, node, "experiment.")


def _pop_single(overrides: dict[str, Override], key: str) -> Any:
    override = overrides.pop(key, None)
    if override is None:
        return None
    if override.is_sweep_override():
        raise PisError(f"{key} takes one value, even in a sweep.")
    return override.value()


def _pop_folder(overrides: dict[str, Override]) -> tuple[str | None, bool]:
    """The sweep's out and resume, with their interpolations resolved."""
    lines = [str(overrides[key].input_line) for key in _FOLDER_KEYS if key in overrides]
    values = {key: _pop_single(overrides, key) for key in _FOLDER_KEYS}
    if any("${" in line for line in lines):
        values = resolve(lines)
    out = None if values["out"] is None else str(values["out"])
    return out, bool(values["resume"])


def _pop_launcher(overrides: dict[str, Override], cases: dict[str, list[str]]) -> list[str]:
    for line in itertools.chain(*cases.values()):
        if key_of(line).startswith("hydra"):
            raise PisError(f"{line} applies to the whole sweep. Move it from its case to overrides.")
    keys = [key for key in overrides if key.startswith("hydra")]
    return [str(overrides.pop(key).input_line) for key in keys]


def _jobs(
    overrides: dict[str, Override], cases: dict[str, list[str]], typed_keys: set[str]
) -> list[PlannedJob]:
    """One for each combination of values."""
    axes = {key: _choices(override) for key, override in overrides.items()}
    if not 1 <= math.prod(map(len, axes.values())) <= _MOST_JOBS:
        raise PisError(f"A sweep needs from 1 to {_MOST_JOBS} jobs. Change the lists of values.")
    swept = [key for key in axes if overrides[key].is_sweep_override() or (key == "case" and cases)]
    jobs = []
    for combination in itertools.product(*axes.values()):
        chosen = dict(zip(axes, combination, strict=True))
        lines = {key: choice.line for key, choice in chosen.items()}
        if cases:
            case = lines.pop("case").partition("=")[2]
            if case not in cases:
                raise PisError(f"There is no case={case}. {suggest(case, cases, 'Cases')}")
            lines |= {key_of(line): line for line in cases[case] if key_of(line) not in typed_keys}
        jobs.append(PlannedJob({key: chosen[key].label for key in swept}, list(lines.values())))
    return jobs


def plan_sweep(arguments: list[str], folder: str) -> Plan:
    """The command line wins over a case, and a case over the experiment's other overrides."""
    typed = _by_key(arguments)
    name = _pop_single(typed, "experiment")
    experiment = _load_experiment(str(name), folder) if name else Experiment()
    overrides = {}
    if experiment.cases:
        overrides["case"] = parse("case=" + ",".join(experiment.cases))
    overrides |= _by_key(without_hydra_keys(experiment.overrides))
    overrides |= typed

    plan = Plan(str(name or "sweep"), experiment)
    plan.out, plan.resume = _pop_folder(overrides)
    plan.launcher = _pop_launcher(overrides, experiment.cases)
    plan.jobs = _jobs(overrides, experiment.cases, set(typed))
    return plan
