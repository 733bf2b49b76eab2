"""The options that conf/ offers in each group, read without Hydra."""

from copy import deepcopy
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from pis.core.errors import PisError
from pis.core.settings import suggest

GROUPS = ("model", "sampler", "resampler", "smoother", "metric")
# These may stand in a group's file, but are not arguments of its class.
DESCRIPTIVE_KEYS = ("name", "about", "recommended", "priors", "source", "_target_")
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # ten times as fast, where it is built


@cache
def _read(*parts: str) -> dict[str, Any]:
    return dict(yaml.load(files("pis.conf").joinpath(*parts).read_text(encoding="utf-8"), _SAFE_LOADER))


@cache
def options(group: str) -> list[str]:
    names = (entry.name for entry in files("pis.conf").joinpath(group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml") and name[0] != "_")


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if nested else value
    return result


def _with_parents(group: str, name: str) -> dict[str, Any]:
    node = deepcopy(_read(group, f"{name}.yaml"))
    parents = [parent for parent in node.pop("defaults", []) if parent != "_self_"]
    return merged(_with_parents(group, parents[0]), node) if parents else node


def unknown_option(group: str, name: str) -> PisError:
    message = f"There is no {group}={name}."
    if group != "smoother":  # the others may be a user's own
        message += f" Nor is there a file {name.removesuffix('.yaml')}.yaml here."
    return PisError(f"{message} {suggest(name, options(group))}")


def option(group: str, name: str) -> dict[str, Any]:
    if name not in options(group):
        raise unknown_option(group, name)
    return _with_parents(group, name)


def top_level() -> dict[str, Any]:
    return {
        key: deepcopy(value)
        for key, value in _read("config.yaml").items()
        if key not in ("defaults", "hydra")
    }


def default_options() -> dict[str, str]:
    entries = _read("config.yaml")["defaults"][1:]
    return {group: name for entry in entries for group, name in entry.items() if name}
