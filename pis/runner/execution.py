"""A job from start to finish: its folder, its replications and its result files."""

import csv
import json
import logging
import math
import platform
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pis.checks.verdict import verdict
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Table
from pis.core.weights import normalise
from pis.data.table import account
from pis.runner.job import Job
from pis.runner.journal import Journal
from pis.runner.record import record_of
from pis.runner.replication import prepare
from pis.runner.spread import choose_particles
from pis.runner.store import (
    FORMAT_VERSION,
    Results,
    atomic,
    flatten,
    new_folder,
    read_json,
    write_json,
    write_table,
)
from pis.runner.tally import Moments, Tally
from pis.runner.workers import outcomes

_PACKAGES = ("pis", "numpy", "scipy", "numba", "pandas", "hydra-core")
IMPORTED = (
    "import "  # marks the files that an own model or plug-in imports, which earlier releases did not list
)
_LOG = logging.getLogger("pis")
FREE_KEYS = {
    "replications",
    "workers",
    "scheduler",
    "out",
    "resume",
    "plots",
    "strict",
}  # they change no replication


def check_same_run(job: Job, folder: Path) -> None:
    stored = read_json(folder / "run.json")
    before, now = flatten(stored["config"]), flatten(json.loads(json.dumps(job.config, default=str)))
    way_out = "Restore it to resume, or choose another out."
    # A key that the stored run lacks was added by a later release, with a default that changes nothing.
    for key in sorted(
        before.keys() - FREE_KEYS - job.inputs.keys(), key=lambda key: not key.endswith(".name")
    ):
        if before[key] != now.get(key):
            raise PisError(f"{folder} was run with {key}={before[key]}, not {now.get(key)}. {way_out}")
    for key in [*stored["inputs"], *(key for key in job.inputs if not key.startswith(IMPORTED))]:
        if stored["inputs"].get(key) != job.inputs.get(key):
            name = key.removeprefix(IMPORTED) if key.startswith(IMPORTED) else f"at {key}"
            raise PisError(f"The file {name} has changed since {folder} was run. {way_out}")
    if job.settings.replications < (done := Journal(folder).tally.done):
        raise PisError(f"{folder} already holds {done} replications. Ask for replications={done} or more.")


def _versions(stored: dict[str, Any], adds: bool) -> dict[str, Any]:
    """Of the code that made the latest replications, and of any other release of pis that made earlier ones."""
    now = {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
    before, earlier = stored.get("versions", now), stored.get("earlier_versions", [])
    return {
        "versions": now if adds else before,
        "earlier_versions": earlier + [before] * (adds and before["pis"] != now["pis"]),
    }


def _mixed(versions: dict[str, Any]) -> Finding | None:
    earlier = ", ".join(release["pis"] for release in versions["earlier_versions"])
    if not earlier:
        return None
    return Finding(
        "mixed_releases",
        About.SETTINGS,
        Gravity.CAUTION,
        message=f"This run was begun with pis {earlier} and resumed with {versions['versions']['pis']}, so "
        "its means mix their results.",
        way_out="Run it anew if a method has changed between them.",
    )


def _record(
    job: Job, journal: Journal, versions: dict[str, Any], status: str, unsettled: Finding | None = None
) -> None:
    tally, data = journal.tally, job.read
    of_the_file = data.warnings if data else Findings()
    findings = list(filter(None, [*of_the_file, _mixed(versions), unsettled, *tally.findings()]))
    info = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "config": job.config,
        **versions,
        "data": data
        and {
            "sha256": job.inputs.get("data.path"),
            "read": account(data),
            "label": data.label_name,
            "time_unit": data.time_unit,
        },
        "inputs": job.inputs,
        "reference": tally.reference,
        "uses_particles": job.uses_particles,
        "failed_replications": tally.failed,
        "notes": tally.notes,
        "verdict": verdict(record_of(job, tally, findings))
        if job.has_real_data and status != "running"
        else [],
        "shown": list(job.model.scored)[:100],
        "warnings": [finding.text for finding in findings],
    }
    write_json(journal.folder / "run.json", info)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    try:
        with FileLock(folder / ".lock", timeout=0):
            try:
                yield
            finally:
                with suppress(OSError):
                    (folder / ".lock").unlink()
    except Timeout:
        raise PisError(f"Another run is writing to {folder}. Wait for it, or choose another out.") from None


