import bz2
import gzip
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image
from scipy import io

import pis
from pis.data import sources
from pis.data.formats import read_columns
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from pis.models.linkage.marker_map import read_map
from pis.models.linkage.pedigree import read_pedigree
from pis.models.robot.world import corridor
from tests.helpers import CASES, answer, make_model, named


def read(path, **keys):
    return read_table(DataSettings(path=str(path), **keys))


def text(content, **keys):
    Path("table").write_text(content, "utf-8")
    return read("table", **keys)


@pytest.mark.parametrize(
    ("file", "keys", "first"),
    [
        ("dollars.csv", {}, [10.0, 10.3, 10.1]),
        ("three_headers.csv", {"columns": ["Close"]}, [10.0, 10.3, 10.1]),
        ("three_headers.csv", {"columns": ["XYZ Open"]}, [9.9, 10.1, 10.2]),
        ("prices.csv.gz", {}, [10.0, 10.3, 10.1]),
        ("starred.txt", {"columns": [3]}, [103, 106, 109]),
    ],
)
def test_downloads(file, keys, first):
    data = read(CASES / file, **keys)
    assert data.values[:3, 0].tolist() == first and len(data.values) == (
        12 if "txt" in file else 3 + ("gz" not in file)
    )


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('y,t\n"$1,200.50",1\n-$3,2\n($4.25),3\n', [1200.5, -3, -4.25]),
        ("t;y\n1;1.200,50 €\n2;-3,00 €\n", [1200.5, -3]),
        ("t,y\n1,5%\n2,-0.5 %\n3,0\n", [5, -0.5, 0]),
        ("t,y\n1,$ (4.25)\n2,$ 3.00\n", [-4.25, 3]),
        ("t;y\n1;CHF 1'004.5\n2;CHF 5\n", [1004.5, 5]),
        ("t;y\n1;4,5 zł\n2;5 zł\n", [4.5, 5]),
        ("y\n$1,200.50\n$1,300.25\n$990.10\n", [1200.5, 1300.25, 990.1]),
        ("y\n0,05 %\n6,5 %\n7,1 %\n", [0.05, 6.5, 7.1]),
        ("5%,95%\n1.5,2.5\n2.5,3.5\n", [1.5, 2.5]),
        ("5.5\n6.5\n7.5 *\n8.5 *\n", [5.5, 6.5, 7.5, 8.5]),
        ("1 5.5\n2 6.5\n3 7.5*\n", [5.5, 6.5, 7.5]),
        ("1 5.5\n2 6.5 (p)\n3 7.5 prov\n", [5.5, 6.5, 7.5]),
        ("t y\n1 5.5 *\n2 6.5 *\n3 7.5\n", [5.5, 6.5, 7.5]),
        ("t,y\n1,5.5,\n2,6.5,\n3,7.5,*\n", [5.5, 6.5, 7.5]),
        ("Price,Close\n\nTicker,XYZ\nDate,\n2024-01-02,10.5\n2024-01-03,11\n", [10.5, 11]),
        ("Price,Close\nTicker,7203\nDate,\n2024-01-02,10.5\n2024-01-03,11\n", [10.5, 11]),
        ("1 5.5 *\n2 6.5 *\n3 7.5\n4 8.5 *\n", [5.5, 6.5, 7.5, 8.5]),
        ("Price,Close\nTicker,XYZ\nDate,\n2024-01-02,10.5\n2024-01-03,11\n", [10.5, 11]),
    ],
)
def test_signs_flags_and_header_rows(content, values):
    assert text(content, columns=["Close"] if "Close" in content else None).values[:, 0].tolist() == values


