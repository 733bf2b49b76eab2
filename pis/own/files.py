"""Loading a user's Python file, and building the class that it holds. Both run the user's code."""

import ast
import inspect
import sys
from contextlib import suppress
from importlib import import_module, util
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.own.calls import guarded, read_properties

_loaded: dict[str, tuple[Path, bytes]] = {}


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
        given = keys_of(target)
        if all(key in given and repr(given[key]) == repr(value) for key, value in arguments.items()):
            return target
        return guarded(f"Building {type(target).__name__}", type(target), **arguments)
    return guarded(f"Building {target}", _load_class(target, node.get("source")), **arguments)


def keys_of(instance: Any) -> dict[str, Any]:
    """An object's keys are the attributes that its constructor names."""
    named = inspect.signature(type(instance)).parameters
    read_properties(instance, [*named, "priors"])
    names = [name for name in named if hasattr(instance, name)]
    values = {name: getattr(instance, name) for name in names}
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}
