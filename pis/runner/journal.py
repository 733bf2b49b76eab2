"""Saving replications as they finish, so that any interruption can be resumed.

Rows are appended to a journal. progress.json is then replaced with the tally of the rows saved so far, and
is the one record of what counts: journal lines beyond it are dropped on resuming.
"""

import csv
import json
import os
from collections.abc import Iterator
from pathlib import Path
from time import monotonic
from typing import Any

from pis.runner.atomic import atomic
from pis.runner.csv_files import as_text
from pis.runner.replication import Outcome
from pis.runner.store import FORMAT_VERSION, read_json, write_json
from pis.runner.stored_tally import from_stored, to_stored
from pis.runner.tally import Tally

_SAVE_SECONDS = 0.5


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / ".journal.jsonl"
        self.tally = Tally()
        self.saved_bytes = 0
        self.lines: list[str] = []
        self.saved_at = monotonic()
        if (folder / "progress.json").exists():
            progress = read_json(folder / "progress.json")
            self.tally = from_stored(progress["tally"])
            self.saved_bytes = progress["journal_bytes"]

    def add(self, outcome: Outcome) -> None:
        row = {"replication": outcome.replication + 1, **outcome.metrics, "error": as_text(outcome.error)}
        self.lines.append(json.dumps(row) + "\n")
        self.tally.add(outcome)
        if monotonic() - self.saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        with self.path.open("ab") as file:
            file.truncate(self.saved_bytes)
            size = self.saved_bytes + file.write("".join(self.lines).encode())
            file.flush()
            os.fsync(file.fileno())
        self._write_progress(size)
        self.lines = []
        self.saved_at = monotonic()

    def _write_progress(self, size: int) -> None:
        content = {"format_version": FORMAT_VERSION, "journal_bytes": size, "tally": to_stored(self.tally)}
        write_json(self.folder / "progress.json", content)
        self.saved_bytes = size

    def _rows(self, finished: Path) -> Iterator[dict[str, Any]]:
        """Those of an earlier, shorter run, then the journal's."""
        count = 0
        if finished.exists():
            with finished.open(newline="", encoding="utf-8") as file:
                for row in csv.DictReader(file):
                    count += 1
                    yield row
        with self.path.open(encoding="utf-8") as file:
            for line in file:
                entry = json.loads(line)
                if entry["replication"] > count:
                    yield entry

    def finish(self) -> None:
        """Move the journal's rows into replications.csv."""
        self.save()
        target = self.folder / "replications.csv"
        names = ["replication", *self.tally.metrics]
        if self.tally.failed:
            names.append("error")
        with atomic(target) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, names, extrasaction="ignore", lineterminator="\n")
            writer.writeheader()
            writer.writerows(self._rows(target))
        self._write_progress(0)
        self.path.unlink()
