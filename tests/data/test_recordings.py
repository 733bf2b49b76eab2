"""Where a WAV file's samples begin and end, and what they become."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

from pis import PisError
from pis.data import sources
from pis.data.readers import wav as reader
from pis.data.settings import DataSettings
from tests.data.expanding import wav

SAMPLES = bytes(range(200, 220))  # none of which spells a chunk's name


def read(raw):
    return reader.read(raw, Path("sound"), DataSettings())


def written(samples, rate=8000):
    stream = io.BytesIO()
    wavfile.write(stream, rate, samples)
    return stream.getvalue()


def chunk(name, content, size=None):
    return struct.pack("<4sI", name, len(content) if size is None else size) + content


def samples_and_remarks(raw):
    table = read(raw)
    return bytes((table.cells[0] * 128 + 128).astype(np.uint8)), " ".join(table.notes[1:])


@pytest.mark.parametrize(
    ("stored", "values"),
    [
        (np.array([0, 128, 192], np.uint8), [-1, 0, 0.5]),
        (np.array([-(2**31), 0, 2**30], np.int32), [-1, 0, 0.5]),
        (np.array([-3, 0, 40_000], np.float32), [-3, 0, 40_000]),
    ],
)
def test_only_integer_samples_are_scaled(stored, values):
    table = read(written(stored, rate=4))
    assert [column.tolist() for column in table.cells] == [values, [0, 0.25, 0.5]]


@pytest.mark.parametrize(
    "names", [["y"], ["real", "imaginary"], ["channel 1", "channel 2", "channel 3"]], ids=len
)
def test_channels_are_named_by_how_many_they_are(names):
    table = read(written(np.zeros((4, len(names)), np.int16)))
    assert (table.names, table.index) == ([*names, "time (s)"], [len(names)])


def test_a_big_endian_recording_is_read():
    form = struct.pack(">4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 16_000, 2, 16)
    samples = struct.pack(">4sIhh", b"data", 4, 2**14, -(2**13))
    assert read(b"RIFX\0\0\0\0WAVE" + form + samples).cells[0].tolist() == [0.5, -0.25]


def test_a_format_of_odd_length_is_padded():
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 8000, 1, 8) + b"\0")
    raw = b"RIFF\0\0\0\0WAVE" + form + b"\0" + chunk(b"data", SAMPLES)
    assert samples_and_remarks(raw) == (SAMPLES, "")


@pytest.mark.parametrize(
    "after",
    [
        SAMPLES[:7],  # too short for a chunk
        bytes(9),
        b"TAG" + SAMPLES,
        chunk(b"note", b""),
        chunk(b"note", b"ab"),
        b"\0" + chunk(b"note", b"ab"),
        chunk(b"LIST", b"ab", size=99),
    ],
)
def test_a_length_is_believed_if_a_chunk_or_padding_follows(after):
    assert samples_and_remarks(wav(SAMPLES, bits=8, after=after)) == (SAMPLES, "")


@pytest.mark.parametrize(
    "after", [SAMPLES[:8], chunk(b"note", b"ab", size=3), chunk(b"\xff\xff\xff\xff", b"ab"), bytes(8) + b"\1"]
)
def test_a_length_is_too_short_if_anything_else_follows(after):
    samples, remarks = samples_and_remarks(wav(SAMPLES, bits=8, after=after))
    assert samples == SAMPLES + after
    assert "too short" in remarks


@pytest.mark.parametrize(("size", "remark"), [(0, "no length"), (4, "too short")])
@pytest.mark.parametrize(
    "tags",
    [
        chunk(b"JUNK", b""),
        chunk(b"LIST", b"abc"),
        chunk(b"LIST", b"abc") + b"\0",
        chunk(b"LIST", b"abcd") + chunk(b"id3 ", b"ab"),
    ],
)
def test_the_tags_that_end_a_file_without_a_true_length_are_no_samples(tags, size, remark):
    samples, remarks = samples_and_remarks(wav(SAMPLES, size, bits=8, after=tags))
    assert samples == SAMPLES
    assert remark in remarks


@pytest.mark.parametrize("lookalike", [b"LIST", b"LIST\0\0\0", chunk(b"LIST", b"abc", size=2)])
def test_samples_that_spell_a_tag_of_the_wrong_size_are_kept(lookalike):
    assert samples_and_remarks(wav(SAMPLES + lookalike, 0, bits=8))[0] == SAMPLES + lookalike


@pytest.mark.parametrize(
    ("size", "remark"), [(21, "cut short"), (0x7FFEFFFF, "cut short"), (0x7FFF0000, "no length")]
)
def test_a_length_near_two_gibibytes_stands_for_none(size, remark):
    assert remark in samples_and_remarks(wav(SAMPLES, size, bits=8))[1]


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (b"RIFF\0\0\0\0WAVE" + chunk(b"data", SAMPLES), "gives no format"),
        (wav(b"")[:-8], "it has no samples"),
        (wav(b""), "holds no samples"),
        (written(np.zeros(3, np.int16), rate=0), "no sampling rate"),
    ],
)
def test_a_recording_without_a_format_samples_or_a_rate_is_refused(raw, words):
    with pytest.raises(PisError, match=words):
        read(raw)


def test_each_frame_counts_as_its_channels_and_a_time(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 8 * 29)
    with pytest.raises(PisError, match="at least 30 numbers"):
        read(written(np.zeros((10, 2), np.int16)))


@pytest.mark.parametrize(
    ("opening", "is_wav"), [(b"RF64....WAVE.", True), (b"RIFF....AVI .", False), (b"time....WAVE.", False)]
)
def test_a_recording_is_known_by_both_its_marks(opening, is_wav):
    assert reader.recognises(opening, Path("sound.wav")) == is_wav
