"""Compressed files."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data import sources
from pis.data.settings import DataSettings

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}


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


def unpacked(raw: bytes, path: Path, settings: DataSettings, notes: list[str]) -> tuple[bytes, DataSettings]:
    """A workbook is a zip file too, and stays as it is."""
    try:
        for mark, opener in _STREAMS.items():
            if raw.startswith(mark):
                return _bounded(opener(io.BytesIO(raw)), path), settings
        if not raw.startswith(b"PK\x03\x04") or path.suffix.lower().startswith(".xls"):
            return raw, settings
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [
            name
            for name in archive.namelist()
            if not re.search(r"/$|(^|/)(\.|__MACOSX|readme|licen[sc]e)", name, re.IGNORECASE)
        ]
        if "[Content_Types].xml" in names:
            return raw, settings
        notes.append(name := pick(names, settings.sheet if len(names) > 1 else None, path, "files"))
        return _bounded(archive.open(name), path), settings.model_copy(update={"sheet": None}) if len(
            names
        ) > 1 else settings
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise PisError(
            f"{path} is damaged or locked, and not a readable xlsx workbook or archive ({error})."
        ) from None
