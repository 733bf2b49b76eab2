"""The finished tasks of the replication in hand, kept in a file so that a resumed run does not repeat them.

A replication with one seed makes the same requests in the same order. So a task is known by its replication and
its request's number, and by a digest of its inputs in case another release of pis resumes the run.
"""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.runner.store import write_text


class Memory:
    def __init__(self, folder: Path, replication: int) -> None:
        self.path = folder / ".likelihoods.jsonl"
        self.replication = replication
        self.requests = 0
        self.finished: dict[str, Any] = {}  # before the interruption
        with suppress(OSError, ValueError), self.path.open() as file:
            for line in file:
                self.finished |= json.loads(line)
        if self.path.exists():  # its last line may be cut short, and would spoil the next
            write_text(self.path, json.dumps(self.finished) + "\n")

    def keys_of_request(self, name: str, tasks: Sequence[tuple[Any, ...]]) -> list[str]:
        self.requests += 1
        return [f"{self.replication} {self.requests} {name} {_digest(task)}" for task in tasks]

    def __contains__(self, key: str) -> bool:
        return key in self.finished

    def recall(self, key: str) -> Array:
        return np.array(self.finished[key])

    def keep(self, key: str, result: Array) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps({key: result.tolist()}) + "\n")

    def move_to_next_replication(self) -> None:
        self.path.unlink(missing_ok=True)
        self.replication += 1
        self.requests = 0
        self.finished = {}


def _digest(task: tuple[Any, ...]) -> str:
    return hashlib.sha256(b"".join(np.asarray(field).tobytes() for field in task)).hexdigest()
