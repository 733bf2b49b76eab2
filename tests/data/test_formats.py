import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import io

import pis
from pis.data import sources
from pis.data.codes import suspect_codes
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from pis.models.linkage.pedigree import read_map, read_pedigree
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
    ("values", "codes"),
    [
        ([315, 320, 410, -99.99], [-99.99]),
        ([3, 800, 5000, -999, -9999], [-9999, -999]),
        ([12, 15, 13, 999.9, 1e20], [1e20, 999.9]),
        ([95, 97, 99, 92], []),
        ([-99, -80, 20, 75], []),
    ],
)
def test_codes_for_missing_values(values, codes):
    assert suspect_codes(np.array(values, float)) == codes


@pytest.mark.parametrize(
    ("name", "words"), [("base_pairs", "base pairs"), ("morgans", "morgans"), ("centimorgans", "")]
)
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
