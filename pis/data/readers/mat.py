"""Reading MATLAB's MAT files up to version 7: one matrix, or else the vectors of one length as named columns."""

import io
import math
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.data.archives import pick
from pis.data.columns import Columns, count_of_numbers, from_array, from_frame
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_size

_HEADER_BYTES = 128  # its last two give the byte order
_COMPRESSED = 15  # miCOMPRESSED, the type in the tag of a compressed variable
_DAMAGE = (ValueError, TypeError, LookupError, OSError, struct.error, zlib.error)


def recognises(raw: bytes, path: Path) -> bool:
    if raw.startswith(b"MATLAB ") and b"MAT-file" in raw[:30]:
        return True
    # Version 4 has no mark. It opens with three small integers of four bytes each.
    return path.suffix.lower() == ".mat" and raw[:4].count(0) >= 2 and b"\0\0" in raw[:12]


def _unpacked_bytes(raw: bytes) -> int:
    """What a file of version 5 to 7 unpacks to. Each variable declares its size, and may be compressed."""
    little_endian = raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM"
    tag = struct.Struct("<II" if little_endian else ">II")
    start = _HEADER_BYTES
    total = 0
    while start + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, start)
        start += tag.size
        if kind == _COMPRESSED:
            inner_tag = zlib.decompressobj().decompress(raw[start : start + size], tag.size)
            total += tag.unpack(inner_tag)[1]
        else:
            total += size
        start += size
    return total


def _holds_numbers(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) or hasattr(value, "toarray")
    return is_array and math.prod(value.shape) > 1 and value.dtype.kind in "biufc"


def _dense(arrays: dict[str, Any], path: Path) -> dict[str, np.ndarray]:
    """Those that are to be read, if they fit."""
    check_numbers(sum(count_of_numbers(array.shape, array.dtype) for array in arrays.values()), path)
    return {
        name: array.toarray().squeeze() if hasattr(array, "toarray") else array
        for name, array in arrays.items()
    }


def _may_hold_numbers(shape: tuple[int, ...], kind: str) -> bool:
    """Text, and arrays of cells or structs, are never read, and can take far more memory than bytes."""
    return kind != "char" and (kind not in ("cell", "struct", "object") or math.prod(shape) == 1)


def _arrays(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Arrays of numbers, dense or sparse, with those in structs as struct.field."""
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays |= _arrays(value, f"{prefix}{name}.")
        elif _holds_numbers(value) and not name.startswith("__"):
            arrays[prefix + name] = value
    return arrays


def _load(raw: bytes, path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, matlab, whosmat

    try:
        if matlab.matfile_version(io.BytesIO(raw))[0] == 1:  # SciPy's number for versions 5 to 7
            check_size(_unpacked_bytes(raw), path)
        names = [name for name, shape, kind in whosmat(io.BytesIO(raw)) if _may_hold_numbers(shape, kind)]
        return _arrays(loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=names))
    except NotImplementedError:
        raise PisError(f"{path} is a version 7.3 MAT file. Save it with -v7.") from None
    except (*_DAMAGE, matlab.MatReadError) as error:
        raise PisError(f"{path} is a damaged MAT file ({error}). Save it again.") from None


def _are_equal_vectors(arrays: dict[str, Any]) -> bool:
    shapes = {tuple(length for length in array.shape if length != 1) for array in arrays.values()}
    return len(shapes) == 1 and len(shapes.pop()) == 1


def _from_vectors(vectors: dict[str, np.ndarray], path: Path) -> Columns:
    """Columns leave out their struct's name, unless two would then clash."""
    import pandas as pd

    by_field = {name.rpartition(".")[2]: vector for name, vector in vectors.items()}
    return from_frame(pd.DataFrame(by_field if len(by_field) == len(vectors) else vectors), str(path))


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    arrays = _load(raw, path)
    if not arrays:
        raise PisError(
            f"{path} holds no vector or matrix of numbers. Convert a table or cell array to a matrix first."
        )
    wanted = settings.sheet
    if struct_fields := {name: array for name, array in arrays.items() if name.startswith(f"{wanted}.")}:
        arrays = struct_fields
        wanted = None
    if wanted is None and _are_equal_vectors(arrays):
        return _from_vectors(_dense(arrays, path), path)
    name = pick(list(arrays), wanted, path, "variables")
    array = _dense({name: arrays[name]}, path)[name]
    if settings.transpose:
        array = array.T
    return replace(from_array(array, f"{path}, variable {name}"), notes=[f"variable {name}"])
