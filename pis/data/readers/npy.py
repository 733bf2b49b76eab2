"""Reading NumPy's .npy files."""

import io
import math
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.data.columns import Columns, count_of_numbers, from_array
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_size


def recognises(raw: bytes, path: Path) -> bool:
    return raw.startswith(b"\x93NUMPY")


def _check_header(raw: bytes, path: Path) -> None:
    """Loading allocates what it declares."""
    stream = io.BytesIO(raw)
    major_version, _ = np.lib.format.read_magic(stream)
    if major_version == 1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    check_size(math.prod(shape) * dtype.itemsize, path)
    check_numbers(count_of_numbers(shape, dtype), path)


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        _check_header(raw, path)
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError) as error:
        raise PisError(f"{path} is damaged or holds Python objects ({error}). Save a plain array.") from None
    if settings.transpose:
        array = np.atleast_2d(array.T)
    return from_array(array, str(path))
