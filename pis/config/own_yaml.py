"""A user's YAML file, or an object passed from Python, as a node of config keys."""

import re
from pathlib import Path
from typing import Any

import yaml

from pis.config.catalogue import merged, option, options
from pis.core.errors import PisError
from pis.data.sources import decode, read_bytes
from pis.own.files import keys_of

_IMPLIED: dict[str, dict[str, Any]] = {
    "model": {"priors": {}},
    "resampler": {"trigger": "ess", "threshold": None},
}


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does; YAML 1.1 would make it text."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def find_yaml(group: str, name: str, folder: str = ".") -> Path | None:
    """Built-in names come first; then name or name.yaml in the folder, its group/ or its conf/group/."""
    if name in options(group):
        return None
    places = (Path(folder).expanduser() / sub for sub in ("", group, f"conf/{group}"))
    files = (place / (name + suffix) for place in places for suffix in ("", ".yaml", ".yml"))
    return next((file for file in files if file.suffix in (".yaml", ".yml") and file.is_file()), None)


def read_yaml(path: Path, key: str) -> dict[str, Any]:
    try:
        content = yaml.load("\n".join(decode(read_bytes(path, key), path, None, [])), _Loader)
    except yaml.YAMLError as error:
        raise PisError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise PisError(f"{path} should hold lines of key: value.")
    return content


def own_node(group: str, path: Path) -> dict[str, Any]:
    """Either a preset of a built-in option, or a node whose class lies beside the file."""
    node = {"name": path.stem} | read_yaml(path, group)
    parents = node.pop("defaults", [])
    if isinstance(parents, str):
        parents = [parents]
    for parent in parents:
        if parent != "_self_":
            node = merged(option(group, str(parent)), node)
    if "scheme" in node and "_target_" not in node:
        return node
    if not isinstance(node.get("_target_"), str) or "." not in node["_target_"]:
        raise PisError(
            f"{path} needs a line `_target_: file.Class` that names the {group}'s Python file and class."
        )
    source = path.parent / (node["_target_"].rpartition(".")[0].replace(".", "/") + ".py")
    if source.is_file():
        node["source"] = str(source.resolve())
    return _IMPLIED.get(group, {}) | node


def object_node(group: str, instance: Any) -> dict[str, Any]:
    """The node of a model or plug-in passed as an object."""
    if isinstance(instance, type):
        raise PisError(f"Pass an instance, such as {instance.__name__}(), rather than the class.")
    return (
        _IMPLIED.get(group, {})
        | keys_of(instance)
        | {"name": type(instance).__name__, "_target_": instance, "priors": getattr(instance, "priors", {})}
    )
