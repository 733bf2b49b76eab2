"""Compressed files."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data import sources
from pis.data.settings import DataSettings

_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_CLUTTER = re.compile(
    r"/$|(^|/)(\.[^/]|__MACOSX|readme|licen[sc]e)|\.(pdf|md|html?|docx?|png|jpe?g)$", re.IGNORECASE
)
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MOST_LAYERS = 3


def pick(names: list[str], wanted: int | str | None, path: Path, what: str) -> str:
    """The only one, or the one that data.sheet names."""
    chosen = [name for k, name in enumerate(names) if wanted in (None, k, name, name.rpartition("/")[2])]
    if len(chosen) != 1:
        raise PisError(
            f"{path}: choose one of its {what} with data.sheet: {', '.join(names[:20]) or 'it has none'}."
        )
    return chosen[0]


def _bounded(stream: Any, path: Path) -> bytes:
    with stream:
        raw = stream.read(sources.MAX_BYTES + 1)
    if len(raw) > sources.MAX_BYTES:
        raise PisError(
            f"{path} unpacks to over {sources.MAX_BYTES // 2**20} MiB, which is the limit. Split or thin it."
        )
    return raw


def _members(raw: bytes, path: Path) -> tuple[list[str], Any] | None:
    """An archive's files and what opens one. A workbook is a zip file too, but no archive."""
    if raw[257:262] == b"ustar" and b"\0" in raw[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(raw))
        return [member.name for member in tar if member.isfile()], tar.extractfile
    if not raw.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = archive.namelist()
    if {"mimetype", "content.xml"} <= set(names):
        raise PisError(f"{path} is an OpenDocument file. Save it as xlsx or CSV.")
    return None if "[Content_Types].xml" in names else (names, archive.open)


def unpacked(raw: bytes, path: Path, settings: DataSettings, notes: list[str]) -> tuple[bytes, DataSettings]:
    """The file inside, and the settings less a data.sheet that was spent on choosing it."""
    try:
        for _ in range(_MOST_LAYERS):
            if opener := next((each for mark, each in _STREAMS.items() if re.match(mark, raw)), None):
                raw = _bounded(opener(io.BytesIO(raw)), path)
            elif found := _members(raw, path):
                names = [name for name in found[0] if not _CLUTTER.search(name)] or found[0]
                chooses = len(names) > 1
                notes.append(name := pick(names, settings.sheet if chooses else None, path, "files"))
                if chooses or settings.sheet in (name, name.rpartition("/")[2]):
                    settings = settings.model_copy(update={"sheet": None})
                raw = _bounded(found[1](name), path)
    except _DAMAGE as error:
        raise PisError(
            f"{path} is damaged or locked, and not a readable xlsx workbook or archive ({error}). "
            "Fetch or save it again."
        ) from None
    return raw, settings
