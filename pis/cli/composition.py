"""From command-line overrides to a plain config, through Hydra, with Hydra's errors in users' terms."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from hydra import __version__ as hydra_version
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from pis.config.catalogue import GROUPS, unknown_option
from pis.config.own_yaml import find_yaml, own_node
from pis.core.errors import PisError
from pis.core.settings import suggest

_PATH_OVERRIDE = re.compile(
    r"(?P<left>\+{0,2}(?P<key>out|start_from|model|sampler|resampler|metric|experiment|scheduler|[\w.]*(path|history|map|positions)))"
    r"=(?P<text>.*)",
    re.DOTALL,
)
_MEANT_AS_GRAMMAR = re.compile(r"['\"\[]|null$|(choice|range)\(")
_LIKE_A_NUMBER = re.compile(r"[-+\d_.,eE]+|true|false|inf|nan", re.IGNORECASE)
_BARE_BACKSLASH = re.compile(r"\\(?![ ,()\[\]{}=:])")  # one that escapes nothing in Hydra's grammar
_QUOTED_ITEM = re.compile("^['\"]|,['\"]")
_HIDDEN_KEYS = ("_target_", "about", "recommended", "name", "source")

# Hydra 1.3 warns without the first, and 1.4 with it and without the second.
_BASE: dict[str, Any] = {"version_base": "1.3"} if hydra_version.startswith("1.3") else {}
_REPLACING: dict[str, Any] = {} if _BASE else {"replace": True}


def first_line(error: BaseException) -> str:
    return str(error).strip().split("\n")[0]


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


def _quoted(text: str) -> str:
    """In Hydra's quotes, backslashes count only before a quote."""
    escaped = re.sub(r"(\\*)('|$)", r"\1\1\2", text).replace("'", "\\'")
    return f"'{escaped}'"


def _each_quoted(text: str) -> str:
    return ",".join(map(_quoted, text.split(",")))


def _as_typed(key: str, text: str) -> str:
    """A path, in quotes if Hydra's grammar would change it or take it for something else."""
    if _MEANT_AS_GRAMMAR.match(text):
        return text
    if "," in text and (os.path.exists(text) or (key == "out" and "=" in text)):  # one path, not a sweep
        return _quoted(text)
    names_a_file = key.endswith(("out", "path", "start_from"))
    if (names_a_file and _LIKE_A_NUMBER.fullmatch(text)) or _BARE_BACKSLASH.search(text):
        return _each_quoted(text)
    return text


def parse(argument: str) -> Override:
    """Paths are quoted for the user where they need it, as with accents, backslashes or only digits."""
    parser = _parser()
    path = _PATH_OVERRIDE.fullmatch(argument)
    try:
        if path:
            return parser.parse_override(f"{path['left']}={_as_typed(path['key'], path['text'])}")
        return parser.parse_override(argument)
    except HydraException as error:
        if path and not _QUOTED_ITEM.search(path["text"]):
            return parser.parse_override(f"{path['left']}={_each_quoted(path['text'])}")
        raise PisError(
            f"Cannot read '{argument}': {first_line(error)}.\nWrite key=value. Quote text that has spaces or "
            "symbols twice, as in \"data.columns=['flow (m3/s)']\"."
        ) from None


def key_of(argument: str) -> str:
    return argument.partition("=")[0].lstrip("+~")


def refuse_sweep_overrides(arguments: list[str]) -> None:
    for override in map(parse, arguments):
        line = override.input_line
        if override.key_or_group.startswith("hydra"):
            raise PisError(
                f"{line}: of Hydra's other keys, pis takes only a launcher's, in a sweep run with -m."
            )
        if override.is_sweep_override():
            raise PisError(f"{line} lists several values. Add -m to sweep them, or write [a,b] for a list.")


@contextmanager
def hydra_session() -> Iterator[None]:
    with initialize_config_module("pis.conf", **_BASE):
        yield


def _explain_key(key: str, known: DictConfig) -> PisError:
    node: Any = OmegaConf.to_container(known)
    prefix = ""
    for part in key.split("."):
        children = node if isinstance(node, dict) else {}
        if part not in children:
            keys = [prefix + name for name in children if name not in _HIDDEN_KEYS]
            return PisError(f"There is no key {key}. {suggest(prefix + part, keys, 'Keys')}")
        node = children[part]
        prefix += f"{part}."
    return PisError(f"{key} cannot take that value.")


def compose_config(arguments: list[str], with_hydra: bool = False) -> DictConfig:
    try:
        return compose("config", arguments, return_hydra_config=with_hydra)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).partition("/")
        if group in GROUPS:
            raise unknown_option(group, name) from None
        hint = " The submitit launchers come with the [slurm] extra." if "launcher" in name else ""
        raise PisError(f"{first_line(error)}.{hint}") from None
    except (HydraException, OmegaConfBaseException, YAMLError, ValueError) as error:
        if refused := re.match(r"Could not override '([^']+)'\.\nTo append", str(error)):
            groups = [argument for argument in arguments if key_of(argument) in GROUPS]
            raise _explain_key(refused[1], compose("config", groups)) from None
        raise PisError(first_line(error)) from None


def _register_own(argument: str, folder: str) -> str:
    """Hand a user's YAML file to Hydra, so that its keys can be overridden like any other."""
    group = key_of(argument)
    if group not in GROUPS:
        return argument
    path = find_yaml(group, str(parse(argument).value()), folder)
    if not path:
        return argument
    ConfigStore.instance().store("own", own_node(group, path), group, **_REPLACING)
    return f"{group}=own"


def with_own_files(arguments: list[str], folder: str) -> list[str]:
    return [_register_own(argument, folder) for argument in arguments]


def resolve(arguments: list[str], folder: str = ".") -> dict[str, Any]:
    """Without sampler=, the model's recommended one is composed, so that its keys can be overridden."""
    arguments = with_own_files(arguments, folder)
    keys = [key_of(argument) for argument in arguments]
    if "sampler" not in keys and any(key.startswith("sampler.") for key in keys):
        model = compose_config([argument for argument in arguments if key_of(argument) == "model"]).model
        name = OmegaConf.select(model, "recommended.sampler")
        if name is None:
            raise PisError("Name the sampler too, as in sampler=bootstrap, to change its keys.")
        arguments = [f"sampler={name}", *arguments]
    try:
        config: Any = OmegaConf.to_container(compose_config(arguments), resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise PisError(f"{error.full_key}: {first_line(error)}.") from None
    return dict(config)
