"""Reading WAV recordings: a column for each channel, and a column of times.

Integer samples are scaled to lie within one. Floating-point ones are read as they stand, even beyond one.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.data.cells import NUMBER
from pis.data.columns import Columns, from_array
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers

_DAMAGE = (ValueError, TypeError, EOFError, struct.error, UnboundLocalError, ZeroDivisionError)
_HEADER_BYTES = 12
_TAG_BYTES = 8  # a chunk's name and size
_LEAST_PLACEHOLDER = 0x7FFF0000  # sizes that stand for "unknown" lie just under 2 or 4 GiB
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_CHUNKS_OF_TAGS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"JUNK")  # which may follow a recording that is empty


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


def _chunks(raw: bytes, order: str) -> Iterator[tuple[bytes, int, int]]:
    """Each one's name, where its content starts, and its declared size."""
    start = _HEADER_BYTES
    while start + _TAG_BYTES <= len(raw):
        name, size = struct.unpack_from(f"{order}4sI", raw, start)
        start += _TAG_BYTES
        yield name, start, size
        start += size + size % 2


def _is_chunk(raw: bytes, start: int, order: str) -> bool:
    if start + _TAG_BYTES > len(raw):
        return False
    name, size = struct.unpack_from(f"{order}4sI", raw, start)
    return bool(_CHUNK_NAME.fullmatch(name)) and (
        name in _CHUNKS_OF_TAGS or start + _TAG_BYTES + size <= len(raw)
    )


def _has_chunk_after(raw: bytes, end: int, order: str) -> bool:
    """Or padding, or a tag that was merely appended. Writers differ on the pad byte after an odd size."""
    if raw.startswith((b"TAG", b"ID3"), end) or raw.count(0, end) == len(raw) - end:
        return True
    return _is_chunk(raw, end, order) or _is_chunk(raw, end + 1, order)


def _start_of_last_tags(raw: bytes, first: int, order: str) -> int:
    """Of the chunks that end exactly with the file, as a streaming recorder adds them; else the file's end."""
    end = len(raw)
    while True:
        start = max(raw.rfind(name, first, end - _TAG_BYTES + len(name)) for name in _CHUNKS_OF_TAGS)
        if start < 0:
            return end
        (size,) = struct.unpack_from(f"{order}I", raw, start + 4)
        if end - (start + _TAG_BYTES) not in (size, size + size % 2):
            return end
        end = start


def _format_and_samples(raw: bytes, order: str, notes: list[str]) -> tuple[bytes, memoryview]:
    """A recorder that streams cannot go back to write the length, and leaves zero or a huge number there."""
    chunks = {}
    for name, start, size in _chunks(raw, order):
        if name == b"data":
            break
        if name in (b"fmt ", b"ds64"):
            chunks[name] = raw[start : start + size]
    else:
        raise ValueError("it has no samples")
    if b"fmt " not in chunks:
        raise ValueError("its header gives no format")
    if b"ds64" in chunks:  # where RF64 keeps its sizes
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    present = len(raw) - start
    if size >= _LEAST_PLACEHOLDER or (size == 0 and not raw.startswith(_CHUNKS_OF_TAGS, start)):
        notes.append("the header gives no length, so it is read to the file's end")
        size = _start_of_last_tags(raw, start, order) - start
    elif size > present:
        notes.append("the recording is cut short")
    elif present - size >= _TAG_BYTES and not _has_chunk_after(raw, start + size, order):
        notes.append("the header's length is too short, so it is read to the file's end")
        size = _start_of_last_tags(raw, start, order) - start
    return chunks[b"fmt "], memoryview(raw)[start : start + size]


def _repaired(raw: bytes, path: Path, notes: list[str]) -> bytes:
    """The same recording in whole frames, under a header that is true and holds nothing else."""
    is_big_endian = raw.startswith(b"RIFX")
    order = ">" if is_big_endian else "<"
    form, samples = _format_and_samples(raw, order, notes)
    channels, _, _, frame_bytes = struct.unpack_from(f"{order}HIIH", form, 2)
    frames = len(samples) // frame_bytes
    check_numbers(frames * (channels + 1), f"{path}, with a time for each sample,")
    samples = samples[: frames * frame_bytes]
    tag = struct.Struct(f"{order}4sI")
    content = [b"WAVE", tag.pack(b"fmt ", len(form)), form, bytes(len(form) % 2)]
    content.append(tag.pack(b"data", len(samples)))
    opening = tag.pack(b"RIFX" if is_big_endian else b"RIFF", sum(map(len, content)) + len(samples))
    return b"".join([opening, *content, samples])


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    from scipy.io import wavfile

    remarks: list[str] = []
    try:
        rate, samples = wavfile.read(io.BytesIO(_repaired(raw, path, remarks)))
    except _DAMAGE as error:
        raise PisError(
            f"{path} is not a WAV file that can be read ({error}). Save it uncompressed."
        ) from None
    if not rate or not len(samples):
        raise PisError(f"{path} holds no samples, or has no sampling rate.")
    table = from_array(_within_one(samples), str(path))
    channels = len(table.cells)
    return replace(
        table,
        names=[*_channel_names(channels), "time (s)"],
        kinds=[*table.kinds, NUMBER],
        cells=[*table.cells, np.arange(len(samples), dtype=float) / rate],
        index=[channels],
        notes=[f"{rate} samples a second", *remarks],
    )
