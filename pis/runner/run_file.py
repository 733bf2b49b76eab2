"""run.json: the config, what made the results, the warnings and the verdict."""

import platform
from importlib.metadata import version
from typing import Any

from pis.checks.verdict import verdict
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset
from pis.data.panels import findings_of
from pis.data.table import account
from pis.data.units import units_of
from pis.runner.job import Job
from pis.runner.journal import Journal
from pis.runner.record import record_of
from pis.runner.store import FORMAT_VERSION, write_json

_PACKAGES = ("pis", "numpy", "scipy", "numba", "pandas", "hydra-core")
_FAILED_UNITS = ("unusable_units", "failed_units")  # kinds of finding
_MOST_SHOWN = 100  # variables


def versions_of(stored: dict[str, Any], adds_replications: bool) -> dict[str, Any]:
    """Of the code that made the latest replications, and of any other release of pis that made earlier ones."""
    now = {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
    before = stored.get("versions", now)
    earlier = stored.get("earlier_versions", [])
    if not adds_replications:
        return {"versions": before, "earlier_versions": earlier}
    if before["pis"] != now["pis"]:
        earlier = [*earlier, before]
    return {"versions": now, "earlier_versions": earlier}


def write_run_file(
    job: Job, journal: Journal, versions: dict[str, Any], status: str, unsettled: Finding | None = None
) -> None:
    tally = journal.tally
    of_the_file = list(findings_of(job.read)) if job.read else []
    of_the_runs = tally.findings(job.sampler.is_approximate)
    findings = list(filter(None, [*of_the_file, _mixed_releases(versions), unsettled, *of_the_runs]))
    sentences = []
    if job.has_real_data and status != "running":
        sentences = verdict(record_of(job, tally, findings))
    content = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "config": job.config,
        **versions,
        "data": _about_the_data(job),
        "inputs": job.inputs,
        "reference": tally.reference,
        "uses_particles": job.uses_particles,
        "failed_replications": tally.failed,
        "notes": tally.notes,
        "verdict": sentences,
        "shown": list(job.model.scored)[:_MOST_SHOWN],
        "vague_states": job.vague_states,
        "has_components": job.model.has_components,
        "warnings": [finding.text for finding in findings],
    }
    if job.read and job.read.groups:
        content["failed_units"] = any(finding.kind in _FAILED_UNITS for finding in findings)
    if job.panel:
        content["panel"] = {"title": job.panel.groups.title, "shares_keys": job.panel.shared > 0}
    write_json(journal.folder / "run.json", content)


def _about_the_data(job: Job) -> dict[str, Any] | None:
    if job.read is None:
        return None
    return {
        "sha256": job.inputs.get("data.path"),
        "read": account(job.read),
        "label": job.read.label_name,
        "time_unit": job.read.time_unit,
        "columns": _columns_in_words(job.read),
    }


def _columns_in_words(data: Dataset) -> dict[str, str]:
    """Those that were transformed, by their names in the tables."""
    if data.groups:
        data = next(iter(data.groups.units.values()))
    units = units_of(data)
    return dict(zip(data.columns, units.names, strict=False)) if units.steps else {}


def _mixed_releases(versions: dict[str, Any]) -> Finding | None:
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
