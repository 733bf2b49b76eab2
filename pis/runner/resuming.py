"""Whether a job is the one that a folder holds, so that it may go on there."""

import json
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.runner.job import Job
from pis.runner.journal import Journal
from pis.runner.store import flatten, read_json

# These change no replication.
FREE_KEYS = {"replications", "workers", "scheduler", "out", "resume", "plots", "strict"}
# Marks the files that an own model or plug-in imports, which earlier releases did not list.
IMPORTED = "import "

_WAY_OUT = "Restore it to resume, or choose another out."


def check_same_run(job: Job, folder: Path) -> None:
    stored = read_json(folder / "run.json")
    _check_keys(job, folder, stored["config"])
    _check_files(job, folder, stored["inputs"], stored["config"])
    done = Journal(folder).tally.done
    if job.settings.replications < done:
        raise PisError(f"{folder} already holds {done} replications. Ask for replications={done} or more.")


def _check_keys(job: Job, folder: Path, stored_config: dict[str, Any]) -> None:
    """A key that the stored run lacks was added by a later release, with a default that changes nothing."""
    before = flatten(stored_config)
    now = flatten(json.loads(json.dumps(job.config, default=str)))
    keys = before.keys() - FREE_KEYS - job.inputs.keys()
    names_first = sorted(keys, key=lambda key: not key.endswith(".name"))
    for key in names_first:
        if before[key] != now.get(key):
            raise PisError(f"{folder} was run with {key}={before[key]}, not {now.get(key)}. {_WAY_OUT}")
    if added := [key for key in now if key.startswith("data.where.") and key not in before]:
        raise PisError(f"{folder} was run without {added[0]}={now[added[0]]}. {_WAY_OUT}")


def _check_files(
    job: Job, folder: Path, stored_digests: dict[str, str], stored_config: dict[str, Any]
) -> None:
    """An earlier release may have kept no digest of a file. That one need only have the same name."""
    before = flatten(stored_config)
    now = flatten(job.config)
    same_names = {
        key for key in job.inputs if isinstance(before.get(key), str) and before[key] == now.get(key)
    }
    named_now = [key for key in job.inputs if not key.startswith(IMPORTED) and key not in same_names]
    for key in [*stored_digests, *named_now]:
        if stored_digests.get(key) != job.inputs.get(key):
            name = key.removeprefix(IMPORTED) if key.startswith(IMPORTED) else f"at {key}"
            raise PisError(f"The file {name} has changed since {folder} was run. {_WAY_OUT}")
