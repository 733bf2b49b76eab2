"""A job from start to finish: its folder, its replications and its result files."""

import csv
import json
import logging
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Table
from pis.core.weights import normalise
from pis.runner.atomic import atomic
from pis.runner.csv_files import write_table
from pis.runner.job import Job
from pis.runner.journal import Journal
from pis.runner.panel.replication import prepare_units
from pis.runner.process_state import one_blas_thread
from pis.runner.replication import prepare
from pis.runner.resuming import check_same_run
from pis.runner.run_file import versions_of, write_run_file
from pis.runner.sizing import choose_particles
from pis.runner.store import Results, new_folder, write_arrays
from pis.runner.tally import Moments, Tally
from pis.runner.workers import outcomes

_LOG = logging.getLogger("pis")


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


def _settle_particles(job: Job, tally: Tally) -> Finding | None:
    """Under particles=auto. Returns the warning, if no number of them was enough."""
    if not job.automatic or job.sampler.chooses_particles or not job.sampler.uses_particles:
        return None
    with np.errstate(all="ignore"), one_blas_thread():
        choice = choose_particles(job)
    for sized in (job, *job.series):
        sized.settings = sized.settings.model_copy(update={"particles": choice.particles})
    if choice.is_settled:
        tally.notes = [choice.account]
        return None
    tally.notes = []
    return Finding("unsettled", About.SAMPLING, Gravity.GRAVE, choice.account)


def _stored_log_evidences(folder: Path) -> Array:
    with (folder / "replications.csv").open(newline="", encoding="utf-8") as file:
        cells = [row["log_evidence"] for row in csv.DictReader(file)]
    return np.array([float(cell) for cell in cells if cell])


def _summary(job: Job, journal: Journal) -> Table:
    """A mean of logs is too low, so on a file the evidences themselves are averaged too."""
    table = journal.tally.summary()
    evidences = journal.tally.metrics.get("log_evidence", Moments()).count
    by_unit = journal.tally.unit_evidences
    if by_unit.count > 1:
        _add_mean_evidence(table, by_unit.log_mean, by_unit.standard_error)
    elif job.same_data_each_time and job.sampler.uses_particles and evidences > 1:
        shares, log_mean, _ = normalise(_stored_log_evidences(journal.folder))
        _add_mean_evidence(table, log_mean, math.sqrt(len(shares) * shares.var(ddof=1)))
    return table


def _add_mean_evidence(table: Table, log_mean: float, error: float) -> None:
    row = table["metric"].index("log_evidence") + 1 if "log_evidence" in table["metric"] else 0
    table["metric"].insert(row, "log_mean_evidence")
    table["value"].insert(row, log_mean)
    table["std_error"].insert(row, error)


def _write_tables(folder: Path, tables: dict[str, Table]) -> None:
    for name, table in tables.items():
        if name.endswith(".npz"):
            write_arrays(folder / name, table)
        elif "." in name:  # a file of its own kind, given as a function that writes it
            with atomic(folder / name) as partial:
                table["write"](partial)
        elif name == "observations":  # to be read as data, where an empty line would be no row
            write_table(folder / f"{name}.csv", table, missing="NaN")
        else:
            write_table(folder / f"{name}.csv", table)


def _replicate_all(job: Job, journal: Journal, progress: bool) -> None:
    total = job.settings.replications
    tally = journal.tally
    if tally.done < total and job.panel:
        prepare_units(job)
    elif tally.done < total:
        prepare(job)
    with closing(outcomes(job, range(tally.done, total), journal.folder, progress)) as results:
        for outcome in results:
            _write_tables(journal.folder, outcome.tables)
            _LOG.debug("Replication %d: %s", outcome.replication + 1, outcome.error or outcome.metrics)
            journal.add(outcome)


def _after_an_error(journal: Journal, done_before: int, earlier_run_file: bytes | None) -> None:
    """Keep what was worth keeping, and leave a finished run as it was if nothing was added."""
    tally = journal.tally
    if tally.failed == tally.done:
        _discard(journal.folder)
    elif earlier_run_file and tally.done == done_before:
        (journal.folder / "run.json").write_bytes(earlier_run_file)
    else:
        journal.save()


def _run_in(folder: Path, job: Job, resuming: bool, progress: bool) -> None:
    journal = Journal(folder)
    tally = journal.tally
    done_before = tally.done
    earlier_run_file = None
    if resuming:
        check_same_run(job, folder)
        earlier_run_file = (folder / "run.json").read_bytes()
    stored = json.loads(earlier_run_file) if earlier_run_file and done_before else {}
    versions = versions_of(stored, adds_replications=done_before < job.settings.replications)
    _LOG.debug("Running in %s from replication %d, with %s", folder, done_before + 1, job.config)
    write_run_file(job, journal, versions, "running")
    try:
        unsettled = _settle_particles(job, tally)
        _replicate_all(job, journal, progress)
        if tally.failed == tally.done:
            raise NumericalError(tally.failures[0].partition(": ")[2])
    except PisError:
        _after_an_error(journal, done_before, earlier_run_file)
        raise
    journal.finish()
    write_table(folder / "summary.csv", _summary(job, journal))
    if tally.curves:
        write_table(folder / "curves.csv", tally.curve_table())
    status = "complete_with_failures" if tally.failed else "complete"
    write_run_file(job, journal, versions, status, unsettled)


def execute(job: Job, progress: bool = False) -> Results:
    label = f"{job.config['model']['name']}_{job.config['sampler']['name']}"
    folder, resuming = new_folder(job.settings.out, label, job.settings.resume, "run.json")
    way_on = f"Repeat the command with out={folder} resume=true to finish."
    try:
        with locked(folder):
            _run_in(folder, job, resuming, progress)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(way_on) from None
    except OSError as error:
        raise PisError(
            f"The run stopped: {error.strerror or error}. What had been saved is kept. {way_on}"
        ) from None
    return Results(folder)
