"""What files become in memory, and recordings and workbooks as programs leave them."""

import json
import os
import pickle
import struct
import subprocess
import sys
import tracemalloc
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image
from scipy import io

import pis
from pis.data import dates, formats, images, sources, texts
from pis.data.future import labels_ahead
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.models.linkage.words import read_lines
from pis.models.robot.logs import read_robot_data
from tests.data import expanding
from tests.data.expanding import wav
from tests.helpers import ROOT


def read(content=None, **keys):
    if content is not None:
        Path("file").write_bytes(content)
    return read_table(DataSettings(path="file", **keys))


def read_and_peak(**keys):
    tracemalloc.start()
    try:
        return read(**keys), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize("kinds", ["xlsx", "mat npy wav", "text json gpx", "parquet"])
def test_small_files_that_expand_are_read_or_refused_under_a_cap(kinds):
    if kinds == "parquet":
        pytest.importorskip("pyarrow")
    names = [name for name in expanding.FILES if name.split(",")[0] in kinds]
    done = subprocess.run(
        [sys.executable, ROOT / "tests/data/expanding.py", *names],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert {name: said for name, said in outcomes.items() if expanding.FILES[name][1] not in said} == {}


def test_formatted_empty_cells_cost_nothing():
    expanding.formatted_last_column(rows=300)
    read()  # for its imports
    data, peak = read_and_peak()
    assert data.values[:, 0].tolist() == [k + 1.5 for k in range(300)]
    assert peak < 300 * 16_384


@pytest.mark.parametrize("form", ["text", "npy", "mat", "wav"])
def test_the_limit_is_on_numbers_of_eight_bytes(form, monkeypatch):
    def write(count):
        with open("file", "wb") as file:
            if form == "text":
                file.write(b"7\n" * (count // 2))
            elif form == "wav":
                file.write(wav(bytes(count // 2), bits=8))
            elif form == "npy":
                np.save(file, np.ones(count, np.int8))
            else:
                io.savemat(file, {"y": np.ones(count, np.int8)})

    monkeypatch.setattr(sources, "MAX_BYTES", 8000)
    write(990)
    assert len(read().values) in (495, 990)
    write(1010)
    with pytest.raises(pis.PisError, match=r"becomes at least 1,0.. numbers"):
        read()


def test_running_out_of_memory_names_the_file(monkeypatch):
    monkeypatch.setattr(formats.text, "read", lambda *_: np.empty(2**58))
    with pytest.raises(pis.PisError, match=r"data\.path=file needs more memory"):
        read(b"1\n2\n")


@pytest.mark.slow
@pytest.mark.parametrize("index", ["none", "dates", "numbers"])
def test_a_long_text_file_costs_a_few_times_its_numbers(index, monkeypatch):
    rows = 25_000
    monkeypatch.setattr(texts, "_LONGEST_LIST", 1000)
    monkeypatch.setattr(dates, "_BLOCK", 1000)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)).round(4), columns=list("abc"))
    if index == "dates":
        frame.insert(0, "time", pd.date_range("2020-01-01", periods=rows, freq="min"))
    elif index == "numbers":
        frame.insert(0, "time", np.arange(rows) / 4)
    frame.to_csv("file", index=False)
    data, peak = read_and_peak()
    assert (data.values == frame[list("abc")].to_numpy()).all()
    assert peak < 10 * 8 * frame.size
    if index != "none":
        assert data.labels == list(map(str, frame["time"]))


def test_a_long_recording_costs_a_few_times_its_numbers():
    samples = np.random.default_rng(0).integers(0, 256, 500_000, np.uint8)
    read(wav(bytes(10), bits=8))  # for its imports
    Path("file").write_bytes(wav(samples.tobytes(), bits=8))
    data, peak = read_and_peak()
    assert (data.values[:, 0] == samples / 128 - 1).all() and data.labels[-1] == "62.499875"
    assert peak < 6 * (data.values.nbytes + data.times.nbytes)


@pytest.mark.parametrize(
    "content", [wav(bytes(range(40))), "día,y\nñ,1.5\nit's,2.5\n😀,4\n".encode()], ids=["wav", "text"]
)
def test_packed_labels_stand_for_a_list(content, monkeypatch):
    plain = read(content)
    monkeypatch.setattr(texts, "_LONGEST_LIST", 0)
    monkeypatch.setattr(texts, "_BLOCK", 2)
    long = read(content)
    assert not isinstance(long.labels, list)
    assert long.digest() == plain.digest()
    assert pickle.loads(pickle.dumps(long.labels))[1:] == plain.labels[1:]
    keys = {"model": "structural", "sampler": "mle", "data": {"path": "file"}, "out": False}
    if len(plain.values) > 3:
        assert pis.run(**keys, forecast=1).table("estimates")["label"].nunique() == len(plain.labels)


def test_lines_end_alike_in_every_block(monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_LENGTH", 3)
    text = sources.decoded(b"a\r\r\nbb\rc\r\n\r\nd\r\re\n", Path("file"), None, [])
    assert list(sources.lines_of(text)) == ["a", "bb", "c", "", "d", "", "e", ""]


SAMPLES = np.arange(-600, 600, 50, dtype="<i2").reshape(-1, 2)
TAGS = b"LIST" + struct.pack("<I", 3) + b"abc\0"


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000])
def test_a_streamed_recording_is_read_to_its_end(size):
    data = read(wav(SAMPLES.tobytes(), size, channels=2, before=TAGS))
    assert (data.values == SAMPLES / 2**15).all()
    assert "no length" in str(data.notes) and "cut short" not in str(data.notes)


@pytest.mark.parametrize("lost", [1, 2, 3, 4])
def test_a_cut_recording_keeps_its_whole_frames(lost):
    data = read(wav(SAMPLES.tobytes(), channels=2)[:-lost])
    assert (data.values == SAMPLES[:-1] / 2**15).all() and "cut short" in str(data.notes)


def test_tags_are_no_samples():
    assert (read(wav(SAMPLES.tobytes(), channels=2, after=TAGS)).values == SAMPLES / 2**15).all()
    with pytest.raises(pis.PisError, match="holds no samples"):
        read(wav(b"", after=TAGS))


def test_recordings_of_24_bits_and_in_rf64():
    assert read(wav(b"\0\0\x40\0\0\xc0\0\0\x20\1", bits=24)).values[:, 0].tolist() == [0.5, -0.5, 0.25]
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, 0, SAMPLES.nbytes, len(SAMPLES), 0)
    plain = wav(SAMPLES.tobytes(), 0xFFFFFFFF, channels=2, after=TAGS)
    assert (read(b"RF64" + plain[4:12] + sizes + plain[12:]).values == SAMPLES / 2**15).all()


def test_a_recording_cut_anywhere_in_its_header_is_refused():
    for length in range(12, 46):
        with pytest.raises(pis.PisError):
            read(wav(SAMPLES.tobytes(), channels=2)[:length])


@pytest.mark.parametrize(("shown", "order"), [("[h]:mm:ss", 1), ("[h]:mm:ss", -1), ("h:mm", 1)])
def test_durations_go_past_a_day(shown, order):
    hours = [0, 6.5, 23, 24, 30, 48, 99, 125.25]
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "y"])
    for hour in hours[::order]:
        book.active.append([timedelta(hours=hour), hour + 0.5])
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.save("file")
    data = read()
    np.testing.assert_allclose(24 * (data.times - 1), hours)
    assert data.values[:, 0].tolist() == [hour + 0.5 for hour in hours]
    assert data.labels[-1] == "125:15:00" and not data.warnings


