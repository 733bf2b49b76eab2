"""MAT and .npy files: which arrays are read, which way round, and what they count for."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from pis import PisError
from pis.data import sources
from pis.data.readers import mat, npy
from pis.data.settings import DataSettings

MATRIX = np.arange(6.0).reshape(3, 2)


def mat_file(variables, **options):
    stream = io.BytesIO()
    savemat(stream, variables, **options)
    return stream.getvalue()


def npy_file(array, version=(1, 0)):
    stream = io.BytesIO()
    np.lib.format.write_array(stream, array, version)
    return stream.getvalue()


def read(reader, raw, **keys):
    return reader.read(raw, Path("file"), DataSettings(**keys))


def rows_of(table):
    return np.transpose(table.cells).tolist()


@pytest.mark.parametrize(
    ("raw", "name", "is_mat"),
    [
        (b"MATLAB 5.0 MAT-file", "file", True),
        (b"MATLAB version,seconds\n", "file", False),
        (b"MATLAB times, as read from the MAT-file\n", "file", False),
        (b"from a MAT-file\n", "file", False),
        (struct.pack("<III", 1000, 3, 1), "old.MAT", True),
        (struct.pack("<III", 1000, 3, 1), "old.bin", False),
        (b"abc\0\0\0\0\0", "old.mat", False),
        ("1.5 2.5 3.5\n".encode("utf-16-le") + bytes(2), "wide.mat", False),
        (b"1.5 2.5\n", "ascii.mat", False),
    ],
)
def test_a_mat_file_is_known_by_its_mark_or_its_name_and_small_integers(raw, name, is_mat):
    assert mat.recognises(raw, Path(name)) == is_mat


@pytest.mark.parametrize("is_compressed", [False, True])
def test_the_unpacked_size_is_the_plain_files_less_its_header_and_tags(is_compressed):
    variables = {"a": np.zeros(100), "b": MATRIX}
    size = len(mat_file(variables)) - 128 - 2 * 8
    assert mat._unpacked_bytes(mat_file(variables, do_compression=is_compressed)) == size


@pytest.mark.parametrize(("mark", "order"), [(b"IM", "<"), (b"MI", ">")])
def test_a_declared_size_counts_in_either_byte_order_even_without_its_content(mark, order):
    assert mat._unpacked_bytes(bytes(126) + mark + struct.pack(f"{order}II", 14, 5000)) == 5000


def test_what_a_mat_file_unpacks_to_is_limited_even_if_it_is_not_read(monkeypatch):
    raw = mat_file({"y": [1.5, 2.5], "words": "a" * 2000}, do_compression=True)
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(PisError, match="file holds"):
        read(mat, raw)


@pytest.mark.parametrize(
    ("shape", "kind", "is_loaded"),
    [((9, 1), "double", True), ((1, 1), "struct", True), ((2, 1), "struct", False), ((1,), "char", False)],
)
def test_text_and_arrays_of_structs_are_not_loaded(shape, kind, is_loaded):
    assert mat._may_hold_numbers(shape, kind) == is_loaded


def test_only_arrays_of_two_numbers_or_more_are_offered():
    fields = {"one": np.ones(1), "words": np.array(["a", "b"]), "__workspace": MATRIX, "rate": 8}
    assert list(mat._arrays(fields | {"a": {"b": {"y": np.ones(2)}}})) == ["a.b.y"]


def test_vectors_of_one_length_are_columns_even_if_sparse():
    table = read(mat, mat_file({"s": {"a": [1.0, 2, 3]}, "b": sparse.csc_array([[0.0], [5], [0]])}))
    assert (table.names, rows_of(table)) == (["a", "b"], [[1, 0], [2, 5], [3, 0]])


def test_one_of_equal_vectors_can_be_chosen():
    table = read(mat, mat_file({"a": [1.0, 2], "b": [3.0, 4]}), sheet="b")
    assert (rows_of(table), table.notes) == ([[3], [4]], ["variable b"])


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (mat_file({"a": [1.0, 2], "b": [1.0, 2, 3]}), "data.sheet: a, b"),
        (mat_file({"rate": 8}), "holds no vector or matrix"),
        (mat_file({"a": MATRIX})[:-9], "damaged MAT file"),
    ],
    ids=["unequal", "scalar", "cut"],
)
def test_a_mat_file_without_one_table_is_refused(raw, words):
    with pytest.raises(PisError, match=words):
        read(mat, raw)


@pytest.mark.parametrize(
    ("reader", "raw"),
    [(mat, mat_file({"m": MATRIX})), (npy, npy_file(MATRIX)), (npy, npy_file(MATRIX, (2, 0)))],
    ids=["mat", "npy 1", "npy 2"],
)
def test_a_matrix_is_read_either_way_round(reader, raw):
    assert rows_of(read(reader, raw)) == MATRIX.tolist()
    assert rows_of(read(reader, raw, transpose=True)) == MATRIX.T.tolist()


def test_a_transposed_vector_is_one_row():
    assert rows_of(read(npy, npy_file(np.arange(3.0)), transpose=True)) == [[0, 1, 2]]


def test_an_npy_file_is_limited_by_the_bytes_that_it_declares(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 399)
    with pytest.raises(PisError, match="file holds"):
        read(npy, npy_file(np.zeros(10, "U10")))


@pytest.mark.parametrize(
    "raw", [npy_file(MATRIX)[:-1], npy_file(np.array([1.5, None]))], ids=["cut", "objects"]
)
def test_an_npy_file_that_is_cut_or_pickled_is_refused(raw):
    with pytest.raises(PisError, match="damaged or holds Python objects"):
        read(npy, raw)
