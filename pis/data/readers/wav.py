"""Reading WAV recordings: a column for each channel, scaled to lie within one, and a column of times."""

import io
import struct
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.data.columns import Columns, from_array
from pis.data.settings import DataSettings

_DAMAGE = (ValueError, EOFError, struct.error, UnboundLocalError, ZeroDivisionError)


def recognises(raw: bytes, path: Path) -> bool:
    return raw[:4] in (b"RIFF", b"RIFX", b"RF64") and raw[8:12] == b"WAVE"


def _within_one(samples: Array) -> Array:
    if samples.dtype.kind not in "iu":
        return samples
    full_scale = 2.0 ** (8 * samples.itemsize - 1)
    if samples.dtype.kind == "u":  # silence is the middle of the range
        return samples / full_scale - 1
    return samples / full_scale


def _channel_names(count: int) -> list[str]:
    if count == 1:
        return ["y"]
    if count == 2:  # I and Q
        return ["real", "imaginary"]
    return [f"channel {k + 1}" for k in range(count)]


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            rate, samples = wavfile.read(io.BytesIO(raw))
    except _DAMAGE as error:
        raise PisError(
            f"{path} is not a WAV file that can be read ({error}). Save it uncompressed."
        ) from None
    if not rate or not len(samples):
        raise PisError(f"{path} holds no samples, or has no sampling rate.")
    notes = [f"{rate} samples a second"]
    if any("EOF" in str(remark.message) for remark in remarks):
        notes.append("the recording is cut short")
    values = _within_one(samples.reshape(len(samples), -1))
    channels = values.shape[1]
    seconds = np.arange(len(values)) / rate
    table = from_array(np.column_stack([values, seconds]), str(path))
    return replace(table, names=[*_channel_names(channels), "time (s)"], index=[channels], notes=notes)
