"""Digests of the files that a run depends on, by which a resumed run knows that they are unchanged."""

import hashlib
from pathlib import Path
from typing import Any

from pis.data.settings import DataSettings
from pis.own.files import imported_files
from pis.runner.job import Job
from pis.runner.resuming import IMPORTED


def input_digests(job: Job, nodes: dict[str, dict[str, Any]], reading: DataSettings) -> dict[str, str]:
    files = {"data.path": reading.path} | _source_files(nodes) | dict(job.model.files)
    digests = {key: _digest(Path(path).expanduser()) for key, path in files.items() if path}
    if job.read and reading.table is not None:
        digests["data.path"] = job.read.digest()
    return digests


def source_digests(nodes: dict[str, dict[str, Any]]) -> dict[str, str]:
    """Of the user's code alone."""
    return {key: _digest(Path(path)) for key, path in _source_files(nodes).items()}


def _source_files(nodes: dict[str, dict[str, Any]]) -> dict[str, str]:
    files = {}
    sources = {group: node["source"] for group, node in nodes.items() if node.get("source")}
    for group, source in sources.items():
        files[f"{group}._target_"] = source
    for source in map(Path, sources.values()):
        for path in imported_files(source).values():
            files[IMPORTED + path.relative_to(source.parent).as_posix()] = str(path)
    return files


def _digest(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    files = [path]
    if path.is_dir():
        files = sorted(entry for entry in path.iterdir() if entry.is_file())
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest()
