"""Unpacking compressed files and archives, down to the one file of data inside."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pis.core.errors import PisError
from pis.data import sources
from pis.data.settings import DataSettings

_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_CLUTTER = re.compile(
    r"/$|(^|/)(\.[^/]|__MACOSX|readme)|\.(pdf|md|html?|docx?|png|jpe?g)$"
    r"|(^|/)licen[sc]es?(?![a-z])(?!.*\.(csv|tsv|dat|xlsx|json|parquet)$)",  # but license_fees.csv is data
    re.IGNORECASE,
)
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MOST_LAYERS = 3  # as in a zip file that holds a .tar.gz
_MOST_LISTED = 20  # names in a message
_TAR_MARK_AT = 257
_ZIP_ENTRY = b"PK\x01\x02"
_ENTRY_BYTES = 600  # in memory, for each file that a zip lists
ZIP_MARK = b"PK\x03\x04"


class _Archive(NamedTuple):
    names: list[str]
    open: Callable[[str], Any]


def _is_named(name: str, wanted: int | str | None) -> bool:
    """With its folder or without."""
    return wanted in (name, name.rpartition("/")[2])


def pick(names: list[str], wanted: int | str | None, path: Path, what: str) -> str:
    """The only one, or the one that data.sheet names."""
    chosen = [name for k, name in enumerate(names) if wanted in (None, k) or _is_named(name, wanted)]
    if len(chosen) != 1:
        raise PisError(
            f"{path}: choose one of its {what} with data.sheet: {', '.join(names[:_MOST_LISTED]) or 'it has none'}."
        )
    return chosen[0]


def _too_large(path: Path) -> PisError:
    return PisError(
        f"{path} unpacks to over {sources.MAX_BYTES // 2**20} MiB, which is the limit. Split or thin it."
    )


def _bounded(stream: Any, path: Path) -> bytes:
    with stream:
        raw = stream.read(sources.MAX_BYTES + 1)
    if len(raw) > sources.MAX_BYTES:
        raise _too_large(path)
    return raw


def check_members(members: list[zipfile.ZipInfo], path: Path) -> None:
    """By their declared sizes, since zipfile unpacks bzip2 and LZMA without a bound."""
    if sum(member.file_size for member in members) > sources.MAX_BYTES:
        raise _too_large(path)


def _open_member(archive: zipfile.ZipFile, path: Path, name: str) -> Any:
    check_members([archive.getinfo(name)], path)
    return archive.open(name)


def _as_stream(raw: bytes) -> Any | None:
    """An open file of what was compressed, if anything was."""
    for mark, open_stream in _STREAMS.items():
        if re.match(mark, raw):
            return open_stream(io.BytesIO(raw))
    return None


def _as_archive(raw: bytes, path: Path) -> _Archive | None:
    """A workbook is a zip file too, but no archive."""
    if raw.startswith(b"ustar", _TAR_MARK_AT) and b"\0" in raw[:_TAR_MARK_AT]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(raw))
        return _Archive([member.name for member in tar if member.isfile()], tar.extractfile)
    if not raw.startswith(ZIP_MARK):
        return None
    sources.check_parsing(_ENTRY_BYTES * raw.count(_ZIP_ENTRY), path, "Unpack the one file of data.")
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = archive.namelist()
    if {"mimetype", "content.xml"} <= set(names):
        raise PisError(f"{path} is an OpenDocument file. Save it as xlsx or CSV.")
    is_workbook = "[Content_Types].xml" in names
    return None if is_workbook else _Archive(names, partial(_open_member, archive, path))


def unpacked(raw: bytes, path: Path, settings: DataSettings, notes: list[str]) -> tuple[bytes, DataSettings]:
    """The file inside, and the settings less a data.sheet that was spent on choosing it."""
    try:
        for _ in range(_MOST_LAYERS):
            if stream := _as_stream(raw):
                raw = _bounded(stream, path)
            elif archive := _as_archive(raw, path):
                names = [name for name in archive.names if not _CLUTTER.search(name)] or archive.names
                names = [name for name in archive.names if _is_named(name, settings.sheet)] or names
                must_choose = len(names) > 1
                name = pick(names, settings.sheet if must_choose else None, path, "files")
                notes.append(name)
                if must_choose or _is_named(name, settings.sheet):
                    settings = settings.model_copy(update={"sheet": None})
                raw = _bounded(archive.open(name), path)
    except _DAMAGE as error:
        raise PisError(
            f"{path} is damaged or locked, and not a readable xlsx workbook or archive ({error}). "
            "Fetch or save it again."
        ) from None
    return raw, settings
