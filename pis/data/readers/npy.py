"""Reading NumPy's .npy files."""

import io
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.data.columns import Columns, from_array
from pis.data.settings import DataSettings
from pis.data.sources import check_size


def recognises(raw: bytes, path: Path) -> bool:
    return raw.startswith(b"\x93NUMPY")


def _declared_bytes(raw: bytes) -> int:
    """What the header says, which loading would allocate."""
    stream = io.BytesIO(raw)
    major_version, _ = np.lib.format.read_magic(stream)
    if major_version == 1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return int(np.prod(shape, dtype=float)) * dtype.itemsize


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        check_size(_declared_bytes(raw), path)
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise PisError(f"{path} is damaged or holds Python objects ({error}). Save a plain array.") from None
    if settings.transpose:
        array = np.atleast_2d(array.T)
    return from_array(array, str(path))
