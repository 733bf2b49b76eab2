"""Hydra's own flags and keys, as far as they apply to pis."""

import json
import logging
from collections.abc import Iterator
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from pis.cli.composition import first_line, key_of, parse, with_own_files
from pis.config.catalogue import GROUPS
from pis.config.own_yaml import find_yaml, read_yaml
from pis.core.errors import PisError

_TALKATIVE = ("numba", "matplotlib", "PIL", "filelock")  # unless they are named


def _spelt(value: Any) -> str:
    """In Hydra's grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, str):
        return "'" + value.replace("'", "\\'") + "'"
    return json.dumps(value, default=str)


def _overrides(node: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _overrides(value, f"{prefix}{key}.")
        elif not prefix and key in GROUPS:
            yield f"{key}={value}"
        elif prefix.endswith((".priors.", ".truth.")):  # the user names these keys, so they may be new
            yield f"++{prefix}{key}={_spelt(value)}"
        else:
            yield f"{prefix}{key}={_spelt(value)}"


def with_named_config(name: str, folder: str, arguments: list[str]) -> list[str]:
    """A user's primary config stands for the overrides that it holds. The command line wins."""
    if not (path := find_yaml("experiment", f"./{name}", folder)):
        if name == "config":  # our own
            return arguments
        raise PisError(f"--config-name {name}: there is no {name.removesuffix('.yaml')}.yaml in {folder}.")
    node = read_yaml(path, "--config-name")
    typed = set(map(key_of, arguments))
    chosen = [
        f"{group.removeprefix('override ')}={option}"
        for entry in node.pop("defaults", [])
        if isinstance(entry, dict)
        for group, option in entry.items()
    ]
    return [line for line in (*chosen, *_overrides(node, "")) if key_of(line) not in typed] + arguments


def _log_verbosely(names: Any) -> None:
    """`names` is true for every logger, or one's name, or a list of them."""
    if not names:
        return
    logging.basicConfig(format="%(name)s: %(message)s")
    if names is True:
        logging.getLogger().setLevel(logging.DEBUG)
        for library in _TALKATIVE:
            logging.getLogger(library).setLevel(logging.WARNING)
        return
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise PisError(
            "hydra.verbose takes true, a logger's name, or a list of names. Try hydra.verbose=true."
        )
    for name in names:
        logging.getLogger(name).setLevel(logging.DEBUG)


def without_hydra_keys(arguments: list[str]) -> list[str]:
    """Applies those that have a meaning here. A launcher's stay."""
    kept = []
    for argument in arguments:
        key = key_of(argument)
        if key == "hydra.verbose":
            _log_verbosely(parse(argument).value())
        elif key in ("hydra.run.dir", "hydra.sweep.dir"):
            if "out" in map(key_of, arguments):
                raise PisError(f"{key} and out both name the results folder. Keep one.")
            kept.append(str(parse(f"out={argument.partition('=')[2]}").input_line))
        elif key.startswith(("hydra/sweeper", "hydra.sweeper")) and argument != "hydra/sweeper=basic":
            raise PisError(
                f"{argument}: a sweep's jobs must be known beforehand, to be paired and resumed. List "
                f"the values with -m, or call pis.run from your optimiser."
            )
        elif key != "hydra/sweeper":
            kept.append(argument)
    return kept


def ask_hydra(
    question: str, answer: Any, arguments: list[str], folder: str, package: str | None, resolve: bool
) -> None:
    hydra: Any = GlobalHydra.instance().hydra
    try:
        if question == "completion":
            hydra.shell_completion("config", arguments)
        elif question == "info":
            hydra.show_info(answer, "config", with_own_files(arguments, folder))
        else:
            hydra.show_cfg("config", with_own_files(arguments, folder), answer, package, resolve)
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        raise PisError(first_line(error)) from None
