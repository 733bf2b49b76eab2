"""Loading a user's Python file, and building the class that it holds. Both run the user's code."""

import ast
import inspect
import sys
import sysconfig
from contextlib import suppress
from importlib import import_module, util
from pathlib import Path
from threading import RLock
from types import ModuleType
from typing import Any

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.own.calls import guarded, read_properties

_loaded: dict[str, tuple[Path, bytes]] = {}  # each module's file and its content, as last seen
_added_folders: set[str] = set()  # to sys.path
_LOADING = RLock()  # a file has a place in sys.modules while it loads


def _top_level_imports(path: Path) -> set[str]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # loading it will say where
        return set()
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}


def _module_name(path: Path, folder: Path) -> str:
    return ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")


def imported_files(source: Path) -> dict[str, Path]:
    """The modules beside a user's file that it imports, directly or through one another."""
    folder = source.parent
    modules: dict[str, Path] = {}
    unread = [source]
    while unread:
        for top in sorted(_top_level_imports(unread.pop()) - {"pis"}):
            for path in sorted([*folder.glob(f"{top}.py"), *folder.glob(f"{top}/**/*.py")]):
                name = _module_name(path, folder)
                if name not in modules and path != source:
                    modules[name] = path
                    unread.append(path)
    return modules


def _forget_if_changed(modules: dict[str, Path]) -> None:
    """So that a notebook runs the code whose hash is stored, and not what it imported before an edit."""
    contents = {name: (path, path.read_bytes()) for name, path in modules.items()}
    if any(_loaded.get(name, content) != content for name, content in contents.items()):
        for name, path in modules.items():
            sys.modules.pop(name, None)
            with suppress(OSError):
                Path(util.cache_from_source(str(path))).unlink()
    _loaded.update(contents)


def _send_by_value(siblings: dict[str, Path]) -> None:
    """So that workers need no copy of the modules beside the user's file."""
    for name in siblings.keys() & sys.modules.keys():
        if Path(sys.modules[name].__file__ or "") == siblings[name]:
            import_module("cloudpickle").register_pickle_by_value(sys.modules[name])


def _put_on_path(folder: str) -> None:
    """After the libraries, but before the folders of other models, whose helpers may have the same names."""
    if folder not in sys.path:
        sys.path.append(folder)
        _added_folders.add(folder)
    for other in sorted(_added_folders.intersection(sys.path) - {folder}):
        sys.path.remove(other)
        sys.path.append(other)


def _check_not_hidden(source: Path, siblings: dict[str, Path]) -> None:
    """A library may hide a file that the model never meant. Another of the user's files would run in its place."""
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    for name in sorted(siblings.keys() & sys.modules.keys()):
        used = getattr(sys.modules[name], "__file__", None)
        if not used or "site-packages" in used or used.startswith(tuple(libraries)):
            continue
        if Path(used).exists() and Path(used).read_bytes() != siblings[name].read_bytes():
            raise PisError(
                f"{source} imports {name}, but Python finds {used} before the one beside it. Rename one of them."
            )


def _load_file(source: str) -> ModuleType:
    """The module leaves sys.modules again, so that workers are sent its code and need no copy of the file."""
    path = Path(source)
    _put_on_path(str(path.parent))
    siblings = imported_files(path)
    _forget_if_changed(siblings)
    spec: Any = util.spec_from_file_location(f"_pis_own_{path.stem}", source)
    module = util.module_from_spec(spec)
    sys.modules[spec.name] = module
    try:
        guarded(f"Loading {source}", lambda: exec(compile(path.read_bytes(), source, "exec"), vars(module)))
    finally:
        del sys.modules[spec.name]
    _check_not_hidden(path, siblings)
    _send_by_value(siblings)
    return module


def _load_class(target: str, source: str | None) -> type:
    name, _, class_name = target.rpartition(".")
    if source is not None:
        with _LOADING:
            module = _load_file(source)
    else:
        try:
            module = import_module(name)
        except ImportError as error:
            raise PisError(f"_target_: {target}: {error}. Put {name}.py beside the YAML file.") from None
    if not hasattr(module, class_name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise PisError(
            f"_target_: {name} has no class {class_name}. {suggest(class_name, classes, 'Classes')}"
        )
    return getattr(module, class_name)


def build_own(node: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """The `_target_` is a class's name, or an object, which serves as it is unless a key has changed."""
    target = node["_target_"]
    if isinstance(target, str):
        return guarded(f"Building {target}", _load_class(target, node.get("source")), **arguments)
    held = keys_of(target)
    if all(key in held and repr(held[key]) == repr(value) for key, value in arguments.items()):
        return target
    return guarded(f"Building {type(target).__name__}", type(target), **arguments)


def keys_of(instance: Any) -> dict[str, Any]:
    """An object's keys are the attributes that its constructor names."""
    named = inspect.signature(type(instance)).parameters
    read_properties(instance, [*named, "priors"])
    names = [name for name in named if hasattr(instance, name)]
    values = {name: getattr(instance, name) for name in names}
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}