@pytest.mark.parametrize("cells", [("5%", "0.05"), ("$5", "€5")])
def test_two_units_in_a_column_are_refused(cells):
    with pytest.raises(pis.PisError, match=r"line 3.*one unit"):
        text("t,y\n1,{}\n2,{}\n".format(*cells))


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("time,y\ns,degC\n0,5.5\n1,6.5\n", "y"),
        ("#YY MM WSPD\n#yr mo m/s\n2024 01 5.5\n2024 02 6.5\n", "WSPD"),
        (",A,,B,\nDate,x,y,x,y\n2024-01-02,1,2,3,5.5\n2024-01-03,5,6,7,6.5\n", "B y"),
        ("site\tdatetime\ty\n5s\t20d\t14n\nA\t2024-01-01\t5.5\nA\t2024-01-02\t6.5\n", "y"),
        ("t y flag\n1 5.5\n2 6.5 *\n3 7.5\n", "y"),
        (
            '"TOA5","st","CR1000","1","os"\n"TIMESTAMP","RECORD","y"\n"TS","RN","Deg C"\n"","","Avg"\n'
            + "".join(f'"2024-01-01 0{k}:00:00",{k},{5.5 + k}\n' for k in range(5)),
            "y",
        ),
    ],
)
def test_any_header_row_names_a_column(content, column):
    assert text(content, columns=[column]).values[:2, 0].tolist() == [5.5, 6.5]


def test_percentages_beside_prices_are_read_only_if_named():
    prices = "Date,Price,Change\n2024-01-02,10.5,1%\n2024-01-03,11,-999\n2024-01-04,12,9%\n"
    assert text(prices).columns == ["Price"]
    assert "1 missing" in (said := account(text(prices, columns=["Change"], missing=[-999])))
    assert "5% is read as 5" in said


def test_a_comma_in_a_lone_column_of_percentages_is_asked_about():
    with pytest.raises(pis.PisError, match=r"data\.decimal"):
        text("y\n5,5%\n6,5%\n")
    assert read("table", decimal="comma").values[:, 0].tolist() == [5.5, 6.5]


def test_formulas_with_a_placeholder_of_zero_are_named():
    book = openpyxl.Workbook()
    for row in (["t", "y"], [1, "=A2*2"], [2, "=A3*2"]):
        book.active.append(row)
    book.save("plain.xlsx")
    for stored in (0, 7):
        with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile(f"{stored}.xlsx", "w") as filled:
            for name in plain.namelist():
                filled.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % stored, plain.read(name)))
    assert read("7.xlsx").values[:, 0].tolist() == [7, 7]
    with pytest.raises(pis.PisError, match="formula with no stored value"):
        read("0.xlsx")


def test_archives_in_layers():
    Path("a.csv.bz2").write_bytes(bz2.compress(b"y\n1.5\n", 1))
    Path("guide.pdf").write_text("%PDF")
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        archive.add("a.csv.bz2")
        archive.add("guide.pdf")
    assert read("a.tar.gz").values == 1.5


def test_a_wav_file_has_a_time_column():
    rate, samples = io.wavfile.read(CASES / "tone.wav")
    table = read_columns(DataSettings(path=str(CASES / "tone.wav")), "data.path")
    assert table.names == ["y", "time (s)"] and table.index == [1]
    np.testing.assert_allclose(table.cells[1], np.arange(len(samples)) / rate)


def test_mat_structs_versions_and_size(monkeypatch):
    io.savemat("structs.mat", {"a": {"y": [1.0, 2]}, "b": {"y": [3.0, 4]}}, do_compression=True)
    assert read("structs.mat").columns == ["a.y", "b.y"]
    assert read("structs.mat", sheet="b").values[:, 0].tolist() == [3, 4]
    io.savemat("old.mat", {"y": [1.5, 2.5]}, format="4")
    assert read("old.mat").values[:, 0].tolist() == [1.5, 2.5]
    Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(pis.PisError, match="-v7"):
        read("new.mat")
    io.savemat("large.mat", {"a": {"y": np.zeros(1000)}}, do_compression=True)
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(pis.PisError, match="the limit"):
        read("large.mat")


def test_formulas_without_values_are_named():
    with pytest.raises(pis.PisError, match="line 2, y: the cell is a formula with no stored value"):
        read(CASES / "formulas.xlsx")


def test_archives(monkeypatch):
    with zipfile.ZipFile("both.zip", "w") as archive:
        for name, value in (("in/a.csv", 1.5), ("in/b.csv", 2.5), ("README.txt", 0)):
            archive.writestr(name, f"y\n{value}\n")
    assert read("both.zip", sheet="b.csv").values == 2.5
    with pytest.raises(pis.PisError, match=r"data.sheet: in/a.csv, in/b.csv\."):
        read("both.zip")
    packed = gzip.compress(b"1\n" * 10_000)
    Path("cut.gz").write_bytes(packed[:-12])
    with pytest.raises(pis.PisError, match="damaged"):
        read("cut.gz")
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    Path("large.gz").write_bytes(packed)
    with pytest.raises(pis.PisError, match="unpacks to over"):
        read("large.gz")