def _discard(folder: Path) -> None:
    """Remove what a run that produced nothing has left."""
    for name in ("run.json", "progress.json", ".journal.jsonl", ".likelihoods.jsonl", ".lock"):
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _size(job: Job, tally: Tally) -> Finding | None:
    """Settle particles=auto. Returns the warning, if that failed."""
    if not job.automatic or job.sampler.chooses_particles or not job.sampler.uses_particles:
        return None
    with np.errstate(all="ignore"), threadpool_limits(1):
        particles, words, settled = choose_particles(job)
    job.settings = job.settings.model_copy(update={"particles": particles})
    if settled:
        tally.notes = [words]
        return None
    tally.notes = []
    return Finding("unsettled", About.SAMPLING, Gravity.GRAVE, words)


def _summary(job: Job, journal: Journal) -> Table:
    """A mean of logs is too low, so on a file the evidences themselves are averaged too."""
    table = journal.tally.summary()
    if (
        job.same_data_each_time
        and job.sampler.uses_particles
        and journal.tally.metrics.get("log_evidence", Moments()).count > 1
    ):
        with (journal.folder / "replications.csv").open(newline="", encoding="utf-8") as file:
            scores = np.array(
                [float(row["log_evidence"]) for row in csv.DictReader(file) if row["log_evidence"]]
            )
        weights, log_mean, _ = normalise(scores)
        for key, value in zip(
            table, ("log_mean_evidence", log_mean, math.sqrt(len(scores) * weights.var(ddof=1))), strict=True
        ):
            table[key].insert(table["metric"].index("log_evidence") + 1, value)
    return table


def _replicate_all(job: Job, journal: Journal, progress: bool) -> None:
    total, tally = job.settings.replications, journal.tally
    if tally.done < total:
        prepare(job)
    bar = tqdm(
        total=total, initial=tally.done, unit="rep", leave=False, delay=0.5, disable=not progress or None
    )
    with bar, closing(outcomes(job, range(tally.done, total), journal.folder, progress)) as results:
        for outcome in results:
            for name, table in outcome.tables.items():
                if "." in name:  # a file of its own kind, given as a function that writes it
                    with atomic(journal.folder / name) as partial:
                        table["write"](partial)
                else:
                    write_table(
                        journal.folder / f"{name}.csv", table, "NaN" if name == "observations" else ""
                    )
            _LOG.debug("Replication %d: %s", outcome.replication + 1, outcome.error or outcome.metrics)
            journal.add(outcome)
            bar.update()


def execute(job: Job, progress: bool = False) -> Results:
    settings, config = job.settings, job.config
    label = f"{config['model']['name']}_{config['sampler']['name']}"
    folder, resuming = new_folder(settings.out, label, settings.resume, "run.json")
    way_on = f"Repeat the command with out={folder} resume=true to finish."
    try:
        with locked(folder):
            journal = Journal(folder)
            tally = journal.tally
            if resuming:
                check_same_run(job, folder)
            earlier = (folder / "run.json").read_bytes() if resuming else None
            done_before = tally.done
            versions = _versions(
                json.loads(earlier) if earlier and done_before else {}, done_before < settings.replications
            )
            _LOG.debug("Running in %s from replication %d, with %s", folder, done_before + 1, config)
            _record(job, journal, versions, "running")
            try:
                unsettled = _size(job, tally)
                _replicate_all(job, journal, progress)
                if tally.failed == tally.done:
                    raise NumericalError(tally.failures[0].partition(": ")[2])
            except PisError:
                if tally.failed == tally.done:
                    _discard(folder)
                elif earlier and tally.done == done_before:
                    (folder / "run.json").write_bytes(earlier)
                else:
                    journal.save()
                raise
            journal.finish()
            write_table(folder / "summary.csv", _summary(job, journal))
            if tally.curves:
                write_table(folder / "curves.csv", tally.curve_table())
            _record(
                job, journal, versions, "complete_with_failures" if tally.failed else "complete", unsettled
            )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(way_on) from None
    except OSError as error:
        raise PisError(
            f"The run stopped: {error.strerror or error}. What had been saved is kept. {way_on}"
        ) from None
    return Results(folder)
