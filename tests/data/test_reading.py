import codecs
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pis
from pis.data import sources
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from tests.helpers import named

NAN = np.nan
CLEAN = "date,débit,Level\n2024-01-01,1.5,1200.25\n2024-01-02,,-0.5\n2024-01-03,-2.25,3\n"
VALUES = [[1.5, 1200.25], [NAN, -0.5], [-2.25, 3]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, expected=None, **keys):
    if content is not None:
        Path("table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(DataSettings(path="table", **keys), expected)


SAME = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "spaces and decimal commas": EUROPEAN.replace(";;", ";NA;").replace(";", " "),
    "unicode minus": CLEAN.replace(",-", ",−"),
    "na words": CLEAN.replace(",,", ",#N/A,"),
    "title and footer": f"River gauges, daily\n\nRows:,3\n{CLEAN}\nTotal,-0.75,1202.75\nSource: the river board\n",
    "comments": f"# made 2024\n{HEADER}\n% note\n{BODY}",
    "commented header": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("-0.5\n", "-0.5\n\n,,\n") + ",,\n",
    "units": f"{HEADER}\n-,m3/s,m\n{BODY}",
    "rule": f"{HEADER}\n-,-,-\n{BODY}",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "all quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(form):
    for keys in ({}, {"columns": ["DÉBIT", "level"]}, {"columns": [1, 2]}):
        data = read(SAME[form], **keys)
        np.testing.assert_array_equal(data.values, VALUES)
        assert data.columns == ["débit", "Level"] and data.labels[2] == "2024-01-03"
    assert "3 rows, 2 column(s) (débit, Level), 1 missing cells" in account(data)


@pytest.mark.parametrize(
    ("content", "keys", "values"),
    [
        (BODY, {}, VALUES),
        ("y\nNaN\n0.1\nNaN\n", {}, [[NAN], [0.1], [NAN]]),
        ('y\n""\n0.1\n""\n', {}, [[NAN], [0.1], [NAN]]),
        ("a,b\n,\n1,2\n,\n3,4\n", {}, [[NAN, NAN], [1, 2], [NAN, NAN], [3, 4]]),
        ("a,b,\n,,\n1,2,\n3,4,\n", {}, [[NAN, NAN], [1, 2], [3, 4]]),
        ("Gauges,\n,\n1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("y\n-\n1\n-\n2\n", {}, [[NAN], [1], [NAN], [2]]),
        ("y\n1\n\n2\n3\n", {"blank_lines": "missing"}, [[1], [NAN], [2], [3]]),
        ("y\n1\n\n2\n3\n", {"blank_lines": "skip"}, [[1], [2], [3]]),
        ("y\n-0,5\n1,25\n", {}, [[-0.5], [1.25]]),
        ("12,5\n7,25\n", {"decimal": "comma"}, [[12.5], [7.25]]),
        ("12,5\n7,25\n", {"separator": "comma"}, [[12, 5], [7, 25]]),
        ("1871,1120\n1872,963\n1873,1160\n", {}, [[1120], [963], [1160]]),
        (",0,1\n0,1.5,2\n1,3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("0,1\n1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("a b\nr1 1 2\nr2 3 4\n", {}, [[1, 2], [3, 4]]),
        ("time y\n2024-01-01 10:00 1.5\n2024-01-01 11:00 2D0\n", {}, [[1.5], [2]]),
        ("y\n1\n-999\n", {"missing": -999}, [[1], [NAN]]),
        ("s1,1,2,3\ns2,4,,6\n", {"transpose": True}, [[1, 4], [2, NAN], [3, 6]]),
        (
            "p\n100\n110\n99\n",
            {"transform": ["log_returns_percent", "demean"]},
            np.array([[50], [-50]]) * np.log(11 / 9),
        ),
    ],
)
def test_layouts(content, keys, values):
    np.testing.assert_allclose(read(content, **keys).values, values)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("", {}, "no rows"),
        ("a,b\n", {}, "no rows"),
        ("y\n1\n\n2\n3\n", {}, "line 3 is empty.*data.blank_lines"),
        ("12,5\n7,25\n", {}, "two columns or one number"),
        ('t,y\n1,"1,120"\n2,963\n', {}, "decimals or thousands"),
        ("t,y\n1,1\n2,oops\n3,2\n", {}, "line 3, y: 'oops'"),
        ("y\n1\n2\n3x\n", {}, "line 4"),
        ("y\nabout 1.25\n2\n3\n", {}, "line 2"),
        ("t,y\n1,1\n2,inf\n", {}, "infinite"),
        ("a,b\n1,2\n1,2,3\n4,5\n", {}, "line 3 has 3 cells"),
        ("a b c\n1 2 3\n1 2\n4 5 6\n", {}, "line 3 has 2 cells"),
        ("year\n2001\n2002\n2003\n", {}, "besides its index"),
        ("t,y\n1,\n2,\n", {}, "every cell"),
        ('a,b\n"1,2\n3,4\n', {}, "never closed"),
        (CLEAN, {"columns": ["levle"]}, "Did you mean Level"),
        (CLEAN, {"expected": ["y1"]}, "data.columns"),
        (CLEAN, {"transform": "log_returns_percent"}, "positive prices"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "not a table"),
        (b"PK\x03\x04junk", {}, "not a readable xlsx"),
        (b"\x93NUMPY\x01", {}, "damaged"),
    ],
)
def test_ambiguous_or_bad_files_name_the_cause(content, keys, words):
    with pytest.raises(pis.PisError, match=words):
        read(content, **keys)


def test_workbooks():
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("gauges")
    for row in [
        ["Gauges"],
        [],
        HEADER.split(","),
        *([pd.Timestamp(2024, 1, k + 1), *(None if v != v else v for v in r)] for k, r in enumerate(VALUES)),
    ]:
        sheet.append(row)
    book.save("table")
    np.testing.assert_array_equal(read(None).values, VALUES)
    assert read(None).labels[0] == "2024-01-01"
    book.active.append([7])
    book.save("table")
    with pytest.raises(pis.PisError, match=r"data\.sheet"):
        read(None)
    np.testing.assert_array_equal(read(None, sheet="gauges").values, VALUES)


def test_arrays():
    def read_array(array, **keys):
        with open("table", "wb") as file:
            np.save(file, array)
        return read(None, **keys).values

    np.testing.assert_array_equal(read_array(np.array(VALUES).T, transpose=True), VALUES)
    np.testing.assert_array_equal(read_array(np.array([1 + 2j, 3j])), [[1, 2], [0, 3]])
    with pytest.raises(pis.PisError, match="Python objects"):
        read_array(np.array([{}]))


@pytest.mark.parametrize("seed", range(40))
def test_whatever_pandas_writes_reads_back(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(4, 30), rng.integers(2, 5))) * 10.0 ** rng.integers(-8, 8)
    values[1:-1][rng.random(values[1:-1].shape) < 0.2] = NAN
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")][seed % 5]
    frame = pd.DataFrame(values, pd.date_range("2020", periods=len(values))).add_prefix("v")
    missing = "NA" if separator == " " else rng.choice(["", "NA", "nan"])
    text = frame.to_csv(
        sep=separator, decimal=decimal, na_rep=missing, header=seed % 2 == 0, index=seed % 3 > 0
    )
    np.testing.assert_array_equal(read(text).values, values)


def test_a_huge_file_is_refused_before_it_is_read():
    with open("table", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(pis.PisError, match="the limit is 256"):
        read(None)


def test_degrees_become_metres():
    data = read("lat,lon\n50,179.9995\n50.001,-179.9995\n", transform="latlon_to_metres")
    np.testing.assert_allclose(data.values, [[0, 0], [71.696, 111.229]], atol=0.01)  # WGS 84 at 50 degrees


def test_dates_are_kept_in_the_results():
    Path("flow.csv").write_text(CLEAN)
    results = pis.run(named("linear_gaussian", A=[1, 1]), "kalman", replications=1, data={"path": "flow.csv"})
    assert results.table("estimates")["label"].tolist()[::2] == ["2024-01-01", "2024-01-02", "2024-01-03"]