def test_a_forecast_counts_hours_on():
    data = read(b"elapsed,y\n" + b"".join(b"%d:30:00,1.5\n" % hour for hour in range(94, 100)))
    assert labels_ahead(data, 2) == ["100:30", "101:30"]


def test_every_page_of_an_image_is_within_the_limit(monkeypatch):
    Image.new("L", (5, 5)).save("film.tif", save_all=True, append_images=[Image.new("L", (50, 50))])
    monkeypatch.setattr(images, "MOST_PIXELS", 100)
    assert images.open_image(Path("film.tif"), "data.path", "L").size == (5, 5)
    with pytest.raises(pis.PisError, match="over 100 pixels"):
        images.open_image(Path("film.tif"), "data.path", "L", page=1)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    with pytest.raises(pis.PisError, match="Scale it down"):
        images.open_image(Path("film.tif"), "data.path", "L")


@pytest.mark.parametrize(
    ("name", "readings"),
    [("measurement", "1.5 7 2.5 0.5\n" * 2000), ("scan", ("1.5 " * 2000 + "\n") * 3)],
    ids=["sightings", "scans"],
)
def test_a_short_robot_log_of_a_long_time_is_refused(name, readings):
    Path("odometry.dat").write_text("0.5 0.1 0.1\n1.5 0.1 0.1\n100000.5 0.1 0.1\n")
    Path(f"{name}.dat").write_text(readings)
    with pytest.raises(pis.PisError, match=r"100,000 steps.*the limit is 256"):
        read_robot_data(DataSettings(path="."), step_seconds=1.0)


def test_a_pedigree_counts_by_its_words(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    Path("family.ped").write_text("1 2 0 0 1 1/2\n" * 100)
    with pytest.raises(pis.PisError, match="of memory to read"):
        read_lines(Path("family.ped"), "data.path")
