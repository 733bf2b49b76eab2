"""Small tables and time stamps, written in one line."""

import io
import zipfile

import numpy as np

from pis.data.calendars import ONE_DAY
from pis.data.columns import Columns, kind_of_most
from pis.data.roles import Roles
from pis.data.rows import PackedRows, Rows, line_numbers

DAY = 86_400
HOUR = 3600


def cells_of(text):
    """Lines end at |, _ is an empty cell, and ~ is a space within one."""
    return [[cell.strip("_").replace("~", " ") for cell in line.split()] for line in text.split("|")]


def rows_of(text, separator=","):
    cells = cells_of(text)
    return Rows(PackedRows(cells), line_numbers(range(1, len(cells) + 1)), separator=separator)


def table_of(text, **fields):
    """Its first line has the names."""
    names, *rows = cells_of(text)
    cells = list(map(list, zip(*rows, strict=True)))
    return Columns(
        "f", names, list(map(kind_of_most, cells)), cells, range(2, len(rows) + 2), "line", **fields
    )


def roles_of(observed=(), index=(), truths=(), inputs=(), errors=()):
    return Roles(*map(list, (observed, index, truths, inputs, errors)))


def moments(*texts):
    return np.array(texts, "datetime64[us]")


def days(*counts):
    """After Monday 1 January 2024."""
    return moments("2024-01-01") + np.array(counts) * ONE_DAY


def hours(*counts, start="2024-01-01"):
    return moments(start) + np.round(HOUR * np.array(counts)).astype("timedelta64[s]")


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()