def test_wav_files_are_in_hertz():
    assert answer(named("sinusoids", real=True, count=1), "mle", "tone.wav").last.loc[
        "f1", "mean"
    ] == pytest.approx(440, abs=0.01)
    wave = 0.5 * np.exp(2j * np.pi * 1234 * np.arange(300) / 44_100)
    io.wavfile.write(
        "iq.wav", 44_100, (128 + 128 * np.column_stack([wave.real, wave.imag])).round().astype(np.uint8)
    )
    found = answer(named("sinusoids", count=1), "music", "iq.wav").last["mean"]
    assert [found["f1"], found["a1"]] == pytest.approx([1234, 0.5], rel=2e-3)


def test_mat_files():
    io.savemat("vectors.mat", {"t": [0, 2, 3], "y": [1.5, 2.5, 3.5], "rate": 8})
    data = read("vectors.mat")
    assert data.values[:, 0].tolist() == [1.5, 2.5, 3.5] and data.times.tolist() == [0, 2, 3]
    io.savemat("two.mat", {"a": np.eye(2), "z": [1j, 2, 3]})
    assert read("two.mat", sheet="z").values.tolist() == [[0, 1], [2, 0], [3, 0]]
    with pytest.raises(pis.PisError, match=r"variables with data.sheet: a, z"):
        read("two.mat")


def test_parquet_files():
    pytest.importorskip("pyarrow", reason="Parquet is an extra")
    pd.DataFrame({"y": [1.5, None, 3.5]}, pd.date_range("2024-01-01", periods=3)[::-1]).to_parquet("table")
    assert "1 missing" in account(data := read("table")) and data.values[0, 0] == 3.5


@pytest.mark.parametrize(
    ("name", "words"), [("base_pairs", "base pairs"), ("morgans", "morgans"), ("centimorgans", "")]
)
@pytest.mark.slow
def test_plink_maps(name, words):
    found = answer(named("linkage", map=str(CASES / f"{name}.map")), None, "family.ped", particles=500)
    assert found.metrics["max_lod"] == pytest.approx(1.62, abs=0.05) and words in account(found.job.data)


def test_sex_chromosomes_excluded_markers_unknown_sex_and_bases():
    with pytest.raises(pis.PisError, match="chromosome X"):
        read_map(CASES / "chromosome_x.map")
    Path("a.map").write_text("1 rs1 0 1000000\n1 rs2 0 -1\n1 rs3 0 3000000\n")
    Path("a.ped").write_text("f 3 1 2 NA 2 A G C C N N\nf 1 0 0 1 1 A A C C T T\nf 2 0 0 2 -9 G G C C T C\n")
    found = read_map(Path("a.map"))
    assert found.names == ["rs1", "rs3"] and found.positions.tolist() == [1, 3]
    assert read_pedigree(Path("a.ped"), found.names, found.skipped).values[0, 4:].tolist() == [
        0,
        2,
        1,
        3,
        0,
        0,
    ]


def test_a_ros_map_is_placed_scaled_and_negated():
    Path("maps").mkdir()
    Image.fromarray(np.where(corridor()[::-1], 70, 200).astype(np.uint8)).save("maps/a.pgm")
    keys = "resolution: 0.2\norigin: [10, -5, 1.5707963267948966]\nnegate: 1\nfree_thresh: 0.3\noccupied_thresh: 0.65"
    Path("maps/map.yaml").write_text(f"image: a.pgm\n{keys}")
    placed, plain = (
        make_model("robot_localization", map="maps/map.yaml"),
        make_model("robot_localization", resolution=0.2),
    )
    x, y, heading = poses = plain.anywhere_free(20, np.random.default_rng(0))
    turned, angles = np.array([10 - y, x - 5, heading + np.pi / 2]), np.array([0, 2.0])
    np.testing.assert_allclose(placed.anywhere_free(20, np.random.default_rng(0)), turned)
    np.testing.assert_allclose(placed.ranges(turned, angles), plain.ranges(poses, angles))
    assert placed.files["model.map.image"].endswith("a.pgm")
