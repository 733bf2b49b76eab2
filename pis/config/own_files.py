"""Finding a user's YAML file, and loading the Python file that it names. Both can run code."""

import ast
import inspect
import re
import sys
from contextlib import suppress
from importlib import import_module, util
from pathlib import Path
from typing import Any

import yaml

from pis.config.catalogue import merged, option, options
from pis.contract.calls import guarded
from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.data.sources import decode, read_bytes

_IMPLIED: dict[str, dict[str, Any]] = {
    "model": {"priors": {}},
    "resampler": {"trigger": "ess", "threshold": None},
}


_loaded: dict[str, tuple[Path, bytes]] = {}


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
    for parent in [parents] if isinstance(parents, str) else parents:
        if parent != "_self_":
            node = merged(option(group, str(parent)), node)
    if "scheme" in node and "_target_" not in node:
        return node
    if not isinstance(node.get("_target_"), str) or "." not in node["_target_"]:
        raise PisError(
            f"{path} needs a line `_target_: file.Class` that names the {group}'s Python file and class."
        )
    source = path.parent / (node["_target_"].rpartition(".")[0].replace(".", "/") + ".py")
    return _IMPLIED.get(group, {}) | node | ({"source": str(source.resolve())} if source.is_file() else {})


def imported_files(source: Path) -> dict[str, Path]:
    """The modules beside a user's file that it imports, directly or through one another."""
    found, waiting = dict[str, Path](), [source]
    while waiting:
        try:
            nodes = list(ast.walk(ast.parse(waiting.pop().read_bytes())))
        except (SyntaxError, ValueError):  # loading it will say where
            continue
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [
            node.module
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module and not node.level
        ]
        for top in sorted({name.partition(".")[0] for name in names} - {"pis"}):
            for path in sorted([*source.parent.glob(f"{top}.py"), *source.parent.glob(f"{top}/**/*.py")]):
                name = ".".join(path.relative_to(source.parent).with_suffix("").parts).removesuffix(
                    ".__init__"
                )
                if name not in found and path != source:
                    found[name] = path
                    waiting.append(path)
    return found


def _forget_if_changed(modules: dict[str, Path]) -> None:
    """So that a notebook runs the code whose hash is stored, and not what it imported before an edit."""
    contents = {name: (path, path.read_bytes()) for name, path in modules.items()}
    if any(_loaded.get(name, content) != content for name, content in contents.items()):
        for name, path in modules.items():
            sys.modules.pop(name, None)
            with suppress(OSError):
                Path(util.cache_from_source(str(path))).unlink()
    _loaded.update(contents)


def _load_class(target: str, source: str | None) -> type:

    name, _, class_name = target.rpartition(".")
    if source is None:
        try:
            module = import_module(name)
        except ImportError as error:
            raise PisError(f"_target_: {target}: {error}. Put {name}.py beside the YAML file.") from None
    else:
        # The module leaves sys.modules again, so that workers are sent its code and need no copy of the file.
        spec: Any = util.spec_from_file_location(f"_pis_own_{Path(source).stem}", source)
        module = sys.modules[spec.name] = util.module_from_spec(spec)
        if (folder := str(Path(source).parent)) not in sys.path:
            sys.path.append(folder)
        _forget_if_changed(siblings := imported_files(Path(source)))
        try:
            guarded(
                f"Loading {source}",
                lambda: exec(compile(Path(source).read_bytes(), source, "exec"), vars(module)),
            )
        finally:
            del sys.modules[spec.name]
        for sibling in siblings.keys() & sys.modules.keys():
            if Path(sys.modules[sibling].__file__ or "") == siblings[sibling]:
                import_module("cloudpickle").register_pickle_by_value(sys.modules[sibling])
    if not hasattr(module, class_name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise PisError(
            f"_target_: {name} has no class {class_name}. {suggest(class_name, classes, 'Classes')}"
        )
    return getattr(module, class_name)


def build_own(node: dict[str, Any], arguments: dict[str, Any]) -> Any:
    target = node["_target_"]
    if not isinstance(target, str):
        given = object_node("", target)
        if all(key in given and repr(given[key]) == repr(value) for key, value in arguments.items()):
            return target
        return guarded(f"Building {type(target).__name__}", type(target), **arguments)
    return guarded(f"Building {target}", _load_class(target, node.get("source")), **arguments)


def object_node(group: str, model: Any) -> dict[str, Any]:
    """The node of a model or plug-in passed as an object. Its parameters are the attributes named in its constructor."""
    if isinstance(model, type):
        raise PisError(f"Pass an instance, such as {model.__name__}(), rather than the class.")
    values = {
        name: getattr(model, name)
        for name in inspect.signature(type(model)).parameters
        if hasattr(model, name)
    }
    values = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}
    return (
        _IMPLIED.get(group, {})
        | values
        | {"name": type(model).__name__, "_target_": model, "priors": getattr(model, "priors", {})}
    )
