"""Small files that become large in memory. As a script, it reads some under a cap and prints what happened."""

import gzip
import json
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
from scipy import io, sparse

import pis
from pis.data.settings import DataSettings
from pis.data.table import read_table

CAP = 2 * 2**30


def workbook(rows, strings=()):
    """With these <row> elements and shared strings."""
    book = openpyxl.Workbook()
    book.active["A1"] = "y"
    book.save("plain.xlsx")
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    with zipfile.ZipFile("plain.xlsx") as plain:
        parts = {name: plain.read(name).decode() for name in plain.namelist()}
    parts["xl/worksheets/sheet1.xml"] = (
        f"<worksheet {space}><sheetData>{''.join(rows)}</sheetData></worksheet>"
    )
    parts["xl/sharedStrings.xml"] = f"<sst {space}>{''.join(f'<si><t>{s}</t></si>' for s in strings)}</sst>"
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(
        "</Types>", f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    )
    with zipfile.ZipFile("file", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def formatted_last_column(rows=30_000):
    workbook(
        f'<row r="{k}"><c r="A{k}"><v>{k}.5</v></c><c r="XFD{k}" s="0"/></row>' for k in range(1, rows + 1)
    )


def wav(samples, size=None, channels=1, bits=16, before=b"", after=b""):
    frame = channels * bits // 8
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, channels, 8000, 8000 * frame, frame, bits)
    content = b"WAVE" + form + before + struct.pack("<4sI", b"data", len(samples) if size is None else size)
    whole = len(content + samples + after) if size is None else size
    return struct.pack("<4sI", b"RIFF", whole) + content + samples + after


def _gzipped(*parts):
    with gzip.open("file", "wb", compresslevel=1) as file:
        for part in parts:
            file.write(part)


def _npy_of_bytes():
    with gzip.open("file", "wb", compresslevel=1) as file:
        np.save(file, np.zeros(50_000_000, np.int8))


def _mat(**variables):
    io.savemat("file", variables, appendmat=False, do_compression=True)


def _parquet(column, **how):
    import pyarrow
    from pyarrow import parquet

    rows = 100_000
    repeated = pyarrow.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 50_000])
    columns = {
        "strings": lambda: repeated,
        "lists": lambda: pyarrow.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32), repeated),
        "deltas": lambda: pyarrow.chunked_array([pyarrow.array(["x" * 50_000] * 100)] * 80),
    }
    notes = columns[column]()
    table = pyarrow.table({"y": np.ones(len(notes)), "note": notes})
    parquet.write_table(table, "file", store_schema=False, compression="zstd", **how)


# By name: how to write the file, and what reading it must say.
FILES = {
    "xlsx, formatted last column": (formatted_last_column, "30000 rows"),
    "xlsx, filled last column": (
        lambda: workbook(f'<row r="{k}"><c r="XFD{k}"><v>1</v></c></row>' for k in range(1, 30_000)),
        "numbers, which take",
    ),
    "xlsx, far row": (
        lambda: workbook(['<row r="2000000000"><c><v>1</v></c></row>']),
        "up to row 2000000000",
    ),
    "xlsx, one long row": (lambda: workbook(["<row>", "<c/>" * 10**7, "</row>"]), "of memory to read"),
    "xlsx, repeated string": (
        lambda: workbook(['<row><c t="s"><v>0</v></c></row>'] * 100_000, ["x" * 30_000]),
        "text written out",
    ),
    "mat, bytes": (lambda: _mat(y=np.zeros(50_000_000, np.uint8)), "50,000,000 numbers"),
    "mat, bytes beside a vector": (
        lambda: _mat(y=np.zeros((7000, 7000), np.uint8), z=np.ones(3)),
        "choose one of its variables",
    ),
    "mat, sparse": (
        lambda: _mat(**{f"y{k}": sparse.csc_array((30_000_000, 1)) for k in range(20)}),
        "600,000,000 numbers",
    ),
    "npy, bytes": (_npy_of_bytes, "50,000,000 numbers"),
    "wav, 8 bits": (lambda: _gzipped(wav(bytes(60 * 2**20), bits=8)), "numbers, which take 960 MiB"),
    "text, short lines": (lambda: _gzipped(b"1\n" * 50_000_000), "numbers, which take"),
    "text, empty lines": (lambda: _gzipped(b"y\n1\n", b"\r\n" * 50_000_000), "numbers, which take"),
    "text, one line": (lambda: _gzipped(b"1.5," * 20_000_000), "20,000,000 columns"),
    "text, short rows": (
        lambda: _gzipped(b",".join(b"c%dx" % j for j in range(20_000)), b"\n1,2.5" * 20_000),
        "numbers, which take",
    ),
    "text, one long label": (
        lambda: _gzipped(
            b"t,y,id\n0,1," + b"x" * 100_000, b"".join(b"\n%d,1,a" % k for k in range(1, 20_000))
        ),
        "20000 rows",
    ),
    "json, empty lists": (lambda: _gzipped(b"[", b"[]," * 20_000_000, b"[]]"), "of memory to read"),
    "json, long name": (
        lambda: _gzipped(json.dumps([{"x" * 100_000: [1] * 100_000}] * 2).encode()),
        "very long names",
    ),
    "json, each record its own field": (
        lambda: _gzipped(json.dumps([{f"k{k}": k} for k in range(50_000)]).encode()),
        "numbers, which take",
    ),
    "gpx, empty points": (lambda: _gzipped(b"<gpx>", b"<wpt/>" * 10**7, b"</gpx>"), "of memory to read"),
    "parquet, repeated string": (lambda: _parquet("strings"), "text written out"),
    "parquet, lists of it": (lambda: _parquet("lists"), "text written out"),
    "parquet, differences": (
        lambda: _parquet("deltas", use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"}),
        "text written out",
    ),
}


def _outcome(name):
    FILES[name][0]()
    try:
        return f"{len(read_table(DataSettings(path='file')).values)} rows"
    except pis.PisError as error:
        return str(error)
    finally:
        Path("file").unlink()


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    print(json.dumps({name: _outcome(name) for name in sys.argv[1:]}))
