"""Formats with typed cells, through their libraries' readers."""

import io
import math
import struct
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.data.archives import pick
from pis.data.columns import Columns, from_array, from_frame
from pis.data.settings import DataSettings
from pis.data.sources import check_size


def _npy(raw: bytes, path: Path) -> np.ndarray:
    """A .npy file."""
    try:
        stream = io.BytesIO(raw)
        version = np.lib.format.read_magic(stream)
        reader = (
            np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = reader(stream)
        check_size(int(np.prod(shape, dtype=float)) * dtype.itemsize, path)
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise PisError(f"{path} is damaged or holds Python objects ({error}). Save a plain array.") from None
    return array


def _wav(raw: bytes, path: Path) -> Columns:
    """Samples are scaled to lie within one, and two channels are I and Q."""
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            rate, samples = wavfile.read(io.BytesIO(raw))
    except (ValueError, EOFError, struct.error, UnboundLocalError, ZeroDivisionError) as error:
        raise PisError(
            f"{path} is not a WAV file that can be read ({error}). Save it uncompressed."
        ) from None
    if not rate or not len(samples):
        raise PisError(f"{path} holds no samples, or has no sampling rate.")
    half = 2.0 ** (8 * samples.itemsize - 1) if samples.dtype.kind in "iu" else 1.0
    values = samples.reshape(len(samples), -1) / half - (samples.dtype.kind == "u")
    width = values.shape[1]
    names = {1: ["y"], 2: ["real", "imaginary"]}.get(width) or [f"channel {k + 1}" for k in range(width)]
    notes = [f"{rate} samples a second"] + ["the recording is cut short"] * any(
        "EOF" in str(each.message) for each in remarks
    )
    table = from_array(np.column_stack([values, np.arange(len(values)) / rate]), str(path))
    return replace(table, names=[*names, "time (s)"], index=[width], notes=notes)


def _mat_bytes(raw: bytes) -> int:
    """What a file of version 5 to 7 unpacks to. Each variable declares its size, and may be compressed."""
    tag, start, total = struct.Struct("<II" if raw[126:128] == b"IM" else ">II"), 128, 0
    while start + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, start)
        start += tag.size
        packed = kind == 15
        total += (
            tag.unpack(zlib.decompressobj().decompress(raw[start : start + size], 8))[1] if packed else size
        )
        start += size
    return total


def _mat_arrays(fields: dict[str, Any], path: Path, prefix: str = "") -> dict[str, np.ndarray]:
    """Arrays of numbers, with those in structs as struct.field."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in fields.items():
        if hasattr(value, "toarray"):
            check_size(8 * math.prod(value.shape), path)
            value = value.toarray().squeeze()
        if isinstance(value, dict):
            arrays |= _mat_arrays(value, path, f"{prefix}{name}.")
        elif (
            isinstance(value, np.ndarray)
            and value.size > 1
            and value.dtype.kind in "biufc"
            and name[:2] != "__"
        ):
            arrays[prefix + name] = value
    return arrays


def _mat(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    """One matrix, or else the vectors of one length as named columns."""
    import pandas as pd
    from scipy.io import loadmat, matlab

    try:
        if matlab.matfile_version(io.BytesIO(raw))[0] == 1:
            check_size(_mat_bytes(raw), path)
        arrays = _mat_arrays(loadmat(io.BytesIO(raw), simplify_cells=True), path)
    except NotImplementedError:
        raise PisError(f"{path} is a version 7.3 MAT file. Save it with -v7.") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        OSError,
        struct.error,
        zlib.error,
        matlab.MatReadError,
    ) as error:
        raise PisError(f"{path} is a damaged MAT file ({error}). Save it again.") from None
    if not arrays:
        raise PisError(
            f"{path} holds no vector or matrix of numbers. Convert a table or cell array to a matrix first."
        )
    wanted = settings.sheet
    if inside := {name: value for name, value in arrays.items() if name.startswith(f"{wanted}.")}:
        arrays, wanted = inside, None
    if (
        wanted is None
        and len({value.shape for value in arrays.values()}) == 1 == next(iter(arrays.values())).ndim
    ):
        short = {name.rpartition(".")[2]: value for name, value in arrays.items()}
        return from_frame(pd.DataFrame(short if len(short) == len(arrays) else arrays), str(path))
    name = pick(list(arrays), wanted, path, "variables")
    array = arrays[name].T if settings.transpose else arrays[name]
    return replace(from_array(array, f"{path}, variable {name}"), notes=[f"variable {name}"])


def _parquet(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise PisError(f"{path} is a Parquet file. Install pis with its [parquet] extra.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns, path)
        frame = file.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise PisError(f"{path} is a damaged Parquet file ({error}). Fetch or save it again.") from None
    return from_frame(frame.T if settings.transpose else frame, str(path))


def read_binary(raw: bytes, path: Path, settings: DataSettings) -> Columns | None:
    """By the file's first bytes; None if they are of no such format."""
    if raw.startswith(b"\x93NUMPY"):
        array = _npy(raw, path)
        return from_array(np.atleast_2d(array.T) if settings.transpose else array, str(path))
    if raw[:4] in (b"RIFF", b"RIFX", b"RF64") and raw[8:12] == b"WAVE":
        return _wav(raw, path)
    unmarked = path.suffix.lower() == ".mat" and raw[:4].count(0) >= 2 and b"\0\0" in raw[:12]  # version 4
    if unmarked or (raw.startswith(b"MATLAB ") and b"MAT-file" in raw[:30]):
        return _mat(raw, path, settings)
    return _parquet(raw, path, settings) if raw.startswith(b"PAR1") and b"\0" in raw[:200] else None
