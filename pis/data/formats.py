"""Choosing the reader for a file, by its first bytes. To add a format, write a reader and list it here."""

from dataclasses import replace
from pathlib import Path

from pis.core.errors import PisError
from pis.data.archives import unpacked
from pis.data.columns import Columns, from_memory
from pis.data.readers import gpx, json_tables, mat, npy, parquet, text, wav, xlsx
from pis.data.settings import DataSettings
from pis.data.sources import read_bytes

# Asked in this order. What none recognises is text.
_READERS = (npy, wav, mat, parquet, xlsx, gpx, json_tables)


def read_columns(settings: DataSettings, key: str) -> Columns:
    """`key` is the config key that named the file, for messages."""
    if settings.table is not None:
        return from_memory(settings.table, settings.transpose)
    path = Path(str(settings.path)).expanduser()
    try:
        return _from_file(path, settings, key)
    except MemoryError:
        raise PisError(f"{key}={path} needs more memory to read than is free. Split or thin it.") from None


def _from_file(path: Path, settings: DataSettings, key: str) -> Columns:
    notes: list[str] = []
    raw, settings = unpacked(read_bytes(path, key), path, settings, notes)
    reader = next((reader for reader in _READERS if reader.recognises(raw, path)), text)
    if notes and settings.sheet not in (None, 0) and reader not in (mat, xlsx, json_tables):
        raise PisError(f"data.sheet: {path} has no file of data {settings.sheet}, only {notes[-1]}.")
    table = reader.read(raw, path, settings)
    return replace(table, notes=notes + table.notes)
