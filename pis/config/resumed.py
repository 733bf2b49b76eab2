"""The config of a run that is being resumed. What was left to pis then stays, whatever this release would choose."""

from pathlib import Path
from typing import Any

from pis.config.catalogue import GROUPS, option, options, top_level
from pis.core.errors import PisError
from pis.runner.resuming import FREE_KEYS
from pis.runner.store import flatten, read_json


def stored_config(config: dict[str, Any]) -> dict[str, Any]:
    """Empty unless a run is resumed."""
    path = Path(str(config["out"]), "run.json").expanduser()
    if config["resume"] is True and path.exists():
        return dict(read_json(path)["config"])
    return {}


def keep_absent_rows(config: dict[str, Any], stored: dict[str, Any]) -> None:
    """A release without data.absent skipped them, and the replications of one run must see the same steps."""
    keys = config["data"]
    if stored and isinstance(keys, dict) and keys["absent"] is None and (keys["path"] or "table" in keys):
        keys["absent"] = stored["data"].setdefault("absent", "skip")


def check_new_keys(config: dict[str, Any], stored: dict[str, Any]) -> None:
    """A key that the stored run lacks came with a later release. Only its default leaves that run as it was."""
    if not stored:
        return
    defaults = top_level()
    judged_elsewhere = set()  # a user's own part has no defaults, and another part is refused by its name
    for group in GROUPS:
        name = config[group]["name"]
        if name in options(group) and name == stored.get(group, {}).get("name", "none"):
            defaults[group] = option(group, name)
        else:
            judged_elsewhere.add(group)
    now = flatten(config)
    usual = flatten(defaults)
    for key in sorted(now.keys() - flatten(stored).keys() - FREE_KEYS):
        if key.partition(".")[0] not in judged_elsewhere and now[key] != usual.get(key):
            raise PisError(
                f"{config['out']} was run without {key}={now[key]}. Leave it out to resume, or choose another out."
            )
