"""Files from which rows could be lost, or times rounded, without a word."""

import struct
from pathlib import Path

import numpy as np
import pytest

from pis.data.settings import DataSettings
from pis.data.table import read_table
from tests.data.reading import read, refusal

SAMPLES = (9000 * np.sin(0.3 * np.arange(200))).astype("<i2")
TAGS = b"LIST" + struct.pack("<I", 6) + b"INFOab"


@pytest.mark.parametrize(
    ("declared", "tail"),
    [
        (400, b""),
        (400, TAGS),
        (400, bytes(64)),
        (400, b"TAG" + b"x" * 125),
        (40, b""),
        (40, TAGS),
        (2**32 - 1, TAGS + TAGS),
    ],
)
def test_a_recording_is_read_whole_and_no_further(declared, tail):
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 16000, 2, 16)
    content = b"WAVE" + form + b"data" + struct.pack("<I", declared) + SAMPLES.tobytes() + tail
    Path("a.wav").write_bytes(b"RIFF" + struct.pack("<I", len(content)) + content)
    np.testing.assert_array_equal(read_table(DataSettings(path="a.wav")).values[:, 0], SAMPLES / 32768)


def test_negative_durations_are_times():
    minutes = range(-3, 5)
    rows = [f"{'-' if m < 0 else ''}0:{abs(m):02}:00,{m + 0.5}" for m in minutes]
    data = read("\n".join(["time,y", *rows]), time_unit="minutes")
    assert data.values[:, 0].tolist() == [m + 0.5 for m in minutes]
    np.testing.assert_allclose(np.diff(data.times), 1)


def test_a_ditto_mark_swallows_no_rows():
    assert "line 3: a lone quotation mark" in refusal('y,note\n1.5,ok\n2.5,"\n3.5,ok\n4.5,"\n5.5,ok\n')
    assert len(read('y,note\n1.5,ok\n2.5,"\nsee below"\n5.5,ok\n').values) == 3


@pytest.mark.parametrize(
    ("name", "written", "is_rounded"),
    [
        ("time", lambda k: f"2024-01-01 12:00:00.{1250 * k:09}", True),
        ("time", lambda k: f"2024-01-01 12:00:00.{round(1.25 * k):03}", True),
        ("time", lambda k: f"2024-01-01 12:00:00.{1250 * k:06}", False),
        ("time", lambda k: f"2024-01-01 12:00:00.{round(33.3 * k):03}", False),
        ("time_ns", lambda k: 1_700_000_000_000_000_000 + 1000 * k, True),
        ("time_ns", lambda k: 1_700_000_000_000_000_000 + 100_000 * k, False),
    ],
)
def test_times_at_the_limit_of_their_digits_are_warned_of(name, written, is_rounded):
    data = read("\n".join([f"{name},y", *(f"{written(k)},{k}.5" for k in range(30))]))
    assert ("rounded_times" in data.warnings) == is_rounded
